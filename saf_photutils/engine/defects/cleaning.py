"""Remove the artifacts from a tile's pixels before the search for sources."""

from dataclasses import replace

import numpy as np

from saf_photutils._arrays import Array, lattice, nan_median
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects import borders, steps
from saf_photutils.engine.defects.edges import SIDE, Edge, find_edges
from saf_photutils.engine.defects.ledger import LINE, STEP, Artifact, Ledger
from saf_photutils.engine.defects.mosaic import remove_mosaic
from saf_photutils.engine.defects.robust import MODEL_ERROR, sampled
from saf_photutils.engine.defects.sharp import hide_sharp_pixels
from saf_photutils.engine.defects.spikes import remove_spikes
from saf_photutils.engine.defects.stars import hide_saturated
from saf_photutils.engine.defects.trails import find_trails
from saf_photutils.filters.bank import FilterBank


def set_defects_aside(
    patch: Patch, bank: FilterBank, signs: tuple[int, ...]
) -> tuple[Ledger, Array]:
    """Subtract or mask a patch's artifacts in place.

    Return the `Ledger` of the artifacts, and a `saturated_star_dtype` row for each saturated star,
    highest first, which is not yet fitted or subtracted. ``signs`` are those of the sources sought.

    The order matters, since each kind could be mistaken for a later one: a bleed trail for a bad
    column, a spike for a satellite's trail, and a bad column for cosmic rays.
    """
    ledger, calibration, defects = Ledger(patch), patch.calibration, patch.defects[0]
    first, fwhm = patch.bands[0], float(bank.widths[0])
    is_bare = first.exposure is None and first.background is None
    if defects.rejects and calibration.is_counts and is_bare:
        for blank in borders.blank_counts(first.raw, first.missing):
            patch.hide((0, *_record(patch, ledger, blank).T))
    for band, noise in enumerate((calibration.noise / calibration.units).tolist()):
        has_patterns = defects.has_any and calibration.masks_constants
        edges = _level_sky(patch, band, noise, ledger) if has_patterns else []
        stars = hide_saturated(patch, bank, band, ledger)
        # With several bands or with counts, the search itself finds the sources around the gaps.
        if len(patch.bands) > 1 or calibration.is_counts:
            stars = stars[:0]
        if len(stars) and patch.ndim == 2 and calibration.is_noisy:
            remove_spikes(patch, stars, fwhm, noise)
        if has_patterns:
            _remove_columns(patch, band, edges, fwhm, noise, ledger)
            for sign in sorted({1, *signs}, reverse=True):
                _remove_trails(patch, band, bank, sign, noise, ledger)
    # A resampled image has no sharp pixels left to find.
    if defects.rejects and not bank.shape.blur:
        with patch.calmed():
            hide_sharp_pixels(patch, bank, ledger)
    return ledger, stars[np.argsort(-stars["height"], kind="stable")]


def _record(patch: Patch, ledger: Ledger, artifact: Artifact | None, order: int = 1) -> Array:
    """Record an artifact found in the patch's part of the image, and return its patch's pixels.

    ``order`` is -1 if it was found in the transposed image.
    """
    if artifact is None:
        return np.empty((0, patch.ndim), int)
    pixels = artifact.pixels[:, ::order] + [side.start for side in patch.inside]
    ledger.add(artifact.kind, pixels, artifact.snr)
    return np.asarray(pixels)


def _read(patch: Patch, band: int) -> Array:
    """Return a copy of the part of a band that lies on the image, with NaN in its gaps."""
    image = patch.residual[band][patch.inside].copy()
    if patch.has_holes and patch.missing is not None:
        image[patch.missing[band][patch.inside]] = np.nan
    return image


def _write(patch: Patch, band: int, image: Array) -> None:
    """Store a cleaned copy from `_read`, and mask its NaN."""
    patch.residual[band][patch.inside] = image
    if (gaps := np.isnan(patch.residual[band])).any():
        patch.hide((band, gaps))


