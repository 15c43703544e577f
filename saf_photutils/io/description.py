"""A table's description: the metadata that FITS, VOTable and CSV would lose.

It is a dictionary of ``meta``, ``columns`` (each one's type, unit, format, description and whether
it is masked) and ``sky`` (each SkyCoord's frame and component columns). It is stored in the file as
one line of percent-encoded YAML.
"""

import re
import string
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io.misc import yaml
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.masked import Masked

#: The version of the catalogue file format that this release writes.
CATALOG_FORMAT_VERSION = 1
VERSION_KEY = "FORMATV"

_DESCRIPTION = re.compile(rf"\s*saf_photutils {VERSION_KEY} (\d+) (.*)", re.DOTALL)

# The line goes into a FITS card, an XML attribute and a CSV cell, so it has none of their quotes,
# separators or formula signs. YAML's many commas become bars, to stay legible.
_SAFE_CHARACTERS = " " + "".join(sorted(set(string.punctuation) - set("%'\"&<>=;|#\\")))

Description = dict[str, Any]


def check_version(version: Any, newest: int = CATALOG_FORMAT_VERSION) -> None:
    """Refuse a format that this release cannot read."""
    if not isinstance(version, int | np.integer):
        raise ValueError(f"its format version, {VERSION_KEY} = {version!r}, is not an integer")
    if version > newest:
        raise ValueError(
            f"it has format version {version}, and this release reads up to "
            f"{newest}: upgrade saf_photutils"
        )


def to_text(description: Description) -> str:
    """Encode a description as one line of ASCII, prefixed with the format version."""
    text = yaml.dump(description, default_flow_style=True, sort_keys=False, width=2**30)
    line = quote(text.strip(), safe=_SAFE_CHARACTERS).replace(",", "|")
    return f"saf_photutils {VERSION_KEY} {CATALOG_FORMAT_VERSION} {line}"


def from_text(text: str) -> Description | None:
    """The inverse of `to_text`, or `None` for any other text."""
    match = _DESCRIPTION.fullmatch(text)
    if match is None:
        return None
    check_version(int(match[1]))
    return yaml.load(unquote(match[2].replace("|", ",")))


def take_apart(table: Table, standard: str | None) -> tuple[Table, Description]:
    """Split a table into bare columns and the description that `put_together` needs.

    A column keeps its unit if the ``standard``, "fits" or "vounit", can spell it. For FITS, objects
    such as `~astropy.coordinates.SkyCoord` stay whole, since astropy stores those.
    """
    bare = Table()
    description: Description = {"meta": dict(table.meta), "columns": {}, "sky": {}}
    for name, column in table.columns.items():
        parts = {name: column}
        if not isinstance(column, np.ndarray) and standard == "fits":
            bare[name], parts = column, {}
        elif isinstance(column, SkyCoord):
            parts, description["sky"][name] = _split_sky(name, column)
        elif not isinstance(column, np.ndarray):
            raise ValueError(
                f"column {name!r} is a {type(column).__name__}, which only ECSV and FITS can hold"
            )
        for key, part in parts.items():
            bare[key], description["columns"][key] = _strip(part)
            if standard and (unit := part.info.unit) is not None:
                with suppress(ValueError, u.UnitsError):
                    if u.Unit(unit.to_string(standard), format=standard) == unit != u.one:
                        bare[key].unit = unit
    return bare, description


def _strip(column: Any) -> tuple[Column, dict[str, Any]]:
    values = np.asarray(column.unmasked if isinstance(column, Masked) else column)
    if values.dtype.kind in "SO":
        values = values.astype(str)
    facts: dict[str, Any] = {"type": "str" if values.dtype.kind == "U" else values.dtype.name}
    if column.info.unit is not None:
        facts["unit"] = column.info.unit.to_string()
    for key in ("format", "description"):
        if isinstance(getattr(column.info, key), str):
            facts[key] = getattr(column.info, key)
    if np.any(getattr(column, "mask", False)):
        facts["masked"] = True
        return MaskedColumn(values, mask=column.mask), facts
    return Column(values), facts


def _split_sky(name: str, sky: SkyCoord) -> tuple[dict[str, u.Quantity], dict[str, Any]]:
    frame = sky.frame.replicate(representation_type="spherical")
    longitude, latitude, *_ = frame.representation_component_names
    parts = {f"{name}.{part}": getattr(frame, part).to("deg") for part in (longitude, latitude)}
    attributes = {key: getattr(frame, key) for key in frame.frame_attributes}
    return parts, {"columns": list(parts), "frame": frame.name, "attributes": attributes}


def put_together(bare: Table, description: Description) -> Table:
    """Restore types, units, sky positions and ``meta``. Missing columns are skipped."""
    table = Table(meta={**bare.meta, **description["meta"]})
    for name, column in bare.columns.items():
        facts = description["columns"].get(name)
        table[name] = column if facts is None else _dress(column, facts)
    for name, facts in description["sky"].items():
        parts = facts["columns"]
        if set(parts) <= set(table.colnames):
            angles = [u.Quantity(table[part]) for part in parts]
            sky = SkyCoord(*angles, frame=facts["frame"], **facts["attributes"])
            table.add_column(sky, name=name, index=table.index_column(parts[0]))
            table.remove_columns(parts)
    return table


def _dress(column: Column, facts: dict[str, Any]) -> Column:
    values, missing = np.asarray(column).astype(facts["type"]), np.ma.getmaskarray(column)
    details = {key: facts.get(key) for key in ("format", "description")}
    if "unit" in facts:
        details["unit"] = u.Unit(facts["unit"], parse_strict="silent")  # type: ignore[call-arg]
    if not facts.get("masked") and values.dtype.kind in "fU":
        # Readers take every NaN and empty string for a masked value.
        values[missing] = np.nan if values.dtype.kind == "f" else ""
    elif missing.any():
        return MaskedColumn(values, mask=missing, **details)
    return Column(values, **details)
