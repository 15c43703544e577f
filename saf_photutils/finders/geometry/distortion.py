"""The distortion of sources by a wide-field projection, and their duplicates on its seam.

The seam is where an all-sky projection cuts the sphere, so that a source on it appears at two edges
of the image.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.filters.warp import Warp, within_stretch
from saf_photutils.finders.geometry.grid import Geometry

# Templates are warped if the WCS stretches them by at least this fraction anywhere. Lower slows
# ordinary images for nothing; higher biases fluxes by about that fraction.
_LEAST_DISTORTION = 0.005

# The grid of nodes is refined until it interpolates the stretch to _NODE_ERROR or, if part of the
# image is off the sky, as far as it can be: to a spacing of _LIMB_SPACING pixels, or _MOST_NODES
# nodes along an axis.
_NODE_ERROR, _LIMB_SPACING, _MOST_NODES = 0.002, 2.0, 513

# A template is stretched by at most this factor, which plate carrée reaches 5° from a pole. More
# takes gigabytes to draw a source that no ellipse describes.
_GREATEST_STRETCH = 12.0

# Two detections are parts of one source if they are within _SAME_ON_SKY FWHM on the sky, but over
# _APART_IN_IMAGE FWHM apart in the image. If the weaker one's centroid is off the image or the sky,
# it is only a wing of the source, and may be twice as far away on the sky.
_SAME_ON_SKY, _APART_IN_IMAGE = 1.0, 5.0

# An image that spans fewer radians has no seam.
_LEAST_SPAN = 2.5


def sky_warp(geometry: Geometry) -> Warp | None:
    """Return the local stretch of the pixel grid relative to the image's centre, as a `Warp`.

    It is `None` if the stretch is everywhere below ``_LEAST_DISTORTION``.
    """
    sizes, counts = np.array(geometry.shape), np.array([5, 5])
    if sizes.min() < 2:
        return None
    while True:
        axes = [np.linspace(0, size - 1, count) for size, count in zip(sizes, counts, strict=True)]
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        matrices = np.linalg.inv(geometry.metric) @ geometry.local_metrics(nodes, reach=1)
        matrices = matrices.reshape(*counts, 2, 2)
        is_on_sky = np.asarray(np.isfinite(matrices).all(axis=(2, 3)))
        bends = [np.nanmax(np.abs(np.diff(matrices, 2, axis)), initial=0) for axis in (0, 1)]
        is_coarse = (np.array(bends) > 8 * _NODE_ERROR) | (not is_on_sky.all())
        is_coarse &= (counts < _MOST_NODES) & (sizes / counts > _LIMB_SPACING)
        if not is_coarse.any():
            break
        counts = np.where(is_coarse, 2 * counts - 1, counts)
    if np.abs(matrices[is_on_sky] - np.eye(2)).max(initial=0) < _LEAST_DISTORTION:
        return None
    nearest = ndimage.distance_transform_edt(~is_on_sky, sizes / counts, return_indices=True)[1]
    matrices = within_stretch(matrices[tuple(nearest)], _GREATEST_STRETCH)
    return Warp(axes[0], axes[1], matrices, is_on_sky)


def seam_copies(geometry: Geometry, positions: Array, widths: Array, strengths: Array) -> Array:
    """Return which sources are the weaker part of one that the projection's seam has cut.

    ``widths`` are FWHMs in pixels, and ``strengths`` are |S/N|.
    """
    copies = np.zeros(len(positions), bool)
    if positions.shape[1] != 2 or not geometry.has_sky or geometry.span < _LEAST_SPAN:
        return copies
    vectors = geometry.directions(positions, widths)
    angles = widths * np.sqrt(geometry.pixel_area(positions, widths).to_value("sr"))
    rows = np.flatnonzero(np.isfinite(angles) & np.isfinite(vectors).all(axis=1))
    reach = 2 * _SAME_ON_SKY * angles[rows].max(initial=0)
    pairs = rows[KDTree(vectors[rows]).query_pairs(reach, output_type="ndarray")]
    order = np.argsort(-strengths[pairs], axis=1, kind="stable")
    strong, weak = np.take_along_axis(pairs, order, axis=1).T
    is_wing = np.isnan(geometry.directions(positions[weak])[:, 0])
    is_wing |= np.minimum(positions[weak], np.add(geometry.shape, -1) - positions[weak]).min(1) < 0
    on_sky, in_image = (
        np.linalg.norm(at[strong] - at[weak], axis=1) for at in (vectors, positions)
    )
    is_one = on_sky < _SAME_ON_SKY * (1 + is_wing) * angles[strong]
    copies[weak[is_one & (in_image > _APART_IN_IMAGE * widths[strong])]] = True
    return copies
