"""The PSF's model, whose formula is in ``core/splines.pyx``, and its export as a `MeasuredPSF`.

A *shape* is (ln FWHM, e₁, e₂), where e₁ stretches y and e₂ the diagonal. The major and minor FWHM
are FWHM · exp(±|e|). The model is round and has a FWHM of 1, so that one serves every shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from saf_photutils._arrays import Array, resized
from saf_photutils.engine.core.splines import sample_model
from saf_photutils.engine.psf.peaks import NARROWEST_STAR
from saf_photutils.psf.measured import MeasuredPSF
from saf_photutils.psf.samples import node_axes

# The side of the spline's grid, which reaches to about 36 central spacings. Fewer knots miss the
# spikes of bright stars; more cost time, and measure the sky.
_N_KNOTS = 41

# The range of the central knots' spacing in pixels, around 3.5 per FWHM. Closer knots follow the
# noise; wider ones miss the edge of a defocused ring.
_KNOT_SPACING = (0.5, 1.0)


def rounding_matrices(shapes: Array) -> Array:
    """Return the matrices that map (y, x) offsets in pixels to u, in which the PSF is round."""
    size, first, second = shapes.T
    stretch = np.hypot(first, second) + 1e-12
    even, odd = np.cosh(stretch), np.sinh(stretch) / stretch
    rows = [[even - odd * first, -odd * second], [-odd * second, even + odd * first]]
    return np.ascontiguousarray((np.exp(-size) * np.array(rows)).T)


@dataclass(frozen=True)
class Model:
    """A Moffat profile, two wings, and a spline for all other structure. By default, a Gaussian."""

    #: 1 / β (the *softness*), and the fluxes of the diffraction rings and of the aureole.
    terms: Array = field(default_factory=lambda: np.zeros(3))
    knots: Array = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    #: The distance between the central knots, in FWHM.
    spacing: float = 1.0

    @classmethod
    def for_width(cls, fwhm: float) -> "Model":
        """Return a Gaussian, with empty knots that suit stars of this FWHM in pixels."""
        # The knots must reach past the edge of the widest ring.
        spacing = max(float(np.clip(fwhm / 3.5, *_KNOT_SPACING)) / fwhm, 1 / 18)
        return cls(knots=np.zeros((_N_KNOTS, _N_KNOTS), np.float32), spacing=spacing)

    def knot_radii(self) -> Array:
        """Return each knot's distance from the centre, in FWHM."""
        squares = np.square(square_grid(len(self.knots) // 2)).sum(axis=2)
        return np.asarray(
            self.spacing * np.sqrt(squares * (squares / 128 + np.hypot(1, squares / 128)))
        )

    def at(self, u: Array) -> Array:
        """Return the values at offsets whose last axis is (y, x)."""
        points = np.ascontiguousarray(u, float).reshape(-1, 2)
        return sample_model(self.terms, self.knots, self.spacing, points).reshape(u.shape[:-1])

    def profile(self, radii: Array) -> Array:
        """Return the values without the spline."""
        return Model(self.terms).at(np.multiply.outer(radii, (1, 0)))

    def centroid(self) -> Array:
        """Return the Gaussian-windowed centroid, which defines a source's position."""
        u, center = square_grid(16) / 10, np.zeros(2)
        values = np.maximum(self.at(u), 0)
        for _ in range(12 * bool(self.knots.any())):
            weights = values * 2 ** (-3 * np.square(u - center).sum(axis=2))
            center = np.tensordot(weights, u) / (weights.sum() + 1e-300)
        return center


def square_grid(radius: int) -> Array:
    """Return the (y, x) offsets of a centred square, along the last axis."""
    return np.moveaxis(np.mgrid[-radius : radius + 1, -radius : radius + 1], 0, -1)


def as_measured(
    model: Model, shapes_at: Callable[[Array], Array], image_shape: tuple[int, ...], n_stars: int
) -> MeasuredPSF:
    """Return the model sampled at its median shape, with the warps to its shape elsewhere."""
    # Linear interpolation between 33 nodes follows a quartic to 0.1%.
    nodes = np.stack(np.meshgrid(*node_axes(image_shape, (33, 33)), indexing="ij"), axis=-1)
    shapes = shapes_at(nodes.reshape(-1, 2))
    # A pixel's own response sets the least width.
    shapes[:, 0] += max(math.log(NARROWEST_STAR) - np.median(shapes[:, 0]), 0)
    typical = np.median(shapes, axis=0)
    matrix, stretch = rounding_matrices(typical), math.hypot(*typical[1:])
    major, minor = math.exp(typical[0] + stretch), math.exp(typical[0] - stretch)
    # Six samples per FWHM, and 1.5 per knot, keep the error of interpolation below 0.1%.
    finest = minor * min(1 / 6, model.spacing / 1.5)
    oversampling = min(2 ** max(0, math.ceil(-math.log2(finest))), 4)
    reach = max(4, (_N_KNOTS - 5) * model.spacing)
    half = math.ceil(reach * major) * oversampling
    offsets = square_grid(half) / oversampling
    image = model.at(offsets @ matrix + model.centroid())
    half = math.ceil(np.abs(offsets[np.abs(image) > 1e-6 * image.max()]).max()) * oversampling
    image = resized(image, half, 2)
    image = _conserving_flux(image, oversampling)
    inside = image.sum() * np.linalg.det(matrix) / oversampling**2
    # For r⁻³ wings, the flux outside a square equals that outside a circle of 1.11 half-sides.
    radii = np.geomspace(1.11 * half / oversampling / math.exp(typical[0]), 1e4, 200)
    rings = 2 * np.pi * radii**2 * model.profile(radii) * math.log(radii[1] / radii[0])
    wings = rings.sum() - rings[0] / 2
    outside = round(wings / (inside + wings), 6)
    warps = None
    if np.ptp(shapes, axis=0).any():
        warps = (np.linalg.inv(matrix) @ rounding_matrices(shapes)).reshape(*nodes.shape, 2)
    image = image * ((1 - outside) * oversampling**2 / image.sum())
    return MeasuredPSF(image, oversampling, n_stars, image_shape, outside, warps)


def _conserving_flux(image: Array, oversampling: int) -> Array:
    """Return the samples scaled so that a star's pixels have one sum at every sub-pixel offset.

    The fit does not constrain this, since each star has a free flux and only one offset.
    """
    phases = np.arange(len(image)) % oversampling
    labels = phases[:, np.newaxis] * oversampling + phases
    sums = np.bincount(labels.ravel(), image.ravel())
    return np.asarray(image * (sums.mean() / sums)[labels]) if sums.min() > 0 else image
