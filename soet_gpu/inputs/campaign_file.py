"""Campaign files in TOML, and their combination with flags."""

import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..schema.commands import Command
from ..schema.inputs import INPUTS
from ..schema.limits import MOST_WORKERS
from ..team import ALONE, Team
from .axes import InFolder
from .dfas import with_code_loaded
from .grid import Grid, expand
from .text import decode, plain, read_bytes, shown
from .values import choice, choices, integers, single


class Request(NamedTuple):
    grid: Grid
    device: str
    output: Path | None


def request(command: Command, file: Path | None, flags: Mapping[str, Any], team: Team = ALONE) -> Request:
    """Flags override each [[grid]] table, which overrides the top of the file. A flag that is None was not given."""
    flags = {key: value for key, value in flags.items() if value is not None}
    if "dfa" in flags:
        flags["dfa"] = with_code_loaded(flags["dfa"])
    top, tables = _read(command, file) if file else ({}, [])
    settings = top | flags
    grid = expand(command, [_overridden(_overridden(top, table), flags) for table in tables or [{}]], team)
    return Request(
        grid, device_name(settings.get("device")), Path(settings["output"]) if "output" in settings else None
    )


def device_name(value: Any) -> str:
    return "auto" if value is None else single("device", choices("device", value, ("auto", "cpu", "gpu")))


def worker_count(value: Any) -> int | None:
    """None stands for as many as the cores and the work justify."""
    return None if value is None else single("workers", integers("workers", value, 1, MOST_WORKERS))


def _overridden(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """N and filling are two spellings of one thing, so either replaces both. So do a file and a shape."""
    replaced = {"N", "filling"} if {"N", "filling"} & changes.keys() else set()
    if "potential" in changes:
        replaced |= {"shape", "strength", "seed"}
    elif "shape" in changes:
        replaced.add("potential")
    return {key: value for key, value in base.items() if key not in replaced} | dict(changes)


def _read(command: Command, path: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    text = decode(read_bytes(path), path)
    # Typographic signs are mended in the syntax, but not inside strings, which may be file names.
    text = re.sub(r"\"[^\"\n]*\"|'[^'\n]*'|([^\"']+)", lambda part: plain(part[1]) if part[1] else part[0], text)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = 'names and ranges need straight quotes, as in U = "0:10:0.5", and numbers a decimal point'
        raise InputError(f"{path} is not valid TOML: {error}; {hint}") from error

    top = _checked_keys(document, command, ("device", "output", "grid"), path, text)
    tables = top.pop("grid", [])
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}{_line_of('grid', text)}: grid must be written as [[grid]] tables")
    return top, [_checked_keys(table, command, (), path, text) for table in tables]


def _checked_keys(
    table: Mapping[str, Any], command: Command, others: Collection[str], path: Path, text: str
) -> dict[str, Any]:
    checked: dict[str, Any] = {}
    for written, value in table.items():
        try:
            key = written if written in command.refused else choice("key", written, [*command.keywords, *others])
            if key in checked:
                raise InputError(f"{key} is set twice")
            if key == "output" and not (isinstance(value, str) and value.strip() and "\0" not in value):
                raise InputError(f"output must be a folder name, not {shown(value)}")
        except InputError as error:
            raise InputError(f"{path}{_line_of(written, text)}: {error}") from error
        if key == "output":
            value = path.parent / value
        elif key in INPUTS and INPUTS[key].is_array:
            value = InFolder(value, path.parent)
        checked[key] = value
    return checked


def _line_of(key: str, text: str) -> str:
    found = re.search(rf"^[ \t\[\"']*{re.escape(key)}[\"' \t]*[=\].]", text, re.MULTILINE)
    return f", line {text.count(chr(10), 0, found.start()) + 1}" if found else ""
