"""Errors and limits where the likelihood is not Gaussian: few counts, and a fitted scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import every_finder, grid, nearest, noise, star_flux, stars
from scipy import ndimage, optimize

from saf_photutils import GNFWProfile, MatchedFinder, datasets

PLACES = grid(32)


def log_likelihood(counts, level, place):
    """Return ln L against the flux of a star, on the pixels of a whole image."""
    shape = stars([place], 1 / star_flux(1))
    shape, counts = shape[shape > 1e-9], counts[shape > 1e-9]
    return lambda flux: np.log1p(np.multiply.outer(flux, shape) / level) @ counts - flux


@every_finder
@pytest.mark.parametrize(("flux", "level"), [(3, 0.01), (20, 0.3)])
def test_counts_are_measured_as_a_slow_likelihood_measures_them(cls, flux, level):
    counts = np.random.default_rng(0).poisson(level + stars(PLACES, flux / star_flux(1)))
    finder = cls(psf=3.0, statistic="poisson")
    table = finder.measure(counts, PLACES, background=level, upper_limit_sigma=2)
    for place, row in zip(PLACES[::4], table[::4], strict=True):
        likelihood = log_likelihood(counts, level, place)
        fluxes = np.linspace(-0.999 * level * star_flux(1), 30 + 3 * flux, 4000)
        values = likelihood(fluxes)
        best, weights = fluxes[values.argmax()], np.exp(values - values.max())
        top = likelihood(max(best, 0))
        limit = optimize.brentq(lambda f: likelihood(f) - top + 2, max(best, 0), 200)  # noqa: B023
        error = np.sqrt(np.average((fluxes - best) ** 2, weights=weights))
        # The finder also fits the sky, within 10% of what it is given.
        assert row["flux"] == pytest.approx(best, abs=0.2 * error)
        assert_allclose([row["flux_err"], row["flux_upper_limit"]], [error, limit], rtol=0.04)
        assert np.sqrt(row["ts"]) == pytest.approx(np.sqrt(2 * top), abs=0.3)


def test_no_counts_at_all_have_the_limit_of_a_closed_form():
    finder = MatchedFinder(psf=3.0, statistic="poisson")
    table = finder.measure(np.zeros((64, 64)), [(30, 30), (-9, 3)], background=1e-3)
    assert_allclose(table["flux_upper_limit"], [4.5, np.nan], rtol=0.01)
    assert_allclose(table["flux_err"], [np.sqrt(2), np.nan], rtol=0.02)
    assert_allclose(table["ts"], [0, np.nan])


def test_three_counts_are_seldom_above_their_error():
    expected, finder = (
        0.01 + stars(PLACES, 3 / star_flux(1)),
        MatchedFinder(psf=3, statistic="poisson"),
    )
    for seed in range(4):
        table = finder.measure(np.random.default_rng(seed).poisson(expected), PLACES)
        assert np.all(
            np.minimum(table["flux"] + 3 * table["flux_err"], table["flux_upper_limit"]) > 3
        )


def test_only_counts_have_ts_and_only_measure_has_limits():
    counts = np.random.default_rng(0).poisson(3 + stars(PLACES, 20))
    poisson, gaussian = (MatchedFinder(psf=3, statistic=s)(counts) for s in ("poisson", "gaussian"))
    assert set(poisson.colnames) - set(gaussian.colnames) == {"ts"}
    assert "flux_upper_limit" not in poisson.colnames
    assert_allclose(np.sqrt(poisson["ts"]), poisson["snr"], rtol=0.03)


@pytest.mark.parametrize("sign", [1, -1, "both"])
def test_a_gaussian_limit_is_where_chi_squared_has_risen_enough(sign):
    table = MatchedFinder(fwhm=3, sign=sign).measure(noise(), PLACES, upper_limit_sigma=2.5)
    fluxes = np.abs(table["flux"]) if sign == "both" else sign * table["flux"]
    rise = (table["flux_upper_limit"] - fluxes) ** 2 - np.minimum(fluxes, 0) ** 2
    assert_allclose(rise / table["flux_err"] ** 2, 2.5**2)
    assert np.all(table["flux_upper_limit"] > np.maximum(fluxes, 0))


@pytest.mark.parametrize("sigma", [0, -1, np.nan])
def test_a_limit_needs_a_positive_significance(sigma):
    with pytest.raises(ValueError, match="upper_limit_sigma must be positive"):
        MatchedFinder(fwhm=3).measure(noise(), PLACES, upper_limit_sigma=sigma)


def beamed_clusters(snr):
    """Return the rows of a blind search for clusters under a wider beam, and their true flux."""
    shape, profile = (900, 900), GNFWProfile(2.2)
    truth = grid(56, shape)
    sharp = datasets.make_sources(shape, profile, positions=truth, amplitudes=1.0)[0]
    flux, light = sharp.sum() / len(truth), ndimage.gaussian_filter(sharp, 6 / 2.3548)
    gain = snr / np.sqrt(np.sum(light**2) / len(truth))
    table = MatchedFinder(profile=profile, scales=[1.2, 2.4, 5], psf=6)(gain * light + noise(shape))
    return nearest(table, truth)[1], gain * flux


def test_the_trade_of_amplitude_for_scale_does_not_bias_the_flux():
    rows, flux = beamed_clusters(snr=20)
    assert np.mean(rows["flux"]) == pytest.approx(flux, rel=0.015)


def test_a_cluster_that_is_fitted_too_small_has_an_error_that_allows_for_it():
    rows, flux = beamed_clusters(snr=10)
    pulls = np.abs(rows["flux"] - flux) / rows["flux_err"]
    assert 0.6 < np.mean(pulls < 1) < 0.8
    assert np.mean(pulls < 2) > 0.93
    assert np.mean(pulls[rows["scale"] < 1.3] < 2) > 0.8
