"""Estimate an image's noise level and kind of data from a sample of its unfiltered pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.pixels import Pixels, constant_regions, read_pixels

# The noise assumed for a noise-free image, as a fraction of its range of values. Lower turns the
# templates' own small errors into sources; higher loses faint sources beside bright ones.
NOISE_FLOOR = 1e-4

# A pixel whose error exceeds this multiple of the typical error is treated as missing, since error
# maps mark gaps with huge values. A lower limit discards shallow sky.
WORST_ERROR = 100.0

# Noise has as many local minima as maxima; sources alone do not. A smooth image counts as
# noise-free if the ratio of the rarer to the commoner is below this.
_LEAST_BALANCE = 0.25

# Integer data may be sparse counts if the fraction of its non-zero pixels that are followed by a
# zero exceeds half of this.
_SPARSE_SHARE = 0.4

# Counts have Poisson scatter if their variance over their mean is within this of 1. Less refuses
# photons that share their charge with a neighbour; more accepts noise that was clipped at zero.
_DISPERSION_TOLERANCE = 0.3

# The greatest fraction of non-zero counts that may be non-integer, as after interpolating a few.
_FRACTIONAL_SHARE = 0.2

# A given background is too low if the pixels with counts outnumber its prediction by this factor.
# Lower suspects fields full of sources; higher lets a wrong background flood the catalogue.
_UNEXPECTED_COUNTS = 3.0

# A flicker is a pixel one quantisation step from its two equal neighbours. The noise is taken to be
# below that step if there are this many flickers (fewer could be sources), and this fraction of
# them are isolated (with a lower fraction, the noise can be measured as usual).
_LEAST_FLICKERS, _CALM_SHARE = 10, 0.75

# The number of pixels sampled for a statistic. Fewer make it noisy; more only slow the median.
_MAX_SAMPLES = 30_000


@dataclass(frozen=True)
class Calibration:
    """The normalisation of each band, and the kind of data. Each array has one value a band."""

    #: The engine's unit: the value of data / exposure that is scaled to 1.
    units: Array
    #: A first estimate of a pixel's standard deviation, in the same unit as ``units``.
    noise: Array
    #: The typical `rate_error` and exposure, at which the noise spectrum applies.
    errors: Array
    exposures: Array
    is_noisy: bool
    is_counts: bool
    looks_like_counts: bool
    #: Whether the given background predicts far fewer counts than the image holds.
    lacks_background: bool = False

    def before_blur(self, deviation: float) -> "Calibration":
        """Return the calibration of the white noise before resampling smoothed it.

        ``deviation`` is the σ of the Gaussian smoothing, in pixels.
        """
        # The noise was measured on second differences, whose variance is 6 C(0) - 8 C(1) + 2 C(2)
        # for the autocovariance C.
        lags = np.exp(-np.square(np.arange(3) / (2 * deviation))) / (4 * math.pi * deviation**2)
        factor = math.sqrt(6 / (lags @ [6, -8, 2]))
        return replace(self, units=factor * self.units, noise=factor * self.noise)

    @property
    def masks_constants(self) -> bool:
        """Whether a region of constant value is masked as a gap, rather than taken as empty sky."""
        return self.is_noisy and not self.is_counts and not self.looks_like_counts


def calibrate(frames: list[Frame], *, is_counts: bool) -> Calibration:
    """Return the calibration of an image, from frames that each hold some usable pixels."""
    bands = [
        [read_pixels(frame.bands[i], masks_constants=False) for frame in frames]
        for i in range(len(frames[0].bands))
    ]
    for i, band in enumerate(bands):
        if not any(block.usable(block.raw).size for block in band):
            raise ValueError(f"data[{i}] has no unmasked pixels where the other bands have")
    exposures = np.array([_typical(band, [p.exposure for p in band]) for band in bands])
    if is_counts:
        _check_counts(bands[0])
        units, is_short = 1 / exposures, _lacks_background(bands[0])
        return Calibration(units, units, np.ones(1), exposures, True, True, False, is_short)
    errors = np.array([_typical_error(band) for band in bands])
    bands = [
        [_without_useless(p, error) for p in band]
        for band, error in zip(bands, errors, strict=True)
    ]
    fullest = [max(band, key=_variety) for band in bands]
    looks_like_counts = _is_sparse_counts(fullest[0])
    rounding = [0.0 if looks_like_counts else _rounding_noise(pixels) for pixels in fullest]
    levels = [
        0.0 if coarse else _noise_level(pixels, looks_like_counts)
        for pixels, coarse in zip(fullest, rounding, strict=True)
    ]
    is_noisy = any(level > 0 for level in levels)
    noise = np.array(levels) / exposures
    for i in np.flatnonzero(noise == 0).tolist():
        spread = max(
            float(np.ptp(p.usable(p.signal).astype(float))) for p in bands[i] if _variety(p) >= 0
        )
        floor = max(NOISE_FLOOR * (spread or 1), rounding[i]) / exposures[i]
        noise[i] = floor if fullest[i].error is None else errors[i]
    return Calibration(noise, noise, errors, exposures, is_noisy, False, looks_like_counts)


def rate_error(pixels: Pixels) -> Array | None:
    """Return the error of data / exposure up to a constant factor, or `None` if it is unknown.

    It is error / exposure, or exposure**-0.5 if there is no error map.
    """
    if pixels.exposure is None:
        return pixels.error
    with np.errstate(all="ignore"):
        return pixels.exposure**-0.5 if pixels.error is None else pixels.error / pixels.exposure


def _typical(band: list[Pixels], planes: list[Array | None]) -> float:
    found = [p.typical(plane) for p, plane in zip(band, planes, strict=True) if plane is not None]
    found = sorted(value for value in found if math.isfinite(value))
    return found[len(found) // 2] if found else 1.0


def _typical_error(band: list[Pixels]) -> float:
    """Return the median `rate_error`, ignoring huge values that mark gaps, even if most do."""
    planes = [(pixels, rate_error(pixels)) for pixels in band]
    errors = [_sample(pixels.usable(plane)) for pixels, plane in planes if plane is not None]
    if not errors:
        return 1.0
    ordered = np.sort(np.concatenate(errors))
    count = np.searchsorted(ordered, WORST_ERROR * ordered[len(ordered) // 50], "right")
    return float(ordered[count // 2])


def useless_pixels(pixels: Pixels, typical_error: float) -> Array | None:
    """Return a mask of the pixels whose error is so large that it marks a gap, or `None`.

    Pixels above 10σ are kept, since the photon noise of a bright source can be as large.
    """
    error = rate_error(pixels)
    if error is None or not (useless := error > WORST_ERROR * typical_error).any():
        return None
    if pixels.error is not None:
        useless &= ~(np.abs(pixels.signal) > 10 * pixels.error)
    return np.asarray(useless)


def _without_useless(pixels: Pixels, typical_error: float) -> Pixels:
    if (useless := useless_pixels(pixels, typical_error)) is None:
        return pixels
    return replace(pixels, missing=useless if pixels.missing is None else useless | pixels.missing)


def _variety(pixels: Pixels) -> int:
    """Return about how many usable pixels differ from their neighbour, or -1 if none is usable."""
    if pixels.missing is not None and pixels.missing.all():
        return -1
    rows = (slice(None, None, 4),) * (pixels.raw.ndim - 1)
    differs = pixels.raw[rows][..., 1:] != pixels.raw[rows][..., :-1]
    if pixels.missing is not None:
        differs &= ~pixels.missing[rows][..., 1:] & ~pixels.missing[rows][..., :-1]
    return int(np.count_nonzero(differs))


def _sample(values: Array) -> Array:
    return values[:: values.size // _MAX_SAMPLES + 1]


def _check_counts(band: list[Pixels]) -> None:
    values = np.concatenate([_sample(p.usable(p.raw)) for p in band]).astype(float)
    lowest = min(p.usable(p.raw).min(initial=0) for p in band)
    fractional = np.count_nonzero(np.abs(values - np.rint(values)) > 1e-3)
    problem = None
    if lowest < 0:
        problem = f"negative values, down to {lowest:g}"
    elif fractional > _FRACTIONAL_SHARE * np.count_nonzero(values) or 0 < values.max() < 0.5:
        problem = "values that are not whole numbers"
    if problem:
        raise ValueError(
            f"statistic='poisson' needs counts, but data holds {problem}. Pass the counts "
            "themselves, with background= and exposure= apart, or use statistic='gaussian'"
        )
    if any(p.background is not None and p.usable(p.background).min(initial=0) < 0 for p in band):
        raise ValueError("background is the expected counts, but holds negative values")


def _lacks_background(band: list[Pixels]) -> bool:
    """Return whether far more pixels hold counts than the background μ predicts, Σ(1 - exp(-μ)).

    Occupied pixels are compared, and not total counts, since sources occupy few pixels.
    """
    found = expected = 0.0
    for pixels in band:
        if pixels.background is None:
            return False
        found += np.count_nonzero(pixels.usable(pixels.raw))
        expected -= np.expm1(-pixels.usable(pixels.background).astype(float)).sum()
    return bool(found > _UNEXPECTED_COUNTS * (expected + 10))


def has_scattered_counts(raw: Array, missing: Array | None = None) -> bool:
    """Return whether the data are non-negative integers, with many counts followed by a zero."""
    values = _sample(raw.ravel() if missing is None else raw[~missing])
    if np.count_nonzero(values) < 10 or values.min() < 0 or np.any(values % 1):
        return False
    # Zeros that fill a blank region, or the sky of a noise-free image, seldom follow a count.
    counted = raw[..., :-1] > 0
    if missing is not None:
        counted &= ~missing[..., :-1] & ~missing[..., 1:]
    ends = np.count_nonzero(counted & (raw[..., 1:] == 0))
    return bool(ends > _SPARSE_SHARE / 2 * np.count_nonzero(counted))


def has_poisson_background(raw: Array, missing: Array | None = None) -> bool:
    """Return whether the data are sparse whole counts, with Poisson scatter between the sources.

    For adjacent Poisson counts a and b, (a - b)² / (a + b) has a mean of 1 at any level of the
    background. Only pairs beside an empty pixel are used, which leaves out the sources' slopes.
    """
    if not has_scattered_counts(raw, missing):
        return False
    values = raw.astype(float) if missing is None else np.where(missing, np.nan, raw)
    first, second = values[..., 1:-2], values[..., 2:-1]
    used = ((values[..., :-3] == 0) | (values[..., 3:] == 0)) & (first + second > 0)
    if not used.any() or np.nanmin(values) < 0:
        return False
    # The cap at 5σ keeps a few hot pixels from deciding.
    ratios = np.minimum(np.square(first - second)[used] / (first + second)[used], 25)
    return bool(abs(ratios.mean() - 1) < _DISPERSION_TOLERANCE)


def _is_sparse_counts(pixels: Pixels) -> bool:
    if not has_scattered_counts(pixels.raw, pixels.missing):
        return False
    values = _sample(pixels.usable(pixels.raw))
    return bool(np.median(values[values > 0]) < 3)


def _rounding_noise(pixels: Pixels) -> float:
    """Return the noise σ to assume for data quantised more coarsely than their noise, or else 0."""
    values = pixels.usable(pixels.raw)
    steps = np.diff(values[len(values) // 4 :][:_MAX_SAMPLES].astype(float))
    if np.count_nonzero(steps) in (0, steps.size):
        return 0.0
    step = np.abs(steps[steps != 0]).min()
    is_one = np.abs(steps) < 1.5 * step
    flickers = (is_one & (steps != 0))[:-2] & (steps[1:-1] == -steps[:-2])
    if flickers.sum() < _LEAST_FLICKERS or np.mean(steps[2:][flickers] == 0) < _CALM_SHARE:
        return 0.0
    return float(max(step / math.sqrt(12), math.sqrt(np.mean(steps[is_one] ** 2) / 2)))


def _noise_level(pixels: Pixels, is_sparse: bool) -> float:
    """Return a pixel's standard deviation from second differences, or 0 if there is no noise."""
    constant = None if is_sparse else constant_regions(pixels.raw, pixels.missing)
    values = pixels.signal.astype(float)
    for gap in (pixels.missing, constant):
        if gap is not None:
            values[gap] = np.nan
    lines = np.moveaxis(values, int(np.argmax(values.shape)), -1)
    lines = lines[:: lines.size // _MAX_SAMPLES + 1] if lines.ndim > 1 else lines
    bends = _second_differences(lines, 1)
    if pixels.has_patterns and not is_sparse:
        # A periodic pattern, such as a colour mosaic, cancels at a multiple of its period.
        for wider in (_second_differences(lines, lag) for lag in (2, 12)):
            if 2 * wider.size > bends.size > 0 and 0 < np.median(wider) < 0.8 * np.median(bends):
                bends = wider
    if constant is None and bends.size < np.count_nonzero(np.isfinite(lines)) / 100:
        # If almost no three adjacent pixels are usable, as in interlaced data, skip the gaps.
        bends = np.abs(np.diff(lines[np.isfinite(lines)], 2))
    if not bends.any():
        return 0.0
    if is_sparse:
        largest = np.quantile(bends[bends > 0], 0.99)
        return float(np.sqrt(np.mean(np.minimum(bends, largest) ** 2) / 6))
    typical = float(np.partition(bends, bends.size // 2)[bends.size // 2])
    # For integers with little noise the median is 0, so the mean stands in for it.
    level = (typical or float(bends.mean())) / (0.6745 * math.sqrt(6))
    # Steep slopes hide the local minima of real noise, so only very smooth images are tested.
    is_smooth = constant is not None or typical < 10 * NOISE_FLOOR * bends.max()
    return 0.0 if is_smooth and not _is_balanced(values, level) else level


def _second_differences(lines: Array, lag: int) -> Array:
    """Return the finite values of |v[x - lag] - 2 v[x] + v[x + lag]| along the last axis."""
    slopes = lines[..., lag:] - lines[..., :-lag]
    bends = np.abs(slopes[..., lag:] - slopes[..., :-lag])
    return np.asarray(bends[np.isfinite(bends)])


def _is_balanced(values: Array, level: float) -> bool:
    """Return whether local minima and maxima are both common, as for noise of σ = ``level``."""
    inner = (slice(1, -1),) * values.ndim
    centre = values[inner]
    # Ignore differences within rounding error, or far below the supposed noise.
    slack = max(1e-12 * np.nanmax(np.abs(values)), 0.05 * level)
    dips, bumps = np.ones((2, *centre.shape), bool)
    for axis in range(values.ndim):
        for side in (slice(None, -2), slice(2, None)):
            step = centre - values[(*inner[:axis], side, *inner[axis + 1 :])]
            dips &= step < -slack
            bumps &= step > slack
    fewer, more = sorted(map(np.count_nonzero, (dips, bumps)))
    # Sources of both signs also give minima and maxima, but far fewer than noise does.
    dense = fewer > 0.002 * np.count_nonzero(np.isfinite(centre))
    return bool(fewer >= max(3, _LEAST_BALANCE * more) and dense)
