"""Results as HDF5 datasets: one per field, with a row per point. See docs/format.md."""

import math
from collections.abc import Sequence
from dataclasses import fields
from itertools import pairwise
from typing import Any

import h5py
import numpy as np

from ..results import RESULT_TYPES, VECTOR_AXES, AnyResult

_SLAB_ROWS = 512
_COUNT_OR_NOT = (int | float, int | None)
_DTYPES: dict[Any, Any] = {int: "i8", bool: "i1", float: "f8", str: h5py.string_dtype()}


def write_column(file: h5py.File, name: str, values: Any, dtype: Any, axis: str = "point") -> None:
    data = np.array(values, dtype=dtype)
    dataset = file.create_dataset(name, data=data, fletcher32=data.dtype != object and len(data) > 0)
    dataset.dims[0].attach_scale(_axis(file, axis, len(data)))


def write_results(file: h5py.File, results: Sequence[AnyResult]) -> None:
    kind = RESULT_TYPES[file.attrs["command"]]
    axes = VECTOR_AXES[kind]
    widths = dict.fromkeys(axes.values(), 1)
    for name, axis in axes.items():
        widths[axis] = max([widths[axis], *(len(getattr(result, name)) for result in results)])
    for field in fields(kind):
        values = [getattr(result, field.name) for result in results]
        if field.name in axes:
            _write_vectors(file, field.name, values, _axis(file, axes[field.name], widths[axes[field.name]]))
        else:
            write_column(file, field.name, values, _DTYPES.get(field.type, "f8"))


def read_results(file: h5py.File) -> list[AnyResult]:
    kind = RESULT_TYPES[file.attrs["command"]]
    columns: dict[str, list[Any]] = {}
    for field in fields(kind):
        dataset = file[field.name]
        if field.name in VECTOR_AXES[kind]:
            columns[field.name] = _read_vectors(dataset, file[f"{field.name}_length"][:])
        elif field.type in _COUNT_OR_NOT:
            columns[field.name] = [
                None if math.isnan(x) else x if math.isinf(x) else int(x) for x in dataset[:].tolist()
            ]
        else:
            columns[field.name] = (dataset.asstr()[:] if field.type is str else dataset[:].astype(field.type)).tolist()
    return [kind(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]


def _axis(file: h5py.File, name: str, size: int) -> h5py.Dataset:
    """xarray wants a dimension scale on every axis."""
    if name not in file:
        file.create_dataset(name, data=np.arange(size)).make_scale(name)
    return file[name]


def _write_vectors(file: h5py.File, name: str, vectors: list[np.ndarray], axis: h5py.Dataset) -> None:
    """Rows are padded with NaN. Chunks that hold only padding are never written, so they take no space."""
    lengths = np.array([len(vector) for vector in vectors])
    write_column(file, f"{name}_length", lengths, "i4")
    chunks = min(len(vectors), _SLAB_ROWS), min(len(axis), 32)
    dataset = file.create_dataset(
        name, (len(vectors), len(axis)), "f8", chunks=chunks, fillvalue=np.nan, fletcher32=True
    )
    dataset.dims[0].attach_scale(file["point"])
    dataset.dims[1].attach_scale(axis)
    for rows in _slabs(len(vectors)):
        if width := lengths[rows].max():
            slab = np.full((len(lengths[rows]), width), np.nan)
            slab[np.arange(width) < lengths[rows, None]] = np.concatenate(vectors[rows])
            dataset[rows, :width] = slab


def _read_vectors(dataset: h5py.Dataset, lengths: np.ndarray) -> list[np.ndarray]:
    vectors = []
    for rows in _slabs(len(lengths)):
        width = lengths[rows].max()
        packed = dataset[rows, :width][np.arange(width) < lengths[rows, None]]
        vectors += [packed[start:stop] for start, stop in pairwise([0, *lengths[rows].cumsum().tolist()])]
    return vectors


def _slabs(count: int) -> list[slice]:
    return [slice(start, min(start + _SLAB_ROWS, count)) for start in range(0, count, _SLAB_ROWS)]
