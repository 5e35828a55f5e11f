"""What results are called: their inputs as they were meant, the words for those, and their warnings."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.columns import is_constant, repeated
from ..data.table import Table
from ..functionals.registry import DFAS
from ..lattice.geometry import closed_shell_boundary
from ..schema.commands import COMMANDS, Command
from ..schema.inputs import INPUTS
from ..store.keys import digest_column

AUTO = "auto"
CLOSED_SHELL = "closed shell"
"""The boundary `auto`, for people."""
SEPARATOR = "\n"
"""Between the warnings of one mean."""

_DIGEST_LENGTH = 6
_NUMBER = re.compile(r"\d[\d.,]*(?:e[+-]?\d+)?")
_ARRAYS = [each for each in INPUTS.values() if each.is_array]
_NAMED_BY = {each.name: (each.name_column,) for each in _ARRAYS} | {"dfa_digest": ("dfa", "M")}
"""Each digest, and the inputs that as a rule say the same."""
_USUAL = {name: value for command in COMMANDS.values() for name, value in command.usual.items()}
_USUAL |= {"boundary": CLOSED_SHELL, "boundary_across": None}
_WORDS = {name: each.label for each in _ARRAYS for name in (each.name, each.name_column)}
_WORDS |= {"first_impurity": "first impurity", "dfa_digest": "formula", "boundary_across": "across", "width": "W"}
_SELF_EXPLAINING = ("density", "method", "shape", "bonds")


class Alias(NamedTuple):
    """The word for an input's value where that follows from L or N, and the rows that it describes."""

    word: str
    applies: np.ndarray


def identifying_columns(command: Command, *but: str) -> list[str]:
    """The columns that tell points apart, in a table `with_digests`."""
    names = [*command.sorting, *(each.digest_column for each in command.array_inputs)]
    return [name for name in names if name not in but]


def column(table: Table, name: str) -> np.ndarray:
    """A scalar input. A command that lacks it has its neutral value."""
    if name in table.columns:
        return table[name]
    neutral = INPUTS[name].neutral
    return repeated(np.nan if neutral is None else neutral, len(table))


def with_digests(table: Table) -> Table:
    """Adds a digest for each input that is an array, `has_arrays` if any is given, and `is_uniform`."""
    if "is_uniform" in table.columns:
        return table
    digests, has_arrays = {}, np.zeros(len(table), bool)
    for each in table.command.array_inputs:
        digests[each.digest_column] = digest_column(table, each)
        has_arrays |= table[each.name].lengths > 0
    is_closed_across = (column(table, "width") == 1) | (column(table, "boundary_across") != "open")
    is_uniform = is_closed_across & (table["boundary"] != "open") & ~has_arrays
    return table.with_columns(is_uniform=is_uniform, has_arrays=has_arrays, **digests)


