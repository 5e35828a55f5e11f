"""Exact values of the correlation functional to learn from, made by our own DMRG at t = 1."""

from typing import NamedTuple

import numpy as np

import mps
import soet_gpu
from mps.search.trial_states import Search, TrialStates
from mps.sweeps.dmrg import sweep_to
from mps.sweeps.stages import profiles_of
from soet_gpu.functionals.bethe_table import Bethe

CHAINS_PER_DRAW = 16
RING = 136
"""Few of its fillings are those of a ring whose length is a power of two, so such rings stay a test."""
_SWEEPS = mps.Settings(cutoff=3e-7, max_bond=96, max_sweeps=12, perturbation=1e-4)
_SETTLED = 1e-3
_INVERSION_STEPS, _INVERTED = 40, 1e-4


class Examples(NamedTuple):
    """Lattices of one length, as (lattice, site) or (lattice,), with what the exact functional gives for them."""

    n: np.ndarray
    U: np.ndarray
    external: np.ndarray
    kohn_sham: np.ndarray
    total_energy: np.ndarray
    correlation_energy: np.ndarray
    double: np.ndarray
    is_sound: np.ndarray
    """Whether the sweeps settled and the Kohn-Sham potential was found."""


def random_chains(random: np.random.Generator, L: int) -> Examples:
    """Open chains with U on every site, and half as many with nearly the same densities and U on a block."""
    whole = _solved(*random_models(random, L))
    half = Examples(*(field[::2] for field in whole))
    block = np.array([_block(random, L) for _ in half.n])
    on_block = _solved(_keeping_the_density(half, block), half.U * block, round(half.n[0].sum()))
    return Examples(*map(np.concatenate, zip(whole, on_block, strict=True)))


