"""Settings at their limits work cheaply, or are refused by name."""

import tracemalloc

import numpy as np
import pytest
from photutils.detection import DAOStarFinder
from scenes import every_finder, noise, stars

from saf_photutils import GaussianProfile, MatchedFinder

IMAGE = noise((96, 96)) + stars((40, 50), 200, 3, (96, 96))


def with_peak_memory(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@every_finder
@pytest.mark.filterwarnings("ignore:At a scale of")
@pytest.mark.parametrize(("fwhm", "ratio"), [(2, 0.02), (0.5, 0.02), (8, 1e-6)])
def test_a_template_thinner_than_a_pixel(cls, fwhm, ratio):
    table = cls(5, fwhm=fwhm, ratio=ratio, theta=17)(IMAGE)
    assert np.hypot(table["x_centroid"] - 40, table["y_centroid"] - 50).min() < 2
    assert np.isfinite(table["flux"]).all()


@pytest.mark.parametrize(("fwhm", "ratio"), [(1e-4, 1), (0.05, 1e-3), (1, 0.01), (0.5, 1e-6)])
def test_a_source_far_narrower_than_its_beam_keeps_its_flux(fwhm, ratio):
    finder = MatchedFinder(profile=GaussianProfile(fwhm), ratio=ratio, psf=3)
    (row,) = finder.measure(IMAGE, [(40, 50)])
    # The star is the beam alone, so the template is too wide by fwhm along one axis.
    assert row["flux"] == pytest.approx(200 * 1.1331 * 9 * np.sqrt(1 + fwhm**2 / 18), rel=0.015)


def test_a_huge_footprint_is_cheap():
    (row,), peak = with_peak_memory(lambda: MatchedFinder(5, 3.0, sigma_radius=1000)(IMAGE))
    assert peak < 2**25
    assert row["n_pixels"] == (2 * int(1000 * 3 / 2.35482) + 1) ** 2
    # Over so wide a footprint the sky is known, and sharpness is the peak over the fitted height.
    assert row["sharpness"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("ratio", [1, 0.3])
def test_a_huge_footprint_scales_the_threshold_as_daostarfinder_does(ratio):
    ours, theirs = (
        cls(5, 3.0, ratio=ratio, theta=20, sigma_radius=150)
        for cls in (MatchedFinder, DAOStarFinder)
    )
    assert ours.threshold_eff == pytest.approx(theirs.threshold_eff, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "value", "limit"), [("ratio", 1e-9, "1e-06"), ("sigma_radius", 1e300, "100000")]
)
def test_a_refusal_names_the_limit(name, value, limit):
    with pytest.raises(ValueError, match=f"{name}=.* the limit of {limit}"):
        MatchedFinder(fwhm=3, **{name: value})
