"""A raw night with known stars, from its files to light curves."""

import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import astropy.units as u
import nights
import numpy as np
import pytest
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import QTable
from astropy.timeseries import TimeSeries
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from matplotlib.figure import Figure
from nights import View, distances, moffat, shine

from saf_photutils import ExposureResult, MatchedFinder, find_in_exposures
from saf_photutils.engine import Scheduler
from saf_photutils.exposures.schedule import in_order

SIDE, SKY, N_BRIGHT = 176, 400, 24
# Each usable exposure's view, FWHM and transparency. The reference comes first.
EXPOSURES = {
    1: (View(), 3.0, 1.0),
    2: (View((6.3, -4.2), 2), 2.4, 0.9),
    4: (View((-5.5, 3.1), 181), 3.6, 0.6),
    6: (View((2, 7), 90, is_mirrored=True), 2.8, 1.0),
    7: (View((-3, -2), -20, 0.8), 2.6, 0.8),
    8: (View((4, 4)), 3.2, 0.95),
}
CHANGES = np.array([1, 1.2, 0.8, 1, 1.1, 0.9])


def sky_wcs():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [30, 40], [-3e-4, 3e-4]
    return wcs


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Every file has the same WCS, hot pixels, bad column and overscan. Star 3 varies."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("nuit_étoilée")
    stars = nights.spaced_stars(rng, SIDE, 48, 15, 14)
    error = nights.ideal_error(moffat(3.0), SKY)
    fluxes = error * np.r_[np.geomspace(600, 15, N_BRIGHT), np.full(len(stars) - N_BRIGHT, 4.0)]
    fluxes[-1] = 0.5 * error
    hot = (rng.random((SIDE, SIDE)) < 1e-3) * rng.lognormal(6, 1, (SIDE, SIDE))
    hot[:, 60] += 90
    lights = {0: shine(rng.uniform(0, SIDE, (30, 2)), 50 * error, moffat(3), SIDE), 5: 0}
    for change, (index, (view, fwhm, clear)) in zip(CHANGES, EXPOSURES.items(), strict=True):
        now = clear * fluxes * np.where(np.arange(len(stars)) == 3, change, 1)
        lights[index] = shine(view(stars, SIDE), now, moffat(fwhm, 0.9), SIDE)
    for index, light in lights.items():
        image = rng.poisson(light + hot + SKY) + nights.cosmic_rays(rng, SIDE, 8)
        image = np.hstack([image, rng.normal(0, 5, (SIDE, 12))]) + 1000
        header = sky_wcs().to_header()
        header["DATE-OBS"] = f"2024-03-01T20:0{index}:00-05:00"
        header.update(EXPTIME=40, AIRMASS=1 + index / 10, BUNIT="adu")
        if index == 8:
            header["MJD-OBS"] = 60371.123456
        fits.writeto(folder / f"{index}.fits", image.astype(np.uint16), header)
    (folder / "3.fits").write_text("not an image")
    (folder / "notes.txt").write_text("thin cloud")
    targets = sky_wcs().pixel_to_world(*np.transpose([stars[-1], stars[3], (-300, 0)]))
    with pytest.warns(AstropyUserWarning) as caught:
        result = find_in_exposures(MatchedFinder(), folder, positions=targets)
    ids = result.sources["id"][distances(stars, result.sources)[1]]
    messages = " ".join(str(each.message) for each in caught)
    return SimpleNamespace(result=result, stars=stars, fluxes=fluxes, ids=ids, messages=messages)


def test_unusable_exposures_are_listed_and_the_next_is_the_reference(night):
    table = night.result.exposures
    assert np.flatnonzero(table["used"]).tolist() == list(EXPOSURES)
    assert night.result.sources.meta["REFEXP"] == 1
    for index, words in {0: "do not match exposure 1", 3: "3.fits", 5: "no star"}.items():
        assert words in table["reason"][index]
    assert "3 of 9 exposures cannot be used" in night.messages
    assert "In exposure 8, DATE-OBS and MJD-OBS disagree" in night.messages


