"""The potentials of a grid: files, or a shape that serves any L."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..lattice.numbers import Numbers
from ..lattice.shapes import SHAPES, shaped_potentials
from ..point import Label
from . import limits
from .potential import potentials
from .sources import Named
from .values import choices, integers, numbers, within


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
        self._strengths = numbers("strength", options["strength"]) if self._shapes else []
        self._seeds = within("seed", integers("seed", options.get("seed", 0)), 0, limits.LARGEST_SEED)
        if self._shapes and (0, 1) in sizes:
            raise InputError("a shape needs a finite L")
        if "potential" in options:
            self._files = potentials(*in_folder(options["potential"]), sizes)
        named = potentials(*in_folder(options["spin_field"]), sizes, "spin field") if "spin_field" in options else []
        fields = [field if field.values.any() else None for _, field, _ in named]
        self.spin_fields = list(dict.fromkeys(fields)) or [None]
        largest = max([0, *map(abs, self._strengths), *(abs(file.numbers.values).max() for file in self._files)])
        within("the largest |v|/t", [float(largest) / smallest_t], 0, limits.LARGEST_V_OVER_T)

    def __len__(self) -> int:
        samples = sum(len(self._seeds) if shape == "disorder" else 1 for shape in self._shapes)
        return len(self._files) or samples * len(self._strengths) or 1

    def at(self, L: int, width: int) -> Iterator[tuple[Numbers | None, Label]]:
        """A potential that vanishes everywhere is none."""
        if not self._files and not self._shapes:
            yield None, Label()
        for name, potential, _ in self._files:
            yield potential if potential.values.any() else None, Label(name)
        for shape, strength in product(self._shapes, self._strengths):
            for seed in self._seeds if shape == "disorder" else [None]:
                (values,) = shaped_potentials(shape, L, width, strength, seed or 0)
                yield Numbers.of(values) if values.any() else None, Label("", shape, strength, seed)
