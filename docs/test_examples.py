"""Run the examples that are not doctests: the command lines, and the README's."""

import re
import shlex
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

import saf_photutils
from saf_photutils import GaussianProfile, GNFWProfile, datasets, read_catalog, thermal_sz
from saf_photutils.cli import main

DOCS = Path(__file__).parent
PAGE = (DOCS / "command_line.rst").read_text("utf-8").replace("\\\n", "")
COMMANDS = re.findall(r"\$ saf-find (.*)", PAGE)
SHAPE, X, Y = (64, 64), 30, 34


@pytest.fixture
def inputs():
    """Write the files that the commands name, each with one source, and return their paths."""
    rng = np.random.default_rng(0)
    source, _ = datasets.make_sources(SHAPE, GaussianProfile(3), positions=[(X, Y)], amplitudes=20)

    def write(name, data, arcsec, **cards):
        axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
        steps = {"CDELT1": -arcsec / 3600, "CDELT2": arcsec / 3600}
        fits.writeto(name, data, fits.Header(axes | steps | cards))

    write("image.fits", rng.normal(source), 2)
    write("radio.fits", rng.normal(source), 2, BMAJ=6 / 3600, BMIN=6 / 3600, BPA=0)
    write("ymap.fits", rng.normal(source), 240)
    y, _ = datasets.make_sources(SHAPE, GNFWProfile(4), positions=[(X, Y)], amplitudes=1e-5)
    for ghz, beam in ((100, 5), (353, 2.5)):
        signal = thermal_sz(ghz * u.GHz, "uK").value * gaussian_filter(y, beam / 2.355)
        write(f"{ghz}.fits", rng.normal(signal), 120, BUNIT="uK")
    write("counts.fits", rng.poisson(0.1 + source), 4)
    write("exposure.fits", np.full(SHAPE, 1e4), 4)
    Path("targets.csv").write_text(f"x,y\n{X},{Y}\n")
    return set(Path().iterdir())


@pytest.mark.parametrize("command", COMMANDS, ids=lambda text: text.split()[0])
def test_a_command_finds_the_source(command, inputs):
    assert main(shlex.split(command)) == 0
    outputs = (
        set(Path().iterdir()) - inputs - set(map(Path, ["maps.fits", "sources.reg", "image.xyls"]))
    )
    assert outputs
    for path in outputs:
        catalog = read_catalog(path)
        best = catalog[catalog["snr"].argmax()]
        assert np.hypot(best["x_centroid"] - X, best["y_centroid"] - Y) < 1


def test_the_readme_finds_its_sources():
    (code,) = re.findall(
        r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text("utf-8"), re.DOTALL
    )
    names = {}
    exec(code, names)
    assert len(read_catalog("sources.ecsv")) == pytest.approx(len(names["truth"]), abs=2)


def test_the_citation_names_this_version():
    citation = (DOCS.parent / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {saf_photutils.__version__}\n" in citation
