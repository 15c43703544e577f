"""The peaks that are neither cosmic rays nor saturated, each with the Gaussian that fits it."""

import math

import numpy as np

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine import tuning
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

#: ``shape`` is (ln FWHM, e₁, e₂) and ``error`` that of each. ``position`` is in the block, and
#: ``top`` is the highest pixel near the centre.
CANDIDATE = np.dtype(
    [("block", int), ("position", float, 2), ("shape", float, 3)]
    + [(name, float) for name in ("height", "error", "snr", "top")]
)

# A Gaussian is fitted within this radius of a level's pixels, in this many steps.
_FIT_RADIUS, _FIT_STEPS = 5.1, 8
_LAYOUT = Layout.of([_FIT_RADIUS], [1])

# Saturated stars reach within this share of one ceiling, and yet their sizes differ by this much in
# ln FWHM. Stars are trusted up to this share of it, since detectors bend before they clip.
_AT_CEILING, _SATURATED_SPREAD, _LINEAR_SHARE = 0.12, 0.1, 0.7

# The widest of them reach at most this share of the height of the Gaussian that fits them.
_FLAT_TOP = 0.93


def find_candidates(values: Array, signs: tuple[int, ...]) -> tuple[Array, Array, int]:
    """Return the `CANDIDATE` peaks of (block, y, x) values, and the sign that has the most.

    Between them come the block, the position and the strength of every peak, fitted or not.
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
    """Return the strongest usable peaks, and some of the rest, whose sizes no saturation widens."""
    rows, most = np.flatnonzero(is_usable), tuning.PSF_CANDIDATES
    fair = np.count_nonzero(peaks["snr"][rows] > tuning.PSF_FAIR_SNR)
    rest = np.linspace(most, fair - 1, int(np.clip(fair - most, 0, most // 4))).astype(int)
    return np.concatenate([rows[:most], rows[rest]])


def _ceiling(found: Array) -> float:
    """Return the level at which many stars saturate, or infinity. A few are outliers anyway."""
    highest = found["top"].max(initial=0)
    level = found[found["top"] > (1 - _AT_CEILING) * highest]
    if len(level) < tuning.LEAST_STARS or highest < tuning.PSF_FAIR_SNR:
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
    # Twice the noise is added, so that it makes no star look sharp.
    sides = np.maximum(cutouts + 2, 0)
    least = np.fmin(
        sides[rows, y - 1, x] * sides[rows, y + 1, x], sides[rows, y, x - 1] * sides[rows, y, x + 1]
    )
    limit = 2 ** (-4 / tuning.NARROWEST_STAR**2) * cutouts[rows, y, x]
    return np.asarray(np.sqrt(least) < limit)


def _fitted(levels: list[Level], peaks: Array, tops: Array, chosen: Array, sign: int) -> Array:
    """Fit a Gaussian to each chosen peak in its own level, and return those that it describes."""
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
    # Equal weights give bright and faint stars one size. The taper spares them their neighbours.
    weights = stars.has_data * np.exp(-np.square(_LAYOUT.offsets / (0.8 * _FIT_RADIUS)).sum(axis=1))
    for step in range(_FIT_STEPS):
        fit = stars.linearise(Model(), N_PARAMETERS)
        normal, gradient = normal_equations(fit, weights)
        # The damping keeps a faint peak round until its pixels say otherwise.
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
        (found["snr"] > tuning.PSF_LEAST_SNR)
        & (np.abs(parameters[:, CENTRE]).max(axis=1) < 2)
        & (np.abs(steps[:, SHAPE]).max(axis=1) < 0.05)
        & (np.abs(parameters[:, SHAPE]) < (2, 0.8, 0.8)).all(axis=1)
        & (minor > math.log(0.9 * tuning.NARROWEST_STAR))
        & (seen > 0.75)
    )
    return np.asarray(found[is_good])


def _unblurred(shapes: Array, sides: Array) -> Array:
    """Return shapes in the image's pixels, without the blur of the pyramid's smoothing."""
    inverses = np.linalg.inv(rounding_matrices(shapes))
    squares, axes = np.linalg.eigh(inverses @ inverses)
    # The smoothing has added a variance of (side² - 1) / 6, and a FWHM² is 5.545 variances.
    sides = sides[:, np.newaxis] ** 2
    logs = np.log(np.maximum(squares * sides - 5.545 * (sides - 1) / 6, 0.25)) / 2
    matrices = np.einsum("nij,nj,nkj->nik", axes, logs, axes)
    down, along = matrices[:, 0, 0], matrices[:, 1, 1]
    return np.transpose([(down + along) / 2, (down - along) / 2, matrices[:, 0, 1]])
