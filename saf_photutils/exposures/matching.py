"""Kernels that give two images one PSF, so that steady sources cancel in their difference.

The first kernels are those of Zackay, Ofek & Gal-Yam (2016): each image is convolved with the
other's PSF, over the amplitude of the noise that results. What the learnt PSFs miss is then fitted
on the steady sources, as a kernel that varies over the field (Alard 2000).
"""

from itertools import product

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy import fft, ndimage, signal

from saf_photutils._arrays import Array, central_stamp, resized, stamp_transform

# The kernels treat a spatial frequency as empty where both PSFs keep less than this share of it.
# Lower makes kernels of the PSFs' errors; higher leaves their cores unmatched.
_LEAST_TRANSFER = 0.01

# The correction is a sum of Gauss-Hermite functions: their σ in FWHM, and their highest order. Only
# the first kind varies over the field.
_BASIS = ((0.2, 2), (0.45, 4), (0.9, 2), (1.8, 0))

# Each of its terms is expected to move this share of a star's light. Less leaves the PSFs' errors;
# more lets a few faint stars shape it.
_CORRECTION = 0.05

# It may vary as a polynomial with this many stars for each term, up to a cubic. With fewer, it runs
# wild between them.
_STARS_PER_TERM = 8

# No pixel is expected to cancel to better than this share of its light, so that the brightest star
# does not decide alone.
_BEST_MATCH = 0.02


def convolved(image: Array, kernel: Array) -> Array:
    """Return an image convolved with a centred kernel. Its edges are taken to go on as they are."""
    padded = np.pad(image, len(kernel) // 2, mode="edge")
    return np.asarray(signal.fftconvolve(padded, kernel.astype(image.dtype), "valid"))


def cross_kernels(psfs: list[Array], noises: list[float]) -> list[Array]:
    """Return the kernel for each of two images, of unit sum and of the PSFs' size."""
    radius = len(psfs[0]) // 2
    shape = (fft.next_fast_len(4 * radius),) * 2
    radii = np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]) / radius
    taper = np.cos(np.pi * (radii - 1 / 2).clip(0, 1 / 2)) ** 2
    first, second = (stamp_transform(taper * psf / np.sum(taper * psf), shape) for psf in psfs)
    floor = _LEAST_TRANSFER**2 / (_LEAST_TRANSFER + np.abs(first) + np.abs(second))
    floor *= np.exp(-(np.abs(first) + np.abs(second)) / (10 * _LEAST_TRANSFER))
    amplitude = np.hypot(noises[0] * (np.abs(second) + floor), noises[1] * (np.abs(first) + floor))
    kernels = [
        taper * central_stamp((p + floor) / amplitude, shape, radius) for p in (second, first)
    ]
    return [kernel / kernel.sum() for kernel in kernels]


def _basis(fwhm: float) -> Array:
    """Return a single pixel and the Gauss-Hermite kernels, each with Σ |k| = 1."""
    radius = round(3 * _BASIS[-1][0] * fwhm)
    offsets = np.arange(-radius, radius + 1)
    kernels = [np.outer(offsets == 0, offsets == 0) * 1.0]
    for width, order in _BASIS:
        u = offsets / max(width * fwhm, 0.6)
        lines = hermite_e.hermevander(u, order).T * np.exp(-(u**2) / 2)
        pairs = product(range(order + 1), repeat=2)
        kernels += [np.outer(lines[i], lines[j]) for i, j in pairs if i + j <= order]
    return np.array([kernel / np.abs(kernel).sum() for kernel in kernels])


