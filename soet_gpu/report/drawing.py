"""Curves on pages: one look for all figures, with colours and panels to tell any number of curves apart."""

import io
import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter

from ..schema.fields import Field, repeating
from ..schema.inputs import INPUTS
from .fonts import with_fonts
from .labels import describe, distinct_warnings, varied, without
from .layout import with_error

LINE_WIDTH = 1.3
# From the palettes of Okabe and Ito, and of Paul Tol, which colour-blind readers can tell apart.
METHOD_COLOURS = {
    "exact": "#000000",
    "iBALDA(0)": "#999999",
    "iBALDA(1)": "#0072B2",
    "iBALDA(2)": "#56B4E9",
    "iBALDA(3)": "#CC79A7",
    "SIAM-BALDA": "#009E73",
    "2L-BALDA": "#D55E00",
    "lieb-bethe(1)": "#5E3C99",
    "lieb-bethe(2)": "#999933",
    "learned(0)": "#44AA99",
    "learned(1)": "#882255",
    "learned(2)": "#E69F00",
    "learned(3)": "#117733",
}
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#5E3C99", "#CC79A7", "#56B4E9", "#999933", "#661100")
_SCALE = ListedColormap(colormaps["viridis"](np.linspace(0, 0.82, 256)))
_MARKERS = "os^Dv<>p"
_SUPERSCRIPTS = str.maketrans("−-0123456789", "⁻⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_MOST_PANELS_ON_A_PAGE, _MOST_COLUMNS = 20, 4
_MOST_IN_A_LEGEND = len(COLOURS)
_MOST_MARKERS, _MOST_ERROR_BARS, _MOST_LIMITS_WRITTEN = 40, 40, 3
_LINE, _CHARACTER, _GAP = 0.17, 0.072, 0.12
"""The height of a line of text, the width of a digit, and the space between things, all in inches."""


class Page(Figure):
    """A figure that a notebook shows whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png", dpi=100)
        return stream.getvalue()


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


class _Panel(NamedTuple):
    inputs: dict[str, Any]
    """Those that tell it from the other panels."""
    curves: list[Curve]


class Chart(NamedTuple):
    """Curves with the same axes. None is ever left out."""

    curves: Sequence[Curve]
    x_label: str
    y_label: str
    need_room: bool = False
    """If so, only methods share a panel, since a common scale would flatten each curve."""
    together: str = ""
    """The input whose values must share a panel, where it varies."""

    @property
    def size(self) -> int:
        return len(self.curves)

    def pages(self, per_page: float = _MOST_PANELS_ON_A_PAGE) -> Iterator[Figure]:
        values = self._varied_values()
        coloured = self._coloured_key(values)
        palette = _Palette(coloured, values.pop(coloured, []), self.curves[0].inputs.get("method", ""))
        keys = sorted(values, key=lambda key: (key != "quantity", key == "method"))
        panels = self._panels({key: values[key] for key in keys})
        columns = len(values[keys[-1]]) if keys else 1
        if columns > _MOST_COLUMNS:
            columns = min(_MOST_COLUMNS, math.ceil(len(panels) ** 0.5))
        size = len(panels) if len(panels) <= per_page else int(per_page) // columns * columns
        for first in range(0, len(panels), size):
            yield self._page(panels[first : first + size], min(columns, len(panels)), palette)

    def draw(self, panel: Axes) -> None:
        """All curves in the user's own axes, with a colour for each."""
        keys = [key for key in self._varied_values() if key != "quantity"]
        curves, key = self.curves, keys[0] if keys else ""
        if len(keys) > 1:
            names = [describe({key: curve.inputs[key] for key in keys}, in_full=True) for curve in curves]
            curves = [curve._replace(inputs={"method": name}) for curve, name in zip(curves, names, strict=True)]
            key = "method"
        values = list(dict.fromkeys(curve.inputs[key] for curve in curves)) if key else []
        palette = _Palette(key, values, curves[0].inputs.get("method", ""))
        _fill(panel, curves, palette)
        panel.set_xlabel(self.x_label)
        panel.set_ylabel(self.curves[0].inputs.get("quantity", self.y_label))
        warnings = [f"Warning: {text}" for text in _warnings(curves)]
        title_panel(panel, ". ".join(filter(None, (self._title(), *warnings))), None, columns=70)
        if palette.scale:
            panel.figure.colorbar(palette.scale, ax=panel, label=self._scale_label(key))
        if entries := _legend(palette, curves):
            _make_legible(panel.legend(handles=entries, frameon=False, fontsize=8))

    def _varied_values(self) -> dict[str, list[Any]]:
        inputs = [curve.inputs for curve in self.curves]
        return {key: list(dict.fromkeys(row[key] for row in inputs)) for key in varied(inputs)}

    def _coloured_key(self, values: dict[str, list[Any]]) -> str:
        """Methods are best compared within a panel. But an input with many values would take too many panels."""
        if self.together in values:
            return self.together
        keys = [key for key in values if key != "quantity"]
        panels = len({tuple(curve.inputs[key] for key in values if key != "method") for curve in self.curves})
        richest = max(keys, key=lambda key: (len(values[key]), key == "U"), default="")
        if panels > _MOST_PANELS_ON_A_PAGE:
            return richest
        if "method" in keys and (self.need_room or len(values[richest]) <= _MOST_IN_A_LEGEND):
            return "method"
        return "" if self.need_room else richest

    def _panels(self, values: dict[str, list[Any]]) -> list[_Panel]:
        """One for each combination of the `values` that has curves, in their order."""
        places = {key: {value: place for place, value in enumerate(own)} for key, own in values.items()}
        by_place = defaultdict(list)
        for curve in self.curves:
            by_place[tuple(places[key][curve.inputs[key]] for key in values)].append(curve)
        groups = [by_place[place] for place in sorted(by_place)]
        return [_Panel({key: curves[0].inputs[key] for key in values}, curves) for curves in groups]

    def _title(self) -> str:
        keys = varied([curve.inputs for curve in self.curves])
        return describe(without(self.curves[0].inputs, *keys, "quantity"))

    def _scale_label(self, key: str) -> str:
        *_, field = repeating(INPUTS[key])
        return axis_label(field, all(curve.inputs.get("t") == 1 for curve in self.curves))

    def _page(self, panels: Sequence[_Panel], columns: int, palette: "_Palette") -> Figure:
        figure = Page()
        figure.set_layout_engine("none")  # whatever the user's rcParams say
        axes = figure.subplots(math.ceil(len(panels) / columns), columns, squeeze=False).ravel().tolist()
        while len(axes) > len(panels):
            axes.pop().remove()
        y_labels = [curves[0].inputs.get("quantity", self.y_label) for _, curves in panels]
        for place, (panel, (inputs, curves)) in enumerate(zip(axes, panels, strict=True)):
            _write_limits(panel, curves, _fill(panel, curves, palette))
            title = describe(without(inputs, "quantity"), in_full=True)
            title_panel(panel, title, place if len(panels) > 1 else None)
            if place + columns >= len(panels):
                panel.set_xlabel(self.x_label, fontsize=9)
            if not place % columns or y_labels[place] != y_labels[place - 1]:
                panel.set_ylabel(y_labels[place], fontsize=9)
        shown = [curve for panel in panels for curve in panel.curves]
        if palette.scale:
            bar = figure.colorbar(palette.scale, figure.add_axes((0, 0, 1, 1)), format=_Numbers(-3, 4))
            bar.set_label(self._scale_label(palette.key), fontsize=9)
            bar.ax.tick_params(labelsize=8)
            bar.ax.yaxis.get_offset_text().set(fontsize=8, horizontalalignment="left")
        _lay_out(figure, axes, columns, self._title(), _warnings(shown), _legend(palette, shown))
        return figure


def _lay_out(
    figure: Figure, panels: Sequence[Axes], columns: int, title: str, warnings: Sequence[str], entries: list[Line2D]
) -> None:
    """Size the page to its panels, in inches. Matplotlib's own layout measures every text, and takes far longer."""
    panel_width, panel_height = (4.6, 3.1) if len(panels) == 1 else (2.7, 2.3)
    numbers = max(_widest_number(panel) for panel in panels) * _CHARACTER + _GAP
    left = numbers + max(_height_of(panel.get_ylabel()) for panel in panels) + 2 * _GAP
    words = max(len(tick.get_text()) for tick in panels[0].get_xticklabels()) if panels[0].xaxis.have_units() else 0
    ticks = _LINE + _GAP + words * _CHARACTER / 2  # words stand at 30°
    below = ticks + max(_height_of(panel.get_xlabel()) for panel in panels) + _GAP / 2
    above = max(_height_of(panel.get_title("left")) for panel in panels) + _GAP
    if any(panel.yaxis.get_major_formatter().get_offset() for panel in panels):
        above += _LINE
    cell_width, cell_height = left + panel_width, below + panel_height + above
    grid_width, grid_height = columns * cell_width, math.ceil(len(panels) / columns) * cell_height

    colour_bars = figure.axes[len(panels) :]
    width = grid_width + (1.4 if colour_bars else 0.3)
    legend_height = _add_legend(figure, entries, width) if entries else 0.0
    heading = page_title(title, warnings, width)
    height = legend_height + grid_height + heading.height + _GAP
    figure.set_size_inches(width, height)
    figure.suptitle(heading.text, y=1 - _GAP / height, fontsize=10, fontfamily=heading.fonts)

    def place(axes: Axes, *box: float) -> None:
        axes.set_position(tuple(np.divide(box, [width, height, width, height])))

    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        bottom = legend_height + grid_height - (row + 1) * cell_height + below
        place(panel, column * cell_width + left, bottom, panel_width, panel_height)
        panel.xaxis.set_label_coords(0.5, -ticks / panel_height)
        panel.yaxis.set_label_coords(-numbers / panel_width, 0.5)
    for bar in colour_bars:
        place(bar, grid_width + 0.2, legend_height + below, 0.12, grid_height - below - above)


def _widest_number(panel: Axes) -> int:
    """On its y axis, in characters."""
    return max(map(len, panel.yaxis.get_major_formatter().format_ticks(list(panel.yaxis.get_majorticklocs()))))


def _height_of(text: str) -> float:
    return len(text.splitlines()) * _LINE


def _add_legend(figure: Figure, entries: list[Line2D], width: float) -> float:
    """At the foot of the page. Returns its height."""
    widest = max(len(str(entry.get_label())) for entry in entries) * _CHARACTER + 0.6
    across = min(len(entries), max(1, int(width / widest)))
    _make_legible(figure.legend(handles=entries, loc="lower center", ncols=across, frameon=False, fontsize=9))
    return math.ceil(len(entries) / across) * 0.2 + _GAP


class _Palette:
    """A few values get distinct colours, and many numbers a colour `scale`. With no `key`, all take the `method`'s."""

    def __init__(self, key: str, values: Sequence[Any], method: str = "") -> None:
        self.key = key
        self._plain = METHOD_COLOURS.get(method, COLOURS[0])
        is_numeric = all(isinstance(value, int | float) and math.isfinite(value) for value in values)
        values = sorted(values) if is_numeric else values
        self._places = {value: place for place, value in enumerate(values)}
        self.scale = None
        colours: Any = COLOURS
        if len(values) > _MOST_IN_A_LEGEND and is_numeric:
            self.scale = ScalarMappable(Normalize(values[0], values[-1]), _SCALE)
            colours = self.scale.to_rgba(np.array(values))
        elif key == "method":
            taken = {METHOD_COLOURS.get(value) for value in values}
            spare = cycle([colour for colour in COLOURS if colour not in taken] or COLOURS)
            colours = [METHOD_COLOURS.get(value) or next(spare) for value in values]
        elif len(values) > _MOST_IN_A_LEGEND:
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
        labels = {value: describe({self.key: value}, in_full=True) or "none" for value in self._places}
        return [Line2D([], [], label=label, **self.look(value, 1)) for value, label in labels.items()]


class _Numbers(ScalarFormatter):
    """Writes a power of ten without TeX, in which every number on the axis would be slow to set."""

    def __init__(self, smallest_power: int, largest_power: int) -> None:
        super().__init__(useOffset=False, useMathText=False)
        self.set_powerlimits((smallest_power, largest_power))

    def get_offset(self) -> str:
        power = super().get_offset().removeprefix("1e")
        return f"×10{power.translate(_SUPERSCRIPTS)}" if power else ""


def _fill(panel: Axes, curves: Sequence[Curve], palette: _Palette) -> list[Any]:
    """Draw the `curves`, and return their colours. Methods share one exact answer, which is then black."""
    looks = [palette.look(curve.inputs.get(palette.key), len(curve.x)) for curve in curves]
    shares_the_exact = palette.key in ("method", "first_impurity", "")
    for curve, look in zip(curves, looks, strict=True):
        _draw(panel, curve, look, "black" if shares_the_exact else look["color"])
    panel.grid(alpha=0.25)
    panel.tick_params(labelsize=8)
    for axis in (panel.xaxis, panel.yaxis):
        axis.get_offset_text().set_fontsize(8)
    if isinstance(curves[0].x[0], str):
        fonts = _legible("".join(x for curve in curves for x in curve.x)).fonts
        for label in panel.get_xticklabels():
            label.set(rotation=30, horizontalalignment="right", fontfamily=fonts)
    elif panel.get_xscale() == "linear":
        panel.locator_params(axis="x", nbins=5, integer=all(float(x).is_integer() for x in curves[0].x))
        panel.xaxis.set_major_formatter(_Numbers(-2, 5))
    if panel.get_yscale() == "linear":
        panel.locator_params(axis="y", nbins=5)
        panel.yaxis.set_major_formatter(_Numbers(-3, 4))
    return [look["color"] for look in looks]


def _draw(panel: Axes, curve: Curve, look: dict[str, Any], exact_colour: Any) -> None:
    x, colour = np.array([_legible(x).text if isinstance(x, str) else x for x in curve.x]), look["color"]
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
    if impurities := list(curve.impurities):
        panel.plot(x[impurities], curve.y[impurities], "o", color=colour, markersize=5)
    if warned := list(curve.warned):
        panel.plot(x[warned], curve.y[warned], "x", color="black", markersize=7)
    if fit := curve.extrapolation:
        panel.plot(fit.x, fit.y, color=colour, linewidth=LINE_WIDTH)
        panel.errorbar(0, fit.limit, fit.uncertainty, fmt="*", color=colour, markersize=8, capsize=3, zorder=3)


def _write_limits(panel: Axes, curves: Sequence[Curve], colours: Sequence[Any]) -> None:
    """An error bar is often too short to see, so the numbers stand in the panel."""
    entries = []
    for curve, colour in zip(curves, colours, strict=True):
        if fit := curve.extrapolation:
            text = str(with_error(fit.limit, fit.uncertainty)).replace("-", "−")
            entries.append(Line2D([], [], linestyle="", color=colour, label=f"limit {text}"))
    if 0 < len(entries) <= _MOST_LIMITS_WRITTEN:
        panel.legend(handles=entries, fontsize=8, frameon=False, handlelength=0, labelcolor="linecolor")


def _legend(palette: _Palette, curves: Sequence[Curve]) -> list[Line2D]:
    """A lone curve needs an entry too, if the exact one is drawn beside it."""
    entries = palette.legend()
    if not (entries or palette.scale) and any(curve.exact for curve in curves):
        entries = [Line2D([], [], label="computed", **palette.look(None, 1))]
    return entries + _legend_of_marks(curves)


def _legend_of_marks(curves: Sequence[Curve]) -> list[Line2D]:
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


def _warnings(curves: Sequence[Curve]) -> list[str]:
    return distinct_warnings(warning for curve in curves for warning in curve.warnings)


def axis_label(field: Field, is_t_one: bool) -> str:
    """Energies are in the unit in which U and t were given, which is t itself if t = 1."""
    words = field.label if field.label or field.symbol else field.name.replace("_", " ")
    symbol = f"{field.symbol}/t" if field.is_energy and is_t_one else field.symbol
    label = f"{words} ${symbol}$".strip() if symbol else words
    return f"{label}\n(in the unit of $U$ and $t$)" if field.is_energy and not is_t_one else label


class Caption(NamedTuple):
    """A text that may hold the names of users' files, as Matplotlib can draw it."""

    text: str
    fonts: list[str]

    @property
    def height(self) -> float:
        return _height_of(self.text)


def page_title(title: str, warnings: Sequence[str], width: float) -> Caption:
    lines = [title, *(f"Warning: {warning}" for warning in warnings)]
    return _legible("\n".join(filter(None, lines)), columns=int(12 * width))


def title_panel(panel: Axes, text: str, place: int | None, columns: int = 40) -> None:
    """Panels are lettered (a) to (z), then (aa) and so on. One that is alone has no `place`."""
    if place is not None:
        rounds, letter = divmod(place, len(ascii_lowercase))
        text = f"({ascii_lowercase[letter] * (rounds + 1)}) {text}"
    numbers = panel.yaxis.get_major_formatter()
    numbers.set_locs(list(panel.yaxis.get_majorticklocs()))
    pad = 15 if numbers.get_offset() else 5
    caption = _legible(text.strip(), columns)
    # With a given y, Matplotlib need not measure the axes at every drawing.
    panel.set_title(caption.text, fontsize=9, fontfamily=caption.fonts, loc="left", y=1, pad=pad)


def _make_legible(legend: Legend) -> None:
    for entry in legend.get_texts():
        caption = _legible(entry.get_text())
        entry.set(text=caption.text, fontfamily=caption.fonts)


def _legible(text: str, columns: int = 0) -> Caption:
    """Matplotlib would take dollars for a formula."""
    text, fonts = with_fonts(text)
    if columns:
        text = "\n".join(textwrap.fill(line, columns) for line in text.splitlines())
    return Caption(text.replace("$", r"\$"), fonts)


def write(figure: Figure, stem: Path, formats: Sequence[str]) -> Path:
    """A file in each format. Returns the first."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    for text in figure.findobj(Text) if hasattr(Text, "set_fontfeatures") else ():
        text.set_fontfeatures(["-liga"])  # a PDF would embed the font again for the "fi" of "filling"
    for extension in formats:
        options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if extension == "png" else {}
        with rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            figure.savefig(stem.with_suffix(f".{extension}"), dpi=130, **options)
        figure.set_layout_engine(None)  # a layout is slow, and holds for the next format too
    return stem.with_suffix(f".{formats[0]}")
