"""Telling results apart by their inputs, and naming them in words."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..data.results import USUAL_INPUTS
from ..functionals.registry import DFAS

_USUAL = USUAL_INPUTS | {"boundary": "auto", "boundary_across": None}
_NAMES = {
    "potential_name": "potential",
    "hopping_name": "hopping",
    "first_impurity": "first impurity",
    "dfa_digest": "formula",
    "boundary_across": "across",
    "spin_field": "spin field",
    "width": "W",
    "q_y": "qy",
}
_SELF_EXPLAINING = ("density", "method", "shape")
_DIGESTS = {"potential": "potential_name", "dfa_digest": "dfa", "hopping": "hopping_name", "spin_field": None}
"""Each digest, and the input that may already name the same thing."""


def for_people(inputs: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Digests become no. 1, no. 2 and so on, where no name tells them apart. Inputs that do not apply are None."""
    rows = [dict(row) for row in inputs]
    for digest, name in _DIGESTS.items():
        found: dict[Any, dict[str, int]] = {}
        for row in rows:
            if row.get(digest):
                numbers = found.setdefault(row.get(name or ""), {})
                numbers.setdefault(row[digest], len(numbers) + 1)
        for row in rows:
            if row.get(digest):
                named = row.get(name or "")
                numbers = found[named]
                row[digest] = f"no. {numbers[row[digest]]}" if len(numbers) > 1 else None if named else "as given"
    for row in rows:
        if row.get("width") == 1:
            row["boundary_across"] = None
        if row.get("hopping_name"):
            row["boundary"] = None
    return rows


def varied(inputs: Sequence[Mapping[str, Any]]) -> list[str]:
    return [name for name in inputs[0] if any(row[name] != inputs[0][name] for row in inputs)]


def method_label(dfa: str, M: int) -> str:
    return f"{_dfa_label(dfa)}({M})" if dfa in ("ibalda", "lieb-bethe") else _dfa_label(dfa)


def _dfa_label(dfa: str) -> str:
    return DFAS[dfa].label if dfa in DFAS else dfa


def describe(inputs: Mapping[str, Any], in_full: bool = False) -> str:
    """Usual values go unsaid, unless the text must tell these inputs from others `in_full`."""
    parts = []
    for name, value in inputs.items():
        is_usual = name == "measure" or value == _USUAL.get(name)
        if value in (None, "") or (is_usual and not in_full) or (name == "M" and "dfa" in inputs):
            continue
        word = _NAMES.get(name, name)
        if name == "dfa":
            parts.append(method_label(value, inputs["M"]) if "M" in inputs else _dfa_label(value))
        elif name in _SELF_EXPLAINING:
            parts.append(value)
        elif isinstance(value, str) and name not in ("width", "q_y"):
            parts.append(f"{word} {value}")
        else:
            parts.append(f"{word} = {value:.6g}" if isinstance(value, float) else f"{word} = {value}")
    return ", ".join(parts)
