#!/usr/bin/env python3
"""Check `soet increments`: against its definition, against published energies, and its warnings against `ed`."""

import argparse
import json
import time
from collections.abc import Iterator
from functools import cache
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh

import soet_gpu
from soet_gpu.lattice.geometry import Lattice
from soet_gpu.methods.increments.unrestricted import lowest_solution
from soet_gpu.report.layout import table

PUBLISHED = Path(__file__).parents[1] / "tests" / "data" / "published_squares.json"


@cache
def _configurations(sites: int, electrons: int) -> tuple[np.ndarray, np.ndarray]:
    """The occupations of one spin, and each hop as (to, from, i, j, sign)."""
    states = [frozenset(state) for state in combinations(range(sites), electrons)]
    index = {state: place for place, state in enumerate(states)}
    hops = [
        (index[state - {j} | {i}], index[state], i, j, (-1) ** sum(min(i, j) < k < max(i, j) for k in state))
        for state in states
        for j in state
        for i in set(range(sites)) - (state - {j})
    ]
    return np.array([[site in state for site in range(sites)] for state in states]), np.array(hops, int).reshape(-1, 5)


def ground_energy(one_body: np.ndarray, repulsion: np.ndarray, particles: tuple[int, int]) -> float:
    """By SciPy's Lanczos on the whole space, with a one-body matrix for each spin."""
    occupied, hopping = [], []
    for matrix, electrons in zip(one_body, particles, strict=True):
        states, hops = _configurations(len(matrix), electrons)
        to, source, i, j, sign = hops.T
        occupied.append(states)
        hopping.append(csr_array((sign * matrix[i, j], (to, source)), (len(states),) * 2))
    interaction = occupied[0] * repulsion @ occupied[1].T

    def apply(vector: np.ndarray) -> np.ndarray:
        state = vector.reshape(interaction.shape)
        return (hopping[0] @ state + state @ hopping[1] + interaction * state).ravel()

    if (size := interaction.size) < 100:
        return np.linalg.eigvalsh([apply(vector) for vector in np.eye(size)])[0]
    start = np.random.default_rng(0).normal(size=size)
    return eigsh(LinearOperator((size, size), apply, dtype=float), 1, which="SA", v0=start, tol=1e-10, ncv=40)[0][0]


def mean_field(result: soet_gpu.IncrementsResult, hopping: np.ndarray, one_body: np.ndarray) -> np.ndarray:
    """w for each spin, by small damped steps. It is NaN if they do not settle."""
    U, particles, scale = result.U, _particles(result), np.pi / 4 * abs(np.linalg.eigvalsh(hopping)).mean()
    is_uhf = result.reference == "uhf" or (result.reference == "auto" and result.N == len(hopping))
    n = np.full((2, len(hopping)), result.N / len(hopping) / 2)
    if is_uhf:  # which of several solutions it is, the steps below cannot know
        n = lowest_solution(one_body / result.t, U / result.t, particles).potential[::-1] * result.t / U
    for _ in range(5000):
        w = U * n[::-1]
        if not is_uhf:
            w = w + soet_gpu.functional("balda", U=U / scale, n=n.sum(axis=0).clip(0, 2)).d_dn * scale
        orbitals = [np.linalg.eigh(one_body + np.diag(row))[1] for row in w]
        step = np.array([(own[:, :count] ** 2).sum(axis=1) for own, count in zip(orbitals, particles, strict=True)]) - n
        if abs(step).max() < 1e-11:
            return w
        n += (0.5 if is_uhf else 0.15) * step
    return np.nan * w


def by_definition(result: soet_gpu.IncrementsResult) -> np.ndarray:
    """The energy after each order for the inputs of `result`, with no compression, no symmetry and no DMRG."""
    hopping = result.hopping if len(result.hopping) else result.t * _lattice(result).hopping()
    sites = range(len(hopping))
    one_body = hopping + np.diag(result.potential if len(result.potential) else np.zeros(len(hopping)))
    w = mean_field(result, hopping, one_body)
    if np.isnan(w).any():
        return np.full(len(result.energies_by_order), np.nan)

    def is_loop(cluster: tuple[int, ...]) -> bool:
        return any(all(hopping[path[i - 1], path[i]] for i in range(len(path))) for path in permutations(cluster))

    increments: dict[frozenset[int], float] = {}
    totals = []
    for size in (0, 1, 2, 4)[: 1 + len(result.energies_by_order)]:
        for cluster in (cluster for cluster in combinations(sites, size) if size < 2 or is_loop(cluster)):
            inside = np.isin(sites, cluster)
            matrices = np.array([one_body + np.diag(row * ~inside) for row in w])
            parts = sum(increment for part, increment in increments.items() if part < set(cluster))
            increments[frozenset(cluster)] = ground_energy(matrices, result.U * inside, _particles(result)) - parts
        totals.append(sum(increments.values()))
    return np.array(totals[1:])


