"""Remove the brightest neighbours from the cutout of each PSF star.

Robust weights reject a faint neighbour of one star. They cannot reject the wings of a bright one,
or neighbours that lie at the same offset from every star, as in a simulated grid.
"""

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine.psf.model import Model, rounding_matrices
from saf_photutils.engine.psf.stars import HEIGHT, SHAPE, SIZE, Stars

# A peak beyond one of these distances in FWHM is a neighbour if it exceeds the matching fraction of
# the star's height. Nearer or fainter peaks may be the star's own rings and spikes.
_DISTANCES, _SHARES = (1.7, 3.5), (0.06, 0.02)

# Of the first number of peaks nearest to a star, the second number of brightest are removed. More
# only cost time.
_NEAREST, _BRIGHTEST = 48, 12

# Neighbours' wings are looked up in a table of this many radii, this many FWHM apart.
_TABLE_SIZE, _TABLE_STEP = 2000, 0.02


def remove_neighbours(stars: Stars, model: Model, peaks: Array) -> None:
    """Subtract neighbours' wings from the stars' cells and mask their cores, in place.

    ``peaks`` holds a (y, x, strength) row for every peak, including the stars themselves.
    """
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
    u = np.take((matrices @ offsets.T).astype(np.float32), rows, 0)
    u += (matrices[rows] @ apart[..., np.newaxis]).astype(np.float32)
    squares = u[:, 0] ** 2 + u[:, 1] ** 2
    heights = shares[rows, columns] * parameters[rows, HEIGHT]
    # A neighbour's height and position are rough, so its core is masked out to where a Gaussian of
    # that height falls to the noise, but only to about half-way to the star.
    cores = np.minimum(np.sqrt(np.log2(2 + heights) / 4) + 0.3, 0.55 * distances[rows, columns])
    pairs, cells = np.nonzero(squares < np.square(cores[:, np.newaxis], dtype=np.float32))
    stars.has_data[rows[pairs], cells] = False
    if model.has_wings:
        table = model.smooth(np.square(np.arange(_TABLE_SIZE) * _TABLE_STEP))[0].astype(np.float32)
        wings = table.take((np.sqrt(squares) / _TABLE_STEP + 0.5).astype(np.int32), mode="clip")
        owners, firsts = np.unique(rows, return_index=True)
        wings *= heights[:, np.newaxis].astype(np.float32)
        stars.values[owners] -= np.add.reduceat(wings, firsts)
