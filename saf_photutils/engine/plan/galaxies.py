"""Test whether many of a sample's sources are resolved, so that galaxies outnumber blends."""

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.plan.clearing import Clearing

# The radii in FWHM of the rings that measure a source's light and its sky, and the samples on each.
_RINGS, _N_ANGLES = np.array([1.1, 2.5]), 12

# Below this S/N, noise scatters the light on a ring as far as a galaxy raises it.
_LEAST_SNR = 30.0


def has_galaxies(blocks: list[Clearing]) -> bool:
    """Return whether many sources have more light around them than the most compact ones."""
    bank = blocks[0].search.plan.bank
    if bank.has_ladder or bank.ndim != 2 or len(bank.weights) > 1:
        return False
    skirts = np.concatenate([_skirts(block) for block in blocks])
    if len(skirts) < tuning.LEAST_TELLING:
        return False
    compact = np.quantile(skirts, 0.25)
    # Noise and neighbours scatter the values both ways, so the low tail is subtracted.
    resolved = np.sum(skirts > compact + tuning.RESOLVED_SKIRT)
    resolved -= 3 * np.sum(skirts < compact - tuning.RESOLVED_SKIRT / 2)
    return bool(resolved > max(tuning.RESOLVED_SHARE * len(skirts), tuning.LEAST_TELLING))


def _skirts(block: Clearing) -> Array:
    """Return (median of the inner ring - median of the sky ring) / height for each bright source.

    A companion lies on one side, and hardly moves a median.
    """
    bank, sources = block.search.plan.bank, block.sources
    is_bright = (block.strengths() > _LEAST_SNR) & (sources["height"] > 0)
    sources = sources[is_bright & (sources["plateau"] == 0)]
    angles = np.linspace(0, 2 * np.pi, _N_ANGLES, endpoint=False)
    circle = np.transpose([np.cos(angles), np.sin(angles)]) @ np.linalg.inv(bank.rounding).T
    offsets = np.multiply.outer(np.outer(sources["fwhm"], _RINGS), circle)
    points = sources["position"][:, np.newaxis, np.newaxis, 1:] + offsets
    values = ndimage.map_coordinates(block.original[0], points.T, order=1, mode="nearest")
    ring, sky = np.median(values, axis=0)
    return np.asarray((ring - sky) / sources["height"])
