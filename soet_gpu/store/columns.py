"""Tables as HDF5 datasets: one per field, with a row per point. See docs/format.md."""

from collections.abc import Collection
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5s

from ..results import ARRAY_AXES, RESULT_TYPES, fields_after
from ..table import Table, Vectors, dtypes

_SLAB_ROWS = 512
_STORED_AS: dict[Any, Any] = {np.bool_: "i1", object: h5py.string_dtype()}


def write_column(file: h5py.File, name: str, values: Any, dtype: Any, axis: str = "point") -> None:
    """Text has the `dtype` object."""
    data = np.asarray(values, dtype=_STORED_AS.get(dtype, dtype))
    dataset = file.create_dataset(
        name, data=data, dtype=_STORED_AS.get(dtype), fletcher32=dtype is not object and len(data) > 0
    )
    dataset.dims[0].attach_scale(_axis(file, axis, len(data)))


def read_column(file: h5py.File, name: str, dtype: Any, axis_length: int | None = None) -> np.ndarray:
    """Through h5py's low-level calls, which halve the time for the many small datasets of a part."""
    dataset = h5d.open(file.id, name.encode())
    (length,) = dataset.shape
    if axis_length not in (None, length):
        raise ValueError(f"{name} has the wrong length")
    data = np.empty(length, _STORED_AS.get(dtype, dtype))
    dataset.read(h5s.ALL, h5s.ALL, data)
    if dtype is object:
        texts = {raw: raw.decode() for raw in set(data.tolist())}
        return np.array([texts[raw] for raw in data.tolist()], dtype=object)
    return data.astype(dtype, copy=False)


def write_table(file: h5py.File, table: Table) -> None:
    axes = {name: "pair" if len(along) == 2 else along[0] for name, along in ARRAY_AXES[table.kind].items()}
    widths = dict.fromkeys(axes.values(), 1)
    for name, axis in axes.items():
        widths[axis] = max(widths[axis], table[name].lengths.max())
    for name, dtype in dtypes(table.kind).items():
        if name in axes:
            _write_vectors(file, name, table[name], _axis(file, axes[name], widths[axes[name]]))
        else:
            write_column(file, name, table[name], dtype)


def read_table(file: h5py.File, rows: int, only: Collection[str] = ()) -> Table:
    """All fields, or `only` some. Those that an older format lacks get their defaults."""
    kind = RESULT_TYPES[file.attrs["command"]]
    absent = fields_after(kind, file.attrs["format_version"])
    columns: dict[str, Any] = {}
    for name, dtype in dtypes(kind).items():
        if only and name not in only:
            continue
        if name in ARRAY_AXES[kind]:
            columns[name] = (
                Vectors.packed([], np.zeros(rows, int)) if name in absent else _read_vectors(file, name, rows)
            )
        elif name in absent:
            columns[name] = np.array([getattr(kind, name)] * rows, dtype)
        else:
            columns[name] = read_column(file, name, dtype, rows)
    if "total_energy_per_site" in absent and not only:
        totals = columns["total_energy"] / columns["L"]
        columns["total_energy_per_site"] = np.where(np.isinf(columns["L"]), columns["energy_per_site"], totals)
    return Table(kind, columns)


def _axis(file: h5py.File, name: str, size: int) -> h5py.Dataset:
    """xarray wants a dimension scale on every axis."""
    if name not in file:
        file.create_dataset(name, data=np.arange(size)).make_scale(name)
    return file[name]


def _write_vectors(file: h5py.File, name: str, vectors: Vectors, axis: h5py.Dataset) -> None:
    """Rows are padded with NaN. Chunks that hold only padding are never written, so they take no space."""
    write_column(file, f"{name}_length", vectors.lengths, "i4")
    chunks = min(len(vectors), _SLAB_ROWS), min(len(axis), 32)
    dataset = file.create_dataset(
        name, (len(vectors), len(axis)), "f8", chunks=chunks, fillvalue=np.nan, fletcher32=True
    )
    dataset.dims[0].attach_scale(file["point"])
    dataset.dims[1].attach_scale(axis)
    for rows in _slabs(len(vectors)):
        if (slab := vectors[rows].padded()).size:
            dataset[rows, : slab.shape[1]] = slab


def _read_vectors(file: h5py.File, name: str, count: int) -> Vectors:
    lengths, dataset = read_column(file, f"{name}_length", np.int64, count), h5d.open(file.id, name.encode())
    stored, pieces = dataset.get_space(), []
    if count != stored.shape[0] or not 0 <= lengths.min() <= lengths.max() <= stored.shape[-1]:
        raise ValueError(f"{name} does not have the stated lengths")
    for rows in _slabs(count):
        if (slab := np.empty((len(lengths[rows]), lengths[rows].max()))).size:
            stored.select_hyperslab((rows.start, 0), slab.shape)
            dataset.read(h5s.create_simple(slab.shape), stored, slab)
            pieces.append(slab[np.arange(slab.shape[1]) < lengths[rows, None]])
    return Vectors.packed(pieces, lengths)


def _slabs(count: int) -> list[slice]:
    return [slice(start, min(start + _SLAB_ROWS, count)) for start in range(0, count, _SLAB_ROWS)]
