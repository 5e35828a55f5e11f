#!/usr/bin/env python3
"""Time soet-gpu beside its last release, block2 and TeNPy (the `bench` extra), each in a fresh process on one thread.

Seconds are per point, and a ratio is that row's time over ours.
"""

from collections.abc import Iterator
from functools import cache
from operator import attrgetter

import numpy as np

import soet_gpu
from benchmarks import ours, peers
from benchmarks.timing import Timing, isolated, run_parts
from soet_gpu.methods.hubbard.bethe import bethe

Rows = Iterator[dict[str, object]]
RING = {"L": 32, "U": 4, "boundary": "antiperiodic", "method": "dmrg", "max_bond": 500}
CHAIN = RING | {"L": 64, "N": 48, "boundary": "open", "max_bond": 400}
LADDER = RING | {"L": 16, "width": 2, "N": 28, "U": 8, "boundary": "open"}


def row(work: str, code: str, timing: Timing, exact: float | None = None, versus: Timing | None = None) -> dict:
    return {
        "work": work,
        "code": code,
        "seconds": timing.seconds,
        "error": None if exact is None else timing.energy - exact,
        "peak MB": round(timing.peak_megabytes),
        "ratio": None if versus is None else timing.seconds / versus.seconds,
        "settings": "; ".join(filter(None, (timing.settings, timing.blas))),
    }


@cache
def converged_energy(M: int) -> float:
    return ours.timed(ours.half_filled(M, 1e-10 if M == 1 else 3e-8, 1)).energy


def against_release(work: str, grid: dict, repeats: int = 1, exact: float | None = None, rounds: int = 1) -> Rows:
    """Returns our timing, for further rows. Short work takes turns for some `rounds`, as a machine's speed drifts."""
    turns = [[ours.timed(grid, released, repeats) for released in (False, True)] for _ in range(rounds)]
    timing, before = (min(timings, key=attrgetter("seconds")) for timings in zip(*turns, strict=True))
    yield row(work, "soet-gpu", timing, exact)
    yield row(work, ours.RELEASE, before, exact, timing)
    return timing


def one_solve(M: int, tol: float, count: int, repeats: int = 1, rounds: int = 1) -> Rows:
    work, exact = f"M = {M}, tol {tol:g}, batch of {count}", converged_energy(M)
    timing = yield from against_release(work, ours.half_filled(M, tol, count), repeats, exact, rounds)
    *problem, frozen = ours.compressed(M, timing.orbitals)
    peer = isolated(peers.block2_to_reach, *problem, timing.energy - frozen, timing.energy - exact)
    yield row(work, "block2, compressed", peer._replace(energy=peer.energy + frozen), exact, timing)


def one_impurity() -> Rows:
    yield from one_solve(1, 1e-7, 500, repeats=3, rounds=5)
    yield from one_solve(1, 1e-7, 1, repeats=9, rounds=5)
    yield from against_release("self-consistent, L = 32", ours.self_consistent(32, 500), repeats=3, rounds=5)


def loose_tolerance() -> Rows:
    chains = {"U": 4, "boundary": "open", "shape": "disorder", "strength": 2, "method": "dmrg", "tol": 1e-3}
    yield from against_release("64 chains, L = 16", chains | {"L": 16, "N": 12, "seed": "0:63"})
    yield from against_release("8 chains, L = 64", chains | {"L": 64, "N": 48, "seed": "0:7"})


def mixtures() -> Rows:
    open_shell = {"L": 32, "N": 16, "U": 4, "boundary": "periodic", "shape": "disorder", "strength": 0.2}
    yield from against_release("64 seeds of an open shell", open_shell | {"seed": "0:63"})


def impurity_ring() -> Rows:
    """What compression gains: the paper ran block2 on all the sites."""
    exact, timing = converged_energy(1), ours.timed(ours.half_filled(1, 1e-7, 500))
    (one_body, repulsion), order = ours.ring(1), peers.folded(32)
    folded = one_body[np.ix_(order, order)], repulsion[order]
    yield row("M = 1", "soet-gpu", timing, exact)
    yield row("M = 1", "block2, ring", isolated(peers.block2_in_stages, *folded, 32, 200, (4, 2, 2, 2)), exact, timing)


def more_impurities() -> Rows:
    yield from one_solve(2, 1e-5, 36)
    yield from one_solve(3, 1e-5, 16)


def iterated_impurities() -> Rows:
    for M, count in ((2, 8), (3, 4)):
        grid = {"L": 32, "N": 24, "M": M, "U": np.linspace(1, 8, count)}
        timing = yield from against_release(f"self-consistent, M = {M}", grid, repeats=2)
    yield row("the same at tol 1e-3", "soet-gpu", ours.timed(grid | {"tol": 1e-3}, repeats=2), versus=timing)


