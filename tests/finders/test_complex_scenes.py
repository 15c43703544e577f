"""Scenes in which one source's light or misfit could change the rows of others, or its own."""

import numpy as np
import pytest
from ellipses import Galaxy, draw_galaxies, sky
from numpy.testing import assert_allclose
from scenes import SHAPE, draw, exactly, grid, nearest, noise, star_flux, stars, xy
from scipy import fft, ndimage

from saf_photutils import MatchedFinder, SourceFlag

CENTRE = np.array([128.3, 127.6])


def ring(radius, count, turn=0.3):
    angles = turn + 2 * np.pi * np.arange(count) / count
    return CENTRE + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def test_small_galaxies_on_a_giant_keep_their_sizes_and_fluxes():
    places = ring(34, 5)
    small = [Galaxy(*at, 3e3, 3, 0.7, 40 * i, 1) for i, at in enumerate(places)]
    image = draw_galaxies([Galaxy(*CENTRE, 2e5, 30, 0.8, 20, 4), *small], SHAPE) + noise()
    rows = exactly(MatchedFinder(psf=3.0)(image), np.vstack([places, CENTRE]), 0.5)[:-1]
    assert np.all(rows["flags"] & SourceFlag.EXTENDED)
    assert_allclose(rows["total_flux"], 3e3, rtol=0.2)


def test_faint_sources_are_resolved_where_the_bright_ones_are():
    truth = grid(28)
    peaks = np.where(np.arange(len(truth)) % 3, 14.0, 200.0)
    smooth = ndimage.gaussian_filter(noise(), 4 / 2.355, mode="wrap")
    image = stars(truth, peaks, 4.6) + smooth / smooth.std() + noise(seed=1) / 100
    rows = nearest(MatchedFinder(fwhm=4, refine_psf=False)(image), truth)[1]
    ratios = rows["total_flux"] / star_flux(peaks, 4.6)
    assert np.median(ratios[peaks < 100]) == pytest.approx(1, abs=0.1)


def test_waves_that_the_noise_lacks_are_not_trusted():
    # An interferometer has no short spacings, and a restored source has a share of them.
    q, truth = np.hypot(*np.ix_(*[fft.fftfreq(n) for n in SHAPE])), grid(40)
    power = np.exp(-np.square(2 * np.pi * q * 4 / 2.355) / 2) * ((q > 0.05) & (q < 0.25))
    ripples = fft.ifft2(fft.fft2(noise()) * np.sqrt(power)).real
    dirty = fft.ifft2(fft.fft2(stars(truth, 3, 4)) * (q > 0.05)).real
    image = stars(truth, 9, 4) + dirty + ripples / ripples.std()
    rows = exactly(MatchedFinder(fwhm=4, refine_psf=False)(image), truth, 1)
    assert np.mean(np.square((rows["amplitude"] - 12) / rows["amplitude_err"])) < 1.7**2


def test_the_flat_topped_stars_of_a_photograph_get_one_row_each():
    truth = grid(30)
    peaks = np.random.default_rng(0).permutation(np.geomspace(8, 200, len(truth)))
    image = 25 * np.tanh(stars(truth, peaks) / 25) + noise()
    exactly(MatchedFinder(fwhm=3, saturation=np.inf)(image), truth, 1.0)


def test_stars_in_a_bright_halo_keep_their_rows():
    truth = ring(38, 9)
    halo = draw(lambda r: (1 + (r / 12) ** 2) ** -1.5, CENTRE, 600)
    table = MatchedFinder(psf=3.0)(halo + stars(truth, 12) + noise())
    distances, rows = nearest(table, truth)
    assert distances.max() < 0.7
    assert rows["snr"].min() > 10


def test_a_giant_that_no_profile_fits_hides_no_stars():
    y, x = np.indices(SHAPE) - CENTRE[::-1, None, None]
    radii, truth = np.hypot(x, y), np.vstack([ring(28, 5), ring(45, 9)])
    spiral = 150 * np.exp(-radii / 25) * (1 + 0.4 * np.cos(2 * np.arctan2(y, x) + radii / 9))
    table = MatchedFinder(psf=3.0)(ndimage.gaussian_filter(spiral, 3) + stars(truth, 25) + noise())
    assert nearest(table, truth)[0].max() < 1


def test_a_nucleus_and_its_disc_share_a_row_with_the_flux_of_both():
    image = draw_galaxies([Galaxy(*CENTRE, 2e4, 9, 0.7, 30, 1)], SHAPE) + stars(CENTRE, 400)
    result = MatchedFinder(psf=3.0).analyze(image + noise())
    (row,) = exactly(result.catalog, [CENTRE])
    assert row["total_flux"] == pytest.approx(2e4 + star_flux(400), rel=0.05)
    assert np.abs(ndimage.gaussian_filter(result.model.data - image, 2)).max() < 2


def test_a_noisy_rim_with_no_weight_map_gives_few_rows():
    radii = np.hypot(*(np.indices(SHAPE) - 128))
    truth, deviations = grid(45), 1 + 3 * np.exp(np.minimum(radii - 120, 0) / 2.5)
    truth = truth[np.hypot(*(truth - 128).T) < 100]
    image = np.where(radii < 120, stars(truth, 20) + deviations * noise(), np.nan)
    table = MatchedFinder(psf=3.0)(image)
    assert nearest(table, truth)[0].max() < 0.5
    assert len(table) <= len(truth) + 2


def test_rounding_does_not_unmask_a_painted_out_region():
    image = np.rint(30 * (stars(grid(40), 15) + sky("white", SHAPE, 0)))
    image[60:130, :50] = 12
    plain, rounded = (MatchedFinder(fwhm=3)(image + e * noise(seed=5)) for e in (0, 1e-5))
    assert_allclose(xy(rounded), xy(plain), atol=0.01)
    assert_allclose(rounded["flux_err"], plain["flux_err"], rtol=0.01)
