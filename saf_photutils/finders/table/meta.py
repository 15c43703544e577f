"""A catalogue's ``meta``: the versions, the settings and what the search measured."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import astropy
import astropy.units as u
import numpy as np
import photutils
import scipy
from astropy.io import fits
from astropy.time import Time

from saf_photutils._version import __version__
from saf_photutils.engine import Plan, psf_widths
from saf_photutils.finders.arguments import describe
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.settings.constructor import FinderSettings, as_dict, snr_cut
from saf_photutils.finders.table.zero_points import photometric_keys
from saf_photutils.io.description import CATALOG_FORMAT_VERSION, VERSION_KEY
from saf_photutils.io.headers import OBSERVATION_KEYS, card_value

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
    "saturation": "SATLEVEL",
    "reject_artifacts": "REJECT",
    "scales": "SCALES",
    "min_scales": "MINSCAL",
    "flux_radius": "FLUXRAD",
    "apertures": "APERTURE",
    "spectrum": "SPECTRUM",
    "sign": "SIGN",
    "discretize": "DISCRET",
    "ndim": "NDIM",
    "statistic": "STATIST",
    "sed": "SED",
    "deproject": "DEPROJ",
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


def settings_meta(settings: FinderSettings) -> dict[str, Any]:
    """Return the settings that can change a result, as ``meta`` has them."""
    values = as_dict(settings) | {"n_sigma": snr_cut(settings)}
    return {_KEYS[name]: _card(v) for name, v in values.items() if name in _KEYS and v is not None}


def observation_meta(
    header: fits.Header | Mapping[str, Any], more: Sequence[str] = ()
) -> dict[str, Any]:
    """Return the header's cards for the time, exposure, filter and target, and some ``more``."""
    values = {key: card_value(header, key) for key in (*OBSERVATION_KEYS, *more)}
    return {key: _card(value) for key, value in values.items() if value is not None}


def header_meta(job: Job) -> dict[str, Any]:
    """Return the cards that a catalogue keeps. A zero point holds only for the image's own unit."""
    header = job.observation.header
    is_own = job.frame.bands[0].exposure is None and job.settings.sed is None
    return observation_meta(header, photometric_keys(header) if is_own else ())


def catalog_meta(job: Job, plan: Plan | None) -> dict[str, Any]:
    """Return a catalogue's ``meta``."""
    meta: dict[str, Any] = {
        VERSION_KEY: CATALOG_FORMAT_VERSION,
        "FINDER": type(job.settings).__name__,
        "VERSION": __version__,
    }
    meta |= {key: module.__version__ for key, module in _VERSIONS.items()}
    meta |= header_meta(job) | settings_meta(job.settings)
    if plan is not None:
        meta["SPECFROM"] = plan.origin
    if plan is not None and job.request.deproject is not None:
        bank = plan.bank
        scale = bank.scales[int(bank.nearest_scale(bank.to_steps(bank.shape.leading.scale)))]
        noises = [each.kernel(scale, bank.kind).noise for each in (bank.plain, bank)]
        meta["DEPRKEPT"] = round(min(noises[0] / noises[1], 1.0), 4)
    if job.psf_origin != "assumed":
        meta["PSFFROM"] = job.psf_origin
        if job.settings.profile is None and job.settings.scales is None and job.settings.ndim == 2:
            centre = (np.array([job.geometry.shape]) - 1) / 2
            meta["PSFFWHM"] = round(float(psf_widths(job.request.shape, centre)[0]), 4)
    return meta


def _card(value: Any) -> Any:
    """Return a value as a bool, a finite number or a string, which every file format can hold."""
    if isinstance(value, Time | date):
        value = value.isot if isinstance(value, Time) else value.isoformat()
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
