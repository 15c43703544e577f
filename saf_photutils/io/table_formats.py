"""FITS, VOTable and CSV catalogues, which astropy writes.

What a format cannot hold goes into one line of text, the description (see ``description.py``).
"""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from saf_photutils.io.description import from_text, put_together, take_apart, to_text
from saf_photutils.io.frames import COLUMN_FRAME_KEY, coosys_attributes, frame_cards
from saf_photutils.io.headers import FRAME_KEYS, with_inherited

_DESCRIPTION_KEY = "SAFDESC"
_FITS_KEY = re.compile(r"[A-Z0-9_-]{1,8}")
_FITS_STRUCTURE_KEY = re.compile(
    r"SIMPLE|XTENSION|EXTEND|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|T[A-Z]+\d+|END|CONTINUE"
    r"|COMMENT|HISTORY|BSCALE|BZERO|CHECKSUM|DATASUM|ZIMAGE"
)
_EQUATORIAL = re.compile(r"ICRS|(eq_)?FK[45]")
_UCDS = {
    "sky_centroid.ra": "pos.eq.ra;meta.main",
    "sky_centroid.dec": "pos.eq.dec;meta.main",
    "sky_centroid.l": "pos.galactic.lon",
    "sky_centroid.b": "pos.galactic.lat",
}
# A spreadsheet takes a cell that starts with one of these for a formula, so an apostrophe is put
# before it. A leading apostrophe is escaped too, since reading removes one.
_FORMULA = re.compile(r"^(?=[-=+@\t\r'])")


def write_fits(table: Table, path: Path) -> None:
    """A binary table with ``meta`` as cards, and the description in the primary header."""
    bare, description = take_apart(table, "fits")
    for name, facts in list(description["columns"].items()):
        if facts["type"] == "str" and not all(map(str.isascii, np.asarray(bare[name]).flat)):
            raise ValueError(f"column {name!r} has special letters, and FITS takes only ASCII")
        held = {"type"} if bare[name].unit is None else {"type", "unit"}
        if set(facts) == held and facts["type"] not in ("int8", "float16", "str"):
            del description["columns"][name]
    for key, value in table.meta.items():
        if (card := _card(key, value)) is not None:
            bare.meta[key] = card.value
            if type(card.value) is type(value) and card.value == value:
                del description["meta"][key]
    # The frame's cards are for other programs: reading takes them out again.
    names = sorted(table.colnames, key=lambda name: name != "sky_centroid")
    skies = [table[name] for name in names if isinstance(table[name], SkyCoord)]
    frame = frame_cards(skies[0].frame) if skies else {}
    description["meta"] |= {key: table.meta[key] for key in frame if key in table.meta}
    description["frame_cards"] = list(frame)
    bare.meta |= frame
    buffer = io.BytesIO()
    bare.write(buffer, format="fits", serialize_method={MaskedColumn: "data_mask"})
    hdulist = fits.HDUList.fromstring(buffer.getvalue())
    hdulist[0].header[_DESCRIPTION_KEY] = to_text(description)
    hdulist.writeto(path)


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
    for name, column in list(table.columns.items()):
        if isinstance(column, np.ndarray) and not column.dtype.isnative:
            table[name] = column.astype(column.dtype.newbyteorder("="))
    if description is not None:
        for key in description.get("frame_cards", ()):
            table.meta.pop(key, None)
        return put_together(table, description)
    table.meta |= {key: header[key] for key in FRAME_KEYS if key in header}
    for number, name in enumerate(names, start=1):
        own = {"RADESYS": header.get(f"RADE{number}"), "EQUINOX": header.get(f"EQUI{number}")}
        if any(own.values()) and name in table.colnames:
            table[name].meta[COLUMN_FRAME_KEY] = own
    return table


def write_votable(table: Table, path: Path) -> None:
    """A VOTable with the description in an ``INFO`` element."""
    from astropy.io import votable

    bare, description = take_apart(table, "vounit")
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
    from astropy.io import votable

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


def write_csv(table: Table, path: Path) -> None:
    """Plain CSV. It has no comments, so the description is the heading of an empty last column."""
    bare, description = take_apart(table, None)
    for name, column in bare.columns.items():
        if column.ndim > 1:
            raise ValueError(f"column {name!r} has shape {column.shape}, which CSV cannot hold")
        if column.dtype.kind == "U":
            texts = [_FORMULA.sub("'", text) for text in np.asarray(column).tolist()]
            bare[name] = MaskedColumn(texts, mask=np.ma.getmaskarray(column), dtype=str)
    bare[to_text(description)] = MaskedColumn(np.zeros(len(bare)), mask=True)
    names = [_FORMULA.sub("'", name) for name in bare.colnames]
    with path.open("w", newline="", encoding="utf-8") as file:
        bare.write(file, format="ascii.csv", names=names, strip_whitespace=False)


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
