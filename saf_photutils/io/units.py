"""Parse the non-standard spellings of units in ``BUNIT`` and in table headings."""

import re
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from saf_photutils.io.headers import card_value, quietly

# Words of BUNIT that astropy does not know, or would misread, by their lower-case spelling.
_UNIT_WORDS = {
    word: name
    for name, words in {
        "adu": "adu adus",
        "arcmin": "arcmin",
        "arcsec": "arcsec",
        "beam": "beam bm",
        "cm": "cm",
        "ct": "count counts ct cts",
        "(ct/s)": "cps",
        "deg": "deg degree degrees",
        "DN": "dn",
        "electron": "e e- electron electrons",
        "erg": "erg ergs",
        "Angstrom": "aa ang angstrom angstroms",
        "eV": "ev",
        "Hz": "hz",
        "Jy": "jy jansky janskys",
        "K": "k kelvin",
        "keV": "kev",
        "km": "km",
        "m": "m",
        "mag": "mag mags magnitude magnitudes",
        "nanomaggy": "nmgy nanomaggy nanomaggie nanomaggies",
        "nm": "nm",
        "ph": "ph photon photons",
        "pix": "pix px pixel pixels",
        "s": "s sec second seconds",
        "sr": "sr ster steradian",
        "uJy": "ujy microjy",
        "uK": "uk muk microk",
        "um": "um micron microns",
    }.items()
    for word in words.split()
}

_UNIT_WORD = re.compile(r"(?<!\w)(e-(?![\d])|[A-Za-z_]+)", re.IGNORECASE)

# Letters that astropy would take for amperes, years, coulombs or bytes, and what they mean here.
_MISREAD_LETTERS = {
    r"\bA(?![A-Za-z_])|[\u00c5\u212b]": "Angstrom",
    r"\b(erg\b.*)\ba\b": r"\1Angstrom",
    r"\b[cC](?=\s*/\s*s\b)": "ct",
    r"(?<=Jy)\s*/\s*[bB]\b": "/beam",
    # In capitals, MJY could be milli- or megajansky: it is mega per steradian and milli per beam.
    r"\bMJY(?=\s*/\s*sr)": "MJy",
    r"\bMJY(?=\s*/\s*beam)": "mJy",
    # Radio moment maps mean (Jy/beam)(km/s), which the standard would read as Jy/(beam km s).
    r"/\s*beam[ .*]+(?=[A-Za-z])": " beam-1 ",
}

# A temperature and its scale, as in K_CMB, uK_RJ, K (Tb) or WMAP's "mK, thermodynamic".
_TEMPERATURE = re.compile(
    r"(?<![a-z])(mu|micro|[muµμ]?)K(?:elvin)?[\s_,-]*([({\[])?\s*"
    r"(?:(CMB|T_?CMB|thermo(?:dynamic)?)|RJ|Rayleigh.Jeans|antenna|brightness|T_?(?:b|mb|a)\*?)"
    r"(?:\s+temp\w*)?(?(2)\s*[)}\]])(?![a-z])",
    re.IGNORECASE,
)
_RAYLEIGH_JEANS = "_RJ"

_LOGARITHMIC = {
    r"AB[\W_]*mag|mag\w*\W*AB": u.Unit("mag(AB)"),
    r"ST[\W_]*mag|mag\w*\W*ST\b": u.Unit("mag(ST)"),
    r"vega[\W_]*mag|mag\w*\W*vega|mag\w*\s*(/|per)\s*(sq|arcsec)": u.Unit("mag(1)"),
    r"^\s*(dex|log(10)?|ln)\b": u.Unit("dex(1)"),
    r"^\s*dB": u.Unit("dB(1)"),
}


def header_unit(header: fits.Header) -> Any:
    """The unit in ``BUNIT``, as `image_unit` reads it, or `None` where there is no such card."""
    text = card_value(header, "BUNIT")
    return image_unit(text) if isinstance(text, str) else None


def image_unit(text: str) -> Any:
    """The unit of a map's pixels, which may be logarithmic, or `None` if ``text`` names none.

    A Rayleigh-Jeans temperature gets a unit such as ``K_RJ``, which equals the kelvin in all but
    its name. A label such as ``COMPTON-Y`` gives `None`, since astropy's unrecognised unit would
    refuse all arithmetic.
    """
    for pattern, unit in _LOGARITHMIC.items():
        if re.search(pattern, text, re.IGNORECASE):
            return unit
    linear = parse_unit(text)
    if linear is not None and linear.is_equivalent(u.K) and temperature_scale(text) == "RJ":
        return u.def_unit(f"{linear}{_RAYLEIGH_JEANS}", linear)
    return linear


def temperature_scale(text: str) -> str | None:
    """Which of "CMB" and "RJ" a unit's text states, if either."""
    match = _TEMPERATURE.search(text)
    return match and ("CMB" if match[3] else "RJ")


def is_rayleigh_jeans(unit: Any) -> bool:
    """Whether a unit is one of `image_unit`'s Rayleigh-Jeans temperatures, such as ``K_RJ``."""
    return isinstance(unit, u.Unit) and unit.name.endswith(_RAYLEIGH_JEANS)


def unmarked(unit: Any) -> Any:
    """Replace a unit such as ``K_RJ`` by the plain kelvin unit, which other programs can read."""
    return unit.represents if is_rayleigh_jeans(unit) else unit


def parse_unit(text: str) -> u.UnitBase | None:
    """Parse ``text``, in any common spelling, as a linear unit. Return `None` if it is not one."""
    if text.strip().upper() in ("N/A", "S/N"):
        return None
    # Respelled first: as written, astropy would take the S of COUNTS/S for siemens.
    respelled = _TEMPERATURE.sub(lambda match: f"{match[1].lower()}K", text)
    respelled = _UNIT_WORD.sub(lambda word: _UNIT_WORDS.get(word[0].lower(), word[0]), respelled)
    for pattern, meaning in _MISREAD_LETTERS.items():
        respelled = re.sub(pattern, meaning, respelled)
    if not respelled.strip():
        return None
    for spelling in (respelled, text):
        try:
            with quietly():
                unit = u.Unit(spelling)
        except (ValueError, TypeError, ArithmeticError):
            continue
        # Logarithmic units cannot be filtered linearly or multiplied by a solid angle.
        return unit if isinstance(unit, u.UnitBase) and _has_usable_scale(unit) else None
    return None


def _has_usable_scale(unit: u.UnitBase) -> bool:
    """Whether a unit's size in SI is a positive number, which that of "1e400 m" is not."""
    try:
        with np.errstate(all="ignore"):
            scale = unit.decompose().scale
    except (ValueError, ArithmeticError):
        return False
    return isinstance(scale, Real) and bool(0 < float(scale) < np.inf)
