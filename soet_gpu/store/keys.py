"""The identities of stored rows: `key` and `physics`, which docs/format.md defines, and their fingerprints."""

import hashlib
from collections.abc import Callable, Iterable
from functools import reduce
from operator import add, methodcaller
from typing import Any

import numpy as np

from ..data.columns import Coded, compact, differs, is_repeated, repeated
from ..data.identity import NEUTRAL, digest, identifying_column
from ..data.point import Label
from ..data.table import Table
from ..schema.inputs import POTENTIAL, Input, Role

_OF_FORMAT_1 = "filling", "U", "t", "boundary", "M", "dfa", "density", "method", "potential_digest"
_OF_FORMAT_2 = "first_impurity", "sz", "dfa_digest"
"""These formats fixed a place for each of their inputs. Later ones follow with their names."""


def digest_column(table: Table, source: Input, of_shapes: bool = False) -> np.ndarray:
    """For an input that is an array. It is empty without one, and a shape needs none."""
    if not table.command.takes(source) or source.name not in table.columns:
        return repeated("", len(table))
    arrays = table[source.name]
    is_given = arrays.lengths > 0
    if source is POTENTIAL and not of_shapes and is_given.any():
        is_given &= table["shape"] == ""
    if not is_given.any():
        return repeated("", len(table))
    digests = np.full(len(table), "", object)
    digests[is_given] = [digest(source, row) for row in arrays[is_given].tolist()]
    return digests


def coded_inputs(table: Table) -> dict[str, Coded]:
    """As `identity.fingerprints` takes them."""
    inputs = {name: table[name] for name in table.command.sorting}
    inputs |= {each.digest_column: digest_column(table, each) for each in table.command.array_inputs}
    return {name: Coded.of(column) for name, column in inputs.items()}


def stored_keys(table: Table, is_bare: np.ndarray | bool = False) -> dict[str, np.ndarray]:
    """The columns `key` and `physics`. Where `is_bare`, the key leaves out the name of the potential."""
    inputs = coded_inputs(table)
    inputs[POTENTIAL.digest_column] = Coded.of(digest_column(table, POTENTIAL, of_shapes=True))

    def text(name: str, shown: Callable[[Any], str] = str) -> np.ndarray:
        values, codes = inputs.get(name) or Coded.of(repeated(NEUTRAL[name], 1))
        texts = np.array(["|" + shown(value) for value in values.tolist()], object)
        return _short(Coded(texts, codes).decoded())

    def is_given(*names: str) -> np.ndarray:
        found = np.zeros(len(table), bool)
        for name in inputs.keys() & names:
            found |= differs(inputs[name].decoded(), np.array(NEUTRAL[name]))
        return _short(compact(found))

    parts = [text("L", _count), text("N", _count), *map(text, _OF_FORMAT_1)]
    parts.append(np.where(is_given(*_OF_FORMAT_2), reduce(add, map(text, _OF_FORMAT_2)), ""))
    for each in table.command.inputs:
        name = identifying_column(each)
        if each.role is Role.PHYSICS and name not in ("L", "N", *_OF_FORMAT_1, *_OF_FORMAT_2):
            parts.append(np.where(is_given(name), f"|{name}" + text(name), ""))
    physics = np.broadcast_to(_hashed(_join(table.command.name, parts)), len(table))
    is_named = is_given(*Label._fields) & ~np.asarray(is_bare)
    if not is_named.any():
        return {"key": physics, "physics": physics}
    label = text("potential_name"), text("shape"), text("strength", _optional(float)), text("seed", _optional(int))
    named = _hashed(_join(physics.astype(str).astype(object), label))
    return {"key": np.where(is_named, named, physics), "physics": physics}


def as_integers(keys: np.ndarray) -> np.ndarray:
    """The first 16 hex digits of each."""
    digits = np.ascontiguousarray(keys).view(np.uint8).reshape(len(keys), -1)[:, :16]
    halves = (digits & 15) + 9 * (digits >> 6)
    return np.ascontiguousarray(halves[:, ::2] << 4 | halves[:, 1::2]).view(">u8")[:, 0].astype(np.uint64)


def _short(column: np.ndarray) -> np.ndarray:
    """One entry, if it stands for all."""
    return column[:1] if is_repeated(column) else column


def _join(start: Any, texts: Iterable[np.ndarray]) -> np.ndarray:
    """From the end, where most texts are the same in all rows."""
    return start + reduce(lambda later, text: text + later, reversed(list(texts)))


def _hashed(texts: np.ndarray) -> np.ndarray:
    hashes = map(hashlib.sha256, map(methodcaller("encode", "utf-8", "backslashreplace"), texts.tolist()))
    return np.array(list(map(methodcaller("hexdigest"), hashes)), "S32")


def _count(value: float) -> str:
    """The infinite chain has L = N = 0."""
    return str(int(value)) if np.isfinite(value) else "0"


def _optional(kind: type) -> Callable[[float], str]:
    return lambda value: "None" if np.isnan(value) else str(kind(value))
