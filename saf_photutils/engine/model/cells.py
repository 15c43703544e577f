"""The cells on which a weighted fit averages its pixels, and the background's covariance there.

A cell is a rectangular bin of pixels. Cells grow with the distance from the source.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from saf_photutils._arrays import Array, central_stamp, resized, trailing
from saf_photutils.engine import tuning
from saf_photutils.filters.bank import MATCHED, FilterBank
from saf_photutils.filters.solver import mix_bands

# The outer edges of the central cells in sixths of a FWHM, from the finest choice to the coarsest.
# Beyond them, each cell reaches this many times as far as the last.
_EDGES = (range(1, 25), (1, 3, 5, 7, 9, 13, 19), (1, 3, 5, 7, 11, 17), (1, 3, 5, 9, 17), (1, 3, 8))
_GROWTH = 1.9

# The most cells in a band, for a white and a coloured spectrum, and in all bands of a coloured
# one. A coloured fit takes a time that grows as the cube of their number.
_MOST_WHITE, _MOST_COLOURED, _MOST_IN_ALL = 1400, 200, 750

# The same for an extended source, whose cells reach farther. Fewer lose its shape.
_MOST_WIDE, _MOST_WIDE_COLOURED = 625, 289

# An extended source's noise counts as white if |ln(power at its scale / power at the PSF's)| is
# below this.
_WHITE_RANGE = 0.25

# The prior deviation of the sky's level, in units of the pixel noise. That of its slope is 1 per
# pixel.
_SKY_LEVEL = 1e3


@dataclass(frozen=True)
class Cells:
    """Cells in C order by band. Their covariance is diag(white / areas) plus a correlated part."""

    #: For each pixel offset from the centre, the index of its cell along one axis.
    intervals: Array
    #: The mean offset of each cell along an axis.
    centres: Array
    #: The number of pixels in each cell.
    areas: Array
    white: Array
    #: The correlated part's variance among the pixels within each cell.
    roughness: Array
    #: The correlated part is either ``modes.T @ modes`` or ``dense``.
    modes: Array | None
    dense: Array | None


def white_variances(bank: FilterBank, scale: float) -> Array | None:
    """Return each band's pixel variance if the noise counts as white at this scale, or `None`."""

    def make() -> Array | None:
        if bank.contaminants is not None:
            return None
        kernel, shape = bank.kernel(scale, MATCHED), bank.shape.at_scale(scale)
        solver = bank.solver(shape.kernel_radius)
        variances = bank.background.band_power(min(2.355 / kernel.fwhm, math.pi))
        template = resized(kernel.stamp, kernel.radius, bank.ndim).reshape(len(variances), -1)
        weights = (template - template.mean(axis=1, keepdims=True)) / variances[:, np.newaxis]
        information = np.sum(weights * template)
        transform = solver.transform(weights.reshape(1, *kernel.values.shape) / information)
        actual = solver.products(transform, mix_bands(solver.power, transform))[0, 0]
        is_white = actual < tuning.WHITE_PENALTY * kernel.noise**2
        return variances * actual * information if is_white else None

    return bank.cached(("white", scale), make)


