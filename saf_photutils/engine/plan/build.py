"""Build the plan on a sample: subtract its sources, measure what they leave, and repeat.

A filter's penalty is its variance over that of the optimal filter, and its level is its measured
variance over the variance that it was designed for.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.calibration import Calibration, calibrate
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.data.tiles import Region
from saf_photutils.engine.defects.cleaning import set_defects_aside
from saf_photutils.engine.defects.ledger import Ledger
from saf_photutils.engine.model.plan import Plan, Request
from saf_photutils.engine.model.tables import ModelErrors, core_variances
from saf_photutils.engine.noise.filtered import ROUGH_SNR
from saf_photutils.engine.noise.gaps import RIM_TOLERANCE, fill_background, fill_gaps
from saf_photutils.engine.plan.errors import measure_errors
from saf_photutils.engine.plan.sampling import (
    measured_spectrum,
    open_blocks,
    sample_blocks,
    sampled_deviation,
)
from saf_photutils.engine.plan.zones import zones_of
from saf_photutils.engine.scene import Scene
from saf_photutils.engine.search import open_scene, resumed, search
from saf_photutils.filters.bank import MATCHED, FilterBank, margin_for, white_bank
from saf_photutils.filters.solver import KEPT_SNR, Background, Solver, mix_bands
from saf_photutils.spectra import MeasuredSpectrum, Spectrum
from saf_photutils.spectra.measured import scaled, white_spectrum
from saf_photutils.spectra.periodogram import window_sides

# The sample is searched at most this many times, each for this many rounds. Fewer leave a crowd in
# the spectrum; more take longer than the search itself.
_SAMPLE_SEARCHES, _SAMPLE_ROUNDS = 2, 2

# It is searched again with new filters while the last ones' penalty is above this, or their level
# below the inverse. Filters that are far from right subtract the sources only roughly.
_SETTLED_PENALTY = 1.5

# It is also searched again while this share of its noise is undetected sources, which the spectrum
# would hold. Less takes time for little depth.
_CONFUSED = 0.3

# Below this penalty, the kernels for white noise are used, which saves designing others.
_NEGLIGIBLE_PENALTY = 1.01

# The χ² by which the kernels' level may differ from the pixels' by chance, in white noise.
_WHITE_CHI2 = 4.0

# In an image with no noise, the templates' relative error is at least the first value. The wings
# that a tapered template leaves out raise the noise floor by the second.
_NOISELESS = (3e-3, 10.0)

# Pixels whose excess variance is this many times the background's are masked for the spectrum, up
# to this share of a block. With more masked, the spectrum would be that of the filled gaps.
_HIDDEN = (2.0, 0.15)


def make_plan(frame: Frame, request: Request, scheduler: Scheduler) -> Plan | None:
    """Return the plan for an image, or `None` if it has no usable pixel."""
    plans, blanks = [], []
    zones: list[tuple[Region | None, Request]] = [*zones_of(request, frame.shape)]
    for region, own in zones or [(request.region, request)]:
        if plan := _plan_zone(frame, own, scheduler, region):
            plans.append(replace(plan, region=region))
        else:
            blanks.append(region)
    if not plans:
        return None
    others = (*plans[1:], *(replace(plans[0], region=region) for region in blanks))
    return replace(plans[0], others=others) if others else plans[0]


def _plan_zone(
    frame: Frame, request: Request, scheduler: Scheduler, region: Region | None
) -> Plan | None:
    shape, scales = request.shape, request.scales
    # The spectrum must not depend on the scales that forced photometry asks for.
    margin = margin_for(shape, (scales[0], scales[-1]))
    sides = window_sides(shape.ndim, shape.at_scale(scales[-1]).size)
    blocks = sample_blocks(frame, margin, sides, scheduler, region)
    if not blocks:
        return None
    calibration = calibrate([cut for _, cut in blocks], is_counts=request.is_counts)
    if shape.blur and calibration.is_noisy and not request.is_counts:
        calibration = calibration.before_blur(shape.blur)
    sample = _Sample(
        request,
        calibration,
        open_blocks(blocks, calibration, margin, scheduler, fills=False),
        sides,
    )
    spectrum, origin = sample.clear(scheduler)
    if (
        not calibration.is_noisy
        and origin == "white"
        and shape.has_slow_wings
        and frame.bands[0].error is None
    ):
        spectrum = scaled(spectrum, _NOISELESS[1] ** 2)
    plan = sample.final_plan(spectrum, origin)
    is_whole = len(blocks) == 1 and region is None and blocks[0][1].shape == frame.shape
    is_whole &= margin == plan.bank.margin
    ledger, sources = sample.results()[0]
    return replace(plan, sample=(ledger.patch.tile, sources, ledger)) if is_whole else plan


class _Sample:
    """Blocks from all over an image, and what their sources have shown so far."""

    def __init__(
        self, request: Request, calibration: Calibration, patches: list[Patch], sides: list[int]
    ) -> None:
        self._request, self._calibration, self._patches, self._sides = (
            request,
            calibration,
            patches,
            sides,
        )
        self._deviation, self._scenes = sampled_deviation(patches), list[Scene]()
        self._ledgers: list[Ledger] = []
        self._errors = ModelErrors(np.zeros(len(calibration.units)))
        if not calibration.is_noisy:
            self._errors = replace(self._errors, least=_NOISELESS[0])
        first, last = request.scales[0], request.scales[-1]
        octaves = np.geomspace(first, last, 1 + math.ceil(math.log2(last / first)))
        #: What the sample is searched for: matched filters an octave apart.
        self._rough = replace(
            request, kind=MATCHED, scales=tuple(octaves.tolist()), span=(first, last)
        )

    def _plan(
        self, asked: Request, spectrum: Spectrum, origin: str, white_level: float | None = None
    ) -> Plan:
        """Return a plan on a spectrum, or on white noise of a σ in the calibration's units."""
        calibration, errors = self._calibration, self._errors
        kept_snr = ROUGH_SNR if asked is self._rough else KEPT_SNR
        if white_level is None:
            sky = spectrum, calibration.units, asked.sed
            bank = FilterBank(
                asked.shape, asked.scales, asked.kind, *sky, asked.span, kept_snr, asked.deproject
            )
        else:
            calibration = replace(calibration, units=white_level * calibration.units)
            errors = replace(errors, gains=errors.gains / white_level)
            white = float(calibration.units[0]), float(asked.sed[0])
            bank = white_bank(asked.shape, asked.scales, asked.kind, *white, asked.span, kept_snr)
        wanted = asked.signs, asked.seeks_points, asked.lists_bands
        return Plan(calibration, bank, spectrum, origin, self._deviation, errors, *wanted)

    def _first_plan(self) -> Plan:
        """Return the plan of the first search.

        With one band, or in a search for points, that is for white noise: a crowd can dominate the
        measured spectrum, and would then be filtered out instead of found.
        """
        calibration, given = self._calibration, self._request.spectrum
        if calibration.is_counts:
            return self._plan(self._rough, white_spectrum(calibration.units**2), "poisson", 1.0)
        if given is not None and given.is_normalized and not isinstance(given, MeasuredSpectrum):
            return self._plan(self._rough, given, "given")
        is_one_band = len(calibration.units) == 1
        if calibration.is_noisy and (
            is_one_band or (self._request.seeks_points and self._request.deproject is None)
        ):
            white = white_spectrum(calibration.noise**2)
            return self._plan(self._rough, white, "estimated", 1.0 if is_one_band else None)
        for patch in self._patches:
            fill_gaps(patch)
        measured, origin = measured_spectrum(self._patches, self._sides, overlap=False)
        if calibration.is_noisy:
            measured, origin = _isotropic(measured), "estimated"
        return self._plan(self._rough, measured, origin)

    def clear(self, scheduler: Scheduler) -> tuple[Spectrum, str]:
        """Subtract the sources, and return the spectrum without them and its origin."""
        plan = self._first_plan()
        spectrum, origin = plan.spectrum, plan.origin
        cleaned = scheduler.each(
            lambda p: set_defects_aside(p, plan.bank, plan.signs), self._patches
        )
        self._ledgers = [ledger for ledger, _ in cleaned]
        self._scenes = [
            open_scene(ledger.copy(plan.calibration), saturated, plan)
            for ledger, saturated in cleaned
        ]
        for number in range(1, _SAMPLE_SEARCHES + 1):
            scheduler.each(partial(search, rounds=_SAMPLE_ROUNDS, least_shaped=12), self._scenes)
            self._errors, is_settled = measure_errors(self._scenes), True
            if plan.measures_noise:
                spectrum, origin = measured_spectrum(
                    [_cleared(s) for s in self._scenes], self._sides
                )
                is_confused = max(scene.noise.confusion for scene in self._scenes) > _CONFUSED
                level = _compare(plan.bank, spectrum, self._calibration)[0]
                if is_confused or level < 1 / _SETTLED_PENALTY**2:
                    plan, is_settled = self._plan(self._rough, spectrum, "estimated"), False
            if is_settled or number == _SAMPLE_SEARCHES:
                break
            plan = replace(plan, errors=self._errors)
            self._scenes = [resumed(*each, plan) for each in self.results()]
        return spectrum, origin

    def final_plan(self, spectrum: Spectrum, origin: str) -> Plan:
        """Return the plan that serves the request, given the sample's spectrum."""
        request, calibration, given = self._request, self._calibration, self._request.spectrum
        if origin in ("poisson", "given"):
            return self._plan(request, spectrum, origin, 1.0 if origin == "poisson" else None)
        if given is not None:
            # A first guess at the level keeps the kernels' numbers within float32's range.
            given = scaled(given, float(np.ravel(spectrum(1.0))[0] / np.ravel(given(1.0))[0]))
            level = _compare(self._plan(request, given, "given").bank, spectrum, calibration)[0]
            return self._plan(request, scaled(given, level), "normalized")
        if len(calibration.units) == 1 and not request.shape.blur:
            level, penalty = _compare(
                self._plan(self._rough, spectrum, origin, 1.0).bank, spectrum, calibration
            )
            if penalty < _NEGLIGIBLE_PENALTY:
                level = _compare(
                    self._plan(request, spectrum, origin, 1.0).bank, spectrum, calibration
                )[0]
                return self._plan(request, spectrum, origin, self._white_level(level, spectrum))
        return self._plan(request, spectrum, origin)

    def _white_level(self, level: float, spectrum: Spectrum) -> float:
        """Return the σ of white noise, from the kernels' ``level`` and the shortest waves.

        Those are far more numerous, so the level counts only as far as it differs significantly.
        """
        precise = np.median(spectrum(np.linspace(1, 2.5, 16))) / self._calibration.units[0] ** 2
        bank = self._scenes[0].plan.bank
        samples = (
            sum(p.residual[0][p.inside].size for p in self._patches)
            / bank.kernels[0].confusion_area
        )
        offset = math.log(level / precise)
        return math.sqrt(
            precise * math.exp(offset * max(1 - _WHITE_CHI2 * 2 / (samples * offset**2 + 1e-30), 0))
        )

    def results(self) -> list[tuple[Ledger, Array]]:
        """Return each block's cleaned patch, and the sources that were found in it."""
        return [
            (a, b.exported(slice(None))) for a, b in zip(self._ledgers, self._scenes, strict=True)
        ]


