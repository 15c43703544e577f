"""Where a finder takes its PSF from, and what it then reports."""

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.utils.exceptions import AstropyUserWarning
from numpy.testing import assert_allclose, assert_array_equal
from photutils.psf import CircularGaussianPRF, GriddedPSFModel, PSFPhotometry, make_psf_model_image
from photutils.utils import NoDetectionsWarning
from scenes import (
    assert_same,
    every_finder,
    exactly,
    grid,
    nearest,
    noise,
    sky_wcs,
    star_flux,
    stars,
    xy,
)
from star_fields import SKY, aberrated, moffat, observe, star

from saf_photutils import (
    GaussianProfile,
    MatchedFinder,
    estimate_completeness,
    estimate_psf,
    estimate_purity,
    open_image,
)

SHAPE = (256, 256)
TRUTH = grid(42)
FIELD = observe(moffat, TRUTH, np.geomspace(30, 3000, len(TRUTH)), SHAPE, np.random.default_rng(0))
PEAK = star(moffat, 20, 20, 3, SHAPE)[1].max()
GAUSSIANS = stars(TRUTH, 100) + noise()


@every_finder
@pytest.mark.parametrize("shape", [{}, {"fwhm": 1.8}, {"fwhm": 5}])
def test_flux_is_the_total_and_amplitude_the_height(cls, shape):
    rows = exactly(cls(**shape)(FIELD.image), TRUTH)[10:]
    assert_allclose(rows["flux"], FIELD.flux[10:], rtol=0.06)
    assert_allclose(rows["amplitude"] / rows["flux"], PEAK, rtol=0.02)
    assert_allclose(rows["amplitude_err"] / rows["flux_err"], PEAK, rtol=0.02)
    assert_allclose(rows["psf_fwhm"], rows.meta["PSFFWHM"], atol=1e-4)
    assert rows.meta["PSFFROM"] == ("refined" if shape else "measured")
    assert_allclose(rows["scale"], shape.get("fwhm", rows["psf_fwhm"]))


def test_daofinds_columns_and_cut_follow_the_stated_width():
    refined, pinned = (
        exactly(MatchedFinder(30, 4, refine_psf=refines)(FIELD.image - SKY), TRUTH)
        for refines in (True, False)
    )
    on_one_pixel = (np.rint(xy(refined)) == np.rint(xy(pinned))).all(axis=1)
    assert on_one_pixel.mean() > 0.7
    for name in ("sharpness", "roundness1", "peak", "scale"):
        assert_allclose(refined[name][on_one_pixel], pinned[name][on_one_pixel], atol=1e-9)
    cut = 30 * MatchedFinder(30, 4).kernel.rel_err
    assert_allclose(refined["daofind_mag"], -2.5 * np.log10(refined["amplitude"] / cut), atol=1e-4)


def test_a_right_width_is_kept():
    result = MatchedFinder(fwhm=3).analyze(GAUSSIANS)
    assert (result.psf, result.catalog.meta["PSFFROM"]) == (None, "stated")
    assert "psf_fwhm" not in result.catalog.colnames
    assert result.catalog.meta["PSFFWHM"] == 3


@pytest.mark.parametrize(
    "settings",
    [
        {"fwhm": 3, "refine_psf": False},
        {"fwhm": 8, "refine_psf": False},
        {"fwhm": 3, "scales": [2, 4]},
        {"fwhm": 3, "statistic": "poisson"},
        {"profile": GaussianProfile(3)},
        {"psf": 3},
    ],
    ids=str,
)
def test_a_stated_shape_is_kept(settings):
    result = MatchedFinder(**settings).analyze(FIELD.image)
    assert (result.psf, result.catalog.meta["PSFFROM"]) == (None, "stated")


@pytest.mark.parametrize("fwhm", [1.3, 8])
def test_a_wrong_width_gives_way_to_the_stars(fwhm):
    with pytest.warns(AstropyUserWarning, match=f"fwhm is {fwhm} pixels, but the stars are 3.1"):
        table = MatchedFinder(fwhm=fwhm)(FIELD.image)
    assert table.meta["PSFFROM"] == "refined"
    assert_allclose(exactly(table, TRUTH)["flux"][10:], FIELD.flux[10:], rtol=0.06)


