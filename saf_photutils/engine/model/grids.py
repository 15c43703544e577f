"""The grids of cells on which a fit averages its pixels, and the noise's covariance there.

A cell is a rectangular bin of pixels. Cells lie in square rings, which widen with the distance from
the source.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from saf_photutils._arrays import Array, lattice, magnitude, resized, serial_product
from saf_photutils.filters.bank import MATCHED, FilterBank
from saf_photutils.filters.deprojection import as_noise
from saf_photutils.filters.solver import mix_bands

# The outer edges of the central cells in sixths of a FWHM, from the finest choice to the coarsest.
# Beyond them, each cell reaches about twice as far as the last.
_EDGES = (
    range(1, 25),
    (*range(1, 8), 9, 13, 19),
    (1, 3, 5, 7, 9, 13, 19),
    (1, 3, 5, 7, 11, 17),
    (1, 3, 5, 9, 17),
    (1, 3, 8),
)

# The most cells in a band with a diagonal covariance, in a band with a dense one, and in all bands
# of a dense one. Fewer lose S/N; a dense fit's time grows as the cube of their number.
_MOST_CELLS = (1400, 125, 750)

# The spectrum counts as white if a white-noise fit has at most this times the optimal variance.
# Lower factorises a dense covariance for little gain; higher loses depth in blends.
_WHITE_PENALTY = 1.1

# Cells along a ring are merged up to these shares of its width: on white noise, on other noise in
# one band, and in several. More loses S/N on stripes and clouds; less keeps more cells.
_MERGED_LENGTHS = (0.99, 0.0, 0.6)


@dataclass(frozen=True)
class Cells:
    """Cells by band and ring. Their covariance is diag(white / areas) plus a correlated part."""

    #: For each pixel offset from the centre, the index of its interval along one axis.
    intervals: Array
    #: The cell of each combination of intervals, and the offset at which each cell's ring begins.
    labels: Array
    distances: Array
    #: The mean and the variance of each cell's offsets, as (z y x, cell), and its number of pixels.
    centres: Array
    variances: Array
    areas: Array
    #: Each band's variance of one pixel's white noise.
    white: Array
    #: The correlated part's variance among the pixels within each cell.
    roughness: Array
    #: The covariance of the correlated part and of a `cloud_power`, or `None` if both are ignored.
    correlated: Array | None = None
    cloud: Array | None = None

    def clean_variance(self, template: Array) -> float:
        """Return the variance of a centred template's height, with a free sky and nothing else."""
        ndim, starts = template.ndim - 1, np.flatnonzero(np.diff(self.intervals, prepend=-1))
        sums = resized(template.astype(float), len(self.intervals) // 2, ndim)
        for axis in range(1, ndim + 1):
            sums = np.add.reduceat(sums, starts, axis)
        totals = [np.bincount(self.labels.flat, band.flat, len(self.areas)) for band in sums]
        means = totals / self.areas
        columns = np.vstack([means.ravel(), np.eye(len(sums)).repeat(len(self.areas), axis=1)]).T
        variances = np.outer(self.white, 1 / self.areas).ravel()
        if self.correlated is None:
            weighted = columns / variances[:, np.newaxis]
        else:
            weighted = np.linalg.solve(self.correlated + np.diag(variances), columns)
        return float(np.linalg.pinv(columns.T @ weighted, hermitian=True)[0, 0])


def cloud_power(q: Array, bank: FilterBank) -> Array:
    """Return the spectrum of a cloud of unit amplitude: q^-(ndim + 1), seen through the PSF.

    Cirrus, nebulae and galaxies' arms all have about that slope, and so has a sharp edge.
    """
    sigma = bank.points.widths[0] / 2.355 if bank.shape.source else bank.widths[0] / 2.355
    waves = np.where(q > 0, q * sigma, np.inf)
    return np.asarray(np.exp(-np.square(waves)) * waves ** -(bank.ndim + 1.0))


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
        is_white = actual < _WHITE_PENALTY * kernel.noise**2
        return variances * actual * information if is_white else None

    return bank.cached(("white", scale), make)


def point_cells(bank: FilterBank, scale: float, white: Array | None) -> Cells:
    """Return the cells for a template near one scale, which are dense unless ``white`` is given."""
    kernel = bank.kernel(scale, MATCHED)
    for sixths in _EDGES[bank.ndim > 1 :]:
        central = kernel.fwhm * np.array(sixths) / 6
        ends = np.unique(np.append(central, central[-1] * 1.9 ** np.arange(1, 20)).astype(int)) + 1
        ends = np.append(ends[(ends < 0.85 * kernel.radius) | (ends == 1)], kernel.radius + 1)
        if (2 * len(ends) - 1) ** bank.ndim <= _most_cells(bank, white):
            break
    return _merged(_cells(bank, ends, white), ends)


def wide_cells(bank: FilterBank, radius: int, white: Array | None) -> Cells:
    """Return cells for an extended source, which grow geometrically out to ``radius``."""
    fwhm = bank.widths[0]
    most = _most_cells(bank, white) * (0.45 if white is not None else 1)
    ends = np.geomspace(1.2 * fwhm, radius + fwhm, max(int(math.sqrt(most) + 1) // 2, 2)) - fwhm
    ends = np.unique(np.rint(ends).astype(int)) + 1
    return _merged(_cells(bank, ends, white), ends)


def _most_cells(bank: FilterBank, white: Array | None) -> int:
    diagonal, dense, in_all = _MOST_CELLS
    n_bands = len(bank.weights)
    return diagonal if white is not None else min(dense, in_all // n_bands)


def _cells(bank: FilterBank, ends: Array, white: Array | None) -> Cells:
    """Return a cell for each combination of the intervals that end before ±``ends``."""
    edges, ndim = np.concatenate([1 - ends[::-1], ends]), bank.ndim
    widths, middles = np.diff(edges), (edges[1:] + edges[:-1] - 1) / 2
    centres, variances = np.zeros((2, 3, len(widths) ** ndim), np.float32)
    for out, values in ((centres, middles), (variances, (widths**2 - 1) / 12)):
        out[-ndim:] = np.reshape(np.meshgrid(*[values] * ndim, indexing="ij"), (ndim, -1))
    areas = reduce(np.multiply.outer, [widths] * ndim).ravel().astype(float)
    intervals = np.repeat(np.arange(len(widths), dtype=np.intc), widths)
    labels = np.arange(len(areas), dtype=np.intc).reshape([len(widths)] * ndim)
    layout = intervals, labels, np.zeros(len(areas), np.float32), centres, variances, areas
    if white is not None:
        return Cells(*layout, white, np.zeros(len(white) * len(areas)))

    nodes, weights = _quadrature(int(ends[-1]), len(widths), ndim)
    vectors = np.ix_(*nodes)
    power = bank.background.floored(bank.background.power_at(vectors))
    white = _white_floor(power)
    if bank.contaminants is not None:
        points = bank.contaminants.points.astype(complex)
        offsets = np.arange(points.shape[-1]) - points.shape[-1] // 2
        for axis in vectors:
            points = np.tensordot(points, np.exp(-1j * np.outer(offsets, axis)), (2, 0))
        power = power + as_noise(bank.background.inverse(power), points)
    power -= np.diag(white).reshape(*power.shape[:2], *[1] * ndim)
    # For each axis, the product of two cells' window functions at each node, times its weight.
    pairs = []
    for q, weight in zip(nodes, weights, strict=True):
        windows = np.sinc(np.outer(widths, q) / (2 * np.pi)) / np.sinc(q / (2 * np.pi))
        windows = windows * np.exp(1j * np.outer(middles, q))
        pairs.append(windows[:, np.newaxis] * windows.conj() * weight)
    correlated = cloud = _covariance(power, pairs)
    if len(white) == 1:
        cloud = _covariance(cloud_power(magnitude(vectors), bank)[np.newaxis, np.newaxis], pairs)
    pixel = np.diag(_covariance(power, [each[np.newaxis, np.newaxis] for each in weights]))
    roughness = np.maximum(pixel.repeat(len(areas)) - np.diag(correlated), 0)
    return Cells(*layout, white, roughness, correlated, cloud)


def _merged(cells: Cells, ends: Array) -> Cells:
    """Order the cells by ring, and join the thin ones along each ring's sides."""
    ndim, starts = cells.labels.ndim, np.append(0, ends[:-1])
    steps = lattice(range(1 - len(ends), len(ends)), ndim)
    rings = np.abs(steps).max(axis=1, keepdims=True)
    share = _MERGED_LENGTHS[0 if cells.correlated is None else min(len(cells.white), 2)]
    lengths = np.maximum(share * (ends - starts), 0.5)
    places = np.rint(cells.centres[-ndim:].T / lengths[rings]).astype(int)
    outer = int(places.max()) + 1
    places = np.where(np.abs(steps) == rings, np.sign(steps) * outer, places) + outer
    keys = np.hstack([rings, places]) @ (2 * outer + 1) ** np.arange(ndim, -1, -1)
    _, firsts, labels = np.unique(keys, return_index=True, return_inverse=True)
    # Empty cells make the count a multiple of 4, for which the algebra is fastest.
    count = -(-len(firsts) // 4) * 4
    areas = np.bincount(labels, cells.areas, count) + 1e-30
    order, shares = np.argsort(labels, kind="stable"), cells.areas / areas[labels]
    bounds = np.searchsorted(labels[order], np.arange(len(firsts)))

    def means(values: Array) -> Array:
        """Average the last axis, of bands' cells, over each merged cell."""
        terms = (values.reshape(-1, len(labels)) * shares).take(order, 1)
        sums = np.zeros((len(terms), count))
        sums[:, : len(firsts)] = np.add.reduceat(terms, bounds, 1)
        return sums.reshape(*values.shape[:-1], -1)

    centres = means(cells.centres)
    variances = means(cells.variances + np.square(cells.centres - centres[:, labels]))
    distances = np.full(count, ends[-1], np.float32)
    distances[: len(firsts)] = starts[rings[firsts, 0]]
    layout = cells.intervals, labels.astype(np.intc).reshape(cells.labels.shape), distances
    geometry = *layout, centres.astype(np.float32), variances.astype(np.float32), areas
    if cells.correlated is None or cells.cloud is None:
        return Cells(*geometry, cells.white, np.zeros(len(cells.white) * count))
    correlated = cloud = means(means(cells.correlated).T)
    if cells.cloud is not cells.correlated:
        cloud = means(means(cells.cloud).T)
    roughness = means(cells.roughness + np.diag(cells.correlated)) - np.diag(correlated)
    return Cells(*geometry, cells.white, np.maximum(roughness, 0), correlated, cloud)


def _quadrature(radius: int, side: int, ndim: int) -> tuple[list[Array], list[Array]]:
    """Return nodes and weights for ∫ dq / 2π along each axis. The last is folded onto (0, π).

    Nodes are evenly spaced at low q, and geometrically at high q, where only the small central
    cells respond.
    """
    knee = 1.3 * side
    end = math.asinh(2 * radius / knee)
    count = math.ceil(knee * end)
    bounds = np.pi * np.sinh(end * (np.arange(count + 1) + 0.5) / (count + 0.5)) / math.sinh(end)
    half = np.append(0, (bounds[1:] + bounds[:-1]) / 2)
    weights = np.diff(bounds, prepend=0) / np.pi
    whole = np.append(half, -half[1:]), np.concatenate([weights[:1], *[weights[1:] / 2] * 2])
    return [*[whole[0]] * (ndim - 1), half], [*[whole[1]] * (ndim - 1), weights]


def _white_floor(power: Array) -> Array:
    """Return each band's variance in the greatest white component of the cross spectra."""
    matrices = np.moveaxis(power.reshape(*power.shape[:2], -1), -1, 0)
    least = np.einsum("qbb->qb", matrices).min(axis=0)
    if len(least) > 1:
        least *= np.linalg.eigvalsh(matrices / np.sqrt(np.outer(least, least))).min()
    return np.asarray(0.99 * least)


def _covariance(power: Array, pairs: list[Array]) -> Array:
    """Return the covariance of the cells' means, for (band, band, ...) cross spectra."""
    for products in pairs:
        # The product is serial, so that the result does not depend on the number of threads.
        moved, flat = np.moveaxis(power, 2, -1), products.reshape(-1, products.shape[-1])
        power = serial_product(moved.reshape(-1, moved.shape[-1]), flat.T)
        power = power.reshape(*moved.shape[:-1], *products.shape[:2])
    order = [*range(0, power.ndim, 2), *range(1, power.ndim, 2)]
    return np.ascontiguousarray(power.real.transpose(order)).reshape(math.isqrt(power.size), -1)
