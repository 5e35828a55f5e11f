"""Notes on standard error, and the exit statuses."""

from pathlib import Path

import click

CONVERGED, NOT_CONVERGED, BAD_INPUT, STOPPED = range(4)

json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON array in place of the table.")
folder_argument = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))


def example(*commands: str) -> str:
    """The end of a command's help. The backspace keeps Click from wrapping it."""
    return "\n  ".join(["\b\nExample:", *commands])


def note(text: str) -> None:
    click.echo(f"soet: {text}", err=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")
