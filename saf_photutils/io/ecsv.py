"""ECSV files, without losing the rows whose first cell starts with a comment sign."""

import io
import re
from pathlib import Path

from astropy.table import Table


def write_ecsv(table: Table, path: Path) -> None:
    """Write ECSV, which holds units, sky positions and ``meta`` by itself."""
    buffer = io.StringIO(newline="")
    table.write(buffer, format="ascii.ecsv")
    path.write_text(_quoted(buffer.getvalue(), r"#[^\s]*"), encoding="utf-8", newline="")


def read_ecsv(path: Path) -> Table:
    """Read ECSV. Among the rows, a comment needs a space after its ``#``."""
    text = _quoted(path.read_text(encoding="utf-8-sig"), r"#[^\s,#]+")
    return Table.read(text.split("\n"), format="ascii.ecsv")


def _quoted(text: str, cell: str) -> str:
    """Put quotes around ``cell`` wherever it starts a row below the header."""
    *header, rows = re.split(r"(?m)^(# schema: .*\n)", text, maxsplit=1)
    if not header:
        return text
    pattern = rf'(?m)^({cell})|^# .*|"[^"]*"'
    return "".join(header) + re.sub(pattern, lambda own: f'"{own[1]}"' if own[1] else own[0], rows)
