"""The learnt PSF is the stars', and stays the same when the image changes in no real way."""

from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from photutils.utils import NoDetectionsWarning
from scenes import background, exactly, grid, noise, star_flux, stars
from scipy import ndimage
from star_fields import PSFS, SKY, moffat, observe, scattered

from saf_photutils import MatchedFinder, estimate_psf

SHAPE = (256, 256)

# Each change of the image, and the change that it makes to an image of the PSF.
CHANGES = {
    "trim and turn": (lambda image: image[7:, 4:][::-1, ::-1], lambda psf: psf[::-1, ::-1]),
    "flip": (np.flipud, np.flipud),
    "transpose": (np.transpose, np.transpose),
    "unit": (lambda image: 3.7e-5 * image, np.asarray),
    "plane": (lambda image: image + 1e4 + 9 * np.indices(image.shape).sum(axis=0), np.asarray),
    "noise": (lambda image: image + 1e-5 * noise(image.shape), np.asarray),
}


@cache
def scene(name):
    if name in PSFS:
        return scattered(PSFS[name], 60 if name == "defocused" else 300, 256, seed=3).image
    rng = np.random.default_rng(0)
    image = observe(moffat, grid(85), np.geomspace(15, 200, 9), SHAPE, rng).image
    return np.rint(image + (10 * background("cirrus") if name == "few on cirrus" else 0))


def fitted_flux(template, star):
    radius = min(len(template), len(star)) // 2
    template, star = (
        each[len(each) // 2 - radius :, len(each) // 2 - radius :][
            : 2 * radius + 1, : 2 * radius + 1
        ]
        for each in (template, star)
    )
    return np.sum(template * star) / np.sum(template**2)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", [*PSFS, "few", "few on cirrus"])
def test_a_change_of_nothing_moves_no_flux(name, change):
    of_image, of_psf = CHANGES[change]
    first, second = estimate_psf(scene(name)), estimate_psf(of_image(scene(name)))
    center = (np.array(of_image(scene(name)).shape[::-1]) - 1) / 2
    was = 255 - center if change == "trim and turn" else center
    assert second.fwhm == pytest.approx(first.fwhm, rel=0.01)
    assert fitted_flux(second.at(*center), of_psf(first.at(*was))) == pytest.approx(1, abs=0.01)


def test_the_variation_is_not_extrapolated_far_beyond_the_stars():
    truth = grid(20, (256, 100))
    image = sum(stars(place, 300, 2.5 * np.exp(place[0] / 300)) for place in truth) + noise()
    psf = estimate_psf(image)
    assert 0.65 < psf.at(250, 128).max() / psf.at(90, 128).max() < 1


def hot_pixels(rng, count):
    hot = np.zeros(SHAPE)
    hot[tuple(rng.integers(4, 252, (2, count)))] = 10 ** rng.uniform(2.5, 4.5, count)
    return hot


def cosmic_rays(rng, count):
    """Return hits of a few pixels each, whose charge is shared unevenly."""
    hits = np.zeros(SHAPE)
    for y, x in rng.integers(4, 250, (count, 2)):
        hits[y : y + 2, x : x + 2] += 3000 * rng.random((2, 2)) ** 3
    return hits


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [200, 3000])
def test_a_dark_frame_has_no_psf(count, seed):
    rng = np.random.default_rng(seed)
    leak = np.array([[0, 2, 0], [2, 92, 2], [0, 2, 0]]) / 100
    image = rng.poisson(SKY + ndimage.convolve(hot_pixels(rng, count) + cosmic_rays(rng, 20), leak))
    with pytest.warns(NoDetectionsWarning, match="learn the PSF"):
        assert MatchedFinder()(image) is None


def test_never_from_smeared_hot_pixels():
    rng = np.random.default_rng(0)
    image = observe(moffat, grid(64), np.geomspace(30, 500, 16), SHAPE, rng).image
    image += ndimage.gaussian_filter(hot_pixels(rng, 120), (0.6, 0.9))
    assert estimate_psf(image).fwhm == pytest.approx(3.1, rel=0.03)


def test_never_from_cosmic_rays_in_a_shifted_frame():
    rng, psf = np.random.default_rng(0), partial(moffat, fwhm=7)
    image = observe(psf, grid(128), [400, 300, 40, 20], SHAPE, rng).image + cosmic_rays(rng, 30)
    shifted = ndimage.shift(image, (0.4, 0.3), order=1, mode="nearest")
    assert estimate_psf(shifted).fwhm == pytest.approx(7.1, rel=0.04)


def test_never_from_the_saturated_stars_of_a_plate():
    rng, places = np.random.default_rng(0), grid(20)
    light = stars(places, 10 ** rng.uniform(1, 3.3, len(places)))
    image = 100 * light / (light**4 + 100**4) ** 0.25 + noise()
    assert estimate_psf(image).fwhm == pytest.approx(3, rel=0.03)


def test_never_from_a_noisy_rim():
    radii = np.hypot(*np.indices(SHAPE) - 128.0)
    truth = [(100.3, 90.6), (160.7, 110.2), (120.1, 170.5), (80.4, 140.8)]
    image = stars(truth, 8, 4) + noise() * (1 + 9 * (radii > 116))
    assert estimate_psf(np.where(radii < 120, image, np.nan)).fwhm == pytest.approx(4, rel=0.1)


def test_from_stars_little_wider_than_a_pixel():
    field = scattered(partial(moffat, fwhm=0.9), 300, 256, seed=0)
    assert estimate_psf(field.image).fwhm < 1.4


@pytest.mark.parametrize("level", [0.02, 0.5])
def test_counts_learn_their_psf(level):
    truth = grid(50)
    peaks = np.geomspace(5, 40, len(truth))
    table = MatchedFinder()(np.random.default_rng(0).poisson(level + stars(truth, peaks)))
    assert (table.meta["STATIST"], table.meta["PSFFROM"]) == ("poisson", "measured")
    assert table.meta["PSFFWHM"] == pytest.approx(3, rel=0.07)
    fluxes = exactly(table, truth, within=1.5)["flux"]
    assert_allclose(np.median(fluxes / star_flux(peaks)), 1, atol=0.08)


@pytest.mark.parametrize("level", [0.003, 0.05, 1])
def test_counts_with_no_source_have_no_psf(level):
    with pytest.warns(NoDetectionsWarning, match="learn the PSF"):
        assert MatchedFinder()(np.random.default_rng(0).poisson(level, SHAPE)) is None
