"""Catalogues to and from files."""

import re
from pathlib import Path

from astropy.table import Table

from saf_photutils.io.atomic import PathLike, atomic_path, expanded
from saf_photutils.io.catalog_table import Catalog
from saf_photutils.io.description import CATALOG_FORMAT_VERSION, VERSION_KEY, check_version
from saf_photutils.io.ecsv import read_ecsv, write_ecsv
from saf_photutils.io.headers import quietly
from saf_photutils.io.table_formats import (
    read_csv,
    read_fits,
    read_votable,
    write_csv,
    write_fits,
    write_votable,
)

SUFFIXES = {
    "ecsv": (".ecsv",),
    "fits": (".fits", ".fit", ".fits.gz"),
    "votable": (".vot", ".xml", ".votable"),
    "csv": (".csv",),
}
_WRITERS = {"ecsv": write_ecsv, "fits": write_fits, "votable": write_votable, "csv": write_csv}
_READERS = {"ecsv": read_ecsv, "fits": read_fits, "votable": read_votable, "csv": read_csv}
# How the first line of each format starts. Only our own CSV can be told.
_SIGNATURES = {
    "ecsv": rb"# %ECSV",
    "fits": rb"SIMPLE  =|\x1f\x8b",
    "votable": rb"<\?xml|<VOTABLE",
    "csv": rb".*,saf_photutils FORMATV",
}


def write_catalog(
    table: Table, path: PathLike, *, format: str | None = None, overwrite: bool = False
) -> None:
    """Write a catalogue so that `read_catalog` restores its units, sky positions and ``meta``.

    A write that fails leaves any old file whole.

    Parameters
    ----------
    table : `~astropy.table.Table`
        The catalogue. It is not modified.
    path : str or path-like
        The file to write.
    format : {"ecsv", "fits", "votable", "csv"}, optional
        By default the suffix decides: ``.ecsv``, ``.fits``, ``.vot`` or ``.xml``, or ``.csv``.
    overwrite : bool, optional
        Whether to replace an existing file.

    Examples
    --------
    >>> import tempfile
    >>> import astropy.units as u
    >>> from astropy.table import QTable
    >>> from saf_photutils.io import read_catalog, write_catalog
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_catalog(QTable({"flux": [2.5] * u.Jy}), f"{folder}/sources.csv")
    ...     read_catalog(f"{folder}/sources.csv")["flux"]
    <Quantity [2.5] Jy>
    """
    if not isinstance(table, Table):
        hint = " (a finder returns None when it finds nothing)" if table is None else ""
        raise TypeError(f"table must be an astropy Table, not {type(table).__name__}{hint}")
    writer = _WRITERS[_named_format(format) if format else format_of_suffix(path)]
    versioned = table.copy(copy_data=False)
    versioned.meta = {**table.meta, VERSION_KEY: CATALOG_FORMAT_VERSION}
    with atomic_path(path, overwrite=overwrite) as temporary, quietly():
        try:
            writer(versioned, temporary)
        except ValueError as error:
            raise ValueError(f"cannot write {path}: {error}") from error


def read_catalog(path: PathLike, *, format: str | None = None) -> Catalog:
    """Read a catalogue made by `write_catalog`, or by the table's own ``write``.

    Parameters
    ----------
    path : str or path-like
        The file to read.
    format : {"ecsv", "fits", "votable", "csv"}, optional
        By default the file's first bytes decide, or else its suffix.

    Returns
    -------
    `~astropy.table.QTable`
        With the column names of both photutils 2 and photutils 3.

    Raises
    ------
    ValueError
        If the file is damaged, or in the format of a later release.

    Examples
    --------
    >>> import tempfile
    >>> from astropy.table import QTable
    >>> from saf_photutils.io import read_catalog
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     QTable({"x_centroid": [7.5]}).write(f"{folder}/sources.ecsv")
    ...     float(read_catalog(f"{folder}/sources.ecsv")["xcentroid"][0])
    7.5
    """
    path = expanded(path)
    found = format_of_content(path)
    format = _named_format(format) if format else found or format_of_suffix(path)
    try:
        with quietly():
            table = _READERS[format](path)
            check_version(table.meta.get(VERSION_KEY, CATALOG_FORMAT_VERSION))
            return Catalog(table, copy=False)
    except Exception as error:  # the parsers of four formats and YAML share no base class
        raise ValueError(f"cannot read {path} as {format}: {error}") from error


def format_of_suffix(path: PathLike) -> str:
    """The catalogue format that a file's name stands for."""
    for name, suffixes in SUFFIXES.items():
        if str(path).lower().endswith(suffixes):
            return name
    known = ", ".join(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
    raise ValueError(f"cannot tell the format of {path}: give the format, or end it in {known}")


def format_of_content(path: Path) -> str | None:
    """The format that a file's first bytes identify, or `None`, as for plain text."""
    with path.open("rb") as file:
        start = file.read(2**16).removeprefix(b"\xef\xbb\xbf").lstrip()
    return next((name for name, sign in _SIGNATURES.items() if re.match(sign, start)), None)


def _named_format(format: str) -> str:
    name = str(format).lower().removeprefix("ascii.")
    if name not in SUFFIXES:
        raise ValueError(f"format must be one of {', '.join(SUFFIXES)}, not {format!r}")
    return name
