"""Choose the rows of a searched tile, and add the peaks that were too faint to subtract."""

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine.defects.ledger import LINE, STEP
from saf_photutils.engine.flags import SourceFlag
from saf_photutils.engine.measure import Columns, measure_sources, take
from saf_photutils.engine.priors import MODELLED_SNR
from saf_photutils.engine.scene import Scene, pairs
from saf_photutils.engine.select import RESOLVED_SNR
from saf_photutils.filters.bank import MATCHED

# Tiles keep sources this many pixels past their core, and the join drops the duplicates, so that a
# source on a seam is not lost to a difference in rounding.
SEAM_SLACK = 1.0

# A source needs this S/N for a row if its centre lies beyond the image, on a trail or on a step.
# Lower lets in their flanks, and the background's slope; higher loses real sources.
_DOUBTFUL_SNR = 10.0

# Two sources are concentric within this share of the inner one's FWHM, or of the outer one's. More
# gives a galaxy's light to a star on it; less splits a galaxy into two rows.
_CONCENTRIC = (0.5, 0.15)

# Within this many FWHM of a source that is wider than every scale, one of this share of its width
# and half its height is a part of it. Farther or narrower loses real neighbours.
_OUTSKIRTS = (2.5, 0.7)

# A peak may fall short of a cut by this share and still pass it once it is fitted.
_FAINT_SHARE = 0.8


def measure_found(scene: Scene, snr: float) -> list[Columns]:
    """Return the columns of the sources in the tile's core that may reach the cut ``snr``."""
    if not scene.plan.calibration.is_noisy:
        # With no noise, a faint peak is only a source's misfit, or rounding.
        snr = max(snr, RESOLVED_SNR)
    sources = scene.sources
    is_listed = ~sources["is_foreign"] & (
        scene.plan.seeks(sources["height"]) | sources["has_colours"]
    )
    if not (scene.plan.errors.envelope.any() or scene.plan.bank.has_ladder):
        is_listed &= (sources["snr"] > snr - 1) | (sources["core_radius"] > 0)
    hosts = _hosts(scene)
    is_listed &= ~_are_outskirts(scene)
    is_listed &= hosts < 0
    lobes = _dipole_lobes(sources) if len(scene.plan.signs) > 1 else np.empty((2, 0), int)
    is_listed[lobes[1]] = False
    parts = [_rows(scene, np.flatnonzero(is_listed), snr, lobes[0], hosts)]
    if snr < MODELLED_SNR / _FAINT_SHARE - 0.5 or scene.plan.bank.kind != MATCHED:
        parts.append(_rows(scene, _add_faint(scene, snr), snr, lobes[0], hosts))
    return parts


def _rows(scene: Scene, indices: Array, snr: float, dipoles: Array, hosts: Array) -> Columns:
    tile = scene.patch.tile
    indices = indices[tile.holds(scene.positions()[indices] + tile.start, SEAM_SLACK)]
    columns = measure_sources(scene, indices)
    columns["flags"][np.isin(indices, dipoles)] |= SourceFlag.POOR_FIT
    if scene.plan.fits_sizes:
        _add_envelopes(scene, columns, indices, hosts)
    signs = np.sign(columns["amplitude"])
    best = (columns["snr"] * signs[:, np.newaxis]).max(axis=1)
    if "model_snr" in columns:
        is_own = columns["model_snr"] != 0
        signs = np.where(is_own, np.sign(columns["model_snr"]), signs)
        best = np.where(
            is_own, np.maximum(np.abs(columns["model_snr"]), best * ~columns["has_colours"]), best
        )
    # A fit that ends near the image's edge (-0.5) may have its true centre outside the image.
    room = np.minimum(columns["position"], np.subtract(tile.image_shape, 1) - columns["position"])
    is_doubtful = room.min(axis=1) <= -0.3
    is_doubtful |= scene.ledger.touches(
        columns["position"] - tile.start, scene.plan.tables.fwhm, (LINE, STEP)
    )
    least = np.where(is_doubtful, _DOUBTFUL_SNR, 0.99 * snr)
    # A doubtful one must also look like a source, or its misfit makes its error large.
    is_firm = np.abs(columns["amplitude"]) > RESOLVED_SNR / 2 * columns["amplitude_err"]
    is_firm |= ~is_doubtful | (columns["flags"] & SourceFlag.SATURATED > 0)
    return take(columns, (best > least) & is_firm & scene.plan.seeks(signs))


