"""The difference of two images, with an error that allows for what steady sources leave in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty
from scipy import ndimage, signal

from saf_photutils._arrays import Array, lattice, resized, scatter
from saf_photutils.exposures.alignment import Alignment, align, own_stars
from saf_photutils.exposures.frames import (
    Cleaned,
    UnusableError,
    check_point_search,
    inspect,
    open_job,
)
from saf_photutils.exposures.matching import convolved, correction, cross_kernels, peak_filter
from saf_photutils.exposures.mismatch import envelope, over_cores, relative_mismatch, steady_stars
from saf_photutils.exposures.registration import register
from saf_photutils.exposures.resampling import SKY_BOX, photon_gain, pixel_noise, smooth_sky
from saf_photutils.exposures.stacking import Layer, make_layer
from saf_photutils.exposures.transform import Transform
from saf_photutils.finders.base import Finder
from saf_photutils.finders.table.meta import observation_meta
from saf_photutils.finders.table.zero_points import photometric_keys

# Kernels reach this many FWHM, and the PSF twice as far. Less leaves stars' wings unmatched;
# more spreads each gap.
_REACH = 6.0

# A pixel is masked if this share of it comes from gaps. Less loses sources beside a cosmic ray;
# more trusts the gaps' filling.
_MASKED_SHARE = 0.4

# A gap's filling is wrong by the noise times the first, and by the second share of its light.
_FILLING_ERRORS = (2.0, 0.5)

# This many steady sources give the kernel. More only take time.
_N_STEADY = 160

# Around a saturated core, the error is this share of the flux that both images have. Less gives
# rows to the guesses that fill the cores; more hides the outburst of a faint star.
_SATURATED_ERROR = 1.0


@dataclass(frozen=True)
class Difference:
    """A difference image, and what is needed to judge its sources."""

    data: Array
    error: Array
    psf: Array
    #: The wider of the two images' FWHM.
    fwhm: float
    #: The flux of a point at each pixel, its noise, and what steady stars may add to it.
    flux: Array
    noise: Array
    mismatch: Array
    saturated: Array
    #: What a single pixel of the image, and one of the reference, becomes.
    kernels: list[Array]


@dataclass(frozen=True)
class Subtraction:
    """The difference, and both exposures with their transforms from the image's pixels."""

    image: NDData
    difference: Difference
    exposures: list[tuple[Cleaned, Transform]]


def subtract(finder: Finder, image: Any, reference: Any) -> Subtraction:
    """Register a reference on an image, match their PSFs and flux scales, and subtract it."""
    check_point_search(finder)
    opened = []
    for name, item in (("image", image), ("reference", reference)):
        try:
            job = open_job(finder, item)
            opened.append((job.observation, inspect(job), Cleaned(job)))
        except UnusableError as error:
            raise ValueError(f"{name} cannot be used: {error}") from None
    (observation, ours, new), (_, theirs, old) = opened
    if (transform := register(ours, theirs)) is None:
        raise ValueError("reference cannot be used: its stars match none of the image's")
    try:
        alignment = align(old, own_stars(new, ours.peaks), Alignment(transform))
    except UnusableError:
        raise ValueError("image and reference share no unsaturated star") from None
    alignments = Alignment(Transform.identity(new.shape)), alignment
    fwhm = max(new.fwhm, old.fwhm / alignment.transform.magnification)
    pairs = list(zip((new, old), alignments, strict=True))
    layers = [make_layer(cleaned, each, fwhm, np.inf) for cleaned, each in pairs]
    is_shared = (layers[0].weight > 0) & (layers[1].weight > 0)
    center = np.array(
        [np.average(np.arange(n), weights=is_shared.sum(1 - a)) for a, n in enumerate(new.shape)]
    )
    psfs = [
        _psf(cleaned, each.transform, center, round(2 * _REACH * fwhm)) for cleaned, each in pairs
    ]
    made = _difference(layers, psfs, fwhm, new.scene.unit)
    facts = {
        "wcs": observation.wcs,
        "unit": ours.unit,
        "meta": observation_meta(observation.header, photometric_keys(observation.header)),
    }
    result = NDData(
        made.data, StdDevUncertainty(made.error), np.isnan(made.data), psf=made.psf, **facts
    )
    return Subtraction(result, made, [(cleaned, each.transform) for cleaned, each in pairs])


def _psf(cleaned: Cleaned, transform: Transform, center: Array, radius: int) -> Array:
    """Return an exposure's PSF at a place on the image, as the image's pixels sample it."""
    matrix = transform.jacobians(center[np.newaxis])[0]
    reach = int(np.abs(matrix).sum(axis=1).max() * radius) + 2
    own = cleaned.psf(
        reach, transform(center[np.newaxis])[0].clip(0, np.subtract(cleaned.shape, 1))
    )
    places = matrix @ lattice(range(-radius, radius + 1), 2).T + reach
    psf = ndimage.map_coordinates(own, places, float).reshape(2 * radius + 1, -1)
    return np.asarray(psf / psf.sum())


