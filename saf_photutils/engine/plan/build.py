"""Build the plan from a sample: measure the spectrum, subtract sources, and measure again.

To clear a block is to subtract its sources. A filter's penalty is its variance over that of the
optimal filter, and its level is its measured variance over the variance that it was designed for.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from saf_photutils.engine import tuning
from saf_photutils.engine.data.calibration import Calibration, calibrate
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.data.tiles import Region
from saf_photutils.engine.model.design import COLOURED
from saf_photutils.engine.model.excess import Excess
from saf_photutils.engine.model.plan import Plan, Request
from saf_photutils.engine.plan.background import measure_brightness, measure_rims
from saf_photutils.engine.plan.clearing import Clearing
from saf_photutils.engine.plan.galaxies import has_galaxies
from saf_photutils.engine.plan.residuals import measure_excess
from saf_photutils.engine.plan.sampling import (
    CROWDED_PIXELS,
    Block,
    measured_spectrum,
    open_blocks,
    sample_blocks,
    sampled_deviation,
)
from saf_photutils.engine.plan.zones import zones_of
from saf_photutils.filters.bank import MATCHED, FilterBank, margin_for, white_bank
from saf_photutils.filters.solver import KEPT_SNR, Background, Solver, mix_bands
from saf_photutils.spectra import MeasuredSpectrum, Spectrum
from saf_photutils.spectra.measured import scaled, white_spectrum
from saf_photutils.spectra.periodogram import window_sides

# Clearing is repeated, up to _CLEARING_ROUNDS times, while the level is below _SETTLED_SHARE. A
# filter designed for a sample full of sources fits them only roughly.
_CLEARING_ROUNDS, _SETTLED_SHARE = 4, 0.3

# The greatest penalty at which white-noise filters have cleared a sparse and a crowded sample well
# enough. In a crowd, filters for the measured spectrum would miss the faint sources.
_CLEARING_PENALTY = (1.3, 2.0)

# A level above this means that the filters have missed stripes.
_STRIPED_LEVEL = 1.5

# In an image with no noise, the wings that a tapered template leaves out set the noise floor, which
# is then this many times the usual one.
_FADED_FLOOR = 10.0


def make_plan(frame: Frame, request: Request, scheduler: Scheduler) -> Plan | None:
    """Return the plan for an image, or `None` if it has no usable pixel."""
    plans, blanks = [], []
    zones: list[tuple[Region | None, Request]] = [*zones_of(request, frame.shape)]
    for region, own in zones or [(request.region, request)]:
        if sample := _take_sample(frame, own, scheduler, region):
            plans.append(replace(_complete(sample, frame, own), region=region))
        else:
            blanks.append(region)
    if not plans:
        return None
    others = (*plans[1:], *(replace(plans[0], region=region) for region in blanks))
    return replace(plans[0], others=others) if others else plans[0]


def _take_sample(
    frame: Frame, request: Request, scheduler: Scheduler, region: Region | None = None
) -> "_Sample | None":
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
    return _Sample(request, calibration, blocks, margin, sides, scheduler)


def _complete(sample: "_Sample", frame: Frame, request: Request) -> Plan:
    shape, calibration = request.shape, sample.calibration
    given = request.spectrum
    if request.is_counts:
        return sample.white_plan(request, white_spectrum(calibration.units**2), "poisson")
    if given is not None and _is_exact(given):
        sample.measure_excess(sample.first_look)
        return sample.plan(request, given, "given")
    spectrum, origin = sample.cleared_spectrum()
    if not calibration.is_noisy and shape.has_slow_wings and frame.bands[0].error is None:
        spectrum = scaled(spectrum, _FADED_FLOOR**2)
    if given is None:
        if len(frame.bands) == 1 and not shape.blur and sample.penalty < tuning.NEGLIGIBLE_PENALTY:
            white = sample.white_plan(request, spectrum, origin)
            level, penalty = _compare(white.bank, spectrum, calibration)
            if penalty < tuning.NEGLIGIBLE_PENALTY:
                return sample.white_plan(request, spectrum, origin, math.sqrt(level))
        return sample.plan(request, spectrum, origin)
    # A first guess at the level keeps the kernels' numbers within float32's range.
    given = scaled(given, float(np.ravel(spectrum(1.0))[0] / np.ravel(given(1.0))[0]))
    level = _compare(sample.plan(request, given, "given").bank, spectrum, calibration)[0]
    return sample.plan(request, scaled(given, level), "normalized")


def _is_exact(spectrum: Spectrum) -> bool:
    """Return whether a given spectrum is used as it is, and not scaled to the image's own."""
    return spectrum.is_normalized and not isinstance(spectrum, MeasuredSpectrum)


