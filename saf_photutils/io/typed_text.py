"""Split hand-typed and spreadsheet text tables into named columns of strings."""

import codecs
import csv
import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from astropy.utils.exceptions import AstropyUserWarning

from saf_photutils.io.units import parse_unit

# A layout maps each column wanted to the other headings that it may have.
Layout = Mapping[str, Sequence[str]]

# In order of precedence. Next to a tab, semicolon or bar, a comma is more likely a decimal sign.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT_STARTS = ("#", "%", "!", "//")
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)
_RULE_OR_EMPTY = re.compile(r"[-=+|_:,;\s\"]*|```\w*")
# A spreadsheet's error value, such as #N/A. It starts like a comment, but is a cell.
_FAILED_FORMULA = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)")
_SUMMARY_LABEL = re.compile(r"((grand|sub) ?)?(totals?|sum)|mean|average|median", re.IGNORECASE)
_BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_NUMERIC = re.compile(r"[-+]?[.,]?\d[-+\d.,:\shmsde°'\"′″]*|[-+]?(nan|inf)", re.IGNORECASE)
_SEXAGESIMAL_PARTS = 3
# A line of Source Extractor's header, such as "2 X_IMAGE Object position along x [pixel]". The
# column numbers jump after a vector column.
_LISTED_COLUMN = re.compile(r"(\d{1,6}) ([A-Z][A-Z0-9_]+)(?: [^\[]*(?:\[(.*)\])?)?")
_TAKEN_FOR_COMMENT = "a comment: put its name in double quotes to keep it"


class Line(NamedTuple):
    """A non-blank line and its number. ``text`` has any leading comment sign removed."""

    number: int
    text: str
    is_comment: bool
    #: The line with its comment sign.
    whole: str


class Cells(NamedTuple):
    """One column: its cells' text, their places (such as "line 3") and its heading's unit."""

    texts: list[str]
    places: list[str]
    unit: str


class _Header(NamedTuple):
    layout: Layout
    places: dict[str, tuple[int, str]]  # each wanted column's position and unit
    width: int


def read_lines(path: Path) -> list[Line]:
    """The lines of a text file in any common encoding, without blank or ruled lines."""
    lines = []
    for number, text in enumerate(_decode(path.read_bytes()).splitlines(), start=1):
        # Runs of spaces mean no more than one, and would make the patterns here backtrack.
        line = re.sub(" +", " ", text.translate(_LOOKALIKES)).strip(" ")
        start = line.lstrip('\t"')
        is_comment = start.startswith(_COMMENT_STARTS) and not _FAILED_FORMULA.match(start)
        content = line.lstrip("#%!/ \t") if is_comment else line
        if not _RULE_OR_EMPTY.fullmatch(content):
            lines.append(Line(number, content, is_comment, line))
    return lines


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a spreadsheet or an archive: save the table as CSV")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", errors="replace")
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is not a text table: save it as UTF-8 text")
    return text


def find_columns(names: Sequence[str], layout: Layout) -> dict[str, tuple[int, str]] | None:
    """The position and unit of each wanted column among ``names``, or `None` if one is missing."""
    headings = [_readings(name) for name in names]
    places = {}
    for key, aliases in layout.items():
        for alias in map(_plain, (key, *aliases)):
            found = [(at, units[alias]) for at, units in enumerate(headings) if alias in units]
            if len(found) > 1:
                found = [place for place in found if names[place[0]] in (key, *aliases)]
                if len(found) != 1:
                    raise ValueError(f"more than one of its columns could be {key!r}")
            if found:
                places[key] = found[0]
                break
        else:
            return None
    # In "P(k)", the bracket holds the name of the other column, and no unit.
    others = {_BRACKETED_UNIT.sub(r"\1", names[at].strip()) for at, _ in places.values()}
    return {key: (at, "" if unit in others else unit) for key, (at, unit) in places.items()}


