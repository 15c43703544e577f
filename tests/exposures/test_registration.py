"""Lists of stars are matched, whatever the camera did."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nights import View

from saf_photutils.exposures.frames import Inspection
from saf_photutils.exposures.registration import register
from saf_photutils.exposures.times import Timing
from saf_photutils.finders.geometry.grid import Geometry

SIDE = 1000


def seen(xy, rng, count=300):
    """Return the first stars on the frame, with errors in their places and their order."""
    xy = xy[((xy > 0) & (xy < SIDE)).all(axis=1)][:count]
    xy = xy[np.argsort(np.arange(1, len(xy) + 1) * rng.lognormal(0, 0.1, len(xy)))]
    peaks = np.zeros(len(xy), [("position", float, 2), ("snr", float)])
    peaks["position"], peaks["snr"] = rng.normal(xy[:, ::-1], 0.1), 50
    return Inspection(peaks, 3.0, Geometry(None, (SIDE, SIDE)), None, Timing(), np.nan)


def worst_miss(stars, view, rng, count=300):
    reference = seen(stars, rng, count)
    transform = register(reference, seen(view(stars, SIDE), rng, count))
    ours = reference.peaks["position"]
    truth = view(ours[:, ::-1], SIDE)[:, ::-1]
    return np.abs(transform(ours) - truth)[((truth > 0) & (truth < SIDE)).all(axis=1)].max()


@settings(max_examples=8)
@given(
    st.builds(
        View,
        st.tuples(st.floats(-300, 300), st.floats(-300, 300)),
        st.floats(0, 360),
        st.floats(0.5, 2),
        st.booleans(),
    )
)
def test_any_similarity_is_found(view):
    rng = np.random.default_rng(0)
    assert worst_miss(rng.uniform(-SIDE, 2 * SIDE, (2000, 2)), view, rng, 120) < 0.3


def test_a_lens_distortion_is_followed_into_the_corners():
    rng, view = np.random.default_rng(1), View((40, -25), 70, distortion=0.01)
    assert worst_miss(rng.uniform(0, SIDE, (300, 2)), view, rng) < 0.3


@pytest.mark.parametrize(("count", "degrees"), [(1, 0), (2, 0), (3, 180), (5, 40)])
def test_a_few_stars_are_enough(count, degrees):
    rng = np.random.default_rng(count)
    assert worst_miss(rng.uniform(250, 750, (count, 2)), View((30, 20), degrees), rng) < 0.6


@pytest.mark.parametrize(("count", "spread"), [(6, 400), (40, 400), (200, 25)])
def test_another_field_is_refused_even_if_both_are_clusters(count, spread):
    rng = np.random.default_rng(count)
    assert register(*(seen(rng.normal(500, spread, (count, 2)), rng) for _ in "ab")) is None
