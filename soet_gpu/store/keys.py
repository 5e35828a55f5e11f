"""The identities of stored rows: `key` and `physics`, which docs/format.md defines, and their fingerprints."""

import hashlib
from collections.abc import Callable, Iterable
from functools import reduce
from operator import add, methodcaller
from typing import Any

import numpy as np

from ..data.columns import Coded, compact, differs, is_repeated, repeated
from ..data.identity import DEFAULTS, DIGESTS
from ..data.point import Label
from ..data.results import INPUTS, LiebResult
from ..data.table import Table
from ..lattice.numbers import Numbers

_SINCE_FORMAT_3 = (
    *("width", "boundary_across", "t2", "hopping_digest", "spin_field_digest", "states", "measure", "order"),
    "reference",
)


def digest_column(table: Table, name: str, of_shapes: bool = False) -> np.ndarray:
    """For an input that is an array. It is empty without one, and the potential of `lieb` is no input."""
    if name not in table.columns or table.kind is LiebResult:
        return repeated("", len(table))
    is_given = table[name].lengths > 0
    if name == "potential" and not of_shapes and is_given.any():
        is_given &= table["shape"] == ""
    if not is_given.any():
        return repeated("", len(table))
    digests = np.full(len(table), "", object)
    digests[is_given] = [Numbers.of(row).digest if row.any() else "" for row in table[name][is_given].tolist()]
    return digests


def coded_inputs(table: Table) -> dict[str, Coded]:
    """As `identity.fingerprints` takes them."""
    inputs = {name: table[name] for name in INPUTS if name in table.columns}
    inputs |= {digest: digest_column(table, name) for name, digest in DIGESTS.items()}
    return {name: Coded.of(column) for name, column in inputs.items()}


def stored_keys(command: str, table: Table, is_bare: np.ndarray | bool = False) -> dict[str, np.ndarray]:
    """The columns `key` and `physics`. Where `is_bare`, the key leaves out the name of the potential."""
    inputs = coded_inputs(table) | {"potential_digest": Coded.of(digest_column(table, "potential", of_shapes=True))}

    def text(name: str, shown: Callable[[Any], str] = str) -> np.ndarray:
        values, codes = inputs.get(name) or Coded.of(repeated(DEFAULTS[name], 1))
        return _short(Coded(np.array(["|" + shown(value) for value in values.tolist()], object), codes).decoded())

    def is_given(*names: str) -> np.ndarray:
        given = (differs(inputs[x].decoded(), np.array(DEFAULTS[x])) for x in names if x in inputs)
        return _short(compact(reduce(np.logical_or, given, np.zeros(len(table), bool))))

    parts = [text("L", _count), text("N", _count)]
    parts += map(text, ("filling", "U", "t", "boundary", "M", "dfa", "density", "method", "potential_digest"))
    of_format_2 = "first_impurity", "sz", "dfa_digest"
    parts.append(np.where(is_given(*of_format_2), reduce(add, map(text, of_format_2)), ""))
    parts += [np.where(is_given(name), f"|{name}" + text(name), "") for name in _SINCE_FORMAT_3]
    physics = np.broadcast_to(_hashed(_join(command, parts)), len(table))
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
