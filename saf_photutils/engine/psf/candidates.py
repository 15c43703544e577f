"""Find candidate stars, peaks that are neither cosmic rays nor saturated, and fit Gaussians."""

import math

import numpy as np

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine.psf import limits
from saf_photutils.engine.psf.blocks import cut_out
from saf_photutils.engine.psf.model import Model, rounding_matrices
from saf_photutils.engine.psf.peaks import (
    LEVEL_FWHM,
    WHITE_RESPONSE,
    Level,
    pyramid,
    strongest_peaks,
)
from saf_photutils.engine.psf.stars import (
    CENTRE,
    HEIGHT,
    N_PARAMETERS,
    SHAPE,
    SIZE,
    Layout,
    Stars,
    normal_equations,
    solve,
)

#: A peak with its fitted Gaussian. ``shape`` is (ln FWHM, e₁, e₂), and ``error`` is the r.m.s. of
#: their three errors. ``position`` is (y, x) in the block, and ``top`` is the value of the highest
#: pixel near the centre.
CANDIDATE = np.dtype(
    [("block", int), ("position", float, 2), ("shape", float, 3)]
    + [(name, float) for name in ("height", "error", "snr", "top")]
)

# A Gaussian is fitted within this radius, in pixels of the peak's pyramid level, in this many
# steps.
_FIT_RADIUS, _FIT_STEPS = 5.1, 8
_LAYOUT = Layout.of([_FIT_RADIUS], [1])

# Stars are saturated if their highest pixels are within the first fraction of one level, and yet
# their ln FWHM spans more than the second number. Only stars below the third fraction of that level
# are then used, since detectors become non-linear before they clip.
_AT_CEILING, _SATURATED_SPREAD, _LINEAR_SHARE = 0.12, 0.1, 0.7

# The widest saturated stars must be flat-topped: highest pixel / fitted height is below this.
_FLAT_TOP = 0.93


def find_candidates(values: Array, signs: tuple[int, ...]) -> tuple[Array, Array, int]:
    """Find the peaks in (block, y, x) ``values``, and return three things.

    They are the `CANDIDATE` records of the peaks that a Gaussian fits; a (block, y, x, strength)
    row for every peak, fitted or not; and the peaks' sign, which is the one of ``signs`` with the
    greater Σ (S/N)². The strength is the S/N that the peak would have on white noise.
    """
    levels = pyramid(values)
    peaks, sign = strongest_peaks(levels, signs)
    pixels = peaks["place"][:, 1:] << peaks["level"][:, np.newaxis]
    around = sign * cut_out(values, peaks["place"][:, 0], pixels, lattice(range(-3, 4), 2))
    around = around.reshape(-1, 7, 7)
    tops = np.nan_to_num(around[:, 2:5, 2:5]).max(axis=(1, 2))
    is_usable = (peaks["level"] > 0) | ~_are_sharp(around)
    found = _fitted(levels, peaks, tops, _chosen(peaks, is_usable), sign)
    ceiling = _ceiling(found)
    if math.isfinite(ceiling):
        is_usable &= tops < _LINEAR_SHARE * ceiling
        linear = _fitted(levels, peaks, tops, _chosen(peaks, is_usable), sign)
        found = linear if len(linear) else found
    every = np.column_stack([peaks["place"][:, 0], pixels, peaks["match"]])
    return found, every, sign


