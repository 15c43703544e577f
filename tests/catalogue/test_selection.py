"""The flux limit and the computed completeness, against closed forms and planted sources."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import background, count, grid, nearest, noise, sky_wcs, star_field, star_flux, stars

from saf_photutils import GaussianProfile, MatchedFinder, WaveletFinder, estimate_completeness

SHAPE = (256, 256)

# Five times the matched filter's noise in the flux of a Gaussian of FWHM 3, on unit white noise.
LIMIT = 5 * np.sqrt(2 * star_flux(1))


@pytest.fixture(scope="module")
def result():
    return MatchedFinder(psf=3.0).analyze(star_field(100, 128)[0] * u.mJy, wcs=sky_wcs())


def test_the_limit_follows_the_noise_and_the_gaps():
    error = np.where(np.arange(256) < 128, 1.0, 3.0) * np.ones(SHAPE)
    image = error * star_field(100, 128)[0]
    image[:20] = np.nan
    limits = MatchedFinder(psf=3.0).analyze(image * u.Jy, error=error).flux_limit()
    assert np.isnan(limits[:20]).all()
    assert limits.unit == u.Jy
    halves = [np.median(limits[30:, part].value) for part in (np.s_[:110], np.s_[146:])]
    assert_allclose(halves, [LIMIT, 3 * LIMIT], rtol=0.05)


def test_a_threshold_sets_the_limit():
    finder = MatchedFinder(6.0, 3.0, scale_threshold=False)
    result = finder.analyze(star_field(100, 128)[0])
    assert np.median(result.flux_limit()) == pytest.approx(star_flux(6), rel=0.01)
    assert_allclose(result.completeness(star_flux(np.array([4, 6, 8]))), [0, 0.5, 1], atol=0.06)


@pytest.mark.parametrize("kind", ["wavelet", "scales", "counts"])
def test_the_share_of_planted_sources_that_is_found(kind):
    shape, rng, scale = (448, 448), np.random.default_rng(1), None
    finder, sky = WaveletFinder(psf=3.0), background("cirrus", shape)
    if kind == "scales":
        finder, scale = MatchedFinder(profile=GaussianProfile(2.0), scales=[2, 4]), 3
    elif kind == "counts":
        finder, sky = (
            MatchedFinder(psf=3.0, statistic="poisson", background=0.1),
            rng.poisson(0.1, shape),
        )
    result = finder.analyze(sky + np.rint(stars([9, 9], 50, shape=shape)))
    flux, truth = np.median(result.flux_limit(scale)), grid(32, shape)
    light = stars(truth, flux / star_flux(1), shape=shape)
    found = finder(sky + (rng.poisson(light) if kind == "counts" else light))
    share = np.mean(nearest(found, truth)[0] < 3)
    assert result.completeness(flux, scale) == pytest.approx(share, abs=0.09)


def test_bright_stars_take_sky_from_faint_ones_only():
    result = MatchedFinder(psf=3.0).analyze(star_field(1000, 12, (72, 72))[0])
    faint, bright = result.completeness([2 * LIMIT, star_flux(5000)])
    assert 0.7 < faint < 0.95 < 0.99 < bright


def test_fluxes_keep_their_shape_and_may_have_any_fitting_unit(result):
    plain = result.completeness(LIMIT)
    assert np.ndim(plain) == 0
    assert 0.5 < plain < 0.7
    flux = LIMIT * u.mJy
    for same in (flux.to(u.Jy), flux.to(u.ABmag), flux * u.arcsec**2):
        assert result.completeness(same) == pytest.approx(plain, abs=1e-3)
    many = result.completeness(LIMIT * np.geomspace(0.1, 10, 1001).reshape(7, -1))
    assert many.shape == (7, 143)
    assert many.flat[500] == pytest.approx(plain, abs=0.01)
    assert np.all(np.diff(many.ravel()) > -1e-9)
    assert_allclose(result.completeness([-100, np.nan]), [0, np.nan], atol=1e-3)


def test_bad_arguments_are_named(result):
    with pytest.raises(u.UnitConversionError, match="catalogue's flux is in 'mJy'"):
        result.completeness(3 * u.K)
    with pytest.raises(ValueError, match="needs a profile"):
        result.flux_limit(4)


def test_a_cluster_near_the_edge_is_found_though_its_scale_is_free():
    image = stars([5, 60], 1.8, 7, (128, 128)) + noise((128, 128))
    finder = MatchedFinder(profile=GaussianProfile(2.0), scales=[1, 2, 4, 8], psf=6.0)
    assert count(finder, image) == 1


def test_injections_may_be_magnitudes_and_are_listed():
    image, finder = noise((200, 200)), MatchedFinder(psf=3.0)
    mags = ([5, 200] * u.uJy).to(u.ABmag)
    table = estimate_completeness(finder, image * u.uJy, mags, n_sources=4, seed=0)
    assert_allclose(table["flux"].to_value(u.uJy), [5, 200], rtol=1e-6)
    single = table.injections
    assert len(single) == 8
    assert np.all(single["recovered"] == (single["mag"] < 20 * u.mag))
    assert_allclose(single["flux_ratio"][single["recovered"]], 1, atol=0.1)
    given = estimate_completeness(finder, image, [20] * u.mag, zero_point=25, n_sources=1, seed=0)
    assert_allclose(given["flux"], 100)
    with pytest.raises(ValueError, match="need a zero point"):
        estimate_completeness(finder, image, u.Magnitude([20]))
    with pytest.raises(u.UnitConversionError, match="are ST, but"):
        estimate_completeness(finder, image * u.uJy, [20] * u.STmag)
