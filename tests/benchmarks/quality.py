"""How many true sources each finder ranks above its false ones, and whether its errors hold.

With SAF_TEST_DATA set to the folder of observed images, three of them join the scenes.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import quality_peers as peers
import quality_scenes as scenes
from photutils.background import Background2D
from photutils.utils import NoDetectionsWarning
from reporting import Report, in_parallel, parser
from scipy.spatial import KDTree

from saf_photutils import MatchedFinder, ScaleAdaptiveFinder, WaveletFinder, datasets

FINDERS = {"Matched": MatchedFinder, "Scale-adaptive": ScaleAdaptiveFinder}
BACKGROUNDS = ("white", "cirrus", "drizzled", "striped")
COUNTS_PER_PIXEL = (0.01, 0.1, 3)
PULLED = {"amplitude": "amplitude", "flux": "flux", "x": "x_centroid", "y": "y_centroid"}

# Finding nothing is the right answer on a source-free field.
warnings.filterwarnings("ignore", category=NoDetectionsWarning)


def scene_scores(name, size, seed, folder):
    scene = scenes.make_scene(name, size, seed, folder)

    def ours(finder_class, background=None):
        def search(cut):
            finder = finder_class(fwhm=scene.fwhm, n_sigma=cut, workers=1)
            return peers.ranked(finder(scene.image, background=background), "snr")

        return peers.deep_score(scene, search)

    scores = {} if scene.ideal is None else {"Ideal": scene.score(*scene.ideal)[0]}
    scores["DAO default"], scores["DAO tuned"] = peers.dao_scores(scene)
    scores["sep tuned"] = peers.sep_score(scene)
    for label, finder_class in (FINDERS | {"Wavelet": WaveletFinder}).items():
        scores[label] = ours(finder_class)
    # Background2D's default exclude_percentile rejects crowded fields.
    background = Background2D(scene.image, 64, mask=np.isnan(scene.image), exclude_percentile=50)
    return scores | {"Matched, Background2D": ours(MatchedFinder, background)}


def by_case(function, cases, size, seeds, *more):
    """Pair each case with its results for all the seeds."""
    jobs = [(*case, size, seed, *more) for case in cases for seed in seeds]
    results = iter(in_parallel(function, jobs))
    return [(case, [next(results) for _ in seeds]) for case in cases]


def detection_rows(size, seeds, folder):
    names = [*scenes.SPECTRA, *scenes.HAZARDS, *(scenes.OBSERVED if folder else ())]
    return [
        {"Scene": name} | {key: f"{np.mean([run[key] for run in runs]):.0f}" for key in runs[0]}
        for (name,), runs in by_case(scene_scores, [(n,) for n in names], size, seeds, folder)
    ]


def calibration(name, label, size, seed):
    """Return the S/N map's scatter and the false sources on noise, and the pulls of sources.

    A pull is (measured - true) / reported error.
    """
    rng = np.random.default_rng(seed)
    finder = FINDERS[label](fwhm=scenes.FWHM, n_sigma=5, workers=1)
    empty = finder.analyze(datasets.make_noise((size, size), scenes.SPECTRA[name], seed=rng))
    image, truth, _ = scenes.stationary_field(name, size, (15, 100), rng)
    found = finder(image)
    distance, nearest = KDTree(scenes.xy(truth)).query(peers.ranked(found, "snr")[0])
    kept = (distance < scenes.FWHM) & (found["snr"] > 10)
    found, truth = found[kept], truth[nearest[kept]]
    pulls = [(found[ours] - truth[true]) / found[f"{ours}_err"] for true, ours in PULLED.items()]
    return np.std(empty.snr.data), count(empty.catalog), np.array(pulls)


def count(table):
    return 0 if table is None else len(table)


def false_rate(counts, size):
    return {"False / Mpx": f"{1e6 * np.mean(counts) / size**2:.2f}"}


def calibration_rows(size, seeds):
    rows = []
    cases = [(name, label) for name in BACKGROUNDS for label in FINDERS]
    for (name, label), runs in by_case(calibration, cases, size, seeds):
        scatters, false, pulls = zip(*runs, strict=True)
        row = {"Noise": name, "Finder": label, "S/N scatter": f"{np.mean(scatters):.3f}"}
        row |= false_rate(false, size)
        for column, values in zip(PULLED, np.hstack(pulls), strict=True):
            row[f"Pull of {column}"] = f"{values.mean():+.2f} ± {values.std():.2f}"
        rows.append(row)
    return rows


def false_in_counts(level, label, size, seed):
    counts = np.random.default_rng(seed).poisson(level, (size, size))
    finder = FINDERS[label](fwhm=scenes.FWHM, n_sigma=5, statistic="poisson", workers=1)
    return count(finder(counts))


def poisson_rows(size, seeds):
    cases = [(level, label) for level in COUNTS_PER_PIXEL for label in FINDERS]
    return [
        {"Counts a pixel": level, "Finder": label} | false_rate(runs, size)
        for (level, label), runs in by_case(false_in_counts, cases, size, seeds)
    ]


def main():
    options = parser(__doc__).parse_args()
    folder = os.environ.get("SAF_TEST_DATA")
    report = Report("quality", options)
    size, seeds = (320, range(1)) if options.quick else (1024, range(3))
    report.table("detection", detection_rows(size, seeds, Path(folder) if folder else None))
    seeds = range(1 if options.quick else 5)
    report.table("calibration", calibration_rows(size, seeds))
    report.table("poisson", poisson_rows(size, seeds))
    report.finish()


if __name__ == "__main__":
    main()
