"""Folding, the reference and bath compression, against dense one-body algebra."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import one_body_matrix, reference_of
from mps.devices.backend import to_host
from soet_gpu.impurity.compression import active_orbitals
from soet_gpu.impurity.embedding import frozen_energy, site_occupations, spectrum_of
from soet_gpu.impurity.folding import Folding, Geometry


@pytest.mark.parametrize(("M", "sizes"), [*((M, range(2, 10)) for M in range(5)), (1, [140, 141]), (4, [140, 141])])
def test_every_kind_of_lattice_has_its_dense_levels_and_density(M, sizes, device):
    random, lattices = np.random.default_rng(M), []
    for L, boundary, is_even in product(sizes, ("periodic", "antiperiodic", "open"), (True, False)):
        for first in {0, (L - M) // 2 * (boundary == "open" and M > 0)} if L >= M else ():
            potential = random.normal(size=L)
            potential += is_even * potential[(M - 1 - np.arange(L)) % L]
            lattices.append((boundary, first, potential, int(random.integers(0, L + 1))))
    for batch in (lattices, [lattice for lattice in lattices if lattice[0] == "open"]):
        reference = reference_of(batch, M, device.xp)
        found = map(to_host, (reference.energies, reference.density, reference.amplitudes))
        for (*lattice, pairs), energies, density, amplitudes in zip(batch, *found, strict=True):
            (levels, orbitals), L = np.linalg.eigh(matrix := one_body_matrix(*lattice)), len(lattice[2])
            assert_allclose(energies[:L], levels, atol=1e-12)
            assert_allclose(abs(amplitudes.T * energies @ amplitudes), abs(matrix[:M, :M]), atol=1e-12)
            if pairs in (0, L) or levels[pairs] - levels[pairs - 1] > 1e-4:
                assert_allclose(density[:L], 2 * (orbitals[:, :pairs] ** 2).sum(axis=1), atol=1e-9)


def test_folding_keeps_the_even_part_and_its_scalar_products():
    kinds = [("periodic", 0, 1), ("antiperiodic", 0, 2), ("open", 0, 1), ("open", 2, 2)]
    folding = Folding.of([Geometry.of(*kind, np.zeros(6)) for kind in kinds], np)
    vectors = np.random.default_rng(0).normal(size=(4, 6))
    images = np.array([[0, 5, 4, 3, 2, 1], [1, 0, 5, 4, 3, 2], range(6), [1, 0, 5, 4, 3, 2]])
    even, folded = (vectors + np.take_along_axis(vectors, images, 1)) / 2, folding.fold(vectors)
    assert np.count_nonzero(folded, axis=1).tolist() == [4, 3, 6, 3]
    assert_allclose(folding.unfold(folded), even)
    assert_allclose((folded**2).sum(axis=1), (even**2).sum(axis=1))


@pytest.mark.parametrize(("boundary", "phase"), [("open", 0), ("periodic", 0), ("antiperiodic", 0), ("periodic", 1)])
def test_the_response_is_the_derivative_of_the_density(boundary, phase):
    potential, sites = np.cos(np.pi * 0.7 * np.arange(20) + phase), np.eye(20)
    reference = reference_of([(boundary, 0, potential, 7)], 1)
    push = reference.folding.unfold(reference.folding.fold(sites[3:4]))[0]
    plus, minus = (reference_of([(boundary, 0, potential + step * push, 7)], 1).density for step in (1e-5, -1e-5))
    modelled = reference.folding.unfold(reference.folding.fold(push[None]) @ reference.response()[0])
    assert_allclose(modelled, (minus - plus) / 2e-5, atol=0.02 * modelled.max())


def test_compression_gives_one_shape_and_keeps_the_reference():
    potential, pairs = np.cos(np.arange(24.0)), [1, 11, 23]
    reference = reference_of([("periodic", 0, potential, count) for count in pairs], 2)
    U, matrix = np.full(3, 4.0), one_body_matrix("periodic", 0, potential)
    space = active_orbitals(spectrum_of(reference, U), U, np.zeros((3, 2)), 1e-3)
    assert space.one_body.shape[1] < 24
    assert_allclose(space.one_body[:, :2, :2], np.broadcast_to(matrix[:2, :2], (3, 2, 2)), atol=1e-12)
    active = 2 * np.linalg.eigvalsh(space.one_body)[:, : 2 + sum(space.extras)].sum(axis=1)
    assert_allclose(active + frozen_energy(reference, space), [2 * np.linalg.eigvalsh(matrix)[:n].sum() for n in pairs])
    one_more = 2 * space.reference_density_matrix + np.diag(np.arange(space.one_body.shape[1]) == 1)
    assert_allclose(site_occupations(reference, space, one_more) - reference.density, np.eye(24)[[1] * 3], atol=1e-12)
