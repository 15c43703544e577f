"""Every kind of defect at once, and across the seams between tiles."""

import dask.array as da
import numpy as np
import pytest
from defects import bled, cosmic_rays, kinds, ordinary_stars, raw_frame, trail, winged
from numpy.testing import assert_array_equal
from scenes import assert_same, draw, exactly, noise, sky_wcs

from saf_photutils import MatchedFinder

SHAPE = (200, 2400)
GIANT = (803.4, 60.3)


@pytest.fixture(scope="module")
def frame():
    """Three tiles, with seams at x = 800 and 1600."""
    defects = trail((1200, 130), 2, 12, shape=SHAPE) + cosmic_rays(
        80, 10, np.random.default_rng(2), SHAPE
    )
    defects[20, 1590:1610] += 80
    defects[:, 2000] += 30
    giant = draw(winged(), GIANT, 6e4, SHAPE)
    image, truth = ordinary_stars(defects + giant > 8, 6, shape=SHAPE, step=40)
    image = bled(image + defects + giant + 5 * (np.arange(SHAPE[0]) >= 180)[:, None], 2000)
    image.flags.writeable = False
    return image, np.r_[[GIANT], truth], MatchedFinder(workers=1).analyze(image, wcs=sky_wcs())


def test_only_the_stars_have_rows(frame):
    _, truth, result = frame
    exactly(result.catalog, truth, 0.5)
    assert kinds(result) == {"pixel", "cosmic_ray", "line", "bleed", "step"}


def test_an_artifact_on_a_seam_is_listed_once(frame):
    artifacts = frame[2].artifacts
    assert [np.sum(artifacts["kind"] == kind) for kind in ("line", "step")] == [2, 1]
    (ray,) = artifacts[np.hypot(artifacts["x"] - 1600, artifacts["y"] - 20) < 8]
    assert ray["n_pixels"] >= 20


def test_the_mask_holds_the_listed_pixels(frame):
    result = frame[2]
    mask = result.artifact_mask
    assert (mask.data.dtype, mask.data.shape, mask.wcs is None) == (bool, SHAPE, False)
    assert 0.95 < mask.data.sum() / result.artifacts["n_pixels"].sum() <= 1


def test_the_significance_map_is_free_of_them(frame):
    _, _, result = frame
    assert np.isfinite(result.snr.data).all()
    assert np.quantile(result.snr.data[result.artifact_mask.data], 0.9) < 3
    assert result.snr.data[60, 803] > 100


def test_threads_and_chunks_change_nothing(frame):
    image, _, result = frame
    lazy = MatchedFinder(workers=2).analyze(da.from_array(image, (70, 500)), wcs=sky_wcs())
    assert_same(lazy.catalog, result.catalog)
    assert_same(lazy.artifacts, result.artifacts)
    assert_array_equal(lazy.artifact_mask.data.compute(), result.artifact_mask.data)


@pytest.fixture(scope="module")
def whole_numbers():
    rng = np.random.default_rng(4)
    light = 18 * (ordinary_stars()[0] + draw(winged(), (70.3, 150.6), 3e4))
    image = np.rint(raw_frame(light + 400, rng))
    return image, MatchedFinder().analyze(image).artifact_mask.data


@pytest.mark.parametrize(
    ("change", "back"),
    [
        (np.transpose, np.transpose),
        (np.flip, np.flip),
        (lambda image: image[5:, 3:], lambda mask: np.pad(mask, ((5, 0), (3, 0)))),
        (lambda image: 3.7e-5 * image, np.asarray),
        (lambda image: image + 2.0 * np.arange(256), np.asarray),
        (lambda image: image + 1e-5 * noise(), np.asarray),
    ],
    ids=["transpose", "flip", "trim", "unit", "plane", "noise"],
)
def test_what_is_set_aside_is_steady(whole_numbers, change, back):
    image, mask = whole_numbers
    other = back(MatchedFinder().analyze(change(image)).artifact_mask.data)
    assert np.count_nonzero((other != mask)[8:, 8:]) < 0.05 * mask.sum()
