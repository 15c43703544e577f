"""Amplifier offsets, overscan strips, blank borders and colour mosaics give no false sources."""

import numpy as np
import pytest
from defects import kinds, ordinary_stars, winged, winged_flux
from numpy.testing import assert_allclose
from scenes import SHAPE, count, draw, every_finder, exactly, grid, noise, stars
from scipy import ndimage

from saf_photutils import MatchedFinder, SourceFlag

Y, X = np.indices(SHAPE)


@every_finder
@pytest.mark.parametrize("size", [1, 300])
def test_four_amplifiers(cls, size):
    image, truth = ordinary_stars()
    offsets = size * np.array([[0, 3], [-2, 7]])[1 * (Y >= 112), 1 * (X >= 145)]
    result = cls().analyze(image + offsets)
    rows, clean = exactly(result.catalog, truth), exactly(cls()(image), truth)
    assert np.all(
        np.abs(rows["flux"] - clean["flux"]) < 1.5 * clean["flux_err"] + 0.01 * clean["flux"]
    )
    assert kinds(result) == {"step"}
    assert_allclose(sorted(result.artifacts["x"]), [127.5, 144.5], atol=0.1)


def test_sixteen_amplifiers_under_a_slope():
    image, truth = ordinary_stars()
    offsets = 5 * noise((2, 8), 3)[Y // 128, X // 32]
    exactly(MatchedFinder()(image + offsets + 0.05 * X), truth)


@pytest.mark.parametrize("width", [2, 6, 30])
@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("read_noise", [0, 0.3])
def test_an_overscan_strip(width, turns, read_noise):
    image, truth = ordinary_stars()
    image = np.hstack([image + 40, read_noise * noise((256, width), 1)])
    for _ in range(turns):
        truth = np.column_stack([truth[:, 1], image.shape[1] - 1 - truth[:, 0]])
        image = np.rot90(image)
    result = MatchedFinder(n_sigma=4.8).analyze(image)
    exactly(result.catalog, truth)
    # A wide strip of constant value is treated as missing data, and not as an artifact.
    assert kinds(result) == ({"step"} if read_noise or width < 5 else set())


def test_a_position_in_the_overscan_keeps_its_row():
    image = np.hstack([ordinary_stars()[0] + 40, 0.3 * noise((256, 30), 1)])
    (row,) = MatchedFinder(xycoords=[(275, 100)])(image)
    assert row["flags"] & SourceFlag.MASKED_CORE


def test_a_sky_that_fades_at_the_border():
    image, truth = ordinary_stars()
    result = MatchedFinder().analyze(image - 60 * np.exp(-Y / 2.5) - 30 * np.exp((X - 255) / 1.5))
    exactly(result.catalog, truth)
    assert kinds(result) == {"step"}


@pytest.mark.parametrize("rate", [0.2, 5, 100])
@pytest.mark.parametrize("border", ["wide", "thin", "slanted"])
def test_blank_borders_among_counts(rate, border):
    counts = np.random.default_rng(1).poisson(rate + stars((120, 130), 10 * np.sqrt(rate) + 5))
    counts[{"wide": (X < 40) | (Y > 220), "thin": X < 3, "slanted": X + Y < 130}[border]] = 0
    result = MatchedFinder(psf=3.0, statistic="poisson").analyze(counts)
    exactly(result.catalog, (120, 130), 0.7)
    assert kinds(result) == {"step"}


def test_counts_that_fade_outwards_are_not_blank():
    counts = np.random.default_rng(0).poisson(0.002 + stars((128, 128), 2, 80))
    finder = MatchedFinder(psf=3.0, statistic="poisson", n_sigma=3)
    assert len(finder.analyze(counts).artifacts) == 0


@pytest.mark.parametrize("fwhm", [3.0, 5.0])
def test_a_colour_mosaic(fwhm):
    truth, gains = grid(32), np.array([[0.7, 1.25], [1.25, 0.8]])[Y % 2, X % 2]
    sky = np.array([[500, 800], [800, 350]])[Y % 2, X % 2]
    light = draw(winged(fwhm), truth, 1500, reach=40)
    result = MatchedFinder().analyze(np.random.default_rng(0).poisson(sky + gains * light))
    rows = exactly(result.catalog, truth)
    assert_allclose(rows["flux"], winged_flux(1500, fwhm), rtol=0.06)
    assert result.psf.fwhm == pytest.approx(fwhm, rel=0.03)
    assert kinds(result) == {"step"}


@pytest.mark.parametrize("period", [(1, 2), (3, 3), (4, 4), (6, 6)], ids=str)
def test_other_fixed_patterns(period):
    pattern = 10 * noise(period, 4)[Y % period[0], X % period[1]]
    image, truth = ordinary_stars()
    rows, clean = (exactly(MatchedFinder()(each), truth) for each in (image + pattern, image))
    assert_allclose(rows["snr"], clean["snr"], rtol=0.1)
    assert count(MatchedFinder(fwhm=3), noise() + pattern) == 0


def test_a_glow_beside_the_overscan():
    image, truth = ordinary_stars()
    image = np.hstack([image + 10 + 30 * np.exp((X - 255) / 2.5), 0.5 * noise((256, 32), 1)])
    exactly(MatchedFinder()(image), truth)


@pytest.mark.parametrize(("rim", "seed"), [(0, 1), (4, 1), (4, 7), (4, 11)])
def test_a_slanted_border_of_zeros(rim, seed):
    inside = np.minimum(Y - 0.3 * X - 2, 250 - 0.2 * Y - X)
    image, truth = ordinary_stars(inside < 0, 12)
    # Registration has left rows of overscan along the border.
    image = np.where(inside < 0, 0, np.where(inside < rim, 10 + noise(seed=seed) / 3, image + 100))
    result = MatchedFinder().analyze(image)
    exactly(result.catalog, truth)
    assert ("step" in kinds(result)) == (rim > 0)


@pytest.mark.parametrize("sigma", [1.5, 4])
def test_smooth_noise_has_no_steps(sigma):
    image = ndimage.gaussian_filter(noise((512, 512)), sigma)
    image = image / image.std() + stars(grid(100, (512, 512)), 30, 2.4 * sigma, (512, 512))
    assert len(MatchedFinder().analyze(image).artifacts) == 0


def test_a_sky_of_few_distinct_values_is_no_border():
    image, truth = ordinary_stars()
    image = np.rint(0.6 * image + 100)
    image[122:132, 122:132] = 100
    result = MatchedFinder().analyze(image)
    exactly(result.catalog, truth)
    assert len(result.artifacts) == 0
