"""What each extension of a file is: a science image, or the flags or errors that go with one."""

import operator
import re
from collections.abc import Collection, Iterable
from functools import reduce
from itertools import takewhile
from numbers import Integral
from typing import Any

from astropy.io import fits
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty
from astropy.units import UnitBase

from saf_photutils.io.headers import card_value, card_word
from saf_photutils.io.units import header_unit

# An extension's role is a word of its name, such as SCI in DET11.SCI or ERR in ERR_2.
_SCIENCE_NAMES = ("SCI", "SCIENCE", "IMAGE", "DATA", "FLUX", "SIGNAL", "CAL")
MASK_NAMES = ("DQ", "MASK", "MSK", "BPM", "FLAGS", "FLAG", "FLG")
# Weights are inverse variances up to a factor, which does not matter: the noise level is measured
# on the image.
_WEIGHT_NAMES = ("WHT", "WEIGHT", "WEIGHTS", "WGT")
UNCERTAINTY_NAMES: dict[str, Any] = {
    **dict.fromkeys(("ERR", "ERROR", "UNCERT", "RMS"), StdDevUncertainty),
    **dict.fromkeys(("VAR", "VARIANCE", "STAT"), VarianceUncertainty),
    **dict.fromkeys(("IVAR", "INVVAR", *_WEIGHT_NAMES), InverseVariance),
}
# Other images that hold no sources: coverage, backgrounds, PSFs, distortion tables and previews.
_ANCILLARY = re.compile(
    r"MASK|BAD|ERR|WEIGHT|WHT|UNC|SIGMA|STDDEV|NOISE|QUAL|COVERAGE|EXPO|EXPMAP|BKG|BACKG|PSF|MODEL"
    r"|RESID|SEGM|WAVE|THUMB|PREVIEW|AMPLITUDE|ARR\b"
    r"|\b(N?HITS?|CO?NT?|CTX|CONTEXT|EXP|TIME|SAMP|AREA|SKY|FLAT|BIAS|DARK|BEAM|SNR|SEG)\b"
)

_POWER_OF_DATA_UNIT: dict[Any, int] = {
    StdDevUncertainty: 1,
    VarianceUncertainty: 2,
    InverseVariance: -2,
}

# The DQ bits that leave a Hubble pixel usable, by INSTRUME and DETECTOR. They mark defects that the
# calibration has corrected, or are only informative. Saturation is never among them.
_HOT_OR_WARM = 16 | 64  # with a stable dark current, which is subtracted
_USABLE_BITS = {
    ("ACS", None): _HOT_OR_WARM,
    ("WFC3", None): _HOT_OR_WARM,
    # Also a blob, which the flat corrects; signal in the zeroth read; a cosmic ray in the ramp.
    ("WFC3", "IR"): _HOT_OR_WARM | 512 | 2048 | 8192,
    ("WFPC2", None): 1024,  # a repaired warm pixel
    ("NICMOS", None): 1024 | 2048,  # a source; signal in the zeroth read
    ("STIS", None): 1024,  # a small blemish
}
# The lowest bit sums up the others: DO_NOT_USE for JWST and Roman, and INVALID for Euclid.
_WITH_SUMMARY_BIT = re.compile(r"JWST|ROMAN|WFIRST|EUCLID")
# In DES's MSK: near a bright star, suspect, corrected, near the edge, and on a tape bump.
_USABLE_IN_DES = 32 | 2048 | 4096 | 8192 | 16384
# Where a header names its planes, these are masked. Others mark usable pixels, or the sources.
_BAD_PLANES = {
    *("BAD", "SAT", "SATURATED", "NO_DATA"),  # Rubin
    *("SUR_ERROR", "NONFUNC", "MISSING_DATA", "HOT", "COLD", "NONLINEAR"),  # SPHEREx
}
_ALL_BITS = -1
_WORD_BITS = 63


def role(hdu: Any) -> tuple[str, list[str]]:
    """The word of an extension's name that says what it holds, if any, and the other words."""
    words = re.findall(r"[A-Z]+|\d+", hdu.name.upper())
    known = [word for word in words if word in (*MASK_NAMES, *UNCERTAINTY_NAMES)]
    word = [*known, *(word for word in words if word in _SCIENCE_NAMES), ""][0]
    return word, [other for other in words if other != word]


