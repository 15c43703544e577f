"""One call of a finder: its inputs resolved once, the engine's run, and the advice that follows."""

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
    Request,
    Scheduler,
    Targets,
    Task,
    make_plan,
    run,
)
from saf_photutils.filters.bank import MATCHED, SCALE_ADAPTIVE
from saf_photutils.finders.geometry import Geometry
from saf_photutils.finders.inputs import Observation, as_layer, in_data_unit, read_inputs
from saf_photutils.finders.request import daofind_kernel, flux_per_amplitude, make_request
from saf_photutils.finders.settings import FinderSettings

# The scale-adaptive filter warns below this share of the matched filter's S/N.
LEAST_EFFICIENCY = 0.3

# A stated spectrum warns when the map's noise is this many times what it predicts. Sources and
# chance stay well below that.
UNDERSTATED_NOISE = 1.5

# A Background2D box narrower than this many source widths takes over 5% of the amplitude.
LEAST_BOX_IN_WIDTHS = 4.0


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

    @property
    def scheduler(self) -> Scheduler:
        """What runs the tiles."""
        return Scheduler(self.settings.workers, self.settings.progress_bar)

    def execute(self, targets: Targets | None) -> tuple[Plan | None, Outcome]:
        """Design the filters and run them. There is no plan for an image with no usable pixel."""
        plan = make_plan(self.frame, self.request, self.scheduler)
        if plan is None:
            return None, Outcome({}, None, np.nan)
        task = Task(plan, self.footprint, self.settings._n_sigma_cut or 0.0, targets)
        outcome = run(self.frame, task, self.scheduler)
        for advice in self._advice(plan, outcome):
            warnings.warn(advice, AstropyUserWarning, stacklevel=4)
        return plan, outcome

    def _advice(self, plan: Plan, outcome: Outcome) -> list[str]:
        bank, advice = plan.bank, []
        if plan.calibration.looks_like_counts:
            advice.append(
                "The data looks like sparse counts, for which Gaussian significances are far too "
                "high. Use statistic='poisson'."
            )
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
    """Check a call's arguments against the settings, before any pixel is filtered."""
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
    request = make_request(
        settings, kind, geometry, None if scale is None else asked_scales(settings, geometry, scale)
    )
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
    )


def asked_scales(settings: FinderSettings, geometry: Geometry, scale: Any) -> Array:
    """Return the ``scale`` argument of forced photometry in pixels."""
    if settings._source_profile is None:
        raise ValueError(f"scale={scale!r} needs a profile: psf alone means a point source")
    scales = np.atleast_1d(geometry.to_pixels(scale, "scale"))
    if scales.ndim > 1 or not np.all(np.isfinite(scales) & (scales > 0)):
        raise ValueError(
            f"scale must be one positive length, or one for each position, not {scale!r}"
        )
    return scales
