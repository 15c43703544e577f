"""Apertures and the local sky."""

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from catalogue_fields import enclosed, star_pulls
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from photutils.aperture import CircularAperture
from scenes import (
    assert_same,
    assert_unit_normal,
    exactly,
    gaussian,
    grid,
    nearest,
    noise,
    sky_wcs,
    star_field,
    stars,
    xy,
)

from saf_photutils import MatchedFinder

SHAPE = (128, 128)
STAR = np.array([60.3, 70.6])


def lone(radius, peak=1000):
    return peak * enclosed(gaussian(3), STAR, radius, STAR)


@settings(max_examples=4)
@given(st.floats(0.5, 14), st.floats(-0.5, 0.5), st.floats(-0.5, 0.5))
def test_the_flux_is_photutils_sum_whatever_the_template(radius, dx, dy):
    at = STAR + np.array([dx, dy])
    light = stars(at, 1e5, 3.2, SHAPE, ratio=0.9)
    finder = MatchedFinder(psf=3.0, apertures=radius, reject_artifacts=False)
    (row,) = finder.measure(light + noise(SHAPE), [at])
    exact = CircularAperture(at, radius).do_photometry(light)[0][0]
    assert row["aperture_flux_1"] == pytest.approx(exact, rel=1e-3)


def test_a_neighbour_a_slope_a_gap_and_a_hot_pixel_change_nothing():
    image = stars([STAR, np.add(STAR, (6, 0))], [1000, 8000], shape=SHAPE) + noise(SHAPE)
    image += 500 + 0.7 * np.arange(128)
    image[69, 58] += 5000
    image[72, 59:62] = np.nan
    (row,) = nearest(MatchedFinder(psf=3.0, apertures=[2, 6])(image * u.Jy), STAR)[1]
    assert_allclose([row[f"aperture_flux_{n}"].value for n in (1, 2)], [lone(2), lone(6)], 0.005)
    assert row["local_bkg"].to_value(u.Jy) == pytest.approx(500 + 0.7 * STAR[0], abs=0.4)


def test_light_beyond_the_edge_comes_from_the_model():
    image = stars([1.2, 1.7], 1000, shape=SHAPE) + noise(SHAPE) + 0.5 * np.arange(128)
    (row,) = MatchedFinder(psf=3.0, apertures=[30])(image)
    assert abs(row["aperture_flux_1"] - lone(30)) < 3 * row["aperture_flux_1_err"] < 1000


def test_a_galaxy_of_several_parts_keeps_all_its_light():
    light = stars([STAR, np.add(STAR, (1, 0))], [300, 60], shape=SHAPE)
    light += stars(np.add(STAR, (0.5, 0)), 150, 14, SHAPE, ratio=0.5) + stars(STAR, 40, 25, SHAPE)
    (row,) = nearest(MatchedFinder(psf=3.0, apertures=[8])(light + noise(SHAPE)), STAR)[1]
    aperture = CircularAperture((row["x_centroid"], row["y_centroid"]), 8)
    assert row["aperture_flux_1"] == pytest.approx(aperture.do_photometry(light)[0][0], rel=0.01)


def test_an_angle_is_round_on_the_sky():
    # The pixels are twice as tall as they are wide, and the star is 6 arcseconds across.
    image = stars(STAR, 1000, 6, SHAPE, ratio=0.5) + noise(SHAPE)
    finder = MatchedFinder(fwhm=6 * u.arcsec, apertures=[3 * u.arcsec])
    (row,) = finder(image, wcs=sky_wcs(-1, 2))
    assert row["aperture_flux_1"] / row["flux"] == pytest.approx(0.485, abs=0.01)


@pytest.mark.parametrize("kind", ["crowd", "cirrus", "counts"])
def test_the_errors_of_apertures_and_sky_positions_are_true(kind):
    for name, pulls in star_pulls(kind, 1, 224 if kind == "crowd" else 320).items():
        assert_unit_normal(pulls, name)


def test_the_sky_is_in_the_images_own_unit():
    light, exposure = stars(STAR, 100, shape=SHAPE), np.tile(np.linspace(1, 3, 128), (128, 1))
    image = (light + 50) * exposure + 200 + noise(SHAPE)
    finder = MatchedFinder(psf=3.0, apertures=5)
    (row,) = finder(image * u.adu, background=200, exposure=exposure * u.s)
    assert row["local_bkg"].to_value(u.adu) == pytest.approx(200 + 50 * exposure[0, 60], abs=1)
    assert row["aperture_flux_1"].to_value(u.adu / u.s) == pytest.approx(lone(5, 100), rel=0.02)


def test_the_sky_of_counts_is_their_mean():
    counts = np.random.default_rng(0).poisson(0.2 + stars(STAR, 20, shape=SHAPE))
    assert MatchedFinder(fwhm=3)(counts)["local_bkg"] == pytest.approx([0.2], rel=0.15)


def test_the_sky_keeps_a_step_between_amplifiers():
    image, truth = star_field(200, 64)
    image += np.where(np.arange(256) < 128, 300, 340)
    result = MatchedFinder(fwhm=3).analyze(image)
    assert "step" in result.artifacts["kind"]
    sky = exactly(result.catalog, truth)["local_bkg"]
    assert_allclose(sky, np.where(truth[:, 0] < 128, 300, 340), atol=0.6)


def test_a_wide_aperture_crosses_tiles_and_dask_agrees():
    shape = (150, 2500)
    truth = np.array([[1249.6, 75.2], [300.0, 70.0]])
    image = stars(truth, 3000, shape=shape) + noise(shape)
    image[70:80, 1295:1305] += 1
    finder = MatchedFinder(psf=3.0, apertures=[60], n_sigma=50)
    table = finder(image)
    rows = exactly(table, truth)
    assert np.all(abs(rows["aperture_flux_1"] - lone(60, 3000)) < 3 * rows["aperture_flux_1_err"])
    assert_allclose(rows["aperture_flux_1_err"], 1.1 * np.sqrt(np.pi) * 60, rtol=0.25)
    assert_same(table, finder(da.from_array(image, chunks=700)))


def test_a_position_with_no_data_has_nan_and_its_own_group():
    image = stars(grid(64, SHAPE), shape=SHAPE) + noise(SHAPE)
    finder = MatchedFinder(psf=3.0, apertures=[3])
    table = finder.measure(image, [*xy(finder(image))[:1], (-50, 0), (-50, 1)], wcs=sky_wcs())
    for name in ("aperture_flux_1", "local_bkg", "lon_err", "intrinsic_major_fwhm"):
        assert np.isnan(table[name]).tolist() == [False, True, True]
    assert table["group_id"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"apertures": [3, -1]}, "positive"),
        ({"apertures": []}, "1 to 64"),
        ({"apertures": [3, 5], "ndim": 1}, "only in two dimensions"),
        ({"apertures": 500}, "the limits are 0.1 and 200"),
        ({"apertures": 3 * u.arcsec}, "no celestial WCS"),
    ],
)
def test_bad_apertures_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        MatchedFinder(fwhm=3, **options)(noise((32, 32)))
