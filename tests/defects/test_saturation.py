"""A saturated star is one flagged row, with the position and the flux of its wings."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from defects import bled, kinds, ordinary_stars, winged, winged_flux
from numpy.testing import assert_allclose
from scenes import SHAPE, draw, every_finder, exactly, grid, nearest, noise, star_flux, stars

from saf_photutils import GaussianProfile, MatchedFinder, SourceFlag

GIANTS = np.array([(48.4, 64.7), (112.2, 191.5), (176.7, 96.3), (208.1, 192.9)])
LEVEL = 2000.0
PEAKS = LEVEL * np.array([2, 6, 20, 60])


def overexposed(fwhm=3.0, seed=0):
    """Return stars that would saturate, and others that are clear of their bleed trails."""
    giants = draw(winged(fwhm), GIANTS, PEAKS)
    avoided = (giants > 20) | (bled(giants, LEVEL, 1) + bled(giants, LEVEL) >= LEVEL)
    image, truth = ordinary_stars(avoided, 5, fwhm=fwhm, seed=seed)
    return image + giants, np.r_[GIANTS, truth]


def is_saturated(rows):
    return np.asarray(rows["flags"] & SourceFlag.SATURATED > 0)


def check(table, truth, fwhm=3.0, rtol=0.15):
    rows = exactly(table, truth, 0.4)
    assert is_saturated(rows).tolist() == [True] * 4 + [False] * (len(truth) - 4)
    assert_allclose(rows["flux"][:4], winged_flux(PEAKS, fwhm), rtol=rtol)
    return rows


@every_finder
def test_flat_tops(cls):
    image, truth = overexposed()
    rows = check(cls(n_sigma=6)(image.clip(max=LEVEL)), truth)
    assert_allclose(rows["peak"][:4], LEVEL)
    assert not np.any(rows["flags"] & (SourceFlag.MASKED_CORE | SourceFlag.EXTENDED))


@pytest.mark.parametrize("fwhm", [2.0, 5.0])
def test_flat_tops_of_other_widths_in_whole_numbers(fwhm):
    image, truth = overexposed(fwhm, 1)
    table = MatchedFinder()(np.rint(10 * image.clip(max=LEVEL) + 500).astype(np.uint16))
    table["flux"] /= 10
    check(table, truth, fwhm, 0.2)


def test_a_ceiling_that_the_flat_field_has_roughened():
    image, truth = overexposed()
    image = np.minimum(image, LEVEL * (1 + 0.01 * noise(seed=5)))
    check(MatchedFinder()(image), truth)


@pytest.mark.parametrize("upwards", [0.5, 1.0])
@pytest.mark.parametrize("turned", [False, True])
def test_bleed_trails(upwards, turned):
    image, truth = overexposed()
    image = bled(image, LEVEL, upwards)
    result = MatchedFinder().analyze(image.T if turned else image)
    check(result.catalog, truth[:, :: 1 - 2 * turned])
    assert kinds(result) == {"bleed"}


@pytest.mark.parametrize("filling", [np.nan, 0.0, -3e4])
def test_cores_that_were_blanked_or_overwritten(filling):
    image, truth = overexposed()
    check(MatchedFinder()(np.where(image > LEVEL, filling, image)), truth)


def test_two_stars_on_one_top():
    pair = np.array([(112.3, 127.6), (118.1, 131.9)])
    giants = draw(winged(), pair, 25 * LEVEL)
    image, truth = ordinary_stars(giants > 20, 3)
    rows = exactly(MatchedFinder()((image + giants).clip(max=LEVEL)), np.r_[pair, truth], 0.7)
    assert is_saturated(rows).sum() == 2


def test_a_top_that_is_wider_than_the_template():
    giant = draw(lambda r: (1 + (r / 2) ** 2) ** -1.5, (127.3, 128.6), 1000 * LEVEL)
    image, _ = ordinary_stars(giant > 20)
    table = MatchedFinder()((image + giant).clip(max=LEVEL))
    (row,) = exactly(table[is_saturated(table)], (127.3, 128.6))
    assert row["snr"] > 1000
    assert row["flux_err"] > 0.2 * row["flux"]


@pytest.mark.parametrize("source", ["setting", "quantity", "header", "meta"])
def test_a_stated_level_serves_a_detector_that_bends(source):
    image, truth = overexposed()
    image = np.where(image > LEVEL, LEVEL * (1 + 0.02 * np.log(image.clip(LEVEL) / LEVEL)), image)
    level, data = {
        "setting": (LEVEL, image),
        "quantity": (LEVEL / 1000 * u.kJy, image * u.Jy),
        "header": (None, fits.PrimaryHDU(image, fits.Header({"SATURATE": LEVEL}))),
        "meta": (None, NDData(image, meta={"SATURATE": LEVEL})),
    }[source]
    table = MatchedFinder(saturation=level)(data)
    table["flux"] = np.asarray(table["flux"])
    check(table, truth)


@pytest.mark.parametrize("claim", [LEVEL, -5, "none", True])
def test_a_header_that_the_stars_refute(claim):
    image, truth = overexposed()
    rows = exactly(MatchedFinder()(NDData(image, meta={"SATURATE": claim})), truth)
    assert not is_saturated(rows).any()


def test_infinity_turns_it_off():
    image = overexposed()[0].clip(max=LEVEL)
    assert not is_saturated(MatchedFinder(saturation=np.inf)(image)).any()


@pytest.mark.parametrize("shape", [(600,), SHAPE, (48, 48, 48)], ids=len)
def test_a_stated_level_counts_for_any_profile_and_dimension(shape):
    position = np.divide(shape, 2) + 0.3
    image = (stars(position, 1000, 4, shape) + noise(shape)).clip(max=300)
    finder = MatchedFinder(profile=GaussianProfile(4), ndim=len(shape), saturation=300)
    (row,) = exactly(finder(image), position)
    assert row["flags"] & SourceFlag.SATURATED
    assert row["flux"] == pytest.approx(star_flux(1000, 4, len(shape)), rel=0.03)


def test_one_band_that_saturates():
    image, _ = overexposed()
    bands = [image.clip(max=LEVEL), 0.01 * (image - noise()) + noise(seed=3)]
    distances, rows = nearest(MatchedFinder(sed=[1, 0.01])(bands), GIANTS)
    assert distances.max() < 0.3
    assert is_saturated(rows).all()


@pytest.mark.parametrize("recentres", [False, True])
def test_given_positions(recentres):
    image, truth = overexposed()
    image = bled(image, LEVEL)
    table = (
        MatchedFinder(xycoords=truth)(image) if recentres else MatchedFinder().measure(image, truth)
    )
    check(table, truth)


@pytest.mark.parametrize("offset", [0, 0.5])
def test_equal_stars_are_not_saturated(offset):
    truth = np.rint(ordinary_stars()[1]) + offset
    for image in (stars(truth, 1e4), np.rint(stars(truth, 1e4) + noise())):
        assert not is_saturated(exactly(MatchedFinder(10, 3)(image), truth)).any()


@pytest.mark.parametrize("seed", range(3))
def test_counts_that_have_wrapped_around(seed):
    image, truth = overexposed(seed=seed)
    check(MatchedFinder()(np.rint(30 * image + 1000) % 65536 / 30), truth)


def test_the_soft_tops_of_a_photograph():
    image, truth = overexposed()
    sky = noise()
    table = MatchedFinder()(LEVEL / 4 * np.tanh((image - sky) / (LEVEL / 4)) + sky)
    distances, rows = nearest(table, truth)
    assert distances.max() < 0.5
    assert is_saturated(rows)[:4].all()
    assert is_saturated(table).sum() == 4


def test_a_clip_that_a_few_pixels_exceed():
    image, truth = overexposed()
    image = image.clip(max=LEVEL)
    image[96, 177], image[193, 208] = 1.01 * LEVEL, 1.02 * LEVEL
    check(MatchedFinder()(image), truth)


def test_a_dark_diffraction_ring_is_no_overwritten_core():
    def ringed(r):
        return np.exp2(-(r**2)) + 0.1 * np.exp2(-2 * (r - 3.5) ** 2)

    image = draw(ringed, grid(32), np.geomspace(300, 3e4, 64)) + noise()
    assert not is_saturated(MatchedFinder()(image)).any()


def test_a_clip_that_subtracting_the_sky_has_tilted():
    giant = draw(winged(), GIANTS[2], 10 * LEVEL)
    image = (ordinary_stars(giant > 20, 5)[0] + giant).clip(max=LEVEL) - 0.1 * np.arange(SHAPE[1])
    table = MatchedFinder()(image)
    exactly(table[is_saturated(table)], GIANTS[2])
