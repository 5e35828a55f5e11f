"""The start that puts every fragment in its lowest state, against exact diagonalisation."""

import numpy as np
import pytest

import mps
from mps.devices.backend import to_host
from mps.search.candidates import Candidates
from mps.search.fragments import from_fragments, lowest_product
from mps.search.theorems import weak_links
from mps.search.trial_states import Search
from mps.tensors.hamiltonian import assembled


def in_fragments(labels, particles, V=0.0, field=0.0, link=0.0):
    """All sites of a fragment are joined by hops of either sign."""
    labels, random = np.array(labels), np.random.default_rng(len(labels))
    hops = np.triu(random.choice([-1, 1], (len(labels),) * 2) * random.uniform(0.5, 1, (len(labels),) * 2), 1)
    hops = (hops + hops.T) * np.where(labels[:, None] == labels, 1, link)
    one_body = hops + np.diag(random.uniform(-1, 0, len(labels)))
    if field:
        one_body = [one_body + sign * field * np.diag(labels == 0) for sign in (1, -1)]
    chain = mps.Chain.paired(range(len(labels)), particles)
    return mps.hamiltonian(chain, [one_body], [[6] * len(labels)], density_density=[V * (hops != 0)])


@pytest.mark.parametrize(
    "problem",
    [
        ([0, 0, 0, 1, 1, 1, 1], (3, 2)),
        ([0, 1, 0, 1, 0, 1, 1], (3, 3)),
        ([2, 0, 0, 1, 2, 0, 2], (4, 2), 0.7),
        ([0, 1, 1, 0, 2, 0, 1], (2, 3), 0.0, 0.4),
    ],
    ids=["side by side", "woven", "with a lone site and V", "in a field"],
)
def test_the_product_is_the_ground_state_of_unlinked_fragments(problem):
    hamiltonian = in_fragments(*problem)
    exact = mps.ground_state(hamiltonian)
    product = lowest_product(hamiltonian, exact.state, mps.ground_state)
    assert mps.expectation(product, hamiltonian) == pytest.approx(exact.energy, abs=1e-5)


def test_many_woven_fragments_have_no_product():
    hamiltonian = in_fragments([0, 1, 2, 3] * 2, (2, 1))
    assert lowest_product(hamiltonian, mps.ground_state(hamiltonian).state, mps.ground_state) is None


def test_the_product_is_made_on_the_device(device):
    on_the_host = in_fragments([0, 0, 1, 0, 2], (2, 1), 0.7)
    hamiltonian = assembled(on_the_host.chain, on_the_host.terms.map(device.xp.asarray))
    exact = mps.ground_state(hamiltonian)
    product = lowest_product(hamiltonian, exact.state, mps.ground_state)
    assert to_host(mps.expectation(product, hamiltonian)) == pytest.approx(exact.energy, abs=1e-5)


def test_only_a_product_below_the_trials_becomes_a_candidate():
    hamiltonian = in_fragments([0, 0, 0, 1, 1, 1, 1], (3, 2), link=1e-4)
    search, exact = Search(mps.Settings(), 1, weak_links(hamiltonian)), mps.ground_state(hamiltonian)
    too_high = exact.of(exact.state, exact.levels + 0.01, exact.ending, *np.zeros((3, 1)))

    def added_to(found):
        return from_fragments(hamiltonian, [Candidates.one_for_each(hamiltonian, found)], search, mps.ground_state)

    assert added_to(exact) == []
    (added,) = added_to(too_high)
    assert added.energy == pytest.approx(exact.energy, abs=1e-6)
