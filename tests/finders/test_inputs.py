import pickle
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.utils.exceptions import AstropyUserWarning
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from astropy.wcs.wcsapi import SlicedLowLevelWCS
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.background import Background2D

from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.finders.inputs.observation import as_layer, read_inputs
from saf_photutils.finders.inputs.units import in_data_unit

IMAGE = np.arange(1.0, 49).reshape(6, 8)
HIDDEN = IMAGE % 7 == 0
OTHER = IMAGE % 5 == 0
WHOLE = np.s_[:, :]


class Reader:
    """A lazy array that counts the pixels read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.n_read = array, array.shape, array.dtype, 0

    def __getitem__(self, key):
        self.n_read += self.array[key].size
        return self.array[key]


def values(layer):
    return layer.factor * np.asarray(layer.plane[WHOLE], float) ** layer.power


def hidden(band):
    return sum((np.asarray(mask[WHOLE]) != 0 for mask in band.masks), np.zeros(IMAGE.shape)) > 0


def only_band(*args, **kwargs):
    (band,) = read_inputs(*args, **kwargs).frame.bands
    return band


def sky_wcs(naxis=2, shift=0.0):
    wcs = WCS(naxis=naxis)
    wcs.wcs.ctype = ["RA---SIN", "DEC--SIN", "FREQ", "STOKES"][:naxis]
    wcs.wcs.cdelt = [-1e-3, 1e-3, 1e6, 1][:naxis]
    wcs.wcs.crval = [30, 40, 1e9, 1][:naxis]
    wcs.wcs.crpix = [1 + shift, 1, 1, 1][:naxis]
    return wcs


@pytest.mark.parametrize("dtype", [">f4", ">i2", "u2", "f2", "f8"])
def test_arrays_are_not_copied(dtype):
    image = np.asfortranarray(IMAGE.astype(dtype))
    band = only_band(image[None, None], np.ma.nomask)
    assert np.shares_memory(band.data.plane, image)
    assert (band.data.plane.shape, band.masks) == (IMAGE.shape, ())


@pytest.mark.parametrize(
    ("data", "unit"),
    [
        (np.ma.array(IMAGE, mask=HIDDEN), None),
        (np.ma.array(IMAGE * u.Jy, mask=HIDDEN), u.Jy),
        (Masked(IMAGE * u.Jy, HIDDEN), u.Jy),
        (NDData(IMAGE[None], mask=HIDDEN[None] * 4), None),
        (CCDData(IMAGE, unit="adu", mask=HIDDEN), u.adu),
        (Reader(np.ma.array(IMAGE, mask=HIDDEN)[None]), None),
    ],
)
def test_own_and_explicit_masks_join(data, unit):
    observation = read_inputs(data, OTHER * 256)
    (band,) = observation.frame.bands
    assert observation.unit == unit
    assert type(band.data.plane[WHOLE]) is np.ndarray
    assert_array_equal(values(band.data), IMAGE)
    assert_array_equal(hidden(band), HIDDEN | OTHER)


def test_scalar_masks():
    assert hidden(only_band(IMAGE, True)).all()
    assert only_band(NDData(IMAGE, mask=False), 0).masks == ()


@pytest.mark.parametrize(
    "uncertainty",
    [
        StdDevUncertainty(IMAGE),
        StdDevUncertainty(IMAGE * 1e3, unit="mJy"),
        VarianceUncertainty(IMAGE**2),
        VarianceUncertainty(IMAGE**2 * 1e6, unit="mJy2"),
        InverseVariance(IMAGE**-2 / 1e6, unit="mJy-2"),
    ],
)
def test_uncertainties_become_deviations(uncertainty):
    assert_allclose(values(only_band(IMAGE * u.Jy, error=uncertainty).error), IMAGE)
    data = NDData(IMAGE, unit="Jy", uncertainty=uncertainty)
    assert_allclose(values(only_band(data).error), IMAGE)
    assert_allclose(values(only_band(data, error=2 * u.mJy).error), np.full(IMAGE.shape, 2e-3))


def test_an_unknown_uncertainty_warns():
    with pytest.warns(AstropyUserWarning, match="standard deviation"):
        assert_array_equal(values(only_band(NDData(IMAGE, uncertainty=IMAGE)).error), IMAGE)


def test_background2d_and_exposure():
    background = Background2D(np.full(IMAGE.shape, 5.0) * u.mJy, (3, 4), coverage_mask=IMAGE == 1)
    observation = read_inputs(IMAGE * u.Jy, background=background, exposure=IMAGE * u.ks)
    (band,) = observation.frame.bands
    assert (observation.background_box, observation.exposure_unit) == ((3, 4), u.ks)
    assert band.error is None
    assert_array_equal(hidden(band), IMAGE == 1)
    assert_allclose(values(band.background)[1:], 5e-3)
    assert_array_equal(values(band.exposure), IMAGE)


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("blank", [-99, 0])
@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (0.5, 10), (1, 32768)])
def test_hdus(tmp_path, raw, blank, scale, zero):
    hdu = fits.PrimaryHDU(np.where(HIDDEN, blank, IMAGE).astype("i2"))
    hdu.header.update(BLANK=blank, BSCALE=scale, BZERO=zero, BUNIT="JY/BEAM")
    hdu.writeto(tmp_path / "image.fits")
    with fits.open(tmp_path / "image.fits", do_not_scale_image_data=raw) as hdul:
        if blank == 0 and hdul[0].data.dtype.kind == "f" and np.isfinite(hdul[0].data).all():
            pytest.skip("this astropy loses BLANK = 0 when it scales an image")
        observation = read_inputs(hdul[0])
        (band,) = observation.frame.bands
        assert (observation.unit, observation.wcs) == (u.Jy / u.beam, None)
        assert_array_equal(hidden(band) | np.isnan(values(band.data)), HIDDEN)
        assert_array_equal(values(band.data)[~HIDDEN], IMAGE[~HIDDEN] * scale + zero)


@pytest.mark.parametrize(
    "data",
    [
        fits.ImageHDU(IMAGE[None, None], sky_wcs(4).to_header()),
        NDData(IMAGE[None, None], wcs=sky_wcs(4)),
        NDData(IMAGE, wcs=sky_wcs(4)),
        NDData(IMAGE[None], wcs=sky_wcs(2)),
        NDData(IMAGE[None], wcs=SlicedLowLevelWCS(sky_wcs(4), 0)),
    ],
)
def test_wcs_is_reduced_to_the_kept_axes(data):
    wcs = read_inputs(data).wcs
    assert wcs.pixel_n_dim == 2
    sky = Geometry(wcs, IMAGE.shape).to_sky(np.array([[2.0, 5]]))
    assert sky.separation(sky_wcs().pixel_to_world(5, 2)) < 1 * u.uas
    other = sky_wcs(shift=3)
    assert read_inputs(data, wcs=other).wcs is other


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.sets(st.integers(0, 4), max_size=3))
def test_lazy_readers_stay_lazy(axes):
    array = np.stack([IMAGE, 2 * IMAGE])
    for axis in sorted(axes):
        array = np.expand_dims(array, min(axis, array.ndim))
    reader = Reader(array)
    frame = pickle.loads(pickle.dumps(read_inputs(reader, n_bands=2).frame))
    assert reader.n_read <= 1
    plane = frame.bands[1].data.plane
    assert (plane.shape, plane.dtype) == (IMAGE.shape, IMAGE.dtype)
    for key in (np.s_[1:3, 2:7], np.s_[2:], np.s_[..., 3]):
        assert_array_equal(plane[key], 2 * IMAGE[key])


def test_dask_stays_lazy():
    dask = pytest.importorskip("dask")
    da = pytest.importorskip("dask.array")
    masked = da.ma.masked_array(da.from_array(IMAGE[None], chunks=3), HIDDEN[None])
    plain, mask = da.from_array(IMAGE), da.from_array(HIDDEN)
    for data in (masked, NDData(plain, mask=mask)):
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
            band = only_band(data, error=plain)
        assert isinstance(band.data.plane, da.Array)
        assert_array_equal(values(band.data), IMAGE)
        assert_array_equal(hidden(band), HIDDEN)


def test_dask_is_not_imported():
    code = (
        "import sys; sys.modules['dask'] = None\n"
        "from saf_photutils.finders.inputs.observation import read_inputs\n"
        "print(read_inputs([[1, 2]]).frame.shape)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "(1, 2)"


def test_bands_take_the_first_bands_unit():
    data = [NDData(IMAGE, unit="K", wcs=sky_wcs()), NDData(IMAGE, unit="mK", wcs=sky_wcs())]
    observation = read_inputs(data, [None, HIDDEN], error=[1, 2], background=3 * u.K, n_bands=2)
    first, second = observation.frame.bands
    assert (observation.unit, observation.wcs, first.masks) == (u.K, data[0].wcs, ())
    assert_array_equal(hidden(second), HIDDEN)
    assert_allclose(values(second.data), IMAGE / 1e3)
    assert_allclose(values(second.error), 2e-3)
    assert_allclose(values(second.background), 3)


def test_a_stack_of_bands():
    stack = np.stack([IMAGE, 2 * IMAGE])
    masks = np.stack([HIDDEN, HIDDEN.T.reshape(6, 8)])[::-1]
    data = NDData(stack, mask=masks, uncertainty=VarianceUncertainty(stack**2), wcs=sky_wcs(3))
    observation = read_inputs(data, OTHER, background=np.array([1, -2]), n_bands=2)
    band = observation.frame.bands[1]
    assert observation.wcs.naxis == 2
    assert_array_equal(hidden(band), HIDDEN | OTHER)
    assert_allclose([values(band.data), values(band.error)], [2 * IMAGE] * 2)
    assert_array_equal(values(band.background), -2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((3, 64, 64)), {}, r"\(3, 64, 64\).*ndim.*sed"),
        (np.ones(5), {}, r"\(5,\).*ndim"),
        (np.ones((0, 0)), {}, r"empty.*\(0, 0\)"),
        (IMAGE * 1j, {}, "data.*complex"),
        (None, {}, "data.*None"),
        ("a.fits", {}, "open_image"),
        (fits.PrimaryHDU(), {}, "no image"),
        (fits.HDUList(), {}, "HDUList"),
        (IMAGE, {"mask": HIDDEN.T}, r"mask.*\(8, 6\).*\(6, 8\)"),
        (IMAGE, {"background": IMAGE[0]}, r"background.*\(8,\)"),
        (IMAGE, {"error": -1}, "error.*-1"),
        (IMAGE, {"exposure": 0}, "exposure.*0"),
        (IMAGE, {"error": 1 * u.Jy}, "error.*Jy.*no unit"),
        (IMAGE * u.K, {"background": 1 * u.Jy}, "background.*Jy.*K"),
        (IMAGE, {"wcs": "sky"}, "wcs.*sky"),
        (IMAGE, {"n_bands": 2}, r"\(6, 8\).*2 bands"),
        ([IMAGE], {"n_bands": 2}, "1 bands.*2"),
        ([IMAGE] * 2, {"n_bands": 2, "mask": [HIDDEN]}, "mask has 1"),
        ([IMAGE, IMAGE * u.K], {"n_bands": 2}, r"data\[1\].*K.*no unit"),
        ([IMAGE, IMAGE.T], {"n_bands": 2}, "reproject"),
        ([NDData(IMAGE, wcs=sky_wcs(shift=s)) for s in (0, 0.5)], {"n_bands": 2}, "0.5.*reproject"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_inputs(data, **options)


def test_thresholds():
    assert in_data_unit(5 * u.mJy, "threshold", u.Jy) == pytest.approx(5e-3)
    assert in_data_unit(-np.inf, "threshold", u.Jy) == -np.inf
    with pytest.raises(u.UnitsError, match=r"threshold=5\.0 mJy.*no unit"):
        in_data_unit(5 * u.mJy, "threshold", None)
    observation = read_inputs(IMAGE * u.Jy)
    layer = as_layer(Masked(IMAGE * u.mJy, HIDDEN), "threshold", observation)
    assert_allclose(values(layer), np.where(HIDDEN, np.inf, IMAGE / 1e3))
    with pytest.raises(ValueError, match=r"threshold.*\(8, 6\)"):
        as_layer(IMAGE.T, "threshold", observation)
