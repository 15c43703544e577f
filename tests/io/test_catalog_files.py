import csv
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from saf_photutils.io import CATALOG_FORMAT_VERSION, read_catalog, write_catalog

FORMATS = ["ecsv", "fits", "vot", "csv"]
each_format = pytest.mark.parametrize("suffix", FORMATS)
FROZEN = Path(__file__).parent / "frozen"


def simulated_catalog(frame="galactic"):
    """The table in the frozen files: add new tables rather than change this one."""
    return QTable(
        {
            "id": [1, 2],
            "x_centroid": [10.25, 1 / 3],
            "sharpness": np.array([0.1, np.nan], "f4"),
            "flux": [1.5e-20, -2.0] * u.Jy / u.beam,
            "flags": np.array([0, 5], "u2"),
            "sky_centroid": SkyCoord([10.5, 359.25] * u.deg, [-0.125, 80.0] * u.deg, frame=frame),
            "integrated_flux": [1e-9, np.inf] * u.electron / u.s * u.sr,
        },
        meta={
            "FINDER": "MatchedFinder",
            "NSIGMA": 5.0,
            "SCALES": [1.0, 2.0],
            "IMAGE": "é 'a'.fits",
        },
    )


def assert_same(found, expected):
    assert found.colnames == expected.colnames
    assert dict(found.meta) == {**expected.meta, "FORMATV": 1}
    for name, column in expected.columns.items():
        if isinstance(column, SkyCoord):
            assert found[name].frame.is_equivalent_frame(column.frame)
            assert_array_equal(found[name].spherical.lon, column.spherical.lon)
            assert_array_equal(found[name].spherical.lat, column.spherical.lat)
        else:
            assert str(found[name].unit) == str(column.unit)
            assert type(found[name]) is type(column)
            assert column.dtype.kind == "U" or found[name].dtype == column.dtype
            assert_array_equal(found[name].value, column.value)


def round_trip(table, path):
    write_catalog(table, path, overwrite=True)
    return read_catalog(path)


@each_format
@pytest.mark.parametrize(
    "frame",
    ["icrs", "galactic", FK5(equinox="J1975"), FK4(obstime="B1960"), BarycentricMeanEcliptic()],
    ids=["icrs", "galactic", "fk5", "fk4", "ecliptic"],
)
def test_round_trip(tmp_path, suffix, frame):
    table = simulated_catalog(frame)
    found = round_trip(table, tmp_path / f"é b.{suffix}")
    assert_same(found, simulated_catalog(frame))
    assert found["xcentroid"][0] == 10.25
    assert "FORMATV" not in table.meta


@each_format
def test_no_rows(tmp_path, suffix):
    assert_same(
        round_trip(simulated_catalog()[:0], tmp_path / f"a.{suffix}"), simulated_catalog()[:0]
    )


@each_format
@pytest.mark.parametrize(
    "unit", ["MJy/sr", "Jy sr/beam", "arcmin2", "DN/s", "2.5 K", "", "COMPTON-Y", "mag", "pix"]
)
def test_odd_units(tmp_path, suffix, unit):
    table = QTable({"flux": u.Quantity([1.0], u.Unit(unit, parse_strict="silent"))})
    assert_same(round_trip(table, tmp_path / f"a.{suffix}"), table)


@each_format
def test_odd_meta_and_columns(tmp_path, suffix):
    meta = {"LIMIT": -np.inf, "NONE": None, "a long key": {"b": (1, 2)}, "NAXIS2": 9, "ON": True}
    meta |= {"FWHM": 3 * u.arcmin, "TINY": 1e-30 / 3, "ONE": [1], "HISTORY": "x", "PAD": " a "}
    meta |= {"LONG": "it's / " * 40 + "&"}
    table = QTable({"name": ["a b", 'c,"d'], "ok": [True, False]}, meta=meta)
    table["count"] = MaskedColumn([1, 2], mask=[False, True])
    found = round_trip(table, tmp_path / f"a.{suffix}")
    assert_same(found, table)
    assert list(found["count"].mask) == [False, True]


@each_format
@given(text=st.text(max_size=90), number=st.floats())
def test_any_text_and_number_survive(tmp_path_factory, suffix, text, number):
    table = QTable({"value": [number]}, meta={"OBJECT": text})
    assert_same(round_trip(table, tmp_path_factory.getbasetemp() / f"any.{suffix}"), table)