def science_images(images: list[Any]) -> list[Any]:
    """The images to search, such as a camera's chips. There is always at least one."""
    if named := [hdu for hdu in images if role(hdu)[0] == "SCI"]:
        return named
    found = [hdu for hdu in images if not _is_companion(hdu)] or images[:1]
    first, *others = [hdu for hdu in found if not _ANCILLARY.search(_words(hdu))] or found[:1]
    # Beside an IMAGE, only another IMAGE is one. Chips' own names, such as N4 or S7, have no role.
    kind = role(first)[0], len(first.shape)
    return [first, *(hdu for hdu in others if (role(hdu)[0], len(hdu.shape)) == kind)]


def _words(hdu: Any) -> str:
    return " ".join(role(hdu)[1])


def _is_companion(hdu: Any) -> bool:
    return role(hdu)[0] in (*MASK_NAMES, *UNCERTAINTY_NAMES)


def find_companion(images: list[Any], science: Any, names: Collection[str]) -> Any:
    """The first image of a role in ``names`` that belongs to ``science``, or `None`.

    It has the same EXTVER and shape, and names no other chip. An error is preferred to a weight.
    """
    if _is_companion(science):
        return None
    alike = [hdu for hdu in images if (hdu.ver, hdu.shape) == (science.ver, science.shape)]
    found = [hdu for hdu in alike if role(hdu)[0] in names and _words(hdu) in ("", _words(science))]
    if len({hdu.name for hdu in found}) < len(found):
        # Several chips share an EXTVER, so each has the extensions that directly follow it.
        following = list(takewhile(_is_companion, alike[alike.index(science) + 1 :]))
        found = [hdu for hdu in found if hdu in following]
    return min(found, key=lambda hdu: role(hdu)[0] in _WEIGHT_NAMES, default=None)


def as_bits(value: Any) -> int:
    """A user's flag value, or several, as one bit mask."""
    values = list(value) if isinstance(value, Iterable) else [value]
    if not all(isinstance(each, Integral) and not isinstance(each, bool) for each in values):
        raise TypeError(f"bad_bits must be an integer or several, such as [4, 256], not {value!r}")
    if any(int(each).bit_length() > _WORD_BITS for each in values):
        raise ValueError(f"bad_bits must fit into {_WORD_BITS} bits, not {value!r}")
    return reduce(operator.or_, map(int, values), 0)


def default_bad_bits(header: fits.Header, flags: Any) -> int:
    """The bits of the extension ``flags`` that mask a pixel, for this instrument."""
    telescope, instrument, detector = (
        card_word(header, key) for key in ("TELESCOP", "INSTRUME", "DETECTOR")
    )
    name = role(flags)[0]
    if planes := _named_planes(flags.header):
        return reduce(operator.or_, (planes[plane] for plane in _BAD_PLANES & set(planes)), 0)
    if name in ("DQ", "FLG") and _WITH_SUMMARY_BIT.search(telescope):
        return 1
    if name == "MSK" and instrument == "DECAM":
        return ~_USABLE_IN_DES
    usable = _USABLE_BITS.get((instrument, detector), _USABLE_BITS.get((instrument, None)))
    return ~usable if name == "DQ" and usable is not None else _ALL_BITS


def _named_planes(header: fits.Header) -> dict[str, int]:
    """Each plane's flag value, from cards such as MP_BAD = 0, or MSKN0000 and MSKM0000."""
    planes = {}
    for key in header:
        value = card_value(header, key) if key.startswith(("MP_", "MSKN")) else None
        if isinstance(value, int) and 0 <= value < _WORD_BITS:
            planes[key.removeprefix("MP_")] = 1 << value
        elif isinstance(value, str) and re.fullmatch(r"MSKN00[0-5]\d", key):
            flag = card_value(header, f"MSKM{key[4:]}")
            is_given = isinstance(flag, int) and flag.bit_length() <= _WORD_BITS
            planes[value.strip().upper()] = flag if is_given else 1 << int(key[4:])
    return planes


def as_uncertainty(hdu: Any, values: Any, data_unit: Any) -> NDUncertainty:
    """Wrap ``values`` in the uncertainty class that the extension's ``UTYPE`` or name implies.

    The extension's ``BUNIT`` is ignored unless it converts to the right power of ``data_unit``.
    """
    # CCDData calls every kind UNCERT, and names the class in UTYPE.
    by_class_name = {kind.__name__: kind for kind in _POWER_OF_DATA_UNIT}
    kind: Any = by_class_name.get(card_value(hdu.header, "UTYPE"), UNCERTAINTY_NAMES[role(hdu)[0]])
    unit = header_unit(hdu.header)
    if not (isinstance(data_unit, UnitBase) and isinstance(unit, UnitBase)):
        return kind(values, copy=False)
    converts = unit.is_equivalent(data_unit ** _POWER_OF_DATA_UNIT[kind])
    return kind(values, unit=unit if converts else None, copy=False)
