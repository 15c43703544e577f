"""A power spectrum measured on an image, including its anisotropy and cross spectra."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, optimize

from saf_photutils._arrays import Array, magnitude
from saf_photutils._values import FloatArray, as_finite_array
from saf_photutils.spectra.base import TABULATED_Q, Spectrum, Stored, as_wavenumbers
from saf_photutils.spectra.models import PowerLawSpectrum, TabulatedSpectrum

# A white-noise term is kept only if the squared error falls below this fraction of a pure power
# law's. Closer to 1, any scatter gives a white term, which trades off against the slope.
_WHITE_GAIN = 0.5

# No white-noise term is fitted to a spectrum that falls by less than this factor: it is too flat to
# show two components.
_FLAT = 1.5


class MeasuredSpectrum(Spectrum):
    """A power spectrum as `estimate_spectrum` and the finders measure it.

    Calling it gives the azimuthal average, without the anisotropic modes (such as those of
    stripes). A finder that is given one uses its shape, and measures the normalisation on the
    image that it searches.

    Parameters
    ----------
    q : array
        Rising wavenumbers, in radians a pixel.
    power : array
        The cross spectra at each, of shape ``(len(q), n_bands, n_bands)``.
    anisotropy : array, optional
        The ratio of each band's power to its azimuthal average, of shape ``(n_bands, *grid)``, on
        the full grid of an FFT.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import estimate_spectrum
    >>> spectrum = estimate_spectrum(np.random.default_rng(0).normal(0, 2, (512, 512)))
    >>> round(float(spectrum(1.5)))
    4
    """

    def __init__(self, q: ArrayLike, power: ArrayLike, anisotropy: ArrayLike | None = None) -> None:
        self.q, self.power = as_finite_array(q, "q"), as_finite_array(power, "power")
        self.anisotropy = None if anisotropy is None else as_finite_array(anisotropy, "anisotropy")
        if self.q.ndim != 1 or self.q.size < 2 or self.q[0] <= 0 or np.diff(self.q).min() <= 0:
            raise ValueError(f"q must hold at least two rising, positive values, not {self.q}.")
        if self.power.shape != (len(self.q), *self.power.shape[-1:] * 2):
            raise ValueError(
                f"power must have the shape ({len(self.q)}, n_bands, n_bands), not "
                f"{self.power.shape}."
            )
        if np.einsum("qbb->qb", self.power).min() <= 0:
            raise ValueError("power must be positive in every band.")
        if self.anisotropy is not None and (
            len(self.anisotropy) != self.n_bands or self.anisotropy.min() <= 0
        ):
            raise ValueError("anisotropy must hold one positive array for each band.")

    @property
    def n_bands(self) -> int:
        """The number of bands that the spectrum describes."""
        return int(self.power.shape[-1])

    def __call__(self, q: ArrayLike) -> FloatArray:
        """Return the power at ``q``. Several bands add two leading axes, for the cross spectra."""
        matrices = self._matrices(as_wavenumbers(q))
        return matrices[0, 0] if self.n_bands == 1 else matrices

    def on_grid(self, wavevectors: Sequence[ArrayLike]) -> FloatArray:
        """Return the matrix of cross spectra on a grid of wavevectors, including the anisotropy."""
        vectors = [np.asarray(component, float) for component in wavevectors]
        matrices = self._matrices(magnitude(vectors))
        if self.anisotropy is None:
            return matrices
        sizes = self.anisotropy.shape[1:]
        if len(sizes) != len(vectors):
            raise ValueError(f"spectrum was measured with ndim={len(sizes)}, not {len(vectors)}.")
        index = np.broadcast_arrays(
            *(v * n / (2 * np.pi) for v, n in zip(vectors, sizes, strict=True))
        )
        factors = np.array(
            [ndimage.map_coordinates(a, index, order=1, mode="grid-wrap") for a in self.anisotropy]
        )
        # Cross spectra are scaled by the least of the bands' factors, the anisotropy that all
        # share, so that foregrounds still cancel between bands.
        bands = np.arange(self.n_bands)
        diagonal = matrices[bands, bands] * factors
        matrices *= factors.min(axis=0)
        matrices[bands, bands] = diagonal
        return matrices

    def fit_power_law(self, band: int = 0) -> PowerLawSpectrum:
        """Return the power law, plus white noise if the fit needs it, that fits one band.

        Examples
        --------
        >>> from saf_photutils import PowerLawSpectrum, datasets, estimate_spectrum
        >>> cirrus = datasets.make_noise((512, 512), PowerLawSpectrum(3, 1.0), seed=1)
        >>> round(estimate_spectrum(cirrus).fit_power_law().gamma)
        3
        """
        # Skip the first row, which was extrapolated and not measured.
        rows = slice(1 if len(self.q) > 2 else 0, None)
        log_q, log_power = np.log(self.q[rows]), np.log(self.power[rows, band, band])
        weights = np.sqrt(np.minimum(self.q[rows], 1))  # low wavenumbers have few modes
        slope, level = np.polyfit(log_q, log_power, 1, w=weights)
        plain = np.sum((weights * (slope * log_q + level - log_power)) ** 2)
        if len(log_q) > 3 and -slope * np.ptp(log_q) > np.log(_FLAT):

            def misfit(p: Array) -> Array:
                model = np.logaddexp(p[1] - p[0] * log_q, p[2])
                return np.asarray(weights * (model - log_power))

            fit = optimize.least_squares(
                misfit,
                [1 - slope, log_power[0] + (1 - slope) * log_q[0], log_power[-1] - 0.5],
            )
            if 2 * fit.cost < _WHITE_GAIN * plain and fit.x[2] > log_power[-1] - 2:
                return PowerLawSpectrum(fit.x[0], np.exp(fit.x[1]), np.exp(fit.x[2]))
        return PowerLawSpectrum(-slope, np.exp(level))

    def _matrices(self, q: FloatArray) -> FloatArray:
        """Return the cross spectra at ``q``, as (n_bands, n_bands, *q.shape).

        Powers and correlation coefficients are interpolated separately, which keeps the matrices
        positive definite.
        """
        at, nodes = np.log(np.maximum(q, self.q[0])), np.log(self.q)
        roots = np.sqrt(np.einsum("qbb->bq", self.power))
        deviations = [np.exp(np.interp(at, nodes, np.log(root))) for root in roots]
        matrices = np.empty((self.n_bands, self.n_bands, *at.shape))
        for i, first in enumerate(deviations):
            matrices[i, i] = first**2
            for j, second in enumerate(deviations[:i]):
                correlation = np.interp(at, nodes, self.power[:, i, j] / (roots[i] * roots[j]))
                matrices[i, j] = matrices[j, i] = correlation * first * second
        return matrices

    def _plot_range(self) -> tuple[float, float]:
        return (self.q[1 if len(self.q) > 2 else 0], self.q[-1])

    def _stored(self) -> Stored:
        meta = {}
        if self.anisotropy is not None:
            modes = np.flatnonzero(self.anisotropy != 1)
            meta["ANISO"] = {
                "shape": list(self.anisotropy.shape),
                "modes": modes.tolist(),
                "factors": self.anisotropy.ravel()[modes].tolist(),
            }
        power = self.power[:, 0, 0] if self.n_bands == 1 else self.power
        return "measured", {"q": self.q, "power": power}, meta


def white_spectrum(variances: FloatArray) -> MeasuredSpectrum:
    """Return the spectrum of independent white noise in each band."""
    return MeasuredSpectrum([0.01, np.pi], [np.diag(variances)] * 2)


def scaled(spectrum: Spectrum, factor: float) -> Spectrum:
    """Return the spectrum times ``factor``. A user-defined subclass becomes a table."""
    if isinstance(spectrum, MeasuredSpectrum):
        return MeasuredSpectrum(spectrum.q, factor * spectrum.power, spectrum.anisotropy)
    if isinstance(spectrum, PowerLawSpectrum):
        amplitude = 1.0 if spectrum.amplitude is None else spectrum.amplitude
        return PowerLawSpectrum(spectrum.gamma, factor * amplitude, factor * spectrum.white)
    return TabulatedSpectrum(TABULATED_Q, factor * spectrum(TABULATED_Q))