def _readings(heading: str) -> dict[str, str]:
    """Map each normalised name that a heading may mean to its unit, as "ra" to "deg"."""
    readings = {_plain(heading): ""}
    if match := _BRACKETED_UNIT.fullmatch(heading.strip()):
        readings[_plain(match[1])] = match[2].strip()
    elif match := re.fullmatch(r"(.+?)[_ /]+(deg|degrees|arcmin|arcsec|px|pix|pixels?)", heading):
        readings[_plain(match[1])] = match[2]
    return readings


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def cells_under_header(lines: list[Line], layouts: Sequence[Layout]) -> dict[str, Cells] | None:
    """The columns of the first layout that a header row names, or `None` if no row does."""
    if listed := _listed_columns(lines):
        return _listed_cells(lines, listed, layouts)
    header, start = None, 0
    for index, line in enumerate(lines):
        # Take the last heading row before the data, since a title may mention the columns too.
        if (candidate := _as_header(line, layouts)) is not None:
            if header is None or not line.is_comment or lines[start - 1].is_comment:
                header, start = candidate, index + 1
        elif header is not None and not line.is_comment and re.search(r"\d", line.text):
            break
    if header is None:
        return None
    repeated = lines[start - 1].text
    body = _data_lines([line for line in lines[start:] if line.text != repeated], header, repeated)
    if not body:
        raise ValueError(f"it has no rows below the headings on line {lines[start - 1].number}")
    separator = _separator(body[-1].text, header.width, repeated)
    places = header.places
    if units := _as_unit_row(_split(body[0].text, separator), places):
        places, body = units, body[1:]
        if not body:
            raise ValueError("it has no rows below its headings and their units")
    rows = [_row(line, separator, header) for line in body]
    where = [f"line {line.number}" for line in body]
    if _SUMMARY_LABEL.fullmatch(label := rows[-1][0].rstrip(":")):
        raise ValueError(f"{where[-1]} starts with {label!r}, so it is not data: remove that row")
    return {
        key: Cells([row[at] for row in rows], where, unit) for key, (at, unit) in places.items()
    }


def _listed_columns(lines: list[Line]) -> dict[int, re.Match[str]]:
    """Parse Source Extractor's header of one line for each column, keyed by zero-based column."""
    matches = (_LISTED_COLUMN.fullmatch(line.text) for line in lines if line.is_comment)
    listed = {int(match[1]) - 1: match for match in takewhile(bool, matches) if match}
    return listed if 0 in listed and len(listed) > 1 else {}


def _listed_cells(
    lines: list[Line], listed: dict[int, re.Match[str]], layouts: Sequence[Layout]
) -> dict[str, Cells]:
    names = [match[2] for match in listed.values()]
    places = first_layout(names, layouts)
    rows = {f"line {line.number}": line.text.split() for line in lines if not line.is_comment}
    if not rows:
        raise ValueError("it holds no rows")
    for where, row in rows.items():
        if len(row) <= max(listed):
            raise ValueError(f"{where} has {len(row)} values for {max(listed) + 1} columns")
    columns = {key: list(listed)[index] for key, (index, _) in places.items()}
    return {
        key: Cells([row[at] for row in rows.values()], list(rows), listed[at][3] or "")
        for key, at in columns.items()
    }


def first_layout(names: Sequence[str], layouts: Sequence[Layout]) -> dict[str, tuple[int, str]]:
    """The result of `find_columns` for the first layout that fits. Raise if none does."""
    for layout in layouts:
        if places := find_columns(names, layout):
            return places
    raise no_such_columns(layouts, f"has {', '.join(names)}")


def no_such_columns(layouts: Sequence[Layout], found: str) -> ValueError:
    """The error for a table that has none of the layouts. ``found`` says what it has."""
    wanted = ", or ".join(" and ".join(layout) for layout in layouts)
    return ValueError(f"it needs columns headed {wanted}, but {found}")


def _data_lines(lines: list[Line], header: _Header, headings: str) -> list[Line]:
    """The data rows, including those whose first cell starts with a comment sign, as in ``#1``.

    Such a line may instead be a row that was commented out. If that is ambiguous, a warning says
    which was assumed.
    """
    plain = [line for line in lines if not line.is_comment]
    has_integer_ids = any(re.match(r"\d+\b(?!\.)", line.text) for line in plain)
    are_all_signed = not plain
    doubtful: dict[bool, list[int]] = {True: [], False: []}
    for line in lines:
        if line.is_comment and _reads_as_row(
            row := line._replace(text=line.whole), header, headings
        ):
            is_sure = line.whole.startswith('"') or are_all_signed
            is_kept = is_sure or (line.text[0].isdecimal() and not has_integer_ids)
            if is_kept:
                plain.append(row)
            if not is_sure:
                doubtful[is_kept].append(line.number)
    for is_kept, numbers in doubtful.items():
        if numbers:
            taken = (
                "a row: put a space after the sign to skip it" if is_kept else _TAKEN_FOR_COMMENT
            )
            others = f" (and {len(numbers) - 1} more)" * (len(numbers) > 1)
            message = (
                f"line {numbers[0]}{others} starts with a comment sign, and is taken for {taken}"
            )
            warnings.warn(message, AstropyUserWarning, stacklevel=2)
    return sorted(plain)


