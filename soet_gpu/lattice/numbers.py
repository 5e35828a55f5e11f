"""Potentials, fields and hopping matrices, known by their values."""

import hashlib
from dataclasses import dataclass, field
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Numbers:
    """An array that can be hashed. Two with the same values are the same, wherever they came from."""

    digest: str
    values: np.ndarray = field(compare=False, repr=False)
    spread: float = field(compare=False)
    """The largest value minus the smallest."""

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        values = np.asarray(values, dtype="<f8") + 0.0  # -0.0 becomes 0.0
        values.flags.writeable = False
        return cls(hashlib.sha256(values.tobytes()).hexdigest()[:24], values, float(np.ptp(values)))
