"""A source as it appears on the pixel grid: stretched, smoothed by the beam and sampled."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, integrate, ndimage

from saf_photutils._arrays import Array, lattice, magnitude, resized, transformed
from saf_photutils.filters.warp import Warp
from saf_photutils.profiles import Profile
from saf_photutils.profiles.base import BEAM_RADIUS
from saf_photutils.profiles.sampled import VaryingPSF

Matrix = tuple[tuple[float, ...], ...]

# A kernel's greatest radius in source widths, by dimension. Less loses over 1% of the S/N on white
# noise, in nulling the sky level; more only costs time.
KERNEL_REACH = {1: 40.0, 2: 5.5, 3: 3.0}

# Bounds on that radius in pixels. Below the least, a small cutout cannot tell a slope from a
# shift. Past the greatest, one tile outgrows a workstation's memory.
LEAST_RADIUS = {1: 16, 2: 16, 3: 8}
GREATEST_RADIUS = {1: 2**17, 2: 768, 3: 64}

# A template ends where it falls below this fraction of its peak. Higher leaves a step around bright
# sources; lower makes every stamp larger.
NEGLIGIBLE = 1e-5

# Wings that reach farther are tapered to 0 between these multiples of the kernel's radius. The
# taper lies outside the source's own kernel, and is smooth enough for its neighbours' kernels to
# reject.
FADE = (1.25, 1.9)

# From this FWHM in pixels, three sub-pixel offsets interpolate a template to 0.1%. Narrower
# templates need five.
SMOOTH_FWHM = 6.0

# Radii in scales at which a profile is integrated. Beyond the last, a convergent one has ended:
# a de Vaucouleurs model, whose scale is its FWHM, reaches a million.
_RADII = np.concatenate([[0.0], np.geomspace(1e-4, 1e7, 5501)])
_SPHERE_SURFACE = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}

# To keep a cusp's flux, the fine grid's cells within this many of a narrow profile's centre are
# averaged over this many samples a side, by dimension. Fewer miss flux; more cost memory.
_CUSP_CELLS, _CUSP_SAMPLES = 3, {1: 64, 2: 16, 3: 6}


# The least FWHM, in samples, whose sum gives a profile's flux to about 1%. More broadens the thin
# sources that are widened to it.
_LEAST_SAMPLES = 1.2


def as_matrix(values: Array) -> Matrix:
    """Return a matrix that can be hashed."""
    return tuple(map(tuple, values.tolist()))


@dataclass(frozen=True)
class Component:
    """A profile on the pixel grid: a source or a beam.

    Its value at a pixel offset x is profile(stretch @ x / scale), with ``scale`` in pixels.
    """

    profile: Profile
    scale: float
    stretch: Matrix

    @property
    def fwhm(self) -> float:
        """The width along the major axis, in pixels."""
        return self.profile.relative_fwhm * self.scale * self._elongation

    @property
    def size(self) -> float:
        """The width in pixels that sets a kernel's radius: a cusp's FWHM understates its extent."""
        return max(self.fwhm, self.scale * self._elongation)

    @property
    def extent(self) -> float:
        """The radius in pixels beyond which the profile is negligible."""
        shapes = self.profile.shapes if isinstance(self.profile, VaryingPSF) else [self.profile]
        widest = max(shapes, key=lambda shape: shape.scale)
        scale = self.scale * float(widest.scale / self.profile.scale)
        return _radial_table(widest, len(self.stretch))[0] * scale * self._elongation

    @cached_property
    def _elongation(self) -> float:
        return float(1 / np.linalg.svd(self.stretch, compute_uv=False).min())

    def at(self, position: Array) -> "Component":
        """Return a varying PSF at the node nearest to a position, and any other as it is."""
        if not isinstance(psf := self.profile, VaryingPSF):
            return self
        row, column = np.abs(psf.ys - position[0]).argmin(), np.abs(psf.xs - position[1]).argmin()
        shape = psf.shapes[(row * len(psf.xs) + column) % len(psf.shapes)]
        return Component(
            shape, float(shape.scale), as_matrix(psf.warps[row, column] @ self.stretch)
        )

    def sample(self, offsets: list[Array]) -> Array:
        """Return the values at pixel offsets, given as one array for each axis."""
        return self.profile.sample(transformed(np.array(self.stretch) / self.scale, offsets))

    def integral(self, scales: Array | float, radius: Array | float) -> Array:
        """Return the flux at unit amplitude for each of ``scales``, within ``radius`` scales."""
        ndim = len(self.stretch)
        enclosed = np.interp(radius, _RADII, _radial_table(self.profile, ndim)[1])
        return np.asarray(enclosed * np.power(scales, ndim) / abs(np.linalg.det(self.stretch)))

    @property
    def beam_flux(self) -> float:
        """The flux at unit amplitude, which normalises a beam. A photutils model has its own."""
        if (total := getattr(self.profile, "total", None)) is None:
            return float(self.integral(self.scale, BEAM_RADIUS))
        return float(total * self.scale ** len(self.stretch) / abs(np.linalg.det(self.stretch)))

    @property
    def has_finite_flux(self) -> bool:
        """Whether the integral over all space converges."""
        return bool(self.integral(1, _RADII[-1]) < 1.01 * self.integral(1, _RADII[-1] / 3))


@dataclass(frozen=True)
class SourceShape:
    """What a source looks like in each band, at any scale.

    With no ``source``, it is a point, and a change of scale widens the beams themselves.
    ``integrates`` is whether to average over each pixel, rather than sample its centre.
    ``image_size`` is the image's longest axis, which limits a kernel's radius. ``blur`` is the σ,
    in pixels, of a Gaussian by which resampling has smoothed the whole image.
    """

    source: Component | None
    beams: tuple[Component | None, ...]
    integrates: bool
    image_size: int
    blur: float = 0.0
    #: How the sky projection distorts the source over the image, or `None` if negligibly.
    warp: Warp | None = None

    @property
    def leading(self) -> Component:
        """The component that defines the scale: the source or, for a point, the first beam."""
        component = self.source or self.beams[0]
        assert component is not None
        return component

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.leading.stretch)

    def at_scale(self, scale: float) -> "SourceShape":
        """Return the shape at a scale in pixels."""
        if scale == self.leading.scale:
            return self
        if self.source is not None:
            return replace(self, source=replace(self.source, scale=scale))
        factor = scale / self.leading.scale
        beams = tuple(beam and replace(beam, scale=factor * beam.scale) for beam in self.beams)
        return replace(self, beams=beams)

    def warped(self, matrix: Array) -> "SourceShape":
        """Return the equivalent shape whose typical source is that where the warp is ``matrix``.

        The matrix is applied to each component's ``stretch``, and divided out of ``warp``.
        """

        def moved(part: Component | None) -> Component | None:
            return part and replace(part, stretch=as_matrix(part.stretch @ matrix))

        warp = self.warp and self.warp.relative_to(matrix)
        beams = tuple(map(moved, self.beams))
        return replace(self, source=moved(self.source), beams=beams, warp=warp)

    @cached_property
    def fwhm(self) -> float:
        """A first estimate of the width in the image, from the widest beam."""
        widest = max(beam.fwhm if beam else 0.0 for beam in self.beams)
        return math.hypot(self.source.fwhm if self.source else 0.0, widest, 2.355 * self.blur)

    @cached_property
    def size(self) -> float:
        """The width in pixels that sets the kernel's radius."""
        return max(self.fwhm, self.leading.size)

    @cached_property
    def kernel_radius(self) -> int:
        """The greatest radius of a kernel for this shape."""
        least = LEAST_RADIUS[self.ndim]
        room = max(least, self.image_size // 2, min(math.ceil(2 * self.fwhm), self.image_size))
        wanted = max(least // 2, math.ceil(KERNEL_REACH[self.ndim] * self.slimness * self.size))
        return min(wanted, room, GREATEST_RADIUS[self.ndim])

    @property
    def slimness(self) -> float:
        """The factor, from 0.5 to 1, by which an elongated source in a cube shrinks its kernel.

        The S/N lost in nulling the sky level depends on the fraction of the kernel's volume that
        the source fills, not of its length.
        """
        if self.ndim < 3:
            return 1.0
        stretches = np.linalg.svd(self.leading.stretch, compute_uv=False)
        return max(float(stretches.min() / np.cbrt(stretches.prod())), 0.5)

    @property
    def extent(self) -> float:
        """The radius in pixels beyond which the source is negligible."""
        own = (self.source.extent if self.source else 0.0) + 0.5 * self.integrates + self.blur
        return own + max(beam.extent if beam else 0.0 for beam in self.beams)

    @property
    def has_slow_wings(self) -> bool:
        """Whether the template must be faded out before it has become negligible."""
        return self.extent > math.ceil(FADE[1] * self.kernel_radius)

    @property
    def stamp_radius(self) -> int:
        """The half-width of the template's stamps."""
        return max(2, math.ceil(min(self.extent + 0.5, FADE[1] * self.kernel_radius)))

    @property
    def is_learnt(self) -> bool:
        """Whether this is a point source whose PSF was fitted to stars."""
        return self.source is None and getattr(self.leading.profile, "is_learnt", False)

    @cached_property
    def varying_beams(self) -> tuple[VaryingPSF | None, ...]:
        """Each band's `VaryingPSF`, or `None`."""
        beams = [beam and beam.profile for beam in self.beams]
        return tuple(beam if isinstance(beam, VaryingPSF) else None for beam in beams)

    @property
    def variations(self) -> tuple[VaryingPSF | None, ...]:
        """The `varying_beams`, but empty unless a point source's PSF varies."""
        return self.varying_beams if self.source is None and any(self.varying_beams) else ()

    @property
    def varies(self) -> bool:
        """Whether the template changes over the image."""
        return self.warp is not None or any(self.varying_beams)

    @property
    def n_phases(self) -> int:
        """The number of sub-pixel offsets along each axis that interpolate the template."""
        narrowest = min(beam.fwhm if beam else 0.0 for beam in self.beams)
        width = math.hypot(self.source.fwhm if self.source else 0.0, narrowest)
        return 3 if width >= SMOOTH_FWHM else 5


@dataclass(frozen=True, eq=False)
class Template:
    """A shape sampled at sub-pixel offsets, scaled to a height of 1 in the first band."""

    #: The stamps, as (offset, band, ...). Offsets run from -1/2 to 1/2 pixel, in C order.
    phases: Array
    #: The height in the image of a source of unit amplitude.
    height: float
    #: The half-maximum contour, as the matrix M in xᵀ M x = 1/4, with x in pixels.
    contour: Array

    @property
    def centred(self) -> Array:
        """The bands with the source on the central pixel."""
        return np.asarray(self.phases[len(self.phases) // 2])

    @property
    def radius(self) -> int:
        """The half-width of the stamps."""
        return int(self.phases.shape[-1] // 2)

    @cached_property
    def fwhm(self) -> float:
        """The width of a round source of the same area."""
        return float(np.linalg.det(self.contour) ** (-0.5 / len(self.contour)))

    @cached_property
    def rounding(self) -> Array:
        """The matrix, of determinant 1, that maps the half-maximum contour to a circle."""
        return np.linalg.cholesky(self.contour).T * self.fwhm


def render(shape: SourceShape, n_phases: int) -> Template:
    """Return a shape's `Template` at ``n_phases`` sub-pixel offsets an axis, ignoring any warp."""
    cached = _render_learnt if shape.is_learnt and shape.source is None else _render
    return cached(replace(shape, warp=None) if shape.warp else shape, n_phases)


@lru_cache(maxsize=64)
def _render(shape: SourceShape, n_phases: int) -> Template:
    ndim, radius, steps = shape.ndim, shape.stamp_radius, n_phases - 1
    fine = finely_sampled(shape, steps, shape)
    offsets = _fine_offsets(fine.shape[-1] // 2, steps, ndim)
    height = float(fine[0].max())
    fine /= height
    starts = steps - lattice(range(-steps // 2, steps // 2 + 1), ndim)
    span = 2 * radius * steps + 1
    phases = [fine[(slice(None), *(slice(a, a + span, steps) for a in at))] for at in starts]
    return Template(np.array(phases, np.float32), height, _contour(fine[0], offsets, steps))


# A learnt PSF serves one image, and the cache keeps its samples alive.
_render_learnt = lru_cache(maxsize=8)(_render.__wrapped__)


def finely_sampled(shape: SourceShape, steps: int, like: SourceShape) -> Array:
    """Return a (band, ...) image of ``shape`` at ``steps`` samples a pixel.

    It reaches one pixel beyond the stamps of the shape ``like``, and has the same taper.
    """
    radius = like.stamp_radius
    half = (radius + 1) * steps
    fine = _fine_bands(shape, half, steps)
    if shape.integrates:
        simpson = integrate.simpson(np.eye(steps + 1), dx=1 / steps)
        for axis in range(1, shape.ndim + 1):
            fine = ndimage.correlate1d(fine, simpson, axis, mode="nearest")
    if shape.blur:
        fine = ndimage.gaussian_filter(
            fine, (0, *[shape.blur * steps] * shape.ndim), mode="nearest"
        )
    if like.has_slow_wings:
        start = FADE[0] * like.kernel_radius
        for offset in _fine_offsets(half, steps, shape.ndim):
            fine *= fade((np.abs(offset) - start) / (radius - start))
    return fine


def fade(fraction: Array) -> Array:
    """Return a smooth step from 1, at and below 0, to 0, at and above 1."""
    return np.asarray(np.cos(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2)


def _fine_offsets(half: int, steps: int, ndim: int) -> list[Array]:
    return list(np.ix_(*[np.arange(-half, half + 1) / steps] * ndim))


def _fine_bands(shape: SourceShape, half: int, steps: int) -> Array:
    """Return each band at ``steps`` samples a pixel, within ``half`` samples of the centre."""
    ndim, source = shape.ndim, shape.source
    offsets = _fine_offsets(half, steps, ndim)
    if source is None:
        return np.array([_unit_beam(beam, offsets) for beam in shape.beams if beam])
    if not any(shape.beams):
        return np.array([source.sample(offsets)] * len(shape.beams))
    reach = min(half, max(math.ceil(beam.extent * steps) for beam in shape.beams if beam))
    grid = [fft.next_fast_len(2 * (half + reach) + 1, real=True)] * ndim
    transform = fft.rfftn(_cell_means(source, half + reach, steps), grid)
    kept = (slice(2 * reach, 2 * (reach + half) + 1),) * ndim
    bands = []
    for beam in shape.beams:
        if beam is None:
            bands.append(source.sample(offsets))
            continue
        weights = _cell_means(beam, reach, steps) / beam.beam_flux
        bands.append(fft.irfftn(transform * fft.rfftn(weights / steps**ndim, grid), grid)[kept])
    return np.array(bands)


def _unit_beam(beam: Component, offsets: list[Array]) -> Array:
    return np.asarray(beam.sample(offsets) / beam.beam_flux)


def _cell_means(component: Component, half: int, steps: int) -> Array:
    """Sample a component so that a convolution keeps its flux, even if it has a narrow cusp."""
    ndim = len(component.stretch)
    if _falls_between_samples(component, steps):
        return _widened(component, half, steps)
    values = np.array(component.sample(_fine_offsets(half, steps, ndim)))
    if component.fwhm * steps < 8:
        cells, n = min(half, _CUSP_CELLS), _CUSP_SAMPLES[ndim]
        width = 2 * cells + 1
        axis = ((np.arange(width * n) + 0.5) / n - width / 2) / steps
        samples = component.sample(list(np.ix_(*[axis] * ndim))).reshape((width, n) * ndim)
        resized(values, cells, ndim)[...] = samples.mean(axis=tuple(range(1, 2 * ndim, 2)))
    return values


def _falls_between_samples(component: Component, steps: int) -> bool:
    """Return whether a component is too thin for the fine grid, and for its finer central cells."""
    ndim = len(component.stretch)
    thinnest = steps * component.fwhm / np.linalg.cond(component.stretch)
    is_central = component.extent * steps < _CUSP_CELLS + 0.5
    if thinnest * (_CUSP_SAMPLES[ndim] if is_central else 1) >= _LEAST_SAMPLES:
        return False
    # A cusp's FWHM is tiny too, but its flux is in wide wings that the grid resolves.
    core, total = component.integral(1, np.array([3 * component.profile.relative_fwhm, math.inf]))
    return bool(core > 0.9 * total)


def _widened(component: Component, half: int, steps: int) -> Array:
    """Sample a component with its flux kept, and with its thin axes as wide as the grid needs."""
    left, stretches, right = np.linalg.svd(component.stretch)
    widths = steps * component.fwhm * stretches.min() / stretches
    # If every axis is thin, all the flux is in the central sample.
    factors = np.minimum(widths / _LEAST_SAMPLES, 1) if widths.max() > _LEAST_SAMPLES else 1
    stretch = left * (stretches * factors) @ right
    wider = replace(component, stretch=as_matrix(stretch))
    values = wider.sample(_fine_offsets(half, steps, len(stretch)))
    flux = component.integral(component.scale, math.inf) * steps ** len(stretch)
    return np.asarray(values * flux / values.sum())


def _contour(fine: Array, offsets: list[Array], steps: int) -> Array:
    """Return the ellipsoid with the second moments of the region above half maximum."""
    ndim = len(offsets)
    # A soft edge keeps the width from jumping as samples cross the contour.
    inside = np.clip(0.5 + 4 * (fine - 0.5), 0, 1)
    at = np.nonzero(inside)
    points = np.array([offset.ravel()[i] for offset, i in zip(offsets, at, strict=True)])
    moments = (points * inside[at]) @ points.T / inside.sum() + np.eye(ndim) / (12 * steps**2)
    return np.linalg.inv(4 * (ndim + 2) * moments)


@lru_cache(maxsize=64)
def _radial_table(profile: Profile, ndim: int) -> tuple[float, Array]:
    """Return a profile's extent in scales, and its integral within each of `_RADII`."""
    values = profile.evaluate(_RADII)
    last = min(int(np.flatnonzero(np.abs(values) > NEGLIGIBLE)[-1]) + 1, len(_RADII) - 1)
    shells = _SPHERE_SURFACE[ndim] * _RADII ** (ndim - 1) * values
    return float(_RADII[last]), integrate.cumulative_trapezoid(shells, _RADII, initial=0)


def round_distances(template: Template, radius: int) -> Array:
    """Return each pixel's distance from a stamp's centre, once `Template.rounding` is applied."""
    offsets = _fine_offsets(radius, 1, len(template.contour))
    return magnitude(transformed(template.rounding, offsets))
