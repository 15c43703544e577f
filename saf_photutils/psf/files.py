"""Measured PSFs to and from FITS files."""

from typing import Any

from astropy.io import fits

from saf_photutils._version import __version__
from saf_photutils.io.atomic import PathLike, atomic_path
from saf_photutils.io.description import VERSION_KEY, check_version
from saf_photutils.psf.samples import PSFSamples

PSF_FORMAT_VERSION = 1

#: The card that marks the file as a measured PSF.
SAMPLING_KEY = "PSFSAMP"


def write_psf(psf: PSFSamples, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a PSF's samples as the primary HDU, and any warp matrices as the extension WARPS."""
    height, width = psf.image_shape
    primary = fits.PrimaryHDU(psf.image.copy())
    primary.header.update(
        [
            (VERSION_KEY, PSF_FORMAT_VERSION, "version of this file's format"),
            ("VERSION", __version__, "version of saf_photutils"),
            (SAMPLING_KEY, psf.oversampling, "samples a pixel, each of a whole pixel"),
            ("OUTSIDE", psf.outside, "share of the flux beyond the samples"),
            ("NSTARS", psf.n_stars, "stars that the PSF was fitted to"),
            ("IMAGENX", width, "width of the image that they are in"),
            ("IMAGENY", height, "its height"),
            ("PSFFWHM", psf.fwhm, "[pixel] FWHM at its centre"),
        ]
    )
    others = [] if psf.warps is None else [fits.ImageHDU(psf.warps.copy(), name="WARPS")]
    primary.header["VARIES"] = (bool(others), "whether the extension WARPS follows")
    with atomic_path(path, overwrite=overwrite) as temporary:
        fits.HDUList([primary, *others]).writeto(temporary)


def stored_arguments(hdus: fits.HDUList) -> tuple[Any, ...]:
    """Return the arguments of `PSFSamples` that `write_psf` stored."""
    header = hdus[0].header
    if SAMPLING_KEY not in header:
        raise ValueError(f"it has no {SAMPLING_KEY}. Give another program's image as psf=hdu")
    check_version(header.get(VERSION_KEY), PSF_FORMAT_VERSION)
    return (
        hdus[0].data,
        header[SAMPLING_KEY],
        header["NSTARS"],
        (header["IMAGENY"], header["IMAGENX"]),
        header["OUTSIDE"],
        hdus["WARPS"].data if header["VARIES"] else None,
    )