def _hosts(scene: Scene) -> Array:
    """Return the source of which each is the envelope, or -1.

    An envelope is an extended source that is centred on a higher one: a galaxy's disc around its
    bulge, or a star's halo. The two are one object, and get one row.
    """
    sources, hosts = scene.sources, np.full(len(scene.sources), -1)
    outer = np.flatnonzero(sources["is_extended"])
    if len(outer) == 0 or len(sources) < 2:
        return hosts
    tree = KDTree(scene.rounded(scene.positions()))
    distances, nearest = map(
        np.asarray, tree.query(tree.data[outer], range(1, min(len(sources), 5) + 1))
    )
    own, others = sources[outer][:, np.newaxis], sources[nearest]
    reach = np.maximum(_CONCENTRIC[0] * others["fwhm"], _CONCENTRIC[1] * own["fwhm"])
    reach += others["core_radius"] + (others["core_radius"] > 0) * others["fwhm"]
    contrasts = others["height"] * others["dilution"] / (own["height"] * own["dilution"])
    is_host = (
        (distances < reach)
        & (others["fwhm"] < own["fwhm"])
        & ((contrasts > 0.5) | (others["core_radius"] > 0))
    )
    best = np.where(is_host, contrasts, -np.inf).argmax(axis=1)
    hosts[outer] = np.where(is_host.any(axis=1), nearest[np.arange(len(outer)), best], -1)
    # The host is narrower, so a chain of envelopes ends.
    while (is_chained := (hosts >= 0) & (hosts[hosts] >= 0)).any():
        hosts[is_chained] = hosts[hosts[is_chained]]
    return hosts


def _are_outskirts(scene: Scene) -> Array:
    """Return which sources only make up for a stronger one that is wider than every scale."""
    sources, highest = scene.sources, scene.plan.bank.limits[1]
    are_parts, positions = np.zeros(len(sources), bool), scene.rounded(scene.positions())
    for host in np.flatnonzero((sources["steps"] >= highest) & (highest > 0)):
        fwhm, height = sources["fwhm"][host], sources["height"][host]
        is_near = np.linalg.norm(positions - positions[host], axis=1) < _OUTSKIRTS[0] * fwhm
        shares = sources["height"] / height
        are_parts |= (
            is_near & (sources["fwhm"] > _OUTSKIRTS[1] * fwhm) & (shares > 0) & (shares < 1 / 2)
        )
    return are_parts


def _add_envelopes(scene: Scene, columns: Columns, indices: Array, hosts: Array) -> None:
    """Add the envelopes' flux to their hosts' rows, and keep the brightest for the model map."""
    columns["envelope"] = np.zeros((len(indices), 7))
    parts = np.flatnonzero(np.isin(hosts, indices))
    if len(parts) == 0:
        return
    parts = parts[np.argsort(np.abs(scene.sources["height"][parts]), kind="stable")]
    own, rows = measure_sources(scene, parts), np.searchsorted(indices, hosts[parts])
    columns["envelope"][rows] = np.column_stack(
        [own[name] for name in ("position", "model_height", "spread", "sersic")]
    )
    # A saturated star's flux is already that of its wings.
    is_added = scene.sources["core_radius"][hosts[parts]] == 0
    own, rows = take(own, is_added), rows[is_added]
    is_wider = np.abs(own["total_amplitude"]) > np.abs(columns["total_amplitude"][rows])
    np.add.at(columns["total_amplitude"], rows, own["total_amplitude"])
    # The two share their light, so the error of the sum is about the larger one's.
    for name in ("total_amplitude_err", "extent_snr"):
        np.maximum.at(columns[name], rows, own[name])
    is_wider |= (columns["flags"][rows] & SourceFlag.EXTENDED) == 0
    for name in ("axes", "axes_err"):
        columns[name][rows[is_wider]] = own[name][is_wider]
    columns["flags"][rows] |= SourceFlag.EXTENDED


