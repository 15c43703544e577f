"""The cuts that decide which of the engine's sources become rows, and in what order."""

import astropy.units as u
import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine import Columns, Outcome, Plan, SourceFlag, Targets, take
from saf_photutils.finders.geometry.distortion import seam_copies
from saf_photutils.finders.job.fluxes import with_derived
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.job.request import is_angle


def found_rows(job: Job, plan: Plan | None) -> tuple[Outcome, Columns, Columns]:
    """Run the search, and return its outcome, the rows that pass the cuts, and the seam copies.

    A seam copy is the weaker part of a source that the edge of an all-sky projection cuts in two.
    """
    targets, halves = None, Columns()
    if job.settings.xycoords is not None:
        points = job.settings.xycoords[:, ::-1].astype(float)
        scales = np.full(len(points), job.request.scales[len(job.request.scales) // 2])
        targets = Targets(points, scales, recentres=True)
    outcome = job.execute(plan, targets)
    if not outcome.columns:
        return outcome, {}, {}
    rows = with_derived(job, outcome.columns)
    if targets:
        rows = in_order_asked(rows, targets.positions, targets.scales)
    else:
        rows, halves = _split_at_seam(job, rows)
    return outcome, _select(job, rows, were_given=targets is not None), halves


def in_order_asked(columns: Columns, positions: Array, scales: Array) -> Columns:
    """Return one row for each position, flagged and NaN where nothing could be measured."""
    rows = columns.get("row", np.empty(0, int))
    names = ["peak", "height", "amplitude", "amplitude_err", "flux", "flux_err", "snr"]
    names.append("reduced_chi2")
    shapes = ("sharpness", "roundness1", "roundness2") if positions.shape[1] == 2 else ()
    full = {name: np.full(len(positions), np.nan) for name in (*names, *shapes)}
    full |= {
        name: np.full((len(positions), *values.shape[1:]), np.nan)
        for name, values in columns.items()
    }
    full |= {
        "position": positions.copy(),
        "position_err": np.full(positions.shape, np.nan),
        "scale": np.array(scales),
        "n_scales": np.zeros(len(positions), int),
        "flags": np.full(len(positions), SourceFlag.NO_DATA, np.int32),
    }
    for name, values in columns.items():
        full[name][rows] = values
    return full


def _split_at_seam(job: Job, columns: Columns) -> tuple[Columns, Columns]:
    """Return the sources, and separately the weaker parts of those cut by a projection's seam."""
    strengths = np.abs(columns["snr"])
    copies = seam_copies(job.geometry, columns["position"], columns["fwhm"], strengths)
    if not copies.any():
        return columns, {}
    return take(columns, ~copies), take(columns, copies & (columns["n_scales"] > 0))


def _select(job: Job, columns: Columns, *, were_given: bool) -> Columns:
    """Apply the finder's cuts. Positions that were given skip those on height and S/N."""
    settings, positions = job.settings, columns["position"]
    kept = (columns["flags"] & SourceFlag.NO_DATA) == 0
    if not were_given:
        kept &= columns["n_scales"] >= settings.min_scales
        if job.min_separation:
            places = positions[kept]
            if job.request.shape.warp is not None and is_angle(settings.min_separation):
                radian = job.geometry.to_pixels(u.Quantity(1, u.rad), "min_separation")
                places = job.geometry.directions(places, columns["fwhm"][kept]) * radian
                places = np.nan_to_num(places)
            kept[kept] = _separated(places, np.abs(columns["height"][kept]), job.min_separation)
    pixels = np.rint(np.nan_to_num(positions)).astype(int)
    if settings.exclude_border:
        radii = np.array(job.footprint.radii)
        kept &= ((pixels >= radii) & (pixels < job.geometry.shape - radii)).all(axis=1)
    if job.peak_max is not None:
        kept &= columns["peak"] <= job.peak_max
    ranges = {"sharpness": settings.sharpness_range} | dict.fromkeys(
        ("roundness1", "roundness2"), settings.roundness_range
    )
    for name, bounds in ranges.items():
        if bounds is not None and bounds != (-np.inf, np.inf):
            kept &= (columns[name] >= bounds[0]) & (columns[name] <= bounds[1])
    rows = np.flatnonzero(kept)
    if not were_given:
        rows = rows[np.lexsort(pixels[rows].T[::-1])]
    if settings.n_brightest is not None:
        rows = rows[
            np.argsort(-np.abs(columns["flux"][rows]), kind="stable")[: settings.n_brightest]
        ]
    return take(columns, rows)


def _separated(positions: Array, brightness: Array, distance: float) -> Array:
    """Return which sources have no brighter one closer than ``distance``."""
    rank = np.argsort(np.argsort(-brightness, kind="stable"))
    # Grid cells have a diagonal of ``distance``, so only the brightest source in each can be kept.
    # Testing only those keeps the work from growing with the distance.
    cells = np.floor(positions * np.sqrt(positions.shape[1]) / distance).astype(np.int64)
    order = np.lexsort((rank, *cells.T))
    leaders = order[np.r_[True, np.diff(cells[order], axis=0).any(axis=1)][: len(order)]]
    pairs = KDTree(positions[leaders]).sparse_distance_matrix(
        KDTree(positions), distance, output_type="ndarray"
    )
    pairs = pairs[pairs["v"] < distance]
    kept = np.zeros(len(positions), bool)
    kept[leaders] = True
    kept[leaders[pairs["i"]][rank[pairs["j"]] < rank[leaders[pairs["i"]]]]] = False
    return kept
