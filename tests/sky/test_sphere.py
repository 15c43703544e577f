"""Searches of HEALPix maps, against sources that are drawn on the sphere without the package."""

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyUserWarning
from numpy.testing import assert_allclose, assert_array_equal
from photutils.utils import NoDetectionsWarning
from scenes import assert_unit_normal, every_finder
from sky_fields import (
    UNSEEN,
    draw,
    galactic,
    gaussian,
    in_ring_order,
    matched,
    pixel_vectors,
    spiral,
    through_beam,
    vectors,
)

from saf_photutils import (
    GNFWProfile,
    MatchedFinder,
    PowerLawSpectrum,
    SourceFlag,
    find_on_sphere,
    read_catalog,
    write_catalog,
)
from saf_photutils.cli import main
from saf_photutils.sky.tiles import sky_tiles

NSIDE = 256
PIXELS = pixel_vectors(NSIDE)
PIXEL_AREA = 4 * np.pi / len(PIXELS)
FWHM = 45 * u.arcmin
BEAM, BEAM_AREA = gaussian(FWHM)
FLUX = BEAM_AREA / PIXEL_AREA
FINDER = MatchedFinder(psf=FWHM, n_sigma=6)

# A cap on the north pole holds three sources, of which one lies on a border between tiles.
CAP = PIXELS[:, 2] > np.sin(np.radians(74))
FEW = galactic([200, 40, 0], [78.75, 84, 90])


def noise(seed=0, size=len(PIXELS)):  # noqa: B008
    return np.random.default_rng(seed).standard_normal(size)


def points(positions, height=1.0, fwhm=FWHM):
    return draw(PIXELS, positions, gaussian(fwhm)[0], 3 * fwhm, height)


def capped(values):
    return np.where(CAP, values, UNSEEN)


def assert_same(first, second):
    assert first.colnames == second.colnames
    assert_array_equal(vectors(first["sky_centroid"]), vectors(second["sky_centroid"]))
    for name in set(first.colnames) - {"sky_centroid"}:
        assert_array_equal(np.asarray(first[name]), np.asarray(second[name]), name)


@pytest.fixture(scope="module")
def cap():
    sky = capped(noise() + points(FEW, 20)).astype(np.float32)
    return sky, find_on_sphere(FINDER, sky, nested=True)


def test_each_source_appears_once_with_its_true_flux():
    corners = {(t.longitudes[0], t.latitudes[0]) for t in sky_tiles(PIXEL_AREA**0.5, 0)[1:]}
    lon, lat = np.degrees(sorted(corners)).T
    positions = galactic([*lon, *(lon + 7), 0, 0], [*lat, *(lat + 4), 90, -90])
    sky = (noise() + points(positions, 400)) * u.MJy / u.sr
    rows = matched(find_on_sphere(FINDER, sky, nested=True), positions, FWHM / 100)
    # No pixel samples the peak of a source on a pole.
    assert_allclose(rows["flux_density"][-2:].to_value(u.MJy), 400 * BEAM_AREA, rtol=0.015)
    rows, positions = rows[:-2], positions[:-2]
    assert_allclose(rows["flux_density"].to_value(u.MJy), 400 * BEAM_AREA, rtol=0.006)
    assert u.allclose(rows["integrated_flux"], rows["flux_density"])
    assert_unit_normal((rows["flux"].value - 400 * FLUX) / rows["flux_err"].value, "flux")
    offsets = (positions.separation(rows["sky_centroid"]) / rows["sky_centroid_err"]).to_value("")
    assert np.mean(offsets**2) / 2 == pytest.approx(1, abs=0.4)
    assert not rows["flags"].any()
    # The smoothing costs no S/N.
    assert np.median(rows["snr"]) == pytest.approx(400 * np.sqrt(FLUX / 2), rel=0.04)


@every_finder
def test_the_columns_are_those_of_the_sky(cls, cap):
    rows = matched(find_on_sphere(cls(fwhm=FWHM), cap[0], nested=True), FEW, FWHM / 10)
    assert not {"x_centroid", "y_centroid", "sharpness", "n_pixels", "peak"} & set(rows.colnames)
    assert_allclose(rows["amplitude"], 20, rtol=0.1)
    assert_allclose(rows["flux"], 20 * FLUX, rtol=0.1)
    assert u.allclose(rows["major_fwhm"], FWHM)
    assert u.allclose(rows["scale"], FWHM)
    assert (rows.meta["NSIDE"], rows.meta["FINDER"]) == (NSIDE, cls.__name__)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("is_nested", [False, True])
def test_neither_the_order_nor_the_threads_change_the_catalogue(cap, workers, is_nested):
    finder = MatchedFinder(psf=FWHM, n_sigma=6, workers=workers)
    sky = cap[0] if is_nested else in_ring_order(cap[0])
    before = sky.copy()
    assert_same(find_on_sphere(finder, sky, nested=is_nested), cap[1])
    assert_array_equal(sky, before)


