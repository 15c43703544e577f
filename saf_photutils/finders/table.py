"""The engine's columns as a catalogue, with units, sky positions and the settings."""

from typing import Any

import astropy
import astropy.units as u
import numpy as np
import photutils
import scipy

from saf_photutils._arrays import Array
from saf_photutils._version import __version__
from saf_photutils.engine import Columns, Plan
from saf_photutils.finders.job import Job
from saf_photutils.finders.validators import describe
from saf_photutils.io.catalog_table import Catalog, installed_name
from saf_photutils.io.description import CATALOG_FORMAT_VERSION, VERSION_KEY
from saf_photutils.profiles.sampled import VaryingPSF

# Each setting's key in ``meta``. Those that cannot change a result are left out.
_KEYS = {
    "threshold": "THRESH",
    "fwhm": "FWHM",
    "ratio": "RATIO",
    "theta": "THETA",
    "sigma_radius": "SIGRAD",
    "n_sigma": "NSIGMA",
    "profile": "PROFILE",
    "psf": "PSF",
    "refine_psf": "REFINE",
    "scales": "SCALES",
    "min_scales": "MINSCAL",
    "flux_radius": "FLUXRAD",
    "spectrum": "SPECTRUM",
    "sign": "SIGN",
    "discretize": "DISCRET",
    "ndim": "NDIM",
    "statistic": "STATIST",
    "sed": "SED",
    "wavelet": "WAVELET",
    "exclude_border": "EXCLBORD",
    "n_brightest": "NBRIGHT",
    "peak_max": "PEAKMAX",
    "xycoords": "XYCOORDS",
    "min_separation": "MINSEP",
    "scale_threshold": "SCALETHR",
    "sharpness_range": "SHARPRNG",
    "roundness_range": "ROUNDRNG",
}
_VERSIONS = {"ASTROPY": astropy, "PHOTUTIL": photutils, "NUMPY": np, "SCIPY": scipy}


def amplitude_unit(job: Job) -> u.UnitBase | None:
    """Return the data's unit, over those of the exposure and the SED."""
    observation = job.observation
    unit = observation.unit
    for divisor in (observation.exposure_unit, getattr(job.settings.sed, "unit", None)):
        # An SED's unit says nothing about data that has none.
        if divisor is not None and (unit is not None or divisor is observation.exposure_unit):
            unit = (u.one if unit is None else unit) / divisor
    return unit


def in_unit(values: Any, unit: u.UnitBase | None) -> Any:
    """Return values with a unit, which is freed of any factor such as that of mK / K."""
    if unit is None:
        return values
    simple = unit.decompose() if unit.is_equivalent(u.one) and unit != u.one else None
    return values << unit if simple is None else (simple.scale * values) << u.one


def build_table(job: Job, plan: Plan | None, columns: Columns, scale_like: Any = None) -> Catalog:
    """Return the catalogue. ``scale_like`` has the unit of the scales, if not the settings'."""
    settings, geometry = job.settings, job.geometry
    n, ndim = columns["position"].shape
    unit, axes = amplitude_unit(job), "xyz"[:ndim]
    table: dict[str, Any] = {"id": np.arange(1, n + 1)}
    for axis, values in zip(axes, columns["position"].T[::-1], strict=True):
        table[installed_name(f"{axis}_centroid") if ndim == 2 else f"{axis}_centroid"] = values
    if ndim == 2:
        table |= {name: columns[name] for name in ("sharpness", "roundness1", "roundness2")}
    table[installed_name("n_pixels")] = np.full(n, job.footprint.data.size)
    table["peak"] = in_unit(columns["peak"], job.observation.unit)
    table["flux"] = in_unit(columns["flux"], unit)
    table["mag"] = _magnitudes(np.asarray(table["flux"]))
    table["daofind_mag"] = _magnitudes(_over_cut(job, columns))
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
        table["sky_centroid"] = geometry.to_sky(columns["position"])
        area = geometry.pixel_area(columns["position"])
        table["integrated_flux"] = table["flux"] * area
        table["integrated_flux_err"] = table["flux_err"] * area
    if settings.psf is not None and settings.scales is not None:
        table["extent_snr"] = columns.get("extent_snr", np.full(n, np.nan))
    table["reduced_chi2"] = columns["reduced_chi2"]
    if job.request.shape.is_learnt or job.request.shape.variations:
        table["psf_fwhm"] = _psf_widths(job, columns["position"])
    contiguous = {
        name: np.ascontiguousarray(v) if type(v) is np.ndarray else v for name, v in table.items()
    }
    return Catalog(contiguous, meta=_meta(job, plan), copy=False)


def _psf_widths(job: Job, positions: Array) -> Array:
    """Return the first band's FWHM at some positions, as that of a circle of the same area."""
    psf = job.request.shape.leading
    width = psf.scale * psf.profile.relative_fwhm / np.sqrt(abs(np.linalg.det(psf.stretch)))
    if isinstance(psf.profile, VaryingPSF):
        return np.asarray(psf.profile.between(psf.profile.widths, positions) * width / psf.scale)
    return np.full(len(positions), width)


def _magnitudes(values: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(-2.5 * np.log10(np.abs(values)))


def _over_cut(job: Job, columns: Columns) -> Array:
    """Return each source's height over the threshold, or else its S/N over the cut."""
    if "threshold" not in columns:
        return columns["snr"] / (job.settings._n_sigma_cut or np.nan)
    thresholds = np.where(columns["threshold"] > 0, columns["threshold"], np.nan)
    return np.asarray(columns["height"] * columns.get("exposure", 1) / thresholds)


def _meta(job: Job, plan: Plan | None) -> dict[str, Any]:
    meta: dict[str, Any] = {
        VERSION_KEY: CATALOG_FORMAT_VERSION,
        "FINDER": type(job.settings).__name__,
        "VERSION": __version__,
    }
    meta |= {key: module.__version__ for key, module in _VERSIONS.items()}
    settings = job.settings._settings | {"n_sigma": job.settings._n_sigma_cut}
    meta |= {
        _KEYS[name]: _card(v) for name, v in settings.items() if name in _KEYS and v is not None
    }
    if plan is not None:
        meta["SPECFROM"] = plan.origin
    if job.psf_origin != "assumed":
        meta["PSFFROM"] = job.psf_origin
        if job.settings.profile is None and job.settings.scales is None and job.settings.ndim == 2:
            centre = (np.array([job.geometry.shape]) - 1) / 2
            meta["PSFFWHM"] = round(float(_psf_widths(job, centre)[0]), 4)
    return meta


def _card(value: Any) -> Any:
    """Return a setting as something that every format holds in one card."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool | int | str) or (isinstance(value, float) and np.isfinite(value)):
        return value
    text = describe(value)
    if isinstance(value, np.ndarray | list | tuple) and np.ndim(np.asarray(value, object)) <= 1:
        items = np.atleast_1d(value) if isinstance(value, np.ndarray) else value
        if all(np.ndim(item) == 0 for item in items):
            text = ", ".join(
                f"{item:g}" if isinstance(item, float | u.Quantity) else describe(item)
                for item in items
            )
    return " ".join(text.encode("ascii", "replace").decode().split())