def _cross_convolved(
    layers: list[Layer], psfs: list[Array], fwhm: float
) -> tuple[list[Array], ...]:
    """Return each image with the other's PSF and no sky, its variance, its gaps and its kernel."""
    is_shared = (layers[0].weight > 0) & (layers[1].weight > 0)
    usable = [np.where(is_shared, each.image, np.nan) for each in layers]
    # The reference's sky is measured against the image's, so that a galaxy biases both alike.
    sky = smooth_sky(usable[0], 2 * SKY_BOX * fwhm)
    skies = sky, sky - smooth_sky(usable[0] - usable[1], SKY_BOX * fwhm)
    noises = [pixel_noise(each) for each in usable]
    kernels, images, variances, gaps = cross_kernels(psfs, noises), [], [], []
    for layer, own, kernel, noise in zip(layers, skies, kernels, noises, strict=True):
        image, lost = layer.image - own, np.where(layer.saturated, 0, 1 - layer.coverage).clip(0)
        relative = np.where(is_shared, layer.variance / np.median(layer.variance[is_shared]), 1)
        light = ndimage.maximum_filter(np.abs(image), 3)
        filling = (_FILLING_ERRORS[0] * noise) ** 2 + np.square(_FILLING_ERRORS[1] * light)
        images.append(convolved(image, kernel))
        variances.append(convolved((noise**2 * relative + lost * filling).astype(float), kernel**2))
        gaps.append(convolved(lost, kernel**2 / np.sum(kernel**2)))
    return images, variances, gaps, kernels


def _difference(layers: list[Layer], psfs: list[Array], fwhm: float, unit: float) -> Difference:
    cores = [resized(each, round(_REACH * fwhm), 2) for each in psfs]
    images, variances, gaps, kernels = _cross_convolved(layers, cores, fwhm)
    if (is_masked := np.maximum(*gaps) > _MASKED_SHARE).all():
        raise ValueError("image and reference have no usable pixel in common")
    first, second = (float(np.median(each[~is_masked])) for each in variances)
    relative = np.maximum(sum(variances) / (first + second), 1e-4)
    share, psf = second / (first + second), signal.fftconvolve(psfs[0], kernels[0], "same")
    finding, data = peak_filter(psf, fwhm), images[0] - images[1]
    filtered = convolved(relative, finding**2 / np.sum(finding**2)).clip(1e-4)

    def filter_noise(image: Array) -> tuple[Array, float]:
        flux = convolved(np.where(is_masked, 0, image), finding)
        return flux, scatter((flux / np.sqrt(filtered))[~is_masked][::3])

    noise, is_saturated = filter_noise(data)[1], layers[0].saturated | layers[1].saturated
    # What both images show is steady, so that a new star does not raise its own error.
    steady = np.minimum(*(convolved(each, finding) for each in images)).clip(0)
    light = convolved(np.minimum(*images), psf**2 / np.sum(psf**3)).clip(0)
    is_near_core = ndimage.maximum_filter(is_saturated, 2 * round(2 * fwhm) + 1)
    is_doubtful = is_near_core | ndimage.maximum_filter(is_masked, 3)
    peaks = steady_stars(steady / noise, light / noise, ~is_doubtful, fwhm)
    mean = share * images[0] + (1 - share) * images[1]
    variance = np.where(is_masked | is_near_core, np.inf, (first + second) * relative)
    fitted, kernel = correction(data, mean, variance, peaks[:_N_STEADY], fwhm)
    # The mean holds a share of anything new, so the correction changes its PSF and flux too.
    psf -= share * signal.fftconvolve(psf, kernel, "same")
    data = np.where(is_masked, np.nan, data - fitted)
    data = (data - smooth_sky(data, SKY_BOX * fwhm)) / np.float32(psf.sum())

    flux, noise = filter_noise(data)
    light *= np.sum(psf**3) / np.sum(psf**2)
    photons = photon_gain(data, relative, light) * light
    noises = noise * np.sqrt(filtered + photons)
    mismatch = relative_mismatch(flux, noises, steady, peaks, fwhm) * envelope(steady, noise, fwhm)
    mismatch = np.hypot(mismatch, _SATURATED_ERROR * over_cores(steady, is_near_core, layers))
    error = np.sqrt(relative + photons + np.square(mismatch / noise), dtype=np.float32)
    error *= scatter((data / np.sqrt(relative))[~is_masked][::3])
    flux, noises, mismatch = (np.float64(unit) * each for each in (flux, noises, mismatch))
    data, error, psf = data * np.float32(unit), error * np.float32(unit), psf / psf.sum()
    return Difference(data, error, psf, fwhm, flux, noises, mismatch, is_saturated, kernels)
