"""The mean and the variance of an operator."""

from ..devices.backend import Array, namespace
from ..tensors.arguments import instance
from ..tensors.environment import absorb
from ..tensors.hamiltonian import assembled
from ..tensors.mpo import MPO, Operator, squared
from ..tensors.spin import expanded
from ..tensors.state import MPS, as_state


def expectation(state: MPS, operator: MPO) -> Array:
    """⟨H⟩ for each member. A batch of one serves every member of the other argument.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[3, 3]])
    >>> mps.expectation(mps.ground_state(H).state, H).round(6).tolist()
    [-1.0]
    """
    state, operator = _matched(state, operator)
    if state.chain.is_spin_adapted != operator.chain.is_spin_adapted:
        state, operator = _without_spin_symmetry(state, operator)
    return _mean(state, operator)


def variance(state: MPS, operator: MPO) -> Array:
    """⟨H²⟩ - ⟨H⟩² for each member.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[3, 3]])
    >>> bool(mps.variance(mps.ground_state(H).state, H) < 1e-10)
    True
    """
    state, operator = _without_spin_symmetry(*_matched(state, operator))
    return _mean(state, squared(operator)) - _mean(state, operator) ** 2


def _without_spin_symmetry(state: MPS, operator: MPO) -> tuple[MPS, MPO]:
    state = expanded(state)
    if operator.chain.is_spin_adapted:
        operator = assembled(state.chain, operator.terms)
    return state, operator


def _mean(state: MPS, operator: Operator) -> Array:
    packing = state.packing()
    operators, tensors, environment = operator.tensors(packing), state.tensors(packing), packing.constants(1)
    for site in reversed(range(len(state.chain))):
        environment = absorb(packing, operator.layout, state.bonds, site, environment, operators[site], tensors[site])
    return packing.unpack(environment)[:, 0]


def _matched(state: MPS, operator: MPO) -> tuple[MPS, MPO]:
    state, operator = as_state("state", state), instance("operator", operator, MPO)
    if state.chain.sites != operator.chain.sites:
        raise ValueError("the state and the operator must be on the same kind of chain, with the same order of sites")
    if namespace(state.values) is not namespace(operator.values):
        raise ValueError("the state and the operator must be on the same device")
    if len(state) == len(operator):
        return state, operator
    if len(state) > 1 and len(operator) > 1:
        raise ValueError(f"the batch has {len(state)} states but {len(operator)} operators")
    if len(state) == 1:
        return state.take([0] * len(operator)), operator
    return state, operator.take([0] * len(state))
