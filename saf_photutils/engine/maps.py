"""Maps of a searched image, one tile's core at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from saf_photutils._arrays import Array, trailing
from saf_photutils.engine.core.meshes import Mesh
from saf_photutils.engine.core.templates import Templates
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Tile, shifted
from saf_photutils.engine.data.windows import filtered_map
from saf_photutils.engine.defects.cleaning import set_defects_aside
from saf_photutils.engine.isophotes import row_sources
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.noise.poisson import PoissonNoise
from saf_photutils.engine.run import Outcome
from saf_photutils.engine.scene import Scene, source_model

FILTERED_MAPS = ("amplitude", "noise", "snr")

# Two tiles' noise levels are blended within this many pixels of their seam.
_BLEND = 12


@dataclass(frozen=True)
class MapTask:
    """One map of a search. ``outcome`` holds only the catalogue's sources."""

    name: str
    plan: Plan
    outcome: Outcome
    dtype: type

    def of_zone(self, tile: Tile) -> "MapTask":
        """Return the task with the plan of a tile's zone."""
        return replace(self, plan=self.plan.zones[tile.zone])


def map_tile(tile: Tile, frame: Frame, task: MapTask) -> Array:
    """Return a map over a tile's core, with NaN where there is no data."""
    task = task.of_zone(tile)
    if task.name in FILTERED_MAPS:
        return _filtered(tile, frame, task).astype(task.dtype)
    patch = Patch(tile, frame, task.plan.calibration, task.plan.bank.margin)
    core = shifted(tile.core, tuple(side.start for side in tile.region))
    models = _source_model(patch, task)[(slice(None), *tile.local(tile.core))]
    bands = []
    for pixels, model, unit in zip(patch.bands, models, patch.calibration.units, strict=True):
        values = unit * model.astype(float)
        if pixels.exposure is not None:
            values *= pixels.exposure[core]
        if task.name == "residual":
            values = pixels.signal[core] - values
        if pixels.missing is not None:
            values[pixels.missing[core]] = np.nan
        bands.append(values)
    return np.array(bands, task.dtype)


def _source_model(patch: Patch, task: MapTask) -> Array:
    """Return the catalogue's sources drawn on a patch, in the engine's units."""
    bank, columns = task.plan.bank, task.outcome.columns
    if not columns:
        return np.zeros_like(patch.residual)
    near = patch.tile.holds(columns["position"], 3 * bank.margin) | (
        columns.get("is_extended", 0) > 0
    )
    near &= np.isfinite(columns["height"])
    sources = row_sources(columns, np.flatnonzero(near), np.array(patch.tile.start), task.plan)[0]
    return source_model(Templates(task.plan.tables, patch.start), patch, sources)


def without_sources(patch: Patch, task: MapTask) -> tuple[Scene, Array]:
    """Subtract a patch's sources and defects, and return its scene and the sources' model."""
    plan = task.plan
    scene = Scene(set_defects_aside(patch, plan.bank, plan.signs)[0], plan)
    model = _source_model(patch, task)
    patch.residual -= model if patch.missing is None else model * ~patch.missing
    # For counts, the second estimate of the background starts from the first.
    scene.noise.fill()
    scene.noise.fill()
    return scene, model


def _levels(plan: Plan, meshes: list[Mesh], scale: int, read: Callable[[Mesh], Any]) -> Any:
    """Return the noise level at a searched scale, between those of the filtered scales."""
    lower, upper, share = plan.bank.between_swept(scale)
    first, second = (read(meshes[plan.bank.swept.index(index)]) for index in (lower, upper))
    return first * (second / first) ** share


def blended_levels(tile: Tile, task: MapTask, scale: int) -> Array:
    """Return the noise level over a tile's core, which fades into its neighbours' at the seams."""
    axes = [np.arange(side.start, side.stop) for side in tile.core]
    sums, totals = np.full((2, *map(len, axes)), 1e-30, np.float32)
    for other, meshes in task.outcome.levels:
        rooms = [
            np.minimum(x + 1 - s.start, s.stop - x) for x, s in zip(axes, other.core, strict=True)
        ]
        ramps = [np.clip((room + _BLEND - 0.5) / (2 * _BLEND), 0, 1) for room in rooms]
        if other.zone == tile.zone and all(ramp.any() for ramp in ramps):
            weights = reduce(np.multiply.outer, [ramp[ramp > 0] for ramp in ramps])
            local = [x[ramp > 0] - at for x, ramp, at in zip(axes, ramps, other.start, strict=True)]
            part = np.ix_(*(ramp > 0 for ramp in ramps))
            sums[part] += weights * _levels(
                task.plan, meshes, scale, partial(Mesh.on_grid, axes=local)
            )
            totals[part] += weights
    return np.asarray(sums / totals)


