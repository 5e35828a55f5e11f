"""The neural network of the learned functional, and its gradient. It gives each site's energy beyond the local one.

Arrays are (channel, stretch, site), and a stretch is a run of consecutive sites. Three things are built in:

- The energy is linear in *contrasts*, which vanish where the density and U are uniform and there is no wall.
- Contrasts are carried over long distances with the phase θ = π Σ n of Friedel oscillations, and with 2θ. So one set
  of weights answers at 2k_F and 4k_F for every filling.
- The kink of the Mott gap acts on a mean of n - 1 over nearby sites, since an insulator can still be polarised.

`Evaluation` also runs on JAX's arrays, which is how scripts/train_functional.py fits the weights.
"""

from collections.abc import Callable, Mapping
from math import pi
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from mps.devices.backend import Array, transposed

Weights: TypeAlias = Mapping[str, Array]

MARGIN, REACH, KINK_REACH = 3, 20, 6
"""How far the nearest contrasts, each of the two convolutions, and the mean in the kink extend."""
_N_BONDS, _U_BONDS, _WALLS = range(-MARGIN, MARGIN), range(-2, 2), (-2, -1, 1, 2)
"""Offsets from a site. A bond goes by its left site."""
_NEAREST = len(_N_BONDS) + len(_U_BONDS) + len(_WALLS)
_N_SCALE, _U_SCALE, _OUTPUT_SCALE, _HALF_SATURATING_U = 4.0, 2.0, 0.3, 4.0
_LARGEST_EXPONENT = 30
_NARROWEST_ROUNDING, _RANGE_OF_ROUNDING = 0.02, 0.3
"""Of the rounded |n - 1| that stands for a site's own kink."""
_CHANNELS_PER_HARMONIC, _HIDDEN, _GATES = 6, 48, 3
_SOURCES, _CARRIED = 3 * _CHANNELS_PER_HARMONIC, 5 * _CHANNELS_PER_HARMONIC
"""A source without a phase gives one channel, and one with θ or 2θ a real and an imaginary part."""

SHAPES = {
    "first_sources": (_SOURCES, _NEAREST),
    "first_filters": (_SOURCES, 2 * REACH + 1),
    "first_layer": (_HIDDEN, _NEAREST + _CARRIED + 4),
    "second_sources": (_SOURCES, _NEAREST + _CARRIED),
    "second_strengths": (_SOURCES, _HIDDEN),
    "second_filters": (_SOURCES, 2 * REACH + 1),
    "second_layer": (_HIDDEN, _HIDDEN + _CARRIED),
    "third_layer": (_HIDDEN, _HIDDEN),
    "output": (1 + _NEAREST + 2 * _CARRIED, _HIDDEN),
    "gates": (_GATES, _NEAREST + _CARRIED),
}


def kink_weights(distances: np.ndarray) -> np.ndarray:
    """They add up to 1. As a product of two positive definite kernels, they make a positive definite matrix."""

    def shape(distances: np.ndarray) -> np.ndarray:
        return 0.8 ** abs(distances) * np.maximum(1 - abs(distances) / (KINK_REACH + 1), 0)

    return shape(distances) / shape(np.arange(-KINK_REACH, KINK_REACH + 1)).sum()


class Convolutions(NamedTuple):
    """As matrices from site to site. The first two start from the `halo` too."""

    halo: int
    kink_mean: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, xp: ModuleType, weights: Weights, sites: int, halo: int) -> "Convolutions":
        lags = np.arange(-halo, sites + halo)[:, None] - np.arange(sites)
        taper = np.cos(pi / 2 * lags / (REACH + 1)) * (abs(lags) <= REACH)
        columns = xp.asarray(lags.clip(-REACH, REACH) + REACH)
        first, second = (weights[name][:, columns] * xp.asarray(taper) for name in ("first_filters", "second_filters"))
        return cls(halo, xp.asarray(kink_weights(lags)), first, second[:, halo : halo + sites])


class Stretches(NamedTuple):
    """(stretch, site), with the halo and a `MARGIN` at either end. Beyond a wall all three are zero."""

    excess: Array
    """n - 1."""
    U: Array
    exists: Array


