"""Read and repair non-standard FITS cards, and inherit cards from the primary header."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

#: The cards that give the time, exposure, filter, target and airmass of an observation.
OBSERVATION_KEYS = (
    *("MJD-OBS", "DATE-OBS", "TIME-OBS", "TIMESYS"),
    *("EXPTIME", "FILTER", "OBJECT", "AIRMASS"),
)

#: Cards that describe a whole file, so every extension gets them, whatever its INHERIT says.
_WHOLE_FILE_KEYS = (
    *OBSERVATION_KEYS,
    "TELESCOP",
    "INSTRUME",
    "DETECTOR",
    "DRIZCORR",
    "NDRIZIM",
    "S_RESAMP",
    # Zero points, and the cards that say how to read them.
    *("MAGZERO", "MAGZSIG", "MAGZP", "MAGZPUNC", "PHOTZP", "FLUXMAG0", "MAGZPT", "FPA.ZP"),
    *("PHOTFLAM", "PHOTPLAM", "D001OUUN", "EXP_TIME", "AMSTART"),
)

# Commentary, and cards that describe how the primary HDU itself is stored (FITS 4.0, appendix K).
_NEVER_INHERITED = re.compile(
    r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|NEXTEND|GROUPS|[PG]COUNT|COMMENT|HISTORY|BSCALE|BZERO|BLANK"
    r"|DATAMIN|DATAMAX|CHECKSUM|DATASUM|EXTNAME|EXTVER|"
)
#: The cards that name a celestial frame.
FRAME_KEYS = ("RADESYS", "RADECSYS", "EQUINOX")
_MATRIX_KEY = re.compile(r"(CD|PC)\d+_\d+|CROTA\d")

_WARNINGS_LOCK = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Suppress all warnings, such as astropy's about non-standard files."""
    # The warning filters are global: two threads that swap them at once leave the wrong ones.
    with _WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def warn(message: str) -> None:
    """Warn of something in the user's data or files."""
    warnings.warn(message, AstropyUserWarning, stacklevel=3)


def card_value(header: Any, key: str) -> Any:
    """The value of a card, or `None` where it is missing, empty or cannot be parsed."""
    if key not in header:
        return None
    try:
        with quietly():
            return header.get(key)
    except fits.VerifyError:
        return None


def card_word(header: Any, key: str) -> str:
    """A card's value as upper-case text, which is empty where `card_value` gives `None`."""
    return str(card_value(header, key) or "").strip().upper()


def history_lines(header: Any) -> list[str]:
    """The text of each ``HISTORY`` card, oldest first."""
    history = card_value(header, "HISTORY")
    return [] if history is None else [str(line) for line in np.ravel(history)]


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


def with_inherited(header: fits.Header, primary: fits.Header) -> fits.Header:
    """A repaired copy of an extension's header, plus the cards inherited from ``primary``.

    With ``INHERIT = T`` it inherits every card that it lacks, except commentary, storage cards and
    a second form of the WCS matrix. Otherwise it inherits only ``_WHOLE_FILE_KEYS`` and, unless it
    names a frame itself or has ``INHERIT = F``, the frame.
    """
    header = repaired_header(header)
    inherits = header.get("INHERIT") is True
    # wcslib prefers PC to CD to CROTA, so an inherited form could override the extension's own.
    has_matrix = any(map(_MATRIX_KEY.fullmatch, header))
    takes_frame = header.get("INHERIT") is not False and not {*FRAME_KEYS, "EPOCH"} & set(header)
    always = _WHOLE_FILE_KEYS + FRAME_KEYS * takes_frame

    def is_taken(key: str) -> bool:
        if key in header or _NEVER_INHERITED.fullmatch(key):
            return False
        is_rival = has_matrix and _MATRIX_KEY.fullmatch(key)
        return key in always or (inherits and not is_rival)

    with quietly():
        taken = fits.Header([card for card in primary.cards if is_taken(card.keyword)])
    header.extend(repaired_header(taken), strip=False, end=True)
    return header


def full_header(hdu: Any) -> fits.Header:
    """An HDU's header, plus the cards inherited from its file's primary header.

    If the file cannot be read, the header is returned as it is, with a warning if it has ``INHERIT
    = T`` and a WCS but states no celestial frame.
    """
    header: fits.Header = hdu.header
    if isinstance(hdu, fits.PrimaryHDU):
        return header
    try:
        with quietly():
            return with_inherited(header, fits.getheader(hdu.fileinfo()["file"].name, 0))
    except (OSError, TypeError, ValueError):  # it was made in memory, or its file has gone
        lacks_frame = "CTYPE1" in header and not set(FRAME_KEYS) & set(header)
        if card_value(header, "INHERIT") is True and lacks_frame:
            warn(
                f"The HDU {hdu.name!r} has INHERIT = T, but its primary header is out of reach, so "
                "its frame is taken to be ICRS. Copy RADESYS and EQUINOX into its header."
            )
        return header
