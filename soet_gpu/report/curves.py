"""A curve with all that belongs to it, and how it is drawn into a panel."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .layout import with_error
from .style import LINE_WIDTH, as_text

_MOST_ERROR_BARS = 40
_MOST_LIMITS_WRITTEN = 3


class Extrapolation(NamedTuple):
    """A fit, and its value at x = 0."""

    x: np.ndarray
    y: np.ndarray
    limit: float
    uncertainty: float


class Curve(NamedTuple):
    inputs: dict[str, Any]
    """The method, if any, is one text under `method`. A `quantity` is the label of the curve's own y axis."""
    x: Sequence[Any]
    y: np.ndarray
    spread: np.ndarray | None = None
    """The standard error of a mean."""
    exact: tuple[Sequence[Any], np.ndarray] | None = None
    impurities: Sequence[int] = ()
    """Places among its points, as are the next."""
    warned: Sequence[int] = ()
    warnings: Sequence[str] = ()
    extrapolation: Extrapolation | None = None
    is_joined: bool = True


def draw(panel: Axes, curve: Curve, look: dict[str, Any], exact_colour: Any) -> None:
    x, colour = np.array([as_text(x) if isinstance(x, str) else x for x in curve.x]), look["color"]
    if not curve.is_joined or curve.extrapolation:
        look = look | {"linestyle": "", "marker": look["marker"] or "."}
    panel.plot(x, curve.y, **look)
    if curve.spread is not None and len(x) > _MOST_ERROR_BARS:
        panel.fill_between(x, curve.y - curve.spread, curve.y + curve.spread, color=colour, alpha=0.25, linewidth=0)
    elif curve.spread is not None:
        panel.errorbar(x, curve.y, curve.spread, fmt="none", ecolor=colour, elinewidth=LINE_WIDTH, alpha=0.6)
    if curve.exact:
        marker = "_" if len(curve.exact[0]) == 1 else ""
        panel.plot(*curve.exact, "--", color=exact_colour, linewidth=LINE_WIDTH, marker=marker, markersize=20)
    if len(curve.impurities):
        panel.plot(x[list(curve.impurities)], curve.y[list(curve.impurities)], "o", color=colour, markersize=5)
    if len(curve.warned):
        panel.plot(x[list(curve.warned)], curve.y[list(curve.warned)], "x", color="black", markersize=7)
    if fit := curve.extrapolation:
        panel.plot(fit.x, fit.y, color=colour, linewidth=LINE_WIDTH)
        panel.errorbar(0, fit.limit, fit.uncertainty, fmt="*", color=colour, markersize=8, capsize=3, zorder=3)


def write_limits(panel: Axes, curves: Sequence[Curve], colours: Sequence[Any]) -> None:
    """An error bar is often too short to see, so the numbers stand in the panel."""
    entries = []
    for curve, colour in zip(curves, colours, strict=True):
        if fit := curve.extrapolation:
            text = str(with_error(fit.limit, fit.uncertainty)).replace("-", "−")
            entries.append(Line2D([], [], linestyle="", color=colour, label=f"limit {text}"))
    if 0 < len(entries) <= _MOST_LIMITS_WRITTEN:
        panel.legend(handles=entries, fontsize=8, frameon=False, handlelength=0, labelcolor="linecolor")


def legend(curves: Sequence[Curve]) -> list[Line2D]:
    """Entries for the kinds of lines and marks that the `curves` have."""
    kinds: dict[str, tuple[bool, dict[str, Any]]] = {
        "fit": (any(curve.extrapolation for curve in curves), {}),
        "limit": (any(curve.extrapolation for curve in curves), {"linestyle": "", "marker": "*"}),
        "exact": (any(curve.exact for curve in curves), {"linestyle": "--"}),
        "impurities": (any(len(curve.impurities) for curve in curves), {"linestyle": "", "marker": "o"}),
        "standard error": (any(curve.spread is not None for curve in curves), {"linestyle": "", "marker": "|"}),
        "has a warning": (any(len(curve.warned) for curve in curves), {"linestyle": "", "marker": "x"}),
    }
    return [
        Line2D([], [], color="black", linewidth=LINE_WIDTH, label=name, **look)
        for name, (is_used, look) in kinds.items()
        if is_used
    ]
