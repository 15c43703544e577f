"""The compiled splines, against scipy and dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate

from saf_photutils.engine.core.splines import sample_spline, spline_normal, spline_sums

SIDE = 11
BASIS = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
seeds = given(st.integers(0, 2**32 - 1))


def design(points, derivatives=(0, 0)):
    """Return the (point, knot) design matrix, with zeros for points too near the edge."""
    down, along = (
        np.nan_to_num(BASIS(axis[:, None] + SIDE // 2 - np.arange(SIDE), order))
        * ((axis >= -4) & (axis < 4))[:, None]
        for axis, order in zip(points, derivatives, strict=True)
    )
    return np.einsum("pi,pk->pik", down, along).reshape(len(down), -1)


@seeds
def test_values_and_slopes(seed):
    rng = np.random.default_rng(seed)
    knots, points = rng.standard_normal((SIDE, SIDE), np.float32), rng.uniform(-6, 6, (2, 50))
    expected = [design(points, order) @ knots.ravel() for order in ((0, 0), (1, 0), (0, 1))]
    assert_allclose(sample_spline(knots, points), expected, atol=1e-9)


@seeds
def test_sums_and_normal_equations(seed):
    rng = np.random.default_rng(seed)
    points, columns = rng.uniform(-6, 6, (2, 3, 40)), rng.random((3, 2, 40))
    matrix = design(points.reshape(2, -1))
    expected = np.einsum("spk,scp->skc", matrix.reshape(3, 40, -1), columns)
    assert_allclose(spline_sums(SIDE, points, columns), expected, atol=1e-12)
    is_free, weights = rng.random((SIDE, SIDE)) < 0.6, rng.random(120)
    free = matrix[:, is_free.ravel()]
    found = spline_normal(is_free, points.reshape(2, -1), weights)
    assert_allclose(found, np.triu(free.T * weights @ free), atol=1e-12)


@given(st.floats(), st.floats())
def test_any_point_is_safe(y, x):
    value = sample_spline(np.ones((SIDE, SIDE), np.float32), np.array([[y], [x]]))[0, 0]
    assert value == 0 or value == pytest.approx(1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: sample_spline(np.ones((5, 6), np.float32), np.zeros((2, 1))),
        lambda: spline_sums(5, np.zeros((2, 3, 4)), np.zeros((3, 1, 5))),
        lambda: spline_normal(np.ones((5, 5), bool), np.zeros((2, 4)), np.zeros(3)),
    ],
)
def test_arrays_that_do_not_match(call):
    with pytest.raises(ValueError, match="must be a contiguous"):
        call()
