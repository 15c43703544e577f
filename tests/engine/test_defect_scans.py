"""The compiled scans for defects, against slow reference implementations."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenes import noise, stars

from saf_photutils.engine.core.scans import sharp_excesses, strongest_runs

sides, seeds = st.integers(1, 20), st.integers(0, 1000)


def slow_runs(scores, slopes, threshold):
    height, width = scores.shape
    rows, runs = np.arange(height), []
    for slope, intercept in product(slopes, range(-height, width + height)):
        columns = intercept + np.floor(slope * rows + 0.5).astype(int)
        is_inside = (columns >= 0) & (columns < width)
        line = np.where(is_inside, scores[rows, columns.clip(0, width - 1)], -np.inf)
        best = max((line[a : b + 1].sum(), a, b) for a in rows for b in rows[a:])
        if best[0] > threshold:
            runs.append((slope, intercept, *best[1:], best[0]))
    return np.reshape(runs, (-1, 5))


@given(sides, sides, seeds)
def test_strongest_runs(height, width, seed):
    scores, slopes = noise((height, width), seed).astype("f4"), np.array([-1, -0.3, 0, 0.7])
    assert_allclose(strongest_runs(scores, slopes, 1.5), slow_runs(scores, slopes, 1.5), atol=1e-4)


def slow_excess(values, at, stride, a, b, ratios, window, sign, snr, is_growing):
    """Return the excess for one pair of flanks, with a noise of 1 and a PSF error of 5%."""

    def interpolated(at, a, b):
        return sign * (b * values[at - a * stride] + a * values[at + b * stride]) / (a + b)

    value, under, base = sign * values[at], interpolated(at, a, b), interpolated(at, a + 1, b + 1)
    if np.isnan(under):
        return np.nan
    excess, weights = value - under, (a * a + b * b) / (a + b) ** 2
    ratio, narrowest = ratios ** (a * b)

    others = at + window
    own, opposite = sign * values[others], sign * values[at - window]
    levels = np.where(np.isnan(opposite), own, (own + opposite) / 2)
    levels, excesses = np.sort(levels[~np.isnan(levels)]), np.abs(own - interpolated(others, a, b))
    others, excesses = others[~np.isnan(excesses)], np.sort(excesses[~np.isnan(excesses)])
    lowest = levels[len(levels) // 16]
    highest = np.min([values[others + steps * stride] for steps in (-a, 0, b)], axis=0).max()
    variance = max((excesses[len(excesses) // 2] / 0.6745) ** 2, 1 + weights)
    variance += (0.05 * max(highest - sign * lowest, 0)) ** 2

    sky, has_slack = min(lowest, under) + 1, a * b == 1 or is_growing
    error = np.sqrt(variance * (ratio**2 + weights) / (1 + weights))
    is_sharp = (
        excess > snr * np.sqrt(variance)
        and value - max(sign * values[[at - a * stride, at + b * stride]]) > excess / 3
        and not under - base > max(narrowest * (value - base), 1)
        and under - sky <= max(narrowest * (value - sky), 1 if has_slack else -np.inf)
        and narrowest * (value - sky) > (0 if has_slack else 2)
        and ratio * (value - sky) - (under - sky) > snr / 2 * error
    )
    return excess if is_sharp else 0.0


@given(seeds, st.sampled_from([-1, 1]), st.booleans())
def test_sharp_excesses(seed, sign, is_growing):
    rng, shape = np.random.default_rng(seed), (40, 40)
    image = noise(shape, seed) + stars(rng.uniform(10, 30, (2, 2)), 100, 3, shape)
    pixels = rng.integers(12, 27, (12, 2)) @ [40, 1]
    pixels = np.r_[pixels, pixels[:4] + 1, image.argmax().clip(500, 1100)]
    image.flat[pixels[:-1]] += sign * 10 ** rng.uniform(0.5, 2.5, 16)
    image[rng.random(shape) < 0.03] = np.nan
    values, strides = image.astype("f4").ravel(), np.array([40, 1])
    ratios, steps = np.array([[0.66, 0.4], [0.6, 0.3]]), np.arange(-6, 7, 2)
    window, ones = np.add.outer(40 * steps, steps).ravel(), np.ones(len(pixels))
    fast = sharp_excesses(
        values, strides, pixels, ones, ratios, window, sign, 2, 5, 0.05, is_growing
    )
    for (row, at), axis in product(enumerate(pixels), range(2)):
        settings = ratios[axis], window, sign, 5, is_growing
        slow = [
            slow_excess(values.astype(float), at, strides[axis], a, b, *settings)
            for a, b in product((1, 2), repeat=2)
        ]
        assert_allclose(fast[row, axis], slow[0] if slow[0] > 0 else np.fmax.reduce(slow))


@pytest.mark.parametrize(
    "changes",
    [
        {"values": np.zeros(0, "f4")},
        {"noise": np.ones(2)},
        {"ratios": np.ones((1, 2))},
        {"pixels": np.array([2**62])},
        {"reach": 0},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_what_cannot_be_indexed_is_refused(changes):
    arguments = {
        "values": np.zeros(99, "f4"),
        "strides": np.array([9, 1]),
        "pixels": np.array([50]),
        "noise": np.ones(1),
        "ratios": np.ones((2, 2)),
        "window": np.arange(-3, 4),
        "reach": 1,
    }
    with pytest.raises(ValueError, match="out of range"):
        sharp_excesses(**arguments | changes, sign=1, snr=6, psf_error=0, is_growing=False)


@pytest.mark.parametrize(("slope", "threshold"), [(1.5, 1), (np.nan, 1), (0, -1)])
def test_a_line_that_may_leave_its_buffer_is_refused(slope, threshold):
    with pytest.raises(ValueError, match="slopes"):
        strongest_runs(np.zeros((5, 5), "f4"), np.array([slope], float), threshold)
