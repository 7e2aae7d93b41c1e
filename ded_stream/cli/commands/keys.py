from pathlib import Path

import click


@click.command("keys")
@click.argument("names", nargs=-1, required=True, type=click.Path(path_type=Path))
def command(names: tuple[Path, ...]) -> None:
    """Make a pair of keys for each name: NAME.key to hand out, and NAME.key_secret to keep."""
    from ded_stream.transport.encryption import make_keys

    for name in names:
        for path in make_keys(name):
            click.echo(path)
