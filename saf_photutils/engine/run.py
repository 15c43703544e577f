"""One pass over the tiles, and the small global steps that join their results."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, trailing
from saf_photutils.engine import tuning
from saf_photutils.engine.daofind import DaofindKernel
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.data.tiles import Tile, bounds, tile_grid
from saf_photutils.engine.defects.joining import join_artifacts
from saf_photutils.engine.defects.ledger import Artifact
from saf_photutils.engine.flags import SourceFlag
from saf_photutils.engine.footprint import footprint_columns
from saf_photutils.engine.forced import Targets, measure_targets
from saf_photutils.engine.measure import Columns, joined, measure_sources, take
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.noise.base import in_core_axes
from saf_photutils.engine.noise.mesh import (
    CELL_SAMPLES,
    Mesh,
    MeshBetween,
    at_every_scale,
    precise_levels,
)
from saf_photutils.engine.scale_errors import scale_nodes
from saf_photutils.engine.search import Search
from saf_photutils.filters.bank import MATCHED, SCALE_ADAPTIVE

# Tiles keep sources this many pixels past their core, and the join drops the duplicates, so that a
# source on a seam is not lost to a difference in rounding.
_SEAM_SLACK = 1.0

# Two tiles' sources within this many FWHM are copies.
_SAME_SOURCE = 0.4

# Tiles search down to this share of the S/N cut, since their noise estimate is rougher than the
# whole image's. Lower measures more peaks in vain; higher loses sources at the cut.
_LOCAL_SHARE = 0.93

# A tile returns the rows above this share of its own cut. Lower carries rows that are cut later;
# higher loses those that the whole image's noise mesh would raise past the cut.
_RETURNED_SHARE = 0.8

# A tile's extra memory, in units of one band: _SCALE_LOAD for each further filtered scale, and
# _REACH_LOAD for each pixel that its kernels reach beyond _PLAIN_REACH. Lower loads let two threads
# hold more than a 4096² image does.
_SCALE_LOAD, _REACH_LOAD, _PLAIN_REACH = 0.3, 0.003, 30

# Forced photometry needs this share of a source's information to be on data.
_LEAST_KEPT = 0.002

# The power of the noise level to which each of these columns is proportional.
_NOISE_POWERS = {
    "amplitude_err": 1,
    "fixed_err": 1,
    "log_scale_err": 1,
    "scale_covariance": 2,
    "extent_snr": -1,
    "total_amplitude_err": 1,
    "axes_err": 1,
    "band_amplitudes_err": 1,
    "colour_snr": -1,
    "reduced_chi2": -2,
}


@dataclass(frozen=True)
class Task:
    """The sources wanted: those that may reach ``snr``, or else the ``targets``."""

    plan: Plan
    footprint: DaofindKernel
    snr: float
    targets: Targets | None = None


@dataclass(frozen=True)
class Outcome:
    """The catalogue's columns and, for each zone, the noise mesh at each scale or `None`."""

    columns: Columns
    meshes: tuple[list[MeshBetween] | None, ...]
    #: The measured noise over the spectrum's, or NaN.
    noise_ratio: float
    artifacts: list[Artifact] = field(default_factory=list)


@dataclass(frozen=True)
class _TileResult:
    parts: list[Columns]
    cells: list[tuple[Array, Array]]
    artifacts: list[Artifact]


def tiles_for(plan: Plan, shape: tuple[int, ...]) -> list[Tile]:
    """Return tiles whose halo holds the neighbours of every source in their core."""
    tiles = []
    for number, zone in enumerate(plan.zones):
        bank = zone.bank
        reach = max(kernel.radius + math.ceil(kernel.fwhm) for kernel in bank.kernels)
        extra = _SCALE_LOAD * (len(bank.swept) - 1) + _REACH_LOAD * max(reach - _PLAIN_REACH, 0)
        load = len(zone.calibration.units) + extra
        own = tile_grid(shape, bank.margin, bank.margin + reach, load=load, region=zone.region)
        tiles += [replace(tile, zone=number) for tile in own] if number else own
    return tiles


