"""The time that an A100 would take, from counts and published rates. No card has confirmed it.

docs/gpu.md gives the formulas and the sources.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mps.kernels import gpu
from mps.kernels.program import Kernel, resolve

from .steps import Tasks, ceiling, moved_bytes, vector_passes
from .threads import WARP, block_paths

RANKS_ON_A_CARD = 2


@dataclass(frozen=True)
class Card:
    memory: float = 40e9
    bytes_per_second: float = 0.85 * 1555e9
    """Assumed: what a plain copy reaches of the peak."""
    bus_bytes_per_second: float = 25e9
    cache_bytes: float = 40e6
    cycles_per_second: float = 1.41e9
    multiprocessors: int = 108
    # Of one multiprocessor. The registers of our kernels leave room for 16 warps.
    resident_warps: int = 16
    shared_bytes: int = 164 * 1024
    instructions_per_cycle: float = 4
    arithmetic_per_cycle: float = 1
    """For a whole warp, which makes the card's peak of 9.7 TFLOP/s."""
    accesses_per_cycle: float = 0.5
    product_rates: tuple[tuple[int, float], ...] = (4, 0.3e12), (7, 0.94e12), (32, 5.5e12), (64, 7.7e12)
    """DBCSR's grouped products: rows, and FLOP a second."""
    eigh_seconds: tuple[tuple[int, float], ...] = (16, 0.07e-6), (32, 0.21e-6), (64, 1.5e-6)
    """EigenG-Batched: rows, and seconds for a matrix in a large batch."""
    lone_eigh_seconds: tuple[tuple[int, float], ...] = ((64, 0.9e-3),)
    """The same in a batch too small to fill the card."""
    launch_seconds: float = 5e-6
    wait_seconds: float = 10e-6
    switch_seconds: float = 50e-6
    """From one rank's work to the other's. These three are assumed."""


A100 = Card()
_CUPY_SECONDS = {"kernel": 1.9e-6, "matmul": 9e-6, "eigh": 88e-6, "concatenate": 94e-6, "solve": 163e-6}
_CUPY_SECONDS_OTHERWISE = 12e-6
"""What CuPy's calls cost the host, measured with the device mocked."""


