"""A measured PSF as a value: its samples, its model, its file and its picture."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from photutils.psf import GriddedPSFModel, ImagePSF
from scenes import grid, noise, star_flux, stars

from saf_photutils import MatchedFinder, MeasuredPSF, read_psf

FROZEN = Path(__file__).parents[1] / "io" / "frozen" / "psf_v1.fit"

SAMPLES = stars([(20, 20)], 0.98 / star_flux(1), 6.0, (41, 41))
# Half as wide again at the right edge as at the left.
WARPS = np.multiply.outer(np.tile(1 / np.linspace(1, 1.5, 9), (2, 1)), np.eye(2))
CONSTANT = MeasuredPSF(SAMPLES, 2, 17, (100, 200), 0.02)
VARYING = MeasuredPSF(SAMPLES, 2, 17, (100, 200), 0.02, WARPS)
both = pytest.mark.parametrize("psf", [CONSTANT, VARYING], ids=["constant", "varying"])


@pytest.mark.parametrize(
    ("psf", "x", "fwhm"), [(CONSTANT, 7, 3), (VARYING, 99.5, 3.75), (VARYING, 900, 4.5)]
)
def test_at_gives_a_centred_star_of_unit_sum(psf, x, fwhm):
    assert_allclose(
        psf.at(x, 30), stars([(10, 10)], 1 / star_flux(1, fwhm), fwhm, (21, 21)), atol=2e-4
    )


def test_fwhm_is_at_the_centre():
    assert_allclose([CONSTANT.fwhm, VARYING.fwhm], [3, 3.75], rtol=0.002)


@pytest.mark.parametrize(
    ("psf", "kind", "fwhm"), [(CONSTANT, ImagePSF, 3), (VARYING, GriddedPSFModel, 4.2)]
)
def test_the_models_flux_is_the_total(psf, kind, fwhm):
    model = psf.to_model()
    assert type(model) is kind
    expected = stars([(159.3, 40.4)], 980 / star_flux(1, fwhm), fwhm, (100, 200))
    y, x = np.indices(expected.shape)
    assert_allclose(model.evaluate(x, y, 1000, 159.3, 40.4), expected, atol=0.006 * expected.max())


@both
def test_it_is_an_immutable_value(psf):
    assert pickle.loads(pickle.dumps(psf)) == psf
    assert len({psf, CONSTANT, VARYING}) == 2
    for name in ("fwhm", "n_stars"):
        with pytest.raises(AttributeError):
            setattr(psf, name, 1)
    psf.at(1, 1)[...] = 0
    assert psf.at(1, 1).sum() == pytest.approx(1)


@both
def test_a_file_holds_all_of_it(psf, tmp_path):
    path = tmp_path / "psf.fits"
    psf.write(path)
    assert read_psf(path) == psf
    with pytest.raises(FileExistsError):
        CONSTANT.write(path)
    assert read_psf(path) == psf


def test_the_first_format_still_opens():
    psf = read_psf(FROZEN)
    assert psf.n_stars == 17
    assert_allclose(psf.at(150, 20), VARYING.at(150, 20), atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"FORMATV": 2}, "upgrade saf_photutils"),
        ({"PSFSAMP": 0}, "oversampling"),
        ({"OUTSIDE": 1.5}, "outside"),
        ({"NSTARS": "many"}, "n_stars"),
        ({"VARIES": True}, "WARPS"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    CONSTANT.write(tmp_path / "psf.fits")
    with fits.open(tmp_path / "psf.fits", "update") as hdus:
        hdus[0].header.update(change)
    with pytest.raises(ValueError, match=message):
        read_psf(tmp_path / "psf.fits")


def test_other_files_are_refused(tmp_path):
    fits.writeto(tmp_path / "image.fits", SAMPLES)
    (tmp_path / "short.fits").write_bytes(FROZEN.read_bytes()[:4000])
    (tmp_path / "text.fits").write_text("not FITS")
    for name in ("image", "short", "text"):
        with pytest.raises(ValueError, match="as a measured PSF"):
            read_psf(tmp_path / f"{name}.fits")
    with fits.open(FROZEN) as hdus, pytest.raises(ValueError, match="read_psf"):
        MatchedFinder(psf=hdus[0])


@both
def test_its_picture(psf):
    titles = [ax.get_title() for ax in psf.plot(Figure()).axes]
    assert f"PSF: FWHM {psf.fwhm:.2f} pix, 17 stars" in titles
    assert "Radial profile" in titles
    assert ("Over the field" in titles) == (psf is VARYING)


def test_a_results_picture_shows_it():
    result = MatchedFinder().analyze(stars(grid(50), 100) + noise())
    titles = [ax.get_title() for ax in result.plot(Figure()).axes]
    assert f"PSF: FWHM {result.psf.fwhm:.2f} pix, 25 stars" in titles
