"""The commands that read a stored campaign: status, export, converge, average and plot."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..parallel.ranks import Ranks
from .compare import compare, solver
from .output import counted, example, folder_argument, json_flag, note

if TYPE_CHECKING:
    from ..data.table import Table
    from ..report.source import Source

_where = click.option(
    "--where", "conditions", multiple=True, metavar="KEY=VALUES", help="Only these results. Repeat it for more keys."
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

    source = _source(folder, conditions)
    series = finite_size.converge(source, note)
    if as_json:
        write_json(_noting_messages(entry.as_row() for entry in series), sys.stdout)
    else:
        click.echo(printouts.convergence_table(series, source.kind()))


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

    pieces = _noting_failures(averages.average(_source(folder, conditions)))
    if as_json:
        write_json(_noting_messages(row for piece in pieces for row in averages.average_rows(piece)), sys.stdout)
    else:
        click.echo(printouts.average_table(pieces))


@click.command(epilog=example("soet plot results --where L=64 --where U=2,4 --quantity double_occupation -x filling"))
@folder_argument
@click.option("-o", "--output", metavar="DIR", type=click.Path(path_type=Path), help="[default: DIR/figures]")
@_where
@click.option("--quantity", "quantities", multiple=True, metavar="NAME", help="A field, an error or a figure's name.")
@click.option("-x", "axis", metavar="KEY", help="The input along the x axis, or 1/L.  [default: what varies most]")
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
    from ..report import plots, style

    source = _source(folder, conditions)
    names = [plots.figure_name(source.kind(), name) for text in quantities for name in text.split(",")]
    exact = plots.exact_answers(source, names, solver(Ranks()), note)
    for name, drawing in plots.Plotter(source, names, axis, exact, note).drawings():
        for number, figure in enumerate(drawing.pages(), start=1):
            stem = name if number == 1 else f"{name}_{number}"
            click.echo(style.write(figure, (output or folder / "figures") / stem, formats))


COMMANDS = (status, export, converge, average, compare, plot)


def _source(folder: Path, conditions: Iterable[str]) -> "Source":
    from ..report import selection
    from ..report.source import Source

    return Source.stored(folder, note).where(selection.conditions(conditions))


def _noting_messages(rows: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """A program may never look at `message`, so its user is told as well."""
    from ..report.messages import distinct

    texts: list[str] = []
    for row in rows:
        if row["message"] and row["message"] not in texts:
            texts = distinct([*texts, row["message"]])
        yield row
    for text in texts:
        note(text)


def _noting_failures(pieces: Iterable["Table"]) -> Iterator["Table"]:
    from ..report.printouts import left_out

    for piece in pieces:
        for line in left_out(piece):
            note(line)
        yield piece
