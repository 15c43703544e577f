"""The sphere, the errors of clusters and the errors of counts. It needs reproject.

SAF_TEST_DATA names the folder of observed images. With --quick, the sky has an Nside of 512 and
fewer clusters are injected.
"""

import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy_healpix import HEALPix
from reporting import CORES, Report, in_parallel, parser
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

import observed_fields
import sky_fields
from scenes import grid, star_flux, stars

import saf_photutils as saf
from saf_photutils.sky.inputs import read_sky
from saf_photutils.sky.search import Survey
from saf_photutils.sky.tiles import flat_wcs, sky_tiles

N_CLUSTERS = 1000
SCALES = np.geomspace(2, 32, 5)


def sizes(nside):
    """Return the scales and the beam, which are Planck's at an Nside of 2048."""
    return SCALES * 2048 / nside * u.arcmin, sky_fields.Y_BEAM * 2048 / nside


def write_sky(path, nside):
    """Save a ring-ordered sky of white noise, red noise and clusters, and return their Y."""
    rng, healpix = np.random.default_rng(0), HEALPix(nside, "ring")
    cube = saf.datasets.make_noise((256,) * 3, saf.PowerLawSpectrum(4, 0.02), seed=1)
    sky = rng.standard_normal(healpix.npix, np.float32)
    for pixels in np.array_split(np.arange(healpix.npix), 48):
        places = 127.5 + 127 * np.array(healpix.healpix_to_xyz(pixels))
        sky[pixels] += ndimage.map_coordinates(cube, places, order=1)
    scales, beam = sizes(nside)
    fluxes = []
    for position, scale in zip(
        sky_fields.spiral(N_CLUSTERS), scales[1] * 3 ** rng.random(N_CLUSTERS), strict=True
    ):
        shape, area = sky_fields.through_beam(sky_fields.CLUSTER, scale, beam)
        pixels = healpix.nested_to_ring(
            sky_fields.pixels_near(nside, position, 5 * scale + 2 * beam)
        )
        directions = np.transpose(healpix.healpix_to_xyz(pixels))
        sky[pixels] += sky_fields.draw(directions, position, shape, 90 * u.deg, 3 / shape(0))
        fluxes.append(3 / shape(0) * area)
    np.save(path, sky)
    return np.array(fluxes)


def sphere_finder(nside):
    scales, beam = sizes(nside)
    return saf.MatchedFinder(profile=sky_fields.CLUSTER, scales=scales, psf=beam, n_sigma=6)


def on_sphere(sky, nside):
    table = saf.find_on_sphere(sphere_finder(nside), sky)
    return sky_fields.vectors(table["sky_centroid"]), table["integrated_flux"].to_value(u.sr)


def with_reproject(sky, nside, threads=1):
    """Cut the same tiles with reproject, search each, and keep the rows in its core."""
    from reproject import reproject_from_healpix

    finder = sphere_finder(nside)
    others = dict.fromkeys(("mask", "error", "background", "exposure"))
    tiles = Survey.plan(finder, read_sky(sky, others, None, False, "galactic"))[1]
    # With lengths in pixels, the finder ignores the projection's distortion, which is quicker.
    scales, beam = (size.to_value(u.rad) / tiles[0].pixel for size in sizes(nside))
    # The tiles have the same cores, but margins of only one filter radius, which is enough here.
    tiles = sky_tiles(tiles[0].pixel, int(6.5 * scales[-1]))
    profile, workers = sky_fields.CLUSTER.with_scale(scales[0]), 1 if threads > 1 else None
    finder = saf.MatchedFinder(profile=profile, scales=scales, psf=beam, n_sigma=6, workers=workers)

    def search(tile):
        wcs = flat_wcs(tile.pixel, tile.side, tile.centre)
        image = reproject_from_healpix((sky, "galactic"), wcs, (tile.side,) * 2, nested=False)[0]
        table = finder(image, wcs=wcs)
        vectors = sky_fields.vectors(table["sky_centroid"])
        is_own = tile.depth(vectors) > 0
        return vectors[is_own], table["integrated_flux"].to_value(u.sr)[is_own]

    with ThreadPoolExecutor(threads) as pool:
        return tuple(map(np.concatenate, zip(*pool.map(search, tiles), strict=True)))


