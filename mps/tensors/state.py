"""Batched block-sparse matrix product states, and how to join them, extend them and take them apart."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from ..devices.backend import Array, namespace, to_host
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
    joint = {key: (start, columns) for key, start, _, columns in _slab_places(chain, bonds)}
    joined = MPS(chain, bonds, None)
    values = xp.zeros((sum(map(len, states)), joined.places[-1].stop))
    for state, first in zip(states, accumulate(map(len, states), initial=0), strict=False):
        by_slab, sizes = [], []
        for key, start, rows, columns in _slab_places(chain, state.bonds):
            by_slab.append((start, columns, *joint[key]))
            sizes.append(rows * columns)
        starts, widths, joint_starts, joint_widths = np.repeat(by_slab, sizes, axis=0).T
        row, column = np.divmod(np.arange(len(starts)) - starts, widths)
        values[first : first + len(state), joint_starts + row * joint_widths + column] = state.values
    return replace(joined, values=values)


def _slab_places(chain: Chain, bonds: Sequence[Sectors]) -> Iterator[tuple[tuple[int, Charge, int], int, int, int]]:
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
        right = {charge + step: size for charge, size in left.items()}
        bonds.append(right)
        identity = []
        for charge, size in sorted(left.items()):
            for other in carried:
                slab = np.eye(size) if other == step else np.zeros((right.get(charge + other, 0), size))
                identity.append(slab.ravel())
        pieces.append(xp.asarray(np.tile(np.concatenate(identity), (len(state), 1))))
        offset += step
    return MPS(chain, tuple(bonds), xp.concatenate(pieces, axis=1))


Subsector: TypeAlias = tuple[Charge, Hashable]
"""Some states of a bond: their charge, and a label that tells them from others of that charge."""


class Piece(NamedTuple):
    """The part of a site's tensor that leads from one subsector to another through one `state` of the site."""

    left: Subsector
    state: int
    right: Subsector
    matrices: np.ndarray
    """(batch, right, left)."""


def pieces_of(state: MPS, label: Hashable = None) -> list[list[Piece]]:
    """For each site. The states of a sector form one subsector."""
    values, pieces = to_host(state.values), [list[Piece]() for _ in state.chain.sites]
    for (site, charge, local), start, rows, columns in _slab_places(state.chain, state.bonds):
        if rows and columns:
            matrices = values[:, start : start + rows * columns].reshape(-1, rows, columns)
            following = charge + state.chain.carried[site][local]
            pieces[site].append(Piece((charge, label), local, (following, label), matrices))
    return pieces


def from_pieces(chain: Chain, pieces: Sequence[Sequence[Piece]], end: Sequence[Subsector], xp: ModuleType) -> MPS:
    """The sum of all paths to the subsectors at the `end`, made right-canonical by a QR decomposition in each sector.

    The states of the first bond come out orthonormal, in the order in which their subsectors first appear.
    """
    batch = len(pieces[0][0].matrices)
    bonds, tensors = [{chain.charge: 1}], []
    factors = dict.fromkeys(end, np.ones((batch, 1, 1)))
    for site in reversed(range(len(chain))):
        reaching = [piece for piece in pieces[site] if piece.right in factors]
        right_factors, factors = factors, {}
        bond, blocks = {}, []
        for charge, subsectors in sorted(_by_sector(reaching).items()):
            heights = [bonds[-1].get(charge + step, 0) for step in chain.carried[site]]
            columns = [_column(subsector, heights, right_factors) for subsector in subsectors.values()]
            basis, triangle = _qr(np.concatenate(columns, axis=2))
            ends = np.cumsum([column.shape[2] for column in columns])
            factors.update(zip(subsectors, np.split(triangle, ends[:-1], axis=2), strict=True))
            bond[charge] = basis.shape[2]
            blocks.append(basis.reshape(batch, -1))
        bonds.append(bond)
        tensors.append(np.concatenate(blocks, axis=1))
    return MPS(chain, tuple(bonds[::-1]), xp.asarray(np.concatenate(tensors[::-1], axis=1)))


def _by_sector(pieces: Sequence[Piece]) -> dict[Charge, dict[Subsector, list[Piece]]]:
    sectors: dict[Charge, dict[Subsector, list[Piece]]] = defaultdict(dict)
    for piece in pieces:
        sectors[piece.left[0]].setdefault(piece.left, []).append(piece)
    return sectors


def _column(pieces: Sequence[Piece], heights: list[int], factors: dict[Subsector, np.ndarray]) -> np.ndarray:
    """What one subsector leads to among the new states on the right, with a slab for each state of the site."""
    batch, _, width = pieces[0].matrices.shape
    slabs = [np.zeros((batch, height, width)) for height in heights]
    for piece in pieces:
        slabs[piece.state] += factors[piece.right] @ piece.matrices
    return np.concatenate(slabs, axis=1)


def _qr(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With no negative number on the diagonal of R, so that orthonormal columns keep their signs."""
    basis, triangle = np.linalg.qr(matrices)
    signs = np.where(triangle.diagonal(0, 1, 2) < 0, -1.0, 1.0)
    return basis * signs[:, None], triangle * signs[:, :, None]
