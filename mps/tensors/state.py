"""Batched block-sparse matrix product states."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from ..devices.backend import Array, namespace
from ..kernels import Block, Charge, Packing, Recorder, Role, Sectors, Size, packing_for, total
from .arguments import instance, positions
from .chain import Carried, Chain, fuse, slabs


@dataclass(frozen=True, eq=False)
class MPS:
    """A batch of normalised states that share one sector layout, in right-canonical form.

        [C]--[B]--[B]--[B]
         |    |    |    |

    A member that needs fewer states than the layout holds may be padded with zeros.

    >>> len(mps.first_guess(mps.Chain.paired(range(4), (2, 2)), np.full((3, 4), 0.5)).take([0, 2]))
    2
    """

    chain: Chain
    bonds: tuple[Sectors, ...]
    """One for each cut, the two ends included."""
    values: Array
    """Each member's site tensors end to end, each laid out as in `site_tensor` with the direction -1."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def bond_dimension(self) -> int:
        return max(map(self.chain.dimension, self.bonds))

    def fills(self, max_bond: int) -> bool:
        """Whether some bond has no room for one more of its states, or of its multiplets."""
        chain = self.chain
        return any(chain.dimension(bond) + max(map(chain.multiplicity, bond)) > max_bond for bond in self.bonds)

    @property
    def roots(self) -> int:
        """How many states each member stands for; see roots.py."""
        return self.bonds[0][0]

    def take(self, members: Sequence[int] | np.ndarray) -> "MPS":
        """The states at the positions `members`."""
        return replace(self, values=self.values[positions(members, len(self))])

    @cached_property
    def places(self) -> list[slice]:
        """Where each site's tensor lies among the values."""
        sizes = (
            sum(size * right.get(charge + step, 0) for charge, size in left.items() for step in carried)
            for carried, (left, right) in zip(self.chain.carried, pairwise(self.bonds), strict=True)
        )
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    def packing(self) -> Packing:
        """The way of running the kernels that suits these states."""
        return packing_for(namespace(self.values), len(self), largest_block(self.chain, self.bonds))

    def tensors(self, packing: Packing) -> list[Array]:
        buffer = packing.pack(self.values)
        return [buffer[:, place] for place in self.places]


def as_state(name: str, value: object) -> MPS:
    """The outcome of a search stands for its state."""
    return instance(name, getattr(value, "state", value), MPS)


def site_tensor(r: Recorder, role: Role, carried: Carried, direction: int, behind: Size, ahead: Size) -> Block:
    """Matrices from the bond `behind` and a site (rows, a slab for each state of the site) to the bond `ahead`."""
    return r.tensor(role, total(slabs(behind, carried, direction)), ahead)


def largest_block(chain: Chain, bonds: Sequence[Sectors]) -> int:
    """The most rows that a site tensor has in one sector."""
    widest = max(range(len(chain)), key=lambda site: max(bonds[site].values()))
    return max(fuse(bonds[widest], chain.carried[widest], 1).values())


def concatenate(states: Sequence[MPS]) -> MPS:
    """One batch out of several on the same chain; each sector grows to its largest size."""
    if len(states) == 1:
        return states[0]
    chain, xp = states[0].chain, namespace(states[0].values)
    bonds = tuple(
        {charge: max(part.get(charge, 0) for part in parts) for charge in sorted(set().union(*parts))}
        for parts in zip(*(state.bonds for state in states), strict=True)
    )
    joint = {key: (start, columns) for key, start, _, columns in slab_places(chain, bonds)}
    joined = MPS(chain, bonds, None)
    values = xp.zeros((sum(map(len, states)), joined.places[-1].stop))
    for state, first in zip(states, accumulate(map(len, states), initial=0), strict=False):
        own = np.array([(*place, *joint[key]) for key, *place in slab_places(chain, state.bonds)])
        start, _, columns, joint_start, joint_columns = np.repeat(own, own[:, 1] * own[:, 2], axis=0).T
        row, column = np.divmod(np.arange(len(start)) - start, columns)
        values[first : first + len(state), joint_start + row * joint_columns + column] = state.values
    return replace(joined, values=values)


def slab_places(chain: Chain, bonds: Sequence[Sectors]) -> Iterator[tuple[tuple[int, Charge, int], int, int, int]]:
    """Each slab's (site, charge on the left, state of the site), its start among the values, its rows and columns."""
    start = 0
    for site, (left, right) in enumerate(pairwise(bonds)):
        for charge, columns in sorted(left.items()):
            for state, step in enumerate(chain.carried[site]):
                rows = right.get(charge + step, 0)
                yield (site, charge, state), start, rows, columns
                start += rows * columns


def extend(state: MPS, chain: Chain, filled: Sequence[int]) -> MPS:
    """Carry `state` to a longer `chain` whose new sites are full if their orbital is in `filled`, else empty."""
    xp, old = namespace(state.values), {site: index for index, site in enumerate(state.chain.sites)}
    bonds, pieces, offset = [state.bonds[0]], [], 0
    for site, carried in zip(chain.sites, chain.carried, strict=True):
        if site in old:
            bonds.append({charge + offset: size for charge, size in state.bonds[old[site] + 1].items()})
            pieces.append(state.values[:, state.places[old[site]]])
            continue
        left, step = bonds[-1], carried[-1] if site[0].orbital in filled else 0
        bonds.append(right := {charge + step: size for charge, size in left.items()})
        identity = [
            (np.eye(right.get(charge + other, 0), size) * (other == step)).ravel()
            for charge, size in sorted(left.items())
            for other in carried
        ]
        pieces.append(xp.asarray(np.tile(np.concatenate(identity), (len(state), 1))))
        offset += step
    return MPS(chain, tuple(bonds), xp.concatenate(pieces, axis=1))
