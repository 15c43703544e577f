"""Projections that stretch sources, against sources drawn on the sphere without the package."""

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from numpy.testing import assert_allclose, assert_array_equal
from scenes import assert_unit_normal, every_finder, noise, red_noise, stars
from sky_fields import draw, galactic, gaussian, matched, projection, through_beam

from saf_photutils import GNFWProfile, MatchedFinder, SourceFlag, estimate_completeness

FWHM = 48 * u.arcmin
BEAM, BEAM_AREA = gaussian(FWHM)
SHAPE = (330, 130)
STRIP, DIRECTIONS = projection("CAR", SHAPE, 0.25, middle_latitude=-30)
PLACES = galactic(np.tile([-8, 0, 8], 4), np.linspace(-66, 6, 12))
LIGHT = draw(DIRECTIONS, PLACES, BEAM, 3 * FWHM)
STRETCHES = 1 / np.cos(PLACES.b)


def strip(values):
    return NDData(values, wcs=STRIP, unit="MJy/sr")


@every_finder
@pytest.mark.parametrize("name", ["psf", "fwhm"])
def test_a_point_has_one_flux_at_every_latitude(cls, name):
    rows = matched(
        cls(**{name: FWHM}, n_sigma=6)(strip(200 * LIGHT + noise(SHAPE))), PLACES, FWHM / 50
    )
    assert_allclose(rows["integrated_flux"].to_value(u.MJy), 200 * BEAM_AREA, rtol=0.01)
    assert_allclose(rows["flux_density"].to_value(u.MJy), 200 * BEAM_AREA, rtol=0.01)
    expected = 200 if name == "fwhm" else rows["flux"].value
    assert_allclose(rows["amplitude"].value, expected, rtol=0.01)
    assert_allclose(rows["major_fwhm"], 3.2 * STRETCHES, rtol=0.01)
    assert_allclose(rows["minor_fwhm"], 3.2, rtol=0.01)
    assert not rows["flags"].any()


def test_errors_are_true_on_a_red_sky():
    pulls = []
    for seed in range(5):
        image = strip(30 * LIGHT + noise(SHAPE, seed) + red_noise(SHAPE, 3, seed))
        rows = matched(MatchedFinder(psf=FWHM, n_sigma=6)(image), PLACES, FWHM / 4)
        misses = rows["integrated_flux"] - 30 * BEAM_AREA * u.MJy
        pulls += list((misses / rows["integrated_flux_err"]).to_value(u.one))
    assert_unit_normal(np.array(pulls), "flux")


@pytest.mark.parametrize("redness", [0, 1])
def test_a_cluster_has_one_size_at_every_latitude(redness):
    profile, places = GNFWProfile(40 * u.arcmin), galactic([0, 0, 0], [-60, -30, 0])
    shape, area = through_beam(profile, 50 * u.arcmin, FWHM)
    image = draw(DIRECTIONS, places, shape, 6 * u.deg, 500 / shape(0))
    image = strip(image + noise(SHAPE) + redness * red_noise(SHAPE, 2))
    finder = MatchedFinder(profile=profile, scales=[40, 65] * u.arcmin, psf=FWHM, n_sigma=6)
    rows = matched(finder(image), places, FWHM / 50)
    assert u.allclose(rows["scale"], 50 * u.arcmin, rtol=0.025)
    for table in (rows, finder.measure(image, places, scale=50 * u.arcmin)):
        assert_allclose(table["integrated_flux"].to_value(u.MJy), 500 / shape(0) * area, rtol=0.025)


def test_counts_follow_the_projection_too():
    counts = np.random.default_rng(0).poisson(0.2 + 100 * LIGHT)
    table = MatchedFinder(psf=FWHM, statistic="poisson")(counts, wcs=STRIP)
    rows = matched(table, PLACES, FWHM / 10)
    truth = 100 * BEAM_AREA / np.radians(0.25) ** 2 * STRETCHES
    assert np.abs((rows["flux"] - truth) / rows["flux_err"]).max() < 3


def test_the_maps_and_dask_follow_each_zone():
    image, finder = 200 * LIGHT + noise(SHAPE), MatchedFinder(psf=FWHM, n_sigma=6)
    result, lazy = (finder.analyze(each, wcs=STRIP) for each in (image, da.from_array(image, 100)))
    assert np.abs(result.residual.data - noise(SHAPE)).max() < 2.5
    assert_array_equal(lazy.catalog["flux"], result.catalog["flux"])
    assert_array_equal(np.asarray(lazy.snr.data), result.snr.data)
    assert not result.artifact_mask.data.any()


def test_injected_sources_follow_the_projection():
    flux = [20 * BEAM_AREA] * u.MJy
    table = estimate_completeness(
        MatchedFinder(fwhm=FWHM), strip(noise(SHAPE)), flux, n_sources=20, seed=0
    )
    assert table["completeness"][0] == 1
    assert table["flux_ratio"][0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("code", ["AIT", "MOL", "CAR"])
def test_a_source_on_the_seam_has_one_row_and_a_place_on_the_sky(code):
    shape, fwhm = (180, 360), 3.5 * u.deg
    wcs, directions = projection(code, shape, 1.0)
    places = galactic([180, 180.6, 179, 0, 120, 290], [0, 35, -50, 0, 55, -65])
    image = draw(directions, places, gaussian(fwhm)[0], 3 * fwhm, 100) + noise(shape)
    rows = matched(MatchedFinder(psf=fwhm, n_sigma=6)(image, wcs=wcs), places, fwhm / 10)
    assert_allclose(rows["integrated_flux"].to_value(u.sr), 100 * gaussian(fwhm)[1], rtol=0.06)
    assert np.all(rows["flags"][:3] & (SourceFlag.MASKED_CORE | SourceFlag.NEAR_EDGE))


def test_min_separation_is_on_the_sky():
    places = galactic([-2.5, 2.5, -2.5, 2.5], [-62, -62, 0, 0])
    image = draw(DIRECTIONS, places, BEAM, 3 * FWHM, [30, 50, 30, 50]) + noise(SHAPE)
    finder = MatchedFinder(psf=FWHM, n_sigma=6, min_separation=3.5 * u.deg)
    matched(finder(image, wcs=STRIP), places[1:], FWHM / 10)


def test_an_interferometers_beam_is_the_same_on_every_pixel():
    wcs, truth = projection("SIN", (256, 256), 0.25)[0], [(128, 128), (235, 230)]
    header = wcs.to_header() + fits.Header({"BMAJ": 0.75, "BUNIT": "Jy/beam"})
    table = MatchedFinder()(fits.PrimaryHDU(stars(truth, 300) + noise(), header))
    assert_allclose(table["flux_density"].to_value(u.Jy), [300, 300], rtol=0.01)
