"""Zero points from units, headers and reference stars."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenes import nearest, noise, sky_wcs, star_flux, stars

from saf_photutils import MatchedFinder, calibrate, open_image, read_catalog, write_catalog

RNG = np.random.default_rng(0)
TRUTH, PEAKS = RNG.uniform(5, 195, (60, 2)), 10 * 100 ** RNG.random(60)
MAGS = 27 - 2.5 * np.log10(star_flux(PEAKS))
SMALL = stars([20, 20], 100, shape=(40, 40)) + noise((40, 40))
FINDER = MatchedFinder(psf=3.0)


@pytest.fixture(scope="module")
def table():
    return FINDER(stars(TRUTH, PEAKS, shape=(200, 200)) + noise((200, 200)), wcs=sky_wcs())


def reference(positions=TRUTH, **columns):
    sky = sky_wcs().pixel_to_world(*np.transpose(positions))
    return Table({"ra": sky.ra.deg, "dec": sky.dec.deg, **(columns or {"mag": MAGS})})


def test_a_zero_point_gives_magnitudes_errors_and_the_limit(table):
    rows = nearest(done := calibrate(table, 27 * u.ABmag), TRUTH)[1]
    pulls = (rows["calibrated_mag"].value - MAGS) / rows["calibrated_mag_err"].value
    assert 0.5 < np.median(abs(pulls)) < 0.9
    # A matched filter's noise in the flux is √(2 × the star's area).
    limit = 27 - 2.5 * np.log10(5 * np.sqrt(2 * star_flux(1)))
    assert (done.meta["MAGLIM"], done.meta["MAGSYS"]) == (pytest.approx(limit, abs=0.06), "AB")
    assert "calibrated_mag" not in table.colnames
    assert "MAGZERO" not in table.meta


@settings(max_examples=10)
@given(st.floats(-25, 25), st.floats(-25, 25), st.integers(0, 1000))
def test_stars_match_despite_an_offset_wrong_entries_and_a_deeper_list(table, dx, dy, seed):
    rng = np.random.default_rng(seed)
    mags = MAGS + np.where(rng.random(60) < 0.2, rng.normal(0, 1, 60), 0)
    positions = np.vstack([TRUTH + np.array([dx, dy]), rng.uniform(-100, 300, (3000, 2))])
    mags = MaskedColumn(np.append(mags, rng.uniform(22, 27, 3000)), mask=rng.random(3060) < 0.1)
    meta = calibrate(table, reference(positions, Gmag=mags, e_Gmag=mags)).meta
    assert meta["MAGZERO"] == pytest.approx(27, abs=0.006)


def test_the_zero_points_error_is_true(table):
    rng = np.random.default_rng(1)
    metas = [calibrate(table, reference(mag=rng.normal(MAGS, 0.05))).meta for _ in range(40)]
    assert 0.75 < np.std([(meta["MAGZERO"] - 27) / meta["MAGZERR"] for meta in metas]) < 1.3


def test_a_reference_may_hold_flux_densities_or_be_a_calibrated_catalogue(table):
    by_flux = calibrate(table, reference(S=(MAGS * u.ABmag).to(u.mJy)), column="s")
    again = calibrate(table, by_flux)
    for meta in (by_flux.meta, again.meta):
        assert (meta["MAGZERO"], meta["MAGSYS"]) == (pytest.approx(27, abs=0.005), "AB")


@pytest.mark.parametrize("count", [2, 60, 3000])
def test_another_field_gives_no_zero_point(table, count):
    for rng in map(np.random.default_rng, range(5)):
        others = reference(rng.uniform(0, 200, (count, 2)), mag=rng.choice(MAGS, count))
        with pytest.raises(ValueError, match=r"fewer than 3 .* or pass a zero point"):
            calibrate(table, others)


HUBBLE = {"PHOTFLAM": 3.0236e-18, "PHOTPLAM": 6000.0, "EXPTIME": 100.0}


@pytest.mark.parametrize(
    ("cards", "zero", "system"),
    [
        ({"MAGZP": 20.5, "ORIGIN": "2MASS", "EXPTIME": 100.0}, 20.5, "Vega"),
        ({"MAGZERO": 30.0, "MAGZPT": 24.0, "INSTRUME": "DECam", "EXPTIME": 100.0}, 30, "AB"),
        ({"MAGZERO": 21, "INSTRUME": "Mosaic3", "EXPTIME": 100.0, "BUNIT": "counts/s"}, 26, "AB"),
        ({"MAGZERO": 0.0, "PHOTZP": "30.0"}, 30, "unknown"),
        ({"FLUXMAG0": 1e11}, 27.5, "AB"),
        ({"HIERARCH FPA.ZP": 25.0, "EXPTIME": 100.0}, 30, "AB"),
        (
            {"MAGZPT": 24, "EXP_TIME": 10, "EXTINCT": 0.1, "AMSTART": 2, "INSTRUME": "WFCAM"},
            26.4,
            "Vega",
        ),
        (HUBBLE | {"BUNIT": "ELECTRONS/S"}, 22.5, "AB"),
        (HUBBLE | {"BUNIT": "ELECTRONS"}, 27.5, "AB"),
        (HUBBLE | {"BUNIT": "ELECTRONS", "D001OUUN": "cps"}, 22.5, "AB"),
        ({"PHOTFLAM": 1e-18, "BUNIT": "COUNTS/S"}, 23.9, "ST"),
        ({"BUNIT": "nMgy", "MAGZP": 10.0}, 22.5, "AB"),
        ({"BUNIT": "nanomaggies"}, 22.5, "AB"),
        ({"BUNIT": "uJy/arcsec2"}, 23.9, "AB"),
        ({"BUNIT": "1e-18 erg/s/cm2/Angstrom"}, 23.9, "ST"),
    ],
)
def test_each_pipelines_convention_is_read_and_kept(tmp_path, cards, zero, system):
    header = sky_wcs().to_header()
    header.update(cards | {"AIRMASS": 2.0})
    write_catalog(FINDER(fits.PrimaryHDU(SMALL, header)), tmp_path / "table.fits")
    done = calibrate(calibrate(read_catalog(tmp_path / "table.fits")))
    assert (done.meta["MAGZERO"], done.meta["MAGSYS"]) == (pytest.approx(zero, abs=1e-3), system)
    assert_allclose(done["calibrated_mag"].value, zero + done["mag"], atol=1e-3)
    assert done.meta["AIRMASS"] == 2


def test_a_zero_point_in_the_primary_header_counts(tmp_path):
    primary = fits.PrimaryHDU(header=fits.Header({"MAGZP": 21.0, "MAGZPUNC": 0.02}))
    fits.HDUList([primary, fits.ImageHDU(SMALL)]).writeto(tmp_path / "image.fits")
    meta = calibrate(FINDER(open_image(tmp_path / "image.fits"))).meta
    assert (meta["MAGZERO"], meta["MAGZERR"]) == (21, 0.02)


def test_a_header_that_does_not_suit_the_fluxes_gives_no_zero_point():
    with pytest.raises(ValueError, match="pass one, or a table"):
        calibrate(FINDER(fits.PrimaryHDU(SMALL, fits.Header({"MAGZP": 21.0})), exposure=30))
    with pytest.raises(ValueError, match="no EXPTIME"):
        calibrate(FINDER(fits.PrimaryHDU(SMALL, fits.Header({"MAGZPT": 21.0}))))


def test_a_negative_flux_has_no_magnitude():
    done = calibrate(FINDER.measure(-SMALL, [(20, 20)]), 25)
    assert np.isnan([done["calibrated_mag"].value, done["calibrated_mag_err"].value]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "pass one, or a table of stars"),
        ({"reference": "gaia.csv"}, "one magnitude or a table"),
        ({"reference": 3 * u.Jy}, "one magnitude or a table"),
        ({"reference": 25, "column": "g"}, "needs a table"),
        ({"reference": reference(gmag=MAGS, rmag=MAGS)}, "one of gmag, rmag"),
        ({"reference": reference(), "column": "g"}, "no column 'g'"),
        ({"reference": Table({"mag": MAGS})}, "needs the columns ra and dec"),
    ],
)
def test_bad_arguments_are_named(table, arguments, message):
    with pytest.raises(ValueError, match=message):
        calibrate(table, **arguments)
