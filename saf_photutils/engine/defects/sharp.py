"""Mask hot and cold pixels and cosmic rays, which are sharper than the PSF allows.

Take a pixel c, and the value u interpolated between two pixels that lie a and b steps to either
side of it. However many sources overlap, u - sky ≥ ρ^(ab) · (c - sky), where ρ is the ratio of a
centred source's neighbouring pixels to its peak. A pixel that breaks this bound is a defect.
"""

import numpy as np

from saf_photutils._arrays import Array, lattice, nan_median, resized, scatter
from saf_photutils.engine.core.scans import sharp_excesses
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.ledger import Ledger
from saf_photutils.engine.defects.robust import (
    CONFIRMATION_SNR,
    DETECTION_SNR,
    MAX_ITERATIONS,
    MODEL_ERROR,
    patch_noise,
    pixels_of,
    sampled,
    values_at,
    with_neighbours,
)
from saf_photutils.filters.bank import FilterBank

# A defect must be significantly sharper than the PSF narrowed to this fraction of its width. Higher
# takes the sharpest stars; lower misses faint defects.
_NARROWED_PSF = 0.86

# However significant, it must also be narrower than this fraction of the PSF. Higher takes the
# stars of a field whose galaxies gave the PSF; lower leaves cosmic rays that resampling widened.
_NARROWEST_SOURCE = 0.6

# The greatest FWHM of a defect in pixels, if the PSF was learnt from the stars and if it was not.
# Higher takes stars for cosmic rays under a PSF that is far too wide; lower leaves thick rays.
_WIDEST_DEFECT, _WIDEST_WITHOUT_PSF = 2.5, 1.15

# The local noise is measured out to this many pixels. Nearer, a cosmic ray raises its own noise;
# farther, the noise misses a star's rings.
_WINDOW_RADIUS = 6

# The photon variance per unit of light under a source, both in units of the sky's noise. This is
# exact for a noise of 10 electrons. Less takes photon noise for defects; more misses dead pixels.
_PHOTON_VARIANCE = 0.1


def hide_sharp_pixels(patch: Patch, bank: FilterBank, ledger: Ledger) -> None:
    """Mask and record the sharp pixels of a patch from which no source has been subtracted."""
    for band in range(len(patch.bands)):
        image = patch.with_nan(band)
        noise = patch_noise(patch, band)
        is_hot, is_cold = np.zeros((2, *patch.shape), bool)
        for axis in range(patch.ndim):
            along = np.moveaxis(image, axis, 0)
            bends = along[2:] + along[:-2]
            bends -= along[1:-1]
            bends -= along[1:-1]
            sigma = np.fmax(noise, scatter(sampled(bends)) / 6**0.5)
            # A bend is twice a single pixel's excess, and once that of a track two pixels wide.
            limit = np.float32(3 / 2 * DETECTION_SNR * sigma)
            np.moveaxis(is_hot, axis, 0)[1:-1] |= bends < -limit
            np.moveaxis(is_cold, axis, 0)[1:-1] |= bends > limit
        _hide(patch, bank, ledger, band, image, (pixels_of(is_cold), pixels_of(is_hot)), None)


