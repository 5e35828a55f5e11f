import json
import sys
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mps.devices.device import CPU
from oracle import diagonalise
from soet_gpu.campaign.compute import compute
from soet_gpu.campaign.planner import Backlog
from soet_gpu.data.points import Points
from soet_gpu.functionals.balda import balda
from soet_gpu.impurity.folding import Folding, Geometry
from soet_gpu.impurity.reference import Reference
from soet_gpu.inputs.grid import expand
from soet_gpu.lattice.geometry import hopping

TESTS = Path(__file__).parent
DATA = TESTS / "data"
TENFOLD = """occupations double_occupations total_energy levels energies_by_order charge_gap spin_gap magnetisations
spin_correlations charge_correlations one_body_density pair_correlations onsite_pair_correlations"""
SLACK = dict.fromkeys(TENFOLD.split(), 10) | {"potential": 100, "kohn_sham_potential": 100, "entropies": 100}
SIAM_BY_A_USER = """
import numpy as np

def impurity_correlation(n, U):
    width = (1 + np.cos(np.pi * n / 2)) / np.sin(np.pi * n / 2)
    u = U / (np.pi * width)
    return U * u * (-0.0369 + 0.0008 * u**2)
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return json.loads(self.out)


def script(name):
    sys.path.append(str(TESTS.parent / "scripts"))
    return import_module(name)


def references(name):
    rows = json.loads((DATA / f"{name}.json").read_text())
    return [row | {"input": {key.replace("-", "_"): value for key, value in row["input"].items()}} for row in rows]


def solve_all(command, inputs, device=CPU, **shared):
    """One result for each set of options, batched as a campaign would."""
    points = Points.joined([points_of(command, **shared | options) for options in inputs])
    backlog, found = Backlog(points, np.arange(len(points))), {}
    while backlog:
        places = backlog.cut(backlog.first_within(8e9), np.inf, 8e9, 1024).part.waiting
        found.update(zip(places.tolist(), compute(points.take(places), device).results(), strict=True))
    return [found[place] for place in range(len(points))]


def points_of(command, **options):
    return expand(command, [options]).points.whole()


def error_of(result, expected):
    """The largest error, on the scale of `tol`."""
    return max(
        abs(getattr(result, name) - np.array(value)).max() / SLACK.get(name, 1) for name, value in expected.items()
    )


def check_references(rows, tol, accuracy, device=CPU):
    """Every point converges, and its true error is within its own estimate, give or take the reference's accuracy."""
    results = solve_all(rows[0]["command"], [row["input"] for row in rows], device, tol=tol)
    for row, result in zip(rows, results, strict=True):
        assert result.converged, (row["input"], result.message)
        allowance = max(accuracy, 10 * row.get("reference_residual", 0))
        assert error_of(result, row["expected"]) <= result.error_estimate + allowance, row["input"]
        assert result.error_estimate <= tol
    return results


def exact_in_potential(result, potential):
    """The exact ground state of the result's impurity system in `potential`."""
    one_body = result.t * hopping(result.L, result.boundary) + np.diag(potential)
    return diagonalise(
        one_body,
        np.roll(result.U * (np.arange(result.L) < result.M), getattr(result, "first_impurity", 0)),
        (result.N // 2, result.N // 2),
    )


def assert_on_the_graph(result):
    """Each bath potential is g'(n), or lies within the jump if the site is pinned."""
    external = result.potential if len(result.potential) else 0
    n, w = result.occupations[None, result.M :], (result.embedding_potential - external)[result.M :]
    correlation = balda(np.array([[result.U]]))
    below, above = (result.U * n / 2 + correlation(n + side).d_dn for side in (-1e-12, 1e-12))
    assert (w >= below - 1e-4).all()
    assert (w <= above + 1e-4).all()


def reference_of(lattices, M, xp=np):
    """Each lattice is (boundary, first impurity, potential from the first impurity on, pairs)."""
    potentials = np.zeros((len(lattices), max(len(lattice[2]) for lattice in lattices)))
    for row, (_, _, potential, _) in zip(potentials, lattices, strict=True):
        row[: len(potential)] = potential
    folding = Folding.of([Geometry.of(boundary, first, M, v) for boundary, first, v, _ in lattices], xp)
    pairs = np.array([lattice[3] for lattice in lattices])
    return Reference.of(folding, xp.asarray(potentials), xp.asarray(pairs), xp.ones(len(lattices)))


def one_body_matrix(boundary, first, potential):
    return np.roll(hopping(len(potential), boundary), (-first, -first), (0, 1)) + np.diag(potential)
