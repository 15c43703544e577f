"""Poisson counts."""

import astropy.units as u
import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning
from scenes import (
    SHAPE,
    assert_same,
    assert_unit_normal,
    count,
    every_finder,
    exactly,
    grid,
    noise,
    star_flux,
    stars,
    xy,
)

pytestmark = every_finder
TRUTH = grid(64)
X = np.indices(SHAPE)[1]


def counts(expected, seed=0):
    return np.random.default_rng(seed).poisson(expected)


@pytest.mark.parametrize("level", [0.01, 0.1, 3])
def test_the_false_rate(cls, level):
    # A quarter of a megapixel, at no more than about one false source a megapixel.
    assert count(cls(fwhm=4, statistic="poisson"), counts(np.full((512, 512), level))) <= 1


@pytest.mark.parametrize("level", [0.05, 3])
def test_errors_include_the_sources_own_counts(cls, level):
    truth = grid(21)
    table = cls(fwhm=3, statistic="poisson")(counts(level + stars(truth, 30)))
    rows = exactly(table, truth, within=0.7)
    for name, value in {"flux": star_flux(30), "x_centroid": truth[:, 0]}.items():
        assert_unit_normal((rows[name] - value) / rows[f"{name}_err"], name)


def test_exposure_gives_rates_and_hides_chip_gaps(cls):
    exposure = np.where(X < 128, 1000.0, 4000) * (np.abs(X - 64) > 3)
    image = counts(exposure * (2e-4 + stars(TRUTH, 0.03)))
    table = cls(fwhm=3, statistic="poisson")(image * u.ct, exposure=exposure * u.s)
    rows = exactly(table, TRUTH, within=0.5)
    assert rows["flux"].unit == u.ct / u.s
    for side in (TRUTH[:, 0] < 128, TRUTH[:, 0] > 128):
        assert rows["flux"][side].value.mean() == pytest.approx(star_flux(0.03), rel=0.08)


def test_a_model_of_the_background_is_not_a_source(cls):
    expected = 0.2 + stars([(64, 64), (128, 190)], 20, 4)
    image, finder = counts(expected + stars(TRUTH, 20)), cls(fwhm=3, statistic="poisson")
    assert len(finder(image)) >= len(TRUTH) + 2
    exactly(finder(image, background=expected), TRUTH, within=0.7)


@pytest.mark.parametrize("spoil", [lambda n: n - 1, lambda n: 0.37 * n], ids=["negative", "scaled"])
def test_what_is_not_counts_is_refused(cls, spoil):
    with pytest.raises(ValueError, match="needs counts"):
        cls(fwhm=3, statistic="poisson")(spoil(counts(np.ones(SHAPE))))


def test_sparse_counts_warn_under_the_gaussian_statistic(cls):
    with pytest.warns(AstropyUserWarning, match="statistic='poisson'"):
        cls(fwhm=3, statistic="gaussian")(counts(0.05 + stars(TRUTH, 20)))


@pytest.mark.parametrize("level", [0.01, 0.05, 0.8])
def test_sparse_counts_choose_the_poisson_statistic(cls, level):
    image = counts(level + stars(TRUTH, 20))
    table = cls(fwhm=3)(image)
    assert table.meta["STATIST"] == "poisson"
    assert_same(table, cls(fwhm=3, statistic="poisson")(image))


@pytest.mark.filterwarnings("ignore:The data looks like sparse counts")
@pytest.mark.parametrize(
    ("settings", "maps"),
    [({"threshold": 5}, {}), ({"sign": "both"}, {}), ({}, {"error": np.ones(SHAPE)})],
)
def test_a_setting_that_poisson_refuses_keeps_the_gaussian_statistic(cls, settings, maps):
    table = cls(fwhm=3, **settings)(counts(0.5 + stars(TRUTH, 20)), **maps)
    assert table.meta["STATIST"] == "gaussian"


@pytest.mark.filterwarnings("ignore:The data looks like sparse counts")
@pytest.mark.parametrize(
    "image",
    [
        counts(50 + stars(TRUTH, 200)),
        3 * counts(0.5 + stars(TRUTH, 20)),
        np.rint(4 * noise() + stars(TRUTH, 200)).clip(0),
    ],
    ids=["dense", "amplified", "clipped"],
)
def test_other_whole_numbers_keep_the_gaussian_statistic(cls, image):
    assert cls(psf=3)(image).meta["STATIST"] == "gaussian"


def test_bright_sources_are_centred_as_well_as_their_photons_allow(cls):
    truth = grid(21)
    rows = exactly(cls(fwhm=4, statistic="poisson")(counts(0.01 + stars(truth, 30, 4))), truth)
    bound = 4 / np.sqrt(8 * np.log(2) * star_flux(30, 4))
    assert np.std(xy(rows) - truth) < 1.12 * bound