def random_models(random: np.random.Generator, L: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The potentials and U by (chain, site), and the electrons in each chain."""
    N = _electrons(random, L)
    typical_U = random.uniform(0.3, 10.5) if random.random() < 0.92 else random.uniform(10.5, 18)
    U = typical_U * random.uniform(0.8, 1.2, (CHAINS_PER_DRAW, 1)) * np.ones(L)
    return _potentials(random, L, N, typical_U), U, N


def _electrons(random: np.random.Generator, L: int) -> int:
    ranges = [(0.12, 1.0), (0.8, 1.05), (1.0, 1.0), (1.0, 1.6)]
    filling = random.uniform(*ranges[random.choice(len(ranges), p=[0.47, 0.25, 0.1, 0.18])])
    return 2 * int(np.clip(round(filling * L / 2), 1, L - 1))


def _block(random: np.random.Generator, L: int) -> np.ndarray:
    M = min(random.choice([1, 1, 2, 3, 4]), L - 1) if random.random() < 0.65 else random.integers(1, L)
    first = 0 if random.random() < 0.25 else random.integers(0, L - M + 1)
    return (first <= np.arange(L)) & (np.arange(L) < first + M)


def _potentials(random: np.random.Generator, L: int, N: int, U: float) -> np.ndarray:
    """Sums of a few shapes. The members share the shapes and roughly their strengths, which keeps a batch cheap."""
    sites, x, column = np.arange(L), np.linspace(-1, 1, L), (CHAINS_PER_DRAW, 1)
    wavelengths = np.where(
        random.random(column) < 0.4, random.integers(2, 9, column), 2 / random.uniform(0.05, 1, column)
    )
    well_centres, well_widths = random.uniform(-1, 1, column), random.uniform(0.1, 0.8, column)
    shapes = [
        # chance, largest strength, shape
        (0.45, 3.0, random.uniform(-1, 1, (CHAINS_PER_DRAW, L))),
        (
            0.33,
            5 + U,
            random.choice([1, 1, 1, -0.5]) * abs(x - random.normal(0, 0.15, column)) ** random.choice([2, 2, 4]),
        ),
        (0.10, 2 + U / 2, x * np.ones(column)),
        (0.25, 2.5, np.cos(2 * np.pi * sites / wavelengths + random.uniform(0, 2 * np.pi, column))),
        (0.15, 5.0, random.uniform(-1, 1, (CHAINS_PER_DRAW, L)) * (random.random((CHAINS_PER_DRAW, L)) < 2 / L)),
        (0.10, 2 + U / 2, random.choice([-1, 1]) * (abs(x - well_centres) < well_widths)),
    ]
    chances = np.array([chance for chance, _, _ in shapes])
    while not (is_chosen := random.random(len(shapes)) < chances).any():
        pass
    potentials = np.zeros((CHAINS_PER_DRAW, L))
    for index in np.flatnonzero(is_chosen):
        _, largest, shape = shapes[index]
        potentials += largest * random.uniform(0.05, 1) * random.uniform(0.7, 1.2, column) * shape
    if random.random() < 0.14:  # nearly uniform, without the Friedel oscillations of the ends
        flattening = kohn_sham_potentials(np.full((1, L), N / L), np.zeros((1, L)), N)[0]
        return random.uniform(0, 1.3, column) * flattening + random.uniform(0, 0.15, column) * potentials
    return potentials


def _keeping_the_density(whole: Examples, block: np.ndarray) -> np.ndarray:
    """Roughly the potential that gives the same density with U on the block alone. SOET asks about such densities."""
    hxc, local = whole.kohn_sham - whole.external, _local_hxc_potential(whole.n, whole.U)
    offset = ((local - hxc) * block).sum(axis=1, keepdims=True) / block.sum(axis=1, keepdims=True)
    return whole.kohn_sham - block * (hxc + offset)


def _local_hxc_potential(n: np.ndarray, U: np.ndarray) -> np.ndarray:
    correlation = Bethe(U.max(axis=1, keepdims=True))(n).d_dn * (U > 0)
    return U * n / 2 + correlation * np.tanh(abs(n - 1) / 0.1)


def _solved(external: np.ndarray, U: np.ndarray, N: int) -> Examples:
    """The ground state of an open chain is a singlet, whatever the potential and U (Lieb and Mattis).

    Plain sweeps are several times cheaper than a search. They can leave charge on the wrong side of a Mott plateau,
    which the fit must bear.
    """
    batch, L = external.shape
    hamiltonian = mps.hamiltonian(mps.Chain.spin_adapted(range(L), (N // 2, N // 2)), one_body(external), U)
    start = TrialStates(hamiltonian, Search(_SWEEPS)).from_uniform_filling().found.state
    tolerance = np.full(batch, _SETTLED)
    found = sweep_to(hamiltonian, start, _SWEEPS, tolerance, tolerance, stiffness=2 + U.max() / 5)
    n, double, _ = profiles_of(found.state).swapaxes(0, 1)

    kohn_sham, kinetic, missed = kohn_sham_potentials(n, external + _local_hxc_potential(n, U), N)
    correlation = found.energy - kinetic - (external * n + U * n * n / 4).sum(axis=1)
    is_sound = (found.change < 2 * _SETTLED) & (missed < _INVERTED)
    return Examples(n, U, external, kohn_sham, found.energy, correlation, double, is_sound)


def one_body(potentials: np.ndarray) -> np.ndarray:
    L = potentials.shape[1]
    return potentials[:, :, None] * np.eye(L) - np.eye(L, k=1) - np.eye(L, k=-1)


def free_electrons(matrices: np.ndarray, N: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The energy, the density and the response -∂n/∂v."""
    levels, orbitals = np.linalg.eigh(matrices)
    filled, empty = orbitals[:, :, : N // 2], orbitals[:, :, N // 2 :]
    gaps = levels[:, None, N // 2 :] - levels[:, : N // 2, None]
    pairs = filled[:, :, :, None] * empty[:, :, None, :] / np.sqrt(gaps + 1e-9)[:, None]
    pairs = pairs.reshape(*levels.shape, -1)
    return 2 * levels[:, : N // 2].sum(axis=1), 2 * (filled**2).sum(axis=2), 4 * pairs @ pairs.swapaxes(1, 2)


def kohn_sham_potentials(n: np.ndarray, start: np.ndarray, N: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By Levenberg and Marquardt's method. Also returns T_s, and by how much the density was missed."""
    potential, damping = start, np.full(len(n), 1e-2)
    for _ in range(_INVERSION_STEPS):
        energy, density, response = free_electrons(one_body(potential), N)
        kinetic, missed = energy - (potential * n).sum(axis=1), abs(density - n).max(axis=1)
        if (missed < _INVERTED / 20).all():
            break
        damped = response + damping[:, None, None] * np.eye(n.shape[1])
        trial = potential + np.linalg.solve(damped, (density - n)[:, :, None])[:, :, 0]
        trial_energy = 2 * np.linalg.eigvalsh(one_body(trial))[:, : N // 2].sum(axis=1)
        is_better = trial_energy - (trial * n).sum(axis=1) > kinetic
        potential = np.where(is_better[:, None], trial, potential)
        damping = np.maximum(np.where(is_better, damping / 4, damping * 8), 1e-6)
    return potential, kinetic, missed


def training_draw(seed: int, index: int, longest: int) -> Examples:
    random = np.random.default_rng([seed, 0, index])
    ranges = [(4, 12), (12, 26), (26, 42)]
    L = int(random.integers(*ranges[random.choice(len(ranges), p=[0.1, 0.68, 0.22])]))
    return random_chains(random, min(L, longest))


def validation_draw(seed: int, index: int, longest: int) -> Examples:
    """Longer chains than most that are learned from."""
    random = np.random.default_rng([seed, 1, index])
    return random_chains(random, min(int(random.integers(30, 42)), longest))


def ring_draw(seed: int, index: int, longest: int) -> Examples:
    """Impurities on a long ring of uniform density, by Lieb maximisation. Their `double` is the mean over them."""
    random = np.random.default_rng([seed, 2, index])
    filling = random.uniform(0.85, 1.01) if random.random() < 0.4 else random.uniform(0.08, 0.9)
    N, M = 2 * round(min(filling, 1) * RING / 2), int(random.choice([1, 2, 3, 4], p=[0.35, 0.3, 0.15, 0.2]))
    couplings = 12 * (np.arange(4) + random.uniform(0.1, 1, 4)) / 4
    results = soet_gpu.lieb(L=RING, N=N, M=M, U=couplings, tol=3e-2 if M > 2 else 1e-3)

    def column(name: str) -> np.ndarray:
        return np.array([getattr(result, name) for result in results])

    n, block = np.full((len(results), RING), N / RING), np.arange(RING) < M
    far_from_the_block = column("potential")[:, RING // 3 : -RING // 3].mean(axis=1, keepdims=True)
    return Examples(
        n=n,
        U=column("U")[:, None] * block,
        external=column("potential") - far_from_the_block,
        kohn_sham=0 * n,
        total_energy=np.full(len(results), np.nan),
        correlation_energy=column("impurity_correlation_energy"),
        double=n * n / 4 + column("d_dU")[:, None] / M * block,
        is_sound=column("converged"),
    )
