"""Mask saturated pixels, bleed trails and blanked cores, and place a source on each star.

A *top* is a connected group of saturated pixels. A *blanked core* is the centre of a saturated star
that a pipeline has masked, or overwritten with low values.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Region
from saf_photutils.engine.defects.ceiling import (
    PIT_SHARE,
    BrightPixels,
    bright_pixels,
    may_saturate,
    neighbours,
    saturation_level,
)
from saf_photutils.engine.defects.ledger import BLEED, LINE, Ledger
from saf_photutils.engine.defects.wings import Seed, is_clipped, ring_width, seeds_on
from saf_photutils.filters.bank import FilterBank

# A pixel may be at full well, and bleed, from this fraction of the level at which it is clipped.
_FULL_SHARE = 0.7

# Holes count as blanked cores only if the wings around at least one of them imply a peak of this
# many times the highest pixel.
_BLANKED_CONTRAST = 1.5

# At least one hole must also have a quarter of its rim above this fraction of the highest pixel.
# The rest of the rim may run along a bleed trail.
_BRIGHT_RIM = 0.1

# A top with no wings is a line if it has this many pixels, and else a hot pixel or a cosmic ray.
_LEAST_LINE = 64


def saturated_star_dtype(ndim: int) -> np.dtype[np.void]:
    """Return the record of a saturated star.

    ``position`` is in the patch, ``height`` is a first guess at the factor on the template, and
    ``radius`` is that of the masked core. With ``is_fixed``, the template cannot be fitted to the
    wings, and the position must be held.
    """
    return np.dtype(
        [("position", float, (ndim,)), ("height", float), ("radius", float), ("is_fixed", bool)]
    )


def hide_tops(patch: Patch, bank: FilterBank, ledger: Ledger) -> Array:
    """Mask the saturated pixels, and return a record for each saturated star, highest first."""
    calibration, found = patch.calibration, []
    for band, (pixels, defects) in enumerate(zip(patch.bands, patch.defects, strict=True)):
        if defects.saturation == math.inf or (calibration.is_counts and defects.saturation is None):
            continue
        lag = bank.cached("flat lag", partial(_flat_lag, bank)) * defects.is_from_detector
        if not may_saturate(patch, band, lag):
            continue
        bright = bright_pixels(pixels, calibration.noise[band] * calibration.exposures[band])
        level = saturation_level(
            pixels, bright, defects, is_noisy=calibration.is_noisy, flat_lag=lag
        )
        if level < math.inf:
            tops = np.zeros(patch.shape, bool)
            tops[patch.inside] = pixels.raw >= level
            if patch.missing is not None:
                tops &= ~patch.missing[band]
            found += _clipped(patch, bank, band, tops, ledger)
        if lag and len(patch.bands) == 1 and defects.saturation is None:
            found += _blanked(patch, bank, bright)
    # With several bands or with counts, the search itself finds the sources around the gaps.
    found = found if len(patch.bands) == 1 and not calibration.is_counts else []
    sources = np.zeros(len(found), saturated_star_dtype(patch.ndim))
    for source, seed in zip(sources, sorted(found, key=lambda s: -s.height), strict=True):
        source["position"], source["height"] = seed.centre, seed.height
        source["radius"], source["is_fixed"] = seed.radius, not seed.is_fitted
    return sources


def _flat_lag(bank: FilterBank) -> int:
    """Return about FWHM / 3 in pixels, or 0 if the template keeps 90% of its peak that far out."""
    stamp, lag = bank.kernels[0].stamp, max(1, round(bank.widths[0] / 3))
    stamp = np.abs(stamp[len(stamp) // 2])
    centre = np.full((1, stamp.ndim), len(stamp) // 2)
    return lag if neighbours(stamp, centre, lag).min() < 0.9 * stamp[tuple(centre[0])] else 0


def _around(region: Region, reach: int, shape: tuple[int, ...]) -> Region:
    pairs = zip(region, shape, strict=True)
    return tuple(slice(max(s.start - reach, 0), min(s.stop + reach, size)) for s, size in pairs)


def _mark(patch: Patch, band: int, where: Array, level: float) -> None:
    """Mask the pixels ``where`` as saturated, and lower the patch's ``ceiling`` to ``level``."""
    patch.ceiling = min(patch.ceiling, level)
    if patch.saturated is None:
        patch.saturated = np.zeros(patch.shape, bool)
    patch.saturated |= where
    patch.hide((band, where))


def _clipped(patch: Patch, bank: FilterBank, band: int, tops: Array, ledger: Ledger) -> list[Seed]:
    """Mask the saturated pixels ``tops`` and their bleed trails, and return the stars on them."""
    if not tops.any():
        return []
    labels = ndimage.label(tops, np.ones((3,) * patch.ndim))[0]
    values, seeds = patch.residual[band], []
    gaps = tops if patch.missing is None else tops | patch.missing[band]
    hidden, defects = np.zeros(patch.shape, bool), np.zeros(patch.shape, bool)
    reach = math.ceil(3 * ring_width(bank)) + 3
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        region = _around(box, reach, patch.shape)
        top, corner = labels[region] == number, np.array([side.start for side in region])
        level = float(np.median(values[region][top]))
        own = seeds_on(values[region], top, gaps[region], level, bank, band)
        if not own:
            defects[region] |= top
            continue
        if is_clipped(values[region][top], level) and patch.ndim == 2:
            spilt, is_trail = _spilt(top, values[region] > _FULL_SHARE * level, own)
            if is_trail and patch.defects[band].rejects:
                ledger.add(BLEED, np.argwhere(spilt) + corner, level * math.sqrt(spilt.sum()))
            # Also mask the pixels beside a bleed trail, which hold part of its charge.
            top = top | (ndimage.binary_dilation(spilt, np.ones((3, 3), bool)) & ~gaps[region])
        hidden[region] |= top
        seeds += [replace(seed, centre=seed.centre + corner) for seed in own]
    if defects.any() and patch.defects[band].rejects:
        _list_defects(defects, values, ledger)
        patch.hide((band, defects))
    elif patch.defects[band].saturation is not None:
        hidden |= defects
    if hidden.any():
        _mark(patch, band, hidden, float(np.median(values[hidden & tops])))
    return seeds


