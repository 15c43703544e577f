"""Positions, profiles and spectra from the tables that users bring."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from saf_photutils.io.atomic import PathLike, expanded
from saf_photutils.io.catalog_files import format_of_content, read_catalog
from saf_photutils.io.frames import COLUMN_FRAME_KEY, stated_frame
from saf_photutils.io.typed_text import (
    Cells,
    Layout,
    Line,
    bare_rows,
    cells_under_header,
    find_columns,
    first_layout,
    no_such_columns,
    read_lines,
)
from saf_photutils.io.typed_values import SEXAGESIMAL, Values, parse_angles, parse_numbers

_EQUATORIAL: Layout = {
    "ra": (
        "raj2000",
        "ra_icrs",
        "radeg",
        "right_ascension",
        "alpha_j2000",
        "alphawin_j2000",
        "alpha",
        "α",
    ),
    "dec": (
        "dej2000",
        "decj2000",
        "de_icrs",
        "dedeg",
        "de",
        "declination",
        "delta_j2000",
        "deltawin_j2000",
        "delta",
        "δ",
    ),
}
_GALACTIC: Layout = {"l": ("glon",), "b": ("glat",)}
_PIXEL: Layout = {
    "x": ("x_centroid", "x_fit", "x_0", "x_init", "xpos"),
    "y": ("y_centroid", "y_fit", "y_0", "y_init", "ypos"),
}
_VOXEL: Layout = {**_PIXEL, "z": ("z_centroid", "zpos")}
# Source Extractor's pixel coordinates start at 1.
_SOURCE_EXTRACTOR: Layout = {
    f"{axis}_image": tuple(f"{axis}{kind}_image" for kind in ("win", "psf", "model", "peak"))
    for axis in "xy"
}

# A heading such as RAJ2000 or RA_ICRS is read as ICRS, whatever frame the table's meta states.
_MODERN_HEADING = re.compile(r"2000|icrs", re.IGNORECASE)

_OLD_FRAME = re.compile(r"\b(B1950|FK4)\b|\bequinox\W*19\d\d", re.IGNORECASE)
_STATE_IT = "To state another frame, use ECSV, FITS or VOTable."


def read_columns(path: PathLike, columns: Layout) -> dict[str, Values]:
    """Read columns of finite numbers from a text, ECSV, FITS or VOTable file.

    ``columns`` maps each name wanted to the other headings that it may have; case and punctuation
    do not matter. A text table with no headings must hold just these columns, in this order.
    A column with a unit comes back as a `~astropy.units.Quantity`.
    """
    path = expanded(path)
    table = _read_structured(path)
    with _naming(path):
        if table is not None:
            return _table_columns(table, [columns])
        lines = read_lines(path)
        cells = cells_under_header(lines, [columns]) or _unnamed_cells(lines, [columns])
        return {key: parse_numbers(key, cells) for key in columns}


def read_positions(
    path: PathLike, *, prefer_sky: bool = True, ndim: int = 2
) -> SkyCoord | NDArray[np.float64]:
    """Read sky positions, or zero-based pixel positions as an array of (x, y) rows.

    ``prefer_sky`` chooses between them if a table has both. With ``ndim`` of 1 or 3, only pixel
    positions are read.
    """
    if ndim != 2:
        return _positions(read_columns(path, dict(list(_VOXEL.items())[:ndim])))
    path = expanded(path)
    sky, pixel = [_EQUATORIAL, _GALACTIC], [_PIXEL, _SOURCE_EXTRACTOR]
    layouts = sky + pixel if prefer_sky else pixel + sky
    table = _read_structured(path)
    with _naming(path):
        if table is None:
            lines = read_lines(path)
            columns = _typed_positions(path, lines, layouts)
            if "ra" in columns and (
                old := _OLD_FRAME.search(" ".join(line.text for line in lines))
            ):
                message = (
                    f"{path} mentions {old[0]}, but its positions are taken as ICRS. {_STATE_IT}"
                )
                warnings.warn(message, AstropyUserWarning, stacklevel=2)
            return _positions(columns)
        coordinates = [column for column in table.itercols() if isinstance(column, SkyCoord)]
        has_pixels = any(find_columns(table.colnames, layout) for layout in pixel)
        if coordinates and (prefer_sky or not has_pixels):
            return coordinates[0]
        return _positions(_table_columns(table, layouts), table)


def sky_positions(table: Table) -> SkyCoord | None:
    """Return the positions in a table's equatorial or Galactic columns, if it has any."""
    layouts = [_EQUATORIAL, _GALACTIC]
    if not any(find_columns(table.colnames, layout) for layout in layouts):
        return None
    return SkyCoord(_positions(_table_columns(table, layouts), table))


