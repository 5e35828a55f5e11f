"""Telling results apart by their inputs, and naming them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..functionals.registry import DFAS
from ..lattice.geometry import closed_shell_boundary
from ..lattice.numbers import Numbers
from ..results import INPUTS, AnyResult, LiebResult

_UNREMARKABLE = {"t": 1.0, "density": "self-consistent", "boundary": "auto", "first_impurity": 0, "sz": 0}
_NAMES = {"potential_name": "potential", "first_impurity": "first impurity", "dfa_digest": "formula"}
_SELF_EXPLAINING = ("density", "method", "shape")


def given_inputs(result: AnyResult) -> dict[str, Any]:
    """As the result repeats them."""
    return {name: getattr(result, name) for name in INPUTS if hasattr(result, name)}


def inputs_of(results: Sequence[AnyResult]) -> list[dict[str, Any]]:
    """The inputs as they were meant, so that a series over L shares them.

    The boundary is `auto` where it closes the shell, the impurities may be at the `centre`, and a potential that is
    no shape has a short digest.
    """
    rows = list(map(given_inputs, results))
    for row, result in zip(rows, results, strict=True):
        if result.N is None or result.boundary == closed_shell_boundary(result.N, row.get("sz", 0)):
            row["boundary"] = "auto"
        potential: Any = () if isinstance(result, LiebResult) or row["shape"] else getattr(result, "potential", ())
        row["potential"] = Numbers.of(potential).digest[:6] if len(potential) else None
    placed = [row for row in rows if row.get("first_impurity")]
    centred = [row for row in placed if row["first_impurity"] == row["L"] // 2 - row["M"] // 2]
    if len(centred) == len(placed):
        for row in centred:
            row["first_impurity"] = "centre"
    return rows


def distinct_inputs(results: Sequence[AnyResult]) -> list[dict[str, Any]]:
    """The same for people: a digest stays only where nothing else tells results apart."""
    rows = inputs_of(results)
    for digest, name in (("potential", "potential_name"), ("dfa_digest", "dfa")):
        if len({(row.get(name), row.get(digest)) for row in rows}) == len({row.get(name) for row in rows}):
            for row in rows:
                row[digest] = None if row.get(name) else row.get(digest)
    return rows


def varied(inputs: Sequence[Mapping[str, Any]]) -> list[str]:
    return [name for name in inputs[0] if any(row[name] != inputs[0][name] for row in inputs)]


def method_label(dfa: str, M: int) -> str:
    label = DFAS[dfa].label if dfa in DFAS else dfa
    return f"{label}({M})" if dfa in ("ibalda", "lieb-bethe") else label


def describe(inputs: Mapping[str, Any], in_full: bool = False) -> str:
    """Usual values go unsaid, unless the text must tell these inputs from others `in_full`."""
    parts = []
    for name, value in inputs.items():
        if value in (None, "") or (value == _UNREMARKABLE.get(name) and not in_full):
            continue
        if name == "dfa":
            parts.append(
                method_label(value, inputs["M"]) if "M" in inputs else DFAS[value].label if value in DFAS else value
            )
        elif isinstance(value, str):
            parts.append(value if name in _SELF_EXPLAINING else f"{_NAMES.get(name, name)} {value}")
        elif name != "M" or "dfa" not in inputs:
            parts.append(f"{_NAMES.get(name, name)} = {value:{'.6g' if isinstance(value, float) else ''}}")
    return ", ".join(parts)
