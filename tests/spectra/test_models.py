"""Power laws and tables."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from saf_photutils.spectra.models import PowerLawSpectrum, TabulatedSpectrum

SPECTRA = [PowerLawSpectrum(3), PowerLawSpectrum(2, 4, 1), TabulatedSpectrum([0.1, 2], [9, 1])]


@pytest.mark.parametrize("spectrum", SPECTRA, ids=repr)
class TestEverySpectrum:
    def test_is_an_immutable_value(self, spectrum):
        twin = pickle.loads(pickle.dumps(spectrum))
        assert hash(twin) == hash(spectrum)
        assert SPECTRA.count(twin) == 1
        with pytest.raises(AttributeError, match="immutable"):
            twin.gamma = 1

    def test_on_grid(self, spectrum):
        y, x = np.ogrid[-1:1:3j, 0:2:5j]
        power = spectrum.on_grid([y, x])
        assert power.shape == (spectrum.n_bands, spectrum.n_bands, 3, 5)
        assert_allclose(power[0, 0], spectrum(np.hypot(y, x)))

    def test_wavenumber_units(self, spectrum):
        assert spectrum(-90 * u.deg / u.pix) == pytest.approx(spectrum(np.pi / 2))
        with pytest.raises(u.UnitConversionError, match="q must be in radians a pixel"):
            spectrum(1 / u.arcmin)

    def test_plot(self, spectrum):
        ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
        assert spectrum.plot(ax, label="sky") is ax
        q, power = ax.lines[0].get_data()
        assert_allclose(power, spectrum(q))


def test_power_law():
    assert_allclose(PowerLawSpectrum(3, 2, 0.5)([0, 0.5, 2]), [np.inf, 16.5, 0.75])
    assert_allclose(PowerLawSpectrum(0, 4)([0, 1]), 4)
    assert_allclose(PowerLawSpectrum(3, 0, white=4)([0, 1]), 4)
    assert PowerLawSpectrum(2)(2) == 0.25
    assert [spectrum.is_normalized for spectrum in SPECTRA] == [False, True, True]


@settings(derandomize=True, max_examples=30, deadline=None)
@given(gamma=st.floats(-2, 5), q=st.floats(0, 10))
def test_a_table_follows_a_power_law_and_holds_its_ends(gamma, q):
    law, rows = PowerLawSpectrum(gamma, 3), np.array([3, 0.01, 0, 0.2])
    table = TabulatedSpectrum(rows, np.where(rows > 0, law(rows), 0))
    assert table(q) == pytest.approx(law(np.clip(q, 0.01, 3)))


def test_a_table_owns_its_arrays():
    power = np.array([2.0, 1.0])
    spectrum = TabulatedSpectrum([1, 2], power)
    power[0] = 5
    assert spectrum(1) == pytest.approx(2)
    with pytest.raises(ValueError, match="read-only"):
        spectrum.power[0] = 5


@pytest.mark.parametrize("pixel", [2 * u.arcmin, 120 * u.arcsec / u.pix])
def test_from_cl_gives_white_noise_its_variance(pixel):
    # A depth of 10 units times arcmin is a deviation of 5 in pixels of 2 arcmin.
    ell = np.arange(6000)
    cl = np.where(ell < 2, 0, np.radians(10 / 60) ** 2)
    spectrum = TabulatedSpectrum.from_cl(ell, cl, pixel)
    assert_allclose(spectrum([0, 1, 3]), 25)
    assert spectrum.q[5400 - 2] == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PowerLawSpectrum(np.nan), "gamma must be finite"),
        (lambda: PowerLawSpectrum(3, -1), "amplitude must be at least 0, not -1"),
        (lambda: PowerLawSpectrum(3, 0), "amplitude must be greater than 0"),
        (lambda: PowerLawSpectrum(3, 1 * u.Jy**2), "amplitude must be a plain number"),
        (lambda: PowerLawSpectrum(1e300), "gamma must be between -50 and 50"),
        (lambda: PowerLawSpectrum(3, white=1), "needs an amplitude"),
        (lambda: TabulatedSpectrum([1, 2], [1, 0]), "power must be positive, but is 0 at 2"),
        (lambda: TabulatedSpectrum([0, 2], [1, 1]), "at least 2 rows"),
        (lambda: TabulatedSpectrum([1, 2], ["a", "b"]), "power must hold real numbers"),
        (lambda: TabulatedSpectrum.from_cl([2, 3], [1, 1], 1.5), "pixel_scale must be an angle"),
        (lambda: TabulatedSpectrum.from_cl([2, 3], [1, -1], 1 * u.deg), "cl must be positive"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