class _Gradient(NamedTuple):
    """In the shape of the stretches."""

    d_dn: Array
    d_dU: Array


class Evaluation:
    """The `energy` of the sites within the halo, which is |`mean_excess`| times `jump` plus a smooth part.

    `half_gap` is half the Mott gap of a uniform chain at each of these sites' U. A uniform stretch has the energy
    half_gap · |n - 1|, and a site without repulsion has none. With `hold`, the trainer keeps JAX off the kink.
    """

    def __init__(
        self,
        xp: ModuleType,
        weights: Weights,
        maps: Convolutions,
        given: Stretches,
        half_gap: Array,
        hold: Callable[[Array], Array] = lambda values: values,
    ) -> None:
        self._xp, self._weights, self._maps, self._given, self._half_gap = xp, weights, maps, given, half_gap
        self._inner = slice(maps.halo, maps.halo + half_gap.shape[1])
        self._saturated = given.U / (given.U + _HALF_SATURATING_U)
        self._excess = _shifted(given.excess, 0)[:, self._inner]
        self._u = _shifted(self._saturated, 0)[:, self._inner]
        self.mean_excess = _shifted(given.excess, 0) @ maps.kink_mean

        early_contrasts = self._run_layers()
        self._correction = _OUTPUT_SCALE * (self._output[1:] * self._contrasts).sum(axis=0)
        self._shape_the_kink(early_contrasts, abs(hold(self.mean_excess)))
        self.energy = half_gap * self._kink + self._u * self._u * self._correction
        self.jump = half_gap * self._opening

    def _run_layers(self) -> Array:
        """Leaves the `_output` and all `_contrasts`, and returns those that are linear in the nearest ones."""
        xp, weights, inner, x, u = self._xp, self._weights, self._inner, self._excess, self._u
        exists = _shifted(self._given.exists, 0)
        n = (_shifted(self._given.excess, 0) + 1) * exists
        phase = pi * (xp.cumsum(n, axis=1) - n / 2)
        waves = [(xp.cos(harmonic * phase), xp.sin(harmonic * phase)) for harmonic in (1, 2)]
        inner_waves = [(cos[:, inner], sin[:, inner]) for cos, sin in waves]

        nearest = self._nearest_contrasts()
        sources = _dense(weights["first_sources"], nearest) * exists
        self._first = _Carried(xp, sources, self._maps.first, waves, inner_waves)
        early = xp.concatenate([nearest[:, :, inner], self._first.values])
        on_site = xp.stack([2 * x, 4 * u - 2, 2 * x * x - 1, xp.ones_like(x)])
        first_layer = _Silu(xp, _dense(weights["first_layer"], xp.concatenate([early, on_site])))
        hidden = first_layer.values

        # Only interacting sites send, so that a few impurities need no layers on the sites around them.
        self._sent = _dense(weights["second_sources"], early)
        self._strengths = _dense(weights["second_strengths"], hidden)
        self._second = _Carried(xp, self._sent * self._strengths * u, self._maps.second, inner_waves, inner_waves)
        second_layer = _Silu(xp, _dense(weights["second_layer"], xp.concatenate([hidden, self._second.values])))
        hidden = hidden + second_layer.values
        third_layer = _Silu(xp, _dense(weights["third_layer"], hidden))

        self._layers = first_layer, second_layer, third_layer
        self._output = _dense(weights["output"], hidden + third_layer.values)
        self._contrasts = xp.concatenate([early, self._second.values])
        return early

    def _shape_the_kink(self, early_contrasts: Array, sharp_mean: Array) -> None:
        """A site's own |n - 1| is rounded, and what rounding takes from the mean's is given back through a gate."""
        xp = self._xp
        self._gates = _dense(self._weights["gates"], early_contrasts)
        self._opening = xp.exp(-(self._gates * self._gates).sum(axis=0))
        self._rounding_share = _logistic(xp, 4 * self._output[0] - 1)
        self._rounding = _NARROWEST_ROUNDING + _RANGE_OF_ROUNDING * self._rounding_share
        self._rounded = xp.sqrt(self._excess**2 + self._rounding**2)
        self._rounded_mean = xp.sqrt(self.mean_excess**2 + self._rounding**2)
        self._sharpening = sharp_mean - self._rounded_mean
        self._kink = self._rounded + self._opening * self._sharpening

    def _nearest_contrasts(self) -> Array:
        exists = self._given.exists
        is_bond = exists[:, 1:] * exists[:, :-1]
        n_steps = _N_SCALE * is_bond * (self._given.excess[:, 1:] - self._given.excess[:, :-1])
        U_steps = _U_SCALE * is_bond * (self._saturated[:, 1:] - self._saturated[:, :-1])
        sites = exists.shape[1] - 2 * MARGIN
        return self._xp.stack(
            [_shifted(n_steps, offset, sites) for offset in _N_BONDS]
            + [_shifted(U_steps, offset, sites) for offset in _U_BONDS]
            + [1 - _shifted(exists, offset) for offset in _WALLS]
        )

    def gradient(self, counted: Array, half_gap_slope: Array) -> _Gradient:
        """Of the energy of the `counted` sites, with the |`mean_excess`| held fixed.

        It retraces the evaluation. A name that starts with `by` is the derivative by that quantity.
        """
        xp, weights, inner, x, u = self._xp, self._weights, self._inner, self._excess, self._u
        by_kink = counted * self._half_gap
        by_rounded_mean = -by_kink * self._opening / self._rounded_mean
        by_rounding = (by_kink / self._rounded + by_rounded_mean) * self._rounding
        by_share = 4 * _RANGE_OF_ROUNDING * by_rounding * self._rounding_share * (1 - self._rounding_share)
        by_gates = -2 * by_kink * self._opening * self._sharpening * self._gates

        by_products = _OUTPUT_SCALE * counted * u * u
        by_contrasts = by_products * self._output[1:]
        by_hidden = _dense_back(weights["output"], xp.concatenate([by_share[None], by_products * self._contrasts]))
        by_hidden += _dense_back(weights["third_layer"], self._layers[2].back(by_hidden))
        by_second_input = _dense_back(weights["second_layer"], self._layers[1].back(by_hidden))
        by_hidden += by_second_input[:_HIDDEN]

        by_second = by_contrasts[-_CARRIED:] + by_second_input[_HIDDEN:]
        by_sources, by_sending_phase, by_receiving_phase = self._second.back(by_second)
        by_inner_phase = by_sending_phase + by_receiving_phase
        by_u = 2 * counted * u * self._correction + (by_sources * self._sent * self._strengths).sum(axis=0)
        by_sources *= u
        by_hidden += _dense_back(weights["second_strengths"], by_sources * self._sent)

        by_first_input = _dense_back(weights["first_layer"], self._layers[0].back(by_hidden))
        by_early = by_contrasts[:-_CARRIED] + by_first_input[:-4] + _dense_back(weights["gates"], by_gates)
        by_early += _dense_back(weights["second_sources"], by_sources * self._strengths)
        by_x = by_kink * x / self._rounded + 2 * by_first_input[-4] + 4 * x * by_first_input[-2]
        by_u += 4 * by_first_input[-3]

        by_sources, by_phase, by_receiving_phase = self._first.back(by_early[_NEAREST:])
        by_phase[:, inner] += by_inner_phase + by_receiving_phase
        by_nearest = _dense_back(weights["first_sources"], by_sources * _shifted(self._given.exists, 0))
        by_nearest[:, :, inner] += by_early[:_NEAREST]

        d_dn = _N_SCALE * self._through_the_bonds(by_nearest, _N_BONDS)
        d_du = _U_SCALE * self._through_the_bonds(by_nearest[len(_N_BONDS) :], _U_BONDS)
        # A common phase changes nothing, so the sum over the later sites is minus that over the earlier ones.
        _shifted(d_dn, 0)[:] += pi * (by_phase / 2 - xp.cumsum(by_phase, axis=1))
        _shifted(d_dn, 0)[:] += (by_rounded_mean * self.mean_excess) @ transposed(self._maps.kink_mean)
        _shifted(d_dn, 0)[:, inner] += by_x
        _shifted(d_du, 0)[:, inner] += by_u
        d_dU = d_du * (1 - self._saturated) ** 2 / _HALF_SATURATING_U
        _shifted(d_dU, 0)[:, inner] += counted * half_gap_slope * self._kink
        return _Gradient(d_dn * self._given.exists, d_dU * self._given.exists)

    def _through_the_bonds(self, by_contrasts: Array, offsets: range) -> Array:
        """The derivative by the values on the sites, given those by their differences at these `offsets`."""
        exists = self._given.exists
        by_steps, by_sites = self._xp.zeros(exists[:, 1:].shape), self._xp.zeros(exists.shape)
        for channel, offset in enumerate(offsets):
            _shifted(by_steps, offset, by_contrasts.shape[2])[:] += by_contrasts[channel]
        by_steps *= exists[:, 1:] * exists[:, :-1]
        by_sites[:, 1:] += by_steps
        by_sites[:, :-1] -= by_steps
        return by_sites


