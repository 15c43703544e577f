"""The thermal Sunyaev-Zel'dovich spectrum."""

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import BlackBody
from numpy.testing import assert_allclose

from saf_photutils.sed import thermal_sz

BANDS = [100, 143, 217, 353, 545, 857] * u.GHz


def test_temperature_has_the_known_limit_and_null():
    assert thermal_sz(1 * u.MHz, "uK").value == pytest.approx([-2 * 2.7255e6])
    assert np.sign(thermal_sz([217, 218] * u.GHz, "K_CMB").value).tolist() == [-1, 1]


def test_brightness_is_a_change_of_the_black_body():
    change = 1e-7 * thermal_sz(BANDS, u.K)
    difference = BlackBody(2.7255 * u.K + change)(BANDS) - BlackBody(2.7255 * u.K)(BANDS)
    sed = thermal_sz(BANDS, "MJy/sr")
    assert sed.unit == u.MJy / u.sr
    assert_allclose(sed.value, difference.to_value(sed.unit) / 1e-7, rtol=1e-4)


def test_wavelengths_and_lists():
    wavelengths = list(BANDS.to(u.mm, u.spectral()))
    assert u.allclose(thermal_sz(wavelengths, "K"), thermal_sz(BANDS, "K"))


@pytest.mark.parametrize(
    ("frequencies", "unit", "name"),
    [
        ([100, 143], "K", "frequencies"),
        ([0, 143] * u.GHz, "K", "frequencies"),
        (BANDS, "Jy", "unit"),
        (BANDS, "mag(AB)", "unit"),
    ],
)
def test_bad_arguments(frequencies, unit, name):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        thermal_sz(frequencies, unit)
