"""Convert a fitted PSF model into a `MeasuredPSF`."""

import math

import numpy as np
from scipy import integrate

from saf_photutils._arrays import Array, resized
from saf_photutils.engine.psf.field import Field
from saf_photutils.engine.psf.model import KNOT_RADIUS, Model, rounding_matrices
from saf_photutils.psf.measured import MeasuredPSF
from saf_photutils.psf.samples import node_axes

# The radius of a PSF image with wings is this many FWHM, up to this many pixels, but it always
# covers the splines. The image is then cropped where it is below this fraction of its peak.
_REACH, _MOST_PIXELS, _FAINTEST = 11.0, 100, 1e-6

# The samples wanted per FWHM, up to an oversampling of 4; a spline may ask for more. With fewer,
# the error of interpolation exceeds 0.1%.
_SAMPLES = 6.0

# The nodes per axis at which the PSF's variation over the image is tabulated. Linear interpolation
# between them follows the polynomial to 0.1%.
_N_NODES = 33


def as_measured(model: Model, field: Field, n_stars: int) -> MeasuredPSF:
    """Return the model sampled at the field's median shape, as a `MeasuredPSF`.

    If the shape varies, the result also holds a grid of 2-by-2 matrices (``warps``) that map pixel
    offsets at each place in the image to offsets in the median PSF.
    """
    axes = node_axes(field.image_shape, (_N_NODES, _N_NODES))
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    shapes = field.at(nodes)
    typical = np.median(shapes, axis=0)
    matrix, stretch = rounding_matrices(typical), math.hypot(*typical[1:])
    major, minor = math.exp(typical[0] + stretch), math.exp(typical[0] - stretch)
    used = [spline.spacing for spline in model.splines if spline.knots.any()]
    finest = minor * min([1 / _SAMPLES, *(spacing / 1.5 for spacing in used)])
    oversampling = min(2 ** max(0, math.ceil(-math.log2(finest))), 4)
    reach = max(
        [4 * major, min(_REACH * major, _MOST_PIXELS)] + [KNOT_RADIUS * s * major for s in used]
    )
    if not (model.has_wings or used):
        reach = 2.5 * major
    half = math.ceil(reach) * oversampling
    offsets = np.mgrid[-half : half + 1, -half : half + 1] / oversampling
    centre = _centroid(model) if used else np.zeros(2)
    image = model.evaluate(np.einsum("ij,jyx->iyx", matrix, offsets) + centre[:, None, None])[0]
    kept = np.abs(offsets[:, np.abs(image) > _FAINTEST * image.max()]).max()
    half = min(half, math.ceil(kept) * oversampling)
    image = resized(image, half, 2)
    if used:
        image = _conserving_flux(image, oversampling)
    inside = image.sum() * np.linalg.det(matrix) / oversampling**2
    # For r⁻³ wings, the flux outside a square equals that outside a circle of 1.11 half-sides.
    radii = np.geomspace(1.11 * half / oversampling / math.exp(typical[0]), 1e4, 200)
    wings = integrate.trapezoid(2 * np.pi * radii**2 * model.smooth(radii**2)[0], np.log(radii))
    outside = round(wings / (inside + wings), 6)
    warps = None
    if field.order:
        warps = (np.linalg.inv(matrix) @ rounding_matrices(shapes)).reshape(_N_NODES, -1, 2, 2)
    image = image * ((1 - outside) * oversampling**2 / image.sum())
    return MeasuredPSF(image, oversampling, int(n_stars), field.image_shape, outside, warps)


def _conserving_flux(image: Array, oversampling: int) -> Array:
    """Return the samples scaled so that a star's pixels have one sum at every sub-pixel offset.

    The fit does not constrain this, since each star has a free flux and only one offset.
    """
    phases = np.arange(len(image)) % oversampling
    labels = phases[:, np.newaxis] * oversampling + phases
    sums = np.bincount(labels.ravel(), image.ravel())
    return np.asarray(image * (sums.mean() / sums)[labels]) if sums.min() > 0 else image


def _centroid(model: Model) -> Array:
    """Return the model's Gaussian-windowed centroid in FWHM, which defines a source's position."""
    u = np.mgrid[-16:17, -16:17] / 10
    values, centre = np.maximum(model.evaluate(u)[0], 0), np.zeros(2)
    for _ in range(12):
        weights = values * 2 ** (-3 * np.square(u - centre[:, None, None]).sum(axis=0))
        centre = (u * weights).sum(axis=(1, 2)) / (weights.sum() + 1e-300)
    return centre
