"""What a wide projection does to sources: it stretches them, and cuts them on its seam."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.filters.warp import Warp, within_stretch
from saf_photutils.finders.geometry.grid import Geometry

# A template follows the WCS if that stretches it by this share anywhere. Less slows ordinary
# images for nothing; more biases fluxes by about as much.
_LEAST_DISTORTION = 0.005

# Nodes are added until they interpolate the stretch to this share, or lie this many pixels apart
# on an image that leaves the sky, up to this many along an axis.
_NODE_ERROR, _LIMB_SPACING, _MOST_NODES = 0.002, 2.0, 513

# A template is stretched by at most this factor, which plate carrée reaches 5° from a pole. More
# takes gigabytes to draw a source that no ellipse describes.
_GREATEST_STRETCH = 12.0

# Rows are halves of one source if they are within this many FWHM on the sky, and this many apart
# in the image. One whose centre lies across the seam is only a wing, and may be twice as far.
_SAME_ON_SKY, _APART_IN_IMAGE = 1.0, 5.0

# An image that spans fewer radians has no seam.
_LEAST_SPAN = 2.5


def sky_warp(geometry: Geometry) -> Warp | None:
    """Return how a shape on the sky changes from the image's centre, unless it hardly does."""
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
    """Return which sources are the weaker part of one that the projection's seam has cut."""
    copies = np.zeros(len(positions), bool)
    if positions.shape[1] != 2 or not geometry.has_sky or geometry.span < _LEAST_SPAN:
        return copies
    vectors = geometry.directions(positions, widths)
    angles = widths * np.sqrt(geometry.pixel_area(positions, widths).to_value("sr"))
    rows = np.flatnonzero(np.isfinite(angles))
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