def typical_level(plan: Plan, outcome: Outcome, scale: int) -> float:
    """Return the median noise over the spectrum's, at the searched scale of that index."""
    levels = [
        _levels(plan, each, scale, lambda m: np.median(m.values))
        for _, each in outcome.levels
        if len(each) == len(plan.bank.swept)
    ]
    return float(np.median(levels or 1))


def expected_counts(tile: Tile, frame: Frame, task: MapTask) -> Array:
    """Return the background's counts over a tile's core, with NaN where there is no data."""
    task = task.of_zone(tile)
    patch = Patch(tile, frame, task.plan.calibration, task.plan.bank.margin)
    pixels, core = patch.bands[0], shifted(tile.core, tuple(side.start for side in tile.region))
    if patch.is_empty:
        return np.full(pixels.raw[core].shape, np.nan)
    without_sources(patch, task)
    variance = patch.filtered_variance()
    assert variance is not None
    # The engine's variance is that of counts / relative exposure.
    expected = variance[0][tile.local(tile.core)].astype(float)
    if pixels.exposure is not None:
        expected *= np.square(pixels.exposure[core] / task.plan.calibration.exposures[0])
    if pixels.missing is not None:
        expected[pixels.missing[core]] = np.nan
    return np.asarray(expected)


def _filtered(tile: Tile, frame: Frame, task: MapTask) -> Array:
    plan = task.plan
    patch, core = Patch(tile, frame, plan.calibration, plan.bank.margin), tile.local(tile.core)
    chosen = np.full([side.stop - side.start for side in core], np.nan)
    if patch.is_empty:
        return chosen
    no_data = patch.missing[trailing(core)].all(axis=0) if patch.has_holes else False  # type: ignore[index]
    # Gaps are filled from the residual, or sources would leak in. The model is filtered separately.
    scene, model = without_sources(patch, task)
    with patch.calmed():
        residual = patch.residual.copy()
    variances, best = patch.filtered_variance(), np.full(chosen.shape, -np.inf)
    for scale, kernel in enumerate(plan.bank.kernels):
        left, sources = (
            filtered_map(planes, kernel.transfer, kernel.radius, core).astype(float)
            for planes in (residual, model)
        )
        lost, variance = (
            None
            if planes is None
            else filtered_map(planes, kernel.share_transfer, kernel.radius, core)
            for planes in (patch.missing, variances)
        )
        coverage = np.ones(chosen.shape) if lost is None else np.maximum(1.0 - lost, 1e-6)
        level = np.sqrt(coverage if variance is None else np.maximum(variance, 1e-12), dtype=float)
        level *= blended_levels(tile, task, scale)
        values = left + sources * coverage
        snr = values / (kernel.noise * level)
        if isinstance(scene.noise, PoissonNoise):
            snr = scene.noise.significance(kernel, snr, level, core)
        gain = plan.bank.unit / kernel.height / coverage.astype(float)
        maps = {"amplitude": values * gain, "noise": kernel.noise * level * gain, "snr": snr}
        strength = np.abs(snr) if len(plan.signs) > 1 else plan.signs[0] * snr
        np.copyto(chosen, maps[task.name], where=strength > best)
        np.maximum(best, strength, out=best)
    return np.where(no_data, np.nan, chosen)


def artifact_tile(tile: Tile, frame: Frame, shared: tuple[Plan, Array]) -> Array:
    """Return two masks of a tile's core: the pixels listed in ``shared``, and those missing."""
    plan, pixels = shared[0].zones[tile.zone], shared[1]
    patch, core = Patch(tile, frame, plan.calibration, plan.bank.margin), tile.local(tile.core)
    planes = np.zeros((2, *patch.shape), bool)
    planes[0][tuple((pixels[tile.holds(pixels)] - tile.start).T)] = True
    if patch.missing is not None:
        planes[1] = patch.missing.all(axis=0)
    return planes[trailing(core)]
