"""The candidates of one member as plain arrays, from which a search can go on in another process."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace

import numpy as np

from ..devices.backend import namespace, to_host
from ..sweeps.dmrg import GroundState
from ..sweeps.schedule import Stage
from ..tensors.hamiltonian import assembled
from ..tensors.mpo import MPO
from ..tensors.state import MPS
from .candidates import Candidates

_OUTCOMES = [field.name for field in fields(GroundState) if field.name != "state"]


def as_arrays(groups: Sequence[Candidates], owner: int) -> dict[str, np.ndarray]:
    own = [group.take(rows) for group in groups if len(rows := np.flatnonzero(group.owners == owner))]
    arrays = {f"{i}.{name}": array for i, group in enumerate(own) for name, array in _arrays_of(group).items()}
    return arrays | {"groups": np.array(len(own))}


def from_arrays(arrays: Mapping[str, np.ndarray], hamiltonian: MPO) -> list[Candidates]:
    """For a `hamiltonian` of that one member."""
    by_group = [dict[str, np.ndarray]() for _ in range(arrays["groups"])]
    for key in arrays.keys() - {"groups"}:
        index, name = key.split(".", 1)
        by_group[int(index)][name] = arrays[key]
    return [_group_of(each, hamiltonian) for each in by_group]


def _arrays_of(group: Candidates) -> dict[str, np.ndarray]:
    state = group.found.state
    sectors = [(cut, charge, size) for cut, bond in enumerate(state.bonds) for charge, size in bond.items()]
    arrays = {name: getattr(group.found, name) for name in _OUTCOMES} | {
        "message": group.found.message.astype(str),
        "particles": state.chain.particles,
        "is_spin_adapted": state.chain.is_spin_adapted,
        "sectors": sectors,
        "values": to_host(state.values),
        "bound": group.bound,
        "is_confirmed": group.is_confirmed,
        "has_untried_spins": group.has_untried_spins,
    }
    arrays |= {f"stages.{name}": [getattr(stage, name) for stage in group.stages] for name in Stage._fields}
    return {name: np.asarray(value) for name, value in arrays.items()}


def _group_of(arrays: Mapping[str, np.ndarray], hamiltonian: MPO) -> Candidates:
    particles, is_spin_adapted = tuple(arrays["particles"].tolist()), bool(arrays["is_spin_adapted"])
    chain = replace(hamiltonian.chain, particles=particles, is_spin_adapted=is_spin_adapted)
    bonds = tuple(dict[int, int]() for _ in range(len(chain) + 1))
    for cut, charge, size in arrays["sectors"].tolist():
        bonds[cut][charge] = size
    state = MPS(chain, bonds, namespace(hamiltonian.values).asarray(arrays["values"]))
    found = GroundState(
        state, **{name: arrays[name] for name in _OUTCOMES} | {"message": arrays["message"].astype(object)}
    )
    stages = tuple(Stage(*stage) for stage in zip(*(arrays[f"stages.{name}"] for name in Stage._fields), strict=True))
    owners = np.zeros(len(state), dtype=int)
    own = assembled(chain, *hamiltonian.terms).take(owners)
    return Candidates(
        own, owners, found, arrays["bound"], arrays["is_confirmed"], stages, bool(arrays["has_untried_spins"])
    )
