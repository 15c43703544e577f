"""Time on observed images, whose folder SAF_TEST_DATA names, beside finders and fitters.

With --quick, a tenth of the images are searched, and one is fitted.
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import sep
import stars_peers
from astropy.modeling.models import Moffat2D
from astropy.stats import sigma_clipped_stats
from photutils.detection import DAOStarFinder
from photutils.psf import CircularGaussianPRF, PSFPhotometry, SourceGrouper
from reporting import MISSING, Report, best_time, observed_folder, parser

from saf_photutils import MatchedFinder, open_image

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

import untuned

# Star fields from sparse to crowded, which every fitter can take.
FITTED = ("sdss_i_sn2015bn", "ctio_z_bulge", "ukidss_k_gps", "stl1001_v448cyg_i", "dss_m13")


def plain_pixels(image):
    """Return the pixels with their median in the gaps, and the mask of those, or `None`."""
    pixels = np.array(image.data, float)
    gaps = ~np.isfinite(pixels) | (False if image.mask is None else np.asarray(image.mask, bool))
    pixels[gaps] = np.median(pixels[~gaps])
    return pixels, gaps if gaps.any() else None


def find_with_dao(pixels, mask, fwhm):
    _, sky, deviation = sigma_clipped_stats(pixels, mask=mask)
    return DAOStarFinder(5 * (deviation or pixels.std()), max(fwhm, 1.5))(pixels - sky, mask=mask)


def find_with_sep(pixels, mask):
    sep.set_extract_pixstack(pixels.size)
    sep.set_sub_object_limit(8192)
    sky = sep.Background(pixels, mask=mask)
    return sep.extract(pixels - sky.back(), 2, err=sky.globalrms or pixels.std(), mask=mask)


def finder_times(label):
    """Return the seconds of ours on one thread and on all, of DAOStarFinder and of sep."""
    image = open_image(label["path"])
    pixels, mask = plain_pixels(image)
    # Ours are called once, since a second call would find its filters already designed.
    ours = [best_time(partial(MatchedFinder(workers=1), image), 0)[0]]
    ours.append(best_time(partial(MatchedFinder(), untuned.turned(image, trim=0)), 0)[0])
    peers = partial(find_with_dao, fwhm=float(label["fwhm"])), find_with_sep
    return [*ours, *(best_time(partial(peer, pixels, mask), 0.1)[0] for peer in peers)]


def finder_rows(labels):
    one, every, dao, extractor = np.transpose([finder_times(label) for label in labels])
    values = {
        "Seconds: ours, one thread": one,
        "Seconds: ours, all cores": every,
        "Seconds: DAOStarFinder": dao,
        "Seconds: sep": extractor,
        "Ours on one thread over DAOStarFinder": one / dao,
        "Ours on one thread over sep": one / extractor,
    }
    return [
        {f"{len(labels)} images": name}
        | {
            heading: f"{summary(each):.3g}"
            for heading, summary in (
                ("Least", np.min),
                ("Geometric mean", lambda x: np.exp(np.log(x).mean())),
                ("Greatest", np.max),
            )
        }
        for name, each in values.items()
    ]


def fit_with_photutils(image, fwhm, _):
    flat, noise = stars_peers.without_sky(image)
    finder = DAOStarFinder(5 * np.median(noise), fwhm)
    side, groups = 2 * round(fwhm) + 1, SourceGrouper(2 * fwhm)
    fitter = PSFPhotometry(
        CircularGaussianPRF(fwhm=fwhm), side, finder=finder, grouper=groups, aperture_radius=fwhm
    )
    return [fitter(flat, error=noise)]


def fitter_row(label):
    """Time each program on a copy whose sky has the scatter of 100 photons, as the peers assume."""
    pixels, fwhm = plain_pixels(open_image(label["path"]))[0], float(label["fwhm"])
    _, sky, deviation = sigma_clipped_stats(pixels)
    image = (100 + 10 * (pixels - sky) / deviation).astype(np.float32)
    psf = Moffat2D(1, 29, 29, 0.98 * fwhm, 3)(*np.indices((59, 59)))
    programs = {
        "Ours": lambda image, *_: [MatchedFinder(workers=1)(image)],
        "DAOStarFinder, PSFPhotometry": fit_with_photutils,
    } | {name: stars_peers.FINDERS.get(name) for name in ("crowdsource", "SExtractor, PSFEx")}
    row = {"Image": f"``{label['name']}``, {image.shape[1]} × {image.shape[0]}"}
    for name, run in programs.items():
        start = sum(os.times()[:4])
        count = run and len(run(image, fwhm, psf / psf.sum())[0])
        row[name] = f"{sum(os.times()[:4]) - start:.1f} ({count})" if run else MISSING
    return row


def main():
    arguments = parser(__doc__)
    options = arguments.parse_args()
    labels = untuned.labels(observed_folder(arguments))
    warnings.simplefilter("ignore")
    report = Report("speed_observed", options)
    report.table("finders", finder_rows(labels[::10] if options.quick else labels))
    named = {label["name"]: label for label in labels}
    report.table("fitters", [fitter_row(named[n]) for n in FITTED[: 1 if options.quick else None]])
    report.finish()


if __name__ == "__main__":
    main()
