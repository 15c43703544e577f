"""FITS images as `~astropy.nddata.NDData`."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS

from saf_photutils.io.atomic import PathLike, expanded
from saf_photutils.io.beams import beam_cards
from saf_photutils.io.companions import (
    MASK_NAMES,
    UNCERTAINTY_NAMES,
    as_bits,
    as_uncertainty,
    default_bad_bits,
    find_companion,
    role,
    science_images,
)
from saf_photutils.io.fits_files import describe_other, is_healpix, open_fits
from saf_photutils.io.headers import card_value, quietly, warn, with_inherited
from saf_photutils.io.pixels import CompressedPixels, Encoding, LazyPixels, PlainPixels, asinh_scale
from saf_photutils.io.units import header_unit
from saf_photutils.io.wcs import header_wcs

# Images larger than this are read from disk a slice at a time. Lower, and everyday frames are not
# plain arrays; higher, and an image with its mask and uncertainty takes much of a gigabyte.
LAZY_ABOVE_BYTES = 64 * 2**20

HDUKey = int | str | tuple[str, int]

_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# Many files put these cards in an empty primary header and mean them for the image, with no
# INHERIT.
_USUALLY_INHERITED = ("BUNIT", "BMAJ", "BMIN", "BPA")
_STORAGE_KEYS = ("BSCALE", "BZERO", "BLANK", "BSOFTEN", "BOFFSET", "CHECKSUM", "DATASUM")


def open_image(
    path: PathLike, hdu: HDUKey | None = None, *, bad_bits: int | Iterable[int] | None = None
) -> NDData:
    """Open a FITS image with its mask, uncertainty, unit and WCS.

    Parameters
    ----------
    path : str or path-like
        A FITS file, which may be gzipped or tile-compressed.
    hdu : int, str or (str, int), optional
        The HDU's number, name, or name and version. The default is the first ``SCI`` extension,
        or else the first image, with a warning if the file has other science images.
    bad_bits : int or sequence of int, optional
        The flags of the data quality extension that mask a pixel, such as ``[4, 256]``, or
        ``~64`` for all but one. The default depends on the instrument: see :doc:`/inputs`.

    Returns
    -------
    `~astropy.nddata.NDData`
        With the header as ``meta``, and length-1 axes beyond two dropped. The mask comes from an
        extension such as ``DQ`` or ``MASK``, the uncertainty from one such as ``ERR``, ``VAR`` or
        ``WHT``, and the ``psf`` from `~astropy.nddata.CCDData`'s ``PSFIMAGE``. The unit and WCS are
        `None` where the header has no usable one.

        Above 64 MiB the pixels stay on disk, unless the whole file is gzipped. ``data``, ``mask``
        and ``uncertainty.array`` then read what is sliced from them, and `numpy.asarray` loads
        them whole.

    Raises
    ------
    OSError
        If the file is missing, truncated or not FITS.
    ValueError
        If it has no such image.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from saf_photutils.io import open_image
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     header = fits.Header({"BUNIT": "JY/BEAM"})
    ...     fits.writeto(f"{folder}/radio.fits", np.ones((1, 1, 20, 30)), header)
    ...     image = open_image(f"{folder}/radio.fits")
    >>> image.data.shape, image.unit
    ((20, 30), Unit("Jy / beam"))
    """
    path = expanded(path)
    bits = None if bad_bits is None else as_bits(bad_bits)
    with open_fits(path) as hdulist:
        with quietly():
            images = [each for each in hdulist if _is_image(each)]
            science = _choose_hdu(path, hdulist, images, hdu)
            header = _science_header(path, hdulist, science)
            unit = header_unit(header)
            lazy = math.prod(science.shape) * abs(header["BITPIX"]) // 8 > LAZY_ABOVE_BYTES
            data = _pixels(path, hdulist, science, _encoding(path, science), lazy)
            mask = uncertainty = psf = None
            if (flags := find_companion(images, science, MASK_NAMES)) is not None:
                bits = default_bad_bits(header, flags) if bits is None else bits
                encoding = replace(_encoding(path, flags), bad_bits=bits)
                mask = _pixels(path, hdulist, flags, encoding, lazy)
            elif bits is not None:
                raise ValueError(f"bad_bits needs a DQ or MASK extension, and {path} has none")
            if (errors := find_companion(images, science, UNCERTAINTY_NAMES)) is not None:
                values = _pixels(path, hdulist, errors, _encoding(path, errors), lazy)
                uncertainty = as_uncertainty(errors, values, unit)
            for stored in images:
                if (stored.name, stored.ver) == ("PSFIMAGE", science.ver) and stored is not science:
                    psf = _pixels(path, hdulist, stored, _encoding(path, stored), lazy=False)
        if hdu is None and len(chips := science_images(images)) > 1:
            warn(
                f"{path} has {len(chips)} science images, and only the first is read: choose one "
                f"with hdu=, from {_listed(hdulist, chips)}."
            )
        wcs = _wcs_of_kept_axes(header_wcs(header, hdulist), science.shape)
    return NDData(data, uncertainty, mask, wcs, header, unit, psf=psf)


def image_hdus(path: Path, key: HDUKey | None = None) -> list[int]:
    """The indices of a file's science images, or else of all the images that ``key`` may mean."""
    with open_fits(path) as hdulist, quietly():
        images = [hdu for hdu in hdulist if _is_image(hdu)]
        if key is None and is_healpix(next((hdu for hdu in hdulist if hdu.size), hdulist[0])):
            return []
        if isinstance(key, str):
            images = [hdu for hdu in images if key.upper() in (hdu.name, role(hdu)[0])]
        elif key is not None:
            images = [_choose_hdu(path, hdulist, images, key)]
        elif images:
            images = science_images(images)
        return [hdulist.index(hdu) for hdu in images]


