"""Check a call's arguments against the finder's settings, and build its `Job`."""

import warnings
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from saf_photutils._arrays import Array
from saf_photutils.engine import (
    PSFs,
    Scheduler,
    measure_psfs,
    with_psfs,
)
from saf_photutils.finders.geometry.beams import beam_as_source, beams_as_psfs, psfs_on_grid
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.finders.inputs.observation import (
    Observation,
    as_layer,
    read_inputs,
    with_defects,
)
from saf_photutils.finders.inputs.units import in_data_unit
from saf_photutils.finders.job.beam_units import beam_factors, rescaled
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.job.request import (
    asked_apertures,
    daofind_kernel,
    flux_per_amplitude,
    make_request,
)
from saf_photutils.finders.job.statistic import allows_poisson, holds_sparse_counts
from saf_photutils.finders.settings.constructor import (
    FinderSettings,
    beam_profiles,
    changed,
    check_complete,
    has_shape,
    source_profile,
)
from saf_photutils.io.headers import card_value
from saf_photutils.io.units import is_rayleigh_jeans
from saf_photutils.spectra.models import in_unit_of_data

# An image with no star has no catalogue, and its maps are for a Gaussian of this FWHM.
ASSUMED_FWHM = 3.0


def prepare(
    settings: FinderSettings,
    kind: str,
    data: Any,
    mask: Any,
    maps: dict[str, Any],
    scale: Any = None,
) -> Job:
    """Check a call's arguments against the settings, and learn the PSF if none is stated."""
    check_complete(settings)
    if maps["background"] is None:
        maps = maps | {"background": settings.background}
    if settings.statistic == "poisson" and maps["error"] is not None:
        raise ValueError(
            "error cannot be used with statistic='poisson': counts give their own noise"
        )
    n_bands = None if settings.sed is None else len(settings.sed)
    observation = read_inputs(data, mask, ndim=settings.ndim, n_bands=n_bands, **maps)
    _check_temperature_scale(settings.sed, observation)
    frame = observation.frame
    # A container's uncertainty is usually √counts, which would mask the pixels with no counts.
    counts = replace(frame, bands=tuple(replace(band, error=None) for band in frame.bands))
    if settings.statistic is None:
        may_be = maps["error"] is None and allows_poisson(settings)
        is_counts = may_be and holds_sparse_counts(counts, Scheduler(settings.workers))
        settings = changed(settings, statistic="poisson" if is_counts else "gaussian")
    if settings.statistic == "poisson":
        frame = counts
    geometry = Geometry(observation.wcs, frame.shape)
    asked = None if scale is None else asked_scales(settings, geometry, scale)
    reports_height, origin = not has_shape(settings), "stated"
    psfs: PSFs = ()
    if not has_shape(settings):
        settings = _with_own_shape(settings, observation, geometry)
    if placed := psfs_on_grid(beam_profiles(settings), geometry):
        settings = changed(settings, psf=placed[0] if settings.sed is None else placed)
    if has_shape(settings):
        request = make_request(settings, kind, geometry, asked, has_fixed_beam(observation))
    else:
        request = make_request(changed(settings, fwhm=ASSUMED_FWHM), kind, geometry)
    level = settings.saturation
    frame = with_defects(
        frame,
        saturation=None if level is None else in_data_unit(level, "saturation", observation.unit),
        rejects=settings.reject_artifacts,
        is_from_detector=request.seeks_points
        and settings.ndim == 2
        and not observation.is_beam_map,
    )
    if not has_shape(settings):
        scheduler = Scheduler(settings.workers)
        psfs = measure_psfs(
            frame, request.signs, request.sed, scheduler, is_counts=request.is_counts
        )
        request, origin = (with_psfs(request, psfs), "measured") if psfs else (request, "assumed")
    if set(factors := beam_factors(observation, request.shape)) != {1}:
        frame = rescaled(frame, factors)
        observation = replace(observation, frame=rescaled(observation.frame, factors))
    if request.spectrum is not None:
        request = replace(request, spectrum=in_unit_of_data(request.spectrum, observation.unit))
    flux_per_amplitude(settings, request.shape, geometry, np.array(request.span))
    footprint = daofind_kernel(settings, request.shape, geometry)
    if settings.threshold is not None:
        layer = as_layer(settings.threshold, "threshold", observation)
        factor = footprint.rel_err if settings.scale_threshold else 1.0
        frame = replace(frame, threshold=replace(layer, factor=factor * layer.factor))
    peak_max, apart = settings.peak_max, settings.min_separation
    return Job(
        settings,
        observation,
        geometry,
        request,
        footprint,
        frame,
        None if peak_max is None else in_data_unit(peak_max, "peak_max", observation.unit),
        None if apart is None else geometry.to_pixels(apart, "min_separation"),
        request.shape.leading.profile.scale,
        reports_height,
        origin,
        psfs,
        settings.refine_psf
        and settings.fwhm is not None
        and settings.ndim == 2
        and not (request.is_counts or observation.is_beam_map)
        and settings.scales is None
        and scale is None,
        asked_apertures(settings, geometry),
    )


