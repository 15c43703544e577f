"""Place a star on each saturated core, estimate its height from its wings, and mask the core."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, lattice, nan_median
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.clusters import linked, touching_pairs
from saf_photutils.engine.defects.edges import MIN_RUN
from saf_photutils.engine.defects.ledger import BLEED, LINE, Ledger
from saf_photutils.engine.defects.robust import (
    MODEL_ERROR,
    axis_steps,
    patch_noise,
    pixels_of,
    values_at,
)
from saf_photutils.engine.defects.saturation import MIN_RIM_SNR, saturated_pixels
from saf_photutils.filters.bank import FilterBank

# A core holds two stars if it narrows by about this many pixels between them. Less splits the cores
# that bleeding has made ragged; more merges close pairs.
_MIN_NECK = 0.1

# The template describes a star's wings if, scaled to the ring around the core, it predicts the next
# ring to this fraction. Less holds good stars fixed; more fits the stars of photographs.
_WINGS_ERROR = 0.4

# The template is fitted only if it exceeds this fraction of its peak outside the core. Lower fits
# parts that are extrapolated; higher holds stars fixed whose wings give a better position.
_MIN_TEMPLATE = 3e-3


def saturated_star_dtype(ndim: int) -> np.dtype[np.void]:
    """Return the record of a saturated star.

    ``position`` is in the patch, ``height`` is a first guess at the factor on the template, and
    ``radius`` is that of the masked core. With ``is_fixed``, the template cannot be fitted to the
    wings, and the position must be held.
    """
    return np.dtype(
        [("position", float, (ndim,)), ("height", float), ("radius", float), ("is_fixed", bool)]
    )


def hide_saturated(patch: Patch, bank: FilterBank, band: int, ledger: Ledger) -> Array:
    """Mask a band's saturated cores and bleed trails, and return a record for each star."""
    image = patch.with_nan(band)
    cores, highest = saturated_pixels(patch, bank, band, image)
    stars, missing = np.empty(0, saturated_star_dtype(patch.ndim)), patch.bands[band].missing
    if len(known := cores[np.isfinite(image[tuple(cores.T)])]):
        # A part of a core may have been masked already, for its constant value.
        is_near = KDTree(known).query(cores, distance_upper_bound=bank.margin)[0] < np.inf
        stars = _hide_cores(patch, bank, band, image, cores[is_near], ledger)
    if missing is not None and highest < math.inf:
        is_gap = np.zeros(patch.shape, bool)
        is_gap[patch.inside] = missing
        blanked = _blanked_stars(patch, bank, band, image, is_gap, highest)
        blanked = blanked[_beyond(stars, blanked["position"]) > blanked["radius"]]
        stars = np.concatenate([stars, blanked])
    return stars


def _beyond(stars: Array, points: Array) -> Array:
    """Return each point's distance from the edge of the nearest star's core."""
    if len(stars) == 0:
        return np.full(len(points), np.inf)
    distances, nearest = KDTree(stars["position"]).query(points)
    return np.asarray(distances - stars["radius"][nearest])


def _hide_cores(
    patch: Patch, bank: FilterBank, band: int, image: Array, pixels: Array, ledger: Ledger
) -> Array:
    """Mask saturated ``pixels``, list those that belong to no star, and return the stars."""
    defects, noise = patch.defects[band], patch_noise(patch, band)
    groups, levels = _groups(image, pixels)
    image[tuple(pixels.T)] = np.nan
    stars = _stars_on(image, pixels, levels, bank, band, noise)[0]
    beyond, is_marked = _beyond(stars, pixels), np.zeros(len(pixels), bool)
    for rows in groups:
        own, snr = pixels[rows], levels[rows] / noise
        if beyond[rows].min() < 1 or (defects.saturation is not None and not defects.rejects):
            is_marked[rows] = True
            if defects.rejects and beyond[rows].max() > 2 and np.ptp(np.ptp(own, axis=0)) > 1:
                spilt = own[beyond[rows] > 1 / 2]
                ledger.add(BLEED, spilt, snr[0] * math.sqrt(len(spilt)))
        elif defects.rejects and len(rows) > 2:
            # Smaller ones are left to the test for sharp pixels, which spares undersampled stars.
            patch.hide((band, *own.T))
            if len(rows) > 2 * MIN_RUN:
                ledger.add(LINE, own, float(np.linalg.norm(snr)))
            else:
                ledger.add_bad_pixels(own, snr)
    _mark(patch, band, pixels[is_marked], levels[is_marked])
    return stars