def full_ring() -> Rows:
    timing = yield from against_release("full ring", RING, repeats=2, exact=exact_energy(RING), rounds=3)
    yield row("full ring", "mps.ground_state", isolated(ours.ground_state, RING), exact_energy(RING), timing)
    wide = RING | {"max_bond": 2000}
    yield row("χ = 2000", "one core", one := ours.timed(wide), exact_energy(RING))
    yield row("χ = 2000", "two cores", ours.timed(wide, threads=2), exact_energy(RING), one)


def tenpy() -> Rows:
    yield row("full ring", "soet-gpu", timing := ours.timed(RING), exact_energy(RING))
    yield row(
        "full ring", "TeNPy", isolated(peers.tenpy_on_ring, ours.ring(32)[0], 4.0, 500), exact_energy(RING), timing
    )


def exact_energy(grid: dict) -> float:
    """Without the Bethe ansatz, it is extrapolated from a wider bond. It serves only to interpolate block2's times."""
    if grid["boundary"] != "open":
        return 32 * bethe(32, 1.0, 4.0).energy_per_site
    return soet_gpu.exact(**grid | {"max_bond": 2 * grid["max_bond"], "tol": 1e-7})[0].extrapolated_total_energy


def against_block2() -> Rows:
    works = (
        ("ring", RING, 200),
        ("ring", RING | {"max_bond": 1200}, 400),
        ("chain", CHAIN, 160),
        ("ladder", LADDER, 200),
    )
    for work, grid, multiplets in works:
        timing, exact = ours.timed(grid, repeats=2), exact_energy(grid)
        peer = peers.block2_at_equal_error(ours.in_site_order(grid), multiplets, timing.energy, exact)
        yield row(work, "soet-gpu", timing, exact)
        yield row(work, "block2", peer, exact, timing)


def measurements() -> Rows:
    grid = {name: value for name, value in CHAIN.items() if name != "max_bond"}
    timing = yield from against_release("open chain", grid)
    yield row("open chain", "measured", ours.timed(grid | {"measure": "spin,charge,one-body,entropy"}), versus=timing)


def increments() -> Rows:
    square = {"width": "L", "U": 4, "boundary": "periodic", "boundary_across": "periodic", "order": "bonds"}
    yield from against_release("uniform 16 × 16", square | {"L": 16})
    for L in (8, 16):
        yield from against_release(f"disordered {L} × {L}", square | {"L": L, "shape": "disorder", "strength": 1})
    trap = {"L": 32, "width": 32, "N": 110, "U": 4, "shape": "trap", "strength": 4, "order": "bonds"}
    yield from against_release("32 × 32 trap", trap)


def long_rings() -> Rows:
    for L, count in ((320, 40), (2048, 1)):
        yield from against_release(f"self-consistent, L = {L}", ours.self_consistent(L, count), rounds=3)


def disorder() -> Rows:
    lattice = {"L": 64, "filling": 0.5, "boundary": "open"}
    yield from against_release("uniform, L = 64", lattice | {"U": np.linspace(3.9, 4.1, 1000)})
    yield from against_release(
        "a sample of disorder", lattice | {"U": 4, "shape": "disorder", "strength": 2, "seed": "0:999"}
    )


def against_L() -> Rows:
    for L in (32, 128, 512, 2048, 8192):
        trap = {"L": L, "filling": 0.5, "U": 8, "dfa": "ibalda", "boundary": "open", "first_impurity": "centre"}
        yield from against_release(f"L = {L}, alone", ours.self_consistent(L, 1))
        yield from against_release(f"L = {L}, in a trap", trap | {"shape": "trap", "strength": 8})


def against_M() -> Rows:
    for M, U in [*((M, 4) for M in range(1, 8)), (5, 8), (6, 8)]:
        yield from against_release(f"M = {M}, U = {U}, alone", {"L": 32, "U": U, "M": M})


def most_impurities() -> Rows:
    """About an hour, and 7 GB."""
    for M, max_bond in ((8, 1024), (9, 8192), (12, 8192), (16, 8192)):
        yield from against_release(f"M = {M}, alone", {"L": 32, "U": 4, "M": M, "max_bond": max_bond})


def profile() -> Rows:
    from benchmarks import profiles

    yield from isolated(profiles.shares_and_rates)


if __name__ == "__main__":
    parts = one_impurity, impurity_ring, more_impurities, iterated_impurities, long_rings, disorder, mixtures
    of_lattices = full_ring, loose_tolerance, tenpy, against_block2, measurements, increments
    run_parts(__doc__, *parts, *of_lattices, against_L, against_M, most_impurities, profile)
