"""Mask hot and cold pixels and cosmic rays, which are sharper than the PSF allows.

For any sum of sources, a pixel c and its *flanks* l and r, the pixels a *lag* away on opposite
sides, obey (l + r) / 2 ≥ ρ·c above the sky, where ρ is the least such ratio in the template. A
pixel that breaks this bound significantly is a defect.
"""

from functools import partial

import numpy as np

from saf_photutils._arrays import Array, lattice, resized
from saf_photutils.engine import tuning
from saf_photutils.engine.core import SOURCE, Canvas, SharpPixels
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.clusters import touching_pairs
from saf_photutils.engine.defects.ledger import Ledger
from saf_photutils.engine.noise.base import bare_canvas, in_core_axes
from saf_photutils.filters.bank import FilterBank

# The directions along which ``sharp_pixels.pxi`` compares a pixel with its flanks, by the number of
# dimensions, and the number of lags that it uses.
_STEPS: dict[int, list[tuple[int, ...]]] = {
    1: [(1,)],
    2: [(0, 1), (1, 0), (1, 1), (1, -1)],
    3: [(0, 0, 1), (0, 1, 0), (1, 0, 0)],
}
_N_LAGS = 3

# ρ is measured only where the template is above this fraction of its peak, since the fainter parts
# of a learnt PSF are noisy.
_LEAST_LIGHT = 0.05

# A pixel beside a cosmic ray is masked too if it has at least this S/N, and at most this fraction
# of the ray's S/N. A brighter pixel belongs to a source under the ray.
_FRINGE_SNR, _FRINGE_SHARE = 2.5, 0.35


def hide_sharp_pixels(patch: Patch, bank: FilterBank, ledger: Ledger) -> None:
    """Mask and record the sharp pixels of a patch from which no source has been subtracted."""
    searches = _searches(_canvas(patch, bank, _known_variance(patch)), patch, bank)
    _hide([search.everywhere() for search in searches], patch, ledger)


def hide_pixels_on_sources(
    patch: Patch, bank: FilterBank, ledger: Ledger, positions: Array, heights: Array, model: Array
) -> Array:
    """Mask and record the bad pixels under sources that are subtracted from ``patch.residual``.

    ``positions``, as (source, axis) in the patch, and ``heights`` are those of the unsaturated
    sources. ``model`` is the sum of all that was subtracted, with the residual's shape. Return the
    newly masked pixels as (pixel, axis), which are none unless cosmic rays are sought.
    """
    if not patch.defects[0].has_any or patch.calibration.is_counts or patch.ndim != 2:
        return np.empty((0, patch.ndim), int)
    sources = np.zeros(len(heights), SOURCE)
    sources["position"][:, 1:], sources["height"] = positions, heights
    sources["fwhm"] = bank.widths[0]
    canvas = _canvas(patch, bank, (0.05 * np.abs(model)).astype(np.float32))
    searches = _searches(canvas, patch, bank)
    marked = _hide([search.on_sources(sources) for search in searches], patch, ledger)
    return marked[:, 1:].astype(int)


def _canvas(patch: Patch, bank: FilterBank, variance: Array | None) -> Canvas:
    canvas = bare_canvas(patch.residual, patch, bank)
    if patch.missing is not None:
        canvas.set_gaps(in_core_axes(patch.missing, patch.ndim), patch.has_holes)
    if variance is not None:
        canvas.set_excess(in_core_axes(variance, patch.ndim))
    return canvas


def _known_variance(patch: Patch) -> Array | None:
    """Return the variance of each pixel that the local scatter does not show, or `None`.

    It is the Poisson variance for counts, and otherwise the patch's excess variance.
    """
    if not patch.calibration.is_counts:
        return patch.surplus
    variance = np.maximum(patch.residual + np.float32(patch.offsets[0]), 0)
    if (exposure := patch.bands[0].exposure) is not None:
        relative = np.where(exposure > 0, exposure / patch.calibration.exposures[0], 1)
        variance[0][patch.inside] /= relative
    return np.asarray(variance)


def _searches(canvas: Canvas, patch: Patch, bank: FilterBank) -> list[SharpPixels]:
    """Return a `SharpPixels` search for each band."""
    calibration = patch.calibration
    has_tracks = patch.defects[0].has_any and patch.ndim == 2 and calibration.is_noisy
    is_trusted = has_tracks and bank.shape.is_learnt
    settings = tuning.SHARP | {
        "has_tracks": has_tracks,
        "is_trusted": is_trusted,
        "source_error": tuning.SHARP_SOURCE_ERRORS[is_trusted] * max(3 / bank.widths[0], 1) ** 2,
    }
    ratios = bank.cached(
        ("flanks", is_trusted), partial(_flank_ratios, bank, is_trusted=is_trusted)
    )
    floors = calibration.noise / calibration.units
    return [
        SharpPixels(canvas, band, ratios[band], floors[band], 0.0, settings)
        for band in range(len(patch.bands))
    ]