def timed(search, path, *arguments):
    """Return a search's rows, its time, and the most memory that its process has held."""
    sky, start = np.load(path), time.perf_counter()
    rows = search(sky, *arguments)
    seconds = time.perf_counter() - start
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return rows, seconds, int(peak) / 2**20


def sphere_rows(nside):
    methods = {
        "find_on_sphere": (on_sphere,),
        "reproject, tile by tile": (with_reproject,),
        f"reproject, tiles on {CORES} threads": (with_reproject, CORES),
    }
    rows, truth = [], sky_fields.vectors(sky_fields.spiral(N_CLUSTERS))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sky.npy")
        fluxes = write_sky(path, nside)
        for name, (search, *more) in methods.items():
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                (vectors, found), seconds, peak = pool.submit(
                    timed, search, path, nside, *more
                ).result()
            distances, nearest = sky_fields.KDTree(vectors).query(truth)
            is_found = distances < sizes(nside)[1].to_value(u.rad) / 2
            ratios = found[nearest][is_found] / fluxes[is_found]
            rows.append(
                {
                    "Method": name,
                    "Seconds": f"{seconds:.0f}",
                    "Peak memory (GiB)": f"{peak:.2f}",
                    "Clusters found": int(is_found.sum()),
                    "Other rows": len(vectors) - int(is_found.sum()),
                    "Mean Y over the truth": f"{np.mean(ratios):.3f}",
                    "Its scatter": f"{np.std(ratios):.1%}",
                }
            )
    return rows


def inject(folder, known, seed):
    image = saf.open_image(folder / "planck" / "ymap.fits")
    finder = observed_fields.cluster_finder(psf=sky_fields.Y_BEAM, workers=1)
    return sky_fields.injected_clusters(image, finder, known, seed)


def cluster_rows(folder, seeds):
    image = saf.open_image(folder / "planck" / "ymap.fits")
    known = observed_fields.pixels(observed_fields.cluster_finder(psf=sky_fields.Y_BEAM)(image))
    found = np.concatenate(in_parallel(inject, [(folder, known, seed) for seed in seeds]))
    scales, snr, pulls = found[found[:, 1] > 6].T
    samples = {"All": snr > 6, "S/N 6 to 9": snr < 9, "S/N above 9": snr >= 9}
    for least, most in ((2, 4), (4, 10), (10, 25)):
        samples[f"R500 of {least}′ to {most}′"] = (scales >= least) & (scales < most)
    return [
        {"Clusters": name, "Count": int(rows.sum())}
        | {f"Within {n}σ": f"{np.mean(np.abs(pulls[rows]) < n):.0%}" for n in (1, 2)}
        for name, rows in samples.items()
    ]


def counts_row(flux, level):
    places, finder = grid(32), saf.MatchedFinder(psf=3.0, statistic="poisson")
    expected = level + stars(places, flux / star_flux(1))
    tables = [
        finder.measure(np.random.default_rng(seed).poisson(expected), places, background=level)
        for seed in range(40)
    ]
    fluxes, errors, limits = (
        np.concatenate([table[name] for table in tables])
        for name in ("flux", "flux_err", "flux_upper_limit")
    )
    return {
        "Source's counts": flux,
        "Background a pixel": level,
        "Mean flux": f"{fluxes.mean():.1f}",
        "Truth within flux_err": f"{np.mean(np.abs(fluxes - flux) < errors):.0%}",
        "Above flux + 3 flux_err": f"{np.mean(flux > fluxes + 3 * errors):.1%}",
        "Above flux_upper_limit": f"{np.mean(flux > limits):.1%}",
    }


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0, help="the first seed of the injections")
    options = arguments.parse_args()
    if not os.environ.get("SAF_TEST_DATA"):
        arguments.error("set SAF_TEST_DATA to the folder of observed images")
    folder, report = Path(os.environ["SAF_TEST_DATA"]), Report("surveys", options)
    warnings.simplefilter("error")
    cases = [(3, 0.01), (10, 0.01), (10, 1), (100, 1)]
    report.table("counts", in_parallel(counts_row, cases))
    finder = observed_fields.cluster_finder(psf=sky_fields.Y_BEAM)
    report.table("planck", [sky_fields.psz2_on_sphere(folder, finder)])
    report.table("sphere", sphere_rows(512 if options.quick else 2048))
    seeds = options.seed + np.arange(4 if options.quick else 30)
    report.table("clusters", cluster_rows(folder, seeds))
    report.finish()


if __name__ == "__main__":
    main()
