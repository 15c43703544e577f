"""Our results on the simulations of Herranz et al. (2002), beside its tables."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from reporting import MISSING, Report, in_parallel, parser

from saf_photutils import MatchedFinder, ScaleAdaptiveFinder, WaveletFinder, datasets, filters

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

from paper_scores import PAPER_COUNTS, cramer_rao, match, score, search

# The heading and the format of each of a score's entries.
COLUMNS = {
    "true": ("True", ".1f"),
    "false": ("False", ".1f"),
    "bias": ("Bias of A (%)", ".1f"),
    "error": ("Error of A (%)", ".1f"),
    "radius_error": ("Error of core radius (px)", ".2f"),
    "offset": ("Offset (px)", ".2f"),
}
METHODS = {
    "scale_adaptive": ("Scale-adaptive", ScaleAdaptiveFinder, {}),
    "matched": ("Matched", MatchedFinder, {}),
    "mexican_hat": ("Mexican hat", WaveletFinder, {"wavelet": "mexican_hat"}),
    "dog": ("Difference of Gaussians", WaveletFinder, {"wavelet": "dog"}),
}

# The paper's tables 3 to 6, in the order of COLUMNS.
PAPER_AT_5 = {
    1: (59, 12, 7.2, 9.7, None, 0.0),
    2: (38, 0, 6.1, 8.5, 0.13, 0.0),
    3: (48, 2, 6.9, 12.6, 0.36, 0.2),
}
PAPER_AT_LOW_CUTS = {
    1: {3: (80, 14), 4: (71, 17)},
    2: {3: (57, 0), 4: (49, 0)},
    3: {3: (73, 22), 4: (63, 10)},
}
PAPER_WAVELETS = {
    "scale_adaptive": (87, 0, -11.1, 13.4, 0.08),
    "mexican_hat": (89, 1, -10.1, 13.4, 0.13),
    "dog": (88, 4, -12.2, 13.5, 0.11),
}
PAPER_GAINS = {
    (1, "scale_adaptive"): 4.4,
    (1, "matched"): MISSING,
    (1, "mexican_hat"): 4.2,
    (1, "dog"): 4.2,
    (2, "scale_adaptive"): 3.5,
    (3, "scale_adaptive"): 2.0,
}


def measured_gain(sky, method, seed):
    """Return the filter's gain: σ of a source-free background over σ of its filtered map."""
    noise = datasets.make_noise(sky.image.shape, sky.spectrum, seed=seed, periodic=True)
    _, finder_class, settings = METHODS[method]
    # The low cut avoids the warning that nothing was found.
    finder = finder_class(profile=sky.profile, spectrum=sky.spectrum, n_sigma=3, **settings)
    return noise.std() / finder.analyze(noise).amplitude.data.std()


def one_map(number, seed):
    """Return every score on one map of one simulation, and its sources at S/N 5."""
    sky = datasets.paper_simulation(number, seed=seed)

    def scored(*finder, strongest=PAPER_COUNTS[number], **settings):
        return score(search(sky, *finder, workers=1, **settings), sky.truth, strongest)

    found = search(sky, n_sigma=5, workers=1)
    rows, sources = match(found, sky.truth)
    scores = {
        5: score(found, sky.truth, PAPER_COUNTS[number]),
        4: scored(n_sigma=4),
        3: scored(n_sigma=3),
        "estimated": scored(known_spectrum=False),
        "gain": {
            method: measured_gain(sky, method, seed) for n, method in PAPER_GAINS if n == number
        },
    }
    if number == 1:
        shared = {"scales": np.arange(1, 11) / 4, "min_scales": 5}
        for method, (count, *_) in PAPER_WAVELETS.items():
            _, finder, settings = METHODS[method]
            for cut in (3, 5):
                options = shared | settings | {"n_sigma": cut}
                scores[method, cut] = scored(finder, strongest=count, **options)
    if number == 3:
        scores["matched"] = scored(MatchedFinder)
        scores["bound"] = cramer_rao(sources[: PAPER_COUNTS[3]], sky.spectrum.amplitude)
    pairs = {name: np.array([sources[name], rows[name]]) for name in ("amplitude", "scale")}
    return scores, pairs


def mean_scores(maps):
    return {
        run: {key: np.mean([scores[run][key] for scores, _ in maps]) for key in entries}
        for run, entries in maps[0][0].items()
    }


def ours(scores, keys=COLUMNS):
    return {COLUMNS[key][0]: format(scores[key], COLUMNS[key][1]) for key in keys}


def theirs(values):
    pairs = zip(COLUMNS.values(), values, strict=False)
    return {heading: MISSING if value is None else value for (heading, _), value in pairs}


