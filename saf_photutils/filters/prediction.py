"""The noise, detection level and gain that the continuous filters predict."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from saf_photutils._values import FloatArray, as_finite_array, as_shape
from saf_photutils.filters.arguments import check_spectrum
from saf_photutils.filters.continuous import OptimalFilter
from saf_photutils.filters.wavelets import WAVELETS, WaveletFilter
from saf_photutils.profiles import Profile
from saf_photutils.spectra.base import Spectrum


def filtered_noise(
    profile: Profile, spectrum: Spectrum, ndim: int = 2, *, method: str = "scale_adaptive"
) -> float:
    r"""Predict the background's standard deviation after filtering, :math:`\sigma_w`.

    It is also the error of a source's amplitude. The pixels must sample the
    filter well for an image to reach it.

    Parameters
    ----------
    profile : `~saf_photutils.Profile`
        The source, with its scale in pixels.
    spectrum : `~saf_photutils.Spectrum`
        The background, with its amplitude.
    ndim : {1, 2, 3}, optional
        The number of dimensions.
    method : {"scale_adaptive", "matched", "mexican_hat", "mexican_hat2", "dog"}, optional
        The filter.

    Returns
    -------
    float
        The standard deviation, in the data's unit.

    Examples
    --------
    >>> from saf_photutils import GaussianProfile, PowerLawSpectrum, filters
    >>> white = PowerLawSpectrum(0, amplitude=1)
    >>> round(filters.filtered_noise(GaussianProfile(3.0), white, method="matched"), 3)
    0.443
    """
    check_spectrum(spectrum)
    if not spectrum.is_normalized:
        raise ValueError(f"spectrum needs an amplitude to predict the noise: {spectrum!r}.")
    return _noise(profile, spectrum, ndim, method)


def detection_level(
    amplitude: ArrayLike,
    profile: Profile,
    spectrum: Spectrum,
    ndim: int = 2,
    *,
    method: str = "scale_adaptive",
) -> FloatArray:
    r"""Predict a source's signal-to-noise ratio after filtering, :math:`A / \sigma_w`.

    Parameters
    ----------
    amplitude : array-like
        The source's central value, as a plain number in the data's unit.
    profile, spectrum, ndim, method
        As for `filtered_noise`.

    Returns
    -------
    `~numpy.ndarray`
        The ratio for each amplitude.

    Examples
    --------
    >>> from saf_photutils import MultiquadricProfile, PowerLawSpectrum, filters
    >>> cirrus = PowerLawSpectrum(3, amplitude=0.0039)
    >>> filters.detection_level([0.1, 1], MultiquadricProfile(1.0), cirrus).round(1)
    array([ 1.7, 17.4])
    """
    amplitudes = as_finite_array(amplitude, "amplitude")
    return amplitudes / filtered_noise(profile, spectrum, ndim, method=method)


def gain(
    profile: Profile, spectrum: Spectrum, shape: Sequence[int], *, method: str = "scale_adaptive"
) -> float:
    r"""Predict the ratio of the background's standard deviations before and after filtering.

    Parameters
    ----------
    profile, method
        As for `filtered_noise`.
    spectrum : `~saf_photutils.Spectrum`
        The background. Only its shape matters.
    shape : sequence of int
        The shape of the image, taken as periodic. It sets the number of
        dimensions, and the deviation of a red background grows with it.

    Returns
    -------
    float
        The gain, :math:`\sigma / \sigma_w`.

    Examples
    --------
    >>> from saf_photutils import MultiquadricProfile, PowerLawSpectrum, filters
    >>> round(filters.gain(MultiquadricProfile(1.0), PowerLawSpectrum(3), (512, 512)), 1)
    4.7
    """
    check_spectrum(spectrum)
    shape = as_shape(shape)
    noise = _noise(profile, spectrum, len(shape), method)
    return math.sqrt(_image_variance(spectrum, shape)) / noise


def _noise(profile: Profile, spectrum: Spectrum, ndim: int, method: str) -> float:
    methods = ["scale_adaptive", "matched", *WAVELETS]
    if method not in methods:
        raise ValueError(f"method must be one of {methods}, not {method!r}.")
    if method in WAVELETS:
        return WaveletFilter(profile, method, ndim).noise(spectrum)
    return OptimalFilter(profile, spectrum, ndim, scale_adaptive=method == "scale_adaptive").noise


def _image_variance(spectrum: Spectrum, shape: tuple[int, ...]) -> float:
    """Return a periodic image's variance: the mean power of its modes, taking 0 at q = 0."""
    # Modes come in pairs of opposite sign, so half of each axis is enough.
    modes = [np.arange(size // 2 + 1) for size in shape]
    counts = [np.where(2 * k % size == 0, 1, 2) for k, size in zip(modes, shape, strict=True)]
    squares = [(2 * np.pi * k / size) ** 2 for k, size in zip(modes, shape, strict=True)]
    q = np.sqrt(functools.reduce(np.add.outer, squares)).ravel()[1:]
    weights = functools.reduce(np.multiply.outer, counts).ravel()[1:]
    return float(weights @ spectrum(q)) / math.prod(shape)
