"""Open and check FITS files, and describe HDUs that are not images for error messages."""

import zlib
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils import minversion

from saf_photutils.io.headers import card_value, card_word, quietly

# A message names at most this many of a table's columns.
_MOST_COLUMNS = 6


def open_fits(path: Path) -> fits.HDUList:
    """Open a FITS file with all its headers read and its images unscaled, or raise `OSError`."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a FITS file")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.stat().st_size == 0:
        raise OSError(f"{path} is empty")
    _check_codec(path)
    try:
        with quietly():
            hdulist = fits.open(
                path, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False
            )
    except PermissionError:
        raise PermissionError(f"{path} cannot be read: permission denied") from None
    except ImportError as error:  # astropy knows the compression, but lacks its codec
        raise OSError(f"{path} cannot be read: {error}") from None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zlib.error, fits.VerifyError):
        raise OSError(f"{path} is not a FITS file, or is truncated or damaged") from None
    try:
        with quietly():
            _check_complete(path, hdulist)
    except OSError:
        hdulist.close()
        raise
    for hdu, key in product(hdulist, ("EXTNAME", "EXTVER")):
        # astropy raises at every look-up of an HDU if one of these cannot be parsed.
        if card_value(hdu.header, key) is None:
            hdu.header.remove(key, ignore_missing=True, remove_all=True)
    return hdulist


def _check_codec(path: Path) -> None:
    """Refuse a file from Unix ``compress`` unless astropy can read one."""
    with suppress(PermissionError), path.open("rb") as file:
        is_lzw = file.read(2) == b"\x1f\x9d"
        if is_lzw and not (minversion("astropy", "7.1") and find_spec("uncompresspy")):
            raise OSError(
                f"{path} is compressed with LZW (.Z), which needs the package uncompresspy and "
                "astropy 7.1 or later: pip install uncompresspy, or unpack it with gunzip"
            )


def _check_complete(path: Path, hdulist: fits.HDUList) -> None:
    """Raise for a truncated file, whose first HDUs astropy would return with only a warning."""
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


def is_healpix(hdu: Any) -> bool:
    """Whether an HDU's header says that it holds a HEALPix map."""
    is_map = isinstance(hdu, fits.BinTableHDU) or hdu.header.get("NAXIS") == 1
    kind = card_word(hdu.header, "PIXTYPE")
    return is_map and (kind == "HEALPIX" or {"NSIDE", "ORDERING"} <= set(hdu.header))


def describe_other(hdu: Any) -> str | None:
    """Describe a table or visibility HDU, with advice, for an error message; else `None`."""
    if isinstance(hdu, fits.GroupsHDU) or hdu.name in ("UV_DATA", "AIPS UV"):
        return "interferometer visibilities: image them first, with CASA, AIPS or WSClean"
    if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU) or isinstance(hdu, fits.CompImageHDU):
        return None
    if is_healpix(hdu):
        return "a HEALPix map: search it with find_on_sphere"
    count = card_value(hdu.header, "TFIELDS")
    numbers = range(1, 1 + (min(count, 999) if isinstance(count, int) else 0))
    names = [str(card_value(hdu.header, f"TTYPE{number}")) for number in numbers]
    return describe_table(names, hdu.name)


def describe_table(columns: Sequence[str], name: str = "") -> str:
    """Describe a table as an event list or by its columns, with advice, for an error message."""
    upper = {column.upper() for column in columns}
    has_photons = {"X", "Y"} <= upper and "TIME" in upper and upper & {"PI", "PHA", "ENERGY"}
    if has_photons or name.upper() in ("EVENTS", "STDEVT"):
        return (
            "an event list: bin its events into an image of counts, as numpy.histogram2d or the "
            "mission's software does, and search that with statistic='poisson'"
        )
    shown = ", ".join(columns[:_MOST_COLUMNS]) + ", ..." * (len(columns) > _MOST_COLUMNS)
    return (
        f"a table with the columns {shown}: if it lists sources, give an image and measure them "
        "there, with --positions or a finder's measure"
    )
