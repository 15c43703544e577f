"""The compiled filter, peak finder and sums, against plain numpy and scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scenes import noise
from scipy import ndimage

from saf_photutils.engine.core.filters import filter_blocks, find_extrema
from saf_photutils.engine.core.meshes import Mesh, block_sums, smoothed
from saf_photutils.engine.model.separable import Products

sides = st.integers(12, 70)


@given(sides, st.one_of(sides, st.just(1200)), st.integers(1, 3), st.integers(1, 3))
def test_a_separable_filter_is_a_correlation(height, width, rank, stride):
    image = noise((height, width)).astype(np.float32)
    across, along = noise((2, rank, 9), 1).astype(np.float32)
    expected = ndimage.correlate(image, across.T @ along)[4:-4:stride, 4:-4:stride]
    values = np.empty((1, *expected.shape), np.float32)
    filter_blocks(image[None, None], 2, [Products(across, along)], (0, 4, 4), stride, 32, values)
    assert_allclose(values[0], expected, atol=1e-4)


def test_a_kernel_may_not_pass_the_edge():
    image, terms = np.zeros((1, 1, 20, 20), np.float32), np.ones((2, 1, 9), np.float32)
    with pytest.raises(TypeError, match="edge"):
        filter_blocks(image, 2, [Products(*terms)], (0, 4, 4), 1, 32, image[0, :, :13, :12].copy())


@given(sides, sides, st.integers(0, 99))
def test_extrema_are_those_of_a_maximum_filter(height, width, seed):
    values = noise((1, height, width), seed).astype(np.float32)
    limits = np.full((2, 1, (height + 31) // 32, (width + 31) // 32), 1.5, np.float32)
    found = find_extrema(values, limits, 32)
    for sign in (-1, 1):
        signed = sign * values
        peaks = np.argwhere((signed == ndimage.maximum_filter(signed, 3)) & (signed > 1.5))
        pixels = np.rint(found[sign * found[:, 3] > 0, :3])
        assert_array_equal(np.unique(pixels, axis=0), peaks)


@given(st.integers(1, 5), st.integers(0, 99))
def test_clipped_sums_skip_gaps(side, seed):
    samples = noise((1, 6 * side, 4 * side), seed).astype(np.float32)
    samples[samples > 1.5] = np.nan
    sums, counts = block_sums(samples, side, 3, limits=np.full((1, 6, 4), 0.8, np.float32))
    cells = np.minimum(np.abs(samples), 0.8).reshape(6, side, 4, side)
    assert_allclose(sums[0], np.nansum(cells, axis=(1, 3)), atol=1e-4)
    assert_array_equal(counts[0], np.isfinite(cells).sum(axis=(1, 3)))


shapes = st.lists(st.integers(1, 9), min_size=1, max_size=3)


@given(shapes, st.integers(1, 4), st.integers(0, 3))
def test_block_sums_are_numpys(shape, side, skipped):
    planes = expected = noise((2, *shape))
    for axis, size in enumerate(shape, 1):
        starts = np.arange(-(skipped % side), size, side).clip(0)
        expected = np.add.reduceat(expected, starts, axis)
    found = block_sums(planes, side, len(shape), [skipped % side] * len(shape))
    assert_allclose(found, expected, atol=1e-4)


@given(shapes, st.integers(0, 6), st.booleans())
def test_smoothing_is_a_correlation_along_each_axis(shape, radius, repeats_edges):
    planes = expected = noise((2, *shape))
    taps, mode = noise((2 * radius + 1,), 1) / 3, "nearest" if repeats_edges else "constant"
    for axis in range(len(shape)):
        expected = ndimage.correlate1d(expected, taps, axis + 1, mode=mode)
    assert_allclose(smoothed(planes, taps, len(shape), repeats_edges), expected, atol=1e-4)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.integers(0, 99))
def test_a_mesh_interpolates_as_scipy_does(shape, seed):
    rng, ndim = np.random.default_rng(seed), len(shape)
    mesh = Mesh(noise(shape, seed), rng.uniform(-3, 3, ndim), 4)
    axes = [rng.uniform(-8, 30, 3 + axis) for axis in range(ndim)]
    positions = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, ndim)
    indices = (positions - mesh.origin).T / 4
    expected = ndimage.map_coordinates(mesh.values, indices, order=1, mode="nearest")
    assert_allclose(mesh.at(positions), expected, atol=1e-5)
    assert_allclose(mesh.on_grid(axes).ravel(), expected, atol=1e-5)
