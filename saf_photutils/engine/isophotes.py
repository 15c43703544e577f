"""Where each row's light ends: its isophote, the group that it touches, and its segment.

An isophote is the matrix E of the ellipse xᵀ E⁻¹ x = 1, so its eigenvalues are squared semi-axes.
"""

from itertools import chain

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, groups, padded_axes
from saf_photutils.engine.core.records import source_dtype
from saf_photutils.engine.core.render import Canvas
from saf_photutils.engine.core.templates import Templates
from saf_photutils.engine.data.tiles import Tile, bounds
from saf_photutils.engine.measure import Columns
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.scene import Scene

# The isophote is at this multiple of the noise in a point's height, which for a well-sampled star
# on white noise is about one pixel's σ. Lower joins a whole crowd; higher splits a radio galaxy.
_ISOPHOTE_SNR = 2.0

# It is between these shares of the source's peak. Above the second, a faint source has too few
# pixels for its moments; below the first, the wings are only a guess.
_ISOPHOTE_SHARES = (1e-4, 0.2)

# Every isophote is widened by this many pixels, so that segments which share a side are one group.
_HALF_PIXEL = 0.5

# This many rows of about one size within reach of each other are a pile, as given positions can be.
# Fewer could split a crowd's group; more take longer.
_PILE = 32


def row_sources(columns: Columns, rows: Array, start: Array, plan: Plan) -> tuple[Array, Array]:
    """Return the records of some rows and then of their parts, and the row of each.

    Their positions count from the pixel ``start``.
    """
    bank = plan.bank
    sources = np.zeros(len(rows), source_dtype(len(bank.weights)))
    sources["position"][:, -bank.ndim :] = columns["position"][rows]
    sources["height"] = columns.get("model_height", columns["height"])[rows]
    sources["steps"] = bank.to_steps(columns["scale"][rows])
    for name in {"spread", "sersic", "is_extended", "has_colours", "colours"} & set(columns):
        sources[name] = columns[name][rows]
    if "parts" in columns:
        hosts = rows[[isinstance(each, np.ndarray) for each in columns["parts"][rows]]]
        if parts := list(columns["parts"][hosts]):
            sources = np.concatenate([sources, *parts], dtype=sources.dtype)
            rows = np.append(rows, hosts.repeat([len(each) for each in parts]))
    sources["position"][:, -bank.ndim :] -= start
    sources["height"] /= bank.unit
    sources["has_sersic"] = sources["sersic"] > 0
    return sources, rows


def isophotes(scene: Scene, columns: Columns) -> Array:
    """Return the isophote of each row's model, or of its largest part."""
    bank, count = scene.plan.bank, len(columns["position"])
    sources, rows = row_sources(
        columns, np.arange(count), np.array(scene.patch.tile.start), scene.plan
    )
    scene.canvas.draw(sources, 0)
    positions, dilutions = scene.positions(sources), sources["dilution"]
    levels = _ISOPHOTE_SNR * scene.noise.maps[0].deviations(positions)
    levels /= np.maximum(np.abs(sources["height"]), 1e-30)
    levels = np.clip(levels, *np.multiply.outer(_ISOPHOTE_SHARES, dilutions))
    radii = np.empty(len(sources))
    rungs = np.rint(sources["steps"].clip(*scene.plan.tables.rung_range)).astype(int)
    for index, own in groups(rungs):
        rung = bank.rung(index)
        falls = -np.log(rung.light / rung.light[0] + 1e-30)
        radii[own] = np.interp(-np.log(levels[own]), falls, np.arange(len(falls)))
        radii[own] *= np.where(sources["is_extended"][own], 1, sources["fwhm"][own] / rung.fwhm)
    unround = np.linalg.inv(bank.rounding.T @ bank.rounding)
    ellipses = np.multiply.outer(np.square(np.maximum(radii, 1)), unround)
    if len(wide := np.flatnonzero(sources["is_extended"])):
        ellipses[wide] = _extended(scene, sources[wide], levels[wide], ellipses[wide])
    if len(rows) > count:
        offsets = positions - positions[rows]
        ellipses += offsets[:, :, np.newaxis] * offsets[:, np.newaxis]
        order = np.argsort(np.einsum("naa->n", ellipses))
        ellipses[rows[order]] = ellipses[order]
    return np.asarray(ellipses[:count], np.float32)


def _extended(scene: Scene, sources: Array, levels: Array, points: Array) -> Array:
    """Return the widest isophote among a profile's Gaussians and the PSF's wings, ``points``."""
    mixtures, cores = scene.plan.tables.mixtures, scene.canvas.psf_cores(sources)
    cusps = np.arange(len(mixtures.profiles))
    shares = np.array([np.interp(sources["sersic"], cusps, s) for s in mixtures.profiles.T])
    terms = cores + np.multiply.outer(mixtures.widths, sources["spread"])
    core_areas, areas = (m[..., 0] * m[..., 2] - m[..., 1] ** 2 for m in (cores, terms))
    # Each Gaussian stands on all the wider ones.
    peaks = np.cumsum((shares * np.sqrt(core_areas / np.maximum(areas, 1e-12)))[::-1], 0)[::-1]
    terms *= 2 * np.log(np.maximum(peaks / levels, 1))[..., np.newaxis]
    terms = np.concatenate([terms[..., [[0, 1], [1, 2]]], [points]])
    return np.asarray(terms[np.einsum("knaa->kn", terms).argmax(axis=0), np.arange(len(sources))])


