"""The time that an A100 would take, from counts and published rates. No card has confirmed it.

docs/gpu.md gives the formulas and the sources.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mps.kernels import launches
from mps.kernels.program import Kernel, TaskShapes


@dataclass(frozen=True)
class Card:
    memory: float = 40e9
    bytes_per_second: float = 1555e9
    bus_bytes_per_second: float = 25e9
    resident_threads: int = 108 * 512
    """108 multiprocessors, each with registers for 512 threads of our kernel."""
    product_rates: tuple[tuple[int, float], ...] = (4, 0.3e12), (7, 0.94e12), (32, 5.5e12), (64, 7.7e12)
    """DBCSR's grouped products: rows, and FLOP a second."""
    eigh_seconds: tuple[tuple[int, float], ...] = (16, 0.07e-6), (32, 0.21e-6), (64, 1.5e-6)
    """EigenG-Batched: rows, and seconds for a matrix in a large batch."""
    seconds_per_thread_flop: float = 4 / 1.41e9
    """Assumed: a multiply-add that waits for the last one takes eight cycles."""
    launch_seconds: float = 5e-6
    wait_seconds: float = 10e-6
    """These two are assumed."""


A100 = Card()
_CUPY_SECONDS = {"kernel": 1.9e-6, "matmul": 9e-6, "eigh": 88e-6, "concatenate": 94e-6, "solve": 163e-6}
_CUPY_SECONDS_OTHERWISE = 12e-6
"""What CuPy's calls cost the host, measured with the device mocked."""


class Step(NamedTuple):
    shapes: TaskShapes
    lanes: int
    share: float
    """Of the batch, that takes part in it."""


class Launches(NamedTuple):
    """An entry for each launch of our kernels."""

    longest_thread_flops: np.ndarray
    seconds_per_point: np.ndarray
    """On a full card."""

    @classmethod
    def of(cls, steps: Sequence[Step], card: Card = A100) -> "Launches":
        return cls(*np.array([row for step in steps if len(step.shapes.kernel) for row in _launches(step, card)]).T)


class Model(NamedTuple):
    """The host and the card are taken never to work at the same time."""

    launches: Launches
    host_seconds: float
    host_seconds_per_point: float
    latency_seconds: float
    """Of all launches and waits."""
    array_seconds_per_point: float
    card: Card = A100

    def parts(self, batch: int) -> dict[str, float]:
        """Seconds for a batch. A launch lasts as long as its longest thread, or as its work on a full card."""
        longest, per_point = self.launches
        return {
            "host": self.host_seconds + batch * self.host_seconds_per_point,
            "latency": self.latency_seconds,
            "kernels": float(np.maximum(longest * self.card.seconds_per_thread_flop, batch * per_point).sum()),
            "arrays": batch * self.array_seconds_per_point,
        }

    def seconds(self, batch: int) -> float:
        return sum(self.parts(batch).values())


def cupy_seconds(device_calls: int, routines: Mapping[str, int]) -> float:
    named = {name: routines.get(name, 0) for name in _CUPY_SECONDS}
    others = device_calls - sum(named.values())
    return sum(_CUPY_SECONDS[name] * calls for name, calls in named.items()) + _CUPY_SECONDS_OTHERWISE * others


def array_seconds(flops: float, device_bytes: float, bus_bytes: float, card: Card = A100) -> float:
    """For CuPy's own operations and our fused formulas, whose arithmetic gets the lowest rate of the products."""
    slowest = card.product_rates[0][1]
    return flops / slowest + device_bytes / card.bytes_per_second + bus_bytes / card.bus_bytes_per_second


def moved_bytes(shapes: TaskShapes) -> np.ndarray:
    """For one member, if each task reads and writes its numbers once and no cache helps."""
    operands = shapes.layers * shapes.depth * (shapes.rows + shapes.columns)
    passes = np.choose(shapes.kernel, [1, 2, 2, 2, 4 + shapes.depth, 2])
    return 8 * (passes * shapes.elements + np.where(shapes.kernel == Kernel.PRODUCTS, operands, 0))


def _launches(step: Step, card: Card) -> list[tuple[float, float]]:
    """The published rates are those of other kernels, so ours are also charged for the threads that they hold."""
    shapes, cuts = step.shapes, launches.cut(step.shapes, step.lanes)
    found = launches.launches(shapes, cuts)
    owner = np.searchsorted([launch.end for launch in found], cuts.pieces.cumsum())
    width, members, threads = np.array([(each.width, each.members, each.threads) for each in found]).T
    flops = launches.thread_flops(shapes, cuts, threads[owner])
    in_all, longest = np.bincount(owner, flops * cuts.pieces), np.zeros(len(found))
    np.maximum.at(longest, owner, flops)

    held = -(-members * threads // 32) * 32 / members  # whole warps
    occupied = in_all * held * card.seconds_per_thread_flop / card.resident_threads
    published = np.bincount(owner, np.maximum(_published(shapes, card), moved_bytes(shapes) / card.bytes_per_second))
    return list(zip(np.where(width == 1, in_all, longest), step.share * np.maximum(occupied, published), strict=True))


def _published(shapes: TaskShapes, card: Card) -> np.ndarray:
    """A product counts as the square one that does as much arithmetic on each number that it reads."""
    side = 2 * shapes.rows * shapes.columns / (shapes.rows + shapes.columns)
    products = shapes.flops / _through(card.product_rates, side, below=1, above=0)
    eigh = _through(card.eigh_seconds, shapes.rows, below=2, above=3)
    return np.select([shapes.kernel == Kernel.PRODUCTS, shapes.kernel == Kernel.EIGH], [products, eigh])


def _through(points: Sequence[tuple[int, float]], x: np.ndarray, below: int, above: int) -> np.ndarray:
    """Straight lines on logarithmic axes, with those slopes beyond the ends."""
    (xs, ys), x = np.log(points).T, np.log(x)
    return np.exp(np.interp(x, xs, ys) + below * np.minimum(x - xs[0], 0) + above * np.maximum(x - xs[-1], 0))
