"""The extensions that go with an image: its data quality, and its errors or weights."""

import operator
from collections.abc import Callable, Collection, Iterable
from functools import reduce
from itertools import takewhile
from numbers import Integral
from typing import Any

from astropy.io import fits
from astropy.nddata import (
    InverseVariance,
    NDUncertainty,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.units import UnitBase

from saf_photutils.io.headers import card_value, card_word
from saf_photutils.io.units import header_unit

MASK_NAMES = ("DQ", "MASK")

# Weights are inverse variances up to a factor, which does not matter: the noise level is measured
# on the image.
_WEIGHT_NAMES = ("WHT", "WEIGHT", "WEIGHTS", "WGT")
UNCERTAINTY_NAMES: dict[str, Any] = {
    "ERR": StdDevUncertainty,
    "ERROR": StdDevUncertainty,
    "UNCERT": StdDevUncertainty,
    "VAR": VarianceUncertainty,
    "VARIANCE": VarianceUncertainty,
    "STAT": VarianceUncertainty,  # MUSE
    "IVAR": InverseVariance,
    "INVVAR": InverseVariance,
} | dict.fromkeys(_WEIGHT_NAMES, InverseVariance)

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
_JWST_DO_NOT_USE = 1
# Rubin's other planes mark usable pixels, and the sources themselves.
_RUBIN_BAD_PLANES = ("MP_BAD", "MP_SAT", "MP_NO_DATA")
_ALL_BITS = -1
_WORD_BITS = 63


def is_companion(hdu: Any) -> bool:
    """Whether an extension's name is that of a mask, an error or a weight."""
    return hdu.name in (*MASK_NAMES, *UNCERTAINTY_NAMES)


def find_companion(images: list[Any], science: Any, names: Collection[str]) -> Any:
    """The first image named one of ``names`` with the EXTVER and shape of ``science``, or `None`.

    An error or variance extension is preferred to a weight.
    """
    if is_companion(science):
        return None
    wanted = (science.ver, science.shape)
    alike = [hdu for hdu in images if (hdu.ver, hdu.shape) == wanted]
    found = [hdu for hdu in alike if hdu.name in names]
    if len({hdu.name for hdu in found}) < len(found):
        # Several chips share an EXTVER, so each has the extensions that directly follow it.
        following = alike[alike.index(science) + 1 :]
        found = [hdu for hdu in takewhile(is_companion, following) if hdu.name in names]
    return min(found, key=lambda hdu: hdu.name in _WEIGHT_NAMES, default=None)


def as_bits(value: Any) -> int:
    """A user's flag value, or several, as one bit mask."""
    values = list(value) if isinstance(value, Iterable) else [value]
    if not all(isinstance(each, Integral) and not isinstance(each, bool) for each in values):
        raise TypeError(f"bad_bits must be an integer or several, such as [4, 256], not {value!r}")
    if any(int(each).bit_length() > _WORD_BITS for each in values):
        raise ValueError(f"bad_bits must fit into {_WORD_BITS} bits, not {value!r}")
    return reduce(operator.or_, map(int, values), 0)


def default_bad_bits(header: fits.Header, flags: Any) -> int:
    """The bits of the DQ or MASK extension ``flags`` that mask a pixel, for this instrument."""
    telescope, instrument, detector = (
        card_word(header, key) for key in ("TELESCOP", "INSTRUME", "DETECTOR")
    )
    if flags.name == "DQ" and telescope == "JWST":
        return _JWST_DO_NOT_USE
    usable = _USABLE_BITS.get((instrument, detector), _USABLE_BITS.get((instrument, None)))
    if flags.name == "DQ" and usable is not None:
        return ~usable
    planes = [card_value(flags.header, key) for key in _RUBIN_BAD_PLANES]
    bits = {1 << plane for plane in planes if isinstance(plane, int) and 0 <= plane < _WORD_BITS}
    return sum(bits) or _ALL_BITS


def as_uncertainty(hdu: Any, values: Any, data_unit: Any) -> NDUncertainty:
    """Wrap ``values`` in the uncertainty class that the extension's ``UTYPE`` or name implies.

    The extension's ``BUNIT`` is ignored unless it converts to the right power of ``data_unit``.
    """
    # CCDData calls every kind UNCERT, and names the class in UTYPE.
    by_class_name = {kind.__name__: kind for kind in _POWER_OF_DATA_UNIT}
    kind: Callable[..., NDUncertainty]
    kind = by_class_name.get(card_value(hdu.header, "UTYPE"), UNCERTAINTY_NAMES[hdu.name])
    unit = header_unit(hdu.header)
    if not (isinstance(data_unit, UnitBase) and isinstance(unit, UnitBase)):
        return kind(values, copy=False)
    converts = unit.is_equivalent(data_unit ** _POWER_OF_DATA_UNIT[kind])
    return kind(values, unit=unit if converts else None, copy=False)
