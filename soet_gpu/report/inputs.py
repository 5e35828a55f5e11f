"""The inputs of results as they were meant, so that the members of a series in L share them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..data.columns import is_constant
from ..data.identity import DIGESTS
from ..data.results import FIELD_NAMES, INPUTS, USUAL_INPUTS, LiebResult
from ..data.table import Table
from ..lattice.geometry import closed_shell_boundary
from ..store.keys import digest_column

_RELEASED_DIGEST_LENGTH = 6


def input_names(table: Table) -> list[str]:
    return [name for name in INPUTS if name in table.columns]


def column(table: Table, name: str) -> np.ndarray:
    """An input that only some commands have. The others get its default."""
    if name in table.columns:
        return table[name]
    return np.broadcast_to(np.nan if USUAL_INPUTS[name] is None else USUAL_INPUTS[name], len(table))


def with_digests(table: Table) -> Table:
    """Adds the `DIGESTS` and `is_uniform`. A shape needs no digest, and the potential of `lieb` is no input."""
    if "is_uniform" in table.columns:
        return table
    is_closed = (column(table, "width") == 1) | (column(table, "boundary_across") != "open")
    is_uniform = is_closed & (table["boundary"] != "open")
    digests = {DIGESTS[name]: digest_column(table, name) for name in DIGESTS}
    for name in DIGESTS.keys() & table.columns.keys():
        is_uniform &= table[name].lengths == 0
    return table.with_columns(is_uniform=is_uniform | (table.kind is LiebResult), **digests)


def aliases(table: Table) -> dict[str, tuple[str, np.ndarray]]:
    """Inputs whose value may follow from L or N: the word for that, and the rows that it describes."""
    is_chain = column(table, "width") == 1
    up = np.round(np.nan_to_num(table["N"]) / 2 + column(table, "sz"))
    boundary = table["boundary"]
    is_closed_shell = np.where(up % 2, boundary == closed_shell_boundary(2), boundary == closed_shell_boundary(4))
    found = {"boundary": ("auto", is_chain & (is_closed_shell | np.isinf(table["L"])))}
    if "first_impurity" in table.columns:
        found["first_impurity"] = "centre", table["first_impurity"] == table["L"] // 2 - table["M"] // 2
    if "width" in table.columns:
        found["width"] = "L", table["width"] == table["L"]
    return found


def as_meant(table: Table) -> Table:
    """With the boundary `auto`, impurities at the `centre` and the width `L`, where these describe the results."""
    changed = {}
    for name, (word, applies) in aliases(table).items():
        if name == "first_impurity":
            is_placed = table[name] != 0
            applies = is_placed & applies[is_placed].all()
        elif name == "width" and (not applies.all() or is_constant(table["L"])):
            continue
        if applies.all():
            changed[name] = np.broadcast_to(np.array(word, object), len(table))
        elif applies.any():
            changed[name] = table[name].astype(object)
            changed[name][applies] = word
    return table.with_columns(**changed)


def input_rows(table: Table) -> Iterator[dict[str, Any]]:
    """The inputs of each row, with a short digest or None for those that are arrays."""
    arrays = [name for name in DIGESTS if name == "potential" or name in FIELD_NAMES[table.kind]]
    for row in table.rows([*input_names(table), *(DIGESTS[name] for name in arrays)]):
        digests = {name: row.pop(DIGESTS[name])[:_RELEASED_DIGEST_LENGTH] or None for name in arrays}
        yield row | digests
