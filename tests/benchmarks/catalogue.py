"""The errors of apertures and of the columns on the sky, the apertures' cost, and the completeness.

Observed images are read from the folder SAF_TEST_DATA. With --quick, samples are smaller.
"""

import os
import sys
import time
from pathlib import Path

import astropy.units as u
import numpy as np
import sep
from astropy.stats import mad_std
from reporting import Report, parser
from scipy.spatial import KDTree

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

from catalogue_fields import KINDS, RADII, size_pulls, star_image, star_pulls
from scenes import star_field, xy

import saf_photutils as saf

HEADINGS = {f"aperture_flux_{n}": f"Aperture of {r:g}" for n, r in enumerate(RADII, 1)} | {
    "lon": "Longitude",
    "lat": "Latitude",
    "intrinsic_major_fwhm": "Major",
    "intrinsic_minor_fwhm": "Minor",
    "position_angle": "Angle",
}


def pull_row(kind, seeds, blends=False):
    runs = [star_pulls(kind, seed, blends=blends) for seed in seeds]
    runs = [
        run | ({} if blends else size_pulls(kind, s)) for run, s in zip(runs, seeds, strict=True)
    ]
    scatters = {name: mad_std(np.concatenate([run[name] for run in runs])) for name in runs[0]}
    label = kind + ", with blends" * blends
    return {"Field": label} | {HEADINGS[name]: f"{value:.2f}" for name, value in scatters.items()}


def cost_row(label, image, repeats):
    times = np.empty((repeats, 2))
    for repeat, which in np.ndindex(times.shape):
        start = time.process_time()
        table = saf.MatchedFinder(apertures=[3, 5] if which else None, workers=1)(image)
        times[repeat, which] = time.process_time() - start
    plain, with_apertures = times.min(axis=0)
    return {"Image": label, "Rows": len(table), "Added": f"{with_apertures / plain - 1:.0%}"}


def completeness_rows(label, finder, image, scale, count):
    result = finder.analyze(image)
    shares = np.array([0.8, 1, 1.25])
    fluxes, start = np.nanmedian(result.flux_limit(scale)) * shares, time.process_time()
    computed, seconds = result.completeness(fluxes, scale), time.process_time() - start
    table = saf.estimate_completeness(finder, image, fluxes, scales=scale, n_sources=count, seed=7)
    pairs = zip(shares, computed, table["completeness"], strict=True)
    row = {f"{share:g} × limit": f"{ours:.2f}, {theirs:.2f}" for share, ours, theirs in pairs}
    return {"Image": label} | row | {"Injections": count, "CPU, s": f"{seconds:.2f}"}


def night_rows(folder):
    """The median scatter of the 15 brightest unsaturated stars through a night, in mmag."""
    frames, first = [], None
    for path in sorted((folder / "night").glob("*.fits.gz")):
        image = np.asarray(saf.open_image(path).data, float)
        table = saf.MatchedFinder(apertures=[3])(image)
        table = table[np.argsort(-table["flux"])[:60]]
        table = table[table["flags"] & (saf.SourceFlag.SATURATED | saf.SourceFlag.NEAR_EDGE) == 0]
        first = xy(table) if first is None else first
        shifts = (xy(table)[:, np.newaxis] - first).reshape(-1, 2)
        shift = shifts[KDTree(shifts).query_ball_point(shifts, 1, return_length=True).argmax()]
        distances, rows = KDTree(xy(table)).query(first + shift)
        plain = sep.sum_circle(image - sep.Background(image).back(), *xy(table).T, 3.0, subpix=0)[0]
        fluxes = np.array([table["aperture_flux_1"], plain, table["flux"]])
        frames.append(np.where(distances < 2, fluxes[:, rows], np.nan))
    mags = 2500 * np.log10(frames)
    mags = mags[..., np.isfinite(mags).all(axis=(0, 1))][..., :15]
    mags -= mags.mean(axis=0)
    scatters = np.median((mags - np.median(mags, axis=2, keepdims=True)).std(0, ddof=1), axis=1)
    labels = ("``aperture_flux_1``", "sep's aperture", "``flux``")
    return [{"Flux": a, "Scatter, mmag": f"{b:.1f}"} for a, b in zip(labels, scatters, strict=True)]


def main():
    options = parser(__doc__).parse_args()
    report, folder = Report("catalogue", options), Path(os.environ["SAF_TEST_DATA"])
    seeds, count = (range(100, 101), 30) if options.quick else (range(100, 104), 400)
    rows = [pull_row(kind, seeds) for kind in KINDS]
    report.table("pulls", [*rows, pull_row("crowd", seeds, blends=True)])
    report.table("night", night_rows(folder))
    ntt, crowd = saf.open_image(folder / "ntt_galaxies.fits.gz"), star_image("crowd", 100, 400)[0]
    sparse = star_field(100, 40, (1024, 1024))[0]
    images = {"Sparse stars, simulated": sparse, "Crowd, simulated": crowd, "NTT, observed": ntt}
    report.table("cost", [cost_row(*each, 1 if options.quick else 3) for each in images.items()])
    ymap, scales = saf.open_image(folder / "planck/ymap.fits"), [2, 4, 8, 16, 32] * u.arcmin
    clusters = saf.MatchedFinder(
        profile=saf.GNFWProfile(8 * u.arcmin), scales=scales, psf=10 * u.arcmin
    )
    searches = [
        ("Crowd, simulated", saf.MatchedFinder(), crowd, None),
        ("NTT, observed", saf.MatchedFinder(), np.asarray(ntt.data)[500:900, 500:900], None),
        ("Planck y map, R500 = 8′", clusters, ymap, 8 * u.arcmin),
    ]
    report.table("completeness", [completeness_rows(*each, count) for each in searches])
    report.finish()


if __name__ == "__main__":
    main()
