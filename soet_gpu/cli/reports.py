"""The commands that read a stored campaign: status, export, converge and plot."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..errors import InputError
from .output import counted, json_flag, note

if TYPE_CHECKING:
    from ..results import AnyResult
    from ..store.folder import Store

_folder = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))


@click.command()
@_folder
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


@click.command()
@_folder
@click.option(
    "--format",
    "kind",
    type=click.Choice(["csv", "json"], case_sensitive=False),
    help="[default: csv, or json for a .json file]",
)
@click.option("-o", "--output", metavar="FILE", type=click.Path(path_type=Path), help="[default: standard output]")
def export(folder: Path, kind: str | None, output: Path | None) -> None:
    """Write all results as CSV or JSON."""
    from ..report.export import result_rows, write_csv, write_json

    if output and output.suffix.lower() == ".h5":
        raise InputError(f"{output}: export writes text, and will not write it to an .h5 file")
    write = write_json if (kind or (output.suffix.lower()[1:] if output else "")) == "json" else write_csv
    results = _store(folder).table()
    with output.open("w", encoding="utf-8", newline="") if output else nullcontext(sys.stdout) as stream:
        write(result_rows(results), stream)


@click.command()
@_folder
@json_flag
def converge(folder: Path, as_json: bool) -> None:
    """Each quantity against L, and its limit."""
    from ..report.export import write_json
    from ..report.finite_size import extrapolate
    from ..report.tables import convergence_table

    series = extrapolate(_converged(folder))
    if as_json:
        write_json((entry.as_row() for entry in series), sys.stdout)
    else:
        click.echo(convergence_table(series))


@click.command()
@_folder
@click.option("-o", "--output", metavar="DIR", type=click.Path(path_type=Path), help="[default: DIR/figures]")
def plot(folder: Path, output: Path | None) -> None:
    """Draw a campaign against whatever it varied."""
    from ..report.plots import plot_campaign

    for path in plot_campaign(_converged(folder), output or folder / "figures"):
        click.echo(path)


COMMANDS = (status, export, converge, plot)


def _store(folder: Path) -> "Store":
    from ..store.folder import Store

    return Store(folder, note)


def _converged(folder: Path) -> list["AnyResult"]:
    results = _store(folder).table()
    converged = results.take(results["converged"]).results()
    if not converged:
        raise InputError(f"{folder} holds no converged result")
    if len(converged) < len(results):
        note(f"left out {counted(len(results) - len(converged), 'point')} that did not converge")
    return converged
