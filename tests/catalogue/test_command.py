"""The catalogue's options in ``saf-find``, and its columns on the sphere."""

import shlex
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scenes import exactly, noise, sky_wcs, star_flux, stars
from sky_fields import galactic, pixel_vectors, vectors

from saf_photutils import MatchedFinder, find_on_sphere, read_catalog
from saf_photutils.cli import main

TRUTH = np.array([(12, 15), (50, 20), (30, 44), (55, 52)])


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    header = sky_wcs().to_header()
    header["MAGZP"] = 25.0
    fits.writeto("a.fits", stars(TRUTH, 500, shape=(64, 64)) + noise((64, 64)), header)
    sky, mags = sky_wcs().pixel_to_world(*TRUTH.T), np.full(4, 26 - 2.5 * np.log10(star_flux(500)))
    Table({"ra": sky.ra.deg, "dec": sky.dec.deg, "gmag": mags, "rmag": mags + 1}).write("stars.csv")


@pytest.mark.parametrize(
    ("words", "zero"), [("", 25), ("24.5", 24.5), ("stars.csv --mag-column rmag", 27)]
)
def test_the_command_calibrates(capsys, words, zero):
    assert main(f"a.fits --psf 3 -o s.ecsv --calibrate {words}".split()) == 0
    assert read_catalog("s.ecsv").meta["MAGZERO"] == pytest.approx(zero, abs=0.005)
    assert "zero point" in "".join(capsys.readouterr())


def test_the_command_gives_apertures_and_segments():
    assert main(shlex.split("a.fits --psf 3 -o s.ecsv --apertures 1.5,6arcsec --maps m.fits")) == 0
    rows = exactly(read_catalog("s.ecsv"), TRUTH)
    assert_allclose(rows["aperture_flux_2"], star_flux(500), rtol=0.01)
    assert_array_equal(fits.getdata("m.fits", "SEGMENTS")[tuple(TRUTH.T[::-1])], rows["id"])


@pytest.mark.parametrize(
    ("words", "message"),
    [("--calibrate none.csv", "no file none.csv"), ("--mag-column g", "needs --calibrate")],
)
def test_mistakes_are_named(capsys, words, message):
    assert main(f"a.fits {words}".split()) == 2
    assert message in capsys.readouterr().err


def test_the_sphere_has_apertures_the_sky_and_sizes():
    centre, directions = galactic(40, 50), pixel_vectors(64)
    ends = (centre.directional_offset_by(turn * u.deg, 90 * u.deg) for turn in (30, 120))
    along, across = (np.degrees(directions @ vectors(end)) for end in ends)
    light = 300 * np.exp2(-4 * ((along / 4) ** 2 + (across / 2.5) ** 2))
    values = np.where(directions @ vectors(centre) > 0.96, light + 7 + noise(light.shape), np.nan)
    finder = MatchedFinder(psf=2 * u.deg, apertures=[6] * u.deg, n_sigma=20)
    (row,) = find_on_sphere(finder, values, nested=True, frame="galactic")
    assert row["aperture_flux_1"] == pytest.approx(light.sum() / 2, rel=0.02)
    assert row["local_bkg"] == pytest.approx(7, abs=0.5)
    assert row["intrinsic_major_fwhm"].to_value(u.deg) == pytest.approx(12**0.5, rel=0.03)
    assert row["position_angle"].to_value(u.deg) == pytest.approx(30, abs=2)
    with pytest.raises(ValueError, match="apertures must be angles"):
        find_on_sphere(
            MatchedFinder(psf=2 * u.deg, apertures=3), values, nested=True, frame="galactic"
        )


def test_typed_tables_keep_their_labels_and_may_lack_magnitudes():
    stars = Table.read("stars.csv")
    lines = [f"{k + 7};star {k};{r['ra']};{r['dec']};{r['gmag']:.3f}" for k, r in enumerate(stars)]
    lines[0] = lines[0].rpartition(";")[0] + ";"
    Path("typed.csv").write_text("\n".join(["id;name;ra;dec;mag", *lines]).replace(".", ","))
    assert main(shlex.split("a.fits --positions typed.csv --calibrate typed.csv -o s.ecsv")) == 0
    table = read_catalog("s.ecsv")
    assert (table["id"].tolist(), table["name"][3]) == ([7, 8, 9, 10], "star 3")
    assert table.meta["MAGZERO"] == pytest.approx(26, abs=0.03)
