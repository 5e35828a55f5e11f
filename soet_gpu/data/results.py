"""What a calculation returns. Energies are in the same unit as U and t. A value that could not be computed is NaN."""

from dataclasses import dataclass, field, fields
from math import isfinite, nan
from typing import Any

import numpy as np

from ..lattice.numbers import Numbers
from .point import Label


def _vector(axis: str) -> Any:
    return field(default_factory=lambda: np.zeros(0), metadata={"axes": (axis,)})


def _matrix() -> Any:
    return field(default_factory=lambda: np.zeros((0, 0)), metadata={"axes": ("site", "other_site")})


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AnyResult:
    L: int | float
    N: int | None
    filling: float
    U: float
    t: float
    boundary: str
    tol: float
    max_bond: int
    converged: bool = False
    message: str = ""
    error_estimate: float = nan
    device: str = "cpu"
    iterations: int = 0
    bond_dimension: int = 0
    discarded_weight: float = 0.0
    energy_history: np.ndarray = _vector("iteration")
    error_history: np.ndarray = _vector("iteration")

    def __post_init__(self) -> None:
        for name in ARRAY_AXES[type(self)]:
            getattr(self, name).flags.writeable = False

    def __repr__(self) -> str:
        shown = [f"{name}={_brief(value)}" for name, value in self._telling_inputs().items()]
        leading = "total_energy_per_site" if self._has_uneven_total() else QUANTITIES[type(self)][0]
        shown.append(f"{leading}={getattr(self, leading):.7g}")
        if isfinite(self.error_estimate):
            shown.append(f"± {self.error_estimate * self.t:.0e}")
        if not self.converged:
            shown.append("NOT CONVERGED")
        return f"<{type(self).__name__} {' '.join(shown)}>"

    def _telling_inputs(self) -> dict[str, Any]:
        """Those that differ from their defaults. An array that has no name goes by a short digest."""
        inputs = {name: getattr(self, name) for name in INPUTS if hasattr(self, name)}
        telling = {name: value for name, value in inputs.items() if value != USUAL_INPUTS.get(name)}
        if self.N is not None:
            del telling["filling"]
        names = {"potential": ("potential_name", "shape"), "hopping": ("hopping_name",), "spin_field": ()}
        for name in names if isinstance(self, _Labelled) else ():
            if len(values := getattr(self, name, ())) and telling.keys().isdisjoint(names[name]):
                telling[name] = Numbers.of(np.ravel(values)).digest[:6]
        if not telling.get("dfa", "").endswith((".py", "()")):
            telling.pop("dfa_digest", None)
        return telling

    def _has_uneven_total(self) -> bool:
        """SOET's `energy_per_site` is that of the impurities, which stands for the lattice only on a uniform ring."""
        return isinstance(self, Result) and (self.boundary == "open" or len(self.potential) > 0)


