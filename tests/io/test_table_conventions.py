"""Frames, Source Extractor's catalogues, and names that look like comments."""

from contextlib import nullcontext

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, Galactic, SkyCoord
from astropy.io import fits, votable
from astropy.table import QTable, Table
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from fits_headers import sky_header
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scenes import noise

from saf_photutils import MatchedFinder, read_catalog, write_catalog
from saf_photutils.io.user_tables import read_positions

PLACE = SkyCoord([150.01] * u.deg, [2.01] * u.deg)
FK4_1950, FK5_1975 = FK4(equinox="B1950"), FK5(equinox="J1975")


def angles_in(frame, names=("ra", "dec")):
    angles = PLACE.transform_to(frame).spherical
    return Table([angles.lon.deg, angles.lat.deg], names=names, units=["deg", "deg"])


def assert_at_place(sky):
    assert sky.icrs.separation(PLACE).arcsec < 0.01


@pytest.mark.parametrize(
    ("frame", "cards", "coosys"),
    [
        ("icrs", ("ICRS", None), ("ICRS", None)),
        (FK4_1950, ("FK4", 1950), ("eq_FK4", "B1950.0")),
        (FK5_1975, ("FK5", 1975), ("eq_FK5", "J1975.0")),
        (BarycentricMeanEcliptic(), ("FK5", 2000), ("ecl_FK5", "J2000.0")),
        (Galactic(), (None, None), ("galactic", None)),
    ],
)
def test_other_programs_can_read_a_catalogues_frame(tmp_path, frame, cards, coosys):
    table = QTable({"sky_centroid": PLACE.transform_to(frame)}, meta={"EQUINOX": "mine"})
    for name in ("a.fits", "a.vot"):
        write_catalog(table, tmp_path / name)
        back = read_catalog(tmp_path / name)
        assert_at_place(back["sky_centroid"])
        assert back.meta == table.meta | {"FORMATV": 1}
    header = fits.getheader(tmp_path / "a.fits", 1)
    assert (header.get("RADESYS"), header["EQUINOX"]) == (cards[0], cards[1] or "mine")
    document = votable.parse(tmp_path / "a.vot", verify="exception")
    (system,) = document.iter_coosys()
    assert (system.system, system.equinox) == coosys
    assert [field.ref for field in document.get_first_table().fields] == [system.ID] * 2


@pytest.mark.parametrize("has_ref", [True, False])
@pytest.mark.parametrize(
    ("frame", "attributes"),
    [
        (FK4_1950, {"system": "eq_FK4", "equinox": "B1950"}),
        (FK4_1950, {"system": "eq_FK4"}),
        (FK5_1975, {"system": "eq_FK5", "equinox": "J1975"}),
        ("icrs", {"system": "ICRS", "epoch": "J2016"}),
    ],
)
def test_positions_in_a_votables_frame(tmp_path, frame, attributes, has_ref):
    document = votable.from_table(angles_in(frame))
    document.resources[0].coordinate_systems.append(votable.tree.CooSys(ID="own", **attributes))
    document.coordinate_systems.append(votable.tree.CooSys(ID="other", system="galactic"))
    if has_ref:
        document.coordinate_systems.append(votable.tree.CooSys(ID="unused", system="eq_FK5"))
        for field in document.get_first_table().fields:
            field.ref = "own"
    document.to_xml(str(tmp_path / "a.vot"))
    assert_at_place(read_positions(tmp_path / "a.vot"))