def _chosen(peaks: Array, is_usable: Array) -> Array:
    """Return the indices of the peaks to fit: the strongest usable ones, and some fainter ones.

    The fainter ones show the stars' size even if all the strongest are widened by saturation.
    """
    rows, most = np.flatnonzero(is_usable), limits.PSF_CANDIDATES
    fair = np.count_nonzero(peaks["snr"][rows] > limits.PSF_FAIR_SNR)
    rest = np.linspace(most, fair - 1, int(np.clip(fair - most, 0, most // 4))).astype(int)
    return np.concatenate([rows[:most], rows[rest]])


def _ceiling(found: Array) -> float:
    """Return the level at which many of the candidates saturate, or infinity.

    A few saturated stars need no level, since their shapes are rejected as outliers.
    """
    highest = found["top"].max(initial=0)
    level = found[found["top"] > (1 - _AT_CEILING) * highest]
    if len(level) < limits.LEAST_STARS or highest < limits.PSF_FAIR_SNR:
        return math.inf
    sizes = level["shape"][:, 0]
    wide = level[sizes >= np.quantile(sizes, 0.75)]
    are_flat = np.median(wide["top"] / wide["height"]) < _FLAT_TOP
    return float(highest) if are_flat and np.ptp(sizes) > _SATURATED_SPREAD else math.inf


def _are_sharp(cutouts: Array) -> Array:
    """Return which peaks fall faster along an axis than any star, as cosmic rays do.

    For a Gaussian, √(left · right) / centre = 2^(-4 / FWHM²) wherever it lies in the pixel.
    """
    rows = np.arange(len(cutouts))
    cutouts = cutouts - np.sort(cutouts.reshape(len(rows), 49))[:, 16, None, None]
    y, x = np.divmod(np.nan_to_num(cutouts[:, 2:5, 2:5]).reshape(len(rows), 9).argmax(axis=1), 3)
    y, x = y + 2, x + 2
    # Add 2σ to the neighbours, so that noise does not make a star look sharp.
    sides = np.maximum(cutouts + 2, 0)
    least = np.fmin(
        sides[rows, y - 1, x] * sides[rows, y + 1, x], sides[rows, y, x - 1] * sides[rows, y, x + 1]
    )
    limit = 2 ** (-4 / limits.NARROWEST_STAR**2) * cutouts[rows, y, x]
    return np.asarray(np.sqrt(least) < limit)


def _fitted(levels: list[Level], peaks: Array, tops: Array, chosen: Array, sign: int) -> Array:
    """Fit an elliptical Gaussian to each chosen peak, and return the good fits as `CANDIDATE`.

    Each peak is fitted in the level of the pyramid in which it was found.
    """
    peaks, found = peaks[chosen], np.empty(len(chosen), CANDIDATE)
    if len(chosen) == 0:
        return found
    place, cutouts = peaks["place"], np.empty((len(peaks), len(_LAYOUT.pixels)))
    noise = np.empty(len(peaks))
    for number, level in enumerate(levels):
        rows = peaks["level"] == number
        cutouts[rows] = sign * cut_out(level.image, place[rows, 0], place[rows, 1:], _LAYOUT.pixels)
        noise[rows] = level.noise[place[rows, 0]] / WHITE_RESPONSE[0]
    parameters = np.zeros((len(peaks), N_PARAMETERS))
    parameters[:, HEIGHT] = 4 * peaks["snr"] * noise * WHITE_RESPONSE[0]
    parameters[:, SIZE] = math.log(1.2 * LEVEL_FWHM)
    stars = Stars.of(_LAYOUT, np.arange(len(peaks)), place[:, 1:], cutouts, parameters)
    # The weights ignore brightness, so that bright and faint stars give the same size. Their
    # Gaussian taper reduces the influence of neighbours.
    weights = stars.has_data * np.exp(-np.square(_LAYOUT.offsets / (0.8 * _FIT_RADIUS)).sum(axis=1))
    for step in range(_FIT_STEPS):
        fit = stars.linearise(Model(), N_PARAMETERS)
        normal, gradient = normal_equations(fit, weights)
        # A prior of 0 ± 0.3 on e₁ and e₂ keeps faint peaks round. The size is only damped.
        np.einsum("npp->np", normal)[:, SHAPE] += np.square(noise / 0.3)[:, np.newaxis]
        gradient[:, SIZE + 1 :] -= np.square(noise / 0.3)[:, np.newaxis] * parameters[:, SIZE + 1 :]
        steps = solve(normal, gradient) * (0.7 if step > 3 else 1)
        stars.move(steps)
        parameters[:, SHAPE] = np.clip(parameters[:, SHAPE], (-0.5, -0.9, -0.9), (2.2, 0.9, 0.9))
    scatter = np.sum(weights * fit.residual**2, axis=1) / (weights.sum(axis=1) + 1e-9)
    variances = np.einsum("npp->np", np.linalg.inv(normal))[:, SHAPE].mean(axis=1)

    sides = 2.0 ** peaks["level"]
    found["top"] = tops[chosen]
    found["block"], found["position"] = place[:, 0], stars.positions * sides[:, np.newaxis]
    found["shape"] = _unblurred(parameters[:, SHAPE], sides)
    shrinkage = np.exp(2 * (parameters[:, SIZE] - found["shape"][:, 0])) * sides**2
    found["height"] = parameters[:, HEIGHT] * shrinkage
    found["error"] = np.sqrt(variances * np.maximum(scatter, noise**2))
    found["snr"] = (
        parameters[:, HEIGHT] * np.sqrt(np.sum(stars.has_data * fit.values**2, 1)) / noise
    )
    minor = found["shape"][:, 0] - np.hypot(*found["shape"][:, 1:].T)
    seen = np.sum(stars.has_data * fit.values, axis=1) / (fit.values.sum(axis=1) + 1e-30)
    is_good = (
        (found["snr"] > limits.PSF_LEAST_SNR)
        & (np.abs(parameters[:, CENTRE]).max(axis=1) < 2)
        & (np.abs(steps[:, SHAPE]).max(axis=1) < 0.05)
        & (np.abs(parameters[:, SHAPE]) < (2, 0.8, 0.8)).all(axis=1)
        & (minor > math.log(0.9 * limits.NARROWEST_STAR))
        & (seen > 0.75)
    )
    return np.asarray(found[is_good])


def _unblurred(shapes: Array, sides: Array) -> Array:
    """Return (ln FWHM, e₁, e₂) in the image's pixels, corrected for the pyramid's smoothing.

    ``shapes`` are in the pixels of each peak's level, which are ``sides`` image pixels wide.
    """
    inverses = np.linalg.inv(rounding_matrices(shapes))
    squares, axes = np.linalg.eigh(inverses @ inverses)
    # The smoothing has added a variance of (side² - 1) / 6, and FWHM² = 5.545 σ².
    sides = sides[:, np.newaxis] ** 2
    logs = np.log(np.maximum(squares * sides - 5.545 * (sides - 1) / 6, 0.25)) / 2
    matrices = np.einsum("nij,nj,nkj->nik", axes, logs, axes)
    down, along = matrices[:, 0, 0], matrices[:, 1, 1]
    return np.transpose([(down + along) / 2, (down - along) / 2, matrices[:, 0, 1]])
