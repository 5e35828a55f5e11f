"""The works by which a device is judged."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mps.devices.device import Device
from soet_gpu.campaign.compute import compute
from soet_gpu.campaign.runner import Campaign, Options
from soet_gpu.inputs.grid import expand
from soet_gpu.methods.method import method_of
from soet_gpu.parallel.ranks import Ranks

LARGEST_BATCH = 65_536


class Work(NamedTuple):
    command: str
    options: dict
    batches: tuple[int, ...]
    large_batch: int
    """The model scales its counts up."""
    cpu_batch: int
    """One at which a core is near its best rate."""
    suits_the_standin: bool = True
    """Whether the stand-in can run its CUDA source thread by thread within minutes."""

    def grid(self, batch: int):
        """U is spread over 1 to 9, or closely round the work's own value."""
        spread = (np.arange(batch) + 0.5) / batch
        U = self.options["U"] + 0.2 * (spread - 0.5) if "U" in self.options else 1 + 8 * spread
        return expand(self.command, [self.options | {"U": U}]).points

    def solve(self, batch: int, device: Device, clock: Callable[[], float]) -> tuple[float, np.ndarray]:
        """The time for one batch, and its energies. These arrive on the host, so the device has finished."""
        points = self.grid(batch).whole()
        started = clock()
        results = compute(points, device)
        seconds = clock() - started
        energies = results["energy_per_site"]
        if not np.isfinite(energies).all():
            raise RuntimeError(f"a point failed on the {device.description}: {set(results['message'])}")
        return seconds, energies

    def campaign_seconds(self, batch: int, clock: Callable[[], float]) -> float:
        """For one batch on the card, with its planning and saving."""
        points = self.grid(batch)
        with tempfile.TemporaryDirectory() as folder:
            options = Options(device="gpu", output=Path(folder), batch_size=batch)
            started = clock()
            Campaign(points, options, Ranks(), print).run()
            return clock() - started

    @property
    def planned_bytes(self) -> float:
        """That a campaign sets aside for a point."""
        return max(method_of(point.command).cost(point).memory for point in self.grid(8).whole())

    def core_seconds(self, cpu: Device, clock: Callable[[], float]) -> float:
        """For each point: the better of two runs."""
        return min(self.solve(self.cpu_batch, cpu, clock)[0] for _ in range(2)) / self.cpu_batch


WORKS = {
    "m1": Work("run", {"L": 32, "N": 24}, (1, 16, 256), 4096, 1024),
    "long": Work("run", {"L": 160, "N": 120}, (16, 256), 512, 256),
    "m2": Work("run", {"L": 32, "N": 24, "M": 2, "dfa": "ibalda"}, (8,), 128, 64),
    "m3": Work("run", {"L": 32, "N": 24, "M": 3, "dfa": "ibalda"}, (8,), 32, 8),
    "m5": Work("run", {"L": 32, "U": 4, "M": 5, "dfa": "ibalda"}, (1,), 4, 1, False),
    "ring": Work("hubbard", {"L": 32, "U": 4, "method": "dmrg", "max_bond": 500}, (1,), 3, 1, False),
}
