"""The commands that compute: run, lieb, hubbard, increments and paper."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..parallel.ranks import Ranks
from .computing import ACCURACY_FLAGS, announce, computing_command, prepare_to_stop, run_with_notes
from .output import CONVERGED, NOT_CONVERGED, STOPPED, example, json_flag, note

if TYPE_CHECKING:
    from ..campaign.outcome import Results
    from ..data.results import AnyResult

_MOST_ROWS_WHEN_STORED = 200
_GRIDS = "Values take lists and inclusive ranges: -L 32,64 -U 0:10:0.5. Flags override the campaign file.\n\n"

_GRID_FLAGS = (
    click.argument("file", required=False, metavar="[CAMPAIGN.toml]", type=click.Path(path_type=Path)),
    click.option("-L", "L", metavar="GRID", help="Sites along x."),
    click.option("-U", "U", metavar="GRID", help="On-site repulsion."),
    click.option("-N", "N", metavar="GRID", help="Electrons; even in run and lieb.  [default: half filling]"),
    click.option("--filling", metavar="GRID", help="Electrons per site, in place of -N."),
    click.option("-t", "t", metavar="GRID", help="Hopping.  [default: 1]"),
    click.option(
        "--boundary",
        metavar="NAMES",
        help="periodic, antiperiodic, open, or auto: a closed shell, or an open rectangle.",
    ),
)
_RUNNING_FLAGS = (
    *ACCURACY_FLAGS,
    click.option("-o", "--output", metavar="DIR", help="Store the results here, and resume from what is there."),
    click.option("--recompute", is_flag=True, help="Solve stored points again, and let the new results win."),
    click.option("--dry-run", is_flag=True, help="Show the points, batches and memory, and compute nothing."),
    json_flag,
)
_impurities = click.option("-M", "M", metavar="GRID", help="Impurity sites.  [default: 1]")
_sz = click.option("--sz", metavar="GRID", help="Half the excess of up electrons.  [default: 0, or 1/2 for odd N]")
_POTENTIAL_FLAGS = (
    click.option("--potential", metavar="FILES", help="A number per site, as text or .npy; a list or a pattern too."),
    click.option("--shape", metavar="NAMES", help="A potential for any L: trap, defect, staggered or disorder."),
    click.option("--strength", metavar="GRID", help="Of the shape, in the same unit as U and t."),
    click.option("--seed", metavar="GRID", help="Of the disorder.  [default: 0]"),
)

_spin_field = "--spin-field", "FILES", "b of the term Σ b_i Sz_i, read like a potential."
_LATTICE = (
    ("--width", "GRID", "Sites along y. L makes every lattice square.  [default: 1]"),
    ("--boundary-across", "NAMES", "Along y: open (the default), periodic or antiperiodic."),
    ("--t2", "GRID", "Hopping to second neighbours, or along the diagonals.  [default: 0]"),
    ("--hopping", "FILE", "Any lattice: its hopping matrix, as text or .npy, or rows of i, j and h_ij."),
)


def _options(*flags: tuple[str, str, str], hidden: bool = False) -> list[Callable[..., Any]]:
    return [click.option(name, metavar=metavar, help=text, hidden=hidden) for name, metavar, text in flags]


_REFUSED_ON_CHAINS = _options(*_LATTICE, _spin_field, hidden=True)


@computing_command(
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
    *_REFUSED_ON_CHAINS,
    *_RUNNING_FLAGS,
    epilog=_GRIDS + example("soet run -L 32,64 --filling 0.75,1 -U 1:10:1 --dfa ibalda,2l-balda -o results"),
)
def run(ranks: Ranks, **flags: Any) -> int:
    """SOET at one point or over a grid."""
    return _campaign("run", ranks, **flags)


@computing_command(
    *_GRID_FLAGS, _impurities, *_REFUSED_ON_CHAINS, *_RUNNING_FLAGS, epilog=_GRIDS + example("soet lieb -L 32,64 -U 4")
)
def lieb(ranks: Ranks, **flags: Any) -> int:
    """The exact impurity correlation energy, by Lieb maximisation."""
    return _campaign("lieb", ranks, **flags)


@computing_command(
    *_GRID_FLAGS,
    click.option(
        "--method", metavar="NAMES", help="bethe (which also takes -L inf), dmrg, ed, or auto for the cheapest."
    ),
    _sz,
    *_options(*_LATTICE),
    *_POTENTIAL_FLAGS,
    *_options(_spin_field),
    click.option("--states", metavar="K", help="Give the K lowest energies as levels.  [default: 1]"),
    click.option("--measure", metavar="NAMES", help="spin, charge, one-body, entropy, gaps or all."),
    *_RUNNING_FLAGS,
    epilog=_GRIDS + example("soet hubbard -L 8 -N 7:9 -U 4 --boundary open --method ed"),
)
def hubbard(ranks: Ranks, **flags: Any) -> int:
    """The fully interacting model."""
    return _campaign("hubbard", ranks, **flags)


@computing_command(
    *_GRID_FLAGS,
    _sz,
    *_options(*_LATTICE),
    click.option("--order", metavar="NAMES", help="The largest clusters: sites, bonds (the default) or plaquettes."),
    click.option(
        "--reference", metavar="NAMES", help="lda, uhf, or auto (the default): uhf at half filling, else lda."
    ),
    *_POTENTIAL_FLAGS,
    *_RUNNING_FLAGS,
    epilog=_GRIDS + example("soet increments -L 4 --width 4 --boundary periodic --boundary-across periodic -U 4"),
)
def increments(ranks: Ranks, **flags: Any) -> int:
    """The energy of any lattice, as a sum over small clusters."""
    return _campaign("increments", ranks, **flags)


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
    from ..report import paper_data, paper_figures

    figures = integers("figure", numbers, 1, len(paper_data.FIGURES))
    results: dict[int, AnyResult] = {}
    status = CONVERGED
    for command, grids in paper_data.campaigns(figures, quick).items():
        options = Options(device=device_name(device), output=output / command, **machine)
        campaign = Campaign(expand(command, grids).points, options, ranks, note)
        found = run_with_notes(campaign)
        status = max(status, _status(ranks, found, len(campaign.points), stored=True))
        if status == STOPPED:
            return status
        results |= zip(paper_figures.fingerprints(campaign.points), listed(found), strict=True)
    for number in figures:
        click.echo(paper_figures.write(number, results, quick, output))
    return status


COMMANDS = (run, lieb, hubbard, increments, paper)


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
    prepare_to_stop(ranks, time_limit)
    from ..campaign.runner import Campaign, Options
    from ..inputs.campaign_file import request
    from ..report import export, tables

    grid, device, output = request(command, file, flags)
    if grid.note:
        note(grid.note)
    options = Options(
        device=device, output=output, recompute=recompute, batch_size=batch_size, workers=workers, is_dry_run=dry_run
    )
    campaign = Campaign(grid.points, options, ranks, note)
    if dry_run:
        announce(campaign)
        rows = tables.batch_rows(grid.points, campaign.rehearse())
        export.write_json(rows, sys.stdout) if as_json else click.echo(tables.batch_table(rows))
        return CONVERGED

    results = run_with_notes(campaign)
    if as_json:
        export.write_json(export.result_rows(results.pieces()), sys.stdout)
    elif output and results.size > _MOST_ROWS_WHEN_STORED:
        click.echo(tables.summary(results.pieces(tables.SUMMARISED, in_order=False), output))
    elif results.size:
        click.echo(tables.results_table(results.pieces()))
    return _status(ranks, results, len(grid.points), stored=output is not None)


def _status(ranks: Ranks, results: "Results", expected: int, stored: bool) -> int:
    from ..report.messages import REMARKED, remarks

    for line in remarks(results.pieces(REMARKED, in_order=False)):
        note(line)
    if results.size < expected:
        advice = "the same command resumes" if stored else "give -o DIR to be able to resume"
        note(f"stopped by {ranks.stop.reason} with {results.size:,} of {expected:,} points finished; {advice}")
        return STOPPED
    return CONVERGED if results.have_converged else NOT_CONVERGED
