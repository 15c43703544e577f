"""Group pixels into connected clusters."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from saf_photutils._arrays import Array


def linked(pairs: Array, count: int) -> list[Array]:
    """Return the indices in each connected component of ``count`` items, given (n, 2) links."""
    if len(pairs) == 0:
        return list(np.arange(count)[:, np.newaxis])
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    labels = connected_components(links, directed=False)[1]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def touching_pairs(pixels: Array) -> Array:
    """Return the (n, 2) index pairs of the (pixel, axis) pixels that share a side or a corner."""
    return np.asarray(KDTree(pixels).query_pairs(1, np.inf, output_type="ndarray"))
