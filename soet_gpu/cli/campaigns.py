"""The commands that compute: run, lieb, hubbard and paper."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..parallel.team import Team
from .output import CONVERGED, NOT_CONVERGED, STOPPED, counted, json_flag, note, progress

if TYPE_CHECKING:
    from ..campaign.runner import Campaign
    from ..results import AnyResult
    from ..table import Table

_MOST_ROWS_WHEN_STORED = 500
_GRIDS = "Values take lists and inclusive ranges: -L 32,64 -U 0:10:0.5. Flags override the campaign file."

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


def _command(*flags: Callable[..., Any], epilog: str | None = _GRIDS) -> Callable[[Callable[..., int]], click.Command]:
    def decorate(function: Callable[..., int]) -> click.Command:
        for flag in reversed((*flags, *_MACHINE_FLAGS)):
            function = flag(function)
        return click.command(epilog=epilog)(function)

    return decorate


@_command(
    *_GRID_FLAGS,
    _impurities,
    click.option("--dfa", metavar="NAMES", help="ibalda, siam-balda or 2l-balda.  [default: 2l-balda if M = 1]"),
    click.option("--density", metavar="NAMES", help="self-consistent (the default) or uniform."),
    click.option(
        "--first-impurity", metavar="GRID", help="The site of the first impurity, centre or all.  [default: 0]"
    ),
    *_POTENTIAL_FLAGS,
    *_ACCURACY_FLAGS,
)
def run(team: Team, **flags: Any) -> int:
    """SOET at one point or over a grid."""
    return _campaign("run", team, **flags)


@_command(*_GRID_FLAGS, _impurities, *_ACCURACY_FLAGS)
def lieb(team: Team, **flags: Any) -> int:
    """The exact impurity correlation energy, by Lieb maximisation."""
    return _campaign("lieb", team, **flags)


@_command(
    *_GRID_FLAGS,
    click.option("--method", metavar="NAMES", help="bethe (which also takes -L inf), dmrg or ed."),
    click.option("--sz", metavar="GRID", help="Half the excess of up electrons.  [default: 0, or 1/2 for odd N]"),
    *_POTENTIAL_FLAGS,
    *_ACCURACY_FLAGS,
)
def hubbard(team: Team, **flags: Any) -> int:
    """The fully interacting model."""
    return _campaign("hubbard", team, **flags)


@_command(
    click.option(
        "-o", "--output", required=True, metavar="DIR", type=click.Path(path_type=Path), help="Where to write."
    ),
    click.option(
        "--figure", "numbers", metavar="K", default="1:9", help="Only these figures, numbered as in the paper."
    ),
    click.option("--quick", is_flag=True, help="Few points on a shorter ring."),
    epilog=None,
)
def paper(
    team: Team, output: Path, numbers: str, quick: bool, device: str | None, time_limit: str | None, **machine: Any
) -> int:
    """The nine figures of the paper, and their data."""
    _prepare_to_stop(team, time_limit)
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
        campaign = Campaign(expand(command, grids).points, options, team, note)
        found = _compute(campaign)
        status = max(status, _status(team, found, len(campaign.points), stored=True))
        if status == STOPPED:
            return status
        results |= zip(found["key"].tolist(), found.results(), strict=True)
    for number in figures:
        click.echo(paper_figures.write(number, results, quick, output))
    return status


COMMANDS = (run, lieb, hubbard, paper)


def _campaign(
    command: str,
    team: Team,
    *,
    file: Path | None,
    as_json: bool,
    dry_run: bool,
    time_limit: str | None,
    batch_size: int | None,
    workers: int | None,
    **flags: Any,
) -> int:
    _prepare_to_stop(team, time_limit)
    from ..campaign.runner import Campaign, Options
    from ..inputs.campaign_file import request
    from ..report import export, tables

    grid, device, output = request(command, file, flags)
    if grid.note:
        note(grid.note)
    campaign = Campaign(
        grid.points, Options(device=device, output=output, batch_size=batch_size, workers=workers), team, note
    )
    if dry_run:
        note(_summary(campaign))
        rows = tables.batch_rows(campaign.batches)
        export.write_json(rows, sys.stdout) if as_json else click.echo(tables.table(rows))
        return CONVERGED

    results = _compute(campaign)
    if as_json:
        export.write_json(export.result_rows(results), sys.stdout)
    elif output and len(results) > _MOST_ROWS_WHEN_STORED:
        click.echo(f"{len(results):,} results are in {output}; `soet export` prints them.")
    elif results:
        click.echo(tables.results_table(results.results()))
    return _status(team, results, len(grid.points), stored=output is not None)


def _prepare_to_stop(team: Team, time_limit: str | None) -> None:
    team.stop.on_signals()
    if time_limit is not None:
        from ..inputs.values import seconds

        team.stop.time_limit = seconds("--time-limit", time_limit)


def _summary(campaign: "Campaign") -> str:
    stored = len(campaign.points) - len(campaign.pending)
    return (
        f"{counted(len(campaign.points), 'point')}{f', {stored:,} already done' if stored else ''}; "
        f"{counted(len(campaign.batches), 'batch')} for {counted(campaign.workers, 'worker')} "
        f"on the {campaign.device.description}"
    )


def _compute(campaign: "Campaign") -> "Table":
    note(_summary(campaign))
    with progress(len(campaign.pending)) as advance:
        return campaign.run(advance)


def _status(team: Team, results: "Table", expected: int, stored: bool) -> int:
    from ..report.tables import failures

    failed = results.take(~results["converged"])
    for line in failures(failed.results()):
        note(line)
    if len(results) < expected:
        advice = "the same command resumes" if stored else "give -o DIR to be able to resume"
        note(f"stopped by {team.stop.reason} with {len(results):,} of {expected:,} points finished; {advice}")
        return STOPPED
    return NOT_CONVERGED if len(failed) else CONVERGED