def _level_sky(patch: Patch, band: int, noise: float, ledger: Ledger) -> list[list[Edge]]:
    """Remove a periodic pattern, overscan, steps and rims. Return the edges along each axis."""
    raw_noise = patch.calibration.noise[band] * patch.calibration.exposures[band]
    if len(fill := borders.leftover_fill(patch.bands[band], raw_noise)):
        patch.hide((band, *(fill + [side.start for side in patch.inside]).T))
    image, n_known = _read(patch, band), len(ledger)
    period, snr = remove_mosaic(image, None)
    if period and not any(side.start for side in patch.tile.region):
        # The pattern is listed once, as the period-by-period block at the image's origin.
        _record(patch, ledger, Artifact(STEP, lattice(range(period), 2), snr))
    if patch.has_holes:
        _record(patch, ledger, borders.hide_dark_rims(image, noise))
    views = {1: image, -1: image.T}
    edges = {order: find_edges(view, noise) for order, view in views.items()}
    for order, view in views.items():
        axis = (order + 1) // 2
        region, size = patch.tile.region[axis], patch.tile.image_shape[axis]
        for side, is_border in ((1, region.start == 0), (-1, region.stop == size)):
            if is_border:
                _record(patch, ledger, _clean_border(view, edges[order], side, size, noise), order)
    cuts = steps.find_steps(image, edges, noise)
    for order, view in views.items():
        for x in cuts[order]:
            _record(patch, ledger, steps.subtract_step(view, x, cuts[-order], noise), order)
    if period or len(ledger) > n_known:
        image -= np.nan_to_num(nan_median(sampled(image)))
        if band == 0:
            patch.levelled_sky = (_read(patch, 0) - image) * patch.calibration.units[0].item()
        _write(patch, band, image)
    return list(edges.values())


def _clean_border(
    view: Array, edges: list[Edge], side: int, size: int, noise: float
) -> Artifact | None:
    """Clean the border before a view's first column (``side`` is 1) or after its last (-1).

    ``size`` is the whole image's width.
    """
    origin, widest = (0 if side > 0 else view.shape[1] - 1), min(borders.WIDEST_OVERSCAN, size // 4)
    ends = {
        x: -side * edge.jumps[SIDE - 1] / edge.error
        for edge in edges
        if (x := edge.x if side > 0 else origin - 1 - edge.x) < widest
    }
    found = borders.clean_border(view[:, ::side], ends, noise)
    return found and replace(found, pixels=found.pixels * [1, side] + [0, origin])


def _remove_columns(
    patch: Patch, band: int, edges: list[list[Edge]], fwhm: float, noise: float, ledger: Ledger
) -> None:
    if any(edges):
        image, n_known = _read(patch, band), len(ledger)
        for order, view, own in zip((1, -1), (image, image.T), edges, strict=True):
            for edge in own:
                _record(patch, ledger, steps.subtract_column(view, edge, fwhm, noise), order)
        if len(ledger) > n_known:
            _write(patch, band, image)


def _remove_trails(
    patch: Patch, band: int, bank: FilterBank, sign: int, noise: float, ledger: Ledger
) -> None:
    """Subtract a band's trails of one sign, and add their models' errors to its variance."""
    image, fwhm = _read(patch, band), float(bank.widths[0])
    image *= sign
    for trail in find_trails(image, fwhm, max(fwhm * bank.elongation, 1.5), noise):
        peak = trail.light.max()
        is_listed = trail.light >= np.clip(noise, peak / 10, peak / 3)
        _record(patch, ledger, Artifact(LINE, trail.pixels[is_listed], sign * trail.snr))
        where = tuple(trail.pixels.T)
        patch.residual[band][patch.inside][where] -= sign * trail.light
        if trail.variance.max() > 4 * MODEL_ERROR * noise**2:
            patch.surplus_of(band)[patch.inside][where] += trail.variance / noise**2
