"""ECSV files, without losing the rows that start with a comment sign."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from astropy.table import Table
from astropy.table.meta import get_header_from_yaml

# The first cell of a row that ECSV's readers would take for a comment.
_LEADING_HASH = r"^\s*(#[^{delimiter}\r\n]*)"


def write_ecsv(table: Table, path: Path) -> None:
    """Write ECSV, which holds units, sky positions and ``meta`` by itself."""
    buffer = io.StringIO(newline="")
    table.write(buffer, format="ascii.ecsv")
    header, last_line, body = re.split(r"(?m)^(# schema: .*\n)", buffer.getvalue(), maxsplit=1)
    lines, is_in_quotes = [], False
    for line in io.StringIO(body, newline=""):
        lines.append(line if is_in_quotes else _quoted(line, " "))
        is_in_quotes ^= line.count('"') % 2 == 1
    path.write_text(header + last_line + "".join(lines), encoding="utf-8", newline="")


def read_ecsv(path: Path) -> Table:
    """Read ECSV. Among the rows, a line that starts with ``#`` is kept if it is a valid row."""
    lines = path.read_text(encoding="utf-8-sig").split("\n")
    is_comment = [line.lstrip().startswith("#") for line in lines]
    start = next((at for at, line in enumerate(lines) if line.strip() and not is_comment[at]), 0)
    if any(is_comment[start:]):
        stripped = [line.lstrip()[1:] for line in lines[1:start] if not line.startswith("##")]
        header = get_header_from_yaml(stripped)
        delimiter = header.get("delimiter", " ")
        lines[start:] = [
            _quoted(line, delimiter) if hashed and _is_row(line, delimiter, header) else line
            for line, hashed in zip(lines[start:], is_comment[start:], strict=True)
        ]
    return Table.read(lines, format="ascii.ecsv")


def _quoted(line: str, delimiter: str) -> str:
    return re.sub(_LEADING_HASH.format(delimiter=delimiter), r'"\1"', line)


def _is_row(line: str, delimiter: str, header: dict[str, Any]) -> bool:
    """Whether a line has a cell for each column, and a number wherever the header expects one."""
    cells = next(csv.reader([line.strip()], delimiter=delimiter, skipinitialspace=True))
    kinds = [column["datatype"] for column in header["datatype"]]
    try:
        for cell, kind in zip(cells, kinds, strict=True):
            if kind != "string" and cell not in ("", "True", "False"):
                complex(cell)
    except ValueError:
        return False
    return True
