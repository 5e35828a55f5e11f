"""Small parts of the engine that need no sweep."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mps
from mps.devices import backend
from mps.devices.backend import to_host
from mps.tensors.contraction import Contraction
from mps.tensors.roots import with_roots
from soet_gpu.lattice.geometry import hopping


def test_the_mpo_is_as_narrow_as_the_hopping_allows():
    def width(boundary, order):
        return mps.hamiltonian(
            mps.Chain.paired(order, (4, 4)), hopping(8, boundary)[None], np.ones((1, 8))
        ).bond_dimension

    assert width("open", range(8)) == 6
    assert width("periodic", [0, 7, 1, 6, 2, 5, 3, 4]) == 10


def test_a_singular_system_stays_with_its_member(device):
    matrices = device.xp.asarray(np.array([2 * np.eye(2), np.zeros((2, 2)), 4 * np.eye(2)]))
    solutions = to_host(backend.solve(matrices, device.xp.ones((3, 2, 1))))
    assert_allclose(solutions[[0, 2], 0, 0], [0.5, 0.25])
    assert not np.isfinite(solutions[1]).any()


def test_a_planned_contraction_serves_other_sizes(device):
    shapes = (2, 3, 1, 4), (2, 4, 5), (2, 3, 6)
    tensors = [np.random.default_rng(0).normal(size=shape) for shape in shapes]
    contraction = Contraction("bxwy,byl,bxk->bwkl", b=9, x=9, w=9, y=9, l=9, k=9)
    assert_allclose(to_host(contraction(*map(device.xp.asarray, tensors))), np.einsum("bxwy,byl,bxk->bwkl", *tensors))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: mps.Chain.paired([0, 2], (1, 1)), "exactly once"),
        (lambda: mps.Chain.split([0, 1], (3, 1)), "do not fit"),
        (lambda: mps.hamiltonian(mps.Chain.split([0, 1], (1, 1)), np.eye(2), np.ones(2)), "shape"),
        (lambda: mps.hamiltonian(mps.Chain.split([0, 1], (1, 1)), np.eye(2, k=1)[None], np.ones((1, 2))), "symmetric"),
        (lambda: mps.hamiltonian(mps.Chain.split([0, 1], (1, 1)), 1j * np.eye(2)[None], np.ones((1, 2))), "real"),
        (lambda: mps.Settings(max_bond=0), "positive"),
    ],
)
def test_bad_arguments_are_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_there_cannot_be_more_roots_than_states():
    with pytest.raises(ValueError, match="fewer than 5 states"):
        with_roots(mps.first_guess(mps.Chain.paired([0, 1], (1, 1)), [[0.5, 0.5]]), 5)
