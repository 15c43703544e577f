"""FITS images as `~astropy.nddata.NDData`."""

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import (
    InverseVariance,
    NDData,
    NDUncertainty,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.units import UnitBase
from astropy.wcs import WCS

from .atomic import PathLike
from .headers import card_value, header_unit, header_wcs, quietly, repaired_header
from .pixels import CompressedPixels, Encoding, LazyPixels, PlainPixels

# Larger images stay on disk. Lower, and everyday frames lose the convenience of a plain array;
# higher, and an image with its mask and uncertainty takes a good part of a gigabyte.
LAZY_ABOVE_BYTES = 64 * 2**20

HDUKey = int | str | tuple[str, int]

_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MASK_NAMES = ("DQ", "MASK")
_UNCERTAINTY_NAMES: dict[str, Any] = {
    "ERR": StdDevUncertainty,
    "ERROR": StdDevUncertainty,
    "UNCERT": StdDevUncertainty,
    "VAR": VarianceUncertainty,
    "VARIANCE": VarianceUncertainty,
    "IVAR": InverseVariance,
}
_POWER_OF_DATA_UNIT: dict[Any, int] = {
    StdDevUncertainty: 1,
    VarianceUncertainty: 2,
    InverseVariance: -2,
}
_INHERITED_KEYS = ("BUNIT", "BMAJ", "BMIN", "BPA")
_STORAGE_KEYS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM")

# Masks whose other bits mark usable pixels, and in Rubin's case the sources themselves.
_JWST_DO_NOT_USE = 1
_RUBIN_BAD_PLANES = ("MP_BAD", "MP_SAT", "MP_NO_DATA")
_ALL_BITS = -1


class NoImageError(ValueError):
    """A FITS file holds only tables or headers."""


def open_image(path: PathLike, hdu: HDUKey | None = None) -> NDData:
    """Open a FITS image with its mask, uncertainty, unit and WCS.

    Parameters
    ----------
    path : str or path-like
        A FITS file, which may be gzipped or tile-compressed.
    hdu : int, str or (str, int), optional
        The HDU's number, name, or name and version. The default is the first ``SCI`` extension,
        or else the first image.

    Returns
    -------
    `~astropy.nddata.NDData`
        With the header as ``meta``, and length-1 axes beyond two dropped. The mask comes from a
        ``DQ`` or ``MASK`` extension, and the uncertainty from ``ERR``, ``UNCERT``, ``VAR`` or
        ``IVAR``. The unit and WCS are `None` where the header has no usable one.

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
    path = Path(path).expanduser()
    with quietly(), open_fits(path) as hdulist:
        science = _choose_hdu(path, hdulist, hdu)
        header = _science_header(hdulist, science)
        unit = header_unit(header)
        lazy = math.prod(science.shape) * abs(header["BITPIX"]) // 8 > LAZY_ABOVE_BYTES
        data = _pixels(path, hdulist, science, _encoding(path, science), lazy)
        mask = uncertainty = None
        if flags := _companions(hdulist, science, _MASK_NAMES):
            encoding = replace(_encoding(path, flags[0]), bad_bits=_bad_bits(hdulist, flags[0]))
            mask = _pixels(path, hdulist, flags[0], encoding, lazy)
        if errors := _companions(hdulist, science, tuple(_UNCERTAINTY_NAMES)):
            values = _pixels(path, hdulist, errors[0], _encoding(path, errors[0]), lazy)
            uncertainty = _uncertainty(errors[0], values, unit)
        wcs = _wcs_of_kept_axes(header_wcs(header, hdulist), science.shape)
    return NDData(data, mask=mask, uncertainty=uncertainty, unit=unit, wcs=wcs, meta=header)


def open_fits(path: Path) -> fits.HDUList:
    """Open a whole FITS file with its images unscaled, or say plainly why it cannot be."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a FITS file")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.stat().st_size == 0:
        raise OSError(f"{path} is empty")
    try:
        hdulist = fits.open(path, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False)
    except PermissionError:
        raise PermissionError(f"{path} cannot be read: permission denied") from None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zlib.error, fits.VerifyError):
        raise OSError(f"{path} is not a FITS file, or is truncated or damaged") from None
    try:
        _check_complete(path, hdulist)
    except OSError:
        hdulist.close()
        raise
    return hdulist


def _check_complete(path: Path, hdulist: fits.HDUList) -> None:
    """Refuse a cut file, of which astropy would return the first HDUs with only a warning."""
    if not hasattr(hdulist[-1], "fileinfo"):
        raise OSError(f"{path} is not a standard FITS file, or has a damaged header")
    last = hdulist[-1].fileinfo()
    file, end = last["file"], last["datLoc"] + last["datSpan"]
    # Some writers leave out the padding of the last block, which loses nothing.
    compressed = isinstance(hdulist[-1], fits.CompImageHDU)
    needed = end - 2879 if compressed else last["datLoc"] + hdulist[-1].size
    try:
        file.seek(needed - 1)
        has_data = len(file.read(1)) == 1
        file.seek(end)
        has_cut_header = file.read(8) == b"XTENSION"
    except (EOFError, OSError, zlib.error):
        has_data = has_cut_header = False
    if has_cut_header or not has_data:
        raise OSError(f"{path} is truncated: it ends before the data that its headers announce")


