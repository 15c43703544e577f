"""``--together`` and ``--reference``."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from nights import distances, moffat, shine

from saf_photutils import ExposureResult, read_catalog


@pytest.fixture
def folder(saf_find):  # noqa: ARG001 (it changes the working folder)
    """Two exposures of five stars, of which the second has a sixth, and an unreadable file."""
    rng, stars = (
        np.random.default_rng(0),
        np.array([(12, 15), (50, 20), (30, 50), (60, 58), (14, 62), (33, 30)]),
    )
    Path("night").mkdir()
    Path("night/a.fits").touch()
    for n, name in enumerate("bc"):
        light = shine(stars[: 5 + n] + 2 * n, 9e3, moffat(2.5), 76) + 400
        fits.writeto(f"night/{name}.fits", rng.poisson(light), fits.Header({"MJD-OBS": 6e4 + n}))


@pytest.mark.usefixtures("folder")
def test_a_folder_gives_light_curves(saf_find):
    Path("targets.csv").write_text("x,y\n60,40\n")
    line = "night --together --positions targets.csv --save-photometry curves.csv --maps all.fits"
    assert "a.fits is left out" in saf_find(line).out
    sources, curves = read_catalog("night_sources.ecsv"), read_catalog("curves.csv")
    assert (len(sources), sources["target"].max(), sources.meta["IMAGE"]) == (7, 0, "b.fits")
    assert curves["mjd"].tolist() == [6e4, 6e4 + 1] * 7
    assert len(ExposureResult.read("all.fits").photometry) == 14


@pytest.mark.usefixtures("folder")
def test_a_reference_gives_what_has_changed(saf_find):
    saf_find(
        "night/c.fits --reference night/b.fits -o new.csv -o new.reg --maps d.fits --plot d.svg"
    )
    table = read_catalog("new.csv")
    assert (len(table), distances((35, 32), table)[0] < 0.3) == (1, True)
    assert np.nanargmax(fits.getdata("d.fits", "SCI")) == 32 * 76 + 35


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("night --save-photometry p.csv", "needs --together"),
        ("night --together --reference night/b.fits", "cannot be combined"),
        ("night --together --mask m.fits", "cannot be combined"),
        ("night/c.fits --reference absent.fits", "no file absent.fits"),
        ("night/c.fits --reference night/b.fits --maps night/b.fits --overwrite", "is an input"),
        (". --together", "holds no FITS file"),
    ],
)
def test_mistakes_are_named(saf_find, line, words):
    assert words in saf_find(line, 2).err
