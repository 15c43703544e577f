"""Give one row to an object that the search has fitted with several sources, its *parts*.

A galaxy can be divided in many ways that fit about equally well. Their sum, and the peaks that it
has, hardly depend on which the search took.
"""

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, groups
from saf_photutils.engine.flags import SourceFlag
from saf_photutils.engine.measure import Columns, measure_sources, take
from saf_photutils.engine.model.tables import core_variances
from saf_photutils.engine.noise.mesh import interpolated
from saf_photutils.engine.priors import MODELLED_SNR
from saf_photutils.engine.scene import Scene, source_model

# Two sources are concentric within this share of the inner one's FWHM, or of the outer one's. More
# gives a galaxy's light to a star on it; less splits a galaxy into two rows.
_CONCENTRIC = (0.5, 0.15)

# A point keeps its row on a source that is this many times as wide, or from this S/N. Less lists
# a galaxy's lopsidedness; more loses stars and supernovae.
_DISTINCT = (2.5, 20.0)

# The samples along the line between two sources. Fewer miss the dip beside a narrow one.
_N_DIP_SAMPLES = 12

# A point is a peak if it has this share of its height above the sky on both sides, at one of these
# distances in FWHM. Less lets points pave a ridge; more loses the stars of a crowd.
_LEAST_CONTRAST, _PEAK_RADII = 0.2, (1.0, 1.5)

# Within this many FWHM of a source that is wider than every scale, one of this share of its width
# and half its height is a part of it. Farther or narrower loses real neighbours.
_OUTSKIRTS = (2.5, 0.7)


def hosts_of(scene: Scene) -> Array:
    """Return the source of which each is a part, or -1.

    An extended source is part of a narrower one at its centre, as a disc is of its bulge. Of two
    sources with no dip between them, the lower is part of the higher, unless both are points that
    fit well.
    """
    sources, hosts = scene.sources, np.full(len(scene.sources), -1)
    is_rough = sources["is_extended"] | (sources["misfit"] >= sources["most_misfit"])
    rough = np.flatnonzero(is_rough & scene.plan.fits_sizes & scene.plan.seeks(sources["height"]))
    if len(rough) == 0 or len(sources) < 2:
        return hosts
    tree = scene.tree()
    distances, nearest = tree.query(tree.data[rough], range(2, min(len(sources), 7) + 1))
    blends = np.array([rough.repeat(np.shape(nearest)[1]), np.ravel(nearest)])
    peaks = sources["height"] * sources["dilution"]
    own, other = sources[blends]
    contrasts, is_saturated = peaks[blends[1]] / peaks[blends[0]], other["core_radius"] > 0
    reach = np.maximum(_CONCENTRIC[0] * other["fwhm"], _CONCENTRIC[1] * own["fwhm"])
    reach += other["core_radius"] + is_saturated * other["fwhm"]
    is_envelope = own["is_extended"] & (np.ravel(distances) < reach) & (other["fwhm"] < own["fwhm"])
    is_envelope &= (contrasts > 1 / 2) | is_saturated
    parts, wholes = np.where(is_envelope | (contrasts > 1), blends, blends[::-1])
    part, whole = sources[parts], sources[wholes]
    is_part = (contrasts > 0) & (part["core_radius"] == 0) & (whole["core_radius"] == 0)
    is_part &= part["is_extended"] | (
        (whole["fwhm"] < _DISTINCT[0] * part["fwhm"]) & (part["snr"] < _DISTINCT[1])
    )
    # A dip between two extended sources within each other's FWHM is only a lump of one object.
    is_apart = np.ravel(distances) > np.minimum(own["fwhm"], other["fwhm"])
    may_dip = is_part & (is_apart | ~(own["is_extended"] & other["is_extended"]))
    is_part[may_dip] = ~_have_dips(scene, part[may_dip], whole[may_dip])
    order = np.flatnonzero(is_part | is_envelope)
    order = order[np.argsort(np.abs(peaks[wholes[order]]), kind="stable")]
    hosts[parts[order]] = wholes[order]
    # Each chain of parts is followed to its end. A circle has none, and keeps its rows.
    for _ in range(len(order).bit_length()):
        hosts = np.where((hosts >= 0) & (hosts[hosts] >= 0), hosts[hosts], hosts)
    return np.where(hosts[hosts] < 0, hosts, -1)


