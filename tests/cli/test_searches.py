import re
import shlex
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from fits_headers import sky_header
from numpy.testing import assert_allclose, assert_array_equal
from regions import Regions
from scenes import stars

from saf_photutils import (
    BetaProfile,
    MatchedFinder,
    PowerLawSpectrum,
    ScaleAdaptiveFinder,
    WaveletFinder,
    open_image,
    read_catalog,
    thermal_sz,
)

Y, X = np.indices((64, 80))
NOISE = np.random.default_rng(0).normal(size=(3, 64, 80))
CATALOG = "a_sources.ecsv"


def star(fwhm=3.0, x=50.3, y=30.0):
    return np.exp(-4 * np.log(2) * ((X - x) ** 2 + (Y - y) ** 2) / fwhm**2)


IMAGE = NOISE[0] + 40 * star()


def save(data=IMAGE, name="a.fits", **cards):
    fits.writeto(name, data, sky_header(**{"BUNIT": "mJy"} | cards))


def the_source(name=CATALOG):
    (row,) = read_catalog(name)
    assert (row["x_centroid"], row["y_centroid"]) == pytest.approx((50.3, 30), abs=0.25)
    return row


def test_the_demo_beats_daostarfinder(saf_find):
    counts = dict(re.findall(r"(\w+Finder) +(\d+)", saf_find("--demo").out))
    theirs = int(counts.pop("DAOStarFinder"))
    assert len(counts) == 3
    assert all(theirs < int(ours) <= 250 for ours in counts.values())


def test_an_image_alone_is_enough_and_its_psf_can_be_used_again(saf_find):
    save(IMAGE + 30 * star(x=20.5) + 60 * star(x=33.2, y=50))
    printed = saf_find("a.fits --save-psf p.fits --plot p.png").out
    assert re.search(r"PSF from 3 stars: FWHM (2.9|3.0)\d pixels", printed)
    saf_find("a.fits --psf p.fits -o again.ecsv")
    assert_array_equal(read_catalog("again.ecsv")["flux"], read_catalog(CATALOG)["flux"])
    for option, origin in (("", "refined"), ("--no-refine-psf", "stated")):
        saf_find(f"a.fits --fwhm 2.2 --overwrite {option}")
        assert read_catalog(CATALOG).meta["PSFFROM"] == origin


def test_an_image_with_no_star_gives_an_empty_catalogue_and_no_psf(saf_find):
    save(NOISE[0])
    assert "none is saved" in saf_find("a.fits --save-psf p.fits --plot p.png").err
    assert len(read_catalog(CATALOG)) == 0
    assert not Path("p.fits").exists()


def test_every_output_reads_back(saf_find):
    save()
    tables = ["s.ecsv", "s.fits", "s.vot", "s.csv"]
    printed = saf_find(
        f"a.fits --fwhm 6arcsec -o {' -o '.join(tables)} -o s.reg --maps m.fits --plot p.png "
        "--save-spectrum p.ecsv"
    )
    assert ("1 source," in printed.out, printed.err) == (True, "")
    truth = WCS(sky_header()).pixel_to_world(50.3, 30)
    for row in map(the_source, tables):
        assert row["amplitude"].to_value("mJy") == pytest.approx(40, rel=0.05)
        assert row["sky_centroid"].separation(truth) < 0.3 * u.arcsec
    assert Regions.read("s.reg")[0].center.separation(truth) < 0.3 * u.arcsec
    model, residual = (open_image("m.fits", name) for name in ("MODEL", "RESIDUAL"))
    assert_allclose(model.data + residual.data, IMAGE, atol=1e-6)
    assert (model.unit, model.wcs.wcs.crpix.tolist()) == (u.mJy, [10, 20])
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    saf_find("a.fits --fwhm 3 --spectrum p.ecsv")
    assert the_source()["snr"] == pytest.approx(the_source("s.ecsv")["snr"], rel=0.02)


