"""Poisson noise: the expected counts, and the significance of a filtered value among few."""

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array
from saf_photutils.engine.core import Scene
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Region
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.noise.base import bare_canvas, in_core_axes
from saf_photutils.engine.noise.mesh import Mesh
from saf_photutils.filters.kernels import Kernel

# The background is averaged over the smallest box that holds this many counts. Fewer make it
# noisy, and its dips breed false sources; more blur its structure.
BACKGROUND_COUNTS = 600

# The side of the blocks in which counts are summed first, in the narrowest template's FWHM.
# The smallest box is three blocks wide.
BLOCK_IN_WIDTHS = 1.5

# Where the model overshoots, the background is still this share of the counts around it.
_LEAST_SHARE = 0.05

# In a crowd, the background and the sources' wings take turns until an update changes nearly all of
# the former by less than this share. More leaves it high, and faint sources unfound.
_SETTLED_RATE = 0.04

# One pixel in this many gives the typical rate.
_PROBE_STEP = 17

# The saddle points at which the tail is tabulated. A shorter range misses the nearly Gaussian or
# the sparsest counts; a longer one loses precision at one end and overflows at the other.
_TILTS = np.geomspace(1e-4, 60, 400)

# A kernel's positive weights fall in this many bins. Fewer blur the tail; more slow the table.
_N_BINS = 200


class PoissonNoise:
    """The noise of counts over exposure, where the typical exposure is 1. See `Noise`.

    The background's rate is kept out of the residual, whose gaps are then 0.
    """

    def __init__(self, patch: Patch, plan: Plan) -> None:
        self._patch, self._bank, pixels = patch, plan.bank, patch.bands[0]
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
        self._image = patch.residual[0].copy()
        self._side = max(2, round(BLOCK_IN_WIDTHS * plan.bank.widths[0]))
        #: The background's expected counts over the exposure.
        self.rate: Array = np.zeros(patch.shape, np.float32)
        if pixels.background is not None:
            self.rate[patch.inside] = np.where(self._present[patch.inside], pixels.background, 0)
            nearby = ndimage.maximum_filter(self.rate, 9)
            # With no background at all, one count would be infinitely significant.
            self.rate = np.where(self._present, self.rate, nearby) / self._nearby
            self.rate = np.maximum(self.rate, np.float32(1 / self.rate.size))
        self.is_settled = True
        self._depth = (self.rate / self._nearby)[np.newaxis]
        self.canvas = bare_canvas(patch.residual, patch, plan.bank)
        if patch.missing is not None:
            self.canvas.set_gaps(in_core_axes(patch.missing, patch.ndim), patch.has_holes)
        self.canvas.set_depth(in_core_axes(self._depth, patch.ndim))
        self.canvas.set_excess(in_core_axes(np.zeros_like(self._depth), patch.ndim))
        self.canvas.set_exposure(in_core_axes(self._nearby[np.newaxis], patch.ndim))

    def update(self) -> bool:
        """Estimate the background again, unless it was given."""
        if self._patch.bands[0].background is not None:
            return False
        rate = self._smoothed_rate()
        self.is_settled = bool(np.mean(np.abs(rate - self.rate) > _SETTLED_RATE * rate) < 0.002)
        self._patch.residual[0] += (self.rate - rate) * self._present
        self.rate, self._depth[0] = rate, rate / self._nearby
        return True

    def _smoothed_rate(self) -> Array:
        patch = self._patch
        rates = np.array([patch.residual[0] + self.rate * self._present, self._image])
        # Under a source, the residual says more about the profile than about the background.
        # The rate there may still hold that source's wings, so the typical rate sets the limit.
        light, probes = rates[1] - rates[0], np.flatnonzero(self._present)[::_PROBE_STEP]
        typical, crowd = (
            np.median(np.append(plane.take(probes), 0)) for plane in (self.rate, light)
        )
        exposure = self._exposure * (light <= max(typical / 2, crowd, 1e-6))
        blocks = np.concatenate([rates * exposure, [exposure]]).astype(float)
        for axis, size in enumerate(patch.shape):
            blocks = np.add.reduceat(blocks, np.arange(0, size, self._side), axis + 1)
        total = blocks.reshape(3, -1).sum(axis=1)
        rate = np.full(
            blocks.shape[1:], max(total[0], _LEAST_SHARE * total[1], 1) / max(total[2], 1)
        )
        widths = np.unique(2 * np.geomspace(1, max(rate.shape), 12).astype(int) + 1)
        for width in widths[::-1]:
            box = ndimage.uniform_filter(blocks, (1, *[width] * patch.ndim), mode="constant")
            counts, everything, exposure = box * float(width) ** patch.ndim
            counts = np.maximum(counts, _LEAST_SHARE * everything)
            # Boxes take over gradually, so that the map has no steps.
            share = np.clip(2 * counts / BACKGROUND_COUNTS - 1, 0, 1)
            rate += share * (counts / np.maximum(exposure, 1e-6) - rate)
        origin = np.full(patch.ndim, (self._side - 1) / 2)
        axes = [np.arange(size) for size in patch.shape]
        return Mesh(rate, origin, self._side).on_grid(axes).astype(np.float32)

    def measure(self, scene: Scene) -> None:
        """Do nothing: the noise of counts needs no measuring."""

    def confusion(self, positions: Array) -> Array:
        """Return 1, since faint sources are part of the expected counts."""
        return np.ones((len(positions), len(self._bank.scales)))

    def cell_sums(self) -> list[tuple[Array, Array]]:
        """Return no sums, since there is no mesh."""
        return []

    def variance(self) -> Array:
        """Return the background's variance."""
        return np.asarray(self._depth * self._present)

    def significance(self, kernel: Kernel, ratio: Array, level: Array, region: Region) -> Array:
        """Return the Gaussian significance that has the Poisson tail's probability."""
        table = self._bank.cached(("tilts", kernel), lambda: tilted_sums(kernel.values))
        # The shallowest pixels weigh each count the most, and so set the tail.
        shallowest = ndimage.minimum_filter(self._nearby, 5)[region]
        return poisson_significance(ratio, np.square(level * shallowest), table)


def tilted_sums(kernel: Array) -> Array:
    """Tabulate the cumulant generating function of a kernel on unit expected counts."""
    weights = kernel.ravel().astype(float)
    weights /= weights.max()
    # Bins crowd near zero, where most of the weights are.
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
    """Apply the saddlepoint approximation (Barndorff-Nielsen's r*) to positive ratios."""
    root = np.sqrt(np.maximum(expected, 1e-30))
    log_mean = np.log(np.maximum(ratio, 1e-3) / root)
    log_w, log_u = (np.interp(log_mean, table[0], column) for column in table[1:])
    w = np.exp(log_w) * root
    # Near the mean the correction is singular, and the tail is of no interest.
    corrected = w + (log_u - log_w) / np.maximum(w, 1)
    return np.where(log_mean > table[0, 0], np.minimum(ratio, corrected), ratio)
