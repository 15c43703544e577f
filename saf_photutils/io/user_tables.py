"""Positions, profiles and spectra from users' tables: which column is which, its unit and frame."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from saf_photutils.io.atomic import PathLike, expanded
from saf_photutils.io.catalog_files import format_of_content, read_catalog
from saf_photutils.io.frames import COLUMN_FRAME_KEY, stated_frame
from saf_photutils.io.headers import quietly, warn
from saf_photutils.io.text_tables import split_table
from saf_photutils.io.units import parse_unit

#: Each column wanted, with the other headings that it may have.
Layout = Mapping[str, Sequence[str]]

# fmt: off
_EQUATORIAL: Layout = {
    "ra": ("raj2000", "ra_icrs", "radeg", "right_ascension", "alpha_j2000", "alphawin_j2000",
           "alpha", "α"),
    "dec": ("dej2000", "decj2000", "de_icrs", "dedeg", "de", "declination", "delta_j2000",
            "deltawin_j2000", "delta", "δ"),
}
# fmt: on
_SKY: list[Layout] = [_EQUATORIAL, {"l": ("glon",), "b": ("glat",)}]
_ENDINGS = ("centroid", "fit", "0", "init", "pos", "center", "centre", "peak")
_VOXEL: Layout = {axis: [axis + ending for ending in _ENDINGS] for axis in "xyz"}
_SOURCE_EXTRACTOR: Layout = {
    f"{axis}_image": [f"{axis}{kind}_image" for kind in ("win", "psf", "model", "peak")]
    for axis in "xy"
}
_PIXELS: list[Layout] = [{axis: _VOXEL[axis] for axis in "xy"}, _SOURCE_EXTRACTOR]

# The formats of text that astropy reads, and how each starts.
_TEXT_FORMATS = {
    "ascii.sextractor": r"#\s+1 [A-Z]\w+.*\n#\s+\d+ [A-Z]",
    "ascii.daophot": r"#[KN] \w.*\n#[KU] ",
    "ascii.ipac": r"(\\.*\n|\n)*\|.*\n(\|(?![-: |]*\n).*\n|\| *\|.*\n){0,3}[^|\n]",
}
# The angles, with their greatest sizes in degrees.
_LIMITS = {"ra": 360, "dec": 90, "l": 360, "b": 90}
_UNIT_IN_HEADING = re.compile(
    r"(?i)(.+?)(?:\s*[(\[](.*)[)\]]|[_ /.]+(deg|degrees|arcmin|arcsec|px|pix|pixels?)\.?)"
)
# A comma that cannot be one between thousands.
_DECIMAL_COMMA = re.compile(r",(?!\d{3}\b)\d|\b0,|\d{4},")
_SEXAGESIMAL = re.compile(r"\d\s*[:hd°]|\d\s+\d", re.IGNORECASE)
_SEXAGESIMAL_UNIT = re.compile(r'"?[hd]+\W?m+\W?[s.]+"?', re.IGNORECASE)
_SIGNS = str.maketrans("−–—º’”,", "---°'\".")


def read_columns(path: PathLike, columns: Layout) -> dict[str, Any]:
    """Read columns of finite numbers, each a `~astropy.units.Quantity` if it has a unit.

    Case and punctuation do not matter in a heading. A table with no headings must hold just these
    columns, in this order.
    """
    with _opened(expanded(path), [columns]) as table:
        return _values(table, [columns])


def read_positions(
    path: PathLike, *, prefer_sky: bool = True, ndim: int = 2
) -> SkyCoord | NDArray[np.float64]:
    """Read sky positions, or zero-based pixel positions as an array of (x, y) rows.

    ``prefer_sky`` chooses between them if a table has both. With ``ndim`` of 1 or 3, only pixel
    positions are read.
    """
    layouts = _SKY + _PIXELS if prefer_sky else _PIXELS + _SKY
    layouts = layouts if ndim == 2 else [{axis: _VOXEL[axis] for axis in "xyz"[:ndim]}]
    with _opened(expanded(path), layouts) as table:
        coordinates = [column for column in table.itercols() if isinstance(column, SkyCoord)]
        if coordinates and ndim == 2 and (prefer_sky or not find_columns(table.colnames, _PIXELS)):
            return coordinates[0]
        return _positions(table, layouts)


def read_table(path: PathLike, ndim: int = 2) -> Table:
    """Read a whole table that has positions. A column of text that holds numbers becomes them."""
    layouts = _SKY + _PIXELS if ndim == 2 else [{axis: _VOXEL[axis] for axis in "xyz"[:ndim]}]
    with _opened(expanded(path), layouts) as table:
        places = find_columns(table.colnames, layouts).values()
        for at, (name, column) in enumerate(table.columns.items()):
            if "lines" in table.meta and at not in places and name.lower() != "name":
                table[name] = _as_numbers(np.asarray(column), is_label=name.lower() == "id")
        return table


def _as_numbers(cells: Any, *, is_label: bool) -> Any:
    """Return cells as integers, or as floats if most of those that are filled are numbers."""
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", cell) for cell in cells):
        return cells.astype(np.int64)
    is_decimal = [bool(re.fullmatch(r"[-+−]?\d*[.,]\d*([eE][-+]?\d+)?", cell)) for cell in cells]
    if is_label or 2 * sum(is_decimal) <= np.count_nonzero(cells):
        return cells
    return np.array([_number(cell, "", None, "," in cell) for cell in cells])


def sky_positions(table: Table) -> Any:
    """Return the positions in a table's equatorial or Galactic columns, or `None`."""
    return _positions(table, _SKY) if find_columns(table.colnames, _SKY) else None


