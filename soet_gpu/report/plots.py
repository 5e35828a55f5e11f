"""Which figures a campaign gets, and what each is drawn from: the results' fields, and what follows from them."""

import gc
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..data.columns import is_constant
from ..data.table import Table, Vectors
from ..errors import InputError
from ..inputs.values import choice
from ..parallel.forks import in_forks
from ..schema.commands import Command
from ..schema.fields import SITE, SITE_PAIRS
from ..schema.inputs import Form, Role
from ..schema.results import HubbardResult
from . import charts, comparison, lattice_map, quantities
from .averages import site_lists, table_of_means
from .charts import Sample, exact_name
from .comparison import ERRORS
from .drawing import Chart, write
from .finite_size import fitted_fields
from .labels import SEPARATOR
from .quantities import IMPURITY_OCCUPATION, TOTAL
from .selection import Selection, input_column

Drawing = Chart | lattice_map.Maps
CONVERGENCE, EQUATION_OF_STATE = "convergence", "equation_of_state"
_INVERSE_SIZE = ("1/L", "1/L^2", "1/L**2", "1/L²")
MOST_CURVES_UNASKED = 1000
_CURVES_WORTH_A_PAGE = 5
"""They take as long to draw as a page with nothing on it."""
_PROFILES = {"density_profiles": "occupations", "potentials": "potential"}
_STRUCTURE_FACTORS = {"spin_structure_factor": "spin_correlations", "charge_structure_factor": "charge_correlations"}
_FIGURES = {
    **{name: (field,) for name, field in (_PROFILES | _STRUCTURE_FACTORS).items()},
    "lattice_map": lattice_map.FIELDS,
    "extrapolation": charts.STAGE_FIELDS,
    EQUATION_OF_STATE: (TOTAL,),
}
"""Figures that are not named after a field, and the fields that they need."""
_EXACT_SCALARS = ("total_energy", TOTAL, "energy_per_site", "double_occupation")
_EXACT_PROFILES = ("occupations", "double_occupations")


def figure_name(command: Command, text: str) -> str:
    """The field or the figure that `text` spells."""
    names = []
    for name, field in command.fields.items():
        is_number = not (field.axes or field.input or field.type in (str, bool))
        is_array = field.axes and name not in site_lists(command) and not (field.input and field.axes != SITE)
        if is_number or is_array:
            names.append(name)
    spelled = EQUATION_OF_STATE if text.strip().lower() == "eos" else text
    return choice("quantity", spelled, [*names, *_derived(command), *_other_figures(command), CONVERGENCE])


def _derived(command: Command) -> list[str]:
    names = [IMPURITY_OCCUPATION] if quantities.has_impurity_occupation(command) else []
    return [*names, *ERRORS] if comparison.is_comparable(command) else names


def _other_figures(command: Command) -> list[str]:
    return [name for name, fields in _FIGURES.items() if command.fields.keys() >= set(fields)]


def _usual(command: Command, is_uniform: bool) -> list[str]:
    """The figures that are drawn unasked, as far as they have anything to show."""
    drawn = [name for name, field in command.fields.items() if field.is_drawn or field.is_gap]
    others = [name for name in _other_figures(command) if name != "potentials" or "potential" in drawn]
    drawn = [name for name in drawn if name not in _PROFILES.values()]
    return [*quantities.reported(command, is_uniform), *_derived(command), *others, *drawn, CONVERGENCE]


def leading_figure(selection: Selection) -> str:
    is_uniform = all(piece["is_uniform"].all() for piece in selection.pieces(()))
    return quantities.shown(selection.command, is_uniform)[0]


