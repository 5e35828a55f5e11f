"""The device and the memory of each process of a job."""

import socket
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mps.devices.device import CPU, Device, DeviceError, KernelError, has_card, open_gpu
from mps.kernels import are_wanted
from mps.kernels.self_test import require_sound_kernels

from ..errors import InputError
from ..parallel.allotment import memory_per_worker
from ..parallel.ranks import Ranks, own_ranks
from .pacing import Worker

_MOST_RANKS_NAMED = 4


class Resources(NamedTuple):
    description: str
    host: str
    card: str
    """Empty on a CPU."""
    memory: float
    trouble: str
    """Why there is no GPU, if one was asked for."""
    has_card: bool
    host_memory: float = 0.0
    """Beside a card."""
    fault: str = ""
    """Why the card's kernels cannot be used. It ends the job."""


def check_kernel_switch() -> None:
    try:
        are_wanted()
    except ValueError as error:
        raise InputError(str(error)) from error


def open_device(name: str, ranks: Ranks) -> tuple[Device, Resources]:
    """For `auto`, `cpu` or `gpu`. Where no GPU works, it is the CPU."""
    check_kernel_switch()
    host, memory, trouble = socket.gethostname(), memory_per_worker(ranks.local_size), ""
    if name != "cpu":
        try:
            device = open_gpu(ranks.local_rank)
            require_sound_kernels(device)
            return device, Resources(device.description, host, device.card(), device.free_memory(), "", True, memory)
        except KernelError as error:
            return CPU, Resources(CPU.description, host, "", memory, "", True, fault=str(error))
        except DeviceError as error:
            trouble = str(error)
    return CPU, Resources(CPU.description, host, "", memory, trouble, bool(trouble) and has_card())


_device = CPU


def open_worker(name: str) -> Resources:
    """On another rank. Its device serves all later calls."""
    global _device
    _device, resources = open_device(name, own_ranks())
    return resources


def worker_device() -> Device:
    return _device


def workers_at(places: Sequence[Resources], name: str, note: Callable[[str], None]) -> list[Worker | None]:
    """Ranks on one card share its memory. A rank that lacks the GPU it was asked to use gets no work."""
    for rank, place in enumerate(places):
        if place.fault:
            raise InputError(f"rank {rank} on {place.host}: {place.fault}")
    sharing = Counter((place.host, place.card) for place in places if place.card)
    if name == "gpu" and not sharing:
        raise InputError(f"cannot use a GPU: {places[0].trouble}")
    lacking = [(rank, place) for rank, place in enumerate(places) if place.trouble and (sharing or place.has_card)]
    for trouble in dict.fromkeys(place.trouble for _, place in lacking):
        ranks = [f"rank {rank} on {place.host}" for rank, place in lacking if place.trouble == trouble]
        who = ", ".join(ranks[:_MOST_RANKS_NAMED])
        if len(ranks) > _MOST_RANKS_NAMED:
            who += f" and {len(ranks) - _MOST_RANKS_NAMED} more"
        fate = "it gets no work" if name == "gpu" else "it computes on the CPU"
        note(
            f"no GPU for {who}, so {fate}: {trouble}"
            if len(places) > 1
            else f"this machine's GPU goes unused: {trouble}"
        )

    def worker(place: Resources) -> Worker | None:
        if place.card:
            return Worker("gpu", place.memory / sharing[place.host, place.card], place.host_memory)
        return None if name == "gpu" else Worker("cpu", place.memory)

    return list(map(worker, places))