class _Carried:
    """Σ_j source_j · filter(j - i) · exp(im(θ_j - θ_i)), with m = 0, 1 and 2 for a third of the channels each."""

    def __init__(self, xp: ModuleType, sources: Array, filters: Array, sending: list, receiving: list) -> None:
        self._xp, self._sending, self._receiving = xp, sending, receiving
        self._sources, self._filters = _groups(sources), _groups(filters)
        parts = [self._sources[0] @ self._filters[0]]
        for m in (1, 2):
            by_cos, by_sin = ((self._sources[m] * wave) @ self._filters[m] for wave in sending[m - 1])
            cos, sin = receiving[m - 1]
            parts += [by_cos * cos + by_sin * sin, by_sin * cos - by_cos * sin]
        self.values = xp.concatenate(parts)

    def back(self, by_values: Array) -> tuple[Array, Array, Array]:
        """The derivatives by the sources, by the phases of the senders and by those of the receivers."""
        values, by_parts = _groups(self.values), _groups(by_values)
        by_sources, by_sending, by_receiving = [by_parts[0] @ transposed(self._filters[0])], 0, 0
        for m in (1, 2):
            real, imaginary, by_real, by_imaginary = *values[2 * m - 1 : 2 * m + 1], *by_parts[2 * m - 1 : 2 * m + 1]
            by_receiving = by_receiving + m * (by_real * imaginary - by_imaginary * real).sum(axis=0)
            cos, sin = self._receiving[m - 1]
            with_cos = (by_real * cos - by_imaginary * sin) @ transposed(self._filters[m])
            with_sin = (by_real * sin + by_imaginary * cos) @ transposed(self._filters[m])
            cos, sin = self._sending[m - 1]
            by_sources.append(with_cos * cos + with_sin * sin)
            by_sending = by_sending + m * (self._sources[m] * (with_sin * cos - with_cos * sin)).sum(axis=0)
        return self._xp.concatenate(by_sources), by_sending, by_receiving


class _Silu:
    """z / (1 + exp(-z)), which is smooth, so that the functional has a curvature."""

    def __init__(self, xp: ModuleType, z: Array) -> None:
        self._share = _logistic(xp, z)
        self.values = z * self._share

    def back(self, by_values: Array) -> Array:
        return by_values * (self._share + self.values * (1 - self._share))


def _logistic(xp: ModuleType, z: Array) -> Array:
    return 1 / (1 + xp.exp(xp.minimum(-z, _LARGEST_EXPONENT)))


def _dense(matrix: Array, channels: Array) -> Array:
    return (matrix @ channels.reshape(len(channels), -1)).reshape(-1, *channels.shape[1:])


def _dense_back(matrix: Array, by_channels: Array) -> Array:
    return _dense(transposed(matrix), by_channels)


def _groups(channels: Array) -> list[Array]:
    return [
        channels[first : first + _CHANNELS_PER_HARMONIC] for first in range(0, len(channels), _CHANNELS_PER_HARMONIC)
    ]


def _shifted(values: Array, offset: int, sites: int = 0) -> Array:
    """For each site within the margins, the value at this `offset` from it."""
    return values[:, MARGIN + offset : MARGIN + offset + (sites or values.shape[1] - 2 * MARGIN)]
