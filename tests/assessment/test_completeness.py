import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import QTable
from astropy.wcs import WCS
from fits_headers import sky_header
from numpy.testing import assert_allclose, assert_array_equal
from photutils.detection import DAOStarFinder
from photutils.utils import NoDetectionsWarning
from scipy import stats

from saf_photutils import (
    GaussianProfile,
    MatchedFinder,
    ScaleAdaptiveFinder,
    WaveletFinder,
    estimate_completeness,
)
from saf_photutils.assessment.completeness import _recovered_flux, _rounds
from saf_photutils.assessment.injection import Source, draw_positions, inject, template_at
from saf_photutils.finders.base import prepare_job

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def gaussian(shape, centre, fwhm):
    squares = sum((axis - at) ** 2 for axis, at in zip(np.indices(shape), centre, strict=True))
    return np.exp(-squares / (2 * (fwhm / FWHM_PER_SIGMA) ** 2))


def prepared(finder, data, mask=None, **maps):
    return prepare_job(
        finder, data, mask, dict.fromkeys(["error", "background", "exposure"]) | maps
    )


def injected(job, *sources, seed=0):
    layers = inject(job, list(sources), True, np.random.default_rng(seed))
    whole = tuple(slice(0, size) for size in job.frame.shape)
    return np.array([layer.factor * np.asarray(layer.plane[whole]) for layer in layers])


def test_follows_the_curve_that_the_filters_noise_predicts():
    image, finder = noise(600, 600), MatchedFinder(fwhm=3)
    with pytest.warns(NoDetectionsWarning):
        result = finder.analyze(image)
    flux_noise = np.median(result.noise.data) * 2 * np.pi * (3 / FWHM_PER_SIGMA) ** 2
    snr = np.array([3, 4, 4.8, 5.6, 6.5])
    table = estimate_completeness(
        finder, image, snr * flux_noise, n_sources=150, confidence_level=0.99, seed=0
    )
    # Fitting the position adds a degree of freedom to the squared S/N for each axis.
    predicted = stats.ncx2.sf(5**2, 1 + 2, snr**2)
    assert np.all(table["completeness_low"] <= predicted)
    assert np.all(predicted <= table["completeness_high"])
    assert table["flux_ratio"][1] > 1.2
    assert table["flux_ratio"][-1] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("shape", [(200,), (40, 50), (20, 22, 24)])
def test_an_injected_source_is_the_profile_itself(shape):
    image, centre = noise(*shape), np.array([1.3, 12.8, 9.5])[: len(shape)]
    job = prepared(MatchedFinder(fwhm=3, ndim=len(shape)), image)
    added = injected(job, Source(centre, 7.0, 4.0))[0] - image
    assert_allclose(added, 7 * gaussian(shape, centre, 4), atol=0.01)


def test_each_band_gets_its_own_beam_amplitude_and_unit():
    bands = [noise(40, 40) * u.K, noise(40, 40) * u.mK]
    job = prepared(MatchedFinder(psf=[3, 5], sed=[2, -1]), bands)
    centre = np.array([20.2, 17.6])
    added = injected(job, Source(centre, 100.0, 3.0)) - u.Quantity(bands).value
    for band, fwhm, flux in zip(added, [3, 5], [200, -100], strict=True):
        beam = gaussian((40, 40), centre, fwhm)
        assert_allclose(band, flux * beam / beam.sum(), atol=0.02)


def test_counts_gain_a_poisson_draw_of_the_rate_times_the_exposure():
    counts, exposure = np.zeros((40, 40), np.uint8), np.tile(np.linspace(100, 300, 40), (40, 1))
    job = prepared(MatchedFinder(fwhm=6, statistic="poisson"), counts, exposure=exposure)
    centre = np.array([20.0, 30.0])
    added = inject(job, [Source(centre, 5.0, 6.0)], False, np.random.default_rng(0))[0]
    drawn, expected = added.plane[0:40, 0:40], 5 * exposure * gaussian((40, 40), centre, 6)
    assert_array_equal(drawn % 1, 0)
    pulls = ((drawn - expected) / np.sqrt(expected))[expected > 10]
    assert pulls.mean() == pytest.approx(0, abs=0.2)
    assert pulls.std() == pytest.approx(1, abs=0.15)


