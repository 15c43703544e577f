"""Amplitudes, fluxes and positions against what was drawn."""

import astropy.units as u
import numpy as np
import pytest
from astropy.convolution import Gaussian2DKernel
from astropy.modeling.models import Moffat2D
from astropy.stats import gaussian_fwhm_to_sigma
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, CircularGaussianPSF
from scenes import (
    BACKGROUNDS,
    FINDERS,
    assert_unit_normal,
    background,
    draw,
    every_finder,
    exactly,
    gaussian,
    grid,
    nearest,
    noise,
    star_flux,
    stars,
    xy,
)
from scipy import ndimage

from saf_photutils import (
    BetaProfile,
    ExponentialProfile,
    GaussianProfile,
    GNFWProfile,
    MatchedFinder,
    MultiquadricProfile,
    SourceFlag,
    TabulatedProfile,
)

SHAPE = (96, 96)
CENTRE = np.array([47.3, 48.6])
RADII = np.linspace(0, 30, 151)
KERNEL = Gaussian2DKernel(4 * gaussian_fwhm_to_sigma, x_size=21)


def moffat(r):
    return (1 + (r / 3) ** 2) ** -2.5


def itself(profile):
    """Return a case that draws its source with the profile itself, which other tests verify."""
    return {"profile": profile}, profile


# The finder's settings, and the source as a function of radius.
SOURCES = {
    "gaussian": ({"fwhm": 3}, gaussian(3)),
    "slow wings": ({"profile": MultiquadricProfile(2)}, lambda r: (1 + r**2 / 4) ** -0.5),
    "multiquadric": ({"profile": MultiquadricProfile(3, 2.5)}, moffat),
    "cutoff": itself(MultiquadricProfile(2, cutoff_radius=16)),
    "beta": ({"profile": BetaProfile(3, 1, "xray")}, moffat),
    "exponential": ({"profile": ExponentialProfile(4)}, lambda r: np.exp(-r / 4)),
    "gnfw": itself(GNFWProfile(20)),
    "tabulated": ({"profile": TabulatedProfile(RADII, moffat(RADII))}, moffat),
    "model": ({"profile": Moffat2D(5, 3, 4, 3, 2.5)}, moffat),
    "kernel": ({"profile": KERNEL}, gaussian(4)),
    "array": ({"profile": KERNEL.array}, gaussian(4)),
}


def assert_recovered(table, position=CENTRE, amplitude=7):
    assert nearest(table, position)[1]["amplitude"][0] == pytest.approx(amplitude, rel=0.01)
    return exactly(table, position, within=0.05)[0]


# These cases differ only in how the shape is parsed, so they are tested with one finder.
RESTATED = {"beta", "tabulated", "model", "array"}


@pytest.mark.parametrize(
    ("cls", "name"),
    [(cls, name) for name in SOURCES for cls in FINDERS[: 1 if name in RESTATED else None]],
)
@settings(max_examples=2, phases=[Phase.generate])  # A shrunk offset is no more informative.
@given(offset=st.tuples(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5)))
def test_no_noise_at_any_offset(cls, name, offset):
    options, curve = SOURCES[name]
    position = np.add((48, 47), offset)
    assert_recovered(cls(**options)(draw(curve, position, 7, SHAPE)), position)


@every_finder
@pytest.mark.parametrize("name", ["multiquadric", "model"])
def test_ellipses(cls, name):
    options, curve = SOURCES[name]
    image = draw(curve, CENTRE, 7, SHAPE, ratio=0.7, theta=115)
    assert_recovered(cls(ratio=0.7, theta=115, **options)(image))


BEAMS = {
    "fwhm": 4,
    "profile": GaussianProfile(4),
    "model": CircularGaussianPSF(flux=3, fwhm=4),
    "kernel": KERNEL,
    "array": 5 * KERNEL.array,
}


@pytest.mark.parametrize(
    ("cls", "beam"),
    [(MatchedFinder, beam) for beam in BEAMS] + [(cls, "fwhm") for cls in FINDERS[1:]],
)
def test_a_beam_keeps_the_flux(cls, beam):
    # Gaussians of widths 7.5 and 4 convolve to one of width 8.5.
    image = stars(CENTRE, 7 * (7.5 / 8.5) ** 2, 8.5, SHAPE)
    row = assert_recovered(cls(profile=GaussianProfile(7.5), psf=BEAMS[beam])(image))
    assert row["flux"] == pytest.approx(image.sum(), rel=0.01)
    image = stars(CENTRE, 7, 4, SHAPE)
    row = assert_recovered(cls(psf=BEAMS[beam])(image), amplitude=image.sum())
    assert row["flux"] == row["amplitude"]
    assert row["scale"] == pytest.approx(4, rel=0.01)


