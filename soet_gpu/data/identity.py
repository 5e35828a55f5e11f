"""The fingerprints by which the points of a grid are found among stored results. They are part of the stored format.

A fingerprint is the sum, modulo 2⁶⁴, of a hash for each input that is not neutral. So it is worked out a column at a
time, and an input that a later release adds changes no earlier fingerprint.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..lattice.numbers import Numbers
from ..schema.inputs import INPUTS, POTENTIAL, Form, Input, Required, Role
from .columns import Coded, differs


def identifying_column(source: Input) -> str:
    """An array stands in an identity by its digest."""
    return source.digest_column if source.is_array else source.name


def _neutral_in_a_column(source: Input) -> Any:
    if source.is_array or source.form is Form.WORD_SET:
        return ""
    return np.nan if source.neutral is None else source.neutral


NEUTRAL = {
    identifying_column(each): _neutral_in_a_column(each) for each in INPUTS.values() if each.neutral is not Required
} | {POTENTIAL.name_column: ""}
_PHYSICS = [identifying_column(each) for each in INPUTS.values() if each.role is Role.PHYSICS]
_SHAPE = [each.name for each in INPUTS.values() if each.role is Role.SHAPE]


def digest(source: Input, values: np.ndarray) -> str:
    return "" if (values == source.neutral_entry).all() else Numbers.of(values).digest


class Fingerprints(NamedTuple):
    row: np.ndarray
    physics: np.ndarray
    """Without the name of the potential. Points that share it have the same numbers."""


def fingerprints(inputs: Mapping[str, Coded]) -> Fingerprints:
    """The `inputs` are as results give them, with digests for arrays. One that is missing is neutral."""
    common, shape = _sum(inputs, _PHYSICS), _sum(inputs, _SHAPE)
    name = _sum(inputs, [POTENTIAL.name_column])
    row = common + shape + name
    is_flat = "strength" in inputs and inputs["strength"].decoded() == 0
    if not (name.any() or np.any(is_flat)):
        return Fingerprints(row, row)
    return Fingerprints(row, np.where(is_flat, common, common + shape))


def _sum(inputs: Mapping[str, Coded], names: Iterable[str]) -> np.ndarray:
    total = np.zeros(len(inputs["U"].codes), np.uint64)
    for name in names:
        if name in inputs and (hashes := _hashes(name, inputs[name].values)).any():
            total += inputs[name].decoded(hashes)
    return total


def _hashes(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        texts = Coded.of(values)
        bits = texts.decoded(np.array([_text_bits(text) for text in texts.values.tolist()], np.uint64))
    else:
        bits = np.where(np.isnan(values), -np.inf, values + 0.0).view(np.uint64)
    hashes = _mixed(_mixed(bits) ^ np.uint64(_text_bits(name)))
    return hashes * differs(values, np.array(NEUTRAL[name], values.dtype)) if name in NEUTRAL else hashes


def _text_bits(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode(errors="backslashreplace")).digest()[:8])


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood)."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)
