"""Find the pixels of saturated cores: clipped, flattened, blanked or overwritten."""

import math

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, Index, lattice, nan_median
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.clusters import linked, touching_pairs
from saf_photutils.engine.defects.robust import (
    DETECTION_SNR,
    MAX_CANDIDATES,
    MAX_FAILURES,
    MODEL_ERROR,
    axis_steps,
    patch_noise,
    pixels_of,
    values_at,
)
from saf_photutils.filters.bank import FilterBank

# A header's saturation level is ignored if sources are this many times as high above the sky. Less
# refuses a level that flat-fielding has scattered; more keeps a default value.
_HEADER_SLACK = 1.15

# Where saturation has no single value, as on a photograph or after flat-fielding, it starts at this
# fraction of a flat top's height. Higher leaves non-linear pixels; lower masks good ones.
_PLATEAU_SHARE = 0.85

# A top's flatness is its radius at that level over its radius at half its height. The widest tops
# are saturated if together they exceed the template's by this. Lower takes a blend or a planet's
# disc for a saturated star; higher misses the stars of photographs.
_FLATNESS = 0.13

# A pixel beside a bright one has been overwritten if it has less than this fraction of its value,
# and is enclosed. Higher takes the holes of defocused stars; lower misses counts that wrap around.
_CLIFF_SHARE = 0.2

# The rim of a blanked or overwritten core exceeds this many times the noise. Lower takes gaps
# between the stars of a crowd; higher misses the cores of noisy images.
MIN_RIM_SNR = 50.0


def saturated_pixels(
    patch: Patch, bank: FilterBank, band: int, image: Array
) -> tuple[Array, float]:
    """Return a band's saturated pixels as (pixel, axis), and the height of its highest source.

    ``image`` is the band with NaN in its gaps. The height is infinite if no blanked core is sought.
    """
    calibration, defects = patch.calibration, patch.defects[band]
    if defects.saturation == math.inf or (calibration.is_counts and defects.saturation is None):
        return np.empty((0, patch.ndim), np.intp), math.inf
    noise = patch_noise(patch, band)
    bright = _brightest_pixels(image, noise)
    is_core = _clipped_pixels(patch, band, bright)
    if not (defects.is_from_detector and defects.saturation is None and len(bright)):
        return pixels_of(is_core), math.inf
    if calibration.masks_constants:
        if not is_core.any():
            template = np.abs(bank.kernels[0].stamp[band])
            is_core = image >= _plateau_level(image, bright, template, noise)
        is_core |= _overwritten_cores(image, bank.margin, noise)
    return pixels_of(_filled(is_core) if is_core.any() else is_core), float(image[tuple(bright[0])])


def _brightest_pixels(image: Array, noise: float) -> Array:
    """Return the pixels of sources with over about a third of the greatest height, highest first.

    Hot pixels and bad columns are left out. The result is empty if no source is bright enough to
    show saturation.
    """
    level = float(np.fmax.reduce(image, axis=None))
    while level > 2 * DETECTION_SNR * noise:
        pixels = pixels_of(image > level / 4)
        values = image[tuple(pixels.T)]
        sides = values_at(image, pixels[:, np.newaxis] + axis_steps(image.ndim))
        is_wide = np.fmax(sides[:, ::2], sides[:, 1::2]).min(axis=1) > _CLIFF_SHARE / 2 * values
        highest = values.max(where=is_wide, initial=0)
        if highest > level / 2:
            chosen = np.flatnonzero(is_wide)
            return np.asarray(pixels[chosen[np.argsort(-values[chosen], kind="stable")]])
        level = max(highest, level / 4)
    return np.empty((0, image.ndim), np.intp)


