"""Maps of a searched image, one tile's core at a time."""

from dataclasses import dataclass, replace

import numpy as np

from saf_photutils._arrays import Array, trailing
from saf_photutils.engine.core import SOURCE, subtract_sources
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Tile, shifted
from saf_photutils.engine.data.windows import filtered_map
from saf_photutils.engine.defects.cleaning import set_defects_aside
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.noise.base import Noise, bare_canvas
from saf_photutils.engine.run import Outcome
from saf_photutils.engine.search import make_noise

FILTERED_MAPS = ("amplitude", "noise", "snr")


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
    model = np.zeros_like(patch.residual)
    if not columns:
        return model
    near = patch.tile.holds(columns["position"], 3 * bank.margin) | (
        columns.get("is_extended", 0) > 0
    )
    near &= np.isfinite(columns["height"])
    sources = np.zeros(np.count_nonzero(near), SOURCE)
    sources["position"][:, -patch.ndim :] = columns["position"][near] - patch.tile.start
    sources["height"] = -columns.get("model_height", columns["height"])[near] / bank.unit
    for name in {"spread", "cusp", "is_extended", "has_colours"} & set(columns):
        sources[name] = columns[name][near]
    tints = columns["tints"][near] if "tints" in columns else np.ones((len(sources), len(model)))
    sources["steps"] = bank.to_steps(columns["scale"][near])
    if len(sources):
        canvas = bare_canvas(model, patch, bank)
        subtract_sources(canvas, task.plan.design, patch.start, sources, tints)
    return model


def _without_sources(patch: Patch, task: MapTask) -> tuple[Noise, Array]:
    """Subtract the sources and defects from a patch. Return its noise and the sources' model."""
    set_defects_aside(patch, task.plan.bank, task.plan.signs)
    noise, model = make_noise(patch, task.plan), _source_model(patch, task)
    patch.residual -= model if patch.missing is None else model * ~patch.missing
    # The second update starts from the first's estimate.
    noise.update()
    noise.update()
    return noise, model


def expected_counts(tile: Tile, frame: Frame, task: MapTask) -> Array:
    """Return the background's counts over a tile's core, with NaN where there is no data."""
    task = task.of_zone(tile)
    patch = Patch(tile, frame, task.plan.calibration, task.plan.bank.margin)
    pixels, core = patch.bands[0], shifted(tile.core, tuple(side.start for side in tile.region))
    if patch.is_empty:
        return np.full(pixels.raw[core].shape, np.nan)
    variance = _without_sources(patch, task)[0].variance()
    assert variance is not None
    # The engine's variance is that of counts / relative exposure.
    expected = variance[0][tile.local(tile.core)].astype(float)
    if pixels.exposure is not None:
        expected *= np.square(pixels.exposure[core] / task.plan.calibration.exposures[0])
    if pixels.missing is not None:
        expected[pixels.missing[core]] = np.nan
    return np.asarray(expected)


def _filtered(tile: Tile, frame: Frame, task: MapTask) -> Array:
    plan, meshes = task.plan, task.outcome.meshes[tile.zone]
    patch, core = Patch(tile, frame, plan.calibration, plan.bank.margin), tile.local(tile.core)
    chosen = np.full([side.stop - side.start for side in core], np.nan)
    if patch.is_empty:
        return chosen
    no_data = patch.missing[trailing(core)].all(axis=0) if patch.has_holes else False  # type: ignore[index]
    # Gaps are filled from the residual, or sources would leak in. The model is filtered separately.
    noise, model = _without_sources(patch, task)
    variances, best = noise.variance(), np.full(chosen.shape, -np.inf)
    for scale, kernel in enumerate(plan.bank.kernels):
        left, sources = (
            filtered_map(planes, kernel.transfer, kernel.radius, core).astype(float)
            for planes in (patch.residual, model)
        )
        lost, variance = (
            None
            if planes is None
            else filtered_map(planes, kernel.share_transfer, kernel.radius, core)
            for planes in (patch.missing, variances)
        )
        coverage = np.ones(chosen.shape) if lost is None else np.maximum(1.0 - lost, 1e-6)
        level = np.sqrt(coverage if variance is None else np.maximum(variance, 1e-12), dtype=float)
        level *= np.interp(coverage, *plan.excess.rims)
        if meshes:
            level *= meshes[scale].on_grid([np.arange(side.start, side.stop) for side in tile.core])
        values = left + sources * coverage
        snr = noise.significance(kernel, values / (kernel.noise * level), level, core)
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
