"""Poisson noise: the expected background counts, and significances that hold for few counts."""

import math
from functools import cached_property

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, Index
from saf_photutils.engine.core.levels import LocalNoise
from saf_photutils.engine.core.meshes import Mesh, block_sums
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.noise.filtered import FilteredMap, KernelMap, make_maps
from saf_photutils.filters.kernels import Kernel

# The background is averaged over the smallest box that holds this many counts. Fewer make it
# noisy, and its dips breed false sources; more blur its structure.
BACKGROUND_COUNTS = 600

# Counts are first summed in blocks whose side is this many FWHM of the narrowest template. The
# smallest box is three blocks wide.
BLOCK_IN_WIDTHS = 1.5

# The background is at least this fraction of the observed counts, even where the fitted sources
# exceed the data.
_LEAST_SHARE = 0.05

# The typical rate is the median of one pixel in this many.
_PROBE_STEP = 17

# The saddle points t at which the tail is tabulated. A shorter range misses the nearly Gaussian or
# the sparsest counts; a longer one loses precision at one end and overflows at the other.
_TILTS = np.geomspace(1e-4, 60, 400)

# A kernel's positive weights fall in this many bins. Fewer blur the tail; more slow the table.
_N_BINS = 200


class PoissonNoise:
    """The noise of counts / exposure, where the typical exposure is 1. See `GaussianNoise`.

    The background's rate is subtracted from the patch's residual, so that gaps can hold 0.
    """

    sharp, filled, ratio, confusion = None, None, math.nan, 0.0

    def __init__(self, patch: Patch, plan: Plan) -> None:
        self._patch, self._bank, pixels = patch, plan.bank, patch.bands[0]
        self.maps = self.every_map = make_maps(patch, plan)
        self._exposure = np.zeros(patch.shape, np.float32)
        self._exposure[patch.inside] = 1
        if pixels.exposure is not None:
            self._exposure[patch.inside] = pixels.exposure / patch.calibration.exposures[0]
        if patch.missing is not None:
            self._exposure[patch.missing[0]] = 0
        self._present = self._exposure > 0
        # Sources on a gap take the exposure around them.
        nearby = ndimage.maximum_filter(self._exposure, 9)
        self._nearby = np.where(self._present, self._exposure, np.where(nearby > 0, nearby, 1))
        patch.residual[0] += np.float32(patch.offsets[0]) * self._present
        #: Each pixel's relative exposure, and its counts over that.
        self.exposure, self.rates = self._exposure[np.newaxis], patch.residual.copy()
        self._side = max(2, round(BLOCK_IN_WIDTHS * plan.bank.widths[0]))
        #: The background's expected counts over the exposure.
        self.rate: Array = np.zeros(patch.shape, np.float32)
        if pixels.background is not None:
            self.rate[patch.inside] = np.where(self._present[patch.inside], pixels.background, 0)
            nearby = ndimage.maximum_filter(self.rate, 9)
            # With no background at all, one count would be infinitely significant.
            self.rate = np.where(self._present, self.rate, nearby) / self._nearby
            self.rate = np.maximum(self.rate, np.float32(1 / self.rate.size))
            self.rates += self.rate * self._present

    def initial_excess(self) -> Array:
        """Return the excess variance before any source is subtracted, which is none."""
        return np.zeros(self._patch.residual.shape)

    def fill(self) -> None:
        """Estimate the background again, unless it was given. Gaps then hold its rate."""
        patch = self._patch
        if patch.bands[0].background is None:
            rate = self._smoothed_rate()
            patch.residual[0] += (self.rate - rate) * self._present
            self.rate = rate
        patch.depth = (self.rate / self._nearby)[np.newaxis]

    def update(self, sources: Array, excess: Array, *, is_quiet: bool) -> None:  # noqa: ARG002
        """Filter the residual. The noise of counts needs no measuring."""
        self.fill()
        for each in self.maps:
            each.weigh()
        self.refilter()

    def refilter(self, *, are_wide: bool = True) -> None:
        """Bring the maps up to date, perhaps without the wide ones, and keep the background."""
        for each in self.maps if are_wide else self.maps[: len(self._bank.swept)]:
            each.filter()

    @property
    def local(self) -> LocalNoise:
        """The background's rate as the level, with no cloud, and a filtered variance of 1."""
        ndim = self._patch.ndim
        rate = Mesh(self.rate, np.zeros(ndim), 1)
        return LocalNoise(self.maps, self._bank.directions.reshape(-1, ndim), rate=rate)

    def _smoothed_rate(self) -> Array:
        """Return the background's rate: the adaptively smoothed image without its sources."""
        patch = self._patch
        rates = np.array([patch.residual[0] + self.rate * self._present, self.rates[0]])
        # Leave out the pixels where the sources' model is bright, since their residual reflects the
        # template's error more than the background. The limit uses the typical rate, because the
        # local one may still include the source's wings.
        light, probes = rates[1] - rates[0], np.flatnonzero(self._present)[::_PROBE_STEP]
        typical, crowd = (
            np.median(np.concatenate([plane.take(probes), [0.0]])) for plane in (self.rate, light)
        )
        exposure = self._exposure * (light <= max(typical / 2, crowd, 1e-6))
        blocks = np.concatenate([rates * exposure, [exposure]])
        blocks = block_sums(blocks, self._side, patch.ndim).astype(float)
        total = blocks.reshape(3, -1).sum(axis=1)
        rate = np.full(
            blocks.shape[1:], max(total[0], _LEAST_SHARE * total[1], 1) / max(total[2], 1)
        )
        widths = np.unique(2 * np.geomspace(1, max(rate.shape), 12).astype(int) + 1)
        for width in widths[::-1]:
            box = ndimage.uniform_filter(blocks, (1, *[width] * patch.ndim), mode="constant")
            counts, everything, exposure = box * float(width) ** patch.ndim
            counts = np.maximum(counts, _LEAST_SHARE * everything)
            # Blend each smaller box in as its counts rise, so that the map has no steps.
            share = np.clip(2 * counts / BACKGROUND_COUNTS - 1, 0, 1)
            rate += share * (counts / np.maximum(exposure, 1e-6) - rate)
        origin = np.full(patch.ndim, (self._side - 1) / 2)
        axes = [np.arange(size) for size in patch.shape]
        return Mesh(rate, origin, self._side).on_grid(axes)

    def with_photons(self, excess: Array) -> Array:
        """Return the excess variance with that of the subtracted sources' own counts."""
        light = self.rates - self._patch.residual - self.rate
        return np.asarray(excess + np.maximum(light, 0) / self._nearby)

    def confusion_factors(self, positions: Array) -> Array:
        """Return 1, since faint sources are part of the expected counts."""
        return np.ones(len(positions))

    def tail_snr(self, each: FilteredMap, positions: Array, ratios: Array) -> Array:
        """Return an upper estimate of the significance of a map's ``ratios`` to its noise."""
        if not isinstance(each, KernelMap):
            return ratios
        pixels = tuple(np.rint(positions).astype(int).T)
        level = each.deviations(positions) / each.noise
        return np.minimum(ratios, 1.15 * self.significance(each.kernel, ratios, level, pixels))

    def significance(self, kernel: Kernel, ratio: Array, level: Array, where: Index) -> Array:
        """Return the Gaussian significance that has the Poisson tail's probability.

        ``ratio`` is a map over its noise at some pixels, and ``level`` is that noise over the
        kernel's.
        """
        table = self._bank.cached(("tilts", kernel), lambda: tilted_sums(kernel.values))
        return poisson_significance(ratio, np.square(level * self._shallowest[where]), table)

    @cached_property
    def _shallowest(self) -> Array:
        # A count has the most weight where the exposure is lowest, so those pixels set the tail.
        return np.asarray(ndimage.minimum_filter(self._nearby, 5))