def _list_defects(defects: Array, values: Array, ledger: Ledger) -> None:
    """Record the saturated pixels that belong to no star, as lines or as bad pixels."""
    labels = ndimage.label(defects, np.ones((3,) * defects.ndim))[0]
    pixels, numbers = np.argwhere(defects), labels[defects]
    is_long = np.bincount(numbers)[numbers] >= _LEAST_LINE
    for number in np.unique(numbers[is_long]):
        own = numbers == number
        ledger.add(LINE, pixels[own], float(np.linalg.norm(values[defects][own])))
    if not is_long.all():
        ledger.add_bad_pixels(pixels[~is_long], values[defects][~is_long])


def _spilt(top: Array, is_full: Array, seeds: list[Seed]) -> tuple[Array, bool]:
    """Return a mask of the pixels into which a top has bled, and whether they form a trail.

    They are the full pixels that are connected to the top, lie beyond the radii of its ``seeds``,
    and are offset mainly along one axis. A trail reaches more than 2 pixels beyond those radii.
    """
    pixels = np.argwhere(ndimage.binary_propagation(top, mask=is_full | top))
    offsets = pixels[:, np.newaxis] - np.array([seed.centre for seed in seeds])
    beyond = np.linalg.norm(offsets, axis=2) - [seed.radius for seed in seeds]
    offsets, beyond = offsets[np.arange(len(pixels)), beyond.argmin(axis=1)], beyond.min(axis=1)
    short, long = np.sort(np.abs(offsets), axis=1).T
    is_spilt = (beyond > np.where(top[tuple(pixels.T)], 0.5, 1)) & (long > 1.5 * short)
    spilt = np.zeros(top.shape, bool)
    spilt[tuple(pixels[is_spilt].T)] = True
    return spilt, bool(np.any(is_spilt & (beyond > 2)))


def _blanked(patch: Patch, bank: FilterBank, bright: BrightPixels) -> list[Seed]:
    """Mask the cores that a pipeline has blanked or overwritten, and return the stars on them."""
    values = patch.residual[0]
    highest = bright.height / (patch.calibration.units[0] * patch.calibration.exposures[0])
    if highest < tuning.LEAST_BLANKED_SNR:
        return []
    rims = bright.places + [side.start for side in patch.inside]
    rims = rims[values[tuple(rims.T)] > 0]
    # A pit is a very low pixel beside a bright one. Masked pixels hold 0, so they count too.
    is_pit = neighbours(values, rims, 1) < PIT_SHARE * values[tuple(rims.T)][:, None, None]
    rim, axis, side = np.nonzero(is_pit)
    pits = rims[rim] + np.eye(2, dtype=int)[axis] * (2 * side - 1)[:, np.newaxis]
    pits = pits[((pits >= patch.lower) & (pits < patch.upper)).all(axis=1)]
    is_done, holes = np.zeros(patch.shape, bool), []
    for pit in map(tuple, pits):
        if is_done[pit] or (patch.saturated is not None and patch.saturated[pit]):
            continue
        region = _around(tuple(slice(at, at + 1) for at in pit), patch.margin, patch.shape)
        corner = np.array([side.start for side in region])
        gaps = np.zeros_like(is_done[region]) if patch.missing is None else patch.missing[0][region]
        hole = _hole(values[region], gaps, tuple(pit - corner), highest)
        is_done[region] |= hole
        if hole.any():
            holes.append((region, hole, gaps))
    if not any(_is_core(values[region], hole, highest) for region, hole, _ in holes):
        return []
    found = [
        (region, hole, replace(seed, centre=seed.centre + [side.start for side in region]))
        for region, hole, gaps in holes
        for seed in seeds_on(values[region], hole, gaps | hole, highest, bank, 0)[:1]
        if seed.is_described and seed.height > highest
    ]
    if not any(
        seed.height > _BLANKED_CONTRAST * highest and hole.sum() > 2 for _, hole, seed in found
    ):
        return []
    hidden = np.zeros_like(is_done)
    for region, hole, _ in found:
        hidden[region] |= hole
    _mark(patch, 0, hidden, highest)
    return [seed for *_, seed in found]


def _is_core(values: Array, hole: Array, highest: float) -> bool:
    """Return whether a hole has over two pixels and a bright rim, unlike a chance masked pixel."""
    if np.count_nonzero(hole) <= 2:
        return False
    rim = values[ndimage.binary_dilation(hole) & ~hole]
    return bool(np.count_nonzero(rim > _BRIGHT_RIM * highest) > rim.size / 4)


def _hole(values: Array, gaps: Array, pit: tuple[int, ...], highest: float) -> Array:
    """Return a mask of the low pixels connected to the pixel ``pit``.

    If they reach the cutout's border, return only the masked pixels (``gaps``) connected to it.
    """
    # Masked pixels hold 0, and a wide core of constant value has already been masked.
    labels = ndimage.label(values < PIT_SHARE * highest)[0]
    hole = np.asarray((labels == labels[pit]) & (labels > 0))
    if hole.sum() > hole[1:-1, 1:-1].sum():
        labels = ndimage.label(gaps)[0]
        hole = np.asarray((labels == labels[pit]) & (labels > 0))
    return hole
