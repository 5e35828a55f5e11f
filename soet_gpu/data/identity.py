"""The fingerprints by which the points of a grid are found among stored results. They are part of the stored format.

A fingerprint is the sum, modulo 2⁶⁴, of a hash for each input that differs from its default. So it is worked out a
column at a time, and an input that a later release adds changes no earlier fingerprint.
"""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .columns import Coded, differs
from .point import Point

DIGESTS = {"potential": "potential_digest", "hopping": "hopping_digest", "spin_field": "spin_field_digest"}
"""Inputs that are arrays, and the columns of text that stand for them. A shape needs no digest."""
_PHYSICS = (
    *("L", "N", "filling", "U", "t", "boundary", "M", "dfa", "density", "method", "first_impurity", "sz", "dfa_digest"),
    *("width", "boundary_across", "t2", "states", "measure", "order", "reference", *DIGESTS.values()),
)
_SHAPE = "shape", "strength", "seed"
DEFAULTS: dict[str, Any] = {
    **Point._field_defaults,
    **dict.fromkeys(("measure", "dfa_digest", "potential_name", "shape", *DIGESTS.values()), ""),
    **dict.fromkeys(("strength", "seed"), np.nan),
}


class Fingerprints(NamedTuple):
    row: np.ndarray
    physics: np.ndarray
    """Without the name of the potential. Points that share it have the same numbers."""


def fingerprints(inputs: Mapping[str, Coded]) -> Fingerprints:
    """The `inputs` are as results give them. One that is missing has its default."""
    common, shape, name = (_sum(inputs, names) for names in (_PHYSICS, _SHAPE, ["potential_name"]))
    row = common + shape + name
    is_flat = "strength" in inputs and inputs["strength"].decoded() == 0
    return Fingerprints(row, np.where(is_flat, common, common + shape) if name.any() or np.any(is_flat) else row)


def _sum(inputs: Mapping[str, Coded], names: Any) -> np.ndarray:
    total = np.zeros(len(inputs["U"].codes), np.uint64)
    for name in (name for name in names if name in inputs):
        if (hashes := _hashes(name, inputs[name].values)).any():
            total += inputs[name].decoded(hashes)
    return total


def _hashes(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        texts = Coded.of(values)
        bits = texts.decoded(np.array([_text_bits(text) for text in texts.values.tolist()], np.uint64))
    else:
        bits = np.where(np.isnan(values), -np.inf, values + 0.0).view(np.uint64)
    hashes = _mixed(_mixed(bits) ^ np.uint64(_text_bits(name)))
    return hashes * differs(values, np.array(DEFAULTS[name], values.dtype)) if name in DEFAULTS else hashes


def _text_bits(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode(errors="backslashreplace")).digest()[:8])


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood)."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)