@pytest.mark.parametrize("name", ["v1.ecsv", "v1.fit", "v1.vot", "v1.csv"])
def test_format_1_stays_readable(name):
    assert_same(read_catalog(FROZEN / name), simulated_catalog())


@each_format
def test_a_newer_format_is_refused(tmp_path, suffix, monkeypatch):
    for module in ("catalog_files", "description"):
        monkeypatch.setattr(f"saf_photutils.io.{module}.CATALOG_FORMAT_VERSION", 2)
    write_catalog(simulated_catalog(), tmp_path / f"a.{suffix}")
    monkeypatch.undo()
    with pytest.raises(ValueError, match=f"version 2.*up to {CATALOG_FORMAT_VERSION}: upgrade"):
        read_catalog(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize("format", ["ascii.ecsv", "fits", "votable", "ascii.csv"])
def test_reads_what_astropy_wrote(tmp_path, format):
    table = simulated_catalog()["id", "x_centroid", "sky_centroid"]
    table.meta.clear()
    if format == "votable":
        del table["sky_centroid"]
    table.write(tmp_path / "a.csv", format=format)
    found = read_catalog(tmp_path / "a.csv")
    assert_array_equal(found["xcentroid"], table["x_centroid"])
    if format in ("ascii.ecsv", "fits"):
        assert_array_equal(found["sky_centroid"].l, table["sky_centroid"].l)


@each_format
def test_astropy_reads_what_we_wrote(tmp_path, suffix):
    write_catalog(simulated_catalog(), tmp_path / f"a.{suffix}")
    found = Table.read(tmp_path / f"a.{suffix}")
    assert_array_equal(found["flux"], [1.5e-20, -2.0])
    if suffix in ("ecsv", "fits"):
        assert found["flux"].unit == u.Jy / u.beam
        assert (found.meta["FINDER"], found.meta["FORMATV"]) == ("MatchedFinder", 1)
        assert found["sky_centroid"].frame.name == "galactic"


def test_text_stays_text(tmp_path):
    names = ["=1+1", "@a", "-x", "'q", "plain"]
    table = QTable({"=name": names}, meta={"IMAGE": "a\nEND,=1+1"})
    assert_same(round_trip(table, tmp_path / "a.csv"), table)
    with (tmp_path / "a.csv").open(newline="") as file:
        assert not any(cell.startswith(tuple("=@-")) for row in csv.reader(file) for cell in row)
    write_catalog(table, tmp_path / "a.fits")
    assert fits.getval(tmp_path / "a.fits", "IMAGE", 1) == r"a\nEND,=1+1"


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(FileExistsError):
        write_catalog(simulated_catalog(), path)
    for column, message in [(np.ones((2, 2)), "shape"), (Time(["J2000"]), "only ECSV and FITS")]:
        with pytest.raises(ValueError, match=message):
            write_catalog(QTable({"a": column}), path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_formats_by_name(tmp_path):
    write_catalog(simulated_catalog(), tmp_path / "a.txt", format="CSV")
    assert_same(read_catalog(tmp_path / "a.txt", format="csv"), simulated_catalog())
    assert_same(round_trip(simulated_catalog(), tmp_path / "a.fits.gz"), simulated_catalog())


def test_mistakes(tmp_path):
    with pytest.raises(TypeError, match="finds nothing"):
        write_catalog(None, tmp_path / "a.ecsv")
    with pytest.raises(ValueError, match=r"format of .*a\.txt"):
        write_catalog(QTable(), tmp_path / "a.txt")
    with pytest.raises(ValueError, match="not 'hdf5'"):
        write_catalog(QTable(), tmp_path / "a.txt", format="hdf5")
    with pytest.raises(ValueError, match="only ASCII"):
        write_catalog(QTable({"name": ["é"]}), tmp_path / "a.fits")
    fits.writeto(tmp_path / "image.fits", np.ones((2, 2)))
    with pytest.raises(ValueError, match=r"image\.fits.*no table"):
        read_catalog(tmp_path / "image.fits")
    (tmp_path / "cut.csv").write_bytes((FROZEN / "v1.csv").read_bytes()[:-20])
    with pytest.raises(ValueError, match="does not match"):
        read_catalog(tmp_path / "cut.csv")