def make_cells(bank: FilterBank, scale: float, *, is_counts: bool) -> Cells:
    """Return the cells for sources near one scale."""
    kernel, ndim, n_bands = bank.kernel(scale, MATCHED), bank.ndim, len(bank.weights)
    white = np.ones(1) if is_counts else white_variances(bank, scale)
    most = min(_MOST_COLOURED, _MOST_IN_ALL // n_bands) if white is None else _MOST_WHITE
    for sixths in _EDGES[ndim > 1 :]:
        edges = _edges(kernel.fwhm * np.array(sixths) / 6, kernel.radius)
        if (len(edges) - 1) ** ndim <= most:
            break
    return _on_edges(bank, scale, edges, white, is_counts=is_counts)


def make_wide_cells(bank: FilterBank, radius: int, *, is_counts: bool) -> Cells:
    """Return cells for an extended source, which grow geometrically out to ``radius``."""
    scale, fwhm = bank.scales[0], bank.widths[0]
    white = np.ones(1) if is_counts else white_variances(bank, scale)
    powers = [bank.background.band_power(q) for q in (2.355 / fwhm, 4 / radius)]
    if not is_counts and np.abs(np.log(powers[1] / powers[0])).max() > _WHITE_RANGE:
        white = None
    most = (
        _MOST_WIDE
        if white is not None
        else min(_MOST_WIDE_COLOURED, _MOST_IN_ALL // len(powers[0]))
    )
    count = max(int(math.sqrt(most) + 1) // 2, 2)
    ends = (
        np.unique(
            np.rint(
                (radius + fwhm) * np.geomspace(1.2 * fwhm / (radius + fwhm), 1, count) - fwhm
            ).astype(int)
        )
        + 1
    )
    edges = np.concatenate([1 - ends[::-1], ends])
    return _on_edges(bank, scale, edges, white, is_counts=is_counts)


def _on_edges(
    bank: FilterBank, scale: float, edges: Array, white: Array | None, *, is_counts: bool
) -> Cells:
    kernel, ndim, n_bands = bank.kernel(scale, MATCHED), bank.ndim, len(bank.weights)
    radius = int(edges[-1] - 1)
    widths, centres = np.diff(edges), (edges[1:] + edges[:-1] - 1) / 2
    intervals = np.repeat(np.arange(len(widths), dtype=np.intc), widths)
    areas = np.tile(reduce(np.multiply.outer, [widths] * ndim).ravel(), n_bands).astype(float)
    slopes = np.reshape(np.meshgrid(*[centres] * ndim, indexing="ij"), (ndim, -1))
    if is_counts:
        modes = np.vstack([np.ones(len(areas)), slopes / radius])
        return Cells(intervals, centres, areas, np.ones(1), np.zeros(len(areas)), modes, None)
    deviations = np.sqrt(bank.background.band_power(min(2.355 / kernel.fwhm, math.pi)))
    sky = np.kron(np.diag(deviations), np.vstack([np.full(slopes.shape[1], _SKY_LEVEL), slopes]))
    if white is not None:
        return Cells(intervals, centres, areas, white, np.zeros(len(areas)), sky, None)

    solver = bank.solver(max(bank.shape.at_scale(scale).kernel_radius, radius))
    power = bank.background.floored(solver.power)
    white = _white_floor(power)
    power = power + solver.contaminants_power
    lags = central_stamp(power, solver.shape, 2 * radius)
    dense = _cell_covariance(lags, edges) - np.diag(np.repeat(white, slopes.shape[1]) / areas)
    variances = np.einsum("bb->b", lags[trailing([2 * radius] * ndim)]) - white
    roughness = np.maximum(np.repeat(variances, slopes.shape[1]) - np.diag(dense), 0)
    dense += np.einsum("mi,mj->ij", sky, sky)
    return Cells(intervals, centres, areas, white, roughness, None, np.ascontiguousarray(dense))


def _edges(central: Array, radius: int) -> Array:
    """Return the first offset of each cell along an axis, and one past the last."""
    outer = central[-1] * _GROWTH ** np.arange(1, 20)
    ends = np.unique(np.concatenate([central, outer]).astype(int)) + 1
    ends = np.append(ends[(ends < 0.85 * radius) | (ends == 1)], radius + 1)
    return np.concatenate([1 - ends[::-1], ends])


def _white_floor(power: Array) -> Array:
    """Return each band's variance in the greatest white component of the cross spectra."""
    matrices = np.moveaxis(power.reshape(*power.shape[:2], -1), -1, 0)
    least = np.einsum("qbb->qb", matrices).min(axis=0)
    if len(least) > 1:
        least *= np.linalg.eigvalsh(matrices / np.sqrt(np.outer(least, least))).min()
    return np.asarray(0.99 * least)


def _cell_covariance(lags: Array, edges: Array) -> Array:
    """Return the covariance of the cells' means, from the pixels' as (band, band, lag, ...)."""
    ndim, side, reach = lags.ndim - 2, len(edges) - 1, lags.shape[-1] // 2
    starts, stops, shifts = edges[:-1, None], edges[1:, None], np.arange(-reach, reach + 1)
    # The share of the pairs of pixels from two intervals that have each lag.
    pairs = np.minimum(stops[:, None], stops + shifts) - np.maximum(
        starts[:, None], starts + shifts
    )
    shares = np.maximum(pairs, 0) / ((stops - starts)[:, None] * (stops - starts))
    for _ in range(ndim):
        lags = np.tensordot(lags, shares, (2, 2))
    order = [*range(0, 2 * ndim + 2, 2), *range(1, 2 * ndim + 2, 2)]
    return lags.transpose(order).reshape(len(lags) * side**ndim, -1)
