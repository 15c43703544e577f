"""Choose the rows of a searched tile, and add the peaks that were too faint to subtract."""

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine.core.records import concatenated
from saf_photutils.engine.defects.ledger import BLEED, LINE, STEP
from saf_photutils.engine.flags import SourceFlag
from saf_photutils.engine.measure import Columns, measure_sources, take
from saf_photutils.engine.parts import add_parts, are_outskirts, dipole_lobes, hosts_of, pave_clouds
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
    hosts, is_weak = hosts_of(scene), pave_clouds(scene)
    if not (scene.plan.errors.envelope.any() or scene.plan.bank.has_ladder):
        is_weak |= (sources["snr"] <= snr - 1) & (sources["core_radius"] == 0)
    is_weak[hosts[hosts >= 0]] = False
    is_listed &= ~(is_weak | are_outskirts(scene)) & (hosts < 0)
    lobes = dipole_lobes(sources) if len(scene.plan.signs) > 1 else np.empty((2, 0), int)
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
        add_parts(scene, columns, indices, hosts)
    signs = np.sign(columns["amplitude"])
    best = (columns["snr"] * signs[:, np.newaxis]).max(axis=1)
    if "model_snr" in columns:
        is_own = columns["model_snr"] != 0
        signs = np.where(is_own, np.sign(columns["model_snr"]), signs)
        best = np.where(
            is_own, np.maximum(np.abs(columns["model_snr"]), best * ~columns["has_colours"]), best
        )
    is_doubtful = tile.borders(columns["position"])
    is_doubtful |= scene.ledger.touches(
        columns["position"] - tile.start, scene.plan.tables.fwhm, (LINE, STEP, BLEED)
    )
    least = np.where(is_doubtful, _DOUBTFUL_SNR, 0.99 * snr)
    # A doubtful source, or one that the edge cuts, must also look like one. Otherwise its misfit
    # makes its error large.
    flags = columns["flags"]
    is_cut = flags & (SourceFlag.NEAR_EDGE | SourceFlag.EXTENDED) == SourceFlag.NEAR_EDGE
    margins = np.where(is_doubtful, RESOLVED_SNR, is_cut * min(snr, RESOLVED_SNR) / 2)
    margins *= flags & SourceFlag.SATURATED == 0
    variances = np.square(columns["amplitude_err"])
    if "fixed_err" in columns:
        # That the amplitude trades with a free scale is no reason to doubt a source.
        variances -= np.square(columns["scale_covariance"] / columns["log_scale_err"])
    is_firm = np.square(columns["amplitude"]) >= np.square(margins) * variances
    return take(columns, (best > least) & is_firm & scene.plan.seeks(signs))


def _add_faint(scene: Scene, snr: float) -> Array:
    """Subtract the lone peaks that may pass the cuts, and return their indices."""
    plan, found = scene.plan, []
    scene.noise.refilter(are_wide=False)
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
    records = concatenated(found)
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
    distances = scene.tree().query(tree.data)[0]
    is_alone &= distances > 1.5 * records["fwhm"]
    first, second = tree.query_pairs(0.75 * records["fwhm"].max(initial=0), output_type="ndarray").T
    distances = np.linalg.norm(tree.data[first] - tree.data[second], axis=1)
    is_copy = distances < 0.75 * np.maximum(records["fwhm"][first], records["fwhm"][second])
    is_alone[second[is_copy & is_alone[first]]] = False
    return is_alone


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
