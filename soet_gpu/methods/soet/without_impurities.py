"""M = 0 in the potential of a uniform density. That is a constant, so the orbitals do not depend on U."""

from types import ModuleType

import numpy as np

from mps.devices.backend import to_host

from ...functionals.balda import kinetic_energy
from ...impurity.solver import Quality
from .batch import Inputs
from .estimate import ROUNDING
from .outcomes import History, Outcomes, free_weights
from .stopping import Obstacle
from .systems import Systems, bath_functional


def solve_without_impurities(inputs: Inputs, xp: ModuleType) -> Outcomes:
    lattices, places = inputs.distinct_lattices()
    free = Systems.of(lattices, xp)
    reference = free.reference(0 * free.external, free.external[:, :0])
    one_body_energy = to_host(reference.energy_of(reference.filling))[places]

    functional, filling = bath_functional(inputs, xp.asarray(inputs.U)), xp.asarray(inputs.filling[:, None])
    g = functional(filling)
    columns = [g.energy, g.d_dn, g.d_dU, kinetic_energy(filling)]
    energy, potential, double, kinetic = to_host(xp.stack(columns))[:, :, 0]
    is_homogeneous = lattices.is_uniform & ((lattices.boundary != "open") | (lattices.N == lattices.L))
    occupations = np.where(is_homogeneous[:, None], lattices.filling[:, None], to_host(reference.density))[places]
    if is_homogeneous.all():
        bath_energy = inputs.L * energy
    else:
        bath_energy = to_host(functional(xp.asarray(occupations * inputs.is_site)).energy.sum(axis=1))

    total, batch = one_body_energy + bath_energy, len(inputs)
    values = {
        "energy_per_site": kinetic + energy,
        "double_occupation": double,
        "total_energy": total,
        "occupations": occupations,
        "impurity_double_occupation": np.zeros((batch, 0)),
        "embedding_potential": inputs.external + potential[:, None],
    }
    error = ROUNDING + 0 * total
    obstacles = np.select(
        [~np.isfinite(total), error > inputs.shared.tol], [Obstacle.FAILURE, Obstacle.FINEST_PRECISION], Obstacle.NONE
    )
    weights = free_weights(reference, to_host(reference.gap), np.ones(len(lattices), dtype=bool))[places]
    history = History(np.arange(batch), total, 0 * total)
    return Outcomes(values, weights, error, obstacles, Quality.exact(batch), history)
