"""Writers and readers of FITS, VOTable and CSV catalogues.

Each file carries a description (see ``description.py``): one line of text with the types, units,
frames and ``meta`` that the format itself may lose.
"""

import csv
import io
import re
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import MaskedColumn, Table

from saf_photutils.io.description import Description, from_text, put_together, take_apart, to_text
from saf_photutils.io.frames import COLUMN_FRAME_KEY, coosys_attributes, frame_cards
from saf_photutils.io.headers import with_inherited

_DESCRIPTION_KEY = "SAFDESC"
_FITS_KEY = re.compile(r"[A-Z0-9_-]{1,8}")
_FITS_STRUCTURE_KEY = re.compile(
    r"SIMPLE|XTENSION|EXTEND|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|T[A-Z]+\d+|END|CONTINUE"
    r"|COMMENT|HISTORY|BSCALE|BZERO|CHECKSUM|DATASUM|ZIMAGE"
)
_FRAME_KEYS = ("RADESYS", "RADECSYS", "EQUINOX")
_EQUATORIAL = re.compile(r"ICRS|(eq_)?FK[45]")
_UCDS = {
    "sky_centroid.ra": "pos.eq.ra;meta.main",
    "sky_centroid.dec": "pos.eq.dec;meta.main",
    "sky_centroid.l": "pos.galactic.lon",
    "sky_centroid.b": "pos.galactic.lat",
}
# A spreadsheet takes a cell that starts with one of these for a formula, so an apostrophe is put
# before it. A leading apostrophe is escaped too, since reading removes one.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def write_fits(table: Table, path: Path) -> None:
    """A binary table with ``meta`` as cards, and the description in the primary header."""
    bare, description = take_apart(table, keep_mixins=True)
    _label_units(bare, description, "fits")
    for column in bare.itercols():
        if isinstance(column, np.ndarray) and column.dtype.kind == "U":
            _check_ascii(column)
    buffer = io.BytesIO()
    bare.write(buffer, format="fits", serialize_method={MaskedColumn: "data_mask"})
    buffer.seek(0)
    with fits.open(buffer) as hdulist:
        for key, value in table.meta.items():
            if (card := _card(key, value)) is not None:
                hdulist[1].header.append(card)
                if type(card.value) is type(value) and card.value == value:
                    del description["meta"][key]
        frame = frame_cards(sky.frame) if (sky := _main_positions(table)) is not None else {}
        # These cards are for other programs: reading takes them out again.
        description["meta"] |= {key: table.meta[key] for key in frame if key in table.meta}
        description["frame_cards"] = list(frame)
        hdulist[1].header.update(frame)
        hdulist[0].header[_DESCRIPTION_KEY] = to_text(description)
        hdulist.writeto(path)


def _main_positions(table: Table) -> SkyCoord | None:
    """The column whose frame a FITS header is to state: ``sky_centroid``, or else the first."""
    names = sorted(table.colnames, key=lambda name: name != "sky_centroid")
    return next((table[name] for name in names if isinstance(table[name], SkyCoord)), None)


def _check_ascii(column: Any) -> None:
    for text in map(str, np.asarray(column).flat):
        if not text.isascii():
            raise ValueError(f"column {column.name!r} holds {text!r}, and FITS takes only ASCII")


def _card(key: Any, value: Any) -> fits.Card | None:
    """The card as it will be read back, or `None` if FITS cannot hold this key or value."""
    if not _FITS_KEY.fullmatch(str(key)) or _FITS_STRUCTURE_KEY.fullmatch(str(key)):
        return None
    if isinstance(value, str):
        value = re.sub(r"[^ -~]", lambda character: ascii(character[0])[1:-1], value)
    elif not isinstance(value, int | float | np.number | np.bool_) or not np.isfinite(value):
        return None
    card = fits.Card.fromstring(fits.Card(key, value).image)
    try:
        card.verify("exception")
    except fits.VerifyError:
        return None
    return card


