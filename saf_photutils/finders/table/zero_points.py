"""The magnitude of one unit of flux, as a header or a unit states it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import astropy.units as u

#: The AB magnitude of 1 Jy, and the ST magnitude of 1 erg / (s cm² Å).
AB_OF_JANSKY, _ST_OF_FLAM = 8.9, -21.1

# AB - ST = 18.692 - 5 log₁₀(pivot wavelength in Å).
_AB_LESS_ST = 18.6921

# Each card that gives a zero point, in order of precedence, and the card that holds its error.
_ZERO_POINT_KEYS = {
    "MAGZERO": "MAGZSIG",
    "MAGZP": "MAGZPUNC",
    "PHOTZP": "PHOTZPER",
    "FLUXMAG0": None,
    "PHOTFLAM": None,
    "MAGZPT": "MAGZRR",
    "FPA.ZP": None,
    "ZMAG": None,
}

# The cards that say how to read those.
_CONTEXT_KEYS = (
    *("MAGZERR", "MAGSYS", "PHOTPLAM", "D001OUUN", "EXP_TIME", "EXTINCT", "AMSTART"),
    *("ORIGIN", "TELESCOP", "INSTRUME"),
)

# The magnitude system of each survey or camera, by a word in ORIGIN, TELESCOP or INSTRUME.
_SYSTEMS = {
    **dict.fromkeys(("2MASS", "WISE", "WFCAM", "VIRCAM"), "Vega"),
    **dict.fromkeys(("DECAM", "MOSAIC3", "MEGAPRIME", "MEGACAM", "ZTF"), "AB"),
}

UNKNOWN_SYSTEM = "unknown"

MAG, AB_MAG = u.Unit("mag"), u.Unit("mag(AB)")


@dataclass(frozen=True)
class ZeroPoint:
    """The magnitude of a flux of 1, its error or 0, and "AB", "ST", "Vega" or `UNKNOWN_SYSTEM`."""

    value: float
    error: float = 0.0
    system: str = UNKNOWN_SYSTEM


def photometric_keys(header: Mapping[str, Any]) -> list[str]:
    """Return the keys of a header's zero points and of the cards that go with them, if any."""
    keys = [key for key in _ZERO_POINT_KEYS if key in header]
    errors = filter(None, map(_ZERO_POINT_KEYS.get, keys))
    return keys and [*keys, *errors, *_CONTEXT_KEYS]


def system_of(unit: Any) -> str:
    """Return the magnitude system that a unit such as ``ABmag`` names."""
    return {AB_MAG: "AB", u.Unit("mag(ST)"): "ST"}.get(unit, UNKNOWN_SYSTEM)


def stated_zero_point(meta: Mapping[str, Any], unit: u.UnitBase | None) -> ZeroPoint | None:
    """Return the zero point that the flux's ``unit`` gives, or else the cards in ``meta``."""
    for flux, magnitude, system in (
        (u.Jy, AB_OF_JANSKY, "AB"),
        (u.mgy, 0.0, "AB"),
        (u.erg / u.s / u.cm**2 / u.AA, _ST_OF_FLAM, "ST"),
    ):
        for same in (flux, flux / u.pix):
            if unit is not None and unit.is_equivalent(same):
                return ZeroPoint(magnitude - 2.5 * math.log10(unit.to(same)), system=system)
    for key, error_key in _ZERO_POINT_KEYS.items():
        # Pipelines write 0 or a negative code where the calibration failed.
        if (value := _number(meta, key)) > 0:
            value, system = _converted(key, value, meta, unit)
            return ZeroPoint(value, _number(meta, "MAGZERR") or _number(meta, error_key), system)
    return None


def _number(meta: Mapping[str, Any], key: str | None) -> float:
    """Return a card's value if it is a positive number, and otherwise 0."""
    try:
        value = float(meta.get(key or "", 0))
    except (TypeError, ValueError):
        return 0.0
    return value if 0 < value < math.inf else 0.0


def _converted(
    key: str, value: float, meta: Mapping[str, Any], unit: u.UnitBase | None
) -> tuple[float, str]:
    """Return the zero point for the image's own pixels that a card implies, and its system."""
    origin = " ".join(str(meta.get(k, "")) for k in ("ORIGIN", "TELESCOP", "INSTRUME")).upper()
    known = (system for word, system in _SYSTEMS.items() if word in origin)
    system = str(meta.get("MAGSYS") or next(known, UNKNOWN_SYSTEM))
    # Early drizzled images are rates, though BUNIT says ELECTRONS.
    is_rate = str(meta.get("D001OUUN")).strip().lower() == "cps"
    is_rate |= unit is not None and u.s in unit.decompose().bases

    def exposure() -> float:
        if seconds := _number(meta, "EXPTIME") or _number(meta, "EXP_TIME"):
            return 2.5 * math.log10(seconds)
        raise ValueError(
            f"{key} is for counts per second, but the header has no EXPTIME: pass the zero point "
            "of the image's own pixels"
        )

    if key == "FLUXMAG0":
        return 2.5 * math.log10(value), "AB"
    if key in ("MAGZERO", "MAGZP", "PHOTZP"):
        # Mosaic-3's archive divides by the exposure time again, though its images are rates: only
        # then has their sky a possible brightness. A calibrated catalogue has MAGLIM.
        is_divided = is_rate and "MOSAIC3" in origin and "MAGLIM" not in meta
        return value + (exposure() if is_divided else 0), system
    if key == "PHOTFLAM":
        value, system = _ST_OF_FLAM - 2.5 * math.log10(value), "ST"
        if pivot := _number(meta, "PHOTPLAM"):
            value, system = value + _AB_LESS_ST - 5 * math.log10(pivot), "AB"
    elif key == "MAGZPT":
        # CASU's is for the zenith.
        airmass = _number(meta, "AIRMASS") or _number(meta, "AMSTART") or 1
        value -= _number(meta, "EXTINCT") * (airmass - 1)
    return value + (0 if is_rate else exposure()), "AB" if key == "FPA.ZP" else system
