"""The compiled scans for defects, against slow reference implementations."""

import numpy as np
import pytest
from defects import trail
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenes import noise, stars
from scipy import ndimage

from saf_photutils.engine import tuning
from saf_photutils.engine.core import Canvas, Ridges, SharpPixels, edge_scores, survey_tops

sides, seeds = st.integers(2, 90), st.integers(0, 1000)


def slow_edge_scores(values, count, limit):
    differences = np.diff(values[:-1].astype(float)).clip(-limit, limit)
    runs = np.arange(len(differences)) * count // len(differences)
    sums = np.array([differences[runs == run].sum(axis=0) for run in range(count)])
    sums = np.vstack([sums, sums.sum(axis=0)])
    sums -= sums.mean(axis=1, keepdims=True)
    scatter = np.full((len(sums), 1), np.inf)
    for _ in range(3):
        scatter = 1.28 * np.minimum(np.abs(sums), 2 * scatter).mean(axis=1, keepdims=True)
    is_alone = np.maximum(np.roll(sums, 1, 1) * sums, np.roll(sums, -1, 1) * sums) < 0.5 * sums**2
    is_alone[:, :8] = is_alone[:, -8:] = True
    return (is_alone * np.abs(sums) / scatter).max(axis=0)


@given(st.integers(4, 90), st.integers(4, 90), seeds)
def test_edge_scores(height, width, seed):
    values = noise((height, width + 3), seed).astype("f4")[:, 3:]
    across, down = edge_scores(values, 3, 2, 1.5)
    assert_allclose(across, slow_edge_scores(values, 3, 1.5), atol=1e-3)
    assert_allclose(down, slow_edge_scores(values.T, 2, 1.5), atol=1e-3)


@given(sides, sides, seeds, st.sampled_from([50, 400, np.inf]))
def test_survey_of_tops(height, width, seed, level):
    image = stars(np.random.default_rng(seed).uniform(0, 40, (3, 2)), 500, 4, (height, width))
    values = (image + noise(image.shape, seed)).clip(max=level).astype("f4")
    cross = ndimage.generate_binary_structure(2, 1) ^ np.pad([[True]], 1)
    lowest, highest = ndimage.minimum_filter(values, footprint=cross, mode="nearest"), values.max()
    padded, is_odd = np.pad(values, 2, constant_values=np.inf), np.zeros(values.shape, bool)
    for axis, side in np.ndindex(2, 2):
        before, first, second = (
            np.roll(padded, (2 * side - 1) * step, axis)[2:-2, 2:-2] for step in (-1, 1, 2)
        )
        is_odd |= (before < values) & (np.maximum(first, second) < 0.03 * values)
    is_odd &= values > 0.4 * highest
    is_odd |= (values > 0.6 * highest) & (lowest > 0.95 * values)
    place, is_suspect = survey_tops(values, 1, 10, 0.95, 0.03)
    assert is_suspect == (highest > 10 and (is_odd.any() or np.sum(values == highest) > 1))
    assert values[place] == highest or highest <= 10


@given(st.floats(0, 180), seeds)
def test_the_strongest_hint_lies_on_the_line(degrees, seed):
    light = trail((150, 140), degrees, 1.5, shape=(300, 320))
    hints = Ridges((light + noise(light.shape, seed)).astype("f4"), 3.0, 6.5).hints()
    best = hints[hints["snr"].argmax()]
    middle = (best["start"] + best["stop"]) / 2 - (140, 150)
    assert abs(middle @ [np.cos(np.radians(degrees)), -np.sin(np.radians(degrees))]) < 4


def sharp_pixels(values, band=0, ratios=(0.6, 0.4)):
    bounds = [[0, 0, 0], [1, *values.shape]]
    canvas = Canvas(values[np.newaxis, np.newaxis].astype("f4"), 2, bounds, bounds, np.eye(3))
    settings = tuning.SHARP | {"has_tracks": True, "is_trusted": True, "source_error": 0.03}
    return SharpPixels(canvas, band, np.tile(ratios, (4, 3, 1)), 1.0, 0.0, settings)


@given(sides, sides, seeds)
def test_sharp_pixels_are_those_that_stand_alone(height, width, seed):
    is_odd = np.zeros((height, width), bool)
    is_odd[3:-3:7, 3:-3:7] = True
    values = 0.3 * noise(is_odd.shape, seed) + 40 * is_odd * np.sign(noise(is_odd.shape, seed + 1))
    marked = sharp_pixels(values).everywhere()
    assert sorted(marked["pixel"][:, 1:].tolist()) == np.argwhere(is_odd).tolist()


@pytest.mark.parametrize(
    "call",
    [
        lambda image: edge_scores(image.T, 1, 1, 1.0),
        lambda image: edge_scores(image, 0, 1, 1.0),
        lambda image: edge_scores(image[:1], 1, 1, 1.0),
        lambda image: survey_tops(image[:0], 1, 1, 1, 1),
        lambda image: Ridges(image, np.nan, 6),
        lambda image: Ridges(image.astype(float), 3, 6),
        lambda image: sharp_pixels(image, band=1),
        lambda image: sharp_pixels(image, ratios=[0.5]),
    ],
)
def test_what_cannot_be_indexed_is_refused(call):
    with pytest.raises(ValueError, match=r"needs|width|dtype|band|ratios"):
        call(noise((20, 30)).astype("f4"))
