"""Spectra from the package's ECSV files, and from users' tables."""

import numpy as np
from astropy.table import Table

from saf_photutils.io.atomic import PathLike, expanded
from saf_photutils.io.catalog_files import format_of_content
from saf_photutils.io.description import VERSION_KEY, check_version
from saf_photutils.io.ecsv import read_ecsv
from saf_photutils.io.user_tables import read_columns
from saf_photutils.spectra.base import Spectrum
from saf_photutils.spectra.measured import MeasuredSpectrum
from saf_photutils.spectra.models import PowerLawSpectrum, TabulatedSpectrum
from saf_photutils.spectra.writing import KIND_KEY, SPECTRUM_FORMAT_VERSION

_HEADINGS = {"q": ("k", "wavenumber"), "power": ("p", "pq", "pk")}


def read_spectrum(path: PathLike) -> Spectrum:
    """Read a spectrum that ``spectrum.write`` made, or any table of wavenumber and power.

    Parameters
    ----------
    path : path
        The file. Another program's table needs the columns ``q``, in radians a pixel, and
        ``power``, or just two columns with no headings.

    Returns
    -------
    Spectrum
        The spectrum that was written, or else a `TabulatedSpectrum`.

    Examples
    --------
    >>> import tempfile
    >>> from saf_photutils import PowerLawSpectrum, read_spectrum
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     PowerLawSpectrum(3, amplitude=2).write(f"{folder}/cirrus.ecsv")
    ...     read_spectrum(f"{folder}/cirrus.ecsv")
    PowerLawSpectrum(gamma=3.0, amplitude=2.0, white=0.0)
    """
    path = expanded(path)
    try:
        table = read_ecsv(path) if format_of_content(path) == "ecsv" else Table()
        if KIND_KEY in table.meta:
            check_version(table.meta.get(VERSION_KEY), SPECTRUM_FORMAT_VERSION)
            return _from_table(table)
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise ValueError(f"cannot read {path} as a spectrum: {error}") from error
    columns = read_columns(path, _HEADINGS)
    try:
        spectrum = TabulatedSpectrum(columns["q"], columns["power"])
        if np.median(spectrum.q) > 2 * np.pi:
            raise ValueError(
                f"q runs to {spectrum.q[-1]:g}, but must be in radians a pixel. For multipoles, "
                "use TabulatedSpectrum.from_cl or --cl"
            )
    except ValueError as error:
        raise ValueError(f"cannot read {path} as a spectrum: {error}") from error
    return spectrum


def _from_table(table: Table) -> Spectrum:
    meta, kind = table.meta, table.meta[KIND_KEY]
    if kind == "power_law":
        return PowerLawSpectrum(meta["GAMMA"], meta["AMPLITUD"], meta["WHITE"])
    if kind == "tabulated":
        return TabulatedSpectrum(table["q"], table["power"])
    if kind != "measured":
        raise ValueError(f"{KIND_KEY} = {kind!r} is not a kind of spectrum")
    power = np.asarray(table["power"])
    anisotropy = None
    if "ANISO" in meta:
        anisotropy = np.ones(meta["ANISO"]["shape"])
        anisotropy.ravel()[meta["ANISO"]["modes"]] = meta["ANISO"]["factors"]
    return MeasuredSpectrum(
        table["q"], power[:, None, None] if power.ndim == 1 else power, anisotropy
    )
