"""The PSF that is learnt, against the one that was injected."""

from functools import cache, partial

import numpy as np
import pytest
from astropy.stats import mad_std
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenes import background, draw, every_finder, exactly, find, grid, nearest, noise, stars, xy
from scipy import ndimage
from scipy.spatial import KDTree
from star_fields import PSFS, SKY, cluster, defocused, moffat, observe, scattered, star

from saf_photutils import MatchedFinder, SourceFlag, estimate_psf
from saf_photutils.psf.measured import samples_of

SHAPE = (256, 256)


@cache
def field_of(name):
    return scattered(PSFS[name], 200 if name == "defocused" else 700, 400, seed=1)


def compared(measured, psf, x=128, y=128, shape=SHAPE):
    """Fit the measured PSF to a true star of flux 1. Return the flux, and |residual| / |star|."""
    true = star(psf, x, y, 14, shape)[1]
    offsets = np.arange(-14, 15)
    model = measured.to_model()
    model.x_0, model.y_0 = x, y
    own = model(*np.meshgrid(x + offsets, y + offsets))
    flux = np.sum(own * true) / np.sum(own**2)
    return flux, np.linalg.norm(true - flux * own) / np.linalg.norm(true)


def assert_like(measured, psf, flux=0.03, misfit=0.02, **place):
    found = compared(measured, psf, **place)
    assert abs(found[0] - 1) < flux, found
    assert found[1] < misfit, found


def check_catalog(table, field, scatter=0.025):
    """Bright stars have their true fluxes, and next to no row is false."""
    distances, rows = nearest(table, field.xy[field.snr > 60])
    ratios = (rows["flux"] / field.flux[field.snr > 60])[distances < 1]
    assert len(ratios) > 0.93 * len(rows)
    assert abs(np.median(ratios) - 1) < 0.04
    assert mad_std(ratios) < scatter
    strays = KDTree(field.xy).query(xy(table))[0] > 0.7 * np.asarray(table["psf_fwhm"]) + 0.5
    assert np.sum(strays & (table["snr"] > 5.5)) <= 3


@pytest.mark.parametrize("name", PSFS)
def test_a_psf_of_any_shape_gives_true_fluxes(name):
    field = field_of(name)
    result = MatchedFinder().analyze(field.image)
    check_catalog(result.catalog, field)
    assert result.catalog.meta["PSFFROM"] == "measured"
    assert (np.ptp(result.catalog["psf_fwhm"]) > 0) == (name == "aberrated")
    for x, y in ((200, 200), (60, 330)):
        assert_like(result.psf, PSFS[name], 0.04, 0.03, x=x, y=y, shape=(400, 400))


@every_finder
@pytest.mark.parametrize("name", ["seeing", "aberrated"])
def test_every_finder_has_honest_errors_with_it(cls, name):
    field = field_of(name)
    is_alone = KDTree(field.xy).query(field.xy, 2)[0][:, 1] > 8
    is_used = is_alone & (field.snr > 12) & (field.snr < 150)
    distances, rows = nearest(cls()(field.image), field.xy[is_used])
    assert np.mean(distances < 1) > 0.9
    pulls = ((rows["flux"] - field.flux[is_used]) / rows["flux_err"])[distances < 1]
    assert abs(np.median(pulls)) < 0.4
    assert 0.75 < mad_std(pulls) < 1.35


def test_in_a_confused_cluster():
    field = cluster(PSFS["seeing"], 2500, 300, seed=2)
    assert_like(estimate_psf(field.image), PSFS["seeing"])


@pytest.mark.parametrize("name", ["seeing", "diffraction", "trailed", "defocused"])
@pytest.mark.parametrize("seed", [0, 1])
def test_from_a_handful_of_stars(name, seed):
    rng = np.random.default_rng(seed)
    places = grid(85, SHAPE, seed)[:5] + rng.uniform(-9, 9, (5, 2))
    field = observe(PSFS[name], places, [2000, 900, 600, 500, 400], SHAPE, rng)
    rows = exactly(MatchedFinder()(field.image), places, within=0.4)
    assert_allclose(rows["flux"], field.flux, rtol=0.13 if name == "diffraction" else 0.05)


@pytest.mark.parametrize("radius", [4, 9, 14])
def test_a_ring_of_any_size(radius):
    psf, shape = partial(defocused, radius=radius), (24 * radius + 120,) * 2
    rng, places = np.random.default_rng(radius), grid(shape[0] / 3, shape)
    field = observe(psf, places, rng.permutation(np.geomspace(100, 5000, 9)), shape, rng)
    table = MatchedFinder()(field.image)
    assert_allclose(exactly(table, places, within=0.5)["flux"], field.flux, rtol=0.06)
    assert table.meta["PSFFWHM"] == pytest.approx(2 * radius, abs=0.7)


