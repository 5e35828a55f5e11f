"""A DMRG run that takes long shows its sweeps, and saves its states so that another run can go on from them."""

import hashlib
import time
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import mps
from mps.devices.backend import namespace, to_host
from mps.search.candidates import Candidates
from mps.sweeps.dmrg import Ending
from mps.sweeps.stages import Stage
from mps.tensors.hamiltonian import assembled
from mps.tensors.roots import root
from mps.tensors.spin_coupling import twice_spin

from ...atomic import replacing
from ...data.point import Point
from ...data.points import Points
from ...errors import InputError
from ..method import Workspace

LONG_SECONDS = 5.0
"""A run is silent and saves nothing until it has taken this long. After that it saves at most this often."""
_FOLDER_OF_STATES = "states"
_DAMAGE = OSError, EOFError, LookupError, TypeError, ValueError, zipfile.BadZipFile
_SAME_ENERGY = 1e-9
_DIGITS = 12
"""Of the terms at t = 1. Later ones may depend on the machine."""

Arrays = Mapping[str, np.ndarray]


class LongRun:
    """For the batch of `points` that has this `hamiltonian`."""

    def __init__(self, points: Sequence[Point], hamiltonian: mps.MPO, workspace: Workspace) -> None:
        self._points, self._hamiltonian, self._workspace = points, hamiltonian, workspace
        self._log = workspace.log or (lambda _: None)
        self._started = self._last_saved = time.monotonic()
        self.warnings: dict[int, str] = {}
        """For the members whose last state could not be saved."""
        self.resumed: list[int] = []
        """The members whose saved search holds all the candidates that they need."""

    def saved_candidates(self) -> list[Candidates]:
        """Of the points that have a saved state of their own, within their bond limit."""
        folder, groups = self._workspace.folder, []
        if not folder or self._workspace.is_fresh:
            return []
        for owner, point in enumerate(self._points):
            path = _path(folder, point)
            try:
                saved = self._loaded(path, owner)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except _DAMAGE:
                self._log(f"the saved state {path} is damaged, so its point starts afresh")
                continue
            groups += [group.owned_by(np.array([owner])) for group in saved]
        return groups

    def record(self, swept: Candidates, groups: Sequence[Candidates]) -> None:
        """After a sweep of some of the `groups`."""
        now = time.monotonic()
        if now - self._started < LONG_SECONDS:
            return
        for row, owner in enumerate(swept.owners):
            self._log(_line(self._points[owner], swept, row))
        if self._workspace.folder and now - self._last_saved >= LONG_SECONDS:
            for owner, point in enumerate(self._points):
                self._save(_path(self._workspace.folder, point), groups, owner)
            self._last_saved = time.monotonic()

    def _loaded(self, path: Path, owner: int) -> list[Candidates]:
        point = self._points[owner]
        with np.load(path) as arrays:
            saved, is_signed = self._if_its_own(arrays, owner), "problem" in arrays
        if not saved:
            self._log(f"the saved state {path} belongs to another problem, so its point starts afresh")
            return []
        if max(group.bond_limit for group in saved) > point.max_bond:
            return []
        self._log(f"{_name(point)}: going on from the saved state")
        if is_signed:
            self.resumed.append(owner)
            return saved
        # Its energy fits, and that is all that is known. So it repeats its last stage, beside new trial states.
        return [replace(group, stages=group.stages[:-1]) for group in saved]

    def _if_its_own(self, arrays: Arrays, owner: int) -> list[Candidates]:
        """States of format 3 do not say what they belong to, and are known by their energies."""
        hamiltonian, point = self._hamiltonian.take([owner]), self._points[owner]
        if "problem" in arrays and not np.array_equal(arrays["problem"], _problem(hamiltonian, point)):
            return []
        parts = [_part(arrays, f"{index}.") for index in range(arrays["groups"])]
        if not all(_fits(part, hamiltonian, point) for part in parts):
            return []
        groups = [_candidates(part, hamiltonian) for part in parts]
        return groups if "problem" in arrays or all(map(_has_its_energy, groups)) else []

    def _save(self, path: Path, groups: Sequence[Candidates], owner: int) -> None:
        if self._holds_a_wider_state(path, owner):
            return
        own = [group.take(np.flatnonzero(group.owners == owner)) for group in groups if owner in group.owners]
        arrays = {
            "problem": _problem(self._hamiltonian.take([owner]), self._points[owner]),
            "bond_limit": np.array(max(group.bond_limit for group in own)),
            "groups": np.array(len(own)),
        }
        for index, group in enumerate(own):
            arrays |= {f"{index}.{name}": array for name, array in _arrays(group).items()}
        try:
            with replacing(path) as file:
                np.savez(file, allow_pickle=False, **arrays)
        except InputError as error:
            cause = getattr(error.__cause__, "strerror", error)
            warning = f"its state could not be saved in {path.parent} ({cause}), so a rerun cannot go on from it"
            if owner not in self.warnings:
                self._log(f"{_name(self._points[owner])}: {warning}")
            self.warnings[owner] = warning
        else:
            self.warnings.pop(owner, None)

    def _holds_a_wider_state(self, path: Path, owner: int) -> bool:
        """Than this run may reach. The file is read each time, since another job may be writing it."""
        hamiltonian, point = self._hamiltonian.take([owner]), self._points[owner]
        try:
            with np.load(path) as arrays:
                if "problem" not in arrays:
                    return any(group.bond_limit > point.max_bond for group in self._if_its_own(arrays, owner))
                is_its_own = np.array_equal(arrays["problem"], _problem(hamiltonian, point))
                return is_its_own and arrays["bond_limit"] > point.max_bond
        except _DAMAGE:
            return False


