"""Writes the reference pages from the code: `python -m scripts.write_reference`."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import click
import griffe

import ded_stream
from ded_stream.cli.main import cli

DOCS = Path(__file__).parents[1] / "docs"
NOTICE = "<!-- Made from the code by `make docs`. Edit the docstrings and the flags' help. -->"
_COLON = "\N{RATIO}"

SECTIONS = {
    "From a recording to depths": ["estimate", "estimate_frames", "count", "load"],
    "Results": ["Frame", "Counts"],
    "Live rigs and subscribers": ["Rig", "Sender", "Subscriber"],
    "The model": ["estimate_from_counts", "fisher_bound", "GaussianPulse", "MeasuredPulse"],
    "Errors": ["DedStreamError"],
}
MODULES = [
    "service.vendors",
    "wire.tags.raster",
    "pipeline",
    "files.reading",
    "files.options",
    "files.results",
    "counting.settings",
    "estimation.settings",
    "simulation.detector",
    "simulation.scenes",
    "simulation.binned",
    "model.rates",
    "model.likelihood",
    "model.bound",
    "model.gating",
    "model.smoothing",
    "model.packet",
    "estimation.toolbox.pilots",
    "estimation.toolbox.refine",
    "estimation.toolbox.compared",
]


def command_page() -> Iterator[str]:
    yield "# Commands"
    yield (
        "`ded-stream COMMAND --help` prints the same text. Every command also takes "
        "`--config FILE` and `--log-format text|json`: see [Settings](settings.md)."
    )
    commands = sorted(cli.commands.items())
    summaries = [(f"[`{name}`](#{name})", each.get_short_help_str(200)) for name, each in commands]
    yield _table(("Command", "Job"), summaries)
    for name, command in commands:
        context = click.Context(command, info_name=f"ded-stream {name}")
        yield f"## {name}"
        yield f"```text\n{command.get_usage(context).removeprefix('Usage: ')}\n```"
        yield _flags_as_code(inspect.cleandoc(command.help or "").replace("\b\n", ""))
        records = [
            option.get_help_record(context)
            for option in command.params
            if isinstance(option, click.Option) and option.name not in ("config", "log_format")
        ]
        # A pipe within code in a table is shown differently by each Markdown renderer.
        rows = [
            (f"`{flag.replace('|', '/')}`", _flags_as_code(text))
            for flag, text in filter(None, records)
        ]
        if rows:
            yield _table(("Flag", "Meaning"), rows)


def python_page() -> Iterator[str]:
    assert sorted(name for names in SECTIONS.values() for name in names) == sorted(dir(ded_stream))
    yield "# Python API"
    yield "```python\nimport ded_stream as ded\n```"
    shown = set()
    for title, names in SECTIONS.items():
        yield f"## {title}"
        for name in names:
            shown.add(getattr(ded_stream, name))
            yield from _entry(name, getattr(ded_stream, name), "###")
    for path in MODULES:
        module = import_module(f"ded_stream.{path}")
        yield f"## `ded_stream.{path}`"
        for name, value in vars(module).items():
            is_own = getattr(value, "__module__", None) == module.__name__
            is_public = name in getattr(module, "__all__", ()) or (is_own and name[0] != "_")
            is_code = inspect.isclass(value) or inspect.isfunction(value)
            if is_public and is_code and value not in shown:
                shown.add(value)
                yield from _entry(name, value, "###")


def _entry(name: str, value: Any, level: str) -> Iterator[str]:
    yield f"{level} `{name}`"
    if signature := _signature(name, value):
        yield f"```python\n{signature}\n```"
    yield from _docstring((value.fget if isinstance(value, property) else value).__doc__)
    for member, found in vars(value).items() if inspect.isclass(value) else ():
        found = getattr(found, "__func__", found)
        is_code = isinstance(found, property) or inspect.isfunction(found)
        if is_code and found.__doc__ and not member.startswith(("_", "model_")):
            yield from _entry(f"{name}.{member}", found, "####")


def _signature(name: str, value: Any) -> str:
    """Without annotations: the text gives each argument's unit and shape."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return ""
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    text = re.sub(r"<[^>]*>|(?<==)[A-Z]\w+\([^()]*\)", "...", str(inspect.Signature(bare)))
    return name + text if len(name + text) < 90 else name + _wrapped(text)


def _wrapped(arguments: str) -> str:
    lines = ["("]
    for part in arguments[1:-1].split(", "):
        if lines[-1] == "(" or len(lines[-1] + part) > 80:
            lines.append("   ")
        lines[-1] += f" {part},"
    return "\n".join([*lines, ")"])


def _docstring(text: str | None) -> Iterator[str]:
    options = {"warnings": False, "returns_multiple_items": False, "returns_named_value": False}
    text = re.sub(r"(?s)(Returns|Yields):\n.*?(?=\n\n|$)", _without_colons, text or "")
    for section in griffe.Docstring(text).parse("google", **options):
        match section.kind.value:
            case "text":
                yield _linked(
                    re.sub(
                        r"((?:^>>> .*\n.*\n?)+)", r"```python\n\1\n```", section.value, flags=re.M
                    )
                )
            case "parameters" | "attributes":
                title = "Argument" if section.kind.value == "parameters" else "Attribute"
                rows = [(f"`{each.name}`", _linked(each.description)) for each in section.value]
                yield _table((title, "Meaning"), rows)
            case "returns" | "yields":
                yield f"**{section.kind.value.title()}:** {section.value[0].description}".replace(
                    _COLON, ":"
                )
            case "raises":
                for each in section.value:
                    yield f"**Raises `{each.annotation}`:** {each.description}"
            case "admonition":
                yield section.value.description


def _without_colons(section: re.Match[str]) -> str:
    """The parser would take the words before a colon for a type."""
    title, text = section[0].split(":", 1)
    return f"{title}:{text.replace(':', _COLON)}"


def _linked(text: str) -> str:
    return re.sub(r"docs/([\w-]+)\.md", r"[\1](\1.md)", text)


def _flags_as_code(text: str) -> str:
    return re.sub(
        r"`[^`]*`|(?<![\w-])(--[a-z][\w-]*)", lambda m: f"`{m[1]}`" if m[1] else m[0], text
    )


def _table(header: tuple[str, str], rows: list[tuple[str, str]]) -> str:
    lines = [f"| {header[0]} | {header[1]} |", "|---|---|"]
    for name, text in rows:
        cell = " ".join(text.split()).replace("|", r"\|")
        lines.append(f"| {name} | {cell} |")
    return "\n".join(lines)


def pages() -> dict[Path, str]:
    made = {"commands.md": command_page(), "python.md": python_page()}
    return {DOCS / name: "\n\n".join([NOTICE, *parts]) + "\n" for name, parts in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
