"""Tables over (U, n) as quintic splines on even grids. Each derivative is that of the interpolated value."""

import hashlib
from functools import cache
from math import comb
from pathlib import Path

import numpy as np

from mps.devices.backend import Array, namespace

FOLDER = Path(__file__).parent / "tables"
DEGREE = 5
SCALE_U = 4.0
"""Tables hold P in u·(P - Un²/4), with u = U/(U + SCALE_U). That vanishes like U² and stays exact at any large U."""

_SPAN = DEGREE + 1
_BASIS = np.array(
    [
        [
            comb(DEGREE, power)
            * sum((-1) ** i * comb(_SPAN, i) * (DEGREE - k - i) ** (DEGREE - power) for i in range(_SPAN - k))
            for k in range(_SPAN)
        ]
        for power in range(_SPAN)
    ]
) / np.prod(np.arange(1.0, _SPAN))
"""(power of the place within a cell, B-spline)."""
_WITH_SLOPES = np.hstack([_BASIS, np.diag(np.arange(1.0, _SPAN), k=1) @ _BASIS])


@cache
def table(name: str) -> np.ndarray:
    """The coefficients, as scripts/make_tables.py writes them: (U, term, n)."""
    return np.load(FOLDER / f"{name}.npy")


@cache
def digest(*names: str) -> str:
    return hashlib.sha256(b"".join(table(name).tobytes() for name in names)).hexdigest()[:16]


def weights(x: Array, coefficients: int) -> tuple[Array, Array]:
    """For 0 ≤ x ≤ 1: which coefficients count, and (..., 2, place) their weights in the value and the slope."""
    xp, cells = namespace(x), coefficients - DEGREE
    cell = xp.clip(xp.where(xp.isfinite(x), x * cells, 0), 0, cells - 1).astype(np.int64)
    within = x * cells - cell
    square = within * within
    powers = xp.stack(
        [xp.ones_like(within), within, square, square * within, square * square, square * square * within], axis=-1
    )
    both = powers.reshape(-1, _SPAN) @ xp.asarray(_WITH_SLOPES * np.repeat([1, cells], _SPAN))
    return cell[..., None] + xp.arange(_SPAN), both.reshape(*x.shape, 2, _SPAN)


def at_couplings(name: str, x: Array, dx_dU: Array, U: Array) -> Array:
    """For each point, the coefficients over n of u·P and of its slope in U: (point, term, n, 2)."""
    xp, coefficients = namespace(x), table(name)
    places, shares = weights(x, len(coefficients))
    u, du_dU = U / (U + SCALE_U), SCALE_U / (U + SCALE_U) ** 2
    value, slope = shares[:, 0], shares[:, 1]
    dense = xp.zeros((len(x), len(coefficients), 2))
    dense[xp.arange(len(x))[:, None], places] = xp.stack(
        [u[:, None] * value, du_dU[:, None] * value + (u * dx_dU)[:, None] * slope], axis=-1
    )
    by_coupling = xp.asarray(coefficients.reshape(len(coefficients), -1).T)
    return (by_coupling @ dense).reshape(len(x), *coefficients.shape[1:], 2)


def at_occupations(curves: Array, terms: Array, x: Array) -> Array:
    """(point, site, derivatives in x, derivatives in U), none or one of each. A site takes one of the `terms`."""
    xp, (batch, count, size, _) = namespace(x), curves.shape
    places, shares = weights(x, size)
    curve_starts = (xp.arange(batch)[:, None] * count + terms) * size
    return shares @ curves.reshape(-1, 2).take(curve_starts[:, :, None] + places, axis=0)
