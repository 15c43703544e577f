"""A finder's settings in the engine's terms: pixels, plain numbers and matrices."""

import math
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import Apertures, DaofindKernel, Request, relative_areas
from saf_photutils.filters.templates import (
    GREATEST_RADIUS,
    Component,
    SourceShape,
    as_matrix,
    render,
)
from saf_photutils.finders.arguments import describe
from saf_photutils.finders.geometry.distortion import sky_warp
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.finders.settings.constructor import (
    FinderSettings,
    beam_profiles,
    source_profile,
    theta_degrees,
)
from saf_photutils.profiles import Profile

# A source's FWHM may be up to the larger of this many image widths and this many pixels, so that
# 3x3 cutouts work. A wider source cannot be told from the sky level.
_WIDEST_IN_IMAGES, _ALWAYS_ALLOWED = 1.5, 12.0

# The least FWHM of a template, in pixels. Below it, sampling loses the shape.
_NARROWEST = 0.2

# A non-radial model must have this fraction of its flux within one image width of its centre. Lower
# misses models whose FWHM was confused with another of their lengths; higher refuses stars with
# wide wings on cutouts.
_LEAST_INSIDE = 0.1

# The limits on an aperture's radius, in pixels. A smaller one is a pixel's value times an area, and
# a larger one, with its annulus, would outgrow a tile.
_APERTURE_RADII = (0.1, 200.0)


def make_request(
    settings: FinderSettings,
    kind: str,
    geometry: Geometry,
    asked_scales: Array | None = None,
    is_fixed: bool = False,
) -> Request:
    """Return what the engine is to look for, or raise if the image cannot hold it.

    ``kind`` names the filter, and ``asked_scales`` are those of forced photometry, in pixels. A
    shape given wholly in angles is stretched by the local WCS distortion, unless ``is_fixed``.
    """
    shape = source_shape(settings, geometry)
    if settings.ndim == 2 and is_on_sky(settings) and not is_fixed:
        warp = sky_warp(geometry)
        shape = shape if warp is None else replace(shape, warp=warp)
    scales = searched_scales(settings, shape, geometry)
    every = np.concatenate([scales, [] if asked_scales is None else asked_scales])
    span = (float(every.min()), float(every.max()))
    _check_size(settings, shape, span, geometry.shape, asked_scales is not None)
    sed = np.ones(1) if settings.sed is None else np.asarray(settings.sed, float)
    spectrum = settings.spectrum
    if spectrum is not None and spectrum.n_bands not in (1, len(sed)):
        raise ValueError(f"spectrum has {spectrum.n_bands} bands, but the data has {len(sed)}")
    signs = sought_signs(settings)
    is_counts = settings.statistic == "poisson"
    has_size = settings.profile is not None or bool(shape.source and any(shape.beams))
    seeks_points = not has_size and settings.scales is None and asked_scales is None
    others = np.array([np.asarray(each, float) for each in settings.deproject or ()])
    wanted = signs, seeks_points, settings.sed is not None, others if len(others) else None
    return Request(shape, scales, kind, sed, span, spectrum, is_counts, *wanted)


def asked_apertures(settings: FinderSettings, geometry: Geometry) -> Apertures | None:
    """Return the apertures in pixels. Those given as angles are round on the sky."""
    if settings.apertures is None:
        return None
    radii = geometry.to_pixels(settings.apertures, "apertures")
    if not _APERTURE_RADII[0] <= radii.min() <= radii.max() <= _APERTURE_RADII[1]:
        raise ValueError(
            f"apertures={describe(settings.apertures)} has radii of {radii.min():.3g} to "
            f"{radii.max():.3g} pixels, and the limits are {_APERTURE_RADII[0]:g} and "
            f"{_APERTURE_RADII[1]:g}"
        )
    if is_angle(settings.apertures):
        return Apertures(tuple(radii.tolist()), geometry.metric, sky_warp(geometry))
    return Apertures(tuple(radii.tolist()), np.eye(2))


def is_on_sky(settings: FinderSettings) -> bool:
    """Return whether the source's shape and every beam are given in angles."""
    lengths = [beam.scale for beam in beam_profiles(settings) if beam]
    if source := source_profile(settings):
        lengths.append(source.scale if settings.scales is None else settings.scales)
    return bool(lengths) and all(map(is_angle, lengths))


def sought_signs(settings: FinderSettings) -> tuple[int, ...]:
    """Return the signs of the sources wanted."""
    return (-1, 1) if settings.sign == "both" else (int(settings.sign),)


def source_shape(settings: FinderSettings, geometry: Geometry) -> SourceShape:
    """Return the source and its beams on the pixel grid."""
    ellipse = np.eye(settings.ndim)
    if settings.ndim == 2:
        cos, sin = (f(math.radians(theta_degrees(settings))) for f in (math.cos, math.sin))
        ellipse = np.array([[cos / settings.ratio, -sin / settings.ratio], [sin, cos]])
    if isinstance(settings.fwhm, tuple):
        x, y, z = (geometry.along(axis, width, "fwhm") for axis, width in enumerate(settings.fwhm))
        ellipse = np.diag([x / z, x / y, 1])

    def component(
        profile: Profile | None, stretch: Array, name: str, scales: Any = None
    ) -> Component | None:
        if profile is None:
            return None
        # A length in pixels is round on the grid, and an angle is round on the sky.
        if is_angle(profile.scale if scales is None else scales):
            stretch = stretch @ geometry.metric
        return Component(profile, geometry.to_pixels(profile.scale, name), as_matrix(stretch))

    name = "profile" if settings.fwhm is None else "fwhm"
    source = component(source_profile(settings), ellipse, name, settings.scales)
    beams = tuple(
        component(beam, ellipse if source is None else np.eye(settings.ndim), "psf")
        for beam in beam_profiles(settings)
    )
    return SourceShape(source, beams, settings.discretize == "integrate", max(geometry.shape))


