"""DAOFIND's footprint, fitted height and shape statistics (Stetson 1987, PASP 99, 191)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from numpy.typing import NDArray
from scipy import fft

from saf_photutils._arrays import serial_product

Floats = NDArray[np.floating[Any]]

# DAOFIND's footprint always holds the pixels this close to its centre.
MIN_RADIUS = 2

# Footprints of up to this many pixels are convolved as one matrix product. The matrix grows as
# the square of this, so above it FFTs are faster; below it their overhead dominates.
MAX_MATRIX_FOOTPRINT = 17 * 17

# Beyond both this many pixels and this many σ, a footprint holds only sky, and its arrays are not
# made. Less would change the shape columns from DAOFIND's; more costs time and memory as radius².
_CORE_RADIUS, _CORE_SIGMAS = 64, 6.0

# Cutout pixels handled at once. More spills out of the cache and raises peak memory; fewer
# spends the time in Python.
BATCH_PIXELS = 2**18


@dataclass(frozen=True)
class DaofindKernel:
    """The kernel that fits a Gaussian's height and a constant inside a small footprint.

    Parameters
    ----------
    fwhm : float
        The Gaussian's FWHM along its major axis, in pixels.
    ratio : float, optional
        The minor axis over the major axis. Two dimensions only.
    theta : float, optional
        The angle of the major axis, in degrees counterclockwise from +x. Two dimensions only.
    sigma_radius : float, optional
        The footprint's radius, in standard deviations.
    ndim : int, optional
        The number of dimensions.

    Examples
    --------
    >>> kernel = DaofindKernel(3.0)
    >>> kernel.shape, kernel.n_pixels
    ((5, 5), 13)
    """

    fwhm: float
    ratio: float = 1.0
    theta: float = 0.0
    sigma_radius: float = 1.5
    ndim: int = 2

    def __post_init__(self) -> None:
        if self.ndim != 2 and self.ratio != 1:
            raise ValueError(f"ratio={self.ratio!r} needs ndim=2, but ndim={self.ndim}")

    @property
    def x_sigma(self) -> float:
        """The standard deviation along the major axis."""
        return float(self.fwhm * gaussian_fwhm_to_sigma)

    @property
    def y_sigma(self) -> float:
        """The standard deviation along the minor axis."""
        return self.x_sigma * self.ratio

    @cached_property
    def radii(self) -> tuple[int, ...]:
        """The half-widths of the array, in array-axis order."""
        if self.ndim == 2:
            xx, xy, yy = self._ellipse
            extents = [math.sqrt(term * self._edge / (xx * yy - xy**2)) for term in (xx, yy)]
        else:
            extents = [self.sigma_radius * self.x_sigma] * self.ndim
        return tuple(max(MIN_RADIUS, int(extent)) for extent in extents)

    @property
    def x_radius(self) -> int:
        """The half-width along x."""
        return self.radii[-1]

    @property
    def y_radius(self) -> int:
        """The half-width along y, which is 0 in one dimension."""
        return self.radii[-2] if self.ndim > 1 else 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `data` and `mask`."""
        return tuple(2 * radius + 1 for radius in self.radii)

    @cached_property
    def mask(self) -> NDArray[np.int_]:
        """1 inside the footprint and 0 outside."""
        inside = (self._exponent <= self._edge) | (self._distance2 <= MIN_RADIUS**2)
        return _read_only(inside.astype(int))

    @cached_property
    def n_pixels(self) -> int:
        """The number of pixels in the footprint."""
        return int(self.mask.sum())

    @cached_property
    def data(self) -> Floats:
        """The weights whose sum with an image is the fitted height."""
        gaussian = np.exp(-self._exponent)
        contrast = (gaussian - np.average(gaussian, weights=self.mask)) * self.mask
        return _read_only(contrast / np.sum(contrast**2))

    @cached_property
    def rel_err(self) -> float:
        """The error of the fitted height, for white noise of unit deviation."""
        core = core_of(self)
        if core is self:
            return math.sqrt(np.sum(self.data**2))
        # rel_err⁻² = Σg² - (Σg)² / n. The Gaussian g is 0 outside the core, so only the number n
        # of pixels is missing, which is the ellipsoid's volume unless it is thinner than a pixel.
        gaussian = np.exp(-core._exponent)
        ball = math.pi ** (self.ndim / 2) / math.gamma(self.ndim / 2 + 1)
        volume = ball * (self.sigma_radius * self.x_sigma) ** self.ndim * self.ratio
        count = max(volume, core.n_pixels * self.sigma_radius / core.sigma_radius)
        return float(np.sum(gaussian**2) - np.sum(gaussian) ** 2 / count) ** -0.5

    @property
    def relerr(self) -> float:
        """`rel_err`, as photutils 2 spells it."""
        return self.rel_err

    @property
    def npixels(self) -> int:
        """`n_pixels`, as photutils 2 spells it."""
        return self.n_pixels

    @property
    def _edge(self) -> float:
        """The value of the Gaussian's exponent on the footprint's boundary."""
        return self.sigma_radius**2 / 2

    @property
    def _ellipse(self) -> tuple[float, float, float]:
        """The coefficients of x², 2xy and y² in the exponent."""
        angle = math.radians(self.theta % 360)
        cos, sin = math.cos(angle), math.sin(angle)
        major, minor = 2 * self.x_sigma**2, 2 * self.y_sigma**2
        return (
            cos**2 / major + sin**2 / minor,
            cos * sin * (1 / major - 1 / minor),
            sin**2 / major + cos**2 / minor,
        )

    @property
    def _offsets(self) -> tuple[NDArray[np.int_], ...]:
        return np.ix_(*(np.arange(-radius, radius + 1) for radius in self.radii))

    @property
    def _distance2(self) -> NDArray[np.int_]:
        return np.asarray(sum(offset**2 for offset in self._offsets))

    @cached_property
    def _exponent(self) -> Floats:
        if self.ndim != 2:
            return self._distance2 / (2 * self.x_sigma**2)
        xx, xy, yy = self._ellipse
        y, x = self._offsets
        return xx * x**2 + 2 * xy * x * y + yy * y**2