def test_gaps_get_no_sources_and_stay_as_they_are():
    image, mask = noise(60, 1300), np.zeros((60, 1300), bool)
    image[:, :300], image[:20, 300:], mask[40:] = 0, np.nan, True
    job = prepared(MatchedFinder(fwhm=3), image, mask)
    positions, area = draw_positions(job, 2000, True, np.random.default_rng(0))
    assert area == 20 * 1000
    for values, start, length in zip(positions.T, [19.5, 299.5], [20, 1000], strict=True):
        assert start <= values.min() <= values.max() <= start + length
        assert stats.kstest(values, "uniform", (start, length)).pvalue > 0.01
    assert_array_equal(injected(job, Source(np.array([30.0, 300.0]), 50, 3))[0, :, :300], 0)


def test_sources_of_one_round_are_few_and_far_apart():
    template = template_at(prepared(MatchedFinder(fwhm=3), noise(300, 300)), 3.0)
    positions = np.random.default_rng(0).uniform(0, 300, (200, 2))
    rounds = _rounds(positions, [template] * 200, 300**2)
    assert sorted(i for members in rounds for i in members) == list(range(200))
    for members in rounds:
        distances = np.linalg.norm(positions[members, None] - positions[members], axis=2)
        assert len(members) <= 25
        assert np.all(distances[np.triu_indices(len(members), 1)] > 17)


def test_stars_that_were_there_before_are_not_recoveries(monkeypatch):
    # Sources of zero flux do not raise the measured noise, so all can be injected at once.
    monkeypatch.setattr("saf_photutils.assessment.completeness.ROOM_IN_ELEMENTS", 1)
    centres = np.mgrid[6:120:12, 6:120:12].reshape(2, -1).T
    image = noise(120, 120) + sum(30 * gaussian((120, 120), at, 3) for at in centres)
    # A fifth of the image is within a FWHM of a star.
    table = estimate_completeness(MatchedFinder(fwhm=3), image, [0], n_sources=20, seed=0)
    assert table["n_recovered"][0] == 0


@pytest.mark.parametrize(("height", "expected"), [(11.0, np.nan), (50.0, 500.0), (-50.0, np.nan)])
def test_a_source_takes_over_only_a_much_fainter_detection(height, expected):
    template = template_at(prepared(MatchedFinder(fwhm=3), noise(30, 30)), 3.0)
    before, after = (
        {"position": np.array([[11.0, 10.0]]), "height": np.array([h]), "flux": np.array([10 * h])}
        for h in (10.0, height)
    )
    source = Source(np.array([10.0, 10.0]), 1.0, 3.0)
    assert_array_equal(_recovered_flux(source, template, before, after), expected)


