"""The filters and the templates as the arrays that the compiled core reads.

Templates are tabulated on a ladder of scales, and a rung is one of those scales. A sweep is a
filtered map that is searched for peaks. Probes are the kernels that measure a fitted source.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from saf_photutils._arrays import Array, lattice, magnitude, resized
from saf_photutils.engine import tuning
from saf_photutils.engine.model.cells import Cells, make_cells, make_wide_cells, white_variances
from saf_photutils.engine.model.excess import KNOTS, Excess
from saf_photutils.engine.model.mixtures import Mixtures, make_mixtures
from saf_photutils.engine.model.separable import Products, separated
from saf_photutils.engine.model.variation import BandVariation, band_variations
from saf_photutils.filters.bank import MATCHED, FilterBank
from saf_photutils.filters.kernels import Kernel
from saf_photutils.filters.rungs import RUNG_STEP, Rung
from saf_photutils.filters.templates import FADE

EXTENDED, COLOURED, FOREIGN = "extended", "coloured", "foreign"

# An extended source is fitted within at most this many FWHM, and pixels. Farther takes longer.
_CELL_REACH, _WIDEST_CELLS = 64, 300

# In an image of up to this side, a truncated kernel takes longer to design than it saves.
_SMALL_IMAGE = 512

# Gaps are counted under the part of a kernel that holds this share of its squared weights.
_CORE_SHARE = 0.95

# A Jacobian leaves out the part of a template that is below this share of its height.
_FAINTEST_DERIVATIVE = 1e-3

# The search does not subtract those faint wings either, if they are below this share of a pixel's
# noise.
_FAINTEST_WINGS = 0.03

# A PSF is searched for spikes out to this many pixels. Farther only takes longer.
_LONGEST_SPIKE = 200

# Below this FWHM in pixels, a filtered map is too coarse to interpolate, and every fit is weighted.
_LEAST_SMOOTH_FWHM = 1.9


@dataclass(frozen=True)
class PaddedKernel:
    """A kernel with a rim of zeros, and each pixel's share of its squared weights."""

    values: Array
    shares: Array
    noise: float
    fwhm: float
    #: Σ values² / noise²: the filtered variance of unit white noise over that of the background.
    sensitivity: float


@dataclass(frozen=True)
class SweepDesign:
    """A kernel whose map is searched for peaks, and the separable ``parts`` that approximate it."""

    kernel: PaddedKernel
    #: The kernel's central part, under which gaps are counted.
    core: PaddedKernel
    parts: list[Products]
    #: These four are as in `Kernel`.
    stride: int
    spacing: int
    redundancy: float
    confusion_area: float
    #: The kernel's scale, in steps of the ladder.
    steps: float
    #: The skewness of the filtered map for Poisson counts with a mean of 1.
    skewness: float


@dataclass(frozen=True)
class RungDesign:
    """One rung's template and fitting tables. `Rung` in ``library.pxi`` gives their shapes."""

    n_phases: int
    fwhm: float
    area: float
    blend_distance: float
    faint_height: float
    stamps: Array
    cores: Array
    jacobians: Array
    covariance: Array
    curvatures: Array
    sidelobes: Array
    error: Array
    matched: PaddedKernel
    stretch: PaddedKernel


@dataclass(frozen=True)
class Probes:
    """The kernels and variances with which the fitted sources near one scale are measured."""

    #: The finder's kernel at this scale.
    own: PaddedKernel
    #: A kernel that responds to extended light, and not to a point source.
    extent: PaddedKernel
    #: The responses to the template, as parabolas in the scale, of each searched kernel and then of
    #: the matched, the ``own`` and the ``extent`` kernel.
    responses: Array
    #: Each band's variance about the mean of a source's core.
    core_variance: Array
    #: The variance of the fitted amplitude with no gaps, neighbours or excess variance.
    clean_variance: float


