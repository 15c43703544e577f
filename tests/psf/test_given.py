"""PSFs that users give: their normalisation, their pixel size and their change over the field."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from fits_headers import sky_header
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, GriddedPSFModel, ImagePSF
from scenes import exactly, noise, star_flux, stars
from scipy import ndimage

from saf_photutils import BetaProfile, GaussianProfile, MatchedFinder

SHAPE = (70, 200)
PLACES = np.array([(25.3, 34.6), (100.2, 35.4), (170.6, 33.1)])
SKY = WCS(sky_header())  # of 2 arcseconds a pixel


def unit_star(fwhm, side):
    return stars([(side // 2,) * 2], 1 / star_flux(1, fwhm), fwhm, (side, side))


def width_at(x):
    return 2.5 + 4 * x / SHAPE[1]


@pytest.mark.parametrize("is_gridded", [False, True])
def test_a_models_stamp_may_hold_only_a_part_of_the_flux(is_gridded):
    stamp = 0.9 * unit_star(3, 15)
    meta = {"grid_xypos": [(0, 0), (199, 0), (0, 69), (199, 69)], "oversampling": 1}
    model = (
        GriddedPSFModel(NDData([stamp] * 4, meta=meta)) if is_gridded else ImagePSF(stamp, flux=7)
    )
    image = noise(SHAPE) + sum(model.evaluate(*np.indices(SHAPE)[::-1], 1e4, *at) for at in PLACES)
    assert_allclose(exactly(MatchedFinder(psf=model)(image), PLACES)["flux"], 1e4, rtol=0.01)
    assert_allclose(exactly(MatchedFinder(psf=stamp)(image), PLACES)["flux"], 9e3, rtol=0.01)


@pytest.mark.parametrize(
    ("factor", "cards"),
    [
        (1.6, {"CDELT1": -2 / 3600 / 1.6, "CDELT2": 2 / 3600 / 1.6}),
        (2.5, {"CDELT1": 0.8, "CUNIT1": "arcsec"}),
        (4, dict(sky_header(CDELT1=-0.5 / 3600, CDELT2=0.5 / 3600))),
        (2.5, {"PIXELSCL": 0.8, "OVERSAMP": 4}),
        (3, dict(sky_header(OVERSAMP=3))),
        (1, {"CDELT1": 1.0, "CDELT2": 1.0}),
    ],
)
def test_a_psf_files_pixel_size_counts(factor, cards):
    model, y, x = CircularGaussianPRF(fwhm=2), *np.indices(SHAPE)
    image = noise(SHAPE) + sum(model.evaluate(x, y, 1e4, *at, 2) for at in PLACES)
    fine = model.evaluate(*np.mgrid[-30:31, -30:31], 1, 0, 0, 2 * factor)
    finder = MatchedFinder(psf=fits.PrimaryHDU(fine, fits.Header(cards)))
    assert_allclose(exactly(finder(image, wcs=SKY), PLACES)["flux"], 1e4, rtol=0.015)


@pytest.mark.parametrize("unit", [1, 2 * u.arcsec])
def test_a_map_of_fwhms_is_a_varying_gaussian(unit):
    widths = width_at(np.indices(SHAPE)[1])
    widths[:9] = np.nan
    light = sum(stars([at], 2e3 / star_flux(1, w := width_at(at[0])), w, SHAPE) for at in PLACES)
    rows = exactly(MatchedFinder(psf=widths * unit)(light + 0.2 * noise(SHAPE), wcs=SKY), PLACES)
    assert_allclose(rows["flux"], 2e3, rtol=0.01)
    assert_allclose(rows["psf_fwhm"], width_at(PLACES[:, 0]), rtol=0.01)
    with pytest.raises(ValueError, match=r"map of FWHMs, but it has the shape \(70, 200\)"):
        MatchedFinder(psf=widths * unit)(light[1:], wcs=SKY)


@pytest.mark.parametrize(
    ("is_gridded", "profile", "scales"),
    [(True, GaussianProfile(3), None), (False, BetaProfile(2, beta=2), [1.7, 2.3])],
)
def test_a_psf_varies_under_a_profile(is_gridded, profile, scales):
    psf = width_at(np.indices(SHAPE)[1])
    if is_gridded:
        places = [(x, y) for y in (0, 69) for x in PLACES[:, 0]]
        images = [unit_star(width_at(x), 35) for x, _ in places]
        psf = GriddedPSFModel(NDData(images, meta={"grid_xypos": places, "oversampling": 1}))
    y, x = np.indices(SHAPE)
    sources = [300 * profile(np.hypot(x - x0, y - y0)) for x0, y0 in PLACES]
    light = sum(map(ndimage.gaussian_filter, sources, width_at(PLACES[:, 0]) / 2.3548))
    finder = MatchedFinder(profile=profile, psf=psf, scales=scales)
    rows = exactly(finder(light + 0.1 * noise(SHAPE)), PLACES)
    flux = star_flux(300, 3) if is_gridded else 300 * 2 * np.pi * 2**2 * (1 - 26**-1.5) / 3
    assert_allclose(rows["flux"], flux, rtol=0.015)
    assert_allclose(rows["scale"], profile.scale, rtol=0.02)