def source_extractor_positions(table: Table) -> NDArray[np.float64] | None:
    """Return the zero-based (x, y) of a table with Source Extractor's columns, if it has them."""
    if find_columns(table.colnames, _SOURCE_EXTRACTOR) is None:
        return None
    return np.asarray(_positions(_table_columns(table, [_SOURCE_EXTRACTOR])))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _read_structured(path: Path) -> Table | None:
    """Read a FITS, ECSV or VOTable file, or a CSV from `write_catalog`; else return `None`."""
    if format_of_content(path):
        return read_catalog(path)
    with path.open("rb") as file:
        is_own_csv = b",saf_photutils FORMATV" in file.readline()
    return read_catalog(path, format="csv") if is_own_csv else None


def _table_columns(table: Table, layouts: Sequence[Layout]) -> dict[str, Values]:
    places = first_layout(table.colnames, layouts)
    if len(table) == 0:
        raise ValueError("it holds no rows")
    cells = {}
    for key, (index, unit) in places.items():
        column = table.columns[index]
        texts = np.where(getattr(column, "mask", False), "", np.asarray(column).astype(str))
        label = unit if column.unit is None else str(column.unit)
        cells[key] = Cells(texts.tolist(), [f"row {n + 1}" for n in range(len(table))], label)
    return _parsed(cells)


def _unnamed_cells(lines: list[Line], layouts: Sequence[Layout]) -> dict[str, Cells]:
    """The cells of a table with no headings, under the names of the first layout."""
    rows, keys = bare_rows(lines), list(layouts[0])
    if rows is None:
        first = next(i for i, line in enumerate(lines) if not line.is_comment)
        start = " / ".join(line.text[:80] for line in lines[max(first - 1, 0) : first + 1])
        raise no_such_columns(layouts, f"starts with {start!r}")
    if "ra" in keys and all(len(row) == 6 for _, row in rows):
        rows = [(number, [" ".join(row[:3]), " ".join(row[3:])]) for number, row in rows]
    for number, row in rows:
        if len(row) != len(keys):
            found = f"has no such headings, and {len(row)} values on line {number}"
            raise no_such_columns(layouts, found)
    places = [f"line {number}" for number, _ in rows]
    return {key: Cells([row[at] for _, row in rows], places, "") for at, key in enumerate(keys)}


def _typed_positions(path: Path, lines: list[Line], layouts: Sequence[Layout]) -> dict[str, Values]:
    if (cells := cells_under_header(lines, layouts)) is not None:
        return _parsed(cells)
    cells = _unnamed_cells(lines, [_EQUATORIAL, _GALACTIC, _PIXEL])
    if all(SEXAGESIMAL.search(text) for text in cells["ra"].texts):
        return _parsed(cells)
    pixels = _parsed({"x": cells["ra"], "y": cells["dec"]})
    warnings.warn(
        f"{path} has no headings, so its columns are taken as x and y in pixels. "
        "For degrees, add the line 'ra dec' at its top.",
        AstropyUserWarning,
        stacklevel=3,
    )
    return pixels


def _parsed(cells: dict[str, Cells]) -> dict[str, Values]:
    is_sky = set(cells) in (set(_EQUATORIAL), set(_GALACTIC))
    return {key: (parse_angles if is_sky else parse_numbers)(key, cells) for key in cells}


def _equatorial_frame(table: Table) -> Any:
    """The frame that a table states for its right ascensions, which is ICRS if it states none."""
    heading = table.colnames[first_layout(table.colnames, [_EQUATORIAL])["ra"][0]]
    own = stated_frame((table[heading].info.meta or {}).get(COLUMN_FRAME_KEY, {}))
    if own is None and not _MODERN_HEADING.search(heading):
        own = stated_frame(table.meta)
    return "icrs" if own is None else own


def _positions(
    columns: dict[str, Any], table: Table | None = None
) -> SkyCoord | NDArray[np.float64]:
    if "l" in columns:
        return SkyCoord(**columns, frame="galactic")
    if "ra" in columns:
        frame = "icrs" if table is None else _equatorial_frame(table)
        return SkyCoord(columns["ra"], columns["dec"], frame=frame)
    for key, values in columns.items():
        if getattr(values, "unit", u.pix) != u.pix:
            raise ValueError(f"{key} must be in pixels, not {values.unit}")
    first_pixel = 1 if "x_image" in columns else 0
    return np.column_stack([np.asarray(values) for values in columns.values()]) - first_pixel
