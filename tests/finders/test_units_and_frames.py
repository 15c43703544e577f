"""Units, frames and containers that could be silently misread."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import Cutout2D, NDData, NDDataRef
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS
from fits_headers import sky_header
from numpy.testing import assert_allclose
from photutils.detection import DAOStarFinder
from photutils.psf import ImagePSF
from scenes import noise, stars

from saf_photutils import MatchedFinder, TabulatedSpectrum, open_image, read_spectrum, thermal_sz

SHAPE = (64, 80)
IMAGE = 0.01 * noise(SHAPE) + stars((60, 40), 1, 3, SHAPE)
FINDER = MatchedFinder(fwhm=3)


def radio_band(fwhm, jansky, seed, unit="Jy/beam", has_beam=True):
    pixels = jansky * (0.002 * noise(SHAPE, seed) + stars((40, 30), 1, fwhm, SHAPE))
    beam = {"BMAJ": fwhm * 2 / 3600} if has_beam else {}
    return fits.PrimaryHDU(u.Jy.to(unit.split("/")[0], pixels), sky_header(BUNIT=unit, **beam))


@pytest.mark.parametrize("has_beam", [True, False], ids=["headers", "psf"])
def test_each_band_is_per_its_own_beam(has_beam):
    bands = [radio_band(3, 2, 0, has_beam=has_beam), radio_band(6, 1, 1, "mJy/beam", has_beam)]
    (row,) = MatchedFinder(sed=[1, 0.5], psf=None if has_beam else [3.0, 6.0])(bands)
    assert row["flux_density"].to_value("Jy") == pytest.approx(2, rel=0.005)
    assert row["flags"] == 0
    # A band's own flux is the sum of its pixels: the flux density times its beam's area.
    assert row["band_flux_2"].to_value("Jy/beam") == pytest.approx(1.1331 * 36, rel=0.005)


def test_rayleigh_jeans_temperature(tmp_path):
    frequencies = [100, 353] * u.GHz
    x = frequencies.value / 56.79
    expected = thermal_sz(frequencies, "uK").value * x**2 * np.exp(x) / np.expm1(x) ** 2
    fits.writeto(tmp_path / "a.fits", IMAGE, sky_header(BUNIT="uK_RJ"))
    image = pickle.loads(pickle.dumps(open_image(tmp_path / "a.fits")))
    assert image.unit == u.uK
    for unit in ("uK_RJ", image.unit):
        assert_allclose(thermal_sz(frequencies, unit).to_value(u.uK), expected, rtol=1e-3)
    assert FINDER(image)["flux"].unit.to_string() == "uK"
    with pytest.warns(AstropyUserWarning, match="Rayleigh-Jeans.*means CMB"):
        MatchedFinder(fwhm=3, sed=thermal_sz(frequencies, "K"), sign="both")([image, image])


@pytest.mark.parametrize(
    "data",
    [
        IMAGE * u.ABmag,
        IMAGE * u.dex(u.K),
        IMAGE * u.mag / u.arcsec**2,
        NDData(IMAGE, unit=u.STmag),
        *(
            fits.PrimaryHDU(IMAGE, fits.Header({"BUNIT": text}))
            for text in ("ABmag", "AB mag", "MAG/ARCSEC2", "VEGAMAG", "log10(cm-2)", "dB")
        ),
    ],
)
def test_logarithmic_data_is_refused(data):
    with pytest.raises(ValueError, match=r"logarithmic.*linear unit"):
        FINDER(data)


def test_extinction_is_searched_with_a_warning():
    with pytest.warns(AstropyUserWarning, match="magnitudes.*extinction"):
        assert len(FINDER(IMAGE * u.mag)) == 1


@pytest.mark.parametrize("axes", [("ELON", "ELAT"), ("GLON", "GLAT"), ("RA--", "DEC-")])
@pytest.mark.parametrize("cards", [{}, {"RADESYS": "FK5", "EQUINOX": 1975.0}])
def test_a_slice_is_at_the_same_place_on_the_sky(axes, cards):
    header = sky_header(CTYPE1=f"{axes[0]}-TAN", CTYPE2=f"{axes[1]}-TAN", **cards)
    whole = NDDataRef(IMAGE, wcs=WCS(header))
    expected = FINDER(whole)["sky_centroid"]
    cutout = Cutout2D(IMAGE, (65, 45), 50, WCS(header), mode="partial")
    for part in (whole[10:, 20:], cutout):
        found = FINDER(part)["sky_centroid"]
        assert found.frame.is_equivalent_frame(expected.frame)
        assert found.separation(expected).arcsec < 0.02
    assert FINDER(Cutout2D(IMAGE * u.Jy, (60, 40), 30))["flux"].unit == u.Jy


class Bounded(SlicedLowLevelWCS):
    """A WCS that is NaN outside the image, as a gwcs with a bounding box is."""

    def pixel_to_world_values(self, x, y):
        is_inside = (np.abs(x - 39.5) <= 40) & (np.abs(y - 31.5) <= 32)
        return [np.where(is_inside, each, np.nan) for each in super().pixel_to_world_values(x, y)]


@pytest.mark.parametrize("place", [(79.2, 30), (-0.3, -0.3)])
def test_a_source_beside_a_bounding_box_has_an_integrated_flux(place):
    wcs = HighLevelWCSWrapper(Bounded(WCS(sky_header()), ...))
    image = 0.01 * noise(SHAPE) + stars(place, 1, 3, SHAPE)
    for (row,) in (FINDER(image, wcs=wcs), FINDER.measure(image, [place], wcs=wcs)):
        assert row["integrated_flux"].to_value("arcsec2") == pytest.approx(4 * row["flux"], 1e-4)


@pytest.mark.parametrize("fill", [np.nan, None, 1.0])
def test_an_image_psf_has_no_light_beyond_its_samples(fill):
    stamp = stars((7, 7), 1, 3, (15, 15))
    model = ImagePSF(stamp, fill_value=fill)
    (found,), (expected,) = (MatchedFinder(psf=psf)(IMAGE) for psf in (model, ImagePSF(stamp)))
    assert found["flux"] == expected["flux"]
    assert model.fill_value is fill


@pytest.mark.parametrize("unit", ["uK2", "uK2 sr", "mK2 arcmin2"])
def test_a_spectrum_is_converted_to_the_datas_unit(tmp_path, unit):
    side = 2 * u.arcsec
    white = (0.01 * u.K * side) ** 2 / (u.sr if unit == "uK2" else 1)
    spectrum = TabulatedSpectrum.from_cl([2, 1e6], np.ones(2) * white.to(unit), side)
    spectrum.write(tmp_path / "a.ecsv")
    assert read_spectrum(tmp_path / "a.ecsv") == spectrum
    (row,) = MatchedFinder(fwhm=3, spectrum=spectrum)(IMAGE * u.K)
    (expected,) = MatchedFinder(fwhm=3, spectrum=TabulatedSpectrum([0.1, 3], [1e-4] * 2))(IMAGE)
    assert row["snr"] == pytest.approx(expected["snr"], rel=1e-4)
    with pytest.raises(u.UnitConversionError, match="not the square of the data's 'Jy'"):
        MatchedFinder(fwhm=3, spectrum=spectrum)(IMAGE * u.Jy)


@pytest.mark.parametrize("threshold", [5.0, 5 * u.Jy, np.full((4, 4), 5.0)])
@pytest.mark.parametrize("theta", [400, -30.0, 20])
def test_daostarfinders_derived_attributes(threshold, theta):
    ours = MatchedFinder(threshold, 4.0, ratio=0.6, theta=theta)
    # photutils 2 takes no map of thresholds.
    theirs = DAOStarFinder(
        threshold.max() if np.ndim(threshold) else threshold, 4.0, ratio=0.6, theta=theta
    )
    assert ours.theta == theta % 360
    assert u.allclose(ours.threshold_eff, theirs.threshold_eff)
    ours.scale_threshold = False
    assert u.allclose(ours.threshold_eff, threshold)
    assert FINDER.threshold_eff is None
