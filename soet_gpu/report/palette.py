"""Colours and markers for the values of one input, and the legend that explains them."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D

from .labels import describe
from .style import COLOURS, LINE_WIDTH, METHOD_COLOURS, as_text

MOST_IN_A_LEGEND = len(COLOURS)
_MOST_MARKERS = 40
_SCALE = ListedColormap(colormaps["viridis"](np.linspace(0, 0.82, 256)))
_MARKERS = "os^Dv<>p"


class Palette:
    """A few values get distinct colours, and many numbers a colour `scale`. With no `key`, all take the `method`'s."""

    def __init__(self, key: str, values: Sequence[Any], method: str = "") -> None:
        self.key = key
        self._plain = METHOD_COLOURS.get(method, COLOURS[0])
        is_numeric = all(isinstance(value, int | float) and math.isfinite(value) for value in values)
        values = sorted(values) if is_numeric else values
        self._places = {value: place for place, value in enumerate(values)}
        self.scale = None
        colours: Any = COLOURS
        if len(values) > MOST_IN_A_LEGEND and is_numeric:
            self.scale = ScalarMappable(Normalize(values[0], values[-1]), _SCALE)
            colours = self.scale.to_rgba(np.array(values))
        elif key == "method":
            taken = {METHOD_COLOURS.get(value) for value in values}
            spare = cycle([colour for colour in COLOURS if colour not in taken] or COLOURS)
            colours = [METHOD_COLOURS.get(value) or next(spare) for value in values]
        elif len(values) > MOST_IN_A_LEGEND:
            colours = colormaps["turbo"](np.linspace(0, 1, len(values)))
        self._colours = dict(zip(values, colours, strict=False))

    def look(self, value: Any, points: int) -> dict[str, Any]:
        """Open markers of different shapes keep curves visible where they coincide."""
        has_markers = points == 1 or (points <= _MOST_MARKERS and not self.scale)
        place = 0 if self.scale else self._places.get(value, 0)
        return {
            "color": self._colours.get(value, self._plain),
            "marker": _MARKERS[place % len(_MARKERS)] if has_markers else "",
            "markersize": 5 if points < _MOST_MARKERS / 2 else 3.5,
            "fillstyle": "none",
            "linewidth": LINE_WIDTH,
        }

    def legend(self) -> list[Line2D]:
        if self.scale:
            return []
        return [Line2D([], [], label=self._label(value), **self.look(value, 1)) for value in self._places]

    def _label(self, value: Any) -> str:
        return as_text(describe({self.key: value}, in_full=True)) or "none"
