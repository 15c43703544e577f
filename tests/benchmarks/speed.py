"""Time and peak memory of whole calls, beside DAOStarFinder and sep."""

import tempfile
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import get_context
from operator import itemgetter
from pathlib import Path

import numpy as np
import sep
from astropy.io import fits
from photutils.detection import DAOStarFinder
from reporting import MIB, Report, best_time, parser, peak_memory

from saf_photutils import GaussianProfile, MatchedFinder, ScaleAdaptiveFinder, datasets, open_image

FINDERS = {"Matched": MatchedFinder, "Scale-adaptive": ScaleAdaptiveFinder}
PEERS = ("DAO default", "DAO min_separation=0", "sep")
PIXELS_PER_STAR = 4096**2 / 10_000
# In each round, every call is repeated until this many seconds are spent. With fewer rounds, a busy
# minute on the machine spoils some ratios; more lengthen the run in proportion.
ROUNDS, SECONDS_PER_CALL = 2, 0.5
EXTRAPOLATED_SIDE = 100_000


@dataclass(frozen=True)
class Case:
    image: np.ndarray
    fwhm: float = 3.0
    mask: np.ndarray | None = None
    scales: np.ndarray | None = None


def stars(side, density=1.0, fwhm=3.0):
    count = round(density * side**2 / PIXELS_PER_STAR)
    peaks = np.geomspace(5, 200, count)
    image, _ = datasets.make_sources(
        (side, side), GaussianProfile(fwhm), count, amplitudes=peaks, seed=count
    )
    return image.astype(np.float32)


def with_noise(image):
    return image + np.random.default_rng(0).standard_normal(image.shape, np.float32)