def searched_scales(
    settings: FinderSettings, shape: SourceShape, geometry: Geometry
) -> tuple[float, ...]:
    """Return the scales to search, in pixels and in rising order."""
    if settings.scales is None:
        return (shape.leading.scale,)
    return tuple(np.unique(geometry.to_pixels(settings.scales, "scales")).tolist())


def daofind_kernel(
    settings: FinderSettings, shape: SourceShape, geometry: Geometry
) -> DaofindKernel:
    """Return DAOFIND's footprint, for a Gaussian with the template's half-maximum contour."""
    scales = searched_scales(settings, shape, geometry)
    scale = float(np.clip(shape.leading.scale, scales[0], scales[-1]))
    profile = shape.leading.profile
    is_plain = not (shape.source and any(shape.beams)) and profile.is_radial
    is_plain &= not isinstance(settings.fwhm, tuple)
    if is_plain and (
        not is_angle(profile.scale) or np.array_equal(geometry.metric, np.eye(shape.ndim))
    ):
        fwhm = scale * profile.relative_fwhm
        return DaofindKernel(
            fwhm, settings.ratio, theta_degrees(settings), settings.sigma_radius, shape.ndim
        )
    shape = shape.at_scale(scale)
    template = render(shape, shape.n_phases)
    if shape.ndim != 2:
        return DaofindKernel(template.fwhm, sigma_radius=settings.sigma_radius, ndim=shape.ndim)
    curvatures, axes = np.linalg.eigh(template.contour)
    major, minor = curvatures**-0.5
    theta = math.degrees(math.atan2(*axes[:, 0])) % 180
    return DaofindKernel(float(major), float(minor / major), theta, settings.sigma_radius)


def flux_per_amplitude(
    settings: FinderSettings, shape: SourceShape, geometry: Geometry, scales: Array
) -> Array:
    """Return the flux of a source of unit amplitude at each scale."""
    radius: Any = settings.flux_radius
    if shape.source is None:
        return np.full(len(scales), 1.0 if radius is None else _enclosed(settings, shape, geometry))
    if radius is None:
        radius = shape.source.profile.default_flux_radius or math.inf
    elif isinstance(radius, u.Quantity) and np.isfinite(radius):
        radius = geometry.to_pixels(radius, "flux_radius") / scales
    radius = getattr(radius, "value", radius)
    if np.all(np.isinf(radius)) and not shape.source.has_finite_flux:
        raise ValueError(
            f"the flux of {shape.source.profile!r} is infinite: give a finite flux_radius"
        )
    return shape.source.integral(scales, radius)


def pixels_per_source(shape: SourceShape, positions: Array) -> Array:
    """Return the factor by which the projection's local pixel area changes `flux_per_amplitude`."""
    return np.ones(len(positions)) if shape.source is None else relative_areas(shape, positions)


def _enclosed(settings: FinderSettings, shape: SourceShape, geometry: Geometry) -> float:
    """Return the share of a learnt PSF's flux that lies within ``flux_radius``."""
    psf = shape.leading
    radius: Any = settings.flux_radius
    if isinstance(radius, u.Quantity) and np.isfinite(radius):
        radius = geometry.to_pixels(radius, "flux_radius") / psf.scale
    elif settings.fwhm is not None:
        radius = (
            getattr(radius, "value", radius) * geometry.to_pixels(settings.fwhm, "fwhm") / psf.scale
        )
    return float(psf.integral(1, getattr(radius, "value", radius)) / psf.integral(1, math.inf))


def is_angle(length: Any) -> bool:
    """Return whether a length, or any of several, is an angle."""
    if isinstance(length, list | tuple):
        return any(map(is_angle, length))
    return isinstance(length, u.Quantity) and length.unit.is_equivalent(u.rad)


def _check_size(
    settings: FinderSettings,
    shape: SourceShape,
    span: tuple[float, float],
    image: tuple[int, ...],
    asked: bool,
) -> None:
    names = [n for n in ("scales", "fwhm", "profile", "psf") if getattr(settings, n) is not None]
    given = " with ".join(f"{n}={describe(getattr(settings, n))}" for n in names)
    if asked:
        given = f"scale, from {span[0]:g} to {span[1]:g} pixels,"
    narrowest, widest = (shape.at_scale(scale).fwhm for scale in span)
    if widest > max(_WIDEST_IN_IMAGES * max(image), _ALWAYS_ALLOWED):
        raise ValueError(
            f"{given} makes a source {widest:.4g} pixels wide, but the image's shape is {image}"
        )
    limit = GREATEST_RADIUS[shape.ndim] / 3 / shape.slimness
    if widest > limit:
        raise ValueError(
            f"{given} makes a source {widest:.4g} pixels wide, and the limit with "
            f"ndim={shape.ndim} is {limit:.0f}: bin the data first"
        )
    source = shape.source
    if source and not source.profile.is_radial and source.has_finite_flux:
        inside = source.integral(1, max(image) / span[0]) / source.integral(1, math.inf)
        if inside < _LEAST_INSIDE:
            raise ValueError(
                f"{given} puts {1 - inside:.0%} of a source's flux outside the image. A model's "
                f"scale is its FWHM, which for a cusp is tiny: here {source.scale:.3g} pixels"
            )
    if narrowest < _NARROWEST:
        hint = ": give the beam as psf" if settings.fwhm is None and settings.psf is None else ""
        raise ValueError(
            f"{given} makes a source {narrowest:.2g} pixels wide, and the least is "
            f"{_NARROWEST}{hint}"
        )