def simulation_rows(means):
    for number, scores in means.items():
        fitted = [key for key in COLUMNS if key != "radius_error" or number != 1]
        yield {"Simulation": number, "Result": "Paper"} | theirs(PAPER_AT_5[number])
        for label, run in (("True spectrum", 5), ("Estimated spectrum", "estimated")):
            yield {"Simulation": number, "Result": label} | ours(scores[run], fitted)


def count_rows(means):
    for number, scores in means.items():
        for cut, paper in (PAPER_AT_LOW_CUTS[number] | {5: PAPER_AT_5[number][:2]}).items():
            row = {"Simulation": number, "Cut": cut, "Paper, true": paper[0]}
            yield row | {"Paper, false": paper[1]} | ours(scores[cut], ("true", "false"))


def wavelet_rows(scores):
    for method, paper in PAPER_WAVELETS.items():
        label = METHODS[method][0]
        yield {"Filter": label, "Result": "Paper, 3σ"} | theirs(paper)
        for cut in (3, 5):
            row = {"Filter": label, "Result": f"Ours, S/N {cut}"}
            yield row | ours(scores[method, cut], list(COLUMNS)[:-1])


def gain_rows(means):
    skies = {number: datasets.paper_simulation(number, seed=0) for number in means}
    for (number, method), paper in PAPER_GAINS.items():
        sky = skies[number]
        predicted = filters.gain(sky.profile, sky.spectrum, sky.image.shape, method=method)
        yield {
            "Simulation": number,
            "Filter": METHODS[method][0],
            "Paper": paper,
            "Predicted": f"{predicted:.2f}",
            "Measured": f"{means[number]['gain'][method]:.2f}",
        }


def bound_rows(scores):
    runs = {"Cramér–Rao bound": "bound", "ScaleAdaptiveFinder": 5, "MatchedFinder": "matched"}
    rows = [{"Result": label} | ours(scores[run], scores["bound"]) for label, run in runs.items()]
    paper = theirs(PAPER_AT_5[3])
    return [*rows, {heading: paper.get(heading, "Paper") for heading in rows[0]}]


def draw_maps():
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    sky = datasets.paper_simulation(1, seed=0)
    result = ScaleAdaptiveFinder(profile=sky.profile, spectrum=sky.spectrum).analyze(sky.image)
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    shown = left.imshow(sky.image, cmap="gray_r")
    figure.colorbar(shown, label="Value")
    figure.colorbar(right.imshow(result.snr.data, cmap="gray_r", vmin=-3, vmax=8), label="S/N")
    left.scatter(sky.truth["x"], sky.truth["y"], s=110, fc="none", ec="C0")
    right.scatter(
        result.catalog["x_centroid"], result.catalog["y_centroid"], 110, fc="none", ec="C1"
    )
    left.set(title="Image and true sources", xlim=(0, 256), ylim=(0, 256), ylabel="y (px)")
    right.set(title="Filtered map and detections")
    figure.supxlabel("x (px)", fontsize="medium")
    return figure


def draw_recovery(maps):
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    axes = figure.subplots(2, 3)
    for (number, runs), column in zip(maps.items(), axes.T, strict=True):
        labels = {"amplitude": "amplitude", "scale": "core radius (px)"}
        for ax, (name, label) in zip(column, labels.items(), strict=True):
            true, measured = np.hstack([pairs[name] for _, pairs in runs])
            if np.ptp(true) == 0:
                ax.text(0.5, 0.5, "The core radius is known.", ha="center")
                ax.set_axis_off()
                continue
            ax.plot(true, measured, ".", ms=3)
            ax.plot(*2 * [[true.min(), true.max()]], "k", lw=1)
            ax.set(xlabel=f"True {label}", ylabel="Measured")
        column[0].set_title(f"Simulation {number}")
    return figure


def main():
    options = parser(__doc__).parse_args()
    report = Report("paper", options)
    seeds = range(1 if options.quick else 10)
    results = iter(in_parallel(one_map, [(n, seed) for n in PAPER_COUNTS for seed in seeds]))
    maps = {number: [next(results) for _ in seeds] for number in PAPER_COUNTS}
    means = {number: mean_scores(runs) for number, runs in maps.items()}
    report.table("simulations", list(simulation_rows(means)))
    report.table("counts", list(count_rows(means)))
    report.table("bound", bound_rows(means[3]))
    report.table("wavelets", list(wavelet_rows(means[1])))
    report.table("gain", list(gain_rows(means)))
    report.figure("maps", draw_maps)
    report.figure("recovery", lambda: draw_recovery(maps))
    report.finish()


if __name__ == "__main__":
    main()
