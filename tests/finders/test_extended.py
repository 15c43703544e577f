"""Sources that are wider than the PSF, or that no model fits."""

import astropy.units as u
import numpy as np
import pytest
import star_fields
from astropy.nddata import NDData
from ellipses import INDICES, Galaxy, draw_galaxies, pulls, sky
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scenes import (
    assert_same,
    assert_unit_normal,
    every_finder,
    exactly,
    gaussian,
    grid,
    nearest,
    noise,
    sky_wcs,
    star_flux,
    stars,
    xy,
)
from scipy import ndimage

from saf_photutils import GaussianProfile, MatchedFinder, SourceFlag, read_catalog, write_catalog

SHAPE = (128, 128)
DISC = Galaxy(64.3, 63.6, 2e4, 6, 0.5, 30, 1)
SIZES = ["total_flux", "major_fwhm", "minor_fwhm", "orientation"]


def is_extended(rows):
    return np.asarray(rows["flags"] & SourceFlag.EXTENDED > 0)


def observed(*galaxies, seed=1):
    return draw_galaxies(galaxies, SHAPE) + noise(SHAPE, seed)


@given(
    index=st.sampled_from([0.5, 1, 1.5, 2, 4]),
    radius=st.floats(1.5, 6),
    ratio=st.floats(0.3, 0.8),
    angle=st.floats(0, 180),
    offset=st.floats(-0.5, 0.5),
)
def test_the_model_is_the_brute_force_convolution(index, radius, ratio, angle, offset):
    galaxy = Galaxy(64 + offset, 63 - offset, 3000 * (1 + radius**2), radius, ratio, angle, index)
    light = np.zeros(SHAPE)
    widths = galaxy.add_to(light)
    result = MatchedFinder(psf=3.0).analyze(light + noise(SHAPE, 1))
    (row,) = exactly(result.catalog, [(galaxy.x, galaxy.y)], 0.1)
    assert_allclose(result.model.data, light, atol=0.015 * light.max())
    assert_allclose([row["major_fwhm"], row["minor_fwhm"]], widths, rtol=0.03)
    assert_allclose(row["total_flux"], galaxy.flux, rtol=0.02 + 0.02 * index)
    assert abs((row["orientation"].to_value("deg") - angle + 90) % 180 - 90) < 2


@pytest.mark.parametrize("kind", ["white", "smoothed", "cirrus"])
def test_errors_are_true_where_every_bright_source_is_a_galaxy(kind):
    found, n_points, n_extra = pulls(kind, INDICES["Gaussian"], seed=0)
    assert (n_points, n_extra <= 1) == (0, True)
    for name, values in found.items():
        assert_unit_normal(values, name)


@every_finder
def test_a_point_has_the_psfs_axes_and_its_own_flux(cls):
    truth = grid(40, SHAPE)
    image = stars(truth, 300, 4, SHAPE, ratio=0.6, theta=125) + noise(SHAPE, 1)
    rows = exactly(cls(fwhm=4, ratio=0.6, theta=125)(image), truth)
    assert not is_extended(rows).any()
    assert_array_equal(rows["total_flux"], rows["flux"])
    assert_array_equal(rows["total_flux_err"], rows["flux_err"])
    assert_allclose(rows["major_fwhm"], 4, rtol=1e-3)
    assert_allclose(rows["minor_fwhm"], 2.4, rtol=1e-3)
    assert_allclose(rows["orientation"].to_value("deg"), 125, atol=0.1)
    assert rows["extent_snr"].max() < 3.5


@every_finder
def test_a_galaxy_is_flagged_and_keeps_a_points_flux(cls):
    (row,) = exactly(cls(fwhm=3)(observed(DISC)), [(DISC.x, DISC.y)])
    assert row["flags"] == SourceFlag.EXTENDED | SourceFlag.POOR_FIT
    assert row["extent_snr"] > 50
    assert row["flux"] < 0.3 * DISC.flux
    assert_allclose(row["total_flux"], DISC.flux, rtol=0.02)


@pytest.mark.parametrize("offset", [(6, 6), (9, 4), (-3, 7), (-14, -8)])
@pytest.mark.parametrize("index", [0.5, 1])
def test_a_star_on_a_galaxy_stays_a_point(offset, index):
    galaxy, at = Galaxy(60, 70, 8000, 7.8, 0.47, 30, index), np.add((60, 70), offset)
    image = observed(galaxy) + stars(at, 50, shape=SHAPE)
    host, star = rows = exactly(MatchedFinder(fwhm=3)(image), [(60, 70), at])
    assert is_extended(rows).tolist() == [True, False]
    assert_allclose(star["flux"], star_flux(50), rtol=0.06)
    assert_allclose(host["total_flux"], galaxy.flux, rtol=0.03)


@pytest.mark.parametrize("gap", [3.0, 4.5, 6.0])
def test_two_stars_are_not_a_galaxy(gap):
    truth = [(60, 64), (60 + 0.8 * gap, 64 + 0.6 * gap)]
    image = stars(truth, [100, 60], shape=SHAPE) + noise(SHAPE, 1)
    assert not is_extended(exactly(MatchedFinder(fwhm=3)(image), truth)).any()