class _Sample:
    """Blocks from all over an image, and the excess variance that they have shown so far."""

    def __init__(
        self,
        request: Request,
        calibration: Calibration,
        blocks: list[Block],
        margin: int,
        sides: list[int],
        scheduler: Scheduler,
    ) -> None:
        self.calibration, self._scheduler = calibration, scheduler
        self._blocks, self._margin, self._sides = blocks, margin, sides
        is_plain = len(calibration.units) == 1 or COLOURED in request.hypotheses
        self._starts_white = is_plain and calibration.is_noisy
        self._lines: dict[tuple[int, ...], dict[int, list[Any]]] = {}
        self._unused = self._open(fills=not self._starts_white)
        self._deviation = sampled_deviation(self._unused)
        self._excess = Excess(np.zeros(len(calibration.units)))
        if not calibration.is_noisy:
            self._excess = replace(self._excess, least_error=tuning.NOISELESS_TEMPLATE_ERROR)
        self._every_block, self._is_crowded = blocks, False
        #: The variance of the white-noise filters that cleared the sample, over the optimal one.
        self.penalty = 1.0
        first, last = request.scales[0], request.scales[-1]
        octaves = np.geomspace(first, last, 1 + math.ceil(math.log2(last / first)))
        # The request that is used to clear the sample: matched filters an octave apart, both signs.
        self._rough = replace(
            request, kind=MATCHED, scales=tuple(octaves.tolist()), span=(first, last), signs=(-1, 1)
        )

    def _open(self, *, fills: bool = False) -> list[Patch]:
        patches = open_blocks(
            self._blocks, self.calibration, self._margin, self._scheduler, fills=fills
        )
        # Lines do not depend on the filters, and are slow to fit.
        for patch in patches:
            patch.lines = self._lines.setdefault(tuple(patch.start), patch.lines)
        return patches

    def plan(
        self, asked: Request, spectrum: Spectrum, origin: str, kept_snr: float = KEPT_SNR
    ) -> Plan:
        """Return the plan that serves a request on a spectrum."""
        units = self.calibration.units
        sky, limits = (spectrum, units, asked.sed), (asked.span, kept_snr, asked.deproject)
        bank = FilterBank(asked.shape, asked.scales, asked.kind, *sky, *limits)
        wanted = self._excess_for(asked), asked.signs, asked.hypotheses, asked.lists_bands
        return Plan(self.calibration, bank, spectrum, origin, self._deviation, *wanted)

    def _excess_for(self, asked: Request) -> Excess:
        # A plan that only clears the sample may split close pairs, as with a tested template.
        return replace(self._excess, is_tested=True) if asked is self._rough else self._excess

    def white_plan(
        self, asked: Request, spectrum: Spectrum, origin: str, level: float = 1.0
    ) -> Plan:
        """Return the plan for one band of white noise, whose σ is ``level`` calibration units."""
        calibration = replace(self.calibration, units=level * self.calibration.units)
        kept_snr = tuning.ROUGH_SNR if asked is self._rough else KEPT_SNR
        deviation, sed = float(calibration.units[0]), float(asked.sed[0])
        bank = white_bank(
            asked.shape, asked.scales, asked.kind, deviation, sed, asked.span, kept_snr
        )
        excess = self._excess_for(asked).in_unit(level)
        wanted = excess, asked.signs, asked.hypotheses, asked.lists_bands
        return Plan(calibration, bank, spectrum, origin, self._deviation, *wanted)

    def rough_plan(self, spectrum: Spectrum, origin: str) -> Plan:
        """Return a plan that only clears the sample."""
        return self.plan(self._rough, spectrum, origin, tuning.ROUGH_SNR)

    def look(self, plan: Plan, *, may_thin: bool = False) -> list[Clearing]:
        """Return the blocks after one round of source subtraction.

        With ``may_thin``, only the emptiest blocks of a crowded sample are kept.
        """
        patches, self._unused = self._unused or self._open(), []
        blocks = self._scheduler.each(partial(Clearing, plan), patches)
        self._is_crowded = any(block.is_crowded for block in blocks)
        if may_thin and self._is_crowded:
            blocks = self._emptiest(blocks)
        self._scheduler.each(Clearing.begin, blocks)
        return blocks

    @cached_property
    def first_look(self) -> list[Clearing]:
        """The blocks after one round of source subtraction with the initial filters.

        With one band, or in a search for points, those are filters for white noise: a crowd can
        dominate the measured spectrum, and would then be filtered out instead of found.
        """
        given = self._rough.spectrum
        if given is not None and _is_exact(given):
            return self.look(self.rough_plan(given, "given"))
        if self._starts_white:
            white = white_spectrum(self.calibration.noise**2)
            is_one_band = len(self.calibration.units) == 1
            make = partial(self.white_plan, self._rough) if is_one_band else self.rough_plan
            return self.look(make(white, "estimated"), may_thin=True)
        measured, origin = measured_spectrum(self._unused, self._sides, overlap=False)
        if self.calibration.is_noisy:
            measured, origin = _isotropic(measured), "estimated"
        return self.look(self.rough_plan(measured, origin))

    def measure_excess(self, blocks: list[Clearing]) -> None:
        """Measure the excess variance on blocks that `look` has returned."""
        brightness = measure_brightness(blocks)
        for block in blocks:
            block.brightness = brightness
        excess = measure_excess(blocks, self._excess)
        is_confirmed = excess.is_tested and bool(excess.envelope.max() < tuning.TRUE_PSF_ERROR)
        self._excess = replace(excess, has_galaxies=has_galaxies(blocks), is_confirmed=is_confirmed)

    def cleared_spectrum(self) -> tuple[Spectrum, str]:
        """Return the spectrum of the blocks without their sources, and its origin."""
        calibration, none, blocks = self.calibration, self._excess, self.first_look
        # The blocks are large, and only one set is held at a time.
        del self.first_look
        plan, has_stripes = blocks[0].search.plan, False
        if not calibration.is_noisy:
            self.measure_excess(blocks)
            return plan.spectrum, plan.origin
        for round_ in range(_CLEARING_ROUNDS):
            is_white, is_crowded = self._starts_white and round_ == 0, self._is_crowded
            self.measure_excess(blocks)
            is_hopeless = is_white and all(block.is_rough for block in blocks)
            if _is_news(self._excess, plan.excess) and not is_hopeless:
                # Start again with the excess variance, or further rounds would split bright
                # sources.
                blocks = self.look(replace(plan, excess=self._excess))
                self.measure_excess(blocks)
            self._scheduler.each(Clearing.finish, blocks)
            rims = measure_rims(blocks)
            self._scheduler.each(Clearing.weigh, blocks)
            measured, origin = measured_spectrum([block.patch for block in blocks], self._sides)
            level, penalty = _compare(plan.bank, measured, calibration)
            self.penalty = penalty if is_white else self.penalty
            if is_white and penalty > _CLEARING_PENALTY[is_crowded]:
                # The noise is far from white, so the blocks that seemed emptiest were the noisiest.
                self._blocks, self._excess = self._every_block, none
            elif level > _STRIPED_LEVEL and not has_stripes and _is_news(self._excess, none):
                # The brightest sources lie on the brightest stripes, which were mistaken for their
                # wings. Measure the excess variance again.
                has_stripes, self._excess = True, none
            elif level > _SETTLED_SHARE:
                break
            if round_ + 1 < _CLEARING_ROUNDS:
                plan = self.rough_plan(
                    measured if has_stripes else _isotropic(measured), "estimated"
                )
                blocks = self.look(plan)
        self._excess = replace(self._excess, rims=rims, brightness=blocks[0].brightness)
        return measured, origin

    def _emptiest(self, blocks: list[Clearing]) -> list[Clearing]:
        """Keep only the least crowded blocks, unless the spectrum's large windows need all."""
        if len(self._sides) > 1:
            return blocks
        order = np.argsort([block.covered_share for block in blocks], kind="stable")
        count = max(1, round(CROWDED_PIXELS / blocks[0].area))
        kept = sorted(order[: max(count, sum(not block.is_crowded for block in blocks))])
        self._blocks = [self._blocks[i] for i in kept]
        return [blocks[i] for i in kept]


def _isotropic(spectrum: MeasuredSpectrum) -> MeasuredSpectrum:
    """Drop a spectrum's stripes, since a regular grid of sources would be mistaken for them."""
    return MeasuredSpectrum(spectrum.q, spectrum.power)


def _is_news(measured: Excess, assumed: Excess) -> bool:
    """Return whether there is photon noise, a template error or galaxies where none was assumed."""
    return bool(
        (measured.gains.any() and not assumed.gains.any())
        or (measured.envelope.any() and not assumed.envelope.any())
        or (measured.bright_envelope.any() and not assumed.bright_envelope.any())
        or (measured.has_galaxies and not assumed.has_galaxies)
    )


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
