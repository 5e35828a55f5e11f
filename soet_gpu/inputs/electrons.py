"""The electrons of a grid: their number, or the filling that gives it, and their spin."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from . import limits
from .values import integers, numbers, within

_FILLING_SLACK = 1e-5


class Count(NamedTuple):
    N: int
    filling: float
    sz: float


class Electrons:
    """With `any_spin`, a filling gives odd N if no size gives an even one, or if `sz` is set."""

    def __init__(self, options: Mapping[str, Any], sizes: Sequence[int], any_spin: bool) -> None:
        if "N" in options and "filling" in options:
            raise InputError("give N or filling, not both")
        self._counts = integers("N", options["N"], 0, 2 * limits.LARGEST_L) if "N" in options else []
        if (odd := [N for N in self._counts if N % 2]) and not any_spin:
            raise InputError(
                f"N must be even, got {odd[0]}, since SOET's functionals assume equal spins; the nearest are "
                f"{odd[0] - 1} and {odd[0] + 1}, and `soet hubbard` takes any N"
            )
        self._spins: Sequence[float | None] = numbers("sz", options["sz"]) if "sz" in options else [None]
        if wrong := [sz for sz in self._spins if sz and not (2 * sz).is_integer()]:
            raise InputError(f"sz must be a multiple of 1/2, not {wrong[0]:g}")
        self._steps: dict[float, int] = {}
        for filling in [] if self._counts else within("filling", numbers("filling", options.get("filling", 1)), 0, 2):
            steps = [1] if "sz" in options else [2, 1] if any_spin else [2]
            fitting = [step for step in steps if not all(isinstance(_at(L, filling, step), str) for L in sizes)]
            if not fitting:
                raise InputError(_at(sizes[0], filling, steps[-1]))
            self._steps[filling] = fitting[0]

    def __len__(self) -> int:
        return len(self._counts or self._steps) * len(self._spins)

    def at(self, L: int) -> Iterator[Count | str]:
        """Each choice, or the reason why it does not exist."""
        for found in [_at(L, filling, step) for filling, step in self._steps.items()] + [
            _fitted(L, N) for N in self._counts
        ]:
            for sz in self._spins:
                yield found if isinstance(found, str) else _with_spin(L, *found, sz)


def _fitted(L: int, N: int) -> tuple[int, float] | str:
    if not L:
        return "L = inf takes a filling, not N"
    return (N, N / L) if N <= 2 * L else f"N = {N} is more than twice the {L} sites"


def _at(L: int, filling: float, step: int) -> tuple[int, float] | str:
    if not L:
        return 0, filling
    N = step * round(filling * L / step)
    if abs(N / L - filling) <= _FILLING_SLACK:
        return N, N / L
    below = step * math.floor(filling * L / step)
    nearest = " and ".join(f"N = {count} (filling {count / L:.6g})" for count in (below, below + step))
    return f"filling {filling:g} gives no {'even' if step == 2 else 'whole'} N on {L} sites: the nearest are {nearest}"


def _with_spin(L: int, N: int, filling: float, sz: float | None) -> Count | str:
    lowest, highest = N % 2 / 2, min(N, 2 * L - N) / 2
    if sz is None or (abs(sz) <= highest and sz % 1 == lowest):
        return Count(N, filling, lowest if sz is None else sz)
    possible = f"|sz| runs from {lowest:g} to {highest:g} in steps of 1"
    return f"sz = {sz:g} is impossible for N = {N} on {L or 'inf'} sites, where {possible}"