def _check_temperature_scale(sed: Any, observation: Observation) -> None:
    """Warn of an SED in kelvins, as `thermal_sz` gives by default, on Rayleigh-Jeans maps."""
    unit = getattr(sed, "unit", u.one)
    if observation.is_rayleigh_jeans and unit.is_equivalent(u.K) and not is_rayleigh_jeans(unit):
        warnings.warn(
            f"The data is a Rayleigh-Jeans temperature, but sed is in {unit}, which for thermal_sz "
            "means CMB temperature. Give it the unit 'K_RJ', or that of the image.",
            AstropyUserWarning,
            stacklevel=2,
        )


def has_fixed_beam(observation: Observation) -> bool:
    """Return whether this is an interferometer's image, whose beam is the same on every pixel."""
    # A sliced WCS hides its projection, but the header still names it.
    stated = [str(card_value(observation.header, "CTYPE1"))]
    axes = getattr(getattr(observation.wcs, "wcs", None), "ctype", stated)
    return observation.is_beam_map and any(axis.endswith(("-SIN", "-NCP")) for axis in axes)


def _with_own_shape(
    settings: FinderSettings, observation: Observation, geometry: Geometry
) -> FinderSettings:
    """Return the settings with the shape from ``data.psf`` or else the header's beam, if any."""
    for name, found in (("psf", observation.psfs), ("beam (BMAJ)", observation.beams)):
        given = [each is not None for each in found]
        if any(given) and not all(given):
            raise ValueError(f"only some of the bands have a {name}: give psf for all of them")
    beams = [beam for beam in observation.beams if beam is not None]
    if observation.psfs[0] is not None:
        psfs = list(observation.psfs)
    elif not beams:
        return settings
    elif not geometry.has_sky:
        raise ValueError("the header's beam needs a celestial WCS: give fwhm or psf in pixels")
    elif settings.sed is None:
        return changed(settings, **beam_as_source(beams[0], geometry))
    else:
        psfs = beams_as_psfs(beams, geometry)
    return changed(settings, psf=psfs[0] if settings.sed is None else psfs)


def asked_scales(settings: FinderSettings, geometry: Geometry, scale: Any) -> Array:
    """Return the ``scale`` argument of forced photometry in pixels."""
    if source_profile(settings) is None:
        raise ValueError(f"scale={scale!r} needs a profile: without one, a source is a point")
    scales = np.atleast_1d(geometry.to_pixels(scale, "scale"))
    if scales.ndim > 1 or not np.all(np.isfinite(scales) & (scales > 0)):
        raise ValueError(
            f"scale must be one positive length, or one for each position, not {scale!r}"
        )
    return scales