def core_of(kernel: DaofindKernel) -> DaofindKernel:
    """Return a kernel cut to the radius that measures shapes, or itself if it is within that."""
    sigmas = max(_CORE_SIGMAS, _CORE_RADIUS / kernel.x_sigma)
    return kernel if kernel.sigma_radius <= sigmas else replace(kernel, sigma_radius=sigmas)


def shape_statistics(cutouts: NDArray[Any], kernel: DaofindKernel) -> tuple[Floats, Floats, Floats]:
    """Return the sharpness, roundness1 and roundness2 of positive sources.

    The cutouts are centred on the peak pixels and have the shape ``(n, 2 ky - 1, 2 kx - 1)``
    for a kernel of shape ``(ky, kx)``, because roundness1 is measured on the convolved image.
    An undefined statistic is NaN, as are those of a cutout with a non-finite pixel.
    """
    if kernel.ndim != 2:
        raise ValueError(f"shape statistics need a kernel with ndim=2, not {kernel.ndim}")
    shape = _cutout_shape(kernel)
    _check_shape(cutouts, shape)
    statistics = np.empty((3, len(cutouts)), np.result_type(cutouts.dtype, np.float32))
    batch = max(1, BATCH_PIXELS // math.prod(shape))
    with np.errstate(all="ignore"):
        for start in range(0, len(cutouts), batch):
            rows = _rows_about_centre(cutouts[start : start + batch])
            statistics[:, start : start + batch] = _measure(rows, kernel)
    statistics[np.isinf(statistics)] = np.nan
    return statistics[0], statistics[1], statistics[2]


def _measure(rows: Floats, kernel: DaofindKernel) -> tuple[Floats, Floats, Floats]:
    excess, x_height, y_height = serial_product(rows, _linear_terms(kernel, rows.dtype)).T
    convolved = _convolve_centre(rows, kernel)
    sharpness = excess / convolved[:, convolved.shape[1] // 2]
    signs = _quadrant_signs(min(kernel.radii), rows.dtype)
    roundness1 = (
        2 * serial_product(convolved, signs) / serial_product(np.abs(convolved), np.abs(signs))
    )
    roundness2 = 2 * (x_height - y_height) / (x_height + y_height)
    roundness2[(x_height <= 0) | (y_height <= 0)] = np.nan
    return sharpness, roundness1, roundness2


def _rows_about_centre(cutouts: NDArray[Any]) -> Floats:
    """Flatten each cutout and subtract its central pixel.

    Every set of weights here sums to zero, so this changes nothing but the rounding: a high sky
    level no longer swamps float32, and a flat cutout gives exactly zero.
    """
    size = math.prod(cutouts.shape[1:])
    rows = cutouts.reshape(len(cutouts), size)
    dtype = np.result_type(rows.dtype, np.float32)
    centred: Floats = np.subtract(rows, rows[:, size // 2, None], dtype=dtype)
    return centred


def _convolve_centre(rows: Floats, kernel: DaofindKernel) -> Floats:
    """Return the convolved cutouts over the footprint's largest central square, flattened."""
    if math.prod(kernel.shape) <= MAX_MATRIX_FOOTPRINT:
        return serial_product(rows, _convolution_matrix(kernel, rows.dtype))
    shape = _cutout_shape(kernel)
    padded = [fft.next_fast_len(size, real=True) for size in shape]
    transform = fft.rfft2(rows.reshape(-1, *shape), padded)
    transform *= fft.rfft2(kernel.data.astype(rows.dtype), padded)
    # The centre lands three radii in, and nothing within a radius of it has wrapped around.
    half = min(kernel.radii)
    y, x = (slice(3 * radius - half, 3 * radius + half + 1) for radius in kernel.radii)
    convolved: Floats = fft.irfft2(transform, padded)[:, y, x].reshape(len(rows), -1)
    return convolved


@lru_cache
def _convolution_matrix(kernel: DaofindKernel, dtype: np.dtype[Any]) -> Floats:
    half = min(kernel.radii)
    (ry, rx), (ky, kx) = kernel.radii, kernel.shape
    matrix = np.zeros((*_cutout_shape(kernel), (2 * half + 1) ** 2), dtype)
    for column, (dy, dx) in enumerate(np.ndindex(2 * half + 1, 2 * half + 1)):
        y, x = ry - half + dy, rx - half + dx
        matrix[y : y + ky, x : x + kx, column] = kernel.data
    return matrix.reshape(-1, matrix.shape[-1])


@lru_cache
def _linear_terms(kernel: DaofindKernel, dtype: np.dtype[Any]) -> Floats:
    """Return cutout weights for the peak minus its neighbours' mean, and the x and y heights."""
    excess = kernel.mask / (1 - kernel.n_pixels)
    excess[kernel.radii] = 1
    gaussian = np.exp(-kernel._exponent)
    terms = np.stack([excess, _marginal_fit(gaussian), _marginal_fit(gaussian.T).T], axis=-1)
    padding = [(radius, radius) for radius in (*kernel.radii, 0)]
    return np.pad(terms, padding).reshape(-1, 3).astype(dtype)


def _marginal_fit(gaussian: Floats) -> Floats:
    """Return weights that sum down the columns, then fit a height and a constant along x."""
    across, along = (np.minimum(np.arange(n) + 1, n - np.arange(n)) for n in gaussian.shape)
    marginal = across @ gaussian
    contrast = marginal - np.average(marginal, weights=along)
    weights: Floats = np.outer(across, along * contrast) / np.sum(along * contrast**2)
    return weights


@lru_cache
def _quadrant_signs(half: int, dtype: np.dtype[Any]) -> Floats:
    """Return a pinwheel of alternating quadrants, with the x axis negative and 0 at the centre."""
    y, x = np.ogrid[-half : half + 1, -half : half + 1]
    signs = np.where((x * y > 0) | (x == 0), 1, -1).astype(dtype)
    signs[half, half] = 0
    return signs.ravel()


def _cutout_shape(kernel: DaofindKernel) -> tuple[int, ...]:
    return tuple(2 * size - 1 for size in kernel.shape)


def _check_shape(cutouts: NDArray[Any], shape: tuple[int, ...]) -> None:
    if cutouts.shape[1:] != shape:
        raise ValueError(f"cutouts must each have the shape {shape}, not {cutouts.shape[1:]}")


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array