def _cleared(scene: Scene) -> Patch:
    """Return a copy of a scene's patch, masked where the sources' errors dominate the noise."""
    with scene.patch.calmed():
        patch, bank = scene.patch.copy(scene.patch.calibration), scene.plan.bank
    excess = (
        scene.excess - scene.noise.initial_excess() if patch.surplus is not None else scene.excess
    )
    variances = core_variances(bank, bank.scales[0]) * max(scene.noise.ratio, 1) ** 2
    is_hidden = np.asarray(
        (excess > _HIDDEN[0] * variances.reshape(-1, *[1] * patch.ndim)).any(axis=0)
    )
    if is_hidden[patch.trusted].mean() > _HIDDEN[1]:
        ratios = np.tensordot(1 / variances, excess, 1)
        is_hidden = ratios > np.quantile(ratios[patch.trusted], 1 - _HIDDEN[1])
    if is_hidden.any():
        patch.hide((slice(None), is_hidden))
    if patch.has_holes:
        fill_background(patch, bank, RIM_TOLERANCE, scene.noise.filled)
    return patch


def _isotropic(spectrum: MeasuredSpectrum) -> MeasuredSpectrum:
    """Drop a spectrum's stripes, since a regular grid of sources would be mistaken for them."""
    return MeasuredSpectrum(spectrum.q, spectrum.power)


def _compare(bank: FilterBank, measured: Spectrum, calibration: Calibration) -> tuple[float, float]:
    """Return the level and the penalty of a bank's kernels k on a measured spectrum P.

    The level is the middle kernel's variance on P over its design variance. The penalty applies to
    a white-noise bank. It is the greatest variance over the optimal one, among the first, middle
    and last kernels: Σk²P · Σk²/P / (Σk²)².
    """
    levels, penalties = [], []
    for scale in sorted({0, len(bank.scales) // 2, len(bank.scales) - 1}):
        kernel = bank.kernels[scale]
        background = Background(measured, calibration.units, kernel.fwhm, bank.ndim)
        solver = Solver(background, max(kernel.radius, 8))
        transform = solver.transform(kernel.values[np.newaxis])
        partners = [mix_bands(matrices, transform) for matrices in (solver.power, solver.inverse)]
        coloured, whitened, plain = solver.products(transform, np.vstack([*partners, transform]))[0]
        levels.append(coloured / kernel.noise**2)
        penalties.append(coloured * whitened / plain**2)
    return float(levels[len(levels) // 2]), float(max(penalties))
