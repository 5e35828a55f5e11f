"""Tables, fits and figures in Python. Each function takes results, or the folder of a campaign."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from itertools import groupby
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..campaign.outcome import listed
from ..campaign.runner import Campaign, Options
from ..data.points import Points
from ..data.table import Table
from ..errors import InputError
from ..inputs.campaign_file import device_name, worker_count
from ..inputs.text import shown
from ..parallel.ranks import Ranks
from ..schema.commands import command_of
from ..schema.results import AnyResult
from . import averages, comparison, equation_of_state, export, finite_size, printouts, quantities
from .labels import distinct_warnings
from .selection import Selection

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Results: TypeAlias = AnyResult | Iterable[AnyResult] | str | PathLike[str]


class Record(SimpleNamespace):
    """A row of a report. Its fields are those of the command's JSON, as `record.limit` or `record["limit"]`."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


def converge(results: _Results) -> list[Record]:
    """The limit L → ∞ of each quantity in each series of sizes, as `soet converge` gives it. Seeds are averaged first.

    >>> energy, _ = soet_gpu.converge(soet_gpu.exact(L=[32, 64, 128], U=4))
    >>> energy.quantity, round(energy.limit, 4), energy.uncertainty < 1e-4
    ('energy_per_site', -0.5737, True)
    """
    series = list(finite_size.converge(_selection(results), _warn))
    for text in distinct_warnings(text for entry in series for text in entry.doubts):
        _warn(text)
    return [Record(**entry.as_row()) for entry in series]


def eos(results: _Results) -> list[Record]:
    """The equation of state of each series in N, as `soet eos` gives it. Seeds are averaged.

    >>> (series,) = soet_gpu.eos(soet_gpu.exact(L=2, N="1:3", U=3, boundary="open"))
    >>> series.fillings, round(series.mott_gap, 6)
    ([0.75, 1.25], 3.0)
    """
    series = equation_of_state.equations_of_state(_selection(results), _warn)
    for text in distinct_warnings(text for entry in series for text in entry.doubts):
        _warn(text)
    return [Record(**entry.as_row()) for entry in series]


def average(results: _Results) -> list[Record]:
    """Means and standard errors over the seeds of a disorder, as `soet average` gives them.

    >>> (mean,) = soet_gpu.average(soet_gpu.sweep(L=8, N=4, U=2, M=0, shape="disorder", strength=1, seed="0:9"))
    >>> mean.samples, round(mean.total_energy, 1), round(mean.total_energy_standard_error, 1)
    (10, -7.0, 0.2)
    """
    records = []
    for piece in averages.average(_selection(results)):
        records += [Record(**row) for row in averages.average_rows(piece)]
        for text in (*distinct_warnings(piece["message"]), *printouts.lacking_samples(piece)):
            _warn(text)
    return records


def compare(
    results: _Results, *, tol: float = 1e-5, max_bond: int | None = None, device: str = "auto", workers: int | None = 1
) -> list[Record]:
    """Each result minus the exact answer, as `soet compare` gives it. A folder keeps the exact results for next time.

    `tol`, `max_bond`, `device` and `workers` are those of the exact calculations.

    >>> [round(row.energy_error, 3) for row in soet_gpu.compare(soet_gpu.sweep(L=32, U=4))]
    [0.056]
    """
    solve, folder = _solver(device, workers), _folder(results)
    found = _selection(folder).results() if folder else _listed(results)
    exact = comparison.exact_results(found, folder, solve, _warn, tol=tol, max_bond=max_bond)
    records = [Record(**comparison.compared(*pair)) for pair in zip(found, exact, strict=True)]
    for text in distinct_warnings(record.message for record in records):
        _warn(text)
    return records


def plot(results: _Results, x: str | None = None, y: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
    """A field `y` against an input `x`, which default to the energy and to what varies most. Arrays go against sites.

    `y` also takes the name of any figure of `soet plot`, and `x="1/L"` gives the finite-size fit. With `ax`, all
    curves go into those axes.

    >>> figure = soet_gpu.plot(soet_gpu.sweep(L=8, U="0:4"), y="double_occupation")
    >>> figure.savefig("double_occupation.pdf")
    """
    from matplotlib.axes import Axes

    from .plots import Plotter, figure_name, leading_figure

    if not all(isinstance(name, str | None) for name in (x, y)):
        raise InputError("x and y must be names, such as 'U' and 'double_occupation'")
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax must be one pair of Matplotlib axes, not {shown(ax)}")
    selection = _selection(results)
    name = figure_name(selection.command, y) if y else leading_figure(selection)
    ((_, drawing),) = Plotter(selection, [name], x, _solver("auto", workers=1), _warn).drawings()
    if ax is None:
        return next(drawing.pages(per_page=math.inf))
    drawing.draw(ax)
    return ax.figure.figure


def to_frame(results: _Results | Iterable[Record], per_site: bool = False) -> "pandas.DataFrame":
    """A row for each result or record, and a column for each field. An array fills one cell. It needs pandas.

    With `per_site`, there is a row for each result and site, as in `soet export --per-site`.

    >>> soet_gpu.to_frame(soet_gpu.sweep(L=8, U=[1, 2]))[["L", "U", "converged"]]
       L    U  converged
    0  8  1.0       True
    1  8  2.0       True
    """
    try:
        import_module("pandas")
    except ImportError as error:
        raise _NoPandas("to_frame needs pandas; run `pip install pandas`, or install the pandas extra") from error
    from .frames import Frame

    folder = _folder(results)
    if not per_site:
        return Frame(map(_fields, _selection(folder).results() if folder else _listed(results, Record)))
    if folder:
        return Frame(export.site_rows(_selection(folder).pieces()))
    tables = (Table.of(kind, list(same)) for kind, same in groupby(_listed(results), type))
    return Frame(export.site_rows(tables))


class _NoPandas(InputError, ImportError):
    pass


def _fields(item: AnyResult | Record) -> dict[str, Any]:
    if isinstance(item, Record):
        return vars(item)
    command = command_of(type(item))
    derived = [quantities.IMPURITY_OCCUPATION] if quantities.has_impurity_occupation(command) else []
    return {name: getattr(item, name) for name in (*command.fields, *derived)}


def _selection(results: Any) -> Selection:
    folder = _folder(results)
    return Selection.stored(folder, _warn) if folder else Selection.listed(_listed(results))


def _folder(results: Any) -> Path | None:
    if not isinstance(results, str | PathLike):
        return None
    if "\0" in str(results) or not Path(results).is_dir():
        raise InputError(f"expected results, or the folder of a campaign, but there is no folder {shown(results)}")
    return Path(results)


def _listed(results: Any, *also: type) -> list[Any]:
    kinds = (AnyResult, *also)
    found = list(results) if np.iterable(results) and not isinstance(results, kinds) else [results]
    if not all(isinstance(result, kinds) for result in found):
        raise InputError(f"expected results as sweep or load gives them, got {shown(results)}")
    return found


def _solver(device: str, workers: int | None) -> comparison.Solver:
    options = Options(device=device_name(device), workers=worker_count(workers))

    def solve(points: Points, output: Path | None) -> list[AnyResult]:
        return listed(Campaign(points, replace(options, output=output), Ranks(), _warn).run())

    return solve


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=3)