def read_fits(path: Path) -> Table:
    """Read the first table of a FITS file."""
    with fits.open(path, memmap=False) as hdulist:
        description = from_text(hdulist[0].header.get(_DESCRIPTION_KEY, ""))
        tables = [hdu for hdu in hdulist if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise ValueError("it holds no table")
        # In Source Extractor's FITS_LDAC, the first table is only the image's header.
        hdu = min(tables, key=lambda each: each.name == "LDAC_IMHEAD")
        index, header = hdulist.index(hdu), with_inherited(hdu.header, hdulist[0].header)
        names = hdu.columns.names
    table = Table.read(path, format="fits", hdu=index, mask_invalid=False, character_as_bytes=False)
    if description is not None:
        for key in description.get("frame_cards", ()):
            table.meta.pop(key, None)
        return put_together(table, description)
    table.meta |= {key: header[key] for key in _FRAME_KEYS if key in header}
    for number, name in enumerate(names, start=1):
        own = {"RADESYS": header.get(f"RADE{number}"), "EQUINOX": header.get(f"EQUI{number}")}
        if any(own.values()) and name in table.colnames:
            table[name].meta[COLUMN_FRAME_KEY] = own
    return table


def write_votable(table: Table, path: Path) -> None:
    """A VOTable with the description in an ``INFO`` element."""
    bare, description = take_apart(table, keep_mixins=False)
    _label_units(bare, description, "vounit")
    for name, column in list(bare.columns.items()):
        # VOTable has no int8, and no unsigned integer wider than a byte.
        if column.dtype.kind in "iu" and (column.dtype.kind == "u") != (column.dtype.itemsize == 1):
            bare[name] = column.astype(np.int64)
        if name in _UCDS:
            bare[name].meta["ucd"] = _UCDS[name]
    document = votable.from_table(bare)
    for number, (name, facts) in enumerate(description["sky"].items(), start=1):
        if attributes := coosys_attributes(table[name].frame):
            system = votable.tree.CooSys(ID=f"frame{number}", **attributes)
            document.resources[0].coordinate_systems.append(system)
            for field in document.get_first_table().fields:
                if field.name in facts["columns"]:
                    field.ref = system.ID
    document.infos.append(votable.tree.Info(name=_DESCRIPTION_KEY, value=to_text(description)))
    document.to_xml(str(path))


def read_votable(path: Path) -> Table:
    """Read the first table of a VOTable."""
    document = votable.parse(str(path), verify="ignore")
    texts = [info.value for info in document.infos if info.name == _DESCRIPTION_KEY]
    description = from_text(texts[0]) if texts else None
    element = document.get_first_table()
    table = element.to_table(use_names_over_ids=True)
    if description is not None:
        return put_together(table, description)
    systems = {
        system.ID: {"RADESYS": system.system, "EQUINOX": system.equinox}
        for system in document.iter_coosys()
    }
    unclaimed = dict(systems)
    for field, column in zip(element.fields, table.itercols(), strict=True):
        if field.ref in systems:
            column.meta[COLUMN_FRAME_KEY] = systems[field.ref]
            unclaimed.pop(field.ref, None)
    # An equatorial system that no column refers to is the whole table's, if it is the only one.
    equatorial = [own for own in unclaimed.values() if _EQUATORIAL.fullmatch(str(own["RADESYS"]))]
    if len(equatorial) == 1:
        table.meta |= {key: value for key, value in equatorial[0].items() if value}
    return table


def _label_units(bare: Table, description: Description, standard: str) -> None:
    """Set each column's unit in ``bare``, for other programs, if ``standard`` can express it."""
    for name, facts in description["columns"].items():
        try:
            unit = u.Unit(facts.get("unit", ""))
            spelled = u.Unit(unit.to_string(standard), format=standard)
        except (ValueError, u.UnitsError):
            continue
        if "unit" in facts and spelled == unit:
            bare[name].unit = unit


def write_csv(table: Table, path: Path) -> None:
    """Plain CSV. It has no comments, so the description is the heading of an empty last column."""
    bare, description = take_apart(table, keep_mixins=False)
    columns = [_cells(column) for column in bare.itercols()]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*map(_as_text, bare.colnames), to_text(description)])
        writer.writerows((*row, "") for row in zip(*columns, strict=True))


def _cells(column: Any) -> list[str]:
    if column.ndim > 1:
        raise ValueError(f"column {column.name!r} has shape {column.shape}, which CSV cannot hold")
    cells = np.asarray(column).astype(str)
    cells[np.ma.getmaskarray(column)] = ""
    return [_as_text(cell) for cell in cells] if column.dtype.kind == "U" else cells.tolist()


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell


def read_csv(path: Path) -> Table:
    """Read CSV, with or without a description."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        headings, *rows = (row for row in csv.reader(file) if any(map(str.strip, row)))
    description = next(filter(None, map(from_text, headings)), None)
    if description is None:
        if any("saf_photutils" in cell for row in [headings, *rows[:9]] for cell in row):
            raise ValueError("its first row is no longer the comma-separated one that was written")
        return Table.read(path, format="ascii.csv", encoding="utf-8-sig")
    if short := next((row for row in rows if not 0 <= len(headings) - len(row) <= 1), None):
        raise ValueError(f"the row {','.join(short)!r} does not match its {len(headings)} headings")
    bare = Table()
    for index, heading in enumerate(headings):
        if heading and from_text(heading) is None:
            name = heading.strip().removeprefix("'")
            cells = [row[index] if index < len(row) else "" for row in rows]
            bare[name] = _parse_cells(cells, description["columns"].get(name, {}).get("type"))
    return put_together(bare, description)


def _parse_cells(cells: list[str], dtype: str | None) -> MaskedColumn:
    values: Any
    if dtype in ("str", None):
        values = np.array([cell.removeprefix("'") for cell in cells], dtype=str)
    elif dtype == "bool":
        values = np.array([cell.strip().lower() == "true" for cell in cells], dtype=bool)
    else:
        values = np.array([cell or "0" for cell in cells], dtype=str).astype(dtype)
    return MaskedColumn(values, mask=[not cell for cell in cells])