def test_each_exposure_is_described(night):
    for index, (view, fwhm, clear) in EXPOSURES.items():
        row = night.result.exposures[index]
        assert row["mirrored"] == view.is_mirrored
        assert abs((row["rotation"].value - view.degrees + 180) % 360 - 180) < 0.05
        assert row["magnification"] == pytest.approx(view.zoom, abs=1e-3)
        assert row["psf_fwhm"] == pytest.approx(fwhm, rel=0.05)
        assert row["flux_scale"] == pytest.approx(clear, rel=0.04)
        assert row["sky"] == pytest.approx(1000 + SKY, abs=5)
        assert row["time"].isot == f"2024-03-02T01:0{index}:20.000"
        own = night.result.photometry[night.result.photometry["exposure"] == index]
        assert distances(view(night.stars[:10], SIDE), own)[0].max() < 0.1


def test_stars_too_faint_for_one_exposure_are_found_and_defects_are_not(night):
    sources = night.result.sources[night.result.sources["target"] != 2]
    gaps, rows = distances(night.stars, sources)
    assert np.mean(gaps[N_BRIGHT:] < 1.5) > 0.9
    assert nights.strays(night.stars, sources) == 0
    ratios = sources["flux"][rows[:10]].to_value(u.adu) / night.fluxes[:10]
    assert np.median(ratios) == pytest.approx(1, abs=0.03)


def test_light_curves_follow_the_truth_within_their_errors(night):
    curves = [night.result.light_curve(each) for each in night.ids[:N_BRIGHT]]
    flux, error = (np.array([c[name].value for c in curves]) for name in ("flux", "flux_err"))
    truth = np.outer(night.fluxes[:N_BRIGHT], np.ones(len(CHANGES)))
    truth[3] *= CHANGES
    pulls = (flux - np.nanmedian(flux / truth) * truth) / error
    assert isinstance(curves[0], TimeSeries)
    assert np.isfinite(pulls).mean() > 0.95
    assert 0.75 < mad_std(pulls, ignore_nan=True) < 1.3
    assert np.abs(pulls[3]).max() < 3.5
    assert np.nanmedian(error[:5] / truth[:5]) < 0.012
    sources = night.result.sources
    assert sources["id"][sources["variability"] > 5].tolist() == [night.ids[3]]


def test_each_target_has_one_row(night):
    sources = night.result.sources
    faint, known, outside = (sources[sources["target"] == index] for index in range(3))
    assert len(faint) == len(known) == len(outside) == 1
    assert known["id"][0] == night.ids[3]
    assert abs(faint["flux"][0].value - night.fluxes[-1]) < 3 * faint["flux_err"][0].value
    assert (faint["n_exposures"][0], outside["n_exposures"][0]) == (6, 0)


def test_a_result_is_read_as_it_was_written(night, tmp_path):
    night.result.write(path := tmp_path / "night.fits")
    again = ExposureResult.read(path)
    for name in ("sources", "photometry", "exposures"):
        old, new = getattr(night.result, name), getattr(again, name)
        assert (new.colnames, dict(new.meta)) == (old.colnames, dict(old.meta))
        for key in set(old.colnames) - {"sky_centroid", "time"}:
            np.testing.assert_array_equal(new[key], old[key])
    assert again.exposures["time"].mask.tolist() == night.result.exposures["time"].mask.tolist()
    assert again.light_curve(1).time[0].isot == "2024-03-02T01:01:20.000"
    assert again.sources["sky_centroid"][0] == night.result.sources["sky_centroid"][0]
    np.testing.assert_array_equal(again.stack.data, night.result.stack.data)
    assert (again.stack.unit, again.stack.meta) == (u.adu, night.result.stack.meta)
    assert again.stack.wcs.wcs.crval.tolist() == [30, 40]
    with pytest.raises(FileExistsError):
        again.write(path)
    fits.setval(path, "FORMATV", value=2)
    with pytest.raises(ValueError, match="upgrade"):
        ExposureResult.read(path)
    with pytest.raises(ValueError, match="as an ExposureResult"):
        ExposureResult.read(again.exposures["file"][1])


