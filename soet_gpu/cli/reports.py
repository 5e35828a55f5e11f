"""The commands that read a stored campaign: status, export, converge, average, eos, compare and plot."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..parallel.ranks import Ranks
from .computing import ACCURACY_FLAGS, computing_command, prepare_to_stop, run_with_notes
from .output import CONVERGED, NOT_CONVERGED, STOPPED, counted, example, folder_argument, json_flag, note

if TYPE_CHECKING:
    from ..data.points import Points
    from ..data.table import Table
    from ..report.comparison import Solver
    from ..report.selection import Selection

_where = click.option(
    "--where", "conditions", multiple=True, metavar="KEY=VALUES", help="Only these results. Repeat it for more keys."
)
_figure_folder = click.option(
    "-o", "--output", metavar="DIR", type=click.Path(path_type=Path), help="For figures.  [default: DIR/figures]"
)
_figure_formats = click.option(
    "--format",
    "formats",
    multiple=True,
    default=["png", "pdf"],
    type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
    help="[default: png and pdf]",
)


@click.command(epilog=example("soet status results"))
@folder_argument
@json_flag
def status(folder: Path, as_json: bool) -> None:
    """Count the points that are done, failed and pending."""
    from ..report.export import write_json
    from ..store.folder import Store

    counts = Store(folder, note, only_counts=True).status()
    if as_json:
        write_json([{"total": sum(counts), **counts._asdict()}], sys.stdout)
    else:
        parts = (f"{count:,} {state}" for state, count in counts._asdict().items())
        click.echo(f"{counted(sum(counts), 'point')}: {', '.join(parts)}")


@click.command(epilog=example("soet export results -o results.csv"))
@folder_argument
@click.option(
    "--format",
    "kind",
    type=click.Choice(["csv", "tsv", "json"], case_sensitive=False),
    help="[default: by the extension, or csv]",
)
@click.option("-o", "--output", metavar="FILE", type=click.Path(path_type=Path), help="[default: standard output]")
@click.option("--per-site", is_flag=True, help="A row for each point and site, in place of arrays in one cell.")
def export(folder: Path, kind: str | None, output: Path | None, per_site: bool) -> None:
    """Write all results as CSV, TSV or JSON."""
    from ..report.export import format_for, result_rows, site_rows, write_csv, write_json
    from ..store.folder import Store

    kind, pieces = format_for(output, kind), Store(folder, note).pieces()
    # A folder that cannot be read is refused before the output file is emptied.
    pieces = chain(list(islice(pieces, 1)), pieces)
    rows = site_rows(pieces) if per_site else result_rows(pieces)
    with output.open("w", encoding="utf-8", newline="") if output else nullcontext(sys.stdout) as stream:
        if kind == "json":
            write_json(rows, stream)
        else:
            write_csv(rows, stream, "\t" if kind == "tsv" else ",")


@click.command(epilog=example("soet run -L 32,64,128 -U 4 -o sizes", "soet converge sizes"))
@folder_argument
@_where
@json_flag
def converge(folder: Path, conditions: list[str], as_json: bool) -> None:
    """Each quantity against L, and its limit. Seeds are averaged first."""
    from ..report import finite_size, printouts
    from ..report.export import write_json

    selection = _selection(folder, conditions)
    series = finite_size.converge(selection, note)
    if as_json:
        write_json(_noting_messages(entry.as_row() for entry in series), sys.stdout)
    else:
        click.echo(printouts.convergence_table(series, selection.command))


@click.command(
    epilog=example(
        "soet run -L 32 -N 16 -U 4 --boundary open --shape disorder --strength 2 --seed 0:99 -o dirty",
        "soet average dirty",
    )
)
@folder_argument
@_where
@json_flag
def average(folder: Path, conditions: list[str], as_json: bool) -> None:
    """Means and standard errors over the seeds of a disorder."""
    from ..report import averages, printouts
    from ..report.export import write_json

    pieces = _noting_failures(averages.average(_selection(folder, conditions)))
    if as_json:
        write_json(_noting_messages(row for piece in pieces for row in averages.average_rows(piece)), sys.stdout)
    else:
        click.echo(printouts.average_table(pieces))


@click.command(epilog=example("soet run -L 64 -N 4:124:4 -U 4 --dfa lieb-bethe -o doping", "soet eos doping"))
@folder_argument
@_where
@json_flag
@_figure_folder
@_figure_formats
def eos(folder: Path, conditions: list[str], as_json: bool, output: Path | None, formats: list[str]) -> None:
    """The density against the chemical potential, and the Mott gap. With --json, only -o gives the figure."""
    from ..report import equation_of_state, printouts
    from ..report.export import write_json

    selection = _selection(folder, conditions)
    series = equation_of_state.equations_of_state(selection, note)
    if as_json:
        write_json(_noting_messages(entry.as_row() for entry in series), sys.stdout)
    else:
        click.echo(printouts.equation_of_state_table(series))
    if as_json and not output:
        return
    from ..report import plots

    if len(series) > plots.MOST_CURVES_UNASKED and not output:
        note(f"skipped the figure, with {len(series):,} curves; use --where, or ask for it with -o")
        return
    plotter = plots.Plotter(selection, [plots.EQUATION_OF_STATE], x=None, solve=None, note=lambda text: None)
    try:
        for path in plotter.write(output or folder / "figures", formats):
            note(f"drew {path}")
    except OSError as error:
        if output:
            raise
        note(f"cannot write the figure to {error.filename}: {error.strerror}; choose a folder with -o")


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
    from ..report import comparison, printouts
    from ..report.export import write_json

    results = _selection(folder).results()
    exact = comparison.exact_results(results, folder, _solver(ranks, **machine), note, tol=tol, max_bond=max_bond)
    if ranks.stop.reason and None in exact:
        note(f"stopped by {ranks.stop.reason}; the same command resumes")
        return STOPPED
    rows = list(map(comparison.compared, results, exact))
    if as_json:
        write_json(_noting_messages(rows), sys.stdout)
    else:
        click.echo(printouts.comparison_table(results, rows))
    return CONVERGED if all(row["converged"] for row in rows) else NOT_CONVERGED


@click.command(epilog=example("soet plot results --where L=64 --where U=2,4 --quantity double_occupation -x filling"))
@folder_argument
@_figure_folder
@_where
@click.option("--quantity", "quantities", multiple=True, metavar="NAME", help="A field, an error or a figure's name.")
@click.option("-x", "axis", metavar="KEY", help="The input along the x axis, or 1/L.  [default: what varies most]")
@_figure_formats
def plot(
    folder: Path,
    output: Path | None,
    conditions: list[str],
    quantities: list[str],
    axis: str | None,
    formats: list[str],
) -> None:
    """Draw a campaign against whatever it varied."""
    from ..report import plots

    selection = _selection(folder, conditions)
    names = [plots.figure_name(selection.command, name) for text in quantities for name in text.split(",")]
    plotter = plots.Plotter(selection, names, axis, _solver(Ranks()), note)
    for path in plotter.write(output or folder / "figures", formats):
        click.echo(path)


COMMANDS = (status, export, converge, average, eos, compare, plot)


def _selection(folder: Path, conditions: Iterable[str] = ()) -> "Selection":
    from ..report.selection import Selection

    return Selection.stored(folder, note).where(conditions)


def _solver(ranks: Ranks, device: str | None = None, **machine: Any) -> "Solver":
    from ..campaign.outcome import listed
    from ..campaign.runner import Campaign, Options
    from ..inputs.campaign_file import device_name

    options = Options(device=device_name(device), **machine)

    def solve(points: "Points", output: Path | None) -> list[Any]:
        return listed(run_with_notes(Campaign(points, replace(options, output=output), ranks, note)))

    return solve


def _noting_messages(rows: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """A program may never look at `message`, so its user is told as well."""
    from ..report.labels import distinct_warnings

    texts: list[str] = []
    for row in rows:
        if row["message"] and row["message"] not in texts:
            texts = distinct_warnings([*texts, row["message"]])
        yield row
    for text in texts:
        note(text)


def _noting_failures(pieces: Iterable["Table"]) -> Iterator["Table"]:
    from ..report.printouts import lacking_samples

    for piece in pieces:
        for line in lacking_samples(piece):
            note(line)
        yield piece
