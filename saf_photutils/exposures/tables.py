"""The three tables of an `ExposureResult`."""

import math
import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from photutils.utils import NoDetectionsWarning

from saf_photutils._arrays import Array
from saf_photutils.engine import SourceFlag
from saf_photutils.exposures.alignment import Alignment
from saf_photutils.exposures.catalog import Found
from saf_photutils.exposures.ensemble import LightCurves
from saf_photutils.exposures.frames import Inspection
from saf_photutils.exposures.photometry import Measured
from saf_photutils.exposures.times import as_time
from saf_photutils.finders.table.columns import in_unit
from saf_photutils.io.catalog_table import Catalog, installed_name

# The flags of a source that hold on every exposure.
_LASTING_FLAGS = SourceFlag.BLENDED | SourceFlag.EXTENDED

# The columns that are proportional to each of a point's two fluxes.
_FLUX_COLUMNS = {"total_flux": ("flux_density",), "flux": ("amplitude", "integrated_flux")}


def source_table(
    found: Found, curves: LightCurves, is_defect: Array, used: list[int]
) -> tuple[QTable, Array]:
    """Return the stack's rows that the exposures confirm, and their indices in ``curves``."""
    table: Any = found.table
    is_kept = ~is_defect[found.rows] | (np.asarray(table["flags"]) & SourceFlag.SATURATED > 0)
    is_kept |= np.asarray(table["snr"]) < 0
    if "target" in table.colnames:
        is_kept |= np.asarray(table["target"]) >= 0
    table, rows = table[is_kept], found.rows[is_kept]
    if len(table) == 0:
        warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=3)
    table["id"] = np.arange(1, len(table) + 1)
    table["n_exposures"] = counts = np.isfinite(curves.flux[rows]).sum(axis=1)
    table["variability"] = curves.variability()[rows]
    # Where only some exposures overlap, the stack has another PSF than the one that was fitted.
    means, flags = curves.mean()[0][rows], np.asarray(table["flags"])
    is_partial = (counts < len(used)) & (flags & (SourceFlag.EXTENDED | SourceFlag.SATURATED) == 0)
    is_partial &= "FLUXRAD" not in table.meta
    for basis, names in _FLUX_COLUMNS.items():
        ratios = means / np.asarray(table[basis])
        ratios = np.where(is_partial & (ratios > 0), ratios, 1)
        for name in {basis, *names} & set(table.colnames):
            table[name] *= ratios
    table["mag"] -= 2.5 * np.log10(ratios)
    table.meta |= {"NCOMBINE": len(used), "REFEXP": used[0]}
    return table, rows


def photometry_table(
    sources: Any, rows: Array, used: list[int], measured: list[Measured], curves: LightCurves
) -> QTable:
    """Return a row for each source and usable exposure, in that order."""
    order, unit = np.argsort(used), getattr(sources["flux"], "unit", None)
    y, x = np.stack([measured[i].points["position"][rows].T for i in order], axis=-1)
    flags = np.column_stack([measured[i].points["flags"][rows] for i in order])
    flags |= np.asarray(sources["flags"])[:, np.newaxis] & int(_LASTING_FLAGS)
    columns = {
        "id": np.repeat(np.asarray(sources["id"]), len(used)),
        "exposure": np.tile(np.sort(used), len(rows)),
        installed_name("x_centroid"): x.ravel(),
        installed_name("y_centroid"): y.ravel(),
        "flux": in_unit(curves.flux[np.ix_(rows, order)].ravel(), unit),
        "flux_err": in_unit(curves.error[np.ix_(rows, order)].ravel(), unit),
        "flags": flags.ravel(),
    }
    return Catalog(columns, copy=False)


def exposure_table(
    names: list[str],
    inspections: dict[int, Inspection],
    reasons: dict[int, str],
    used: list[int],
    measured: list[Measured],
    curves: LightCurves,
) -> QTable:
    """Return a row for each exposure, with NaN for what was not measured."""

    def column(indices: Any, values: Any, blank: Any = np.nan) -> Array:
        full = np.full(len(names), blank)
        full[list(indices)] = list(values)
        return full

    seen, alignments = inspections.values(), [each.alignment for each in measured]
    x, y, rotation, magnification, mirrored = np.transpose([_similarity(a) for a in alignments])
    columns = {
        "exposure": np.arange(len(names)),
        "file": names,
        "time": as_time(column(inspections, (each.timing.mjd for each in seen))),
        "psf_fwhm": column(inspections, (each.fwhm for each in seen)),
        "flux_scale": column(used, curves.scales),
        "sky": column(used, (each.sky for each in measured)),
        "airmass": column(inspections, (each.airmass for each in seen)),
        "x_shift": column(used, x),
        "y_shift": column(used, y),
        "rotation": column(used, rotation) << u.deg,
        "magnification": column(used, magnification),
        "mirrored": column(used, mirrored, False),
        "n_stars": column(used, (each.n_stars for each in alignments), 0),
        "alignment_rms": column(used, (each.rms for each in alignments)),
        "used": column(used, [True] * len(used), False),
        "reason": [reasons.get(index, "") for index in range(len(names))],
    }
    return QTable(columns)


def _similarity(alignment: Alignment) -> tuple[float, ...]:
    """Return the shift, rotation, magnification and parity at the reference's centre."""
    transform = alignment.transform
    (y, x), matrix = (
        (transform(transform.center) - transform.center)[0],
        transform.jacobians(transform.center)[0],
    )
    # A mirrored exposure has its x reversed before it is turned.
    parity = np.sign(np.linalg.det(matrix))
    (yy, yx), (xy, xx) = matrix * [1, parity]
    return x, y, math.degrees(math.atan2(yx - xy, xx + yy)), transform.magnification, parity < 0
