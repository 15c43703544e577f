import gzip
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from fits_headers import sky_header
from hypothesis import given
from hypothesis.extra.numpy import basic_indices
from numpy.testing import assert_allclose, assert_array_equal

from saf_photutils.io import image as image_module
from saf_photutils.io import open_image

PIXELS = np.random.default_rng(0).integers(0, 100, (40, 50))


@pytest.fixture(params=["loaded", "lazy"])
def lazy(request, monkeypatch):
    if request.param == "lazy":
        monkeypatch.setattr(image_module, "LAZY_ABOVE_BYTES", 0)
    return request.param == "lazy"


def write(path, *extensions, primary=None):
    fits.HDUList([primary or fits.PrimaryHDU(), *extensions]).writeto(path)
    return path


def set_cards(path, hdu, **cards):
    with fits.open(path, "update", disable_image_compression=True) as hdulist:
        hdulist[hdu].header.update(cards)


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
@pytest.mark.parametrize("name", ["é b.fits", "a.fits.gz"])
def test_every_pixel_type(tmp_path, lazy, dtype, name):
    values = PIXELS.astype(dtype)
    if values.dtype.kind != "f":
        values[0, :2] = np.iinfo(dtype).min, np.iinfo(dtype).max
    image = open_image(write(tmp_path / name, fits.ImageHDU(values.copy())))
    assert isinstance(image.data, np.ndarray) == (not lazy or name.endswith("gz"))
    assert image.data.dtype == values.dtype
    assert_array_equal(np.asarray(image.data), values)
    assert (image.unit, image.wcs, image.mask, image.uncertainty) == (None,) * 4


@pytest.mark.usefixtures("lazy")
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaled_and_blank(tmp_path, kind):
    path = write(tmp_path / "a.fits", kind(PIXELS.astype("i2")))
    set_cards(path, 1, BSCALE=0.5, BZERO=-3.0, BLANK=7)
    image = open_image(path)
    assert_array_equal(np.asarray(image.data), np.where(PIXELS == 7, np.nan, PIXELS / 2 - 3))
    assert "BSCALE" not in image.meta


@pytest.mark.usefixtures("lazy")
@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_tile_compressed(tmp_path, dtype):
    hdu = fits.CompImageHDU(PIXELS.astype(dtype), sky_header(BUNIT="ADU"))
    path = write(tmp_path / "a.fits.fz", hdu)
    image = open_image(path)
    assert_array_equal(image.data[3:20, 5:9], fits.getdata(path)[3:20, 5:9])
    assert image.unit == u.adu
    assert image.wcs.pixel_to_world(9, 19).ra.deg == pytest.approx(150)


@pytest.mark.usefixtures("lazy")
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("planes", [(), (1, 1), (1, 3), (3, 1)])
def test_radio_axes(tmp_path, kind, planes):
    header = sky_header(CTYPE3="FREQ", CRVAL3=1.4e9, CDELT3=1e6, CTYPE4="STOKES", BUNIT="JY/BEAM")
    values = np.random.default_rng(1).integers(0, 99, (*planes, 40, 50), dtype="i4")
    image = open_image(write(tmp_path / "a.fits", kind(values, header)))
    assert_array_equal(np.asarray(image.data), values.squeeze())
    assert image.wcs.naxis == image.data.ndim
    assert image.wcs.celestial.pixel_to_world(9, 19).dec.deg == pytest.approx(2)
    assert image.unit == u.Jy / u.beam


@pytest.mark.usefixtures("lazy")
def test_each_chip_gets_its_own_error_and_quality(tmp_path):
    extensions = []
    for chip in (1, 2):
        extensions += [
            fits.ImageHDU(
                np.full((40, 50), chip / 4), fits.Header({"BUNIT": "mJy"}), "ERR", ver=chip
            ),
            fits.ImageHDU(PIXELS * chip, name="SCI", ver=chip),
            fits.ImageHDU((chip == PIXELS).astype("u2") * 2**15, name="DQ", ver=chip),
        ]
    primary = fits.PrimaryHDU(header=fits.Header({"BUNIT": "Jy"}))
    path = write(tmp_path / "a.fits", *extensions, primary=primary)
    for hdu, chip in [("sci", 1), (("SCI", 2), 2), (5, 2)]:
        image = open_image(path, hdu)
        assert_array_equal(np.asarray(image.data), PIXELS * chip)
        assert_array_equal(np.asarray(image.mask), chip == PIXELS)
        assert (image.unit, image.uncertainty.unit) == (u.Jy, u.mJy)
        assert image.uncertainty.array[0, 0] == chip / 4
    assert open_image(path, "ERR").uncertainty is None


@pytest.mark.parametrize(
    ("telescope", "name", "cards", "bad"),
    [("JWST", "DQ", {}, 1), ("HST", "DQ", {}, 127), ("", "MASK", {"MP_BAD": 0, "MP_SAT": 1}, 3)],
)
def test_which_bits_are_bad(tmp_path, telescope, name, cards, bad):
    primary = fits.PrimaryHDU(PIXELS, fits.Header({"TELESCOP": telescope}))
    path = write(
        tmp_path / "a.fits", fits.ImageHDU(PIXELS, fits.Header(cards), name), primary=primary
    )
    assert_array_equal(open_image(path).mask, PIXELS & bad != 0)


