import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from saf_photutils import (
    GaussianProfile,
    MatchedFinder,
    PowerLawSpectrum,
    datasets,
    estimate_purity,
)
from saf_photutils.assessment.purity import _redrawn

CUTS = [3.0, 3.5, 4.0, 6.0]


@pytest.fixture(scope="module")
def field():
    spectrum = PowerLawSpectrum(3, amplitude=0.05, white=1)
    return datasets.make_field(
        (400, 400), GaussianProfile(3), spectrum, 80, amplitude_range=(2, 6), seed=0
    )


@pytest.fixture(scope="module")
def table(field):
    return estimate_purity(MatchedFinder(fwhm=3), field[0] * u.Jy, snr=CUTS, confidence_level=0.99)


def assert_holds_the_true_purity(table, catalog, truth):
    found = np.column_stack([catalog["x_centroid"], catalog["y_centroid"]])
    is_real = KDTree(np.column_stack([truth["x"], truth["y"]])).query(found)[0] < 3
    for row in table:
        passes = catalog["snr"] >= row["snr"]
        assert row["n_detected"] == passes.sum()
        assert row["purity_low"] <= is_real[passes].mean() <= row["purity_high"]
    assert table["purity"][0] < 0.75 < 0.97 < table["purity"][-1]


def test_the_inverted_image_gives_the_true_purity(field, table):
    assert_holds_the_true_purity(table, MatchedFinder(fwhm=3, n_sigma=3)(field[0]), field[1])


def test_real_sources_of_the_other_sign_are_not_false_detections(field, table):
    dips = datasets.make_sources(
        (400, 400), GaussianProfile(3), 60, amplitude_range=(3, 30), seed=5
    )[0]
    mixed = estimate_purity(MatchedFinder(fwhm=3), field[0] - dips, snr=CUTS, confidence_level=0.99)
    assert mixed["n_opposite"][-1] > 45
    assert table["n_opposite"].max() < 2
    assert_holds_the_true_purity(mixed, MatchedFinder(fwhm=3, n_sigma=3)(field[0] - dips), field[1])


def test_decrements_mirror_sources(field, table):
    mirrored = estimate_purity(MatchedFinder(fwhm=3, sign=-1), -field[0], snr=CUTS)
    assert_allclose(mirrored["n_detected"], table["n_detected"], atol=2)
    assert_allclose(mirrored["n_false"], table["n_false"], atol=2)


@pytest.fixture(scope="module")
def counts():
    sources, truth = datasets.make_sources(
        (300, 300), GaussianProfile(4), 25, amplitude_range=(1e-3, 5e-3), seed=0
    )
    exposure = np.tile(np.linspace(300, 1500, 300), (300, 1))
    exposure[:, 100:110] = 0
    return np.random.default_rng(0).poisson((sources + 4e-4) * exposure), exposure, truth


def test_simulated_counts_give_the_true_purity(counts):
    image, exposure, truth = counts
    finder = MatchedFinder(fwhm=4, statistic="poisson", n_sigma=3)
    table = estimate_purity(
        finder, image, exposure=exposure, snr=CUTS, n_simulations=4, confidence_level=0.99, seed=0
    )
    assert_holds_the_true_purity(table, finder(image, exposure=exposure), truth)
    assert (table.meta["METHOD"], table.meta["NTRIALS"]) == ("simulated", 4)


@pytest.mark.parametrize("is_given", [False, True])
def test_simulated_counts_follow_the_background_and_not_the_sources(counts, is_given):
    image, exposure, _ = counts
    rate = 8e-4 if is_given else 4e-4
    finder = MatchedFinder(fwhm=4, statistic="poisson")
    result = finder.analyze(
        image, exposure=exposure, background=rate * exposure if is_given else None
    )
    drawn = (
        _redrawn(result._search.job, result._search, np.random.default_rng(0))
        .frame.bands[0]
        .data.plane
    )
    for part in (np.s_[:, :100], np.s_[:, 200:]):
        assert drawn[part].sum() == pytest.approx(rate * exposure[part].sum(), rel=0.04)


def test_min_scales_is_applied_at_each_cut(field):
    image, options = field[0][:150, :150], {"fwhm": 3, "scales": [2, 4], "min_scales": 2}
    table = estimate_purity(MatchedFinder(**options), image, snr=[4, 7])
    assert table["n_detected"][1] == len(MatchedFinder(**options, n_sigma=7)(image))


def test_no_detections_have_no_purity_and_the_finders_cut_has_a_row():
    line = np.random.default_rng(0).normal(size=500)
    table = estimate_purity(MatchedFinder(fwhm=3, ndim=1, n_sigma=5.2), line)
    (row,) = table[table["snr"] == 5.2]
    assert row["n_detected"] == 0
    assert np.isnan([row["purity"], row["purity_low"], row["purity_high"]]).all()


@pytest.mark.parametrize("name", ["table.ecsv", "table.fits"])
def test_the_table_reads_back(table, tmp_path, name):
    table.write(tmp_path / name)
    back = QTable.read(tmp_path / name)
    assert back.meta["METHOD"] == "inverted"
    assert_array_equal(back["purity_low"], table["purity_low"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"finder": MatchedFinder(fwhm=3, sign="both")}, "sign='both'"),
        ({"n_simulations": 3}, "n_simulations needs"),
        ({"snr": [0, 5]}, "snr must be"),
        ({"snr": []}, "snr must be"),
        ({"data": np.full((30, 30), np.nan)}, "no usable pixel"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        estimate_purity(**{"finder": MatchedFinder(fwhm=3), "data": np.ones((30, 30))} | changes)
