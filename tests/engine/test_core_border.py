"""The compiled core refuses arrays that it could not index safely."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import star_field

from saf_photutils import MatchedFinder
from saf_photutils.engine.core import PEAK, SOURCE, Canvas, Scene, subtract_sources

SHAPE = (1, 1, 60, 70)
TRUSTED, INSIDE = [[0, 20, 20], [1, 40, 50]], [[0, 0, 0], [1, 60, 70]]
DESIGN = MatchedFinder(fwhm=3).analyze(star_field()[0])._search.plan.design


def canvas(residual=None, trusted=TRUSTED):
    residual = np.zeros(SHAPE, np.float32) if residual is None else residual
    return Canvas(residual, 2, trusted, INSIDE, np.eye(3))


@pytest.mark.parametrize(
    "residual",
    [np.zeros(SHAPE), np.zeros(SHAPE[1:], "f4"), np.zeros((1, 1, 60, 140), "f4")[..., ::2], [1.0]],
    ids=["type", "axes", "strided", "list"],
)
def test_a_residual_of_the_wrong_layout(residual):
    with pytest.raises(ValueError, match="residual must be a contiguous float32"):
        canvas(residual)


def test_bounds_beyond_the_array():
    with pytest.raises(ValueError, match="must lie in"):
        canvas(trusted=[[0, 20, 20], [1, 61, 50]])


def test_a_kernel_wider_than_the_margin():
    with pytest.raises(ValueError, match="passes the canvas's margin"):
        Scene(canvas(trusted=[[0, 3, 20], [1, 40, 50]]), DESIGN, [0, 0, 0])


@pytest.mark.parametrize("name", ["set_depth", "set_excess", "set_aside"])
def test_a_variance_of_another_shape(name):
    with pytest.raises(ValueError, match=r"of shape \(1, 1, 60, 70\)"):
        getattr(canvas(), name)(np.ones((1, 1, 60, 69), np.float32))


@pytest.mark.parametrize("name", ["stamps", "cores", "jacobians", "covariance", "error"])
def test_a_table_that_is_too_short(name):
    rung = replace(DESIGN.rung(0), **{name: getattr(DESIGN.rung(0), name)[:-1]})
    design = SimpleNamespace(settings=DESIGN.settings, rung=lambda _: rung, variations=[])
    with pytest.raises(ValueError, match=f"{name} must be"):
        subtract_sources(canvas(), design, [0, 0, 0], np.zeros(1, SOURCE), np.ones((1, 1)))


@pytest.mark.parametrize("index", [-1, 0, 10**6])
def test_a_source_that_does_not_exist(index):
    with pytest.raises(ValueError, match="there is no source"):
        Scene(canvas(), DESIGN, [0, 0, 0]).measure([index])


@pytest.mark.parametrize("number", [-1, 1, 10**6])
def test_a_filtered_map_that_does_not_exist(number):
    with pytest.raises(ValueError, match="there is no filtered map"):
        Scene(canvas(), DESIGN, [0, 0, 0]).noise_cells(number, 0.5)


@given(st.lists(st.floats(), min_size=6, max_size=6))
def test_any_peak_leaves_its_source_on_the_canvas(values):
    residual = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    scene = Scene(canvas(residual), DESIGN, [0, 0, 0])
    scene.try_peaks(np.array(values).view(PEAK), [0.01, 0.01])
    positions = scene.sources()["position"]
    assert np.all((positions >= 0) & (positions < SHAPE[1:]))
    assert np.isfinite(residual).all()
