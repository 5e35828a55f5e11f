"""Drawing a figure of the paper, and writing its data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib import colormaps

from ..data.points import PointSource
from ..data.results import AnyResult
from ..inputs.grid import expand
from . import style
from .export import write_csv
from .paper import FIGURES, Curve, Source, scope


def write(number: int, results: Mapping[int, AnyResult], quick: bool, folder: Path) -> Path:
    """Write a PNG, a PDF and a CSV from `results` by key, and return the first. Unconverged points are left out."""
    entry = FIGURES[number - 1]
    curves = list(entry.curves(scope(quick)))
    titles = list(dict.fromkeys(curve.panel for curve in curves))
    figure = style.Page(figsize=(8.5, 1.8 + 2.6 * len(titles)), layout="constrained")
    panels = figure.subplots(len(titles), squeeze=False, sharex=True)[:, 0]
    rows = []
    for curve in curves:
        points = _points(curve.data, results) if isinstance(curve.data, Source) else list(zip(*curve.data, strict=True))
        rows += [
            {"panel": curve.panel, "method": curve.method, "variant": curve.variant, "x": float(x), "y": float(y)}
            for x, y in points
        ]
        panel = panels[titles.index(curve.panel)]
        panel.plot([x for x, _ in points], [y for _, y in points], linewidth=style.LINE_WIDTH, **_look(curve, curves))
    for place, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        style.title_panel(panel, title, place if len(titles) > 1 else None)
        panel.set_ylabel(entry.y_label)
        panel.grid(alpha=0.25)
    panels[-1].set_xlabel(entry.x_label)
    lines = {line.get_label(): line for panel in panels for line in panel.lines}
    figure.legend(handles=list(lines.values()), loc="outside right center", frameon=False, fontsize=9, handlelength=3)

    stem = folder / f"figure{number}_{entry.name}"
    path = style.write(figure, stem, ("png", "pdf"))
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as stream:
        write_csv(rows, stream)
    return path


def fingerprints(points: PointSource) -> list[int]:
    return points.whole().fingerprints().row.tolist()


def _points(source: Source, results: Mapping[int, AnyResult]) -> list[tuple[float, float]]:
    found = (results[key] for key in fingerprints(expand(source.command, [source.grid]).points))
    pairs = [(getattr(result, source.x), getattr(result, source.y)) for result in found if result.converged]
    return pairs if source.site is None else [(x, y[source.site]) for x, y in pairs]


def _look(curve: Curve, curves: list[Curve]) -> dict[str, Any]:
    variants = list(dict.fromkeys(other.variant for other in curves if other.method == curve.method))
    place = variants.index(curve.variant)
    look = {
        "label": ", ".join(filter(None, (curve.method, curve.variant))),
        "color": style.METHOD_COLOURS[curve.method],
    }
    if len(variants) > 2:  # a series in L, whose largest size keeps the method's colour
        return look | (
            {"linestyle": "--"} if curve.variant == variants[-1] else {"color": colormaps["viridis_r"](0.2 + place / 5)}
        )
    if curve.method == "exact" and curve.variant:
        return look | {"linestyle": "none", "marker": "os"[place], "fillstyle": ("full", "none")[place]}
    marker = "." if isinstance(curve.data, Source) and curve.method != "exact" else None
    return look | {"linestyle": ("-", "--")[place], "marker": marker}
