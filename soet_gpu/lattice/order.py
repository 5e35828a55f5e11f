"""The order in which DMRG visits the sites. The fewer bonds cross each cut, the fewer states it has to keep."""

import numpy as np

from .geometry import Lattice


def site_order(lattice: Lattice, by_columns: bool = False) -> np.ndarray:
    """A rectangle goes column by column, or row by row where that cuts fewer bonds and `by_columns` is not set."""
    if lattice.matrix:
        return order_of_matrix(lattice.matrix.values)
    sites = np.arange(lattice.sites).reshape(lattice.L, lattice.width)
    is_ring_along = lattice.boundary != "open" and lattice.L > 2
    is_ring_across = lattice.boundary_across != "open" and lattice.width > 2
    bonds_between_columns = lattice.width * (2 if is_ring_along else 1)
    bonds_between_rows = lattice.L * (2 if is_ring_across else 1)
    if bonds_between_rows < bonds_between_columns and not by_columns:
        return _line_by_line(sites.T, is_ring_across)
    return _line_by_line(sites, is_ring_along)


def order_of_matrix(one_body: np.ndarray) -> np.ndarray:
    """The best of the given order, reverse Cuthill-McKee and the spectral order, for any symmetric matrix."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    bonds = abs(one_body - np.diag(one_body.diagonal()))
    given = np.arange(len(bonds))
    banded = reverse_cuthill_mckee(csr_array(bonds), symmetric_mode=True)
    candidates = given, banded, _spectral_order(bonds)
    return min(candidates, key=lambda order: _cost(bonds, order)).astype(int)


def longest_hop(one_body: np.ndarray, order: np.ndarray) -> int:
    """The most places that any hop spans in `order`, and at least 1."""
    place = np.argsort(order)
    start, end = np.nonzero(one_body)
    return int((place[end] - place[start]).max(initial=1))


def has_column_cuts(lattice: Lattice) -> bool:
    """Whether DMRG can keep the lattice's own order, so that each cut between columns is one of its bonds."""
    return bool((site_order(lattice, by_columns=True) == np.arange(lattice.sites)).all())


def _line_by_line(lines: np.ndarray, is_ring: bool) -> np.ndarray:
    """A ring is folded, as 0, n - 1, 1, n - 2, ..., so that its closing bond is as short as the others."""
    if is_ring and len(lines) > 3:
        lines = np.stack([lines, lines[::-1]], axis=1)
        return lines.ravel()[: lines.size // 2]
    return lines.ravel()


def _spectral_order(bonds: np.ndarray) -> np.ndarray:
    """Along the Fiedler vector, the smoothest function on the lattice that is not constant."""
    from scipy.linalg import eigh

    laplacian = np.diag(bonds.sum(axis=1)) - bonds
    _, vectors = eigh(laplacian, subset_by_index=(1, 1))
    return np.argsort(vectors[:, 0].round(9), kind="stable")


def _cost(bonds: np.ndarray, order: np.ndarray) -> float:
    """The sum over the cuts of the squared hopping across, so that the widest cuts count most."""
    forward = np.triu(bonds[np.ix_(order, order)]) / (bonds.max() or 1.0)
    across = np.cumsum(forward.sum(axis=1) - forward.sum(axis=0))
    return round(float(across @ across), 6)
