"""Choosing the states that a bond keeps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels import Sectors


class Truncation(NamedTuple):
    cutoff: float
    max_bond: int
    perturbation: float


def kept_sectors(
    importance: np.ndarray, rows: Sectors, allowed: Sequence[bool], columns: Sectors, most: int
) -> Sectors:
    """The states that any member needs, or the `most` important of them. All members keep the same number.

    `importance` runs over the `rows` of θ, of whose sectors only the `allowed` lead to the end of the chain.
    """
    sector = np.arange(len(rows)).repeat(list(rows.values()))
    (needed,) = (importance * np.array(allowed)[sector]).nonzero()
    if len(needed) > most:
        needed = needed[np.argsort(-importance[needed], kind="stable")[:most]]
    kept = {charge: count for charge, count in zip(rows, np.bincount(sector[needed]).tolist(), strict=False) if count}
    return kept or {min(rows.keys() & columns.keys()): 1}  # every member has failed
