"""Any number of curves, told apart by colours and by panels. None is ever left out."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import messages
from .curves import Curve, draw, legend, write_limits
from .labels import describe, varied
from .palette import MOST_IN_A_LEGEND, Palette
from .style import Page, as_text, axis_label, title_page, title_panel

MOST_PANELS_ON_A_PAGE = 20
_MOST_COLUMNS = 4
_Panel = tuple[tuple[tuple[str, Any], ...], list[Curve]]


class Chart(NamedTuple):
    """If the curves `need_room`, only methods share a panel, since a common scale would flatten each curve."""

    curves: Sequence[Curve]
    x_label: str
    y_label: str
    need_room: bool = False

    @property
    def size(self) -> int:
        return len(self.curves)

    def pages(self, per_page: float = MOST_PANELS_ON_A_PAGE) -> Iterator[Figure]:
        values = self._varied_values()
        coloured = self._coloured_key(values)
        keys = sorted((key for key in values if key != coloured), key=lambda key: (key != "quantity", key == "method"))
        places = {key: {value: place for place, value in enumerate(values[key])} for key in keys}
        panels = defaultdict(list)
        for curve in sorted(self.curves, key=lambda curve: [places[key][curve.inputs[key]] for key in keys]):
            panels[tuple((key, curve.inputs[key]) for key in keys)].append(curve)
        columns = len(values[keys[-1]]) if keys else 1
        if columns > _MOST_COLUMNS:
            columns = min(_MOST_COLUMNS, math.ceil(len(panels) ** 0.5))
        size = len(panels) if len(panels) <= per_page else int(per_page) // columns * columns
        palette = Palette(coloured, values.get(coloured, []), self.curves[0].inputs.get("method", ""))
        listed = list(panels.items())
        for first in range(0, len(listed), size):
            yield self._page(listed[first : first + size], min(columns, len(listed)), palette)

    def draw(self, panel: Axes) -> None:
        """All curves in the user's own axes, with a colour for each."""
        keys = [key for key in self._varied_values() if key != "quantity"]
        curves = self.curves
        key = keys[0] if len(keys) == 1 else "method" if keys else ""
        if len(keys) > 1:
            names = [describe({key: curve.inputs[key] for key in keys}, in_full=True) for curve in curves]
            curves = [curve._replace(inputs={"method": name}) for curve, name in zip(curves, names, strict=True)]
        values = list(dict.fromkeys(curve.inputs[key] for curve in curves)) if key else []
        palette = Palette(key, values, curves[0].inputs.get("method", ""))
        _fill(panel, curves, palette)
        panel.set_xlabel(self.x_label)
        panel.set_ylabel(self.curves[0].inputs.get("quantity", self.y_label))
        warnings = [f"Warning: {text}" for text in _warnings(curves)]
        title_panel(panel, as_text(". ".join(filter(None, (self._title(), *warnings)))), None, columns=70)
        if palette.scale:
            panel.figure.colorbar(palette.scale, ax=panel, label=self._scale_label(key))
        if entries := palette.legend() + legend(curves):
            panel.legend(handles=entries, frameon=False, fontsize=8)

    def _varied_values(self) -> dict[str, list[Any]]:
        inputs = [curve.inputs for curve in self.curves]
        return {key: list(dict.fromkeys(row[key] for row in inputs)) for key in varied(inputs)}

    def _coloured_key(self, values: dict[str, list[Any]]) -> str:
        """Methods are best compared within a panel. But an input with many values would take too many panels."""
        keys = [key for key in values if key != "quantity"]
        panels = len({tuple(curve.inputs[key] for key in values if key != "method") for curve in self.curves})
        richest = max(keys, key=lambda key: (len(values[key]), key == "U"), default="")
        if panels > MOST_PANELS_ON_A_PAGE:
            return richest
        if "method" in keys and (self.need_room or len(values[richest]) <= MOST_IN_A_LEGEND):
            return "method"
        return "" if self.need_room else richest

    def _title(self) -> str:
        keys = varied([curve.inputs for curve in self.curves])
        return describe({key: value for key, value in self.curves[0].inputs.items() if key not in (*keys, "quantity")})

    def _scale_label(self, key: str) -> str:
        return axis_label(key, all(curve.inputs.get("t") == 1 for curve in self.curves))

    def _page(self, panels: Sequence[_Panel], columns: int, palette: Palette) -> Figure:
        rows = math.ceil(len(panels) / columns)
        figure = Page(figsize=(2.4 + 3.0 * columns, 1.4 + 2.6 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(panels))]
        y_labels = [curves[0].inputs.get("quantity", self.y_label) for _, curves in panels]
        for place, (panel, (inputs, curves)) in enumerate(zip(axes, panels, strict=True)):
            colours = _fill(panel, curves, palette)
            write_limits(panel, curves, colours)
            own = describe({key: value for key, value in inputs if key != "quantity"}, in_full=True)
            title_panel(panel, as_text(own), place if len(panels) > 1 else None)
            if place + columns >= len(panels):
                panel.set_xlabel(self.x_label)
            if not place % columns or y_labels[place] != y_labels[place - 1]:
                panel.set_ylabel(y_labels[place])
        shown = [curve for _, curves in panels for curve in curves]
        if palette.scale:
            figure.colorbar(palette.scale, ax=axes, label=self._scale_label(palette.key), aspect=35, shrink=0.9)
        if entries := palette.legend() + legend(shown):
            across = min(len(entries), int(figure.get_figwidth() / 1.5))
            figure.set_figheight(figure.get_figheight() + 0.2 * (len(entries) // across))
            figure.legend(handles=entries, loc="outside lower center", ncols=across, frameon=False, fontsize=9)
        title_page(figure, self._title(), _warnings(shown))
        return figure


def _fill(panel: Axes, curves: Sequence[Curve], palette: Palette) -> list[Any]:
    """Draw the `curves`, and return their colours. Methods share one exact answer, which is then black."""
    looks = [palette.look(curve.inputs.get(palette.key), len(curve.x)) for curve in curves]
    for curve, look in zip(curves, looks, strict=True):
        draw(panel, curve, look, "black" if palette.key in ("method", "first_impurity", "") else look["color"])
    panel.grid(alpha=0.25)
    if not isinstance(curves[0].x[0], str) and panel.get_xscale() == "linear":
        panel.locator_params(axis="x", nbins=5, integer=all(float(x).is_integer() for x in curves[0].x))
        panel.ticklabel_format(axis="x", scilimits=(-2, 5), useMathText=True)
    panel.tick_params(labelsize=8)
    if panel.get_yscale() == "linear":
        panel.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True, useOffset=False)
    return [look["color"] for look in looks]


def _warnings(curves: Sequence[Curve]) -> list[str]:
    return messages.distinct(warning for curve in curves for warning in curve.warnings)
