"""The command that checks an installation."""

import sys
import textwrap

import click

from .output import CONVERGED, NOT_CONVERGED, example, json_flag

_ROOM_FOR_THE_ITEM = 36


@click.command(epilog=example("soet doctor"))
@json_flag
def doctor(as_json: bool) -> int:
    """Show what is installed, and test the kernels on each device."""
    from ..campaign.diagnosis import diagnose
    from ..report.export import write_json
    from ..report.layout import table, width

    findings = diagnose()
    rows = [finding._asdict() for finding in findings]
    if as_json:
        write_json(rows, sys.stdout)
    else:
        room = width() - _ROOM_FOR_THE_ITEM
        click.echo(table([line for row in rows for line in _folded(row, room)]))
    return NOT_CONVERGED if any(finding.state == "failed" for finding in findings) else CONVERGED


def _folded(row: dict[str, str], room: int) -> list[dict[str, str]]:
    first, *rest = textwrap.wrap(row["detail"], room) or [""]
    return [row | {"detail": first}, *({"detail": line} for line in rest)]
