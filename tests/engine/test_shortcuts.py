"""The engine's fast paths, against slow and obvious ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scenes import background, every_finder, exactly, grid, noise, stars
from scipy import signal, stats

from saf_photutils import MatchedFinder, ScaleAdaptiveFinder
from saf_photutils.engine.core import Canvas, Scene, fill_with_sky, shrunk_levels
from saf_photutils.engine.noise.poisson import poisson_significance, tilted_sums
from saf_photutils.filters import bank


def canvas_of(image, margin):
    planes = image.astype(np.float32).reshape(1, *[1] * (3 - image.ndim), *image.shape)
    reach = margin * (np.arange(3) >= 3 - image.ndim)
    trusted = [reach.tolist(), (planes.shape[1:] - reach).tolist()]
    return Canvas(planes, image.ndim, trusted, [[0, 0, 0], planes.shape[1:]], np.eye(3)), planes


def assert_swept_as_correlated(finder, image):
    plan = finder.analyze(
        image + stars([np.array(image.shape) / 2], shape=image.shape)
    )._search.plan
    image, margin = image / plan.calibration.units[0], plan.bank.margin
    scene = Scene(canvas_of(image, margin)[0], plan.design, [0, 0, 0])
    scene.refresh()
    design, sweep = plan.design.sweeps[0], scene.sweeps[0]
    exact = signal.correlate(image, design.kernel.values[0], "same")
    firsts = sweep.first_pixels[0][-image.ndim :]
    exact = exact[tuple(slice(first, -margin, design.stride) for first in firsts)]
    assert np.std(sweep.filtered.reshape(exact.shape) - exact) < 0.06 * exact.std()


@every_finder
@pytest.mark.parametrize("fwhm", [2, 3.5, 9])
@pytest.mark.parametrize("kind", ["white", "cirrus", "striped"])
def test_separable_products_filter_as_their_kernel_does(cls, fwhm, kind):
    assert_swept_as_correlated(cls(fwhm=fwhm), background(kind))


@pytest.mark.parametrize("shape", [(4000,), (48, 44, 52)], ids=["1D", "3D"])
def test_separable_products_in_other_dimensions(shape):
    assert_swept_as_correlated(MatchedFinder(fwhm=3, ndim=len(shape)), noise(shape))


@given(st.integers(1, 60), st.integers(1, 40), st.sampled_from([1, 3, 5, 27]))
def test_a_well_measured_mesh_is_smoothed_by_a_triangle(rows, columns, width):
    logs, triangle = noise((rows, columns)), np.convolve(*[np.ones(width)] * 2)
    sums, weights = (
        signal.convolve2d(plane, np.outer(triangle, triangle))[
            width - 1 : width - 1 + rows, width - 1 : width - 1 + columns
        ]
        for plane in (logs, np.ones_like(logs))
    )
    counts = np.full((1, rows, columns), 1e18)
    levels = shrunk_levels(np.exp(logs)[None], counts, 0, [width], [np.inf], 0)
    assert_allclose(np.log(levels[0]), sums / weights, atol=1e-5)


@given(st.floats(-1, 1), st.floats(-1, 1), st.integers(0, 60), st.integers(0, 60))
def test_a_gap_in_a_slope_is_filled_with_the_slope(along_y, along_x, top, left):
    y, x = np.indices((70, 70))
    plane, missing = along_y * y + along_x * x, np.zeros((1, 1, 70, 70), bool)
    missing[..., top : top + 6, left : left + 6] = True
    canvas, planes = canvas_of(np.where(missing[0, 0], 0, plane), 5)
    canvas.set_gaps(missing, True)
    fill_with_sky(canvas, 8)
    assert_allclose(planes[0, 0], plane, atol=0.2 * np.hypot(along_y, along_x) * 8 + 1e-4)


@pytest.mark.parametrize("level", [0.02, 0.3, 5])
def test_the_poisson_tail(level):
    # With integer weights, the exact distribution is the inverse FFT of its characteristic
    # function.
    weights = np.rint(stars([(7, 7)], 200, shape=(15, 15)) - 9)
    size = 2**17
    phases = 2j * np.pi * np.arange(size // 2 + 1) / size
    values, counts = np.unique(weights, return_counts=True)
    chances = np.fft.irfft(np.exp(level * np.expm1(-np.outer(phases, values)) @ counts))
    exact = stats.norm.isf(np.cumsum(chances[size // 2 : 0 : -1])[::-1])
    ratios = (np.arange(1, size // 2 + 1) - level * weights.sum()) / np.sqrt(
        level * np.sum(weights**2)
    )
    tail = (exact > 3) & (exact < 6)
    found = poisson_significance(ratios[tail], level, tilted_sums(weights))
    assert_allclose(found, exact[tail], atol=0.12)


@pytest.mark.parametrize("cls", [MatchedFinder, ScaleAdaptiveFinder])
def test_sweeping_a_few_scales_finds_what_sweeping_all_does(cls, monkeypatch):
    truth = grid(50)
    widths = np.geomspace(2.2, 7, len(truth))
    image = noise() + sum(stars(at, 22 / w, w) for at, w in zip(truth, widths, strict=True))
    finder = cls(fwhm=3, scales=np.geomspace(2, 8, 10), n_sigma=6)
    few = exactly(finder(image), truth, within=1.5)
    monkeypatch.setattr(bank, "SWEPT_STEP", 1.0)
    monkeypatch.setattr(bank, "_LARGEST_KEPT", 0)
    result = finder.analyze(image)
    assert len(result._search.plan.bank.swept) == 10
    every = exactly(result.catalog, truth, within=1.5)
    assert_allclose(few["snr"], every["snr"], rtol=0.03)
    assert np.all(np.abs(few["flux"] - every["flux"]) < 0.3 * every["flux_err"])
