"""Spectra that are estimated, and spectra that are given."""

import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning
from numpy.testing import assert_allclose
from scenes import (
    SHAPE,
    assert_same,
    background,
    designed_finders,
    every_finder,
    exactly,
    grid,
    nearest,
    noise,
    red_noise,
    star_field,
    star_flux,
    stars,
)

from saf_photutils import MatchedFinder, PowerLawSpectrum, estimate_spectrum, read_spectrum

TRUTH = grid()
CIRRUS = stars(TRUTH, 40) + background("cirrus")
Q = np.array([0.4, 0.8, 1.5, 2.8])
Y, X = np.indices(SHAPE)


def test_the_matched_filter_reaches_the_ideal_error():
    rows = exactly(MatchedFinder(fwhm=3, spectrum=PowerLawSpectrum(0, 1))(star_field()[0]), TRUTH)
    # On unit white noise the least variance is 1 over the sum of the template's squares.
    assert_allclose(rows["amplitude_err"], (star_flux(1) / 2) ** -0.5, rtol=0.05)


@every_finder
def test_the_true_spectrum_agrees_with_the_estimate(cls):
    given = exactly(cls(fwhm=3, spectrum=PowerLawSpectrum(3, 1, white=1))(CIRRUS), TRUTH)
    estimated = exactly(cls(fwhm=3)(CIRRUS), TRUTH)
    assert_allclose(estimated["snr"], given["snr"], rtol=0.1)
    assert given.meta["SPECFROM"] != estimated.meta["SPECFROM"]


@every_finder
def test_a_model_with_no_amplitude_is_normalised(cls):
    sky, known = 3 * red_noise(SHAPE, 2), cls(fwhm=3, spectrum=PowerLawSpectrum(2, 9))
    image = stars(TRUTH, 200) + sky
    result = cls(fwhm=3, spectrum=PowerLawSpectrum(2)).analyze(image)
    assert_allclose(result.spectrum(Q), 9 / Q**2, rtol=0.1)
    # This sky has one peak of its own above the cut.
    snr = known.analyze(sky).snr.data
    assert snr.max() > 5
    truth = [*TRUTH, np.unravel_index(snr.argmax(), SHAPE)[::-1]]
    rows, given = (exactly(table, truth, 0.6) for table in (result.catalog, known(image)))
    assert nearest(rows, TRUTH)[0].max() < 0.3
    assert_allclose(rows["snr"], given["snr"], rtol=0.1)


def test_an_understated_spectrum_warns():
    with pytest.warns(AstropyUserWarning, match="times as noisy"):
        MatchedFinder(fwhm=3, spectrum=PowerLawSpectrum(0, 0.25), n_sigma=20)(star_field()[0])


@designed_finders
@pytest.mark.parametrize("kind", ["cirrus", "striped"])
def test_one_fields_spectrum_filters_another(cls, kind, tmp_path):
    spectrum, image = (
        estimate_spectrum(background(kind, seed=5)),
        stars(TRUTH, 40) + background(kind),
    )
    spectrum.write(tmp_path / "spectrum.ecsv")
    table = cls(fwhm=3, spectrum=read_spectrum(tmp_path / "spectrum.ecsv"))(image)
    assert_same(table, cls(fwhm=3, spectrum=spectrum)(image), rtol=1e-6)
    own = exactly(cls(fwhm=3)(image), TRUTH)
    assert exactly(table, TRUTH)["snr"].mean() == pytest.approx(own["snr"].mean(), rel=0.1)


SPOILERS = {
    "nothing": lambda image: image,
    "stars": lambda image: image + stars(grid(128), 1000),
    "slope": lambda image: image + 1e4 + 0.5 * X - 0.3 * Y,
    "gap": lambda image: np.where(X + Y < 200, np.nan, image),
    "zeros": lambda image: np.where(X < 100, 0, image),
    "bad pixels": lambda image: np.ma.array(image, mask=noise(seed=9) > 2.3),
    "hot pixels": lambda image: image + 1000 * (noise(seed=9) > 3.8),
}


@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.parametrize("kind", ["white", "cirrus"])
def test_the_estimate_is_robust(kind, spoiler):
    spectrum = estimate_spectrum(SPOILERS[spoiler](background(kind)))
    assert_allclose(spectrum(Q), 1 + (kind == "cirrus") / Q**3, rtol=0.25)


def test_a_finders_spectrum_is_free_of_a_crowd():
    assert_allclose(MatchedFinder(fwhm=3).analyze(star_field(step=16)[0]).spectrum(Q), 1, rtol=0.25)


def test_a_small_cutout_and_other_dimensions():
    for shape in ((32, 32), (8000,), (32, 32, 32)):
        assert_allclose(estimate_spectrum(2 * noise(shape), ndim=len(shape))(Q), 4, rtol=0.3)


def test_a_power_law_is_recovered():
    fit = estimate_spectrum(2 * red_noise(SHAPE, 2.5)).fit_power_law()
    assert_allclose([fit.gamma, fit.amplitude], [2.5, 4], rtol=0.1)


def test_no_usable_pixel():
    with pytest.raises(ValueError, match="no usable pixel"):
        estimate_spectrum(np.full(SHAPE, np.nan))
