"""Blends, crowds, clouds and galaxies: what is split, and that nothing strong is lost."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scenes import (
    BACKGROUNDS,
    SHAPE,
    background,
    draw,
    exactly,
    grid,
    nearest,
    noise,
    red_noise,
    star_flux,
    stars,
    xy,
)
from scipy import ndimage
from scipy.spatial import KDTree

from saf_photutils import MatchedFinder


def scattered(count, shape=SHAPE, seed=0):
    return np.random.default_rng(seed).uniform(0, np.array(shape) - 1, (count, 2))


def pairs(first, distance, seed):
    turns = np.random.default_rng(seed).uniform(0, np.pi, len(first))
    return np.vstack([first, first + distance * np.transpose([np.cos(turns), np.sin(turns)])])


def strays(table, truth, within):
    return int(np.sum(KDTree(truth).query(xy(table))[0] > within))


@given(st.integers(0, 10**6), st.sampled_from(BACKGROUNDS), st.integers(1, 120), st.floats(2.5, 4))
@example(79, "white", 65, 3.0)  # a crowd's negative residuals are not calibration errors
def test_every_strong_peak_has_a_row_or_lies_in_a_fitted_source(seed, kind, count, fwhm):
    shape = (128, 128)
    peaks = 10 ** np.random.default_rng(seed).uniform(0.5, 3, count) * 2
    peaks[0] = 50
    image = stars(scattered(count, shape, seed), peaks, fwhm, shape) + background(kind, shape, seed)
    result = MatchedFinder(fwhm=fwhm).analyze(image)
    snr = result.snr.data
    strong = np.argwhere((snr == ndimage.maximum_filter(snr, 3)) & (snr > 7))[:, ::-1]
    # Fitted sources have sidelobes in the S/N map, so only peaks that remain in the residual count.
    left = MatchedFinder(fwhm=fwhm, spectrum=result.spectrum, n_sigma=1)
    unexplained = left.analyze(result.residual.data).snr.data[tuple(strong.T[::-1])] > 7
    assert np.all(KDTree(xy(result.catalog)).query(strong[unexplained])[0] < 1.5 * fwhm)


@pytest.mark.parametrize(("peak", "seed"), [(5, 1), (5, 2), (6, 3), (40, 4)])
def test_pairs_are_split_whatever_lies_far_away(peak, seed):
    truth = pairs(grid(25, (256, 200), seed), 3.7, seed)
    image, finder = stars(truth, peak) + noise(seed=seed), MatchedFinder(psf=3.0)
    alone, beside = (
        np.sum(finder(image + stars([(238, 100)], bright))["x_centroid"] < 215)
        for bright in (0, 500)
    )
    assert alone > 0.95 * len(truth)
    assert abs(alone - beside) <= 2


@pytest.mark.parametrize("widths", [0.85, 1.0, 1.3])
def test_a_bright_doublet_is_two_lines(widths):
    truth = [[700.2], [700.2 + 5 * widths]]
    data = stars(truth, 800, 5, (1500,)) + noise((1500,))
    exactly(MatchedFinder(fwhm=5, ndim=1)(data), truth)


def test_a_crowd_is_resolved():
    truth = scattered(1500)
    peaks = 2 * np.random.default_rng(1).uniform(1e-3, 1, len(truth)) ** -1.0
    table = MatchedFinder(fwhm=3)(stars(truth, peaks) + noise())
    distances, rows = nearest(table, truth[peaks > 10])
    assert np.mean(distances < 1) > 0.93
    assert np.median(np.abs(rows["flux"] / star_flux(peaks[peaks > 10]) - 1)) < 0.06
    assert strays(table, truth, 2) <= 5


def test_the_noise_follows_a_clouds_brightness():
    shape = (448, 448)
    field = ndimage.gaussian_filter(red_noise(shape, 3.2), 1.3)
    cloud, truth = 8 * np.exp(1.3 * field / field.std()), grid(32, shape)
    table = MatchedFinder(fwhm=3, n_sigma=5.5)(cloud + stars(truth, 10, shape=shape) + noise(shape))
    is_dark = cloud[tuple(np.rint(truth).astype(int).T[::-1])] < np.median(cloud)
    assert nearest(table, truth[is_dark])[0].max() < 1
    assert strays(table, truth, 2) <= 2


def test_galaxies_are_not_tiled_with_points():
    shape, rng = (384, 384), np.random.default_rng(0)
    truth, image = grid(38, shape), noise(shape)
    for at in truth[::2]:
        size, ellipse = (
            rng.uniform(2, 4),
            {"ratio": rng.uniform(0.5, 1), "theta": rng.uniform(0, 180)},
        )
        disc = draw(
            lambda r, size=size: np.exp(-r / size), at, rng.uniform(20, 90), shape, **ellipse
        )
        image += ndimage.gaussian_filter(disc, 3 / 2.355)
    image += stars(truth[1::2], rng.uniform(20, 90, len(truth) // 2), shape=shape)
    table = MatchedFinder(fwhm=3)(image)
    assert nearest(table, truth)[0].max() < 0.6
    assert len(table) <= len(truth) + 2


@pytest.mark.parametrize("seed", range(3))
def test_ten_photons_on_almost_none(seed):
    rng, truth = np.random.default_rng(seed), grid(64)
    counts = rng.poisson(0.01, SHAPE)
    x, y = np.rint(rng.normal(truth, 2.5 / 2.355, (10, *truth.shape))).astype(int).T
    np.add.at(counts, (y, x), 1)
    exactly(MatchedFinder(psf=2.5, statistic="poisson")(counts), truth, within=2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_given", [True, False], ids=["given", "estimated"])
def test_counts_in_a_crowd_keep_every_significant_source(seed, is_given):
    def king(r):
        return (1 + (r / 2.2) ** 2) ** -1.5

    truth, rng = scattered(250, seed=seed), np.random.default_rng(seed + 50)
    peaks = np.exp(rng.uniform(np.log(2), np.log(200), len(truth)))
    sky = 2 + stars([(90, 150)], 12, 130)
    counts = rng.poisson(sky + draw(king, truth, peaks))
    finder = MatchedFinder(psf=draw(king, [(40, 40)], shape=(81, 81)), statistic="poisson")
    table = finder(counts, background=sky if is_given else None)

    # Each source's likelihood ratio, with all the others known.
    lights = np.array([draw(king, at, peak) for at, peak in zip(truth, peaks, strict=True)])
    without = sky + lights.sum(axis=0) - lights
    ts = 2 * np.sum(counts * np.log1p(lights / without) - lights, axis=(1, 2))
    # Fitting a close neighbour's flux and position lowers that ratio.
    is_apart = KDTree(truth).query(truth, 2)[0][:, 1] > 6
    assert nearest(table, truth[is_apart & (ts > 7**2)])[0].max() < 2
    assert np.mean(nearest(table, truth[ts > 10**2])[0] < 2) > 0.93
    assert strays(table, truth, 3) <= 3
