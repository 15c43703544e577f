"""Significance, thresholds and errors on noise of many kinds."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData, StdDevUncertainty
from photutils.utils import NoDetectionsWarning
from scenes import (
    SHAPE,
    assert_same,
    assert_unit_normal,
    count,
    every_finder,
    exactly,
    grid,
    nearest,
    noise,
    star_field,
    star_flux,
    stars,
    xy,
)
from scipy import ndimage

pytestmark = every_finder
X = np.indices(SHAPE)[1]


@pytest.mark.parametrize("fwhm", [2, 3, 8])
def test_the_snr_of_noise_has_unit_scatter(cls, fwhm):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        snr = cls(fwhm=fwhm).analyze(noise()).snr.data
    assert snr.std() == pytest.approx(1, abs=0.05)
    assert abs(snr.mean()) < 0.1


def test_every_row_reaches_the_cut(cls):
    image, truth = star_field(np.linspace(1.5, 4.5, 196), step=18)
    table = cls(fwhm=3, n_sigma=5)(image)
    assert 30 < len(table) < len(truth)
    assert 5 <= table["snr"].min() < 5.3


def test_false_rates_follow_an_uncertainty(cls):
    error = np.where(np.indices((384, 384))[1] < 192, 1.0, 5.0)
    x = cls(fwhm=3, n_sigma=2.5)(error * noise(error.shape), error=error)["x_centroid"]
    left, right = np.sum(x < 192), np.sum(x >= 192)
    assert left > 50
    assert abs(left - right) < 3 * np.sqrt(left + right)


def test_errors_follow_an_uncertainty(cls):
    error, truth = np.where(X < 128, 1.0, 5.0), grid(64)
    data = NDData(stars(truth) + error * noise(), uncertainty=StdDevUncertainty(error))
    rows, is_left = exactly(cls(fwhm=3)(data), truth), truth[:, 0] < 128
    for name in ("flux_err", "x_centroid_err"):
        assert rows[name][~is_left].mean() / rows[name][is_left].mean() == pytest.approx(5, 0.1)


def test_smoothed_noise_gives_no_sources(cls):
    assert count(cls(fwhm=8), ndimage.gaussian_filter(noise((512, 512)), 1)) <= 1


@pytest.mark.parametrize("kind", ["zeros", "slope"])
def test_a_threshold_finds_the_same_stars(cls, kind):
    image, truth = star_field(20)
    exactly(cls(5, 3)(image), truth)
    if kind == "zeros":
        image, truth = np.where(X < 179, 0, image), truth[truth[:, 0] > 179]
        image, truth = image + stars([(200, 100)], 20), [*truth, (200, 100)]
    else:
        image = image + 0.2 * X
    exactly(cls(5, 3)(image), truth)


def test_no_noise_at_all(cls):
    exactly(cls(fwhm=3)(stars(grid())), grid(), within=0.05)


@pytest.mark.parametrize("level", [0.0, 7.3])
def test_a_constant_image(cls, level):
    with pytest.warns(NoDetectionsWarning):
        assert cls(fwhm=3)(np.full(SHAPE, level)) is None


def test_min_separation_keeps_the_brighter(cls):
    gaps, bright = np.array([6, 9, 14, 19, 24, 30]), grid(80)[:6]
    faint = bright + gaps[:, None] * [0.6, 0.8]
    image = stars(bright) + stars(faint, 50) + noise()
    for separation in (0, 7, 15, 25):
        table = cls(fwhm=3, min_separation=separation)(image)
        exactly(table, [*bright, *faint[gaps > separation]])


def test_fluxes_in_jansky_have_honest_errors(cls):
    image, truth = star_field(step=22, shape=(512, 512))
    distances, rows = nearest(cls(fwhm=3)(image * u.Jy), truth)
    assert distances.max() < 0.3
    assert rows["flux"].unit == rows["flux_err"].unit == rows["peak"].unit == u.Jy
    assert_unit_normal((rows["flux"] - star_flux() * u.Jy) / rows["flux_err"], "flux")


def test_a_threshold_is_converted(cls):
    image = star_field(np.linspace(10, 100, 25))[0] * u.Jy
    table = cls(50_000 * u.mJy, 3)(image)
    assert 0 < len(xy(table)) < 25
    assert_same(table, cls(50 * u.Jy, 3)(image), rtol=1e-9)


def test_an_edge_that_smoothing_has_made_noisier_breeds_no_sources(cls):
    # Smoothing with a reflecting boundary raises the variance of the outermost pixels.
    images = (2 * ndimage.gaussian_filter(noise((48, 1000), seed), 0.7) for seed in range(8))
    rows = np.concatenate([xy(cls(fwhm=3, n_sigma=3.5)(image))[:, 1] for image in images])
    on_edge = np.sum((rows < 0.5) | (rows > 46.5))
    assert on_edge < 4 * len(rows) / 24
