"""Files as other pipelines write them: chips, flags, stored scales and doubtful coordinates."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from fits_headers import sky_header
from numpy.testing import assert_allclose, assert_array_equal
from scenes import noise, stars

from saf_photutils import MatchedFinder, SourceFlag, open_image
from saf_photutils.io import image as image_module
from saf_photutils.io.image import image_hdus
from saf_photutils.io.units import image_unit, temperature_scale
from saf_photutils.sky.healpix import Pixels
from saf_photutils.sky.inputs import read_sky

SHAPE = (48, 64)
IMAGE = 20 * noise(SHAPE) + stars((40, 20), 9000, 3, SHAPE)
FINDER = MatchedFinder(fwhm=3)


@pytest.mark.parametrize(
    ("names", "science"),
    [
        ("SCI ERR DQ SCI ERR DQ D2IMARR WCSDVARR", [1, 4]),
        ("SCI ERR CON WHT VAR_POISSON", [1]),
        ("S29 S30 N4", [1, 2, 3]),
        ("N6 WHT DQ N7 WHT DQ", [1, 4]),
        ("CHIP1.INT1 CHIP2.INT1", [1, 2]),
        ("DET11.SCI DET11.RMS DET11.DQ DET12.SCI DET12.RMS DET12.DQ", [1, 4]),
        ("image error coverage", [1]),
        ("IMAGE FLAGS VARIANCE ZODI PSF", [1]),
        ("MAP EXPOSURE BKG_MAP PSFIMAGE", [1]),
        ("SNR AMPLITUDE NOISE MODEL RESIDUAL", [1]),
    ],
)
def test_which_extensions_are_science_images(saved, names, science):
    path = saved(*(fits.ImageHDU(np.ones((4, 4)), name=name) for name in names.split()))
    assert image_hdus(path) == science


def test_a_chip_has_the_companions_of_its_name_and_the_others_are_announced(saved):
    roles = ("SCI", "RMS", "FLG")
    path = saved(
        *(fits.ImageHDU(np.full(SHAPE, n), name=f"1-{n}.E.{r}") for r in roles for n in (1, 2)),
        TELESCOP="Euclid",
    )
    with pytest.warns(AstropyUserWarning, match=r"2 science images.*hdu=.*2 \(1-2.E.SCI\)"):
        first = open_image(path)
    second = open_image(path, 2)
    assert [image.uncertainty.array[0, 0] for image in (first, second)] == [1, 2]
    assert (first.mask.all(), second.mask.any()) == (True, False)


RUBIN = {"MSKN0000": "BAD", "MSKM0000": 1, "MSKN0001": "DETECTED", "MSKM0001": 2}


@pytest.mark.parametrize(
    ("name", "primary", "cards", "bad"),
    [
        *((name, {}, {}, 2**15 - 1) for name in ("MSK", "BPM", "FLAGS", "FLG")),
        ("MASK", {}, RUBIN | {"MSKN0002": "SATURATED", "MSKM0002": 64}, 65),
        ("MASK", {}, {"MSKN0005": "DETECTED", "MSKM0005": 32}, 0),
        ("FLAGS", {}, {"HIERARCH MP_NONFUNC": 6, "HIERARCH MP_SOURCE": 7}, 64),
        ("DQ", {"TELESCOP": "ROMAN"}, {}, 1),
        ("MSK", {"INSTRUME": "DECam"}, {}, 2047 - 32),
    ],
)
def test_only_the_flags_of_defects_mask(saved, name, primary, cards, bad):
    flags = 2 ** np.arange(15).reshape(3, 5)
    hdus = fits.ImageHDU(1.0 * flags, name="SCI"), fits.ImageHDU(flags, fits.Header(cards), name)
    assert flags[open_image(saved(*hdus, **primary)).mask].sum() == bad


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("lazy_above", [0, 2**30])
def test_asinh_pixels_are_made_linear(saved, monkeypatch, kind, lazy_above):
    monkeypatch.setattr(image_module, "LAZY_ABOVE_BYTES", lazy_above)
    stored = 2.5 * np.log10(np.exp(np.arcsinh((IMAGE - 3) / (2 * 21))))
    path = saved(kind(np.int16(np.rint(stored * 4000)), fits.Header({"BSOFTEN": 21, "BOFFSET": 3})))
    with fits.open(path, "update", disable_image_compression=True) as hdulist:
        hdulist[1].header["BSCALE"] = 1 / 4000
    assert_allclose(np.asarray(open_image(path).data), IMAGE, rtol=2e-4, atol=0.01)
    with fits.open(path) as hdulist:
        for data in (open_image(path), hdulist[1], CCDData.read(path, 1, unit="adu")):
            assert FINDER(data)["amplitude"].value == pytest.approx(9000, rel=0.01)


def test_linear_pixels_that_kept_their_asinh_cards_stay_as_they_are(saved):
    path = saved(fits.ImageHDU(IMAGE, fits.Header({"BSOFTEN": 21.0, "BOFFSET": 3.0})))
    assert_array_equal(open_image(path).data, IMAGE)


def test_the_lower_of_two_amplifiers_levels_is_the_saturation():
    cards = {"SATURATE": 9500.0, "SATURATA": 9500.0}
    for more, is_saturated in (({}, False), ({"SATURATB": 8600.0}, True)):
        (row,) = FINDER(fits.PrimaryHDU(IMAGE, fits.Header(cards | more)))
        assert bool(row["flags"] & SourceFlag.SATURATED) == is_saturated


def test_the_psf_that_ccddata_stores_is_used(tmp_path):
    psf = stars((7, 7), 1, 3, (15, 15))
    CCDData(IMAGE, unit="adu", psf=psf).write(tmp_path / "a.fits")
    image = open_image(tmp_path / "a.fits")
    assert_array_equal(image.psf, psf)
    assert MatchedFinder()(image).meta["PSFFROM"] == "stated"


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "XYZ"),
        ({"CTYPE2": "GLAT-TAN"}, "GLAT-TAN"),
        ({"CDELT1": 0.0}, "singular"),
        ({"CRVAL1": "10:00:00"}, "CRVAL1 is not a number"),
        ({"RADESYS": "GAPPT"}, "GAPPT"),
    ],
)
def test_a_wcs_that_gives_no_sky_positions_says_why(saved, cards, cause):
    hdu = fits.ImageHDU(IMAGE, sky_header(**cards))
    for read in (lambda: hdu, lambda: open_image(saved(hdu))):
        with pytest.warns(AstropyUserWarning, match=f"WCS.*{cause}"):
            assert "sky_centroid" not in FINDER(read()).colnames


@pytest.mark.parametrize(
    ("text", "unit", "scale"),
    [
        ("mK, thermodynamic", u.mK, "CMB"),
        ("mK,thermodynamic", u.mK, "CMB"),
        ("microK_thermo", u.uK, "CMB"),
        ("mK, antenna", u.mK, "RJ"),
        ("Kelvin (brightness temperature)", u.K, "RJ"),
    ],
)
def test_temperatures_with_their_scale_in_words(text, unit, scale):
    assert (image_unit(text), temperature_scale(text)) == (unit, scale)


SKY = np.arange(1.0, 1 + 12 * 32**2)


def healpix(values, **cards):
    cards = {"PIXTYPE": "HEALPIX", "NSIDE": 32, "ORDERING": "NESTED", "COORDSYS": "G"} | cards
    return fits.BinTableHDU(
        Table({"T": values}), fits.Header({k: v for k, v in cards.items() if v})
    )


def on_sphere(maps, mask=None, frame=None):
    others = {"mask": mask} | dict.fromkeys(("error", "background", "exposure"))
    return read_sky(maps, others, None, None, frame)


def test_a_range_of_healpix_pixels_starts_at_firstpix():
    # 768 values would also be a whole sky of Nside 8.
    sky = on_sphere(healpix(SKY[5200:5968].reshape(3, 256), FIRSTPIX=5200, LASTPIX=5900))
    values = sky.bands[0].data.read(Pixels(sky.grid, np.array([0, 5199, 5200, 5900, 5901])))
    assert_array_equal(values, [np.nan, np.nan, SKY[5200], SKY[5900], np.nan])
    assert on_sphere(healpix(SKY, FIRSTPIX=1, LASTPIX=SKY.size)).bands[0].data.listed is None
    with pytest.raises(ValueError, match="768 values, which contradicts NSIDE = 32"):
        on_sphere(healpix(SKY[:768]))


def test_a_frame_or_an_order_that_is_assumed_is_announced():
    for card, assumed in (("COORDSYS", "Galactic"), ("ORDERING", "ring")):
        with pytest.warns(AstropyUserWarning, match=f"no {card}.*{assumed}"):
            on_sphere(healpix(SKY, **{card: None}))
    assert on_sphere(healpix(SKY, COORDSYS=None), frame="galactic").frame.name == "galactic"


def test_a_mask_in_which_1_is_good_gets_a_hint():
    on_sphere(healpix(SKY), healpix(1.0 * (SKY < 3000)))
    with pytest.warns(AstropyUserWarning, match="hides 76%.*invert it"):
        on_sphere(healpix(SKY), healpix(1.0 * (SKY > 3000)))
    with pytest.warns(AstropyUserWarning, match="hides 7.%.*invert it"):
        FINDER(IMAGE, mask=np.uint8(abs(np.indices(SHAPE)[1] - 40) > 7))


def test_a_cube_keeps_a_wcs_of_two_axes(saved):
    cube = open_image(saved(fits.ImageHDU([IMAGE, IMAGE], sky_header(WCSAXES=2))))
    assert "sky_centroid" in MatchedFinder(fwhm=3, sed=[1, 1])(cube).colnames
