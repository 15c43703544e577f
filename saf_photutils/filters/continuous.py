"""The scale-adaptive and matched filters, for small pixels and an infinite image."""

import math

import numpy as np
from numpy.typing import ArrayLike

from saf_photutils._values import FloatArray
from saf_photutils.filters.arguments import (
    check_spectrum,
    checked_radii,
    checked_wavenumbers,
    radial_scale,
)
from saf_photutils.filters.closed_forms import ClosedForm, closed_form
from saf_photutils.filters.quadrature import (
    FLAT_SLOPE,
    TabulatedTemplates,
    decade_slope,
    tabulated_templates,
    transform,
)
from saf_photutils.profiles import Profile
from saf_photutils.spectra.base import Spectrum
from saf_photutils.spectra.models import PowerLawSpectrum

# A filter's limit at 0 is inferred from its slope over the decade above these values of q * FWHM
# and radius / FWHM. Larger ones are inexact, and smaller ones noisy.
_NEAR_ZERO_WAVENUMBER = 1e-8
_NEAR_ZERO_RADIUS = 1e-5


class OptimalFilter:
    """The filter of least variance with a response of 1 to the profile.

    If ``scale_adaptive``, its response to a change of scale is 0 as well.
    """

    def __init__(
        self, profile: Profile, spectrum: Spectrum, ndim: int, *, scale_adaptive: bool
    ) -> None:
        self._scale = radial_scale(profile, ndim)
        check_spectrum(spectrum)
        self._fwhm = profile.relative_fwhm
        self._spectrum, self._ndim = spectrum, ndim
        count = 2 if scale_adaptive else 1

        closed = None
        if isinstance(spectrum, PowerLawSpectrum) and not spectrum.white:
            closed = closed_form(profile, spectrum.gamma, ndim)
        self._templates: ClosedForm | TabulatedTemplates
        if closed is not None:
            self._templates = closed
            gram = closed.gram()[:count, :count] / self._power(np.ones(1))
        else:
            self._templates = table = tabulated_templates(profile, ndim)
            whitened = table.values[:count] / np.sqrt(self._power(table.y))
            gram = np.array([[table.integrate(a * b) for a in whitened] for b in whitened])
        self._weights = np.zeros(2)
        self._weights[:count] = np.linalg.inv(gram)[0]

    @property
    def noise(self) -> float:
        """The standard deviation of the filtered background."""
        return math.sqrt(self._weights[0] / self._scale**self._ndim)

    def fourier(self, q: FloatArray) -> FloatArray:
        """Return the filter at wavenumbers in radians a pixel."""
        y = q * self._scale
        probe = _NEAR_ZERO_WAVENUMBER / self._fwhm * np.array([1.0, 10.0])
        values = self._at(np.where(y > 0, y, probe[0]))
        growth = self._templates(probe)[0] / self._power(probe)
        return _with_limit(values, y == 0, decade_slope(growth[1], growth[0]))

    def real(self, radius: FloatArray) -> FloatArray:
        """Return the filter at radii in pixels."""
        x = radius / self._scale
        if isinstance(self._templates, ClosedForm):
            values = self._combine(self._templates.kernels(x)) / self._power(np.ones(1))[0]
        else:
            probe = _NEAR_ZERO_RADIUS * self._fwhm * np.array([1.0, 10.0])
            values = transform(self._at, np.maximum(x, probe[0]), self._ndim)
            inner, outer = transform(self._at, probe, self._ndim)
            # If the kernel vanishes at the centre, its slope there is only rounding noise.
            is_cusp = abs(inner) > abs(transform(self._at, np.array(self._fwhm), self._ndim))
            values = _with_limit(values, x == 0, decade_slope(outer, inner) if is_cusp else 0)
        return values / self._scale**self._ndim

    def _power(self, y: FloatArray) -> FloatArray:
        return self._spectrum(y / self._scale)

    def _combine(self, pair: FloatArray) -> FloatArray:
        return np.asarray(self._weights[0] * pair[0] + self._weights[1] * pair[1])

    def _at(self, y: FloatArray) -> FloatArray:
        return self._combine(self._templates(y)) / self._power(y)


def _with_limit(values: FloatArray, at_zero: ArrayLike, growth: float) -> FloatArray:
    """Replace the values ``at_zero``, which were evaluated near 0, by their limit at 0.

    ``growth`` is their change in dex over the last decade towards 0. The limit is infinite if they
    rise and 0 if they fall. If they are flat, they are kept.
    """
    limit = 0.0 if growth < 0 else np.copysign(np.inf, values)
    return np.where(np.logical_and(at_zero, abs(growth) > FLAT_SLOPE), limit, values)[()]


