"""Geometry, shapes, site orders and symmetries."""

from itertools import combinations, permutations, product

import numpy as np
import pytest

from soet_gpu.lattice.geometry import Lattice, hopping
from soet_gpu.lattice.numbers import Numbers
from soet_gpu.lattice.order import has_column_cuts, longest_hop, site_order
from soet_gpu.lattice.shapes import shaped_potentials
from soet_gpu.lattice.symmetry import symmetry_group

TWISTS = {"periodic": 0.0, "antiperiodic": 0.5}


def momenta(size, boundary):
    return 2 * np.pi * (np.arange(size) + TWISTS[boundary]) / size


def given_by(matrix):
    return Lattice(len(matrix), "open", matrix=Numbers.of(matrix))


@pytest.mark.parametrize(("along", "across"), list(product(TWISTS, repeat=2)))
@pytest.mark.parametrize(("L", "width"), [(2, 2), (3, 2), (4, 5)])
def test_a_torus_has_the_band_of_the_square_lattice(L, width, along, across):
    x, y = np.cos(momenta(L, along))[:, None], np.cos(momenta(width, across))
    levels = np.linalg.eigvalsh(Lattice(L, along, width, across, t2=0.3).hopping())
    assert levels == pytest.approx(np.sort(-2 * (x + y) - 4 * 0.3 * x * y, axis=None))


@pytest.mark.parametrize("boundary", TWISTS)
@pytest.mark.parametrize("L", [3, 4, 7])
def test_second_neighbours_on_a_ring(L, boundary):
    k = momenta(L, boundary)
    levels = np.linalg.eigvalsh(Lattice(L, boundary, t2=0.3).hopping())
    assert levels == pytest.approx(np.sort(-2 * np.cos(k) - 0.6 * np.cos(2 * k)))


@pytest.mark.parametrize("lattice", [Lattice(4, "open", 1, "periodic"), Lattice(2, "periodic", t2=1.0)])
def test_no_site_is_its_own_neighbour(lattice):
    assert "its own" in lattice.why_not()
    assert not lattice.hopping().diagonal().any()


@pytest.mark.parametrize(
    ("lattice", "pairs"),
    [
        (Lattice(2, "periodic"), [[0, 1]]),
        (Lattice(2, "antiperiodic"), [[0, 1]]),
        (Lattice(3, "open", t2=0.3), [[0, 1], [1, 2]]),
        (Lattice(3, "periodic", t2=-1.0), [[0, 1], [0, 2], [1, 2]]),
        (Lattice(4, "antiperiodic", t2=0.3), [[0, 1], [0, 3], [1, 2], [2, 3]]),
        (Lattice(3, "open", 2, "periodic", t2=0.3), [[0, 1], [0, 2], [1, 3], [2, 3], [2, 4], [3, 5], [4, 5]]),
        (given_by([[5, 0, 1e-6], [0, 0, -1], [1e-6, -1, 0]]), [[0, 2], [1, 2]]),
    ],
)
def test_each_pair_of_nearest_neighbours_stands_once(lattice, pairs):
    assert lattice.neighbours().tolist() == pairs
    assert np.argwhere(lattice.adjacency()).tolist() == sorted(pairs + [[j, i] for i, j in pairs])


def test_shapes_on_chains_keep_the_bits_that_identify_stored_results():
    sites = np.arange(7)
    expected = {
        "trap": 0.7 * ((sites - 3) / 3.5) ** 2,
        "defect": 0.7 * (sites == 3),
        "staggered": 0.7 * (-1.0) ** sites,
        "disorder": np.random.RandomState(5).uniform(-0.35, 0.35, 7),
    }
    for shape, values in expected.items():
        assert shaped_potentials(shape, 7, 1, [2, 0.7], [4, 5])[1].tolist() == values.tolist()


def test_shapes_on_rectangles():
    along, across = (shaped_potentials("trap", size, 1, 2)[0] for size in (4, 3))
    assert shaped_potentials("trap", 4, 3, 2)[0] == pytest.approx(np.add.outer(along, across).ravel())
    assert shaped_potentials("staggered", 2, 2, 3).tolist() == [[3, -3, -3, 3]]
    assert np.flatnonzero(shaped_potentials("defect", 4, 3, 1)).tolist() == [2 * 3 + 1]


@pytest.mark.parametrize(
    ("lattice", "band", "has_cuts"),
    [
        (Lattice(9, "open"), 1, True),
        (Lattice(9, "periodic"), 2, False),
        (Lattice(8, "open", 4, "periodic"), 4, True),
        (Lattice(8, "periodic", 2), 4, False),
        (Lattice(2, "open", 8), 2, True),
        (given_by(Lattice(8, "open", 3).hopping()), 3, True),
    ],
)
def test_the_order_keeps_hops_short(lattice, band, has_cuts):
    order = site_order(lattice)
    assert sorted(order) == list(range(lattice.sites))
    assert (longest_hop(lattice.hopping(), order), has_column_cuts(lattice)) == (band, has_cuts)


