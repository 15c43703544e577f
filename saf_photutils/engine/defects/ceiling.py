"""The level at which a band saturates: stated, claimed by the header, or shown by the pixels."""

import math
from dataclasses import dataclass

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.core import survey_tops
from saf_photutils.engine.data.frame import Defects
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.pixels import Pixels

# Pixels are listed from this share of the highest. They hold every top, and blank cores' rims.
_BRIGHT_SHARE = 0.4

# A pixel belongs to a source, and is no hot pixel, if a neighbour along each axis has this share.
_NEIGHBOUR_SHARE = 0.1

# The values just below a clipped one, whose repeats show how often chance gives a tie.
_COMPARED_VALUES = 16

# The edges of the bins in which a pile-up is sought, as shares of the highest value.
_PILE_EDGES = np.geomspace(0.5, 1, 13)

# A top is flat if it keeps this share of its height where the template has clearly fallen.
_FLAT_SHARE = 0.95

# An overwritten pixel has less than this share of the pixel beside it, which no PSF gives.
PIT_SHARE = 0.03

# A converter's full scale is 2ⁿ - 1, for these n.
_FULL_SCALES = {2.0**bits - 1 for bits in (8, 10, 12, 14, 15, 16)}


@dataclass(frozen=True)
class BrightPixels:
    """The brightest pixels of a band's sources, from the highest down."""

    #: Their indices as (pixel, axis), and their values as given.
    places: Array
    values: Array
    sky: float

    @property
    def height(self) -> float:
        """The highest one's value above the sky."""
        return float(self.values[0] - self.sky) if len(self.values) else 0.0


def may_saturate(patch: Patch, band: int, lag: int) -> bool:
    """Return whether a band needs a closer look, which takes ten times as long."""
    pixels, defects = patch.bands[band], patch.defects[band]
    is_plain = patch.ndim == 2 and pixels.signal is pixels.raw and pixels.exposure is None
    if not is_plain or defects.saturation is not None or defects.claimed_saturation is not None:
        return True
    least = tuning.LEAST_CEILING_SNR * patch.calibration.noise[band] / patch.calibration.units[band]
    values = patch.residual[band][patch.inside]
    highest, is_suspect = survey_tops(values, lag, least, _FLAT_SHARE, PIT_SHARE)
    return is_suspect or float(pixels.raw[highest]) in _FULL_SCALES


def bright_pixels(pixels: Pixels, noise: float) -> BrightPixels:
    """Return the bright pixels, or none if no source is high enough to show a ceiling."""
    raw, sky = pixels.raw, pixels.typical(pixels.raw)
    if pixels.missing is not None:
        raw = np.where(pixels.missing, raw.dtype.type(np.nan_to_num(sky)), raw)
    highest = float(raw.max()) - sky
    while highest > tuning.LEAST_CEILING_SNR * noise:
        at = np.unravel_index(np.flatnonzero(raw > sky + _BRIGHT_SHARE * highest), raw.shape)
        places, values = np.transpose(at), raw[at].astype(float)
        flanks = neighbours(raw, places, 1).max(axis=2).min(axis=1)
        is_smooth = flanks - sky > _NEIGHBOUR_SHARE * (values - sky)
        top = values.max(where=is_smooth, initial=sky) - sky
        if top > 0.9 * highest:
            order = np.flatnonzero(is_smooth)[np.argsort(-values[is_smooth], kind="stable")]
            return BrightPixels(places[order], values[order], sky)
        highest = max(top, _BRIGHT_SHARE * highest)
    return BrightPixels(np.empty((0, raw.ndim), int), np.empty(0), sky)


def neighbours(values: Array, places: Array, lag: int) -> Array:
    """Return the values on both sides of pixels as (pixel, axis, side), repeating the edges."""
    steps = lag * np.eye(values.ndim, dtype=int)[:, np.newaxis] * [[-1], [1]]
    around = (places[:, np.newaxis, np.newaxis] + steps).clip(0, np.subtract(values.shape, 1))
    return np.asarray(values[tuple(np.moveaxis(around, -1, 0))])


def saturation_level(
    pixels: Pixels, bright: BrightPixels, defects: Defects, *, is_noisy: bool, flat_lag: int
) -> float:
    """Return the level from which pixels are not trusted, or infinity.

    A soft ceiling is sought only with a ``flat_lag``, at which the template has clearly fallen.
    """
    if defects.saturation is not None:
        return defects.saturation
    claimed = defects.claimed_saturation
    if claimed is None or not (claimed - bright.sky) * tuning.CLAIM_SLACK > max(bright.height, 0):
        claimed = math.inf
    if bright.height == 0 or not (is_noisy or defects.is_from_detector):
        return claimed
    if _is_clipped(bright.values, is_noisy=is_noisy):
        return min(claimed, float(bright.values[0]))
    return min(claimed, _soft_ceiling(pixels.raw, bright, flat_lag) if flat_lag else math.inf)


def _is_clipped(values: Array, *, is_noisy: bool) -> bool:
    """Return whether the first of some falling values repeats beyond chance and symmetry."""
    if values[0] in _FULL_SCALES and is_noisy:
        return True
    if len(values) < 2 or values[1] < values[0]:
        return False
    counts = np.unique(values, return_counts=True)[1]
    usual = counts[-_COMPARED_VALUES - 1 : -1].max(initial=1)
    if not is_noisy:
        # A symmetric source has up to four highest pixels, and a flat one has no slope below them.
        return bool(len(counts) > 1 and counts[-1] > max(4, 2 * usual))
    return bool(counts[-1] >= (3 * usual if values[0] % 1 == 0 else 2 * usual))


def _soft_ceiling(raw: Array, bright: BrightPixels, lag: int) -> float:
    """Return the level from which pixels pile up, as on a photograph or after flat-fielding.

    A peaked source has no more pixels in a bin of ln(value) than in any lower one.
    """
    shares = (bright.values - bright.sky) / bright.height
    counts = np.histogram(shares, _PILE_EDGES)[0]
    fullest = len(counts) - 1 - int(counts[:-6:-1].argmax())
    below = counts[: fullest - 2].mean()
    if counts[fullest] < tuning.PILE_UP * below + 4 * math.sqrt(below) + 2:
        return math.inf
    first = fullest
    while first > fullest - 3 and counts[first - 1] > 1.3 * below + 2 * math.sqrt(below):
        first -= 1
    # The response bends before the pixels pile up, and the ceiling varies over the field.
    level = bright.sky + _PILE_EDGES[first - 1] * bright.height
    # Equal sources pile up too, but their tops are not flat.
    is_top = bright.values >= level
    lowest = neighbours(raw, bright.places[is_top], lag).min(axis=(1, 2)) - bright.sky
    is_flat = lowest > _FLAT_SHARE * (bright.values[is_top] - bright.sky)
    return float(level) if is_flat.any() else math.inf