def _problem(hamiltonian: mps.MPO, point: Point) -> np.ndarray:
    """A digest of all that a state depends on: the terms, the order of the sites, the electrons and the roots."""
    terms, chain = hamiltonian.terms.map(to_host), hamiltonian.chain
    digest = hashlib.sha256(repr((chain.order(0), chain.particles, point.states)).encode())
    for term in (terms.one_body_by_spin, terms.repulsion, terms.density_density):
        if term is not None and term.any():
            digest.update((term.round(_DIGITS) + 0.0).tobytes())  # the sum turns -0.0 into 0.0
        digest.update(b";")
    return np.array(digest.hexdigest())


def _arrays(group: Candidates) -> dict[str, np.ndarray]:
    found, state = group.found, group.found.state
    arrays = {
        "particles": state.chain.particles,
        "is_spin_adapted": state.chain.is_spin_adapted,
        "sectors": [(cut, charge, size) for cut, bond in enumerate(state.bonds) for charge, size in bond.items()],
        "values": to_host(state.values),
        "levels": found.levels,
        "ending": found.ending,
        "discarded_weight": found.discarded_weight,
        "change": found.change,
        "sweeps": found.sweeps,
        "bound": group.bound,
        "is_confirmed": group.is_confirmed,
        "has_untried_spins": group.has_untried_spins,
    }
    for name in Stage._fields:
        arrays[f"stages.{name}"] = [getattr(stage, name) for stage in group.stages]
    return {name: np.asarray(value) for name, value in arrays.items()}


def _part(arrays: Arrays, prefix: str) -> Arrays:
    return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}


def _fits(arrays: Arrays, hamiltonian: mps.MPO, point: Point) -> bool:
    """Whether a state has the sites, the electrons and the roots of a point."""
    up, down = arrays["particles"].tolist()
    if arrays["is_spin_adapted"]:
        has_the_spin = hamiltonian.terms.is_spin_symmetric and up - down >= 2 * abs(point.sz)
    else:
        has_the_spin = (up, down) == point.particles
    sites, roots = arrays["sectors"][:, 0].max(), arrays["levels"].shape[1]
    return has_the_spin and (sites, up + down, roots) == (point.sites, point.N, point.states)


def _candidates(arrays: Arrays, hamiltonian: mps.MPO) -> Candidates:
    """For a `hamiltonian` of one member."""
    particles, is_spin_adapted = tuple(arrays["particles"].tolist()), bool(arrays["is_spin_adapted"])
    chain = replace(hamiltonian.chain, particles=particles, is_spin_adapted=is_spin_adapted)
    bonds = tuple(dict[int, int]() for _ in range(len(chain) + 1))
    for cut, charge, size in arrays["sectors"].tolist():
        bonds[cut][charge] = size
    state = mps.MPS(chain, bonds, namespace(hamiltonian.values).asarray(arrays["values"]))
    if state.values.shape[1] != state.places[-1].stop:
        raise ValueError("the values do not fill the sectors")
    ending = arrays.get("ending", np.full(len(state), Ending.UNSETTLED))
    outcomes = arrays["discarded_weight"], arrays["change"], arrays["sweeps"]
    found = mps.GroundState.of(state, arrays["levels"], ending, *outcomes)
    by_field = [arrays[f"stages.{name}"] for name in Stage._fields]
    stages = tuple(Stage(*stage) for stage in zip(*by_field, strict=True))
    owners = np.zeros(len(state), dtype=int)
    own = assembled(chain, hamiltonian.terms.take(owners))
    has_untried_spins = bool(arrays["has_untried_spins"])
    return Candidates(own, owners, found, arrays["bound"], arrays["is_confirmed"], stages, has_untried_spins)


def _has_its_energy(group: Candidates) -> bool:
    energy = to_host(mps.expectation(root(group.found.state, 0), group.hamiltonian))
    return np.allclose(energy, group.found.energy, rtol=_SAME_ENERGY, atol=_SAME_ENERGY)


def _path(folder: Path, point: Point) -> Path:
    return folder / _FOLDER_OF_STATES / f"{Points.of([point]).fingerprints().physics[0]:016x}.npz"


def _name(point: Point) -> str:
    size = f"{point.L} × {point.width}" if point.width > 1 else point.L
    return f"L = {size}, N = {point.N}, U = {point.U:g}"


def _line(point: Point, group: Candidates, row: int) -> str:
    found, chain = group.found, group.found.state.chain
    spin = f", S = {twice_spin(chain.charge) / 2:g}" if chain.is_spin_adapted else ""
    return (
        f"{_name(point)}{spin}: sweep {found.sweeps[row]}, bond {found.state.bond_dimension}, "
        f"energy {found.energy[row] * point.t:.8f}, discarded weight {found.discarded_weight[row]:.1e}"
    )
