"""Columns as HDF5 datasets, written and read a stretch of rows at a time. See docs/format.md."""

from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5ds, h5s

from ..data import columns
from ..data.columns import Coded
from ..data.table import Vectors

_CHUNK_BYTES = 2**16
_CHUNK_COLUMNS = {"site": 32, "pair": 256}
_CHUNK_COLUMNS_OTHERWISE = 8
_WIDEST_PLAIN_TEXT = 32
"""Longer texts, such as messages, are compressed."""
_MOST_PADDING = 2**18
"""Numbers. Rows of very different lengths are not put in one matrix."""


def widths_of(found: Mapping[str, Any]) -> dict[str, int]:
    """The longest row of each column of vectors or of text."""
    widths = {name: int(x.lengths.max(initial=0)) for name, x in found.items() if isinstance(x, Vectors)}
    texts = {name: x for name, x in found.items() if name not in widths and x.dtype == object}
    return widths | {name: _encoded(Coded.of(x).values).itemsize for name, x in texts.items()}


class Writer:
    """For `count` rows along an `axis`. `vector_axes` names the second axis of each column of vectors.

    A dataset's fill value is its first entry, and stretches that hold nothing else are never written. Chunks are small,
    unless they are all to have `chunk_rows`.
    """

    def __init__(
        self,
        file: h5py.File,
        axis: str,
        count: int,
        widths: Mapping[str, int],
        vector_axes: Mapping[str, str],
        chunk_rows: int = 0,
    ) -> None:
        self._file, self._axis, self._count, self._chunk_rows = file, axis, count, chunk_rows
        self._widths, self._vector_axes = widths, vector_axes
        self._datasets: dict[str, h5py.Dataset] = {}
        self._fills: dict[str, np.ndarray] = {}
        self._start = 0

    def declare(self, first_rows: Mapping[str, Any], start: int = 0) -> None:
        """Make the datasets, which `append` otherwise does. It will go on from the row `start`."""
        self._start = start
        for name, column in first_rows.items():
            if isinstance(column, Vectors):
                self._declare_scalars(f"{name}_length", column.lengths[:1].astype("i4"))
                self._declare_vectors(name)
            else:
                self._declare_scalars(name, self._encoded(name, column[:1]), is_text=column.dtype == object)

    def append(self, found: Mapping[str, Any]) -> None:
        if not self._datasets:
            self.declare(found)
        for name, column in found.items():
            if isinstance(column, Vectors):
                self._write_scalars(f"{name}_length", columns.converted(column.lengths, "i4"))
                self._write_vectors(name, column)
            else:
                self._write_scalars(name, self._encoded(name, column))
        self._start += len(column)

    def name_axes(self) -> None:
        """xarray wants a dimension scale on every axis."""
        scales: dict[str, h5py.Dataset] = {}
        for name, dataset in self._datasets.items():
            axes = self._axis, self._vector_axes.get(name, "")
            for dimension, (axis, size) in enumerate(zip(axes, dataset.shape, strict=False)):
                if axis not in scales:
                    scales[axis] = self._file.create_dataset(axis, data=np.arange(size))
                    scales[axis].make_scale(axis)
                h5ds.attach_scale(dataset.id, scales[axis].id, dimension)

    def _encoded(self, name: str, column: np.ndarray) -> np.ndarray:
        if column.dtype == object:
            texts = Coded.of(column)
            return texts.decoded(_encoded(texts.values).astype(f"S{self._widths[name]}"))
        return columns.converted(column, "i1") if column.dtype == bool else column

    def _declare_scalars(self, name: str, first: np.ndarray, is_text: bool = False) -> None:
        chunk = (self._rows_of_a_chunk(max(1, _CHUNK_BYTES // first.itemsize)),)
        dtype = h5py.string_dtype("utf-8", first.itemsize) if is_text else first.dtype
        compression = "gzip" if first.itemsize > _WIDEST_PLAIN_TEXT else None
        self._create(name, (self._count,), dtype, chunk, first[0], compression)
        if is_text:
            self._datasets[name].attrs["_Encoding"] = "utf-8"  # for xarray
        self._fills[name] = first.copy()

    def _declare_vectors(self, name: str) -> None:
        axis = self._vector_axes[name]
        width = max(1, *(self._widths[other] for other, its in self._vector_axes.items() if its == axis))
        across = min(width, _CHUNK_COLUMNS.get(axis, _CHUNK_COLUMNS_OTHERWISE))
        chunk = self._rows_of_a_chunk(max(16, _CHUNK_BYTES // width)), across
        self._create(name, (self._count, width), "f8", chunk, np.nan)

    def _rows_of_a_chunk(self, small: int) -> int:
        return min(self._count, self._chunk_rows or small)

    def _create(
        self, name: str, shape: tuple[int, ...], dtype: Any, chunk: Any, fill: Any, compression: str | None = None
    ) -> None:
        self._datasets[name] = self._file.create_dataset(
            name, shape, dtype, chunks=chunk, fillvalue=fill, fletcher32=True, compression=compression
        )

    def _write_scalars(self, name: str, data: np.ndarray) -> None:
        if not columns.is_constant(data) or columns.differs(data[:1], self._fills[name]).any():
            dataset = self._datasets[name]
            dataset[self._start : self._start + len(data)] = data.view(dataset.dtype)

    def _write_vectors(self, name: str, vectors: Vectors) -> None:
        """Rows are padded with NaN."""
        for rows in _slabs(vectors.lengths):
            slab = vectors[rows].padded()
            self._datasets[name][self._start + rows.start : self._start + rows.stop, : slab.shape[1]] = slab


def write_columns(file: h5py.File, axis: str, found: Mapping[str, np.ndarray]) -> None:
    writer = Writer(file, axis, len(next(iter(found.values()))), widths_of(found), {})
    writer.append(found)
    writer.name_axes()


class Reader:
    """For the `rows` of datasets that have `count` of them.

    It uses h5py's low-level calls, which halve the time for the many small datasets of a part.
    """

    def __init__(self, file: h5py.File, count: int, rows: slice = slice(None)) -> None:
        self._file, self._count, self._rows = file, count, range(count)[rows]

    def __len__(self) -> int:
        return len(self._rows)

    def column(self, name: str, dtype: Any) -> np.ndarray:
        """Text has the `dtype` object."""
        dataset = h5d.open(self._file.id, name.encode())
        if dataset.shape != (self._count,):
            raise ValueError(f"{name} has the wrong length")
        if dtype is object and dataset.dtype.kind not in "SO":
            raise ValueError(f"{name} is not text")
        is_filled = not dataset.get_storage_size()
        data = np.empty(1 if is_filled else len(self), dataset.dtype)
        _read(dataset, self._rows.start, data)
        data = _decoded(data) if dtype is object else data.astype(dtype, copy=False)
        return np.broadcast_to(data, len(self)) if is_filled else columns.compact(data)

    def vectors(self, name: str) -> Vectors:
        lengths, dataset = self.column(f"{name}_length", np.int64), h5d.open(self._file.id, name.encode())
        count, width = dataset.shape
        if count != self._count or not 0 <= lengths.min() <= lengths.max() <= width:
            raise ValueError(f"{name} does not have the stated lengths")
        pieces = []
        for rows in _slabs(lengths):
            own = lengths[rows]
            _read(dataset, self._rows.start + rows.start, slab := np.empty((len(own), own.max())))
            pieces.append(slab.ravel() if own.min() == slab.shape[1] else slab[np.arange(slab.shape[1]) < own[:, None]])
        return Vectors.packed(pieces, lengths)


def _read(dataset: h5d.DatasetID, start: int, out: np.ndarray) -> None:
    stored = dataset.get_space()
    stored.select_hyperslab((start, 0)[: out.ndim], out.shape)
    dataset.read(h5s.create_simple(out.shape), stored, out)


def _slabs(lengths: np.ndarray, start: int = 0) -> Iterator[slice]:
    """Stretches of rows that hold some numbers, and that padding to their longest would not swell."""
    used = int(lengths.sum())
    if used and len(lengths) * int(lengths.max()) <= 2 * used + _MOST_PADDING:
        yield slice(start, start + len(lengths))
    elif used:
        half = len(lengths) // 2
        yield from _slabs(lengths[:half], start)
        yield from _slabs(lengths[half:], start + half)


def _encoded(texts: np.ndarray) -> np.ndarray:
    return np.array([text.encode(errors="backslashreplace") for text in texts.tolist()], "S")


def _decoded(data: np.ndarray) -> np.ndarray:
    raw = Coded.of(data)
    return raw.decoded(np.array([text.decode() for text in raw.values.tolist()], object))