def _is_image(hdu: Any) -> bool:
    is_array = isinstance(hdu, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU)
    return is_array and not isinstance(hdu, fits.GroupsHDU) and bool(hdu.shape) and all(hdu.shape)


def _is_companion(hdu: Any) -> bool:
    return hdu.name in (*_MASK_NAMES, *_UNCERTAINTY_NAMES)


def _choose_hdu(path: Path, hdulist: fits.HDUList, key: HDUKey | None) -> Any:
    images = [hdu for hdu in hdulist if _is_image(hdu)]
    if not images:
        kinds = ", ".join(type(hdu).__name__ for hdu in hdulist)
        raise NoImageError(f"{path} holds no image: its HDUs are {kinds}")
    if key is None:
        return min(images, key=lambda hdu: (hdu.name != "SCI", _is_companion(hdu)))
    choices = ", ".join(f"{hdulist.index(hdu)} ({hdu.name or 'unnamed'})" for hdu in images)
    try:
        chosen = hdulist[key]
    except (KeyError, IndexError, TypeError):
        raise ValueError(f"{path} has no hdu={key!r}: its images are in {choices}") from None
    if not _is_image(chosen):
        raise ValueError(f"hdu={key!r} of {path} is not an image: its images are in {choices}")
    return chosen


def _science_header(hdulist: fits.HDUList, science: Any) -> fits.Header:
    header = repaired_header(science.header)
    for key in _STORAGE_KEYS:
        header.remove(key, ignore_missing=True, remove_all=True)
    if not _is_image(hdulist[0]):
        for key in _INHERITED_KEYS:
            if key not in header and (value := card_value(hdulist[0].header, key)) is not None:
                header[key] = value
    return header


def _companions(hdulist: fits.HDUList, science: Any, names: tuple[str, ...]) -> list[Any]:
    if _is_companion(science):
        return []
    return [
        hdu
        for hdu in hdulist
        if _is_image(hdu)
        and hdu.name in names
        and (hdu.ver, hdu.shape) == (science.ver, science.shape)
    ]


def _bad_bits(hdulist: fits.HDUList, flags: Any) -> int:
    if flags.name == "DQ" and card_value(hdulist[0].header, "TELESCOP") == "JWST":
        return _JWST_DO_NOT_USE
    planes = [card_value(flags.header, key) for key in _RUBIN_BAD_PLANES]
    return sum(1 << plane for plane in planes if isinstance(plane, int)) or _ALL_BITS


def _uncertainty(hdu: Any, values: Any, data_unit: UnitBase | None) -> NDUncertainty:
    # CCDData calls every kind UNCERT, and names the class in UTYPE.
    by_class_name = {kind.__name__: kind for kind in _POWER_OF_DATA_UNIT}
    kind: Callable[..., NDUncertainty]
    kind = by_class_name.get(card_value(hdu.header, "UTYPE"), _UNCERTAINTY_NAMES[hdu.name])
    unit = header_unit(hdu.header)
    if data_unit is None or unit is None:
        return kind(values, copy=False)
    converts = unit.is_equivalent(data_unit ** _POWER_OF_DATA_UNIT[kind])
    return kind(values, unit=unit if converts else None, copy=False)


def _encoding(path: Path, hdu: Any) -> Encoding:
    bitpix = hdu.header["BITPIX"]
    if bitpix not in _STORED_TYPES:
        raise OSError(f"{path} is damaged: BITPIX = {bitpix!r} is no FITS pixel type")
    scale, zero = hdu.header.get("BSCALE", 1), hdu.header.get("BZERO", 0)
    if not (isinstance(scale, int | float) and isinstance(zero, int | float)):
        raise OSError(f"{path} is damaged: BSCALE = {scale!r} and BZERO = {zero!r} must be numbers")
    blank = card_value(hdu.header, "BLANK")
    has_blank = bitpix > 0 and isinstance(blank, int | float)
    return Encoding(np.dtype(_STORED_TYPES[bitpix]), scale, zero, blank if has_blank else None)


def _kept_axes(shape: tuple[int, ...]) -> list[int]:
    single = [axis for axis, length in enumerate(shape) if length == 1]
    dropped = single[: max(len(shape) - 2, 0)]
    return [axis for axis in range(len(shape)) if axis not in dropped]


def _pixels(path: Path, hdulist: fits.HDUList, hdu: Any, encoding: Encoding, lazy: bool) -> Any:
    axes = _kept_axes(hdu.shape)
    shape = tuple(int(hdu.shape[axis]) for axis in axes)
    location = hdu.fileinfo()
    if location["file"].compression:
        # A gzip stream cannot be entered in the middle.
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
    if wcs is None or numbers[-1] > wcs.naxis:
        return None
    if len(numbers) == wcs.naxis:
        return wcs
    try:
        return wcs.sub(numbers)
    except ValueError:  # the dropped axis is one of a celestial pair
        return None
