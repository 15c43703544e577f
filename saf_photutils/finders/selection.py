"""The cuts that decide which of the engine's sources become rows, and in what order."""

import astropy.units as u
import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine import Columns, Outcome, Plan, SourceFlag, Targets, take
from saf_photutils.finders.distortion import seam_copies
from saf_photutils.finders.job import Job
from saf_photutils.finders.request import flux_per_amplitude, is_angle, pixels_per_source

# The relative change of scale over which the flux's slope is taken.
_SLOPE_STEP = 0.01

# Beyond this variance, the ends of the searched scales bound the trade, and not the noise.
_LARGEST_TRADE = 0.1


def found_rows(job: Job, plan: Plan | None) -> tuple[Outcome, Columns, Columns]:
    """Search, and return the outcome, the rows, and the halves of those that lie across a seam."""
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


def with_derived(job: Job, columns: Columns) -> Columns:
    """Add the best S/N, the number of scales that pass, and the flux."""
    signs = np.where(columns["amplitude"] < 0, -1.0, 1.0)
    strengths = columns["snr"] * signs[:, np.newaxis]
    best = strengths.max(axis=1)
    passes = strengths >= (job.settings._n_sigma_cut or 0)
    if "threshold" in columns:
        # A scale passes the threshold if its S/N would reach it at the best scale's noise.
        heights = np.abs(columns["height"]) * columns.get("exposure", 1)
        passes &= (
            heights[:, None] * strengths >= (np.maximum(columns["threshold"], 0) * best)[:, None]
        )

    if "colour_snr" in columns:
        passes |= _passes_in_own_colours(job, columns)[:, np.newaxis]

    def flux(scales: Array) -> Array:
        return flux_per_amplitude(job.settings, job.request.shape, job.geometry, scales)

    scales, amplitudes = columns["scale"], columns["amplitude"]
    factors, inflation = flux(scales), np.ones(len(scales))
    variance = np.square(columns["amplitude_err"])
    if "log_scale_err" in columns:
        growth = np.log(flux(scales * (1 + _SLOPE_STEP)) / factors) / np.log1p(_SLOPE_STEP)
        inflation = _trade_inflation(columns, 0.0)
        amplitudes = amplitudes / _trade_inflation(columns, growth)
        slopes = growth * amplitudes * columns["scale_is_free"]
        variance = (
            variance
            + 2 * slopes * columns["scale_covariance"]
            + np.square(slopes * columns["log_scale_err"])
        )
        if "node_scales" in columns:
            nodes = flux(columns["node_scales"].ravel()).reshape(columns["node_scales"].shape)
            variance *= _nonlinearity(columns, amplitudes, growth, nodes / factors[:, np.newaxis])
    factors = factors * pixels_per_source(job.request.shape, columns["position"])
    heights = job.amplitude_factors(columns["position"])
    renamed = {"total_amplitude": "total_flux", "band_amplitudes": "band_fluxes"}
    fluxes = {
        flux_name + suffix: (columns[name + suffix].T * factors).T
        for name, flux_name in renamed.items()
        for suffix in ("", "_err") * (name in columns)
    }
    if "amplitude_limit" in columns:
        fluxes["flux_upper_limit"] = columns["amplitude_limit"] * factors
    return (
        columns
        | fluxes
        | {
            "amplitude": columns["amplitude"] / inflation * heights,
            "amplitude_err": columns["amplitude_err"] * heights,
            "snr": signs * best,
            "n_scales": np.count_nonzero(passes, axis=1),
            "flux": amplitudes * factors,
            "flux_err": np.sqrt(np.maximum(variance, 0)) * factors,
        }
    )


def _nonlinearity(columns: Columns, amplitudes: Array, growth: Array, ratios: Array) -> Array:
    """Return a flux's mean squared error under the scale's likelihood, over the linearised one.

    ``ratios`` is the flux of unit amplitude at each node, over that at the reported scale, and
    ``growth`` is the slope of that in the logarithms.
    """
    fixed = columns["fixed_err"][:, np.newaxis]
    fluxes = ratios * columns["node_amplitudes"] * columns["amplitude"][:, np.newaxis]
    errors = ratios * columns["node_gains"] * fixed
    squares = np.square(fluxes - amplitudes[:, np.newaxis]) + np.square(errors)
    drift = (growth + columns["ridge_slope"]) * amplitudes * columns["log_scale_err"]
    linear = fixed[:, 0] ** 2 + columns["scale_is_free"] * drift**2
    return np.asarray(np.sum(columns["node_weights"] * squares, axis=1) / linear)


def gaussian_upper_limits(columns: Columns, sigmas: float, sign: int | str) -> Array:
    """Return the absolute flux whose χ² is ``sigmas``² above the least for the sign sought."""
    fluxes = np.abs(columns["flux"]) if sign == "both" else int(sign) * columns["flux"]
    return np.asarray(fluxes + np.hypot(np.minimum(fluxes, 0), sigmas * columns["flux_err"]))


def _passes_in_own_colours(job: Job, columns: Columns) -> Array:
    """Return which sources pass the cuts with the colours that they have."""
    passes = np.abs(columns["colour_snr"]) > (job.settings._n_sigma_cut or 0)
    if "threshold" in columns:
        heights = np.abs(columns["model_height"]) * columns.get("exposure", 1)
        passes &= heights >= columns["threshold"]
    return np.asarray(passes)


def _trade_inflation(columns: Columns, power: Array | float) -> Array:
    """Return the factor by which fitting the scale raises the mean of amplitude · scale^power.

    The errors of that trade are symmetric in the logarithm, so it is 1 + their variance / 2.
    """
    spread = np.abs(columns["amplitude"]) * columns["log_scale_err"]
    deviation = np.divide(
        columns["scale_covariance"], spread, out=np.zeros(len(spread)), where=spread > 0
    )
    variance = np.minimum(np.square(deviation + power * columns["log_scale_err"]), _LARGEST_TRADE)
    return np.asarray(1 + variance * columns["scale_is_free"] / 2)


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
    """Return the sources, and apart from them the lesser halves of those on a projection's seam."""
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
    # Only the brightest in each small cell can stay, so the work does not grow with the distance.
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