SKY = NDData(noise(170, 170), unit="mJy", wcs=WCS(sky_header()))
EXPOSURE = np.tile(np.linspace(500, 1500, 170), (170, 1))
CASES = {
    "angles": (ScaleAdaptiveFinder(fwhm=6 * u.arcsec), SKY, [0.001, 1] * u.Jy, {}),
    "decrements": (WaveletFinder(fwhm=3, sign=-1), SKY, [1, 1000], {}),
    "both signs": (MatchedFinder(fwhm=3, sign="both"), SKY, [1, -1000], {}),
    "threshold": (MatchedFinder(20, 3, 0.6, 30), SKY, [50, 1000], {"error": 1, "background": 2}),
    "line": (MatchedFinder(fwhm=3, ndim=1), noise(10000), [1, 500], {}),
    "cube": (MatchedFinder(fwhm=2.5, ndim=3), noise(36, 36, 36), [1, 2000], {}),
    "bands": (
        MatchedFinder(psf=[3, 4], sed=[1, -2] * u.K),
        noise(2, 170, 170) * u.mK,
        [0.001, 1],
        {},
    ),
    "counts": (
        MatchedFinder(fwhm=3, statistic="poisson"),
        np.random.default_rng(0).poisson(EXPOSURE * 1e-4),
        [1e-4, 2] / u.s,
        {"exposure": EXPOSURE * u.s},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_bright_sources_come_back_with_their_flux_and_faint_ones_do_not(case):
    finder, data, fluxes, maps = CASES[case]
    table = estimate_completeness(finder, data, fluxes, n_sources=3, seed=1, **maps)
    assert table["n_recovered"].tolist() == [0, 3]
    assert table["flux_ratio"][1] == pytest.approx(1, abs=0.04)


def test_integrated_fluxes_at_several_sizes():
    finder = MatchedFinder(
        profile=GaussianProfile(4 * u.arcsec), psf=4 * u.arcsec, scales=[4, 8] * u.arcsec
    )
    fluxes, scales = [4, 4000] * u.mJy * u.arcsec**2, [5, 7] * u.arcsec
    table = estimate_completeness(finder, SKY, fluxes, scales=scales, n_sources=2, seed=0)
    assert u.allclose(table["scale"], np.repeat(scales, 2))
    assert u.allclose(table["flux"], np.tile(fluxes, 2))
    assert table["n_recovered"].tolist() == [0, 2, 0, 2]
    assert_allclose(table["flux_ratio"][1::2], 1, atol=0.05)
    # The pixels are 2 arcsec wide.
    same = estimate_completeness(finder, SKY, [1, 1000], scales=scales, n_sources=2, seed=0)
    assert_allclose(same["flux_ratio"], table["flux_ratio"], rtol=1e-3)


@pytest.fixture(scope="module")
def table():
    image = noise(200, 200)
    image.flags.writeable = False
    return estimate_completeness(MatchedFinder(fwhm=3), image * u.Jy, [20, 60], n_sources=5, seed=3)


def test_a_seed_gives_the_same_table_from_dask(table):
    lazy = NDData(da.from_array(noise(200, 200), 70), unit="Jy")
    again = estimate_completeness(MatchedFinder(fwhm=3), lazy, [20, 60], n_sources=5, seed=3)
    assert_allclose(again["flux_ratio"], table["flux_ratio"], rtol=1e-5)


@pytest.mark.parametrize("name", ["table.ecsv", "table.fits"])
def test_the_table_reads_back(table, tmp_path, name):
    table.write(tmp_path / name)
    back = QTable.read(tmp_path / name)
    assert back.meta["FINDER"] == table.meta["FINDER"]
    assert back["flux"].unit == u.Jy
    assert_array_equal(back["completeness_high"], table["completeness_high"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"finder": DAOStarFinder(1, 3)}, "finder must be"),
        ({"finder": MatchedFinder(fwhm=3, n_brightest=2)}, "n_brightest"),
        ({"finder": MatchedFinder(fwhm=3, xycoords=[[1, 2]])}, "xycoords"),
        ({"finder": MatchedFinder(psf=3), "scales": [2]}, "needs a profile"),
        ({"fluxes": []}, "fluxes must be"),
        ({"fluxes": [np.nan]}, "fluxes must be"),
        ({"fluxes": [-1]}, "sign=1"),
        ({"fluxes": [1] * u.Jy}, "fluxes is in 'Jy'"),
        ({"scales": []}, "scales is empty"),
        ({"scales": [1000]}, "pixels wide"),
        ({"n_sources": 0}, "n_sources"),
        ({"confidence_level": 95}, "confidence_level"),
        ({"mask": np.ones((30, 30), bool)}, "no usable pixel"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"finder": MatchedFinder(fwhm=3), "data": noise(30, 30), "fluxes": [1]}
    with pytest.raises((TypeError, ValueError), match=message):
        estimate_completeness(**arguments | changes)
