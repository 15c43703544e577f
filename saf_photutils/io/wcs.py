"""Build a WCS from a FITS header that may be non-standard or partly broken."""

import re
from itertools import product
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from saf_photutils.io.frames import parse_equinox
from saf_photutils.io.headers import card_value, history_lines, quietly, repaired_header, warn

_PLANE_KEY = re.compile(r"(CRVAL|CRPIX|CDELT)[12]|(CD|PC)[12]_[12]|CROTA2")
_SCALE_KEY = re.compile(r"CDELT\d|(CD|PC)\d+_?\d+|AMDX1")
_SKY_AXIS = re.compile(r"(RA|DEC|.LON|.LAT)(-|$)", re.IGNORECASE)
_KNOWN_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E")

_DISTORTION_TABLE_KEY = re.compile(r"CPDIS|CPERR|DP\d|D2IM|AXISCORR")
_TABLE_KEYS = ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2")

_SIP_KEY = re.compile(r"[AB]P?_(ORDER|DMAX|\d+_\d+)$")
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
    """The WCS of all the header's axes, or `None` where it is missing or, with a warning, broken.

    ``hdulist`` supplies distortion tables; if they are missing or broken, a warning says that the
    WCS lacks them. Where the whole WCS fails and its first two axes work, as with SIP on a
    four-axis image or a broken spectral axis, those two are returned.

    SIP coefficients that ``CTYPE`` does not announce get a warning, and are not applied if the
    image has been drizzled.
    """
    header = repaired_header(header)
    if "A_ORDER" in header and not str(header.get("CTYPE1", "-SIP")).endswith("-SIP"):
        drizzled = is_drizzled(header)
        warn(_STALE_SIP if drizzled else _UNMARKED_SIP)
        header = _without(header, _SIP_KEY) if drizzled else header
    if (year := parse_equinox(header.get("EQUINOX"))) is not None:
        header["EQUINOX"] = year
    has_sky = any(_SKY_AXIS.match(str(header.get(f"CTYPE{axis}"))) for axis in (1, 2))
    choices = (header, hdulist), (_without(header, _DISTORTION_TABLE_KEY), None)
    for (cards, tables), axes in product(choices, (None, 2)):
        try:
            wcs = _working_wcs(cards, tables, axes)
        except Exception as error:  # noqa: BLE001 (wcslib reports bad cards even as MemoryError)
            cause = [*str(error).strip().splitlines()[-1:], type(error).__name__][0].rstrip(".")
            continue
        has_tables = wcs.cpdis1 or wcs.cpdis2 or wcs.det2im1 or wcs.det2im2
        if not has_tables and any(str(header.get(key)) == "Lookup" for key in _TABLE_KEYS):
            warn(_LOST_TABLES)
        if wcs.wcs.lngtyp == "RA" and wcs.wcs.radesys not in _KNOWN_SYSTEMS:
            warn(f"The WCS has RADESYS = {wcs.wcs.radesys!r}, so there are no sky positions.")
        return wcs
    if has_sky:
        warn(f"The header's WCS is broken, so there are no sky positions: {cause}.")
    return None


def _without(header: fits.Header, keys: re.Pattern[str]) -> fits.Header:
    return fits.Header([card for card in header.cards if not keys.match(card.keyword)], copy=True)


def pixel_size(wcs: Any) -> u.Quantity | None:
    """The side of a pixel in a FITS WCS, or in a header even if it has no ``CTYPE``, or `None`."""
    try:
        with quietly():
            wcs = WCS(wcs, naxis=2) if isinstance(wcs, fits.Header) else wcs
            sides = [side for side in proj_plane_pixel_scales(wcs) if side != 1]  # 1 is the default
            unit = str(wcs.wcs.cunit[0]) or ("" if wcs.wcs.ctype[0] else "deg")
            side = u.Quantity(np.prod(sides) ** (1 / len(sides)), unit).to("arcsec")
    except (AttributeError, ArithmeticError, ValueError):
        return None
    return side if side > 0 else None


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
    warn(_STALE_SIP)
    wcs = wcs.deepcopy()
    wcs.sip = None
    return wcs


def _working_wcs(header: fits.Header, hdulist: fits.HDUList | None, axes: int | None) -> WCS:
    """Return the header's WCS, or raise with the reason why it cannot be used."""
    header = header.copy()
    for key in filter(_PLANE_KEY.fullmatch, list(header)):
        # wcslib silently uses its default for a card whose value is a string.
        try:
            header[key] = float(header[key])
        except (TypeError, ValueError):
            raise ValueError(f"{key} is not a number") from None
    for key in ("CTYPE1", "CTYPE2"):
        # astropy logs a page about SIP terms on axes that are not marked -SIP.
        if "A_ORDER" in header and len(str(header.get(key, ""))) == len("RA---TAN"):
            header[key] += "-SIP"
    with quietly():
        wcs = WCS(header, hdulist, naxis=axes)
        centre = [[header.get(f"NAXIS{axis + 1}", 1) // 2 for axis in range(wcs.naxis)]]
        world = wcs.all_pix2world(centre, 0)
        if wcs.has_celestial:
            wcs.celestial.pixel_to_world(0, 0)
        is_invertible = np.linalg.det(wcs.pixel_scale_matrix) != 0
    if not (any(wcs.wcs.ctype) and is_invertible and np.isfinite(world).all()):
        raise ValueError("its matrix is singular, or the image's centre is off the sky")
    if wcs.has_celestial and not any(map(_SCALE_KEY.fullmatch, header)):
        raise ValueError("no card gives the size of a pixel")  # wcslib would assume a degree
    return wcs
