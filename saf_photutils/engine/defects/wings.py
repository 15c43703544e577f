"""Locate the stars in a saturated region, and estimate their heights from their wings.

A *top* is a connected group of saturated pixels, and its *level* is their value. Its *depth* at a
pixel is the distance to the nearest pixel outside it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, nan_median
from saf_photutils.engine import tuning
from saf_photutils.filters.bank import FilterBank

# The wings are measured in two rings around a top, each this many FWHM (at least 1.5 pixels) wide.
_RING_WIDTH = 0.4

# A top is a star if the inner ring's median exceeds this fraction of its level, and else a defect.
_LEAST_WINGS = 0.02

# The template describes the wings if, scaled to the inner ring, it predicts the outer ring to this
# fractional error.
_WINGS_ERROR = 0.4

# Such a star is fitted like any other if the template exceeds this fraction of its peak in the
# inner ring. The fit's Jacobian leaves out the template's fainter parts.
_LEAST_FITTED = 3e-3

# The greatest ratio of a source's height to its top's level, which keeps float32 precise.
_GREATEST_CONTRAST = 1e5

# A top holds two stars if its depth dips by about this many pixels between them (a *neck*).
_NECK = 0.1

# A top also holds a second star where it bulges by this many pixels beyond the first star's radius,
# in a *lobe* whose depth is this fraction of that radius. Lower values take the corners of pixels
# and the bases of spikes for stars.
_LEAST_BULGE, _LEAST_LOBE = 2.0, 0.45

# Clipped pixels agree to this fraction of their level, even after flat-fielding.
_FULL_SCATTER = 0.05


@dataclass(frozen=True)
class Seed:
    """A saturated star's estimated centre, saturated radius and unsaturated peak height."""

    centre: Array
    radius: float
    height: float
    #: Whether the template matches the star's wings, and whether the search can also fit it to
    #: them.
    is_described: bool
    is_fitted: bool


def is_clipped(values: Array, level: float) -> bool:
    """Return whether a top's values are nearly equal, as on a CCD but not on a photograph."""
    return bool(np.ptp(values) < _FULL_SCATTER * level)


def ring_width(bank: FilterBank) -> float:
    """Return the width in pixels of the rings in which a saturated star's wings are measured."""
    return max(1.5, _RING_WIDTH * float(bank.widths[0]))


def seeds_on(
    values: Array, top: Array, gaps: Array, level: float, bank: FilterBank, band: int
) -> list[Seed]:
    """Return the stars on one top, which lie where it is widest, or none if it has no wings.

    ``values`` is a cutout, in whose coordinates the centres are given. ``top`` masks the top's
    pixels in it, and ``gaps`` all the unusable pixels.
    """
    pixels = np.argwhere(top)
    if len(pixels) <= 2**top.ndim:
        places, radii = pixels.mean(axis=0, keepdims=True), np.ones(1)
    else:
        places, radii = _widest_places(values, top, gaps, level)
    nearest = (np.linalg.norm(pixels[:, np.newaxis] - places, axis=2) - radii).argmin(axis=1)
    ball = math.pi ** (top.ndim / 2) / math.gamma(top.ndim / 2 + 1)
    seeds = []
    for number, (place, radius) in enumerate(zip(places, radii, strict=True)):
        own, centre = pixels[nearest == number], place
        for _ in range(2):
            near = own[np.linalg.norm(own - centre, axis=1) <= 1.3 * radius + 1]
            centre = near.mean(axis=0) if len(near) else centre
        size = (max(len(near), 1) / ball) ** (1 / top.ndim)
        if seed := _from_wings(values, gaps, centre, size, level, bank, band):
            seeds.append(seed)
    return seeds


def _widest_places(values: Array, top: Array, gaps: Array, level: float) -> tuple[Array, Array]:
    """Return the centres and radii of the largest circles in a top, ignoring bleed trails."""
    depths = np.asarray(ndimage.distance_transform_edt(ndimage.binary_fill_holes(top)))
    # Along a bleed trail the depth is constant, and the wings show where the source is.
    shares = (values / (level or 1)).clip(0, 1)
    light = ndimage.gaussian_filter(np.where(top, 1, ~gaps * shares), 1.5)
    scores = np.where(top, ndimage.gaussian_filter(depths, 0.7) + 3 * light, 0)
    places = np.argwhere(top & (scores == ndimage.maximum_filter(scores, 3)))
    kept: list[Array] = []
    for place in places[np.argsort(-scores[tuple(places.T)], kind="stable")]:
        paths = (np.rint(np.linspace(place, other, 32)).astype(int) for other in kept)
        is_outside = all(np.linalg.norm(place - other) > depths[tuple(other)] for other in kept)
        neck = scores[tuple(place)] - _NECK
        if is_outside and all(scores[tuple(path.T)].min() < neck for path in paths):
            kept.append(place)
    lobes = _lobes(top, scores, depths, np.where(gaps, np.nan, values), kept)
    # A detector that clips may also bleed, which makes a lobe along a column.
    may_bleed = is_clipped(values[top], level)
    kept += [lobe for lobe in lobes if not (may_bleed and np.abs(lobe - kept[0]).min() <= 1)]
    return np.array(kept, float), depths[tuple(np.transpose(kept))]


