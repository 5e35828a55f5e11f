"""The orbitals of a long lattice that its impurities can tell apart, at a cost that is linear in its length.

All that compression asks for is a smooth function of the one-body matrix, on either side of the Fermi level, applied
to an impurity. The rows of the resolvent span such vectors. So its Ritz vectors, a hundred or so, stand in for the
true orbitals, and only those next to the Fermi level are exact.
"""

import numpy as np

from mps.devices.backend import Array, namespace, to_host, transposed
from mps.kernels.linalg import eigh

from .folding import Folding
from .orbitals import BANDWIDTH, Orbitals, Strips
from .resolvent import Resolvent
from .window import fermi_window

FEWEST_COORDINATES = 192
"""Below this, dense algebra is faster."""
_NEAREST_RESOLVED = 1e-6, 0.1
"""The poles resolve levels down to half of the gap from the Fermi level, within these bounds."""
_BEYOND_THE_FRONTIER = 1e-9


def is_long(folding: Folding) -> bool:
    return folding.weight.shape[1] >= FEWEST_COORDINATES


def few_orbitals(folding: Folding, strips: Strips, pairs: Array) -> tuple[Orbitals, Resolvent]:
    xp, on_host = namespace(pairs), Strips(*map(to_host, strips))
    window = fermi_window(on_host, to_host(folding.exists.any(axis=2)), to_host(pairs), _NEAREST_RESOLVED[0])
    fermi_level = window.frontier.mean(axis=1)[:, None, None]
    resolvent = Resolvent.of(
        on_host._replace(levels=on_host.levels - fermi_level),
        nearest=np.clip(np.ptp(window.frontier, axis=1) / 2, *_NEAREST_RESOLVED),
        furthest=np.ptp(on_host.levels, axis=(1, 2)) + BANDWIDTH + 1,
        xp=xp,
    )
    energies, vectors, filled, frontier, fermi_level = map(xp.asarray, (*window, fermi_level))
    filling = resolvent.filling(energies - fermi_level)
    if folding.impurities.shape[3]:
        values, rows = _ritz_pairs(strips, xp.concatenate([transposed(vectors), _span(folding, resolvent)], 3), vectors)
        # A Ritz value can stray into the gap only if the impurities do not see it. It must not pass for the frontier.
        is_filled, (highest, lowest) = values < fermi_level, transposed(frontier)[:, :, None, None]
        values = xp.where(
            is_filled,
            xp.minimum(values, highest - _BEYOND_THE_FRONTIER),
            xp.maximum(values, lowest + _BEYOND_THE_FRONTIER),
        )
        energies, vectors = xp.concatenate([energies, values], 2), xp.concatenate([vectors, rows], 2)
        filling, filled = xp.concatenate([filling, is_filled * 1.0], 2), filled + is_filled.sum(axis=(1, 2))

    matrix = resolvent.density_matrix()
    density = (matrix.levels - (filling[:, :, None] @ vectors**2)[:, :, 0]).sum(axis=1)
    # Counted from the Fermi level, since the filling of a level next to it is the least precise.
    energy = (matrix.levels * (strips.levels - fermi_level) + 2 * matrix.closing * strips.closing).sum(axis=(1, 2))
    energy += 2 * (matrix.hops * strips.hops).sum(axis=(1, 2))
    energy += fermi_level[:, 0, 0] * (pairs - filled) - (filling * (energies - fermi_level)).sum(axis=(1, 2))
    return Orbitals(energies, vectors, filled, 2 * density, 2 * energy), resolvent


def _span(folding: Folding, resolvent: Resolvent) -> Array:
    """Columns that span the rows of the resolvent for the impurities: those sites, and a tail on either side."""
    xp, M = namespace(folding.weight), folding.impurities.shape[3]
    places = xp.sort(folding.coordinate_of_site[:, :M], axis=1)
    round_the_ring = ((folding.closing != 0) * xp.arange(folding.weight.shape[1])).max(axis=(1, 2))
    tails, before = [resolvent.tail(places[:, -1], 1)], places[:, 0] + round_the_ring
    if to_host(before.any()):
        tails.append(resolvent.tail(before, -1))
    return xp.concatenate([folding.impurities, *(part for tail in tails for part in (tail.real, tail.imag))], 3)


def _ritz_pairs(strips: Strips, columns: Array, known: Array) -> tuple[Array, Array]:
    """Values and rows in the space of the `columns`, other than the `known` orbitals with which those begin."""
    basis = namespace(columns).linalg.qr(columns)[0][..., known.shape[2] :]
    batch, count, _, size = basis.shape
    half = strips.levels[..., None] / 2 * basis
    half[:, :, :-1] += strips.hops[..., None] * basis[:, :, 1:]
    half += strips.closing[..., None] * basis[:, :, :1]
    half = transposed(basis) @ half
    values, rows = eigh((half + transposed(half)).reshape(batch * count, size, size))
    return values.reshape(batch, count, size), rows.reshape(batch, count, size, size) @ transposed(basis)
