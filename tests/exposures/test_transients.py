"""Differences of simulated and observed pairs."""

import nights
import numpy as np
import pytest
from astropy.stats import mad_std
from nights import View, distances, moffat, shine, strays
from photutils.utils import NoDetectionsWarning

from saf_photutils import MatchedFinder, SourceFlag, find_transients, subtract_reference

SIDE = 176


def pair(fwhms, view, nova=0.0):
    """Return two raw frames, and the places and fluxes of what has changed.

    Both have a saturated star, a galaxy and the same warm pixels, and one star has moved.
    """
    rng = np.random.default_rng(3)
    places = nights.spaced_stars(rng, SIDE, 30, 20, 18)
    stars, new = places[3:], places[:3] + np.array([(3, 2), (0, 0), (0, 0)])
    fluxes = np.r_[3e6, np.geomspace(3e5, 2e3, len(stars) - 1)]
    changes = np.array([8000, 5000, nova, -0.5 * fluxes[8]])
    changed, warm = np.vstack([new, stars[8]]), (rng.random((SIDE, SIDE)) < 1e-3) * 200
    images = []
    for is_new, fwhm, own in zip((1, 0), fwhms, (View(), view), strict=True):
        psf, moved = moffat(fwhm, 0.85), stars + is_new * (np.arange(len(stars)) == 6)[:, None] / 2
        light = shine(own(moved, SIDE), fluxes, psf, SIDE)
        light += nights.galaxies(own(places[:1], SIDE), 8e4, psf, SIDE)
        light = light + shine(changed, changes, psf, SIDE) if is_new else 1.7 * light
        image = rng.poisson(light + 400 + warm) + nights.cosmic_rays(rng, SIDE, 8)
        images.append(image.clip(max=60_000))
    return *images, changed[changes != 0], changes[changes != 0]


@pytest.mark.parametrize(
    ("fwhms", "view"), [((4, 2.7), View((7, -6), 3)), ((2.7, 4), View((2, 3), 95, 1.1, True))]
)
def test_only_changes_get_rows_whichever_image_is_sharper(fwhms, view):
    image, reference, places, changes = pair(fwhms, view)
    table = find_transients(MatchedFinder(), image, reference)
    gaps, rows = distances(places, table)
    assert len(table) == len(places)
    assert gaps.max() < 0.5
    assert np.all(
        np.abs(table["flux"][rows] - changes) < 3 * table["flux_err"][rows] + 0.03 * abs(changes)
    )


def test_a_saturated_nova_gets_a_row():
    image, reference, places, _ = pair((3, 3), View((5, 5)), nova=2e6)
    (row,) = find_transients(MatchedFinder(n_brightest=1), image, reference)
    assert distances(places[2], row.table)[0] < 0.5
    assert row["flags"] & SourceFlag.SATURATED
    assert row["flux"] == pytest.approx(2e6, rel=0.2)


def test_the_difference_has_its_errors_and_its_psf_in_any_unit():
    image, reference, places, changes = pair((4, 2.7), View((20, 0)))
    difference = subtract_reference(1e-24 * image, reference)
    assert difference.mask[:, -19:].all()
    assert difference.mask[:, :-22].mean() < 0.02
    pulls = difference.data / difference.uncertainty.array
    assert mad_std(pulls, ignore_nan=True) == pytest.approx(1, abs=0.15)
    (row,) = MatchedFinder().measure(difference, places[:1])
    assert abs(row["flux"] - 1e-24 * changes[0]) < 3 * row["flux_err"]


def test_undersampled_stars_whose_spikes_have_turned_leave_no_row():
    image, reference, places, fluxes = nights.space_pair(np.random.default_rng(1), 200, 1.4)
    table = find_transients(MatchedFinder(), image, reference)
    gaps, rows = distances(places, table)
    assert (gaps.max() < 1, strays(places, table)) == (True, 0)
    assert np.median(table["flux"][rows] / fluxes) == pytest.approx(1, abs=0.12)


def test_no_change_and_no_match_are_reported():
    rng = np.random.default_rng(4)
    first, second = (shine(rng.uniform(0, 80, (10, 2)), 9e3, moffat(3), 80) + 400 for _ in "ab")
    with pytest.warns(NoDetectionsWarning):
        assert find_transients(MatchedFinder(), *rng.poisson([first, first])) is None
    with pytest.raises(ValueError, match="its stars match none"):
        subtract_reference(*rng.poisson([first, second]))
    with pytest.raises(ValueError, match="image cannot be used: it shows no star"):
        subtract_reference(rng.normal(size=(80, 80)), first)


def test_an_observed_transient_is_the_only_row(observed):
    """The brightest star there has moved, which leaves a dipole."""
    paths = (observed / f"pairs/decam_{name}.fits.gz" for name in ("science", "reference"))
    table = find_transients(MatchedFinder(), *paths)
    assert (len(table), strays([(129, 128)], table)) == (1, 0)