def test_a_shuffled_ladder_is_put_back_in_order():
    shuffle = np.random.default_rng(0).permutation(24)
    matrix = Lattice(12, "open", 2).hopping()[np.ix_(shuffle, shuffle)]
    assert longest_hop(matrix, site_order(given_by(matrix))) <= 3


def all_symmetries(matrix):
    """By trying every permutation with every choice of signs."""
    signs = np.array(list(product([1, -1], repeat=len(matrix))))
    gauged = signs[:, :, None] * matrix * signs[:, None, :]
    for images in permutations(range(len(matrix))):
        for row in np.flatnonzero((gauged == matrix[np.ix_(images, images)]).all(axis=(1, 2))):
            yield np.array(images), signs[row]


def random_signs(seed):
    upper = np.triu(np.random.default_rng(seed).choice([-1.0, 0.0, 1.0], (6, 6), p=[0.5, 0.2, 0.3]), 1)
    return upper + upper.T


@pytest.mark.parametrize(
    "matrix",
    [
        hopping(6, "antiperiodic"),
        hopping(5, "open") + np.diag([1, 0, 2, 0, 1]),
        Lattice(3, "antiperiodic", 2, t2=0.5).hopping(),
        Lattice(3, "periodic", 2, "antiperiodic").hopping(),
        np.zeros((4, 4)),
        *map(random_signs, range(6)),
    ],
)
def test_the_generators_give_every_symmetry(matrix):
    n, group, known = len(matrix), symmetry_group(matrix), list(all_symmetries(matrix))
    for images, signs, _ in group.generators:
        assert np.array_equal(matrix[np.ix_(images, images)], np.outer(signs, signs) * matrix)
    values = np.random.default_rng(0).normal(size=(n, n))
    moved = np.array([values[np.ix_(images, images)] for images, _ in known])
    assert group.pair_mean(values) == pytest.approx(moved.mean(axis=0))
    assert group.site_mean(values.diagonal()) == pytest.approx(moved.mean(axis=0).diagonal())
    if np.linalg.matrix_power(abs(matrix) + np.eye(n), n).all():  # parts that no hop joins have signs of their own
        gauges = np.array([np.outer(signs, signs) for _, signs in known])
        assert group.one_body_mean(values) == pytest.approx((gauges * moved).mean(axis=0))
    triples = list(combinations(range(n), 3))
    first = [min(triples.index(tuple(sorted(images[list(triple)]))) for images, _ in known) for triple in triples]
    assert group.cluster_orbits(np.array(triples)).tolist() == first


@pytest.mark.parametrize(
    "interaction",
    [
        np.diag([4.0, 0, 0, 4, 0, 0]),
        np.diag([4.0, 0, 1, 4, 0, 1]),
        4 * np.eye(6) - Lattice(6, "open").adjacency(),
        Lattice(3, "open", 2).adjacency(),
        np.zeros((6, 6)),
    ],
)
def test_symmetries_keep_the_interaction(interaction):
    matrix = hopping(6, "antiperiodic")
    moves = [np.ix_(images, images) for images, _ in all_symmetries(matrix)]
    values = np.random.default_rng(0).normal(size=(6, 6))
    expected = np.mean([values[move] for move in moves if np.array_equal(interaction[move], interaction)], axis=0)
    for one_body in (matrix, np.array([matrix, matrix])):
        assert symmetry_group(one_body, interaction=interaction).pair_mean(values) == pytest.approx(expected)


def test_a_neel_state_on_a_large_torus():
    matrix = Lattice(32, "antiperiodic", 32, "periodic").hopping()
    noise = np.random.default_rng(0).normal(scale=1e-11, size=1024)
    field = np.diag(shaped_potentials("staggered", 32, 32, 1)[0] + noise)
    both, bonds = np.array([matrix + field, matrix - field]), np.argwhere(np.triu(matrix))
    assert len(set(symmetry_group(both, 1e-9).site_orbits())) == 2
    group = symmetry_group(both, 1e-9, exchange_spins=True)
    assert len(set(group.site_orbits())) == 1
    assert len(set(group.cluster_orbits(bonds))) == 2  # the two boundaries differ, so x and y do


def test_separations_and_sublattices():
    cylinder = Lattice(4, "open", 4, "periodic", t2=0.3)
    assert cylinder.separations()[0, 15].tolist() == [3, 1]
    assert given_by(cylinder.hopping()).sublattice().tolist() == cylinder.sublattice().tolist()
