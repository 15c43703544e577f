"""Gaussian noise: the spectrum at its local level, and a cloud wherever the sky is rougher.

The covariance is level·S + cloud·K. S is the spectrum's, times any error map, and K is that of
`cloud_power`. The scatter of neighbouring pixels gives the level. Whatever more a filtered map
shows is cloud, and makes a fit there ignore smooth light.
"""

import math
from functools import cached_property, partial

import numpy as np

from saf_photutils._arrays import Array, sampled_median
from saf_photutils.engine.core.levels import CLOUDLESS, LocalNoise
from saf_photutils.engine.core.meshes import Mesh, smoothed
from saf_photutils.engine.data.calibration import NOISE_FLOOR
from saf_photutils.engine.data.cutouts import batches
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Region
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.model.tables import core_variances
from saf_photutils.engine.noise import gaps
from saf_photutils.engine.noise.brightness import local_sky
from saf_photutils.engine.noise.filtered import (
    ExcessRatios,
    FilteredMap,
    KernelMap,
    make_maps,
    with_excess,
)
from saf_photutils.engine.noise.mesh import LEAP, gaussian_taps, measure_levels, uniform_mesh
from saf_photutils.filters.bank import SHARP, FilterBank

# A crowd is counted from this S/N. Lower counts the knots of a cloud too, and lets points pave it.
_COUNTED_SNR = 11.0

# n·area times this is the share of the variance in `_discount_confusion`. It is S²·α / (2 - α) for
# S = 4 and α = 2/3, times the 2.4 sources above S for each one that is counted.
_CONFUSION_VARIANCE = 19.0

# Confusion is allowed for from the first share of the variance, and in full from the second, since
# blends hide most sources by then. Lower lets a few sources by chance lower the noise.
_CONFUSION_RAMP = (0.15, 0.35)

# The same for the counted sources per FWHM², in a dense crowd. Lower takes the correlated noise
# of an ordinary field for faint stars; higher stops early in a cluster.
_CROWDED = (0.03, 0.05)

# Confusion counts in full up to the first relative error of the template, and not at all from the
# second, where the "stars" are a cloud's knots. Higher paves clouds; lower stops early in crowds.
_KNOT_ENVELOPES = (0.04, 0.12)

# Confusion's share is at most this. With more, the search would chase the background's structure.
_MOST_CONFUSION = 0.9

# The noise falls no lower than this times the pixels' scatter. Less follows that estimate's dips.
_SCATTER_ERROR = 1.04

# In a dense crowd it may fall to the white noise, but to no less than this share of the variance.
# Less takes correlated noise for stars; more leaves faint stars in the spectrum.
_LEAST_WHITE = 0.5

# The differences of pixels along a mesh cell's side. More blur a step in the noise.
_SCATTER_SAMPLES = {1: 16, 2: 4, 3: 2}