class Plotter:
    """Draws the figures of these `names`, or else the usual ones, with the input `x` along the axis."""

    def __init__(
        self,
        selection: Selection,
        names: Sequence[str],
        x: str | None,
        solve: comparison.Solver | None,
        note: Callable[[str], None],
    ) -> None:
        self._selection, self._command, self._names, self._note = selection, selection.command, names, note
        self._is_finite_size = x in _INVERSE_SIZE
        self._x = None if x is None or self._is_finite_size else input_column(self._command, "x axis", x)
        self._exact = self._exact_answers(None if ERRORS.keys().isdisjoint(names) else solve)
        wanted = [*(names or _usual(self._command, is_uniform=False)), CONVERGENCE]
        fields = {field for name in wanted for field in self._fields(name) if not self._is_history(field)}
        self._means = self._table(fields, note, over_seeds=self._x != "seed")
        self._samples = charts.samples_of(self._means)

    def drawings(self) -> Iterator[tuple[str, Drawing]]:
        return self._asked_drawings() if self._names else self._usual_drawings()

    def write(self, folder: Path, formats: Sequence[str]) -> Iterator[Path]:
        """Each page in each format, on all cores. Gives the files of the first format."""
        drawings = dict(self.drawings())
        tasks = [partial(_write_pages, drawing, folder, name, formats) for name, drawing in drawings.items()]
        gc.freeze()  # a page is so many objects that the collector would go through all others again and again
        try:
            for paths in in_forks(tasks, [_CURVES_WORTH_A_PAGE + drawing.size for drawing in drawings.values()]):
                yield from paths
        finally:
            gc.unfreeze()

    def _asked_drawings(self) -> Iterator[tuple[str, Drawing]]:
        for name in self._names:
            drawing = self._drawing(name)
            if not drawing.size:
                what = "a series in N for" if name == EQUATION_OF_STATE else "a value of"
                if self._is_finite_size or name == CONVERGENCE:
                    what = "a series of sizes for"
                raise InputError(f"none of these results has {what} {name}")
            yield name, drawing

    def _usual_drawings(self) -> Iterator[tuple[str, Drawing]]:
        names = [CONVERGENCE] if self._is_finite_size else _usual(self._command, bool(self._means["is_uniform"].all()))
        is_any_drawn = False
        for name in names:
            if name == "extrapolation" and self._means["samples"].max() > 1:
                continue
            if name == EQUATION_OF_STATE and is_constant(self._means["filling"]):
                continue
            drawing = self._drawing(name)
            if drawing.size > MOST_CURVES_UNASKED:
                self._note(f"skipped {name}, with {drawing.size:,} curves; use --where, or ask with --quantity {name}")
            elif drawing.size:
                is_any_drawn = True
                yield name, drawing
        if not is_any_drawn:
            raise InputError("these results leave nothing to draw")

    def _drawing(self, name: str) -> Drawing:
        command, samples, field = self._command, self._samples, _PROFILES.get(name, name)
        if name == CONVERGENCE or self._is_finite_size:
            only = None if name == CONVERGENCE else choice("quantity to fit", name, fitted_fields(command))
            return charts.finite_size(_strictly_converged(self._means), samples, only)
        if name == EQUATION_OF_STATE:
            # Two values of N give one point, and no curve.
            return charts.equation_of_state(self._single_points(name), fewest_points=2 if self._names else 3)
        if name == "lattice_map":
            return lattice_map.maps(samples)
        if name == "extrapolation":
            return charts.extrapolations(command, charts.samples_of(self._single_points(name)))
        if name in _STRUCTURE_FACTORS:
            return charts.structure_factors(command, samples, name, _STRUCTURE_FACTORS[name])
        if field not in command.arrays:
            return charts.against(command, samples, self._x or _best_axis(command, samples), name)
        axes = command.arrays[field].axes
        if len(axes) == 2:
            return (charts.correlations if axes == SITE_PAIRS else charts.bond_correlations)(command, samples, field)
        if self._is_history(field):
            samples = charts.samples_of(self._single_points(name))
        return charts.profiles(command, samples, field)

    def _fields(self, name: str) -> Sequence[str]:
        if name == CONVERGENCE:
            return fitted_fields(self._command)
        return _FIGURES.get(name, [name])

    def _is_history(self, field: str) -> bool:
        """Iterations and stages differ from seed to seed, and have no mean."""
        return field in self._command.arrays and self._command.arrays[field].axes == ("iteration",)

    def _exact_answers(self, solve: comparison.Solver | None) -> list[HubbardResult | None]:
        """One for each result, or none at all. Without `solve`, they are those that the campaign keeps."""
        folder = self._selection.folder
        is_kept = folder and (folder / comparison.FOLDER).is_dir() and comparison.is_comparable(self._command)
        if not (solve or is_kept):
            return []
        return comparison.exact_results(self._selection.results(), folder, solve, self._note)

    def _single_points(self, name: str) -> Table:
        return self._table(self._fields(name), lambda text: None, over_seeds=False)

    def _table(self, fields: Collection[str], note: Callable[[str], None], over_seeds: bool) -> Table:
        """The means of the `fields`, and of their exact values where those are known."""
        averaged, read = [*fields, "is_close"], None
        if self._exact:
            has_exact = (*_EXACT_SCALARS, *_EXACT_PROFILES, IMPURITY_OCCUPATION)
            averaged += [exact_name(name) for name in fields if name in has_exact]
        else:
            read = {*fields, *site_lists(self._command)}
            if read & {IMPURITY_OCCUPATION, "charge_correlations"}:
                read.add("occupations")
            read &= self._command.fields.keys()
        answers = iter(self._exact)
        pieces = (_completed(piece, list(islice(answers, len(piece)))) for piece in self._selection.pieces(read))
        return table_of_means(pieces, averaged, note, over_seeds)


