"""What cannot matter to a result, for every method, on seeded random points.

Each change gives the options of an equivalent point, and a function that takes its values back to the original's.
"""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import soet_gpu
from helpers import SLACK, solve_all

TOL = 1e-5
ENERGIES = "U", "t", "V", "potential", "spin_field", "hopping"
BY_SITE = "potential", "spin_field", "u_profile", "occupations"


def random_lattice(random, sites):
    """A ring with two chords, which frustrate it, and with a potential."""
    upper = np.zeros((sites, sites))
    for first, second in [*((site, site + 1) for site in range(sites - 1)), (0, sites - 1), (0, 2), (1, sites - 2)]:
        upper[first, second] = -random.uniform(0.6, 1)
    return {"hopping": upper + upper.T, "potential": random.uniform(-0.5, 0.5, sites), "t": 1.0}


def full_model(random, seed):
    """The last two sites hang on weak links."""
    options, is_inside = random_lattice(random, 7), np.arange(7) < 5
    options["hopping"][is_inside[:, None] != is_inside] *= 10 ** random.uniform(-4, -1)
    options |= {"N": 5, "sz": 0.5, "U": random.uniform(1, 8), "V": random.uniform(-1, 2)}
    options["u_profile"] = random.uniform(0, 1.5, 7)
    return options | {"spin_field": random.uniform(-1, 1, 7)} if seed else options


def increments(random, seed):
    electrons = {"N": 7, "sz": 0.5, "reference": "uhf"} if seed else {"N": 2, "sz": 0.0, "reference": "lda"}
    return random_lattice(random, 7) | electrons | {"U": random.uniform(1, 6)}