def test_a_far_width_is_kept_if_several_strong_sources_have_it():
    image = stars(TRUTH[4:], 100, 2.5) + stars(TRUTH[:4], 100, 8) + noise()
    assert MatchedFinder(fwhm=8)(image).meta["PSFFROM"] == "stated"


@pytest.mark.parametrize("marks", [{"unit": "Jy/beam"}, {"meta": {"BMAJ": 1e-3}}])
def test_a_beam_map_is_not_refined(marks):
    assert MatchedFinder(fwhm=3).analyze(NDData(FIELD.image, **marks)).psf is None


def test_the_headers_beam_is_the_default():
    image = stars(TRUTH, 100, 5, ratio=0.6, theta=90) + noise()
    header = sky_wcs().to_header()
    header.update(BMAJ=5 / 3600, BMIN=3 / 3600, BPA=0)
    rows = exactly(MatchedFinder()(fits.PrimaryHDU(image, header)), TRUTH)
    assert_allclose(rows["amplitude"], 100, rtol=0.03)
    assert rows.meta["PSFFROM"] == "stated"
    with pytest.raises(ValueError, match="beam needs a celestial WCS"):
        MatchedFinder()(NDData(image, meta={"BMAJ": 1e-3}))


def test_the_containers_psf_is_the_default():
    data = NDData(GAUSSIANS, psf=stars([(10, 10)], 1, shape=(21, 21)))
    result = MatchedFinder().analyze(data)
    rows = exactly(result.catalog, TRUTH)
    assert_allclose(rows["amplitude"], 100, rtol=0.03)
    assert_allclose(rows["flux"], star_flux(), rtol=0.03)
    assert result.psf is None
    assert result.amplitude.data.max() == pytest.approx(100, rel=0.03)


def test_with_no_peak_a_search_warns_and_measure_raises():
    with pytest.warns(NoDetectionsWarning, match="learn the PSF"):
        result = MatchedFinder(n_sigma=3).analyze(noise())
    assert (result.catalog, result.psf) == (None, None)
    assert result.snr.data.std() == pytest.approx(1, rel=0.1)
    for call in (
        lambda: MatchedFinder().measure(noise(), [(5, 5)]),
        lambda: estimate_completeness(MatchedFinder(), noise(), [50]),
    ):
        with pytest.raises(ValueError, match="learn the PSF"):
            call()
    assert not hasattr(MatchedFinder(), "kernel")


@pytest.mark.parametrize("shape", [{}, {"fwhm": 2.5}])
def test_forced_photometry_learns_it_too(shape):
    rows = MatchedFinder(**shape).measure(FIELD.image, np.r_[TRUTH, [(-50, 3)]])
    assert_allclose(rows["flux"][10:-1], FIELD.flux[10:], rtol=0.05)
    assert np.isnan(rows["flux"][-1])
    recentred = MatchedFinder(xycoords=np.rint(TRUTH), **shape)(FIELD.image)
    assert_allclose(recentred["flux"][10:], FIELD.flux[10:], rtol=0.05)


def test_flux_radius_bounds_a_learnt_psf():
    total, inner = (
        MatchedFinder(fwhm=2.5, flux_radius=radius)(FIELD.image)["flux"] for radius in (None, 2)
    )
    assert_allclose(inner / total, 1 - (1 + 4 * (2 ** (1 / 3) - 1) * 25 / 9) ** -2, atol=0.015)


def test_a_learnt_psf_can_be_given_again():
    result = MatchedFinder().analyze(FIELD.image)
    again = MatchedFinder(psf=result.psf)(FIELD.image)
    assert result.psf == estimate_psf(FIELD.image)
    for name in ("flux", "flux_err", "snr", "psf_fwhm"):
        assert_array_equal(again[name], result.catalog[name])
    assert_array_equal(again["amplitude"], again["flux"])
    assert np.std(result.residual.data) < 1.3 * np.sqrt(SKY)