class Launches(NamedTuple):
    """An entry for each launch of our kernels."""

    longest_seconds: np.ndarray
    """Of one block."""
    seconds_per_point: np.ndarray
    """On a full card."""
    kernel: np.ndarray

    @classmethod
    def of(cls, tasks: Tasks, card: Card = A100) -> "Launches":
        """A launch goes at the pace of whatever it exhausts first, and never beats the published kernels."""
        paths = block_paths(tasks)
        blocks = tasks.pieces / tasks.members
        warps = ceiling(tasks.members * tasks.threads, WARP)
        resident = np.minimum(card.resident_warps // warps, card.shared_bytes // (tasks.shared_bytes + 1024))
        block_seconds = blocks / card.multiprocessors / card.cycles_per_second
        demands = (
            block_seconds * paths.cycles / resident,
            block_seconds * paths.instructions / card.instructions_per_cycle,
            block_seconds * paths.arithmetic / card.arithmetic_per_cycle,
            block_seconds * paths.accesses / card.accesses_per_cycle,
            _memory_traffic(tasks, resident, card) / card.bytes_per_second,
            _published(tasks, card),
        )
        per_point = np.max([np.bincount(tasks.launch, tasks.share * demand) for demand in demands], axis=0)

        lone_eigh = np.where(tasks.kernel == Kernel.EIGH, _through(card.lone_eigh_seconds, tasks.rows, 2, 2), 0)
        longest, kernel = np.zeros(len(per_point)), np.zeros(len(per_point), int)
        np.maximum.at(longest, tasks.launch, np.maximum(paths.cycles / card.cycles_per_second, lone_eigh))
        kernel[tasks.launch] = tasks.kernel
        return cls(longest, per_point, kernel)

    def seconds(self, batch: int) -> np.ndarray:
        """The card empties before the next launch, which on average takes half as long as the longest block."""
        return np.maximum(self.longest_seconds, self.longest_seconds / 2 + batch * self.seconds_per_point)


class Model(NamedTuple):
    """Of one rank, whose host and card never work at the same time."""

    launches: Launches
    host_seconds: float
    host_seconds_per_point: float
    calls: int
    waits: int
    array_seconds_per_point: float
    card: Card = A100

    def parts(self, batch: int) -> dict[str, float]:
        """Seconds for a batch."""
        return {
            "host": self.host_seconds + batch * self.host_seconds_per_point,
            "latency": self.calls * self.card.launch_seconds + self.waits * self.card.wait_seconds,
            "kernels": float(self.launches.seconds(batch).sum()),
            "arrays": batch * self.array_seconds_per_point,
        }

    def seconds(self, batch: int) -> float:
        """For a rank that has the card to itself."""
        return sum(self.parts(batch).values())

    def shared_seconds(self, batch: int) -> float:
        """In which two ranks on one card do a batch each.

        A rank that wants the card finds the other one on it for the share of its time that it spends there, and then
        waits for as long as its own turn takes. That is a queue with random turns; even ones would do better.
        """
        host = self.parts(batch)["host"]
        card = self.seconds(batch) - host + self.waits * self.card.switch_seconds
        return host + card * (1 + card / (host + card))


@cache
def lanes_are_faster(batch: int, rows: int) -> bool:
    """What the timing of mps/kernels/gpu.py would find."""
    task_list = resolve(gpu.like_an_update(), [gpu.timed_bond(rows)], [])
    in_lanes, alone = (Launches.of(Tasks.of(task_list, lanes)).seconds(batch).sum() for lanes in (gpu.LANES, 1))
    return bool(in_lanes < alone)


def cupy_seconds(device_calls: int, routines: Mapping[str, int]) -> float:
    named = {name: routines.get(name, 0) for name in _CUPY_SECONDS}
    others = device_calls - sum(named.values())
    return sum(_CUPY_SECONDS[name] * calls for name, calls in named.items()) + _CUPY_SECONDS_OTHERWISE * others


def array_seconds(flops: float, device_bytes: float, bus_bytes: float, card: Card = A100) -> float:
    """For CuPy's own operations and our fused formulas, whose arithmetic gets the lowest rate of the products."""
    slowest = card.product_rates[0][1]
    return flops / slowest + device_bytes / card.bytes_per_second + bus_bytes / card.bus_bytes_per_second


def _memory_traffic(tasks: Tasks, resident: np.ndarray, card: Card) -> np.ndarray:
    """Bytes for one member. The cache serves the repeated reads of a product, and an eigenproblem if it can hold it."""
    vectors = 8 * vector_passes(tasks) * tasks.elements
    is_cached = 8 * tasks.elements * resident * card.multiprocessors <= card.cache_bytes
    is_scattered = tasks.members < tasks.lanes  # a block for one member of a pack uses a quarter of what it reads
    eigh = 8 * tasks.elements * (np.where(is_scattered, 16, 4) + np.where(is_cached, 0, 2.5 * tasks.rows))
    is_product = np.isin(tasks.kernel, [Kernel.PRODUCTS, Kernel.COPY])
    return np.select([is_product, tasks.kernel == Kernel.EIGH], [moved_bytes(tasks), eigh], vectors)


def _published(tasks: Tasks, card: Card) -> np.ndarray:
    """A product counts as the square one that does as much arithmetic on each number that it reads."""
    side = 2 * tasks.rows * tasks.columns / (tasks.rows + tasks.columns)
    products = tasks.flops / _through(card.product_rates, side, below=1, above=0)
    eigh = _through(card.eigh_seconds, tasks.rows, below=2, above=3)
    return np.select([tasks.kernel == Kernel.PRODUCTS, tasks.kernel == Kernel.EIGH], [products, eigh])


def _through(points: Sequence[tuple[int, float]], x: np.ndarray, below: int, above: int) -> np.ndarray:
    """Straight lines on logarithmic axes, with those slopes beyond the ends."""
    xs, ys = np.log(points).T
    x = np.log(x)
    return np.exp(np.interp(x, xs, ys) + below * np.minimum(x - xs[0], 0) + above * np.maximum(x - xs[-1], 0))