@pytest.mark.parametrize(
    ("frame", "names", "cards", "primary"),
    [
        (FK4_1950, ("ra", "dec"), {"RADESYS": "FK4", "EQUINOX": 1950.0}, {}),
        (FK4_1950, ("RA", "DEC"), {"EQUINOX": 1950}, {}),
        (FK4_1950, ("ra", "dec"), {"EPOCH": 1950.0}, {}),
        (FK4_1950, ("ra", "dec"), {"RADE1": "FK4", "RADESYS": "ICRS"}, {}),
        (FK4_1950, ("ra", "dec"), {"INHERIT": True}, {"RADESYS": "FK4"}),
        (FK5_1975, ("ra", "dec"), {"RADECSYS": "FK5", "EQUINOX": 1975.0}, {}),
        (FK5(), ("ra", "dec"), {"RADESYS": "J2000"}, {}),
        ("icrs", ("RAJ2000", "DEJ2000"), {"RADESYS": "FK4"}, {}),
        ("icrs", ("ra", "dec"), {"EPOCH": 2016.0}, {}),
    ],
)
def test_positions_in_a_fits_tables_frame(tmp_path, frame, names, cards, primary):
    hdu = fits.table_to_hdu(angles_in(frame, names))
    hdu.header.update(cards)
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), hdu]).writeto(tmp_path / "a.fits")
    assert_at_place(read_positions(tmp_path / "a.fits"))
    wcs = WCS(sky_header())
    (row,) = MatchedFinder(fwhm=3).measure(
        noise((64, 64)), read_catalog(tmp_path / "a.fits"), wcs=wcs
    )
    assert_allclose(
        [row["x_centroid"], row["y_centroid"]], np.ravel(wcs.world_to_pixel(PLACE)), atol=0.01
    )


def test_typed_text_that_mentions_an_old_frame(tmp_path):
    (tmp_path / "a.txt").write_text("# equinox 1950\nra dec\n150 2\n")
    with pytest.warns(AstropyUserWarning, match="mentions equinox 1950, but .* taken as ICRS"):
        read_positions(tmp_path / "a.txt")


def test_a_frame_that_astropy_lacks_is_refused(tmp_path):
    Table(angles_in("icrs"), meta={"RADESYS": "GAPPT"}).write(tmp_path / "a.fits")
    with pytest.raises(ValueError, match="its frame is 'GAPPT'"):
        read_positions(tmp_path / "a.fits")


SOURCE_EXTRACTOR = """\
#   1 NUMBER                 Running object number
#   2 FLUX_APER              Flux vector within fixed circular aperture(s)      [count]
#   4 {0}_IMAGE                Object position along x                            [pixel]
#   5 {1}_IMAGE                Object position along y                            [pixel]
#   6 ALPHA_J2000            Right ascension of barycenter (J2000)              [deg]
#   7 DELTA_J2000            Declination of barycenter (J2000)                  [deg]
         1     10.5     20.5     11.000    21.500 150.0100000  +2.0100000
"""


@pytest.mark.parametrize("axes", [("X", "Y"), ("XWIN", "YWIN")])
def test_source_extractors_pixels_count_from_1(tmp_path, axes):
    (tmp_path / "test.cat").write_text(SOURCE_EXTRACTOR.format(*axes))
    assert_array_equal(read_positions(tmp_path / "test.cat", prefer_sky=False), [[10, 20.5]])
    assert_at_place(read_positions(tmp_path / "test.cat"))
    table = Table.read(tmp_path / "test.cat", format="ascii.sextractor")
    (row,) = MatchedFinder(fwhm=3).measure(noise((40, 40)), table)
    assert (row["x_centroid"], row["y_centroid"]) == (10, 20.5)
    head = fits.BinTableHDU(Table({"Field Header Card": ["END"]}), name="LDAC_IMHEAD")
    objects = fits.BinTableHDU(table, name="LDAC_OBJECTS")
    fits.HDUList([fits.PrimaryHDU(), head, objects]).writeto(tmp_path / "ldac.cat")
    assert_array_equal(read_positions(tmp_path / "ldac.cat", prefer_sky=False), [[10, 20.5]])