def _add_faint(scene: Scene, snr: float) -> Array:
    """Subtract the lone peaks that may pass the cuts, and return their indices."""
    plan, found = scene.plan, []
    for each in scene.noise.maps[: len(plan.bank.swept)]:
        noises = each.noise * each.levels.values.max() * np.sqrt(each.expected.values.max())
        least = _FAINT_SHARE * max(snr, 0.7 * _least_height(scene) / noises)
        positions, heights, ratios = each.peaks(
            tuple(least if sign in plan.signs else np.inf for sign in (-1, 1))
        )
        records = scene.points(positions, heights, each.steps)
        records["snr"] = np.abs(scene.noise.tail_snr(each, positions, ratios))
        found.append(
            records[
                (records["snr"] > least) & (np.abs(heights) > _FAINT_SHARE * _least_height(scene))
            ]
        )
    records = np.concatenate(found, dtype=found[0].dtype)
    records = records[np.argsort(-records["snr"], kind="stable")]
    records = records[_stand_alone(scene, records)]
    new = scene.append(records)
    scene.attempt(pairs(np.full(len(new), -1)), pairs(new), np.inf)
    # A peak that the fit cannot confirm is a bright neighbour's misfit.
    is_confirmed = scene.sources["snr"][new] > np.minimum(records["snr"] / 2, MODELLED_SNR)
    records = scene.sources[new[is_confirmed]]
    scene.compact()
    coverage = scene.noise.maps[0].coverage.at(scene.positions(records))
    # A faint source cannot be measured from its wings alone, so it must not move into a gap.
    records = records[coverage > 0.2]
    return scene.add(records[_stand_alone(scene, records)])


def _stand_alone(scene: Scene, records: Array) -> Array:
    """Return which records are clear of the sources, and of the records before them."""
    sources, is_alone = scene.sources, np.ones(len(records), bool)
    tree = KDTree(scene.rounded(scene.positions(records)))
    widths = np.where(sources["is_extended"], scene.plan.tables.fwhm, sources["fwhm"])
    reaches = 1.5 * widths + sources["core_radius"]
    for near in tree.query_ball_point(scene.rounded(scene.positions()), reaches):
        is_alone[near] = False
    distances = KDTree(scene.rounded(scene.positions())).query(tree.data)[0]
    is_alone &= distances > 1.5 * records["fwhm"]
    first, second = tree.query_pairs(0.75 * records["fwhm"].max(initial=0), output_type="ndarray").T
    distances = np.linalg.norm(tree.data[first] - tree.data[second], axis=1)
    is_copy = distances < 0.75 * np.maximum(records["fwhm"][first], records["fwhm"][second])
    is_alone[second[is_copy & is_alone[first]]] = False
    return is_alone


def _dipole_lobes(sources: Array) -> Array:
    """Return the indices of the stronger and the weaker lobe of each dipole, as (2, dipole).

    A dipole is an unresolved pair of opposite signs whose heights are within a factor of 2.
    """
    reach = sources["fwhm"]
    blends = KDTree(sources["position"]).query_pairs(
        reach[~sources["is_extended"]].max(initial=0), output_type="ndarray"
    )
    order = np.argsort(-np.abs(sources["height"][blends]), axis=1, kind="stable")
    lobes = np.take_along_axis(blends, order, axis=1).T
    strong, weak = sources[lobes]
    is_near = np.linalg.norm(strong["position"] - weak["position"], axis=1) < reach[lobes].min(0)
    return np.asarray(lobes[:, is_near & (weak["height"] / strong["height"] < -0.5)])


def _least_height(scene: Scene) -> float:
    """Return the lowest threshold in a patch, in the engine's units."""
    patch = scene.patch
    if patch.threshold is None:
        return 0.0
    thresholds = patch.threshold if any(patch.threshold.strides) else patch.threshold.flat[:1]
    exposure = patch.bands[0].exposure
    lowest = float(np.fmin.reduce(thresholds, axis=None)) / (
        1 if exposure is None else exposure.max()
    )
    return max(0.0, lowest / scene.plan.bank.unit)
