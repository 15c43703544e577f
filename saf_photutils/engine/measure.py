"""The catalogue's values for fitted sources: amplitudes, errors, significances and flags."""

import numpy as np

from saf_photutils._arrays import Array, groups
from saf_photutils.engine import tuning
from saf_photutils.engine.colours import as_sigmas, chance_chi2
from saf_photutils.engine.flags import SourceFlag
from saf_photutils.engine.model.design import EXTENDED
from saf_photutils.engine.model.variation import relative_peaks
from saf_photutils.engine.search import Search
from saf_photutils.engine.sizes import axes, extended_axes, psf_ellipses
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.rungs import RUNG_STEP

Columns = dict[str, Array]

# A scale within this many steps of `RUNG_STEP` from a limit is flagged as at that limit, since a
# fit that hits the limit can rebound by 1%.
_AT_END = 0.1


def take(columns: Columns, rows: Array) -> Columns:
    """Return some rows of every column."""
    return {name: values[rows] for name, values in columns.items()}


def joined(parts: list[Columns]) -> Columns:
    """Return the rows of several sets of the same columns."""
    parts = [part for part in parts if part]
    return {name: np.concatenate([p[name] for p in parts]) for name in (parts[0] if parts else ())}


def measure_sources(
    search: Search, indices: Array, *, are_pinned: bool = False, limit_sigma: float = 0.0
) -> Columns:
    """Return the columns of the sources at ``indices``, in the data's unit.

    ``are_pinned`` says that their positions and scales were held fixed. ``limit_sigma`` is the
    significance of the upper limits for counts, or 0 for none.
    """
    bank, ndim = search.plan.bank, search.patch.ndim
    rows, snr, levels = search.scene.measure(indices, limit_sigma)
    size = 1 + ndim + bank.has_ladder
    covariance = rows["covariance"][:, : size**2].reshape(-1, size, size)
    magnitudes = np.maximum(np.abs(rows["height"]), 1e-3 * np.sqrt(covariance[:, 0, 0]))
    # A source that fits below the searched scales is reported at the least of them.
    is_below = (rows["steps"] < 0) & (not are_pinned)
    steps = np.where(is_below, 0, rows["steps"])
    shrinkage = _at_least_scale(bank, rows["steps"], is_below)
    gains, slopes = _amplitudes_per_height(bank, steps)
    positions = search.in_image(rows["position"])
    gains *= shrinkage / relative_peaks(bank.shape, positions)
    heights, variance = rows["height"] + rows["own_height"], covariance[:, 0, 0]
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
            columns["fitted_snr"] = rows["own_snr"].copy()
    columns |= {
        "position": positions,
        "position_err": rows["position_err"][:, -ndim:] * (not are_pinned),
        "height": heights * shrinkage * bank.unit,
        "amplitude": heights * gains,
        "amplitude_err": np.sqrt(variance + np.maximum(rows["own_variance"], 0)) * gains,
        "scale": bank.to_scales(steps),
        "snr": snr,
        "mesh_levels": levels,
        "confusion": search.noise.confusion(positions),
        "nearest_scale": bank.nearest_scale(steps),
        "flags": _flags(search, rows, positions, steps, are_pinned=are_pinned),
    }
    columns |= {
        name: rows[name].copy()
        for name in ("fwhm", "snr_share", "error_share", "kept", "reduced_chi2")
    }
    if search.plan.calibration.is_counts:
        columns |= {"ts": rows["ts"].copy(), "amplitude_limit": rows["upper_limit"] * gains}
    if rows["plateau"].any():
        _amend_saturated(search, rows, columns)
    if search.plan.design.has_extent:
        columns["extent_snr"] = np.maximum(np.sign(rows["height"]) * rows["extent_snr"], 0)
    if search.plan.hypotheses or search.plan.lists_bands:
        sources = search.sources()
        sources = sources[np.searchsorted(sources["index"], indices)]
        columns |= _best_model(search, sources, columns, gains)
        columns["position_err"] *= not are_pinned
    return columns


def _amend_saturated(search: Search, rows: Array, columns: Columns) -> None:
    """Give saturated sources at least the saturation level's S/N, and errors if unfitted."""
    tops, fixed = rows["plateau"] > 0, rows["is_fixed"] > 0
    noises = np.array([kernel.noise for kernel in search.plan.bank.kernels])
    least = search.patch.ceiling / (noises * columns["mesh_levels"][tops])
    columns["snr"][tops] = np.fmax(columns["snr"][tops], least)
    columns["kept"][tops] = 1
    of_flux, of_position = tuning.UNFITTED_ERRORS
    columns["amplitude_err"][fixed] = of_flux * columns["amplitude"][fixed]
    errors = of_position * (rows["plateau"] + rows["fwhm"])[fixed, np.newaxis]
    columns["position_err"][fixed] = errors * (columns["position_err"][fixed] != 0)
    columns["error_share"][fixed] = 0


def _best_model(search: Search, sources: Array, columns: Columns, gains: Array) -> Columns:
    """Return the columns of sizes and colours. ``gains`` is each source's amplitude / height."""
    is_own = (sources["is_extended"] + sources["has_colours"]) > 0
    best = {name: sources[name].copy() for name in ("spread", "cusp", "is_extended", "has_colours")}
    best["model_height"] = np.where(
        is_own, sources["height"] * search.plan.bank.unit, columns["height"]
    )
    dilutions = np.ones(len(sources))
    if EXTENDED in search.plan.hypotheses:
        best |= _sizes(search, sources, columns, gains)
        dilutions = best.pop("dilution")
    if search.plan.lists_bands:
        best |= _bands(search, sources, columns | best, gains, dilutions)
    return best