def test_each_band_has_its_own():
    bands = [stars(TRUTH, 900 / fwhm**2, fwhm) + noise(seed=fwhm) for fwhm in (2, 4)]
    result = MatchedFinder(sed=[1, 1, 0.01]).analyze([*bands, noise(seed=9)])
    assert_allclose([psf.fwhm for psf in result.psf], [2, 4, 4], rtol=0.02)
    assert_allclose(exactly(result.catalog, TRUTH)["flux"], star_flux(100), rtol=0.03)


def test_one_psf_serves_every_band():
    bands = [GAUSSIANS, stars(TRUTH, 50) + noise(seed=1)]
    one, each = (MatchedFinder(psf=psf, sed=[1, 0.5])(bands) for psf in (3, [3, 3]))
    assert_same(one, each)


@pytest.mark.parametrize("container", [fits.ImageHDU, lambda data, meta: NDData(data, meta=meta)])
@pytest.mark.parametrize(
    ("factor", "cards"),
    [
        (4, {"OVERSAMP": 2, "DET_SAMP": 4}),
        (3, {"OVERSAMP": 3}),
        (1, {"OVERSAMP": 1, "DET_SAMP": 4}),
    ],
)
def test_an_oversampled_image_is_summed_over_pixels(container, factor, cards):
    model = CircularGaussianPRF(
        fwhm=2.2 * factor, x_0=(16 * factor - 1) / 2, y_0=(16 * factor - 1) / 2
    )
    psf = container(model(*np.indices((16 * factor,) * 2)), fits.Header(cards))
    y, x = np.indices(SHAPE)
    image = noise() + sum(
        CircularGaussianPRF(fwhm=2.2).evaluate(x, y, 3e3, *at, 2.2) for at in TRUTH
    )
    assert_allclose(exactly(MatchedFinder(psf=psf)(image), TRUTH)["flux"], 3e3, rtol=0.012)


@every_finder
def test_a_gridded_model_is_followed_over_the_image(cls):
    places = [(x, y) for x in (0, 100, 256) for y in (256, 0)]
    widths = [2.2 + x / 128 + y / 400 for x, y in places]
    images = [stars([(30, 30)], 1 / star_flux(1, w), 2 * w, (61, 61)) for w in widths]
    model = GriddedPSFModel(
        NDData(np.array(images), meta={"grid_xypos": places, "oversampling": 2})
    )
    y, x = np.indices(SHAPE)
    light = sum(model.evaluate(x, y, 3e3, *at) for at in TRUTH)
    result = cls(psf=model).analyze(light + noise())
    rows = exactly(result.catalog, TRUTH, within=0.03)
    assert_allclose(rows["flux"], 3e3, rtol=0.012)
    assert_allclose(rows["psf_fwhm"], 2.2 + TRUTH @ [1 / 128, 1 / 400], rtol=0.01)
    assert_allclose(result.model.data, light, atol=0.02 * light.max())
    assert not rows["flags"].any()


@pytest.fixture(scope="module")
def wide():
    rng, shape = np.random.default_rng(1), (1250, 1300)
    places = grid(40, shape) + rng.uniform(-9, 9, (31 * 32, 2))
    return observe(
        aberrated,
        places,
        np.geomspace(20, 2000, len(places))[rng.permutation(len(places))],
        shape,
        rng,
    )


def test_threads_chunks_and_files_give_the_same_catalogue(wide, tmp_path):
    image = wide.image.astype(np.float32)
    table = MatchedFinder(workers=1)(image)
    ratios = nearest(table, wide.xy)[1]["flux"] / wide.flux
    assert np.percentile(np.abs(ratios[wide.snr > 150] - 1), 95) < 0.035
    fits.writeto(tmp_path / "wide.fits", image)
    for data in (image, da.from_array(image, (500, 333)), open_image(tmp_path / "wide.fits")):
        assert_same(MatchedFinder(workers=2)(data), table)