def _lattice(result: soet_gpu.IncrementsResult) -> Lattice:
    from soet_gpu.lattice.numbers import Numbers

    matrix = Numbers.of(result.hopping) if len(result.hopping) else None
    return Lattice(result.L, result.boundary, result.width, result.boundary_across, result.t2 / result.t, matrix)


def _particles(result: soet_gpu.IncrementsResult) -> tuple[int, int]:
    return round(result.N / 2 + result.sz), round(result.N / 2 - result.sz)


def random_inputs(seed: int, most_sites: int = 10) -> dict:
    rng = np.random.default_rng(seed)
    shapes = (4, 1), (6, 1), (7, 1), (8, 1), (10, 1), (2, 2), (3, 2), (4, 2), (2, 4), (3, 3), (5, 2)
    L, width = rng.choice([shape for shape in shapes if np.prod(shape) <= most_sites]).tolist()
    sites, t = L * width, rng.choice([1, 1, 0.5])
    inputs = {"L": L, "width": width, "t": t, "boundary": rng.choice(["open", "open", "periodic", "antiperiodic"])}
    inputs |= {"boundary_across": rng.choice(["open", "periodic"]) if width > 1 else "open"}
    inputs |= {"t2": t * rng.choice([0, 0, 0, -0.25, 0.4])}
    if rng.random() < 0.2:
        bonds = np.eye(sites, k=1) + np.triu(rng.random((sites, sites)) < 0.2, 2)
        hops = -bonds * rng.uniform(0.3, 1.3, bonds.shape)
        inputs = {"hopping": hops + hops.T}
    N = sites if rng.random() < 0.4 else 2 * rng.integers(1, sites)
    has_many_loops = inputs.get("t2", 1) and sites > 6
    return inputs | {
        "N": int(N),
        "U": t * rng.choice([1, 2, 4, 6, 8, 12, 20]),
        "potential": t * rng.choice([0, 0.2, 1, 3]) * rng.uniform(-1, 1, sites),
        "reference": rng.choice(["auto", "auto", "uhf"]),
        "order": "bonds" if has_many_loops else "plaquettes",
    }


def definition(count: int, tol: float) -> Iterator[dict]:
    for seed in range(count):
        try:
            (result,) = soet_gpu.increments(**random_inputs(seed), tol=tol)
        except soet_gpu.InputError:
            continue
        if not len(result.energies_by_order):
            continue
        sites = result.L * result.width
        error = abs(result.energies_by_order - by_definition(result)).max() / sites / result.t
        row = {"seed": seed, "sites": sites, "N": result.N, "U": result.U, "gap": result.reference_gap}
        yield row | {"converged": result.converged, "stated": result.error_estimate, "true": error}


def random_lattice(rng: np.random.Generator, most_sites: int) -> np.ndarray:
    """A rectangle, one with crossed bonds, a random graph, or a bipartite one whose sublattices are seldom equal."""
    kind = rng.choice(["rectangle", "crossed", "graph", "bipartite"])
    if kind in ("rectangle", "crossed"):
        shapes = (6, 1), (7, 1), (8, 1), (10, 1), (12, 1), (3, 2), (4, 2), (5, 2), (6, 2), (3, 3), (4, 3)
        L, width = rng.choice([shape for shape in shapes if np.prod(shape) <= most_sites]).tolist()
        boundary = rng.choice(["open", "periodic", "antiperiodic"])
        across = rng.choice(["open", "periodic"]) if width > 2 else "open"
        t2 = rng.choice([-0.3, 0.3, 0.6, 1]) if kind == "crossed" else 0
        return Lattice(L, boundary, width, across, t2).hopping()
    sites = rng.integers(4, most_sites + 1)
    bonds, side = np.zeros((sites, sites), bool), np.zeros(sites, bool)
    for site in range(1, sites):
        parent = rng.integers(site)
        bonds[parent, site], side[site] = True, not side[parent]
    more = np.triu(rng.random(bonds.shape) < rng.uniform(0, 3) / sites, 1)
    bonds |= more & (side[:, None] != side) if kind == "bipartite" else more
    hops = bonds * (rng.uniform(-1.3, -0.5, bonds.shape) if rng.random() < 0.4 else -1.0)
    return hops + hops.T