@pytest.mark.parametrize(
    ("options", "finder"),
    [
        (
            "--finder scale-adaptive --fwhm 3.3 --ratio 0.9 --theta 20 --discretize integrate",
            ScaleAdaptiveFinder(None, 3.3, 0.9, 20, discretize="integrate"),
        ),
        (
            "--finder wavelet --wavelet dog --fwhm 3 --threshold 0.004Jy --sign both",
            WaveletFinder(4, 3, wavelet="dog", sign="both"),
        ),
        (
            "--profile beta --profile-option beta=2 --scale 3arcsec --psf 2 --flux-radius 3",
            MatchedFinder(profile=BetaProfile(3 * u.arcsec, 2), psf=2, flux_radius=3),
        ),
        (
            "--fwhm 3 --scales 2.5,3.5 --min-scales 2 --gamma 1 --n-sigma 3 --n-brightest 2",
            MatchedFinder(
                fwhm=3,
                scales=[2.5, 3.5],
                min_scales=2,
                spectrum=PowerLawSpectrum(1),
                n_sigma=3,
                n_brightest=2,
            ),
        ),
    ],
)
def test_options_are_the_finders_keywords(saf_find, options, finder):
    save()
    saf_find(f"a.fits {options}")
    expected, found = finder(open_image("a.fits")), read_catalog(CATALOG)
    for name in ("flux", "snr", "daofind_mag"):
        assert u.allclose(found[name], expected[name], rtol=1e-5)


@pytest.mark.parametrize("profile", ["", "--profile gaussian --scale 0.5"])
def test_a_four_axis_radio_image_gives_its_own_beam(saf_find, profile):
    # North is +y and east is -x, so a position angle of 30 degrees lies 120 from +x.
    offset = (X - 50.3 + 1j * (Y - 30)) * np.exp(-1j * np.radians(120))
    beam = np.exp(-4 * np.log(2) * ((offset.real / 5) ** 2 + (offset.imag / 2.5) ** 2))
    axes = {"CTYPE3": "FREQ", "CRVAL3": 1.4e9, "CTYPE4": "STOKES", "CRVAL4": 1}
    cards = {"BMAJ": 10 / 3600, "BMIN": 5 / 3600, "BPA": 30, "BUNIT": "JY/BEAM"}
    save((NOISE[0] + 40 * beam)[None, None], **axes, **cards)
    assert "beam, FWHM 10 x 5 arcsec at 30 deg" in saf_find(f"a.fits {profile}").out
    assert the_source()["flux"].to_value("Jy/beam") == pytest.approx(40 * beam.sum(), rel=0.04)


@pytest.mark.parametrize(
    "header",
    [fits.Header(), sky_header(), sky_header(CDELT1=2 / 3600, CROTA2=40)],
    ids=["pixels", "sky", "mirrored"],
)
def test_an_extended_source_is_an_ellipse_in_a_region_file(saf_find, header):
    galaxy = stars((25, 32), 50, 10, X.shape, ratio=0.5, theta=30)
    fits.writeto("a.fits", IMAGE + galaxy, header)
    saf_find("a.fits --fwhm 3 -o s.reg")
    circle, ellipse = (r.to_pixel(WCS(header)) if header else r for r in Regions.read("s.reg"))
    assert circle.radius == pytest.approx(3, rel=0.01)
    assert (ellipse.width, ellipse.height) == pytest.approx((20, 10), rel=0.04)
    angle = ellipse.angle.to_value("deg")
    if header:
        # Before 0.12, regions ignores a mirrored WCS, so the major axis is followed on the sky.
        on_sky = Regions.read("s.reg")[1]
        end = on_sky.center.directional_offset_by(on_sky.angle - 90 * u.deg, 9 * u.arcsec)
        dx, dy = np.subtract(WCS(header).world_to_pixel(end), ellipse.center.xy)
        angle = np.degrees(np.arctan2(dy, dx))
    assert angle % 180 == pytest.approx(30, abs=2)


