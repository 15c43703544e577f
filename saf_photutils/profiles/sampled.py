"""A PSF given by samples, and one that changes over the image, as profiles."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate

from saf_photutils._arrays import Array
from saf_photutils._values import FloatArray
from saf_photutils.profiles.base import BEAM_RADIUS, Profile
from saf_photutils.profiles.wrapped import ArrayProfile

# The radii in FWHM at which the mean over directions is tabulated. They are 0.02 apart at the
# centre, which integrates the flux to 0.01%, and 2% apart in the wings.
_RING_RADII = np.sinh(np.linspace(0, math.asinh(BEAM_RADIUS), 266))


class SampledPSF(ArrayProfile):
    """An oversampled image of a PSF, which is 1 at its peak even if it is a ring.

    Only a PSF learnt from stars has ``outside``: the fraction of its flux beyond the image, which
    is modelled as wings that fall as r⁻³. With ``is_normalised``, the samples are those of a star
    of unit flux, whatever they sum to.
    """

    def __init__(
        self,
        image: Any,
        name: str,
        oversampling: ArrayLike = 1,
        outside: float | None = None,
        *,
        is_normalised: bool = False,
    ) -> None:
        self.is_learnt, outside = outside is not None, outside or 0.0
        self._load(image, name, oversampling)
        self._measure_from_peak(name)
        self._half_side = (min(self._shape) + 1) / 2 / self._oversampling.max() / self._width
        # The integral of r⁻³ from a square of half-side a out to the radius b is 4√2/a - 2π/b.
        wings = 4 * math.sqrt(2) / self._half_side - 2 * math.pi / BEAM_RADIUS
        inside = float(np.sum(image)) / self._oversampling.prod() / self._central
        self._wings = inside * outside / (1 - outside) / self._width**2 / max(wings, 1e-3)
        #: The fraction of the flux that falls on a pixel at the peak.
        self.peak = self._central if is_normalised else (1 - outside) / inside
        self.total = 1 / (self.peak * self._width**2) if is_normalised else None

    def sample(self, offsets: Sequence[ArrayLike]) -> FloatArray:
        """Return the values at offsets from the centre, in array order and in scales."""
        values = super().sample(offsets)
        if self._wings:
            y, x = np.broadcast_arrays(*offsets)
            beyond = np.maximum(np.abs(y), np.abs(x)) >= self._half_side
            values[beyond] += self._wings * np.hypot(y[beyond], x[beyond]) ** -3.0
        return values

    def evaluate(self, x: FloatArray) -> FloatArray:
        """Return the mean over directions at radius ``x``, in units of the scale."""
        return np.where(x < BEAM_RADIUS, self._ring_means(np.minimum(x, BEAM_RADIUS)), 0)

    @cached_property
    def _ring_means(self) -> Any:
        return interpolate.CubicSpline(_RING_RADII, super().evaluate(_RING_RADII))


class VaryingPSF(Profile):
    """A PSF that is interpolated bilinearly between the nodes of a grid, and constant beyond it.

    At a node it is det(W) · shape(W · offset). ``shapes`` holds one PSF for all the nodes or one
    for each, in C order. ``nodes`` holds their y and x in pixels, and ``warps`` holds W as (y, x,
    2, 2). The methods of `Profile`, which take no position, use the PSF ``typical``.
    """

    is_radial = False
    relative_fwhm = 1.0
    ndim = 2

    def __init__(
        self,
        typical: SampledPSF,
        shapes: Sequence[SampledPSF],
        nodes: tuple[Array, Array],
        warps: Array,
    ) -> None:
        super().__init__(typical.scale)
        self.typical, self.shapes, self.warps = typical, tuple(shapes), warps
        self.ys, self.xs = nodes
        self.is_learnt, self.total = typical.is_learnt, typical.total

    def sample(self, offsets: Sequence[ArrayLike]) -> FloatArray:
        """Return the typical PSF's values at offsets from the centre."""
        return self.typical.sample(offsets)

    def evaluate(self, x: FloatArray) -> FloatArray:
        """Return the typical PSF's mean over directions."""
        return self.typical.evaluate(x)

    @cached_property
    def peaks(self) -> Array:
        """The fraction of the flux on a pixel at the peak, at each node."""
        return np.asarray(self._of_shapes("peak") * np.linalg.det(self.warps))

    @cached_property
    def widths(self) -> Array:
        """The FWHM at each node."""
        return np.asarray(self._of_shapes("scale") / np.sqrt(np.linalg.det(self.warps)))

    def _of_shapes(self, name: str) -> Array:
        return np.resize([getattr(shape, name) for shape in self.shapes], self.warps.shape[:2])

    def between(self, values: Array, positions: Array) -> Array:
        """Interpolate values at the nodes to (n, 2) positions in array order."""
        rows, columns, weights = self._corners(positions)
        return np.asarray(np.einsum("cn,cn...->n...", weights, values[rows, columns]))

    def local(self, position: Array, offsets: Sequence[Array]) -> Array:
        """Return the fraction of the flux on pixels at ``offsets`` from a star at ``position``."""
        rows, columns, weights = self._corners(position[np.newaxis])
        warp = self.between(self.warps, position[np.newaxis])[0]
        warped = [row[0] * offsets[0] + row[1] * offsets[1] for row in warp]
        indices = (rows * len(self.xs) + columns).ravel() % len(self.shapes)
        shares = np.bincount(indices, weights.ravel())
        used = [(share, self.shapes[i]) for i, share in enumerate(shares) if share]
        total = sum(w * s.peak * s.sample([o / s.scale for o in warped]) for w, s in used)
        return np.asarray(total * np.linalg.det(warp))

    def _corners(self, positions: Array) -> tuple[Array, Array, Array]:
        """Return the row, the column and the weight of the four nodes around each position."""
        sides = []
        for nodes, at in zip((self.ys, self.xs), np.nan_to_num(positions).T, strict=True):
            place = np.interp(at, nodes, np.arange(len(nodes)))
            first = place.astype(int)
            pair = np.array([first, np.minimum(first + 1, len(nodes) - 1)])
            sides.append((pair, np.array([1 - place + first, place - first])))
        (rows, down), (columns, along) = sides
        upper, right = [0, 0, 1, 1], [0, 1, 0, 1]
        return rows[upper], columns[right], down[upper] * along[right]

    def __repr__(self) -> str:
        return f"<PSF of FWHM {self.widths.min():.4g} to {self.widths.max():.4g}>"
