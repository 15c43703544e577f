import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from saf_photutils.io import write_catalog
from saf_photutils.io.user_tables import read_columns, read_positions

PROFILE = {"radius": ("r",), "value": ()}


@pytest.fixture
def typed(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.txt").write_bytes(text.encode(encoding))
        return tmp_path / "table.txt"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "radius,value\n0,1\n1.5,-0.25\n",
        "RADIUS ; Value\r\n0 ; 1\r\n1,5 ; -0,25\r\n;\r\n",
        "value\tname\tr\n1\ta b\t0\n-0.25\t\t1.5",
        "# radius value\n0 1\n\n# a remark\n1.5   \u22120.25  # another\n",
        "The radius and value of 2 points\n\nradius, value\n0, 1\nradius, value\n1.5, -2.5D-1\n",
        "| r | value |\n|---|---|\n| 0 | 1 |\n| 1.5 | -.25 |\n",
        'name,"r","value"\nStar #1,"0","1"\nb,"1,5","-0,25"\n',
        "0 1\n1.5 -0.25\n",
        "0,0 1\n1,5 -0,25\n",
        '"r" "value"\n"1" 0 1\n"2" 1.5 -0.25\n',
        '"","r","value"\n"1",0,1\n"7",1.5,-0.25\n',
        '"";"r";"value"\n"1";0;1\n"2";1,5;-0,25\n',
        'r,note,value\n0,"one\n# two, 3",1\n1.5,b,-0.25\n',
        '# r value\n0,1\n# the 12" mirror\n1.5,-0.25\n',
        "\\fixlen = T\n|   r|  value|\n|real|   real|\n  0.0     1.0\n  1.5   -0.25\n",
        "My measured beam profile\n0,1\n1.5,-0.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_spellings_of_one_table(typed, text, encoding):
    columns = read_columns(typed(text, encoding), PROFILE)
    assert {key: list(values) for key, values in columns.items()} == {
        "radius": [0, 1.5],
        "value": [1, -0.25],
    }


@pytest.mark.parametrize(
    "heading", ["r (arcmin) value", "Radius [ARCMIN],value", "r_arcmin value", "r value\narcmin -"]
)
def test_units_in_headings(typed, heading):
    assert read_columns(typed(f"{heading}\n2 1\n"), PROFILE)["radius"][0] == 2 * u.arcmin


def test_an_unknown_unit_is_reported(typed):
    with pytest.warns(AstropyUserWarning, match="'arcmn'"):
        assert read_columns(typed("r (arcmn),value\n2,1\n"), PROFILE)["radius"][0] == 2


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1),
    st.sampled_from([",", ";", "\t", " ", " | ", ", "]),
)
def test_numbers_are_exact(tmp_path_factory, rows, separator):
    path = tmp_path_factory.getbasetemp() / "exact.txt"
    path.write_text("\n".join(separator.join(map(str, row)) for row in [("x", "y"), *rows]))
    assert_array_equal(read_positions(path), rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("r,value\n", "no rows"),
        ("r,value\narcmin,Jy\n", "radius on line 2 is 'arcmin'"),
        ("#  1 RADIUS\n#  2 VALUE\n1 2\n1\n", "inconsistent"),
        ("size,height\n1,2\n", "headed radius and value.*size, height"),
        ("1 2 3\n", "3 values on line 1"),
        ("r,value\n1,2\n2,abc\n", "value on line 3 is 'abc'"),
        ("r,value\n1,nan\n", "not a finite number"),
        ("r,value\n1,5,0,25\n", "line 2 has 4 values"),
        ("r value error\n1 2 3\n1 2\n", "line 3 has 2 values"),
        ("r;value\n1,234;2\n", "'1,234'.*write decimal points"),
        ("r;value\n1.234;2,5\n", "'1.234'.*write decimal points"),
        ("r;value\n0;1 250,5\n", "value on line 2 is '1 250,5'"),
        ("r,value\n0,1\n".encode("utf-16-le").decode(), "in UTF-8"),
        ('r,value,note\n0,1,"a\n1,2,b\n', "line 2 opens a quote"),
        ("r,r,value\n1,2,3\n", "more than one"),
        ("PK\x03\x04\x14\0", "spreadsheet"),
        ("\0\1\2", "not a text table"),
    ],
)
def test_refusals_name_the_cause(typed, text, message):
    with pytest.raises(ValueError, match=rf"table\.txt.*{message}"):
        read_columns(typed(text), PROFILE)


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec\n187.5,-0.51\n",
        "RAJ2000;DEJ2000\n12:30:00,0;-00:30:36\n",
        "name RA Dec mag\nA 12 30 00 -00 30 36 5.5\n",
        "Dec,RA\n-0°30′36″,12h30m00s\n",
        "ra,dec\n12 30 00,\u221200 30 36\n",
        "RA (hours), Dec (deg)\n12.5, -0.51\n",
        "ra(h),dec\n,deg\n12.5,-0.51\n",
        "RA (J2000), Dec (J2000)\n187d30m00s, -0d30m36s\n",
        "RA (J2000),Dec (J2000)\ndeg,deg\n187.5,-0.51\n",
        "ra,dec\nhh:mm:ss,dd:mm:ss\n12:30:00,-0:30:36\n",
        "12:30:00 -00:30:36\n",
        "12 30 00 -00 30 36\n",
        "x,y,ra,dec\n1,2,187.5,-0.51\n",
    ],
)
def test_spellings_of_one_sky_position(typed, text):
    sky = read_positions(typed(text))
    assert_allclose([sky.ra.deg, sky.dec.deg], [[187.5], [-0.51]])