def test_a_file_of_version_1_opens():
    result = ExposureResult.read(Path(__file__).parent / "frozen" / "v1.fit")
    assert repr(result) == "<ExposureResult: 4 sources in 2 of 3 exposures>"
    assert result.light_curve(1).time[1].isot == "2024-03-01T20:01:05.000"
    assert result.sources["flux"].unit == result.stack.unit == u.adu
    assert result.exposures["file"][2] == "étoile.fits"


def test_the_plots_show_the_tables(night):
    assert "in 6 of 9 exposures" in night.result.plot(figure=Figure()).axes[0].get_title()
    (ax,) = night.result.plot(night.ids[3], Figure()).axes
    drawn = np.concatenate([each[0].get_ydata() for each in ax.containers])
    assert sorted(drawn) == sorted(night.result.light_curve(night.ids[3])["flux"].value)
    with pytest.raises(ValueError, match="no source has id=0"):
        night.result.plot(0)


@pytest.fixture(scope="module")
def frames():
    """Three guided exposures. The second has a flare, and all have one warm pixel."""
    rng = np.random.default_rng(2)
    stars = [(12, 15), (50, 20), (30, 50), (60, 58), (14, 62)]
    light = np.array([shine(stars, np.geomspace(3e4, 5e3, 5), moffat(2.5), 76) + SKY] * 3)
    light[1] += shine([(33, 30)], 3000, moffat(2.5), 76)
    light[:, 40, 62] += 130
    return rng.poisson(light)


def test_a_flare_in_one_exposure_stays_there_in_any_unit(frames, capsys):
    frames = 1e-24 * frames
    before = frames.copy()
    result = find_in_exposures(MatchedFinder(progress_bar=True), frames, reference=-1)
    curve = result.light_curve(result.sources["id"][distances((33, 30), result.sources)[1]])
    assert len(result.sources) == 6
    assert type(curve) is QTable
    assert np.abs((curve["flux"] - [0, 3e-21, 0]) / curve["flux_err"]).max() < 3
    assert "3/3 exposures" in capsys.readouterr().err
    np.testing.assert_array_equal(frames, before)


def test_a_cluster_gives_what_threads_give_and_cuts_only_choose_rows(frames):
    from distributed import Client

    whole = find_in_exposures(MatchedFinder(workers=1), frames[::2])
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **options) as client:
        one = find_in_exposures(MatchedFinder(n_brightest=1), frames[::2])
        assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    brightest = whole.sources["id"][whole.sources["flux"].argmax()]
    np.testing.assert_array_equal(one.photometry["flux"], whole.light_curve(brightest)["flux"])


def test_cosmic_rays_as_wide_as_undersampled_stars_are_no_sources():
    rng = np.random.default_rng(5)
    stars = nights.spaced_stars(rng, 100, 20)
    light = (shine(stars + shift, 4000, moffat(1.4), 100) + 40 for shift in (0, 1.4, -2.3))
    frames = [rng.poisson(each) + nights.cosmic_rays(rng, 100, 25, 150) for each in light]
    sources = find_in_exposures(MatchedFinder(), frames).sources
    assert distances(stars, sources)[0].max() < 1
    assert nights.strays(stars, sources, 4) <= 1


def test_only_a_few_images_are_in_memory_at_a_time():
    tracemalloc.start()
    images = in_order(np.full, ((10**5, n) for n in range(100)), 100, Scheduler(2), "")
    assert [image[0] for image in images] == list(range(100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * 8 * 10**5


def test_too_few_usable_exposures_are_explained(frames):
    with pytest.raises(ValueError, match=r"two usable.*exposure 1: .*absent\.fits"):
        find_in_exposures(MatchedFinder(), [frames[0], "absent.fits"])


@pytest.mark.parametrize(
    ("settings", "exposures", "options", "words"),
    [
        ({}, ["one.fits"], {}, "at least two exposures"),
        ({}, "one.fits", {}, "several images or a folder"),
        ({}, np.ones((9, 9)), {}, "a sequence of images"),
        ({}, ["a", "b"], {"reference": 2}, "one of 2 exposures"),
        ({"fwhm": 3, "scales": [2, 4]}, ["a", "b"], {}, "leave out the finder's scales"),
    ],
)
def test_mistakes_are_named(settings, exposures, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        find_in_exposures(MatchedFinder(**settings), exposures, **options)
