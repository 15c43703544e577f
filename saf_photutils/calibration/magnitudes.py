"""Add calibrated magnitudes to a catalogue."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from saf_photutils._arrays import Array
from saf_photutils.calibration.reference import fitted_zero_point
from saf_photutils.engine import SourceFlag
from saf_photutils.finders.arguments import as_numbers, describe
from saf_photutils.finders.table.columns import magnitudes
from saf_photutils.finders.table.given_fluxes import given_zero_point
from saf_photutils.finders.table.zero_points import (
    AB_OF_JANSKY,
    MAG,
    ZeroPoint,
    stated_zero_point,
)
from saf_photutils.io.catalog_table import Catalog

_NEEDED = ("flux", "flux_err", "snr", "flags")

# The S/N of the limiting magnitude.
_LIMIT_SNR = 5.0

# The flags of rows whose S/N is not that of a lone point source.
_NOT_PLAIN = ~(SourceFlag.POOR_FIT | SourceFlag.SCALE_LIMIT)


def calibrate(catalog: Table, reference: Any = None, *, column: str | None = None) -> QTable:
    """Return a copy of a catalogue with calibrated magnitudes. See :doc:`/magnitudes`.

    Parameters
    ----------
    catalog : `~astropy.table.Table`
        A finder's table, perhaps read from a file.
    reference : float, magnitude or `~astropy.table.Table`, optional
        The zero point, which is the magnitude of a ``total_flux`` of 1, or a table of stars with
        sky positions and magnitudes. Its stars are matched to the catalogue's, allowing for an
        offset of up to 15 FWHM and for wrong entries. By default, the image's unit or its header
        gives the zero point.
    column : str, optional
        The reference's column of magnitudes or of flux densities. It is needed unless one column
        is named ``mag``, or only one holds magnitudes.

    Returns
    -------
    `~astropy.table.QTable`
        The catalogue with ``calibrated_mag`` and ``calibrated_mag_err``, from ``total_flux`` or
        else ``flux``. Its ``meta`` has the zero point ``MAGZERO``, its error ``MAGZERR``, which the
        rows' errors leave out, the 5σ limit ``MAGLIM`` and the system ``MAGSYS``.

    Raises
    ------
    ValueError
        If nothing gives a zero point, or too few stars match.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import MatchedFinder, calibrate
    >>> image = np.random.default_rng(0).normal(size=(100, 100))
    >>> y, x = np.mgrid[-50:50, -50:50]
    >>> image += 100 * np.exp(-(x**2 + y**2) / 3.2)
    >>> table = calibrate(MatchedFinder(psf=3)(image), 25.0)
    >>> round(float(table["calibrated_mag"][0].value), 1), round(table.meta["MAGLIM"], 1)
    (17.5, 21.6)
    """
    if not isinstance(catalog, Table) or not set(_NEEDED) <= set(catalog.colnames):
        raise TypeError(
            f"catalog must be a finder's table, with {', '.join(_NEEDED)}, not {describe(catalog)}"
        )
    if column is not None and not isinstance(reference, Table):
        raise ValueError(f"column={column!r} needs a table as reference")
    table, sign = Catalog(catalog, copy=True), catalog.meta.get("SIGN", 1)
    name = "total_flux" if "total_flux" in table.colnames else "flux"
    (fluxes, unit), errors = as_numbers(table[name], name), _values(table, f"{name}_err")
    own = magnitudes(fluxes, (-1, 1) if sign == "both" else (int(sign),))
    errors = 2.5 / math.log(10) * errors * 10 ** (0.4 * own)
    by_unit, offsets = _from_flux_densities(table, fluxes)
    own += offsets
    if isinstance(reference, Table):
        zero = fitted_zero_point(table, own, errors, reference, column) if len(table) else None
    elif reference is not None:
        zero = given_zero_point(reference, "reference")
    elif (zero := by_unit or stated_zero_point(table.meta, unit)) is None and len(table):
        raise ValueError(
            "neither the image's unit nor its header gives a zero point: pass one, or a table of "
            "stars with sky positions and magnitudes"
        )
    table["calibrated_mag"] = (own + (zero.value if zero else 0)) << MAG
    table["calibrated_mag_err"] = errors << MAG
    if zero is None:
        return table
    table.meta.update(MAGZERO=zero.value, MAGZERR=zero.error, MAGSYS=zero.system)
    if math.isfinite(noise := _typical_noise(table)):
        table.meta["MAGLIM"] = zero.value - 2.5 * math.log10(_LIMIT_SNR * noise)
    return table


def _values(table: Table, name: str) -> Array:
    return as_numbers(table[name], name)[0]


def _from_flux_densities(table: Table, fluxes: Array) -> tuple[ZeroPoint | None, Array | float]:
    """Return the median AB zero point of ``flux_density``, and each row's offset from it.

    On a map of surface brightness, the zero point changes with the pixel's solid angle.
    """
    if "flux_density" not in table.colnames:
        return None, 0.0
    janskys = as_numbers(table["flux_density"].to(u.Jy), "flux_density")[0]
    zeros = AB_OF_JANSKY + magnitudes(janskys / np.where(fluxes == 0, np.nan, fluxes), (1,))
    if np.isnan(zeros).all():
        return None, 0.0
    typical = float(np.nanmedian(zeros))
    return ZeroPoint(typical, system="AB"), zeros - typical


def _typical_noise(table: Table) -> float:
    """Return the median flux over S/N of the fainter half of the lone sources, or NaN."""
    snr = _values(table, "snr")
    noises = _values(table, "flux") / np.where(snr == 0, np.nan, snr)
    is_usable = noises > 0
    if (is_plain := is_usable & (table["flags"] & _NOT_PLAIN == 0)).any():
        is_usable = is_plain
    faint = np.argsort(np.abs(snr[is_usable]))[: is_usable.sum() // 2 + 1]
    return float(np.median(noises[is_usable][faint])) if is_usable.any() else math.nan