def _sizes(search: Search, sources: Array, columns: Columns, gains: Array) -> Columns:
    psfs = psf_ellipses(search.plan.bank.shape, columns["position"])
    rows = np.flatnonzero(sources["is_extended"])
    best = {name: columns[name].copy() for name in ("extent_snr", "position_err", "flags")} | {
        "total_amplitude": columns["amplitude"].copy(),
        "total_amplitude_err": columns["amplitude_err"].copy(),
        "axes": axes(psfs),
        "axes_err": np.zeros(psfs.shape),
        "dilution": np.ones(len(psfs)),
    }
    if len(rows) == 0:
        return best
    sources, sizes = sources[rows], search.scene.measure_sizes(sources["index"][rows])
    # Inflate the covariance if the misfit's χ² is well above its degrees of freedom.
    freedom = tuning.MISFIT_FREEDOM
    sizes["covariance"].T[...] *= np.maximum(sizes["misfit"] / freedom - 1.5, 1)
    deviations = np.sqrt(np.einsum("npp->np", sizes["covariance"])[:, :3])
    best["total_amplitude"][rows] = sources["height"] * gains[rows] / sizes["dilution"]
    best["total_amplitude_err"][rows] = deviations[:, 0] * gains[rows] / sizes["dilution"]
    best["position_err"][rows] = deviations[:, 1:] / np.abs(sources["height"])[:, np.newaxis]
    best["axes"][rows], best["axes_err"][rows] = extended_axes(
        search.plan.design.mixtures, psfs[rows], sources, sizes
    )
    # Add the systematic error of approximating a Sérsic profile by Gaussians.
    flux_share, axis_share = tuning.SERSIC_ERRORS
    best["total_amplitude_err"][rows] = np.hypot(
        best["total_amplitude_err"][rows],
        flux_share * sources["cusp"] * best["total_amplitude"][rows],
    )
    shares = axis_share * np.minimum(sources["cusp"], 1)[:, np.newaxis] * [1, 1, 0]
    best["axes_err"][rows] = np.hypot(best["axes_err"][rows], shares * best["axes"][rows])
    best["extent_snr"][rows], best["dilution"][rows] = np.sqrt(sizes["gain"]), sizes["dilution"]
    best["flags"][rows] |= SourceFlag.EXTENDED
    return best


def _bands(
    search: Search, sources: Array, columns: Columns, gains: Array, dilutions: Array
) -> Columns:
    bank, n_bands = search.plan.bank, len(search.patch.bands)
    heights, variances, gain, chi2 = search.scene.measure_bands(sources["index"])
    factors = np.outer(gains, bank.weights.ravel() * search.plan.calibration.units / bank.unit)
    signs = np.sign(sources["height"]) * sources["has_colours"]
    is_poor = gain > np.maximum(
        chance_chi2(tuning.POOR_MISFIT, max(n_bands - 1, 1)), tuning.POOR_SHARE**2 * chi2
    )
    is_poor |= (signs != 0) & (gain > chi2 / 2)
    own_heights = np.where(signs == 0, 1, sources["height"] / dilutions)
    return {
        "band_amplitudes": np.where(np.isnan(variances), np.nan, heights * factors),
        "band_amplitudes_err": np.sqrt(variances) * np.abs(factors),
        "tints": heights / own_heights[:, np.newaxis],
        "colour_snr": signs * as_sigmas(chi2, n_bands),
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
    search: Search, rows: Array, positions: Array, steps: Array, *, are_pinned: bool
) -> Array:
    highest = search.plan.bank.limits[1]
    room = np.minimum(positions, np.array(search.patch.tile.image_shape) - 1 - positions)
    share = tuning.POOR_SHARE
    if search.plan.bank.shape.is_learnt:
        share = max(share, tuning.POOR_SCATTER * search.plan.excess.least_error)
    least_misfit = np.maximum(tuning.POOR_MISFIT, share * rows["plain_snr"])
    patch, local = search.patch, rows["position"][:, -search.patch.ndim :]
    is_saturated, has_holes = rows["plateau"] > 0, rows["holes"] > 0
    if patch.saturated is not None:
        centres = tuple(np.rint(local).astype(int).T)
        is_saturated |= patch.saturated[centres]
        has_holes &= ~is_saturated | patch.lacks_data(centres)
    reach = tuning.CORE["hole_distance"] * search.plan.bank.widths[0]
    conditions = {
        SourceFlag.NEAR_EDGE: room.min(axis=1) + 0.5 < tuning.EDGE_DISTANCE * rows["fwhm"],
        SourceFlag.MASKED_CORE: has_holes | (search.ledger.touches(local, reach) & ~is_saturated),
        SourceFlag.BLENDED: (rows["clearance"] < tuning.NEIGHBOUR_DISTANCE)
        | (rows["clutter"] > tuning.CLUTTERED),
        SourceFlag.SCALE_LIMIT: (np.minimum(steps, highest - steps) <= _AT_END)
        & (highest > 0 and not are_pinned),
        SourceFlag.POOR_FIT: (rows["misfit"] > least_misfit) | is_saturated | (rows["ripples"] > 0),
        SourceFlag.SATURATED: is_saturated,
    }
    return np.asarray(sum(int(flag) * holds for flag, holds in conditions.items()), np.int32)