def hide_pixels_on_sources(
    patch: Patch, bank: FilterBank, ledger: Ledger, positions: Array, heights: Array, model: Array
) -> Array:
    """Mask and record the bad pixels under sources that are subtracted from ``patch.residual``.

    ``positions``, as (source, axis) in the patch, and ``heights`` are those of the unsaturated
    sources. ``model`` is the sum of all that was subtracted, with the residual's shape. Return the
    newly masked pixels as (pixel, axis), which are none unless cosmic rays are sought.
    """
    found = [np.empty((0, patch.ndim), np.intp)]
    if not patch.defects[0].has_any or patch.calibration.is_counts or bank.shape.blur:
        return found[0]
    fwhm = float(bank.widths[0])
    # The error of a template grows as it is more coarsely sampled.
    error = MODEL_ERROR * max(3 / fwhm, 1) ** 2 * (1 if bank.shape.is_learnt else 2)
    reach = min(round(1.5 * fwhm), 2 * _WINDOW_RADIUS)
    offsets = lattice(range(-reach, reach + 1), patch.ndim)
    for band in range(len(patch.bands)):
        noise = patch_noise(patch, band)
        peaks = np.abs(heights * bank.weights[band].item())
        bright = np.flatnonzero(peaks > CONFIRMATION_SNR * noise)
        image = patch.with_nan(band)
        pixels = np.rint(positions[bright, np.newaxis]).astype(np.intp) + offsets
        rows, columns = np.nonzero(np.abs(values_at(image, pixels)) > DETECTION_SNR * noise)
        pixels, owners = pixels[rows, columns], bright[rows]
        falls = (1 + np.sum(np.square(pixels - positions[owners]), axis=1) / fwhm**2) ** -2
        variance, at = np.zeros(patch.shape, np.float32), tuple(pixels.T)
        variance[at] = _PHOTON_VARIANCE * noise * np.abs(model[band][at])
        np.add.at(variance, at, np.square(error * peaks[owners] * falls))
        suspects = pixels_of(variance > 0)
        found.append(_hide(patch, bank, ledger, band, image, (suspects, suspects), variance))
    return np.concatenate(found)


def _hide(
    patch: Patch,
    bank: FilterBank,
    ledger: Ledger,
    band: int,
    image: Array,
    suspects: tuple[Array, ...],
    variance: Array | None,
) -> Array:
    """Mask, record and return the defects among the cold and hot ``suspects``, and beside them.

    ``image`` is the band with NaN in its gaps, and ``variance`` adds to that of its pixels. Each
    pass judges all its pixels on the same image, so their order does not matter.
    """
    has_tracks = patch.defects[band].has_any and patch.calibration.is_noisy
    ratios = bank.cached(("neighbour ratios", band), lambda: _neighbour_ratios(bank, band))
    # Under a source the window is small, so that the source's own misfit counts as noise.
    is_first_look = variance is None
    radius = _WINDOW_RADIUS * (4 if patch.ndim == 1 else 1)
    steps = range(-radius, radius + 1, patch.ndim) if is_first_look else range(-2, 3)
    strides = np.array(image.strides) // image.itemsize
    window = lattice(steps, patch.ndim) @ strides
    found, scores = [suspects[0][:0]], [np.empty(0)]

    def judge(pixels: Array, sign: int, reach: int, snr: float) -> Array:
        noise = _noise_at(patch, band, pixels, variance)
        arrays = image.ravel(), strides, pixels @ strides, noise, ratios, window
        excesses = sharp_excesses(*arrays, sign, reach, snr, 2 * MODEL_ERROR, snr < DETECTION_SNR)
        # A track is sharp along one axis, and a single pixel along all. A dark track is not sought,
        # since the lanes between stars look like one.
        excess = (np.fmax if has_tracks and sign > 0 else np.fmin).reduce(excesses, axis=1)
        is_bad = excess > 0
        image[tuple(pixels[is_bad].T)] = np.nan
        found.append(pixels[is_bad])
        scores.append(sign * excess[is_bad] / noise[is_bad])
        return found[-1]

    if any(map(len, suspects)):
        # Cold pixels come first, since they make their neighbours look sharp.
        judge(suspects[0], -1, 1 + has_tracks, DETECTION_SNR)
        latest = judge(suspects[1], 1, 1 + has_tracks, DETECTION_SNR)
        for _ in range(MAX_ITERATIONS * (has_tracks and is_first_look)):
            if len(latest):
                latest = judge(with_neighbours(latest, patch.shape), 1, 3, CONFIRMATION_SNR)
        if has_tracks and is_first_look:
            pixels, snr = _fringe(image, np.concatenate(found[2:]), patch_noise(patch, band))
            found, scores = [*found, pixels], [*scores, snr]
    pixels = np.concatenate(found)
    if len(pixels):
        patch.hide((band, *pixels.T))
        ledger.add_bad_pixels(pixels, np.concatenate(scores))
    return pixels