@pytest.mark.parametrize("is_nested", [False, True])
def test_nor_does_dask(cap, is_nested):
    sky = da.from_array(cap[0] if is_nested else in_ring_order(cap[0]), chunks=50_000)
    assert_same(find_on_sphere(FINDER, sky, nested=is_nested), cap[1])


@pytest.mark.parametrize("how", ["nan", "mask", "masked array"])
def test_every_way_to_say_that_pixels_are_missing(cap, how):
    filled = np.where(CAP, cap[0], 1e4)
    maps = {"nan": np.where(CAP, cap[0], np.nan), "masked array": np.ma.array(filled, mask=~CAP)}
    mask = ~CAP if how == "mask" else None
    assert_same(find_on_sphere(FINDER, maps.get(how, filled), mask=mask, nested=True), cap[1])


def as_hdu(values, *, is_explicit=False, **cards):
    columns = {"PIXEL": np.flatnonzero(CAP)[::-1]} if is_explicit else {}
    columns["I"] = (values[CAP][::-1] if is_explicit else values.reshape(-1, 1024)) * u.K
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header.update({"PIXTYPE": "HEALPIX", "NSIDE": NSIDE, "ORDERING": "NESTED"} | cards)
    return hdu


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"COORDSYS": "C", "ORDERING": "RING"}, "icrs"),
        ({"COORDSYS": "GALACTIC", "is_explicit": True}, "galactic"),
        ({"COORDSYS": "E"}, "barycentricmeanecliptic"),
    ],
)
def test_a_file_gives_the_order_the_frame_and_the_unit(cap, tmp_path, cards, frame):
    values = in_ring_order(cap[0]) if "ORDERING" in cards else cap[0]
    as_hdu(values, **cards).writeto(tmp_path / "map.fits")
    table = find_on_sphere(FINDER, tmp_path / "map.fits")
    assert_same(table, cap[1])
    assert (table["sky_centroid"].frame.name, table["flux"].unit) == (frame, u.K)
    write_catalog(table, tmp_path / "sources.vot")
    assert read_catalog(tmp_path / "sources.vot").colnames == table.colnames


def test_the_command_searches_a_healpix_file(cap, tmp_path, capsys):
    as_hdu(cap[0], COORDSYS="G", BMAJ=0.75).writeto(tmp_path / "map.fits")
    outputs = [f"-o{tmp_path}/s.ecsv", f"-o{tmp_path}/s.reg", f"--save-artifacts={tmp_path}/a.csv"]
    assert main([str(tmp_path / "map.fits"), "--n-sigma", "6", *outputs]) == 0
    assert_allclose(read_catalog(tmp_path / "s.ecsv")["flux"].value, cap[1]["flux"], rtol=1e-3)
    assert (tmp_path / "s.reg").read_text().count("circle") == 3
    assert main([str(tmp_path / "map.fits"), f"--maps={tmp_path}/m.fits", f"-o{tmp_path}/"]) == 1
    assert "--maps is for images" in capsys.readouterr().err


def test_clusters_are_measured_over_scales_on_coarser_tiles():
    profile, beam = GNFWProfile(1 * u.deg), 80 * u.arcmin
    shape, area = through_beam(profile, 70 * u.arcmin, beam)
    sky = capped(noise() + draw(PIXELS, FEW[::2], shape, 9 * u.deg, 30 / shape(0)))
    finder = MatchedFinder(profile=profile, scales=[50, 100] * u.arcmin, psf=beam, n_sigma=6)
    rows = matched(find_on_sphere(finder, sky, nested=True), FEW[::2], beam / 20)
    assert u.allclose(rows["integrated_flux"], 30 / shape(0) * area * u.sr, rtol=0.05)
    assert u.allclose(rows["scale"], 70 * u.arcmin, rtol=0.06)


def test_bands_have_their_own_beams_and_may_end_before_the_others():
    widths, sed = [45, 60, 45] * u.arcmin, np.array([1.0, -2, 3])
    places = galactic([0, 0], [90, 45])
    is_seen = CAP | (PIXELS @ vectors(places[1]) > 0.99)
    bands = [
        np.where(seen, noise(i) + points(places, 9 * share * (FWHM / w) ** 2, w), UNSEEN)
        for i, (w, share, seen) in enumerate(zip(widths, sed, [CAP, is_seen, is_seen], strict=True))
    ]
    finder = MatchedFinder(psf=widths, sed=sed, deproject=[[1, 1, 1]], n_sigma=6)
    rows = matched(find_on_sphere(finder, bands, nested=True), places, FWHM / 10)
    assert_allclose(rows["flux"], 9 * FLUX, rtol=0.06)
    assert_allclose(rows["band_flux_3"], 27 * FLUX, rtol=0.06)
    assert np.isnan(rows["band_flux_1"]).tolist() == [False, True]
    assert 0.5 < rows.meta["DEPRKEPT"] < 1


