"""``--together`` and ``--reference``: many exposures into one table, or what has changed."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from astropy.nddata import NDData

from saf_photutils.cli.magnitudes import with_magnitudes
from saf_photutils.cli.outlines import outlines
from saf_photutils.cli.plan import Job
from saf_photutils.cli.settings import Say, build_finder, sky_geometry
from saf_photutils.exposures import ExposureResult, find_in_exposures
from saf_photutils.exposures.frames import ImageFile, opened
from saf_photutils.exposures.plots import plot_difference
from saf_photutils.exposures.subtraction import subtract
from saf_photutils.exposures.times import as_mjd
from saf_photutils.exposures.transients import search_difference
from saf_photutils.io import write_catalog
from saf_photutils.io.atomic import atomic_path
from saf_photutils.io.maps import write_maps
from saf_photutils.io.regions import write_regions, write_xyls
from saf_photutils.io.user_tables import read_positions
from saf_photutils.plotting import FIGURE_OPTIONS


def search_exposures(job: Job, options: Namespace, say: Say, *, progress: bool) -> None:
    """Search the job's images together, or its one image less the reference, and write it all."""
    files = [ImageFile(*name, options.bad_bits) for name in job.images]
    first = _first_readable(files)
    # Each exposure has a beam of its own, so none is taken from the first's header.
    finder = build_finder(options, [NDData(first.data, wcs=first.wcs)], say, progress=progress)
    writers: dict[str, Callable[..., Any]]
    if options.together:
        positions = options.positions and read_positions(
            options.positions, prefer_sky=sky_geometry(first) is not None, ndim=2
        )
        night = find_in_exposures(finder, files, positions=positions)
        for row in night.exposures[~night.exposures["used"]]:
            say(f"{row['file']} is left out: {row['reason']}")
        table, image, draw = night.sources, night.stack, partial(night.plot, None)
        writers = {"maps": night.write, "photometry": partial(write_catalog, _timed(night))}
        found = f"source{'s' * (len(table) != 1)} in {night.exposures['used'].sum()} exposures"
    else:
        path, hdu = options.reference
        reference = ImageFile(path, options.hdu if hdu is None else hdu, options.bad_bits)
        subtraction = subtract(finder, first, reference)
        table, image = search_difference(finder, subtraction), subtraction.image
        error = NDData(image.uncertainty.array, mask=image.mask, unit=image.unit)
        writers = {"maps": partial(write_maps, [("sci", image), ("err", error)])}
        draw, found = partial(plot_difference, image, table), "changed"
    table = with_magnitudes(table, options, say)
    table.meta["IMAGE"] = job.images[table.meta.get("REFEXP", 0)].path.name
    writers |= {
        "catalog": partial(write_catalog, table),
        "regions": lambda path, **how: write_regions(
            outlines(table, sky_geometry(image)), path, **how
        ),
        "xyls": partial(write_xyls, table, image.data.shape),
        "plot": partial(_write_figure, draw),
    }
    for kind, path in job.outputs:
        writers[kind](path, overwrite=bool(options.overwrite))
    say(f"{len(table)} {found}, written to {', '.join(str(path) for _, path in job.outputs)}")


def _first_readable(files: list[ImageFile]) -> Any:
    for file in files[:-1]:
        with suppress(OSError, ValueError):
            return opened(file)
    return opened(files[-1])


def _timed(night: ExposureResult) -> Any:
    """Return the photometry with each row's MJD and airmass, so that one file has light curves."""
    table, exposures = night.photometry.copy(copy_data=False), night.exposures
    rows = np.asarray(table["exposure"])
    table["mjd"] = as_mjd(exposures["time"])[rows]
    table["airmass"] = exposures["airmass"][rows]
    return table


def _write_figure(draw: Callable[[Any], Any], path: Any, *, overwrite: bool) -> None:
    from matplotlib.figure import Figure

    with atomic_path(path, overwrite=overwrite) as temporary:
        draw(Figure(**FIGURE_OPTIONS)).savefig(temporary)
