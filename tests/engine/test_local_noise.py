"""The compiled noise at a source, against closed forms on simple meshes."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from saf_photutils.engine.core.levels import CLOUDLESS, LocalNoise
from saf_photutils.engine.core.meshes import Mesh

ANGLES = np.arange(8) * np.pi / 4
RING = np.transpose([np.sin(ANGLES), np.cos(ANGLES)])
CENTRE = np.array([[100.0, 100.0]])


def mesh(sigma, slope=0.0):
    """Return a mesh that is `sigma` at the centre, and rises by `slope` for each column."""
    return Mesh(sigma + slope * np.array([[-100, 100], [-100, 100]]), (0, 0), 200)


def filtered(fwhm, levels, response=1.0):
    return SimpleNamespace(
        fwhm=fwhm, levels=levels, cloud_response=response, expected=mesh(1), coverage=mesh(1)
    )


@given(st.floats(1, 30), st.floats(-2, 2))
def test_a_power_law_of_the_width_is_exact_between_the_maps_and_flat_beyond(width, power):
    maps = [filtered(fwhm, mesh(fwhm ** (power / 2))) for fwhm in (2.0, 5.0, 12.0)]
    level, cloud, variance = LocalNoise(maps, RING).at(CENTRE, np.array([width]))
    assert_allclose([level, variance], np.clip(width, 2, 12) ** power, rtol=1e-5)
    assert cloud == 0


def test_what_exceeds_the_pixels_scatter_is_a_cloud():
    excesses = np.array([-0.2, 1.0, 4.0])
    found = [
        LocalNoise([filtered(3.0, mesh(np.sqrt(CLOUDLESS + excess)), 2.0)], RING, mesh(1)).at(
            CENTRE, np.array([3.0])
        )
        for excess in excesses
    ]
    levels, clouds, variances = np.hstack(found)
    assert_allclose(variances, CLOUDLESS + excesses, rtol=1e-5)
    assert_allclose(levels, CLOUDLESS + np.minimum(excesses, 0), rtol=1e-5)
    assert_allclose(clouds, 1.15 * np.maximum(excesses, 0) / 2, rtol=1e-5)


@given(st.floats(0, 10), st.floats(-0.01, 0.01))
def test_the_noise_around_a_source_is_the_second_highest_on_its_ring(sigma, slope):
    noise = LocalNoise([filtered(3.0, mesh(2, slope))], RING)
    variance = noise.at(CENTRE, np.array([3.0]), np.array([sigma]))[2]
    on_ring = (2 + slope * (6 * 3.0 + 3 * sigma) * RING[:, 1]) ** 2
    assert_allclose(variance, np.sort(on_ring)[-2], rtol=1e-5)


def test_counts_have_their_rate_as_the_level():
    noise = LocalNoise([filtered(3.0, mesh(1))], RING, rate=mesh(7, 0.01))
    assert_allclose(noise.at(CENTRE + 50, np.array([3.0])).ravel(), [7.5, 0, 1], rtol=1e-6)


def test_too_few_widths_are_refused():
    with pytest.raises(TypeError, match="a width"):
        LocalNoise([filtered(3.0, mesh(1))], RING).at(np.zeros((2, 2)), np.ones(1))
