"""A start in which the fragments between weak links are all in their lowest states at once.

Each fragment all but keeps its own total spin, so a trial on the whole lattice gets each right only by chance. So does
a group of fragments behind a still weaker link. The weakest links are therefore cut first, and the search of each part
cuts the next.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..devices.backend import namespace, to_host
from ..kernels import SPIN_CHARGE, Charge
from ..sweeps.dmrg import GroundState, Settings
from ..sweeps.stages import profiles_of
from ..tensors.chain import Chain
from ..tensors.hamiltonian import assembled
from ..tensors.mpo import MPO
from ..tensors.product import product_state
from ..tensors.spin_coupling import twice_spin
from ..tensors.state import MPS, Piece, pieces_of
from ..tensors.terms import Terms
from .candidates import Candidates, uncertainty
from .theorems import WEAK_LINK, fragments
from .trial_states import Search, TrialStates

_ROUGH = Settings(cutoff=1e-7, max_bond=64, tolerance=1e-3)
_WIDEST_PRODUCT, _MOST_WOVEN = 400, 3
"""Parts that the chain weaves together share a bond, which leaves too few states for more than this."""
_LINKS_ALIKE_WITHIN, _FAINTEST_LINK = 3.0, 1e-8
_MOVES = (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)
"""In the numbers of each spin: an electron comes or goes, or a spin flips."""

Solver = Callable[[MPO, None, Settings], GroundState]


class _Level(NamedTuple):
    """The lowest state of a fragment that has some numbers of each spin."""

    energy: float
    pieces: list[list[Piece]]


def from_fragments(hamiltonian: MPO, groups: Sequence[Candidates], search: Search, solve: Solver) -> list[Candidates]:
    """A candidate for each member whose fragments together lie clearly below all those in the `groups`."""
    chain, better = hamiltonian.chain, []
    if not search.weak_links or search.roots > 1 or chain.is_spin_adapted or len(chain) != chain.orbitals:
        return []
    for owner in range(len(hamiltonian)):
        member = hamiltonian.take(np.array([owner]))
        rivals = [group.take(np.array([row])) for group in groups for row in np.flatnonzero(group.owners == owner)]
        best = min(rivals, key=lambda rival: rival.energy[0])
        if not np.isfinite(best.energy[0]) or not fragments(member.terms, WEAK_LINK).any():
            continue
        if (start := lowest_product(member, best.found.state, solve)) is None:
            continue
        found = TrialStates(member, search).settled(start).found
        if found.energy[0] < best.energy[0] - uncertainty(best.hamiltonian, best.found)[0]:
            better.append(Candidates.one_for_each(member, found).owned_by(np.array([owner])))
    return better


def lowest_product(member: MPO, trial: MPS, solve: Solver) -> MPS | None:
    """The numbers of each spin in a part lie within one move of those in the `trial`. None if no product fits."""
    chain, xp, terms = member.chain, namespace(member.values), member.terms.map(to_host)
    order = np.array(chain.order(0))
    owners = np.unique(_parts_between_the_weakest_links(terms)[order], return_inverse=True)[1]
    if (woven := _most_woven(owners)) > _MOST_WOVEN:
        return None
    occupations, _, spins = profiles_of(trial)[0]
    admits_every_spin = terms.is_spin_symmetric and abs(twice_spin(chain.charge)) <= 1
    shares = _shares(chain, owners, occupations[order], spins[order] * (not admits_every_spin))
    settings = replace(_ROUGH, max_bond=min(_ROUGH.max_bond, round(_WIDEST_PRODUCT ** (1 / woven))))

    parts = [_restricted(terms, order[owners == part], occupations) for part in range(len(shares))]
    tables = []
    for part, particles, takes_moves in zip(parts, shares, _take_moves(parts), strict=True):
        moved = (particles + (_MOVES if takes_moves else _MOVES[:1])).tolist()
        nearby = [(up, down) for up, down in moved if min(up, down) >= 0 and max(up, down) <= part.orbitals]
        tables.append({_charge(each): _lowest_level(part, each, xp, settings, solve) for each in nearby})
    levels = _lowest_choice(tables, chain.charge)
    return product_state(chain, owners.tolist(), [level.pieces for level in levels], xp) if levels else None


def _parts_between_the_weakest_links(terms: Terms) -> np.ndarray:
    """As `fragments` labels them."""
    weakest = WEAK_LINK
    while weakest > _FAINTEST_LINK and fragments(terms, weakest / _LINKS_ALIKE_WITHIN).any():
        weakest /= _LINKS_ALIKE_WITHIN
    return fragments(terms, weakest)[0]


def _take_moves(parts: Sequence[Terms]) -> list[bool]:
    """A wrong spin can cost enough to misplace an electron, unless all are open chains, whose lowest spin wins.

    A part that falls apart again takes none, or the work would multiply.
    """
    is_whole = [not fragments(part, WEAK_LINK).any() for part in parts]
    is_worth_it = sum(is_whole) > 1 and not all(map(_is_open_chain, parts))
    return [is_worth_it and each for each in is_whole]


def _is_open_chain(part: Terms) -> bool:
    neighbours = (part.hopping[0, 0] != 0).sum(axis=1)
    return neighbours.max() <= 2 and neighbours.min() < 2


def _most_woven(owners: np.ndarray) -> int:
    """The most fragments that have sites on both sides of one cut."""
    return max(1, *(len(np.intersect1d(owners[:cut], owners[cut:])) for cut in range(1, len(owners))))


def _shares(chain: Chain, owners: np.ndarray, occupations: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """(fragment, spin): whole numbers near those of the profiles, which add up to the chain's."""
    electrons, sizes = _rounded(np.bincount(owners, occupations)), np.bincount(owners)
    fewest, most = np.maximum(electrons - sizes, 0), np.minimum(electrons, sizes)
    wanted, ups = (electrons + np.bincount(owners, spins)) / 2, fewest.copy()
    for _ in range(chain.particles[0] - fewest.sum()):  # the trial may be another member of its multiplet
        ups[np.argmax(np.where(ups < most, wanted - ups, -np.inf))] += 1
    return np.stack([ups, electrons - ups], axis=1)


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """So that the sum stays."""
    return np.diff(np.rint(numbers.cumsum()), prepend=0).astype(int)


