"""Stacks, light curves and transients, beside astroalign, sep, ois and properimage.

The observed night needs SAF_TEST_DATA. With --quick, it has a sixth of its frames, one seed is run,
and the longest series is 30 frames.
"""

import os
import sys
import tempfile
import time
import tracemalloc
import warnings
from contextlib import chdir
from pathlib import Path

import astroalign
import numpy as np
import ois
import sep
from astropy.io import fits
from astropy.stats import mad_std, sigma_clip
from properimage.operations import subtract
from reporting import Report, parser
from scipy import ndimage
from scipy.spatial import KDTree

import saf_photutils as saf

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

import nights
from nights import View, distances, moffat, shine, strays

SIDE, SKY, RADII = 400, 500, (2, 3, 4, 5)
FINDER = saf.MatchedFinder(workers=1)


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def levelled(image):
    image = np.nan_to_num(np.array(getattr(image, "data", image), float))
    return image - sep.Background(image).back()


def extracted(image, fwhm, signs=(1,)):
    """Return sep's peaks above 5σ in a Gaussian's matched filter."""
    kernel = np.exp(-np.square(np.mgrid[-4:5, -4:5] / (fwhm / 2.355)).sum(axis=0) / 2)
    image, found = levelled(image), []
    filtered = ndimage.convolve(image, kernel)
    for sign in signs:
        rows = sep.extract(sign * filtered, 5 * mad_std(filtered), minarea=1, filter_kernel=None)
        found.append(rows)
    found = np.concatenate(found)
    return {"x_centroid": found["x"], "y_centroid": found["y"]}


