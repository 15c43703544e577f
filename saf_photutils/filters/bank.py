"""Every kernel that one search needs, designed when it is first asked for.

Sources are found with the finder's kernels, one for each searched scale. Whatever the finder, they
are then fitted by maximum likelihood on the *ladder*: a grid of scales, `RUNG_STEP` apart in
ln(scale), which is fine enough to interpolate. Each grid point is a *rung*, and a position on the
ladder is counted in *steps* from the first searched scale.

A source's *height* is its peak in the image, and its *amplitude* is its peak before the beam.
"""

import math
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from scipy import linalg, ndimage

from saf_photutils._arrays import (
    Array,
    lattice,
    magnitude,
    resized,
    wavevectors,
)
from saf_photutils.filters.deprojection import Contaminants
from saf_photutils.filters.kernels import Kernel
from saf_photutils.filters.rungs import RUNG_STEP, Rung, RungStamps
from saf_photutils.filters.solver import KEPT_SNR, Background, Solver, mix_bands
from saf_photutils.filters.templates import SourceShape, render
from saf_photutils.spectra import Spectrum
from saf_photutils.spectra.measured import white_spectrum

MATCHED, SCALE_ADAPTIVE = "matched", "scale_adaptive"

#: The kind of a Mexican hat whose width is only roughly right, which is quick to design.
SHARP = "sharp"

# The image is filtered only at the *swept* scales, whose FWHM are up to this ratio apart, and each
# source is then measured at all scales. Between two, a peak loses 3% of its S/N. A smaller ratio
# only filters more often.
SWEPT_STEP = 1.65

# The step in ln(scale) for a template's derivative: small, but far above float32's rounding.
_DERIVATIVE_STEP = 0.02

# Gaps are filled as if the sky had extra power, ∝ q⁻⁴, below q = SKY_WAVENUMBER / margin. Lower
# fills them with a distant sky level; higher extrapolates noise into them.
SKY_WAVENUMBER = 2.5

# A fit may shrink a source to this fraction of the beam's FWHM, where it passes for a point, but by
# no more than this many rungs below the first searched scale.
POINT_SHARE, _LOWEST_RUNG = 0.02, 16

# `widening_kernel` compares a point source with a copy smoothed by a Gaussian of this many FWHM
# (narrower misses faint discs; wider, compact sources), and keeps this fraction of the ideal S/N.
_WIDENING, _WIDENING_SNR = 1.0, 0.95

# The least factor on a band's template, so that a flux can be fitted even where the SED is 0.
_LEAST_WEIGHT = 1e-7

# Solvers' radii are powers of this. A smaller step builds more solvers; a larger one, bigger ones.
_SOLVER_STEP = 1.2

# Banks for white noise are cached if margin**ndim is at most this. Larger ones hold much RAM.
_LARGEST_KEPT = 72**2

_Value = TypeVar("_Value")