@pytest.mark.parametrize("radius", [11, 20])
def test_wide_rings_close_together(radius):
    psf, shape = partial(defocused, radius=radius), (420, 420)
    rng, places = np.random.default_rng(radius), grid(105, shape)
    field = observe(psf, places, np.geomspace(100, 5000, len(places)), shape, rng)
    table = MatchedFinder()(field.image)
    assert_allclose(exactly(table, places)["flux"], field.flux, rtol=0.06)
    assert table.meta["PSFFWHM"] == pytest.approx(2 * radius, rel=0.03)


@settings(max_examples=15, deadline=None)
@given(st.floats(1.5, 9), st.floats(2.2, 8), st.floats(0.6, 1), st.floats(0, 3))
def test_any_moffat_profile(fwhm, beta, ratio, angle):
    psf, rng = (
        partial(moffat, fwhm=fwhm, beta=beta, ratio=ratio, angle=angle),
        np.random.default_rng(0),
    )
    places = grid(64) + rng.uniform(-12, 12, (16, 2))
    measured = estimate_psf(observe(psf, places, np.geomspace(50, 3000, 16), SHAPE, rng).image)
    assert_like(measured, psf, 0.04, 0.03)
    assert samples_of(measured).warps is None


@pytest.mark.parametrize("kind", ["white", "cirrus", "drizzled", "striped"])
def test_a_gaussian_stays_one_on_any_background(kind):
    truth = grid(32)
    image = stars(truth, np.geomspace(15, 500, len(truth)), 3.4) + background(kind)
    values = estimate_psf(image).at(0, 0)
    centre = [len(values) // 2] * 2
    expected = stars(centre, 1, 3.4, values.shape)
    assert_allclose(values, expected / expected.sum(), atol=0.015 * values.max())


@pytest.mark.parametrize("seed", [0, 1])
def test_faint_stars_on_cirrus_do_not_refine_a_right_width(seed):
    shape = (600, 600)
    truth = grid(30, shape)
    image = stars(truth, np.geomspace(2, 9, len(truth)), shape=shape) + background(
        "cirrus", shape, seed
    )
    assert MatchedFinder(fwhm=3)(image).meta["PSFFROM"] == "stated"


def test_one_faint_source_gives_a_gaussian_of_its_size():
    table = MatchedFinder()(stars([(100.3, 80.6)], 4, 6.0) + noise())
    (row,) = exactly(table, [(100.3, 80.6)], within=1)
    assert row["psf_fwhm"] == pytest.approx(6, rel=0.25)
    assert row["amplitude"] == pytest.approx(4, rel=0.25)


def clean_field(seed, count=40, brightest=2000):
    rng = np.random.default_rng(seed)
    snr = np.geomspace(20, brightest, count)
    return observe(moffat, rng.uniform(8, 248, (count, 2)), snr, SHAPE, rng), rng


def test_never_from_galaxies():
    field, rng = clean_field(3, 30, 400)
    image = field.image.copy()
    for place in rng.uniform(0, 256, (60, 2)):
        size, ellipse = (
            rng.uniform(1.5, 4),
            {"ratio": rng.uniform(0.4, 1), "theta": rng.uniform(0, 180)},
        )
        disc = draw(
            lambda r, size=size: np.exp(-r / size), place, rng.uniform(200, 2000), **ellipse
        )
        image += ndimage.gaussian_filter(disc, 1.3)
    assert_like(estimate_psf(image), moffat, 0.06, 0.03)


def test_never_from_saturated_stars():
    field, _ = clean_field(4, 90, 3e5)
    assert np.mean(field.snr > 2500) > 0.4
    assert_like(estimate_psf(np.minimum(field.image, 2e4)), moffat)


def test_never_from_cosmic_rays():
    field, rng = clean_field(5, 12, 300)
    image = field.image + 3000 * rng.random(SHAPE) * (rng.random(SHAPE) < 0.003)
    for start, step in zip(
        rng.uniform(9, 247, (80, 2)), rng.uniform(-0.5, 0.5, (80, 2)), strict=True
    ):
        image[tuple(np.rint(start + np.outer(range(10), step)).astype(int).T)] += 2000
    assert_like(estimate_psf(image), moffat, 0.05, 0.04)


@pytest.mark.parametrize("offset", [(7, 0), (9, 4), (0, 16)])
def test_never_from_companions_at_one_offset(offset):
    truth = grid(50)
    image = stars(truth, 600) + stars(truth + offset, 70) + noise()
    rows = exactly(MatchedFinder()(image), np.r_[truth, truth + offset])
    assert_allclose(rows["amplitude"], np.repeat([600, 70], len(truth)), rtol=0.04)


@pytest.mark.parametrize("shape", [{"fwhm": 3}, {}])
def test_never_from_the_residuals_of_a_subtraction(shape):
    truth = grid(36)
    image = stars(truth, 5000, 3.0) - stars(truth, 4000, 3.6) + 10 * noise()
    result = find(MatchedFinder(**shape).analyze, image)
    assert result.psf is None if shape else result.psf.at(0, 0).min() > -1e-6


def test_clumps_of_no_one_shape_keep_the_stated_one():
    rng = np.random.default_rng(6)
    image = noise()
    for place in grid(42):
        ellipse = {"ratio": rng.uniform(0.4, 1), "theta": rng.uniform(0, 180)}
        image += stars(place, rng.uniform(30, 300), rng.uniform(5, 12), **ellipse)
    assert MatchedFinder(fwhm=5)(image).meta["PSFFROM"] == "stated"


def test_stars_that_grow_with_brightness_keep_the_stated_shape():
    truth, peaks = grid(28), np.random.default_rng(0).permutation(np.geomspace(20, 200, 81))
    image = noise() + sum(
        stars(p, a, 2.6 * (a / 20) ** 0.06) for p, a in zip(truth, peaks, strict=True)
    )
    assert MatchedFinder(fwhm=3.5)(image).meta["PSFFROM"] == "stated"


def test_gaps_do_not_matter():
    field, rng = clean_field(7)
    mask = rng.random(SHAPE) < 0.03
    mask[:, ::37] = mask[100:140, :90] = True
    assert_like(estimate_psf(np.where(mask, 1e6, field.image), mask), moffat)


def test_a_rough_width_picks_the_stars():
    truth = grid(32)
    image = stars(truth[8:], 100, 1.8) + stars(truth[:8], 100, 6.0) + noise()
    assert estimate_psf(image).fwhm == pytest.approx(1.8, rel=0.03)
    assert estimate_psf(image, fwhm=5).fwhm == pytest.approx(6, rel=0.03)


@pytest.mark.parametrize("sign", [-1, "both"])
def test_from_dips(sign):
    field, _ = clean_field(8)
    result = MatchedFinder(sign=sign).analyze(-field.image)
    assert_like(result.psf, moffat)
    assert np.median(result.catalog["flux"]) < 0


def test_saturated_stars_neither_spoil_the_errors_nor_hide_their_neighbours():
    rng, shape = np.random.default_rng(9), (400, 400)
    places = grid(40, shape)
    snr = np.where(np.arange(100) % 3, rng.uniform(40, 600, 100), rng.uniform(3e3, 2e4, 100))
    field = observe(moffat, places, snr, shape, rng)
    distances, rows = nearest(MatchedFinder()(np.minimum(field.image, 1.5e4 + SKY)), places)
    assert distances.max() < 1
    is_linear = snr < 600
    assert_allclose(rows["flux"][is_linear], field.flux[is_linear], rtol=0.12)
    assert np.median((rows["flux_err"] / rows["flux"])[is_linear]) < 0.015
    assert np.all(rows["flags"][~is_linear] & SourceFlag.POOR_FIT)


@pytest.mark.parametrize("shape", [(1, 1), (2, 40), (5, 5), (9, 300), (64, 64)])
@pytest.mark.parametrize("kind", ["noise", "zeros", "nan", "ramp", "spike"])
def test_images_with_no_star(shape, kind):
    image = {
        "noise": noise(shape),
        "zeros": np.zeros(shape),
        "nan": np.full(shape, np.nan),
        "ramp": np.indices(shape).sum(axis=0) * 1.0,
        "spike": noise(shape) + 1e4 * (np.arange(np.prod(shape)) == 17).reshape(shape),
    }[kind]
    assert find(MatchedFinder(), image) is None
    with pytest.raises(ValueError, match="no star"):
        estimate_psf(image)


@settings(max_examples=40, deadline=None)
@given(st.integers(0, 2**32 - 1))
def test_any_small_image_gives_finite_fluxes_or_none(seed):
    rng = np.random.default_rng(seed)
    shape, width = tuple(rng.integers(3, 70, 2)), rng.uniform(1, 6)
    curves = [
        lambda r: 1.0 * (r < width),
        lambda r: np.sinc(r / width),
        lambda r: np.exp(-r / width),
    ]
    places = rng.random((rng.integers(1, 12), 2)) * shape[::-1]
    image = draw(rng.choice(curves), places, 10 ** rng.uniform(0, 5), shape)
    image = np.minimum(image + rng.integers(2) * noise(shape), np.quantile(image, 0.99) + 3)
    table = find(MatchedFinder(), image, rng.random(shape) < rng.choice([0, 0.05, 0.6]))
    assert table is None or np.isfinite(table["flux"]).all()
