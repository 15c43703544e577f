"""A job: one call's settings and data, the engine's run on them, and warnings about the result."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from saf_photutils._arrays import Array
from saf_photutils.engine import (
    ROUGH_FACTOR,
    Apertures,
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
    refine_psfs,
    relative_peaks,
    run,
    with_psfs,
)
from saf_photutils.filters.bank import MATCHED, SCALE_ADAPTIVE
from saf_photutils.filters.templates import render
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.finders.inputs.observation import Observation
from saf_photutils.finders.settings.constructor import FinderSettings, snr_cut

# Warn if the scale-adaptive filter keeps less than this fraction of the matched filter's S/N.
LEAST_EFFICIENCY = 0.3

# Warn if the filtered map's noise exceeds the prediction of a user's spectrum by this factor.
# Sources and sample variance stay well below it.
UNDERSTATED_NOISE = 1.5

# A Background2D box narrower than this many source widths takes over 5% of the amplitude.
LEAST_BOX_IN_WIDTHS = 4.0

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
    #: The PSF's origin: "stated" by the user or the data's container, "refined" from ``fwhm`` on
    #: the stars, "measured" on the stars alone, or "assumed" if there is no star.
    psf_origin: str = "stated"
    psfs: PSFs = ()
    may_refine: bool = False
    apertures: Apertures | None = None

    @property
    def scheduler(self) -> Scheduler:
        """What runs the tiles."""
        return Scheduler(self.settings.workers, self.settings.progress_bar)

    def planned(self) -> tuple["Job", Plan | None]:
        """Return the job with its final PSF, and its plan, which is `None` with no usable pixel."""
        job = self._refined()
        return job, make_plan(job.frame, job.request, job.scheduler)

    def with_final_psf(self) -> "Job":
        """Return the job with its PSF refined if need be, for several searches that share it."""
        self.require_psf()
        return self._refined()

    def _refined(self) -> "Job":
        """Return the job with the stars' PSF in place of ``fwhm``'s Gaussian, if they reject it."""
        job = replace(self, may_refine=False)
        if not (psfs := self.may_refine and refine_psfs(self.frame, self.request, self.scheduler)):
            return job
        stated, measured = self.request.shape.fwhm, psfs[0].fwhm
        if not 1 / ROUGH_FACTOR <= measured / stated <= ROUGH_FACTOR:
            warnings.warn(
                f"fwhm is {stated:.3g} pixels, but the stars are {measured:.3g} pixels wide, so "
                "their own PSF is used. Correct fwhm, or keep it with refine_psf=False.",
                AstropyUserWarning,
                stacklevel=5,
            )
        request = with_psfs(self.request, psfs)
        return replace(job, request=request, reports_height=True, psf_origin="refined", psfs=psfs)

    def require_psf(self) -> None:
        """Raise if the PSF was to be learnt, and could not be."""
        if self.psf_origin == "assumed":
            raise ValueError(f"data has {NO_STAR}")

    def reported_scales(self, scales: Array) -> Array:
        """Return the ``scale`` column in pixels. With a learnt PSF, it is ``self.scale``."""
        return (
            np.full_like(scales, self.geometry.to_pixels(self.scale, "fwhm"))
            if self.psfs
            else scales
        )

    def amplitude_factors(self, positions: Array) -> Array:
        """Return the factor from the engine's amplitude to the ``amplitude`` column.

        The engine's amplitude of a point source is its flux. With ``reports_height``, the factor is
        the PSF's peak per unit flux at each position; otherwise it is 1.
        """
        shape = self.request.shape
        if shape.source is not None or not self.reports_height:
            return np.ones(len(positions))
        return render(shape, shape.n_phases).height * relative_peaks(shape, positions)

    def execute(self, plan: Plan | None, targets: Targets | None) -> Outcome:
        """Search the image, or measure ``targets``. With no plan or no PSF, the result is empty."""
        if plan is None or self.psf_origin == "assumed":
            return Outcome({})
        task = Task(plan, self.footprint, snr_cut(self.settings) or 0.0, targets, self.apertures)
        return run(self.frame, task, self.scheduler)

    def give_advice(self, plan: Plan | None, outcome: Outcome) -> None:
        """Issue each message of `advice` as a warning."""
        for advice in self.advice(plan, outcome):
            warnings.warn(advice, AstropyUserWarning, stacklevel=4)

    def advice(self, plan: Plan | None, outcome: Outcome) -> list[str]:
        """Return a message for each way in which the settings did not suit the data."""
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
