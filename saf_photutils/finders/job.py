"""One call of a finder: its inputs resolved once, the engine's run, and the advice that follows."""

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from saf_photutils._arrays import Array
from saf_photutils.engine import (
    DaofindKernel,
    Frame,
    Outcome,
    Plan,
    PSFs,
    Request,
    Scheduler,
    Targets,
    Task,
    make_plan,
    make_refined_plan,
    measure_psfs,
    relative_peaks,
    run,
    with_psfs,
)
from saf_photutils.filters.bank import MATCHED, SCALE_ADAPTIVE
from saf_photutils.filters.templates import render
from saf_photutils.finders.beams import beam_as_source, beams_as_psfs
from saf_photutils.finders.geometry import Geometry
from saf_photutils.finders.inputs import (
    Observation,
    as_layer,
    in_data_unit,
    read_inputs,
    with_defects,
)
from saf_photutils.finders.request import daofind_kernel, flux_per_amplitude, make_request
from saf_photutils.finders.settings import FinderSettings

# The scale-adaptive filter warns below this share of the matched filter's S/N.
LEAST_EFFICIENCY = 0.3

# A stated spectrum warns when the map's noise is this many times what it predicts. Sources and
# chance stay well below that.
UNDERSTATED_NOISE = 1.5

# A Background2D box narrower than this many source widths takes over 5% of the amplitude.
LEAST_BOX_IN_WIDTHS = 4.0

# An image with no star has no catalogue, and its maps are for a Gaussian of this FWHM.
ASSUMED_FWHM = 3.0
LOOKS_LIKE_COUNTS = (
    "The data looks like sparse counts, for which Gaussian significances are far too high. Use "
    "statistic='poisson'."
)
NO_STAR = "no significant peak from which to learn the PSF: give fwhm or psf"


@dataclass(frozen=True)
class Job:
    """The settings and the data of one call, in the engine's terms."""

    settings: FinderSettings
    observation: Observation
    geometry: Geometry
    request: Request
    footprint: DaofindKernel
    frame: Frame
    #: ``peak_max`` in the data's unit, and ``min_separation`` in pixels.
    peak_max: float | None
    min_separation: float | None
    #: The length that the ``scale`` column holds, unless several are searched.
    scale: Any
    #: Whether ``amplitude`` is a point source's height, and not its flux.
    reports_height: bool = False
    #: Where the PSF is from: "stated", "refined", "measured", or "assumed" if there is no star.
    psf_origin: str = "stated"
    psfs: PSFs = ()
    may_refine: bool = False

    @property
    def scheduler(self) -> Scheduler:
        """What runs the tiles."""
        return Scheduler(self.settings.workers, self.settings.progress_bar)

    def planned(self) -> tuple["Job", Plan | None]:
        """Return the job with its final PSF, and its plan, which needs a usable pixel."""
        if not self.may_refine:
            return self, make_plan(self.frame, self.request, self.scheduler)
        plan, psfs = make_refined_plan(self.frame, self.request, self.scheduler)
        job = replace(self, may_refine=False)
        if psfs:
            request = with_psfs(self.request, psfs)
            job = replace(
                job, request=request, reports_height=True, psf_origin="refined", psfs=psfs
            )
        return job, plan

    def with_final_psf(self) -> "Job":
        """Return the job for searches that are all to use this image's PSF."""
        self.require_psf()
        return self.planned()[0] if self.may_refine else self

    def require_psf(self) -> None:
        """Raise if the PSF was to be learnt, and could not be."""
        if self.psf_origin == "assumed":
            raise ValueError(f"data has {NO_STAR}")

    def reported_scales(self, scales: Array) -> Array:
        """Return the ``scale`` column in pixels, which a refined PSF leaves as it was stated."""
        return (
            np.full_like(scales, self.geometry.to_pixels(self.scale, "fwhm"))
            if self.psfs
            else scales
        )

    def amplitude_factors(self, positions: Array) -> Array:
        """Return the ``amplitude`` of sources at some positions, if the engine's is 1."""
        shape = self.request.shape
        if shape.source is not None or not self.reports_height:
            return np.ones(len(positions))
        return render(shape, shape.n_phases).height * relative_peaks(shape, positions)

    def execute(self, plan: Plan | None, targets: Targets | None) -> Outcome:
        """Run the filters."""
        if plan is None or self.psf_origin == "assumed":
            return Outcome({}, (None,) * len(plan.zones if plan else ()), np.nan)
        task = Task(plan, self.footprint, self.settings._n_sigma_cut or 0.0, targets)
        return run(self.frame, task, self.scheduler)

    def give_advice(self, plan: Plan | None, outcome: Outcome) -> None:
        """Warn of each piece of `advice`."""
        for advice in self.advice(plan, outcome):
            warnings.warn(advice, AstropyUserWarning, stacklevel=4)

    def advice(self, plan: Plan | None, outcome: Outcome) -> list[str]:
        """Return what a run has shown to be amiss in the settings."""
        if plan is None or self.psf_origin == "assumed":
            return []
        bank, advice = plan.bank, []
        if plan.calibration.looks_like_counts:
            advice.append(LOOKS_LIKE_COUNTS)
        if plan.calibration.lacks_background:
            advice.append(
                "Far more pixels hold counts than background expects, so snr is overstated. "
                "Background2D clips sparse counts to zero: without one, it is measured."
            )
        if bank.kind == SCALE_ADAPTIVE:
            scale = bank.scales[0]
            efficiency = bank.kernel(scale, MATCHED).noise / bank.kernels[0].noise
            if efficiency < LEAST_EFFICIENCY:
                advice.append(
                    f"At a scale of {scale:.3g} pixels, amplitude and scale are nearly degenerate, "
                    f"and the scale-adaptive filter keeps {efficiency:.0%} of the S/N. Use "
                    "MatchedFinder."
                )
        if plan.origin == "given" and outcome.noise_ratio > UNDERSTATED_NOISE:
            advice.append(
                f"The filtered map is {outcome.noise_ratio:.2g} times as noisy as spectrum "
                "predicts, so snr is overstated. Leave out the spectrum, or its amplitude."
            )
        box = self.observation.background_box
        size = self.request.shape.at_scale(bank.scales[-1]).size
        if box is not None and min(box) < LEAST_BOX_IN_WIDTHS * size:
            advice.append(
                f"The background's boxes of {min(box)} pixels absorb part of sources {size:.3g} "
                "pixels wide. Use larger boxes, or no background: the filter removes the sky."
            )
        return advice


