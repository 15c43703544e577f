"""The noise as a function of the local sky, since a cloud is roughest where it is brightest."""

import numpy as np
from scipy import optimize

from saf_photutils._arrays import Array, nan_median
from saf_photutils.engine.core.meshes import Mesh, block_sums
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.noise.mesh import robustly_smoothed

# The quantiles of the sky's brightness at the edges of its bins. They are closer at the bright end,
# where the noise changes fastest.
_QUANTILES = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97, 0.99])

# The law counts for nothing if it doubles the variance on less than the first share of the image,
# and in full from the second. With less, a galaxy would be lost in the noise that it predicts.
_CLOUD_SHARES = (0.08, 0.2)

# The same for the number of such samples, since one source can fill that share of a small image.
_CLOUD_SAMPLES = (500, 1500)

# About this many samples are fitted. Fewer make the law noisy at its bright end.
_N_SAMPLES = 20_000


def local_sky(patch: Patch, fwhm: float) -> Mesh:
    """Return the first band's smoothed residual, on a mesh of cells about one FWHM wide."""
    side = max(2, round(fwhm))
    whole = tuple(slice(size // side * side) for size in patch.shape)
    means = block_sums(patch.residual[0][whole], side, patch.ndim) / side**patch.ndim
    # A median of three along each axis rejects the sources that are not yet subtracted.
    return Mesh(robustly_smoothed(means, (1,)), np.full(patch.ndim, (side - 1) / 2), side)


def predicted_levels(samples: Array, sky: Array) -> Array | None:
    """Fit variance = a + b·L + c·L² to a map's samples, for the sky L at each.

    Return the σ that this predicts at each sample, or `None` if it is the same for all.
    """
    step = samples.size // _N_SAMPLES + 1
    is_usable = np.isfinite(samples.ravel()[::step])
    skies, values = sky.ravel()[::step][is_usable], samples.ravel()[::step][is_usable]
    if len(skies) < _CLOUD_SAMPLES[1]:
        return None
    order, edges = np.argsort(skies), (np.array([0, *_QUANTILES, 1]) * len(skies)).astype(int)
    middles = skies[order[(edges[1:] + edges[:-1]) // 2]].astype(float)
    bins = [np.sort(each) for each in np.split(values[order], edges[1:-1])]
    # Noise that raises the sky raises the map too, so a bin's offset counts only as far as the
    # scatter about it grows.
    scatters = np.array([each[-1 - len(each) // 4] - each[len(each) // 4] for each in bins]) / 2
    totals = np.array([nan_median(np.abs(each)) for each in bins], float)
    limits = np.square(scatters) / max(scatters.min(), 1e-6)
    variances = np.square(np.minimum(totals, limits) / 0.6745) + 1e-12
    terms = (middles - middles[0])[:, np.newaxis] ** np.arange(3) / variances[:, np.newaxis]
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    a, b, c = optimize.nnls(terms / norms, np.ones(len(bins)))[0] / norms
    a = max(a, variances.min() / 2)

    def ratios(sky: Array) -> Array:
        above = np.clip(sky - float(middles[0]), 0, 2 * float(middles[-1] - middles[0]))
        return np.asarray(1 + above * (float(b / a) + above * float(c / a)))

    is_rough = ratios(skies) > 2
    weight = np.interp(is_rough.mean(), _CLOUD_SHARES, (0, 1))
    weight *= np.interp(step * is_rough.sum(), _CLOUD_SAMPLES, (0, 1))
    if weight == 0:
        return None
    return np.asarray((ratios(sky) / ratios(nan_median(skies))) ** np.float32(weight / 2))
