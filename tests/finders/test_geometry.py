from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from astropy.wcs import WCS, Sip
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from saf_photutils.finders.geometry.grid import Geometry

SHAPE = (101, 201)
POINTS = np.array([[0.0, 0.0], [20.5, 170.25], [100.0, 3.0]])


def make_wcs(arcsec=((-2, 0), (0, 2)), ctype=("RA---TAN", "DEC--TAN"), crval=(0, 60)):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ctype, crval, (101, 51)
    wcs.wcs.cd = np.array(arcsec) / 3600
    return wcs


def sip_wcs():
    wcs = make_wcs(ctype=("RA---TAN-SIP", "DEC--TAN-SIP"))
    a, b = np.zeros((2, 3, 3))
    a[2, 0] = b[0, 2] = 1e-4
    wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
    return wcs


def cube_wcs():
    wcs = WCS(naxis=3)
    wcs.wcs.ctype, wcs.wcs.cdelt = ("GLON-CAR", "GLAT-CAR", "FREQ"), (-1 / 3600, 4 / 3600, 1e6)
    return wcs


WCSES = [
    make_wcs(),
    sip_wcs(),
    make_wcs(ctype=("GLAT-TAN", "GLON-TAN"), crval=(90, 0)),
    HighLevelWCSWrapper(SlicedLowLevelWCS(cube_wcs(), 3)),
]


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(1.01, 3), st.floats(-1, 1), st.floats(0, 6.3), st.sampled_from([1, -1]))
def test_metric_gives_true_separations(stretch, skew, angle, hand):
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    wcs = make_wcs(rotation @ [[hand, skew], [0, stretch]])
    geometry = Geometry(wcs, SHAPE)
    assert np.linalg.det(geometry.metric) == pytest.approx(1)
    assert geometry.metric[0, 1] == 0 < geometry.metric[1, 1]
    for dy, dx in [(0, 5), (5, 0), (3, -4)]:
        apart = wcs.pixel_to_world(100, 50).separation(wcs.pixel_to_world(100 + dx, 50 + dy))
        length = np.linalg.norm(geometry.metric @ [dy, dx])
        assert geometry.to_pixels(apart, "x") == pytest.approx(length, rel=1e-6)


@pytest.mark.parametrize("wcs", [None, WCS(naxis=2), make_wcs(((-2, 0), (0, 2.0001)))])
def test_square_pixels_have_exactly_the_identity(wcs):
    assert_array_equal(Geometry(wcs, SHAPE).metric, np.eye(2))


def test_lengths():
    geometry = Geometry(make_wcs(), SHAPE)
    assert geometry.to_pixels(3, "fwhm") == geometry.to_pixels(3 * u.pix, "fwhm") == 3.0
    assert_allclose(geometry.to_pixels([1 * u.arcmin, 4 * u.arcsec], "scales"), [30, 2])
    assert u.allclose(geometry.from_pixels(np.array([30]), [2] * u.arcmin), 1 * u.arcmin)
    assert geometry.from_pixels(3.0, [1, 2]) == 3.0
    assert geometry.from_pixels(3.0, 1 * u.pix) == 3 * u.pix
    with pytest.raises(ValueError, match=r"fwhm=3\.0 arcsec.*no celestial WCS"):
        Geometry(None, SHAPE).to_pixels(3 * u.arcsec, "fwhm")


@pytest.mark.parametrize("wcs", WCSES)
def test_sky_positions_go_both_ways(wcs):
    geometry = Geometry(wcs, SHAPE)
    expected = wcs.pixel_to_world(POINTS[:, 1], POINTS[:, 0])
    expected = expected[0] if isinstance(expected, list) else expected
    assert geometry.to_sky(POINTS).separation(expected).max() < 1 * u.uas
    assert_allclose(geometry.to_positions(expected.fk5, "p"), POINTS, atol=1e-4)
    assert_allclose(geometry.to_positions(expected[1], "p"), POINTS[1:2], atol=1e-4)
    assert len(geometry.to_sky(POINTS[:0])) == len(geometry.pixel_area(POINTS[:0])) == 0