def trust(count: int, seed: int, most_sites: int = 12) -> Iterator[dict]:
    """For `count` lattices that have a reference, the error per site and whether the result warns."""
    rng = np.random.default_rng(seed)
    while count:
        hopping = random_lattice(rng, most_sites)
        sites = len(hopping)
        N = sites if rng.random() < 0.6 else int(rng.integers(2, 2 * sites - 1))
        reference = "uhf" if N == sites or N % 2 else "lda"
        inputs = {"hopping": hopping, "N": N, "sz": N % 2 / 2, "U": rng.choice([1, 2, 4, 4, 6, 8, 8, 12]), "tol": 1e-3}
        inputs["potential"] = rng.choice([0, 0, 0.3, 1.5]) * rng.uniform(-1, 1, sites)
        try:
            (result,) = soet_gpu.increments(**inputs, reference=reference)
        except soet_gpu.InputError:
            continue
        if not len(result.energies_by_order):
            continue
        (exact,) = soet_gpu.exact(**inputs, method="ed")
        count -= 1
        kind = f"{reference}, {'half filled' if sites == N else 'doped'}"
        yield {"kind": kind, "error": (result.total_energy - exact.total_energy) / sites, "warns": bool(result.message)}


def counted(rows: list[dict], kind: str) -> dict:
    errors = np.array([abs(row["error"]) for row in rows])
    is_off, warns = errors > 0.02, np.array([row["warns"] for row in rows])
    return {
        "kind": kind,
        "good": (~is_off).sum(),
        "good, but warned of": (~is_off & warns).sum(),
        "off": is_off.sum(),
        "off in silence": (is_off & ~warns).sum(),
        "largest silent error": round(errors[~warns].max(initial=0), 3),
    }


def published(tol: float) -> Iterator[dict]:
    for row in json.loads(PUBLISHED.read_text()):
        inputs, start = row["input"], time.process_time()
        (result,) = soet_gpu.increments(**inputs, order="plaquettes", tol=tol)
        errors = (result.energies_by_order - row["total_energy"]) / inputs["L"] ** 2
        yield (
            {name: inputs[name] for name in ("L", "N", "U")}
            | {"published": round(row["total_energy"] / inputs["L"] ** 2, 4)}
            | dict(zip(("sites", "bonds", "plaquettes"), errors.round(4).tolist(), strict=True))
            | {"warns": bool(result.message), "seconds": round(time.process_time() - start, 1)}
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["definition", "published", "trust"])
    parser.add_argument("--count", type=int, default=300, help="of random lattices")
    parser.add_argument("--seed", type=int, default=0, help="of the lattices of `trust`")
    parser.add_argument("--tol", type=float, default=1e-5)
    options = parser.parse_args()
    if options.part == "published":
        print(table(list(published(options.tol))))
    elif options.part == "trust":
        rows = list(trust(options.count, options.seed))
        kinds = sorted({row["kind"] for row in rows})
        by_kind = [counted([row for row in rows if row["kind"] == kind], kind) for kind in kinds]
        print(table([*by_kind, counted(rows, "all")]))
    else:
        rows = list(definition(options.count, options.tol))
        checked = [row for row in rows if row["true"] >= 0]
        doubtful = [row for row in checked if not row["converged"] or row["true"] > row["stated"] + 1e-9]
        print(table(doubtful, dict.fromkeys(("gap", "stated", "true"), ".1e")))
        wrong = sum(row["converged"] and row["true"] > options.tol for row in checked)
        print(f"{len(rows)} of {options.count} have a reference, and damped steps find it for {len(checked)}.")
        print(f"{sum(row['converged'] for row in checked)} of those converged, and {wrong} of these miss tol.")
