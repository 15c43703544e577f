"""Sources of unknown size, and lengths on the sky."""

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import Sersic2D
from astropy.utils.exceptions import AstropyUserWarning
from numpy.testing import assert_allclose, assert_array_equal
from photutils.background import Background2D
from scenes import (
    assert_unit_normal,
    draw,
    every_finder,
    exactly,
    gaussian,
    grid,
    nearest,
    noise,
    sky_wcs,
    star_flux,
    stars,
)
from scipy import ndimage, special

from saf_photutils import (
    GaussianProfile,
    MatchedFinder,
    MultiquadricProfile,
    ScaleAdaptiveFinder,
    SourceFlag,
)

SHAPE = (160, 160)
TRUTH = grid(80, SHAPE)
SCALES = [2.5, 3.5, 5, 7]


def sized(widths, peak=100):
    each = (stars(at, peak, width, SHAPE) for at, width in zip(TRUTH, widths, strict=True))
    return sum(each) + noise(SHAPE)


@every_finder
def test_the_scale_is_refined_between_grid_values(cls):
    widths = np.array([2.9, 3.5, 4.2, 6.1])
    rows = exactly(cls(fwhm=3, scales=SCALES)(sized(widths)), TRUTH)
    assert_allclose(rows["scale"], widths, rtol=0.03)
    assert_allclose(rows["flux"], star_flux(100, widths), rtol=0.05)
    assert_array_equal(rows["n_scales"], 4)
    assert not np.any(rows["flags"] & SourceFlag.SCALE_LIMIT)


@every_finder
def test_slow_wings_of_unknown_size(cls):
    image = draw(lambda r: (1 + (r / 1.7) ** 2) ** -0.5, (80.3, 79.6), 200, SHAPE) + noise(SHAPE)
    finder = cls(profile=MultiquadricProfile(1), scales=[1, 1.5, 2, 2.5])
    rows = exactly(finder(image), (80.3, 79.6))
    assert_allclose([rows["scale"][0], rows["amplitude"][0]], [1.7, 200], rtol=0.03)


@every_finder
def test_the_ends_of_the_grid_are_flagged(cls):
    rows = exactly(cls(fwhm=3, scales=SCALES)(sized([2.1, 3, 6, 8.5], 40)), TRUTH)
    assert list((rows["flags"] & SourceFlag.SCALE_LIMIT) > 0) == [True, False, False, True]


@every_finder
def test_errors_include_the_scales(cls):
    shape = (384, 384)
    truth = grid(32, shape)
    table = cls(fwhm=3, scales=SCALES)(stars(truth, 30, 4.2, shape) + noise(shape))
    rows = exactly(table, truth)
    for name, value in {"scale": 4.2, "amplitude": 30, "flux": star_flux(30, 4.2)}.items():
        assert_unit_normal((rows[name] - value) / rows[f"{name}_err"], name)


def test_min_scales():
    truth = grid(32, SHAPE)
    image = stars(truth, np.linspace(2, 7, 25), shape=SHAPE) + noise(SHAPE)
    every, some = (MatchedFinder(fwhm=3, scales=SCALES, min_scales=n)(image) for n in (1, 3))
    assert 0 < len(some) < len(every)
    assert_array_equal(some["flux"], every["flux"][every["n_scales"] >= 3])


@every_finder
def test_extent_snr_tells_a_point_from_a_cluster(cls):
    finder = cls(profile=GaussianProfile(4), psf=3, scales=[3, 4, 6])
    extent = nearest(finder(sized([3, 3, 5, 6], 30)), TRUTH)[1]["extent_snr"]
    assert extent[:2].max() < 3
    assert extent[2:].min() > 10


@every_finder
@pytest.mark.parametrize("steps", [(-2, 2, 0), (-2, 3, 25), (3, 2, -40)], ids=str)
def test_a_source_that_is_round_on_the_sky(cls, steps):
    wcs, shape = sky_wcs(*steps), (120, 120)
    centre = wcs.pixel_to_world(55.3, 64.6)
    radii = wcs.pixel_to_world(*np.indices(shape)[::-1]).separation(centre).arcsec
    image = (200 * gaussian(11)(radii) + noise(shape)) * u.MJy / u.sr
    finder = cls(fwhm=10 * u.arcsec, scales=[0.13, 0.17, 0.25] * u.arcmin)
    row = exactly(finder(image, wcs=wcs), (55.3, 64.6), within=0.05)[0]
    assert row["sky_centroid"].separation(centre) < 0.15 * u.arcsec
    assert row["scale"].unit == u.arcmin
    assert u.isclose(row["scale"], 11 * u.arcsec, rtol=0.02)
    expected = star_flux(200, 11) * u.arcsec**2 * image.unit
    assert u.isclose(row["integrated_flux"], expected, rtol=0.02)