def uniform_ring(random, _):
    L = 2 * int(random.integers(3, 20))
    return {"L": L, "N": 2 * int(random.integers(1, L // 2)), "U": random.uniform(0.5, 8), "t": 1.0}


def embedding(random, seed):
    L, dfa = int(random.integers(5, 15)), ("ibalda", "siam-balda", "2l-balda", "lieb-bethe")[seed % 4]
    options = {"L": L, "N": 2 * int(random.integers(1, L)), "U": random.uniform(0.5, 8), "t": 1.0, "dfa": dfa, "M": 1}
    options |= {"boundary": ("auto", "open")[seed % 3 > 0], "first_impurity": int(random.integers(L))}
    return options | {"potential": random.uniform(-0.5, 0.5, L)}


def inverse_problem(random, seed):
    ripples = random.uniform(-0.15, 0.15, 8)
    options = {"L": 8, "N": 6, "occupations": 0.75 + ripples - ripples.mean(), "U": random.uniform(1, 6), "t": 1.0}
    return options | {"M": 1 + seed, "first_impurity": int(random.integers(6)), "boundary": ("auto", "open")[seed]}


METHODS = {
    "bethe": ("hubbard", {"method": "bethe"}, uniform_ring, 3),
    "ed": ("hubbard", {"method": "ed"}, full_model, 2),
    "dmrg": ("hubbard", {"method": "dmrg"}, full_model, 2),
    "increments": ("increments", {}, increments, 2),
    "run": ("run", {}, embedding, 6),
    "lieb": ("lieb", {}, inverse_problem, 2),
}
"""The command, its fixed options, what draws the others, and how many points are drawn."""
ON_ANY_LATTICE = "ed", "dmrg", "increments"


def points_for(method):
    _, _, draw, count = METHODS[method]
    return [draw(np.random.default_rng([7, seed]), seed) for seed in range(count)]


def solved(method, points, tol=TOL):
    command, fixed, *_ = METHODS[method]
    results = solve_all(command, points, tol=tol, **fixed)
    assert all(result.converged for result in results), [result.message for result in results]
    return [values_of(result) for result in results]


@cache
def originals(method):
    return solved(method, points_for(method))


def values_of(result):
    """With energies in units of t, and the double occupations of all sites."""
    if isinstance(result, soet_gpu.LiebResult):
        energy, potential = result.impurity_correlation_energy, result.potential
        return {"correlation_energy": energy / result.t, "d_dU": result.d_dU, "potential": potential / result.t}
    profiles = {name: getattr(result, name) for name in ("occupations", "double_occupations") if hasattr(result, name)}
    return profiles | {"total_energy": result.total_energy / result.t}


def assert_agree(values, expected, tol):
    for name, value in expected.items():
        assert_allclose(values[name], value, atol=tol * SLACK.get(name, 1), rtol=0, err_msg=name)


def renumbered(options):
    """Any order on a lattice of its own, and the mirror image of a chain."""
    if "hopping" in options:
        order = np.random.default_rng(0).permutation(len(options["hopping"]))
        changed = {"hopping": options["hopping"][np.ix_(order, order)]}
    else:
        order = np.arange(options["L"])[::-1]
        changed = {"first_impurity": options["L"] - options["M"] - options["first_impurity"]}
    changed |= {name: options[name][order] for name in BY_SITE if name in options}
    return changed, lambda values: {name: x[np.argsort(order)] if np.ndim(x) else x for name, x in values.items()}


def with_spins_flipped(options):
    changed = {name: -options[name] for name in ("sz", "spin_field") if name in options}
    return changed, dict


def with_other_signs_of_orbitals(options):
    signs = np.array([1, -1, -1, 1, 1, -1, 1])
    return {"hopping": options["hopping"] * np.outer(signs, signs)}, dict


def in_another_unit(options):
    return {name: 37 * options[name] for name in ENERGIES if name in options}, dict


def with_a_shifted_potential(options):
    def back(values):
        return values | {"total_energy": values["total_energy"] + 50 * options["N"]}

    return {"potential": options["potential"] - 50}, back


def for_holes(options):
    """c → c†. On a chain or an even ring, the signs of orbitals then take the hops back to what they were."""
    sites = options.get("L") or len(options["hopping"])
    U, v = options["U"] * options.get("u_profile", np.ones(sites)), options.get("potential", np.zeros(sites))
    V = options.get("V", 0) * (options.get("hopping", np.zeros((sites, sites))) != 0)
    changed = {"N": 2 * sites - options["N"]}
    changed |= {name: -options[name] for name in ("hopping", "sz", "spin_field") if name in options}
    if "potential" in options:
        changed["potential"] = -v - (U - options["U"]) - 2 * V.sum(axis=1)
    if "occupations" in options:
        changed["occupations"] = 2 - options["occupations"]
    shift = 2 * v.sum() + U.sum() + 2 * V.sum() - options["U"] * changed["N"]

    def back(values):
        if "potential" in values:
            return {name: values[name] for name in ("correlation_energy", "d_dU")}
        found = {"total_energy": values["total_energy"] + shift}
        if "occupations" in values:
            found["occupations"] = 2 - values["occupations"]
            found["double_occupations"] = values["double_occupations"] + 1 - values["occupations"]
        return found

    return changed, back


CHANGES = {
    renumbered: (*ON_ANY_LATTICE, "run", "lieb"),
    with_spins_flipped: ON_ANY_LATTICE,
    with_other_signs_of_orbitals: ON_ANY_LATTICE,
    with_a_shifted_potential: (*ON_ANY_LATTICE, "run"),
    in_another_unit: METHODS,
    for_holes: METHODS,
}
"""With the methods whose inputs can express them."""


@pytest.fixture
def method(request):
    if request.param == "dmrg":
        request.getfixturevalue("sweeps_only")
    return request.param


@pytest.mark.parametrize(
    ("method", "change"), [(method, change) for change in CHANGES for method in CHANGES[change]], indirect=["method"]
)
def test_an_equivalent_point_has_the_same_result(method, change):
    points = points_for(method)
    changes, ways_back = zip(*map(change, points), strict=True)
    found = solved(method, [point | changed for point, changed in zip(points, changes, strict=True)])
    for values, back, original in zip(found, ways_back, originals(method), strict=True):
        assert_agree(original, back(values), 2 * TOL)


@pytest.mark.parametrize("tol", [1e-2, 3e-4])
@pytest.mark.parametrize("method", METHODS, indirect=True)
def test_a_looser_tolerance_converges_too(method, tol):
    for values, original in zip(solved(method, points_for(method), tol), originals(method), strict=True):
        assert_agree(values, original, tol + TOL)


def test_occupations_add_up_to_N():
    for point, values in zip(points_for("run"), originals("run"), strict=True):
        assert values["occupations"].sum() == pytest.approx(point["N"], abs=1e-9)


def test_batch_mates_and_order_do_not_matter():
    first, *others = points_for("run")
    _, *regrouped = solved("run", [{"L": 20, "N": 14, "U": 9}, *others[::-1]])
    for values, original in zip(solved("run", [first]) + regrouped[::-1], originals("run"), strict=True):
        assert_agree(values, original, 2 * TOL)
