"""Find the headings in a table of plain text, and the rows under them."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator

from saf_photutils.io.headers import warn

# In order of precedence. Next to a tab, semicolon or bar, a comma is more likely a decimal sign.
_SEPARATORS = "\t;|, "
# A spreadsheet's #N/A or #DIV/0! is a cell, and no comment.
_COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?])([#%!]+|//)")
_NUMBER = re.compile(r"[\s\"]*([-+−]?[.,]?\d|#N/A|#[A-Z/0]+[!?])")
_SPACED_ANGLES = re.compile(r"(?<!\S)(\d\d?) (\d\d?) ([\d.]+) ([-+]?\d\d?) (\d\d?) ([\d.]+)(?!\S)")
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum|mean|average|median", re.IGNORECASE)

#: Returns the positions of the columns sought among some headings, or none if one is missing.
Seeker = Callable[[list[str]], list[int]]


def split_table(lines: list[str], seek: Seeker) -> tuple[list[str], dict[int, list[str]]]:
    """Return the headings, of which there may be none, and each row's cells by its line number."""
    start, separator, names = _headings(lines, seek)
    places, rows, commented = seek(names), {}, {}
    remaining = enumerate(lines[start:], start + 1)
    for number, line in remaining:
        sign = _COMMENT.match(line)
        cells = _cells([line] if sign else _continued(number, line, remaining), separator)
        if separator == " " and len(cells) == (len(names) or 2) + 4:
            cells = _SPACED_ANGLES.sub(r"\1:\2:\3 \4:\5:\6", " ".join(cells)).split()
        if sign:
            is_name = places and 0 not in places and line[sign.end() :][:1].strip()
            if (
                is_name
                and len(cells) == len(names)
                and any(_NUMBER.match(cells[n]) for n in places)
            ):
                commented[number] = cells
        elif cells != names and re.search(r"[^\W_]", "".join(cells)):
            rows[number] = cells
    if rows and commented:
        message = (
            f"line {min(commented)} is taken for a comment: to keep it, put its name in quotes"
        )
        warn(message)
    return names, _checked(rows or commented, names, separator, lines[start - 1])


def _continued(number: int, line: str, remaining: Iterator[tuple[int, str]]) -> Iterator[str]:
    """Yield a line, and then as many more as a quoted cell with line breaks asks for."""
    yield line
    yield from (f" {text}" for _, text in remaining)
    raise ValueError(f"line {number} opens a quote that is never closed")


def _cells(lines: Iterable[str], separator: str) -> list[str]:
    """Return one row's cells, without padding and without empty ones or a remark at the end."""
    lines = (re.sub(r"\s", " ", line) if separator == " " else line for line in lines)
    cells = [c.strip() for c in next(csv.reader(lines, delimiter=separator, skipinitialspace=True))]
    cells = cells[: cells.index("#", 1)] if "#" in cells[1:] and separator == " " else cells
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split(line: str, separator: str) -> list[str]:
    text = line[sign.end() :] if (sign := _COMMENT.match(line)) else line
    # A unit in brackets belongs to the name before it.
    return _cells([re.sub(r"(?<=\w) +(?=[(\[])", "", text)], separator)


def _headings(lines: list[str], seek: Seeker) -> tuple[int, str, list[str]]:
    """Return the number of lines above the rows, the rows' separator, and the headings."""
    names: list[str] = []
    start, order = 0, _SEPARATORS
    for number, line in enumerate(lines, start=1):
        fitting = [sign for sign in _SEPARATORS if seek(_split(line, sign))]
        # A title may mention the columns too, so the last such line above the rows counts.
        if fitting and not (
            names and _COMMENT.match(line) and not _COMMENT.match(lines[start - 1])
        ):
            start, names, order = number, _split(line, fitting[0]), fitting[0] + _SEPARATORS
        elif names and re.search(r"\d", line) and not _COMMENT.match(line):
            alike = [sign for sign in order if len(_split(line, sign)) == len(names)]
            return start, order[0] if order[0] in line or not alike else alike[0], names
    if names:
        return start, order[0], names
    start = next((at for at, line in enumerate(lines) if _NUMBER.match(line)), 1)
    row = "".join(lines[start : start + 1]).strip()
    has_decimal_commas = re.fullmatch(r"\S+,\d\S*( +\S+)+", row)
    separator = next((sign for sign in order if sign in row and not has_decimal_commas), " ")
    # Words above the numbers are a title, unless there is one for each column.
    above = next((line for line in reversed(lines[:start]) if re.search(r"\w", line)), "")
    is_remark = _COMMENT.match(above) and not re.search(r"[(\[]", above)  # unless it has a unit
    is_heading = len(_split(above, separator)) == len(_split(row, separator)) and not is_remark
    return start, separator, _split(above, separator) if is_heading else []


def _checked(
    rows: dict[int, list[str]], names: list[str], separator: str, heading: str
) -> dict[int, list[str]]:
    """Return the rows with one cell for each column, or raise if a cell could be misplaced."""
    if not rows:
        raise ValueError("it holds no rows")
    width = len(names or rows[min(rows)])
    # R's write.table puts a name before each row, with no heading above it.
    if names and heading.startswith('"') and max(map(len, rows.values())) == width + 1:
        rows = {number: cells[1:] for number, cells in rows.items()}
    may_be_short = separator != " " and "" not in names
    for number, cells in rows.items():
        if len(cells) > width or (len(cells) < width and not may_be_short):
            raise ValueError(f"line {number} has {len(cells)} values for {width} columns")
    if _SUMMARY.fullmatch(label := rows[max(rows)][0]):
        raise ValueError(f"line {max(rows)} starts with {label!r}, so it is not data: remove it")
    return {number: cells + [""] * (width - len(cells)) for number, cells in rows.items()}