@dataclass(frozen=True)
class Design:
    """A bank of filters and the excess variance, with the attributes that the core asks for."""

    bank: FilterBank
    excess: Excess
    is_counts: bool
    #: What a source may be besides the template: `EXTENDED`, `COLOURED` or `FOREIGN`.
    hypotheses: frozenset[str] = frozenset()

    @cached_property
    def sweeps(self) -> list[SweepDesign]:
        """The kernels whose maps are searched for peaks."""
        bank = self.bank
        return [bank.cached(("sweep", i), partial(_sweep, bank, i)) for i in bank.swept]

    @cached_property
    def kernels(self) -> list[PaddedKernel]:
        """The finder's kernel at each searched scale."""
        return [_padded(self.bank, kernel) for kernel in self.bank.kernels]

    def variations(self, index: int) -> list[BandVariation]:
        """Return each band's template over the image, near one scale."""
        return self.bank.cached(("variations", index), partial(band_variations, self.bank, index))

    @cached_property
    def is_white(self) -> bool:
        """Whether the noise is white on every searched scale."""
        scales = {self.bank.scales[0], self.bank.scales[-1]}
        return self.is_counts or all(white_variances(self.bank, s) is not None for s in scales)

    @cached_property
    def has_extent(self) -> bool:
        """Whether each source's extent is tested against a point source."""
        has_sizes = self.bank.limits[1] > 0 and all(self.bank.shape.beams)
        return has_sizes or EXTENDED in self.hypotheses

    @cached_property
    def mixtures(self) -> Mixtures:
        """The Gaussians of which extended sources are made."""
        return self.bank.cached("mixtures", partial(make_mixtures, self.bank))

    @cached_property
    def radii(self) -> list[int]:
        """The radii of the cells on which ever larger sources are fitted."""
        bank = self.bank
        radii = [bank.kernel(bank.scales[0], MATCHED).radius]
        greatest = min(_WIDEST_CELLS, bank.shape.image_size, _CELL_REACH * bank.widths[0])
        while 2 * radii[-1] <= greatest:
            radii.append(2 * radii[-1])
        return radii

    @cached_property
    def settings(self) -> dict[str, object]:
        """The numbers and flags that hold for every rung."""
        bank, excess = self.bank, self.excess
        steps = np.rint([bank.limits[0], *bank.to_steps(bank.span)]).astype(int)
        peaks = np.abs(bank.kernels[0].stamp).reshape(len(bank.weights), -1).max(axis=1)
        has_colours = bool(self.hypotheses & {COLOURED, FOREIGN})
        tested = has_colours * tuning.COLOURED_RESOLUTION
        is_sharp = bank.widths[0] < _LEAST_SMOOTH_FWHM and self.is_white
        # A weighted fit uses a source's local template, but on a coloured spectrum its cells are
        # coarse.
        is_weighed = bool(bank.shape.variations) or (bank.shape.varies and self.is_white)
        return {
            "tuning": tuning.CORE,
            "n_scales": len(bank.scales),
            "has_ladder": bank.has_ladder,
            "has_own": bank.kind != MATCHED or bank.contaminants is not None,
            "has_extent": self.has_extent,
            "always_weighs": self.is_counts or is_sharp or is_weighed,
            "varies": bank.shape.varies,
            # A halo is fitted on rings of pixels, which sparse counts and 1D data cannot fill.
            "has_halos": not self.is_counts and bank.ndim > 1,
            "resolution": tested if excess.is_tested and not bank.has_ladder else tuning.RESOLUTION,
            "limits": bank.limits,
            "rung_step": RUNG_STEP,
            "rung_range": (steps.min(), steps.max()),
            "gains": np.ones(1) if self.is_counts else excess.gains,
            "peaks": peaks.astype(float),
            "pixel_precision": bank.pixel_precision,
            "signs": np.sign(bank.weights.ravel()),
            "has_shapes": EXTENDED in self.hypotheses,
            "has_colours": has_colours,
            "is_foreign": FOREIGN in self.hypotheses,
            "least_widening": tuning.LEAST_WIDENING,
            "margins": (
                *tuning.PAIR_MARGINS[excess.has_galaxies],
                tuning.BLENDED_DENSITIES[excess.has_galaxies],
            ),
            "radii": self.radii,
            "rims": excess.rims,
            "linear_height": excess.linear_height,
        }

    def rung(self, index: int) -> RungDesign:
        """Return the template and the fitting tables of one rung, with the measured envelope."""
        rung = self.bank.cached(("design", index), partial(_rung, self.bank, self.bank.rung(index)))
        error = np.maximum(self.excess.envelope, self.excess.least_error * rung.error)
        spikes = self.bank.cached(("spikes", index), partial(_spikes, self.bank, index))
        faint_height = 0.0 if self.is_counts else rung.faint_height
        errors = np.maximum(np.maximum(error, spikes), [0 * error, self.excess.bright_envelope])
        return replace(rung, error=errors, faint_height=faint_height)

    def cells(self, index: int, level: int = 0) -> Cells:
        """Return the cells of a weighted fit at one rung, which reach ``radii[level]``.

        A level of -1 gives the cells of level 0, with nothing deprojected.
        """
        bank = self.bank.plain if level < 0 else self.bank
        if level > 0:
            wide = partial(make_wide_cells, bank, self.radii[level], is_counts=self.is_counts)
            return bank.cached(("wide cells", level), wide)
        make = partial(make_cells, bank, self.bank.rung(index).scale, is_counts=self.is_counts)
        return bank.cached(("cells", index), make)

    def probes(self, index: int) -> Probes:
        """Return the kernels and variances that measure the sources at one rung."""
        make = partial(_probes, self.bank, self.bank.rung(index), has_extent=self.has_extent)
        return self.bank.cached(("probes", index, self.has_extent), make)