def test_two_galaxies_that_touch_are_two():
    pair = Galaxy(58, 62, 6000, 2.5), Galaxy(66, 66, 4000, 2.5)
    rows = exactly(MatchedFinder(fwhm=3)(observed(*pair)), [(58, 62), (66, 66)])
    assert_allclose(rows["total_flux"], [6000, 4000], rtol=0.05)


def test_a_thin_disc_is_one():
    disc = Galaxy(64, 64, 3e4, 12, 0.1, 70, 1)
    exactly(MatchedFinder(fwhm=3)(observed(disc)), [(64, 64)])


def test_a_decrement_has_a_negative_total():
    (row,) = MatchedFinder(fwhm=3, sign=-1)(-observed(DISC))
    assert_allclose(row["total_flux"], -DISC.flux, rtol=0.02)


def test_a_galaxy_behind_a_gap_keeps_its_flux():
    mask = np.zeros(SHAPE, bool)
    mask[:, 68:71] = True
    (row,) = MatchedFinder(fwhm=3)(observed(DISC), mask=mask)
    assert_allclose(row["total_flux"], DISC.flux, rtol=0.02)


def test_a_galaxy_in_counts():
    expected = 0.2 + draw_galaxies([DISC], SHAPE) / 10
    counts = np.random.default_rng(1).poisson(expected)
    (row,) = exactly(MatchedFinder(psf=3.0, statistic="poisson")(counts), [(DISC.x, DISC.y)], 0.5)
    assert abs(row["total_flux"] - DISC.flux / 10) < 3 * row["total_flux_err"] < 400


def test_galaxies_under_a_learnt_psf():
    psf, shape = star_fields.moffat, (256, 256)
    truth = grid(36, shape)
    field = star_fields.observe(psf, truth[1::2], 300, shape, np.random.default_rng(0))
    galaxies = [Galaxy(x, y, 4e4, 2.5, 0.6, 40, 1) for x, y in truth[::4]]
    image = field.image + draw_galaxies(galaxies, shape, lambda r: psf(r, 0 * r))
    table = MatchedFinder()(image)
    assert not is_extended(nearest(table, field.xy)[1]).any()
    rows = nearest(table, truth[::4])[1]
    assert is_extended(rows).all()
    assert_allclose(np.median(rows["total_flux"]), 4e4, rtol=0.03)


def test_stars_under_a_varying_psf_are_not_extended():
    field = star_fields.scattered(star_fields.aberrated, 250, 400, seed=3, faintest=20)
    table = MatchedFinder()(field.image)
    assert is_extended(table).mean() < 0.03
    assert np.median(table["extent_snr"]) < 1


def test_galaxies_on_the_seams_of_tiles():
    shape = (200, 2200)
    galaxies = [
        Galaxy(x, 100 + 50 * (-1) ** i, 2e4, 6, 0.5, 10, 1)
        for i, x in enumerate(range(60, 2150, 37))
    ]
    image = draw_galaxies(galaxies, shape) + noise(shape, 1)
    table = MatchedFinder(psf=3.0, n_sigma=5.5)(image)
    rows = exactly(table, [(galaxy.x, galaxy.y) for galaxy in galaxies])
    assert_allclose(rows["total_flux"], 2e4, rtol=0.025)


def test_a_given_position_has_its_size_too():
    (row,) = MatchedFinder(fwhm=3).measure(observed(DISC), [(DISC.x, DISC.y)])
    assert np.isfinite([row["total_flux"], row["major_fwhm"], row["extent_snr"]]).all()


@pytest.mark.parametrize("shift", [0.1, 0.7, 2.0])
@pytest.mark.parametrize("sign", [1, -1, "both"])
@pytest.mark.parametrize("n_stars", [0, 12])
def test_a_dipole_is_one_flagged_row(shift, sign, n_stars):
    truth = [(14, y) for y in range(10, 120, 20)] + [(114, y) for y in range(10, 120, 20)]
    image = stars([(64, 64), (64 + shift, 64)], [3000, -3000], shape=SHAPE) + noise(SHAPE, 1)
    table = MatchedFinder(fwhm=3, sign=sign)(image + stars(truth[:n_stars], 100, shape=SHAPE))
    (row,) = table[np.hypot(*(xy(table) - 64).T) < 40]
    assert row["flags"] & (SourceFlag.POOR_FIT | SourceFlag.BLENDED)


def test_lumpy_knots_make_no_spray():
    counts = []
    for seed in range(24):
        lumps = ndimage.gaussian_filter(noise(SHAPE, seed), 2)
        knot = stars((64, 64), 100, 12, SHAPE) * np.exp(0.1 * lumps / lumps.std())
        table = MatchedFinder(fwhm=3)(knot + noise(SHAPE, 1))
        assert table["flags"][table["snr"].argmax()] & SourceFlag.POOR_FIT
        assert np.all(table["flux"] > 0)
        counts.append(len(table))
    # A lump of 10 sigma that stands alone on the flank is a source like any other.
    assert counts.count(1) >= 0.75 * len(counts)
    assert np.mean(counts) < 1.5


