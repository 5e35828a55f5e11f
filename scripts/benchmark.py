#!/usr/bin/env python3
"""Time soet-gpu beside block2 and TeNPy (the `bench` extra), each in a fresh process on one thread.

Seconds are per point, and a ratio is that row's time over ours.
"""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import cache

from benchmarks import ours, peers
from benchmarks.timing import Timing, isolated, run_parts
from soet_gpu.hubbard.bethe import bethe

Row = dict[str, object]


def row(work: str, code: str, timing: Timing, exact: float | None = None, versus: Timing | None = None) -> Row:
    return {
        "work": work,
        "code": code,
        "seconds": timing.seconds,
        "error": None if exact is None else timing.energy - exact,
        "peak MB": round(timing.peak_megabytes),
        "ratio": None if versus is None else timing.seconds / versus.seconds,
        "BLAS": timing.blas,
        "settings": timing.settings,
    }


@cache
def converged_energy(M: int) -> float:
    return isolated(ours.half_filled, M, 1e-10 if M == 1 else 3e-8, 1).energy


@cache
def block2_on_ring() -> Timing:
    return isolated(peers.block2_on_ring, *ours.ring(1), 32, 500)


@cache
def self_consistent_point() -> Timing:
    return isolated(ours.self_consistent, 32, 200)


def against_compressed(M: int, tol: float, count: int) -> Iterator[Row]:
    work, exact = f"one solve, M = {M}", converged_energy(M)
    timing = isolated(ours.half_filled, M, tol, count)
    yield row(work, "soet-gpu", timing, exact)
    *problem, frozen = ours.compressed(M, timing.orbitals)
    peer = isolated(peers.block2_to_reach, *problem, timing.energy - frozen, timing.energy - exact)
    yield row(work, "block2, compressed", peer._replace(energy=peer.energy + frozen), exact, timing)


def one_impurity() -> Iterator[Row]:
    yield from against_compressed(1, 1e-7, 500)


def impurity_ring() -> Iterator[Row]:
    exact, timing = converged_energy(1), isolated(ours.half_filled, 1, 1e-7, 500)
    yield row("one solve, M = 1", "soet-gpu", timing, exact)
    yield row("one solve, M = 1", "block2, ring", block2_on_ring(), exact, timing)
    yield row("self-consistent, L = 32", "soet-gpu", self_consistent_point())
    yield row("self-consistent, L = 32", "block2, ring, one solve", block2_on_ring(), versus=self_consistent_point())


def more_impurities() -> Iterator[Row]:
    yield from against_compressed(2, 1e-5, 36)
    yield from against_compressed(3, 1e-5, 16)


def full_ring() -> Iterator[Row]:
    exact, timing = 32 * bethe(32, 1.0, 4.0).energy_per_site, isolated(ours.full_ring, 500)
    one_body, repulsion = ours.ring(32)
    yield row("full ring", "soet-gpu", timing, exact)
    yield row("full ring", "TeNPy", isolated(peers.tenpy_on_ring, one_body, 4.0, 500), exact, timing)
    yield row("full ring", "block2", isolated(peers.block2_on_ring, one_body, repulsion, 32, 500), exact, timing)


def long_rings() -> Iterator[Row]:
    for L, count in ((320, 40), (1024, 4)):
        timing = isolated(ours.self_consistent, L, count)
        yield row(f"self-consistent, L = {L}", "soet-gpu", timing, versus=self_consistent_point())


def start_up() -> Iterator[Row]:
    def once() -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "soet_gpu", "--help"], capture_output=True, check=True)
        return time.perf_counter() - started

    yield {
        "work": "soet --help",
        "code": "soet-gpu",
        "seconds": sorted(once() for _ in range(5))[2],
        "settings": "median of 5",
    }


def profile() -> Iterator[Row]:
    from benchmarks import profiles

    yield from isolated(profiles.shares_and_rates)


if __name__ == "__main__":
    run_parts(__doc__, impurity_ring, one_impurity, more_impurities, full_ring, long_rings, start_up, profile)