def _lobes(
    top: Array, scores: Array, depths: Array, values: Array, kept: list[Array]
) -> list[Array]:
    """Return the centres of further stars that make a top bulge without a neck.

    ``kept`` holds the centres found so far, the main star's first.
    """
    pixels, centres = np.indices(top.shape).reshape(top.ndim, -1).T, np.array(kept)
    radii = depths[tuple(centres.T)]
    beyond = (np.linalg.norm(pixels[:, np.newaxis] - centres, axis=2) - radii).min(axis=1)
    beyond = beyond.reshape(top.shape)
    labels, count = ndimage.label(top & (beyond > 0.5))
    if beyond[top].max() < _LEAST_BULGE:
        return []
    rim, lobes = ndimage.binary_dilation(top, iterations=2) & ~top, []
    for number in range(1, count + 1):
        bulge = labels == number
        place = np.array(np.unravel_index(np.where(bulge, scores, 0).argmax(), top.shape))
        mirrored = np.clip(2 * centres[0] - np.argwhere(bulge), 0, np.subtract(top.shape, 1))
        is_near = ndimage.binary_dilation(bulge, iterations=2)
        own, others = (
            nan_median(values[rim & side]) for side in (is_near & (beyond > 2), ~is_near)
        )
        # Spikes and elongated stars are symmetric, and a bleed trail is long and has no wings.
        if (
            _LEAST_BULGE <= beyond[bulge].max() <= 2 * depths[tuple(place)] + 1.5
            and depths[tuple(place)] > _LEAST_LOBE * radii[0]
            and top[tuple(mirrored.T)].mean() < 0.5
            and own > 0.5 * others
        ):
            lobes.append(np.rint(np.argwhere(bulge).mean(axis=0)).astype(int))
    return lobes


def _from_wings(
    values: Array,
    gaps: Array,
    centre: Array,
    radius: float,
    level: float,
    bank: FilterBank,
    band: int,
) -> Seed | None:
    """Return the `Seed` whose height fits the wings around a top, or `None` if it has no wings."""
    width = ring_width(bank)
    pixels = np.argwhere(~gaps)
    offsets, data = pixels - centre, values[~gaps].astype(float)
    rings = (np.linalg.norm(offsets, axis=1) - radius) / width
    first, second, outside = rings < 1, (rings >= 1) & (rings < 2), rings > 2.5
    if not (first.any() and second.any()):
        return None
    sky = np.quantile(data[outside], 0.2) if outside.any() else 0.0
    rim, level = np.median(data[first]) - sky, level - sky
    if not rim > _LEAST_WINGS * level > 0:
        return None
    stamp = np.abs(bank.kernels[0].stamp[band])
    logs, near = np.log(np.maximum(stamp, 1e-30)), first | second
    points = (offsets[near] + len(stamp) // 2).T
    template = np.exp(ndimage.map_coordinates(logs, points, order=1, cval=-69))
    data, first, second = data[near] - sky, first[near], second[near]
    height = data[first].sum() / template[first].sum()
    expected, seen = height * np.median(template[second]), np.median(data[second])
    # The term in ``rim`` allows for the part of the wings that was subtracted with the sky.
    slack = _WINGS_ERROR * expected + 0.02 * rim + 2
    if abs(seen - expected) < slack and height < _GREATEST_CONTRAST * level:
        is_fitted = template[first].max() > _LEAST_FITTED * stamp.max()
        return Seed(centre, radius, height, True, bool(is_fitted))
    # The template does not fit. Take the wings per unit height as the greatest of the template, its
    # measured error and a power law.
    widths = (radius + width / 2) / bank.widths[0]
    wings = 0.5 * max(2 * widths, 1) ** -tuning.ENVELOPE_SLOPES[0] * stamp.max()
    height = min(rim / max(np.median(template[first]), wings), 1.5 * level / template.max())
    return Seed(centre, radius, max(height, level / stamp.max()), False, False)
