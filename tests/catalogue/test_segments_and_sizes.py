"""Segments, groups, sizes on the sky, and what `measure` keeps."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from catalogue_fields import size_pulls, star_image
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.segmentation import SourceCatalog
from photutils.utils import NoDetectionsWarning
from scenes import (
    assert_same,
    assert_unit_normal,
    exactly,
    nearest,
    noise,
    sky_wcs,
    star_flux,
    stars,
    xy,
)

from saf_photutils import MatchedFinder, calibrate, read_catalog, write_catalog
from saf_photutils.engine import group_numbers

SHAPE = (128, 128)
GALAXY, KNOT, STAR = (50.2, 60.4), (59.0, 61.0), (105.0, 20.0)


@pytest.fixture(scope="module")
def image():
    galaxy = stars(GALAXY, 200, 16, SHAPE, ratio=0.5, theta=10)
    return galaxy + stars([KNOT, STAR], 40, shape=SHAPE) + noise(SHAPE)


@pytest.fixture(scope="module")
def result(image):
    return MatchedFinder(psf=3.0, apertures=[3, 5]).analyze(image * u.uJy, wcs=sky_wcs())


def test_a_galaxy_and_its_knot_are_two_segments_of_one_group(image, result):
    galaxy, knot, star = exactly(result.catalog, [GALAXY, KNOT, STAR])
    assert galaxy["group_id"] == knot["group_id"] != star["group_id"]
    labels = result.segmentation
    assert_array_equal(labels.labels, result.catalog["id"])
    assert labels.data[61, 59] == knot["id"]
    assert labels.areas[knot["id"] - 1] > 4
    kron = SourceCatalog(image, labels).kron_flux
    assert kron[galaxy["id"] - 1] == pytest.approx(star_flux(200, 16) / 2, rel=0.03)
    assert kron[star["id"] - 1] == pytest.approx(star_flux(40), rel=0.08)


def test_in_a_crowd_every_row_has_a_segment_and_touching_ones_share_a_group():
    result = MatchedFinder(fwhm=3, n_brightest=60).analyze(star_image("crowd", 0, 128)[0])
    table, labels = result.catalog, result.segmentation.data
    assert_array_equal(labels[tuple(np.rint(xy(table)).astype(int).T[::-1])], table["id"])
    groups = np.append(0, table["group_id"])[labels]
    for first, second in ((groups[1:], groups[:-1]), (groups[:, 1:], groups[:, :-1])):
        assert np.all((first == second) | (first * second == 0))
    assert 10 < table["group_id"].max() < len(table)


@settings(max_examples=50)
@given(st.floats(1, 10), st.floats(1, 10), st.floats(0, 30), st.floats(0, np.pi))
def test_circles_are_grouped_if_they_touch(first, second, distance, angle):
    positions = np.outer([0, distance], [np.cos(angle), np.sin(angle)])
    numbers = group_numbers(positions, np.multiply.outer(np.square([first, second]), np.eye(2)))
    if abs(gap := distance - first - second - 1) > 1e-3:
        assert numbers.tolist() == [1, 1 + (gap > 0)]


def test_no_source_gives_empty_segments_and_a_line_none():
    with pytest.warns(NoDetectionsWarning):
        assert MatchedFinder(fwhm=3).analyze(noise((40, 40))).segmentation.n_labels == 0
    line = stars([100, 104, 300], 50, shape=(400,)) + noise((400,)) + 7
    result = MatchedFinder(fwhm=3, ndim=1).analyze(line)
    assert result.catalog["group_id"].tolist() == [1, 1, 2]
    assert_allclose(result.catalog["local_bkg"], 7, atol=0.9)
    with pytest.raises(ValueError, match="needs an image"):
        _ = result.segmentation


def test_a_galaxy_loses_the_psf_and_a_point_has_no_size(result):
    galaxy, star = nearest(result.catalog, [GALAXY, STAR])[1]
    sizes = [galaxy[f"intrinsic_{axis}_fwhm"].to_value(u.arcsec) for axis in ("major", "minor")]
    assert_allclose(sizes, np.sqrt([16**2 - 9, 8**2 - 9]), rtol=0.01)
    assert galaxy["position_angle"].to_value(u.deg) == pytest.approx(100, abs=0.5)
    assert star["intrinsic_major_fwhm"] == star["intrinsic_minor_fwhm_err"] == 0


def test_the_headers_beam_is_taken_out_whatever_template_is_fitted(image):
    header = sky_wcs().to_header()
    header.update(BMAJ=2 / 3600, BMIN=1 / 3600, BPA=100)
    (row,) = nearest(MatchedFinder(psf=3.0)(fits.PrimaryHDU(image, header)), GALAXY)[1]
    sizes = [row[f"intrinsic_{axis}_fwhm"].to_value(u.arcsec) for axis in ("major", "minor")]
    assert_allclose(sizes, np.sqrt([16**2 - 4, 8**2 - 1]), rtol=0.01)


def test_the_errors_of_sizes_on_the_sky_are_true():
    for name, pulls in size_pulls("radio", 1, 256).items():
        assert_unit_normal(pulls, name)


def test_a_slanted_beam_has_its_error_along_its_major_axis():
    # Turned by 45°, the WCS has east along the beam, and x and y have equal errors.
    image = stars(GALAXY, 50, 9, SHAPE, ratio=1 / 3, theta=45) + noise(SHAPE)
    finder = MatchedFinder(fwhm=9, ratio=1 / 3, theta=45, refine_psf=False)
    (row,) = finder(image, wcs=sky_wcs(1, 1, -45))
    assert (row["lon_err"] / row["lat_err"]).value == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("sign", [1, -1, "both"])
def test_measure_keeps_labels_and_only_sought_fluxes_have_a_mag(sign):
    x = np.linspace(10, 110, 12)
    positions = Table({"ID": 101 + np.arange(12), "Name": [f"={k}" for k in x], "x": x, "y": x})
    table = MatchedFinder(fwhm=3, sign=sign).measure(noise(SHAPE), positions)
    assert table.colnames[:2] == ["id", "name"]
    assert_array_equal(table["id"], positions["ID"])
    assert_array_equal(table["name"], positions["Name"])
    assert_array_equal(np.isfinite(table["mag"]), sign == "both" or table["flux"] * sign > 0)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_the_columns_survive_every_format(result, tmp_path, suffix):
    table = calibrate(result.catalog)
    write_catalog(table, tmp_path / f"table.{suffix}")
    back = read_catalog(tmp_path / f"table.{suffix}")
    assert_same(back, table)
    assert [c.info.unit for c in back.itercols()] == [c.info.unit for c in table.itercols()]
    assert dict(back.meta) == dict(table.meta) == dict(calibrate(back).meta)
