"""Each finder on a star field. All return the positions, the fluxes and a rank."""

import shutil
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import sep
from astropy.io import fits
from photutils.detection import DAOStarFinder
from scipy import ndimage

from saf_photutils import MatchedFinder
from saf_photutils.io.catalog_table import Catalog


def positions(table):
    table = Catalog(table)
    return np.column_stack([table["x_centroid"], table["y_centroid"]])


def run_ours(image, **settings):
    table = MatchedFinder(n_sigma=3.5, **settings)(image)
    return positions(table), table["flux"], table["snr"]


def without_sky(image):
    sky = sep.Background(image, bw=32, bh=32)
    return image - sky.back(), sky.rms()


def run_dao(image, fwhm, _):
    flat, noise = without_sky(image)
    table = DAOStarFinder(2 * noise, fwhm, min_separation=0)(flat)
    return positions(table), table["flux"], -np.asarray(table["daofind_mag"])


def run_sep(image, fwhm, _):
    flat, noise = without_sky(image)
    sep.set_extract_pixstack(image.size)
    sep.set_sub_object_limit(20_000)
    found = sep.extract(flat, 1.0, err=noise, deblend_cont=1e-4)
    flux, error, _ = sep.sum_circle(flat, found["x"], found["y"], fwhm, err=noise, gain=1.0)
    return np.column_stack([found["x"], found["y"]]), flux, flux / error


def run_crowdsource(image, _, psf):
    from crowdsource.crowdsource_base import fit_im
    from crowdsource.psf import SimplePSF

    variance = np.maximum(ndimage.median_filter(image, 3), np.quantile(image, 0.3))
    model, flags = SimplePSF(psf, normalize=len(psf)), np.zeros(image.shape, int)
    found = fit_im(image, model, variance**-0.5, flags, threshold=4)[0]
    # Its x is the array's first axis.
    return np.column_stack([found["y"], found["x"]]), found["flux"], found["flux"] / found["dflux"]


def run_psfex(image, fwhm, _):
    """Extract the stars, fit their PSF, and extract again with it."""
    reach = min(round(1.3 * fwhm), 15)  # it takes at most 1024 weights
    offsets = np.arange(-reach, reach + 1)[:, np.newaxis]
    kernel = 2 ** (-4 * (offsets**2 + offsets.T**2) / fwhm**2)
    stars = "VIGNET(45,45) X_IMAGE Y_IMAGE FLUX_RADIUS FLUX_APER(1) FLUXERR_APER(1) ELONGATION"
    extract = "source-extractor image.fits -CATALOG_TYPE FITS_LDAC -GAIN 1 -SATUR_LEVEL 1e9"
    extract += " -BACK_SIZE 32 -DEBLEND_MINCONT 1e-4"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(command, columns=""):
            (folder / "default.param").write_text("\n".join(columns.split()))
            subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)

        fits.writeto(folder / "image.fits", image)
        np.savetxt(folder / "default.conv", kernel, "%.5f", header="CONV NORM", comments="")
        run(f"{extract} -PHOT_APERTURES 26", f"{stars} SNR_WIN FLAGS")
        run(
            "psfex test.cat -PSF_SIZE 41 -SAMPLE_FWHMRANGE 1.2,20 -SAMPLE_VARIABILITY 1 "
            "-CHECKPLOT_TYPE NONE -CHECKIMAGE_TYPE NONE"
        )
        run(
            f"{extract} -PSF_NAME test.psf -DETECT_THRESH 0.8",
            "XPSF_IMAGE YPSF_IMAGE FLUX_PSF FLUXERR_PSF",
        )
        found = fits.getdata(folder / "test.cat", 2, memmap=False)
    found = found[found["FLUXERR_PSF"] > 0]
    places = np.column_stack([found["XPSF_IMAGE"], found["YPSF_IMAGE"]]) - 1
    return places, found["FLUX_PSF"], found["FLUX_PSF"] / found["FLUXERR_PSF"]


FINDERS = {
    "Matched, no settings": lambda image, *_: run_ours(image),
    "Matched, FWHM": lambda image, fwhm, _: run_ours(image, fwhm=fwhm),
    "DAOStarFinder": run_dao,
    "sep": run_sep,
}
if find_spec("crowdsource"):
    FINDERS["crowdsource"] = run_crowdsource
if shutil.which("source-extractor") and shutil.which("psfex"):
    FINDERS["SExtractor, PSFEx"] = run_psfex
