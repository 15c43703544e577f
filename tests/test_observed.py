"""The finders on observed images, against published catalogues and DAOStarFinder."""

import numpy as np
import observed_fields as fields
import pytest
import untuned
from astropy.io import fits
from scenes import grid, nearest, stars
from sky_fields import Y_BEAM, psz2_on_sphere

from saf_photutils import MatchedFinder, ScaleAdaptiveFinder

# The shallower observation, in which a single count beside a chip gap matters most.
OBSERVATION = fields.XMM_OBSERVATIONS[0]


@pytest.fixture(scope="module")
def xmm(observed):
    return fields.xmm(observed, OBSERVATION)


def test_glimpse_stars_are_recovered(observed):
    assert fields.spitzer(observed, ScaleAdaptiveFinder)["GLIMPSE stars"] >= 218


def test_m67_agrees_with_daostarfinder(observed):
    shares = fields.m67(observed)
    assert shares["DAOStarFinder's stars found with threshold"] >= 0.90
    assert shares["DAOStarFinder's stars found with n_sigma=5"] >= 0.97
    assert shares["Our rows that DAOStarFinder finds with no cuts"] >= 0.95


def test_radio_fluxes_agree_with_pybdsf(observed):
    found = fields.radio(observed)
    assert found["Found within half a beam"] == found["PyBDSF's sources"]
    assert found["Flux density over PyBDSF's"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("step", [24, 25])
def test_the_clumps_of_a_cloud_are_not_tiled_and_hide_no_stars(observed, step):
    cloud = np.squeeze(fits.getdata(observed / "gc_bolocam_gps.fits"))
    truth = grid(step, cloud.shape)
    truth = truth[np.abs(truth - 320).max(axis=1) < 240]
    table = MatchedFinder(fwhm=4.6)(cloud + stars(truth, 0.8, 4.6, cloud.shape))
    is_found = nearest(table, truth)[0] < 2
    assert is_found.mean() > 0.85
    assert len(table) - is_found.sum() < 300


def test_psz2_clusters_are_found_in_the_y_map(observed):
    found = fields.ymap(observed)
    assert found["PSZ2 clusters"] >= 15
    assert found["Other detections"] <= 2
    assert found["Sources on Coma"] == 1


def test_psz2_clusters_are_found_on_the_sphere(observed):
    found = psz2_on_sphere(observed, fields.cluster_finder(psf=Y_BEAM))
    assert found["PSZ2 clusters"] >= 13
    assert found["Other detections"] <= 3


def test_abell_907_is_one_extended_source(xmm):
    assert xmm["Offset from Abell 907 (″)"] <= 15
    assert xmm["Sources within 1′ of it"] == 1
    assert xmm["Its extent_snr"] > 5


def test_sources_beside_chip_gaps_are_real(xmm):
    assert xmm["Beside a gap, confirmed"] > 0
    assert xmm["Beside a gap, not confirmed"] == 0


def test_round_saturated_tops_have_one_row_at_their_centre(observed):
    is_round, rows, offsets = fields.m67_tops(observed)
    assert is_round.sum() >= 40
    assert np.all((rows == 1)[is_round] & (offsets < 1)[is_round])
    assert np.all(rows[~is_round] <= 2)


def test_an_untrimmed_frame(observed):
    result = fields.saao(observed)
    assert nearest(result.catalog, fields.SAAO_STARS)[0].max() < 3
    assert len(result.catalog) <= 8
    assert {"step", "cosmic_ray"} <= set(result.artifacts["kind"])


def test_the_smallest_third_of_the_images_need_no_settings(observed):
    labels = untuned.labels(observed)
    figures = [untuned.judged(label) for label in labels[: len(labels) // 3]]
    assert np.mean([each["is_plausible"] for each in figures]) >= 0.85
    assert np.mean([each["moved"] <= 0.05 for each in figures]) >= 0.7