def _flank_ratios(bank: FilterBank, *, is_trusted: bool) -> Array:
    """Return ρ, the least value of (l + r) / (2·c), of shape (band, direction, lag, 2).

    The last axis holds ρ for a source slightly narrower than the template, and for the narrowest
    possible source. For a Gaussian, ρ = 2^(-4·lag² / FWHM²), so a source that is f times as wide
    has ρ^(1/f²). ``is_trusted`` means that the template is known to be the true PSF.
    """
    kernel, ndim = bank.kernels[0], bank.ndim
    radius = min(int(2 * kernel.fwhm) + 1, kernel.stamp.shape[-1] // 2)
    stamps = np.abs(resized(kernel.stamp, radius + _N_LAGS, ndim))
    centres = resized(stamps, radius, ndim).reshape(len(stamps), -1)
    is_lit = centres > _LEAST_LIGHT * centres.max(axis=1, keepdims=True)
    ratios = np.zeros((len(stamps), len(_STEPS[2]), _N_LAGS))
    for direction, step in enumerate(np.array(_STEPS[ndim])):
        for lag in range(_N_LAGS):
            corners = _N_LAGS + (lag + 1) * step, _N_LAGS - (lag + 1) * step
            first, second = (stamps[:, *map(slice, at, at + 2 * radius + 1)] for at in corners)
            shares = (first + second).reshape(len(stamps), -1) / (2 * centres + 1e-30)
            ratios[:, direction, lag] = shares.min(axis=1, where=is_lit, initial=1)
    narrowing = tuning.SHARP_WIDTH_SHARE
    for varying in filter(None, bank.shape.variations):
        least = varying.widths.min() / varying.typical.scale
        narrowing = min(narrowing, tuning.SHARP_WIDTH_SHARE**2 * least)
    if bank.shape.warp is not None:
        stretches = np.linalg.norm(bank.shape.warp.matrices, axis=(2, 3))
        narrowing = min(narrowing, tuning.SHARP_WIDTH_SHARE * 2**0.5 / stretches.max())
    squares = np.outer([1, 1, 4 - ndim, 2], np.arange(1, _N_LAGS + 1) ** 2)
    narrowest = np.maximum(
        2 ** (-4 * squares / tuning.NARROWEST_STAR**2),
        is_trusted * ratios ** (1 / (narrowing * tuning.NARROWEST_SHARE) ** 2),
    )
    return np.stack([tuning.SHARP_RATIO_SHARE * ratios ** (1 / narrowing**2), narrowest], axis=-1)


def _hide(bands: list[Array], patch: Patch, ledger: Ledger) -> Array:
    """Mask and record the pixels that each band's search marked. Return them as (z, y, x) rows."""
    if not any(map(len, bands)):
        return np.empty((0, 3))
    marked = np.concatenate(bands)
    if patch.defects[0].has_any and patch.ndim == 2 and not patch.calibration.is_counts:
        marked = np.concatenate([marked, _fringe(marked[marked["snr"] > 0], patch)])
    pixels = marked["pixel"][:, -patch.ndim :].astype(int)
    patch.hide((marked["band"].astype(int), *pixels.T))
    ledger.add_bad_pixels(pixels, marked["snr"])
    return np.ascontiguousarray(marked["pixel"])


def _fringe(marked: Array, patch: Patch) -> Array:
    """Return the pixels beside cosmic rays into which a part of their charge has diffused."""
    pairs = touching_pairs(marked["pixel"] + 3 * marked["band"][:, np.newaxis] * [1, 0, 0])
    rays = marked[np.unique(pairs)]
    offsets = lattice(range(-2, 3), 2)
    is_inner, bands = np.abs(offsets).max(axis=1) < 2, rays["band"].astype(int)[:, np.newaxis]
    pixels = (rays["pixel"][:, np.newaxis, 1:].astype(int) + offsets).clip(
        0, np.subtract(patch.shape, 1)
    )
    at = (bands, pixels[..., 0], pixels[..., 1])
    values = patch.residual[at] / (patch.calibration.noise / patch.calibration.units)[bands]
    values -= np.median(values[:, ~is_inner], axis=1, keepdims=True)
    is_lit = is_inner & (values > _FRINGE_SNR) & (values < _FRINGE_SHARE * rays["snr"][:, None])
    if patch.missing is not None:
        is_lit &= ~patch.missing[at]
    fringe = rays[np.nonzero(is_lit)[0]]
    fringe["pixel"][:, 1:], fringe["snr"] = pixels[is_lit], values[is_lit]
    return fringe