def test_profiles_beams_and_spectra_come_from_files(saf_find):
    save()
    radii = np.linspace(0, 8, 33)
    np.savetxt("profile.txt", np.column_stack([radii, 0.5 ** (4 * radii**2 / 9)]), header="r value")
    fits.writeto("psf.fits", star(x=10, y=10)[:21, :21])
    variance = (2 * u.arcsec).to_value("rad") ** 2
    Path("cl.csv").write_text(f"ell,cl\n10,{variance}\n1e6,{variance}\n")
    for options in ("--profile profile.txt", "--psf psf.fits --cl cl.csv"):
        saf_find(f"a.fits {options} --overwrite")
        row = the_source()
        assert row["flux"].value == pytest.approx(40 * star().sum(), rel=0.05)
        assert row["snr"] == pytest.approx(40 * np.linalg.norm(star()), rel=0.1)


def test_bands_are_searched_together(saf_find):
    sed = thermal_sz([100, 353] * u.GHz, "uK").value
    for band, fwhm in enumerate([4, 3]):
        source = 2e-4 * sed[band] * star(fwhm) / star(fwhm).sum()
        save(NOISE[band] + source, f"{'ab'[band]}.fits", BUNIT="uK")
    saf_find("a.fits b.fits --sz 100,353GHz --psf 8,6arcsec")
    assert float(the_source()["flux"]) == pytest.approx(2e-4, rel=0.05)


def test_a_colour_is_deprojected(saf_find):
    for band, (sought, dust) in enumerate([(1, 1), (-1, 3)]):
        save(NOISE[band] + (40 * sought + 10 * dust) * star(), f"{'ab'[band]}.fits")
    saf_find("a.fits b.fits --sed 1,-1 --deproject 1,3 --fwhm 3")
    assert the_source()["amplitude"].value == pytest.approx(40, rel=0.05)


def test_upper_limits_have_the_significance_asked_for(saf_find):
    save()
    Path("at.txt").write_text("x y\n50.3 30")
    saf_find("a.fits --fwhm 3 --positions at.txt --upper-limit-sigma 2")
    row = the_source()
    assert u.isclose(row["flux_upper_limit"], row["flux"] + 2 * row["flux_err"])


def test_counts_with_an_exposure_give_a_rate(saf_find):
    exposure = np.where(X < 10, 0, 20.0 * X)
    save(np.random.default_rng(0).poisson((1e-4 + 0.05 * star()) * exposure), BUNIT="count")
    save(exposure, "t.fits", BUNIT="s")
    saf_find("a.fits --fwhm 3 --statistic poisson --exposure t.fits")
    assert the_source()["amplitude"].to_value("count/s") == pytest.approx(0.05, rel=0.12)


@pytest.mark.parametrize(
    "options",
    ["--mask bad.fits --background-box 32", "--weight [WHT]", "--background other.fits --error 1"],
)
def test_maps_take_away_a_second_source(saf_find, options):
    other = 40 * star(x=15, y=45)
    save(IMAGE + other)
    fits.append("a.fits", 1.0 * (other < 0.01), fits.Header({"EXTNAME": "WHT"}))
    fits.writeto("bad.fits", np.uint8(other >= 0.01))
    fits.writeto("other.fits", other)
    saf_find(f"a.fits --fwhm 3 {options}")
    assert the_source()["amplitude"].value == pytest.approx(40, rel=0.05)


def science_with_flags():
    flags = np.int16(star(x=15, y=45) > 1e-4)
    parts = {"SCI": IMAGE + 40 * star(x=15, y=45), "ERR": np.ones(X.shape), "DQ": flags}
    return [fits.PrimaryHDU(), *(fits.ImageHDU(v, sky_header(), k) for k, v in parts.items())]


def scaled_with_blanks():
    hdu = fits.PrimaryHDU(np.where(X < 8, -32768, np.rint(100 * IMAGE)).astype(np.int16))
    hdu.header.update(BSCALE=0.01, BZERO=5.0, BLANK=-32768)
    return [hdu]


SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
FILES = {
    "a.fits.gz": lambda: [fits.PrimaryHDU(np.uint16(IMAGE + 40000.5))],
    "a.fits.fz": lambda: [fits.PrimaryHDU(), fits.CompImageHDU(np.float32(IMAGE), sky_header())],
    "nébuleuse {1}, nuit 2.fits": science_with_flags,
    "scaled.fit": scaled_with_blanks,
    "sip.fits": lambda: [fits.PrimaryHDU(IMAGE, sky_header(**SIP, A_2_0=1e-4, BUNIT="COMPTON-Y"))],
    "broken.fits": lambda: [fits.PrimaryHDU(IMAGE, sky_header(CTYPE1="RA---XYZ", CDELT2=0))],
}


@pytest.mark.parametrize("name", FILES)
def test_fits_as_it_comes(saf_find, name):
    fits.HDUList(FILES[name]()).writeto(name)
    saf_find(f"{shlex.quote(name)} --fwhm 3 -o s.fits -o s.reg --maps m.fits")
    assert the_source("s.fits")["amplitude"] == pytest.approx(40, rel=0.05)
    assert read_catalog("s.fits").meta["IMAGE"] == name
    assert len(Regions.read("s.reg")) == 1


@pytest.mark.parametrize("shape", [(400,), (16, 20, 24)])
def test_lines_and_cubes(saf_find, shape):
    squares = sum((axis - 9.0) ** 2 for axis in np.indices(shape))
    data = np.random.default_rng(0).normal(size=shape) + 30 * np.exp(-squares / 3.25)
    fits.writeto("a.fits", data)
    saf_find(f"a.fits --fwhm 3 --ndim {len(shape)} --maps m.fits")
    assert_allclose(read_catalog(CATALOG)["x_centroid"], [9], atol=0.2)


def test_positions_are_measured_in_order(saf_find):
    save()
    sky = WCS(sky_header()).pixel_to_world([10, 50.3, 500], [10, 30, 30])
    Path("at.txt").write_text("RA Dec\n" + "\n".join(sky.to_string("hmsdms", sep=":", precision=4)))
    assert "3 positions" in saf_find("a.fits --fwhm 3 --positions at.txt").out
    assert_allclose(read_catalog(CATALOG)["amplitude"].value, [0, 40, np.nan], atol=2)


def test_an_empty_catalogue_has_the_columns_of_a_full_one(saf_find):
    save()
    save(NOISE[0], "b.fits")
    suffixes = ["ecsv", "fits", "vot", "csv"]
    outputs = " ".join(f"-o {{name}}_s.{suffix}" for suffix in [*suffixes, "reg"])
    printed = saf_find(f"a.fits b.fits --fwhm 6arcsec {outputs}")
    assert "b.fits: no sources" in printed.out
    full = read_catalog("a_s.ecsv")
    for empty in (read_catalog(f"b_s.{suffix}") for suffix in suffixes):
        assert (len(empty), empty.colnames) == (0, full.colnames)
        assert (empty["flux"].unit, empty["scale"].unit) == (u.mJy, u.arcsec)


def test_progress_shows_on_a_terminal_unless_quiet(saf_find, monkeypatch):
    save()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "Searching [" in saf_find("a.fits --fwhm 3").err
    assert saf_find("a.fits --fwhm 3 -q --overwrite") == ("", "")


@pytest.mark.parametrize(
    "line", ["{0}/gc_bolocam_gps.fits", "{0}/planck/hfi_143.fits --fwhm 7.27arcmin"]
)
def test_observed_images_read_back_from_every_format(saf_find, observed, line):
    names = ["s.ecsv", "s.fits", "s.vot", "s.csv"]
    assert saf_find(f"{line.format(shlex.quote(str(observed)))} -o {' -o '.join(names)}").err == ""
    first, *others = map(read_catalog, names)
    assert len(first) > 5
    for table in others:
        assert table["flux"].unit == first["flux"].unit != u.one
        assert_array_equal(table["flux"], first["flux"])
        assert table["sky_centroid"].separation(first["sky_centroid"]).max() < 1 * u.mas


