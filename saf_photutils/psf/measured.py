"""The PSF that was learnt from an image's stars."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import NDData

from saf_photutils._values import FloatArray, Value, as_number
from saf_photutils.io.atomic import PathLike
from saf_photutils.io.own_fits import opened_as
from saf_photutils.psf.files import stored_arguments, write_psf
from saf_photutils.psf.plots import plot_psf
from saf_photutils.psf.samples import PSFSamples, node_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from photutils.psf import GriddedPSFModel, ImagePSF

# `to_model` uses enough grid nodes that adjacent PSFs differ by this fraction in size or shape, up
# to this many along an axis. Interpolation is then right to 0.3%; more nodes only take memory.
_GRID_STEP, _MOST_NODES = 0.06, 11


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
        self._samples = PSFSamples(image, oversampling, n_stars, image_shape, outside, warps)
        self.n_stars = self._samples.n_stars

    @property
    def fwhm(self) -> float:
        """The width at the image's centre, in pixels.

        It is the diameter of a circle with the area of the outer contour at half the peak.
        """
        return self._samples.fwhm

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
        values = self._samples.sampled(np.array([as_number(y, "y"), as_number(x, "x")]), 1)
        return np.asarray(values / values.sum())

    def to_model(self) -> ImagePSF | GriddedPSFModel:
        """Return the PSF as a model for photutils, whose ``flux`` is a star's total.

        Returns
        -------
        `~photutils.psf.ImagePSF` or `~photutils.psf.GriddedPSFModel`
            A gridded model if the PSF varies over the image.
        """
        from photutils.psf import GriddedPSFModel, ImagePSF

        samples = self._samples
        factor = samples.oversampling
        if samples.warps is None:
            return ImagePSF(samples.sampled(samples.centre, factor), oversampling=factor)
        changes = [np.abs(np.diff(samples.warps, axis=a)).sum(axis=a).max() for a in (0, 1)]
        counts = np.clip(np.ceil(np.divide(changes, _GRID_STEP)) + 1, 2, _MOST_NODES)
        ys, xs = node_axes(samples.image_shape, tuple(counts.astype(int)))
        places = [(x, y) for y in ys for x in xs]
        images = np.array([samples.sampled(np.array([y, x]), factor) for x, y in places])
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
        return plot_psf(self._samples, figure)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the PSF as a FITS file, for `read_psf`.

        Parameters
        ----------
        path : path
            The file.
        overwrite : bool, optional
            Whether to replace a file that exists.
        """
        write_psf(self._samples, path, overwrite=overwrite)

    def __repr__(self) -> str:
        stars = self._samples.stars_in_words
        varies = ", varying" * (self._samples.warps is not None)
        return f"<MeasuredPSF: FWHM {self.fwhm:.2f} pixels{varies}, from {stars}>"


def samples_of(psf: MeasuredPSF) -> PSFSamples:
    """Return a PSF's contents, which are no part of the public API."""
    return psf._samples


def read_psf(path: PathLike) -> MeasuredPSF:
    """Read a PSF that `MeasuredPSF.write` or ``saf-find --save-psf`` wrote.

    Parameters
    ----------
    path : path
        The FITS file.

    Returns
    -------
    MeasuredPSF
        The PSF, equal to the one that was written.

    Examples
    --------
    >>> import tempfile
    >>> from saf_photutils import GaussianProfile, datasets, estimate_psf, read_psf
    >>> image, _ = datasets.make_sources((99, 99), GaussianProfile(3), 5, amplitudes=1, seed=1)
    >>> psf = estimate_psf(image)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     psf.write(f"{folder}/psf.fits")
    ...     read_psf(f"{folder}/psf.fits") == psf
    True
    """
    with opened_as(path, "a measured PSF") as hdus:
        return MeasuredPSF(*stored_arguments(hdus))