@every_finder
def test_slow_wings_through_a_beam(cls):
    image = ndimage.gaussian_filter(draw(SOURCES["slow wings"][1], CENTRE, 7, SHAPE), 1.2)
    assert_recovered(cls(profile=MultiquadricProfile(2), psf=1.2 / gaussian_fwhm_to_sigma)(image))


@every_finder
def test_integration_over_pixels(cls):
    model = CircularGaussianPRF(flux=star_flux(7, 2), x_0=CENTRE[0], y_0=CENTRE[1], fwhm=2)
    image = model(*np.indices(SHAPE)[::-1])
    row = assert_recovered(cls(fwhm=2, discretize="integrate")(image))
    assert row["flux"] == pytest.approx(image.sum(), rel=0.01)


@pytest.mark.parametrize(("radius", "pixels"), [(None, 10), (2, 4), (7 * u.pix, 7)], ids=str)
def test_flux_radius(radius, pixels):
    options, curve = SOURCES["slow wings"]
    table = MatchedFinder(flux_radius=radius, **options)(draw(curve, CENTRE, 7, SHAPE))
    expected = 7 * 2 * np.pi * 4 * (np.hypot(1, pixels / 2) - 1)
    assert assert_recovered(table)["flux"] == pytest.approx(expected, rel=0.01)


@every_finder
def test_sign(cls):
    truth, peaks = grid(48, SHAPE), np.array([100, -80, -120, 60])
    image = stars(truth, peaks, shape=SHAPE) + noise(SHAPE)
    for sign, wanted in ((1, peaks > 0), (-1, peaks < 0), ("both", peaks != 0)):
        rows = exactly(cls(fwhm=3, sign=sign)(image), truth[wanted])
        assert_allclose(rows["flux"], star_flux(peaks[wanted]), rtol=0.05)
        for name in ("amplitude", "snr"):
            assert np.all(np.sign(rows[name]) == np.sign(peaks[wanted]))
    assert_allclose(xy(cls(fwhm=3, sign="both", n_brightest=2)(image)), truth[[2, 0]], atol=0.1)


@every_finder
@pytest.mark.parametrize("widths", [1, 1.25, 1.5, 1.9])
def test_close_pairs_are_split_and_fitted_together(cls, widths):
    first, angles = grid(48, SHAPE), np.radians([0, 30, 45, 100])
    second = first + 3 * widths * np.transpose([np.cos(angles), np.sin(angles)])
    truth, peaks = [*first, *second], [200] * 4 + [200, 150, 100, 70]
    rows = exactly(cls(fwhm=3)(stars(truth, peaks, shape=SHAPE) + noise(SHAPE)), truth)
    assert_allclose(rows["amplitude"], peaks, rtol=0.1)
    assert np.all(rows["flags"] & SourceFlag.BLENDED)


@every_finder
@pytest.mark.parametrize("peak", [1e3, 1e5])
def test_wings_leave_no_ghosts_and_spare_the_neighbours(cls, peak):
    centre = np.array([128.2, 127.7])
    neighbours = centre + np.array([(18, 3), (-14, 20), (5, -35)])
    wings = draw(lambda r: (1 + (r / 4) ** 2) ** -2, centre, 0.03 * peak)
    image = stars(centre, peak) + wings + stars(neighbours, 30) + noise()
    exactly(cls(fwhm=3)(image), [centre, *neighbours], within=0.5)


@every_finder
@pytest.mark.parametrize("kind", BACKGROUNDS)
def test_errors_are_honest(cls, kind):
    shape = (448, 448)
    truth = grid(28, shape)
    table = cls(fwhm=3)(stars(truth, 40, shape=shape) + background(kind, shape))
    distances, rows = nearest(table, truth)
    assert distances.max() < 1
    assert len(table) <= len(truth) + 1
    wanted = {
        "amplitude": 40,
        "flux": star_flux(40),
        "x_centroid": truth[:, 0],
        "y_centroid": truth[:, 1],
    }
    for name, value in wanted.items():
        assert_unit_normal((rows[name] - value) / rows[f"{name}_err"], name)


@every_finder
@pytest.mark.parametrize(("shape", "step"), [((4000,), 400), ((40, 40, 44), 20)], ids=["1D", "3D"])
def test_other_dimensions(cls, shape, step):
    truth, ndim = grid(step, shape), len(shape)
    table = cls(fwhm=3, ndim=ndim)(stars(truth, shape=shape) + noise(shape))
    assert_allclose(exactly(table, truth)["flux"], star_flux(ndim=ndim), rtol=0.05)
    assert xy(table).shape == truth.shape
    assert "sharpness" not in table.colnames