def test_a_few_stars_anywhere_in_a_large_image_are_enough():
    shape, truth = (1500, 1400), [(350.2, 320.7), (1050.5, 340.1), (330.9, 1160.3)]
    image = (stars(truth, 300, 4.5, shape) + noise(shape)).astype(np.float32)
    for finder in (MatchedFinder(n_sigma=6), MatchedFinder(fwhm=3, n_sigma=6)):
        assert_allclose(exactly(finder(image), truth)["flux"], star_flux(300, 4.5), rtol=0.02)


@pytest.mark.parametrize("shape", [{}, {"fwhm": 4}])
def test_completeness_injects_the_learnt_psf(wide, shape):
    limit = 5 * wide.flux[0] / wide.snr[0]
    table = estimate_completeness(
        MatchedFinder(**shape),
        wide.image[:500, :500],
        [0.3 * limit, 30 * limit],
        n_sources=25,
        seed=1,
    )
    assert table["completeness"][0] < 0.1 < 0.9 < table["completeness"][1]
    assert table["flux_ratio"][1] == pytest.approx(1, abs=0.015)


def test_purity_learns_it_from_the_peaks():
    table = estimate_purity(MatchedFinder(), FIELD.image, snr=[3, 6])
    assert table["n_false"][0] > 10
    assert (table["n_detected"][1], table["n_false"][1]) == (len(TRUTH), 0)


def test_psf_photometry_takes_it():
    psf = estimate_psf(FIELD.image)
    photometry = PSFPhotometry(
        psf.to_model(), (7, 7), finder=MatchedFinder(psf=psf), aperture_radius=4
    )
    fluxes = photometry(FIELD.image - SKY)["flux_fit"]
    assert_allclose(np.sort(fluxes)[12:], FIELD.flux[12:], rtol=0.04)


def test_an_angle_is_refined_and_keeps_its_unit():
    table = MatchedFinder(fwhm=1.25 * u.arcsec)(FIELD.image, wcs=sky_wcs(-0.5, 0.5))
    assert table.meta["PSFFROM"] == "refined"
    assert u.allclose(table["scale"], 1.25 * u.arcsec)


@every_finder
@pytest.mark.parametrize(
    ("fwhm", "refines"), [(2, True), (8, True), (2, False), (2.8, False), (5.5, False)]
)
def test_a_rough_width_finds_each_star_once(cls, fwhm, refines):
    truth = grid(42)
    image = stars(truth, np.geomspace(50, 300, len(truth)), 4) + noise()
    exactly(cls(8, fwhm, refine_psf=refines)(image), truth, within=1.2)


@every_finder
@pytest.mark.filterwarnings("ignore:fwhm is 1")
@pytest.mark.parametrize("threshold", [0, 1])
@pytest.mark.parametrize("fwhm", [None, 1, 1.5, 2, 3.5, 5])
def test_photutils_own_scene_with_no_noise(cls, threshold, fwhm):
    image, table = make_psf_model_image(
        (101, 101),
        CircularGaussianPRF(fwhm=3.53),
        25,
        model_shape=(11, 11),
        flux=(100, 200),
        min_separation=10,
        border_size=10,
        seed=3,
    )
    exactly(cls(threshold, fwhm)(image), np.transpose([table["x_0"], table["y_0"]]), within=1)


@every_finder
@pytest.mark.parametrize("fwhm", [None, 2, 3])
@pytest.mark.parametrize("steps", [[10, 6, 3, 1], [8, 3], [5, 4, 1]])
def test_square_stars_with_no_noise(cls, fwhm, steps):
    truth, image = np.rint(grid(45)).astype(int), np.full(SHAPE, 0.25, np.float32)
    for radius, value in reversed(list(enumerate(steps))):
        for x, y in truth:
            image[y - radius : y + radius + 1, x - radius : x + radius + 1] = value
    exactly(cls(0, fwhm)(image), truth, within=0.02)
