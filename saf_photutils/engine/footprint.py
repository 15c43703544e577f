"""DAOFIND's columns, from the pixels around each source."""

import numpy as np

from saf_photutils._arrays import Array, Index, lattice
from saf_photutils.engine.daofind import DaofindKernel, core_of, shape_statistics
from saf_photutils.engine.data.cutouts import batches, gather
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.measure import Columns


def footprint_columns(
    patch: Patch, kernel: DaofindKernel, positions: Array, signs: Array
) -> Columns:
    """Return the peak, exposure and threshold at positions and, in 2D, sharpness and roundness."""
    pixels = patch.bands[0]
    origin = [side.start for side in patch.tile.region]
    centres = np.clip(np.rint(positions).astype(int) - origin, 0, np.array(pixels.raw.shape) - 1)
    at = tuple(centres.T)
    peaks = pixels.raw[at].astype(float)
    if pixels.missing is not None:
        hidden = np.flatnonzero(pixels.missing[at])
        around = _cutouts(pixels.raw, pixels.missing, centres[hidden], (1,) * patch.ndim)
        peaks[hidden] = signs[hidden] * np.fmax.reduce(around * signs[hidden, None], axis=1)
    columns = {"peak": peaks}
    if pixels.exposure is not None:
        columns["exposure"] = pixels.exposure[at]
    if patch.threshold is not None:
        columns["threshold"] = patch.threshold[at].astype(float)
    if patch.ndim != 2:
        return columns
    kernel = core_of(kernel)
    radii = tuple(2 * radius for radius in kernel.radii)
    shape = tuple(2 * radius + 1 for radius in radii)
    statistics = np.empty((3, len(centres)))
    for part in batches(len(centres), shape[0] * shape[1]):
        rows = _patched(_cutouts(pixels.signal, pixels.missing, centres[part], radii))
        statistics[:, part] = shape_statistics(
            (rows * signs[part, None]).reshape(-1, *shape), kernel
        )
    return columns | dict(zip(("sharpness", "roundness1", "roundness2"), statistics, strict=True))


def _cutouts(values: Array, missing: Array | None, centres: Array, radii: tuple[int, ...]) -> Array:
    """Return flat cutouts, with NaN where there is no data."""
    radius, sizes = max(radii), np.array(values.shape)
    kept: Index = (slice(None), 0, *(slice(radius - r, radius + r + 1) for r in radii))
    cutouts = np.empty((len(centres), *(2 * r + 1 for r in radii)))
    inner = ((centres >= radius) & (centres < sizes - radius)).all(axis=1)
    if inner.any():
        found = gather(values[np.newaxis], centres[inner], radius)[kept]
        if missing is not None:
            found = np.where(
                gather(missing[np.newaxis], centres[inner], radius)[kept], np.nan, found
            )
        cutouts[inner] = found
    cutouts = cutouts.reshape(len(centres), np.prod(cutouts.shape[1:]))
    if not inner.all():
        offsets = lattice(range(-radius, radius + 1), values.ndim)
        points = centres[~inner, None] + offsets[(np.abs(offsets) <= radii).all(axis=1)]
        at = tuple(np.moveaxis(np.clip(points, 0, sizes - 1), -1, 0))
        absent = ((points < 0) | (points >= sizes)).any(axis=-1)
        cutouts[~inner] = np.where(
            absent if missing is None else absent | missing[at], np.nan, values[at]
        )
    return cutouts


def _patched(rows: Array) -> Array:
    """Fill each gap from the opposite side of the source, or else with the cutout's median."""
    holed = np.flatnonzero(np.isnan(rows.sum(axis=1)))
    if holed.size:
        part = np.where(np.isnan(rows[holed]), rows[holed, ::-1], rows[holed])
        ordered, known = np.sort(part, axis=1), np.count_nonzero(np.isfinite(part), axis=1)
        rows[holed] = np.where(
            np.isnan(part), ordered[np.arange(len(part)), known // 2, None], part
        )
    return rows
