"""One pass of updates along the chain, with the environments that it keeps and the states that it discards."""

import math
import os
import tempfile
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import IO, NamedTuple

import numpy as np

from ..devices.backend import Array, cholesky, library_eigh, solve, to_host, transposed
from ..kernels import Charge, Sectors, suits_lanes
from ..tensors.chain import Chain, fuse
from ..tensors.environment import absorb
from ..tensors.mpo import FIRST_DENSITY, MPO
from ..tensors.state import MPS, largest_block
from .update import BondUpdate, optimise, split, turn

_LEAST_PENALTY = 0.5
"""In units of the largest hop. It covers what truncation adds to the spread of the roots' energies within a sweep."""
_STEPS_AT_A_HARD_CUT = 40
"""Few steps leave close states mixed for any number of sweeps, such as two with other charges behind a weak link."""
_SHARE_OF_MEMORY = 0.4
"""For the environments. The state and the work on one bond take the rest."""


class Truncation(NamedTuple):
    cutoff: float
    max_bond: int
    perturbation: float


class Pass(NamedTuple):
    """What each bond saw, as host arrays of shape (bond, batch) from left to right."""

    energy: np.ndarray
    gain: np.ndarray
    purity: np.ndarray
    discarded_weight: np.ndarray


class Sweeper:
    """A state and its environments during DMRG, packed for the kernels. Passes alternate, starting rightwards."""

    def __init__(
        self, operator: MPO, state: MPS, memory: float = math.inf, scratch: str | os.PathLike | None = None
    ) -> None:
        self._packing = packing = state.packing()
        self._layout, self._operators = operator.layout, operator.tensors(packing)
        self._bonds, self._tensors = list(state.bonds), state.tensors(packing)
        self._roots, self._direction = state.roots, 1
        self._norm = self._penalty = packing.constants(state.roots)
        self._multiplicities = [_Multiplicities(state.chain, cut) for cut in range(len(state.chain))]
        self._rows: dict[int, Sectors] = {}
        self._began_in_lanes = self._suits_lanes()
        # Members that share SIMD lanes have small blocks, and buffers whose alignment a file would lose.
        may_spill = packing.lanes == 1 and memory < math.inf
        self._environments = Environments(packing.xp, memory, scratch) if may_spill else dict[int, Array]()
        self._environments[0] = self._environments[len(state.chain)] = packing.constants(1)
        for site in reversed(range(1, len(state.chain))):
            self._environments[site] = self._absorbed(site)
        if state.roots > 1:
            hop = operator.terms.largest_hop
            self._least_penalty = _LEAST_PENALTY * np.where(hop > 0, hop, 1)
            self.levels()

    @property
    def state(self) -> MPS:
        """The state after an even number of passes."""
        return MPS(self._layout.chain, tuple(self._bonds), self._packing.unpack(*self._tensors))

    def levels(self) -> np.ndarray:
        """⟨H⟩ in each root of that state, once they have been turned into the eigenstates within their span."""
        packing, roots = self._packing, self._roots
        hamiltonian = to_host(packing.unpack(self._absorbed(0)))
        if roots == 1:
            return hamiltonian
        first = to_host(packing.unpack(self._tensors[0])).reshape(packing.batch, -1, roots)
        levels, rotation = _ritz_pairs(hamiltonian.reshape(-1, roots, roots), transposed(first) @ first)
        self._tensors[0] = packing.pack(packing.xp.asarray(first @ rotation))
        self._penalty = packing.pack(packing.xp.asarray(2 * np.ptp(levels, axis=1) + self._least_penalty))
        return levels

    @property
    def bond_dimension(self) -> int:
        return max(map(self._layout.chain.dimension, self._bonds))

    @property
    def has_outgrown_its_packing(self) -> bool:
        return self._began_in_lanes and not self._suits_lanes()

    def run_pass(self, rule: Truncation, steps: int, two_site: bool = True, hard_cuts: Collection[int] = ()) -> Pass:
        """With `steps` of the eigensolver at each bond, but many more at the `hard_cuts`."""
        packing, direction, tensors, bonds = self._packing, self._direction, self._tensors, self._bonds
        operators, environments = self._operators, self._environments
        layout, chain = self._layout, self._layout.chain
        update = BondUpdate(direction, steps, rule.perturbation > 0, two_site, self._roots)
        constants = packing.constants(rule.cutoff, rule.perturbation, 1)
        sites, cuts = range(len(chain))[::direction], range(len(chain) + 1)[::direction]
        if direction > 0:
            tensors[0], bonds[0] = self._transposed(tensors[0], columns=self._roots), {0: 1}
        centre, reports = tensors[sites[0]], list[Array]()

        for site, neighbour, near, middle, far in zip(sites, sites[1:], cuts, cuts[1:], cuts[2:], strict=False):
            ahead = (environments[far], operators[neighbour]) if two_site else (environments[middle],)
            channels, widths = layout.stretch(middle - 1, middle + 1)
            spins = layout.spins_on(bonds[near], bonds[far])[: 1 + two_site]
            here = update._replace(steps=_STEPS_AT_A_HARD_CUT) if middle in hard_cuts else update
            behind, theta, vectors, importance, report = packing.run(
                optimise(here, channels, chain.carried[site], chain.carried[neighbour]),
                (bonds[near], bonds[middle], bonds[far], *spins),
                [*widths[near], *widths[middle], *widths[far], layout.widths[middle][0] - FIRST_DENSITY],
                *(environments[near], operators[site], *ahead, centre, tensors[neighbour], constants, self._penalty),
            )
            self._rows[site] = rows = fuse(bonds[near], chain.carried[site], direction)
            columns = self._columns(neighbour, bonds[far])
            sizes = self._multiplicities[middle]
            bonds[middle] = kept = kept_sectors(packing.largest(importance), rows, sizes, columns, rule.max_bond)
            dropped = {charge: size - kept.get(charge, 0) for charge, size in rows.items()}
            tensors[site], centre, environments[middle], lost = packing.run(
                split(channels), (kept, dropped, columns), widths[middle], behind, theta, vectors, self._norm
            )
            reports += report, lost

        program = turn(chain.carried[sites[-1]], direction, self._roots)
        (tensors[sites[-1]],) = packing.run(program, (bonds[cuts[-2]], bonds[cuts[-1]]), (), centre)
        if direction < 0:
            tensors[0] = self._transposed(tensors[0], columns=tensors[0].shape[1] // self._roots)
            bonds[0] = {0: self._roots}
        self._direction = -direction
        as_swept = to_host(packing.unpack(*reports)).reshape(packing.batch, -1, len(Pass._fields))
        from_the_left = as_swept[:, ::direction]
        return Pass(*from_the_left.T)

    def _columns(self, site: int, far: Sectors) -> Sectors:
        """Of θ, from the `site` ahead. They were its rows in the last pass."""
        rows = self._rows.pop(site, None) or fuse(far, self._layout.chain.carried[site], -self._direction)
        return rows if self._roots == 1 else {charge: size * self._roots for charge, size in rows.items()}

    def _transposed(self, buffer: Array, columns: int) -> Array:
        """In a state the roots are the columns of the first tensor, and in a centre its rows."""
        if self._roots == 1:
            return buffer
        return self._packing.pack(transposed(self._packing.unpack(buffer).reshape(self._packing.batch, -1, columns)))

    def _absorbed(self, site: int) -> Array:
        inputs = self._environments[site + 1], self._operators[site], self._tensors[site]
        return absorb(self._packing, self._layout, self._bonds, site, *inputs)

    def _suits_lanes(self) -> bool:
        return suits_lanes(self._packing.xp, self._packing.batch, largest_block(self._layout.chain, self._bonds))


def kept_sectors(
    importance: np.ndarray, rows: Sectors, multiplicities: Mapping[Charge, int], columns: Sectors, most: int
) -> Sectors:
    """The states that any member needs, or the `most` important of them. All members keep the same number.

    `importance` runs over the `rows` of θ. In each sector a row stands for some number of states, which is 0 if the
    sector does not lead to the end of the chain.
    """
    is_needed = importance.astype(bool).tobytes()  # bytes are counted far faster than short arrays
    kept, start, total = {}, 0, 0
    for charge, size in rows.items():
        if (count := is_needed.count(1, start, start + size)) and (multiplicity := multiplicities[charge]):
            kept[charge] = count
            total += count * multiplicity
        start += size
    if total > most:
        return _most_important(importance, rows, multiplicities, most)
    return kept or {min(rows.keys() & columns.keys()): 1}  # every member has failed


def _most_important(importance: np.ndarray, rows: Sectors, multiplicities: Mapping[Charge, int], most: int) -> Sectors:
    sector = np.arange(len(rows)).repeat(list(rows.values()))
    states = np.array([multiplicities[charge] for charge in rows])[sector]
    (needed,) = (importance * states).nonzero()
    needed = needed[np.argsort(-importance[needed], kind="stable")]
    needed = needed[_fitting(states[needed], most)]
    counts = np.bincount(sector[needed]).tolist()
    return {charge: count for charge, count in zip(rows, counts, strict=False) if count}


class _Multiplicities(dict[Charge, int]):
    """Of the sectors at one cut, as `kept_sectors` takes them. Each is worked out when it first occurs."""

    def __init__(self, chain: Chain, cut: int) -> None:
        self._chain, self._cut = chain, cut

    def __missing__(self, charge: Charge) -> int:
        self[charge] = self._chain.multiplicity(charge) if self._chain.allows(self._cut, charge) else 0
        return self[charge]


def _fitting(sizes: np.ndarray, room: int) -> np.ndarray:
    """A mask for the first `sizes` that fit, at least one, and for later ones that fill what room is left."""
    fits = sizes.cumsum() <= max(room, sizes[0])
    room -= sizes[fits].sum()
    while room > 0 and len(small := np.flatnonzero(~fits & (sizes <= room))):
        fits[small[0]] = True
        room -= sizes[small[0]]
    return fits


def _ritz_pairs(hamiltonians: np.ndarray, overlaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending energies, and as columns the orthonormal combinations that have them. A failed member is NaN."""
    inverse = solve(cholesky(overlaps), np.broadcast_to(np.eye(overlaps.shape[1]), overlaps.shape))
    reduced = inverse @ hamiltonians @ transposed(inverse)
    is_sound = np.isfinite(reduced).all(axis=(1, 2))
    levels, columns = library_eigh(np.where(is_sound[:, None, None], reduced, 0))
    return np.where(is_sound[:, None], levels, np.nan), transposed(inverse) @ columns


class _Spilled(NamedTuple):
    file: IO[bytes]
    """It has no name, and so vanishes with the process however that ends."""
    shape: tuple[int, ...]


class Environments:
    """One buffer for each cut. If they do not fit in memory, those furthest from the sweep wait in scratch files."""

    def __init__(self, xp: ModuleType, memory: float, scratch: str | os.PathLike[str] | None) -> None:
        self._xp, self._scratch = xp, scratch
        self._room, self._bytes = _SHARE_OF_MEMORY * memory, 0
        self._held: dict[int, Array] = {}
        self._spilled: dict[int, _Spilled] = {}

    def __getitem__(self, cut: int) -> Array:
        if cut in self._held:
            return self._held[cut]
        file, shape = self._spilled[cut]
        file.seek(0)
        return self._xp.asarray(np.fromfile(file).reshape(shape))

    def __setitem__(self, cut: int, buffer: Array) -> None:
        if cut in self._spilled:
            self._spilled.pop(cut).file.close()
        if cut in self._held:
            self._bytes -= 8 * self._held[cut].size
        self._bytes += 8 * buffer.size
        self._held[cut] = buffer
        while self._bytes > self._room and len(self._held) > 1:
            self._spill(max(self._held, key=lambda other: abs(other - cut)))

    def __del__(self) -> None:
        for spilled in self._spilled.values():
            spilled.file.close()

    def _spill(self, cut: int) -> None:
        buffer = self._held.pop(cut)
        self._bytes -= 8 * buffer.size
        file = tempfile.TemporaryFile(dir=self._scratch and os.fspath(self._scratch))  # noqa: SIM115
        self._spilled[cut] = _Spilled(file, buffer.shape)
        file.write(np.ascontiguousarray(to_host(buffer)).data)
