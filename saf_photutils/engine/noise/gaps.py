"""Fill gaps (missing pixels) with the most probable values of the background.

Filtering an image filled in this way is optimal for the pixels that remain. The filled values
minimise χ² = dᵀC⁻¹d, where C is the covariance that the power spectrum implies. They are found by
conjugate gradients, with FFTs on *boxes*: cutouts that are treated as periodic.
"""

import math
from functools import lru_cache, partial

import numpy as np
from scipy import fft

from saf_photutils._arrays import (
    Array,
    inverse_transform,
    last_axes,
    magnitude,
    serial_product,
    trailing,
)
from saf_photutils.engine.core.meshes import Mesh, block_sums, smoothed
from saf_photutils.engine.data.cutouts import batches
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.schedule import checkpoint
from saf_photutils.engine.data.tiles import Region
from saf_photutils.engine.model.grids import white_variances
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.solver import mix_bands

# The most conjugate-gradient steps. Fewer leave seams in very red backgrounds; more are wasted on
# the interiors of large gaps, which no kernel reaches.
MAX_STEPS = 10

# To predict the next step's Δχ², its length is assumed to be at most this many times the last
# one's. Less stops early in large gaps; more spends a step on confirming convergence.
_STEP_GROWTH = 3.0

# The first guess is a weighted mean of the nearby data. Where the weights sum to less than this, it
# fades to the plane fitted to the box.
_FAINTEST_WEIGHT = 1e-5

# A box's plane is fitted to the means of about this many blocks along each axis. Long axes are
# sampled with this stride, which is odd because an even one could fall wholly on interlaced gaps.
_PLANE_BLOCKS, _PLANE_STRIDE = 16, 3

# The Δχ² per pixel of a gap's perimeter at which the iteration stops: for the final filling, and
# for the first, when the sources are still in the image. More leaves false peaks beside gaps; less
# only takes more steps.
RIM_TOLERANCE, ROUGH_TOLERANCE = 0.001, 0.05

# The block sizes that are tried for covering the gaps inside the image, in `Patch.margin`.
_HOLE_BLOCKS = (1, 5, 18)

# A patch of fewer pixels than this may be filled as one box. A larger one takes too much memory.
_LARGEST_BOX = 600_000

# A spectrum is nearly white if it falls by less than this over a kernel's waves. More leaves seams
# that raise the noise beside gaps; less only takes time.
_NEARLY_WHITE = 20.0

_Box = tuple[Region, Region]


def fill_gaps(
    patch: Patch, bank: FilterBank | None = None, tolerance: float = 0, filled: Array | None = None
) -> None:
    """Fill the gaps of a patch's residual in place, apart from those far from any not ``filled``.

    They are first filled by smooth interpolation. If there is a ``bank``, they are then optimised
    for its spectrum, until a step gains less than ``tolerance`` in χ² per pixel of their perimeter.
    """
    if patch.missing is None:
        return
    groups: dict[tuple[int, ...], list[_Box]] = {}
    for box, owned in _boxes(patch, patch.missing, filled):
        if not patch.missing[box].all():
            groups.setdefault(patch.missing[box].shape, []).append((box, owned))
    for shape, group in groups.items():
        for part in batches(len(group), math.prod(shape)):
            values, missing = (
                np.array([plane[box] for box, _ in group[part]])
                for plane in (patch.residual, patch.missing)
            )
            planes = fitted_planes(values, missing)
            values -= planes
            former = values.copy() if filled is not None else values
            fill_smoothly(values, missing)
            if filled is not None:
                np.copyto(values, former, where=[filled[box] for box, _ in group[part]])
            if bank is not None:
                axes = range(1, missing.ndim - 1)
                rims = [sum(np.count_nonzero(np.diff(m, axis=a)) for a in axes) for m in missing]
                fill_boxes(values, missing, bank.precision(shape[1:]), tolerance * np.array(rims))
            values += planes
            for (box, owned), own, where in zip(group[part], values, missing, strict=True):
                np.copyto(patch.residual[box][owned], own[owned], where=where[owned])


