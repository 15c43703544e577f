"""Unit, WCS and beam from FITS headers as they really come. Nothing here raises or warns."""

import math
import re
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

# Words of BUNIT that astropy does not know, or would misread, by their lower-case spelling.
_UNIT_WORDS = {
    word: name
    for name, words in {
        "adu": "adu adus",
        "arcmin": "arcmin",
        "arcsec": "arcsec",
        "beam": "beam",
        "cm": "cm",
        "ct": "count counts cts",
        "(ct/s)": "cps",
        "deg": "deg degree degrees",
        "DN": "dn",
        "electron": "e e- electron electrons",
        "erg": "erg ergs",
        "Angstrom": "ang angstrom angstroms",
        "Hz": "hz",
        "Jy": "jy jansky janskys",
        "K": "k kelvin k_cmb kcmb k_rj krj",
        "km": "km",
        "mK": "mk_cmb mkcmb mk_rj",
        "ph": "photon photons",
        "pix": "pix pixel pixels",
        "s": "s sec second seconds",
        "sr": "sr ster steradian",
        "uJy": "ujy microjy",
        "uK": "uk uk_cmb ukcmb muk uk_rj",
    }.items()
    for word in words.split()
}
_UNIT_WORD = re.compile(r"(?<!\w)(e-(?![\d])|[A-Za-z_]+)", re.IGNORECASE)

# Old AIPS images give their beam in degrees in a HISTORY card only.
_AIPS_BEAM = re.compile(r"BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)\s+BPA=\s*(\S+)")

_PLANE_KEY = re.compile(r"(CRVAL|CRPIX|CDELT)[12]|(CD|PC)[12]_[12]")
_DISTORTION_TABLE_KEY = re.compile(r"CPDIS|CPERR|DP\d|D2IM|AXISCORR")

_WARNINGS_LOCK = threading.RLock()


class Beam(NamedTuple):
    """A Gaussian beam: its two FWHMs, and the major axis's angle east of north."""

    major: u.Quantity
    minor: u.Quantity
    position_angle: u.Quantity


@contextmanager
def quietly() -> Iterator[None]:
    """Silence astropy's remarks on a file that bends the standard."""
    # The warning filters are global: two threads that swap them at once leave the wrong ones.
    with _WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def card_value(header: Any, key: str) -> Any:
    """The value of a card, or `None` where it is missing, empty or cannot be parsed."""
    try:
        with quietly():
            return header.get(key)
    except fits.VerifyError:
        return None


def repaired_header(header: fits.Header) -> fits.Header:
    """A copy of ``header`` with non-standard cards mended, or dropped where they cannot be."""
    cards = []
    with quietly():
        for card in header.copy().cards:
            try:
                card.verify("silentfix+exception")
                cards.append(fits.Card.fromstring(card.image))
            except (fits.VerifyError, ValueError):
                continue
        return fits.Header(cards)


def header_unit(header: fits.Header) -> u.UnitBase | None:
    """The unit in ``BUNIT``, or `None` where it is missing or names no unit.

    Common spellings such as ``JY/BEAM`` and ``ELECTRONS/S`` are understood. A label such as
    ``COMPTON-Y`` gives `None`, since an unrecognised unit would refuse all arithmetic.
    """
    text = card_value(header, "BUNIT")
    return parse_unit(text) if isinstance(text, str) else None


def parse_unit(text: str) -> u.UnitBase | None:
    """The unit that a person or an old pipeline meant by ``text``, or `None`."""
    # Respelled first: as written, astropy would take the S of COUNTS/S for siemens.
    respelled = _UNIT_WORD.sub(lambda word: _UNIT_WORDS.get(word[0].lower(), word[0]), text)
    # With no lower case anywhere, MJY could be milli or mega. Only per steradian is it mega.
    respelled = re.sub(r"\bMJY(?=\s*/\s*sr)", "MJy", respelled)
    respelled = re.sub(r"\bMJY(?=\s*/\s*beam)", "mJy", respelled)
    # Radio moment maps mean (Jy/beam)(km/s), which the standard would read as Jy/(beam km s).
    respelled = re.sub(r"/\s*beam[ .*]+(k?m)\s*/\s*s", r" \1/(beam s)", respelled)
    if not respelled.strip():
        return None
    for spelling in (respelled, text):
        try:
            with quietly():
                unit = u.Unit(spelling)
        except (ValueError, TypeError, ArithmeticError):
            continue
        # Logarithmic units cannot be filtered linearly or multiplied by a solid angle.
        return unit if isinstance(unit, u.UnitBase) else None
    return None


