"""Convert a PSF, in any of the forms that users may give, to a profile."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import Cutout2D, NDData
from photutils.psf import GriddedPSFModel
from scipy import signal

from saf_photutils._values import as_finite_array, as_number
from saf_photutils.profiles import Profile, as_profile
from saf_photutils.profiles.sampled import SampledPSF, VaryingPSF
from saf_photutils.psf.files import SAMPLING_KEY
from saf_photutils.psf.measured import MeasuredPSF, samples_of


def as_psf(value: Any, name: str, *, may_vary: bool) -> Profile:
    """Return a PSF as a profile. Error messages call it ``name``.

    Unless ``may_vary``, a `GriddedPSFModel` is evaluated only at its current (x_0, y_0).
    """
    if isinstance(value, MeasuredPSF):
        return samples_of(value).profile
    if isinstance(value, GriddedPSFModel) and may_vary:
        return _from_grid(value, name)
    if isinstance(value, Cutout2D):
        return _from_image(value.data, {}, name)
    if isinstance(value, NDData):
        return _from_image(value.data, value.meta, name)
    if isinstance(value, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        return _from_image(value.data, value.header, name)
    if isinstance(value, fits.HDUList):
        raise TypeError(f"{name} is a whole HDUList: pass one image from it, such as hdul[0]")
    return as_profile(value, name)


def _from_image(data: Any, header: Mapping[str, Any], name: str) -> Profile:
    if data is None:
        raise ValueError(f"{name} is an HDU that holds no image: try an extension")
    if SAMPLING_KEY in header:
        raise ValueError(f"{name} is part of a measured PSF's file: open that with read_psf")
    # STPSF sets OVERSAMP to 1 once it has binned an image, and leaves DET_SAMP as it was.
    key = "OVERSAMP" if header.get("OVERSAMP") == 1 or "DET_SAMP" not in header else "DET_SAMP"
    factor = as_number(header.get(key, 1), f"{name}'s {key}", at_least=1)
    image = as_finite_array(np.asarray(data), name)
    if factor == 1:
        return as_profile(image, name)
    if factor % 1 or image.ndim != 2 or factor > min(image.shape):
        raise ValueError(
            f"{name} has {key} = {factor:g} and the shape {image.shape}, but an oversampled PSF "
            "needs a whole number, and two axes of at least that length"
        )
    # Oversampled images exclude the pixel response, so sum the factor² samples in each pixel.
    return SampledPSF(signal.convolve(image, np.ones((int(factor),) * 2)), name, factor)


def _from_grid(model: GriddedPSFModel, name: str) -> Profile:
    places = np.asarray(model.grid_xypos, float)
    images = np.asarray(model.data)[np.lexsort(places.T)]
    shapes = [SampledPSF(image, name, model.oversampling) for image in images]
    if len(shapes) == 1:
        return shapes[0]
    xs, ys = map(np.unique, places.T)
    typical = sorted(shapes, key=lambda shape: shape.scale)[len(shapes) // 2]
    return VaryingPSF(typical, shapes, (ys, xs), np.tile(np.eye(2), (len(ys), len(xs), 1, 1)))