def tilted_sums(kernel: Array) -> Array:
    """Tabulate the saddlepoint terms of a kernel's output, for one expected count per pixel.

    With the weights k, the cumulant generating function is K(t) = Σ (exp(t·k) - 1 - t·k). The three
    rows are the logarithms of the standardised output K'(t) / √K''(0), of w = √(2·(t·K' - K)) and
    of u = t·√K'', at each t of ``_TILTS``.
    """
    weights = kernel.ravel().astype(float)
    weights /= weights.max()
    # The bins are narrowest near zero, where most of the weights are.
    bins = np.rint(_N_BINS * np.sign(weights) * np.sqrt(np.abs(weights))).astype(int)
    bins -= bins.min()
    counts = np.bincount(bins)
    means = np.bincount(bins, weights) / np.maximum(counts, 1)
    tilted = np.outer(_TILTS, means)
    grown = np.expm1(tilted)
    mean = grown @ (counts * means)
    exponent = _TILTS * mean - (grown - tilted) @ counts
    variance = (grown + 1) @ (counts * means**2)
    return np.log(
        [mean / np.sqrt(counts @ means**2), np.sqrt(2 * exponent), _TILTS * np.sqrt(variance)]
    )


def poisson_significance(ratio: Array, expected: Array, table: Array) -> Array:
    """Return the Gaussian significance of ``ratio``, a filtered value over its standard deviation.

    This is the saddlepoint approximation, Barndorff-Nielsen's r* = w + ln(u / w) / w, capped at
    ``ratio``. ``expected`` is the expected counts per pixel, and ``table`` is from `tilted_sums`.
    Negative ratios are returned unchanged.
    """
    root = np.sqrt(np.maximum(expected, 1e-30))
    log_mean = np.log(np.maximum(ratio, 1e-3) / root)
    log_w, log_u = (np.interp(log_mean, table[0], column) for column in table[1:])
    w = np.exp(log_w) * root
    # Near the mean the correction is singular, and the tail is of no interest.
    corrected = w + (log_u - log_w) / np.maximum(w, 1)
    return np.where(log_mean > table[0, 0], np.minimum(ratio, corrected), ratio)