def _have_dips(scene: Scene, lower: Array, higher: Array) -> Array:
    """Return for which pairs the light falls on the way from the lower to the higher."""
    shares = np.linspace(0, 1, _N_DIP_SAMPLES)[:, np.newaxis]
    starts, offsets = scene.positions(lower), scene.positions(higher) - scene.positions(lower)
    (dy, dx), light = offsets.T, np.zeros((len(shares), len(lower)))
    for each, share in ((lower, shares), (higher, 1 - shares)):
        yy, xy, xx = np.where(each["is_extended"], each["metric"].T, [[1], [0], [1]])
        squares = (yy * dy**2 + 2 * xy * dy * dx + xx * dx**2) / each["fwhm"] ** 2
        light += np.abs(each["height"]) * each["dilution"] * 2 ** (-4 * squares * share**2)
    # The models may miss a dip that the image has.
    places = (starts + shares[..., np.newaxis] * offsets).reshape(-1, 2)
    residual = interpolated(scene.patch.residual[0], places).reshape(light.shape)
    image = light + np.sign(lower["height"]) * residual
    depths = np.minimum(np.maximum.accumulate(image), image[-1]) - image
    is_shown = depths.max(axis=0) > MODELLED_SNR * _pixel_noises(scene, lower)
    falls = light < np.maximum.accumulate(light)
    return np.asarray(falls[: -len(shares) // 3].any(axis=0) | is_shown)


def _pixel_noises(scene: Scene, sources: Array) -> Array:
    """Return the σ of one pixel of the first band at each source, photon noise included."""
    positions, bank = scene.positions(sources), scene.plan.bank
    variances = core_variances(bank, bank.scales[0])[0] * scene.noise.maps[0].expected.at(positions)
    if not scene.plan.calibration.is_counts:
        variances *= scene.noise.local.at(positions, sources["fwhm"])[0]
    gain = 1 if scene.plan.calibration.is_counts else abs(scene.plan.errors.gains[0])
    return np.asarray(np.sqrt(variances + gain * np.abs(sources["height"]) * sources["dilution"]))


def add_parts(scene: Scene, columns: Columns, indices: Array, hosts: Array) -> None:
    """Add the parts' flux to their hosts' rows, and keep their records for the model map."""
    columns["parts"] = np.full(len(indices), None)
    parts = np.flatnonzero(np.isin(hosts, indices))
    if len(parts) == 0:
        return
    parts = parts[np.argsort(np.abs(scene.sources["height"][parts]), kind="stable")]
    own, rows = measure_sources(scene, parts), np.searchsorted(indices, hosts[parts])
    records = scene.exported(parts)
    for row, members in groups(rows):
        columns["parts"][row] = records[members]
    # A saturated star's flux is already that of its wings.
    is_added = scene.sources["core_radius"][hosts[parts]] == 0
    own, rows = take(own, is_added), rows[is_added]
    # A point that is fitted to the whole takes in the parts at its centre.
    squares = np.square(own["position"] - columns["position"][rows]).sum(axis=1)
    overlaps = 2 ** (-2 * squares / np.square(own["fwhm"]))
    np.add.at(columns["amplitude"], rows, overlaps * own["amplitude"])
    # At the centre of a lumpy object, a point may sit in a dip. It then takes the model's peak.
    sunken = rows[columns["amplitude"][rows] * own["model_height"] <= 0]
    for name, total in (("amplitude", "total_amplitude"), ("height", "model_height")):
        columns[name][sunken] = (columns[total] * columns["dilution"])[sunken]
    # A wide part that would hardly get a row of its own may be the sky, and counts only in part.
    shares = np.clip(np.abs(own["model_snr"]) / MODELLED_SNR - 1, ~own["is_extended"], 1)
    shares *= ~scene.patch.tile.borders(own["position"])
    own["total_amplitude"] *= shares
    own, rows = take(own, shares > 0), rows[shares > 0]
    is_wider = np.abs(own["total_amplitude"]) > np.abs(columns["total_amplitude"][rows])
    np.add.at(columns["total_amplitude"], rows, own["total_amplitude"])
    # They share their light, so the error of the sum is about the largest one's.
    for name in ("total_amplitude_err", "extent_snr"):
        np.maximum.at(columns[name], rows, own[name])
    # The whole is at least as significant as any part.
    strongest = np.abs(columns["model_snr"])
    np.maximum.at(strongest, rows, np.abs(own["model_snr"]))
    columns["model_snr"][rows] = np.copysign(strongest[rows], own["model_height"])
    # Nor does a point in a dip say anything of the object's S/N.
    sunken = rows[columns["snr"][rows, 0] * columns["model_snr"][rows] < 0]
    columns["snr"][sunken, 0] = columns["model_snr"][sunken]
    is_wider |= (columns["flags"][rows] & SourceFlag.EXTENDED) == 0
    for name in ("axes", "axes_err", "intrinsic", "intrinsic_covariance"):
        columns[name][rows[is_wider]] = own[name][is_wider]
    columns["flags"][rows] |= SourceFlag.EXTENDED | SourceFlag.POOR_FIT


def are_outskirts(scene: Scene) -> Array:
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


def dipole_lobes(sources: Array) -> Array:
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


def pave_clouds(scene: Scene) -> Array:
    """Return which points stand on no peak of the image, and so only fit a ridge or a slope.

    A point beside a far brighter one is not tested, since that one's wings hide its peak.
    """
    sources, ndim, are_hollow = scene.sources, scene.patch.ndim, np.zeros(len(scene.sources), bool)
    is_point = ~sources["is_extended"]
    clouds = scene.noise.local.at(scene.positions(), sources["fwhm"])[1]
    is_rough = (clouds > 0) | (scene.noise.confusion_factors(scene.positions()) > 1)
    rows = np.flatnonzero(is_point & is_rough & (sources["core_radius"] == 0))
    stamp = scene.plan.bank.kernels[0].stamp[0]
    # A ring has no peak to show.
    if len(rows) == 0 or abs(stamp.flat[stamp.size // 2]) < np.abs(stamp).max() * (
        1 - _LEAST_CONTRAST
    ):
        return are_hollow
    tree, heights = scene.tree(), np.abs(sources["height"])
    reach = _DISTINCT[0] * scene.plan.tables.fwhm
    nearest = tree.query(tree.data[rows], 3**ndim, distance_upper_bound=reach)[1]
    rows = rows[np.append(heights * is_point, 0)[nearest].max(axis=1) < 2 * heights[rows]]
    image = (
        scene.patch.residual[0] + source_model(scene.templates, scene.patch, sources[is_point])[0]
    )
    own = sources[rows]
    steps = np.multiply.outer(_PEAK_RADII, scene.plan.bank.directions)
    places = scene.positions(own) + steps[..., np.newaxis, :] * own["fwhm"][:, np.newaxis]
    sides = interpolated(image, places.reshape(-1, ndim)).reshape(places.shape[:-1]).mean(axis=1)
    # Single pixels are noisy, so a faint point gets the benefit of 2σ.
    rises = (interpolated(image, scene.positions(own)) - sides) * np.sign(own["height"])
    contrasts = (rises + 2 * _pixel_noises(scene, own)) / heights[rows]
    are_hollow[rows] = contrasts.min(axis=1).max(axis=0) < _LEAST_CONTRAST
    return are_hollow
