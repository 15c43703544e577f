"""Fluxes, their errors and their limits, from the engine's amplitudes."""

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import Columns
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.job.request import flux_per_amplitude, pixels_per_source
from saf_photutils.finders.settings.constructor import snr_cut

# The relative step in scale for the finite difference d ln(flux) / d ln(scale).
_SLOPE_STEP = 0.01

# The cap on the log-variance in `_trade_inflation`. Beyond it, the range of the searched scales
# limits the scatter, and not the noise.
_LARGEST_TRADE = 0.1


def with_derived(job: Job, columns: Columns) -> Columns:
    """Return the columns with the best scale's ``snr``, ``n_scales``, and fluxes with errors.

    Where the scale is fitted, the amplitude and the flux are corrected for the bias of that fit,
    and ``flux_err`` includes the scale's error and its covariance with the amplitude.
    """
    signs = np.where(columns["amplitude"] < 0, -1.0, 1.0)
    strengths = columns["snr"] * signs[:, np.newaxis]
    best = strengths.max(axis=1)
    passes = strengths >= (snr_cut(job.settings) or 0)
    if "threshold" in columns:
        # A scale passes if height * (S/N at that scale) / (best S/N) >= threshold.
        heights = np.abs(columns["height"]) * columns.get("exposure", 1)
        passes &= (
            heights[:, None] * strengths >= (np.maximum(columns["threshold"], 0) * best)[:, None]
        )

    if "model_snr" in columns:
        passes |= _passes_as_best_model(job, columns)[:, np.newaxis]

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
    """Return the factor that corrects the linearised flux variance for the scale's posterior.

    It is the flux's mean squared error over the nodes (trial scales, with posterior weights),
    divided by the linearised variance. ``ratios``, of shape (source, node), is the flux per unit
    amplitude at each node over that at the reported scale. ``growth`` is d ln(flux per unit
    amplitude) / d ln(scale).
    """
    fixed = columns["fixed_err"][:, np.newaxis]
    fluxes = ratios * columns["node_amplitudes"] * columns["amplitude"][:, np.newaxis]
    errors = ratios * columns["node_gains"] * fixed
    squares = np.square(fluxes - amplitudes[:, np.newaxis]) + np.square(errors)
    drift = (growth + columns["ridge_slope"]) * amplitudes * columns["log_scale_err"]
    linear = fixed[:, 0] ** 2 + columns["scale_is_free"] * drift**2
    return np.asarray(np.sum(columns["node_weights"] * squares, axis=1) / linear)


def gaussian_upper_limits(columns: Columns, sigmas: float, sign: int | str) -> Array:
    """Return upper limits on |flux|, where χ² is ``sigmas``² above its least allowed value.

    With F the flux, counted positive for the sign sought, and σ its error, the limit is F +
    √(min(F, 0)² + (``sigmas`` σ)²).
    """
    fluxes = np.abs(columns["flux"]) if sign == "both" else int(sign) * columns["flux"]
    return np.asarray(fluxes + np.hypot(np.minimum(fluxes, 0), sigmas * columns["flux_err"]))


def _passes_as_best_model(job: Job, columns: Columns) -> Array:
    """Return which sources pass the cuts with their fitted size and colours."""
    passes = np.abs(columns["model_snr"]) > (snr_cut(job.settings) or 0)
    if "threshold" in columns:
        heights = np.abs(columns["model_height"]) * columns["dilution"] * columns.get("exposure", 1)
        passes &= heights >= columns["threshold"]
    return np.asarray(passes)


def _trade_inflation(columns: Columns, power: Array | float) -> Array:
    """Return the factor by which fitting the scale biases amplitude · scale^power upwards.

    Amplitude and scale are correlated, and the resulting error is symmetric in the logarithm of
    that product. With v its variance, the mean is high by 1 + v / 2.
    """
    spread = columns["amplitude"] * columns["log_scale_err"]
    deviation = np.divide(
        columns["scale_covariance"], spread, out=np.zeros(len(spread)), where=np.abs(spread) > 0
    )
    variance = np.minimum(np.square(deviation + power * columns["log_scale_err"]), _LARGEST_TRADE)
    return np.asarray(1 + variance * columns["scale_is_free"] / 2)