def test_counts_stay_poisson():
    positions, seconds = spiral(200), 100 + 50 * PIXELS[:, 2]
    counts = np.random.default_rng(0).poisson(seconds * (5e-4 + points(positions, 0.1)))
    finder = MatchedFinder(psf=FWHM, statistic="poisson", n_sigma=5.5)
    table = find_on_sphere(finder, counts * u.ct, exposure=seconds * u.s, nested=True)
    rows = matched(table, positions, FWHM / 2)
    assert_unit_normal(((rows["flux"] - 0.1 * FLUX * u.ct / u.s) / rows["flux_err"]).value, "flux")
    assert np.all(rows["ts"] >= 0.99 * rows["snr"] ** 2)
    ordered = {"exposure": in_ring_order(seconds), "background": in_ring_order(5e-4 * seconds)}
    known = find_on_sphere(finder, in_ring_order(counts), mask=~in_ring_order(CAP), **ordered)
    assert_allclose(known["flux"], table["flux"].value[-len(known) :], rtol=0.05)


def test_sparse_counts_warn_under_the_gaussian_statistic():
    counts = np.random.default_rng(0).poisson(0.05 + points(FEW, 20))
    finder = MatchedFinder(psf=FWHM, n_sigma=6, statistic="gaussian")
    with pytest.warns(AstropyUserWarning, match="statistic='poisson'"):
        find_on_sphere(finder, counts, mask=~CAP, nested=True)


def test_sparse_counts_choose_the_poisson_statistic():
    counts = np.random.default_rng(0).poisson(0.05 + points(FEW, 20))
    table = find_on_sphere(FINDER, counts, mask=~CAP, nested=True)
    assert (table.meta["STATIST"], len(table)) == ("poisson", len(FEW))


def test_bad_pixels_are_counted_and_get_no_row(cap):
    sky = cap[0].copy()
    sky[np.flatnonzero(PIXELS[:, 2] > 0.98)[::1601]] += [30, -100, 200, 100, 50]
    table = find_on_sphere(FINDER, sky, nested=True)
    assert (len(table), table.meta["NARTIF"], cap[1].meta["NARTIF"]) == (3, 5, 0)
    keeping = MatchedFinder(psf=FWHM, n_sigma=6, reject_artifacts=False)
    assert len(find_on_sphere(keeping, sky, nested=True)) >= 7


def test_a_saturated_source_is_fitted_on_its_wings():
    sky = capped(np.minimum(noise() + points(FEW, 500), 200))
    table = find_on_sphere(MatchedFinder(psf=FWHM, n_sigma=6, saturation=200), sky, nested=True)
    rows = matched(table, FEW, FWHM / 10)
    assert np.all(rows["flags"] & SourceFlag.SATURATED)
    assert_allclose(rows["flux"], 500 * FLUX, rtol=0.1)


def test_a_stated_spectrum_is_that_of_the_healpix_pixels(cap):
    finder = MatchedFinder(psf=FWHM, n_sigma=6, spectrum=PowerLawSpectrum(0, 4), n_brightest=2)
    table = find_on_sphere(finder, cap[0], nested=True)
    assert_allclose(table["flux_err"], 2 * np.sqrt(2 * FLUX), rtol=0.03)
    assert table["flux"][0] > table["flux"][1] > cap[1]["flux"].min()


def test_progress_and_an_empty_sky(capsys):
    with pytest.warns(NoDetectionsWarning, match="UNSEEN"):
        table = find_on_sphere(
            MatchedFinder(psf=9 * u.deg, progress_bar=True), np.full(3072, UNSEEN)
        )
    assert table is None
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"psf": 3}, {}, "lengths must be angles"),
        ({"psf": None}, {}, "needs fwhm, profile or psf"),
        ({"threshold": 5}, {}, "threshold=5 is for images"),
        ({"min_separation": 3}, {}, "cannot be in pixels"),
        ({"sed": [1, 2]}, {}, "each of the 2 bands"),
        ({"statistic": "poisson"}, {}, "needs counts"),
        ({"psf": 400 * u.deg}, {}, "limit on the sphere is 20"),
        ({}, {"maps": np.zeros(3000)}, "12 Nside² values"),
        ({}, {"maps": np.zeros((48, 64))}, "12 Nside² values"),
        ({}, {"maps": np.zeros(12 * 9)}, "not a power of 2"),
        ({}, {"maps": [np.zeros(48)] * 2}, "several bands need sed"),
        ({}, {"maps": fits.PrimaryHDU(np.zeros((4, 12)))}, "no HEALPix map"),
        ({}, {"mask": np.zeros(48)}, "mask has an Nside of 2"),
        ({}, {"error": 0}, "error must be positive"),
        ({}, {"frame": "north"}, "frame must be"),
        ({}, {"maps": as_hdu(noise(), COORDSYS="G"), "frame": "icrs"}, "contradicts"),
        ({}, {"maps": as_hdu(noise(), ORDERING="RING"), "nested": True}, "contradicts"),
        ({}, {"maps": as_hdu(noise(), ORDERING="NUNIQ")}, "not RING or NESTED"),
    ],
)
def test_mistakes_are_named(settings, arguments, message):
    with pytest.raises(ValueError, match=message):
        find_on_sphere(
            MatchedFinder(**{"psf": 9 * u.deg} | settings),
            **{"maps": noise(size=3072)} | arguments,
        )
