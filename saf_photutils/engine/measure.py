"""The catalogue's values for fitted sources: amplitudes, errors, significances and flags."""

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, groups
from saf_photutils.engine.core.records import COHERENCE
from saf_photutils.engine.flags import SourceFlag
from saf_photutils.engine.model.variation import relative_peaks
from saf_photutils.engine.photometry import Photometry
from saf_photutils.engine.priors import MODELLED_SNR, Priors, as_sigmas, chance_chi2
from saf_photutils.engine.scene import Scene, pairs
from saf_photutils.engine.select import RESOLVED_SNR
from saf_photutils.engine.sizes import axes, extended_axes, psf_ellipses
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.rungs import RUNG_STEP

Columns = dict[str, Array]

# A scale within this many steps of `RUNG_STEP` from a limit is flagged as at that limit, since a
# fit that hits the limit can rebound by 1%.
_AT_END = 0.1

# The distances in FWHM within which an edge and a neighbour are flagged, and the factor on the
# error from which a bright neighbour's misfit is.
_EDGE_DISTANCE, _NEIGHBOUR_DISTANCE, _CLUTTERED = 1.5, 2.0, 1.5

# For a saturated source that the template cannot fit: the relative error of its flux, and the error
# of its position over the FWHM plus the radius of its saturated core.
_UNFITTED_ERRORS = (0.5, 0.05)

# The relative error of sums of Gaussians, for each step from the Gaussian through the tabulated
# Sérsic indices. It was measured on noise-free profiles.
_SERSIC_ERROR = 0.004

# A template that misses more than this share of a source's light misses its flux by half the
# excess. Less widens the errors of bright stars; more understates those of blends and galaxies.
_HARMLESS_MISFIT = 0.005

# The fitted height of a saturated star is trusted up to the first |ln| of its ratio to that which
# its wings imply, and not at all from the second. More lets a fitted halo take the star's flux.
_WING_MISSES = (0.2, 0.7)

# An extended model's flux counts from the first multiple of its cost in Δχ², and in full from the
# second. Less makes the flux jump where the model changes; more loses the light of faint galaxies.
_SURE_EXTENT = (0.5, 2.5)


def take(columns: Columns, rows: Array) -> Columns:
    """Return some rows of every column."""
    return {name: values[rows] for name, values in columns.items()}


def joined(parts: list[Columns]) -> Columns:
    """Return the rows of several sets of the same columns."""
    parts = [part for part in parts if part]
    return {name: np.concatenate([p[name] for p in parts]) for name in (parts[0] if parts else ())}


