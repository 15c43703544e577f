"""Cosmic rays and bad pixels are set aside, and the sharpest stars are not."""

import numpy as np
import pytest
from defects import cosmic_rays, kinds, ordinary_stars, winged, winged_flux
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scenes import (
    BACKGROUNDS,
    SHAPE,
    background,
    count,
    draw,
    every_finder,
    exactly,
    grid,
    nearest,
    noise,
    stars,
)
from scipy import ndimage

from saf_photutils import GaussianProfile, MatchedFinder, PowerLawSpectrum, SourceFlag


@every_finder
@pytest.mark.parametrize("longest", [1, 8, 60])
def test_cosmic_rays_of_any_length(cls, longest):
    rays = cosmic_rays(600 // (longest + 9), longest, np.random.default_rng(longest))
    image, truth = ordinary_stars(rays > 0, 5)
    result = cls().analyze(image + rays)
    exactly(result.catalog, truth, 0.5)
    assert np.mean(result.artifact_mask.data[rays > 0]) > 0.97
    assert result.artifact_mask.data.sum() < 1.5 * np.count_nonzero(rays)
    assert "cosmic_ray" in kinds(result) or longest == 1


@pytest.mark.parametrize("fwhm", [5.0, 8.0])
def test_cosmic_rays_that_charge_diffusion_has_widened(fwhm):
    rays = ndimage.gaussian_filter(cosmic_rays(25, 8, np.random.default_rng(1)), 0.5)
    image, truth = ordinary_stars(rays > 1, 2 * fwhm, fwhm=fwhm, step=42)
    exactly(MatchedFinder()(image + rays), truth, 0.5)


@pytest.mark.parametrize("factor", [0, 3], ids=["dead", "hot"])
def test_a_bad_pixel_on_a_star_leaves_its_flux_alone(factor):
    truth, rng = grid(32), np.random.default_rng(0)
    image = draw(winged(), truth, 200, reach=30) + noise() + 20
    spoilt = np.arange(0, len(truth), 5)
    pixels = np.rint(truth[spoilt]).astype(int) + rng.integers(-1, 2, (len(spoilt), 2))
    image[tuple(pixels.T[::-1])] *= factor
    result = MatchedFinder().analyze(image)
    rows = exactly(result.catalog, truth, 0.1)
    assert_allclose(rows["flux"], winged_flux(200), rtol=0.03)
    assert_array_equal(np.flatnonzero(rows["flags"] & SourceFlag.MASKED_CORE), spoilt)
    assert kinds(result) == {"pixel"}


def test_cold_pixels_are_listed_with_a_negative_snr():
    image, truth = ordinary_stars()
    image[2::32, 3::32] -= 20
    result = MatchedFinder(sign="both").analyze(image)
    exactly(result.catalog, truth)
    assert len(result.artifacts) == 64
    assert_allclose(result.artifacts["snr"], -20, rtol=0.4)


@pytest.mark.parametrize("fwhm", [1.3, 1.6, 2.0])
@pytest.mark.parametrize("given", [None, 2.5], ids=["learnt", "too wide"])
def test_undersampled_stars_survive(fwhm, given):
    truth = grid(16)
    image = stars(truth, np.geomspace(15, 3000, len(truth)), fwhm) + noise()
    result = MatchedFinder(fwhm=given, n_sigma=6).analyze(image)
    exactly(result.catalog, truth, 0.5)
    assert len(result.artifacts) == 0


@pytest.mark.parametrize("kind", BACKGROUNDS)
def test_clean_skies_lose_no_star(kind):
    truth = grid(32, (512, 512))
    image = background(kind, (512, 512)) + stars(truth, 30, shape=(512, 512))
    result = MatchedFinder(fwhm=3, n_sigma=6).analyze(image)
    exactly(result.catalog, truth)
    # On a striped background, the strongest stripe may be reported as a bad row.
    assert len(result.artifacts) == 0 or kind == "striped"


@pytest.mark.filterwarnings("ignore:The filtered map is")
@given(st.integers(0, 10**6), st.floats(1.5, 6))
def test_no_sum_of_stars_is_sharp(seed, fwhm):
    rng, shape = np.random.default_rng(seed), (64, 64)
    image = stars(rng.uniform(0, 63, (25, 2)), 10 ** rng.uniform(1, 3, 25), fwhm, shape)
    finder = MatchedFinder(psf=fwhm, spectrum=PowerLawSpectrum(0, amplitude=1))
    assert len(finder.analyze(image + noise(shape, seed)).artifacts) == 0


@pytest.mark.parametrize("shape", [(2000,), SHAPE, (40, 40, 40)], ids=len)
def test_hot_pixels_count_for_any_profile_and_dimension(shape):
    position, hot = np.divide(shape, 2), tuple(size // 4 for size in shape)
    image = stars(position, 20, 5, shape) + noise(shape)
    image[hot] += 200
    result = MatchedFinder(profile=GaussianProfile(5), ndim=len(shape)).analyze(image)
    exactly(result.catalog, position)
    (row,) = result.artifacts
    assert (row["x"], row["kind"], row["n_pixels"]) == (hot[-1], "pixel", 1)


def test_a_hot_pixel_among_counts():
    counts = np.random.default_rng(0).poisson(0.3 + stars((60, 70), 20))
    counts[150, 140] = 300
    result = MatchedFinder(psf=3.0, statistic="poisson").analyze(counts)
    exactly(result.catalog, (60, 70), 0.5)
    assert kinds(result) == {"pixel"}


def test_a_cosmic_ray_in_one_band():
    image, truth = ordinary_stars()
    other = image - noise() + noise(seed=1)
    other[30:35, 64] += 90
    result = MatchedFinder(sed=[1, 1]).analyze([image, other])
    exactly(result.catalog, truth)
    assert kinds(result) == {"cosmic_ray"}


def test_given_positions_keep_their_rows():
    image, truth = ordinary_stars()
    image[30:36, 64] += 90
    image[94:97, 127:130:2] += 200
    positions = np.r_[[(64, 33), (128, 95)], truth]
    for table in (
        MatchedFinder().measure(image, positions),
        MatchedFinder(xycoords=positions)(image),
    ):
        assert len(table) == len(positions)
        assert np.all(table["flags"][:2] & SourceFlag.MASKED_CORE)
        assert np.isfinite(table["flux"]).all()


def test_artifacts_can_be_kept_as_rows():
    image, truth = ordinary_stars()
    image[30:33, 64] += 90
    image[128, 96] += 90
    result = MatchedFinder(reject_artifacts=False).analyze(image)
    assert nearest(result.catalog, np.r_[[(64, 31), (96, 128)], truth])[0].max() < 1
    assert len(result.artifacts) == result.artifact_mask.data.sum() == 0


def test_hot_pixels_on_a_smooth_sky():
    image = 30 * ndimage.gaussian_filter(noise(), 1) + 0.1 * noise(seed=1)
    image += stars((60.3, 70.6), 160, 2)
    image[30::50, 30::50] += 40
    result = MatchedFinder(fwhm=2, refine_psf=False).analyze(image)
    exactly(result.catalog, (60.3, 70.6))
    assert result.artifact_mask.data[30::50, 30::50].all()


def test_a_dark_frame_has_next_to_no_rows():
    rng = np.random.default_rng(0)
    hot = (rng.random(SHAPE) < 0.003) * 10 ** rng.uniform(1, 3, SHAPE) + cosmic_rays(20, 8, rng)
    leaked = ndimage.convolve(hot, np.array([[0, 2, 0], [2, 92, 2], [0, 2, 0]]) / 100)
    assert count(MatchedFinder(fwhm=3, refine_psf=False), leaked + noise()) <= 4


def test_hot_pixels_that_registration_has_smeared():
    hot = np.zeros(SHAPE)
    hot[32:-1:32, 32:-1:32] = np.geomspace(50, 1500, 49).reshape(7, 7)
    dashes = np.mean([ndimage.shift(hot, (0.4 * s, s), order=1) for s in np.linspace(-2, 2, 20)], 0)
    image, truth = ordinary_stars()
    table = MatchedFinder()(image + dashes)
    assert nearest(table, truth)[0].max() < 0.3
    assert len(table) <= len(truth) + 2


def test_stars_that_are_one_pixel_wide_survive():
    truth = grid(16)
    image = draw(winged(1.2), truth, np.geomspace(20, 3000, len(truth)), reach=15) + noise()
    assert len(MatchedFinder().analyze(image).artifacts) == 0
