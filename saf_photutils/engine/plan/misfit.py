"""A quick test of whether a sample's sources have the template's shape."""

import math

import numpy as np

from saf_photutils._arrays import Array, lattice, nan_median
from saf_photutils.engine import tuning
from saf_photutils.engine.data.cutouts import gather
from saf_photutils.engine.plan.clearing import Clearing

# The outer radii in FWHM of the rings in which residuals are averaged. The last gives the sky.
_RINGS = (0.45, 1.0, 1.7, 2.6)

# Of the _MOST brightest sources, medians are taken over each of the brightest _SHARES, with at
# least _FEWEST sources. The brightest few show a small misfit best, but in a crowd they are blends.
_MOST, _SHARES, _FEWEST = 400, (0.1, 0.3, 1.0), 5

# The significance of a median residual at which a PSF is learnt. Lower only costs time.
_DOUBTFUL = 3.5


def template_misfit(blocks: list[Clearing]) -> bool | None:
    """Return whether the sources' residuals share a pattern, or `None` if too few are bright."""
    bank = blocks[0].search.plan.bank
    radius = min(math.ceil(_RINGS[-1] * bank.widths[0]), bank.margin)
    strengths = [block.strengths() for block in blocks]
    ordered = np.sort(np.concatenate(strengths))[::-1][:_MOST]
    if len(ordered) < tuning.LEAST_STARS:
        return None
    chosen = [own >= ordered[-1] for own in strengths]
    values = np.concatenate([_cutouts(*each, radius) for each in zip(blocks, chosen, strict=True)])
    values = values[np.argsort(-np.concatenate(strengths)[np.concatenate(chosen)])[:_MOST]]
    # The Euclidean norm of the pixels of a source whose S/N is 1.
    unit = bank.kernels[0].noise * math.sqrt(np.sum(bank.kernels[0].stamp ** 2))
    patterns, is_sky = _patterns(radius, bank.widths[0])
    # Two unit Gaussians differ by 1.13 on average. The floor serves an image with no noise.
    noise = np.maximum(np.abs(np.diff(values[..., is_sky])).mean(axis=-1) / 1.13, 0.7)
    pulls = np.einsum("nbc,pc->nbp", values, patterns)
    scores = pulls / noise[..., np.newaxis]
    shares = pulls / (ordered.reshape(-1, 1, 1) * unit)
    for count in {min(max(round(part * len(ordered)), _FEWEST), len(ordered)) for part in _SHARES}:
        score, share = (np.abs(nan_median(each[:count].T)) for each in (scores, shares))
        chance = 1.25 / math.sqrt(count)
        if np.any((score > _DOUBTFUL * chance) & (share > tuning.NEGLIGIBLE_MISMATCH)):
            return True
    return False if ordered[tuning.LEAST_STARS - 1] > tuning.TELLING_SNR else None


def _cutouts(block: Clearing, is_chosen: Array, radius: int) -> Array:
    """Return residual · sign(height) around the chosen sources, as (source, band, pixel)."""
    sources, patch = block.sources[is_chosen], block.patch
    anchors = np.rint(sources["position"][:, 1:]).astype(int).clip(patch.lower, patch.upper - 1)
    block.search.scene.draw_halos(-1)
    values = gather(patch.residual, anchors, radius)
    block.search.scene.draw_halos(1)
    values = values.reshape(*values.shape[:2], (2 * radius + 1) ** 2)
    return np.asarray(values * np.sign(sources["height"])[:, np.newaxis, np.newaxis])


def _patterns(radius: int, fwhm: float) -> tuple[Array, Array]:
    """Return the residual patterns to test, as (pattern, pixel), and the mask of the sky ring.

    The patterns are unit vectors: the differences of successive rings' means, and two quadrupoles.
    """
    y, x = lattice(range(-radius, radius + 1), 2).T / max(fwhm, 1.5)
    rings = np.minimum(np.searchsorted(_RINGS, np.hypot(y, x)), len(_RINGS) - 1)
    masks = rings == np.arange(len(_RINGS))[:, np.newaxis]
    means = masks / np.maximum(masks.sum(axis=1, keepdims=True), 1)
    window = 2.0 ** (-3 * (y**2 + x**2))
    patterns = np.vstack([np.diff(means, axis=0), (y**2 - x**2) * window, y * x * window])
    # In a crowd the heights are biased, so residuals of the template's shape are projected out.
    template = 2.0 ** (-4 * (y**2 + x**2))
    template -= template.mean()
    patterns -= np.outer(patterns @ template / (template @ template), template)
    return patterns / (np.linalg.norm(patterns, axis=1, keepdims=True) + 1e-30), masks[-1]
