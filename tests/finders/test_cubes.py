"""Cubes with a width for each axis."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from scenes import every_finder, gaussian, noise, star_flux, xy

from saf_photutils import MatchedFinder, read_catalog
from saf_photutils.cli import main

SHAPE, WIDTHS, PLACE = (48, 32, 32), (3, 4, 8), (14.3, 17, 25.6)
Z, Y, X = (
    gaussian(w)(i - at)
    for w, i, at in zip(WIDTHS[::-1], np.ogrid[:48, :32, :32], PLACE[::-1], strict=True)
)
CUBE = 30 * X * Y * Z + noise(SHAPE)
HEADER = fits.Header(
    {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CTYPE3": "FREQ", "CRVAL3": 1e11, "CRPIX3": 24.5}
    | {"CDELT1": -1 / 3600, "CDELT2": 1 / 3600, "CDELT3": -1e6}
)


@every_finder
def test_the_widths_run_x_y_z(cls):
    table = cls(fwhm=WIDTHS, ndim=3, n_sigma=6)(CUBE)
    assert_allclose(xy(table), [PLACE], atol=0.1)
    assert_allclose(table["amplitude"], 30, rtol=0.03)
    assert_allclose(table["flux"], star_flux(30, np.cbrt(np.prod(WIDTHS)), 3), rtol=0.03)
    assert (table["scale"][0], table.meta["FWHM"]) == (3, "3, 4, 8")
    if cls is MatchedFinder:
        assert_allclose(table["snr"], 30 * np.linalg.norm(X * Y * Z), rtol=0.05)


@pytest.mark.parametrize("depth", [8, 8 * u.MHz, 23.98 * u.km / u.s])
def test_each_width_may_be_in_its_axiss_unit(depth):
    finder = MatchedFinder(fwhm=(3 * u.arcsec, 4 * u.arcsec, depth), ndim=3, n_sigma=6)
    expected = MatchedFinder(fwhm=WIDTHS, ndim=3, n_sigma=6)(CUBE)["flux"]
    assert_allclose(finder(CUBE, wcs=WCS(HEADER))["flux"], expected, rtol=1e-3)


def test_the_command_takes_three_widths(tmp_path):
    fits.writeto(tmp_path / "cube.fits", CUBE, HEADER)
    options = ["--ndim=3", "--fwhm=3,4arcsec,8MHz", "--n-sigma=6", f"-o{tmp_path}/lines.ecsv"]
    assert main([str(tmp_path / "cube.fits"), *options]) == 0
    assert_allclose(read_catalog(tmp_path / "lines.ecsv")["amplitude"], [30], rtol=0.03)


@pytest.mark.parametrize(
    ("fwhm", "ndim", "message"),
    [
        ((3, 3, 8), 2, "three widths are for a cube"),
        ((3, 3, 0), 3, r"fwhm\[2\] must be positive"),
        ((3, 3, 50), 3, "limit with ndim=3 is 43"),
        ((3, 3, 8 * u.arcsec), 3, "axis that is off the sky"),
        ((3, 3, 8 * u.s), 3, "no WCS in such a unit along z"),
    ],
)
def test_mistakes_are_named(fwhm, ndim, message):
    with pytest.raises(ValueError, match=message):
        MatchedFinder(fwhm=fwhm, ndim=ndim)(CUBE, wcs=WCS(HEADER))
