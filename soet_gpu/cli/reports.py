"""The commands that read a stored campaign: status, export, converge, average and plot."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..errors import InputError
from ..parallel.ranks import Ranks
from .compare import compare, exact_results
from .output import counted, example, folder_argument, json_flag, note

if TYPE_CHECKING:
    from ..results import AnyResult
    from ..store.folder import Store


@click.command(epilog=example("soet status results"))
@folder_argument
@json_flag
def status(folder: Path, as_json: bool) -> None:
    """Count the points that are done, failed and pending."""
    from ..report.export import write_json

    counts = _store(folder).status()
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
def export(folder: Path, kind: str | None, output: Path | None) -> None:
    """Write all results as CSV, TSV or JSON."""
    from ..report.export import format_for, result_rows, write_csv, write_json

    kind, rows = format_for(output, kind), result_rows(_store(folder).table())
    with output.open("w", encoding="utf-8", newline="") if output else nullcontext(sys.stdout) as stream:
        write_json(rows, stream) if kind == "json" else write_csv(rows, stream, "\t" if kind == "tsv" else ",")


@click.command(epilog=example("soet run -L 32,64,128 -U 4 -o sizes", "soet converge sizes"))
@folder_argument
@json_flag
def converge(folder: Path, as_json: bool) -> None:
    """Each quantity against L, and its limit."""
    from ..report.export import write_json
    from ..report.finite_size import extrapolate
    from ..report.selection import converged
    from ..report.tables import convergence_table

    series = extrapolate(results := converged(_results(folder), note))
    if as_json:
        write_json((entry.as_row() for entry in series), sys.stdout)
    else:
        click.echo(convergence_table(series, min(result.tol * result.t for result in results)))


@click.command(
    epilog=example(
        "soet run -L 32 -N 16 -U 4 --boundary open --shape disorder --strength 2 --seed 0:99 -o dirty",
        "soet average dirty",
    )
)
@folder_argument
@json_flag
def average(folder: Path, as_json: bool) -> None:
    """Means and standard errors over the seeds of a disorder."""
    from ..report import averages, tables
    from ..report.export import write_json

    rows = averages.average(_results(folder))
    write_json(rows, sys.stdout) if as_json else click.echo(tables.average_table(rows))
    for line in tables.left_out(rows):
        note(line)


@click.command(epilog=example("soet plot results --where L=64 --where U=2,4 --quantity double_occupation -x filling"))
@folder_argument
@click.option("-o", "--output", metavar="DIR", type=click.Path(path_type=Path), help="[default: DIR/figures]")
@click.option(
    "--where", "conditions", multiple=True, metavar="KEY=VALUES", help="Only these results. Repeat it for more keys."
)
@click.option(
    "--quantity", "quantities", multiple=True, metavar="NAME", help="A field of the results or of `soet compare`."
)
@click.option("-x", "axis", metavar="KEY", help="The input along the x axis.  [default: what varies most]")
@click.option(
    "--format",
    "formats",
    multiple=True,
    default=["png", "pdf"],
    type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
    help="[default: png and pdf]",
)
def plot(
    folder: Path,
    output: Path | None,
    conditions: list[str],
    quantities: list[str],
    axis: str | None,
    formats: list[str],
) -> None:
    """Draw a campaign against whatever it varied."""
    from ..report import comparison, plots, selection, style
    from ..results import Result

    results = selection.converged(selection.where(_results(folder), conditions), note)
    names = [plots.quantity_name(type(results[0]), name) for text in quantities for name in text.split(",")]
    exact = []
    if set(names) & set(comparison.ERRORS):
        exact = exact_results(folder, results, Ranks())
    elif isinstance(results[0], Result) and (folder / comparison.FOLDER).is_dir():
        exact = comparison.stored(folder, comparison.exact_points(results), note)
    for name, pages in plots.Plotter(results, exact).figures(axis, names):
        for number, figure in enumerate(pages, start=1):
            click.echo(
                style.write(figure, (output or folder / "figures") / (name + f"_{number}" * (number > 1)), formats)
            )


COMMANDS = (status, export, converge, average, compare, plot)


def _store(folder: Path) -> "Store":
    from ..store.folder import Store

    return Store(folder, note)


def _results(folder: Path) -> list["AnyResult"]:
    if not (results := _store(folder).table().results()):
        raise InputError(f"{folder} holds no converged result")
    return results
