"""The Poisson likelihood of a source's height h, with its neighbours and the sky held fixed.

It is ln L(h) - ln L(0) = Σ n ln(1 + h·r) - h·S. A pixel has n counts, r is the template over what
is expected without the source, and S is the counts of a source of unit height.
"""

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import probes
from saf_photutils.engine.data.cutouts import gather
from saf_photutils.engine.noise.poisson import PoissonNoise
from saf_photutils.engine.scene import Scene


class HeightLikelihood:
    """The likelihoods of some sources, of which ``actual`` are the subtracted models."""

    def __init__(self, scene: Scene, sources: Array, actual: Array, radius: int) -> None:
        units, pixels = sources.copy(), probes.anchors(scene, sources)
        units["height"] = 1
        assert isinstance(scene.noise, PoissonNoise)
        residual, rates, exposure = (
            gather(plane, pixels, radius).reshape(len(sources), -1).astype(float)
            for plane in (scene.patch.residual, scene.noise.rates, scene.noise.exposure)
        )
        shapes, light = (
            scene.canvas.stamps(each, radius).reshape(rates.shape).astype(float)
            for each in (units, actual)
        )
        sky = scene.noise.local.at(scene.positions(sources), sources["fwhm"])[0][:, np.newaxis]
        shapes, without = (
            shapes.clip(0) * (exposure > 0),
            np.maximum(rates - residual - light, sky / 2),
        )
        self._total = np.sum(exposure * shapes, axis=1) + 1e-300
        expected = without + np.maximum(sources["height"], 0)[:, np.newaxis] * shapes
        #: The Fisher information of the height, at its fitted value.
        self.information = np.sum(exposure * shapes**2 / expected, axis=1) + 1e-300
        #: The height at which a pixel's expected counts reach 0.
        self._lowest = -(1 - 1e-9) / np.maximum((shapes / without).max(axis=1), 1e-300)
        # Only pixels with counts enter the sum. Rounding leaves an empty one slightly above 0.
        self._rows, columns = np.nonzero((exposure * rates > 1e-3) & (shapes > 0))
        self._counts, self._ratios = (
            (each)[self._rows, columns] for each in (exposure * rates, shapes / without)
        )

    def _sum(self, terms: Array) -> Array:
        return np.bincount(self._rows, self._counts * terms, len(self._total))

    def log(self, heights: Array) -> Array:
        """Return ln L(h) - ln L(0)."""
        return np.asarray(
            self._sum(np.log1p(heights[self._rows] * self._ratios)) - heights * self._total
        )

    def _moment(self, heights: Array, power: int) -> Array:
        """Return Σ n (r / (1 + h·r))^power, of which the derivatives of ln L are made."""
        return self._sum((self._ratios / (1 + heights[self._rows] * self._ratios)) ** power)

    def best(self, heights: Array) -> Array:
        """Return the likeliest heights, by Newton's method on 1 / Σ [n·r / (1 + h·r)] = 1 / S."""
        heights = np.maximum(heights, 0)
        for _ in range(30):
            first, second = self._moment(heights, 1), self._moment(heights, 2) + 1e-300
            steps = np.where(first > 0, (first / self._total - 1) * first / second, -np.inf)
            heights, former = np.maximum(heights + steps, self._lowest), heights
            if np.all(np.square(heights - former) * self.information < 1e-8):
                break
        return heights

    def excluded(self, best: Array, sigmas: float) -> Array:
        """Return the heights above ``best`` at which 2 ln L has fallen by ``sigmas`` squared."""
        level, heights = self.log(best) - sigmas**2 / 2, best + sigmas / np.sqrt(self.information)
        for _ in range(30):
            steps = (self.log(heights) - level) / (self._total - self._moment(heights, 1))
            heights = heights + steps
            if not np.any(np.abs(steps) > 1e-5 * (heights - best)):
                break
        return heights

    def squared_errors(self, best: Array) -> Array:
        """Return the mean of (h - best)² under L. For n counts and no sky, that is n + 2."""
        lowest = np.maximum(self._lowest, best - 5 / np.sqrt(self._moment(best, 2) + 1e-300))
        nodes = lowest + np.outer((np.arange(24) + 0.5) / 24, self.excluded(best, 5) - lowest)
        weights = np.exp([self.log(each) for each in nodes] - self.log(best)) + 1e-300
        return np.asarray(np.average(np.square(nodes - best), axis=0, weights=weights))