def _reads_as_row(line: Line, header: _Header, headings: str) -> bool:
    """Whether a comment line parses as a row: a name like ``#1``, and a number where wanted."""
    wanted = [at for at, _ in header.places.values()]
    if 0 in wanted or not re.match(r'\s*"?[#%!/]+[^#%!/\s]', line.text):
        return False
    try:
        cells = _row(line, _separator(line.text, header.width, headings), header)
    except ValueError:
        return False
    return any(_NUMERIC.fullmatch(cells[at]) for at in wanted)


def _as_header(line: Line, layouts: Sequence[Layout]) -> _Header | None:
    for separator in [each for each in _SEPARATORS if each in line.text] or [" "]:
        names = _headings(line.text, separator)
        for layout in layouts:
            if (places := find_columns(names, layout)) is not None:
                return _Header(layout, places, len(names))
    return None


def _headings(text: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        text = re.sub(r"\s*([(\[].*?[)\]])", lambda unit: unit[1].replace(" ", "\0"), text)
    return [name.replace("\0", " ") for name in _split(text, separator)]


def _separator(row: str, width: int, header: str) -> str:
    present = [separator for separator in _SEPARATORS if separator in row]
    fitting = [separator for separator in present if len(_split(row, separator)) == width]
    shared = [separator for separator in present if separator in header]
    return [*(each for each in fitting if each in shared), *fitting, *shared, *present, " "][0]


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not a text table: {error}") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_comment(text: str) -> str:
    return re.sub(r"\s+#.*", "", text)


def _as_unit_row(
    cells: list[str], places: dict[str, tuple[int, str]]
) -> dict[str, tuple[int, str]] | None:
    units = {key: "".join(cells[at : at + 1]).strip("()[]") for key, (at, _) in places.items()}
    texts = [text for text in units.values() if text.strip("-")]
    is_unit = [is_sexagesimal_label(text) or parse_unit(text) is not None for text in texts]
    if not texts or not all(is_unit) or any(map(_NUMERIC.fullmatch, texts)):
        return None
    return {
        key: (at, units[key] if units[key] in texts else own) for key, (at, own) in places.items()
    }


def is_sexagesimal_label(unit: str) -> bool:
    """Whether a heading's unit is one such as ``hms`` or ``dd:mm:ss``."""
    return re.fullmatch(r"[hd]+\W?m+\W?[s.]+", unit.strip('"'), re.IGNORECASE) is not None


def _row(line: Line, separator: str, header: _Header) -> list[str]:
    # A # may start a comment or be part of a name.
    for text in (_without_comment(line.text), line.text):
        cells = _split(text, separator)
        if separator == " " and set(header.layout) == {"ra", "dec"}:
            cells = _join_sexagesimal(cells, header)
        # With spaces as separators, a missing cell would silently shift the later ones.
        last_wanted = max(at for at, _ in header.places.values())
        least = header.width if separator == " " else last_wanted + 1
        if least <= len(cells) <= header.width:
            return cells
    raise ValueError(
        f"line {line.number} has {len(cells)} values for {header.width} columns: {line.text!r}"
    )


def _join_sexagesimal(cells: list[str], header: _Header) -> list[str]:
    if len(cells) != header.width + 2 * (_SEXAGESIMAL_PARTS - 1):
        return cells
    for at, _ in sorted(header.places.values()):
        cells[at : at + _SEXAGESIMAL_PARTS] = [" ".join(cells[at : at + _SEXAGESIMAL_PARTS])]
    return cells


def bare_rows(lines: list[Line]) -> list[tuple[int, list[str]]] | None:
    """The (line number, cells) of each row of a table, or `None` if the table has headings."""
    body = [
        line._replace(text=_without_comment(line.text)) for line in lines if not line.is_comment
    ]
    if not body:
        raise ValueError("it holds no rows")
    last = re.sub(r"\s*,\s+", ",", body[-1].text)
    spaced_decimal_commas = re.fullmatch(r"\S+,\d\S*( +\S+,\d\S*)+", last)
    separator = " " if spaced_decimal_commas else next((s for s in _SEPARATORS if s in last), " ")
    rows = [(line.number, _split(line.text, separator)) for line in body]
    is_data = [
        any(_NUMERIC.fullmatch(cell) or _FAILED_FORMULA.match(cell) for cell in cells[:1])
        for _, cells in rows
    ]
    if not any(is_data):
        return None
    first = is_data.index(True)
    # Words above the numbers are a title, unless there is one for each column.
    above = [line for line in lines if line.number < rows[first][0]][-1:]
    for line in above:
        names = _headings(line.text, separator)
        # A comment that gives a unit is a heading too, and that unit must not be lost.
        has_unit = any(unit for name in names for unit in _readings(name).values())
        if len(names) == len(rows[first][1]) and (has_unit or not line.is_comment):
            return None
    return rows[first:]