def test_other_positions(typed):
    assert read_positions(typed("GLON GLAT\n18.5 0.2\n")).galactic.l.deg == [18.5]
    assert_array_equal(read_positions(typed("X_IMAGE Y_IMAGE\n1 5\n")), [[0, 4]])
    assert_array_equal(read_positions(typed("x,y,ra,dec\n1,2,3,4\n"), prefer_sky=False), [[1, 2]])
    with pytest.warns(AstropyUserWarning, match="taken as x and y"):
        assert_array_equal(read_positions(typed("150.1 2.2\n")), [[150.1, 2.2]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra,dec\n1,95\n", "dec on line 2.*off the sky"),
        ("ra,dec\n25:00:00,1:00:00\n", "not a valid angle"),
        ("ra (B1950),dec (B1950)\n1,2\n", "B1950"),
        ("x (arcsec),y (arcsec)\n1,2\n", "in pixels"),
    ],
)
def test_bad_positions(typed, text, message):
    with pytest.raises(ValueError, match=message):
        read_positions(typed(text))


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_catalogues_serve_as_tables(tmp_path, suffix):
    sky = SkyCoord([18.3] * u.deg, [0.2] * u.deg, frame="galactic")
    table = QTable({"xcentroid": [1 / 3], "ycentroid": [2.0], "sky_centroid": sky})
    table["R"], table["value"] = [2.0] * u.arcmin, [np.pi]
    path = tmp_path / f"a.{suffix}"
    write_catalog(table, path)
    assert read_positions(path).separation(sky).arcsec < 1e-6
    assert_array_equal(read_positions(path, prefer_sky=False), [[1 / 3, 2]])
    assert read_columns(path, PROFILE) == {"radius": 2 * u.arcmin, "value": np.pi}
    with pytest.raises(ValueError, match="headed q, but has xcentroid"):
        read_columns(path, {"q": ()})


def test_a_fenced_table_with_a_title_in_another_encoding(typed):
    path = typed("Étoile\n```csv\nradius,value\n0,1250.5\n2,1\n```\n", "cp1252")
    assert_array_equal(read_columns(path, PROFILE)["value"], [1250.5, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("radius,value\n#DIV/0!,1\n1,0.5\n2,0.1\n", "radius on line 2 is '#DIV/0!'"),
        ("#N/A,1\n1,0.5\n2,0.1\n", "radius on line 1 is '#N/A'"),
        ("name,radius,value\na,1,0.5\nb,2,0.1\nTotal,3,0.6\n", "line 4 starts with 'Total'"),
    ],
)
def test_what_a_spreadsheet_adds_is_neither_dropped_nor_taken_for_data(typed, text, message):
    with pytest.raises(ValueError, match=message):
        read_columns(typed(text), PROFILE)


@pytest.mark.parametrize(
    ("text", "degrees"), [("30:15:00S", -30.25), ("30 15 00 N", 30.25), ("30D15M00S", 30.25)]
)
def test_hemispheres(typed, text, degrees):
    assert_allclose(read_positions(typed(f"ra,dec\n10:00:00,{text}\n")).dec.deg, degrees)


def test_a_unit_in_unknown_commented_headings_is_not_lost(typed):
    with pytest.raises(ValueError, match=r"radius and value.*r\[arcsec\], SB"):
        read_columns(typed("# r[arcsec] SB\n0 1\n2 0.5\n"), PROFILE)


@pytest.mark.parametrize(("text", "row"), [("x\n7\n", [7]), ("Z,y,x\n1,2,3\n", [3, 2, 1])])
def test_positions_in_other_dimensions(typed, text, row):
    assert_array_equal(read_positions(typed(text), ndim=len(row)), [row])
