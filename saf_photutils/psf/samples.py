"""A learnt PSF as arrays: its samples, and how they are stretched over the image."""

from functools import cached_property
from typing import Any

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils._values import Value, as_finite_array, as_number
from saf_photutils.profiles.sampled import SampledPSF, VaryingPSF


def node_axes(image_shape: tuple[int, ...], counts: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the y and the x of an even grid of nodes, from edge to edge of an image."""
    pairs = zip(image_shape, counts, strict=True)
    ys, xs = (np.linspace(-0.5, size - 0.5, count) for size, count in pairs)
    return ys, xs


class PSFSamples(Value):
    """The contents of a `MeasuredPSF`, with the same arguments, for use within the package."""

    def __init__(
        self,
        image: Any,
        oversampling: int,
        n_stars: int,
        image_shape: tuple[int, ...],
        outside: float = 0.0,
        warps: Any = None,
    ) -> None:
        self.image = as_finite_array(image, "image")
        self.oversampling = int(as_number(oversampling, "oversampling", at_least=1))
        self.n_stars = int(as_number(n_stars, "n_stars", at_least=0))
        self.image_shape = tuple(int(as_number(n, "image_shape", above=0)) for n in image_shape)
        self.outside = as_number(outside, "outside", at_least=0)
        self.warps = None if warps is None else as_finite_array(warps, "warps")
        side = len(np.atleast_1d(self.image))
        if self.image.shape != (side, side) or side % 2 == 0:
            raise ValueError(f"image must be square and of odd side, not {self.image.shape}.")
        if len(self.image_shape) != 2 or self.outside >= 1:
            raise ValueError("image_shape must have two axes, and outside must be below 1.")
        if self.warps is not None and not (
            self.warps.shape[2:] == (2, 2)
            and min(self.warps.shape) > 1
            and np.all(np.linalg.det(self.warps) > 0)
        ):
            raise ValueError("warps must be a grid of 2 x 2 matrices with positive determinants.")
        _ = self.profile

    @cached_property
    def profile(self) -> SampledPSF | VaryingPSF:
        """The PSF as the `Profile` that a search uses."""
        shape = SampledPSF(self.image, "image", self.oversampling, self.outside)
        if self.warps is None:
            return shape
        nodes = node_axes(self.image_shape, self.warps.shape[:2])
        return VaryingPSF(shape, [shape], nodes, self.warps)

    @property
    def fwhm(self) -> float:
        """The FWHM at the image's centre, in pixels."""
        return float(self.widths(self.centre[np.newaxis])[0])

    @property
    def centre(self) -> Array:
        """The centre of the image, as (y, x)."""
        return np.asarray(np.subtract(self.image_shape, 1) / 2)

    def widths(self, positions: Array) -> Array:
        """Return the FWHM in pixels at (n, 2) positions, given as (y, x)."""
        profile = self.profile
        if isinstance(profile, VaryingPSF):
            return profile.between(profile.widths, positions)
        return np.full(len(positions), profile.scale)

    def sampled(self, position: Array, oversampling: int) -> Array:
        """Return a centred image of the PSF at ``position`` (y, x).

        It has ``oversampling`` samples per pixel. Each is the fraction of the flux that a whole
        pixel at that offset would receive.
        """
        profile, reach = self.profile, len(self.image) // 2 // self.oversampling
        axis = np.arange(-reach * oversampling, reach * oversampling + 1) / oversampling
        if isinstance(profile, VaryingPSF):
            return profile.local(position, np.ix_(axis, axis))
        return np.asarray(profile.peak * profile.sample(np.ix_(*[axis / profile.scale] * 2)))

    @property
    def stars_in_words(self) -> str:
        """The number of stars, as in "12 stars"."""
        return f"{self.n_stars} star{'' if self.n_stars == 1 else 's'}"
