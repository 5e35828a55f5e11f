"""⟨A_i B_j⟩ for all sites i < j, in O(L²) transfer steps.

One stack grows from each end, and they meet in the middle, which takes half the steps of one that grows all the way.
"""

from collections.abc import Callable, Sequence
from math import sqrt
from typing import NamedTuple

from ..devices.backend import Array, namespace, transposed
from ..tensors.chain import Carried, Mode
from .transfer import SiteOperator, Stack, String, Transfer


class Family(NamedTuple):
    """An operator for each mode of some `spins`. `operator` gives it, from the mode's site and its spin."""

    spins: Sequence[int]
    operator: Callable[[Carried, int], SiteOperator]

    def modes(self, transfer: Transfer, site: int) -> list[Mode]:
        return [mode for mode in transfer.state.chain.sites[site] if mode.spin in self.spins]

    def operators(self, transfer: Transfer, site: int) -> list[SiteOperator]:
        return [self.operator(transfer.state.chain.carried[site], mode.spin) for mode in self.modes(transfer, site)]


def pair_values(transfer: Transfer, string: String, left: Family, right: Family) -> Array:
    """⟨A_a B_b⟩ as (batch, 2n, 2n), with the modes a and b numbered as spin · n + orbital.

    It is zero unless a lies on a site to the left of b.
    """
    state, xp = transfer.state, namespace(transfer.state.values)
    sites, n = range(len(state.chain)), state.chain.orbitals
    middle = round(len(sites) / (1 + sqrt(len(left.spins) / len(right.spins))))
    values = xp.zeros((len(state), 2 * n, 2 * n))
    from_left, rows = _grow(transfer, string, sites[:middle], 1, left, right, values)
    from_right, columns = _grow(transfer, string, sites[middle:][::-1], -1, right, left, transposed(values))
    _put(values, rows, columns, transfer.overlaps(middle, from_left, from_right))
    return values


def _grow(
    transfer: Transfer, string: String, sites: range, direction: int, own: Family, other: Family, values: Array
) -> tuple[Stack, list[int]]:
    """The stack of `own` operators over the `sites`, and their modes. On the way, each meets the `other` ones."""
    n, stack, stacked = transfer.state.chain.orbitals, transfer.empty(string), list[int]()
    for site in sites:
        if stacked and (partners := other.operators(transfer, site)):
            cut = site if direction > 0 else site + 1
            found = transfer.overlaps(cut, stack, transfer.grown(transfer.empty(string), site, -direction, partners))
            _put(values, stacked, [mode.spin * n + mode.orbital for mode in other.modes(transfer, site)], found)
        stack = transfer.grown(stack, site, direction, own.operators(transfer, site))
        stacked += [mode.spin * n + mode.orbital for mode in own.modes(transfer, site)]
    return stack, stacked


def _put(values: Array, rows: list[int], columns: list[int], block: Array) -> None:
    if rows and columns:
        xp = namespace(values)
        values[:, xp.asarray(rows)[:, None], xp.asarray(columns)] = block
