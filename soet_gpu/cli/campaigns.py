"""The commands that compute: run, lieb, hubbard, compare and paper."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..parallel.ranks import Ranks
from .output import CONVERGED, NOT_CONVERGED, STOPPED, counted, example, folder_argument, json_flag, note

if TYPE_CHECKING:
    from ..campaign.runner import Campaign
    from ..results import AnyResult
    from ..table import Table

_MOST_ROWS_WHEN_STORED = 200
_GRIDS = "Values take lists and inclusive ranges: -L 32,64 -U 0:10:0.5. Flags override the campaign file.\n\n"

_GRID_FLAGS = (
    click.argument("file", required=False, metavar="[CAMPAIGN.toml]", type=click.Path(path_type=Path)),
    click.option("-L", "L", metavar="GRID", help="Sites."),
    click.option("-U", "U", metavar="GRID", help="On-site repulsion."),
    click.option("-N", "N", metavar="GRID", help="Electrons; even, except in hubbard.  [default: half filling]"),
    click.option("--filling", metavar="GRID", help="N/L, in place of -N."),
    click.option("-t", "t", metavar="GRID", help="Hopping.  [default: 1]"),
    click.option("--boundary", metavar="NAMES", help="auto (the closed shell), periodic, antiperiodic or open."),
)
_ACCURACY_FLAGS = (
    click.option("--tol", metavar="X", help="Allowed error, in units of t.  [default: 1e-5]"),
    click.option("--max-bond", metavar="N", help="Largest bond dimension.  [default: from --tol]"),
    click.option("-o", "--output", metavar="DIR", help="Store the results here, and resume from what is there."),
    click.option("--recompute", is_flag=True, help="Solve stored points again, and let the new results win."),
    click.option("--dry-run", is_flag=True, help="Show the points, batches and memory, and compute nothing."),
    json_flag,
)
_MACHINE_FLAGS: tuple[Callable[..., Any], ...] = (
    click.option("--device", metavar="NAME", help="auto, cpu or gpu.  [default: auto]"),
    click.option("--time-limit", metavar="TIME", help="Stop with status 3 after 90 (seconds), 30m, 2h or 01:30:00."),
    click.option("--batch-size", type=click.IntRange(1), metavar="N", help="Most solves in one batch."),
    click.option(
        "--workers",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Processes without a launcher.  [default: the cores]",
    ),
    click.pass_obj,
)
_impurities = click.option("-M", "M", metavar="GRID", help="Impurity sites.  [default: 1]")
_POTENTIAL_FLAGS = (
    click.option("--potential", metavar="FILES", help="L numbers, as text or .npy; also a list, or a quoted pattern."),
    click.option("--shape", metavar="NAMES", help="A potential for any L: trap, defect, staggered or disorder."),
    click.option("--strength", metavar="GRID", help="Of the shape, in the units of U."),
    click.option("--seed", metavar="GRID", help="Of the disorder.  [default: 0]"),
)


def _command(*flags: Callable[..., Any], epilog: str) -> Callable[[Callable[..., int]], click.Command]:
    def decorate(function: Callable[..., int]) -> click.Command:
        for flag in reversed((*flags, *_MACHINE_FLAGS)):
            function = flag(function)
        return click.command(epilog=epilog)(function)

    return decorate


@_command(
    *_GRID_FLAGS,
    _impurities,
    click.option(
        "--dfa",
        metavar="NAMES",
        help="ibalda, siam-balda, 2l-balda, lieb-bethe or FILE.py.  [default: 2l-balda if M = 1]",
    ),
    click.option("--density", metavar="NAMES", help="self-consistent (the default) or uniform."),
    click.option(
        "--first-impurity", metavar="GRID", help="The site of the first impurity, centre or all.  [default: 0]"
    ),
    *_POTENTIAL_FLAGS,
    *_ACCURACY_FLAGS,
    epilog=_GRIDS + example("soet run -L 32,64 --filling 0.75,1 -U 1:10:1 --dfa ibalda,2l-balda -o results"),
)
def run(ranks: Ranks, **flags: Any) -> int:
    """SOET at one point or over a grid."""
    return _campaign("run", ranks, **flags)


@_command(*_GRID_FLAGS, _impurities, *_ACCURACY_FLAGS, epilog=_GRIDS + example("soet lieb -L 32,64 -U 4"))
def lieb(ranks: Ranks, **flags: Any) -> int:
    """The exact impurity correlation energy, by Lieb maximisation."""
    return _campaign("lieb", ranks, **flags)


@_command(
    *_GRID_FLAGS,
    click.option(
        "--method", metavar="NAMES", help="bethe (which also takes -L inf), dmrg, ed, or auto for the cheapest."
    ),
    click.option("--sz", metavar="GRID", help="Half the excess of up electrons.  [default: 0, or 1/2 for odd N]"),
    *_POTENTIAL_FLAGS,
    *_ACCURACY_FLAGS,
    epilog=_GRIDS + example("soet hubbard -L 8 -N 7:9 -U 4 --boundary open --method ed"),
)
def hubbard(ranks: Ranks, **flags: Any) -> int:
    """The fully interacting model."""
    return _campaign("hubbard", ranks, **flags)


@_command(
    click.option(
        "-o", "--output", required=True, metavar="DIR", type=click.Path(path_type=Path), help="Where to write."
    ),
    click.option(
        "--figure", "numbers", metavar="K", default="1:9", help="Only these figures, numbered as in the paper."
    ),
    click.option("--quick", is_flag=True, help="Few points on a shorter ring."),
    epilog=example("soet paper -o paper --quick --figure 2"),
)
def paper(
    ranks: Ranks, output: Path, numbers: str, quick: bool, device: str | None, time_limit: str | None, **machine: Any
) -> int:
    """The nine figures of the paper, and their data."""
    _prepare_to_stop(ranks, time_limit)
    from ..campaign.runner import Campaign, Options
    from ..inputs.campaign_file import device_name
    from ..inputs.grid import expand
    from ..inputs.values import integers, within
    from ..report import paper_data, paper_figures

    figures = within("figure", integers("figure", numbers), 1, len(paper_data.FIGURES))
    results: dict[bytes, AnyResult] = {}
    status = CONVERGED
    for command, grids in paper_data.campaigns(figures, quick).items():
        options = Options(device=device_name(device), output=output / command, **machine)
        campaign = Campaign(expand(command, grids).points, options, ranks, note)
        found = _compute(campaign)
        status = max(status, _status(ranks, found, len(campaign.points), stored=True))
        if status == STOPPED:
            return status
        results |= zip([point.key for point in campaign.points], found.results(), strict=True)
    for number in figures:
        click.echo(paper_figures.write(number, results, quick, output))
    return status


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


COMMANDS = (run, lieb, hubbard, compare, paper)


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


def _campaign(
    command: str,
    ranks: Ranks,
    *,
    file: Path | None,
    as_json: bool,
    dry_run: bool,
    recompute: bool,
    time_limit: str | None,
    batch_size: int | None,
    workers: int | None,
    **flags: Any,
) -> int:
    _prepare_to_stop(ranks, time_limit)
    from ..campaign.runner import Campaign, Options
    from ..inputs.campaign_file import request
    from ..report import export, layout, tables

    grid, device, output = request(command, file, flags)
    if grid.note:
        note(grid.note)
    campaign = Campaign(
        grid.points,
        Options(device=device, output=output, recompute=recompute, batch_size=batch_size, workers=workers),
        ranks,
        note,
    )
    if dry_run:
        note(_summary(campaign))
        rows = tables.batch_rows(campaign.rehearse())
        export.write_json(rows, sys.stdout) if as_json else click.echo(layout.table(rows))
        return CONVERGED

    results = _compute(campaign)
    if as_json:
        export.write_json(export.result_rows(results), sys.stdout)
    elif output and len(results) > _MOST_ROWS_WHEN_STORED:
        click.echo(tables.summary(results, output))
    elif results:
        click.echo(tables.results_table(results.results()))
    return _status(ranks, results, len(grid.points), stored=output is not None)


def _prepare_to_stop(ranks: Ranks, time_limit: str | None) -> None:
    ranks.stop.on_signals()
    if time_limit is not None:
        from ..inputs.values import seconds

        ranks.stop.time_limit = seconds("--time-limit", time_limit)


def _summary(campaign: "Campaign") -> str:
    stored = len(campaign.points) - len(campaign.pending)
    return (
        f"{counted(len(campaign.points), 'point')}{f', {stored:,} already done' if stored else ''}; "
        f"{len(campaign.pending):,} to solve for {counted(campaign.workers, 'worker')} on the {campaign.devices}"
    )


def _compute(campaign: "Campaign") -> "Table":
    note(_summary(campaign))
    return campaign.run(log=note)


def _status(ranks: Ranks, results: "Table", expected: int, stored: bool) -> int:
    from ..report.tables import remarks

    for line in remarks(results.take(~results["converged"] | (results["message"] != "")).results()):
        note(line)
    if len(results) < expected:
        advice = "the same command resumes" if stored else "give -o DIR to be able to resume"
        note(f"stopped by {ranks.stop.reason} with {len(results):,} of {expected:,} points finished; {advice}")
        return STOPPED
    return CONVERGED if results["converged"].all() else NOT_CONVERGED