def fill_background(
    patch: Patch, bank: FilterBank, tolerance: float, filled: Array | None = None
) -> None:
    """Fill the gaps as `fill_gaps` does, but by a faster way if the spectrum is nearly white."""
    is_white = all(white_variances(bank, bank.scales[end]) is not None for end in (0, -1))
    if not is_white and len(patch.bands) == 1:
        powers = [bank.background.band_power(q) for q in (math.pi / bank.margin, math.pi)]
        is_white = bool(powers[0] < _NEARLY_WHITE * powers[1])
    if is_white:
        _fill_with_sky(patch)
    else:
        fill_gaps(patch, bank, tolerance, filled)


def _fill_with_sky(patch: Patch) -> None:
    """Fill the gaps with the local sky, which is their most probable value on white noise."""
    if patch.missing is None:
        return
    side, ndim, present = max(patch.margin // 2, 3), patch.ndim, ~patch.missing
    counts = block_sums(present, side, ndim)
    means = block_sums(patch.residual * present, side, ndim) / np.maximum(counts, 1)
    # Only whole blocks give the plane, since the mean of a part belongs to another place.
    is_partial = counts < 0.9 * counts.max(last_axes(ndim), keepdims=True)
    planes = fitted_planes(means[np.newaxis], is_partial[np.newaxis])[0]
    for band, gaps in enumerate(patch.missing):
        rest = (means - planes)[band]
        weights = counts[band] * np.where(is_partial[band], np.float32(0.1), np.float32(1))
        # Averages over ever smaller regions take over as they find data. Each clips the blocks, so
        # that a bright source does not lift the sky.
        sky = np.zeros_like(rest)
        for width in (27, 9, 3):
            smooth = partial(smoothed, taps=[1 / width] * width, ndim=ndim)
            total = smooth(weights) + np.float32(0.02)
            limit = 2 * smooth(weights * np.abs(rest - sky)) / total
            sky += smooth(weights * np.clip(rest - sky, -limit, limit)) / total
        mesh = Mesh(sky + planes[band], np.full(ndim, (side - 1) / 2), side)
        regions = [(*[slice(None)] * axis, part) for axis, part in patch.sides]
        for region in [()] if patch.has_holes else regions:
            axes = [
                np.arange(size)[at]
                for size, at in zip(patch.shape, (*region, *[slice(None)] * ndim), strict=False)
            ]
            np.copyto(patch.residual[band][region], mesh.on_grid(axes), where=gaps[region])


def _boxes(patch: Patch, missing: Array, filled: Array | None) -> list[_Box]:
    """Return (box, owned) regions that cover every gap that is not ``filled``.

    ``box`` indexes the patch. ``owned`` is the part of the box that is copied back, in which the
    periodic wrap-around does no harm.
    """

    def size(boxes: list[_Box]) -> int:
        return sum(missing[box].size for box, _ in boxes)

    whole = (slice(None),) * (patch.ndim + 1)
    boxes = []
    missing = missing if filled is None else missing & ~filled
    for axis, side in patch.sides if filled is None else ():
        width = fft.next_fast_len(side.stop - side.start + patch.margin, real=True)
        across = slice(0, width) if side.start == 0 else slice(-width, None)
        boxes.append(((*whole[: axis + 1], across), whole))
    if patch.has_holes:
        # Scattered holes get small boxes, and crowded ones large boxes with less overlap.
        holes = np.zeros(patch.shape, bool)
        holes[patch.inside] = missing[trailing(patch.inside)].any(axis=0)
        options = [_around(holes, side * patch.margin, patch.margin) for side in _HOLE_BLOCKS]
        boxes += min(options, key=size)
    is_dear = size(boxes) > 0.8 * missing.size and math.prod(patch.shape) < _LARGEST_BOX
    return [(whole, whole)] if is_dear else boxes


def _around(holes: Array, side: int, margin: int) -> list[_Box]:
    """Return a box, padded by ``margin``, around each block of ``side`` pixels that has a gap."""
    shape, width = holes.shape, fft.next_fast_len(side + 2 * margin, real=True)
    for axis, size in reversed(list(enumerate(shape))):
        holes = np.logical_or.reduceat(holes, np.arange(0, size, side), axis)
    starts = np.argwhere(holes) * side
    corners = np.maximum(np.minimum(starts - margin, np.array(shape) - width), 0)
    return [
        (
            (slice(None), *map(slice, corner, corner + width)),
            (slice(None), *map(slice, at, at + side)),
        )
        for corner, at in zip(corners, starts - corners, strict=True)
    ]


def fill_boxes(values: Array, missing: Array, precision: Array, tolerance: Array | float) -> None:
    """Minimise χ² over the missing pixels of periodic (n, band, ...) boxes, in place.

    ``precision`` is the inverse power spectrum, of shape (band, band, ...) on the real FFT's grid.
    A box is done when its last step gained, or its next would gain, less than ``tolerance`` in χ².
    """

    def weigh(boxes: Array, gaps: Array) -> Array:
        weighted = _convolved(boxes, precision)
        weighted *= gaps
        return weighted

    # The preconditioner is the inverse of the mean band-by-band precision, since a foreground in
    # all bands would stall the iteration. It is weighted by the root of each wave's power, which
    # is halfway between what is best for a wide gap and for a single pixel.
    mixing = np.linalg.inv(precision.reshape(*precision.shape[:2], -1).mean(axis=2))
    stiffness = np.einsum("ab,ab...->...", mixing, precision)
    roots = np.maximum(stiffness, 1e-3 * np.median(stiffness))[np.newaxis, np.newaxis] ** -0.5

    def balance(boxes: Array, gaps: Array) -> Array:
        if len(mixing) > 1:
            flat = boxes.reshape(*boxes.shape[:2], -1)
            boxes = np.array([serial_product(mixing, box) for box in flat]).reshape(gaps.shape)
        return np.asarray(_convolved(boxes, roots) * gaps)

    def dot(first: Array, second: Array) -> Array:
        products = np.einsum(
            "ni,ni->n", first.reshape(len(first), -1), second.reshape(len(first), -1)
        )
        return np.asarray(products.reshape(-1, *[1] * (first.ndim - 1)))

    rows, tolerances = np.arange(len(values)), np.broadcast_to(tolerance, len(values))
    descent = -weigh(values, missing)
    direction = balance(descent, missing)
    size = dot(descent, direction)
    tiny = np.finfo(np.float32).tiny
    for n_left in reversed(range(MAX_STEPS)):
        checkpoint()
        change = weigh(direction, missing)
        curvature = dot(direction, change)
        step = np.where(curvature > tiny, size / np.maximum(curvature, tiny), 0)
        values[slice(None) if len(rows) == len(values) else rows] += step * direction
        if not n_left:
            return
        change *= step
        descent -= change
        del change  # or it would still be held during the next transform
        balanced = balance(descent, missing)
        previous, size = size, dot(descent, balanced)
        gain = step * np.minimum(previous, _STEP_GROWTH * size)
        unfinished = gain.ravel() > tolerances[rows]
        if not unfinished.any():
            return
        if not unfinished.all():
            parts = rows, missing, descent, balanced, direction, size, previous
            rows, missing, descent, balanced, direction, size, previous = (
                p[unfinished] for p in parts
            )
        direction *= size / previous
        direction += balanced


def fitted_planes(values: Array, missing: Array) -> Array:
    """Return a robustly fitted plane for each of (n, band, ...) boxes, ignoring missing pixels."""
    shape = values.shape[2:]
    strides = [_PLANE_STRIDE if size > _PLANE_STRIDE * 4 * _PLANE_BLOCKS else 1 for size in shape]
    sampled = trailing(slice(None, None, stride) for stride in strides)
    present = ~missing[sampled]
    sums, counts = values[sampled] * present, present.astype(np.float32)
    middles = []
    for axis, (size, stride) in enumerate(zip(present.shape[2:], strides, strict=True), 2):
        starts = np.arange(0, size, max(4, size // _PLANE_BLOCKS))
        sums, counts = (np.add.reduceat(plane, starts, axis) for plane in (sums, counts))
        middles.append(stride * (starts + np.append(starts[1:], size) - 1) / 2)
    weights = counts.reshape(len(values) * values.shape[1], -1).astype(float)
    means = sums.reshape(weights.shape) / np.maximum(weights, 1)
    # Clip the blocks' means, so that a bright source does not lift the plane.
    ordered = np.sort(np.where(weights > 0, means, np.finfo(np.float32).max), axis=1)
    ranks = np.count_nonzero(weights, axis=1)[:, np.newaxis] * [2, 5, 8] // 10
    low, middle, high = np.take_along_axis(ordered, ranks, 1).T[..., np.newaxis]
    means = np.clip(means, middle - 2 * (high - low), middle + 2 * (high - low)) * (weights > 0)

    points = np.reshape(np.broadcast_arrays(*np.ix_(*middles)), (len(shape), -1)).T
    total = np.maximum(weights.sum(axis=1, keepdims=True), 1)
    centres, level = weights @ points / total, (weights * means).sum(axis=1, keepdims=True) / total
    offsets = points - centres[:, np.newaxis]
    weighted = (offsets * weights[..., np.newaxis]).transpose(0, 2, 1)
    # The ridge term keeps the slopes small where few pixels constrain them.
    normal = weighted @ offsets + np.eye(len(shape)) * min(1e3, math.prod(shape) / 100)
    slopes = np.linalg.solve(normal, weighted @ means[..., np.newaxis])[..., 0]
    axes = np.ix_(*(np.arange(size, dtype=np.float32) for size in shape))
    terms = np.column_stack([level[:, 0] - (slopes * centres).sum(axis=1), slopes]).astype(
        np.float32
    )
    planes, *tilts = terms.T.reshape(-1, *values.shape[:2], *[1] * len(shape))
    for tilt, coordinates in zip(tilts, axes, strict=True):
        planes = planes + tilt * coordinates
    return np.asarray(planes)


def fill_smoothly(values: Array, missing: Array) -> None:
    """Give missing pixels of (n, band, ...) boxes the distance-weighted mean of the others."""
    present, nearness = ~missing, _nearness(values.shape[2:])[np.newaxis, np.newaxis]
    sums = _convolved(values * present, nearness)[missing]
    weights = _convolved(present.astype(np.float32), nearness)[missing]
    values[missing] = sums / (np.maximum(weights, 0) + np.float32(_FAINTEST_WEIGHT))


def _convolved(boxes: Array, transfer: Array) -> Array:
    """Apply a (band, band, ...) transfer function to periodic boxes, or one to all bands."""
    shape = boxes.shape[2:]
    transform = fft.rfftn(boxes, axes=last_axes(len(shape)))
    if len(transfer) == 1:
        transform *= transfer[0]
    else:
        transform = mix_bands(transfer, transform)
    return inverse_transform(transform, shape)


@lru_cache(maxsize=8)
def _nearness(shape: tuple[int, ...]) -> Array:
    """Return the Fourier transform of the weights (1 + r²)^-(ndim / 2 + 1), normalised to sum 1."""
    distance = magnitude(
        np.ix_(*(fft.fftfreq(size, 1 / size).astype(np.float32) for size in shape))
    )
    weights = (1 + distance**2) ** -(len(shape) / 2 + 1)
    return np.asarray(fft.rfftn(weights / weights.sum()).real, np.float32)