def _write_pages(drawing: Drawing, folder: Path, name: str, formats: Sequence[str]) -> list[Path]:
    paths = []
    for number, figure in enumerate(drawing.pages(), start=1):
        stem = name if number == 1 else f"{name}_{number}"
        paths.append(write(figure, folder / stem, formats))
    return paths


def _best_axis(command: Command, samples: Sequence[Sample]) -> str:
    """The input that varies most. L has a figure of its own, so sizes and files serve only if little else varies."""
    numbers = [each.name for each in command.inputs if each.form is Form.NUMBER and each.role is not Role.ACCURACY]
    preferred = list(dict.fromkeys(["U", "filling", "first_impurity", "strength", *numbers]))
    last = ["M", "L", "width", *(each.name_column for each in command.array_inputs)]
    counts = {key: len({sample.inputs.get(key) for sample in samples}) for key in (*preferred, *last, "N")}
    counts |= {key: min(counts[key], 2) for key in last}
    if counts["N"] == 1:
        counts["filling"] = 1
    if any(sample.inputs.get("first_impurity") == "centre" for sample in samples):
        counts["first_impurity"] = 0
    return max((*preferred, *last), key=counts.__getitem__)


def _completed(piece: Table, exact: Sequence[HubbardResult | None]) -> Table:
    """With the columns that must be worked out for each seed before the mean is taken."""
    columns: dict[str, Any] = {name: np.full(len(piece), np.nan) for name in ERRORS}
    columns[IMPURITY_OCCUPATION] = quantities.impurity_means(piece, piece.columns.get("occupations"))
    columns["is_close"] = np.zeros(len(piece), bool)
    if "charge_correlations" in piece.columns:
        columns["charge_correlations"] = Vectors.listed(list(_connected(piece)))
    if "method" in piece.columns:
        # DMRG on a wide lattice ends at its bond limit as a rule, and its figures show how far it got.
        is_close = ~piece["converged"] & (piece["method"] == "dmrg") & np.isfinite(piece["error_estimate"])
        columns["converged"] = piece["converged"] | is_close
        columns["message"] = np.where(is_close, "not converged: " + piece["message"], piece["message"])
        columns["is_close"] = is_close
    if exact:
        columns |= _exact_columns(piece, exact)
    return piece.with_columns(**columns)


def _strictly_converged(means: Table) -> Table:
    """A fit takes no mean with a point that only came close."""
    is_close = means["is_close"] > 0
    return means.with_columns(
        samples=np.where(is_close, 0, means["samples"]),
        not_converged=means["not_converged"] + is_close,
        message=np.where(is_close, "", means["message"]),
    )


def _connected(piece: Table) -> Iterator[np.ndarray]:
    for row in piece.rows(["charge_correlations", "occupations"]):
        matrix, n = row["charge_correlations"], row["occupations"]
        yield matrix - np.outer(n, n) if len(matrix) else matrix


def _exact_columns(piece: Table, answers: Sequence[HubbardResult | None]) -> dict[str, Any]:
    values, errors, messages = [], [], []
    for result, exact in zip(piece.results(), answers, strict=True):
        values.append(comparison.exact_values(result, exact) if exact else {})
        errors.append(comparison.errors_of(result, values[-1]))
        doubt = f"exact: {exact.message}" if exact and not exact.converged else ""
        messages.append(SEPARATOR.join(filter(None, (result.message, doubt))))

    def scalars(rows: Iterable[dict[str, Any]], name: str) -> np.ndarray:
        return np.array([row.get(name, math.nan) for row in rows])

    columns: dict[str, Any] = {name: scalars(errors, name) for name in ERRORS}
    columns |= {exact_name(name): scalars(values, name) for name in _EXACT_SCALARS}
    columns |= {exact_name(name): Vectors.listed([row.get(name, ()) for row in values]) for name in _EXACT_PROFILES}
    columns[exact_name(IMPURITY_OCCUPATION)] = quantities.impurity_means(piece, columns[exact_name("occupations")])
    return columns | {"message": np.array(messages, object)}