def prepare(
    settings: FinderSettings,
    kind: str,
    data: Any,
    mask: Any,
    maps: dict[str, Any],
    scale: Any = None,
) -> Job:
    """Check a call's arguments against the settings, and learn the PSF if none is stated."""
    settings._check_complete()
    if maps["background"] is None:
        maps = maps | {"background": settings.background}
    if settings.statistic == "poisson" and maps["error"] is not None:
        raise ValueError(
            "error cannot be used with statistic='poisson': counts give their own noise"
        )
    n_bands = None if settings.sed is None else len(settings.sed)
    observation = read_inputs(data, mask, ndim=settings.ndim, n_bands=n_bands, **maps)
    frame = observation.frame
    if settings.statistic == "poisson":
        # A container's uncertainty is mostly the root of the counts, which would mask the zeros.
        frame = replace(frame, bands=tuple(replace(band, error=None) for band in frame.bands))
    geometry = Geometry(observation.wcs, frame.shape)
    asked = None if scale is None else asked_scales(settings, geometry, scale)
    reports_height, origin = not settings._has_shape, "stated"
    psfs: PSFs = ()
    if not settings._has_shape:
        settings = _with_own_shape(settings, observation, geometry)
    if settings._has_shape:
        request = make_request(settings, kind, geometry, asked, has_fixed_beam(observation))
    else:
        request = make_request(_changed(settings, fwhm=ASSUMED_FWHM), kind, geometry)
    level = settings.saturation
    frame = with_defects(
        frame,
        saturation=None if level is None else in_data_unit(level, "saturation", observation.unit),
        rejects=settings.reject_artifacts,
        is_from_detector=request.seeks_points
        and settings.ndim == 2
        and not observation.is_beam_map,
    )
    if not settings._has_shape:
        scheduler = Scheduler(settings.workers)
        psfs = measure_psfs(frame, request.signs, request.sed, scheduler)
        request, origin = (with_psfs(request, psfs), "measured") if psfs else (request, "assumed")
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
    )


def has_fixed_beam(observation: Observation) -> bool:
    """Return whether this is an interferometer's image, whose beam is the same on every pixel."""
    axes = getattr(getattr(observation.wcs, "wcs", None), "ctype", ())
    return observation.is_beam_map and any(axis.endswith(("-SIN", "-NCP")) for axis in axes)


def _with_own_shape(
    settings: FinderSettings, observation: Observation, geometry: Geometry
) -> FinderSettings:
    """Return the settings with the PSF or the beam that the data brings, if it brings one."""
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
        return _changed(settings, **beam_as_source(beams[0], geometry))
    else:
        psfs = beams_as_psfs(beams, geometry)
    return _changed(settings, psf=psfs[0] if settings.sed is None else psfs)


def _changed(settings: FinderSettings, **changes: Any) -> FinderSettings:
    settings = copy.copy(settings)
    settings._update(changes)
    return settings


def asked_scales(settings: FinderSettings, geometry: Geometry, scale: Any) -> Array:
    """Return the ``scale`` argument of forced photometry in pixels."""
    if settings._source_profile is None:
        raise ValueError(f"scale={scale!r} needs a profile: without one, a source is a point")
    scales = np.atleast_1d(geometry.to_pixels(scale, "scale"))
    if scales.ndim > 1 or not np.all(np.isfinite(scales) & (scales > 0)):
        raise ValueError(
            f"scale must be one positive length, or one for each position, not {scale!r}"
        )
    return scales