def _pad(values: Array, noise: float, fwhm: float) -> PaddedKernel:
    ndim, radius = values.ndim - 1, values.shape[-1] // 2
    padded = resized(values.astype(np.float32), radius + 1, ndim)
    squares = np.square(padded, dtype=float)
    total = float(squares.sum())
    shares = (squares / total).astype(np.float32)
    return PaddedKernel(padded, shares, noise, fwhm, total / noise**2)


def _padded(bank: FilterBank, kernel: Kernel) -> PaddedKernel:
    return bank.cached(("padded", kernel), partial(_pad, kernel.values, kernel.noise, kernel.fwhm))


def _sweep(bank: FilterBank, scale: int) -> SweepDesign:
    kernel, ndim = bank.kernels[scale], bank.ndim
    if bank.shape.image_size > _SMALL_IMAGE:
        kernel = bank.kernel(bank.scales[scale], bank.kind, tuning.ROUGH_SNR)
    values = kernel.values.astype(float)
    solver = bank.solver(bank.shape.at_scale(bank.scales[scale]).kernel_radius)
    is_white = white_variances(bank, bank.scales[scale]) is not None
    radius = 1
    while resized(kernel.shares, radius, ndim).sum() < _CORE_SHARE:
        radius += 1 + radius // 8
    shares = np.ascontiguousarray(resized(kernel.shares, radius, ndim))
    core = PaddedKernel(shares, shares / shares.sum(), kernel.noise, kernel.fwhm, 0.0)
    return SweepDesign(
        _padded(bank, kernel),
        core,
        separated(kernel, solver, is_white=is_white),
        kernel.stride,
        kernel.spacing,
        kernel.redundancy,
        kernel.confusion_area,
        float(bank.to_steps(bank.scales[scale])),
        max(float(np.sum(values**3) / np.sum(values**2) ** 1.5), 1e-6),
    )


def _rung(bank: FilterBank, rung: Rung) -> RungDesign:
    """Return a rung's design. Its ``error`` is the template's radial profile, not yet scaled."""
    stamps = rung.coefficients.reshape(-1, *rung.stamp_shape)
    ndim, matched = bank.ndim, _padded(bank, rung.matched)
    template = np.abs(rung.templates[0]).max(axis=0)
    offsets = np.argwhere(template > _FAINTEST_DERIVATIVE * template.max()) - rung.stamp_radius
    radius = min(int(np.abs(offsets).max()) + 1, rung.stamp_radius)
    light = np.interp(KNOTS * rung.fwhm, np.arange(len(rung.light)), rung.light)
    stretch = _pad(rung.fitting_kernels[-1], 1.0, rung.fwhm) if bank.has_ladder else matched
    coupled = np.count_nonzero(rung.matched.envelope > tuning.BLEND_RESPONSE) - 0.5
    area = float(np.sum(np.square(template / template.max())))
    return RungDesign(
        rung.orders[0],
        rung.fwhm,
        max(area, tuning.LEAST_COHERENCE**ndim),
        float(np.clip(coupled / rung.fwhm, *tuning.BLEND_DISTANCES)),
        _FAINTEST_WINGS * matched.noise * math.sqrt(area) / _FAINTEST_DERIVATIVE,
        stamps,
        np.ascontiguousarray(resized(stamps, radius, ndim)),
        rung.jacobians.astype(np.float32, order="C"),
        np.ascontiguousarray(rung.covariance),
        np.ascontiguousarray(rung.curvatures.T),
        np.ascontiguousarray(rung.matched.envelope),
        light,
        matched,
        stretch,
    )


