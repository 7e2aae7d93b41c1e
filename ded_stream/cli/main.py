"""The entry point: finds the commands, and turns every failure into one message."""

import atexit
import gc
import os
import sys

import click

from ded_stream.cli.commands import (
    calibrate,
    demo,
    estimate,
    ingest,
    inspect,
    keys,
    plan,
    replay,
    serve,
    simulate,
    watch,
    worker,
)
from ded_stream.cli.console import allow_any_encoding, drain_log, show_failure
from ded_stream.cli.options.config import with_common_options
from ded_stream.cli.signals import work_was_abandoned
from ded_stream.errors import DedStreamError
from ded_stream.signals import interrupt_on_signals


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="ded-stream")
def cli() -> None:
    """Depth and reflectivity, with error bars, from a single-photon lidar's timestamps.

    Times carry units: 100ns, 8 ps, 0.1us. Any flag can also be set in a TOML file (--config),
    or in the environment: --dead-time is DED_STREAM_DEAD_TIME.
    """


for _module in (
    calibrate,
    demo,
    estimate,
    ingest,
    inspect,
    keys,
    plan,
    replay,
    serve,
    simulate,
    watch,
    worker,
):
    cli.add_command(with_common_options(_module.command))


def main() -> None:
    # Loading makes many objects and little garbage. Full collections, then and at exit, took 0.5 s.
    gc.set_threshold(*gc.get_threshold()[:2], 50)
    atexit.register(gc.freeze)
    allow_any_encoding()
    interrupt_on_signals()
    status = _run()
    if not drain_log() or work_was_abandoned():
        os._exit(status)  # A normal exit would wait for a thread, or fail on the log once more.
    sys.exit(status)


def _run() -> int:
    try:
        return int(cli(prog_name="ded-stream", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted", 130)
    except (DedStreamError, OSError) as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("out of memory: try a wider --bin-width or a narrower --range-gate", 1)


def _fail(message: str, status: int) -> int:
    show_failure(message)
    return status
