"""Site-occupation embedding theory for the Hubbard model. All that `__all__` does not list is private."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .version import __version__

if TYPE_CHECKING:
    from .api import exact, functional, increments, lieb, load, solve, sweep
    from .report.functions import average, compare, converge, eos, plot, to_frame
    from .schema.results import HubbardResult, IncrementsResult, LiebResult, Result

if sys.platform == "win32":
    raise SystemExit("soet-gpu runs on Linux, and is untried on macOS. On Windows, install it under WSL 2.")

__all__ = [
    "HubbardResult",
    "IncrementsResult",
    "InputError",
    "LiebResult",
    "Result",
    "__version__",
    "average",
    "compare",
    "converge",
    "eos",
    "exact",
    "functional",
    "increments",
    "lieb",
    "load",
    "plot",
    "solve",
    "sweep",
    "to_frame",
]
_REPORTS = ("average", "compare", "converge", "eos", "plot", "to_frame")


def __getattr__(name: str) -> Any:
    # Importing late keeps NumPy out of `soet --help`, and lets MPI ranks set its thread count first.
    if name in __all__:
        return getattr(import_module(".report.functions" if name in _REPORTS else ".api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