def run(frame: Frame, task: Task, scheduler: Scheduler) -> Outcome:
    """Find or measure the sources of a whole image. The final cuts are the caller's."""
    tiles = tiles_for(task.plan, frame.shape)
    if task.targets is not None:
        tiles = [tile for tile in tiles if tile.holds(task.targets.positions).any()]
    results = scheduler.map(_search_tile, tiles, frame, task, "Searching")
    sizes = [len(part["position"]) for result in results for part in result.parts]
    artifacts = join_artifacts([result.artifacts for result in results], tiles)
    by_zone = [
        [result for tile, result in zip(tiles, results, strict=True) if tile.zone == zone]
        for zone in range(len(task.plan.zones))
    ]
    parts, meshes, ratios = zip(
        *map(partial(_join_zone, frame.shape), task.plan.zones, by_zone), strict=True
    )
    # In a large mosaic the rows take most of the memory, so only two copies are held at a time.
    del results, by_zone
    columns = joined(list(parts))
    del parts
    if columns and task.targets is None and len(tiles) > 1:
        columns = take(
            columns, ~_are_copies(columns, np.repeat(np.arange(len(sizes)), sizes), tiles)
        )
    return Outcome(columns, meshes, ratios[0], artifacts)


def _join_zone(
    shape: tuple[int, ...], plan: Plan, results: list[_TileResult]
) -> tuple[Columns, list[MeshBetween] | None, float]:
    """Return a zone's sources with their final errors, its meshes and its noise ratio."""
    meshes = _join_meshes(plan, shape, [result.cells for result in results if result.cells])
    columns = joined([part for result in results for part in result.parts])
    ratio = meshes[0].typical if meshes else math.nan
    if not plan.measures_noise:
        meshes = None
    if columns and meshes:
        _apply_meshes(columns, meshes)
        if plan.bank.kind not in (MATCHED, SCALE_ADAPTIVE):
            # Positions come from the matched filter, which rejects noise that a wavelet passes.
            columns["position_err"] /= max(1.0, ratio)
    if "fixed_err" in columns:
        columns |= scale_nodes(plan.bank, columns)
    for name in ("mesh_levels", "confusion"):
        columns.pop(name, None)
    return columns, meshes, ratio


def _search_tile(tile: Tile, frame: Frame, task: Task) -> _TileResult:
    plan = task.plan.zones[tile.zone]
    patch = Patch(tile, frame, plan.calibration, plan.bank.margin)
    if patch.is_empty:
        return _TileResult([], [], [])
    search = Search(patch, plan)
    search.run(takes_strongest=max(tile.image_shape) < patch.margin)
    if task.targets is None:
        # With no noise, a faint peak is only a source's misfit, or rounding.
        least = 0 if plan.calibration.is_noisy else tuning.NOISELESS_SNR
        parts = [_measure_found(search, _LOCAL_SHARE * max(task.snr, least))]
    else:
        parts = measure_targets(search, task.targets)
        parts = [take(part, _can_be_measured(search, part)) for part in parts]
    parts = [part for part in parts if len(part["position"])]
    for part in parts:
        signs = np.where(part["amplitude"] < 0, -1, 1)
        part.update(footprint_columns(patch, task.footprint, part["position"], signs))
    return _TileResult(parts, search.noise.cell_sums(), search.artifacts())


def _can_be_measured(search: Search, columns: Columns) -> Array:
    """Return which given positions have data, or lie under a defect and so get a flagged row."""
    is_seen = columns["kept"] > _LEAST_KEPT
    if is_seen.all() or not search.ledger:
        return is_seen
    pixels = tuple(np.rint(columns["position"] - search.patch.tile.start).astype(int).T)
    is_hidden = ~is_seen & search.ledger.mask()[pixels] & ~search.patch.lacks_data(pixels)
    columns["flags"][is_hidden] |= SourceFlag.MASKED_CORE
    return np.asarray(is_seen | is_hidden)


def _measure_found(search: Search, snr: float) -> Columns:
    """Return the columns of the sources in the tile's core that may reach the cut ``snr``."""
    search.list_faint(snr, _least_height(search.patch, search.plan))
    sources, tile = search.sources(), search.patch.tile
    is_wanted = tile.holds(search.in_image(sources["position"]), _SEAM_SLACK)
    is_wanted &= search.plan.seeks(sources["height"])
    lobes = _dipole_lobes(sources) if len(search.plan.signs) > 1 else np.empty((2, 0), int)
    is_wanted[lobes[1]] = False
    columns = measure_sources(search, sources["index"][is_wanted])
    columns["flags"][np.isin(np.flatnonzero(is_wanted), lobes[0])] |= SourceFlag.POOR_FIT
    signs = np.sign(columns["amplitude"])
    best = (columns["snr"] * signs[:, np.newaxis]).max(axis=1)
    if "colour_snr" in columns:
        has_colours = columns["colour_snr"] != 0
        signs = np.where(has_colours, np.sign(columns["colour_snr"]), signs)
        best = np.where(has_colours, np.abs(columns["colour_snr"]), best)
    # A fit that stopped at the image's edge (-0.5) has its true centre outside the image.
    room = np.minimum(columns["position"], np.subtract(tile.image_shape, 1) - columns["position"])
    least = np.where(room.min(axis=1) > -0.498, _RETURNED_SHARE * snr, tuning.OFF_EDGE_SNR)
    return take(columns, (best > least) & search.plan.seeks(signs))


