"""Clusters in several bands, behind foregrounds."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import designed_finders, exactly, grid, noise, red_noise, star_flux, stars

from saf_photutils import GaussianProfile, MatchedFinder, thermal_sz

pytestmark = designed_finders
SHAPE = (192, 192)
TRUTH = grid(96, SHAPE)
SED = thermal_sz([100, 143, 217, 353] * u.GHz, "uK")
BEAMS = [4.0, 3.0, 2.5, 2.5]
WIDTH, COMPTON_Y = 4.0, 2e-5


def sky(foreground=10):
    """Return clusters on white noise, and on a red field that is the same in every band."""
    bands = []
    for band, (signal, beam) in enumerate(zip(SED.value, BEAMS, strict=True)):
        seen = np.hypot(WIDTH, beam)
        clusters = stars(TRUTH, COMPTON_Y * signal * (WIDTH / seen) ** 2, seen, SHAPE)
        bands.append(clusters + foreground * red_noise(SHAPE, 3) + noise(SHAPE, band))
    return np.array(bands)


def make(cls, bands=slice(None)):
    return cls(profile=GaussianProfile(WIDTH), psf=np.array(BEAMS)[bands], sed=SED[bands])


def test_compton_y_behind_a_foreground(cls):
    data = sky() * u.uK
    result = make(cls).analyze(data)
    rows = exactly(result.catalog, TRUTH)
    assert rows["amplitude"].unit == u.one
    assert_allclose(rows["amplitude"], COMPTON_Y, rtol=0.03)
    assert np.all(np.abs(rows["amplitude"] - COMPTON_Y) < 4 * rows["amplitude_err"])
    assert result.model.data.shape == result.residual.data.shape == data.shape
    assert result.snr.data.shape == SHAPE
    assert len(result.artifacts) == 0
    for band, signal in enumerate(SED, 1):
        miss = rows[f"band_flux_{band}"] - star_flux(COMPTON_Y, WIDTH) * signal
        assert np.all(np.abs(miss) < 4 * rows[f"band_flux_{band}_err"])
    # The foreground is over ten times the noise, and must cancel nearly as if it were not there.
    clean = exactly(make(cls)(sky(0) * u.uK), TRUTH)
    assert np.all(rows["amplitude_err"] < 1.5 * clean["amplitude_err"])


def test_a_sequence_of_bands_in_other_units(cls):
    data = sky() * u.uK
    table = make(cls)([data[0].to(u.mK), data[1], data[2].to(u.K), data[3]])
    assert_allclose(table["amplitude"], make(cls)(data)["amplitude"], rtol=1e-3)


def test_a_mask_for_each_band(cls):
    data, mask = sky(), np.zeros((4, *SHAPE), bool)
    x, y = np.rint(TRUTH[0]).astype(int)
    mask[0, y : y + 2, x + 2 : x + 4] = mask[2, 85:105, 20:170] = True
    data[mask] = 1e6
    rows = exactly(make(cls)(data, list(mask)), TRUTH)
    assert_allclose(rows["amplitude"], COMPTON_Y, rtol=0.05)


def test_a_repeated_band_adds_nothing(cls):
    data, repeated = sky(), [0, 1, 2, 3, 3]
    rows = exactly(make(cls, repeated)(data[repeated]), TRUTH)
    assert_allclose(rows["amplitude"], COMPTON_Y, rtol=0.03)
    assert_allclose(rows["snr"], exactly(make(cls)(data), TRUTH)["snr"], rtol=0.15)


every_foreign_kind = pytest.mark.parametrize(
    "colours", [[1, 0.5, 0.3, 0.2], [0.02, 0.05, 0.2, 1]], ids=["radio", "dusty"]
)


def point(at, flux, colours):
    pairs = zip(colours, BEAMS, strict=True)
    return [stars(at, flux * c / star_flux(1, beam), beam, SHAPE) for c, beam in pairs]


@every_foreign_kind
def test_a_foreign_point_source_is_an_artifact_and_no_cluster(cls, colours):
    result = make(cls).analyze(sky() + point((96.3, 95.5), 5e4, colours))
    assert_allclose(exactly(result.catalog, TRUTH)["amplitude"], COMPTON_Y, rtol=0.05)
    (aside,) = result.artifacts
    assert aside.colnames == ["x", "y", "n_pixels", "snr", "kind"]
    assert_allclose([aside["x"], aside["y"]], [96.3, 95.5], atol=0.1)
    assert (aside["kind"], aside["snr"] > 100, aside["n_pixels"] > 20) == ("foreign", True, True)


@every_foreign_kind
@pytest.mark.parametrize("offset", [0, 6])
def test_a_foreign_point_source_hides_no_cluster(cls, colours, offset):
    result = make(cls).analyze(sky() + point(TRUTH[0] + (offset, 0), 2e3, colours))
    rows = exactly(result.catalog, TRUTH, 0.7)
    assert np.all(np.abs(rows["amplitude"] - COMPTON_Y) < 4 * rows["amplitude_err"])
    assert rows["snr"].min() > 6
    if cls is MatchedFinder:  # the other filters cannot down-weight the point source's pixels
        assert np.all(rows["amplitude_err"] < 0.3 * COMPTON_Y)
    assert len(result.artifacts) == 1


def test_bands_on_different_grids(cls):
    with pytest.raises(ValueError, match="reproject"):
        make(cls, [0, 1])([noise((64, 64)), noise((32, 32))])