def _listed(hdulist: fits.HDUList, hdus: list[Any]) -> str:
    return ", ".join(f"{hdulist.index(hdu)} ({hdu.name or 'unnamed'})" for hdu in hdus)


def _is_image(hdu: Any) -> bool:
    is_array = isinstance(hdu, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU)
    return is_array and not isinstance(hdu, fits.GroupsHDU) and bool(hdu.shape) and all(hdu.shape)


def _choose_hdu(path: Path, hdulist: fits.HDUList, images: list[Any], key: HDUKey | None) -> Any:
    if not images:
        others = [
            f". Its {type(hdu).__name__} is {text}"
            for hdu in hdulist
            if (text := describe_other(hdu))
        ]
        raise ValueError(f"{path} holds no image{[*others, ', only headers'][0]}")
    if key is None:
        return science_images(images)[0]
    choices = _listed(hdulist, images)
    try:
        chosen = hdulist[key]
    except (KeyError, IndexError, TypeError):
        raise ValueError(f"{path} has no hdu={key!r}: its images are in {choices}") from None
    if not _is_image(chosen):
        kind = (describe_other(chosen) or "only a header").partition(":")[0]
        raise ValueError(f"hdu={key!r} of {path} is {kind}: its images are in {choices}")
    return chosen


def _science_header(path: Path, hdulist: fits.HDUList, science: Any) -> fits.Header:
    """The image's header, plus inherited primary cards and the beams of a ``BEAMS`` table."""
    primary = hdulist[0].header
    header = with_inherited(science.header, primary)
    for key in _STORAGE_KEYS:
        header.remove(key, ignore_missing=True, remove_all=True)
    if not _is_image(hdulist[0]) and header.get("INHERIT") is not False:
        for key in _USUALLY_INHERITED:
            if key not in header and (value := card_value(primary, key)) is not None:
                header[key] = value
    tables = [hdu for hdu in hdulist if hdu.name == "BEAMS" and isinstance(hdu, fits.BinTableHDU)]
    try:
        header.update(beam_cards(tables[0]) if tables else {})
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return header


def _encoding(path: Path, hdu: Any) -> Encoding:
    bitpix = hdu.header["BITPIX"]
    if bitpix not in _STORED_TYPES:
        raise OSError(f"{path} is damaged: BITPIX = {bitpix!r} is no FITS pixel type")
    scale, zero = hdu.header.get("BSCALE", 1), hdu.header.get("BZERO", 0)
    if not (isinstance(scale, int | float) and isinstance(zero, int | float)):
        raise OSError(f"{path} is damaged: BSCALE = {scale!r} and BZERO = {zero!r} must be numbers")
    blank = card_value(hdu.header, "BLANK")
    has_blank = bitpix > 0 and isinstance(blank, int | float)
    plain = Encoding(np.dtype(_STORED_TYPES[bitpix]), scale, zero, blank if has_blank else None)
    asinh = asinh_scale(hdu.header, hdu.shape, lambda box: plain.decode(hdu.section[box]))
    return replace(plain, asinh=asinh)


def _kept_axes(shape: tuple[int, ...]) -> list[int]:
    single = [axis for axis, length in enumerate(shape) if length == 1]
    dropped = single[: max(len(shape) - 2, 0)]
    return [axis for axis in range(len(shape)) if axis not in dropped]


def _pixels(path: Path, hdulist: fits.HDUList, hdu: Any, encoding: Encoding, lazy: bool) -> Any:
    axes = _kept_axes(hdu.shape)
    shape = tuple(int(hdu.shape[axis]) for axis in axes)
    location = hdu.fileinfo()
    if location["file"].compression:
        # A compressed file has no random access, so the image is read whole.
        return encoding.decode(hdu.data.reshape(shape))
    pixels: LazyPixels
    if isinstance(hdu, fits.CompImageHDU):
        tile_shape = tuple(int(length) for length in hdu.tile_shape)
        pixels = CompressedPixels(path, shape, encoding, hdulist.index(hdu), axes, tile_shape)
    else:
        pixels = PlainPixels(path, shape, encoding, location["datLoc"])
    return pixels if lazy else pixels[...]


def _wcs_of_kept_axes(wcs: WCS | None, shape: tuple[int, ...]) -> WCS | None:
    # FITS counts axes from 1, and from the last array axis.
    numbers = sorted(len(shape) - axis for axis in _kept_axes(shape))
    if wcs is None or not (numbers := [number for number in numbers if number <= wcs.naxis]):
        return None
    try:
        return wcs if len(numbers) == wcs.naxis else wcs.sub(numbers)
    except ValueError:  # the dropped axis is one of a celestial pair
        return None
