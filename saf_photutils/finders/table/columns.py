"""The engine's columns as a catalogue, with units, sky positions and the settings."""

import math
from itertools import product
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from saf_photutils._arrays import Array
from saf_photutils.engine import Artifact, Columns, Plan, group_numbers, psf_widths
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.job.request import sought_signs
from saf_photutils.finders.job.selection import in_order_asked
from saf_photutils.finders.settings.constructor import snr_cut
from saf_photutils.finders.table.flux_density import jansky_per_flux
from saf_photutils.finders.table.meta import catalog_meta
from saf_photutils.finders.table.on_sky import pixel_areas, sky_columns
from saf_photutils.io.catalog_table import Catalog, installed_name
from saf_photutils.io.units import unmarked

_AXES = ("major_fwhm", "minor_fwhm", "orientation")


def amplitude_unit(job: Job) -> u.UnitBase | None:
    """Return the data's unit, over those of the exposure and the SED."""
    observation = job.observation
    unit = observation.unit
    for divisor in (observation.exposure_unit, getattr(job.settings.sed, "unit", None)):
        # An SED's unit says nothing about data that has none.
        if divisor is not None and (unit is not None or divisor is observation.exposure_unit):
            unit = (u.one if unit is None else unit) / unmarked(divisor)
    return unit


def in_unit(values: Any, unit: u.UnitBase | None) -> Any:
    """Attach ``unit`` to values. A dimensionless ratio such as mK / K becomes a plain factor."""
    if unit is None:
        return values
    simple = unit.decompose() if unit.is_equivalent(u.one) and unit != u.one else None
    return values << unit if simple is None else (simple.scale * values) << u.one


def build_table(
    job: Job,
    plan: Plan | None,
    columns: Columns,
    scale_like: Any = None,
    *,
    has_limits: bool = False,
) -> Catalog:
    """Return the catalogue. ``scale_like``, if given, sets the unit of the ``scale`` column."""
    settings, geometry = job.settings, job.geometry
    n, ndim = columns["position"].shape
    unit, axes = amplitude_unit(job), "xyz"[:ndim]
    table: dict[str, Any] = {"id": np.arange(1, n + 1)}
    for axis, values in zip(axes, columns["position"].T[::-1], strict=True):
        table[installed_name(f"{axis}_centroid") if ndim == 2 else f"{axis}_centroid"] = values
    if ndim == 2:
        table |= {name: columns[name] for name in ("sharpness", "roundness1", "roundness2")}
    table[installed_name("n_pixels")] = np.full(n, math.prod(job.footprint.shape))
    table["peak"] = in_unit(columns["peak"], job.observation.unit)
    table["flux"] = in_unit(columns["flux"], unit)
    table["mag"] = magnitudes(np.asarray(table["flux"]), sought_signs(settings))
    table["daofind_mag"] = magnitudes(_over_cut(job, columns), (-1, 1))
    table |= {
        name: in_unit(columns[name], unit) for name in ("amplitude", "amplitude_err", "flux_err")
    }
    table["snr"] = columns["snr"]
    if scale_like is None:
        scale_like = job.scale if settings.scales is None else settings.scales
    table["scale"] = geometry.from_pixels(job.reported_scales(columns["scale"]), scale_like)
    spread = columns["scale"] * columns.get("log_scale_err", 0 * columns["snr"])
    table["scale_err"] = geometry.from_pixels(spread, scale_like)
    table["n_scales"] = columns["n_scales"]
    for axis, values in zip(axes, columns["position_err"].T[::-1], strict=True):
        table[f"{axis}_centroid_err"] = values
    table["flags"] = columns["flags"]
    if geometry.has_sky:
        table["sky_centroid"] = geometry.to_sky(columns["position"], _reaches(columns))
        jacobians = geometry.jacobians(columns["position"], _reaches(columns))
        area = pixel_areas(jacobians)
        table["integrated_flux"] = table["flux"] * area
        table["integrated_flux_err"] = table["flux_err"] * area
    if settings.psf is not None and settings.scales is not None:
        table["extent_snr"] = columns.get("extent_snr", np.full(n, np.nan))
    table["reduced_chi2"] = columns["reduced_chi2"]
    if job.request.shape.is_learnt or (job.request.shape.varies and job.request.seeks_points):
        table["psf_fwhm"] = psf_widths(job.request.shape, columns["position"])
    table |= _best_model(job, columns)
    if job.request.is_counts:
        table["ts"] = columns.get("ts", np.full(n, np.nan))
    if has_limits:
        table["flux_upper_limit"] = in_unit(columns["flux_upper_limit"], unit)
    table |= _surroundings(job, columns)
    if geometry.has_sky:
        table |= sky_columns(job, columns, jacobians)
    contiguous = {
        name: np.ascontiguousarray(v) if type(v) is np.ndarray else v for name, v in table.items()
    }
    return Catalog(contiguous, meta=catalog_meta(job, plan), copy=False)


def empty_table(job: Job, plan: Plan | None) -> Catalog:
    """Return a catalogue with every column and no row."""
    nowhere = np.empty((0, len(job.frame.shape)))
    return build_table(job, plan, in_order_asked({}, nowhere, np.empty(0)))