def measure_sources(
    scene: Scene, indices: Array, *, are_pinned: bool = False, limit_sigma: float = 0.0
) -> Columns:
    """Return the columns of the sources at ``indices``, in the data's unit.

    ``are_pinned`` says that their positions and scales were held fixed. ``limit_sigma`` is the
    significance of the upper limits for counts, or 0 for none.
    """
    plan, bank, ndim = scene.plan, scene.plan.bank, scene.patch.ndim
    found = Photometry(scene, indices, limit_sigma)
    rows, actual, size = found.sought, found.actual, 1 + ndim + bank.has_ladder
    covariance = found.covariance[:, :size, :size]
    magnitudes = np.maximum(np.abs(rows["height"]), 1e-3 * np.sqrt(covariance[:, 0, 0]))
    # A source that fits below the searched scales is reported at the least of them.
    is_below = (rows["steps"] < 0) & (not are_pinned)
    steps = np.where(is_below, 0, rows["steps"])
    shrinkage = _at_least_scale(bank, rows["steps"], is_below)
    gains, slopes = _amplitudes_per_height(bank, steps)
    positions = scene.positions(rows) + scene.patch.tile.start
    gains *= shrinkage / relative_peaks(bank.shape, positions)
    misfits = np.sqrt(found.fits["misfit_chi2"] * found.fits["lone_variance"])
    variance = covariance[:, 0, 0] + np.maximum(misfits - _HARMLESS_MISFIT * magnitudes, 0) ** 2 / 4
    columns: Columns = {}
    if bank.has_ladder:
        is_free = bank.limits[1] > 0 and not are_pinned
        slopes *= is_free & ~is_below
        stretch = is_free * RUNG_STEP / magnitudes
        with_scale = covariance[:, 0, -1] - slopes * covariance[:, -1, -1]
        variance = variance - slopes * (covariance[:, 0, -1] + with_scale)
        columns["scale_is_free"] = (is_free & ~is_below).astype(float)
        columns["log_scale_err"] = np.sqrt(covariance[:, -1, -1]) * stretch
        columns["scale_covariance"] = with_scale * stretch * gains * np.sign(rows["height"])
        if is_free:
            fixed = covariance[:, 0, 0] - covariance[:, 0, -1] ** 2 / covariance[:, -1, -1]
            columns["steps"] = rows["steps"].copy()
            columns["fixed_err"] = np.sqrt(np.maximum(fixed, 1e-6 * covariance[:, 0, 0])) * gains
        if are_pinned:
            columns["fitted_snr"] = found.fitted_snr
    if plan.calibration.is_counts:
        variance = variance + np.maximum(found.added_variances - covariance[:, 0, 0], 0)
        columns |= {"ts": found.ts, "amplitude_limit": found.limits * gains}
    else:
        variance = np.maximum(variance, found.added_variances)
    # The position's errors are those of the best model, whose unknowns are height · shift.
    is_own = actual["is_extended"] | actual["has_colours"]
    own = np.where(
        is_own[:, np.newaxis],
        np.einsum("npp->np", found.own_covariance),
        np.einsum("npp->np", found.covariance),
    )
    shifts = np.where(actual["has_colours"], len(scene.patch.bands), 1)[:, np.newaxis] + np.arange(
        ndim
    )
    deviations = np.sqrt(np.take_along_axis(own, shifts, 1)) * (not are_pinned)
    columns |= {
        "position": positions,
        "position_err": deviations
        / np.where(is_own, np.abs(actual["height"]), magnitudes)[:, np.newaxis],
        "position_correlation": _correlations(found, is_own, shifts),
        "height": found.heights * shrinkage * bank.unit,
        "amplitude": found.heights * gains,
        "amplitude_err": np.sqrt(variance) * gains,
        "scale": bank.to_scales(steps),
        "snr": found.snr,
        "flags": _flags(scene, found, indices, steps, are_pinned=are_pinned),
        "fwhm": rows["fwhm"].copy(),
        "kept": found.kept,
        "reduced_chi2": found.reduced_chi2,
    }
    if rows["core_radius"].any():
        _amend_saturated(scene, rows, columns, are_pinned=are_pinned)
    if plan.fits_sizes or (bank.limits[1] > 0 and all(bank.shape.beams)):
        columns["extent_snr"] = np.maximum(np.sign(rows["height"]) * found.extent_snr, 0)
    if plan.fits_sizes or plan.fits_colours or plan.lists_bands:
        columns |= {
            name: actual[name].copy()
            for name in ("spread", "sersic", "is_extended", "has_colours", "colours", "dilution")
        }
        columns["model_height"] = np.where(is_own, actual["height"] * bank.unit, columns["height"])
        # The S/N of the best model allows for its further parameters.
        freedom = np.where(actual["has_colours"], len(scene.patch.bands), 1)
        gained = found.own_fits["gain"] / found.roughness
        if plan.fits_sizes:
            # On a cloud, a wide source that shows no peak is one of its knots.
            priors, wide = Priors(scene), actual["is_extended"]
            gained[wide] *= np.maximum(1 - priors.cloud_shares(actual[wide]), 1 / MODELLED_SNR**2)
            gained[wide] -= priors.of_extent(actual[wide])
        columns["model_snr"] = (
            is_own * np.sign(actual["height"]) * as_sigmas(gained, freedom).clip(1e-9)
        )
    if plan.fits_sizes:
        columns |= _sizes(scene, found, columns, gains)
    if plan.lists_bands:
        columns |= _bands(scene, indices, columns, gains)
    scene.sources = scene.sources[: np.flatnonzero(scene.sources["is_active"]).max(initial=-1) + 1]
    return columns


def _correlations(found: Photometry, is_own: Array, shifts: Array) -> Array:
    """Return the correlation of the errors of y and x, whose unknowns are the last ``shifts``."""
    rows, (y, x) = np.arange(len(shifts)), shifts[:, [-min(shifts.shape[1], 2), -1]].T
    yy, xy, xx = (
        np.where(is_own, found.own_covariance[rows, i, k], found.covariance[rows, i, k])
        for i, k in ((y, y), (y, x), (x, x))
    )
    return np.asarray(xy / np.sqrt(yy * xx + 1e-300))


