"""One pass over the tiles, and the small global steps that join their results."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine.apertures import Apertures, aperture_columns
from saf_photutils.engine.background import local_backgrounds
from saf_photutils.engine.bright import allow_for_misfits
from saf_photutils.engine.colours import list_foreign
from saf_photutils.engine.core.meshes import Mesh
from saf_photutils.engine.daofind import DaofindKernel
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.data.tiles import Tile, tile_grid
from saf_photutils.engine.defects.cleaning import set_defects_aside
from saf_photutils.engine.defects.joining import join_artifacts
from saf_photutils.engine.defects.ledger import Artifact
from saf_photutils.engine.footprint import footprint_columns
from saf_photutils.engine.forced import Targets, measure_targets
from saf_photutils.engine.found import SEAM_SLACK, measure_found
from saf_photutils.engine.isophotes import isophotes
from saf_photutils.engine.measure import Columns, joined, take
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.scale_errors import scale_nodes
from saf_photutils.engine.scene import imported
from saf_photutils.engine.search import LAST_PASSES, open_scene, refit, resumed, search

# Two tiles' sources within this many FWHM are copies.
_SAME_SOURCE = 0.4

# A tile's extra memory, in units of one band: _SCALE_LOAD for each further filtered scale, and
# _REACH_LOAD for each pixel that its kernels reach beyond _PLAIN_REACH. Lower loads let two threads
# hold more than a 4096² image does.
_SCALE_LOAD, _REACH_LOAD, _PLAIN_REACH = 0.3, 0.003, 30


@dataclass(frozen=True)
class Task:
    """The sources wanted: those that may reach ``snr``, or else the ``targets``."""

    plan: Plan
    footprint: DaofindKernel
    snr: float
    targets: Targets | None = None
    apertures: Apertures | None = None


@dataclass(frozen=True)
class Outcome:
    """The catalogue's columns, and the noise and the artifacts that the tiles showed."""

    columns: Columns
    #: Each searched tile, with the noise level of each of the finder's maps.
    levels: list[tuple[Tile, list[Mesh]]] = field(default_factory=list)
    #: The measured noise over the spectrum's, or NaN.
    noise_ratio: float = math.nan
    artifacts: list[Artifact] = field(default_factory=list)


@dataclass(frozen=True)
class _TileResult:
    columns: Columns
    levels: list[Mesh]
    noise_ratio: float
    artifacts: list[Artifact]


def tiles_for(plan: Plan, shape: tuple[int, ...], least_halo: int = 0) -> list[Tile]:
    """Return tiles whose halo holds the neighbours of every source in their core."""
    if plan.sample:
        return [plan.sample[0]]
    tiles = []
    for number, zone in enumerate(plan.zones):
        bank = zone.bank
        reach = max(kernel.radius + math.ceil(kernel.fwhm) for kernel in bank.kernels)
        extra = _SCALE_LOAD * (len(bank.swept) - 1) + _REACH_LOAD * max(reach - _PLAIN_REACH, 0)
        load = len(zone.calibration.units) + extra
        halo = max(bank.margin + reach, least_halo)
        own = tile_grid(shape, bank.margin, halo, load=load, region=zone.region)
        tiles += [replace(tile, zone=number) for tile in own] if number else own
    return tiles


def run(frame: Frame, task: Task, scheduler: Scheduler) -> Outcome:
    """Find or measure the sources of a whole image. The final cuts are the caller's."""
    tiles = tiles_for(task.plan, frame.shape, task.apertures.reach if task.apertures else 0)
    if task.targets is not None:
        tiles = [tile for tile in tiles if tile.holds(task.targets.positions).any()]
    results = scheduler.map(_search_tile, tiles, frame, task, "Searching")
    sizes = [len(result.columns.get("position", ())) for result in results]
    artifacts = join_artifacts([result.artifacts for result in results], tiles)
    levels = [(tile, each.levels) for tile, each in zip(tiles, results, strict=True) if each.levels]
    ratios = [result.noise_ratio for result in results if math.isfinite(result.noise_ratio)]
    columns = joined([result.columns for result in results])
    # In a large mosaic the rows take most of the memory, so only two copies are held at a time.
    del results
    if columns and task.targets is None and len(tiles) > 1:
        owners = np.repeat(np.arange(len(sizes)), sizes)
        columns = take(columns, ~_are_copies(columns, owners, tiles))
    return Outcome(columns, levels, float(np.median(ratios or math.nan)), artifacts)


def _search_tile(tile: Tile, frame: Frame, task: Task) -> _TileResult:
    plan = task.plan.zones[tile.zone]
    _, seeds, ledger = plan.sample or (None, None, None)
    if ledger is not None and seeds is not None:
        scene = resumed(ledger, seeds, plan)
    else:
        patch = Patch(tile, frame, plan.calibration, plan.bank.margin)
        if patch.is_empty:
            return _TileResult({}, [], math.nan, [])
        scene = open_scene(*set_defects_aside(patch, plan.bank, plan.signs), plan)
        if seeds is not None:
            scene.add(imported(seeds[seeds["core_radius"] == 0], patch, plan))
    search(scene)
    refit(scene, LAST_PASSES)
    allow_for_misfits(scene)
    list_foreign(scene)
    parts = (
        measure_found(scene, task.snr)
        if task.targets is None
        else measure_targets(scene, task.targets)
    )
    columns = joined([part for part in parts if len(part["position"])])
    if columns:
        signs = np.where(columns["amplitude"] < 0, -1, 1)
        columns |= footprint_columns(scene.patch, task.footprint, columns["position"], signs)
        columns["local_bkg"] = local_backgrounds(scene, columns)
        columns["isophote"] = isophotes(scene, columns)
        if task.apertures:
            columns |= aperture_columns(scene, columns, task.apertures)
    if "fixed_err" in columns:
        columns |= scale_nodes(plan.bank, columns)
    levels = [each.levels for each in scene.noise.maps[: len(plan.bank.swept)]]
    return _TileResult(columns, levels, scene.noise.ratio, scene.ledger.listed())


def _are_copies(columns: Columns, owners: Array, tiles: list[Tile]) -> Array:
    """Return which sources duplicate a stronger one from another tile. ``owners`` labels tiles."""
    positions = columns["position"]
    on_seam = np.zeros(len(positions), bool)
    for axis in range(positions.shape[1]):
        seams = np.unique([tile.core[axis].start for tile in tiles]) - 0.5
        nearest = seams[np.searchsorted((seams[1:] + seams[:-1]) / 2, positions[:, axis])]
        on_seam |= np.abs(positions[:, axis] - nearest) < SEAM_SLACK + columns["fwhm"]
    rows = np.flatnonzero(on_seam)
    reach = _SAME_SOURCE * columns["fwhm"][rows]
    pairs = KDTree(positions[rows]).query_pairs(reach.max(initial=0), output_type="ndarray")
    first, second = rows[pairs.T]
    is_close = np.linalg.norm(positions[first] - positions[second], axis=1) < reach[pairs].min(1)
    is_close &= owners[first] != owners[second]
    strength = np.abs(columns["snr"]).max(axis=1)
    copies = np.zeros(len(positions), bool)
    copies[np.where(strength[first] >= strength[second], second, first)[is_close]] = True
    return copies