def test_the_scale_adaptive_filter_warns_far_below_the_beam():
    image, options = sized([8] * 4), {"profile": GaussianProfile(1), "psf": 8}
    exactly(MatchedFinder(**options)(image), TRUTH)
    with pytest.warns(AstropyUserWarning, match="Use MatchedFinder"):
        ScaleAdaptiveFinder(**options)(image)


def test_small_background_boxes_warn():
    image = sized([6] * 4, 10)
    exactly(MatchedFinder(fwhm=6)(image, background=Background2D(image, 80)), TRUTH, within=0.5)
    sky = Background2D(image, 10, exclude_percentile=50)
    with pytest.warns(AstropyUserWarning, match="boxes of 10 pixels"):
        MatchedFinder(fwhm=6, background=sky)(image)


@pytest.mark.parametrize(
    ("settings", "shape", "message"),
    [
        ({"fwhm": 3, "scales": np.linspace(2, 9, 65)}, SHAPE, "scales.*64"),
        ({"fwhm": 3, "sed": np.ones(33)}, (33, 16, 16), "sed.*32"),
        ({"fwhm": 0.01}, SHAPE, "fwhm=0.01.*least"),
        ({"fwhm": 20000}, (10**5, 10**5), "fwhm=20000.*limit"),
        ({"fwhm": 900, "ndim": 3}, (2000,) * 3, "fwhm=900.*limit"),
        ({"profile": MultiquadricProfile(2), "flux_radius": np.inf}, SHAPE, "flux_radius"),
    ],
    ids=["scales", "bands", "narrow", "wide", "wide cube", "infinite flux"],
)
def test_limits(settings, shape, message):
    with pytest.raises(ValueError, match=message):
        MatchedFinder(**settings)(np.broadcast_to(np.float32(0), shape))


def test_a_source_far_wider_than_the_grid_is_flagged():
    image = draw(lambda r: (1 + (r / 6) ** 2) ** -1.5, (80.3, 79.6), 60, SHAPE) + noise(SHAPE)
    table = MatchedFinder(fwhm=3, scales=[2, 4])(image)
    assert table["flags"][table["snr"].argmax()] & SourceFlag.SCALE_LIMIT


def test_a_fine_grid_of_scales_finds_what_a_coarse_one_does():
    widths, peaks = [2.6, 3.7, 5.2, 7.4], [60, 4, 30, 2]
    image = sum(stars(*source, SHAPE) for source in zip(TRUTH, peaks, widths, strict=True))
    coarse, fine = (
        exactly(MatchedFinder(fwhm=3, scales=np.geomspace(2, 8, n))(image + noise(SHAPE)), TRUTH, 1)
        for n in (4, 12)
    )
    assert np.all(abs(fine["flux"] - coarse["flux"]) < 0.3 * coarse["flux_err"])


def test_a_de_vaucouleurs_model_has_its_finite_flux():
    model = Sersic2D(amplitude=25, r_eff=6, n=4)
    fine = (np.arange(128 * 15) + 0.5) / 15 - 64.49
    image = model(*np.meshgrid(fine, fine)).reshape(128, 15, 128, 15).mean(axis=(1, 3))
    image = ndimage.gaussian_filter(image, np.sqrt((3 / 2.355) ** 2 - 1 / 12)) + noise(image.shape)
    b = special.gammaincinv(8, 0.5)
    total = 25 * 6**2 * 8 * np.pi * np.exp(b) * special.gamma(8) / b**8
    assert_allclose(MatchedFinder(profile=model, psf=3)(image)["flux"], [total], rtol=0.02)


def test_errors_raised_by_a_neighbours_misfit_are_flagged():
    image = draw(lambda r: (1 + (r / 3) ** 2) ** -2, (80, 80), 3000, SHAPE, ratio=0.7)
    near, far = MatchedFinder(fwhm=3).measure(image + noise(SHAPE), [(80, 87), (30, 30)])
    assert near["flux_err"] > 1.5 * far["flux_err"]
    assert (near["flags"] & SourceFlag.BLENDED, far["flags"]) == (SourceFlag.BLENDED, 0)


def test_a_decrement_of_fitted_scale_mirrors_a_peak():
    image = noise((128, 128)) + stars((60, 70), 2.2, 6, (128, 128))
    (peak,), (dip,) = (
        MatchedFinder(fwhm=6, scales=[3, 6, 12], sign=sign)(sign * image) for sign in (1, -1)
    )
    assert (-dip["flux"], dip["flux_err"]) == pytest.approx((peak["flux"], peak["flux_err"]), 5e-3)
