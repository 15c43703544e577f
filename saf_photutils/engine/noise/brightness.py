"""The noise as a function of the local sky, since a cloud is roughest where it is brightest."""

import numpy as np
from scipy import ndimage, optimize

from saf_photutils._arrays import Array
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.noise.mesh import Mesh, block_sums

# The quantiles of the sky's brightness at the edges of its bins. They are closer at the bright end,
# where the noise changes fastest.
_QUANTILES = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97, 0.99])

# The law counts for nothing if it doubles the variance on less than the first share of the image,
# and in full from the second. With less, a galaxy would be lost in the noise that it predicts.
_CLOUD_SHARES = (0.08, 0.2)

# The same for the number of such samples, since one source can fill that share of a small image.
_CLOUD_SAMPLES = (500, 1500)


def local_sky(patch: Patch, fwhm: float) -> Mesh:
    """Return the first band's smoothed residual, on a mesh of cells about one FWHM wide."""
    side = max(2, round(fwhm))
    whole = tuple(slice(size // side * side) for size in patch.shape)
    means = block_sums(patch.residual[0][whole], side, patch.ndim) / side**patch.ndim
    # A median of three along each axis rejects the sources that are not yet subtracted.
    for axis in range(patch.ndim):
        moved = np.moveaxis(means, axis, 0)
        low, high = np.minimum(moved[:-2], moved[2:]), np.maximum(moved[:-2], moved[2:])
        moved[1:-1] = np.clip(moved[1:-1], low, high)
    return Mesh(ndimage.uniform_filter(means, 3), np.full(patch.ndim, (side - 1) / 2), side)


def predicted_levels(samples: Array, sky: Array) -> Array | None:
    """Fit variance = a + b·L + c·L² to a map's samples, for the sky L at each.

    Return the σ that this predicts at each sample, or `None` if it is the same for all.
    """
    is_usable = np.isfinite(samples)
    step = np.count_nonzero(is_usable) // 20_000 + 1
    skies, values = sky[is_usable][::step], samples[is_usable][::step]
    if len(skies) < 1500:
        return None
    order = np.argsort(skies, kind="stable")
    bins = np.split(order, (_QUANTILES * len(order)).astype(int))
    middles = np.array([skies[rows[len(rows) // 2]] for rows in bins], float)
    # Noise that raises the sky raises the map too, so a bin's offset counts only as far as the
    # scatter about it grows.
    scatters = np.array(
        [np.subtract(*np.quantile(values[rows], (0.75, 0.25))) / 2 for rows in bins]
    )
    totals = np.array([np.median(np.abs(values[rows])) for rows in bins])
    limits = np.square(scatters) / max(scatters.min(), 1e-6)
    variances = np.square(np.minimum(totals, limits) / 0.6745) + 1e-12
    terms = (middles - middles[0])[:, np.newaxis] ** np.arange(3) / variances[:, np.newaxis]
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    a, b, c = optimize.nnls(terms / norms, np.ones(len(bins)))[0] / norms
    a = max(a, variances.min() / 2)
    above = np.clip(sky - middles[0], 0, 2 * (middles[-1] - middles[0]))
    ratios = 1 + above * (b / a + above * (c / a))
    is_rough = ratios[is_usable] > 2
    weight = np.interp(is_rough.mean(), _CLOUD_SHARES, (0, 1))
    weight *= np.interp(is_rough.sum(), _CLOUD_SAMPLES, (0, 1))
    if weight == 0:
        return None
    levels = ratios ** np.float32(weight / 2)
    return np.asarray(levels / np.median(levels[is_usable][::step]), np.float32)
