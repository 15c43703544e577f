"""How the time of each public call grows with its input, and the costs of awkward searches.

The Planck maps and the NTT image are in the folder that SAF_TEST_DATA names. With --quick, they
are left out, and so are the large inputs.
"""

import io
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy_healpix import nside_to_npix, nside_to_pixel_resolution
from reporting import MISSING, Report, best_time, observed_folder, parser, peak_memory
from speed import stars, with_noise

import saf_photutils as saf

sys.path.insert(0, str(Path(__file__).parents[1] / "helpers"))

import observed_fields as fields

FINDER = saf.MatchedFinder(fwhm=3)
SIDES, NSIDES = (400, 1265), (128, 512)


def seconds(call):
    return best_time(call, 0.3)[0]


def python(*arguments):
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)


def calls_on(side, nside, folder):
    """Return each public call on a star field of this side, or on a sphere."""
    image, path = with_noise(stars(side)), folder / f"{side}.fits"
    fits.writeto(path, image)
    table, profile = FINDER(image), saf.GaussianProfile(3)
    sphere = np.random.default_rng(0).normal(size=nside_to_npix(nside))
    beam = saf.MatchedFinder(psf=3 * nside_to_pixel_resolution(nside))
    cirrus = saf.PowerLawSpectrum(3, 1.0)

    def through_file(suffix):
        saf.write_catalog(table, path.with_suffix(suffix), overwrite=True)
        saf.read_catalog(path.with_suffix(suffix))

    return {
        "``MatchedFinder()``": partial(saf.MatchedFinder(), image),
        "``ScaleAdaptiveFinder()``": partial(saf.ScaleAdaptiveFinder(), image),
        "``WaveletFinder()``": partial(saf.WaveletFinder(), image),
        "``analyze``, and the S/N map": lambda: FINDER.analyze(image).snr,
        "``analyze``, and the residual": lambda: FINDER.analyze(image).residual,
        "``analyze``, and the plot": lambda: FINDER.analyze(image).plot().savefig(io.BytesIO()),
        "``measure``": partial(FINDER.measure, image, table),
        "``estimate_psf``": partial(saf.estimate_psf, image),
        "``estimate_spectrum``": partial(saf.estimate_spectrum, image),
        "``estimate_completeness``": partial(saf.estimate_completeness, FINDER, image, [20, 40]),
        "``estimate_purity``": partial(saf.estimate_purity, FINDER, image),
        "``find_on_sphere``": partial(saf.find_on_sphere, beam, sphere, nested=False, frame="icrs"),
        "``open_image``": lambda: np.asarray(saf.open_image(path).data),
        "A catalogue through ECSV": partial(through_file, ".ecsv"),
        "A catalogue through FITS": partial(through_file, ".cat.fits"),
        "A catalogue through VOTable": partial(through_file, ".vot"),
        "``make_field``": partial(
            saf.datasets.make_field, image.shape, profile, cirrus, len(table)
        ),
        "``saf-find``": partial(
            python, "-m", "saf_photutils.cli", path, "-o", folder, "--overwrite"
        ),
    }


def call_rows(count):
    with tempfile.TemporaryDirectory() as folder:
        sizes = [calls_on(*each, Path(folder)) for each in zip(SIDES[:count], NSIDES, strict=False)]
        return [
            {"Call": name}
            | {
                f"{n}²": f"{seconds(calls[name]):.3f}"
                for n, calls in zip(SIDES, sizes, strict=False)
            }
            for name in sizes[0]
        ]


def ratio_rows(folder):
    rng, clean = np.random.default_rng(0), stars(256)

    def bands(count):
        images = [clean + rng.normal(size=clean.shape) for _ in range(count)]
        return partial(saf.MatchedFinder(fwhm=3, sed=np.ones(count)), images)

    def overlapping(count):
        return partial(FINDER.measure, with_noise(clean), rng.uniform(100, 130, (count, 2)))

    pairs = {
        "16 bands over 2, on 256²": (bands(16), bands(2)),
        "``measure`` at 3000 positions within 30² pixels, over 300": map(overlapping, (3000, 300)),
        "``saf-find --help`` over importing numpy": (
            partial(python, "-m", "saf_photutils.cli", "--help"),
            partial(python, "-c", "import numpy"),
        ),
    }
    if folder:
        image = saf.open_image(folder / "ntt_galaxies.fits.gz")
        pairs["Planck's six bands over its y map, for clusters (observed)"] = [
            partial(search, folder) for search in (fields.six_bands, fields.ymap)
        ]
        pairs["Two threads over one, on a megapixel of galaxies (observed)"] = [
            partial(saf.MatchedFinder(workers=count), image) for count in (2, 1)
        ]
    rows = []
    for name, calls in pairs.items():
        first, second = map(seconds, calls)
        rows.append({"Ratio of times": name, "Seconds": f"{first:.2f}, {second:.2f}"})
        rows[-1]["Ratio"] = f"{first / second:.2f}"
    return rows


def awkward_rows(folder):
    rng = np.random.default_rng(0)
    counts = np.minimum(rng.poisson(1000 * stars(190) + 5), 2000)
    calls = {
        "Counts with clipped stars, on 190²": partial(
            saf.MatchedFinder(fwhm=3, statistic="poisson"), counts
        ),
        "``fwhm=256`` on 256²": partial(saf.MatchedFinder(fwhm=256), rng.normal(size=(256, 256))),
        "Completeness of 200 stars on 64², one in each search": partial(
            saf.estimate_completeness, FINDER, rng.normal(size=(64, 64)), [20, 40]
        ),
    }
    if folder:
        calls["``fwhm=21`` in a 40³ cube"] = partial(
            saf.MatchedFinder(fwhm=21, ndim=3), rng.normal(size=(40, 40, 40))
        )
        calls["Completeness of 160 clusters on the y map (observed)"] = partial(
            saf.estimate_completeness,
            fields.cluster_finder(psf=fields.YMAP_BEAM),
            saf.open_image(folder / "planck" / "ymap.fits"),
            np.geomspace(1e-4, 3e-3, 4),
            n_sources=40,
        )
    # Tracing the memory is slow, and matters only for the wide sources. It comes first, while no
    # template is cached.
    return [
        {"Search": name, "MiB": f"{peak_memory(call):.0f}" if "fwhm=" in name else MISSING}
        | {"Seconds": f"{seconds(call):.1f}"}
        for name, call in calls.items()
    ]


def main():
    arguments = parser(__doc__)
    options = arguments.parse_args()
    folder = None if options.quick else observed_folder(arguments)
    warnings.simplefilter("ignore")
    report = Report("growth", options)
    report.table("calls", call_rows(1 if options.quick else 2))
    report.table("ratios", ratio_rows(folder))
    report.table("awkward", awkward_rows(folder))
    report.finish()


if __name__ == "__main__":
    main()
