"""Convert a PSF, in any of the forms that users may give, to a profile."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import Cutout2D, NDData

from saf_photutils._values import as_finite_array, as_number, is_instance
from saf_photutils.io.headers import card_value
from saf_photutils.io.units import header_unit
from saf_photutils.io.wcs import pixel_size
from saf_photutils.profiles import Profile, as_profile
from saf_photutils.profiles.sampled import SampledPSF, VaryingPSF
from saf_photutils.psf.files import SAMPLING_KEY
from saf_photutils.psf.gridless import FinePSF, FWHMMap, is_fwhm_map
from saf_photutils.psf.measured import MeasuredPSF, samples_of


def as_psf(value: Any, name: str) -> Profile:
    """Return a PSF as a profile. Error messages call it ``name``."""
    if isinstance(value, MeasuredPSF):
        return samples_of(value).profile
    if is_instance(value, "photutils.psf", "GriddedPSFModel"):
        return _from_grid(value, name)
    if isinstance(value, Cutout2D | NDData):
        header, unit = getattr(value, "meta", {}), getattr(value, "unit", None)
        return _from_image(value.data, header, value.wcs, unit, name)
    if isinstance(value, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        return _from_image(value.data, value.header, value.header, header_unit(value.header), name)
    if isinstance(value, fits.HDUList):
        raise TypeError(f"{name} is a whole HDUList: pass one image from it, such as hdul[0]")
    if isinstance(value, np.ndarray) and is_fwhm_map(value, unit := getattr(value, "unit", None)):
        return FWHMMap(value, unit, name)
    return as_profile(value, name)


def _from_image(data: Any, header: Mapping[str, Any], wcs: Any, unit: Any, name: str) -> Profile:
    if data is None:
        raise ValueError(f"{name} is an HDU that holds no image: try an extension")
    if SAMPLING_KEY in header:
        raise ValueError(f"{name} is part of a measured PSF's file: open that with read_psf")
    if is_fwhm_map(data := np.asarray(data), unit):
        return FWHMMap(data, unit, name)
    # STPSF sets OVERSAMP to 1 once it has binned an image, and leaves DET_SAMP as it was.
    key = "OVERSAMP" if header.get("OVERSAMP") == 1 or "DET_SAMP" not in header else "DET_SAMP"
    factor = as_number(header.get(key, 1), f"{name}'s {key}", at_least=1)
    image = as_finite_array(data, name)
    if factor > 1 and (image.ndim != 2 or factor > min(image.shape)):
        raise ValueError(
            f"{name} has {key} = {factor:g} and the shape {image.shape}, but an oversampled PSF "
            "needs two axes of at least that length"
        )
    # An oversampled image's WCS may be a copy of the detector's, but STPSF's PIXELSCL never is.
    step = None if factor > 1 else pixel_size(wcs)
    for card in ("PIXELSCL", "PIXSCALE"):
        if step is None and isinstance(arcsec := card_value(header, card), float) and arcsec > 0:
            step = arcsec * u.arcsec if card == "PIXELSCL" or factor == 1 else None
    if image.ndim != 2 or (factor == 1 and step is None):
        return as_profile(image, name)
    return FinePSF(image, name, factor, step)


def _from_grid(model: Any, name: str) -> Profile:
    places = np.asarray(model.grid_xypos, float)
    images = np.asarray(model.data)[np.lexsort(places.T)]
    shapes = [SampledPSF(image, name, model.oversampling, is_normalised=True) for image in images]
    if len(shapes) == 1:
        return shapes[0]
    xs, ys = map(np.unique, places.T)
    typical = sorted(shapes, key=lambda shape: shape.scale)[len(shapes) // 2]
    return VaryingPSF(typical, shapes, (ys, xs), np.tile(np.eye(2), (len(ys), len(xs), 1, 1)))