class GaussianNoise:
    """The filtered maps of a patch's residual, and the noise that they show."""

    exposure = rates = None

    def __init__(self, patch: Patch, plan: Plan) -> None:
        self._patch, self._plan, bank = patch, plan, plan.bank
        self.maps = make_maps(patch, plan)
        #: A narrow wavelet's map, which finds the sources on a cloud, once there is one.
        self.sharp: FilteredMap | None = None
        self._scatter: Mesh | None = None
        self._confusion: Mesh | None = None
        #: The gaps that have been filled from the residual.
        self.filled: Array | None = None
        self._times_hidden, self._times_filled, self._n_measured = -1, -1, 0
        self._variances = core_variances(bank, bank.scales[0])
        #: The measured noise of the first map over the spectrum's.
        self.ratio = math.nan
        #: The mean share of the variance that is put down to undetected sources.
        self.confusion = 0.0
        if not patch.calibration.is_noisy and patch.bands[0].error is None:
            # Without noise, a fraction of the highest pixel stands in for it. Raise that floor if
            # this tile has a brighter source than the calibration's sample had.
            heights = np.abs(patch.residual).reshape(len(patch.bands), -1).max(axis=1)
            floors = NOISE_FLOOR * heights * patch.calibration.units / patch.calibration.noise
            for each in self.maps:
                each.levels = uniform_mesh(max(1.0, float(floors.max())), patch.ndim)

    @property
    def every_map(self) -> list[FilteredMap]:
        """The maps in which sources are sought."""
        return self.maps if self.sharp is None else [*self.maps, self.sharp]

    def initial_excess(self) -> Array:
        """Return the excess variance of each pixel before any source is subtracted."""
        if self._patch.surplus is None:
            return np.zeros(self._patch.residual.shape)
        return np.asarray(
            self._patch.surplus * self._variances.reshape(-1, *[1] * self._patch.ndim)
        )

    def fill(self, *, is_cleared: bool = True) -> None:
        """Fill the gaps with their most probable values, unless that was done without sources."""
        patch = self._patch
        if patch.times_hidden != self._times_filled:
            tolerance = gaps.RIM_TOLERANCE if is_cleared else gaps.ROUGH_TOLERANCE
            gaps.fill_background(patch, self._plan.bank, tolerance, self.filled)
            if is_cleared and patch.missing is not None:
                self._times_filled, self.filled = patch.times_hidden, patch.missing.copy()

    def refilter(self, *, are_wide: bool = True) -> None:
        """Bring the maps up to date, perhaps without the wide ones, and keep their noise."""
        with self._patch.calmed():
            for each in self.every_map:
                if are_wide or isinstance(each, KernelMap):
                    each.filter()

    def update(self, sources: Array, excess: Array, *, is_quiet: bool) -> None:
        """Filter the residual and, unless the sources have hardly changed, measure its noise."""
        patch, plan = self._patch, self._plan
        vars(self).pop("local", None)
        is_first = self._times_hidden < 0 and not sources["inflation"].any()
        self.fill(is_cleared=not is_first)
        for each in self.every_map * (patch.times_hidden != self._times_hidden):
            each.weigh()
        self._times_hidden = patch.times_hidden
        # Wide sources are sought only once the points have been subtracted.
        maps = self.maps[: len(plan.bank.swept)] if is_first else self.every_map
        with patch.calmed():
            for each in maps:
                each.filter()
        if is_quiet or not patch.calibration.is_noisy:
            return
        ratios = ExcessRatios(excess, self._variances, patch)
        self._n_measured += not is_first
        sky = (
            local_sky(patch, plan.tables.fwhm)
            if plan.seeks_points
            and plan.measures_noise
            and (self._n_measured < 2 or not self.maps[0].is_flat)
            else None
        )

        def measured(each: FilteredMap) -> Mesh:
            is_similar = np.abs(np.log(sources["fwhm"] / each.fwhm)) < math.log(2)
            if isinstance(each, KernelMap):
                return each.measure(ratios, sources[is_similar], sky)
            # Wide sources raise their own sky, so the law must first hold for points.
            return each.measure(None, sources[is_similar], None if self.maps[0].is_flat else sky)

        if not plan.measures_noise:
            self.ratio = sampled_median(measured(self.maps[0]).values)
            return
        for each in maps:
            each.levels = measured(each)
        self.ratio = sampled_median(self.maps[0].levels.values)
        if len(patch.bands) == 1 and self._n_measured in (0, 1, 3):
            self._scatter = _measure_scatter(patch, plan.bank, ratios, self._scatter)
        first = self.maps[0].levels
        if self._scatter is None and len(sources) == 0:
            # Bright sources that are not yet subtracted must not hide in the noise that they make.
            self.maps[0].levels = first.holding(np.minimum(first.values, LEAP * self.ratio))
        if self._scatter is not None and plan.seeks_points:
            level = np.square(scatter := self._scatter.on_grid(first.axes))
            # The scatter has far more samples, so a dip that it does not share is chance.
            least = scatter * min(sampled_median(first.values / scatter), 1) / _SCATTER_ERROR
            self.maps[0].levels = first.holding(np.maximum(first.values, least))
            if not np.any(np.square(first.values) > CLOUDLESS * level):
                self.sharp = None
            elif self.sharp is None:
                self.sharp = KernelMap(patch, plan.bank, plan.bank.scales[0], SHARP)
                self.sharp.weigh()
                self.sharp.filter()
                self.sharp.levels = measured(self.sharp)
        # Counting at the discounted noise would raise the count, and so the discount.
        factors = self.confusion_factors(sources["position"][:, -patch.ndim :])
        is_counted = sources["snr"] > _COUNTED_SNR * np.sqrt(factors)
        self._discount_confusion(sources[is_counted & ~sources["is_extended"]])

    def _discount_confusion(self, sources: Array) -> None:
        """Take out of the maps' levels the noise that undetected sources make.

        That noise falls as they are subtracted, so it must not stop the search. With n sources per
        pixel above the limit S, in σ, and N(>S) ∝ S^-α, its share of the variance is
        n·area·S²·α / (2 - α).
        """
        first, ndim = self.maps[0], self._patch.ndim
        side = max(round(3 * first.fwhm), 2)
        shape = np.array(self._patch.shape) // side + 1
        cells = (sources["position"][:, -ndim:] // side).astype(int).clip(0, shape - 1)
        counts = np.bincount(
            np.ravel_multi_index(cells.T, shape), np.sign(sources["height"]), shape.prod()
        )
        counts = smoothed(counts.reshape(shape), gaussian_taps(2, 2.5), ndim, repeats_edges=True)
        densities, before = np.abs(counts) / side**ndim, first.levels
        shares = densities * self._plan.bank.kernels[0].confusion_area * _CONFUSION_VARIANCE
        crowding = np.interp(densities * first.fwhm**ndim, _CROWDED, (0, 1))
        shares = np.maximum(np.interp(shares, _CONFUSION_RAMP, (0, 1)), crowding) * _MOST_CONFUSION
        # Counted sources that miss the template by much are a cloud's knots, and make no crowd.
        trust = np.interp(self._plan.errors.envelope[0], _KNOT_ENVELOPES, (1, 0))
        shares, crowding = trust * shares, trust * crowding
        confusion, crowd = (
            Mesh(v, np.full(ndim, (side - 1) / 2), side) for v in (shares, crowding)
        )
        for each in filter(None, (first, self.sharp)) if shares.any() else ():
            levels, axes = each.levels.values, each.levels.axes
            white = max(each.white_share, _LEAST_WHITE) ** 0.5
            floors = np.interp(crowd.on_grid(axes), (0, 1), (_SCATTER_ERROR, white))
            floors *= 1 if self._scatter is None else self._scatter.on_grid(axes)
            lowered = levels * np.sqrt(1 - confusion.on_grid(axes))
            each.levels = each.levels.holding(np.maximum(lowered, np.minimum(levels, floors)))
        self._confusion = before.holding(np.square(before.values / first.levels.values))
        self.confusion = float(np.mean(1 - 1 / self._confusion.values))

    def with_photons(self, excess: Array) -> Array:
        """Return the excess variance, which has the sources' photon noise already."""
        return excess

    def confusion_factors(self, positions: Array) -> Array:
        """Return the factor by which undetected sources raise a point's variance."""
        return np.ones(len(positions)) if self._confusion is None else self._confusion.at(positions)

    @cached_property
    def local(self) -> LocalNoise:
        """The noise at any source, as of the last `update`."""
        directions = self._plan.bank.directions.reshape(-1, self._patch.ndim)
        return LocalNoise(self.maps, directions, self._scatter, self.sharp)

    def tail_snr(self, each: FilteredMap, positions: Array, ratios: Array) -> Array:  # noqa: ARG002
        """Return a map's ``ratios`` to its noise, which for Gaussian noise are the significance."""
        return ratios


def _difference_noise(bank: FilterBank, lag: int) -> float:
    """Return the σ that the spectrum implies for `_differences`."""
    stamp = np.zeros([4 * lag + 1] * bank.ndim)
    stamp[(2 * lag,) * bank.ndim] = 1
    for axis in range(bank.ndim) if bank.ndim > 1 else (0, 0):
        stamp -= np.roll(stamp, lag, axis)
    solver = bank.solver(bank.shape.at_scale(bank.scales[0]).kernel_radius)
    transform = solver.transform(stamp[np.newaxis, np.newaxis])
    return math.sqrt(solver.products(transform, solver.power[0] * transform)[0, 0])


def _differences(patch: Patch, region: Region, variances: Array) -> Array:
    """Return the mixed differences in a region, over their σ if the pixels were independent."""
    values = patch.residual[0][region]
    if patch.depth is not None:
        variances *= patch.depth[0][region]
    if patch.has_holes and patch.missing is not None:
        variances[patch.missing[0][region]] = np.nan
    for axis in range(patch.ndim) if patch.ndim > 1 else (0, 0):
        lower, upper = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
        values, variances = values[upper] - values[lower], variances[upper] + variances[lower]
    values /= np.sqrt(variances, out=variances)
    return np.asarray(values)


def _measure_scatter(
    patch: Patch, bank: FilterBank, excess: ExcessRatios, former: Mesh | None
) -> Mesh | None:
    """Return the level of the mixed differences of pixels a third of a FWHM apart.

    Smooth light, stripes and faint sources hardly change those.
    """
    lag, ndim = max(round(bank.widths[0] / 3), 1), patch.ndim
    firsts = [
        side.start + -(side.start + at) % lag
        for side, at in zip(patch.inside, patch.tile.start, strict=True)
    ]
    region = tuple(
        slice(first, side.stop, lag) for first, side in zip(firsts, patch.inside, strict=True)
    )
    shape, order = np.array(patch.residual[0][region].shape), 1 + (ndim == 1)
    if shape.min() < 3:
        return None
    level = 1 if former is None else sampled_median(former.values) ** 2
    noise = bank.cached(("differences", lag), partial(_difference_noise, bank, lag))
    values = np.empty(shape - order, np.float32)
    # Four planes of a strip stay in the cache.
    for rows in batches(len(values), 4 * values[0].size):
        first, last = region[0].start + lag * np.array([rows.start, rows.stop + order])
        strip = slice(first, min(last, region[0].stop), lag), *region[1:]
        values[rows] = _differences(patch, strip, with_excess(excess[strip] / np.float32(level)))
    values *= np.float32(2 ** (max(ndim, 2) / 2) / noise)
    samples = Mesh(values, np.array(firsts) + lag * (0.5 if ndim > 1 else 1), lag)
    start, none = np.array(patch.tile.start), np.empty((0, ndim))
    return measure_levels(samples, start, _SCATTER_SAMPLES[ndim], 1.5 ** max(ndim, 2), none, former)
