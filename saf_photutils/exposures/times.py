"""The middle of an exposure and its airmass, from a header as cameras write them."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from astropy.time import Time

from saf_photutils._arrays import Array
from saf_photutils.io.headers import card_value, card_word, quietly

_MJD_ZERO, _JD_OF_MJD_ZERO, _DAY = datetime(1858, 11, 17, tzinfo=UTC), 2_400_000.5, 86_400

_CLOCK_KEYS = ("TIME-OBS", "UT-OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC")
_START_KEYS = ("MJD-OBS", "MJD_OBS", "MJD-BEG", "EXPSTART", "JD-OBS", "MJD", "JD")
_MIDDLE_KEYS = ("MJD-AVG", "MJD-MID", "EXPMID")
_DURATION_KEYS = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "ITIME")

# Two cards agree within this many seconds, besides their rounding. Less complains of the delay
# between the clock readings that fill them; more hides a wrong clock.
_AGREEMENT = 2.0

# Time zones are multiples of this many seconds, up to the second.
_ZONE_STEP, _WIDEST_ZONE = 900, 14 * 3600


@dataclass(frozen=True)
class Timing:
    """An exposure's middle as an MJD in UTC, or NaN, and any disagreement between its cards."""

    mjd: float = math.nan
    conflict: str = ""


def read_timing(header: Any) -> Timing:
    """Return the header's middle of the exposure, or else its start plus half its length."""
    middle, conflict = _julian_date(header, _MIDDLE_KEYS)[1], ""
    if math.isnan(middle):
        middle = _calendar_date(header, "DATE-AVG")[0]
    start, has_clock, has_zone = _calendar_date(header, "DATE-OBS")
    if math.isnan(start):
        start, has_clock, has_zone = _calendar_date(header, "DATE-BEG")
    key, other, rounding = _julian_date(header, _START_KEYS)
    gap, tolerance = (other - start) * _DAY, _AGREEMENT + rounding * _DAY
    if not has_clock and (math.isfinite(other) or math.isfinite(middle)):
        start = other
    elif abs(gap) > tolerance and key.startswith("MJD") and key != "MJD":
        zone = round(gap / _ZONE_STEP) * _ZONE_STEP
        is_local = not has_zone and abs(zone) <= _WIDEST_ZONE and abs(gap - zone) < tolerance
        start += is_local * zone / _DAY
        verdict = "taken to be local time" if is_local else "used"
        conflict = f"DATE-OBS and {key} disagree by {abs(gap):.0f} s: DATE-OBS is {verdict}"
    if math.isnan(middle):
        middle = start + np.nan_to_num(first_number(header, _DURATION_KEYS)) / 2 / _DAY
    scale = card_word(header, "TIMESYS").lower()
    if math.isfinite(middle) and scale in ("tai", "tt", "tdb"):
        with quietly():
            middle = Time(middle, format="mjd", scale=scale).utc.mjd
    return Timing(float(middle), conflict)


def as_time(mjd: Array) -> Time:
    """Return MJDs as times, which are masked where they are NaN."""
    is_unknown = np.isnan(mjd)
    time = Time(np.where(is_unknown, 51544, mjd), format="mjd")
    time.format = "isot"
    if is_unknown.any():
        time[is_unknown] = np.ma.masked
    return time


def as_mjd(time: Time) -> Array:
    """Return times as MJDs, which are NaN where they are masked."""
    return np.where(time.mask, np.nan, np.asarray(time.mjd))


def first_number(header: Any, keys: tuple[str, ...]) -> float:
    """Return the first of some cards that holds a number, perhaps as text, or else NaN."""
    for key in keys:
        with suppress(TypeError, ValueError):
            if math.isfinite(value := float(card_value(header, key))):
                return value
    return math.nan


def _julian_date(header: Any, keys: tuple[str, ...]) -> tuple[str, float, float]:
    """Return the first of some cards with an MJD or a JD: its key, the MJD, and its last digit."""
    for key in keys:
        if (value := first_number(header, (key,))) > 0:
            digits = len(repr(value).partition(".")[2].rstrip("0"))
            return key, value - _JD_OF_MJD_ZERO * (value > _JD_OF_MJD_ZERO), 10.0**-digits
    return "", math.nan, 0.0


def _calendar_date(header: Any, key: str) -> tuple[float, bool, bool]:
    """Return a card's date as an MJD or NaN, and whether it has a time of day and a time zone."""
    value = card_value(header, key)
    text = str(value.utc.isot if isinstance(value, Time) else value).strip().upper()
    # FITS wrote DD/MM/YY until 1999.
    text = re.sub(r"^(\d\d)/(\d\d)/(\d\d)$", r"19\3-\2-\1", text).replace("/", "-")
    text = re.sub(r"\s*UTC?$", "Z", text)
    if ":" not in text:
        clocks = [card_word(header, name).rpartition("T")[2] for name in _CLOCK_KEYS]
        text += next(
            (f"T{'0' * (each[1] == ':')}{each}" for each in clocks if re.match(r"\d\d?:", each)), ""
        )
    # A leap second, or 59.9996 rounded up, is not a valid second.
    text, n_leaps = re.subn(r"(:\d\d):60", r"\1:59", text)
    try:
        moment = datetime.fromisoformat(text) + timedelta(seconds=n_leaps)
    except ValueError:
        return math.nan, False, False
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO
    return since / timedelta(days=1), ":" in text, moment.tzinfo is not None
