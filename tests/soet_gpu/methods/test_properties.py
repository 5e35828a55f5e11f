"""Symmetries that every result must have, on seeded random points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import solve_all

TOL = 1e-6


def random_inputs():
    random = np.random.default_rng(7)
    return [
        {
            "L": L,
            "N": 2 * int(random.integers(1, L)),
            "U": random.uniform(0.5, 8),
            "dfa": str(random.choice(["ibalda", "siam-balda", "2l-balda"])),
            "boundary": str(random.choice(["auto", "open"])),
            "potential": random.uniform(-0.5, 0.5, L),
        }
        for L in (5, 6, 7, 8, 9, 10, 12, 14)
    ]


@pytest.fixture(scope="module")
def originals():
    results = solve_all("run", random_inputs(), tol=TOL)
    assert all(result.converged for result in results)
    return results


def transformed(change):
    return solve_all("run", [options | change(options) for options in random_inputs()], tol=TOL)


def test_occupations_add_up_to_N(originals):
    for result in originals:
        assert result.occupations.sum() == pytest.approx(result.N, abs=1e-9)


def test_particle_hole_symmetry(originals):
    mirrored = transformed(lambda given: {"N": 2 * given["L"] - given["N"], "potential": -given["potential"]})
    for result, holes in zip(originals, mirrored, strict=True):
        assert_allclose(holes.occupations, 2 - result.occupations, atol=20 * TOL)
        assert holes.double_occupation == pytest.approx(
            result.double_occupation + 1 - result.occupations[0], abs=12 * TOL
        )
        shift = result.U * (result.L - result.N) - 2 * result.potential.sum()
        assert holes.total_energy == pytest.approx(result.total_energy + shift, abs=20 * TOL)


def test_scaling_with_t_U_and_v(originals):
    scaled = transformed(lambda given: {"t": 37, "U": 37 * given["U"], "potential": 37 * given["potential"]})
    for result, large in zip(originals, scaled, strict=True):
        assert large.energy_per_site / 37 == pytest.approx(result.energy_per_site, abs=2 * TOL)
        assert large.total_energy / 37 == pytest.approx(result.total_energy, abs=20 * TOL)
        assert large.double_occupation == pytest.approx(result.double_occupation, abs=2 * TOL)
        assert_allclose(large.embedding_potential / 37, result.embedding_potential, atol=1e-3)


def test_a_constant_shift_of_v(originals):
    for result, shifted in zip(
        originals, transformed(lambda given: {"potential": given["potential"] - 50}), strict=True
    ):
        assert_allclose(shifted.occupations, result.occupations, atol=20 * TOL)
        assert shifted.total_energy == pytest.approx(result.total_energy - 50 * result.N, abs=20 * TOL)


def test_batch_mates_and_order_do_not_matter(originals):
    inputs = random_inputs()
    regrouped = solve_all("run", [{"L": 20, "N": 14, "U": 9}, *inputs[:1:-1]], tol=TOL)[:0:-1]
    alone = [solve_all("run", [options], tol=TOL)[0] for options in inputs[:2]]
    for result, other in zip(originals, alone + regrouped, strict=True):
        assert other.energy_per_site == pytest.approx(result.energy_per_site, abs=2 * TOL)
        assert_allclose(other.occupations, result.occupations, atol=20 * TOL)
