"""The commands that compute: one for each declaration, and paper."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..parallel.ranks import Ranks
from ..schema import commands
from ..schema.commands import Command
from .computing import announce, computing_command, flag_for, prepare_to_stop, run_with_notes
from .output import CONVERGED, NOT_CONVERGED, STOPPED, example, json_flag, note

if TYPE_CHECKING:
    from ..campaign.outcome import Results
    from ..schema.results import AnyResult

_MOST_ROWS_WHEN_STORED = 200
_GRIDS = "Values take lists and inclusive ranges: -L 32,64 -U 0:10:0.5. Flags override the campaign file.\n\n"

_campaign_file = click.argument("file", required=False, metavar="[CAMPAIGN.toml]", type=click.Path(path_type=Path))
_RUNNING_FLAGS = (
    click.option("-o", "--output", metavar="DIR", help="Store the results here, and resume from what is there."),
    click.option("--recompute", is_flag=True, help="Solve stored points again, and let the new results win."),
    click.option("--dry-run", is_flag=True, help="Show the points, batches and memory, and compute nothing."),
    json_flag,
)


def _declared(command: Command) -> click.Command:
    def callback(ranks: Ranks, **flags: Any) -> int:
        return _campaign(command, ranks, **flags)

    return computing_command(
        _campaign_file,
        *map(flag_for, command.keywords.values()),
        *map(partial(flag_for, hidden=True), command.refused.values()),
        *_RUNNING_FLAGS,
        name=command.name,
        help=command.help,
        epilog=_GRIDS + example(f"soet {command.name} {command.example}"),
    )(callback)


@computing_command(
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
    prepare_to_stop(ranks, time_limit)
    from ..campaign.outcome import listed
    from ..campaign.runner import Campaign, Options
    from ..inputs.campaign_file import device_name
    from ..inputs.grid import expand
    from ..inputs.values import integers
    from ..report.paper import FIGURES, campaigns, fingerprints, write

    figures = integers("figure", numbers, 1, len(FIGURES))
    results: dict[int, AnyResult] = {}
    status = CONVERGED
    for command, grids in campaigns(figures, quick).items():
        options = Options(device=device_name(device), output=output / command, **machine)
        campaign = Campaign(expand(command, grids).points, options, ranks, note)
        found = run_with_notes(campaign)
        status = max(status, _status(ranks, found, len(campaign.points), stored=True))
        if status == STOPPED:
            return status
        results |= zip(fingerprints(campaign.points), listed(found), strict=True)
    for number in figures:
        click.echo(write(number, results, quick, output))
    return status


COMMANDS = (*map(_declared, commands.COMMANDS.values()), paper)


def _campaign(
    command: Command,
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
    prepare_to_stop(ranks, time_limit)
    from mps.devices.interrupt import interruptible

    from ..campaign.runner import Campaign, Options
    from ..inputs.campaign_file import request
    from ..parallel.dispatch import team_of
    from ..report import export, printouts

    with interruptible(ranks.stop.check):
        grid, device, output = request(command, file, flags, team_of(ranks.others, ranks.stop))
        for text in grid.notes:
            note(text)
        options = Options(
            device=device,
            output=output,
            recompute=recompute,
            batch_size=batch_size,
            workers=workers,
            is_dry_run=dry_run,
        )
        campaign = Campaign(grid.points, options, ranks, note)
    if dry_run:
        announce(campaign)
        rows = printouts.batch_rows(campaign.points, campaign.rehearse())
        if as_json:
            export.write_json(rows, sys.stdout)
        else:
            click.echo(printouts.batch_table(rows))
        return CONVERGED

    results = run_with_notes(campaign)
    if as_json:
        export.write_json(export.result_rows(results.pieces()), sys.stdout)
    elif results.is_merged and output and results.size > _MOST_ROWS_WHEN_STORED:
        click.echo(printouts.summary(results.pieces(printouts.summarised(command), in_order=False), output))
    elif results.is_merged and results.size:
        click.echo(printouts.results_table(results.pieces()))
    return _status(ranks, results, len(grid.points), stored=output is not None)


def _status(ranks: Ranks, results: "Results", expected: int, stored: bool) -> int:
    from ..report.printouts import REMARKED, remarks

    if results.is_merged:
        for line in remarks(results.pieces(REMARKED, in_order=False)):
            note(line)
    if results.size < expected or not results.is_merged:
        advice = "the same command resumes" if stored else "give -o DIR to be able to resume"
        note(f"stopped by {ranks.stop.reason} with {results.size:,} of {expected:,} points finished; {advice}")
        return STOPPED
    return CONVERGED if results.have_converged else NOT_CONVERGED
