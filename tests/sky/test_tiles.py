"""The tiles of the sphere, and the compiled routine that fills them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sky_fields import pixel_vectors, spiral, vectors

from saf_photutils.engine import spread_samples
from saf_photutils.sky.healpix import Grid
from saf_photutils.sky.resampling import Resampling
from saf_photutils.sky.tiles import flat_wcs, sky_tiles

PLACES = vectors(spiral(3000))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(2e-4, 0.01), st.integers(5, 40))
def test_one_core_holds_each_place_with_its_halo_around_it(pixel, halo):
    owners = np.zeros(len(PLACES))
    for tile in sky_tiles(pixel, halo):
        is_own = tile.depth(PLACES) >= 0
        positions = tile.to_pixels(PLACES[is_own].T)
        assert np.all(np.minimum(positions, tile.side - 1 - positions) >= halo - 1)
        assert_allclose(tile.to_vectors(positions), PLACES[is_own], atol=1e-9)
        owners += is_own
    assert np.all(owners == 1)


@pytest.mark.parametrize("number", [0, 5, 50, -1])
def test_the_projection_is_wcslibs(number):
    tile, positions = sky_tiles(0.004, 20)[number], np.array([[0.0, 3], [70, 20], [140, 150]])
    expected = flat_wcs(tile.pixel, tile.side, tile.centre).pixel_to_world(*positions.T[::-1])
    assert_allclose(tile.to_vectors(positions), vectors(expected), atol=1e-9)


@pytest.mark.parametrize("nside", [8, 128])
def test_a_tile_reads_every_pixel_that_it_sees(nside):
    grid, directions = Grid(nside), pixel_vectors(nside).T
    resampling = Resampling(grid, 3 * grid.resolution, is_counts=False)
    for tile in sky_tiles(resampling.pixel, 20)[::7]:
        cells = resampling.cells(tile)
        seen = np.flatnonzero(tile.sees(directions, tile.pixel / 2))
        assert np.isin(seen, grid.within(cells)).all()
        lower, upper = grid.spans(cells, is_nested=False)
        rings = grid.in_ring_order(grid.within(cells)).reshape(len(cells), -1).T
        assert np.all((rings >= lower) & (rings < upper))


def test_samples_are_spread_as_a_dense_sum_spreads_them():
    rng, grid = np.random.default_rng(0), np.zeros((20, 30, 2))
    points, values = rng.uniform(2, 17, (200, 2)), rng.normal(size=(200, 2))
    outside = [[1.9, 5], [5, 27.1], [np.nan, 5], [1e30, -np.inf]]
    spread_samples(grid, np.vstack([points, outside]), np.vstack([values, np.ones((4, 2))]), 0.55)
    squares = np.square(np.indices((20, 30)).T[..., np.newaxis, :] - points).sum(axis=-1)
    expected = np.exp(-squares / (2 * 0.55**2)) @ values / (2 * np.pi * 0.55**2)
    assert_allclose(grid, expected.swapaxes(0, 1), atol=1e-4)
    with pytest.raises(TypeError, match="values"):
        spread_samples(grid, points, values[:-1], 0.55)
