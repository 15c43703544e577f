"""Parsers that convert the text of command-line options to values.

Only a unit makes them import astropy, so that the command starts at once.
"""

import math
import operator
import os
import re
from argparse import ArgumentTypeError
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|inf))\s*(.*)")
_ABBREVIATIONS = {"'": "arcmin", "′": "arcmin", '"': "arcsec", "″": "arcsec"}
_HDU_SUFFIX = re.compile(r"(.*)\[([^\[\]]+)\]", re.DOTALL)


class ImageName(NamedTuple):
    """A file and one of its HDUs. With no path, the file is the image being searched."""

    path: Any
    hdu: int | str | tuple[str, int] | None


def file(text: str) -> Path:
    """A path, in which ``~`` is the home folder."""
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path.expanduser raises for "~name")


def quantity(text: str) -> Any:
    """A number, with or without a unit: ``3``, ``10arcmin``, ``2mJy/beam``."""
    match = _NUMBER_AND_UNIT.fullmatch(text)
    if match is None:
        raise ArgumentTypeError(f"{text!r} is not a number")
    number, label = float(match[1]), match[2].strip()
    if not label:
        return number
    from saf_photutils.io.units import parse_unit

    unit = parse_unit(_ABBREVIATIONS.get(label, label))
    if unit is None or label[0] in ",.-+0123456789":
        raise ArgumentTypeError(f"{text!r} is not one number with a unit that astropy knows")
    return number * unit


def number_or_file(text: str) -> float | Path:
    """A plain number, or else the name of a file."""
    try:
        return float(text)
    except ValueError:
        return Path(text).expanduser()


def is_quantity(text: str) -> bool:
    """Whether ``text`` is a number, and not the name of a file."""
    try:
        return not Path(text).is_file() and quantity(text) is not None
    except ArgumentTypeError:
        return False


def quantities(text: str) -> Any:
    """A list or a Quantity of comma-separated numbers. A unit on the last alone applies to all."""
    *first, last = items = [quantity(item) for item in text.split(",")]
    if all(isinstance(item, float) for item in first):
        return items if isinstance(last, float) else [*first, last.value] * last.unit
    import astropy.units as u

    try:
        return u.Quantity(items)
    except (TypeError, u.UnitsError):
        raise ArgumentTypeError(f"{text!r} mixes units that do not convert") from None


def lengths(text: str) -> Any:
    """Comma-separated positive lengths, as pixels or angles."""
    values = quantities(text)
    numbers, unit = getattr(values, "value", values), getattr(values, "unit", "pix")
    if unit != "pix" and not values.unit.is_equivalent("deg"):
        raise ArgumentTypeError(f"{text!r} is neither pixels nor an angle such as 10arcmin")
    if not all(0 < number < math.inf for number in numbers):
        raise ArgumentTypeError(f"{text!r} must be positive and finite")
    return [float(number) for number in numbers] if unit == "pix" else values


def length(text: str) -> Any:
    """One positive length."""
    first, *others = lengths(text)
    if others:
        raise ArgumentTypeError(f"{text!r} must be one length")
    return first


def widths(text: str) -> Any:
    """One positive length, or ``X,Y,Z`` for a cube, where Z has its own unit."""
    items = text.split(",")
    if len(items) != 3:
        return length(text)
    x, y = lengths(",".join(items[:2]))
    return x, y, quantity(items[2])


def bounds(text: str) -> tuple[float, float]:
    """``LOW,HIGH``."""
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} must be two numbers, LOW,HIGH") from None
    return low, high


def bits(text: str) -> int:
    """A bit mask from flag values, as in ``4,256``, or from all but some, as in ``~16,64``."""
    if not re.fullmatch(r"~?\(?\d+(\s*[,+|]\s*\d+)*\)?", text.strip()):
        raise ArgumentTypeError(f"{text!r} is not flag values such as 4,256 or ~16,64")
    mask = reduce(operator.or_, map(int, re.findall(r"\d+", text)))
    return ~mask if "~" in text else mask


def keyword(text: str) -> tuple[str, Any]:
    """``NAME=VALUE``, where the value is a number, a length or a word."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise ArgumentTypeError(f"{text!r} must be NAME=VALUE")
    return name.replace("-", "_"), quantity(value) if is_quantity(value) else value


def hdu_key(text: str) -> int | str | tuple[str, int]:
    """An HDU as ``1``, ``SCI`` or ``SCI,2``."""
    name, comma, version = (part.strip() for part in text.partition(","))
    if not comma:
        return int(name) if name.isdecimal() else name
    if not version.isdecimal():
        raise ArgumentTypeError(f"{text!r} is not an HDU such as 1, SCI or SCI,2")
    return name, int(version)


def image_name(text: str) -> ImageName:
    """``FILE``, ``FILE[HDU]`` or ``[HDU]``."""
    match = _HDU_SUFFIX.fullmatch(text)
    if match is None or Path(text).exists():
        return ImageName(file(text), None)
    return ImageName(file(match[1]) if match[1] else None, hdu_key(match[2]))


def image_or_number(text: str) -> Any:
    """A map, or one value for every pixel."""
    return quantity(text) if is_quantity(text) else image_name(text)


def beams(text: str) -> list[Any]:
    """A list of the comma-separated FWHMs or files, which is empty for ``none``."""
    if text.lower() == "none":
        return []
    if Path(text).is_file():
        return [Path(text)]
    items = text.split(",")
    if all(map(is_quantity, items)):
        return list(lengths(text))
    return [length(item) if is_quantity(item) else file(item) for item in items]