def pixel_positions(table: Table) -> Any:
    """Return the zero-based (x, y) in a table's pixel columns, or `None`."""
    return _positions(table, _PIXELS) if find_columns(table.colnames, _PIXELS) else None


def first_pixel(table: Table) -> int:
    """Return 1 for a table from IRAF or astrometry.net, which count pixels from 1, or else 0."""
    keys = {*table.meta, *table.meta.get("keywords", ()), *table.colnames}
    return int(keys >= {"IRAF", "XCENTER"} or keys >= {"IMAGEW", "X"})


def find_columns(names: Sequence[str], layouts: Sequence[Layout]) -> dict[str, int]:
    """The position of each column of the first layout that ``names`` has whole, if any does."""
    readings = [{_plain(name), _plain(_name_and_unit(name)[0])} for name in names]
    for layout in layouts:
        matches = {}
        for key, others in layout.items():
            spellings = [_plain(name) for name in (key, *others)]
            hits = ([n for n, own in enumerate(readings) if each in own] for each in spellings)
            found = next(filter(None, hits), [])
            matches[key] = [n for n in found if names[n] in (key, *others)] or found
        if all(matches.values()):
            if twice := [key for key, found in matches.items() if len(found) > 1]:
                raise ValueError(f"more than one of its columns could be {twice[0]!r}")
            return {key: found[0] for key, found in matches.items()}
    return {}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def _name_and_unit(heading: str) -> tuple[str, str]:
    match = _UNIT_IN_HEADING.fullmatch(heading)
    return (match[1], (match[3] or match[2]).strip()) if match else (heading, "")


