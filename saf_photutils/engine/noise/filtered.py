"""The residual filtered with one kernel, the noise of that map, and its peaks."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from saf_photutils._arrays import (
    Array,
    last_axes,
    magnitude,
    padded_axes,
    resized,
    trailing,
    wavevectors,
)
from saf_photutils.engine.core.filters import filter_blocks, find_extrema
from saf_photutils.engine.core.meshes import Mesh, block_sums, smoothed
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Region
from saf_photutils.engine.data.windows import filtered_map
from saf_photutils.engine.model.grids import cloud_power, white_variances
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.model.separable import Products, separated
from saf_photutils.engine.noise.brightness import predicted_levels
from saf_photutils.engine.noise.gaps import fitted_planes
from saf_photutils.engine.noise.mesh import (
    LEAP,
    gaussian_taps,
    measure_levels,
    uniform_mesh,
    without_peaks,
)
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.kernels import Kernel

# Kernels that only propose peaks, or subtract a sample's sources, are truncated to keep this share
# of the S/N, at about half the width. Less misses sources near the cut; more takes longer.
ROUGH_SNR = 0.975

# The maps for extended sources are this factor apart in width. More loses those between two.
_WIDE_STEP = 3.0

# Their Gaussians are cut at this many σ. Less lets short waves through.
_GAUSSIAN_REACH = 3.3

# A peak is on a ridge if the map this many FWHM to both sides of it keeps this share of its value.
# Lower loses the members of a chain of stars; higher lets points pave arms, spikes and rims.
_RIDGE_TEST = (1.4, 0.75)

# Noise that stands out within this many FWHM is a source's own light or misfit. Less lets a bright
# source hide in it; more lets points pave a small nebula.
_LEAST_CLOUD = 6.0

# The noise that the sky predicts may stand out by this factor there. More hides galaxies.
_LAW_LEAP = 1.2

# The noise samples along a mesh cell's side, by dimension. More blur the edge of a noisy region.
_CELL_SAMPLES = {1: 8, 2: 2, 3: 2}

# The side of the blocks in which a map is filtered and scanned, such that they stay in the cache.
_BLOCK = 32

# The noise is sampled, and peaks are tried, where these shares of the kernel's weight are on data.
# With less, both come from the values that fill the gaps.
_LEAST_COVERAGE = (0.6, 0.2)


class ExcessRatios:
    """Each pixel's excess variance over the background's, computed only where it is indexed."""

    def __init__(self, excess: Array, variances: Array, patch: Patch) -> None:
        self._excess, self._variances = excess, variances
        self._depth = patch.depth

    def __getitem__(self, pixels: Region) -> Array:
        total = np.zeros(1, np.float32)
        for band, variance in enumerate(self._variances * len(self._variances)):
            ratios = self._excess[band][pixels].astype(np.float32)
            ratios *= np.float32(1 / variance)
            if self._depth is not None:
                ratios /= self._depth[band][pixels]
            total = ratios + total if band else ratios
        return total


def with_excess(ratios: Array) -> Array:
    """Turn `ExcessRatios` in place into factors on the variance, and NaN where they dominate.

    The templates' errors are upper bounds, so half of the excess is expected to show.
    """
    ratios.put(np.flatnonzero(ratios > 1), np.nan)
    ratios /= 2
    ratios += 1
    return np.maximum(ratios, 1, out=ratios)


class FilteredMap:
    """A filtered residual on a lattice of the patch's pixels, and what is known of its noise."""

    #: The FWHM of the sources that it finds, and their position on the ladder of scales.
    fwhm: float
    steps: float = 0.0
    #: The map's σ under the spectrum, and its variance under a unit cloud over that.
    noise: float
    cloud_response: float
    #: The share of that variance which is due to the white part of the spectrum.
    white_share: float = 1.0
    #: The map's values per noise sample along an axis, and the samples per independent one.
    spacing: int
    redundancy: float
    values: Mesh
    #: The share of the kernel's weight that is on data, and the expected variance over noise².
    coverage: Mesh
    expected: Mesh
    #: The measured σ over the expected one.
    levels: Mesh

    def __init__(self, patch: Patch, bank: FilterBank) -> None:
        self._patch, self._directions = patch, bank.directions
        self._measured: Mesh | None = None
        #: Whether the noise is independent of the local sky.
        self.is_flat = True
        self.coverage = self.expected = self.levels = uniform_mesh(1.0, patch.ndim)

    def filter(self) -> None:
        """Filter the residual as it is now."""
        raise NotImplementedError

    def weigh(self) -> None:
        """Set `coverage` and `expected`, after the gaps or the pixels' variances have changed."""
        raise NotImplementedError

    def deviations(self, positions: Array) -> Array:
        """Return the map's standard deviation at positions."""
        expected = np.maximum(self.expected.at(positions), 1e-12)
        return np.asarray(self.noise * self.levels.at(positions) * np.sqrt(expected))

    def measure(self, excess: ExcessRatios | None, fitted: Array, sky: Mesh | None) -> Mesh:
        """Return the levels that the map shows.

        ``excess`` is each pixel's excess variance over the background's, and ``fitted`` holds the
        subtracted sources of about this width. The noise may follow the ``sky``.
        """
        values, step = self.values, self.spacing * self.values.side
        first = -(values.origin + self._patch.tile.start) // values.side % self.spacing
        first = np.minimum(first.astype(int), np.subtract(values.values.shape, 1))
        taken = values.values[tuple(slice(at, None, self.spacing) for at in first)]
        samples = Mesh(taken / np.float32(self.noise), values.origin + first * values.side, step)
        axes = samples.axes
        if self.expected.values.size > 1:
            variances = self.expected.on_grid(axes)
            variances[self.coverage.on_grid(axes) < _LEAST_COVERAGE[0]] = np.nan
            samples.values[...] /= np.sqrt(variances)
        absorbed = fitted["position"][:, -taken.ndim :]
        if excess is not None:
            added = excess[samples.region]
            added /= np.square(self.levels.on_grid(axes))
            samples.values[...] /= np.sqrt(with_excess(added))
        predicted = None if sky is None else predicted_levels(samples.values, sky.on_grid(axes))
        if predicted is not None:
            samples.values[...] /= predicted
        start, count = np.array(self._patch.tile.start), _CELL_SAMPLES[taken.ndim]
        former = self._measured if (predicted is None) == self.is_flat else None
        self._measured = measure_levels(samples, start, count, self.redundancy, absorbed, former)
        self._measured = without_peaks(self._measured, _LEAST_CLOUD * self.fwhm, LEAP)
        self.is_flat = predicted is None
        if predicted is None:
            return self._measured
        levels = without_peaks(samples.holding(predicted), _LEAST_CLOUD * self.fwhm, _LAW_LEAP)
        return samples.holding(levels.values * self._measured.on_grid(axes))

    def peaks(self, floors: tuple[float, ...]) -> tuple[Array, Array, Array]:
        """Return the positions, heights and S/N of the minima and maxima above two S/N floors."""
        values, ndim = self.values, self._patch.ndim
        # Four probes along each axis of a block bound its noise from below.
        probes = [axis[:: _BLOCK // 4] for axis in values.axes]
        least = self.levels.on_grid(probes) * np.sqrt(np.maximum(self.expected.on_grid(probes), 0))
        least[self.coverage.on_grid(probes) < _LEAST_COVERAGE[1]] = np.inf
        for axis in range(ndim):
            # A block's probes are its own four, and the next on either side.
            starts = np.arange(0, least.shape[axis], 4)
            indices = np.add.outer(np.arange(-1, 5), starts)
            least = least.take(indices, axis, mode="clip").min(axis)
        limits = np.multiply.outer(floors, 0.85 * self.noise * least + 1e-30).astype(np.float32)
        found = find_extrema(padded_axes(values.values, ndim), padded_axes(limits, ndim), _BLOCK)
        positions = values.origin + values.side * found[:, 3 - ndim : 3]
        snr, coverage = found[:, 3] / self.deviations(positions), self.coverage.at(positions)
        kept = (coverage > _LEAST_COVERAGE[1]) & ((snr < -floors[0]) | (snr > floors[1]))
        return positions[kept], found[kept, 3] / coverage[kept], snr[kept]

    def are_round(self, positions: Array) -> Array:
        """Return which peaks fall off in every direction, as those on a ridge or a step do not."""
        ndim, values = self._patch.ndim, self.values
        shifts = _RIDGE_TEST[0] * self.fwhm * self._directions
        places = positions + shifts[:, :, np.newaxis]
        around = values.at(places.reshape(-1, ndim)).reshape(places.shape[:-1])
        around /= values.at(positions)
        # An image that is too narrow in some direction cannot show a ridge along it.
        is_beyond = (places < self._patch.lower) | (places > self._patch.upper - 1)
        around *= ~np.all(is_beyond @ np.ones(ndim, bool), axis=0)
        return np.asarray(np.minimum(around, 1.2).sum(axis=0).max(axis=0) < 2 * _RIDGE_TEST[1])

    def pulls(self, positions: Array) -> Array:
        """Return the map's value at positions, and its rise over a FWHM along each axis, in σ."""
        ndim = self._patch.ndim
        shifts = np.vstack([np.zeros(ndim), np.eye(ndim), -np.eye(ndim)]) * self.fwhm / 2
        found = self.values.at((positions + shifts[:, np.newaxis]).reshape(-1, ndim))
        found = found.reshape(len(shifts), -1) / self.deviations(positions)
        return np.vstack([found[:1], (found[1 : ndim + 1] - found[ndim + 1 :]) / 2]).T


@dataclass(frozen=True)
class _Design:
    kernel: Kernel
    parts: list[Products]
    #: The kernel's shares of the variance, as one separable term.
    shares: Products
    cloud_response: float


def _design(bank: FilterBank, scale: float, kind: str) -> _Design:
    # In a small image, a truncated kernel takes longer to design than it saves.
    is_large = bank.shape.image_size > 16 * _BLOCK
    kernel = bank.kernel(scale, kind, ROUGH_SNR if is_large else None)
    solver = bank.solver(bank.shape.at_scale(scale).kernel_radius)
    parts = separated(kernel, solver, is_white=white_variances(bank, scale) is not None)
    shares = resized(
        kernel.shares, min(math.ceil(1.5 * kernel.fwhm * bank.elongation), kernel.radius), bank.ndim
    )
    shares = shares.reshape(-1, shares.shape[-1]) / shares.sum()
    transform = solver.transform(kernel.values[np.newaxis])
    cloud = cloud_power(magnitude(wavevectors(solver.shape)), bank) * transform
    response = solver.products(transform, cloud)[0, 0] / kernel.noise**2
    return _Design(kernel, parts, Products(shares.sum(1)[None], shares.sum(0)[None]), response)


class KernelMap(FilteredMap):
    """The map of one of a bank's kernels."""

    def __init__(self, patch: Patch, bank: FilterBank, scale: float, kind: str) -> None:
        super().__init__(patch, bank)
        self._design = bank.cached(("map", scale, kind), partial(_design, bank, scale, kind))
        self.kernel = kernel = self._design.kernel
        self.fwhm, self.noise, self.steps = kernel.fwhm, kernel.noise, float(bank.to_steps(scale))
        self.spacing, self.redundancy = kernel.spacing // kernel.stride, kernel.redundancy
        self.cloud_response = self._design.cloud_response
        white = bank.background.band_power(math.pi) @ np.square(kernel.values).sum(
            last_axes(bank.ndim)
        )
        self.white_share = min(float(white) / kernel.noise**2, 1)
        self.values = self._lattice(kernel.stride)

    def _lattice(self, step: int) -> Mesh:
        """Return an empty map whose points are fixed on the image, so that tiles agree."""
        patch = self._patch
        first = np.minimum(patch.lower + -(patch.lower + patch.tile.start) % step, patch.upper - 1)
        return Mesh(np.empty((patch.upper - 1 - first) // step + 1, np.float32), first, step)

    def _apply(self, parts: list[Products], planes: Array, out: Mesh) -> Mesh:
        ndim, values = self._patch.ndim, padded_axes(out.values, self._patch.ndim)
        origin = (0,) * (3 - ndim) + (*out.origin.astype(int),)
        filter_blocks(padded_axes(planes, ndim), ndim, parts, origin, out.side, _BLOCK, values)
        return out

    def filter(self) -> None:  # noqa: D102
        kernel, residual, out = self.kernel, self._patch.residual, self.values
        if self._design.parts:
            self._apply(self._design.parts, residual, out)
        else:
            region = tuple(slice(part.start, part.stop) for part in out.region)
            values = filtered_map(residual, kernel.transfer, kernel.radius, region)
            out.values[...] = values[(slice(None, None, out.side),) * values.ndim]

    def weigh(self) -> None:  # noqa: D102
        patch, shares = self._patch, [self._design.shares]
        step = (
            self.kernel.spacing if patch.depth is None and not patch.has_holes else self.values.side
        )
        if patch.missing is not None:
            present = np.logical_not(patch.missing).astype(np.float32)
            self.coverage = self.expected = self._apply(shares, present, self._lattice(step))
        if (variance := patch.filtered_variance()) is not None:
            self.expected = self._apply(shares, variance, self._lattice(step))


class WideMap(FilteredMap):
    """A difference of Gaussians for extended sources of one FWHM, on a binned residual."""

    def __init__(self, patch: Patch, bank: FilterBank, fwhm: float) -> None:
        super().__init__(patch, bank)
        self.fwhm, self._side = fwhm, max(round(fwhm / 3), 1)
        self.spacing, self.redundancy = 2, 1.7
        self._plane: Array | None = None
        self._sigmas = np.array([1, 2]) * fwhm / 2.355
        q = np.geomspace(0.02, 12, 40) / fwhm
        variances = bank.background.band_power(2 / fwhm)
        self._mixing = (bank.weights.ravel() / variances).astype(np.float32)
        self._mixing /= self._mixing @ bank.weights.ravel()
        transfer = np.subtract(*np.exp(-np.square(np.outer(self._sigmas, q)) / 2))
        # The weights of ∫ d²q / (2π)² |transfer|², at steps that are even in ln(q).
        weights = np.square(transfer * q) * np.log(q[1] / q[0]) / (2 * np.pi)
        variance = weights @ (bank.background.mixed_power(q, self._mixing))
        self.noise = math.sqrt(variance)
        self.cloud_response = float(weights @ cloud_power(q, bank) / variance)

    def _binned(self, planes: Array, weights: Array) -> Array:
        sums = block_sums(planes[trailing(self._patch.inside)], self._side, 2)
        return np.asarray(sum(map(np.multiply, weights / np.float32(self._side**2), sums)))

    def _smoothed(self, plane: Array, sigma: float) -> Array:
        return smoothed(plane, gaussian_taps(sigma / self._side, _GAUSSIAN_REACH), 2)

    def weigh(self) -> None:  # noqa: D102
        patch, shares = self._patch, np.square(self._mixing) / np.sum(np.square(self._mixing))
        present = np.ones(patch.residual.shape, bool) if patch.missing is None else ~patch.missing
        sizes = [block_sums(np.ones(s.stop - s.start, "f4"), self._side, 1) for s in patch.inside]
        self._counts = np.outer(*sizes) / np.float32(self._side**2)
        self._weights = self._binned(present, shares) if patch.has_holes else self._counts
        self._norms = [self._smoothed(self._weights, s) + np.float32(1e-3) for s in self._sigmas]
        origin = np.array([side.start + (self._side - 1) / 2 for side in patch.inside])
        self.coverage = self.expected = Mesh(self._norms[0], origin, self._side)
        if patch.depth is not None:
            depth = self._smoothed(self._binned(patch.depth * present, shares), self._sigmas[0])
            self.expected = self.coverage.holding(depth)

    def filter(self) -> None:  # noqa: D102
        means = self._binned(self._patch.residual, self._mixing) / self._counts
        if self._plane is None:
            self._plane = fitted_planes(means[None, None], self._weights[None, None] == 0)[0, 0]
        means -= self._plane
        narrow, broad = (
            self._smoothed(means * self._weights, sigma) / norm
            for sigma, norm in zip(self._sigmas, self._norms, strict=True)
        )
        self.values = self.coverage.holding((narrow - broad) * self._norms[0])


def make_maps(patch: Patch, plan: Plan) -> list[FilteredMap]:
    """Return the finder's maps in order of scale, and then any for extended sources."""
    bank = plan.bank
    maps: list[FilteredMap] = [
        KernelMap(patch, bank, bank.scales[i], bank.kind) for i in bank.swept
    ]
    width = _WIDE_STEP * bank.widths[0]
    while plan.fits_sizes and 2 * width < min(plan.tables.radii[-1], *patch.tile.image_shape):
        maps.append(WideMap(patch, bank, width))
        width *= _WIDE_STEP
    return maps
