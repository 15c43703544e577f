"""What the conventions of FITS and of the observatories mean by a file."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.table import Table
from astropy.utils import minversion
from astropy.utils.exceptions import AstropyUserWarning
from fits_headers import sky_header
from numpy.testing import assert_allclose, assert_array_equal
from scenes import noise, stars

from saf_photutils import MatchedFinder, open_image, read_catalog, write_catalog
from saf_photutils.io import fits_files
from saf_photutils.io.healpix import stored_map

SHAPE = (64, 80)
IMAGE = 0.01 * noise(SHAPE) + stars((60, 40), 9, 3, SHAPE)
FINDER = MatchedFinder(fwhm=3)


def science(**cards):
    return fits.ImageHDU(IMAGE, sky_header(**cards), "SCI")


def through_each_door(path):
    yield FINDER(open_image(path))
    with fits.open(path) as hdulist:
        yield FINDER(hdulist["SCI"])


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"INHERIT": True}, "fk4"),
        ({"INHERIT": False}, "icrs"),
        ({}, "fk4"),
        ({"EQUINOX": 2000.0}, "fk5"),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, "galactic"),
    ],
)
def test_an_extension_with_no_frame_has_the_primary_headers(saved, cards, frame):
    for table in through_each_door(saved(science(**cards), RADESYS="FK4", EQUINOX=1950.0)):
        assert table["sky_centroid"].frame.name == frame


def test_an_extension_keeps_its_own_cards_and_storage(saved):
    hdu = fits.ImageHDU(IMAGE, fits.Header({"INHERIT": True, "OBJECT": "mine"}))
    path = saved(hdu, **sky_header(OBJECT="theirs", SATURATE=99.0))
    fits.setval(path, "HISTORY", value="old")
    fits.setval(path, "BZERO", value=1000.0)
    image = open_image(path)
    assert_array_equal(image.data, IMAGE)
    assert (image.meta["OBJECT"], image.meta["SATURATE"]) == ("mine", 99)
    assert not {"HISTORY", "SIMPLE", "BZERO"} & set(image.meta)
    assert image.wcs.pixel_to_world(9, 19).ra.deg == pytest.approx(150)


def test_an_inherited_matrix_does_not_override_the_extensions(saved):
    path = saved(science(INHERIT=True, CD1_1=-1e-3, CD2_2=1e-3), PC1_1=5.0, PC2_2=5.0)
    assert_allclose(np.diag(open_image(path).wcs.pixel_scale_matrix), [-1e-3, 1e-3])


def test_an_hdu_that_cannot_reach_its_primary_says_so():
    with pytest.warns(AstropyUserWarning, match="INHERIT = T.*ICRS"):
        FINDER(science(INHERIT=True))


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_the_observation_reaches_the_catalogue(saved, tmp_path, suffix):
    cards = {"MJD-OBS": 60000.25, "DATE-OBS": "2023-02-25T06:00:00", "FILTER": "r", "OBJECT": "M 2"}
    for table in through_each_door(saved(science(EXPTIME=30.0), **cards)):
        write_catalog(table, tmp_path / f"a.{suffix}", overwrite=True)
        for meta in (table.meta, read_catalog(tmp_path / f"a.{suffix}").meta):
            assert {key: meta[key] for key in (*cards, "EXPTIME")} == cards | {"EXPTIME": 30}


@pytest.mark.parametrize("sign", [{"NDRIZIM": 4}, {"DRIZCORR": "COMPLETE"}, {"D001KERN": "square"}])
def test_leftover_sip_is_not_applied_to_a_drizzled_image(saved, sign):
    expected = FINDER(science())["sky_centroid"]
    sip = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3}
    path = saved(science(**sip, **sign))
    with pytest.warns(AstropyUserWarning, match="drizzled, so they are not applied") as caught:
        tables = [*through_each_door(path), FINDER(CCDData.read(path, 1, unit="adu"))]
    assert len(caught) == 3
    for table in tables:
        assert table["sky_centroid"].separation(expected).arcsec < 1e-3


def test_announced_sip_is_applied_though_the_exposure_was_drizzled_elsewhere(saved):
    marked = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    (row,) = FINDER(open_image(saved(science(**marked, A_2_0=1e-3), DRIZCORR="COMPLETE")))
    shift = row["sky_centroid"].separation(FINDER(science())["sky_centroid"]).arcsec
    assert shift == pytest.approx(2 * 1e-3 * 51**2, rel=0.01)


@pytest.mark.parametrize(
    ("name", "kind", "power"),
    [
        ("WHT", InverseVariance, -2),
        ("WEIGHT", InverseVariance, -2),
        ("STAT", VarianceUncertainty, 2),
    ],
)
def test_weights_and_variances_are_errors(saved, name, kind, power):
    deviation = np.where(np.arange(80) < 40, 10.0, 1.0) * np.ones(SHAPE)
    image = deviation * noise(SHAPE) + stars((60, 40), 9, 3, SHAPE)
    path = saved(fits.ImageHDU(37 * deviation**power, name=name), fits.ImageHDU(image, name="DATA"))
    opened = open_image(path)
    assert type(opened.uncertainty) is kind
    (found,), (expected,) = FINDER(opened), FINDER(image, error=deviation)
    assert_allclose([found["flux"], found["snr"]], [expected["flux"], expected["snr"]], rtol=1e-4)


def test_chips_with_no_version_have_the_extensions_that_follow_them(saved):
    hdus = [
        fits.ImageHDU(np.full(SHAPE, n), name=name) for n in (1.0, 2.0) for name in ("SCI", "ERR")
    ]
    path = saved(*hdus)
    assert [open_image(path, hdu).uncertainty.array[0, 0] for hdu in (1, 3)] == [1, 2]


@pytest.mark.parametrize("names", [("HPXPIX", "T"), ("T", "PIXEL")])
def test_healpix_indices_are_not_the_map(names):
    table = Table({name: [0.5, 1.5] if name == "T" else [7, 3] for name in names})
    stored = stored_map(fits.BinTableHDU(table, fits.Header({"PIXTYPE": "HEALPIX"})), "maps")
    assert (stored.pixels.tolist(), stored.values.tolist()) == ([7, 3], [0.5, 1.5])


def test_an_error_comes_before_a_weight(saved):
    others = [fits.ImageHDU(np.ones(SHAPE), name=name) for name in ("WHT", "ERR")]
    assert type(open_image(saved(science(), *others)).uncertainty) is StdDevUncertainty


@pytest.mark.parametrize(
    ("cards", "chosen", "usable"),
    [
        ({"INSTRUME": "ACS", "DETECTOR": "WFC"}, None, [16, 64]),
        ({"INSTRUME": "WFC3", "DETECTOR": "UVIS"}, None, [16, 64]),
        ({"INSTRUME": "WFC3", "DETECTOR": "IR"}, None, [16, 64, 512, 2048, 8192]),
        ({"INSTRUME": "WFPC2"}, None, [1024]),
        ({"INSTRUME": "ACS"}, ~64, [64]),
        ({"INSTRUME": "ACS"}, [2**bit for bit in range(1, 16)], [1]),
        ({"INSTRUME": "ACS"}, 0, [2**bit for bit in range(16)]),
    ],
)
def test_hubbles_flags(saved, cards, chosen, usable):
    flags = np.zeros(SHAPE, "u2")
    flags[0, :16] = 2 ** np.arange(16)
    path = saved(science(), fits.ImageHDU(flags.view("i2"), name="DQ"), TELESCOP="HST", **cards)
    mask = open_image(path, bad_bits=chosen).mask
    assert flags[~mask & (flags > 0)].tolist() == usable
    assert not mask[flags == 0].any()


def test_bad_bits_needs_flags_and_integers(saved):
    with pytest.raises(ValueError, match="needs a DQ or MASK extension"):
        open_image(saved(science()), bad_bits=4)
    with pytest.raises(TypeError, match="bad_bits must be an integer"):
        open_image(saved(science()), bad_bits="warm")


def casa_beams(widths):
    table = Table({"BMAJ": widths * u.arcsec, "BMIN": widths * u.arcsec})
    table["BPA"], table["CHAN"], table["POL"] = 0 * u.deg, np.arange(len(widths)), 0
    return fits.BinTableHDU(table[::-1], name="BEAMS")


@pytest.mark.parametrize("widths", [[8.0], [8.0, 14.0]])
def test_casas_table_gives_each_plane_its_beam(saved, widths):
    cube = np.array(
        [0.002 * noise(SHAPE, int(w)) + stars((40, 30), 1, w / 2, SHAPE) for w in widths]
    )
    hdu = fits.ImageHDU(cube, sky_header(BUNIT="Jy/beam", CASAMBM=True))
    finder = MatchedFinder(sed=None if len(widths) == 1 else [1, 1])
    (row,) = table = finder(open_image(saved(hdu, casa_beams(np.array(widths)))))
    assert table.meta["PSFFROM"] == "stated"
    assert row["flux_density"].to_value("Jy") == pytest.approx(1, rel=0.01)


def lzw(content):
    """Unix compress, with nothing but 9-bit literals and a clear code in each group of eight."""
    groups = [[*content[at : at + 7], 256] for at in range(0, len(content), 7)]
    groups[-1].pop()
    packed = [sum(code << 9 * at for at, code in enumerate(group)) for group in groups]
    sizes = [-(-9 * len(group) // 8) for group in groups]
    return b"\x1f\x9d\x90" + b"".join(map(int.to_bytes, packed, sizes, ["little"] * len(sizes)))


def test_unix_compress(saved, monkeypatch):
    path = saved(science())
    packed = path.with_suffix(".fits.Z")
    packed.write_bytes(lzw(path.read_bytes()))
    if minversion("astropy", "7.1"):
        assert_array_equal(open_image(packed).data, IMAGE)
    monkeypatch.setattr(fits_files, "find_spec", lambda _: None)
    with pytest.raises(OSError, match="pip install uncompresspy"):
        open_image(packed)


@pytest.mark.parametrize(
    ("columns", "cards", "message"),
    [
        (["TIME", "X", "Y", "PI"], {}, "an event list: bin .*poisson"),
        (["RAWX"], {"EXTNAME": "EVENTS"}, "an event list"),
        (["ra", "dec"], {}, "a table with the columns ra, dec: .*measure"),
        (["T"], {"PIXTYPE": "HEALPIX"}, "a HEALPix map: .*find_on_sphere"),
    ],
)
def test_a_table_is_named_for_what_it_is(saved, columns, cards, message):
    hdu = fits.BinTableHDU(Table({name: [1.0] for name in columns}), fits.Header(cards))
    with pytest.raises(ValueError, match=f"holds no image.*{message}"):
        open_image(saved(hdu))
    for data in [hdu] if cards else [hdu, hdu.data, Table(hdu.data)]:
        with pytest.raises(TypeError, match=f"data is no image, but {message}"):
            FINDER(data)


@pytest.mark.parametrize("shape", [(3, 30, 30), (30, 30, 3), (30, 30, 4)])
def test_a_colour_image_is_named(shape):
    with pytest.raises(ValueError, match=r"RGB colour image.*sed=\[1,1,1\]"):
        FINDER(np.ones(shape, "u1"))
