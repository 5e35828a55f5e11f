"""The instructions of our kernels, read from the machine code that NVRTC makes for an A100.

NVIDIA's disassembler says from which line, through which inlined calls, each instruction comes. A branch backwards
closes a loop. So the instructions of any routine can be told apart by how many loops they lie in.
"""

import re
import subprocess
from collections import Counter
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gpu_compilers
from mps.kernels.build import SOURCE

DISASSEMBLER_WHEEL = "nvidia-cuda-nvdisasm"
_ORIGIN = re.compile(r'\s*//## File "([^"]+)", line (\d+)')
_INSTRUCTION = re.compile(r"\s*/\*[0-9a-f]+\*/\s+(?:@!?\w+\s+)?(\w+)(.*);")
_LABEL = re.compile(r"\.L_x_\d+")
_ARITHMETIC = {"DFMA", "DMUL", "DADD", "DSETP"}
_LOADS, _STORES = {"LD", "LDG", "LDS", "LDL"}, {"ST", "STG", "STS", "STL"}


class Instruction(NamedTuple):
    place: int
    operation: str
    lines: frozenset[str]
    """The text of its own line of source, and of each call through which it was inlined."""
    loops: tuple[int, ...]
    """Where each loop around it starts, from the outermost on."""


class Mix(NamedTuple):
    """Counts of instructions."""

    instructions: float
    arithmetic: float
    """In double precision."""
    multiply_adds: float
    loads: float
    stores: float

    @classmethod
    def of(cls, code: Iterable[Instruction]) -> "Mix":
        operations = [instruction.operation for instruction in code]
        kinds = _ARITHMETIC, {"DFMA"}, _LOADS, _STORES
        return cls(len(operations), *(sum(operation in kind for operation in operations) for kind in kinds))


class Routine(list[Instruction]):
    """Some instructions of a kernel."""

    def through(self, text: str) -> "Routine":
        """Those that come from, or through, a line with that `text`."""
        found = Routine(each for each in self if any(text in line for line in each.lines))
        if not found:
            raise LookupError(f"no instruction comes through {text!r}; the model no longer fits the kernels' source")
        return found

    def without(self, *texts: str) -> "Routine":
        return Routine(each for each in self if not any(text in line for line in each.lines for text in texts))

    def at_depth(self, depth: int) -> Mix:
        """Of those within so many loops."""
        return Mix.of(each for each in self if len(each.loops) == depth)

    def within(self, text: str) -> "Routine":
        """All that lies between the first and the last instruction that come through a line with that `text`."""
        found = self.through(text)
        return Routine(each for each in self if found[0].place <= each.place <= found[-1].place)

    def innermost(self, text: str) -> Mix:
        """The whole body of the deepest loop round a line with that `text`. Of several, it is the most unrolled."""
        counts = Counter(each.loops for each in self.through(text))
        loop = max(counts, key=lambda loops: (len(loops), counts[loops]))
        return Mix.of(each for each in self if each.loops == loop)


def can_be_read() -> bool:
    has_compiler = any(map(gpu_compilers.wheel_files, gpu_compilers.NVRTC_WHEELS.values()))
    return has_compiler and "nvdisasm" in gpu_compilers.wheel_files(DISASSEMBLER_WHEEL)


@cache
def kernels() -> dict[str, Routine]:
    """By the name of their entry point."""
    if not can_be_read():
        raise SystemExit(f"the model reads the machine code; pip install nvidia-cuda-nvrtc {DISASSEMBLER_WHEEL}")
    disassembler = gpu_compilers.wheel_files(DISASSEMBLER_WHEEL)["nvdisasm"]
    command = [disassembler, "--print-code", "--print-line-info-inline", gpu_compilers.for_an_a100()]
    listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    _, *parts = re.split(r"(?m)^\.text\.mps_(\w+):$", listing)
    return {name: _parsed(text) for name, text in zip(parts[::2], parts[1::2], strict=True)}


def _parsed(listing: str) -> Routine:
    found: list[tuple[str, frozenset[str]]] = []
    labels, loop_ends = {}, {}
    origin, newer_origin = frozenset[str](), set[str]()
    for line in listing.splitlines():
        if match := _ORIGIN.match(line):
            newer_origin.add(_source_line(Path(match[1]).name, int(match[2])))
        elif match := _LABEL.match(line):
            labels[match[0]] = len(found)
        elif match := _INSTRUCTION.match(line):
            if newer_origin:
                origin, newer_origin = frozenset(newer_origin), set()
            target = _LABEL.search(match[2])
            if match[1] == "BRA" and target and target[0] in labels:
                loop_ends[labels[target[0]]] = len(found)
            found.append((match[1], origin))
    starts = np.array(sorted(loop_ends))
    ends = np.array([loop_ends[start] for start in starts])
    return Routine(
        Instruction(place, operation, lines, tuple(starts[(starts <= place) & (place <= ends)].tolist()))
        for place, (operation, lines) in enumerate(found)
    )


@cache
def _source_line(name: str, number: int) -> str:
    path = SOURCE / name
    return path.read_text().splitlines()[number - 1] if path.exists() else ""