def group_numbers(positions: Array, ellipses: Array) -> Array:
    """Return a number from 1 that rows share if their isophotes touch. NaN touches nothing."""
    count, radii = len(positions), np.sqrt(np.einsum("naa->n", ellipses, dtype=float))
    rows = np.flatnonzero(np.isfinite(radii))
    # Each pair is found from its larger member. The trace bounds the major axis.
    tree, reaches = KDTree(positions[rows]), 2 * (radii[rows] + 1)
    limits, is_cut = _pile_radii(tree, reaches), np.zeros(count, bool)
    near, is_cut[rows] = tree.query_ball_point(tree.data, limits), limits < reaches
    first = rows.repeat([len(each) for each in near])
    second = rows[np.fromiter(chain.from_iterable(near), int, len(first))]
    is_pair = ((radii[first] >= radii[second]) | is_cut[first]) & (first != second)
    if not is_pair.any():
        return np.arange(1, count + 1)
    pairs = np.array([first[is_pair], second[is_pair]])
    offsets, both = positions[pairs[0]] - positions[pairs[1]], ellipses[pairs].astype(float)
    # Ellipses A and B overlap if dᵀ (A / s + B / (1 - s))⁻¹ d ≤ 1 for every s between 0 and 1
    # (Perram & Wertheim 1985). For circles the greatest is at A's share of the two radii.
    directions = (offsets + 1e-9) / np.linalg.norm(offsets + 1e-9, axis=1, keepdims=True)
    reaches = np.sqrt(np.einsum("na,pnab,nb->pn", directions, both, directions))
    factors = (reaches + _HALF_PIXEL) * (reaches + _HALF_PIXEL).sum(axis=0) / np.square(reaches)
    sums = np.einsum("pn,pnab->nab", factors, both)
    contacts = np.sum(offsets * np.linalg.solve(sums, offsets[..., np.newaxis])[..., 0], axis=1)
    pairs = pairs[:, contacts <= 1]
    links = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (count, count))
    return np.asarray(connected_components(links, directed=False)[1], int) + 1


def _pile_radii(tree: KDTree, reaches: Array) -> Array:
    """Return how far each row must look. In a pile of like rows, the nearest link it to all."""
    if tree.n <= _PILE:
        return reaches
    distances, nearest = tree.query(tree.data, _PILE, distance_upper_bound=np.median(reaches))
    others = np.append(reaches, 0)[nearest].min(axis=1)
    return np.where(2 * others > reaches, np.asarray(distances)[:, -1], reaches)


def segment_tile(tile: Tile, plan: Plan, columns: Columns) -> Array:
    """Return a tile's core with row + 1 within each isophote, and 0 elsewhere.

    Where isophotes overlap, the brighter model takes the pixel. But above its half maximum, a
    source yields only to one that is nearer to its own peak, so that a knot keeps its core.
    """
    plan, (lower, upper) = plan.zones[tile.zone], bounds(tile.core)
    positions, ellipses = columns["position"] - lower, columns["isophote"]
    pixels = np.rint(positions).astype(int)
    reaches = np.sqrt(np.einsum("naa->na", ellipses)).astype(int) + 1
    firsts, ends = (
        np.clip(at, 0, upper - lower) for at in (pixels - reaches, pixels + reaches + 1)
    )
    sources, rows = row_sources(columns, np.flatnonzero((firsts < ends).all(axis=1)), lower, plan)
    sources["position"][:, 1:] -= firsts[rows]
    templates = Templates(plan.tables, [0, *lower.tolist()])
    labels, best = np.zeros(upper - lower, np.int32), np.zeros(upper - lower, np.float32)
    order = np.argsort(rows, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1) * bool(len(rows)):
        row = rows[members[0]]
        box = tuple(map(slice, firsts[row], ends[row]))
        own, model = sources[members], np.zeros((len(plan.bank.weights), *labels[box].shape), "f4")
        Canvas(templates, padded_axes(model, 2), None, None).draw(own, -1)
        light = np.abs(model).max(axis=0) + 1e-30
        shares = light / (np.abs(own["height"]) @ own["dilution"] + 1e-30)
        ranks = np.where(shares > 1 / 2, 1e20 * shares, light)
        y, x = (at - centre for at, centre in zip(np.ogrid[box], positions[row], strict=True))
        (yy, xy), (_, xx) = ellipses[row].tolist()
        is_taken = (xx * y * y - 2 * xy * x * y + yy * x * x <= xx * yy - xy * xy) & (
            ranks > best[box]
        )
        labels[box][is_taken], best[box][is_taken] = row + 1, ranks[is_taken]
    # However faint a row is, its own pixel has its label.
    held = np.flatnonzero(((pixels >= 0) & (pixels < upper - lower)).all(axis=1))
    labels[tuple(pixels[held].T)] = held + 1
    return labels
