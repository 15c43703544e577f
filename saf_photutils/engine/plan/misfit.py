"""A quick test of whether a sample's sources have the template's shape."""

import math

import numpy as np

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine import tuning
from saf_photutils.engine.data.cutouts import gather
from saf_photutils.engine.plan.clearing import Clearing

# The outer radii in FWHM of the rings in which residuals are averaged. The last gives the sky.
_RINGS = (0.45, 1.0, 1.7, 2.6)

# The median is taken over this many of the brightest. A few show a small misfit of bright stars,
# and many a large one of faint stars.
_COUNTS = (5, 15, 45, 135)

# The median's significance from which the template is in doubt. Lower only costs time.
_DOUBTFUL = 3.5


def template_misfit(blocks: list[Clearing]) -> bool | None:
    """Return whether the sources leave residuals of one pattern, or `None` if there are too few."""
    bank = blocks[0].search.plan.bank
    radius = min(math.ceil(_RINGS[-1] * bank.widths[0]), bank.margin)
    found = [(block, block.sources, block.strengths()) for block in blocks]
    strengths = np.sort(np.concatenate([each for *_, each in found]))[-_COUNTS[-1] :]
    if len(strengths) < tuning.LEAST_STARS:
        return None
    cutouts, order = [], []
    for block, every, own in found:
        sources, patch = every[own >= strengths[0]], block.patch
        anchors = np.rint(sources["position"][:, 1:]).astype(int).clip(patch.lower, patch.upper - 1)
        values = (
            gather(patch.residual, anchors, radius)
            * np.sign(sources["height"])[:, None, None, None]
        )
        cutouts.append(values.reshape(len(sources), len(bank.weights), (2 * radius + 1) ** 2))
        order.append(own[own >= strengths[0]])
    values = np.concatenate(cutouts)[np.argsort(-np.concatenate(order))]
    patterns, is_sky = _patterns(radius, bank.widths[0])
    noise = np.maximum(np.abs(np.diff(values[..., is_sky])).mean(axis=-1) / 1.13, 0.7)
    scores = np.einsum("nbc,pc->nbp", values, patterns) / noise[..., np.newaxis]
    for count in {min(count, len(scores)) for count in _COUNTS}:
        if np.abs(np.median(scores[:count], axis=0)).max() * math.sqrt(count) / 1.25 > _DOUBTFUL:
            return True
    return False if strengths[-tuning.LEAST_STARS] > tuning.TELLING_SNR else None


def _patterns(radius: int, fwhm: float) -> tuple[Array, Array]:
    """Return unit vectors for each ring less the next, and for two quadrupoles; and the sky."""
    y, x = lattice(range(-radius, radius + 1), 2).T / max(fwhm, 1.5)
    rings = np.minimum(np.searchsorted(_RINGS, np.hypot(y, x)), len(_RINGS) - 1)
    masks = rings == np.arange(len(_RINGS))[:, np.newaxis]
    means = masks / np.maximum(masks.sum(axis=1, keepdims=True), 1)
    window = 2.0 ** (-3 * (y**2 + x**2))
    patterns = np.vstack([np.diff(means, axis=0), (y**2 - x**2) * window, y * x * window])
    return patterns / (np.linalg.norm(patterns, axis=1, keepdims=True) + 1e-30), masks[-1]
