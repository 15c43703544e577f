"""The PSF that was learnt from an image's stars."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import NDData
from photutils.psf import GriddedPSFModel, ImagePSF

from saf_photutils._arrays import Array
from saf_photutils._values import FloatArray, Value, as_finite_array, as_number
from saf_photutils.profiles.sampled import SampledPSF, VaryingPSF

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from saf_photutils.io.atomic import PathLike

# `to_model` uses enough grid nodes that adjacent PSFs differ by this fraction in size or shape, up
# to this many along an axis. Interpolation is then right to 0.3%; more nodes only take memory.
_GRID_STEP, _MOST_NODES = 0.06, 11


def node_axes(image_shape: tuple[int, ...], counts: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the y and the x of an even grid of nodes, from edge to edge of an image."""
    pairs = zip(image_shape, counts, strict=True)
    ys, xs = (np.linspace(-0.5, size - 0.5, count) for size, count in pairs)
    return ys, xs


class MeasuredPSF(Value):
    """A point-spread function, as `estimate_psf` or a search has learnt it from an image.

    Its value is the fraction of a star's flux in a pixel, so it includes the pixel response.
    It is immutable, and any finder takes it as ``psf``.

    Parameters
    ----------
    image : array
        The PSF's samples, with the star on the middle one of an odd number along each axis.
    oversampling : int
        The number of samples per pixel, along each axis.
    n_stars : int
        The number of stars that it was fitted to.
    image_shape : pair of int
        The shape of the image that holds those stars.
    outside : float, optional
        The fraction of the flux that lies beyond the edges of ``image``.
    warps : array, optional
        For a PSF that varies, a matrix W of shape (2, 2) at each node of an even grid over the
        image. The PSF there is det(W) · image(W · offset), with offsets as (y, x).

    Attributes
    ----------
    n_stars : int
        The number of stars that it was fitted to.

    Examples
    --------
    >>> from saf_photutils import GaussianProfile, PowerLawSpectrum, datasets, estimate_psf
    >>> image, _ = datasets.make_field(
    ...     (200, 200), GaussianProfile(3.5), PowerLawSpectrum(0, amplitude=1), 12,
    ...     amplitudes=200, seed=1,
    ... )
    >>> psf = estimate_psf(image)
    >>> round(psf.fwhm, 1), round(float(psf.at(100, 100).sum()), 6)
    (3.5, 1.0)
    """

    def __init__(
        self,
        image: Any,
        oversampling: int,
        n_stars: int,
        image_shape: tuple[int, ...],
        outside: float = 0.0,
        warps: Any = None,
    ) -> None:
        self._image = as_finite_array(image, "image")
        self._oversampling = int(as_number(oversampling, "oversampling", at_least=1))
        self.n_stars = int(as_number(n_stars, "n_stars", at_least=0))
        self._image_shape = tuple(int(as_number(n, "image_shape", above=0)) for n in image_shape)
        self._outside = as_number(outside, "outside", at_least=0)
        self._warps = None if warps is None else as_finite_array(warps, "warps")
        side = len(np.atleast_1d(self._image))
        if self._image.shape != (side, side) or side % 2 == 0:
            raise ValueError(f"image must be square and of odd side, not {self._image.shape}.")
        if len(self._image_shape) != 2 or self._outside >= 1:
            raise ValueError("image_shape must have two axes, and outside must be below 1.")
        if self._warps is not None and not (
            self._warps.shape[2:] == (2, 2)
            and min(self._warps.shape) > 1
            and np.all(np.linalg.det(self._warps) > 0)
        ):
            raise ValueError("warps must be a grid of 2 x 2 matrices with positive determinants.")
        _ = self._profile

    @cached_property
    def _profile(self) -> SampledPSF | VaryingPSF:
        """The PSF as the `Profile` that a search uses."""
        shape = SampledPSF(self._image, "image", self._oversampling, self._outside)
        if self._warps is None:
            return shape
        nodes = node_axes(self._image_shape, self._warps.shape[:2])
        return VaryingPSF(shape, [shape], nodes, self._warps)

    @property
    def fwhm(self) -> float:
        """The width at the image's centre, in pixels.

        It is the diameter of a circle with the area of the outer contour at half the peak.
        """
        return float(self._widths(self._centre[np.newaxis])[0])

    @property
    def _centre(self) -> Array:
        return np.asarray(np.subtract(self._image_shape, 1) / 2)

    def _widths(self, positions: Array) -> Array:
        """Return the FWHM in pixels at (n, 2) positions, given as (y, x)."""
        profile = self._profile
        if isinstance(profile, VaryingPSF):
            return profile.between(profile.widths, positions)
        return np.full(len(positions), profile.scale)

    def _sampled(self, position: Array, oversampling: int) -> Array:
        """Return a centred image of the PSF at ``position`` (y, x).

        It has ``oversampling`` samples per pixel. Each is the fraction of the flux that a whole
        pixel at that offset would receive.
        """
        profile, reach = self._profile, len(self._image) // 2 // self._oversampling
        axis = np.arange(-reach * oversampling, reach * oversampling + 1) / oversampling
        if isinstance(profile, VaryingPSF):
            return profile.local(position, np.ix_(axis, axis))
        return np.asarray(profile.peak * profile.sample(np.ix_(*[axis / profile.scale] * 2)))

    def at(self, x: float, y: float) -> FloatArray:
        """Return the image of a star at a place in the field.

        Parameters
        ----------
        x, y : float
            The place, in pixels. It matters only if the PSF varies.

        Returns
        -------
        `~numpy.ndarray`
            Pixels that sum to 1, with the star on the centre of the middle one.
        """
        values = self._sampled(np.array([as_number(y, "y"), as_number(x, "x")]), 1)
        return np.asarray(values / values.sum())

    def to_model(self) -> ImagePSF | GriddedPSFModel:
        """Return the PSF as a model for photutils, whose ``flux`` is a star's total.

        Returns
        -------
        `~photutils.psf.ImagePSF` or `~photutils.psf.GriddedPSFModel`
            A gridded model if the PSF varies over the image.
        """
        factor = self._oversampling
        if self._warps is None:
            return ImagePSF(self._sampled(self._centre, factor), oversampling=factor)
        changes = [np.abs(np.diff(self._warps, axis=a)).sum(axis=a).max() for a in (0, 1)]
        counts = np.clip(np.ceil(np.divide(changes, _GRID_STEP)) + 1, 2, _MOST_NODES)
        ys, xs = node_axes(self._image_shape, tuple(counts.astype(int)))
        places = [(x, y) for y in ys for x in xs]
        images = np.array([self._sampled(np.array([y, x]), factor) for x, y in places])
        return GriddedPSFModel(NDData(images, meta={"grid_xypos": places, "oversampling": factor}))

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the PSF's image, its radial profile, and its width and shape over the field.

        Parameters
        ----------
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw on. The default is a new one.

        Returns
        -------
        `~matplotlib.figure.Figure`
            The figure, with three panels.
        """
        from saf_photutils.psf.plots import plot_psf

        return plot_psf(self, figure)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the PSF as a FITS file, for `read_psf`.

        Parameters
        ----------
        path : path
            The file.
        overwrite : bool, optional
            Whether to replace a file that exists.
        """
        from saf_photutils.psf.files import write_psf

        write_psf(self, path, overwrite=overwrite)

    @property
    def _stars_in_words(self) -> str:
        return f"{self.n_stars} star{'' if self.n_stars == 1 else 's'}"

    def __repr__(self) -> str:
        varies = "" if self._warps is None else ", varying"
        return f"<MeasuredPSF: FWHM {self.fwhm:.2f} pixels{varies}, from {self._stars_in_words}>"
