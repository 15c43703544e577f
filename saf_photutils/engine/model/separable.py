"""A kernel as a few products of one-dimensional factors, which filter a map cheaply."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from saf_photutils._arrays import Array, resized, serial_product
from saf_photutils.filters.kernels import Kernel
from saf_photutils.filters.solver import Solver, mix_bands

# The products' error may add this share of the kernel's noise, in quadrature. They only propose
# peaks and measure the noise, which that changes by 0.25%.
_ERROR = 0.07

# The radii in FWHM that are tried for the narrow part of a kernel.
_NARROW_RADII = (1.3, 1.7, 2.2)

# The broad part is applied to rows at most this share of its radius apart, and interpolated.
_BROAD_STEP = 0.35

# One FFT takes as long for each pixel as this many terms of a product.
_FFT_TERMS = 130

# A wide kernel is first decomposed in a subspace of this rank.
_SMOOTH_RANK = 32


@dataclass(frozen=True)
class Products:
    """The sum over k of ``across[k]`` times ``along[k]``, which runs along x.

    It is applied to every ``skip``-th row of a map.
    """

    across: Array
    along: Array
    skip: int = 1


def separated(kernel: Kernel, solver: Solver, *, is_white: bool) -> list[Products]:
    """Return one or two `Products` whose sum approximates a kernel, or none if an FFT is faster."""
    matrix = kernel.values.reshape(-1, kernel.values.shape[-1]).astype(float)
    skip = 2 ** int(math.log2(np.clip(_BROAD_STEP * kernel.radius / kernel.stride, 1, 8)))
    if is_white and skip > 1 and kernel.values.shape[:-2] == (1,):
        for radius in np.ceil(np.multiply(_NARROW_RADII, kernel.fwhm)).astype(int).tolist():
            if radius < 0.7 * kernel.radius and (
                parts := _split(matrix, radius, skip, kernel.stride)
            ):
                return parts
    left, strengths, right = _decomposed(matrix) if is_white else np.linalg.svd(matrix, False)
    rank = _needed_rank(strengths, _ERROR**2 * np.sum(strengths**2))
    terms = (len(matrix) + matrix.shape[1] / kernel.stride) / kernel.stride ** (kernel.ndim - 1)
    while rank * terms < _FFT_TERMS * (1 + len(kernel.values)):
        across, along = (left[:, :rank] * strengths[:rank]).T, right[:rank]
        # No band may respond to a sky level.
        sums, bands = along.sum(axis=1), across.reshape(rank, len(kernel.values), -1)
        widest = np.abs(sums).argmax()
        if rank == len(strengths) or sums[widest] == 0:
            return [_products(across, along)]
        bands[widest] -= (sums @ bands.mean(axis=2))[:, np.newaxis] / sums[widest]
        across = bands.reshape(rank, -1)
        error = solver.transform((across.T @ along - matrix).reshape(1, *kernel.values.shape))
        variance = solver.products(error, mix_bands(solver.power, error))[0, 0]
        if variance < (_ERROR * kernel.noise) ** 2:
            return [_products(across, along)]
        rank = min(rank + 1 + rank // 4, len(strengths))
    return []


def _split(matrix: Array, radius: int, skip: int, stride: int) -> list[Products]:
    """Return a kernel's narrow part and its broad, sky-subtracting part, or [] if too inexact."""
    outer = np.abs(np.arange(len(matrix)) - len(matrix) // 2) > radius
    down, along = matrix[:, outer].sum(axis=1), matrix[outer].sum(axis=0)
    corners = matrix[np.ix_(outer, outer)].sum()
    if not corners * matrix.flat[matrix.size // 2] < 0:
        return []
    down /= corners
    narrow = resized(matrix - np.outer(down, along), radius, 2)
    left, strengths, right = _decomposed(narrow)
    allowed = _ERROR**2 * np.sum(matrix**2)
    rank = _needed_rank(strengths, allowed / 2)
    across = (left[:, :rank] * strengths[:rank]).T
    narrow = across.T @ right[:rank]
    down *= -narrow.sum() / (down.sum() * along.sum())
    error = matrix - np.outer(down, along) - resized(narrow, len(matrix) // 2, 2)
    # Interpolation errs the most halfway between two rows.
    half, padded = skip * stride // 2, np.pad(down, skip * stride)
    bends = (np.roll(padded, half) + np.roll(padded, -half)) / 2 - padded
    if not np.sum(error**2) + np.sum(bends**2) * np.sum(along**2) < allowed:
        return []
    return [_products(across, right[:rank]), _products(down[None], along[None], skip)]


def _decomposed(matrix: Array) -> tuple[Array, Array, Array]:
    """Return a kernel's singular value decomposition, within a smooth subspace if that suffices.

    It does on white noise. The full decomposition of a wide kernel makes LAPACK start threads,
    which compete with those that run the tiles.
    """
    if min(matrix.shape) > 2 * _SMOOTH_RANK:
        cosines = fft.dct(np.eye(matrix.shape[1]))[:, :_SMOOTH_RANK]
        basis = np.linalg.qr(serial_product(matrix, np.ascontiguousarray(cosines)))[0]
        left, strengths, right = np.linalg.svd(serial_product(basis.T, matrix), False)
        if np.sum(strengths**2) > (1 - _ERROR**2 / 20) * np.sum(matrix**2):
            return serial_product(basis, left), strengths, right
    left, strengths, right = np.linalg.svd(matrix, full_matrices=False)
    return left, strengths, right


def _needed_rank(strengths: Array, allowed: float) -> int:
    return max(1, int(np.count_nonzero(np.cumsum(strengths[::-1] ** 2) > allowed)))


def _products(across: Array, along: Array, skip: int = 1) -> Products:
    return Products(across.astype(np.float32, order="C"), along.astype(np.float32, order="C"), skip)
