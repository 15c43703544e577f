"""Diffraction spikes of saturated stars give no false sources, and hide no stars beside them."""

import numpy as np
import pytest
from defects import bled, ordinary_stars, winged
from scenes import SHAPE, draw, exactly, nearest, noise
from scipy import ndimage

from saf_photutils import MatchedFinder, SourceFlag

FULL_WELL = 3000.0


def spikes(centre, degrees, count):
    """Return beaded spikes that fall as 1 / r², from 60 sigma at 15 pixels."""
    y, x = np.indices(SHAPE)
    offsets, light = x - centre[0] + 1j * (y - centre[1]), np.zeros(SHAPE)
    for angle in np.radians(degrees + np.arange(0, 180, 360 / count)):
        turned = offsets * np.exp(-1j * angle)
        along = 2 * 60 / (1 + (turned.real / 15) ** 2) * (1 + 0.4 * np.cos(turned.real / 1.5))
        light += along * np.exp(-2.77 * (turned.imag / 3) ** 2)
    return light


@pytest.mark.parametrize("centre", [(127.6, 130.2), (18.3, 120.5)])
@pytest.mark.parametrize(("degrees", "count"), [(0, 4), (23, 4), (45, 4), (10, 6)])
def test_a_saturated_star_with_spikes(centre, degrees, count):
    light = spikes(centre, degrees, count) + draw(winged(), [centre], [3e4], SHAPE, reach=100)
    image, truth = ordinary_stars(light > 1, 5)
    found = MatchedFinder()(bled(image + light, FULL_WELL))
    distances, rows = nearest(found, np.vstack([truth, centre]))
    assert distances.max() < 0.7
    # Unmodelled, the spikes give 50 to 100 detections. Their faint ends may still give one or two.
    others = found[~np.isin(found["id"], rows["id"])]
    assert len(others) <= 2
    assert np.all(others["snr"] < 7)
    assert np.count_nonzero(found["flags"] & SourceFlag.SATURATED) == 1


@pytest.mark.parametrize("zoom", [2, 4])
def test_several_wide_stars_share_their_spikes(zoom):
    centres = np.array([(64.3, 60.8), (190.1, 70.4), (70.6, 195.2), (185.5, 188.9)])
    light = sum(spikes(centre, 23, 4) for centre in centres) / 2
    light += draw(winged(), centres, [3e4] * 4, SHAPE, reach=100)
    image = ndimage.zoom(light, zoom, order=1, grid_mode=True, mode="nearest")
    found = MatchedFinder(fwhm=3.0 * zoom)((image + zoom * noise(image.shape)).clip(max=FULL_WELL))
    assert nearest(found, zoom * (centres + 0.5) - 0.5)[0].max() < 0.5 * zoom
    assert len(found) <= 3 * len(centres)


def test_neighbours_that_face_each_other_are_no_spike():
    places = np.array([[128, 128], [110, 128], [146, 128]])
    image, truth = ordinary_stars(draw(winged(), places, [1e3] * 3, SHAPE) > 1, 8)
    image += draw(winged(), places, [3e4, 300, 300], SHAPE, reach=100)
    exactly(MatchedFinder()(image.clip(max=FULL_WELL)), np.vstack([truth, places]), 0.5)
