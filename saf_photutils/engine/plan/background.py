"""Measure how the noise depends on the sky's brightness and on the nearness of gaps.

The sampled blocks have had their sources subtracted. Coverage is the share of the kernel's weight
that lies on data, and a rim is the border of a gap or of the image, where coverage is below 1.
"""

import math

import numpy as np
from scipy import optimize

from saf_photutils._arrays import Array, groups
from saf_photutils.engine import tuning
from saf_photutils.engine.model.excess import Brightness
from saf_photutils.engine.noise.gaussian import local_sky
from saf_photutils.engine.plan.clearing import Clearing

# The ragged rim of a mosaic is far noisier than any mesh can follow, so the noise is also measured
# in bins of coverage, with these edges.
_RIM_COVERAGES = np.array([0.1, 0.35, 0.6, 0.8, 0.93, 0.97])

# The quantiles of the sky's brightness at the edges of its bins. They are closer at the bright end,
# where the noise changes fastest.
_BRIGHTNESS_EDGES = np.array([0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97, 0.99, 1])

# The brightness law is fitted only if the mesh's noise levels span this factor, and used only if
# the noise that it predicts does too.
_LEAST_RANGE = 1.5

# The law is not used if it leaves more than this share of the scatter in ln(mesh variance).
_UNEXPLAINED = 0.93

# Samples are left out where confusion raises the noise by this factor.
_LEAST_CONFUSION = 1.1


def _normalized(block: Clearing, indices: Array) -> tuple[Array, Array, Array, Array]:
    """Return pixels, |value| / expected noise, coverage and mesh level at first-map indices."""
    scene, design = block.search.scene, block.search.plan.design.sweeps[0]
    sweep = scene.sweeps[0]
    pixels = (indices * design.stride + sweep.first_pixels[0]).astype(np.intc, order="C")
    coverage, depth, levels = scene.coverage(0, pixels)
    values = np.abs(sweep.filtered[tuple(indices.T)])
    return pixels, values / (design.kernel.noise * np.sqrt(coverage * depth)), coverage, levels


def _lattice(block: Clearing, face: tuple[int, int] | None = None) -> Array:
    """Return the indices of the first filtered map's noise samples, or of those on one edge.

    ``face`` gives that edge as (axis, index along it).
    """
    design, shape = block.search.plan.design.sweeps[0], block.search.scene.sweeps[0].filtered.shape
    axes = [np.arange(0, size, design.spacing // design.stride) for size in shape]
    if face is not None:
        axes[face[0]] = np.array([face[1] % shape[face[0]]])
    return np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1)).T


def measure_rims(blocks: list[Clearing]) -> Array:
    """Return two rows: rising coverages, and the significant factor on the noise at each."""
    parts = [np.empty((2, 0))]
    for block in blocks:
        patch = block.patch
        block.search.look()
        faces = [(axis - patch.ndim, -bool(side.start)) for axis, side in patch.sides]
        # Where only some bands end, a low coverage is no rim.
        has_rims = patch.has_holes and not np.diff(np.asarray(patch.missing), axis=0).any()
        if lattices := [_lattice(block, face) for face in faces + [None] * has_rims]:
            _, values, coverage, levels = _normalized(block, np.concatenate(lattices))
            parts.append(np.array([values / levels, coverage]))
    ratios, coverage = np.hstack(parts)
    on_rim = (coverage > _RIM_COVERAGES[0]) & (coverage < _RIM_COVERAGES[-1])
    factors = np.ones(len(_RIM_COVERAGES))
    redundancy = blocks[0].search.plan.design.sweeps[0].redundancy
    for index, rows in groups(np.searchsorted(_RIM_COVERAGES, coverage[on_rim]) - 1):
        sample = np.sort(ratios[on_rim][rows])
        # A rim's noise is uneven, so its 95th percentile is a better guide than its median.
        spread = sample[len(sample) * 95 // 100] / 1.96
        if len(sample) > 40 and spread > 1 + 3 * math.sqrt(redundancy / len(sample)):
            factors[index] = spread
    middles = np.append((_RIM_COVERAGES[1:] + _RIM_COVERAGES[:-1]) / 2, _RIM_COVERAGES[-1])
    return np.array([middles, np.maximum.accumulate(factors[::-1])[::-1]])


def measure_brightness(blocks: list[Clearing]) -> Brightness | None:
    """Fit variance = a + bL + cL² in bins of the local sky L. Return it, or `None` if it fails."""
    levels = np.concatenate([b.search.scene.sweeps[0].noise_levels.ravel() for b in blocks])
    quiet, noisy = np.quantile(levels, [0.02, 0.98])
    if len(blocks[0].patch.bands) > 1 or noisy < _LEAST_RANGE * quiet:
        return None
    parts = []
    for block in blocks:
        pixels, values, coverage, local = _normalized(block, _lattice(block))
        sky = local_sky(block.patch, block.search.plan.bank.widths[0])
        # A crowd is bright and noisy too, but is to be resolved into sources.
        confusion = block.search.noise.confusion(block.search.in_image(pixels))[:, 0]
        is_usable = (coverage > _RIM_COVERAGES[-1]) & (confusion < _LEAST_CONFUSION)
        parts.append(
            np.array([sky.at(pixels[:, -block.patch.ndim :]), values, local])[:, is_usable]
        )
    samples = np.hstack(parts)
    samples = samples[:, np.argsort(samples[0])]
    cuts = (_BRIGHTNESS_EDGES[1:-1] * samples.shape[1]).astype(int)
    bins = [part for part in np.split(samples, cuts, axis=1) if part.shape[1] >= 40]
    if len(bins) < 5:
        return None
    skies, medians = np.transpose([np.median(part[:2], axis=1) for part in bins])
    variances, above = np.square(medians / 0.6745) + 1e-12, skies - skies[0]
    terms = above[:, np.newaxis] ** np.arange(3) / variances[:, np.newaxis]
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    solution, misfit = optimize.nnls(terms / norms, np.ones(len(bins)))
    law = Brightness(float(skies[0]), tuple((solution / norms).tolist()))
    lowest, highest = law(skies[[0, -1]])
    is_true = misfit / math.sqrt(len(bins)) < tuning.BRIGHTNESS_MISFIT
    # Noise that is comparable to the brightness means a crowd or a star's wings, and no cloud.
    noise = blocks[0].search.plan.design.sweeps[0].kernel.noise * math.sqrt(highest)
    is_true &= noise < tuning.CLOUD_CONTRAST * above[-1]
    # A red background is also brightest where it is noisiest, but there the law explains little of
    # the mesh.
    logs = np.log([samples[2] ** 2, np.maximum(law(samples[0]), 1e-12)])
    is_true &= np.std(logs[0] - logs[1]) < _UNEXPLAINED * np.std(logs[0])
    noisy_share = np.mean(law(samples[0]) > _LEAST_RANGE**2 * lowest)
    return law if is_true and lowest > 0 and noisy_share > tuning.CLOUD_SHARE else None
