"""Tables, fits and figures in Python."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import InputError
from .inputs.text import shown
from .results import AnyResult

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


def to_frame(results: Iterable[AnyResult]) -> "pandas.DataFrame":
    """A row per point and a column per field. An array fills one cell. It needs the pandas extra.

    >>> soet_gpu.to_frame(soet_gpu.sweep(L=8, U=[1, 2]))[["L", "U", "converged"]]
       L    U  converged
    0  8  1.0       True
    1  8  2.0       True
    """
    try:
        import pandas
    except ImportError as error:
        raise _NoPandas("to_frame needs pandas; run `pip install pandas`, or install the pandas extra") from error
    from .results import FIELD_NAMES

    return pandas.DataFrame(
        [{name: getattr(result, name) for name in FIELD_NAMES[type(result)]} for result in _listed(results)]
    )


def plot(results: Iterable[AnyResult], x: str | None = None, y: str | None = None) -> "Figure":
    """A field `y` against an input `x`, which default to the energy and to what varies most. Arrays go against sites.

    >>> figure = soet_gpu.plot(soet_gpu.sweep(L=8, U="0:4"), y="double_occupation")
    >>> figure.savefig("double_occupation.pdf")
    """
    from .report.plots import plot_results

    return plot_results(_listed(results), x, y, warnings.warn)


class _NoPandas(InputError, ImportError):
    pass


def _listed(results: Any) -> list[Any]:
    found = [results] if isinstance(results, AnyResult) else list(results) if np.iterable(results) else [None]
    if not all(isinstance(result, AnyResult) for result in found):
        raise InputError(f"expected results as sweep or load gives them, got {shown(results)}")
    return found