def keep_labels(catalog: QTable, positions: Table) -> None:
    """Give a catalogue the ``id`` and ``name`` of the positions that it measured, in any case."""
    headings = {heading.lower(): heading for heading in positions.colnames}
    if "id" in headings:
        catalog.replace_column("id", positions[headings["id"]])
    if "name" in headings:
        catalog.add_column(positions[headings["name"]], name="name", index=1)


def _reaches(columns: Columns) -> Array:
    """Return how many pixels beyond the projection's limb each centroid may lie.

    It is two FWHM, or 0 for a row with no FWHM, such as a given position with no data.
    """
    return 2 * np.nan_to_num(columns.get("fwhm", np.zeros(len(columns["position"]))))


def _best_model(job: Job, columns: Columns) -> dict[str, Any]:
    """Return the columns of size, total flux, flux density and band flux that apply to the job."""
    (n, ndim), unit, observation = columns["position"].shape, amplitude_unit(job), job.observation
    table: dict[str, Any] = {}

    def column(name: str, *width: int) -> Array:
        # Where no position has data, the engine gives no columns.
        return columns[name] if name in columns else np.full((n, *width), np.nan)

    has_sizes, suffixes = job.request.seeks_points and ndim == 2, ("", "_err")
    if has_sizes:
        table["extent_snr"] = column("extent_snr")
        table |= {f"total_flux{s}": in_unit(column(f"total_flux{s}"), unit) for s in suffixes}
        for (axis, name), suffix in product(enumerate(_AXES), suffixes):
            table[name + suffix] = column(f"axes{suffix}", 3)[:, axis]
        table |= {
            f"orientation{s}": np.degrees(table[f"orientation{s}"]) << u.deg for s in suffixes
        }
    if (factors := jansky_per_flux(job, unit, columns["position"], _reaches(columns))) is not None:
        flux = "total_flux" if has_sizes else "flux"
        table |= {f"flux_density{s}": factors * column(flux + s) << u.Jy for s in suffixes}
    bands = observation.frame.bands if job.request.lists_bands else ()
    for index, suffix in product(range(len(bands)), suffixes):
        fluxes = column(f"band_fluxes{suffix}", len(bands))[:, index]
        table[f"band_flux_{index + 1}{suffix}"] = _in_band_unit(job, index, fluxes)
    return table


def _in_band_unit(job: Job, index: int, fluxes: Array) -> Any:
    """Return one band's fluxes in the unit that the band came in, over that of the exposure."""
    observation = job.observation
    unit = None if observation.unit is None else observation.band_units[index]
    if observation.exposure_unit is not None:
        unit = (u.one if unit is None else unit) / observation.exposure_unit
    fluxes = fluxes / observation.frame.bands[index].data.factor
    return fluxes if unit is None else fluxes << unit


def _surroundings(job: Job, columns: Columns) -> dict[str, Any]:
    """Return the columns of the local sky, the group and the apertures."""
    positions, n = columns["position"], len(columns["position"])
    table = {
        "local_bkg": in_unit(columns.get("local_bkg", np.full(n, np.nan)), job.observation.unit),
        "group_id": group_numbers(positions, columns["isophote"])
        if "isophote" in columns
        else np.arange(1, n + 1),
    }
    count = len(job.apertures.radii) if job.apertures else 0
    for index, suffix in product(range(count), ("", "_err")):
        fluxes = columns.get(f"aperture_flux{suffix}", np.full((n, count), np.nan))[:, index]
        table[f"aperture_flux_{index + 1}{suffix}"] = _in_band_unit(job, 0, fluxes)
    return table


def artifact_table(artifacts: list[Artifact], ndim: int) -> QTable:
    """Return the table of rejected artifacts, in order of falling |S/N|."""
    artifacts = sorted(artifacts, key=lambda each: -abs(each.snr))
    positions = np.reshape([each.centre for each in artifacts], (-1, ndim))
    table = dict(zip("xyz", positions.T[::-1], strict=False))
    table["n_pixels"] = np.array([len(each.pixels) for each in artifacts], int)
    table["snr"] = np.array([each.snr for each in artifacts], float)
    table["kind"] = np.array([each.kind for each in artifacts], str)
    return QTable(table)


def magnitudes(values: Array, signs: tuple[int, ...]) -> Array:
    """Return -2.5 log₁₀ |value|, or NaN for a value that has none of the ``signs``."""
    sizes = np.abs(values) if len(signs) > 1 else signs[0] * values
    return np.asarray(-2.5 * np.log10(np.where(sizes > 0, sizes, np.nan)))


def _over_cut(job: Job, columns: Columns) -> Array:
    """Return each source's height over the threshold, or else its S/N over the cut."""
    if "threshold" not in columns:
        return columns["snr"] / (snr_cut(job.settings) or np.nan)
    thresholds = np.where(columns["threshold"] > 0, columns["threshold"], np.nan)
    return np.asarray(columns["height"] * columns.get("exposure", 1) / thresholds)
