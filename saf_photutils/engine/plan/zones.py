"""Divide a wide image into zones, in each of which one filter and one spectrum serve."""

import math
from dataclasses import replace

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.tiles import Region, bounds
from saf_photutils.engine.model.plan import Request
from saf_photutils.filters.warp import Warp, within_stretch

# A zone is halved while a source in it may be stretched by this factor against its filter, which
# loses 1% of a peak's S/N on white noise, and more on a red background. Less makes more plans.
_ZONE_STRETCH = 1.2

# A zone's sides stay above this many pixels and kernel radii, or its spectrum would be noisy.
_LEAST_SIDE, _LEAST_RADII = 96, 4

# A filter is stretched by at most this factor. Its time and memory grow as the square.
_GREATEST_STRETCH = 4.0


def zones_of(request: Request, shape: tuple[int, ...]) -> list[tuple[Region, Request]]:
    """Return regions that cover an image, the most central first, each with its own template.

    There are none where the image's own template serves everywhere.
    """
    warp, whole = request.shape.warp, tuple(slice(0, size) for size in shape)
    if warp is None:
        return []
    radius = request.shape.at_scale(request.scales[-1]).kernel_radius
    regions = _divided(warp, whole, max(_LEAST_SIDE, _LEAST_RADII * radius))
    if len(regions) == 1:
        return []
    regions.sort(key=lambda region: float(np.linalg.norm(np.sum(bounds(region), axis=0) - shape)))
    shapes = [request.shape.warped(_typical(warp.within(region))) for region in regions]
    return [(at, replace(request, shape=own)) for at, own in zip(regions, shapes, strict=True)]


def _typical(warp: Warp) -> Array:
    chosen = warp.matrices[warp.is_on_sky] if warp.is_on_sky.any() else warp.matrices[0]
    return within_stretch(np.median(chosen, axis=0), _GREATEST_STRETCH)


def _distortion(warp: Warp) -> float:
    """Return the 95th percentile over the nodes of |ln stretch|, relative to the median warp."""
    if not warp.is_on_sky.any():
        return 0.0
    matrices = warp.relative_to(_typical(warp)).matrices[warp.is_on_sky]
    logs = np.abs(np.log(np.linalg.svd(matrices, compute_uv=False))).max(axis=1)
    return float(np.quantile(logs, 0.95))


def _divided(warp: Warp, region: Region, least: int) -> list[Region]:
    best = _distortion(warp.within(region))
    halves: list[Region] = []
    if best < math.log(_ZONE_STRETCH):
        return [region]
    for axis, side in enumerate(region):
        middle = (side.start + side.stop) // 2
        if middle - side.start < least:
            continue
        sides = slice(side.start, middle), slice(middle, side.stop)
        parts = [(*region[:axis], each, *region[axis + 1 :]) for each in sides]
        distortion = np.mean([_distortion(warp.within(part)) for part in parts])
        # A symmetric image gains nothing from its first cut, so a tie still counts.
        if distortion < best or not halves:
            best, halves = float(distortion), parts
    return [zone for half in halves for zone in _divided(warp, half, least)] or [region]
