"""DAOStarFinder and sep on the scenes of the quality benchmark, as they come and tuned.

A search is a function from a cut in S/N to the positions and strengths of its detections.
"""

import itertools

import numpy as np
import sep
from astropy.convolution import Gaussian2DKernel
from astropy.stats import gaussian_fwhm_to_sigma, mad_std
from photutils.detection import DAOStarFinder
from scipy import signal

from saf_photutils.io.catalog_table import Catalog

# The S/N cut is lowered until the false detections exceed the number that the scene allows, so that
# only the ranking of the detections matters.
CUTS = (3.5, 2.5, 1.5)


def deep_score(scene, search):
    for cut in CUTS:
        count, is_spent = scene.score(*search(cut))
        if is_spent:
            break
    return count


def ranked(table, column, sign=1):
    """Return a catalogue's positions and strengths."""
    if table is None:
        return np.empty((0, 2)), np.empty(0)
    table = Catalog(table)
    return np.column_stack([table["x_centroid"], table["y_centroid"]]), sign * table[column]


def without_sky(scene, box):
    """Return the image less sep's background, with zeros in the gaps, and its mask."""
    mask = np.isnan(scene.image)
    filled = np.nan_to_num(scene.image)
    return np.where(mask, 0, filled - sep.Background(filled, mask=mask, bw=box, bh=box)), mask


def filtered_with_noises(image, mask, kernel):
    """Return the filtered image, and its noise as one level and as a map."""
    filtered = np.ascontiguousarray(signal.oaconvolve(image, kernel, "same"))
    level = mad_std(filtered[~mask])
    return filtered, (level, np.maximum(sep.Background(filtered, mask=mask).rms(), level / 100))


def dao_scores(scene):
    """Return the score with the default settings, and the best of all tunings."""
    image, mask = without_sky(scene, 32)
    everything = (-np.inf, np.inf)
    if hasattr(DAOStarFinder(1, scene.fwhm), "sharpness_range"):
        uncut = {"sharpness_range": everything, "roundness_range": everything}
    else:
        uncut = dict(zip(("sharplo", "sharphi", "roundlo", "roundhi"), 2 * everything, strict=True))

    def score(noise, **settings):
        # The finder multiplies its threshold by this factor.
        kernel = DAOStarFinder(1, scene.fwhm, **settings).kernel
        factor = kernel.rel_err if hasattr(kernel, "rel_err") else kernel.relerr

        def search(cut):
            finder = DAOStarFinder(cut * noise / factor, scene.fwhm, **settings)
            return ranked(finder(image, mask=mask), "daofind_mag", -1)

        return deep_score(scene, search)

    tuned = []
    for radius in (1.5, 2.5, 4.0):
        kernel = DAOStarFinder(1, scene.fwhm, sigma_radius=radius).kernel.data
        _, noises = filtered_with_noises(image, mask, kernel)
        if not tuned:
            tuned.append(score(noises[0]))
        tuned += [
            score(noise, sigma_radius=radius, exclude_border=border, min_separation=apart, **uncut)
            for noise, (border, apart) in itertools.product(
                noises, [(False, 0), (True, 0), (True, 2.5 * scene.fwhm)]
            )
        ]
    return tuned[0], max(tuned)


def sep_score(scene):
    """Return the best score of all tunings."""
    sigma, side = scene.fwhm * gaussian_fwhm_to_sigma, 2 * round(3 * scene.fwhm) + 1
    core, skirt = (Gaussian2DKernel(s, x_size=side, y_size=side).array for s in (sigma, 2 * sigma))
    sep.set_extract_pixstack(scene.image.size)
    sep.set_sub_object_limit(2**15)

    def score(snr, mask):
        def search(cut):
            found = sep.extract(snr, cut, mask=mask, minarea=1, filter_kernel=None, clean=False)
            return np.column_stack([found["xpeak"], found["ypeak"]]), found["peak"]

        return deep_score(scene, search)

    scores = []
    for box in (8, 16, 64):
        image, mask = without_sky(scene, box)
        for kernel in (core, core - skirt):
            filtered, noises = filtered_with_noises(image, mask, kernel)
            scores += [score(filtered / noise, mask) for noise in noises]
    return max(scores)
