"""The lattices of a grid: their sizes, and the bonds that join their sites."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

from ..errors import InputError
from ..lattice.geometry import CLOSING_BOND, closed_shell_boundary
from ..lattice.numbers import Numbers
from . import limits
from .electrons import Count
from .hopping import hoppings
from .landscapes import in_folder
from .values import choices, integers, items, numbers, single


class Bonds(NamedTuple):
    boundary: str
    boundary_across: str = "open"
    t2: float = 0.0
    hopping: Numbers | None = None
    hopping_name: str = ""

    def resolved(self, L: int, width: int, count: Count) -> "Bonds":
        """With the boundary that `auto` stands for."""
        if not L:
            return self._replace(boundary="periodic")
        if self.boundary != "auto":
            return self
        return self._replace(boundary="open" if width > 1 else closed_shell_boundary(count.N, count.sz))


class Lattices:
    """Each of the `sizes` is a pair of L and the width. L = 0 stands for the infinite chain."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.sizes, self.bonds = _from_hopping(options) if "hopping" in options else (_sizes(options), _bonds(options))


def _sizes(options: Mapping[str, Any]) -> list[tuple[int, int]]:
    lengths, is_infinite = _counts("L", options["L"], 2, ("inf", "infinity", "∞"))
    widths, is_square = _counts("width", options.get("width", 1), 1, ("l",))
    if is_infinite and (is_square or widths != [1]):
        raise InputError("L = inf is for chains, and takes no width")
    longest = max(lengths, default=0)
    if (sites := longest * max(*widths, longest if is_square else 1, 1)) > limits.LARGEST_L:
        raise InputError(f"L × width = {sites:,} is past the limit of {limits.LARGEST_L:,} sites")
    sizes = [(L, width) for L in lengths for width in ([*widths, L] if is_square else widths)]
    return list(dict.fromkeys([*sizes, (0, 1)] if is_infinite else sizes))


def _counts(name: str, value: Any, least: int, words: tuple[str, ...]) -> tuple[list[int], bool]:
    """The whole numbers in `value`, and whether it also holds one of the `words`."""
    entries = items(name, value)
    plain = [entry for entry in entries if entry.lower() not in words]
    return integers(name, plain, least, limits.LARGEST_L) if plain else [], len(plain) < len(entries)


def _bonds(options: Mapping[str, Any]) -> list[Bonds]:
    along = choices("boundary", options.get("boundary", "auto"), ["auto", *CLOSING_BOND])
    across = choices("boundary_across", options.get("boundary_across", "open"), CLOSING_BOND)
    second = numbers("t2", options.get("t2", 0))
    if len(second) > limits.MOST_LATTICES:
        raise InputError(f"t2 has more values than the limit of {limits.MOST_LATTICES:,}")
    return [Bonds(*each) for each in product(along, across, second)]


def _from_hopping(options: Mapping[str, Any]) -> tuple[list[tuple[int, int]], list[Bonds]]:
    for key in ("width", "boundary", "boundary_across", "t2"):
        if str(options.get(key, "auto")) != "auto":
            raise InputError(f"hopping gives the whole lattice, so {key} cannot go with it")
    name, matrix, origin = single("hopping", hoppings(*in_folder(options["hopping"])))
    sites = len(matrix.values)
    if "L" in options and integers("L", options["L"]) != [sites]:
        raise InputError(f"{origin} has {sites} sites, so L must be {sites}, or left out")
    return [(sites, 1)], [Bonds("open", hopping=matrix, hopping_name=name)]