def test_artifacts_are_counted_saved_or_kept(saf_find):
    image = (NOISE[0] + stars((20, 30), 900, shape=X.shape)).clip(max=600)
    image[10, 60] = image[50, 60:63] = 200
    fits.writeto("a.fits", image)
    printed = saf_find("a.fits --fwhm 3 --saturation 500 --save-artifacts aside.vot")
    assert "1 source and 2 artifacts (1 cosmic_ray, 1 pixel), written" in printed.out
    assert list(read_catalog("aside.vot")["kind"]) == ["cosmic_ray", "pixel"]
    assert read_catalog(CATALOG)["flags"][0] & 128
    assert "artifact" not in saf_find("a.fits --fwhm 3 --keep-artifacts --overwrite").out
    assert len(read_catalog(CATALOG)) >= 3


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_no_artifacts_are_an_empty_table(saf_find, suffix):
    fits.writeto("a.fits", NOISE[0] + stars((20, 30), 90, shape=X.shape))
    saf_find(f"a.fits --fwhm 3 --saturation inf --save-artifacts aside.{suffix}")
    table = read_catalog(f"aside.{suffix}")
    assert (len(table), table.colnames) == (0, ["x", "y", "n_pixels", "snr", "kind"])


@pytest.mark.parametrize(
    "units", [("K_RJ", "K_RJ"), ("uK_CMB", "mK_RJ"), ("K_RJ", "K_CMB"), ("Jy/beam", "mJy/beam")]
)
def test_sz_bands_on_any_scale_give_one_y(saf_find, units):
    frequencies, widths = [100, 353] * u.GHz, [4.0, 3.0]
    for band, (unit, width) in enumerate(zip(units, widths, strict=True)):
        # A Gaussian cluster of FWHM 5 and central y of 1e-4, under each beam.
        y = 1e-4 * 25 / (25 + width**2) * star(np.hypot(5, width)) + 1e-7 * NOISE[band]
        intensity = thermal_sz(frequencies[band], "Jy/sr")[0]
        equivalency = {
            "RJ": u.brightness_temperature(frequencies[band]),
            "CMB": u.thermodynamic_temperature(frequencies[band], 2.7255 * u.K),
            "": u.beam_angular_area(1.1331 * (2 * width * u.arcsec) ** 2),
        }[unit.partition("_")[2]]
        signal = intensity.to_value(unit.partition("_")[0], equivalency)
        save(signal * y, f"{'ab'[band]}.fits", BUNIT=unit, BMAJ=2 * width / 3600)
    saf_find("a.fits b.fits --sz 100,353GHz --profile gaussian --scale 10arcsec")
    assert the_source()["amplitude"].to_value(u.one) == pytest.approx(1e-4, rel=0.005)


def test_bad_bits_choose_what_the_quality_array_masks(saf_find):
    flags = fits.ImageHDU((star(9) > 0.01).astype("i2") * 64, name="DQ")
    fits.HDUList([fits.PrimaryHDU(IMAGE, fits.Header({"INSTRUME": "ACS"})), flags]).writeto(
        "a.fits"
    )
    for option, count in [
        ("", "1 source"),
        ("--bad-bits 4,64", "no"),
        ("--bad-bits ~64", "1 source"),
    ]:
        assert f"a.fits: {count}" in saf_find(f"a.fits --fwhm 3 --overwrite {option}").out


def test_tables_may_state_their_units(saf_find):
    save(BUNIT="mK")
    Path("cl.txt").write_text(
        f"ell,cl (uK^2)\n2,{(2e3 / 206265) ** 2}\n900000,{(2e3 / 206265) ** 2}\n"
    )
    rows = "".join(f"{r},{0.5 ** (r / 3) ** 2}\n" for r in np.arange(0, 12, 0.2))
    Path("beam.txt").write_text(f"r (arcsec),value (Jy)\n{rows}")
    saf_find("a.fits --profile beam.txt --cl cl.txt")
    assert the_source()["amplitude_err"].to_value("mK") == pytest.approx(0.443, rel=0.05)