def make_mask(side):
    """Mask scattered pixels, whole columns, square holes and a border."""
    rng = np.random.default_rng(1)
    mask = (rng.random((side, side)) < 0.002) | (rng.random(side) < 0.002)
    for y, x in rng.integers(side, size=(side**2 // 50_000, 2)):
        mask[y : y + 30, x : x + 30] = True
    mask[: side // 20] = True
    return mask


def make_cases(side):
    standard = Case(with_noise(stars(side)))
    tenth = round(side / 10**0.5)
    return {
        "Standard": standard,
        "Sparse": Case(with_noise(stars(side, 0.1))),
        "Masked": replace(standard, mask=make_mask(side)),
        "Wide profile": Case(with_noise(stars(side, 0.1, 12.0)), fwhm=12.0),
        "Ten scales": replace(standard, scales=np.geomspace(2, 8, 10)),
        "Tenth of the pixels": Case(standard.image[:tenth, :tenth].copy()),
        "Crowded": Case(with_noise(stars(tenth, 10))),
        "256² cutout": Case(standard.image[:256, :256].copy()),
    }


def run_dao(case, **settings):
    return DAOStarFinder(5.0, case.fwhm, **settings)(case.image, mask=case.mask)


def run_sep(case):
    background = sep.Background(case.image, mask=case.mask)
    flat, noise = case.image - background, background.globalrms
    return sep.extract(flat, 1.5, err=noise, mask=case.mask)


def run_ours(case, finder_class, workers):
    finder = finder_class(5.0, case.fwhm, scales=case.scales, workers=workers)
    return finder(case.image, mask=case.mask)


def make_calls(case):
    """Return each contender's whole call. The peers cannot search several scales."""
    calls = {}
    if case.scales is None:
        runs = (run_dao, partial(run_dao, min_separation=0), run_sep)
        calls = {label: partial(run, case) for label, run in zip(PEERS, runs, strict=True)}
    calls["Matched, 1 thread"] = partial(run_ours, case, MatchedFinder, 1)
    for label, finder_class in FINDERS.items():
        calls[label] = partial(run_ours, case, finder_class, None)
    return calls


def ratio_rows(times):
    standard, tenth, cutout = (times[n] for n in ("Standard", "Tenth of the pixels", "256² cutout"))
    crowded = times["Crowded"]
    ratios = {
        "Standard over the fastest peer": lambda k: standard[k] / min(map(standard.get, PEERS)),
        "Standard over DAO default": lambda k: standard[k] / standard["DAO default"],
        "Standard over sep": lambda k: standard[k] / standard["sep"],
        "Cutout over DAO default": lambda k: cutout[k] / cutout["DAO default"],
        "Crowded over DAO default": lambda k: crowded[k] / crowded["DAO default"],
        "Masked over standard": lambda k: times["Masked"][k] / standard[k],
        "Ten scales over one": lambda k: times["Ten scales"][k] / standard[k],
        "Ten times the pixels": lambda k: standard[k] / tenth[k],
        "Ten times the sources, from sparse": lambda k: standard[k] / times["Sparse"][k],
        "Ten times the sources, to crowded": lambda k: crowded[k] / tenth[k],
    }
    return [
        {"Ratio of times": name} | {k: f"{ratio(k):.2f}" for k in standard if k not in PEERS}
        for name, ratio in ratios.items()
    ]


def shape_rows(image, budget):
    """Time the ways to state the stars' shape, in turns."""
    calls = {
        "``MatchedFinder(fwhm=3.0, refine_psf=False)``": MatchedFinder(fwhm=3.0, refine_psf=False),
        "``MatchedFinder(fwhm=3.0)``": MatchedFinder(fwhm=3.0),
        "``MatchedFinder()``": MatchedFinder(),
    }
    rounds = [
        [best_time(partial(finder, image), budget)[0] for finder in calls.values()]
        for _ in range(ROUNDS)
    ]
    times = np.min(rounds, axis=0)
    return [{"Call": name, "Seconds": f"{t:.3f}"} for name, t in zip(calls, times, strict=True)]


def compare(report, cases, budget):
    times, counts, memory = {}, [], []
    every = {name: make_calls(case) for name, case in cases.items()}
    rounds = [
        {(n, k): best_time(call, budget) for n, calls in every.items() for k, call in calls.items()}
        for _ in range(ROUNDS)
    ]
    for name, case in cases.items():
        calls = every[name]
        results = {
            label: min((each[name, label] for each in rounds), key=itemgetter(0)) for label in calls
        }
        times[name] = {label: seconds for label, (seconds, _) in results.items()}
        counts.append(
            {"Case": name} | {k: len(results[k][1]) for k in (*PEERS, *FINDERS) if k in calls}
        )
        # tracemalloc cannot see what sep allocates in C.
        traced = [label for label in ("DAO min_separation=0", "Matched") if label in calls]
        memory.append(
            {"Case": name, "Image": f"{case.image.nbytes / MIB:.1f}"}
            | {label: f"{peak_memory(calls[label]):.1f}" for label in traced}
        )
    rows = [{"Case": n} | {k: f"{t:.3f}" for k, t in row.items()} for n, row in times.items()]
    report.table("time", rows)
    report.table("ratios", ratio_rows(times))
    report.table("found", counts)
    report.table("memory", memory)


def write_mosaic(path, field, repeats):
    """Write copies of a field side by side, a few rows at a time."""
    side = repeats * len(field)
    header = fits.Header(
        {"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side}
    )
    with fits.StreamingHDU(str(path), header) as stream:
        for rows in repeats * np.array_split(field, 16):
            stream.write(np.tile(rows, repeats))
    return side


def search_file(path):
    """Return a search's time, its rows, and the most MiB that its whole process held."""
    seconds, table = best_time(lambda: MatchedFinder(fwhm=3.0)(open_image(path)), 0)
    status = Path("/proc/self/status").read_text()
    return seconds, len(table), int(status.split("VmHWM:")[1].split()[0]) / 1024


def mosaic_rows(field):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mosaic.fits"
        side = write_mosaic(path, field, 8)
        with get_context("spawn").Pool(1) as pool:
            seconds, count, memory = pool.apply(search_file, (path,))
    return [
        {
            "Image": label,
            "File (GiB)": f"{factor * 4 * side**2 / 2**30:.2f}",
            "Sources": f"{factor * count:,.0f}",
            "Time (s)": f"{factor * seconds:.0f}",
            "Peak memory (MiB)": f"{bound}{factor * memory:.0f}",
        }
        for label, factor, bound in (
            (f"{side:,}², measured", 1, ""),
            (f"{EXTRAPOLATED_SIDE:,}², extrapolated", (EXTRAPOLATED_SIDE / side) ** 2, "at most "),
        )
    ]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--mosaic", action="store_true", help="also search a 4 GiB FITS file")
    options = arguments.parse_args()
    side, budget = (640, 0.1) if options.quick else (4096, SECONDS_PER_CALL)
    report = Report("speed", options)
    cases = make_cases(side)
    compare(report, cases, budget)
    report.table("shapes", shape_rows(cases["Standard"].image, budget))
    report.finish()
    if options.mosaic:
        report = Report("mosaic", options)
        report.table("search", mosaic_rows(cases["Standard"].image))
        report.finish()


if __name__ == "__main__":
    main()
