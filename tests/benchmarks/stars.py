"""Stars found, fluxes and processor time on star fields with realistic PSFs, beside four peers.

With --quick, one seed of one scene is run.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
from astropy.stats import mad_std
from reporting import Report, parser
from scipy.spatial import KDTree
from stars_peers import FINDERS

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

import star_fields as fields

SIDE = 512
# Each scene's PSF, the FWHM that a user would state, and its number of stars.
SCENES = {
    "seeing": ("seeing", 3.1, 1100),
    "diffraction": ("diffraction", 1.6, 1100),
    "aberrated": ("aberrated", 3.3, 1100),
    "trailed": ("trailed", 5.0, 1100),
    "defocused": ("defocused", 13.0, 250),
    "cluster": ("seeing", 3.1, 6000),
}


def judged(field, fwhm, positions, flux, rank):
    """Return the depth, and the median and the scatter of the bright stars' flux ratios.

    The depth is the number of true stars recovered, in order of ``rank``, with at most 5 + 0.5%
    false detections.
    """
    order = np.argsort(-np.nan_to_num(np.asarray(rank, float)))
    near = KDTree(field.xy).query_ball_point(np.nan_to_num(positions[order]), max(0.6 * fwhm, 1.2))
    stars, claimed = np.full(len(order), -1), set()
    for row, candidates in enumerate(near):
        if free := set(candidates) - claimed:
            stars[row] = max(free, key=field.flux.__getitem__)
            claimed.add(stars[row])
    hits, mistakes = np.cumsum(stars >= 0), np.cumsum(stars < 0)
    is_bright = (stars >= 0) & (field.snr[stars] > 50)
    ratios = (np.asarray(flux, float)[order] / field.flux[stars])[is_bright]
    depth = hits[mistakes <= 5 + 0.005 * hits].max(initial=0)
    return depth, np.median(ratios), mad_std(ratios) / np.median(ratios)


def scene_rows(name, seeds):
    kind, fwhm, count = SCENES[name]
    psf, make = fields.PSFS[kind], fields.cluster if name == "cluster" else fields.scattered
    central = fields.star(psf, SIDE // 2, SIDE // 2, 74, (SIDE, SIDE))[1]
    figures = {label: [] for label in FINDERS}
    for seed in seeds:
        field = make(psf, count, SIDE, seed)
        for label, run in FINDERS.items():
            start = sum(os.times()[:4])
            found = run(field.image.astype(np.float32), fwhm, central)
            seconds = sum(os.times()[:4]) - start
            figures[label].append((*judged(field, fwhm, *found), seconds))
    headings = {"Stars found": ".0f", "Flux": ".3f", "Scatter": ".1%", "CPU (s)": ".2f"}
    return [
        {"Scene": name if index == 0 else "", "Finder": label}
        | dict(zip(headings, map(format, np.mean(values, axis=0), headings.values()), strict=True))
        for index, (label, values) in enumerate(figures.items())
    ]


def main():
    options = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    names, seeds = (["seeing"], [0]) if options.quick else (SCENES, [0, 1])
    report = Report("stars", options)
    report.table("finders", [row for name in names for row in scene_rows(name, seeds)])
    report.finish()


if __name__ == "__main__":
    main()
