"""The command that sets results beside the exact answer."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..parallel.ranks import Ranks
from .computing import ACCURACY_FLAGS, computing_command, prepare_to_stop, run_with_notes
from .output import CONVERGED, NOT_CONVERGED, STOPPED, example, folder_argument, json_flag, note

if TYPE_CHECKING:
    from ..report.comparison import Solver


@computing_command(
    folder_argument,
    *ACCURACY_FLAGS,
    json_flag,
    epilog=example("soet run -L 32 -N 24 -U 2,8 -o results", "soet compare results"),
)
def compare(
    ranks: Ranks,
    folder: Path,
    as_json: bool,
    tol: str | None,
    max_bond: str | None,
    time_limit: str | None,
    **machine: Any,
) -> int:
    """Each result minus the exact answer, which is kept for next time."""
    prepare_to_stop(ranks, time_limit)
    from ..report import comparison, export, messages, printouts
    from ..report.source import Source

    results = Source.stored(folder, note).results()
    exact = comparison.exact_results(results, folder, solver(ranks, **machine), note, tol=tol, max_bond=max_bond)
    if ranks.stop.reason and None in exact:
        note(f"stopped by {ranks.stop.reason}; the same command resumes")
        return STOPPED
    rows = list(map(comparison.compared, results, exact))
    if as_json:
        export.write_json(rows, sys.stdout)
        for text in messages.distinct(row["message"] for row in rows):
            note(text)
    else:
        click.echo(printouts.comparison_table(results, rows))
    return CONVERGED if all(row["converged"] for row in rows) else NOT_CONVERGED


def solver(ranks: Ranks, device: str | None = None, **machine: Any) -> "Solver":
    from ..campaign.outcome import listed
    from ..campaign.runner import Campaign, Options
    from ..inputs.campaign_file import device_name

    name = device_name(device)
    return lambda points, output: listed(
        run_with_notes(Campaign(points, Options(device=name, output=output, **machine), ranks, note))
    )
