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
    importance: np.ndarray, rows: Sectors, multiplicities: Sequence[int], columns: Sectors, most: int
) -> Sectors:
    """The states that any member needs, or the `most` important of them. All members keep the same number.

    `importance` runs over the `rows` of θ. In each sector a row stands for some number of states, which is 0 if the
    sector does not lead to the end of the chain.
    """
    sector = np.arange(len(rows)).repeat(list(rows.values()))
    states = np.array(multiplicities)[sector]
    (needed,) = (importance * states).nonzero()
    if states[needed].sum() > most:
        needed = needed[np.argsort(-importance[needed], kind="stable")]
        needed = needed[_fitting(states[needed], most)]
    kept = {charge: count for charge, count in zip(rows, np.bincount(sector[needed]).tolist(), strict=False) if count}
    return kept or {min(rows.keys() & columns.keys()): 1}  # every member has failed


def _fitting(sizes: np.ndarray, room: int) -> np.ndarray:
    """A mask for the first `sizes` that fit, at least one, and for later ones that fill what room is left."""
    fits = sizes.cumsum() <= max(room, sizes[0])
    room -= sizes[fits].sum()
    while room > 0 and len(small := np.flatnonzero(~fits & (sizes <= room))):
        fits[small[0]], room = True, room - sizes[small[0]]
    return fits
