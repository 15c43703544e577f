"""The templates and their errors, as the arrays that the compiled code reads.

Templates are tabulated on a ladder of scales, and a rung is one of those scales.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from saf_photutils._arrays import Array, lattice, magnitude, resized
from saf_photutils.engine.model.grids import Cells, point_cells, white_variances, wide_cells
from saf_photutils.engine.model.mixtures import Mixtures, make_mixtures
from saf_photutils.engine.model.variation import BandVariation, band_variations
from saf_photutils.filters.bank import MATCHED, FilterBank
from saf_photutils.filters.templates import FADE

#: The radii in FWHM at which a radial profile is tabulated, as in ``templates.pxd``.
KNOTS = np.square(np.arange(32) / 4)

# An extended source is fitted within at most this many FWHM, and pixels. Farther takes longer.
_LARGEST_GRID = (64, 400)

# A fit leaves out the part of a template that is below this share of its height. More biases the
# wings of blends; less only costs time.
_FAINTEST_FITTED = 1e-3

# The least relative error of a template, which is that of its interpolation.
LEAST_TEMPLATE_ERROR = 2e-4

# Beyond this many FWHM, a learnt PSF is taken to be wrong by this share of its wings. Less finds
# the spikes of the brightest stars; more hides their neighbours.
_UNCERTAIN_WINGS = (4.0, 0.5)

#: The radius in FWHM of a source's core, within which ``reduced_chi2`` is summed.
CORE_RADIUS = 1.25


@dataclass(frozen=True)
class ModelErrors:
    """The variance that a source of height h and template t adds: g·h·t + area·(h·e(r))²."""

    #: The photon noise's factor g in each band, in the engine's units.
    gains: Array
    #: The envelope e(r) at each of `KNOTS`: the template's error over the height.
    envelope: Array = field(default_factory=lambda: np.zeros(len(KNOTS)))
    #: The least error, as a share of the template's own value.
    least: float = LEAST_TEMPLATE_ERROR
    #: The number of bright points on which the envelope was measured.
    n_stars: int = 0
    #: The weighted numbers of all bright sources, and of those that are extended.
    n_bright: float = 0.0
    n_resolved: float = 0.0


@dataclass(frozen=True)
class RungTable:
    """One rung's template. `Rung` in ``templates.pxd`` describes the fields."""

    n_phases: int
    fwhm: float
    area: float
    noise: float
    faint_height: float
    stamps: Array
    cores: Array
    bounds: Array
    light: Array
    envelope: Array
    variations: list[BandVariation]


class Tables:
    """A bank's templates, with the attributes that `core.templates.Templates` asks for."""

    def __init__(self, bank: FilterBank, errors: ModelErrors, is_counts: bool) -> None:
        self.bank, self.errors, self.is_counts = bank, errors, is_counts
        self.ndim, self.limits, self.has_ladder = bank.ndim, bank.limits, bank.has_ladder
        self.fwhm, self.elongation = float(bank.widths[0]), bank.elongation
        steps = np.rint([bank.limits[0], *bank.to_steps(bank.span)]).astype(int)
        self.rung_range = int(steps.min()), int(steps.max())
        self.gains, self.signs = errors.gains, np.sign(bank.weights.ravel())
        stamp = bank.kernels[0].stamp
        self.peaks = np.abs(stamp).reshape(len(stamp), -1).max(axis=1).astype(float)
        self.rounding = np.eye(3)
        self.rounding[-self.ndim :, -self.ndim :] = bank.rounding
        self.varies = bank.shape.varies
        #: The radii of the grids on which ever larger sources are fitted.
        self.radii = [bank.kernel(bank.scales[0], MATCHED).radius]
        greatest = min(_LARGEST_GRID[0] * self.fwhm, _LARGEST_GRID[1], bank.shape.image_size)
        while 2 * self.radii[-1] <= greatest:
            self.radii.append(2 * self.radii[-1])
        self.largest_radius = 3 * self.radii[-1]

    @cached_property
    def mixtures(self) -> Mixtures:
        """The Gaussians of which extended sources are made."""
        return self.bank.shared("mixtures", partial(make_mixtures, self.bank))

    @cached_property
    def foreign(self) -> RungTable:
        """The template of a point source, in a search for a profile."""
        return self._with_errors(self.bank.points, 0)

    def rung(self, index: int) -> RungTable:
        """Return one rung's template, with the measured envelope."""
        return self._with_errors(self.bank, index)

    def variations(self, index: int) -> list[BandVariation]:
        """Return each band's template over the image, near one rung."""
        return self.rung(index).variations

    def _with_errors(self, bank: FilterBank, index: int) -> RungTable:
        table = bank.cached(("table", index), partial(_rung_table, bank, index))
        envelope = np.maximum(table.envelope, self.errors.least * table.light)
        return replace(
            table,
            envelope=np.maximum(envelope, self.errors.envelope),
            faint_height=0.0 if self.is_counts else table.faint_height,
        )

    def cells(self, rung: int | None, size: int, *, is_cloudy: bool, is_plain: bool) -> Cells:
        """Return the cells for a rung, or `None` for foreign points, out to ``radii[size]``.

        With ``is_plain``, nothing is deprojected.
        """
        bank = self.bank.points if rung is None else self.bank.plain if is_plain else self.bank
        scale = bank.rung(rung or 0).scale
        white = (
            np.ones(1) if self.is_counts else None if is_cloudy else white_variances(bank, scale)
        )
        if size == 0:
            return bank.cached(
                ("cells", rung, white is None), lambda: point_cells(bank, scale, white)
            )
        if white is not None and not self.is_counts:
            powers = [
                bank.background.band_power(q) for q in (2.355 / self.fwhm, 4 / self.radii[size])
            ]
            white = white if np.abs(np.log(powers[1] / powers[0])).max() < 0.25 else None
        make = partial(wide_cells, bank, self.radii[size], white)
        return bank.cached(("wide cells", size, white is None), make)


