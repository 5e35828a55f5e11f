"""The potentials of a grid: files, or a shape that serves any L."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.columns import repeated
from ..data.points import Landscape
from ..errors import InputError
from ..lattice.shapes import SHAPES
from . import limits
from .potential import potentials
from .sources import Named
from .values import choices, integer_array, number_array, within


class InFolder(NamedTuple):
    """What a campaign file gives as its potential."""

    source: Any
    folder: Path


def in_folder(value: Any) -> InFolder:
    return value if isinstance(value, InFolder) else InFolder(value, Path())


class Landscapes:
    """Checked for all the `sizes`, and for the `smallest_t`."""

    def __init__(self, options: Mapping[str, Any], sizes: Sequence[tuple[int, int]], smallest_t: float) -> None:
        if "shape" in options and "potential" in options:
            raise InputError("give shape or potential, not both")
        self._files: list[Named] = []
        self._shapes = choices("shape", options["shape"], SHAPES) if "shape" in options else []
        if "seed" in options and "disorder" not in self._shapes:
            raise InputError("seed needs --shape disorder")
        if ("strength" in options) != bool(self._shapes):
            raise InputError("shape and strength go together, as in --shape trap --strength 4")
        self._strengths = number_array("strength", options["strength"]) if self._shapes else np.zeros(0)
        self._seeds = within("seed", integer_array("seed", options.get("seed", 0)), 0, limits.LARGEST_SEED)
        if self._shapes and (0, 1) in sizes:
            raise InputError("a shape needs a finite L")
        if "potential" in options:
            self._files = potentials(*in_folder(options["potential"]), sizes)
        named = potentials(*in_folder(options["spin_field"]), sizes, "spin field") if "spin_field" in options else []
        fields = [field if field.values.any() else None for _, field, _ in named]
        self.spin_fields = list(dict.fromkeys(fields)) or [None]
        largest = max(abs(x).max(initial=0) for x in (self._strengths, *(file.numbers.values for file in self._files)))
        within("the largest |v|/t", [float(largest) / smallest_t], 0, limits.LARGEST_V_OVER_T)

    @cached_property
    def kinds(self) -> list[Landscape]:
        """A potential that vanishes everywhere is none."""
        files = [Landscape(numbers if numbers.values.any() else None, name) for name, numbers, _ in self._files]
        return files or [Landscape(shape=shape) for shape in self._shapes] or [Landscape()]

    def __len__(self) -> int:
        return int(self._samples().sum()) * len(self._strengths) or len(self._files) or 1

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kind, the strength and the seed of each of these potentials."""
        if not self._shapes:
            return places, repeated(np.nan, len(places)), repeated(np.nan, len(places))
        samples = self._samples()
        ends = samples.cumsum() * len(self._strengths)
        kind = np.searchsorted(ends, places, "right")
        strength, seed = np.divmod(places - ends[kind] + samples[kind] * len(self._strengths), samples[kind])
        has_seed = np.array([shape == "disorder" for shape in self._shapes])[kind]
        return kind, self._strengths[strength], np.where(has_seed, self._seeds[seed], np.nan)

    def _samples(self) -> np.ndarray:
        """Of each shape at one strength."""
        return np.array([len(self._seeds) if shape == "disorder" else 1 for shape in self._shapes], int)