def _fringe(image: Array, hot: Array, noise: float) -> tuple[Array, Array]:
    """Return the pixels beside cosmic rays into which their charge has diffused, and their S/N."""
    around = (hot[:, np.newaxis] + lattice((-1, 0, 1), 2)).reshape(-1, 2)
    flat, counts = np.unique(
        np.ravel_multi_index(around.T, image.shape, "clip"), return_counts=True
    )
    # Only a pixel that touches two hot ones lies beside a track.
    pixels = np.stack(np.unravel_index(flat[counts > 1], image.shape), axis=1)
    sky = nan_median(values_at(image, pixels[:, np.newaxis] + lattice((-2, 0, 2), 2)))
    snr = (image[tuple(pixels.T)] - sky) / noise
    return pixels[snr > DETECTION_SNR / 3], snr[snr > DETECTION_SNR / 3]


def _noise_at(patch: Patch, band: int, pixels: Array, extra: Array | None) -> Array:
    """Return the standard deviation of ``pixels`` that is known without looking around them."""
    calibration, at = patch.calibration, (band, *pixels.T)
    variance = np.full(len(pixels), patch_noise(patch, band) ** 2)
    if patch.depth is not None:
        variance *= np.maximum(patch.depth[at], 1)
    if patch.surplus is not None:
        variance += patch.surplus[at]
    if calibration.is_counts or calibration.looks_like_counts:
        per_count = 1 / (calibration.units[band] * calibration.exposures[band])
        if (exposure := patch.bands[band].exposure) is not None:
            own = (pixels - [side.start for side in patch.inside]).T
            own = exposure.take(np.ravel_multi_index(own, exposure.shape, mode="clip"))
            per_count = per_count / np.where(own > 0, own / calibration.exposures[band], 1)
        variance += per_count * np.maximum(patch.residual[at] + patch.offsets[band], 0)
    return np.sqrt(variance if extra is None else variance + extra[at[1:]])


def _neighbour_ratios(bank: FilterBank, band: int) -> Array:
    """Return ρ along each axis, for the narrowed PSF and for the narrowest source, as (axis, 2).

    For a Gaussian, ρ = 2^(-4 / FWHM²), so a source that is f times as wide has ρ^(1/f²).
    """
    kernel, shape = bank.kernels[0], bank.shape
    stamp = np.abs(kernel.stamp[band]).astype(float)
    stamp = resized(stamp, min(len(stamp) // 2, int(2 * kernel.fwhm) + 2), bank.ndim)
    ratios = np.ones(bank.ndim)
    for axis in range(bank.ndim):
        along = np.moveaxis(stamp, axis, 0)
        # The least ratio over the bright part of the PSF, which may be a ring or have two peaks.
        is_lit = along[1:-1] > stamp.max() / 4
        means = np.sqrt(along[2:] * along[:-2])
        ratios[axis] = np.min(means[is_lit] / along[1:-1][is_lit], initial=1)
    narrowing = 1.0
    for varying in filter(None, shape.variations):
        narrowing = min(narrowing, varying.widths.min() / varying.typical.scale)
    if shape.warp is not None:
        stretch = np.linalg.norm(shape.warp.matrices, axis=(2, 3)).max()
        narrowing = min(narrowing, 2**0.5 / stretch)
    widest = _WIDEST_DEFECT if shape.is_learnt else _WIDEST_WITHOUT_PSF
    narrowest = np.minimum(ratios ** (narrowing * _NARROWEST_SOURCE) ** -2, 2 ** (-4 / widest**2))
    return np.stack([ratios ** (narrowing * _NARROWED_PSF) ** -2, narrowest], axis=1)