def scale_adaptive_filter(
    q: ArrayLike, profile: Profile, spectrum: Spectrum, ndim: int = 2
) -> FloatArray:
    """Return the scale-adaptive filter in Fourier space.

    Of all filters that return a source's amplitude, and do so to first order
    even if its scale is wrong, this one leaves the least noise. Multiquadrics
    and Gaussians on a pure power law have closed forms; any other smooth
    profile and spectrum are integrated numerically.

    Parameters
    ----------
    q : array-like
        Wavenumbers, in radians a pixel.
    profile : `~saf_photutils.Profile`
        The source, with its scale in pixels.
    spectrum : `~saf_photutils.Spectrum`
        The background. Only its shape matters.
    ndim : {1, 2, 3}, optional
        The number of dimensions.

    Returns
    -------
    `~numpy.ndarray`
        The filter, for the symmetric Fourier transform.

    Raises
    ------
    ValueError
        If the filter's integrals diverge, as for a multiquadric of index 1/2
        on white noise with no ``cutoff_radius``.

    Examples
    --------
    >>> from saf_photutils import MultiquadricProfile, PowerLawSpectrum, filters
    >>> profile, spectrum = MultiquadricProfile(1.0), PowerLawSpectrum(3)
    >>> filters.scale_adaptive_filter([0, 1, 4], profile, spectrum).round(4)
    array([ 0.    ,  0.3123, -0.1244])
    """
    design = OptimalFilter(profile, spectrum, ndim, scale_adaptive=True)
    return design.fourier(checked_wavenumbers(q))


def matched_filter(q: ArrayLike, profile: Profile, spectrum: Spectrum, ndim: int = 2) -> FloatArray:
    """Return the matched filter in Fourier space.

    Of all filters that return a source's amplitude, this one leaves the least noise.

    Parameters
    ----------
    q : array-like
        Wavenumbers, in radians a pixel.
    profile, spectrum, ndim
        As for `scale_adaptive_filter`.

    Returns
    -------
    `~numpy.ndarray`
        The filter, for the symmetric Fourier transform.

    Examples
    --------
    >>> from saf_photutils import MultiquadricProfile, PowerLawSpectrum, filters
    >>> profile, spectrum = MultiquadricProfile(1.0), PowerLawSpectrum(3)
    >>> filters.matched_filter([0, 1, 4], profile, spectrum).round(4)
    array([0.    , 0.2342, 0.1866])
    """
    design = OptimalFilter(profile, spectrum, ndim, scale_adaptive=False)
    return design.fourier(checked_wavenumbers(q))


def scale_adaptive_kernel(
    radius: ArrayLike, profile: Profile, spectrum: Spectrum, ndim: int = 2
) -> FloatArray:
    """Return the scale-adaptive filter in real space.

    Parameters
    ----------
    radius : array-like
        Distances from the centre, in pixels.
    profile, spectrum, ndim
        As for `scale_adaptive_filter`.

    Returns
    -------
    `~numpy.ndarray`
        The kernel, whose product with the profile integrates to 1.

    Examples
    --------
    >>> from saf_photutils import MultiquadricProfile, PowerLawSpectrum, filters
    >>> profile, spectrum = MultiquadricProfile(1.0), PowerLawSpectrum(2)
    >>> filters.scale_adaptive_kernel([0, 1, 2], profile, spectrum).round(4)
    array([ 1.2732,  0.1125, -0.0228])
    """
    return OptimalFilter(profile, spectrum, ndim, scale_adaptive=True).real(checked_radii(radius))


def matched_kernel(
    radius: ArrayLike, profile: Profile, spectrum: Spectrum, ndim: int = 2
) -> FloatArray:
    """Return the matched filter in real space.

    Parameters
    ----------
    radius : array-like
        Distances from the centre, in pixels.
    profile, spectrum, ndim
        As for `scale_adaptive_filter`.

    Returns
    -------
    `~numpy.ndarray`
        The kernel, whose product with the profile integrates to 1.

    Examples
    --------
    >>> from saf_photutils import MultiquadricProfile, PowerLawSpectrum, filters
    >>> profile, spectrum = MultiquadricProfile(1.0), PowerLawSpectrum(1)
    >>> filters.matched_kernel([0, 1, 2], profile, spectrum).round(4)
    array([0.3183, 0.1125, 0.0285])
    """
    return OptimalFilter(profile, spectrum, ndim, scale_adaptive=False).real(checked_radii(radius))
