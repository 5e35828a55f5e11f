"""Which figures a campaign gets, and what each is drawn from."""

from collections.abc import Callable, Iterator, Sequence

from ..data.results import ARRAY_AXES, FIELD_NAMES, INPUTS, VECTOR_AXES, AnyResult, HubbardResult, LiebResult, Result
from ..errors import InputError
from ..inputs.values import choice
from . import charts, full_lattice, lattice_map, quantities
from .comparison import COMPARABLE, ERRORS, FOLDER, Solver, exact_results
from .drawing import Chart
from .finite_size import fitted_fields
from .samples import Sample, means_to_draw, samples_of
from .source import Source

Drawing = Chart | lattice_map.Maps
_AXES = ("U", "filling", "first_impurity", "strength", "t2", "t", "sz")
_LAST_AXES = ("M", "L", "width", "potential_name", "hopping_name")
"""Each in the order in which they are preferred. L has a figure of its own, so these serve if little else varies."""
_INVERSE_SIZE = ("1/L", "1/L^2", "1/L**2", "1/L²")
_NOT_QUANTITIES = (*INPUTS, "tol", "max_bond", "converged", "message", "device", "hopping")
_MOST_CURVES_UNASKED = 1000
_STRUCTURE_FACTORS = {"spin_structure_factor": "spin_correlations", "charge_structure_factor": "charge_correlations"}
_FULL_LATTICE_FIGURES = {
    "lattice_map": lattice_map.FIELDS,
    "extrapolation": full_lattice.STAGE_FIELDS,
    **{name: (field,) for name, field in _STRUCTURE_FACTORS.items()},
}
"""Figures that are not named after a field, and the fields that they need."""
_MEASURED = ("spin_correlations", "charge_correlations", "one_body_density", "entropies", *quantities.GAPS)
_PROFILES = {"density_profiles": "occupations", "potentials": "potential"}


def figure_name(kind: type[AnyResult], text: str) -> str:
    """The field or the figure that `text` spells."""
    names = [name for name in FIELD_NAMES[kind] if name not in _NOT_QUANTITIES] + ["convergence"]
    names += [name for name, field in _PROFILES.items() if field in FIELD_NAMES[kind]]
    if kind is Result:
        names.append("impurity_occupation")
    if kind in COMPARABLE:
        names += ERRORS
    if kind is HubbardResult:
        names += _FULL_LATTICE_FIGURES
    return choice("quantity", text, names)


def exact_answers(
    source: Source, names: Sequence[str], solve: Solver, note: Callable[[str], None]
) -> list[HubbardResult | None]:
    """Those that the campaign keeps, if it does. They are calculated only for a figure of the errors."""
    is_needed = not set(names).isdisjoint(ERRORS)
    is_kept = source.folder is not None and (source.folder / FOLDER).is_dir() and source.kind() in COMPARABLE
    if not is_needed and not is_kept:
        return []
    return exact_results(source.results(), source.folder, solve if is_needed else None, note)


class Plotter:
    """Draws the figures of these `names`, or else the usual ones, with the input `x` along the axis.

    `exact` is empty, or has an entry for each result of the `source`.
    """

    def __init__(
        self,
        source: Source,
        names: Sequence[str],
        x: str | None,
        exact: Sequence[HubbardResult | None],
        note: Callable[[str], None],
    ) -> None:
        self._kind, self._names, self._note = source.kind(), names, note
        inputs = [name for name in INPUTS if name in FIELD_NAMES[self._kind]]
        self._is_finite_size = x in _INVERSE_SIZE
        self._x = None if x is None or self._is_finite_size else choice("x axis", x, inputs)
        wanted = [*(names or self._usual(is_uniform=False)), "convergence"]
        fields = [field for name in wanted for field in self._fields(name)]
        # Iterations and stages differ from seed to seed, and have no mean.
        of_one_point = [field for field in fields if VECTOR_AXES[self._kind].get(field) == "iteration"]
        self._source = source
        self._means = means_to_draw(source, set(fields) - set(of_one_point), exact, note, self._x != "seed")
        self._samples = samples_of(self._means)

    def drawings(self) -> Iterator[tuple[str, Drawing]]:
        """A usual figure that has nothing to show is left out."""
        for name in self._names:
            if not (drawing := self._drawing(name)).size:
                what = "a series of sizes for" if self._is_finite_size or name == "convergence" else "a value of"
                raise InputError(f"none of these results has {what} {name}")
            yield name, drawing
        if self._names:
            return
        is_any_drawn = False
        for name in ["convergence"] if self._is_finite_size else self._usual(bool(self._means["is_uniform"].all())):
            if name == "extrapolation" and self._means["samples"].max() > 1:
                continue
            if (drawing := self._drawing(name)).size > _MOST_CURVES_UNASKED:
                self._note(f"skipped {name}, with {drawing.size:,} curves; use --where, or ask with --quantity {name}")
            elif drawing.size:
                is_any_drawn = True
                yield name, drawing
        if not is_any_drawn:
            raise InputError("these results leave nothing to draw")

    def _usual(self, is_uniform: bool) -> list[str]:
        names = quantities.reported(self._kind, is_uniform)
        if self._kind is Result:
            names.append("impurity_occupation")
        if self._kind in COMPARABLE:
            names += ERRORS
        if "occupations" in FIELD_NAMES[self._kind]:
            names.append("density_profiles")
        if self._kind is LiebResult:
            names.append("potentials")
        if self._kind is HubbardResult:
            names += [*_FULL_LATTICE_FIGURES, *_MEASURED]
        return [*names, "convergence"]

    def _fields(self, name: str) -> Sequence[str]:
        if name == "convergence":
            return fitted_fields(self._kind)
        return _FULL_LATTICE_FIGURES.get(name) or [_PROFILES.get(name, name)]

    def _drawing(self, name: str) -> Drawing:
        kind, samples, field = self._kind, self._samples, _PROFILES.get(name, name)
        if name == "convergence" or self._is_finite_size:
            only = None if name == "convergence" else choice("quantity to fit", name, fitted_fields(kind))
            return charts.finite_size(self._means, samples, only)
        if name == "lattice_map":
            return lattice_map.maps(samples)
        if name == "extrapolation":
            return full_lattice.extrapolations(self._single_points(name))
        if name in _STRUCTURE_FACTORS:
            return full_lattice.structure_factors(samples, name, _STRUCTURE_FACTORS[name])
        if field in VECTOR_AXES[kind]:
            is_history = VECTOR_AXES[kind][field] == "iteration"
            return charts.profiles(kind, self._single_points(name) if is_history else samples, field)
        if field in ARRAY_AXES[kind]:
            return full_lattice.correlations(samples, field)
        return charts.against(kind, samples, self._x or _best_axis(samples), name)

    def _single_points(self, name: str) -> list[Sample]:
        return samples_of(means_to_draw(self._source, self._fields(name), (), lambda text: None, over_seeds=False))


def _best_axis(samples: Sequence[Sample]) -> str:
    counts = {key: len({sample.inputs.get(key) for sample in samples}) for key in (*_AXES, *_LAST_AXES, "N")}
    if counts["N"] == 1:
        counts["filling"] = 1
    if any(sample.inputs.get("first_impurity") == "centre" for sample in samples):
        counts["first_impurity"] = 0
    return max((*_AXES, *_LAST_AXES), key=lambda key: counts[key] if key in _AXES else min(counts[key], 2))
