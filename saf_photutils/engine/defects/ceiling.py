"""Find a band's saturation level, from the user's setting, the header or the pixels.

The *ceiling* is that level, and a *top* is a connected group of pixels that reach it.
"""

import math
from dataclasses import dataclass

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.core import survey_tops
from saf_photutils.engine.data.frame import Defects
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.pixels import Pixels

# Pixels above this fraction of the highest one count as bright. They include every saturated pixel,
# and the rims of star cores that a pipeline has blanked.
_BRIGHT_SHARE = 0.4

# A bright pixel belongs to a source, and is not a hot pixel, if along each axis one of its
# neighbours has at least this fraction of its value.
_NEIGHBOUR_SHARE = 0.1

# The number of distinct values below the highest whose repeats show how often values tie by chance.
_COMPARED_VALUES = 16

# The bin edges of the histogram in which a pile-up is sought, as fractions of the highest value.
_PILE_EDGES = np.geomspace(0.5, 1, 13)

# A peak is flat-topped if it keeps this fraction of its height at a distance where the template has
# clearly fallen.
_FLAT_SHARE = 0.95

# A *pit* is a pixel with less than this fraction of its bright neighbour's value. No PSF is that
# steep, so the pixel has been blanked or overwritten.
PIT_SHARE = 0.03

# The full scales of common analogue-to-digital converters, 2ⁿ - 1.
_FULL_SCALES = {2.0**bits - 1 for bits in (8, 10, 12, 14, 15, 16)}


@dataclass(frozen=True)
class BrightPixels:
    """The brightest pixels of a band's sources, in descending order of value."""

    #: The pixels' indices, of shape (pixel, axis), and their values in the data's unit.
    places: Array
    values: Array
    sky: float

    @property
    def height(self) -> float:
        """The highest pixel's value above the sky, or 0 if there are no pixels."""
        return float(self.values[0] - self.sky) if len(self.values) else 0.0


def may_saturate(patch: Patch, band: int, lag: int) -> bool:
    """Return whether a band may be saturated, by a test ten times as fast as the full one.

    ``lag`` is the distance in pixels at which peaks are tested for flat tops.
    """
    pixels, defects = patch.bands[band], patch.defects[band]
    is_plain = patch.ndim == 2 and pixels.signal is pixels.raw and pixels.exposure is None
    if not is_plain or defects.saturation is not None or defects.claimed_saturation is not None:
        return True
    least = tuning.LEAST_CEILING_SNR * patch.calibration.noise[band] / patch.calibration.units[band]
    values = patch.residual[band][patch.inside]
    highest, is_suspect = survey_tops(values, lag, least, _FLAT_SHARE, PIT_SHARE)
    return is_suspect or float(pixels.raw[highest]) in _FULL_SCALES


def bright_pixels(pixels: Pixels, noise: float) -> BrightPixels:
    """Return the brightest pixels apart from hot ones, or none if all are too faint to saturate."""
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
    """Return the values ``lag`` pixels to each side of ``places``, of shape (pixel, axis, side).

    Indices beyond the array are clipped to its edge.
    """
    steps = lag * np.eye(values.ndim, dtype=int)[:, np.newaxis] * [[-1], [1]]
    around = (places[:, np.newaxis, np.newaxis] + steps).clip(0, np.subtract(values.shape, 1))
    return np.asarray(values[tuple(np.moveaxis(around, -1, 0))])


def saturation_level(
    pixels: Pixels, bright: BrightPixels, defects: Defects, *, is_noisy: bool, flat_lag: int
) -> float:
    """Return the level from which pixels count as saturated, or infinity.

    The user's level comes first. Otherwise it is the lower of the header's level, unless sources
    clearly exceed that, and the level at which the pixels are clipped or pile up.

    ``flat_lag`` is a distance in pixels at which the template has clearly fallen. If it is 0, no
    pile-up is sought.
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
    """Return whether the highest of ``values``, which are in descending order, is a hard limit.

    It must be a converter's full scale, or repeat more often than chance or symmetry explains.
    """
    if values[0] in _FULL_SCALES and is_noisy:
        return True
    if len(values) < 2 or values[1] < values[0]:
        return False
    counts = np.unique(values, return_counts=True)[1]
    usual = counts[-_COMPARED_VALUES - 1 : -1].max(initial=1)
    if not is_noisy:
        # An unclipped symmetric source can have four equal highest pixels, and a top-hat source has
        # only one distinct value.
        return bool(len(counts) > 1 and counts[-1] > max(4, 2 * usual))
    return bool(counts[-1] >= (3 * usual if values[0] % 1 == 0 else 2 * usual))


def _soft_ceiling(raw: Array, bright: BrightPixels, lag: int) -> float:
    """Return the level from which pixel values pile up, or infinity.

    Saturation has no single value on a photographic plate or after flat-fielding. It shows as an
    excess in a histogram of ln(value), where an unsaturated source has no more pixels in a bin than
    in any lower one.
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
    # Start one bin lower, since the response is non-linear before the pixels pile up, and the
    # saturation level varies over the field.
    level = bright.sky + _PILE_EDGES[first - 1] * bright.height
    # Many sources of equal brightness also make a pile-up, but their peaks are not flat.
    is_top = bright.values >= level
    lowest = neighbours(raw, bright.places[is_top], lag).min(axis=(1, 2)) - bright.sky
    is_flat = lowest > _FLAT_SHARE * (bright.values[is_top] - bright.sky)
    return float(level) if is_flat.any() else math.inf
