"""Point searches in several bands, for stars whose colours are not the SED's."""

import astropy.units as u
import numpy as np
import pytest
from ellipses import Galaxy, draw_galaxies
from numpy.testing import assert_allclose
from scenes import assert_unit_normal, background, exactly, grid, noise, star_flux, stars

from saf_photutils import MatchedFinder, SourceFlag

SHAPE = (160, 160)
TRUTH = grid(40, SHAPE)


def bands_of(fluxes, beams=(3.0, 3.0, 3.0), kind="white", truth=TRUTH, shape=SHAPE):
    return [
        stars(truth, np.divide(flux, star_flux(1, beam)), beam, shape)
        + background(kind, shape, seed=10 + 2 * band)
        for band, (flux, beam) in enumerate(zip(fluxes, beams, strict=True))
    ]


def band_fluxes(rows, suffix=""):
    return np.array([rows[f"band_flux_{band}{suffix}"] for band in (1, 2, 3)])


def is_poor(rows):
    return np.asarray(rows["flags"] & SourceFlag.POOR_FIT > 0)


@pytest.mark.parametrize("kind", ["white", "drizzled"])
def test_every_colour_gets_a_row_and_true_band_fluxes(kind):
    rng, shape, beams = np.random.default_rng(0), (256, 256), (2.5, 3.0, 4.0)
    truth = grid(32, shape)
    slopes = rng.normal(0, 0.6, len(truth))
    fluxes = 10 ** rng.uniform(2.5, 4, len(truth)) * np.exp(np.outer([-1, 0, 1], slopes))
    finder = MatchedFinder(psf=beams, sed=[1, 1, 1], n_sigma=5.5)
    rows = exactly(finder(bands_of(fluxes, beams, kind, truth, shape)), truth)
    assert_unit_normal(((band_fluxes(rows) - fluxes) / band_fluxes(rows, "_err")).ravel())
    assert is_poor(rows)[np.abs(slopes) > 0.4].all()


def test_the_seds_own_colours_are_not_flagged():
    sed = np.array([1, 2, 0.5])
    rows = exactly(MatchedFinder(psf=3.0, sed=sed)(bands_of(3000 * sed)), TRUTH)
    assert not is_poor(rows).any()
    assert_allclose(band_fluxes(rows) / sed[:, np.newaxis], 3000, rtol=0.02)


@pytest.mark.parametrize("sed", [[1, 1, 0], [1, -1, 0.01], [1, 1, 1]])
def test_a_source_in_one_band_alone_gets_its_row(sed):
    truth = TRUTH[:3]
    finder = MatchedFinder(psf=3.0, sed=sed, n_sigma=5.5)
    rows = exactly(finder(bands_of([0, 0, 2000], truth=truth)), truth)
    assert is_poor(rows).all()
    assert_allclose(band_fluxes(rows).T, [[0, 0, 2000]] * 3, atol=20)


def test_each_band_keeps_its_unit():
    first, second, third = bands_of([1000, 2000, 500])
    table = MatchedFinder(psf=3.0, sed=[1, 1, 1])(
        [first * u.mJy, second / 1e3 * u.Jy, third * u.mJy]
    )
    assert (table["band_flux_1"].unit, table["band_flux_2_err"].unit) == (u.mJy, u.Jy)
    assert_allclose(table["band_flux_2"].value, 2, rtol=0.02)


def test_given_positions_have_band_fluxes():
    rows = MatchedFinder(psf=3.0, sed=[1, 1, 1]).measure(bands_of([1000, 20, 500]), TRUTH)
    assert_allclose(band_fluxes(rows).mean(axis=1), [1000, 20, 500], atol=6)


def test_a_red_galaxy_has_its_total_in_each_band():
    light = draw_galaxies([Galaxy(80, 80, 1, 4, 0.6, 20)], SHAPE)
    bands = [flux * light + noise(SHAPE, seed) for seed, flux in enumerate([2e3, 6e3, 2e4], 1)]
    rows = exactly(MatchedFinder(psf=3.0, sed=[1, 1, 1])(bands), [(80, 80)])
    assert_allclose(band_fluxes(rows).ravel(), [2e3, 6e3, 2e4], rtol=0.03)
