"""Star fields with a detector's defects, beside the same fields without, and two peers.

With --quick, one seed is run.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from reporting import Report, parser
from scipy.spatial import KDTree
from stars import SCENES, judged
from stars_peers import run_dao, run_ours, run_sep

from saf_photutils import MatchedFinder

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

import star_fields as fields
from defects import raw_frame

SIDE, COUNT, FWHM = 768, 1500, 3.1
FINDERS = {
    "MatchedFinder()": lambda image, *_: run_ours(image),
    "with reject_artifacts=False": lambda image, *_: run_ours(image, reject_artifacts=False),
    "DAOStarFinder": run_dao,
    "sep": run_sep,
}


def timed(run, image):
    """Return a finder's rows, and the shortest of three times."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        found = run(image.astype(np.float32), FWHM, None)
        times.append(time.perf_counter() - start)
    return found, min(times)


def frame_rows(seeds):
    figures = {label: [] for label in FINDERS}
    for seed in seeds:
        field = fields.scattered(fields.PSFS["seeing"], COUNT, SIDE, seed, brightest=5e4)
        images = field.image, raw_frame(field.image, np.random.default_rng(seed))
        for label, run in FINDERS.items():
            (clean, clean_time), (raw, raw_time) = (timed(run, image) for image in images)
            depths = judged(field, FWHM, *clean)[0], *judged(field, FWHM, *raw)[::2]
            figures[label].append((*depths, clean_time, raw_time))
    headings = {"Stars found, clean": ".0f", "Stars found, raw": ".0f", "Scatter, raw": ".1%"}
    headings |= {"Seconds, clean": ".2f", "Seconds, raw": ".2f"}
    return [
        {"Finder": label}
        | dict(zip(headings, map(format, np.mean(values, axis=0), headings.values()), strict=True))
        for label, values in figures.items()
    ]


def clean_row(name, seeds):
    """Count the artifacts of fields that have none, and those that lie on a star."""
    kind, _, count = SCENES[name]
    make, totals = fields.cluster if name == "cluster" else fields.scattered, np.zeros(3, int)
    for seed in seeds:
        field = make(fields.PSFS[kind], count, 512, seed)
        result = MatchedFinder().analyze(field.image)
        places = np.column_stack([result.artifacts["x"], result.artifacts["y"]])
        on_stars = KDTree(field.xy[field.snr > 5]).query(places)[0] < 2
        totals += len(result.catalog), len(places), on_stars.sum()
    return {"Scene": name} | dict(zip(("Rows", "Artifacts", "On a star"), totals, strict=True))


def main():
    options = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    seeds = [0] if options.quick else [0, 1, 2]
    report = Report("raw", options)
    report.table("frames", frame_rows(seeds))
    report.table("clean", [clean_row(name, seeds) for name in SCENES])
    report.finish()


if __name__ == "__main__":
    main()