@pytest.mark.parametrize("wcs", WCSES[:2])
def test_what_does_not_project_is_nan(wcs):
    coords = SkyCoord([180, 0, np.nan], [-60, 60, 0], unit="deg")
    positions = Geometry(wcs, SHAPE).to_positions(coords, "p")
    assert_allclose(positions, [[np.nan] * 2, [50, 100], [np.nan] * 2], atol=1e-4)


def test_pixel_area_is_local():
    wcs = make_wcs(((-3600, 0), (0, 3600)), ("GLON-CAR", "GLAT-CAR"), (0, 0))
    area = Geometry(wcs, SHAPE).pixel_area(np.array([[50.0, 9], [110, 9]]))
    assert area.unit == u.arcmin**2
    assert_allclose(area.value, [3600, 1800], rtol=1e-4)


def test_centre_off_the_projection():
    wcs = make_wcs(((-3600, 0), (0, 3600)), ("GLON-AIT", "GLAT-AIT"), (0, 0))
    assert Geometry(wcs, (101, 700)).to_pixels(2 * u.deg, "fwhm") == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("wcs", [cube_wcs(), cube_wcs().celestial])
def test_cubes_use_their_celestial_axes(wcs):
    geometry = Geometry(wcs, (5, *SHAPE))
    assert_allclose(geometry.metric, np.diag([1, 2, 0.5]), atol=1e-6)
    sky = geometry.to_sky(np.array([[2.0, 9, 0]]))
    assert sky.b.arcsec == pytest.approx(40)
    with pytest.raises(ValueError, match="pixel coordinates"):
        geometry.to_positions(sky, "positions")


@pytest.mark.parametrize(
    "given",
    [
        (1, 2),
        [(1, 2)],
        [[1, 2]] * u.pix,
        Table({"x": [9], "y": [9], "xcentroid": [1], "ycentroid": [2]}),
        Table({"X": [1], "Y": [2]})[0],
        QTable({"x_centroid": [1] * u.pix, "y_centroid": [2] * u.pix}),
    ],
)
def test_pixel_positions(given):
    assert_array_equal(Geometry(None, SHAPE).to_positions(given, "p"), [[2, 1]])


def test_a_table_from_another_image_is_placed_by_the_sky():
    table = QTable({"x": [1], "y": [2], "sky_centroid": SkyCoord([0], [60], unit="deg")})
    assert_allclose(Geometry(make_wcs(), SHAPE).to_positions(table, "p"), [[50, 100]])
    assert_array_equal(Geometry(None, SHAPE).to_positions(table, "p"), [[2, 1]])


@pytest.mark.parametrize(
    "columns", [{"RA": [0.0], "Dec": [60.0]}, {"RAJ2000": ["00:00:00"], "DEJ2000": ["+60:00:00"]}]
)
def test_a_table_of_plain_sky_columns(columns):
    assert_allclose(Geometry(make_wcs(), SHAPE).to_positions(Table(columns), "p"), [[50, 100]])


def test_positions_on_a_line():
    assert_array_equal(Geometry(None, (9,)).to_positions([1, 2], "p"), [[1], [2]])


@pytest.mark.parametrize(
    "bad", [[1, 2, 3], "here", [[1, 2]] * u.deg, Table({"a": [1]}), SkyCoord(0, 0, unit="deg")]
)
def test_bad_positions(bad):
    with pytest.raises((TypeError, ValueError), match="where"):
        Geometry(None, SHAPE).to_positions(bad, "where")


def test_threads_share_a_wcs():
    wcs = sip_wcs()

    def round_trip(_):
        geometry = Geometry(wcs, SHAPE)
        return geometry.to_positions(geometry.to_sky(POINTS), "p")

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(round_trip, range(16))), [POINTS] * 16, atol=1e-4)
