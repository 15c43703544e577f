"""Photon noise, error maps, gaps and a wrong template, which all enter as excess variance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import (
    SHAPE,
    assert_unit_normal,
    designed_finders,
    draw,
    every_finder,
    exactly,
    grid,
    nearest,
    noise,
    star_field,
    star_flux,
    stars,
)

from saf_photutils import MatchedFinder, SourceFlag

X = np.indices(SHAPE)[1]


def ccd(light, sky=300.0, seed=0):
    return np.random.default_rng(seed).poisson(light + sky).astype(float)


@every_finder
def test_an_error_map_with_photon_noise_keeps_the_brightest_stars(cls):
    truth = grid(42)
    image = ccd(stars(truth, np.geomspace(200, 5e6, len(truth))))
    exactly(cls(fwhm=3)(image, error=np.sqrt(image)), truth)


@every_finder
@pytest.mark.parametrize("gain", [1, 0.05])
def test_photon_noise_is_measured_with_no_gain_given(cls, gain):
    shape = (420, 420)
    truth = grid(28, shape)
    peaks = np.random.default_rng(1).permutation(np.geomspace(1e3, 1e5, len(truth)))
    rows = exactly(cls(fwhm=3, n_sigma=6)(gain * ccd(stars(truth, peaks, shape=shape))), truth)
    for name, value in {"flux": gain * star_flux(peaks), "x_centroid": truth[:, 0]}.items():
        assert_unit_normal((rows[name] - value) / rows[f"{name}_err"], name)
    assert np.median(rows["reduced_chi2"]) == pytest.approx(1, abs=0.15)


def test_reduced_chi2_shows_a_misfit():
    image, truth = star_field(60, step=32)
    table = MatchedFinder(fwhm=3)(image + stars(truth[0], 30, 5))
    chi2 = nearest(table, truth)[1]["reduced_chi2"]
    assert chi2[0] > 2
    assert chi2[1:].mean() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("worst", [8, 50])
def test_noisy_pixels_are_no_worse_than_masked_ones(worst):
    # The stars are so many and so bright that the first estimate of the noise is too high.
    truth, is_noisy = grid(19), noise(seed=5) > 1.5
    error = np.where(is_noisy, worst, 1.0)
    image, finder = stars(truth, 80) + error * noise(), MatchedFinder(fwhm=3)
    weighted, masked = (
        exactly(finder(image, **given), truth)["amplitude"]
        for given in ({"error": error}, {"mask": is_noisy})
    )
    assert weighted.std() < 1.05 * masked.std()


@every_finder
def test_huge_errors_over_most_of_the_image_are_a_mask(cls):
    image, truth = star_field(30, step=32)
    table = cls(fwhm=3)(image, error=np.where(X < 192, 1e12, 1.0))
    exactly(table, truth[truth[:, 0] > 192])


@pytest.mark.parametrize("seed", range(3))
def test_an_undersampled_star_among_gaps_is_no_hot_pixel(seed):
    truth, psf = grid(21, seed=seed) + 0.4, stars([(4, 4)], 1, 1.2, (9, 9))
    image, mask = stars(truth, 40, 1.2) + noise(seed=seed), noise(seed=seed + 9) > 0.5
    rows = MatchedFinder(psf=psf).measure(image, truth, mask=mask)
    misses = np.abs(rows["flux"] - 40 * psf.sum()) - 5 * rows["flux_err"]
    assert np.nanmax(misses) < 0.5 * 40 * psf.sum()


@designed_finders
def test_a_band_that_covers_half_of_the_field(cls):
    (first, truth), second = star_field(20), star_field(20)[0] + noise(seed=1) - noise()
    rows = exactly(cls(fwhm=3, sed=[1, 1])([first, np.where(X > 100, second, np.nan)]), truth)
    errors = [rows["flux_err"][side].mean() for side in (truth[:, 0] < 100, truth[:, 0] > 100)]
    assert errors[0] / errors[1] == pytest.approx(np.sqrt(2), rel=0.12)


@every_finder
def test_an_image_of_two_rows(cls):
    truth = np.column_stack([np.arange(20.4, 250, 45), np.full(6, 0.5)])
    exactly(cls(fwhm=3)((stars(truth, 60) + noise())[:2]), truth, within=0.6)


@every_finder
def test_wings_that_the_template_lacks_make_no_ghosts(cls):
    truth = grid(42)
    peaks = np.geomspace(10, 3e4, len(truth))
    image = draw(lambda r: (1 + (r / 2.65) ** 2) ** -2.5, truth, peaks) + noise()
    refined = exactly(cls(fwhm=3)(image), truth)
    assert not np.any(refined["flags"] & SourceFlag.POOR_FIT)
    rows = exactly(cls(fwhm=3, refine_psf=False)(image), truth)
    assert np.all(rows["flags"][-10:] & SourceFlag.POOR_FIT)
    assert_allclose(rows["amplitude"][5:], peaks[5:], rtol=0.15)


def test_spikes_beyond_the_templates_stamp_make_no_ghosts():
    def star(x, y):
        spikes = np.exp(-np.minimum(x**2, y**2) / 2) / (30 + x**2 + y**2) / 5
        return np.exp2(-(x**2 + y**2) / 1.5) + spikes * np.cos(np.hypot(x, y) / 2) ** 2

    truth, (y, x) = np.rint(grid(128)), np.indices(SHAPE)
    image = noise() + sum(3e4 * star(x - a, y - b) for a, b in truth)
    exactly(MatchedFinder(psf=star(*np.ogrid[-64:65, -64:65]))(image), truth)
