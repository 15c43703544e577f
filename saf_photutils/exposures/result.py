"""What `find_in_exposures` returns, and its file."""

from __future__ import annotations

import io
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from astropy.table import QTable
from astropy.time import Time
from astropy.timeseries import TimeSeries
from astropy.wcs import WCS

from saf_photutils._version import __version__
from saf_photutils.exposures.plots import plot_light_curve, plot_night
from saf_photutils.exposures.times import as_mjd, as_time
from saf_photutils.io.atomic import PathLike, atomic_path
from saf_photutils.io.catalog_table import Catalog
from saf_photutils.io.description import VERSION_KEY, check_version
from saf_photutils.io.headers import quietly
from saf_photutils.io.own_fits import opened_as
from saf_photutils.io.units import header_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXPOSURES_FORMAT_VERSION = 1

_TABLES = ("sources", "photometry", "exposures")

# The card of each extension that holds its ``meta``, as JSON.
_META_KEY = "SAFMETA"

# FITS holds only printable ASCII, so other characters are percent-encoded, as are its quotes.
_PLAIN = "".join(sorted(set(map(chr, range(32, 127))) - set("%'&")))


@dataclass(frozen=True, eq=False, repr=False)
class ExposureResult:
    """The sources of many exposures, as `find_in_exposures` returns them.

    The tables' columns are listed in :doc:`/exposures`.

    Attributes
    ----------
    sources : `~astropy.table.QTable`
        A row for each source, on the reference's pixels and flux scale.
    photometry : `~astropy.table.QTable`
        A row for each source and usable exposure, on that flux scale.
    exposures : `~astropy.table.QTable`
        A row for each exposure, usable or not.
    stack : `~astropy.nddata.NDData`
        The weighted mean of the exposures, with the reference's pixels, WCS, sky and flux scale.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import GaussianProfile, MatchedFinder, datasets, find_in_exposures
    >>> sky, _ = datasets.make_sources((99, 99), GaussianProfile(3), 8, amplitudes=99, seed=1)
    >>> find_in_exposures(MatchedFinder(), np.random.default_rng(0).normal([sky, sky / 2]))
    <ExposureResult: 8 sources in 2 of 2 exposures>
    """

    sources: QTable
    photometry: QTable
    exposures: QTable
    stack: NDData

    def __repr__(self) -> str:
        used = f"{np.count_nonzero(self.exposures['used'])} of {len(self.exposures)}"
        return f"<ExposureResult: {len(self.sources)} sources in {used} exposures>"

    def light_curve(self, id: int) -> TimeSeries | QTable:  # noqa: A002
        """Return one source's rows of ``photometry``, with the time and the airmass.

        Parameters
        ----------
        id : int
            The source's ``id``.

        Returns
        -------
        `~astropy.timeseries.TimeSeries` or `~astropy.table.QTable`
            A time series in order of time or, if an exposure has no time, a table in theirs.
        """
        if np.ndim(id) or id not in self.sources["id"]:
            raise ValueError(f"no source has id={id!r}: the ids are in sources['id']")
        curve = QTable(self.photometry[self.photometry["id"] == id])
        exposures = self.exposures[np.asarray(curve["exposure"])]
        curve["airmass"], mjd = exposures["airmass"], as_mjd(exposures["time"])
        if np.isnan(mjd).any():
            return curve
        order = np.argsort(mjd, kind="stable")
        return TimeSeries(curve[order], time=as_time(mjd[order]))

    def plot(self, id: int | None = None, figure: Figure | None = None) -> Figure:  # noqa: A002
        """Draw a summary of the exposures, or one light curve.

        Parameters
        ----------
        id : int, optional
            The source whose light curve is drawn. The default draws the stack, each source's
            scatter, and each exposure's flux scale, seeing and sky.
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw on. The default is a new one.

        Returns
        -------
        `~matplotlib.figure.Figure`
            The figure.
        """
        if id is None:
            return plot_night(self.sources, self.photometry, self.exposures, self.stack, figure)
        return plot_light_curve(self.light_curve(id), figure)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the tables and the stack as the extensions of a FITS file, for `read`.

        Parameters
        ----------
        path : path
            The file. A write that fails leaves any old one whole.
        overwrite : bool, optional
            Whether to replace a file that exists.
        """
        cards = {"CREATOR": f"saf_photutils {__version__}", VERSION_KEY: EXPOSURES_FORMAT_VERSION}
        stack, header = self.stack, fits.Header({_META_KEY: _meta_card(self.stack.meta)})
        with atomic_path(path, overwrite=overwrite) as temporary, quietly():
            if isinstance(stack.wcs, WCS):
                header.extend(stack.wcs.to_header(relax=True))
            if stack.unit is not None:
                header["BUNIT"] = stack.unit.to_string()
            hdus: list[Any] = [
                fits.PrimaryHDU(header=fits.Header(cards)),
                fits.ImageHDU(stack.data, header, "SCI"),
            ]
            hdus.append(fits.ImageHDU(stack.uncertainty.array, name="ERR"))
            hdus += [_as_hdu(getattr(self, name), name) for name in _TABLES]
            fits.HDUList(hdus).writeto(temporary)

    @classmethod
    def read(cls, path: PathLike) -> ExposureResult:
        """Read a result that `write` wrote.

        Parameters
        ----------
        path : path
            The FITS file.

        Returns
        -------
        ExposureResult
            The result, with the units, times, sky positions and ``meta`` that it had.

        Raises
        ------
        ValueError
            If the file is of another kind, damaged, or in the format of a later release.
        """
        with opened_as(path, "an ExposureResult") as hdus:
            sources, photometry, exposures = (hdus[name] for name in _TABLES)
            check_version(hdus[0].header.get(VERSION_KEY), EXPOSURES_FORMAT_VERSION)
            tables = Catalog(_as_table(sources)), Catalog(_as_table(photometry))
            return cls(*tables, _as_table(exposures), _as_stack(hdus))


def _encoded(text: str) -> str:
    return quote(text, _PLAIN, errors="surrogateescape")


def _meta_card(meta: Any) -> str:
    return _encoded(json.dumps(dict(meta), default=str)).replace(" ", "%20")


def _as_hdu(table: QTable, name: str) -> fits.BinTableHDU:
    plain, buffer = QTable(table, copy=False), io.BytesIO()
    for key, column in table.columns.items():
        if isinstance(column, Time):
            plain[key] = as_mjd(column)
        elif isinstance(column, np.ndarray) and column.dtype.kind == "U":
            plain[key] = list(map(_encoded, column))
    plain.meta = {"EXTNAME": name.upper(), _META_KEY: _meta_card(table.meta)}
    # Only the table's own writer stores sky positions, and the units that FITS lacks.
    plain.write(buffer, format="fits")
    return fits.HDUList.fromstring(buffer.getvalue())[1]


def _as_table(hdu: Any) -> QTable:
    table = QTable.read(hdu, mask_invalid=False, character_as_bytes=False)
    table.meta = json.loads(unquote(hdu.header[_META_KEY]))
    for key, column in list(table.columns.items()):
        if key == "time":
            table[key] = as_time(np.asarray(column, float))
        elif isinstance(column, np.ndarray) and column.dtype.kind in "US":
            table[key] = [unquote(text.rstrip(), errors="surrogateescape") for text in column]
    return table


def _as_stack(hdus: fits.HDUList) -> NDData:
    data, header = hdus["SCI"].data.astype(np.float32), hdus["SCI"].header
    return NDData(
        data,
        StdDevUncertainty(hdus["ERR"].data.astype(np.float32)),
        np.isnan(data),
        WCS(header) if "CRPIX1" in header else None,
        json.loads(unquote(header[_META_KEY])),
        header_unit(header),
    )
