"""Means over the seeds of a disorder, taken piece by piece.

A table of means has a row for each group of points that differ only in the seed. Beside the inputs, it holds
`samples` (the points that converged), `not_converged`, `not_converged_seeds`, the largest `tol` and `error_estimate`,
the samples' warnings as `message`, and for each field X its mean X and `X_standard_error`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..data.columns import compact, differs, is_repeated
from ..data.table import Table, Vectors, joined
from ..errors import InputError
from ..schema.commands import Command
from .labels import SEPARATOR, column, distinct_warnings, identifying_columns, left_out
from .selection import Selection


def average(selection: Selection) -> Iterator[Table]:
    """Pieces of the table of means."""
    fields = _averaged_fields(selection.command)
    return _means(selection.pieces([*fields, *site_lists(selection.command)]), fields)


def average_rows(means: Table) -> Iterator[dict[str, Any]]:
    """As `soet average --json` gives them."""
    fields = _averaged_fields(means.command)
    names = [name for name in means.command.sorting if name != "seed"] + ["tol", "samples"]
    names += [name for field in fields for name in (field, standard_error(field))]
    names += [*site_lists(means.command), "not_converged", "not_converged_seeds", "message"]
    for row in means.rows(names):
        for field in fields:
            if not row["samples"]:
                row[field] = row[standard_error(field)] = np.nan
            elif np.ndim(row[field]):
                row[standard_error(field)] = row[standard_error(field)].reshape(row[field].shape)
        row["not_converged_seeds"] = [None if np.isnan(seed) else int(seed) for seed in row["not_converged_seeds"]]
        row["message"] = "; ".join(distinct_warnings([row["message"]]))
        yield row


def table_of_means(
    pieces: Iterable[Table], fields: Sequence[str], note: Callable[[str], None], over_seeds: bool = True
) -> Table:
    """All means in one table, which takes little memory. Without `over_seeds`, each point is a group of its own."""
    parts = defaultdict(list)
    for piece in _means(pieces, fields, over_seeds):
        for name, values in piece.columns.items():
            if name != "not_converged_seeds":
                parts[name].append(_smallest(values))
    table = Table(piece.kind, {name: joined(parts.pop(name)) for name in list(parts)})
    if not table["samples"].any():
        raise InputError("there is no converged result; `soet export` gives each point's message")
    for warning in left_out(int(table["not_converged"].sum())):
        note(warning)
    return table


def standard_error(field: str) -> str:
    return f"{field}_standard_error"


def site_lists(command: Command) -> list[str]:
    """Arrays of integers say which sites the entries of other arrays belong to, and are the same for every seed."""
    return [name for name, field in command.arrays.items() if field.type is int]


def _averaged_fields(command: Command) -> list[str]:
    return [name for name, field in command.fields.items() if field.is_averaged]


def _means(pieces: Iterable[Table], fields: Sequence[str], over_seeds: bool = True) -> Iterator[Table]:
    last: list[Table] = []
    for piece in pieces:
        # The last group of a piece may go on in the next, so it waits and is pooled again.
        pooled = Table.joined([*last, _single_samples(piece, fields)])
        if over_seeds:
            pooled = _pooled(pooled, fields)
        last = [pooled.copied(np.array([-1]))]
        if len(pooled) > 1:
            yield _finished(pooled.take(slice(-1)), fields)
    for pooled in last:
        yield _finished(pooled, fields)


def _squares(field: str) -> str:
    """The column that holds the sum of squared deviations from the mean."""
    return f"{field}_squares"


def _single_samples(piece: Table, fields: Sequence[str]) -> Table:
    converged = piece["converged"]
    failed = (~converged).astype(int)
    kept = [*identifying_columns(piece.command), "is_uniform", "has_arrays", "tol"]
    kept += [name for name in site_lists(piece.command) if name in piece.columns]
    columns = {name: piece[name] for name in kept} | {
        "samples": converged.astype(int),
        "not_converged": failed,
        "not_converged_seeds": Vectors.packed([column(piece, "seed")[~converged]], failed),
        "error_estimate": np.where(converged, piece["error_estimate"], 0),
        "message": np.where(converged, piece["message"], ""),
    }
    for field in fields:
        values = piece[field]
        if isinstance(values, Vectors):
            lengths = values.lengths * converged
            columns[field] = Vectors(values.values, values.starts, lengths)
            columns[_squares(field)] = Vectors.packed([np.zeros(lengths.sum())], lengths)
        else:
            columns[field] = np.where(converged, values, 0.0)
            columns[_squares(field)] = np.zeros(len(piece))
    return Table(piece.kind, columns)


def _pooled(table: Table, fields: Sequence[str]) -> Table:
    """Neighbouring rows that differ only in the seed become one."""
    is_first = np.isnan(column(table, "seed"))
    is_first[0] = True
    for name in identifying_columns(table.command, "seed"):
        is_first[1:] |= differs(table[name][1:], table[name][:-1])
    if is_first.all():
        return table
    firsts, groups = np.flatnonzero(is_first), is_first.cumsum() - 1
    columns = table.take(firsts).columns
    columns |= {name: np.add.reduceat(table[name], firsts) for name in ("samples", "not_converged")}
    columns |= {name: np.maximum.reduceat(table[name], firsts) for name in ("tol", "error_estimate")}
    columns["not_converged_seeds"] = Vectors.packed([table["not_converged_seeds"].flat()], columns["not_converged"])
    columns["message"] = messages = columns["message"].copy()
    for row in np.flatnonzero((table["message"] != "") & ~is_first):
        both = messages[groups[row]], table["message"][row]
        messages[groups[row]] = SEPARATOR.join(distinct_warnings(both))
    for name in columns.keys() & site_lists(table.command):
        longest_first = np.lexsort((-table[name].lengths, groups))  # a seed that failed may have none
        columns[name] = table[name][longest_first[firsts]]
    for field in fields:
        values, squares = table[field], table[_squares(field)]
        if isinstance(values, Vectors):
            moments = _moments_of_vectors(values, squares, table["samples"], firsts, groups)
        else:
            moments = _moments(values, squares, table["samples"], groups)
        columns[field], columns[_squares(field)] = moments
    return Table(table.kind, columns)


def _moments(means: np.ndarray, squares: np.ndarray, counts: np.ndarray, targets: np.ndarray) -> tuple[Any, Any]:
    """The mean and the squared deviations of each target, from those of its parts (Chan, Golub and LeVeque)."""
    totals = np.bincount(targets, counts)
    mean = np.bincount(targets, counts * means) / np.maximum(totals, 1)
    return mean, np.bincount(targets, squares + counts * (means - mean[targets]) ** 2)


def _moments_of_vectors(
    means: Vectors, squares: Vectors, counts: np.ndarray, firsts: np.ndarray, groups: np.ndarray
) -> tuple[Any, Any]:
    """A sample that an earlier release stored may lack the field. The mean is then unknown."""
    lengths = np.maximum.reduceat(means.lengths, firsts)
    starts = lengths.cumsum() - lengths
    rows, within = means.places()
    mean, deviations = _moments(means.flat(), squares.flat(), counts[rows], starts[groups[rows]] + within)
    is_lacking = (counts > 0) & (means.lengths < lengths[groups])
    is_unknown = np.repeat(np.logical_or.reduceat(is_lacking, firsts), lengths)
    mean, deviations = (np.where(is_unknown, np.nan, each) for each in (mean, deviations))
    return Vectors.packed([mean], lengths), Vectors.packed([deviations], lengths)


def _finished(table: Table, fields: Sequence[str]) -> Table:
    """The standard error is the sample standard deviation over √samples. What cannot be known is NaN."""
    columns, samples = dict(table.columns), table["samples"]
    divisors = np.where(samples > 1, samples * (samples - 1.0), np.nan)
    for field in fields:
        squares = columns.pop(_squares(field))
        if isinstance(squares, Vectors):
            errors = np.sqrt(squares.flat() / np.repeat(divisors, squares.lengths))
            columns[standard_error(field)] = Vectors.packed([errors], squares.lengths)
        else:
            columns[field] = np.where(samples > 0, table[field], np.nan)
            columns[standard_error(field)] = np.sqrt(squares / divisors)
    return Table(table.kind, columns)


def _smallest(values: Any) -> Any:
    """The same column in the least memory."""
    if isinstance(values, Vectors):
        return Vectors.joined([values])
    values = compact(values)
    if is_repeated(values) or values.dtype.kind != "i" or values.min() < 0:
        return values
    return values.astype(np.min_scalar_type(-1 - values.max()))
