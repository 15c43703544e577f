"""The model data = sources + sky + noise, solved slowly with dense matrices and no package code."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg


def covariance(power, shape):
    """Return the covariance of an array's pixels, for a function from wavenumber to power."""
    whole = [8 * n for n in shape]
    q = 2 * np.pi * np.sqrt(sum(f**2 for f in np.ix_(*map(fft.fftfreq, whole))))
    # The power at q = 0 is arbitrary: the longest waves act as a sky plane, which every fit frees.
    lags = fft.ifftn(power(np.maximum(q, np.pi / max(whole)))).real
    return lags[tuple(np.abs(axis[:, None] - axis) for axis in pixels(shape))]


def pixels(shape):
    return np.indices(shape).reshape(len(shape), -1)


def gaussians(shape, sources):
    """Return a flat image of sources, each of which is (amplitude, fwhm, x, y, ...)."""
    squares = ((pixels(shape)[::-1].T - source[2:]) ** 2 for source in sources)
    return sum(
        source[0] * np.exp2(-4 * square.sum(axis=1) / source[1] ** 2)
        for source, square in zip(sources, squares, strict=True)
    )


@dataclass
class Solution:
    """The best (source, parameter) values, and their errors."""

    values: np.ndarray
    errors: np.ndarray


def solve(image, noise, start, *, mask=None, moves=True, stretches=False):
    """Fit Gaussians and a sky plane by generalised least squares, with numerical derivatives."""
    shape, values = image.shape, np.array(start, float)
    is_free = np.broadcast_to([True, stretches] + [moves] * image.ndim, values.shape)
    kept = np.ones(image.size, bool) if mask is None else ~mask.ravel()
    lower = linalg.cholesky(noise[np.ix_(kept, kept)], lower=True)
    steps = 1e-5 * np.eye(values.size)[is_free.ravel()].reshape(-1, *values.shape)
    for _ in range(6):
        slopes = [
            (gaussians(shape, values + h) - gaussians(shape, values - h)) / 2e-5 for h in steps
        ]
        residual = image.ravel() - gaussians(shape, values)
        columns = np.column_stack([*slopes, np.ones(image.size), *pixels(shape), residual])
        whitened = linalg.solve_triangular(lower, columns[kept], lower=True)
        inverse = np.linalg.inv(whitened[:, :-1].T @ whitened[:, :-1])
        values[is_free] += (inverse @ whitened[:, :-1].T @ whitened[:, -1])[: len(steps)]
    errors = np.zeros(values.shape)
    errors[is_free] = np.sqrt(np.diag(inverse))[: len(steps)]
    return Solution(values, errors)