@given(
    st.lists(st.from_regex(r"[#%!]{0,2}[a1]( ?[#b\",])?", fullmatch=True), min_size=1),
    st.sampled_from(["name", "#name", "#"]),
    st.sampled_from(["ecsv", "csv", "fits", "vot"]),
)
def test_any_name_survives_a_catalogue(tmp_path_factory, names, heading, suffix):
    path = tmp_path_factory.getbasetemp() / f"names.{suffix}"
    table = Table({heading: names, "x": np.arange(len(names)), "y": np.ones(len(names))})
    write_catalog(table, path, overwrite=True)
    assert read_catalog(path)[heading].tolist() == names
    assert_array_equal(read_positions(path)[:, 0], table["x"])
    if suffix == "ecsv":
        assert Table.read(path)[heading].tolist() == names


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_an_ecsv_that_astropy_wrote_keeps_its_rows_and_loses_its_comments(tmp_path, delimiter):
    Table({"name": ["#1", "b", "#3"], "x": [1, 2, 3], "y": [4.0, 5, 6]}).write(
        path := tmp_path / "a.ecsv", delimiter=delimiter
    )
    path.write_text(path.read_text() + "# a remark\n#\n# b 2 5\n")
    assert read_catalog(path)["name"].tolist() == ["#1", "b", "#3"]


@pytest.mark.parametrize(
    ("rows", "xs", "message"),
    [
        (["#1 1 9", "#2 2 9"], [1, 2], None),
        (['"#1" 1 9', "b 2 9", '"%c" 3 9'], [1, 2, 3], None),
        (["# a 1 9", "b 2 9", "% a remark", "#remark"], [2], None),
        (["#1 1 9", "b 2 9"], [2], "line 2 is taken for a comment: to keep it, put its name in"),
        (["1 1 9", "%2 2 9"], [1], "line 3 is taken for a comment"),
    ],
)
@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_typed_names_that_start_with_a_comment_sign(tmp_path, rows, xs, message, separator):
    text = "\n".join(["name x y", *rows]).replace(" ", separator)
    (tmp_path / "a.txt").write_text(
        text.replace(f"#{separator}", "# ").replace(f"%{separator}", "% ")
    )
    with pytest.warns(AstropyUserWarning, match=message) if message else nullcontext():
        assert read_positions(tmp_path / "a.txt")[:, 0].tolist() == xs


def test_a_bad_value_does_not_turn_a_numbered_row_into_a_comment(tmp_path):
    (tmp_path / "a.txt").write_text("name,x,y\n#1,n/a,9\n#2,2,9\n")
    with pytest.raises(ValueError, match="x on line 2 is 'n/a'"):
        read_positions(tmp_path / "a.txt")


@pytest.mark.parametrize(
    "names", [("xcenter", "ycenter"), ("x_center", "y_center"), ("X_PEAK", "Y_PEAK")]
)
@pytest.mark.parametrize("format", ["ascii.ipac", "ascii.csv", "ascii.ecsv", "ascii.fixed_width"])
def test_photutils_own_tables_are_positions(tmp_path, names, format):
    table = QTable([[1, 2], [11.5, 20] * u.pix, [7, 30.25] * u.pix], names=["id", *names])
    table.write(tmp_path / "a.tbl", format=format)
    assert_array_equal(read_positions(tmp_path / "a.tbl"), [[11.5, 7], [20, 30.25]])
    if format == "ascii.ipac":
        assert MatchedFinder(fwhm=3).measure(noise((40, 40)), table)["x_centroid"][0] == 11.5


def test_an_ipac_table_gives_its_units_and_its_equinox(tmp_path):
    table = angles_in(FK4_1950)
    table["ra"], table.meta["keywords"] = table["ra"].to("rad"), {"EQUINOX": {"value": "B1950"}}
    table.write(tmp_path / "a.tbl", format="ascii.ipac")
    assert_at_place(read_positions(tmp_path / "a.tbl"))


DAOPHOT = """\
#K IRAF       = NOAO/IRAFV2.12          version    %-23s
#K TASK       = daofind                 name       %-23s
#
#N XCENTER   YCENTER   ID    \\
#U pixels    pixels    #     \\
#F %-13.3f   %-10.3f   %-6d  \\
#
   11.000    21.500    1
"""


def test_irafs_pixels_count_from_1(tmp_path):
    (tmp_path / "a.coo").write_text(DAOPHOT)
    assert_array_equal(read_positions(tmp_path / "a.coo"), [[10, 20.5]])
    table = Table.read(tmp_path / "a.coo", format="ascii.daophot")
    assert MatchedFinder(fwhm=3).measure(noise((40, 40)), table)["x_centroid"][0] == 10