def simulated_night(rng, count, side=SIDE):
    """Yield the stars and their fluxes, and then raw frames in changing seeing."""
    stars = rng.uniform(-20, side + 20, (side**2 // 250, 2))
    fluxes = 70 * rng.uniform(1e-3, 1, len(stars)) ** -1.4
    hot = (rng.random((side, side)) < 5e-4) * rng.lognormal(6, 1, (side, side))
    yield stars, fluxes
    for index in range(count):
        view = View(rng.uniform(-12, 12, 2), rng.uniform(-2, 2) + 180 * (2 * index > count))
        light = shine(
            (view if index else View())(stars, side), fluxes, moffat(rng.uniform(2.5, 4.5)), side
        )
        yield rng.poisson(light + SKY + hot) + nights.cosmic_rays(rng, side, side**2 // 5000)


def clipped_stack(frames):
    first, *others = map(levelled, frames)
    moved = []
    for frame in others:
        # A median filter keeps astroalign from taking cosmic rays for the brightest stars.
        transform, _ = astroalign.find_transform(
            *(ndimage.median_filter(a, 3) for a in (frame, first))
        )
        moved.append(astroalign.apply_transform(transform, frame, first, fill_value=np.nan)[0])
    return extracted(
        np.nanmean(
            sigma_clip([first, *moved], stdfunc="mad_std", sigma=4, axis=0, masked=False), axis=0
        ),
        3.5,
    )


def stacks(seeds):
    ways = {
        "find_in_exposures": lambda frames: saf.find_in_exposures(FINDER, frames).sources,
        "astroalign, clipped mean, sep": clipped_stack,
        "MatchedFinder on one frame": lambda frames: FINDER(frames[0]),
    }
    figures = {name: [] for name in ways}
    for seed in seeds:
        (stars, fluxes), *frames = simulated_night(np.random.default_rng(seed), 10)
        snr = fluxes / nights.ideal_error(moffat(3.4), SKY / len(frames))
        is_lone = KDTree(stars).query(stars, 2)[0][:, 1] > 8
        is_faint = (
            is_lone & (snr > 6) & (snr < 10) & (np.abs(stars - SIDE / 2) < SIDE / 2 - 15).all(1)
        )
        for name, way in ways.items():
            table, seconds = timed(way, frames)
            found = np.mean(distances(stars[is_faint], table)[0] < 2)
            figures[name].append((100 * found, strays(stars, table), seconds))
    return [
        {
            "Method": name,
            "Faint stars found": f"{a:.0f}%",
            "False rows": f"{b:.1f}",
            "CPU (s)": f"{c:.1f}",
        }
        for name, values in figures.items()
        for a, b, c in [np.mean(values, axis=0)]
    ]


def aperture_curves(frames, stars):
    """Return the fluxes as (radius, star, frame), at the places that astroalign gives."""
    first, curves = levelled(frames[0]), []
    for frame in map(levelled, frames):
        x, y = astroalign.find_transform(first, frame)[0](stars).T
        x, y, _ = sep.winpos(frame, x, y, 1.0)
        is_on = (np.minimum(x, y) > 8) & (x < frame.shape[1] - 8) & (y < frame.shape[0] - 8)
        curves.append(
            [np.where(is_on, sep.sum_circle(frame, x, y, r, subpix=0)[0], np.nan) for r in RADII]
        )
    return np.transpose(curves, (1, 2, 0))


def scatters(flux):
    """Return the scatter from frame to frame in mmag, against the mean of the 20 brightest."""
    flux = flux / np.median(flux, axis=1, keepdims=True)
    return 1086 * mad_std(np.diff(flux / flux[:20].mean(axis=0)), axis=1) / 2**0.5


def observed_night(paths):
    frames = [saf.open_image(path) for path in paths]
    result, ours = timed(saf.find_in_exposures, FINDER, frames)
    searches = timed(lambda: [FINDER(frame) for frame in frames[::10]])[1] / len(frames[::10])
    sources, shape = result.sources, (len(result.sources), len(frames))
    places = np.column_stack([sources["x_centroid"], sources["y_centroid"]])
    flux, flags = (np.reshape(result.photometry[name], shape) for name in ("flux", "flags"))
    rows = np.argsort(-sources["flux"])[:1000]
    rows = rows[KDTree(places[rows]).query(places[rows], 2)[0][:, 1] > 8]
    rows = rows[~np.any(flags[rows] & (saf.SourceFlag.SATURATED | saf.SourceFlag.NO_DATA), axis=1)]
    apertures, theirs = timed(aperture_curves, frames, places[rows])
    is_whole = np.isfinite(apertures).all(axis=(0, 2))
    curves = {"find_in_exposures": (flux[rows], ours)}
    curves |= {
        f"astroalign, sep, radius {r}": (a, theirs) for r, a in zip(RADII, apertures, strict=True)
    }
    groups = {"Brightest 15 (mmag)": np.s_[:15], "100th to 200th (mmag)": np.s_[100:200]}
    return [
        {"Method": name}
        | {
            title: f"{np.median(scatters(each[is_whole])[part]):.1f}"
            for title, part in groups.items()
        }
        | {"CPU (s a frame)": f"{seconds / len(frames):.2f}"}
        for name, (each, seconds) in curves.items()
    ] + [{"Method": "MatchedFinder on each frame", "CPU (s a frame)": f"{searches:.2f}"}]


def ground_pair(rng):
    stars, hosts = rng.uniform(-10, SIDE + 10, (400, 2)), rng.uniform(30, SIDE - 30, (15, 2))
    fluxes, host_fluxes = 300 * rng.uniform(1e-3, 1, 400) ** -1.4, rng.lognormal(11, 0.6, 15)
    new = np.vstack([rng.normal(hosts, 2.5), nights.spaced_stars(rng, SIDE, 15, margin=30)])
    new = new[KDTree(stars[fluxes > 2e4]).query(new)[0] > 15]
    new_fluxes = rng.uniform(12, 40, len(new)) * nights.ideal_error(moffat(4), 1.3 * SKY)
    images = []
    for view, psf, depth in ((View(), moffat(4, 0.9), 1), (View((7, -5), 2), moffat(3), 3)):
        light = shine(view(stars, SIDE), fluxes, psf, SIDE) + SKY
        light += nights.galaxies(view(hosts, SIDE), host_fluxes, psf, SIDE)
        light += (depth == 1) * (
            shine(new, new_fluxes, psf, SIDE) + nights.cosmic_rays(rng, SIDE, 20)
        )
        images.append((rng.poisson(depth * light) / depth).clip(max=65_535))
    return *images, new, new_fluxes


def aligned(image, reference):
    image, reference = levelled(image), levelled(reference)
    moved, is_outside = astroalign.register(reference, image, fill_value=0)
    return image, moved, ~ndimage.binary_dilation(is_outside, iterations=8, border_value=1)


def by_ois(image, reference, fwhm):
    image, moved, is_shared = aligned(image, reference)
    difference = ois.optimal_system(image, moved, (11, 11), method="Bramich")[0]
    return extracted(difference * is_shared, fwhm, (1, -1))


def by_properimage(image, reference, fwhm):
    image, moved, is_shared = aligned(image, reference)
    # It leaves files in the working folder.
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        difference = subtract(moved, image)[0].real
    return extracted(difference * is_shared, fwhm, (1, -1))


def transients(seeds):
    ways = {
        "find_transients": lambda image, reference, _: saf.find_transients(
            FINDER, image, reference
        ),
        "astroalign, ois, sep": by_ois,
        "astroalign, properimage, sep": by_properimage,
    }
    rows = []
    for scene, make, fwhm in (("ground", ground_pair, 4), ("space", nights.space_pair, 2)):
        pairs = [make(np.random.default_rng(seed)) for seed in seeds]
        for name, way in ways.items():
            figures = []
            for image, reference, new, _ in pairs:
                table, seconds = timed(way, image, reference, fwhm)
                figures.append((np.mean(distances(new, table)[0] < 2), strays(new, table), seconds))
            found, false, seconds = np.mean(figures, axis=0)
            rows.append(
                {
                    "Pair": scene,
                    "Method": name,
                    "Found": f"{found:.0%}",
                    "False rows": f"{false:.1f}",
                    "CPU (s)": f"{seconds:.1f}",
                }
            )
    return rows


def growth(counts):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        _, *frames = simulated_night(np.random.default_rng(0), max(counts), 256)
        paths = [Path(folder, f"{index}.fits") for index in range(len(frames))]
        for path, frame in zip(paths, frames, strict=True):
            fits.writeto(path, frame.astype(np.float32))
        for count in counts:
            seconds = timed(saf.find_in_exposures, FINDER, paths[:count])[1]
            tracemalloc.start()
            result = saf.find_in_exposures(FINDER, paths[:count])
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            rows.append(
                {
                    "Frames": count,
                    "Rows of photometry": len(result.photometry),
                    "CPU (s)": f"{seconds:.1f}",
                    "Peak memory (MB)": f"{peak:.0f}",
                }
            )
    return rows


def main():
    options = parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    sep.set_extract_pixstack(10**6)
    report, seeds = Report("exposures", options), range(1 if options.quick else 3)
    report.table("transients", transients(seeds))
    report.table("stacks", stacks(seeds))
    if folder := os.environ.get("SAF_TEST_DATA"):
        paths = sorted(Path(folder).glob("transit/*"))
        report.table("transit", observed_night(paths[:: 6 if options.quick else 1]))
    report.table("growth", growth((10, 30 if options.quick else 100)))
    report.finish()


if __name__ == "__main__":
    main()