class _Store:
    """Values that are made once each, even among threads. A pickled copy keeps only the kernels."""

    def __init__(self, values: dict[Hashable, Any] | None = None) -> None:
        self._values, self._lock = values or {}, threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        # The rest is large, and quicker to make again than to send.
        return _Store, ({k: v for k, v in self._values.copy().items() if isinstance(v, Kernel)},)

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return ``make()``, or what that gave before."""
        if key not in self._values:
            with self._lock:
                if key not in self._values:
                    self._values[key] = make()
        value: _Value = self._values[key]
        return value


# What the banks for one template share, for as long as any of them lives.
_TEMPLATE_STORES = WeakValueDictionary[Hashable, _Store]()


class FilterBank:
    """The kernels for one shape on one background.

    Parameters
    ----------
    shape
        The source.
    scales
        The scales to search, in pixels and in rising order.
    kind
        `MATCHED`, `SCALE_ADAPTIVE` or a wavelet's name.
    spectrum, units
        The background's power spectrum, and each band's data value that is 1 in the engine.
    sed
        The source's relative amplitude in each band.
    span
        The least and the greatest scale that a fit may be asked for.
    kept_snr
        The fraction of the ideal S/N that a truncated kernel must keep.
    deproject
        Other SEDs, as (colour, band), to which the kernels do not respond.
    """

    def __init__(
        self,
        shape: SourceShape,
        scales: tuple[float, ...],
        kind: str,
        spectrum: Spectrum,
        units: Array,
        sed: Array,
        span: tuple[float, float],
        kept_snr: float = KEPT_SNR,
        deproject: Array | None = None,
    ) -> None:
        self.shape, self.scales, self.kind, self.kept_snr = shape, scales, kind, kept_snr
        self.ndim = shape.ndim
        self._sky = (spectrum, units, sed)
        #: Whether templates are interpolated in scale.
        self.has_ladder = span[0] < span[1]
        self.span = span
        #: The source height, in the data's unit over the SED's, that is 1 in the engine.
        self.unit = float(1 / np.abs(sed / units).max())
        #: Each band's factor on a template, in the engine's units.
        self.weights = (sed / units * self.unit).reshape(-1, *[1] * self.ndim)
        self.weights[np.abs(self.weights) < _LEAST_WEIGHT] = _LEAST_WEIGHT
        self.contaminants = None
        if deproject is not None:
            colours = deproject / units
            self.contaminants = Contaminants.seen_through(shape, colours, self.weights)
        #: A radius that holds every cutout.
        self.margin = margin_for(shape, span)
        narrowest = shape.at_scale(scales[0])
        template = render(narrowest, narrowest.n_phases)
        self.background = Background(spectrum, units, template.fwhm, self.ndim)
        self.rounding = template.rounding
        #: The longest pixel offset that has length 1 once `rounding` makes the template circular.
        self.elongation = float(1 / np.linalg.svd(self.rounding, compute_uv=False).min())
        key = shape, scales[0], self.has_ladder, self.weights.round(9).tobytes()
        #: ``cached(key, make)`` returns ``make()``, which is called only once for each key.
        self.cached = _Store().get
        #: The same for what depends on the template alone, and so serves any spectrum.
        self.shared = _TEMPLATE_STORES.setdefault(key, _Store()).get

    @cached_property
    def kernels(self) -> list[Kernel]:
        """The finder's kernel at each searched scale."""
        return [self.kernel(scale, self.kind) for scale in self.scales]

    @cached_property
    def widths(self) -> Array:
        """The template's FWHM at each searched scale."""
        return np.array([kernel.fwhm for kernel in self.kernels])

    @cached_property
    def directions(self) -> Array:
        """Steps along the axes and diagonals, as (sign, line, axis), of length 1 once rounded."""
        steps = lattice((-1, 0, 1), self.ndim)[3**self.ndim // 2 + 1 :]
        steps = np.linalg.solve(self.rounding, steps.T / np.linalg.norm(steps, axis=1)).T
        return np.array([steps, -steps])

    @cached_property
    def swept(self) -> list[int]:
        """The indices of the scales at which the image is filtered: see `SWEPT_STEP`."""
        chosen, last = [0], len(self.scales) - 1
        for scale in range(1, last + 1):
            grown = self.widths[min(scale + 1, last)] / self.widths[chosen[-1]]
            if scale == last or grown > SWEPT_STEP:
                chosen.append(scale)
        return chosen

    def between_swept(self, scale: int) -> tuple[int, int, float]:
        """Return the indices of the `swept` scales on either side of the scale of index ``scale``.

        The third value is its fractional position between them in ln(FWHM), from 0 to 1.
        """
        upper = self.swept[bisect_left(self.swept, scale)]
        lower = self.swept[bisect_right(self.swept, scale) - 1]
        first, own, last = np.log(self.widths[[lower, scale, upper]])
        return lower, upper, float(np.clip((own - first) / ((last - first) or 1), 0, 1))

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest scale that a fit may reach, as positions on the ladder.

        Under a beam it may go below the searched scales, nearly to a point, so that a point
        source is not subtracted with wings that it lacks.
        """
        highest, source = float(self.to_steps(self.scales[-1])), self.shape.source
        if highest == 0 or source is None or not all(self.shape.beams):
            return 0.0, highest
        narrowest = min(beam.fwhm for beam in self.shape.beams if beam)
        point = self.to_steps(POINT_SHARE * narrowest * source.scale / source.size)
        return float(np.clip(point, -_LOWEST_RUNG, 0)), highest

    def nearest_scale(self, steps: Array) -> Array:
        """Return the index of the searched scale that is nearest to positions on the ladder."""
        searched = self.to_steps(self.scales)
        return np.searchsorted((searched[1:] + searched[:-1]) / 2, steps)

    def kernel(self, scale: float, kind: str, kept_snr: float | None = None) -> Kernel:
        """Return the kernel of one kind for one scale."""
        kept = kept_snr or self.kept_snr
        return self.cached(
            (scale, kind, kept), lambda: self._design(self.shape.at_scale(scale), kind, kept)
        )

    @cached_property
    def points(self) -> "FilterBank":
        """The bank of matched filters for a point source or, with no beam, the narrowest scale."""
        has_beams = all(self.shape.beams)
        shape = self.shape.at_scale(self.scales[0])
        shape = replace(self.shape, source=None) if has_beams else shape
        scales = (shape.leading.scale,)
        return FilterBank(shape, scales, MATCHED, *self._sky, (scales[0], scales[0]))

    @cached_property
    def contaminant_points(self) -> list["FilterBank"]:
        """A bank like `points` for each deprojected SED, nulling the sought SED and the others."""
        if self.contaminants is None:
            return []
        points, (spectrum, units, sed) = self.points, self._sky
        seds = np.vstack([self.contaminants.ratios * self.weights.ravel() * units, sed])
        sought = points.shape, points.scales, MATCHED, spectrum, units
        return [
            FilterBank(*sought, own, points.span, deproject=np.delete(seds, index, axis=0))
            for index, own in enumerate(seds[:-1])
        ]

    @cached_property
    def plain(self) -> "FilterBank":
        """The same bank with nothing deprojected."""
        if self.contaminants is None:
            return self
        return FilterBank(self.shape, self.scales, self.kind, *self._sky, self.span, self.kept_snr)

    def extent_kernel(self, rung: Rung) -> Kernel:
        """Return a rung's matched kernel, less the part that responds to a point source.

        That is k - (k · b) p, for the matched kernel k, the beam b and a point's matched kernel p.
        """

        def make() -> Kernel:
            shape, point = self.shape.at_scale(rung.scale), self.points.rung(0)
            narrow = point.matched.values
            if self.contaminants is not None:
                reach = self.points.shape.kernel_radius
                solver = self.solver(reach)
                narrow = solver.least_variance(point.templates, [[1]], reach, are_points=True)[0]
            radius = max(rung.matched.radius, narrow.shape[-1] // 2)
            own, narrow, beam = (
                resized(stamp, radius, self.ndim)
                for stamp in (rung.matched.values, narrow, point.templates[0])
            )
            values = own - np.sum(own * beam, dtype=float) * narrow
            return Kernel(
                values,
                rung.templates[0],
                render(shape, shape.n_phases),
                self.solver(shape.kernel_radius),
            )

        return self.cached(("extent", rung.scale), make)

    @property
    def widening_kernel(self) -> Kernel:
        """The kernel of least variance with response 1 to a widened source and 0 to a point."""

        def make() -> Kernel:
            shape, point = self.shape.at_scale(self.scales[0]), self.kernel(self.scales[0], MATCHED)
            solver, sigma = self.solver(shape.kernel_radius), _WIDENING * point.fwhm / 2.355
            stamp = resized(point.stamp, shape.kernel_radius, self.ndim)
            wider = ndimage.gaussian_filter(stamp, (0, *[sigma] * self.ndim), mode="constant")
            values = solver.least_variance(
                np.array([wider, stamp]), [[1, 0]], shape.kernel_radius, _WIDENING_SNR
            )
            return Kernel(values[0], wider, render(shape, shape.n_phases), solver)

        return self.cached("widening", make)

    @cached_property
    def colour_kernels(self) -> Array:
        """The (colour, band, ...) kernels that span every SED of a point source.

        Their outputs are independent and of unit variance. The first is for the sought SED, and the
        others do not respond to that SED. None responds to a deprojected SED.
        """
        shape = self.points.shape
        beams = render(shape, shape.n_phases).centred
        basis, weights = np.eye(len(beams)), self.weights.ravel()
        if self.contaminants is not None:
            basis = linalg.null_space(self.contaminants.ratios * weights).T
        solver = self.solver(shape.kernel_radius)
        templates = np.einsum("ab,b...->ab...", basis, beams)
        responses = np.eye(len(basis)).tolist()
        kernels = solver.least_variance(templates, responses, shape.kernel_radius, are_points=True)
        transforms = solver.transform(kernels)
        covariance = solver.products(transforms, mix_bands(solver.power, transforms))
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        rotation = np.linalg.qr((whitening @ basis @ weights)[:, np.newaxis], "complete")[0]
        return np.tensordot(rotation.T @ whitening, kernels, 1).astype(np.float32)

    def rung(self, index: int) -> Rung:
        """Return the `Rung` that fits scales near exp(index * RUNG_STEP) times the first."""

        def make() -> Rung:
            steps = (index - 1, index, index + 1) if self.has_ladder else (index,)
            scales = [float(self.to_scales(step)) for step in steps]
            stamps = self.shared(index, lambda: RungStamps(self.shape, scales, self.weights))
            radius = self.shape.at_scale(stamps.scale).kernel_radius
            matched = self.kernel(stamps.scale, MATCHED)
            return Rung(stamps, matched, self.solver(radius), radius, self.kept_snr)

        return self.cached(index, make)

    def to_steps(self, scales: Any) -> Array:
        """Return scales as positions on the ladder, whose rungs are the integers."""
        return np.asarray(np.log(np.divide(scales, self.scales[0])) / RUNG_STEP)

    def to_scales(self, steps: Any) -> Array:
        """Return positions on the ladder as scales."""
        return np.asarray(self.scales[0] * np.exp(np.multiply(steps, RUNG_STEP)))

    def solver(self, radius: int) -> Solver:
        """Return a solver for kernels of up to this radius. Similar radii share one."""
        radius = math.ceil(_SOLVER_STEP ** math.ceil(math.log(radius, _SOLVER_STEP)))
        return self.cached(
            ("solver", radius), lambda: Solver(self.background, radius, self.contaminants)
        )

    def precision(self, shape: tuple[int, ...]) -> Array:
        """Return the inverse cross spectra P⁻¹ used to fill gaps, on a real FFT of this shape."""

        def make() -> Array:
            corner = SKY_WAVENUMBER / self.margin
            q = np.maximum(magnitude(wavevectors(shape)), corner / 100)
            sky = np.multiply.outer(self.background.band_power(corner), (corner / q) ** 4)
            return self.background.inverse(self.background.power(shape), sky).astype(np.float32)

        return self.cached(("precision", shape), make)

    @cached_property
    def pixel_precision(self) -> Array:
        """For each band, the inverse variance of one pixel when all the others are known."""
        precision = np.einsum("bb...->b...", self.precision((16,) * self.ndim))
        return np.asarray(precision.reshape(len(precision), -1).mean(axis=1), float)

    def weighted(self, stamps: Array) -> Array:
        """Return a template's bands in the engine's units."""
        return np.asarray(stamps * self.weights)

    def _design(self, shape: SourceShape, kind: str, kept_snr: float) -> Kernel:
        template = render(shape, shape.n_phases)
        solver = self.solver(shape.kernel_radius)
        stamp = self.weighted(template.centred)
        if kind == MATCHED:
            return Kernel(
                solver.least_variance(stamp[None], [[1]], shape.kernel_radius, kept_snr)[0],
                stamp,
                template,
                solver,
            )
        if kind == SHARP:
            values = solver.wavelet("mexican_hat", stamp[None], template, shape.kernel_radius)
            return Kernel(values[0], stamp, template, solver)
        sides = [
            render(shape.at_scale(shape.leading.scale * math.exp(step)), shape.n_phases)
            for step in (-_DERIVATIVE_STEP, _DERIVATIVE_STEP)
        ]
        # The derivative by scale is taken at fixed amplitude (before the beam), so that a wrong
        # scale does not bias the amplitude. A wavelet cannot undo a beam, and a point source has
        # only the beam, so for those two it is taken at fixed height.
        holds_amplitude = kind == SCALE_ADAPTIVE and shape.source is not None
        lower, upper = (
            resized(side.centred, template.radius, self.ndim).astype(float)
            * (side.height / template.height if holds_amplitude else 1)
            for side in sides
        )
        templates = np.array([stamp, self.weighted(upper - lower) / (2 * _DERIVATIVE_STEP)])
        if kind == SCALE_ADAPTIVE:
            values = solver.least_variance(templates, [[1, 0]], shape.kernel_radius, kept_snr)
        else:
            values = solver.wavelet(kind, templates, template, shape.kernel_radius)
        return Kernel(values[0], stamp, template, solver)


def white_bank(
    shape: SourceShape,
    scales: tuple[float, ...],
    kind: str,
    deviation: float,
    sed: float,
    span: tuple[float, float],
    kept_snr: float = KEPT_SNR,
) -> FilterBank:
    """Return the bank for one band of white noise, whose σ, ``deviation``, is the engine's unit.

    The kernels depend on neither σ nor the data, so small banks are cached for later calls. So are
    the banks of resampled tiles, which come by the hundred.
    """
    is_small = margin_for(shape, span) ** shape.ndim <= _LARGEST_KEPT and shape.warp is None
    make = _unit_white_bank if is_small or shape.blur else _unit_white_bank.__wrapped__
    shared = make(shape, scales, kind, math.copysign(1, sed), span, kept_snr)
    bank = FilterBank.__new__(FilterBank)
    vars(bank).update(vars(shared), unit=deviation / abs(sed))
    return bank


@lru_cache(maxsize=8)
def _unit_white_bank(
    shape: SourceShape,
    scales: tuple[float, ...],
    kind: str,
    sign: float,
    span: tuple[float, float],
    kept_snr: float,
) -> FilterBank:
    one = np.ones(1)
    bank = FilterBank(shape, scales, kind, white_spectrum(one), one, sign * one, span, kept_snr)
    _ = bank.swept, bank.widths, bank.limits, bank.pixel_precision  # so that every copy has them
    return bank


def margin_for(shape: SourceShape, span: tuple[float, float]) -> int:
    """Return a radius that holds every cutout for scales within ``span``."""
    widest = span[1] * (math.exp(RUNG_STEP) if span[0] < span[1] else 1)
    return shape.at_scale(widest).kernel_radius + 1