def _groups(image: Array, pixels: Array) -> tuple[list[Array], Array]:
    """Return the rows of each connected core, and for each pixel the peak on or beside its core."""
    groups = linked(touching_pairs(pixels), len(pixels))
    around = values_at(image, pixels[:, np.newaxis] + lattice((-1, 0, 1), image.ndim))
    levels = np.fmax.reduce(around, axis=1, initial=np.finfo(np.float32).eps)
    for rows in groups:
        levels[rows] = levels[rows].max()
    return groups, levels


def _mark(patch: Patch, band: int, pixels: Array, levels: Array) -> None:
    """Mask ``pixels`` as saturated, and lower the patch's ``ceiling`` to their typical level."""
    if len(pixels):
        if patch.saturated is None:
            patch.saturated = np.zeros(patch.shape, bool)
        patch.saturated[tuple(pixels.T)] = True
        patch.ceiling = min(patch.ceiling, float(np.median(levels)))
        patch.hide((band, *pixels.T))


def _blanked_stars(
    patch: Patch, bank: FilterBank, band: int, image: Array, is_gap: Array, highest: float
) -> Array:
    """Return the stars in gaps of the data whose wings imply a peak above the ``highest`` pixel."""
    noise = patch_noise(patch, band)
    least = max(MIN_RIM_SNR * noise, MODEL_ERROR * highest)
    rims = pixels_of(image > least)
    rims = rims[(values_at(is_gap, rims[:, np.newaxis] + axis_steps(2)) == 1).any(axis=1)]
    if len(rims) < 2 * len(axis_steps(2)):
        return np.empty(0, saturated_star_dtype(2))
    pixels = pixels_of(is_gap)
    pixels = pixels[KDTree(rims).query(pixels, distance_upper_bound=2 * bank.margin)[0] < np.inf]
    levels = _groups(image, pixels)[1]
    pixels, levels = pixels[levels > least], levels[levels > least]
    stars, wings = _stars_on(image, pixels, levels, bank, band, noise)
    peaks = stars["height"] * np.abs(bank.kernels[0].stamp[band]).max()
    stars = stars[(wings > least) & (peaks > highest) & (stars["radius"] > 1)]
    is_core = _beyond(stars, pixels) < 1
    _mark(patch, band, pixels[is_core], levels[is_core])
    return stars