def _amend_saturated(scene: Scene, rows: Array, columns: Columns, *, are_pinned: bool) -> None:
    """Give saturated sources at least the saturation level's S/N, and errors if unfitted."""
    saturated = rows["core_radius"] > 0
    noises = np.array([kernel.noise for kernel in scene.plan.bank.kernels])
    levels = scene.noise.local.at(scene.positions(rows[saturated]), rows["fwhm"][saturated])[0]
    least = scene.patch.ceiling / (noises * np.sqrt(levels)[:, np.newaxis])
    columns["snr"][saturated] = np.fmax(columns["snr"][saturated], least)
    columns["kept"][saturated] = 1
    fixed = saturated & rows["is_pinned"] & (not are_pinned)
    # A halo that is fitted as a source of its own can take all the light of a star's wings.
    heights, guesses = rows["height"][saturated], rows["wing_height"][saturated]
    misses = np.abs(np.log(np.abs(heights / guesses)))
    doubts = np.maximum(np.interp(misses, _WING_MISSES, (0, 1)), rows["is_unfitted"][saturated])
    columns["amplitude"][saturated] *= np.abs(guesses / heights) ** doubts
    columns["amplitude_err"][saturated] = np.hypot(
        (1 - doubts) * columns["amplitude_err"][saturated],
        doubts * _UNFITTED_ERRORS[0] * columns["amplitude"][saturated],
    )
    columns["position_err"][fixed] = (
        _UNFITTED_ERRORS[1] * (rows["core_radius"] + rows["fwhm"])[fixed, np.newaxis]
    )


def _sizes(scene: Scene, found: Photometry, columns: Columns, gains: Array) -> Columns:
    psfs = psf_ellipses(scene.plan.bank.shape, columns["position"])
    psfs += np.outer(np.square(2 * found.actual["core_radius"]), [1, 0, 1])
    sizes: Columns = {name: columns[name].copy() for name in ("extent_snr", "flags")} | {
        "total_amplitude": columns["amplitude"].copy(),
        "total_amplitude_err": columns["amplitude_err"].copy(),
        "axes": axes(psfs),
        "axes_err": np.zeros(psfs.shape),
        # The covariance (yy, xy, xx) of the source without the PSF, and that of its errors.
        "intrinsic": found.actual["spread"] * found.actual["is_extended"][:, np.newaxis],
        "intrinsic_covariance": np.zeros((len(psfs), 3, 3), np.float32),
    }
    rows = np.flatnonzero(found.actual["is_extended"])
    if len(rows) == 0:
        return sizes
    sources, n_bands = found.actual[rows], len(scene.patch.bands)
    shape = np.where(sources["has_colours"], n_bands, 1)[:, np.newaxis] + 2 + np.arange(4)
    covariances = found.own_covariance[rows[:, None, None], shape[:, :, None], shape[:, None]]
    sizes["axes"][rows], errors = extended_axes(
        scene.plan.tables.mixtures,
        psfs[rows],
        scene.canvas.psf_cores(sources),
        sources,
        covariances,
    )
    sizes["intrinsic_covariance"][rows] = (covariances[:, :3, :3].T / sources["height"] ** 2).T
    shares = _SERSIC_ERROR * np.minimum(sources["sersic"], 1)[:, np.newaxis] * [1, 1, 0]
    sizes["axes_err"][rows] = np.hypot(errors, shares * sizes["axes"][rows])
    variances = np.where(
        sources["has_colours"], found.own_fits["variance"][rows], found.own_covariance[rows, 0, 0]
    )
    errors = np.hypot(np.sqrt(variances), _SERSIC_ERROR * sources["sersic"] * sources["height"])
    # An extent that barely beats its cost is mostly noise, and adds little to the point's flux.
    evidence = -found.fits["gain"][rows] / Priors(scene).of_extent(sources)
    doubts = np.interp(evidence, _SURE_EXTENT, (1, 0))
    excesses = sources["height"] - found.heights[rows]
    misfits = (found.own_fits["misfit_chi2"] * found.own_fits["lone_variance"])[rows]
    errors = np.sqrt(np.square(errors) + doubts * np.square(excesses / 2) + misfits)
    sizes["total_amplitude"][rows], sizes["total_amplitude_err"][rows] = gains[rows] * [
        sources["height"] - doubts * excesses,
        errors,
    ]
    sizes["extent_snr"][rows] = np.sqrt(np.maximum(-found.fits["gain"][rows], 0))
    sizes["flags"][rows] |= SourceFlag.EXTENDED
    return sizes


