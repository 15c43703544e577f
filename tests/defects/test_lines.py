"""Trails, streaks and bad columns are subtracted, and the stars on them are kept."""

import numpy as np
import pytest
import star_fields
from astropy.nddata import NDData
from defects import kinds, ordinary_stars, trail, winged, winged_flux
from numpy.testing import assert_allclose
from scenes import SHAPE, draw, every_finder, exactly, grid, noise, stars
from scipy import ndimage

from saf_photutils import GaussianProfile, MatchedFinder, SourceFlag


def searched(light, cls=MatchedFinder, fwhm=3.0, seed=0):
    avoided = np.abs(light) > 0.5 * np.abs(light).max()
    image, truth = ordinary_stars(avoided, 2 * fwhm, fwhm=fwhm, seed=seed)
    result = cls().analyze(image + light)
    exactly(result.catalog, truth, 0.5)
    assert kinds(result) == {"line"}
    assert np.mean(result.artifact_mask.data[avoided]) > 0.9
    return result


@pytest.mark.parametrize("degrees", [0, 1, 17, 45, 63.4, 90, 112, 160])
@pytest.mark.parametrize("peak", [1.5, 20, 1000])
def test_a_trail_at_any_angle(degrees, peak):
    assert len(searched(trail((125.3, 131.7), degrees, peak), seed=int(degrees)).artifacts) == 1


@pytest.mark.parametrize(("seed", "degrees", "peak"), [(16, 102, 377), (32, 29, 852), (142, 4, 59)])
def test_the_dips_beside_a_trail_do_not_hide_it(seed, degrees, peak):
    field = star_fields.scattered(star_fields.PSFS["seeing"], 600, 400, seed)
    light = trail((200, 200), degrees, peak, fwhm=3.5, shape=field.image.shape)
    result = MatchedFinder().analyze(field.image + light)
    assert result.artifact_mask.data[light > peak / 2].mean() > 0.9


@every_finder
def test_trails_that_cross(cls):
    light = trail((100, 130), 20, 15) + trail((150, 100), 125, 10) + trail((40, 60), 80, 12)
    searched(light, cls)


@pytest.mark.parametrize("degrees", [0, 30, 45, 100])
@pytest.mark.parametrize(("length", "peak"), [(20, 30), (40, 8), (40, 500), (120, 5)])
def test_a_streak(degrees, length, peak):
    (row,) = searched(trail((127.4, 129.2), degrees, peak, length)).artifacts
    assert np.hypot(row["x"] - 127.4, row["y"] - 129.2) < 3


@pytest.mark.parametrize("fwhm", [1.8, 6.0])
def test_other_widths(fwhm):
    searched(trail((120, 130), 33, 10, fwhm=fwhm), fwhm=fwhm)


@pytest.mark.parametrize("degrees", [15, 89, 130])
def test_a_sharp_trail_among_trailed_stars(degrees):
    field = star_fields.scattered(star_fields.PSFS["trailed"], 100, 400, degrees)
    light = trail((200, 200), degrees, 100, shape=field.image.shape)
    result = MatchedFinder().analyze(field.image + light)
    assert result.artifact_mask.data[light > 50].mean() > 0.9
    assert len(result.catalog) <= len(field.xy)


def test_a_trail_that_curves_or_tumbles():
    searched(trail((128, 128), 25, 40, bend=1.5e-4))
    searched(trail((128, 128), 25, 20) * (1 + 0.3 * np.sin(np.arange(SHAPE[1]) / 25)))


@pytest.mark.parametrize("level", [2, -8, 100])
@pytest.mark.parametrize(
    ("rows", "width"), [(slice(None), 1), (slice(90, 200), 1), (slice(None), 2)]
)
@pytest.mark.parametrize("turned", [False, True])
def test_bad_columns_and_rows(level, rows, width, turned):
    light = np.zeros(SHAPE)
    light[rows, 96 : 96 + width] = level
    (row,) = searched(light.T if turned else light).artifacts
    assert row["snr"] * level > 0


@pytest.mark.parametrize("degrees", [28, 90])
def test_a_star_on_a_line_is_kept_and_flagged(degrees):
    light = trail((128, 128), degrees, 25, fwhm=3.0 if degrees < 90 else 0.3)
    heading = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    on_line = 128 + np.outer([-80, -10, 70], heading) + 0.3
    image, truth = ordinary_stars(light > 10, 8)
    table = MatchedFinder()(image + light + draw(winged(), on_line, [30, 100, 300]))
    rows = exactly(table, np.r_[on_line, truth])
    assert_allclose(rows["flux"][:3], winged_flux(np.array([30, 100, 300])), rtol=0.1)
    assert np.flatnonzero(rows["flags"] & SourceFlag.MASKED_CORE).tolist() == [0, 1, 2]


@pytest.mark.parametrize("length", [15, 30, 60])
@pytest.mark.parametrize("peak", [5, 50])
def test_an_edge_on_galaxy_is_no_streak(length, peak):
    light = stars((128, 128), peak, length, ratio=3.5 / length, theta=length)
    result = MatchedFinder().analyze(ordinary_stars(light > 0.3 * peak, 6)[0] + light)
    assert len(result.artifacts) == 0


def test_a_row_of_stars_is_no_streak():
    chain = np.column_stack([np.arange(70.0, 190, 6), np.linspace(125, 131, 20)])
    image, truth = ordinary_stars(stars(chain) > 50, 8)
    result = MatchedFinder().analyze(image + draw(winged(), chain, 40))
    exactly(result.catalog, np.r_[chain, truth])
    assert len(result.artifacts) == 0


def test_trailed_stars_are_no_streaks():
    truth = grid(50)
    image = sum(trail(position, 20, 50, 18) for position in truth) + noise()
    result = MatchedFinder(fwhm=3, refine_psf=False).analyze(image)
    assert "line" not in kinds(result)


@pytest.mark.parametrize(
    "settings", [{"profile": GaussianProfile(3)}, {"fwhm": 3, "unit": "Jy/beam"}]
)
def test_a_line_may_be_a_jet(settings):
    data = NDData(ordinary_stars()[0] + trail((128, 128), 30, 20), unit=settings.pop("unit", None))
    assert len(MatchedFinder(**settings).analyze(data).artifacts) == 0


@pytest.mark.parametrize("fwhm", [2.0, 3.0])
@pytest.mark.parametrize("scale", [8, 25])
@pytest.mark.parametrize("turned", [False, True])
def test_a_thin_galaxy_along_a_row_is_no_bad_row(fwhm, scale, turned):
    y, x = np.indices(SHAPE) - 128.0
    light = ndimage.gaussian_filter(np.exp(-np.hypot(x / scale, y / 0.4)), fwhm / 2.355)
    light *= 200 / light.max()
    image = ordinary_stars(light > 5, 6, fwhm=fwhm)[0] + light
    assert len(MatchedFinder().analyze(image.T if turned else image).artifacts) == 0


def test_a_row_of_faint_pairs_is_no_trail():
    places = grid(25)
    image = stars(np.r_[places - [1.8, 0], places + np.array([1.8, 0])], 5) + noise()
    assert len(MatchedFinder(psf=3.0).analyze(image).artifacts) == 0


def test_a_dark_trail_is_subtracted_where_dips_are_sought():
    light = trail((128, 128), 30, 10)
    image, truth = ordinary_stars(light > 5, 6)
    result = MatchedFinder(sign="both").analyze(image - light)
    exactly(result.catalog, truth, 0.5)
    assert result.artifacts["snr"].max() < 0
