"""Numbers and angles from the text of a table's cells."""

import re
import warnings

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from saf_photutils.io.headers import quietly
from saf_photutils.io.typed_text import (
    Cells,
    is_sexagesimal_label,
)
from saf_photutils.io.units import parse_unit

Values = NDArray[np.float64] | u.Quantity

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")

_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}( \d{3})+(\.\d*)?")

SEXAGESIMAL = re.compile(r"\d\s*[:hd°]|\d\s+\d", re.IGNORECASE)

_ANGLE_SIGNS = str.maketrans({"º": "°", "’": "'", "”": '"', ",": "."})


def parse_numbers(key: str, table: dict[str, Cells]) -> Values:
    """Parse the column ``key`` as finite numbers, with its unit if it has one.

    All the columns of ``table`` decide whether a comma is a decimal or a thousands separator.
    """
    cells = table[key]
    comma = _meaning_of_comma(table)
    values = np.array(
        [_number(key, *cell, comma) for cell in zip(cells.texts, cells.places, strict=True)]
    )
    unit = parse_unit("pix" if cells.unit.lower() == "px" else cells.unit)
    if unit is None and cells.unit.strip("-"):
        message = f"{key} is read without a unit, since {cells.unit!r} is none that astropy knows"
        warnings.warn(message, AstropyUserWarning, stacklevel=2)
    return values if unit is None or unit == u.one else values * unit


def _meaning_of_comma(table: dict[str, Cells]) -> str | None:
    """Return "." if commas are decimal signs, "" if they group thousands, or `None` if unclear."""
    texts = [text for cells in table.values() for text in cells.texts]
    if any("," in text and not _THOUSANDS.fullmatch(text) for text in texts):
        return "."
    return "" if any("." in text or text.count(",") > 1 for text in texts) else None


def _number(key: str, text: str, place: str, comma: str | None) -> float:
    if "," in text and comma is None:
        raise ValueError(
            f"{key} on {place} is {text!r}, which could be {text.replace(',', '.')} or "
            f"{text.replace(',', '')}: write it with a decimal point"
        )
    # Fortran writes its exponents with a D.
    spelled = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d+$)", "e", text.replace(",", comma or ""))
    if _SPACED_THOUSANDS.fullmatch(spelled):
        spelled = spelled.replace(" ", "")
    try:
        value = float(spelled)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(f"{key} on {place} is {text!r}, which is not a finite number")
    return value


def parse_angles(key: str, table: dict[str, Cells]) -> u.Quantity:
    """One column of longitudes or latitudes, decimal or sexagesimal, in degrees."""
    cells, comma = table[key], _meaning_of_comma(table)
    stated = _angle_unit(key, cells.unit)
    degrees = []
    for text, place in zip(cells.texts, cells.places, strict=True):
        if SEXAGESIMAL.search(text):
            unit = stated or u.Unit("hourangle" if key == "ra" else "deg")
            angle = _sexagesimal(key, text, place, unit)
        else:
            angle = _number(key, text, place, comma) * (stated.to("deg") if stated else 1)
        if abs(angle) > (90 if key in ("dec", "b") else 360):
            raise ValueError(f"{key} on {place} is {text!r}, which is off the sky")
        degrees.append(angle)
    return u.Quantity(degrees, "deg")


def _angle_unit(key: str, label: str) -> u.UnitBase | None:
    if re.fullmatch(r"h|hr|hours?", label, re.IGNORECASE):
        return u.Unit("hourangle")
    if is_sexagesimal_label(label):
        return u.Unit("hourangle" if "h" in label.lower() else "deg")
    if re.fullmatch(r"-*|J?2000(\.0)?|ICRS", label, re.IGNORECASE):
        return None
    # Refuse an equinox such as B1950, which astropy would parse as a power of bytes.
    unit = None if re.match(r"[BJ]\d{4}", label) else parse_unit(label)
    if unit is None or not unit.is_equivalent("deg"):
        raise ValueError(f"{key} is in {label!r}: give J2000 or Galactic angles, such as degrees")
    return unit


def _sexagesimal(key: str, text: str, place: str, unit: u.UnitBase) -> float:
    spelled = text.lower().translate(_ANGLE_SIGNS).replace("''", '"')
    # A final S means south, unless an m marks the minutes and no other s marks the seconds.
    if hemisphere := re.fullmatch(r"([^m]+?|.+s)\s*([ns])", spelled):
        if key not in ("dec", "b") or spelled[0] in "+-":
            raise ValueError(f"{key} on {place} is {text!r}, which cannot take N or S")
        spelled = "-" * (hemisphere[2] == "s") + hemisphere[1]
    try:
        with quietly():
            return float(Angle(spelled, unit=unit).deg)
    except (ValueError, OverflowError, u.UnitsError):
        raise ValueError(f"{key} on {place} is {text!r}, which is not a valid angle") from None
