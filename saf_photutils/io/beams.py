"""Restoring beams, from a header's cards, AIPS's history or CASA's table."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits

from saf_photutils.io.headers import card_value, history_lines
from saf_photutils.io.units import parse_unit

_KEYS = ("BMAJ", "BMIN", "BPA")

# AIPS gives the beam in HISTORY cards: in degrees after CLEAN, but in arcseconds where one of
# these tasks records its own parameters.
_AIPS_BEAM = re.compile(r"(.*?)\bBMAJ\s*=\s*(\S+)\s+BMIN\s*=\s*(\S+)\s+BPA\s*=\s*([^\s/]+)")
_TASKS_IN_ARCSEC = re.compile(r"CONVL|IMAGR|APCLN|SDCLN|MX|RSTOR|CCRES|[UV]TESS")
_TASKS_IN_DEGREES = re.compile(r"(AIPS)?\s*(CLEAN)?")

# A plane's number must fit into a keyword of eight characters.
_MOST_PLANES = 9999


class Beam(NamedTuple):
    """A Gaussian beam: its two FWHMs, and the major axis's angle east of north."""

    major: u.Quantity
    minor: u.Quantity
    position_angle: u.Quantity

    @property
    def area(self) -> u.Quantity:
        """The solid angle: π / (4 ln 2) times the product of the FWHMs."""
        return u.Quantity(math.pi / (4 * math.log(2)) * self.major * self.minor)


def header_beam(header: fits.Header | Mapping[str, Any], plane: int | None = None) -> Beam | None:
    """The beam in ``BMAJ``, ``BMIN`` and ``BPA``, or `None` where there is none.

    For a ``plane`` of a cube, counted from 0, numbered cards take precedence: ``BMAJ1`` and so on
    for plane 0. Without ``BMAJ``, the beam is sought in AIPS's ``HISTORY`` cards.
    """
    number = "" if plane is None or card_value(header, f"BMAJ{plane + 1}") is None else plane + 1
    keys = [f"{key}{number}" for key in _KEYS]
    if card_value(header, keys[0]) is None:
        major, minor, angle = _history_beam(header)
    else:
        major, minor, angle = (_card_degrees(header, key) for key in keys)
    if major <= 0:
        return None
    minor = minor if minor > 0 else major
    if minor > major:
        major, minor, angle = minor, major, angle + 90
    return Beam(u.Quantity(major, "deg"), u.Quantity(minor, "deg"), u.Quantity(angle, "deg"))


def beam_cards(table: fits.BinTableHDU) -> dict[str, float]:
    """Convert CASA's ``BEAMS`` table to ``BMAJ``, ``BMIN`` and ``BPA`` cards in degrees.

    If the planes' beams differ, the cards are numbered from 1: ``BMAJ1``, ``BMAJ2`` and so on.
    """
    names = {name.upper() for name in table.columns.names}
    if not names >= set(_KEYS) or len(table.data) == 0:
        return {}
    columns = []
    for key, default in zip(_KEYS, ("arcsec", "arcsec", "deg"), strict=True):
        unit = parse_unit(table.columns[key].unit or default)
        if unit is None or not unit.is_equivalent("deg"):
            raise ValueError(f"its BEAMS table gives {key} in {table.columns[key].unit!r}")
        columns.append(np.nan_to_num(unit.to("deg", np.asarray(table.data[key], float))))
    beams = np.column_stack(columns)
    if order := [table.data[name] for name in ("CHAN", "POL") if name in names]:
        beams = beams[np.lexsort(order)]
    if (beams == beams[0]).all():
        return dict(zip(_KEYS, beams[0].tolist(), strict=True))
    return {
        f"{key}{plane}": value
        for plane, beam in enumerate(beams[:_MOST_PLANES].tolist(), start=1)
        for key, value in zip(_KEYS, beam, strict=True)
    }


def _card_degrees(header: Any, key: str) -> float:
    """A card's angle in degrees. A Quantity, or the comment, may give another unit."""
    value = card_value(header, key)
    if isinstance(value, u.Quantity) and value.unit.is_equivalent("deg"):
        return _finite(value.to_value("deg"))
    comment = header.comments[key] if isinstance(header, fits.Header) and key in header else ""
    # A unit in brackets is the standard's way. A bare one beside a number only restates the beam,
    # as in "= 12.0 arcsec".
    stated = re.search(r"[\[(](arcsec|arcmin)|^(?!.*(?:deg|\d)).*(arcsec|arcmin)", comment.lower())
    unit = stated[1] or stated[2] if stated and not key.startswith("BPA") else "deg"
    return _finite(value) / {"deg": 1, "arcmin": 60, "arcsec": 3600}[unit]


def _history_beam(header: Any) -> tuple[float, float, float]:
    """The last beam that the history states, in degrees, or zeros."""
    for line in reversed(history_lines(header)):
        if match := _AIPS_BEAM.match(line):
            task, (major, minor, angle) = match[1].strip(), map(_finite, match.groups()[1:])
            # A task's BMAJ of 0 only asks it to fit the beam.
            if major > 0 and _TASKS_IN_ARCSEC.fullmatch(task):
                return major / 3600, minor / 3600, angle
            if major > 0 and _TASKS_IN_DEGREES.fullmatch(task):
                return major, minor, angle
    return 0.0, 0.0, 0.0


def _finite(value: Any) -> float:
    """``value`` as a float, or 0 if it is not a finite number."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return 0.0
    return number if math.isfinite(number) else 0.0
