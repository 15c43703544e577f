"""Celestial frames as FITS cards and VOTable's COOSYS state them."""

import re
from collections.abc import Mapping
from typing import Any

from astropy.coordinates import (
    FK4,
    FK5,
    ICRS,
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    FK4NoETerms,
    Galactic,
    Supergalactic,
)
from astropy.time import Time

#: The key of a column's ``meta`` that holds the ``RADESYS`` and ``EQUINOX`` of that column alone.
COLUMN_FRAME_KEY = "frame"

# Each frame's class, its RADESYS and its system in COOSYS (VOTable 1.4).
_FRAMES = [
    (ICRS, "ICRS", "ICRS"),
    (FK5, "FK5", "eq_FK5"),
    (FK4, "FK4", "eq_FK4"),
    (FK4NoETerms, "FK4-NO-E", "eq_FK4"),
    (BarycentricMeanEcliptic, "FK5", "ecl_FK5"),
    (Galactic, None, "galactic"),
    (Supergalactic, None, "supergalactic"),
]
_BY_NAME = {name.upper(): kind for kind, *names in reversed(_FRAMES) for name in names if name}
_BY_NAME |= {"ECLIPTIC": BarycentricMeanEcliptic, "SUPER_GALACTIC": Supergalactic}
_BY_NAME |= {"ICRF": ICRS, "J2000": FK5, "B1950": FK4}

# Where only EQUINOX is given, the FITS standard takes earlier years for FK4.
_FIRST_FK5_YEAR = 1984


def frame_cards(frame: BaseCoordinateFrame) -> dict[str, Any]:
    """A frame's ``RADESYS`` and ``EQUINOX`` cards, omitting any that do not apply to it."""
    system = next((name for kind, name, _ in _FRAMES if type(frame) is kind), None)
    cards = {"RADESYS": system, "EQUINOX": _equinox_year(frame)}
    return {key: value for key, value in cards.items() if system and value is not None}


def coosys_attributes(frame: BaseCoordinateFrame) -> dict[str, str]:
    """The attributes of a frame's ``COOSYS``, or none if VOTable has no such system."""
    system = next((name for kind, _, name in _FRAMES if type(frame) is kind), None)
    if system is None:
        return {}
    year = _equinox_year(frame)
    equinox = {} if year is None else {"equinox": f"{'B' if 'FK4' in system else 'J'}{year}"}
    return {"system": system} | equinox


def parse_equinox(value: Any) -> float | None:
    """The year in an equinox such as ``1950.0`` or ``"J2000"``, or `None` if it has none."""
    match = re.fullmatch(r"[BJ]?(\d{4}(\.\d*)?)", str(value).strip())
    return float(match[1]) if match else None


def stated_frame(cards: Mapping[str, Any]) -> BaseCoordinateFrame | None:
    """The frame in a header's cards or a table's ``meta``, or `None` where they state none.

    ``RADESYS`` may also hold the name of a system in ``COOSYS``.
    """
    cards = {str(key).upper(): value for key, value in cards.items()}
    system = str(cards.get("RADESYS") or cards.get("RADECSYS") or "").strip()
    # EPOCH is the old name of EQUINOX, but in a table it is more often the date of the positions.
    old = cards.get("EPOCH") if cards.get("EPOCH") in (1900, 1950) else None
    equinox = str(cards.get("EQUINOX") or old or "").strip()
    year = parse_equinox(equinox)
    if not system:
        if not equinox:
            return None
        system = "FK4" if year is not None and year < _FIRST_FK5_YEAR else "FK5"
    if system.upper() not in _BY_NAME:
        raise ValueError(
            f"its frame is {system!r}: give ICRS, FK5, FK4, ecliptic or Galactic angles"
        )
    kind: Any = _BY_NAME[system.upper()]
    if "equinox" not in kind.frame_attributes or not equinox:
        return kind()
    if year is None:
        raise ValueError(f"its equinox is {equinox!r}, which is no year")
    is_besselian = kind in (FK4, FK4NoETerms)
    return kind(equinox=Time(year, format="byear" if is_besselian else "jyear"))


def _equinox_year(frame: BaseCoordinateFrame) -> float | None:
    if "equinox" not in frame.frame_attributes:
        return None
    is_besselian = isinstance(frame, FK4 | FK4NoETerms)
    return round(float(frame.equinox.byear if is_besselian else frame.equinox.jyear), 6)
