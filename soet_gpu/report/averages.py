"""Means over the seeds of a disorder, taken piece by piece.

A table of means has a row for each group of points that differ only in the seed. Beside the inputs, it holds
`samples` (the points that converged), `not_converged`, `not_converged_seeds`, the largest `tol` and `error_estimate`,
the samples' warnings as `message`, and for each field X its mean X and `X_standard_error`.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..data.columns import differs
from ..data.results import FIELD_NAMES, AnyResult, LiebResult
from ..data.table import Table, Vectors
from . import messages
from .inputs import DIGESTS, column, input_names
from .source import Source

_AVERAGED = (
    *("energy_per_site", "double_occupation", "total_energy", "occupations", "double_occupations"),
    *("impurity_double_occupation", "embedding_potential", "total_energy_per_site", "extrapolated_total_energy"),
    *("levels", "charge_gap", "spin_gap", "magnetisations", "spin_correlations", "charge_correlations"),
    *("one_body_density", "entropies", "energies_by_order", "last_increment"),
)
_AVERAGED_FOR_LIEB = ("impurity_correlation_energy", "d_dU", "d_dt")


def average(source: Source) -> Iterator[Table]:
    """Pieces of the table of means."""
    fields = averaged_fields(source.kind())
    return means(source.pieces(fields), fields)


def averaged_fields(kind: type[AnyResult]) -> list[str]:
    return [name for name in (_AVERAGED_FOR_LIEB if kind is LiebResult else _AVERAGED) if name in FIELD_NAMES[kind]]


def average_rows(table: Table) -> Iterator[dict[str, Any]]:
    """The rows of a table of means, as `soet average --json` gives them."""
    fields = averaged_fields(table.kind)
    names = [name for name in input_names(table) if name != "seed"] + ["tol", "samples"]
    names += [name for field in fields for name in (field, standard_error(field))]
    for row in table.rows([*names, "not_converged", "not_converged_seeds", "message"]):
        for field in fields:
            if not row["samples"]:
                row[field] = row[standard_error(field)] = np.nan
            elif np.ndim(row[field]):
                row[standard_error(field)] = row[standard_error(field)].reshape(row[field].shape)
        row["not_converged_seeds"] = [None if np.isnan(seed) else int(seed) for seed in row["not_converged_seeds"]]
        yield row | {"message": "; ".join(messages.distinct([row["message"]]))}


def standard_error(field: str) -> str:
    return f"{field}_standard_error"


def means(pieces: Iterable[Table], fields: Sequence[str], over_seeds: bool = True) -> Iterator[Table]:
    """Pieces of the table of means. Without `over_seeds`, each point is a group of its own."""
    last: list[Table] = []
    for piece in pieces:
        # The last group of a piece may go on in the next, so it waits and is pooled again.
        pooled = _pooled(Table.joined([*last, _single_samples(piece, fields)]), fields, over_seeds)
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
    columns = {name: piece[name] for name in (*input_names(piece), *DIGESTS.values(), "is_uniform", "tol")}
    failed = (~converged).astype(int)
    columns |= {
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
            columns[field], columns[_squares(field)] = np.where(converged, values, 0.0), np.zeros(len(piece))
    return Table(piece.kind, columns)


def _pooled(table: Table, fields: Sequence[str], over_seeds: bool) -> Table:
    """Neighbouring rows that differ only in the seed become one."""
    is_first = np.isnan(column(table, "seed")) | (not over_seeds)
    is_first[0] = True
    for name in {*input_names(table), *DIGESTS.values()} - {"seed"}:
        is_first[1:] |= differs(table[name][1:], table[name][:-1])
    if is_first.all():
        return table
    firsts, groups = np.flatnonzero(is_first), is_first.cumsum() - 1
    columns = table.take(firsts).columns
    columns |= {name: np.add.reduceat(table[name], firsts) for name in ("samples", "not_converged")}
    columns |= {name: np.maximum.reduceat(table[name], firsts) for name in ("tol", "error_estimate")}
    columns["not_converged_seeds"] = Vectors.packed([table["not_converged_seeds"].flat()], columns["not_converged"])
    columns["message"] = columns["message"].copy()
    for row in np.flatnonzero((table["message"] != "") & ~is_first):
        both = columns["message"][groups[row]], table["message"][row]
        columns["message"][groups[row]] = messages.SEPARATOR.join(messages.distinct(both))
    for field in fields:
        values, squares = table[field], table[_squares(field)]
        if isinstance(values, Vectors):
            lengths = np.maximum.reduceat(values.lengths, firsts)
            rows, within = values.places()
            targets = (lengths.cumsum() - lengths)[groups[rows]] + within
            moments = _moments(values.flat(), squares.flat(), table["samples"][rows], targets)
            columns[field], columns[_squares(field)] = (Vectors.packed([each], lengths) for each in moments)
        else:
            columns[field], columns[_squares(field)] = _moments(values, squares, table["samples"], groups)
    return Table(table.kind, columns)


def _moments(
    means: np.ndarray, squares: np.ndarray, counts: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the squared deviations of each target, from those of its parts (Chan, Golub and LeVeque)."""
    mean = np.bincount(targets, counts * means) / np.maximum(np.bincount(targets, counts), 1)
    return mean, np.bincount(targets, squares + counts * (means - mean[targets]) ** 2)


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
