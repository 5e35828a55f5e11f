"""The numbers that define a batch of Hamiltonians."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from ..devices.backend import Array, diagonal, namespace, to_host


@dataclass(frozen=True, eq=False)
class Terms:
    """H = Σ h_ij c†_iσ c_jσ + Σ U_i n_i↑ n_i↓ + Σ_{i<j} V_ij n_i n_j.

    Make a variant with `dataclasses.replace`, which keeps the terms that it does not name.
    """

    one_body: Array
    """h, as (batch, n, n), or as (batch, 2, n, n) with a matrix for each spin."""
    repulsion: Array
    """U, as (batch, n)."""
    density_density: Array | None = None
    """V, as (batch, n, n), symmetric and with zeros on the diagonal."""

    def __len__(self) -> int:
        return len(self.repulsion)

    def map(self, function: Callable[[Array], Array]) -> Self:
        """With `function` applied to each term that is present, such as `to_host`."""
        return type(self)(**{name: function(array) for name, array in self._present().items()})

    def _present(self) -> dict[str, Array]:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: array for name, array in arrays.items() if array is not None}

    def take(self, members: np.ndarray | list[int]) -> Self:
        return self.map(lambda term: term[members])

    @property
    def orbitals(self) -> int:
        return self.repulsion.shape[1]

    @property
    def is_finite(self) -> np.ndarray:
        """For each member, on the host."""
        largest = [to_host(abs(term).reshape(len(self), -1).max(axis=1)) for term in self._present().values()]
        return np.isfinite(np.max(largest, axis=0))

    @property
    def is_spin_symmetric(self) -> bool:
        """Whether both spins share one matrix."""
        return self.one_body.ndim == 3

    @cached_property
    def one_body_by_spin(self) -> Array:
        """h, as (batch, 2, n, n)."""
        batch, n = len(self), self.orbitals
        return namespace(self.one_body).broadcast_to(self.one_body.reshape(batch, -1, n, n), (batch, 2, n, n))

    @property
    def levels(self) -> Array:
        """The diagonal of h, as (batch, 2, n)."""
        return diagonal(self.one_body_by_spin)

    @property
    def hopping(self) -> Array:
        """The rest of h, as (batch, 2, n, n)."""
        return self.one_body_by_spin * self._off_diagonal

    @cached_property
    def largest_hop(self) -> np.ndarray:
        """Of each member, on the host. It sets the scale of energies."""
        hops = abs(self.one_body) * self._off_diagonal
        return to_host(hops.reshape(len(self), -1).max(axis=1))

    @property
    def _off_diagonal(self) -> Array:
        return namespace(self.one_body).asarray(1 - np.eye(self.orbitals))
