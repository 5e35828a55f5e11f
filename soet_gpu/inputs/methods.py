"""How the points of a grid are to be solved, and which of them a method cannot solve."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data.point import Definition, Point
from ..data.points import Points
from ..errors import InputError
from ..methods.hubbard import limits as hubbard_limits
from . import dfas, limits
from .keywords import DEFAULTS
from .values import choices, integers, single

_MEASUREMENTS = ("spin", "charge", "one-body", "entropy", "gaps")


class Method(NamedTuple):
    M: int
    dfa: str = ""
    density: str = ""
    method: str = ""
    definition: Definition = Definition()
    states: int = 1
    measure: tuple[str, ...] = ()
    order: str = ""
    reference: str = ""


def methods(command: str, options: Mapping[str, Any], U: np.ndarray, t: np.ndarray) -> list[Method]:
    if command == "hubbard":
        if "method" not in options:
            raise InputError("method is required: give --method bethe, dmrg, ed or auto")
        names = choices("method", options["method"], ["bethe", "dmrg", "ed", "auto"])
        states = single("states", integers("states", options.get("states", 1), 1, limits.MOST_STATES))
        asked = choices("measure", options["measure"], [*_MEASUREMENTS, "all"]) if "measure" in options else []
        measure = tuple(name for name in _MEASUREMENTS if name in asked or "all" in asked)
        return [Method(0, method=name, states=states, measure=measure) for name in names]
    if command == "increments":
        orders = choices("order", options.get("order", DEFAULTS["order"]), ["sites", "bonds", "plaquettes"])
        references = choices("reference", options.get("reference", DEFAULTS["reference"]), ["auto", "lda", "uhf"])
        return [Method(0, order=order, reference=reference) for order in orders for reference in references]
    impurities = integers("M", options.get("M", 1), 0, limits.LARGEST_L)
    if command == "lieb":
        return [Method(M) for M in impurities]
    chosen = dfas.pair_with_impurities(options, impurities, U, t)
    densities = choices("density", options.get("density", DEFAULTS["density"]), ["self-consistent", "uniform"])
    return [Method(M, dfa, density, definition=definition) for M, dfa, definition in chosen for density in densities]


def with_best_methods(points: Points) -> Points:
    """The method `auto` becomes the cheapest exact one that serves."""
    if all(family.method != "auto" for family in points.families):
        return points

    def resolved(point: Point) -> Point:
        return point._replace(method=hubbard_limits.best_method(point)) if point.method == "auto" else point

    return points.with_families(*points.by_case(resolved, points.U < 0, points.has_potential))


def reasons_against(points: Points) -> tuple[list[str], np.ndarray]:
    """For each case of members, why they do not exist, or an empty text. Also each member's case."""
    overhangs = points.first_impurity + points.column("M") > points.column("L")
    telling = [np.sign(points.U), dfas.is_past_the_tables(points), points.first_impurity * overhangs]
    if points.families[0].command == "hubbard":
        telling.append(points.has_potential)
    if points.families[0].command == "increments":  # whose shell may be open or not
        telling += points.U, points.t, points.landscape, points.strength
    return points.by_case(_why_not, *telling)


def _why_not(point: Point) -> str:
    if not point.L and point.method != "bethe":
        return "L = inf needs `soet hubbard --method bethe`"
    if point.command == "hubbard":
        return hubbard_limits.why_not(point)
    if point.command == "increments":
        from ..methods.increments.solve import why_not

        return point.lattice.why_not() or why_not(point)
    if point.M > point.L:
        return f"M = {point.M} is more than L = {point.L}"
    if point.M and point.first_impurity + (point.M if point.boundary == "open" else 1) > point.L:
        lattice = f"{'an open chain' if point.boundary == 'open' else 'a ring'} of {point.L} sites, which count from 0"
        return f"M = {point.M} impurities from site {point.first_impurity} do not fit on {lattice}"
    return dfas.why_not(point) if point.dfa else ""
