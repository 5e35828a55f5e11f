"""What a calculation returns. Energies are in the units of U and t. A value that could not be computed is NaN."""

from dataclasses import dataclass, field, fields
from math import isfinite, nan
from typing import Any

import numpy as np

from .point import Label, Point


def _vector(axis: str) -> Any:
    return field(default_factory=lambda: np.zeros(0), metadata={"axis": axis})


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
        for name in VECTOR_AXES[type(self)]:
            getattr(self, name).flags.writeable = False

    def __repr__(self) -> str:
        inputs = {name: getattr(self, name, None) for name in _SHOWN_INPUTS}
        shown = [
            f"{name}={value:{'g' * isinstance(value, float)}}" for name, value in inputs.items() if value is not None
        ]
        first = QUANTITIES[type(self)][0]
        value, error = getattr(self, first), self.error_estimate * self.t
        shown.append(f"{first}={value:.7g}" + f" ± {error:.0e}" * isfinite(error))
        return f"<{type(self).__name__} {' '.join(shown)}{'' if self.converged else ' NOT CONVERGED'}>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Labelled(AnyResult):
    potential_name: str = ""
    shape: str = ""
    strength: float | None = None
    seed: int | None = None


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
class HubbardResult(_Labelled):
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


RESULT_TYPES: dict[str, type[AnyResult]] = {"run": Result, "lieb": LiebResult, "hubbard": HubbardResult}

QUANTITIES: dict[type[AnyResult], tuple[str, ...]] = {
    Result: ("energy_per_site", "double_occupation"),
    LiebResult: ("impurity_correlation_energy", "d_dU", "d_dt"),
    HubbardResult: ("energy_per_site", "double_occupation"),
}
"""The intensive quantities that `tol` applies to."""

INPUTS: tuple[str, ...] = ("L", "N", "filling", "U", "t", "M", "dfa", "density", "method", "boundary")
INPUTS += ("dfa_digest", "sz", "potential_name", "shape", "strength", "first_impurity", "seed")
_SHOWN_INPUTS = ("L", "N", "U", "M", "dfa", "method")

SINCE_FORMAT_2: dict[type[AnyResult], tuple[str, ...]] = {
    Result: ("first_impurity", *Label._fields, "dfa_digest"),
    LiebResult: (),
    HubbardResult: ("sz", *Label._fields, "occupations", "double_occupations"),
}
"""Fields that older files lack. They come last in an export, where programs may count columns."""

ENERGIES = frozenset(
    {
        "energy_per_site",
        "total_energy",
        "extrapolated_total_energy",
        "correlation_energy",
        "impurity_correlation_energy",
        "embedding_potential",
        "potential",
        "energy_history",
    }
)


def _field_names(kind: type[AnyResult]) -> tuple[str, ...]:
    """All fields in the order for display: inputs, quantities, the rest."""
    names = [entry.name for entry in fields(kind)]
    common = {entry.name for entry in fields(AnyResult)}
    leading = [name for name in INPUTS if name in names] + list(QUANTITIES[kind])
    ordered = dict.fromkeys(leading + [name for name in names if name not in common] + names)
    return (*(name for name in ordered if name not in SINCE_FORMAT_2[kind]), *SINCE_FORMAT_2[kind])


FIELD_NAMES = {kind: _field_names(kind) for kind in RESULT_TYPES.values()}

VECTOR_AXES = {kind: {f.name: f.metadata["axis"] for f in fields(kind) if f.metadata} for kind in RESULT_TYPES.values()}
"""The axis along which each array field runs."""


def result_of(point: Point, **outputs: Any) -> AnyResult:
    """The result for `point`, given `outputs` computed at t = 1."""
    kind = RESULT_TYPES[point.command]
    inputs = {name: value for name, value in point.inputs().items() if name in FIELD_NAMES[kind]}
    return kind(**inputs | {name: value * point.t if name in ENERGIES else value for name, value in outputs.items()})