def aliases(table: Table) -> dict[str, Alias]:
    up = np.round(np.nan_to_num(table["N"]) / 2 + column(table, "sz"))
    boundary = table["boundary"]
    closes_the_shell = np.where(up % 2, boundary == closed_shell_boundary(2), boundary == closed_shell_boundary(4))
    is_chain = column(table, "width") == 1
    found = {"boundary": Alias(AUTO, is_chain & (closes_the_shell | np.isinf(table["L"])))}
    if "first_impurity" in table.columns:
        found["first_impurity"] = Alias("centre", table["first_impurity"] == table["L"] // 2 - table["M"] // 2)
    if "width" in table.columns:
        found["width"] = Alias("L", table["width"] == table["L"])
    return found


def as_meant(table: Table) -> Table:
    """With the `aliases` where they describe the results, so that the members of a series in L share their inputs."""
    changed = {}
    for name, (word, applies) in aliases(table).items():
        if name == "first_impurity":
            is_placed = table[name] != 0
            applies = is_placed & applies[is_placed].all()
        elif name == "width" and (not applies.all() or is_constant(table["L"])):
            continue
        if applies.all():
            changed[name] = repeated(word, len(table))
        elif applies.any():
            changed[name] = table[name].astype(object)
            changed[name][applies] = word
    return table.with_columns(**changed)


def input_rows(table: Table) -> Iterator[dict[str, Any]]:
    """The inputs of each row, with a short digest or None for those that are arrays."""
    arrays = table.command.array_inputs
    for row in table.rows(identifying_columns(table.command)):
        row["potential"] = None  # the JSON of `converge` has it for every command
        for each in arrays:
            row[each.name] = row.pop(each.digest_column)[:_DIGEST_LENGTH] or None
        yield row


def for_people(inputs: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Digests become no. 1, no. 2 and so on, where no name tells them apart. Inputs that do not apply are None."""
    rows = [dict(row) for row in inputs]
    for digest, names in _NAMED_BY.items():
        _number_digests([row for row in rows if digest in row], digest, names)
    for row in rows:
        if row.get("width") == 1:
            row["boundary_across"] = None
        if row.get("hopping_name"):
            row["boundary"] = None
        if row.get("boundary") == AUTO:
            row["boundary"] = CLOSED_SHELL
    return rows


def _number_digests(rows: Sequence[dict[str, Any]], digest: str, names: Sequence[str]) -> None:
    namesakes = defaultdict(list)
    for row in rows:
        if row[digest]:
            namesakes[tuple(map(row.get, names))].append(row)
        else:
            row[digest] = None
    for (name, *_), group in namesakes.items():
        digests = dict.fromkeys(row[digest] for row in group)
        numbers = {each: number for number, each in enumerate(digests, start=1)}
        for row in group:
            if len(numbers) > 1:
                row[digest] = f"no. {numbers[row[digest]]}"
            else:
                row[digest] = None if name else "as given"


def varied(inputs: Sequence[Mapping[str, Any]]) -> list[str]:
    return [name for name in inputs[0] if any(row[name] != inputs[0][name] for row in inputs)]


def without(inputs: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in inputs.items() if name not in names}


def method_label(dfa: str, M: int) -> str:
    """M goes unsaid if the DFA takes only one impurity, or is a user's and has one."""
    is_unsaid = DFAS[dfa].impurities == (1,) if dfa in DFAS else M == 1
    return _dfa_label(dfa) if is_unsaid else f"{_dfa_label(dfa)}({M})"


def _dfa_label(dfa: str) -> str:
    return DFAS[dfa].label if dfa in DFAS else dfa


def describe(inputs: Mapping[str, Any], in_full: bool = False) -> str:
    """Usual values go unsaid, unless the text must tell these inputs from others `in_full`."""
    parts = []
    for name, value in inputs.items():
        is_usual = name == "measure" or value == _USUAL.get(name)
        if value in (None, "") or (is_usual and not in_full) or (name == "M" and "dfa" in inputs):
            continue
        word = _WORDS.get(name, name)
        if name == "dfa":
            parts.append(method_label(value, inputs["M"]) if "M" in inputs else _dfa_label(value))
        elif name in _SELF_EXPLAINING:
            parts.append(value)
        elif isinstance(value, str) and name not in ("width", "qy"):
            parts.append(f"{word} {value}")
        else:
            parts.append(f"{word} = {value:.6g}" if isinstance(value, float) else f"{word} = {value}")
    return ", ".join(parts)


def kind_of_warning(message: str) -> str:
    """The same for messages that differ only in their numbers."""
    return _NUMBER.sub("", message)


def distinct_warnings(messages: Iterable[str]) -> list[str]:
    """The first of each kind."""
    found: dict[str, str] = {}
    for text in dict.fromkeys(messages):
        for message in filter(None, text.split(SEPARATOR)):
            found.setdefault(kind_of_warning(message), message)
    return list(found.values())


def left_out(count: int) -> list[str]:
    """The warning about points that did not converge, if there are any."""
    return [f"left out {count:,} {'point' if count == 1 else 'points'} that did not converge"] if count else []