def _clipped_pixels(patch: Patch, band: int, bright: Array) -> Array:
    """Return a mask of the pixels that reach the saturation level, given `_brightest_pixels`.

    The user's level comes first. Otherwise it is the lower of the header's level, unless sources
    clearly exceed that, and the highest value, if that repeats more often than chance explains.
    """
    pixels, defects, calibration = patch.bands[band], patch.defects[band], patch.calibration
    level = defects.saturation
    if level is None:
        sky, level = pixels.typical(pixels.raw), defects.claimed_saturation
        values = pixels.raw[tuple((bright - [side.start for side in patch.inside]).T)]
        values = values.astype(float) - sky
        if level is None or not (level - sky) * _HEADER_SLACK > values.max(initial=0):
            level = math.inf
        if calibration.is_noisy or defects.is_from_detector:
            noise = calibration.noise[band] * calibration.exposures[band] * calibration.is_noisy
            # A detector is no longer linear just below the clip.
            level = min(level, sky + (1 - MODEL_ERROR) * _repeated_peak(values, noise))
    is_clipped = np.zeros(patch.shape, bool)
    if level < math.inf:
        is_clipped[patch.inside] = pixels.raw >= np.float64(level)
    return is_clipped


def _repeated_peak(values: Array, noise: float) -> float:
    """Return the highest of ``values`` if it repeats far more often than the next, or infinity."""
    values = np.sort(values)[::-1]
    # Values count as equal within a small part of the noise, so that rounding does not matter.
    is_new = np.diff(values, prepend=np.inf, append=-np.inf) < -noise * MODEL_ERROR**2
    starts = np.flatnonzero(is_new)[:MAX_CANDIDATES]
    if len(counts := np.diff(starts)) < 2:
        return math.inf
    # A few pixels may exceed the clip, where a pipeline has corrected them.
    rank = int(counts[: 2 * MAX_FAILURES if noise else 1].argmax())
    # With no noise, a symmetric source can have four equal highest pixels.
    chance = max(2 * np.delete(counts, rank).max(), 0 if noise else 4) + 2 * rank
    return float(values[starts[rank]]) if counts[rank] > chance else math.inf


def _plateau_level(image: Array, bright: Array, template: Array, noise: float) -> float:
    """Return the level from which the tops of the brightest sources are flat, or infinity."""
    bright = bright[image[tuple(bright.T)] > _PLATEAU_SHARE**2 * image[tuple(bright[0])]]
    around = values_at(image, bright[:, np.newaxis] + lattice((-1, 0, 1), 2))
    # A flat top has a pixel whose eight neighbours are all on it, unlike most sources.
    bright = bright[around.min(axis=1) > _PLATEAU_SHARE * around.mean(axis=1)]
    if len(bright) == 0:
        return math.inf
    # The ratio of the radii is √(ln share / ln ½) for a Gaussian, and more for a defocused star.
    usual = _flatness(template, np.unravel_index(template.argmax(), template.shape))[1]
    usual = max(usual + _FLATNESS / 2, math.sqrt(-math.log2(_PLATEAU_SHARE)))
    levels, evidence = [], 0.0
    for rows in sorted(linked(touching_pairs(bright), len(bright)), key=len)[-MAX_FAILURES:]:
        pixel = bright[rows[np.sum((bright[rows] - bright[rows].mean(axis=0)) ** 2, 1).argmin()]]
        # The cutout reaches twice as far as the source's half maximum.
        (y, x), top = pixel, image[tuple(pixel)]
        rays = image[y, x:], image[y, x::-1], image[y:, x], image[y::-1, x]
        region, at = _box_around(pixel, 2 * max(int(np.argmin(r > top / 2)) for r in rays) + 2)
        sky = min(np.nan_to_num(nan_median(_border(image[region]))), top / 4)
        height, flatness = _flatness(np.nan_to_num(image[region], nan=top) - sky, at)
        if flatness > usual and height > 2 * DETECTION_SNR * noise:
            levels.append(sky + _PLATEAU_SHARE * height)
            evidence += flatness - usual
    return float(np.median(levels)) if evidence > _FLATNESS else math.inf