def _brief(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Labelled(AnyResult):
    potential_name: str = ""
    shape: str = ""
    strength: float | None = None
    seed: int | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _OnAnyLattice(_Labelled):
    width: int = 1
    boundary_across: str = "open"
    t2: float = 0.0
    hopping_name: str = ""
    hopping: np.ndarray = _matrix()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(_Labelled):
    """One SOET point.

    >>> result = soet_gpu.solve(L=8, N=6, U=4)
    >>> result.converged, len(result.occupations), round(result.double_occupation, 3)
    (True, 8, 0.062)
    """

    L: int
    N: int
    M: int
    dfa: str
    density: str
    potential: np.ndarray = _vector("site")
    energy_per_site: float = nan
    double_occupation: float = nan
    total_energy: float = nan
    occupations: np.ndarray = _vector("site")
    impurity_double_occupation: np.ndarray = _vector("impurity")
    embedding_potential: np.ndarray = _vector("site")
    active_orbitals: int = 0
    first_impurity: int = 0
    dfa_digest: str = ""
    total_energy_per_site: float = nan
    weights: np.ndarray = _vector("state")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LiebResult(AnyResult):
    """The exact impurity correlation energy of a uniform density.

    >>> (result,) = soet_gpu.lieb(L=2, U=4, boundary="open")
    >>> round(result.impurity_correlation_energy, 4)
    -0.2361
    """

    L: int
    N: int
    M: int
    impurity_correlation_energy: float = nan
    d_dU: float = nan
    d_dt: float = nan
    potential: np.ndarray = _vector("site")
    active_orbitals: int = 0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HubbardResult(_OnAnyLattice):
    """The fully interacting model. The correlation energy per site and its derivatives need a uniform ring.

    >>> (result,) = soet_gpu.exact(L=2, U=3, boundary="open", method="ed")
    >>> round(result.total_energy, 6), result.double_occupations.round(6).tolist()
    (-1.0, [0.1, 0.1])
    """

    method: str
    potential: np.ndarray = _vector("site")
    energy_per_site: float = nan
    double_occupation: float = nan
    total_energy: float = nan
    extrapolated_total_energy: float = nan
    correlation_energy: float = nan
    d_dU: float = nan
    d_dt: float = nan
    sz: float = 0.0
    occupations: np.ndarray = _vector("site")
    double_occupations: np.ndarray = _vector("site")
    spin_field: np.ndarray = _vector("site")
    states: int = 1
    measure: str = ""
    total_energy_per_site: float = nan
    levels: np.ndarray = _vector("state")
    extrapolation_error: float = nan
    stage_bond_dimensions: np.ndarray = _vector("iteration")
    stage_discarded_weights: np.ndarray = _vector("iteration")
    magnetisations: np.ndarray = _vector("site")
    spin_correlations: np.ndarray = _matrix()
    charge_correlations: np.ndarray = _matrix()
    one_body_density: np.ndarray = _matrix()
    entropies: np.ndarray = _vector("cut")
    charge_gap: float = nan
    spin_gap: float = nan


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IncrementsResult(_OnAnyLattice):
    """The energy of any lattice, as a sum of increments about a mean field.

    >>> (result,) = soet_gpu.increments(L=4, width=2, U=4)
    >>> result.reference, result.energies_by_order.round(3).tolist()
    ('uhf', [-4.498, -4.824])
    """

    L: int
    N: int
    order: str
    reference: str
    sz: float = 0.0
    potential: np.ndarray = _vector("site")
    energy_per_site: float = nan
    total_energy: float = nan
    energies_by_order: np.ndarray = _vector("expansion_order")
    last_increment: float = nan
    clusters: int = 0
    reference_gap: float = nan
    active_orbitals: int = 0


RESULT_TYPES: dict[str, type[AnyResult]] = {
    "run": Result,
    "lieb": LiebResult,
    "hubbard": HubbardResult,
    "increments": IncrementsResult,
}

QUANTITIES: dict[type[AnyResult], tuple[str, ...]] = {
    Result: ("energy_per_site", "double_occupation"),
    LiebResult: ("impurity_correlation_energy", "d_dU", "d_dt"),
    HubbardResult: ("energy_per_site", "double_occupation"),
    IncrementsResult: ("energy_per_site",),
}
"""The intensive quantities that `tol` applies to."""

INPUTS: tuple[str, ...] = (
    *("L", "width", "N", "filling", "U", "t", "t2", "M", "dfa", "density", "method", "order", "reference"),
    *("boundary", "boundary_across", "hopping_name", "dfa_digest", "sz", "states", "measure"),
    *("potential_name", "shape", "strength", "first_impurity", "seed"),
)
"""The scalar inputs, in the order by which results are sorted."""

USUAL_INPUTS: dict[str, Any] = {
    name: getattr(kind, name) for kind in RESULT_TYPES.values() for name in INPUTS if hasattr(kind, name)
} | {"t": 1.0, "density": "self-consistent"}
"""Values that go without saying."""

ENERGIES = frozenset(
    {
        *("energy_per_site", "total_energy", "total_energy_per_site", "energy_history", "levels"),
        *("extrapolated_total_energy", "extrapolation_error", "correlation_energy", "impurity_correlation_energy"),
        *("embedding_potential", "potential", "charge_gap", "spin_gap", "energies_by_order", "last_increment"),
        "reference_gap",
    }
)
"""Solvers give these at t = 1."""

_SINCE_FORMAT_2: dict[type[AnyResult], tuple[str, ...]] = {
    Result: ("first_impurity", *Label._fields, "dfa_digest"),
    HubbardResult: ("sz", *Label._fields, "occupations", "double_occupations"),
}
_SINCE_FORMAT_3: dict[type[AnyResult], tuple[str, ...]] = {
    Result: ("total_energy_per_site", "weights"),
    HubbardResult: (
        *("width", "boundary_across", "t2", "hopping_name", "hopping", "spin_field", "states", "measure"),
        *("total_energy_per_site", "levels", "extrapolation_error", "stage_bond_dimensions"),
        *("stage_discarded_weights", "magnetisations", "spin_correlations", "charge_correlations"),
        *("one_body_density", "entropies", "charge_gap", "spin_gap"),
    ),
}


def fields_after(kind: type[AnyResult], version: int) -> tuple[str, ...]:
    """Those that files of this format version lack. They come last in an export, where programs may count columns."""
    added = {2: _SINCE_FORMAT_2, 3: _SINCE_FORMAT_3}
    return tuple(name for since, names in added.items() if since > version for name in names.get(kind, ()))


def _field_names(kind: type[AnyResult]) -> tuple[str, ...]:
    """All fields in the order for display: inputs, quantities, the rest."""
    names = [entry.name for entry in fields(kind)]
    common = {entry.name for entry in fields(AnyResult)}
    leading = [name for name in INPUTS if name in names] + list(QUANTITIES[kind])
    ordered = dict.fromkeys(leading + [name for name in names if name not in common] + names)
    later = fields_after(kind, 1)
    return (*(name for name in ordered if name not in later), *later)


FIELD_NAMES = {kind: _field_names(kind) for kind in RESULT_TYPES.values()}

ARRAY_AXES = {kind: {f.name: f.metadata["axes"] for f in fields(kind) if f.metadata} for kind in RESULT_TYPES.values()}
"""The axes of each array field: one for a vector, and two for a square matrix."""

VECTOR_AXES = {
    kind: {name: axes[0] for name, axes in arrays.items() if len(axes) == 1} for kind, arrays in ARRAY_AXES.items()
}
