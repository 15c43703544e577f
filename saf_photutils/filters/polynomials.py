"""Interpolation over sub-pixel offsets and scale, as polynomials in each coordinate."""

from functools import lru_cache, reduce

import numpy as np

from saf_photutils._arrays import Array


def monomials(coordinates: Array, orders: tuple[int, ...]) -> Array:
    """Return, for each row of coordinates, every product of powers below ``orders``."""
    n = len(coordinates)
    powers = np.empty((max(orders), *coordinates.T.shape))
    powers[0] = 1
    for power in range(1, len(powers)):
        np.multiply(powers[power - 1], coordinates.T, out=powers[power])
    products = powers[: orders[0], 0]
    for axis, order in enumerate(orders[1:], 1):
        products = (products[:, np.newaxis] * powers[:order, axis]).reshape(
            len(products) * order, n
        )
    return products.T


@lru_cache
def to_coefficients(orders: tuple[int, ...], half_widths: tuple[float, ...]) -> Array:
    """Return the matrix that turns samples on a grid into the coefficients of `monomials`.

    Axis i of the grid has ``orders[i]`` evenly spaced samples within ±``half_widths[i]``.
    """
    axes = [np.linspace(-half, half, n) for n, half in zip(orders, half_widths, strict=True)]
    return reduce(np.kron, [np.linalg.inv(np.vander(axis, increasing=True)) for axis in axes])
