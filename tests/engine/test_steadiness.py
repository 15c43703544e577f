"""The catalogue does not depend on how an image is turned, trimmed, scaled or tilted."""

import numpy as np
import pytest
from ellipses import Galaxy
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import background, nearest, noise, stars, xy

from saf_photutils import MatchedFinder
from saf_photutils.engine import scene as scenes

SHAPE = (160, 144)
Y, X = np.indices(SHAPE)
LAST = np.subtract(SHAPE[::-1], 1)

# For each change: what it does to an image, and what takes a position there back again.
CHANGES = {
    "flip": (lambda image: image[::-1, ::-1], lambda at: LAST - at),
    "transpose": (lambda image: image.T, lambda at: at[:, ::-1]),
    "trim": (lambda image: image[3:, 5:], lambda at: np.add(at, (5, 3))),
    "unit": (lambda image: image * 1e-17, lambda at: at),
    "plane": (lambda image: image + 1000 + 0.2 * X - 0.1 * Y, lambda at: at),
    "noise": (lambda image: image + 1e-6 * noise(SHAPE, 999), lambda at: at),
}


def field(seed, kind="white", count=40):
    rng = np.random.default_rng(seed)
    image = stars(rng.uniform(0, LAST, (count, 2)), 10 ** rng.uniform(0.5, 2.7, count), 3, SHAPE)
    for at in rng.uniform(30, 110, (2, 2)):
        Galaxy(*at, 4000, rng.uniform(2, 4), 0.6, rng.uniform(0, 180), 1).add_to(image)
    return image + background(kind, SHAPE, seed)


@pytest.mark.parametrize("name", CHANGES)
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from(["white", "cirrus"]))
def test_a_change_of_nothing_leaves_the_strong_rows(name, seed, kind):
    (change, back), image = CHANGES[name], field(seed, kind)
    finder = MatchedFinder(fwhm=3, refine_psf=False)
    first, second = finder(image), finder(change(image))
    second["x_centroid"], second["y_centroid"] = back(xy(second)).T
    is_inner = ((xy(first) > 15) & (xy(first) < LAST - 10)).all(axis=1)
    first = first[(first["snr"] > 10) & is_inner]
    distances, second = nearest(second, xy(first))
    ratios = second["total_flux"] / (1e-17 if name == "unit" else 1) - first["total_flux"]
    moves = np.abs(ratios) / first["total_flux_err"]
    assert np.median(moves) < 0.2
    # A blend may take another model, where two fit alike.
    assert np.mean((moves > 1) | (distances > 0.3)) <= 0.1


@pytest.mark.parametrize("count", [10, 100, 1000])
def test_the_fits_for_each_row_are_bounded(count, monkeypatch):
    fits, try_moves = [], scenes.try_moves

    def counted(fit, sources, moves, *more):
        fits.append(len(moves))
        try_moves(fit, sources, moves, *more)

    monkeypatch.setattr(scenes, "try_moves", counted)
    table = MatchedFinder(fwhm=3)(field(count, count=count))
    assert len(table) < sum(fits) < 200 + 25 * len(table)


@pytest.mark.parametrize("offset", [0, 0.375, 0.5])
@pytest.mark.parametrize("flux", [3e4, 1e6])
def test_a_bright_galaxy_does_not_hide_in_its_own_light(offset, flux):
    image = noise((128, 128), 1)
    Galaxy(64 + offset, 63 - offset, flux, 3, 0.5, 0, 1).add_to(image)
    row = nearest(MatchedFinder(psf=3.0)(image), [(64, 63)])[1]
    assert row["total_flux"][0] == pytest.approx(flux, rel=0.04)


def test_narrow_stars_leave_white_noise_flat():
    image = noise() + stars(np.random.default_rng(0).uniform(0, 255, (36, 2)), 500, 2.2)
    levels = MatchedFinder(fwhm=2.2).analyze(image).noise.data[20:-20, 20:-20]
    assert np.std(np.log(levels)) < 0.02
