"""A spectrum's table as an ECSV file."""

from typing import Any

from astropy.table import Table

from saf_photutils._version import __version__
from saf_photutils.io.atomic import PathLike, atomic_path
from saf_photutils.io.description import VERSION_KEY
from saf_photutils.io.ecsv import write_ecsv

SPECTRUM_FORMAT_VERSION = 1

#: The key of ``meta`` that names the kind of spectrum.
KIND_KEY = "SPECTRUM"


def write_spectrum(
    kind: str, columns: dict[str, Any], meta: dict[str, Any], path: PathLike, *, overwrite: bool
) -> None:
    """Write a spectrum's columns, with the parameters of its kind in ``meta``."""
    head = {VERSION_KEY: SPECTRUM_FORMAT_VERSION, "VERSION": __version__, KIND_KEY: kind}
    with atomic_path(path, overwrite=overwrite) as temporary:
        write_ecsv(Table(columns, meta=head | meta), temporary)