def header_wcs(header: fits.Header, hdulist: fits.HDUList | None = None) -> WCS | None:
    """The WCS of all the header's axes, or `None` where it is missing or broken.

    ``hdulist`` supplies distortion tables. Where the whole WCS fails and its first two axes
    work, as with SIP on a four-axis image or a broken spectral axis, those two are returned.
    """
    header = repaired_header(header)
    for key in filter(_PLANE_KEY.fullmatch, list(header)):
        # wcslib would skip a value in quotes or in words, and quietly use its default.
        try:
            header[key] = float(header[key])
        except (TypeError, ValueError):
            return None
    without_tables = header.copy()
    for key in filter(_DISTORTION_TABLE_KEY.match, header):
        without_tables.remove(key, ignore_missing=True, remove_all=True)
    for cards, tables in ((header, hdulist), (without_tables, None)):
        for axes in (None, 2):
            wcs = _working_wcs(cards, tables, axes)
            if wcs is not None:
                return wcs
    return None


def _working_wcs(header: fits.Header, hdulist: fits.HDUList | None, axes: int | None) -> WCS | None:
    try:
        with quietly():
            # astropy logs a page about SIP terms on axes that are not marked -SIP.
            wcs = WCS(_with_sip_marked(header), hdulist, naxis=axes)
            centre = [[header.get(f"NAXIS{axis + 1}", 1) // 2 for axis in range(wcs.naxis)]]
            world = wcs.all_pix2world(centre, 0)
            if wcs.has_celestial:
                wcs.celestial.pixel_to_world(0, 0)
            invertible = np.linalg.det(wcs.pixel_scale_matrix) != 0
    except Exception:  # noqa: BLE001 (wcslib reports bad cards as anything up to MemoryError)
        return None
    if not (any(wcs.wcs.ctype) and invertible and np.isfinite(world).all()):
        return None
    if wcs.has_celestial and not _has_pixel_scale(header):
        return None
    return wcs


def _with_sip_marked(header: fits.Header) -> fits.Header:
    if "A_ORDER" not in header:
        return header
    header = header.copy()
    for key in ("CTYPE1", "CTYPE2"):
        if len(str(header.get(key, ""))) == len("RA---TAN"):
            header[key] += "-SIP"
    return header


def _has_pixel_scale(header: fits.Header) -> bool:
    """Whether a card gives the pixel's size. If none does, wcslib assumes a degree."""
    return any(re.fullmatch(r"CDELT\d|(CD|PC)\d+_?\d+|AMDX1", key) for key in header)


def header_beam(header: fits.Header | Mapping[str, Any]) -> Beam | None:
    """The beam in ``BMAJ``, ``BMIN`` and ``BPA`` (degrees), or `None` where there is none."""
    values = [card_value(header, key) for key in ("BMAJ", "BMIN", "BPA")]
    if values[0] is None:
        history = _AIPS_BEAM.findall(" ".join(map(str, np.ravel(card_value(header, "HISTORY")))))
        values = list(history[-1]) if history else values
    major, minor, angle = (_finite(value) for value in values)
    if major <= 0:
        return None
    minor = minor if minor > 0 else major
    if minor > major:
        major, minor, angle = minor, major, angle + 90
    return Beam(u.Quantity(major, "deg"), u.Quantity(minor, "deg"), u.Quantity(angle, "deg"))


def _finite(value: Any) -> float:
    """``value`` as a number, with 0 for anything that is none."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return 0.0
    return number if math.isfinite(number) else 0.0
