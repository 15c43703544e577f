"""Wavelets: filters of a fixed shape, whatever the source and the background."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from saf_photutils._values import FloatArray, as_number
from saf_photutils.filters.arguments import checked_radii, checked_wavenumbers, radial_scale
from saf_photutils.filters.quadrature import tabulated_templates
from saf_photutils.profiles import Profile
from saf_photutils.spectra.base import Spectrum

_Shape = Callable[[FloatArray, int], FloatArray]

#: Each wavelet's Fourier shape, up to a factor, given wavenumber times width and the dimension.
WAVELETS: dict[str, _Shape] = {
    "mexican_hat": lambda y, _: y**2 * np.exp(-(y**2) / 2),
    "mexican_hat2": lambda y, _: y**4 * np.exp(-(y**2) / 2),
    "dog": lambda y, _: -np.exp(-(y**2) / 4) * np.expm1(-(y**2) / 4),
}
# Their inverse transforms, given radius over width and the dimension.
_KERNELS: dict[str, _Shape] = {
    "mexican_hat": lambda x, n: (n - x**2) * np.exp(-(x**2) / 2),
    "mexican_hat2": lambda x, n: (x**4 + (n + 2) * (n - 2 * x**2)) * np.exp(-(x**2) / 2),
    "dog": lambda x, n: 2 ** (n / 2) * np.exp(-(x**2)) - np.exp(-(x**2) / 2),
}
# Widths, in FWHM of the profile, among which the best is sought: from cusps
# to profiles that are nearly all wings.
_TRIAL_WIDTHS = np.geomspace(0.02, 200, 33)


class WaveletFilter:
    """A wavelet with a response of 1 to a profile.

    The default ``width`` is the one whose response peaks at the profile's scale.
    """

    def __init__(
        self, profile: Profile, wavelet: str, ndim: int, width: float | None = None
    ) -> None:
        self._scale = radial_scale(profile, ndim)
        if not isinstance(wavelet, str) or wavelet not in WAVELETS:
            raise ValueError(f"wavelet must be one of {list(WAVELETS)}, not {wavelet!r}.")
        self._name, self._ndim = wavelet, ndim
        self._table = tabulated_templates(profile, ndim)
        if width is None:
            self._width = self._best_width(profile.relative_fwhm * self._scale)
        else:
            self._width = as_number(width, "width", above=0)
        self._norm = self._response(self._width, template=0)

    def _response(self, width: float, template: int) -> float:
        shape = WAVELETS[self._name](self._table.y * width / self._scale, self._ndim)
        return self._table.integrate(shape * self._table.values[template])

    def _best_width(self, fwhm: float) -> float:
        """Find the width whose response peaks at the profile's scale."""
        peaks = [
            float(optimize.brentq(self._response, narrower, wider, args=(1,)))
            for narrower, wider in itertools.pairwise(fwhm * _TRIAL_WIDTHS)
            if self._response(narrower, 1) < 0 <= self._response(wider, 1)
        ]
        if not peaks:
            raise ValueError(
                f"No width of {self._name!r} peaks at the profile's scale: give width."
            )
        # A ring or a sharp edge adds faint peaks; keep that of highest S/N in white noise.
        return max(peaks, key=lambda width: self._response(width, 0) * width ** (self._ndim / 2))

    def fourier(self, q: FloatArray) -> FloatArray:
        """Return the filter at wavenumbers in radians a pixel."""
        return WAVELETS[self._name](q * self._width, self._ndim) / self._norm

    def real(self, radius: FloatArray) -> FloatArray:
        """Return the filter at radii in pixels."""
        shape = _KERNELS[self._name](radius / self._width, self._ndim)
        return shape / (self._norm * self._width**self._ndim)

    def noise(self, spectrum: Spectrum) -> float:
        """Return the standard deviation of a filtered background."""
        q = self._table.y / self._scale
        variance = self._table.integrate(spectrum(q) * self.fourier(q) ** 2)
        return math.sqrt(variance / self._scale**self._ndim)


def wavelet_filter(
    q: ArrayLike,
    profile: Profile,
    wavelet: str = "mexican_hat",
    ndim: int = 2,
    *,
    width: float | None = None,
) -> FloatArray:
    r"""Return a wavelet in Fourier space, normalised to give a source's amplitude.

    Parameters
    ----------
    q : array-like
        Wavenumbers, in radians a pixel.
    profile : `~saf_photutils.Profile`
        The source, with its scale in pixels.
    wavelet : {"mexican_hat", "mexican_hat2", "dog"}, optional
        With :math:`y` the wavenumber times the width, these are proportional
        to :math:`y^2 e^{-y^2/2}`, :math:`y^4 e^{-y^2/2}` and the difference
        of Gaussians :math:`e^{-y^2/4} - e^{-y^2/2}`.
    ndim : {1, 2, 3}, optional
        The number of dimensions.
    width : float, optional
        The wavelet's width in pixels. The default is the one whose response
        peaks at the profile's scale.

    Returns
    -------
    `~numpy.ndarray`
        The filter, for the symmetric Fourier transform.

    Examples
    --------
    >>> from saf_photutils import GaussianProfile, filters
    >>> filters.wavelet_filter([0, 1, 2], GaussianProfile(3.0)).round(4)
    array([0.    , 0.2295, 0.0804])
    """
    return WaveletFilter(profile, wavelet, ndim, width).fourier(checked_wavenumbers(q))


def wavelet_kernel(
    radius: ArrayLike,
    profile: Profile,
    wavelet: str = "mexican_hat",
    ndim: int = 2,
    *,
    width: float | None = None,
) -> FloatArray:
    """Return a wavelet in real space, normalised to give a source's amplitude.

    Parameters
    ----------
    radius : array-like
        Distances from the centre, in pixels.
    profile, wavelet, ndim, width
        As for `wavelet_filter`.

    Returns
    -------
    `~numpy.ndarray`
        The kernel, whose product with the profile integrates to 1.

    Examples
    --------
    >>> from saf_photutils import GaussianProfile, filters
    >>> filters.wavelet_kernel([0, 1, 3], GaussianProfile(3.0)).round(4)
    array([ 0.3922,  0.1994, -0.0435])
    """
    return WaveletFilter(profile, wavelet, ndim, width).real(checked_radii(radius))
