"""What a calculation returns. Energies are in the same unit as U and t. A value that could not be computed is NaN.

These classes declare what the solvers give. Their commands add the inputs, and make frozen dataclasses of them.
"""

from __future__ import annotations

import hashlib
import math
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from .fields import SITE, SITE_PAIRS, energy, output

if TYPE_CHECKING:
    import numpy as np

    from .commands import Command

_energy_per_site = partial(energy, "energy per site", "e", leads=True, is_averaged=True)
_total_energy = partial(energy, "total energy", "E", is_averaged=True)
_total_energy_per_site = partial(energy, "total energy per site", r"e_\mathrm{tot}", since=3, is_averaged=True)
_double_occupation = partial(output, "double occupation", "d", leads=True, is_averaged=True)
_occupations = partial(output, "occupation", "n_i", axes=SITE, is_averaged=True)
_double_occupations = partial(output, "double occupation", "d_i", axes=SITE, is_averaged=True, is_drawn=True)
_d_dU = partial(output, symbol=r"\partial E_c/\partial U")
_d_dt = partial(output, symbol=r"\partial E_c/\partial t")
_measured = partial(output, since=3, is_averaged=True, is_drawn=True)
_gap = partial(energy, since=3, is_averaged=True, is_gap=True)
_BY_ITERATION = ("iteration",)


class AnyResult:
    _command: ClassVar[Command]

    converged: bool = output(default=False)
    message: str = output(default="")
    error_estimate: float = output()
    device: str = output(default="cpu")
    iterations: int = output(default=0)
    bond_dimension: int = output(default=0)
    discarded_weight: float = output(default=0.0)
    energy_history: np.ndarray = energy("energy", "E", axes=_BY_ITERATION)
    error_history: np.ndarray = output(axes=_BY_ITERATION)

    if TYPE_CHECKING:

        def __init__(self, **fields: Any) -> None: ...

        def __getattr__(self, input_name: str) -> Any: ...

    def __post_init__(self) -> None:
        for name in self._command.arrays:
            getattr(self, name).flags.writeable = False

    def __repr__(self) -> str:
        shown = [f"{name}={_brief(value)}" for name, value in self._telling_inputs().items()]
        leading = self._leading_field()
        shown.append(f"{leading}={getattr(self, leading):.7g}")
        if math.isfinite(self.error_estimate):
            shown.append(f"± {self.error_estimate * self.t:.0e}")
        if not self.converged:
            shown.append("NOT CONVERGED")
        return f"<{type(self).__name__} {' '.join(shown)}>"

    def _telling_inputs(self) -> dict[str, Any]:
        """Those that do not go without saying. An array that has no name goes by a short digest."""
        command = self._command
        inputs = {name: getattr(self, name) for name in command.sorting}
        telling = {name: value for name, value in inputs.items() if value != command.usual.get(name)}
        if self.N is not None:
            del telling["filling"]
        for array in command.array_inputs:
            values = getattr(self, array.name)
            is_named = array.name_column in telling or (array.name == "potential" and "shape" in telling)
            if len(values) and not is_named:
                telling[array.name] = hashlib.sha256(values.tobytes()).hexdigest()[:6]
        if not telling.get("dfa", "").endswith((".py", "()")):
            telling.pop("dfa_digest", None)
        return telling

    def _leading_field(self) -> str:
        return self._command.leading[0]