def _flatness(cutout: Array, at: Index) -> tuple[float, float]:
    """Return a source's height, and its inscribed radius near the top over that at half of it."""
    height = float(np.median(cutout[_component(cutout > _PLATEAU_SHARE * cutout[at], at)]))
    top, body = (_component(cutout > share * height, at) for share in (_PLATEAU_SHARE, 1 / 2))
    if _border(body).mean() > 1 / 4:
        return height, 0.0
    # A clip that calibration has tilted leaves most of the top within a few percent.
    n_level = np.count_nonzero(np.abs(cutout[top] / height - 1) < MODEL_ERROR)
    if n_level > 2 * (np.count_nonzero(top) - n_level) + 3**2:
        return height, 1.0
    box = ndimage.find_objects(body.astype(np.int8))[0]
    inner, outer = (
        np.max(ndimage.distance_transform_edt(np.pad(_filled(part[box]), 1)))
        for part in (top, body)
    )
    # The radii are uncertain by half a pixel, so those of the narrowest tops prove nothing.
    return height, float((inner > 2) * (inner - 1 / 2) / (outer + 1 / 2))


def _box_around(pixel: Array, reach: int) -> tuple[Index, Index]:
    """Return the slices within ``reach`` of a pixel, and the pixel's index in that box."""
    box = tuple(slice(max(at - reach, 0), at + reach + 1) for at in pixel.tolist())
    return box, tuple(pixel.clip(max=reach))


def _border(cutout: Array) -> Array:
    return np.concatenate([cutout[0], cutout[-1], cutout[:, 0], cutout[:, -1]])


def _component(mask: Array, at: Index) -> Array:
    """Return the part of a mask that is connected to the pixel ``at``, and that pixel."""
    mask[at] = True
    labels = ndimage.label(mask, np.ones((3, 3)))[0]
    return np.asarray(labels == labels[at])


def _filled(mask: Array) -> Array:
    """Return a mask with its holes filled, faster than `scipy.ndimage.binary_fill_holes`."""
    labels = ndimage.label(np.pad(~mask, 1, constant_values=True))[0]
    return np.asarray(labels != labels.flat[0])[(slice(1, -1),) * mask.ndim]


def _overwritten_cores(image: Array, reach: int, noise: float) -> Array:
    """Return a mask of the cores that a pipeline set to low values, or whose counts wrapped around.

    Such a core is a hole of several pixels within ``reach``, with a steep wall and a bright rim.
    """
    cores, steps = np.zeros(image.shape, bool), axis_steps(2)
    rims = pixels_of(image > MIN_RIM_SNR * noise)
    heights = image[tuple(rims.T)]
    sides = values_at(image, rims[:, np.newaxis] + steps) / heights[:, np.newaxis]
    # Light leads up to the rim from the other side, as it does not to a hot pixel.
    rim, side = np.nonzero((sides < _CLIFF_SHARE) & (sides[:, [1, 0, 3, 2]] > _CLIFF_SHARE))
    pits, heights = rims[rim] + steps[side], heights[rim]
    for step in steps:
        rays = values_at(image, pits[:, np.newaxis] + step * np.arange(1, reach)[:, np.newaxis])
        is_walled = np.fmax.reduce(rays, axis=1) > _CLIFF_SHARE * heights
        pits, heights = pits[is_walled], heights[is_walled]
    is_done = np.zeros(image.shape, bool)
    for index in np.argsort(-heights, kind="stable")[: MAX_CANDIDATES**2]:
        region, at = _box_around(pits[index], reach)
        if is_done[region][at]:
            continue
        cutout = np.nan_to_num(image[region])
        is_high = cutout > _CLIFF_SHARE * heights[index]
        if not (whole := _filled(is_high))[at]:
            continue
        whole = _component(whole, at)
        # Counts that have wrapped around may have any value.
        holes = whole & ~(is_high & (cutout > 2 / 3 * ndimage.grey_closing(cutout, (3, 3))))
        is_done[region] |= holes
        # One low pixel is a dead one. A diffraction ring encloses far brighter light, and a bright
        # cloud has no outer edge.
        peak, near = cutout[whole].max(), ndimage.binary_dilation(holes)
        is_rim = nan_median(cutout[near & ~holes]) > peak / 3 and _border(whole).mean() < 1 / 8
        if is_rim and np.count_nonzero(holes & np.isfinite(image[region])) > 1:
            cores[region] |= _filled(_component(whole & (near | (cutout > peak / 2)), at))
    return cores