def _dipole_lobes(sources: Array) -> Array:
    """Return the indices of the stronger and the weaker lobe of each dipole, as (2, dipole).

    A dipole is an unresolved pair of opposite signs whose heights are within a factor of 2.
    """
    reach = tuning.CORE["unresolved_distance"] * sources["fwhm"]
    pairs = KDTree(sources["position"]).query_pairs(reach.max(initial=0), output_type="ndarray")
    order = np.argsort(-np.abs(sources["height"][pairs]), axis=1, kind="stable")
    lobes = np.take_along_axis(pairs, order, axis=1).T
    strong, weak = sources[lobes]
    is_near = np.linalg.norm(strong["position"] - weak["position"], axis=1) < reach[lobes].min(0)
    return np.asarray(lobes[:, is_near & (weak["height"] / strong["height"] < -0.5)])


def _least_height(patch: Patch, plan: Plan) -> float:
    """Return the lowest threshold in a patch, in the engine's units."""
    if patch.threshold is None:
        return 0.0
    thresholds = patch.threshold if any(patch.threshold.strides) else patch.threshold.flat[:1]
    exposure = patch.bands[0].exposure
    lowest = float(np.fmin.reduce(thresholds, axis=None)) / (
        1 if exposure is None else exposure.max()
    )
    return max(0.0, _RETURNED_SHARE * lowest / plan.bank.unit)


def _join_meshes(
    plan: Plan, shape: tuple[int, ...], cells: list[list[tuple[Array, Array]]]
) -> list[MeshBetween] | None:
    if not cells or not plan.calibration.is_noisy:
        return None
    bank, meshes = plan.bank, []
    for sweep, *parts in zip(plan.design.sweeps, *cells, strict=True):
        side = sweep.spacing * CELL_SAMPLES[len(shape)]
        totals = np.zeros((2, *(size // side + 2 for size in shape)))
        for first, sums in parts:
            totals[trailing(map(slice, first, first + sums.shape[1:]))] += sums
        lower, upper = bounds(plan.region or tuple(slice(0, size) for size in shape))
        totals = totals[trailing(map(slice, lower // side, (upper - 1) // side + 1))]
        levels = precise_levels(in_core_axes(totals, bank.ndim), sweep.redundancy, bank.ndim)
        origin = lower // side * side + (side - sweep.spacing) / 2
        meshes.append(Mesh(levels.reshape(totals.shape[1:]), origin, side))
    return at_every_scale(bank, meshes)


def _apply_meshes(columns: Columns, meshes: list[MeshBetween]) -> None:
    """Replace each tile's own estimate of the noise with the whole image's."""
    ratios = np.column_stack([mesh.at(columns["position"]) for mesh in meshes])
    ratios /= columns["mesh_levels"]

    def factors(ratios: Array, name: str) -> Array:
        # Only this share of the variance scales with the mesh; the excess variance does not.
        share = columns[name][:, np.newaxis]
        return np.asarray(np.sqrt(share * ratios**2 + 1 - share))

    # Confusion adds to a flux's error, but is left out of the noise in the detection S/N.
    of_snr = factors(ratios / columns["confusion"], "snr_share")
    columns["snr"] /= of_snr
    nearest = columns["nearest_scale"][:, np.newaxis]
    if "fitted_snr" in columns:
        columns["fitted_snr"] /= np.take_along_axis(of_snr, nearest, 1)[:, 0]
    own = factors(np.take_along_axis(ratios, nearest, 1), "error_share")
    columns["position_err"] *= own
    for name, power in _NOISE_POWERS.items():
        if name in columns:
            columns[name].T[...] *= own[:, 0] ** power


def _are_copies(columns: Columns, owners: Array, tiles: list[Tile]) -> Array:
    """Return which sources duplicate a stronger one from another tile. ``owners`` labels tiles."""
    positions = columns["position"]
    on_seam = np.zeros(len(positions), bool)
    for axis in range(positions.shape[1]):
        seams = np.unique([tile.core[axis].start for tile in tiles]) - 0.5
        nearest = seams[np.searchsorted((seams[1:] + seams[:-1]) / 2, positions[:, axis])]
        on_seam |= np.abs(positions[:, axis] - nearest) < _SEAM_SLACK + columns["fwhm"]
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