def _rung_table(bank: FilterBank, index: int) -> RungTable:
    rung, ndim = bank.rung(index), bank.ndim
    # A template that varies is drawn from its splines, and its stamps only give their size.
    stamps = (
        rung.templates if bank.shape.varies else bank.shared(("terms", index), rung.coefficients)
    )
    template = np.abs(rung.templates[0]).max(axis=0)
    offsets = np.argwhere(template > _FAINTEST_FITTED * template.max()) - rung.stamp_radius
    radius = min(int(np.abs(offsets).max()) + 1, rung.stamp_radius)
    area = float(np.sum(np.square(template / template.max())))
    cores, wings = np.ascontiguousarray(resized(stamps, radius, ndim)), np.abs(stamps)
    resized(wings, radius, ndim)[...] = 0
    return RungTable(
        rung.n_phases,
        rung.fwhm,
        # The error of an undersampled template is still coherent over a few pixels.
        max(area, 2.5**ndim),
        rung.matched.noise,
        # Below this height, the wings that a fit leaves out are under 3% of a pixel's noise.
        0.03 * rung.matched.noise * math.sqrt(area) / _FAINTEST_FITTED,
        stamps,
        cores,
        np.array([each.reshape(len(stamps), -1).max(axis=1) for each in (np.abs(cores), wings)]),
        np.interp(KNOTS * rung.fwhm, np.arange(len(rung.light)), rung.light),
        bank.shared(("wings", index), partial(_omitted_wings, bank, index)),
        bank.shared(("variations", index), partial(band_variations, bank, index))
        if bank.shape.varies
        else [],
    )


def _omitted_wings(bank: FilterBank, index: int) -> Array:
    """Return, at `KNOTS`, the height of a PSF's rings and spikes that its stamp leaves out.

    Smooth wings are left out too, but a neighbour's kernel removes those. The wings of a learnt
    PSF hide structure that its stars were too faint to show, and that brighter stars do.
    """
    rung = bank.rung(index)
    shape = bank.shape.at_scale(rung.scale)
    if shape.source is not None or shape.extent < shape.kernel_radius or bank.ndim != 2:
        return np.zeros(len(KNOTS))
    if shape.is_learnt:
        wings = shape.leading.profile.evaluate(np.maximum(KNOTS, _UNCERTAIN_WINGS[0]))
        return np.asarray(_UNCERTAIN_WINGS[1] * np.maximum.accumulate(wings[::-1])[::-1])
    reach = math.ceil(min(KNOTS[-1] * rung.fwhm, 4 * shape.extent, _LARGEST_GRID[1] / 2))
    offsets, lag = list(np.ix_(*[np.arange(-reach, reach + 1.0)] * 2)), math.ceil(rung.fwhm)
    values = shape.leading.sample(offsets)
    sides = [np.maximum(*(np.roll(values, s, axis) for s in (-lag, lag))) for axis in (0, 1)]
    rises, radii = (values - np.minimum(*sides)) / values.max(), magnitude(offsets)
    whole = int(FADE[0] * shape.kernel_radius) if shape.has_slow_wings else rung.stamp_radius
    resized(rises, min(whole, reach), 2)[...] = 0
    return np.array([rises.max(initial=0, where=radii >= knot) for knot in KNOTS * rung.fwhm])


def core_variances(bank: FilterBank, scale: float) -> Array:
    """Return each band's variance about the mean of a source's core, per degree of freedom."""

    def make() -> Array:
        radius = max(CORE_RADIUS * bank.kernel(scale, MATCHED).fwhm, 1.5)
        solver, reach = bank.solver(bank.shape.at_scale(scale).kernel_radius), int(radius)
        offsets = lattice(range(-reach, reach + 1), bank.ndim)
        disc = (np.square(offsets).sum(axis=1) <= radius**2).reshape([2 * reach + 1] * bank.ndim)
        kept = 1 - np.square(np.abs(solver.transform(disc[np.newaxis] / disc.sum())))
        own = np.einsum("bb...->b...", solver.power)
        totals = solver.products(np.concatenate([own, np.ones_like(kept)]) + 0j, kept + 0j)[:, 0]
        return np.asarray(totals[:-1] / totals[-1])

    return bank.cached(("core", scale), make)