def _brief(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


class Result(AnyResult):
    """One SOET point.

    >>> result = soet_gpu.solve(L=8, N=6, U=4)
    >>> result.converged, len(result.occupations), round(result.double_occupation, 3)
    (True, 8, 0.062)
    """

    energy_per_site: float = _energy_per_site()
    double_occupation: float = _double_occupation()
    total_energy: float = _total_energy()
    occupations: np.ndarray = _occupations()
    impurity_double_occupation: np.ndarray = output("double occupation", "d_i", axes=("impurity",), is_averaged=True)
    embedding_potential: np.ndarray = energy("embedding potential", "v_i", axes=SITE, is_averaged=True)
    active_orbitals: int = output(default=0)
    total_energy_per_site: float = _total_energy_per_site()
    weights: np.ndarray = output(axes=("state",), since=3)
    double_occupations: np.ndarray = _double_occupations(since=4)

    @property
    def impurity_occupation(self) -> float:
        """The mean over the impurities, or NaN if there are none."""
        if not (self.M and len(self.occupations)):
            return math.nan
        sites = [(self.first_impurity + offset) % self.L for offset in range(self.M)]
        return float(self.occupations[sites].mean())

    def _leading_field(self) -> str:
        """`energy_per_site` is that of the impurities, which stands for the lattice only on a uniform ring."""
        is_uniform_ring = self.boundary != "open" and not len(self.potential)
        return "energy_per_site" if is_uniform_ring else "total_energy_per_site"


class LiebResult(AnyResult):
    """The exact impurity correlation energy of a density.

    >>> (result,) = soet_gpu.lieb(L=2, U=4, boundary="open")
    >>> round(result.impurity_correlation_energy, 4)
    -0.2361
    """

    impurity_correlation_energy: float = energy(
        "impurity correlation energy", r"E_c^\mathrm{imp}", leads=True, is_averaged=True
    )
    d_dU: float = _d_dU(leads=True, is_averaged=True)
    d_dt: float = _d_dt(leads=True, is_averaged=True)
    potential: np.ndarray = energy("potential", "v_i", axes=SITE, is_drawn=True)
    active_orbitals: int = output(default=0)
    kohn_sham_potential: np.ndarray = energy(
        "Kohn-Sham potential", r"v^\mathrm{KS}_i", axes=SITE, since=4, is_drawn=True
    )


class HubbardResult(AnyResult):
    """The fully interacting model. The correlation energy per site and its derivatives need a uniform ring.

    >>> (result,) = soet_gpu.exact(L=2, U=3, boundary="open", method="ed")
    >>> round(result.total_energy, 6), result.double_occupations.round(6).tolist()
    (-1.0, [0.1, 0.1])
    """

    energy_per_site: float = _energy_per_site()
    double_occupation: float = _double_occupation()
    total_energy: float = _total_energy()
    extrapolated_total_energy: float = energy("extrapolated energy", "E", is_averaged=True)
    correlation_energy: float = energy("correlation energy per site", "e_c")
    d_dU: float = _d_dU()
    d_dt: float = _d_dt()
    occupations: np.ndarray = _occupations(since=2)
    double_occupations: np.ndarray = _double_occupations(since=2)
    total_energy_per_site: float = _total_energy_per_site()
    levels: np.ndarray = energy("energy", "E_k", axes=("state",), since=3, is_averaged=True)
    extrapolation_error: float = energy("error of the extrapolation", r"\delta E", since=3)
    stage_bond_dimensions: np.ndarray = output(axes=_BY_ITERATION, since=3)
    stage_discarded_weights: np.ndarray = output(axes=_BY_ITERATION, since=3)
    magnetisations: np.ndarray = _measured("spin", r"\langle S^z_i \rangle", axes=SITE, is_drawn=False)
    spin_correlations: np.ndarray = _measured("", r"\langle S^z_i S^z_j \rangle", axes=SITE_PAIRS)
    charge_correlations: np.ndarray = _measured(
        "", r"\langle n_i n_j \rangle - \langle n_i \rangle \langle n_j \rangle", axes=SITE_PAIRS
    )
    one_body_density: np.ndarray = _measured(
        "", r"\sum_\sigma \langle c^\dagger_{i\sigma} c_{j\sigma} \rangle", axes=SITE_PAIRS
    )
    entropies: np.ndarray = _measured("entanglement entropy", "S", axes=("cut",))
    charge_gap: float = _gap("charge gap", r"\Delta_c")
    spin_gap: float = _gap("spin gap", r"\Delta_s")
    pair_bonds: np.ndarray = output(default=0, axes=("bond", "end"), row_length=2, since=4)
    pair_correlations: np.ndarray = _measured(
        "", r"\langle \Delta^\dagger_a \Delta_b \rangle", axes=("bond", "other_bond"), since=4
    )
    onsite_pair_correlations: np.ndarray = _measured(
        "",
        r"\langle c^\dagger_{i\downarrow} c^\dagger_{i\uparrow} c_{j\uparrow} c_{j\downarrow} \rangle",
        axes=SITE_PAIRS,
        since=4,
    )


class IncrementsResult(AnyResult):
    """The energy of any lattice, as a sum of increments about a mean field.

    >>> (result,) = soet_gpu.increments(L=4, width=2, U=4)
    >>> result.reference, result.energies_by_order.round(3).tolist()
    ('uhf', [-4.498, -4.824])
    """

    energy_per_site: float = _energy_per_site()
    total_energy: float = _total_energy()
    energies_by_order: np.ndarray = energy("total energy", "E", axes=("expansion_order",), is_averaged=True)
    last_increment: float = energy("last increment per site", r"\Delta e", is_averaged=True)
    clusters: int = output(default=0)
    reference_gap: float = energy()
    active_orbitals: int = output(default=0)
