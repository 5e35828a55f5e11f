"""Records whose fields are arrays with one entry for each member of a batch."""

from typing import Any, TypeVar

from mps.devices.backend import Array

Record = TypeVar("Record", bound=tuple[Any, ...])


def take(record: Record, index: Array) -> Record:
    return type(record)(*(take(field, index) if isinstance(field, tuple) else field[index] for field in record))


def put(record: Record, index: Array, part: Record) -> None:
    for field, values in zip(record, part, strict=True):
        if isinstance(field, tuple):
            put(field, index, values)
        else:
            field[index] = values
