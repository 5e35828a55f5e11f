"""Telling results apart by their inputs, and naming them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..functionals.registry import DFAS
from ..impurity.lattice import closed_shell_boundary
from ..point import Potential
from ..results import INPUTS, AnyResult, LiebResult


def inputs_of(result: AnyResult) -> dict[str, Any]:
    """The inputs, with the boundary called `auto` where it closes the shell, and a potential as a short digest."""
    inputs = {name: getattr(result, name) for name in INPUTS if hasattr(result, name)}
    if result.N is None or result.boundary == closed_shell_boundary(result.N):
        inputs["boundary"] = "auto"
    potential: Any = () if isinstance(result, LiebResult) else getattr(result, "potential", ())
    return inputs | {"potential": Potential.of(potential).digest[:6] if len(potential) else None}


def varied(inputs: Sequence[Mapping[str, Any]]) -> set[str]:
    return {name for name in inputs[0] if any(row[name] != inputs[0][name] for row in inputs)}


def method_label(dfa: str, M: int) -> str:
    return DFAS[dfa].label if DFAS[dfa].single_impurity_only else f"{DFAS[dfa].label}({M})"


def describe(inputs: Mapping[str, Any]) -> str:
    parts = []
    for name, value in inputs.items():
        if name == "dfa":
            parts.append(method_label(value, inputs["M"]) if "M" in inputs else DFAS[value].label)
        elif name in ("boundary", "potential"):
            parts += [f"{name} {value}"] if value not in ("auto", None) else []
        elif isinstance(value, str):
            parts.append(value)
        elif name != "M" or "dfa" not in inputs:
            parts.append(f"{name} = {value:.4g}")
    return ", ".join(parts)
