"""Several maps of one field as the extensions of a FITS file."""

from collections.abc import Iterable

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from saf_photutils._version import __version__
from saf_photutils.io.atomic import PathLike, atomic_path
from saf_photutils.io.description import VERSION_KEY
from saf_photutils.io.headers import quietly

MAPS_FORMAT_VERSION = 1


def write_maps(
    maps: Iterable[tuple[str, NDData]], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write named maps with their units and WCS, and NaN for masked pixels, one at a time."""
    primary = {"CREATOR": f"saf_photutils {__version__}", VERSION_KEY: MAPS_FORMAT_VERSION}
    with atomic_path(path, overwrite=overwrite) as temporary:
        fits.PrimaryHDU(header=fits.Header(primary)).writeto(temporary)
        for name, image in maps:
            pixels = np.asarray(image.data)
            if image.mask is not None:
                pixels = np.where(image.mask, np.nan, pixels)
            fits.append(temporary, pixels, _header(name, image))


def _header(name: str, image: NDData) -> fits.Header:
    header = fits.Header({"EXTNAME": name.upper()})
    if isinstance(image.wcs, WCS):
        with quietly():
            cards = image.wcs.to_header(relax=True)
        header.extend(cards)
    if image.unit is not None:
        try:
            header["BUNIT"] = image.unit.to_string("fits")
        except ValueError:
            header["BUNIT"] = image.unit.to_string()
    return header
