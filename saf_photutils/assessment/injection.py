"""Sources added to an image as it is read, so that the image is neither copied nor changed."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saf_photutils._arrays import Array, transformed
from saf_photutils.engine import (
    CONSTANT_SIDE,
    EXPOSURE_SIDE,
    Frame,
    Layer,
    Plane,
    Region,
    Tile,
    is_dask,
    read_pixels,
    shifted,
    tile_grid,
)
from saf_photutils.filters import polynomials
from saf_photutils.filters.templates import Template, render
from saf_photutils.finders.job.job import Job

Stamp = tuple[Region, Array]


@dataclass(frozen=True)
class Source:
    """A source to inject, in pixels and in the engine's unit of amplitude."""

    position: Array
    amplitude: float
    scale: float


def template_at(job: Job, scale: float, position: Array | None = None) -> Template:
    """Return the source template at a scale, with the projection's distortion at ``position``."""
    shape = job.request.shape.at_scale(scale)
    if shape.warp is not None and position is not None:
        shape = shape.warped(shape.warp.at(position[np.newaxis])[0])
    if shape.source is not None and position is not None:
        shape = replace(shape, beams=tuple(beam and beam.at(position) for beam in shape.beams))
    return render(shape, shape.n_phases)


def draw_positions(
    job: Job, count: int, masks_constants: bool, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return ``count`` random positions, uniform over the usable pixels, and the usable area.

    Positions are in array order, and the area is in pixels. With ``masks_constants``, regions of
    one constant value are not usable.
    """
    frame, halo = job.frame, _halo(len(job.frame.shape))
    tiles = tile_grid(frame.shape, 0, halo)
    areas = np.array(job.scheduler.map(_count_usable, tiles, frame, masks_constants))
    if not areas.any():
        raise ValueError("data has no usable pixel to put a source on")
    ranks = {
        str(tile.core): rng.integers(area, size=n)
        for tile, area, n in zip(
            tiles, areas, rng.multinomial(count, areas / areas.sum()), strict=True
        )
        if n
    }
    chosen = [tile for tile in tiles if str(tile.core) in ranks]
    pixels = np.concatenate(
        job.scheduler.map(_pick_usable, chosen, frame, (masks_constants, ranks))
    )
    return rng.permutation(pixels) + rng.uniform(-0.5, 0.5, pixels.shape), int(areas.sum())


def inject(
    job: Job, sources: list[Source], masks_constants: bool, rng: np.random.Generator
) -> list[Layer]:
    """Return each band's data with the sources added, as a Poisson draw if the data are counts."""
    frame, ndim = job.frame, len(job.frame.shape)
    templates = [template_at(job, source.scale, source.position) for source in sources]
    tiles = [
        _tile_around(source.position, template.radius, frame.shape)
        for source, template in zip(sources, templates, strict=True)
    ]
    responses = job.scheduler.map(_response, tiles, frame, masks_constants)
    sed = job.request.sed.reshape(-1, *[1] * ndim)
    stamps = []
    for source, template, tile, response in zip(sources, templates, tiles, responses, strict=True):
        anchor = np.rint(source.position).astype(int)
        inside = shifted(tile.core, tuple(anchor - template.radius))
        values = template.height * _shifted_template(template, source.position - anchor)
        for index, psf in enumerate(job.request.shape.variations):
            if psf is not None:
                offsets = np.arange(-template.radius, template.radius + 1)
                grid = np.ix_(*(offsets + shift for shift in anchor - source.position))
                stretch = np.array(job.request.shape.leading.stretch)
                local = psf.local(source.position, transformed(stretch, grid))
                values[index] = abs(np.linalg.det(stretch)) * local
        values = values[(slice(None), *inside)] * (source.amplitude * sed) * response
        stamps.append(rng.poisson(np.maximum(values, 0)) if job.request.is_counts else values)
    layers = []
    for index, band in enumerate(frame.bands):
        own = [
            (tile.core, stamp[index] / band.data.factor)
            for tile, stamp in zip(tiles, stamps, strict=True)
        ]
        layers.append(replace(band.data, plane=_with_stamps(band.data.plane, own)))
    return layers


def _halo(ndim: int) -> int:
    """Return the greatest distance, in pixels, at which one pixel affects another's usability."""
    return max(CONSTANT_SIDE[ndim], EXPOSURE_SIDE)


def _tile_around(position: Array, radius: int, shape: tuple[int, ...]) -> Tile:
    anchor, reach = np.rint(position).astype(int).tolist(), radius + _halo(len(shape))
    core = tuple(
        slice(max(at - radius, 0), min(at + radius + 1, size))
        for at, size in zip(anchor, shape, strict=True)
    )
    return Tile(core, tuple(at - reach for at in anchor), (2 * reach + 1,) * len(shape), shape)


def _response(tile: Tile, frame: Frame, masks_constants: bool) -> Array:
    """Return the data added per unit source rate in a tile's core, as (band, ...).

    It is the exposure, or 1 if there is none, and 0 in gaps: a blank region is recognised by its
    constant value, so adding a source there would turn it into data.
    """
    core = shifted(tile.core, tuple(side.start for side in tile.region))
    bands = []
    for band in frame.bands:
        pixels = read_pixels(band, masks_constants=masks_constants)
        gain = np.ones(frame.shape) if pixels.exposure is None else pixels.exposure
        bands.append((gain if pixels.missing is None else np.where(pixels.missing, 0, gain))[core])
    return np.array(bands)


def _count_usable(tile: Tile, frame: Frame, masks_constants: bool) -> int:
    return int(np.count_nonzero(_response(tile, frame, masks_constants).any(axis=0)))


def _pick_usable(tile: Tile, frame: Frame, shared: tuple[bool, dict[str, Array]]) -> Array:
    masks_constants, ranks = shared
    usable = _response(tile, frame, masks_constants).any(axis=0)
    pixels = np.unravel_index(np.flatnonzero(usable)[ranks[str(tile.core)]], usable.shape)
    return np.asarray(np.column_stack(pixels) + np.array([side.start for side in tile.core]))


def _shifted_template(template: Template, offset: Array) -> Array:
    """Interpolate a template's bands to a sub-pixel offset."""
    ndim, phases = len(offset), template.phases
    orders = (round(math.pow(len(phases), 1 / ndim)),) * ndim
    terms = polynomials.monomials(offset[np.newaxis], orders)[0]
    weights = terms @ polynomials.to_coefficients(orders, (0.5,) * ndim)
    return np.tensordot(weights.astype(phases.dtype), phases, 1)


def _with_stamps(plane: Any, stamps: list[Stamp]) -> Plane:
    injected = _Injected(plane, _Stamps(stamps))
    if not is_dask(plane):
        return injected
    meta = np.empty((0,) * plane.ndim, injected.dtype)
    lazy: Plane = plane.map_blocks(injected.stamps.add_to_block, meta=meta)
    return lazy


class _Stamps:
    """Images of the injected sources, each with the region of the whole image that it covers."""

    def __init__(self, stamps: list[Stamp]) -> None:
        self._stamps = stamps

    def add_to(self, values: Any, start: list[int]) -> Array:
        """Return a copy of ``values``, whose first pixel is at ``start``, with the stamps added."""
        total = np.array(values, np.result_type(values.dtype, np.float32))
        for region, stamp in self._stamps:
            shared = tuple(
                slice(max(side.start, at), min(side.stop, at + size))
                for side, at, size in zip(region, start, total.shape, strict=True)
            )
            if all(side.start < side.stop for side in shared):
                corner = tuple(side.start for side in region)
                total[shifted(shared, tuple(start))] += stamp[shifted(shared, corner)]
        return total

    def add_to_block(self, block: Array, block_info: Any = None) -> Array:
        """Return a chunk of a dask array with the stamps added, for ``map_blocks``."""
        return self.add_to(block, [start for start, _ in block_info[0]["array-location"]])


@dataclass(frozen=True, eq=False)
class _Injected:
    """A lazy image that adds the stamps to each region of ``plane`` as it is read."""

    plane: Plane
    stamps: _Stamps

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.plane.shape)

    @property
    def dtype(self) -> Any:
        return np.result_type(self.plane.dtype, np.float32)

    def __getitem__(self, region: Region, /) -> Array:
        return self.stamps.add_to(np.asarray(self.plane[region]), [s.start for s in region])
