"""One grid as its checked axes. Any of its combinations can be had as columns, by its number."""

import math
from collections import Counter
from collections.abc import Mapping, Sized
from functools import cache, cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..data.point import Point
from ..data.points import Points
from ..errors import InputError
from . import limits
from .electrons import Electrons
from .keywords import BEYOND_CHAINS, DEFAULTS, GRID_KEYS
from .landscapes import Landscapes
from .lattices import Lattices
from .methods import methods
from .values import choice, count, integers, items, number_array, numbers, single, within

_LONG_AXES = "U", "t", "N", "filling", "strength"
_NAMED_POSITIONS = ("centre", "center", "all")


def couplings(U: Any, t: Any, may_attract: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Checked values of U and t."""
    repulsions, hoppings = number_array("U", U), number_array("t", t)
    if repulsions.min() < 0 and not may_attract:
        raise InputError(
            f"U must not be negative, got {repulsions.min():g}, since the functionals describe repulsion; "
            "`soet hubbard` takes an attraction"
        )
    if hoppings.min() <= 0:
        raise InputError(f"t must be positive, got {hoppings.min():g}")
    within("t", hoppings, limits.SMALLEST_T, limits.LARGEST_T)
    within("U/t", [float(abs(repulsions).max()) / float(hoppings.min())], 0, limits.LARGEST_U_OVER_T)
    return repulsions, hoppings


def accuracy(options: Mapping[str, Any]) -> tuple[float, int]:
    """Checked values of tol and max_bond."""
    tols = within("tol", numbers("tol", options.get("tol", DEFAULTS["tol"])), limits.SMALLEST_TOL, limits.LARGEST_TOL)
    tol = single("tol", tols)
    bond = integers("max_bond", options.get("max_bond", 256 * max(2, round(-math.log10(tol)) - 1)))
    return tol, single("max_bond", within("max_bond", bond, 1, limits.LARGEST_BOND))


def require_within_limit(size: int) -> None:
    if size > limits.MOST_POINTS:
        raise InputError(f"the grid has {size:,} points or more, past the limit of {limits.MOST_POINTS:,}")


class _Layout(NamedTuple):
    """The families in order. Those with the same size and electrons are a block."""

    families: list[Point]
    block_starts: np.ndarray
    family_starts: np.ndarray
    """These two count the combinations at one U and t, and end with their total."""
    positions: np.ndarray
    """Of the first impurity. Each family has `position_counts` of them, from its entry of `position_starts`."""
    position_starts: np.ndarray
    position_counts: np.ndarray
    left_out: Counter[str]


class Axes:
    """From the slowest axis to the fastest: size, electrons, U, t, bonds, method, spin field, potential, position."""

    def __init__(self, command: str, options: Mapping[str, Any]) -> None:
        _check_keys(command, options)
        # Ranges are counted first, since a long one takes time to expand.
        require_within_limit(math.prod(count(key, options[key]) for key in _LONG_AXES if key in options))
        self._command, self._lattices = command, Lattices(options)
        sizes = self._lattices.sizes
        self._U, self._t = couplings(options["U"], options.get("t", 1), may_attract=command == "hubbard")
        any_spin = command in ("hubbard", "increments")
        self._electrons = Electrons(options, [L * width for L, width in sizes], any_spin)
        self._methods = methods(command, options, self._U, self._t)
        self._positions = _positions(options.get("first_impurity", 0))
        self._landscapes = Landscapes(options, sizes, float(self._t.min()))
        self._tol, self._max_bond = accuracy(options)

    @property
    def largest_size(self) -> int:
        """An upper bound on the number of combinations, which needs no layout."""
        sizes = self._lattices.sizes
        places = sum(L for L, _ in sizes) if "all" in self._positions else len(sizes) * len(self._positions)
        axes: list[Sized] = [self._electrons, self._U, self._t, self._lattices.bonds, self._methods, self._landscapes]
        return places * math.prod(map(len, axes)) * len(self._landscapes.spin_fields)

    @property
    def may_repeat(self) -> bool:
        """A name such as `auto` can stand for another value of its axis."""
        return max(len(self._lattices.bonds), len(self._methods), len(self._landscapes.kinds)) > 1

    @property
    def left_out(self) -> Counter[str]:
        """How many combinations have electrons that do not fit, by the reason. They get no number."""
        return self._layout.left_out

    def __len__(self) -> int:
        return int(self._layout.family_starts[-1]) * len(self._U) * len(self._t)

    def take(self, combinations: np.ndarray) -> Points:
        layout, coupling_count = self._layout, len(self._U) * len(self._t)
        block = np.searchsorted(layout.block_starts * coupling_count, combinations, "right") - 1
        start, size = layout.block_starts[block], np.diff(layout.block_starts)[block]
        coupling, in_block = np.divmod(combinations - start * coupling_count, size)
        family = np.searchsorted(layout.family_starts, start + in_block, "right") - 1
        potential, position = np.divmod(start + in_block - layout.family_starts[family], layout.position_counts[family])
        U, t = np.divmod(coupling, len(self._t))
        landscape, strength, seed = self._landscapes.at(potential)
        first = layout.positions[layout.position_starts[family] + position]
        everyone = Points(
            layout.families, self._landscapes.kinds, family, landscape, self._U[U], self._t[t], first, strength, seed
        )
        return everyone.take(slice(None))

    @cached_property
    def _layout(self) -> _Layout:
        variants = list(product(self._lattices.bonds, self._methods, self._landscapes.spin_fields))
        families, left_out, positions, stretches = [], Counter[str](), list[int](), []

        @cache
        def stretch(L: int, M: int, is_open: bool) -> tuple[int, int]:
            positions.extend(own := self._places(L, M, is_open))
            return len(positions) - len(own), len(own)

        for L, width in self._lattices.sizes:
            for electrons in self._electrons.at(L * width):
                if isinstance(electrons, str):
                    left_out[electrons] += len(self._U) * len(self._t) * len(variants) * len(self._landscapes)
                    continue
                for bonds, method, field in variants:
                    fields = electrons._asdict() | bonds.resolved(L, width, electrons)._asdict() | method._asdict()
                    fields |= {"U": 0.0, "t": 1.0, "tol": self._tol, "max_bond": self._max_bond, "spin_field": field}
                    if method.reference == "auto":
                        fields["reference"] = "uhf" if electrons.N == L * width else "lda"
                    families.append(Point(self._command, L, width=width, **fields))
                    stretches.append(stretch(L, method.M, fields["boundary"] == "open"))
        starts, counts = np.array(stretches, int).reshape(-1, 2).T
        bounds = np.concatenate([[0], counts.cumsum()]) * len(self._landscapes)
        return _Layout(families, bounds[:: len(variants)], bounds, np.array(positions, int), starts, counts, left_out)

    def _places(self, L: int, M: int, is_open: bool) -> list[int]:
        everywhere = range(max(1, L - M + 1 if is_open else L) if M else 1)
        named: dict[int | str, Any] = {"all": everywhere, "centre": [max(0, L // 2 - M // 2)]}
        return list(dict.fromkeys(place for entry in self._positions for place in named.get(entry, [entry])))


def _positions(value: Any) -> list[int | str]:
    found: list[int | str] = []
    for item in items("first_impurity", value):
        if item[0].isalpha():
            found.append(choice("first_impurity", item, _NAMED_POSITIONS).replace("center", "centre"))
        else:
            found += integers("first_impurity", item, 0, limits.LARGEST_L)
    return found


def _check_keys(command: str, options: Mapping[str, Any]) -> None:
    for key in (key for key in BEYOND_CHAINS if key in options and key not in GRID_KEYS[command]):
        takers = " and ".join(f"`soet {name}`" for name, keys in GRID_KEYS.items() if key in keys)
        cause = "has no spin field" if command == "increments" else "stays on chains, for which its functionals hold"
        raise InputError(f"`soet {command}` {cause}; {key} is for {takers}")
    for key in ("U",) if "hopping" in options else ("L", "U"):
        if key not in options:
            raise InputError(f"{key} is required: give -{key}, or set {key} in a campaign file")
