"""Build a WCS from a FITS header that may be non-standard or partly broken."""

import re
import warnings
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS

from saf_photutils.io.frames import parse_equinox
from saf_photutils.io.headers import card_value, history_lines, quietly, repaired_header

_PLANE_KEY = re.compile(r"(CRVAL|CRPIX|CDELT)[12]|(CD|PC)[12]_[12]|CROTA2")

_DISTORTION_TABLE_KEY = re.compile(r"CPDIS|CPERR|DP\d|D2IM|AXISCORR")
_TABLE_KEYS = ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2")

_SIP_KEY = re.compile(r"[AB]P?_(ORDER|DMAX|\d+_\d+)")
_DRIZZLE_KEY = re.compile(r"NDRIZIM|D\d{3}(DATA|VER|KERN|PIXF|SCAL|COEF|OUDA)|DRIZ(KERN|PIXF|SCAL)")

_STALE_SIP = (
    "The header has SIP coefficients, but CTYPE lacks -SIP and the image is drizzled, so they are "
    "not applied."
)
_LOST_TABLES = (
    "The header refers to distortion tables that are out of reach, so they are not applied. "
    "open_image reads them from a whole file."
)
_UNMARKED_SIP = (
    "The header has SIP coefficients, but CTYPE lacks -SIP. They are applied: if the image is "
    "already free of distortion, remove them."
)


def header_wcs(header: fits.Header, hdulist: fits.HDUList | None = None) -> WCS | None:
    """The WCS of all the header's axes, or `None` where it is missing or broken.

    ``hdulist`` supplies distortion tables; if they are missing or broken, a warning says that the
    WCS lacks them. Where the whole WCS fails and its first two axes work, as with SIP on a
    four-axis image or a broken spectral axis, those two are returned.

    SIP coefficients that ``CTYPE`` does not announce get a warning, and are not applied if the
    image has been drizzled.
    """
    header = repaired_header(header)
    if "A_ORDER" in header and not str(header.get("CTYPE1", "-SIP")).endswith("-SIP"):
        drizzled = is_drizzled(header)
        warnings.warn(_STALE_SIP if drizzled else _UNMARKED_SIP, AstropyUserWarning, stacklevel=2)
        for key in filter(_SIP_KEY.fullmatch, list(header) if drizzled else ()):
            header.remove(key, ignore_missing=True, remove_all=True)
    for key in filter(_PLANE_KEY.fullmatch, list(header)):
        # wcslib silently uses its default for a card whose value is a string.
        try:
            header[key] = float(header[key])
        except (TypeError, ValueError):
            return None
    if (year := parse_equinox(header.get("EQUINOX"))) is not None:
        header["EQUINOX"] = year
    without_tables = header.copy()
    for key in filter(_DISTORTION_TABLE_KEY.match, header):
        without_tables.remove(key, ignore_missing=True, remove_all=True)
    for cards, tables in ((header, hdulist), (without_tables, None)):
        for axes in (None, 2):
            wcs = _working_wcs(cards, tables, axes)
            if wcs is not None:
                has_tables = wcs.cpdis1 or wcs.cpdis2 or wcs.det2im1 or wcs.det2im2
                if not has_tables and any(str(header.get(key)) == "Lookup" for key in _TABLE_KEYS):
                    warnings.warn(_LOST_TABLES, AstropyUserWarning, stacklevel=2)
                return wcs
    return None


def is_drizzled(header: Any) -> bool:
    """Whether a header shows that the image was resampled, which removes its distortion."""
    steps = [str(card_value(header, key)).strip() for key in ("DRIZCORR", "S_RESAMP")]
    history = " ".join(history_lines(header))
    has_cards = any(_DRIZZLE_KEY.fullmatch(str(key)) for key in header)
    return has_cards or "COMPLETE" in steps or "drizzle" in history.lower()


def without_stale_sip(wcs: Any, header: Any) -> Any:
    """Return ``wcs`` without its SIP terms if ``header`` is drizzled and CTYPE lacks ``-SIP``."""
    has_sip = isinstance(wcs, WCS) and wcs.sip is not None
    if not (has_sip and header and not wcs.wcs.ctype[0].endswith("-SIP") and is_drizzled(header)):
        return wcs
    warnings.warn(_STALE_SIP, AstropyUserWarning, stacklevel=2)
    wcs = wcs.deepcopy()
    wcs.sip = None
    return wcs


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
