"""Deprojection: signals with a given SED must add nothing to a source's amplitude."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import designed_finders, grid, noise, star_flux, stars

from saf_photutils import GaussianProfile, MatchedFinder, WaveletFinder

SHAPE = (128, 128)
SED, DUST, RADIO = np.array([[-2.0, -1, 1, 2], [0.2, 0.5, 2, 9], [4, 2, 1, 0.5]])
BEAMS = np.array([4.5, 3.5, 3, 3])
CENTRE = np.array([(64.3, 63.8)])
SOUGHT = {"profile": GaussianProfile(4), "psf": list(BEAMS), "sed": SED}
NOISE = np.array([noise(SHAPE, seed) for seed in range(4)])


def seen(colours, flux, width=0.0, at=CENTRE, shape=SHAPE, beams=BEAMS):
    widths = np.hypot(beams, width)
    pairs = zip(colours, widths, strict=True)
    return np.array([stars(at, c * flux / star_flux(1, w), w, shape) for c, w in pairs])


@designed_finders
@pytest.mark.parametrize("flux", [30, 3000])
@pytest.mark.parametrize(
    ("width", "offset"), [(0, 0), (4, 0), (0, 2.5)], ids=["point", "wide", "off"]
)
def test_a_contaminant_adds_nothing(cls, flux, width, offset):
    clean = NOISE + seen(SED, 400, 4)
    dirty = clean + seen(DUST, flux, width, CENTRE + offset) + seen(RADIO, flux)
    finder = cls(**SOUGHT, deproject=[DUST, RADIO])
    first, second = (finder.measure(bands, CENTRE)[0] for bands in (clean, dirty))
    assert abs(first["flux"] - 400) < 3 * first["flux_err"]
    assert abs(second["flux"] - first["flux"]) < 0.25 * first["flux_err"]


@designed_finders
def test_contaminants_of_two_colours_in_one_place_are_both_subtracted(cls):
    clean = NOISE + seen(SED, 400, 4)
    dirty = clean + seen(DUST, 10000) + seen(RADIO, 10000)
    finder = cls(**SOUGHT, deproject=[DUST, RADIO])
    first, second = (finder.measure(bands, CENTRE)[0] for bands in (clean, dirty))
    assert abs(second["flux"] - first["flux"]) < 0.05 * first["flux_err"]


def test_without_it_the_same_contaminant_does():
    finder, clean = MatchedFinder(**SOUGHT), NOISE + seen(SED, 400, 4)
    first, second = (finder.measure(b, CENTRE)[0] for b in (clean, clean + seen(DUST, 30, 4)))
    assert second["flux"] - first["flux"] > 5 * first["flux_err"]
    assert "DEPRKEPT" not in first.meta


def test_a_blind_search_lists_bright_contaminants_and_gives_them_no_row():
    bands = NOISE + seen(SED, 400, 4) + seen(DUST, 3000, at=[CENTRE[0], (30, 90)])
    result = MatchedFinder(**SOUGHT, deproject=[DUST], scales=[3, 6]).analyze(bands)
    (row,) = result.catalog
    assert abs(row["flux"] - 400) < 3 * row["flux_err"]
    assert_allclose([row[f"band_flux_{n}"] for n in (1, 4)], 400 * SED[[0, 3]], rtol=0.1)
    assert result.artifacts["kind"].tolist() == ["foreign"] * 2


def test_the_share_that_is_kept_is_the_sine_of_the_angle_between_the_colours():
    truth, beams, shape = grid(32), np.full(4, 3.0), (256, 256)
    bands = np.array([noise(shape, seed) for seed in range(4)])
    bands += seen(SED, 100, at=truth, shape=shape, beams=beams)
    plain, table = (MatchedFinder(psf=3, sed=SED, deproject=d)(bands) for d in (None, [1e9 * DUST]))
    sine = np.sqrt(1 - (SED @ DUST) ** 2 / (SED @ SED) / (DUST @ DUST))
    assert table.meta["DEPRKEPT"] == pytest.approx(sine, rel=0.03)
    assert np.median(table["snr"]) / np.median(plain["snr"]) == pytest.approx(sine, rel=0.04)
    assert np.std((table["flux"] - 100) / table["flux_err"]) == pytest.approx(1, abs=0.25)


def test_the_colours_are_in_the_first_bands_unit():
    clean, factors = NOISE + seen(SED, 400, 4), [1 * u.K, 1e3 * u.mK, 1 * u.K, 1e6 * u.uK]
    finder = MatchedFinder(**SOUGHT, deproject=[DUST * u.Jy])
    dirty = [band * factor for band, factor in zip(clean + seen(DUST, 30), factors, strict=True)]
    expected = finder.measure(clean, CENTRE)["flux"]
    assert_allclose(finder.measure(dirty, CENTRE)["flux"].to_value(u.K), expected, rtol=0.005)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"deproject": DUST}, TypeError, r"list of SEDs, such as \[dust\]"),
        ({"deproject": [DUST[:3]]}, ValueError, "needs 4 values"),
        ({"deproject": [DUST], "sed": None}, ValueError, "need several bands"),
        ({"deproject": [DUST, SED + DUST]}, ValueError, "nothing of the source"),
        ({"deproject": [DUST, 2 * DUST]}, ValueError, "combination of the others"),
        ({"deproject": [0 * DUST]}, ValueError, "not all zero"),
    ],
)
def test_mistakes_are_named(settings, error, message):
    with pytest.raises(error, match=message):
        MatchedFinder(psf=3, **{"sed": SED} | settings)
    with pytest.raises((TypeError, ValueError)):
        WaveletFinder(psf=3, **{"sed": SED} | settings)