def _stars_on(
    image: Array, pixels: Array, levels: Array, bank: FilterBank, band: int, noise: float
) -> tuple[Array, Array]:
    """Return the stars on the cores ``pixels``, and the brightness of the ring around each.

    ``image`` is NaN in the cores, and ``levels`` is a lower bound on the light in each pixel.
    """
    centres, radii, levels = _widest_places(image, pixels, levels)
    fwhm, stamp = float(bank.widths[0]), np.abs(bank.kernels[0].stamp[band]).astype(float)
    peak, directions = stamp.max(), lattice(range(-3, 4), image.ndim)
    directions = directions[np.abs(directions).max(axis=1) == 3]
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    # Two rings on the wings and a third for the sky, as (ring, star, direction).
    distances = radii + np.array([[1 / 2], [3 / 2], [4]]) * max(fwhm / 3, 3 / 2)
    points = np.rint(centres[:, None] + distances[..., None, None] * directions).astype(np.intp)
    data = values_at(image, points)
    offsets = np.moveaxis(points - centres[:, None] + len(stamp) // 2, -1, 0)
    floor = peak * _MIN_TEMPLATE**3
    logs = np.log(np.maximum(stamp / floor, 1))
    template = floor * np.exp(ndimage.map_coordinates(logs, offsets, order=1)) + 0 * data
    data, template = (x[:2] - np.nan_to_num(nan_median(x[2:]))[..., None] for x in (data, template))
    seen, expected = nan_median(data), nan_median(template)
    heights = nan_median(data[0] / np.maximum(template[0], floor))
    slack = _WINGS_ERROR * heights * expected[1] + MODEL_ERROR * seen[0] + 2 * noise
    trust = np.nan_to_num(np.clip(3 / 2 - np.abs(seen[1] - heights * expected[1]) / slack, 0, 1))
    trust *= expected[0] > _MIN_TEMPLATE**2 * peak
    # Otherwise the wings are taken to fall as r⁻³, but the template must not exceed them.
    wings = np.fmax(expected[0], peak / 2 * np.maximum(2 * distances[0] / fwhm, 1) ** -3)
    stars = np.zeros(len(radii), saturated_star_dtype(image.ndim))
    stars["position"], stars["radius"] = centres, radii
    heights, guesses = np.fmax([heights, seen[0] / wings], levels / peak)
    stars["height"], is_described = heights**trust * guesses ** (1 - trust), trust > 1 / 2
    stars["is_fixed"] = (radii > fwhm / 2) & ~(is_described & (expected[0] > _MIN_TEMPLATE * peak))
    # A saturated hot pixel or column has no wings.
    least = np.fmax(np.fmin(MODEL_ERROR, expected[0] / peak / 2) * levels, noise)
    has_wings = (seen[0] > least) & (np.isfinite(data[0]).mean(axis=1) > 1 / 4)
    return stars[has_wings], np.median(np.nan_to_num(data[0, has_wings]), axis=1)


def _widest_places(image: Array, pixels: Array, levels: Array) -> tuple[Array, Array, Array]:
    """Return the centre, radius and level of each round part of the cores, which is a star."""
    ndim, at = image.ndim, tuple(pixels.T)
    depths, scores = np.zeros((2, *image.shape), np.float32)
    depths[at] = 1
    around = (pixels[:, np.newaxis] + axis_steps(ndim)).reshape(-1, ndim)
    is_outside = values_at(depths, around) != 1
    depths[at] = KDTree(around[is_outside]).query(pixels)[0]
    # Along a bleed trail the distance to the outside is constant, and the wings show the star.
    offsets = lattice(range(-2, 3), ndim)
    narrow, wide = (np.exp(-np.sum(offsets**2, axis=1) / width**2) for width in (1, 2))
    depth, light = (np.nan_to_num(values_at(x, pixels[:, None] + offsets)) for x in (depths, image))
    light = np.where(depth > 0, 1, (light / levels[:, np.newaxis]).clip(0, 1))
    scores[at] = depth @ narrow / narrow.sum() + 3 * light @ wide / wide.sum()
    nearby = values_at(scores, pixels[:, np.newaxis] + lattice((-1, 0, 1), ndim))
    rows = np.flatnonzero(scores[at] >= np.fmax.reduce(nearby, axis=1))
    rows = rows[np.argsort(-scores[at][rows], kind="stable")]
    # A peak is dropped if it lies in a better one's circle, or if no neck parts it from that.
    others = np.asarray(KDTree(pixels[rows]).query(pixels[rows], len(offsets))[1])
    ranks, columns = np.nonzero(others < np.arange(len(rows))[:, np.newaxis])
    own, better = pixels[rows[ranks]], pixels[rows[others[ranks, columns]]]
    necks = scores[tuple(np.rint(np.linspace(own, better, len(offsets))).astype(int).T)].min(axis=1)
    is_inside = np.linalg.norm(own - better, axis=1) <= depths[tuple(better.T)]
    rows = np.delete(rows, ranks[is_inside | (necks > scores[tuple(own.T)] - _MIN_NECK)])
    # Fit a circle to the bright pixels around each peak. Those beside a bleed trail are faint.
    rims, first = np.unique(around[is_outside], axis=0, return_index=True)
    lengths, near = map(np.asarray, KDTree(pixels[rows]).query(rims, 4))
    beyond = lengths - depths[at][rows].take(near, mode="clip")
    distances, owners = (x[np.arange(len(rims)), beyond.argmin(axis=1)] for x in (lengths, near))
    shares = np.nan_to_num(values_at(image, rims)) / levels.repeat(2 * ndim)[is_outside][first]
    weights = shares.clip(MODEL_ERROR, 1) ** 2 * (distances < 2 * depths[at][rows][owners] + 1)
    shifts, radii = _fit_circles(rims - pixels[rows][owners], weights, owners, len(rows))
    return pixels[rows] + shifts, np.maximum(radii, 1) - 1 / 2, levels[rows]


def _fit_circles(points: Array, weights: Array, owners: Array, count: int) -> tuple[Array, Array]:
    """Return the centre and radius of ``count`` circles, each fitted to the points that it owns.

    For a centre c and a radius r, |x|² = 2 c·x + (r² - |c|²) is linear in the unknowns. A weak
    prior keeps c near the origin where the points form no circle.
    """
    ndim = points.shape[1]
    terms = np.column_stack([2 * points, np.ones(len(points)), np.sum(points**2, axis=1)])
    sums = np.zeros((count, ndim + 2, ndim + 2))
    np.add.at(sums, owners, np.einsum("i,ij,ik->ijk", weights, terms, terms))
    sums[:, ndim, ndim] += np.finfo(float).eps
    sums[:, :ndim, :ndim] += sums[:, ndim, ndim, None, None] * np.eye(ndim)
    fits = np.linalg.solve(sums[:, :-1, :-1], sums[:, :-1, -1:])[..., 0]
    return fits[:, :-1], np.sqrt(np.abs(fits[:, -1] + np.sum(fits[:, :-1] ** 2, axis=1)))