def correction(
    difference: Array, mean: Array, variance: Array, peaks: Array, fwhm: float
) -> tuple[Array, Array]:
    """Fit ``difference`` as a kernel's convolution with ``mean``, around the (n, 2) ``peaks``.

    Return that convolution, and the kernel at the centre. ``mean`` is the two images' weighted
    mean, whose noise is independent of the difference's, so that noise does not bias the kernel.
    ``variance`` is infinite where the difference is not to be trusted.
    """
    basis, reach, step = _basis(fwhm), round(3 * fwhm), max(int(fwhm / 3), 1)
    if len(peaks) == 0:
        return np.zeros_like(mean), 0 * basis[0]
    degree = max(
        d for d in range(4) if d == 0 or _STARS_PER_TERM * (d + 1) * (d + 2) <= 2 * len(peaks)
    )
    powers = [(i, d - i) for d in range(degree + 1) for i in range(d + 1)]
    # Beyond the stars, the kernel stays as it is at the last of them.
    lower, upper = peaks.min(axis=0), peaks.max(axis=0)
    down, along = (
        polynomial.polyvander(np.interp(np.arange(size), (a, b + 1), (-1, 1)), degree)
        for size, a, b in zip(mean.shape, lower, upper, strict=True)
    )
    n_varying = 1 + (_BASIS[0][1] + 1) * (_BASIS[0][1] + 2) // 2
    terms = [(k, i, j) for i, j in powers for k in range(n_varying if i + j else len(basis))]
    which, i, j = np.transpose(terms)

    def cut(image: Array, radius: int, **padding: object) -> Array:
        padded = np.pad(image, radius, **padding)  # type: ignore[call-overload]
        return np.array([padded[y : y + 2 * radius + 1, x : x + 2 * radius + 1] for y, x in peaks])

    wide = cut(mean, reach + len(basis[0]) // 2, mode="edge")
    shape = (fft.next_fast_len(wide.shape[-1], real=True),) * 2
    inner = slice(len(basis[0]) // 2, len(basis[0]) // 2 + 2 * reach + 1, step)
    spectra = fft.rfft2(wide, shape)
    columns = np.stack(
        [
            fft.irfft2(spectra * kernel, shape)[:, inner, inner].reshape(len(peaks), -1)
            for kernel in stamp_transform(basis.astype(mean.dtype), shape)
        ],
        axis=1,
    )
    values, noise = (
        cut(each, reach, constant_values=blank)[:, ::step, ::step].reshape(len(peaks), 1, -1)
        for each, blank in ((difference, 0), (variance, np.inf))
    )
    light = columns[:, [n_varying]] - np.median(columns[:, [0]], axis=2, keepdims=True)
    weights = 1 / (noise + np.square(_BEST_MATCH * light, dtype=float))
    # Each star has a sky of its own.
    data = np.concatenate([columns, values], axis=1).astype(float)
    data -= np.sum(weights * data, 2, keepdims=True) / (weights.sum(2, keepdims=True) + 1e-300)
    products = (weights * data) @ data.swapaxes(1, 2)
    rows = np.append(which, -1)
    places = np.column_stack(
        [down[peaks[:, 0]][:, i] * along[peaks[:, 1]][:, j], np.ones(len(peaks))]
    )
    products = products[:, rows][:, :, rows] * places[:, :, np.newaxis] * places[:, np.newaxis]
    counts = np.count_nonzero(weights, axis=(1, 2)).clip(1)
    # Each degree is judged on stars that it was not fitted to, so it is only as high as they need.
    fits = [_robust_fit(products, counts, np.sum(i + j <= d)) for d in range(-1, degree + 1)]
    solution = min(fits, key=lambda fit: fit[0])[1]
    fitted = np.zeros_like(mean)
    for a, b in powers:
        own = (i == a) & (j == b)
        if solution[own].any():
            kernel = np.tensordot(solution[own], basis[which[own]], 1)
            fitted += np.outer(down[:, a], along[:, b]) * convolved(mean, kernel)
    return fitted, np.tensordot(solution[: len(basis)], basis, 1)


def _robust_fit(products: Array, counts: Array, size: int) -> tuple[float, Array]:
    """Fit the first ``size`` terms. Return Σ ln χ² of each star under the others' fit, and that.

    ``products`` holds each star's weighted products of all the terms and, last, of the data.
    """
    normal, gradient = products[:, :size, :size], products[:, :size, -1]
    chi2, solution = products[:, -1, -1] / counts, np.zeros(products.shape[-1] - 1)
    for _ in range(3 * bool(size)):
        # A source that has changed has a high χ², and then hardly counts.
        typical = max(float(np.median(chi2)), 1)
        weights = np.minimum(1.3 * typical / (chi2 + 1e-9), 1) ** 3 / typical
        normals, gradients = weights[:, None, None] * normal, weights[:, None] * gradient
        total = normals.sum(axis=0) + np.eye(size) / _CORRECTION**2
        others = np.linalg.solve(total - normals, (gradients.sum(axis=0) - gradients)[..., None])
        change = np.sum(others[..., 0] * ((normal @ others)[..., 0] - 2 * gradient), axis=1)
        chi2 = (products[:, -1, -1] + change) / counts
        solution[:size] = np.linalg.solve(total, gradients.sum(axis=0))
    return float(np.log(chi2.clip(1e-9)).sum()), solution


def peak_filter(psf: Array, fwhm: float) -> Array:
    """Return the kernel that gives a star's flux at its centre, and ignores a smooth sky."""
    psf = resized(psf, min(round(4 * fwhm), len(psf) // 2), 2)
    kernel = psf - ndimage.gaussian_filter(psf, fwhm, mode="constant")
    kernel -= kernel.mean()
    return np.asarray(kernel[::-1, ::-1] / np.sum(kernel * psf))