@contextmanager
def _opened(path: Path, layouts: Sequence[Layout]) -> Iterator[Table]:
    """Yield a file's table, and put the file's name into any error about it."""
    table = read_catalog(path) if format_of_content(path) else None
    try:
        yield _read_text(path, layouts) if table is None else table
    except (ValueError, csv.Error) as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _read_text(path: Path, layouts: Sequence[Layout]) -> Table:
    """Return a text file's table. In plain text, ``meta["lines"]`` has the rows' line numbers."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    if "\0" in text:
        raise ValueError("it is not a text table in UTF-8: save a spreadsheet as CSV in UTF-8")
    for format, start in _TEXT_FORMATS.items():
        if re.match(start, text) and re.search(r"(?m)^ *[^#\s]", text):
            try:
                table = Table.read(text.split("\n"), format=format, guess=False)
            except IndexError:
                raise ValueError(f"its header is not in the format {format}") from None
            table.meta |= {key: own["value"] for key, own in table.meta.pop("keywords", {}).items()}
            return table
    names, rows = split_table(text.split("\n"), lambda row: [*find_columns(row, layouts).values()])
    names, first = names or _assumed_headings(path, layouts, rows), rows[min(rows)]
    places = find_columns(names, layouts)
    units = {at: first[at].strip("()[]-") for at in places.values() if first[at].strip("-")}
    if units and len(rows) > 1 and all(map(_is_unit, units.values())):
        del rows[min(rows)]
        for at, unit in units.items():
            names[at] = f"{_name_and_unit(names[at])[0]} [{unit}]"
    old = re.search(r"(?i)\b(B1950|FK4)\b|\bequinox\W*19\d\d", text)
    if old and "ra" in places and old[0] not in names[places["ra"]]:
        advice = "To give another frame, use ECSV, FITS or VOTable."
        warn(f"{path} mentions {old[0]}, but its positions are taken as ICRS. {advice}")
    table = Table(meta={"lines": list(rows)})
    table.add_columns(list(np.array(list(rows.values())).T), names=names, rename_duplicate=True)
    return table


def _is_unit(text: str) -> bool:
    return not text[:1].isdigit() and bool(_SEXAGESIMAL_UNIT.fullmatch(text) or parse_unit(text))


def _assumed_headings(path: Path, layouts: Sequence[Layout], rows: dict[int, Any]) -> list[str]:
    names, first = list(layouts[0]), rows[min(rows)]
    if len(first) != len(names):
        raise _lacking(layouts, f"none, and {len(first)} values on line {min(rows)}")
    if _EQUATORIAL not in layouts:
        return names
    if _SEXAGESIMAL.search(first[0]):
        return ["ra", "dec"]
    advice = "For degrees, add the line 'ra dec' at its top."
    warn(f"{path} has no headings, so its columns are taken as x and y in pixels. {advice}")
    return ["x", "y"]


def _lacking(layouts: Sequence[Layout], found: str) -> ValueError:
    wanted = ", or ".join(" and ".join(layout) for layout in layouts)
    return ValueError(f"it needs columns headed {wanted}, but has {found}")


def _positions(table: Table, layouts: Sequence[Layout]) -> Any:
    columns = _values(table, layouts)
    if "l" in columns:
        return SkyCoord(**columns, frame="galactic")
    if "ra" in columns:
        column = table.columns[find_columns(table.colnames, layouts)["ra"]].info
        frame = stated_frame((column.meta or {}).get(COLUMN_FRAME_KEY, {}))
        # A heading such as RAJ2000 or RA_ICRS overrides the frame of the whole table.
        if frame is None and not re.search(r"(?i)2000|icrs", column.name):
            frame = stated_frame(table.meta)
        return SkyCoord(*columns.values(), frame="icrs" if frame is None else frame)
    for key, values in columns.items():
        if getattr(values, "unit", u.pix) != u.pix:
            raise ValueError(f"{key} must be in pixels, not {values.unit}")
    origin = 1 if "x_image" in columns else first_pixel(table)
    return np.column_stack([np.asarray(values) for values in columns.values()]) - origin


def _values(table: Table, layouts: Sequence[Layout]) -> dict[str, Any]:
    """Return the columns of the first layout that the table has, as numbers or angles."""
    if not (places := find_columns(table.colnames, layouts)):
        raise _lacking(layouts, ", ".join(table.colnames))
    if len(table) == 0:
        raise ValueError("it holds no rows")
    columns = {key: table.columns[at] for key, at in places.items()}
    texts = " ".join(str(t) for each in columns.values() if each.dtype.kind in "SUO" for t in each)
    has_commas, result = bool(_DECIMAL_COMMA.search(texts)), {}
    for key, column in columns.items():
        label = _name_and_unit(column.info.name)[1]
        # In "P(k)", the bracket holds the name of the other column, and no unit.
        is_name = label in [_name_and_unit(each.info.name)[0] for each in columns.values()]
        unit = _unit(key, str(column.unit or ("" if is_name else label)))
        if column.dtype.kind in "SUO":
            values = np.array([_number(str(cell), key, unit, has_commas) for cell in column])
        else:
            values = np.where(getattr(column, "mask", False), np.nan, np.asarray(column, float))
        scale = (1 * (unit or u.deg)).to(u.deg) if key in _LIMITS else unit or 1
        result[key] = values * scale
        sizes = np.abs(np.asarray(result[key]))
        for row in np.flatnonzero(~np.isfinite(sizes) | (sizes > _LIMITS.get(key, np.inf))):
            lines = table.meta.get("lines")
            place = f"line {lines[row]}" if lines else f"row {row + 1}"
            fault = "a valid angle, or is off the sky" if key in _LIMITS else "a finite number"
            fault += ": write decimal points, and no commas" * ("," in texts)
            raise ValueError(f"{key} on {place} is {str(column[row])!r}, which is not {fault}")
    return result


def _unit(key: str, label: str) -> Any:
    """Return the unit that a column's label names, or `None`."""
    if key not in _LIMITS:
        if (unit := parse_unit(label)) is None and label.strip("-"):
            warn(f"{key} is read without a unit, since {label!r} is none that astropy knows")
        return None if unit == u.one else unit
    if _SEXAGESIMAL_UNIT.fullmatch(label) or re.fullmatch(r"(?i)h|hr|hours?", label):
        return u.Unit("hourangle" if "h" in label.lower() else "deg")
    if re.fullmatch(r"(?i)-*|J?2000(\.0)?|ICRS", label):
        return None
    # Refuse an equinox such as B1950, which astropy would parse as a power of bytes.
    unit = None if re.match(r"[BJ]\d{4}", label) else parse_unit(label)
    if unit is None or not unit.is_equivalent("deg"):
        raise ValueError(f"{key} is in {label!r}: give J2000 or Galactic angles, such as degrees")
    return unit


def _number(text: str, key: str, unit: Any, has_decimal_commas: bool) -> float:
    """Return a cell's number, or its sexagesimal angle in ``unit``. It is NaN if that fails."""
    text = text.partition(" #")[0]
    if ("." if has_decimal_commas else ",") in text:  # it may group thousands
        return np.nan
    text = text.translate(_SIGNS)
    try:
        if key not in _LIMITS or not _SEXAGESIMAL.search(text):
            return float(re.sub(r"[dD](?=[-+]?\d)", "e", text))  # Fortran's exponents have a D
        # A capital S at the end means south, except after a capital M.
        text = text.lower() if "M" in text else text
        with quietly():
            angle = Angle(text.replace("''", '"'), unit or ("hourangle" if key == "ra" else "deg"))
        return float(angle.to_value(unit or u.deg))
    except (ValueError, OverflowError, u.UnitsError):
        return np.nan
