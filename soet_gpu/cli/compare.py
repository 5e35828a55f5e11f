"""The command that sets results beside the exact answer."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..parallel.ranks import Ranks
from .campaigns import _ACCURACY_FLAGS, _command, _compute, _prepare_to_stop
from .output import CONVERGED, NOT_CONVERGED, STOPPED, example, folder_argument, json_flag, note

if TYPE_CHECKING:
    from ..results import AnyResult


@_command(
    folder_argument,
    *_ACCURACY_FLAGS[:2],
    json_flag,
    epilog=example("soet run -L 32 -N 24 -U 2,8 -o results", "soet compare results"),
)
def compare(ranks: Ranks, folder: Path, as_json: bool, time_limit: str | None, **options: Any) -> int:
    """Each SOET point less the exact answer, which is kept for next time."""
    _prepare_to_stop(ranks, time_limit)
    from ..report import comparison, export, tables
    from ..store.folder import Store

    if not (results := Store(folder, note).table().results()):
        raise InputError(f"{folder} holds no result")
    exact = exact_results(folder, results, ranks, **options)
    if ranks.stop.reason and None in exact:
        note(f"stopped by {ranks.stop.reason}; the same command resumes")
        return STOPPED
    rows = list(map(comparison.compared, results, exact))
    export.write_json(rows, sys.stdout) if as_json else click.echo(tables.comparison_table(results, rows))
    for line in tables.remarks(results) + [
        f"of the exact results, {line}" for line in tables.remarks(list(set(exact)))
    ]:
        note(line)
    return CONVERGED if all(row["converged"] for row in rows) else NOT_CONVERGED


def exact_results(
    folder: Path,
    results: "Sequence[AnyResult]",
    ranks: Ranks,
    tol: str | None = None,
    max_bond: str | None = None,
    device: str | None = None,
    **machine: Any,
) -> list[Any]:
    """One for each of the `results` in `folder`. After a stop, some are None."""
    from ..campaign.runner import Campaign, Options
    from ..inputs.campaign_file import device_name
    from ..report import comparison

    points = comparison.exact_points(results, tol=tol, max_bond=max_bond)
    exact = comparison.stored(folder, points, note)
    if missing := [
        point for point, known in zip(points, exact, strict=True) if not comparison.is_settled(known, point)
    ]:
        options = Options(device=device_name(device), output=folder / comparison.FOLDER, **machine)
        _compute(Campaign(list(dict.fromkeys(missing)), options, ranks, note))
        exact = comparison.stored(folder, points, note)
    return exact