def _bands(scene: Scene, indices: Array, columns: Columns, gains: Array) -> Columns:
    """Return the columns from a fit with a free height in each band."""
    bank, n_bands, sources = scene.plan.bank, len(scene.patch.bands), scene.sources[indices]
    rivals = sources.copy()
    rivals["has_colours"] = rivals["is_forced"] = True
    new, covariances = scene.append(rivals), np.zeros((len(indices), n_bands + 6, n_bands + 6))
    scene.sources["most_misfit"][new] = 0
    moves = scene.attempt(
        pairs(indices), pairs(new), np.inf, covariances, n_steps=0, omitted=COHERENCE, is_plain=True
    )
    heights = scene.sources["height"][new, np.newaxis] * scene.sources["colours"][new]
    variances = np.einsum("npp->np", covariances)[:, :n_bands].copy()
    variances[variances > 1e50] = np.nan
    factors = np.outer(gains, bank.weights.ravel() * scene.plan.calibration.units / bank.unit)
    chi2 = np.square(scene.sources["height"][new]) / moves["lone_variance"]
    is_poor = moves["gain"] > np.maximum(
        chance_chi2(RESOLVED_SNR, max(n_bands - 1, 1)), 0.05**2 * chi2
    )
    is_poor |= sources["has_colours"]
    return {
        "band_amplitudes": np.where(np.isnan(variances), np.nan, heights * factors),
        "band_amplitudes_err": np.sqrt(variances) * np.abs(factors),
        "flags": np.where(is_poor, columns["flags"] | SourceFlag.POOR_FIT, columns["flags"]),
    }


def _amplitudes_per_height(bank: FilterBank, steps: Array) -> tuple[Array, Array]:
    """Return g = amplitude / height and -d ln(g) / d step, at scales given in ladder steps."""
    gains, slopes = np.empty((2, len(steps)))
    for index, rows in groups(np.rint(steps).astype(int)):
        constant, linear, square = bank.rung(index).log_height
        offsets = steps[rows] - index
        gains[rows] = bank.unit * np.exp(-constant - offsets * (linear + offsets * square))
        slopes[rows] = linear + 2 * square * offsets
    return gains, slopes


def _at_least_scale(bank: FilterBank, steps: Array, is_below: Array) -> Array:
    """Return the least searched scale's response to unit sources that are narrower, or else 1."""
    heights, below = np.ones(len(steps)), np.flatnonzero(is_below)
    for index, rows in groups(np.rint(steps[below]).astype(int)):
        parabola = bank.rung(index).response(bank.rung(0).matched)
        heights[below[rows]] = np.polyval(parabola[::-1], steps[below[rows]] - index)
    return heights


def _flags(
    scene: Scene, found: Photometry, indices: Array, steps: Array, *, are_pinned: bool
) -> Array:
    patch, rows, highest = scene.patch, found.sought, scene.plan.bank.limits[1]
    local = scene.positions(rows)
    room = patch.tile.edge_distances(local + patch.tile.start)
    is_saturated, has_holes = rows["core_radius"] > 0, found.holes
    if patch.saturated is not None:
        centres = tuple(np.rint(local).astype(int).T)
        is_saturated |= patch.saturated[centres]
        has_holes &= ~is_saturated | patch.lacks_data(centres)
    is_touched = scene.ledger.touches(local, scene.plan.tables.fwhm) & ~is_saturated
    is_cluttered = (found.clutter > _CLUTTERED) & ~(is_saturated | has_holes)
    is_cluttered &= room > _NEIGHBOUR_DISTANCE * rows["fwhm"]
    conditions = {
        SourceFlag.NEAR_EDGE: room + 0.5 < _EDGE_DISTANCE * rows["fwhm"],
        SourceFlag.MASKED_CORE: has_holes | is_touched,
        SourceFlag.BLENDED: _have_neighbours(scene, indices, rows) | is_cluttered,
        SourceFlag.SCALE_LIMIT: (np.minimum(steps, highest - steps) <= _AT_END)
        & (highest > 0 and not are_pinned),
        SourceFlag.POOR_FIT: found.is_poor | is_saturated,
        SourceFlag.SATURATED: is_saturated,
    }
    return np.asarray(sum(int(flag) * holds for flag, holds in conditions.items()), np.int32)


def _have_neighbours(scene: Scene, indices: Array, rows: Array) -> Array:
    """Return which sources have a significant one within `_NEIGHBOUR_DISTANCE`."""
    sources = scene.sources
    is_strong = (
        (sources["snr"] >= RESOLVED_SNR) | sources["is_forced"] | (sources["core_radius"] > 0)
    )
    others = np.flatnonzero(sources["is_active"] & is_strong & ~sources["is_foreign"])
    if len(others) == 0:
        return np.zeros(len(indices), bool)
    tree = KDTree(scene.rounded(scene.positions()[others]))
    distances, nearest = tree.query(
        scene.rounded(scene.positions(rows)), range(1, min(len(others), 4) + 1)
    )
    widths = np.where(sources["is_extended"], scene.plan.tables.fwhm, sources["fwhm"])[
        others[nearest]
    ]
    is_near = distances < _NEIGHBOUR_DISTANCE * (widths + rows["fwhm"][:, np.newaxis]) / 2
    return np.asarray((is_near & (others[nearest] != indices[:, np.newaxis])).any(axis=1))
