"""The best row for each point among the blocks of a folder's files."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..data import columns
from ..data.columns import Coded
from .records import Block, widest


class Index:
    """An entry for each key, of its last generation: the tightest that converged, or else the most accurate row.

    Of equals it is the newest. The rows of all `blocks` are numbered through, and `addresses` has those numbers.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks, self.stretches = list(blocks), [block.stretch for block in blocks]
        self._count = sum(stretch.size for stretch in self.stretches)
        self._best: columns.Rows = slice(None)
        self._located = np.zeros(0, np.uint64), np.zeros(0, np.int32)
        """The last search. A command that is run again asks for the same points several times."""
        self.attempted_tol = self["attempted_tol"]
        """The tightest tolerance that was tried in the entry's generation."""
        if columns.has_repeats(self["key"]):
            self._choose_the_best()

    def __len__(self) -> int:
        return len(self.attempted_tol)

    def __getitem__(self, name: str) -> np.ndarray:
        """One of the `hashes` or `coded` columns of the blocks."""
        if not self._blocks:
            return np.zeros(0, bool if name == "converged" else float if name.endswith("tol") else np.int64)
        if name in self._blocks[0].hashes:
            return np.concatenate([block.hashes[name] for block in self._blocks])[self._best]
        return self._coded(name).decoded()

    @property
    def addresses(self) -> np.ndarray:
        return np.arange(self._count, dtype=np.int32)[self._best]

    @property
    def widths(self) -> dict[str, int]:
        return widest(block.widths for block in self._blocks)

    @property
    def has_every_row(self) -> bool:
        return len(self) == self._count

    @cached_property
    def has_bare_key(self) -> np.ndarray:
        """Whether the key leaves out the name of the potential, if there is one."""
        return columns.compact(self["key"] == self["physics"])

    def locate(self, fingerprints: np.ndarray) -> np.ndarray:
        """The entry of each point, or -1. A potential without a name is also found under one that it took later."""
        if not np.array_equal(fingerprints, self._located[0]):
            self._located = fingerprints, self._search(fingerprints)
        return self._located[1].copy()

    def _search(self, fingerprints: np.ndarray) -> np.ndarray:
        entries = columns.find(self["fingerprint"], fingerprints)
        if len(self) and entries.min(initial=0) < 0:
            physics = self["physics_fingerprint"]
            renamed, missing = np.flatnonzero(self.has_bare_key & (physics != self["fingerprint"])), entries < 0
            if len(renamed):
                entries[missing] = columns.at(renamed, columns.find(physics[renamed], fingerprints[missing]), -1)
        return entries

    def sorted_by(self, inputs: Sequence[str]) -> np.ndarray:
        """The entries in that order."""
        ranks = [self._coded(name).codes for name in inputs]
        # Only potentials without a name, and the like, leave ties.
        order = columns.sorting(ranks, len(self))
        is_tied = np.ones(max(len(self) - 1, 0), bool)
        for ordered in (column[order] for column in ranks if not columns.is_repeated(column)):
            is_tied &= ordered[1:] == ordered[:-1]
        return columns.sorting([*ranks, self["key"]], len(self)) if is_tied.any() else order

    def _coded(self, name: str) -> Coded:
        values, codes = Coded.joined([block.coded[name] for block in self._blocks])
        return Coded(values, columns.take(codes, self._best))

    def _choose_the_best(self) -> None:
        keys, generations, age = self["key"], self["generation"], -self._coded("part").codes.astype(np.int32)
        shortfall = ~self["converged"], self["unconverged_error"], -self["unconverged_bond"]
        order = columns.sorting([keys, -generations, *shortfall, self["tol"], age], self._count)
        keys, generations = keys[order], generations[order]
        is_first = np.concatenate([[True], keys[1:] != keys[:-1]])
        firsts = np.flatnonzero(is_first)
        is_current = generations == generations[firsts][is_first.cumsum() - 1]
        attempted = np.minimum.reduceat(np.where(is_current, self.attempted_tol[order], np.inf), firsts)
        self._best, self.attempted_tol = order[firsts], columns.compact(attempted)
