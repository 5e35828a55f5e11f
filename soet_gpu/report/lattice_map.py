"""Density and spin on a rectangle, drawn as White and Scalapino drew stripes: circles for holes, arrows for spins."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure

from ..errors import InputError
from .charts import Sample, curve_inputs
from .drawing import COLOURS, Page, page_title, title_panel
from .labels import describe, distinct_warnings, varied, without

FIELDS = ("occupations", "magnetisations", "spin_correlations")
_MAPS_ON_A_PAGE = 4
_LARGEST_MARK = 0.8
"""In lattice spacings."""
_NEGLIGIBLE = 1e-3
"""A smaller density of holes or spin is not magnified to fill the map."""
_HOLES, _ELECTRONS, _UP, _DOWN = "#9FD8C0", "#D9C7EE", COLOURS[1], COLOURS[0]


class Maps(NamedTuple):
    samples: Sequence[Sample]
    inputs: Sequence[dict[str, Any]]

    @property
    def size(self) -> int:
        return len(self.samples)

    def pages(self, per_page: float = _MAPS_ON_A_PAGE) -> Iterator[Figure]:
        step = self.size if per_page == np.inf else _MAPS_ON_A_PAGE
        keys = varied(self.inputs)
        title = describe(without(self.inputs[0], *keys))
        for first in range(0, self.size, step):
            samples, inputs = self.samples[first : first + step], self.inputs[first : first + step]
            longest = max(sample.values["L"] for sample in samples)
            spacing = min(0.7, 12 / longest)
            heights = [spacing * sample.values["width"] + 1.2 for sample in samples]
            width = max(6.0, 1 + spacing * longest)
            warnings = distinct_warnings(text for sample in samples for text in sample.warnings)
            heading = page_title(title, warnings, width)
            figure = Page(figsize=(width, 0.2 + heading.height + sum(heights)), layout="compressed")
            figure.suptitle(heading.text, fontsize=10, fontfamily=heading.fonts)
            panels = figure.subplots(len(samples), squeeze=False, height_ratios=heights)[:, 0]
            for place, (panel, sample, own) in enumerate(zip(panels, samples, inputs, strict=True)):
                _draw(panel, sample)
                text = describe({key: own[key] for key in keys}, in_full=True)
                title_panel(panel, text, place if len(samples) > 1 else None, columns=80)
            yield figure

    def draw(self, panel: Axes) -> None:
        if self.size > 1:
            raise InputError(f"one pair of axes holds the map of one result, not of {self.size}")
        _draw(panel, self.samples[0])
        parts = [describe(self.inputs[0]), *(f"Warning: {text}" for text in self.samples[0].warnings)]
        title_panel(panel, ". ".join(parts), None, columns=70)


def maps(samples: Sequence[Sample]) -> Maps:
    rectangles = [sample for sample in samples if sample.values["width"] > 1 and len(sample.values["occupations"])]
    return Maps(rectangles, curve_inputs(rectangles))


def _draw(panel: Axes, sample: Sample) -> None:
    values, sites = sample.values, sample.lattice.coordinates()
    L, width = values["L"], values["width"]
    rows = [[(0, y), (L - 1, y)] for y in range(width)]
    columns = [[(x, 0), (x, width - 1)] for x in range(L)]
    panel.add_collection(LineCollection(rows + columns, colors="0.8", linewidths=0.8, zorder=0))
    key = [_draw_holes(panel, sites, 1 - values["occupations"]), _draw_spins(panel, sites, values)]
    panel.set(xlim=(-0.6, L - 0.4), ylim=(-0.6, width - 0.4), aspect="equal", ylabel="$y$")
    panel.set_xlabel("\n".join(filter(None, ["$x$", *key])), fontsize=9)
    panel.locator_params(integer=True)
    panel.tick_params(labelsize=8)


def _draw_holes(panel: Axes, sites: np.ndarray, holes: np.ndarray) -> str:
    """Returns the key to the circles."""
    largest = abs(holes).max()
    if largest < _NEGLIGIBLE:
        return "every site holds one electron"
    diameters = _LARGEST_MARK * abs(holes) / largest
    colours = np.where(holes > 0, _HOLES, _ELECTRONS).tolist()
    circles = EllipseCollection(diameters, diameters, 0, units="xy", offsets=sites, offset_transform=panel.transData)
    circles.set(facecolors=colours, edgecolors="0.3", linewidths=0.6)
    panel.add_collection(circles)
    if holes.min() > -_NEGLIGIBLE:
        return f"diameter: hole density $1 - n_i$, at most {largest:.3f}"
    return f"diameter: $|1 - n_i|$ (green: holes, violet: electrons), at most {largest:.3f}"


def _draw_spins(panel: Axes, sites: np.ndarray, values: dict[str, Any]) -> str:
    """A state that no field pins has no local spin, so its correlations with a site in the first column stand in."""
    spins, meaning = values["magnetisations"], r"$\langle S^z_i \rangle$"
    if not len(spins):
        return "for the spins, add --measure spin"
    if abs(spins).max() < _NEGLIGIBLE:
        spins, meaning = values["spin_correlations"][0].copy(), r"$\langle S^z_0 S^z_i \rangle$ with the site marked ×"
        spins[0] = 0
        panel.plot(*sites[0], "x", color="black")
    largest = max(abs(spins).max(), _NEGLIGIBLE)
    colours = np.where(spins > 0, _UP, _DOWN).tolist()
    panel.quiver(
        *(sites[:, 0], sites[:, 1], np.zeros(len(spins)), _LARGEST_MARK * spins / largest),
        color=colours,
        pivot="middle",
        units="xy",
        angles="xy",
        scale_units="xy",
        scale=1,
        width=0.05,
        headlength=3.5,
        headaxislength=3,
        minlength=0,
    )
    return f"arrow: {meaning}, at most {largest:.3f}"