def _restricted(terms: Terms, orbitals: np.ndarray, occupations: np.ndarray) -> Terms:
    """The terms within some `orbitals`. Through V, the `occupations` of the others act as a potential."""
    within = ..., orbitals[:, None], orbitals
    own = Terms(terms.one_body[within], terms.repulsion[:, orbitals])
    if terms.density_density is None:
        return own
    outside = occupations * ~np.isin(np.arange(terms.orbitals), orbitals)
    potential = np.diag(terms.density_density[0, orbitals] @ outside)
    return replace(own, one_body=own.one_body + potential, density_density=terms.density_density[within])


def _lowest_level(
    terms: Terms, particles: tuple[int, int], xp: ModuleType, settings: Settings, solve: Solver
) -> _Level:
    if terms.orbitals > 1:
        found = solve(assembled(Chain.paired(range(terms.orbitals), particles), terms.map(xp.asarray)), None, settings)
        return _Level(found.energy[0], pieces_of(found.state))
    up, down = particles
    energy = terms.levels[0, :, 0] @ particles + terms.repulsion[0, 0] * up * down
    return _Level(energy, [[Piece((0, None), up + 2 * down, (_charge(particles), None), np.ones((1, 1, 1)))]])


def _charge(particles: tuple[int, int]) -> Charge:
    return particles[0] * SPIN_CHARGE[0] + particles[1] * SPIN_CHARGE[1]


def _lowest_choice(tables: Sequence[dict[Charge, _Level]], total: Charge) -> list[_Level]:
    """One level from each table, with this `total` charge, if there is such a choice."""
    choices: dict[Charge, list[_Level]] = {0: []}
    for table in tables:
        longer = [(so_far + own, [*levels, table[own]]) for so_far, levels in choices.items() for own in table]
        longer.sort(key=lambda choice: -sum(level.energy for level in choice[1]))
        choices = dict(longer)  # the last of each charge is the lowest
    return choices.get(total, [])
