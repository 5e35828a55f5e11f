"""Campaign files in TOML, and their combination with flags."""

import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from .dfas import with_code_loaded
from .grid import Grid, expand
from .keywords import BEYOND_CHAINS, FILE_KEYS, GRID_KEYS
from .landscapes import InFolder
from .text import decode, plain, read_bytes, shown
from .values import choice, choices, single


class Request(NamedTuple):
    grid: Grid
    device: str
    output: Path | None


def request(command: str, file: Path | None, flags: Mapping[str, Any]) -> Request:
    """Flags override each [[grid]] table, which overrides the top of the file. A flag that is None was not given."""
    flags = {key: value for key, value in flags.items() if value is not None}
    if "dfa" in flags:
        flags["dfa"] = with_code_loaded(flags["dfa"])
    top, tables = _read(command, file) if file else ({}, [])
    settings = top | flags
    grid = expand(command, [_overridden(_overridden(top, table), flags) for table in tables or [{}]])
    return Request(
        grid, device_name(settings.get("device")), Path(settings["output"]) if "output" in settings else None
    )


def device_name(value: Any) -> str:
    return "auto" if value is None else single("device", choices("device", value, ("auto", "cpu", "gpu")))


def _overridden(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """N and filling are two spellings of one thing, so either replaces both. So do a file and a shape."""
    replaced = {"N", "filling"} if {"N", "filling"} & changes.keys() else set()
    replaced |= (
        {"shape", "strength", "seed"} if "potential" in changes else {"potential"} if "shape" in changes else set()
    )
    return {key: value for key, value in base.items() if key not in replaced} | dict(changes)


def _read(command: str, path: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    text = decode(read_bytes(path), path)
    # Typographic signs are mended in the syntax, but not inside strings, which may be file names.
    text = re.sub(r"\"[^\"\n]*\"|'[^'\n]*'|([^\"']+)", lambda part: plain(part[1]) if part[1] else part[0], text)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = 'names and ranges need straight quotes, as in U = "0:10:0.5", and numbers a decimal point'
        raise InputError(f"{path} is not valid TOML: {error}; {hint}") from error

    top = _checked_keys(document, (*GRID_KEYS[command], "device", "output", "grid"), path, text)
    tables = top.pop("grid", [])
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}{_line_of('grid', text)}: grid must be written as [[grid]] tables")
    return top, [_checked_keys(table, GRID_KEYS[command], path, text) for table in tables]


def _checked_keys(table: Mapping[str, Any], allowed: Collection[str], path: Path, text: str) -> dict[str, Any]:
    checked: dict[str, Any] = {}
    for written, value in table.items():
        try:
            key = written if written in BEYOND_CHAINS else choice("key", written, allowed)
            if key in checked:
                raise InputError(f"{key} is set twice")
            if key == "output" and not (isinstance(value, str) and value.strip() and "\0" not in value):
                raise InputError(f"output must be a folder name, not {shown(value)}")
        except InputError as error:
            raise InputError(f"{path}{_line_of(written, text)}: {error}") from error
        checked[key] = (
            path.parent / value if key == "output" else InFolder(value, path.parent) if key in FILE_KEYS else value
        )
    return checked


def _line_of(key: str, text: str) -> str:
    found = re.search(rf"^[ \t\[\"']*{re.escape(key)}[\"' \t]*[=\].]", text, re.MULTILINE)
    return f", line {text.count(chr(10), 0, found.start()) + 1}" if found else ""
