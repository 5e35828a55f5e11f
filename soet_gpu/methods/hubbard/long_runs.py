"""A DMRG run that takes long shows its sweeps, and saves its states so that another run can go on from them."""

import time
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import mps
from mps.search import checkpoint
from mps.search.candidates import Candidates
from mps.tensors.spin_coupling import twice_spin

from ...atomic import replacing
from ...data.point import Point
from ...data.points import Points
from ..workspace import Workspace

LONG_SECONDS = 5.0
"""A run is silent and saves nothing until it has taken this long. After that it saves at most this often."""
_FOLDER_OF_STATES = "states"


class Progress:
    def __init__(self, points: Sequence[Point], workspace: Workspace) -> None:
        self._points, self._folder, self._log = points, workspace.folder, workspace.log or (lambda _: None)
        self._started = self._last_saved = time.monotonic()

    def saved_candidates(self, hamiltonian: mps.MPO) -> list[Candidates]:
        """Of the points that have a saved state within their bond limit."""
        groups = []
        for owner, point in enumerate(self._points):
            if self._folder and (path := _path(self._folder, point)).exists():
                saved = self._loaded(path, hamiltonian.take([owner]))
                if saved and max(group.bond_limit for group in saved) <= point.max_bond:
                    self._log(f"{_name(point)}: going on from the saved state")
                    groups += [group.owned_by(np.array([owner])) for group in saved]
        return groups

    def record(self, swept: Candidates, groups: Sequence[Candidates]) -> None:
        """After a sweep of some of the `groups`."""
        now = time.monotonic()
        if now - self._started < LONG_SECONDS:
            return
        for row, owner in enumerate(swept.owners):
            self._log(_line(self._points[owner], swept, row))
        if self._folder and now - self._last_saved >= LONG_SECONDS:
            for owner, point in enumerate(self._points):
                with replacing(_path(self._folder, point)) as file:
                    np.savez(file, allow_pickle=False, **checkpoint.as_arrays(groups, owner))
            self._last_saved = time.monotonic()

    def _loaded(self, path: Path, hamiltonian: mps.MPO) -> list[Candidates]:
        try:
            with np.load(path) as arrays:
                return checkpoint.from_arrays(arrays, hamiltonian)
        except (OSError, EOFError, LookupError, TypeError, ValueError, zipfile.BadZipFile):
            self._log(f"the saved state {path} is damaged, so its point starts afresh")
            return []


def _path(folder: Path, point: Point) -> Path:
    return folder / _FOLDER_OF_STATES / f"{Points.of([point]).fingerprints().physics[0]:016x}.npz"


def _name(point: Point) -> str:
    return f"L = {point.L}{f' × {point.width}' * (point.width > 1)}, N = {point.N}, U = {point.U:g}"


def _line(point: Point, group: Candidates, row: int) -> str:
    found, chain = group.found, group.found.state.chain
    spin = f", S = {twice_spin(chain.charge) / 2:g}" * chain.is_spin_adapted
    return (
        f"{_name(point)}{spin}: sweep {found.sweeps[row]}, bond {found.state.bond_dimension}, "
        f"energy {found.energy[row] * point.t:.8f}, discarded weight {found.discarded_weight[row]:.1e}"
    )
