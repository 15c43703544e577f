"""HEALPix maps in FITS files, and what their headers say of them."""

import re
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from saf_photutils.io.atomic import PathLike, expanded
from saf_photutils.io.fits_files import is_healpix, open_fits
from saf_photutils.io.headers import card_value, card_word, full_header, quietly
from saf_photutils.io.image import HDUKey
from saf_photutils.io.units import header_unit, image_unit

# The values of COORDSYS, by their first letters.
_FRAMES = {
    "galactic": ("GAL", "G"),
    "icrs": ("CEL", "EQU", "ICRS", "J2000", "FK5", "C", "Q"),
    "barycentricmeanecliptic": ("ECL", "E"),
}

_INDEX_COLUMN = re.compile(r"(HPX?_?|HEAL|I)?PIX(EL)?")


@dataclass(frozen=True)
class StoredMap:
    """A HEALPix map as stored in a file. Fields that the header does not give are `None`."""

    #: One value for each pixel. It is 2-D if each table row holds a vector of pixels.
    values: Any
    #: The HEALPix index of each value, or `None` if the file has no column of indices.
    pixels: Any
    nside: int | None
    is_nested: bool | None
    frame: str | None
    unit: u.UnitBase | None
    blank: float | None
    header: fits.Header


def holds_healpix(path: PathLike, hdu: HDUKey | None = None) -> bool:
    """Whether the HDU ``hdu``, or by default the first one with data, is a HEALPix map."""
    with quietly(), open_fits(expanded(path)) as hdulist:
        try:
            filled = (each for each in hdulist if each.size)
            return is_healpix(next(filled, hdulist[0]) if hdu is None else hdulist[hdu])
        except (KeyError, IndexError):
            return False


def open_healpix(path: PathLike, hdu: HDUKey | None = None) -> StoredMap:
    """Return the first map of a file or of one of its HDUs, memory-mapped if that is possible."""
    path = expanded(path)
    # Opened only for its error messages: open_fits does not apply BSCALE and BZERO to images.
    open_fits(path).close()
    with quietly(), fits.open(path) as hdulist:
        return stored_map(hdulist if hdu is None else hdulist[hdu], str(path))


def stored_map(hdu: Any, name: str) -> StoredMap:
    """Return the first map of an HDU or an HDUList. Errors call it ``name``."""
    if isinstance(hdu, fits.HDUList):
        hdu = next(filter(is_healpix, hdu), None)
    if hdu is None or hdu.data is None or not (is_healpix(hdu) or _is_unlabelled_map(hdu)):
        raise ValueError(f"{name} holds no HEALPix map: call the finder itself on an image")
    header, pixels = full_header(hdu), None
    words = {key: card_word(header, key) for key in ("ORDERING", "COORDSYS")}
    values, unit = hdu.data, header_unit(header)
    if isinstance(hdu, fits.BinTableHDU):
        is_explicit = card_word(header, "INDXSCHM") == "EXPLICIT"
        names = [each.upper() for each in hdu.columns.names]
        listed = [at for at, each in enumerate(names) if _INDEX_COLUMN.fullmatch(each)]
        index = listed[0] if listed else 0 if is_explicit else None
        first = int(index == 0)
        if len(names) <= first:
            raise ValueError(f"{name} lists HEALPix pixels, but no values")
        values, column = hdu.data.field(first), hdu.columns[first]
        pixels = None if index is None else hdu.data.field(index)
        unit = image_unit(column.unit or "") or unit
    order = {"RING": False, "NESTED": True, "NEST": True, "": None}
    if words["ORDERING"] not in order:
        raise ValueError(f"{name} has ORDERING = {words['ORDERING']!r}, not RING or NESTED")
    nside, blank = card_value(header, "NSIDE"), card_value(header, "BAD_DATA")
    values, nside = np.asarray(values), nside if isinstance(nside, int) else None
    if pixels is None and (span := _consecutive(header, nside, values.size, name)) is not None:
        pixels, values = span, values.ravel()[: len(span)]  # the last row may be padded
    return StoredMap(
        values,
        pixels,
        nside,
        order[words["ORDERING"]],
        _frame(words["COORDSYS"], name),
        unit,
        blank if isinstance(blank, int | float) else None,
        header,
    )


def _consecutive(header: fits.Header, nside: int | None, size: int, name: str) -> Any:
    """The indices from ``FIRSTPIX`` to ``LASTPIX``, or `None` for a map of the whole sky."""
    first, last = (card_value(header, key) for key in ("FIRSTPIX", "LASTPIX"))
    first = first if isinstance(first, int) else None
    # Some programs count the pixels of a whole map from 1.
    if first in (None, 0, 1) if nside is None else size == 12 * nside**2:
        return None
    count = last - first + 1 if first is not None and isinstance(last, int) else size
    if first is None or not 0 < count <= size:
        cards = f"NSIDE = {nside}, FIRSTPIX = {first} and LASTPIX = {last}"
        raise ValueError(f"{name} has {size} values, which contradicts {cards}")
    return first + np.arange(count)


def _is_unlabelled_map(hdu: Any) -> bool:
    """Whether an HDU has one value for each pixel of some HEALPix grid."""
    values = hdu.data.field(0) if isinstance(hdu, fits.BinTableHDU) else hdu.data
    is_line = isinstance(hdu, fits.BinTableHDU) or values.ndim == 1
    return is_line and 12 * round((values.size / 12) ** 0.5) ** 2 == values.size > 0


def _frame(word: str, name: str) -> str | None:
    if word in ("", "UNKNOWN"):
        return None
    for frame, spellings in _FRAMES.items():
        if word in spellings or word.startswith(tuple(s for s in spellings if len(s) > 1)):
            return frame
    raise ValueError(f"{name} has COORDSYS = {word!r}, which is not G, C or E")
