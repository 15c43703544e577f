"""The compiled PSF model and splines, against scipy and dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, ndimage

from saf_photutils.engine.core.splines import (
    sample_model,
    smooth_blocks,
    spline_equations,
    star_equations,
)
from saf_photutils.engine.psf.model import Model, rounding_matrices, square_grid

SIDE, SPACING = 11, 0.4
BASIS = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
NO_KNOTS = np.zeros((0, 0), np.float32)
seeds = given(st.integers(0, 2**32 - 1))


def design(points):
    """Return the (point, knot) design matrix, with zeros for points too near the edge."""
    down, along = (
        np.nan_to_num(BASIS(axis[:, None] + SIDE // 2 - np.arange(SIDE)))
        * ((axis >= -4) & (axis < 4))[:, None]
        for axis in points
    )
    return np.einsum("pi,pk->pik", down, along).reshape(len(down), -1)


def among_knots(u):
    return u.T / SPACING / (1 + np.sum(u**2, axis=1) / SPACING**2 / 64) ** 0.25


def model(terms, knots, u):
    squares, softness = np.sum(u**2, axis=1), terms[0] or 1e-9
    values = np.exp(-np.log1p(4 * np.expm1(softness * np.log(2)) * squares) / softness)
    for flux, radius, power in ((0.894 * terms[1], 2.2, 5), (0.0541 * terms[2], 2.5, 3.5)):
        values += flux * (squares / radius**2) ** 2 / (1 + squares / radius**2) ** power
    return values + design(among_knots(u)) @ knots.ravel()


def random_model(rng):
    knots = np.pad(0.1 * rng.standard_normal((SIDE - 6,) * 2, np.float32), 3)
    return rng.uniform(0.05, 0.4, 3) * (rng.integers(2), 1, 1), knots


@seeds
def test_the_model(seed):
    rng = np.random.default_rng(seed)
    (terms, knots), u = random_model(rng), rng.normal(0, 1.5, (50, 2))
    assert_allclose(sample_model(terms, knots, SPACING, u), model(terms, knots, u), atol=1e-6)


@pytest.mark.parametrize("terms", [(0, 1, 0), (0, 0, 1)])
def test_each_wing_has_the_flux_of_the_gaussian(terms):
    radii = np.geomspace(1e-3, 1e5, 2000)
    rings = 2 * np.pi * radii * Model(np.array(terms, float)).profile(radii)
    assert integrate.trapezoid(rings, radii) == pytest.approx(2 * 1.133, rel=2e-3)


def test_the_knots_radii_invert_the_mapping():
    radii = Model(knots=np.zeros((SIDE, SIDE), np.float32), spacing=SPACING).knot_radii().ravel()
    expected = np.linalg.norm(square_grid(SIDE // 2), axis=2).ravel()
    assert_allclose(among_knots(np.c_[radii, 0 * radii])[0], expected)


@seeds
def test_a_stars_normal_equations(seed):
    rng = np.random.default_rng(seed)
    terms, knots = random_model(rng)
    own, sizes = rng.uniform(0.5, 1, (3, 6)), rng.uniform(0.7, 1.2, 3)
    owners, cells, variances = rng.integers(0, 3, 90), rng.normal(0, 2, (90, 3)), 1 + rng.random(90)

    def predicted(change):
        stars, offsets = (own + change[:6])[owners], cells[:, :2]
        matrices = rounding_matrices(np.outer(sizes, (1, 0, 0)) + change[6:9])[owners]
        u = np.einsum("cij,cj->ci", matrices, offsets - stars[:, 1:3])
        sky = stars[:, 3] + np.sum(stars[:, 4:] * offsets, axis=1)
        return stars[:, 0] * model(terms + change[9:], knots, u) + sky

    residuals = cells[:, 2] - predicted(np.zeros(12))
    weights = 1.25 / (variances + 0.25 * residuals**2)
    jacobian = np.array([(predicted(step) - predicted(-step)) / 2e-5 for step in 1e-5 * np.eye(12)])
    stars = own, rounding_matrices(np.outer(sizes, (1, 0, 0))), owners, cells, variances
    normal, gradient, fit = star_equations(terms, knots, SPACING, *stars, 0.25, 12)
    weighted = (owners == np.arange(3)[:, None, None]) * jacobian * weights
    assert_allclose(fit[1:3], [residuals, weights], atol=1e-5)
    assert_allclose(normal, weighted @ jacobian.T, atol=1e-3)
    assert_allclose(gradient, weighted @ residuals, atol=1e-3)


@seeds
def test_the_splines_normal_equations(seed):
    rng = np.random.default_rng(seed)
    knots, owners = rng.standard_normal((SIDE, SIDE), np.float32), rng.integers(0, 3, 80)
    points, (residuals, weights) = rng.uniform(-6, 6, (2, 80)), rng.random((2, 80))
    stencil, pull, pulls, totals = spline_equations(knots, 3, owners, points, residuals, weights)
    basis, own = design(points), (owners == np.arange(3)[:, None]) * weights
    normal = np.zeros((SIDE**2, SIDE**2))
    knot, down, along = np.nonzero(stencil)
    normal[knot, knot + SIDE * down + along - 3] = stencil[knot, down, along]
    assert_allclose(normal, np.triu(basis.T * weights @ basis), atol=1e-12)
    assert_allclose(pull, weights * (residuals + basis @ knots.ravel()) @ basis, atol=1e-12)
    assert_allclose([pulls, totals], [own * residuals @ basis, own @ basis], atol=1e-12)


@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 30))
def test_smoothing(height, width, step):
    blocks = np.random.default_rng(0).random((2, height, width), np.float32)
    expected, taps = blocks, np.zeros(2 * step + 1)
    taps[::step] = 0.25, 0.5, 0.25
    for axis in (1, 2):
        expected = ndimage.convolve1d(expected, taps, axis, mode="constant")
    assert_allclose(smooth_blocks(blocks, step), expected, atol=1e-6)


@given(st.floats(), st.floats())
def test_any_point_is_safe(y, x):
    knots, points = np.ones((SIDE, SIDE), np.float32), np.array([[y], [x]])
    sample_model(np.zeros(3), knots, SPACING, points.reshape(1, 2))
    totals = spline_equations(knots, 1, np.zeros(1, int), points, np.ones(1), np.ones(1))[3]
    assert totals.sum() == 0 or totals.sum() == pytest.approx(1)


def one_star(owner=0, n_cells=1, count=6):
    stars = np.ones((1, 6)), np.ones((1, 2, 2)), np.array([owner]), np.ones((n_cells, 3))
    return star_equations(np.zeros(3), NO_KNOTS, 1, *stars, np.ones(1), 0, count)


@pytest.mark.parametrize(
    "call",
    [
        lambda: sample_model(np.zeros(3), np.ones((5, 6), np.float32), 1, np.zeros((1, 2))),
        lambda: sample_model(np.zeros(2), NO_KNOTS, 1, np.zeros((1, 2))),
        lambda: one_star(owner=1),
        lambda: one_star(n_cells=2),
        lambda: one_star(count=13),
        lambda: spline_equations(NO_KNOTS, 1, np.zeros(2, int), *np.ones((3, 2, 2))),
        lambda: smooth_blocks(np.ones((4, 4), np.float32), 1),
        lambda: smooth_blocks(np.ones((1, 4, 4), np.float32), 0),
    ],
)
def test_arguments_that_do_not_match(call):
    with pytest.raises(ValueError, match="must be"):
        call()