def _spikes(bank: FilterBank, index: int) -> Array:
    """Return, at `KNOTS`, the height of a PSF's rings and spikes that its stamp leaves out.

    Smooth wings are left out too, but a neighbour's kernel removes those. The wings of a learnt
    PSF hide structure that its stars were too faint to show, and that brighter stars do.
    """
    rung = bank.rung(index)
    shape = bank.shape.at_scale(rung.scale)
    if shape.source is not None or shape.extent < shape.kernel_radius or bank.ndim != 2:
        return np.zeros(len(KNOTS))
    reach, lag = math.ceil(min(KNOTS[-1] * rung.fwhm, _LONGEST_SPIKE)), math.ceil(rung.fwhm)
    offsets = list(np.ix_(*[np.arange(-reach, reach + 1.0)] * 2))
    values = shape.leading.sample(offsets)
    sides = [np.maximum(*(np.roll(values, s, axis) for s in (-lag, lag))) for axis in (0, 1)]
    rises, radii = (values - np.minimum(*sides)) / values.max(), magnitude(offsets)
    whole = int(FADE[0] * shape.kernel_radius) if shape.has_slow_wings else rung.stamp_radius
    resized(rises, min(whole, reach), 2)[...] = 0
    spikes = np.array([rises.max(initial=0, where=radii >= knot) for knot in KNOTS * rung.fwhm])
    if not shape.is_learnt:
        return spikes
    wings = shape.leading.profile.evaluate(np.maximum(KNOTS, tuning.UNCERTAIN_WINGS))
    return np.maximum(spikes, tuning.WINGS_ERROR * np.maximum.accumulate(wings[::-1])[::-1])


def _probes(bank: FilterBank, rung: Rung, *, has_extent: bool) -> Probes:
    own = extent = bank.kernel(max(rung.scale, bank.span[0]), bank.kind)
    if has_extent and bank.limits[1] == 0:
        extent = bank.widening_kernel
    elif has_extent:
        extent = bank.extent_kernel(rung if rung.scale >= bank.scales[0] else bank.rung(0))
    responses = np.array([rung.response(k) for k in (*bank.kernels, rung.matched, own, extent)])
    variance = rung.matched.noise**2
    if bank.limits[0] < bank.limits[1]:
        # The matched kernel also sees the change of scale, which the second kernel measures.
        middle = 3**bank.ndim // 2 + np.array([0, 3**bank.ndim])
        towards = np.array([1, -responses[-3, 1] - rung.log_height[1]])
        variance = towards @ rung.covariance[np.ix_(middle, middle)] @ towards
    cores = core_variances(bank, rung.scale)
    return Probes(_padded(bank, own), _padded(bank, extent), responses, cores, float(variance))


def core_variances(bank: FilterBank, scale: float) -> Array:
    """Return each band's variance about the mean of a source's core, per degree of freedom."""

    def make() -> Array:
        radius = max(tuning.CORE["core_radius"] * bank.kernel(scale, MATCHED).fwhm, 1.5)
        solver, reach = bank.solver(bank.shape.at_scale(scale).kernel_radius), int(radius)
        offsets = lattice(range(-reach, reach + 1), bank.ndim)
        disc = (np.square(offsets).sum(axis=1) <= radius**2).reshape([2 * reach + 1] * bank.ndim)
        kept = 1 - np.square(np.abs(solver.transform(disc[np.newaxis] / disc.sum())))
        own = np.einsum("bb...->b...", solver.power)
        totals = solver.products(np.concatenate([own, np.ones_like(kept)]) + 0j, kept + 0j)[:, 0]
        return np.asarray(totals[:-1] / totals[-1])

    return bank.cached(("core", scale), make)
