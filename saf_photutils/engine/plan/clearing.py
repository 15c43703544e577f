"""Subtract the sources from a sampled block, so that its background can be measured."""

import math

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.model.design import core_variances
from saf_photutils.engine.model.excess import Brightness
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.noise.gaussian import local_sky, sky_map
from saf_photutils.engine.search import Search

# The most rounds of subtraction in a crowded sample. The spectrum needs no more, since it leaves
# out the windows in which sources remain.
_ROUNDS = 6

# The rounds end when one adds less than this share of the sources.
_FEW_MORE = 0.03

# A block is crowded if sources cover more than _CROWDED_SHARE of it. Fainter ones are then
# subtracted too, down to _CROWDED_SNR, since they are signal and not background. In a sparse field,
# that would subtract only noise.
_CROWDED_SHARE, _CROWDED_SNR = 0.01, 2.8

# The same is done if the faint sources that remain after the first round cover this share.
_LEFT_SHARE = 0.003

# If a sparse block's filtered noise is this many times the expected, the assumed spectrum is wrong.
_ROUGH_LEVEL = 2.0

# In a sample of fewer pixels, one source can pass for the noise.
_SMALL_SAMPLE = 2000

# Pixels whose excess variance is _HIDDEN_EXCESS times the background's are masked for the spectrum,
# up to _MOST_HIDDEN of a block. With more masked, the spectrum would be that of the filled gaps.
_HIDDEN_EXCESS, _MOST_HIDDEN = 2.0, 0.15


class Clearing:
    """A sampled block, and the search that subtracts its sources."""

    def __init__(self, plan: Plan, patch: Patch) -> None:
        self.patch, widths = patch, plan.bank.widths
        self.area = int(np.prod(patch.upper - patch.lower))
        self._is_small = bool(self.area < _SMALL_SAMPLE * max(1, widths[-1] / 3) ** patch.ndim)
        self.search = Search(patch, plan)
        #: The block without its defects, before any source is subtracted.
        self.original = patch.residual.copy()
        self.search.fits_shapes = False
        self.search.look()
        peaks = self.search.scene.peaks(self.search.floors, has_lobes=False)
        areas = widths[plan.bank.swept][peaks["sweep"].astype(int)] ** patch.ndim
        #: The share of the block that significant peaks cover, at FWHM^ndim each.
        self.covered_share = float(areas[peaks["snr"] > tuning.MODELLED_SNR].sum() / self.area)
        self.is_crowded = not self._is_small and self.covered_share > _CROWDED_SHARE
        self._many = _LEFT_SHARE * self.area / widths[0] ** patch.ndim
        #: The variance as a function of the local sky, if the whole sample has shown such a law.
        self.brightness: Brightness | None = None

    @property
    def sources(self) -> Array:
        """The sources subtracted so far."""
        return self.search.sources()

    @property
    def is_sparse(self) -> bool:
        """Whether the first round found next to nothing, so that a second is not worth its time."""
        return not self.is_crowded and len(self.sources) <= self._many / 3

    @property
    def is_rough(self) -> bool:
        """Whether the background itself is far noisier than the filters expect."""
        levels = self.search.scene.sweeps[0].noise_levels
        return self.is_sparse and bool(np.median(levels) > _ROUGH_LEVEL)

    def begin(self) -> None:
        """Run one round, which subtracts the sources that make separate peaks."""
        self.search.find_once(takes_strongest=self._is_small)
        self.search.look()

    def finish(self) -> None:
        """Subtract a crowd's fainter sources, except on a cloud, whose peaks are background."""
        search = self.search
        if self.brightness is not None:
            return
        if self._is_small:
            search.run(1)
        elif self.is_crowded or (not self.is_sparse and abs(self._faint_excess()) > self._many):
            self._clear(_ROUNDS)
            if excess := self._faint_excess():
                search.floors = [tuning.UNSOUGHT_SNR] * 2
                search.floors[excess > 0] = _CROWDED_SNR
                self._clear(2)

    def _clear(self, rounds: int) -> None:
        for _ in range(rounds):
            if self.search.find_once() <= _FEW_MORE * len(self.sources):
                return

    def weigh(self) -> None:
        """Mask pixels that excess variance dominates and, on a cloud, apply the brightness law."""
        patch, bank = self.patch, self.search.plan.bank
        excess = self.search.noise.canvas.excess_variance()
        if excess is not None and not self._is_small:
            ratios = excess.reshape(len(excess), -1) / core_variances(bank, bank.scales[0])[:, None]
            ratios = ratios.max(axis=0).reshape(patch.shape)
            if patch.aside is not None:
                ratios[patch.aside.any(axis=0)] = 0
            if np.any(ratios > _HIDDEN_EXCESS):
                least = np.quantile(ratios[patch.trusted], 1 - _MOST_HIDDEN)
                patch.hide((slice(None), ratios > max(least, _HIDDEN_EXCESS)))
        if patch.has_holes:
            self.search.noise.update()
        if self.brightness is not None:
            variance = sky_map(patch, bank.widths[0], self.brightness)[np.newaxis]
            patch.depth = variance if patch.depth is None else variance * patch.depth

    def strengths(self) -> Array:
        """Return each source's height over the noise that the spectrum and the sky imply."""
        sources, bank = self.sources, self.search.plan.bank
        noises = np.array([kernel.noise for kernel in bank.kernels])
        noises = noises[bank.nearest_scale(sources["steps"])]
        if self.brightness is not None:
            sky = local_sky(self.patch, bank.widths[0])
            noises *= np.sqrt(self.brightness(sky.at(sources["position"][:, -bank.ndim :])))
        return np.asarray(np.abs(sources["height"]) / noises)

    def _faint_excess(self) -> int:
        """Return the count of faint positive less negative peaks, or 0 if chance explains it."""
        self.search.look()
        faint = self.search.scene.peaks([_CROWDED_SNR] * 2, has_lobes=False)
        signs = np.sign(faint["value"][faint["snr"] > _CROWDED_SNR])
        excess = int(signs.sum())
        return excess if abs(excess) > max(3 * math.sqrt(len(signs)), len(signs) / 6) else 0