@pytest.mark.usefixtures("lazy")
@pytest.mark.parametrize("kind", [StdDevUncertainty, VarianceUncertainty, InverseVariance])
def test_what_ccddata_writes(tmp_path, kind):
    ccd = CCDData(PIXELS * 1.0, unit="adu", mask=PIXELS > 90, uncertainty=kind(PIXELS + 1.0))
    ccd.write(tmp_path / "a.fits")
    image = open_image(tmp_path / "a.fits")
    assert (type(image.uncertainty), image.uncertainty.unit) == (kind, ccd.uncertainty.unit)
    assert_allclose(np.asarray(image.uncertainty.array), PIXELS + 1)
    assert_array_equal(np.asarray(image.mask), ccd.mask)


def test_non_standard_cards_and_missing_padding(tmp_path):
    path = tmp_path / "a.fits"
    fits.writeto(path, PIXELS, sky_header(AAAAAAAA="x" * 10, BBBBBBBB=1234567, BUNIT="COMPTON-Y"))
    content = path.read_bytes().replace(b"AAAAAAAA= 'xx", b"lo wer  = '\xe9x")
    path.write_bytes(content.replace(b"1234567", b"1.2.3 x")[: 2880 + PIXELS.nbytes])
    image = open_image(path)
    assert_array_equal(image.data, PIXELS)
    assert image.wcs.has_celestial
    assert (image.unit, image.meta["BUNIT"]) == (None, "COMPTON-Y")
    assert len(image.meta.tostring()) % 2880 == 0


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("kept", [1000, 2880 + 1000, 2 * 2880 + 100, -2880])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_truncated(tmp_path, kind, kept, pack):
    path = write(tmp_path / "a.fits", kind(np.tile(PIXELS.astype("i4"), 4)))
    path.write_bytes(pack(path.read_bytes()[:kept]))
    with pytest.raises(OSError, match=r"a\.fits.*truncated"):
        open_image(path)


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "empty"), (b"x,y\n1,2\n" * 999, "not a FITS")], ids=["0", "csv"]
)
def test_not_fits(tmp_path, content, message):
    (tmp_path / "a.fits").write_bytes(content)
    with pytest.raises(OSError, match=message):
        open_image(tmp_path / "a.fits")


def test_a_cut_download_of_a_gzipped_file(tmp_path):
    path = write(tmp_path / "a.fits.gz", fits.ImageHDU(PIXELS))
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(OSError, match="truncated"):
        open_image(path)


def test_no_such_image(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.0])])
    with pytest.raises(ValueError, match=r"no image.*BinTableHDU"):
        open_image(write(tmp_path / "table.fits", table))
    path = write(tmp_path / "a.fits", table, fits.ImageHDU(PIXELS, name="MAP"))
    for hdu in (0, 1, 7, "SCI"):
        with pytest.raises(ValueError, match=rf"hdu={hdu!r}.*2 \(MAP\)"):
            open_image(path, hdu)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        open_image(tmp_path / "none.fits")
    with pytest.raises(IsADirectoryError):
        open_image(tmp_path)


@pytest.fixture(scope="module", params=["plain", "rows", "tiles"])
def on_disk(request, tmp_path_factory):
    values = PIXELS.astype("i4")
    hdu = {
        "plain": fits.ImageHDU(values),
        "rows": fits.CompImageHDU(values),
        "tiles": fits.CompImageHDU(values, tile_shape=(16, 16)),
    }[request.param]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(image_module, "LAZY_ABOVE_BYTES", 0)
        return open_image(write(tmp_path_factory.mktemp("lazy") / "a.fits", hdu))


@given(basic_indices(PIXELS.shape))
def test_slices_like_an_array(on_disk, index):
    assert np.shape(on_disk.data[index]) == PIXELS[index].shape
    assert_array_equal(on_disk.data[index], PIXELS[index])


@pytest.mark.parametrize("index", [40, (0, 0, 0), [1, 2], PIXELS > 5])
def test_bad_indices(on_disk, index):
    with pytest.raises(IndexError):
        on_disk.data[index]


def test_threads_and_pickles(on_disk):
    boxes = [np.s_[y : y + 9, x : x + 9] for y in range(0, 40, 7) for x in range(0, 50, 7)]
    with ThreadPoolExecutor(4) as pool:
        for box, values in zip(boxes, pool.map(on_disk.data.__getitem__, boxes), strict=True):
            assert_array_equal(values, PIXELS[box])
            values[:] = -1  # must not reach a later read
    pickled = pickle.dumps(on_disk)
    assert len(pickle.dumps(on_disk.data)) < 1000
    assert_array_equal(np.asarray(pickle.loads(pickled).data), PIXELS)


def test_a_huge_file_costs_only_its_slice(tmp_path):
    header = fits.PrimaryHDU(np.zeros((1, 1), "f4")).header
    header.update(NAXIS1=32768, NAXIS2=32768, BSCALE=2.0, BZERO=1.0)
    path = tmp_path / "huge.fits"
    header.tofile(path)
    with path.open("r+b") as file:  # sparse, so it takes no disk
        file.seek(2880 + 4 * (30000 * 32768 + 20000))
        file.write(np.array(3, ">f4").tobytes())
        file.truncate(2880 + 4 * 32768**2)
    tracemalloc.start()
    tile = open_image(path).data[30000:30512, 20000:20512]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (tile[0, 0], tile.sum()) == (7, 512**2 + 6)
    assert peak < 8 * tile.nbytes


def test_a_file_changed_after_opening_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(image_module, "LAZY_ABOVE_BYTES", 0)
    path = write(tmp_path / "a.fits", fits.ImageHDU(PIXELS))
    image = open_image(path)
    path.write_bytes(b"shorter")
    with pytest.raises(OSError, match="changed"):
        image.data[:5]
