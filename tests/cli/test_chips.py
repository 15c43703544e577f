"""Files of several science images, and the lists that astrometry.net reads."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from fits_headers import sky_header
from numpy.testing import assert_allclose
from regions import Regions
from scenes import noise, stars, xy

from saf_photutils import open_image, read_catalog
from saf_photutils.io.user_tables import read_positions

SHAPE = (40, 50)
PLACES = [np.array([(12.3, 20.0), (36.0, 25.6)]), np.array([(30.5, 14.0)])]
HEADERS = [sky_header(), sky_header(CRPIX1=-60)]


def camera(name, images, headers=HEADERS, role="SCI"):
    hdus = [fits.ImageHDU(*each, role, ver=n + 1) for n, each in enumerate(zip(images, headers))]  # noqa: B905
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(name)


def chips():
    return [noise(SHAPE, n) + stars(at, 40, 3, SHAPE) for n, at in enumerate(PLACES)]


@pytest.mark.parametrize("second", [HEADERS[1], sky_header(RADESYS="FK4"), None])
def test_every_chip_is_searched_into_one_table(saf_find, second):
    camera("a.fits", [*chips(), np.full(SHAPE, np.nan)], [HEADERS[0], second, None])
    printed = saf_find(
        "a.fits --fwhm 3 -o new/in/s.vot -o s.reg --maps m.fits --save-artifacts t.csv"
    )
    assert "HDU 3 is left out" in printed.err
    table = read_catalog("new/in/s.vot")
    assert (list(table["id"]), list(table["hdu"])) == ([1, 2, 3], [1, 1, 2])
    assert_allclose(xy(table), np.vstack(PLACES), atol=0.15)
    if second is not None:
        truth = WCS(second).pixel_to_world(*PLACES[1][0])
        assert table["sky_centroid"][2].separation(truth.icrs).arcsec < 0.3
    assert [int(region.meta["text"]) for region in Regions.read("s.reg")] == [1, 2, 3]
    assert open_image("m_hdu2.fits", "MODEL").data[14, 30] > 30


def test_each_chip_gets_its_own_map(saf_find):
    camera("a.fits", chips())
    camera("bad.fits", [np.uint8(np.indices(SHAPE)[1] > 27), np.zeros(SHAPE, "u1")], role="CCD")
    saf_find("a.fits --fwhm 3 --mask bad.fits -o s.csv")
    assert list(read_catalog("s.csv")["hdu"]) == [1, 2]
    assert "1 of the 2 maps" in saf_find("a.fits --mask bad.fits[1]", 1).err
    saf_find("a.fits --fwhm 3 --hdu 2 -o one.csv")
    assert len(read_catalog("one.csv")) == 1


def test_each_position_is_measured_on_its_chip(saf_find):
    camera("a.fits", chips())
    places = [WCS(HEADERS[n]).pixel_to_world(*PLACES[n][0]).to_string(precision=7) for n in (1, 0)]
    Path("at.txt").write_text("\n".join(["ra dec", *places, "10 10"]))
    saf_find("a.fits --fwhm 3 --positions at.txt -o s.ecsv")
    table = read_catalog("s.ecsv")
    assert (list(table["id"]), list(table["hdu"][:2])) == ([1, 2, 3], [2, 1])
    assert_allclose(table["amplitude"], [40, 40, np.nan], rtol=0.05)


def test_astrometry_nets_list_counts_from_1_and_starts_with_the_brightest(saf_find):
    fits.writeto("a.fits", noise(SHAPE) + stars(PLACES[0], [40, 90], 3, SHAPE))
    saf_find("a.fits --fwhm 3 -o a.xyls")
    table = Table.read("a.xyls", format="fits")
    assert (table.meta["IMAGEW"], table.meta["IMAGEH"]) == (50, 40)
    assert_allclose(np.column_stack([table["X"], table["Y"]]), PLACES[0][::-1] + 1, atol=0.15)
    assert_allclose(read_positions("a.xyls"), PLACES[0][::-1], atol=0.15)


def test_an_extension_that_is_given_as_a_map_is_no_chip(saf_find):
    fits.writeto("a.fits", chips()[0])
    fits.append("a.fits", np.ones(SHAPE), fits.Header({"EXTNAME": "MINE"}))
    assert saf_find("a.fits --fwhm 3 --error [MINE]").err == ""
    assert "hdu" not in read_catalog("a_sources.ecsv").colnames
