"""Take the brightest neighbours out of each star's pixels.

Robust weights pass over a neighbour of one star. They cannot pass over the wings of a bright one,
or over neighbours that lie at the same offset from every star, as in a simulated grid.
"""

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine.psf.model import Model, rounding_matrices
from saf_photutils.engine.psf.stars import HEIGHT, SHAPE, SIZE, Stars

# A peak is a neighbour from these distances in FWHM if it has these shares of the star's height.
# Nearer or fainter peaks may be the star's own rings and spikes.
_DISTANCES, _SHARES = (1.7, 3.5), (0.06, 0.02)

# Of this many peaks nearest to a star, the brightest few are taken out. More only cost time.
_NEAREST, _BRIGHTEST = 48, 12


def remove_neighbours(stars: Stars, model: Model, peaks: Array) -> None:
    """Subtract the wings of (y, x, strength) peaks from the stars' cells, and drop their cores."""
    offsets, parameters = stars.layout.offsets, stars.parameters
    reach = np.abs(offsets).max() + 3 * np.exp(parameters[:, SIZE].max())
    ranks = np.arange(1, _NEAREST + 1)
    nearest = KDTree(peaks[:, :2]).query(stars.positions, ranks, distance_upper_bound=reach)[1]
    near = np.vstack([peaks, np.zeros(3)])[nearest]
    matrices = rounding_matrices(parameters[:, SHAPE])
    places = np.einsum("nij,nkj->nki", matrices, near[..., :2] - stars.positions[:, np.newaxis])
    distances = np.linalg.norm(places, axis=2)
    shares = near[..., 2] / np.maximum(near[:, :1, 2], 1e-30)
    shares *= shares > np.array([np.inf, *_SHARES])[np.searchsorted(_DISTANCES, distances)]
    rows, columns = np.nonzero(shares >= np.maximum(np.sort(shares)[:, [-_BRIGHTEST]], 1e-30))
    if len(rows) == 0:
        return
    apart = stars.pixels[rows] - near[rows, columns, :2]
    u = matrices[rows] @ offsets.T + matrices[rows] @ apart[..., np.newaxis]
    squares = u[:, 0] ** 2 + u[:, 1] ** 2
    heights = shares[rows, columns] * parameters[rows, HEIGHT]
    # A peak's height and place are rough, so its core is dropped out to where a Gaussian has sunk.
    cores = np.sqrt(np.log2(2 + heights) / 4) + 0.3
    cores = np.minimum(cores, 0.55 * distances[rows, columns])
    owners, firsts = np.unique(rows, return_index=True)
    stars.has_data[owners] &= ~np.logical_or.reduceat(squares < cores[:, None] ** 2, firsts)
    if model.has_wings:
        stars.values[owners] -= np.add.reduceat(heights[:, None] * model.smooth(squares)[0], firsts)