@pytest.mark.parametrize("seed", range(2))
def test_an_elongation_that_all_stars_share_makes_no_pairs(seed):
    truth = grid(24)
    peaks = np.random.default_rng(seed).uniform(50, 280, len(truth))
    image = stars(truth, peaks, 4) + noise((256, 256), seed)
    table = MatchedFinder(fwhm=4, ratio=0.7, refine_psf=False)(image)
    assert len(table) == len(truth)
    assert nearest(table, truth)[0].max() < 0.5


@pytest.mark.parametrize("seed", range(2))
def test_a_ridge_of_the_sky_is_no_galaxy(seed):
    shape, rng = (400, 400), np.random.default_rng(seed)
    truth, (y, x) = rng.uniform(5, 394, (1000, 2)), np.indices(shape)
    image = stars(truth, 10 ** rng.uniform(0.5, 2.5, 1000), 2.5, shape) + noise(shape, seed)
    ridge = 6 * np.exp(-(((y - 20) / 6) ** 2) - ((x - 200) / 150) ** 2)
    table = MatchedFinder(fwhm=2.5)(image + ridge)
    assert np.mean(nearest(table, truth)[0] < 1.5) > 0.97
    assert table["major_fwhm"].max() < 20


def test_bright_discs_keep_no_points_on_their_flanks():
    found, _, n_extra = pulls("white", INDICES["exponential"], 101)
    assert n_extra == 0
    assert np.abs(found["total_flux"]).max() < 4


def rippled_star(seed):
    shape, truth = (256, 256), grid(50)
    radii = np.hypot(*(np.indices(shape)[::-1] - truth[12].reshape(2, 1, 1)))
    image = stars(truth, np.where(np.arange(len(truth)) == 12, 5000, 30))
    ripples = 30 * sky("smoothed", shape, seed + 10) / (1 + (radii / 5) ** 2)
    return image + sky("smoothed", shape, seed) + ripples, truth


@pytest.mark.parametrize("factor", [1.001, 1.003, 1.004])
def test_a_star_that_trades_places_with_a_ripple_stays_flagged(factor):
    table = MatchedFinder(fwhm=3)(factor * rippled_star(0)[0])
    assert table["flags"][table["flux"].argmax()] & SourceFlag.POOR_FIT


def test_calibration_residuals_make_no_spray():
    counts = []
    for seed in range(8):
        image, truth = rippled_star(seed)
        table = MatchedFinder(fwhm=3)(image)
        distances = np.hypot(*(xy(table) - truth[12]).T)
        assert table["flags"][distances.argmin()] & SourceFlag.POOR_FIT
        assert nearest(table, truth)[0].max() < 0.5
        counts.append(np.count_nonzero(distances < 30))
    # The ripples have dozens of peaks above 5 sigma. The highest may pass for a companion.
    assert sorted(counts)[:-1] == [1] * 7
    assert max(counts) <= 2


@pytest.mark.parametrize(
    ("unit", "jansky"),
    [("mJy", 1e-3), ("Jy/pix", 1), ("Jy/beam", 1 / star_flux(1)), ("MJy/sr", 2.35044e-5)],
)
def test_flux_density(unit, jansky):
    (row,) = MatchedFinder(fwhm=3)(NDData(observed(DISC), unit=unit, wcs=sky_wcs()))
    for suffix in ("", "_err"):
        expected = row[f"total_flux{suffix}"].value * jansky
        assert_allclose(row[f"flux_density{suffix}"].to_value(u.Jy), expected, rtol=1e-3)


def test_the_headers_beam_converts_the_unit():
    beam = {"BMAJ": 4 / 3600, "BMIN": 3 / 3600, "BPA": 0}
    (row,) = MatchedFinder(fwhm=3)(NDData(observed(DISC), unit="Jy/beam", wcs=sky_wcs(), meta=beam))
    assert_allclose(row["flux_density"].value, DISC.flux / (1.1331 * 12), rtol=0.02)


def test_columns_that_cannot_apply_are_left_out():
    image = observed(DISC)
    assert "flux_density" not in MatchedFinder(fwhm=3)(image * u.K).colnames
    assert "flux_density" not in MatchedFinder(fwhm=3)(image * u.MJy / u.sr).colnames
    line = gaussian(3)(np.arange(300) - 100.0) * 30 + noise(300)
    for table in (
        MatchedFinder(profile=GaussianProfile(8))(image),
        MatchedFinder(fwhm=3, ndim=1)(line),
    ):
        assert not set(SIZES) & set(table.colnames)
        assert not is_extended(table).any()


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot"])
def test_sizes_survive_a_file(tmp_path, suffix):
    table = MatchedFinder(fwhm=3)(observed(DISC) * u.Jy / u.beam)
    write_catalog(table, tmp_path / f"a.{suffix}")
    assert_same(read_catalog(tmp_path / f"a.{suffix}"), table)


def test_cuspy_galaxies_under_smoothed_noise_are_no_points():
    # Taken for points, they would pass their wings off as the template's error.
    assert pulls("smoothed", INDICES["de Vaucouleurs"], 1)[1] == 0
