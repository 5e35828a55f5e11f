"""Any number of curves, told apart by one colour scale and by panels. None is ever left out."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .labels import describe, varied
from .style import AXIS_LABELS, METHOD_COLOURS, SPARE_COLOURS

MOST_PANELS_ON_A_PAGE = 20
_MOST_COLUMNS, _MOST_IN_A_LEGEND, _MOST_MARKERS = 4, 8, 40
_SCALE = ListedColormap(colormaps["viridis"](np.linspace(0, 0.82, 256)))
_MARKERS = "os^Dv<>p"


class Curve(NamedTuple):
    inputs: dict[str, Any]
    """The method, if any, is one text under `method`."""
    x: Sequence[Any]
    y: np.ndarray
    spread: np.ndarray | None = None
    """The standard error of a mean."""
    exact: tuple[Sequence[Any], np.ndarray] | None = None
    marked: Sequence[int] = ()
    """The places of the impurities among its points."""
    limit: tuple[float, float] | None = None
    """A value at x = 0, and its uncertainty."""
    is_scattered: bool = False


def pages(
    curves: Sequence[Curve], x_label: str, y_label: str, per_page: float = MOST_PANELS_ON_A_PAGE
) -> Iterator[Figure]:
    keys = varied([curve.inputs for curve in curves])
    values = {key: list(dict.fromkeys(curve.inputs[key] for curve in curves)) for key in keys}
    coloured = _coloured_key(values)
    panel_keys = sorted((key for key in keys if key != coloured), key=lambda key: (key != "quantity", key == "method"))
    panels = defaultdict(list)
    for curve in sorted(curves, key=lambda curve: [values[key].index(curve.inputs[key]) for key in panel_keys]):
        panels[tuple((key, curve.inputs[key]) for key in panel_keys)].append(curve)
    across = len(values[panel_keys[-1]]) if panel_keys else 1
    columns = min(
        len(panels), across if 1 < across <= _MOST_COLUMNS else min(_MOST_COLUMNS, math.ceil(len(panels) ** 0.5))
    )
    size = len(panels) if len(panels) <= per_page else int(per_page) // columns * columns
    title = describe({key: value for key, value in curves[0].inputs.items() if key not in keys})
    for first in range(0, len(panels), size):
        page = list(panels.items())[first : first + size]
        yield _page(page, columns, _Palette(coloured, values.get(coloured, []), curves[0]), title, x_label, y_label)


def _coloured_key(values: dict[str, list[Any]]) -> str:
    """Methods are best compared within a panel. But an input with many values would take too many panels."""
    keys = [key for key in values if key != "quantity"]
    richest = max(keys, key=lambda key: (len(values[key]), key == "U"), default="")
    others = math.prod(len(values[key]) for key in keys if key != "method")
    return (
        "method"
        if "method" in keys and others <= MOST_PANELS_ON_A_PAGE and len(values[richest]) <= _MOST_IN_A_LEGEND
        else richest
    )


class _Palette:
    def __init__(self, key: str, values: list[Any], first: Curve) -> None:
        self._key, spare = key, cycle(SPARE_COLOURS)
        self._plain = METHOD_COLOURS.get(first.inputs.get("method", ""), SPARE_COLOURS[0])
        is_numeric = all(isinstance(value, int | float) and math.isfinite(value) for value in values)
        self._values = sorted(values) if is_numeric else values
        self._norm = Normalize(min(values), max(values)) if is_numeric and len(values) > _MOST_IN_A_LEGEND else None
        if self._norm:
            self._colours = {value: _SCALE(self._norm(value)) for value in values}
        elif key == "method":
            self._colours = {value: METHOD_COLOURS.get(value) or next(spare) for value in values}
        else:
            self._colours = dict(zip(self._values, map(tuple, _SCALE(np.linspace(0, 1, len(values)))), strict=True))

    def look(self, value: Any, points: int) -> dict[str, Any]:
        """Unlike widths and open markers keep curves visible where they coincide."""
        place = self._values.index(value) if self._key and not self._norm else 0
        marker = _MARKERS[place % len(_MARKERS)] if points <= _MOST_MARKERS and not (self._norm and points > 1) else ""
        size = max(3.0, 6 - place * 0.9) if points < _MOST_MARKERS / 3 else max(2.0, 4 - place * 0.6)
        return {
            "color": self._colours.get(value, self._plain),
            "marker": marker,
            "markersize": size,
            "fillstyle": "none",
            "linewidth": 1.2 if self._norm or len(self._values) < 2 else 0.8 + 1.8 * 0.55**place,
        }

    def of(self, curve: Curve) -> dict[str, Any]:
        return self.look(curve.inputs.get(self._key), len(curve.x))

    def exact_colour(self, curve: Curve) -> Any:
        return "black" if self._key in ("method", "first_impurity", "") else self.of(curve)["color"]

    def explain(self, figure: Figure, axes: list[Axes], more: list[Line2D]) -> None:
        if self._norm:
            label = AXIS_LABELS.get(self._key, self._key)
            figure.colorbar(ScalarMappable(self._norm, _SCALE), ax=axes, label=label, aspect=35, shrink=0.9)
        labels = {
            value: describe({self._key: value}, in_full=True) or "none" for value in self._values if not self._norm
        }
        handles = [
            Line2D([], [], label=_as_text(label), **self.look(value, 1)) for value, label in labels.items()
        ] + more
        if handles:
            figure.legend(
                handles=handles,
                loc="outside lower center",
                ncols=min(len(handles), int(figure.get_figwidth() / 1.6)),
                frameon=False,
                fontsize=9,
            )


def _page(
    panels: list[tuple[Any, list[Curve]]], columns: int, palette: _Palette, title: str, x_label: str, y_label: str
) -> Figure:
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(2.9 + 2.9 * columns, 1.9 + 2.3 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(panels))]
    for place, (panel, (inputs, curves)) in enumerate(zip(axes, panels, strict=True)):
        for curve in curves:
            _draw(panel, curve, palette)
        own = dict(inputs)
        quantity = own.pop("quantity", "")
        panel.set_title(textwrap.fill(_as_text(describe(own, in_full=True)), 44), fontsize=9)
        panel.set_xlabel(x_label if place + columns >= len(panels) else "")
        panel.set_ylabel("" if place % columns and "quantity" not in dict(inputs) else f"{quantity}{y_label}")
        panel.grid(alpha=0.25)
        if not isinstance(curves[0].x[0], str):
            panel.locator_params(axis="x", nbins=5, integer=all(float(x).is_integer() for x in curves[0].x))
        panel.tick_params(labelsize=8)
        panel.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True, useOffset=False)
    every = [curve for _, curves in panels for curve in curves]
    extras: dict[str, tuple[bool, dict[str, Any]]] = {
        "exact": (any(curve.exact for curve in every), {"linestyle": "--", "linewidth": 1}),
        "impurities": (any(len(curve.marked) for curve in every), {"linestyle": "", "marker": "o"}),
        "limit": (any(curve.limit for curve in every), {"linestyle": "", "marker": "*"}),
        "standard error": (any(curve.spread is not None for curve in every), {"linewidth": 6, "alpha": 0.25}),
    }
    palette.explain(
        figure,
        axes,
        [Line2D([], [], color="black", label=name, **look) for name, (is_used, look) in extras.items() if is_used],
    )
    figure.suptitle(textwrap.fill(_as_text(title), int(12 * figure.get_figwidth())), fontsize=10)
    return figure


def _draw(panel: Axes, curve: Curve, palette: _Palette) -> None:
    look = palette.of(curve)
    x = [_as_text(value) if isinstance(value, str) else value for value in curve.x]
    if isinstance(x[0], str) or curve.is_scattered:
        look |= {"linestyle": "", "marker": look["marker"] or "."}
    panel.plot(x, curve.y, **look)
    if curve.spread is not None and len(x) > 1:
        panel.fill_between(
            x, curve.y - curve.spread, curve.y + curve.spread, color=look["color"], alpha=0.25, linewidth=0
        )
    elif curve.spread is not None:
        panel.errorbar(x, curve.y, curve.spread, color=look["color"], alpha=0.25, elinewidth=6)
    if curve.exact:
        marker = "_" if len(curve.exact[0]) == 1 else ""
        panel.plot(
            *curve.exact, color=palette.exact_colour(curve), linestyle="--", linewidth=1, marker=marker, markersize=20
        )
    if len(curve.marked):
        panel.plot(
            [x[place] for place in curve.marked], curve.y[list(curve.marked)], "o", color=look["color"], markersize=5
        )
    if curve.limit:
        panel.errorbar(0, *curve.limit, fmt="*", color=look["color"], capsize=3)


def _as_text(text: str) -> str:
    """Matplotlib would take the dollars in a file's name for a formula."""
    return text.replace("$", r"\$")
