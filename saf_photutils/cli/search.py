"""Run one job: read its files, search or measure, and write its outputs."""

import warnings
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import InverseVariance, NDData
from astropy.utils.exceptions import AstropyUserWarning
from photutils.background import Background2D

from saf_photutils.cli.exposures import search_exposures
from saf_photutils.cli.outlines import write_outlines
from saf_photutils.cli.plan import Job, Kind, has_bands
from saf_photutils.cli.settings import Say, build_finder, sky_geometry
from saf_photutils.cli.sphere import circle_radii, is_on_sphere, search_maps
from saf_photutils.cli.values import ImageName
from saf_photutils.finders.base import prepare_job
from saf_photutils.finders.result import FinderResult
from saf_photutils.finders.search import run_search, warn_if_empty
from saf_photutils.finders.table.columns import empty_table
from saf_photutils.io import open_image, write_catalog
from saf_photutils.io.atomic import atomic_path
from saf_photutils.io.maps import write_maps
from saf_photutils.io.regions import write_regions
from saf_photutils.io.user_tables import read_positions
from saf_photutils.plotting import FIGURE_OPTIONS
from saf_photutils.psf import MeasuredPSF
from saf_photutils.psf.measured import samples_of

_MAP_NAMES = ("snr", "amplitude", "noise", "model", "residual")

# The percentage of a Background2D box that may be masked or clipped. The default of 10 rejects
# crowded fields; much more than 50 accepts boxes that are mostly sources.
_EXCLUDE_PERCENTILE = 50

# The resolution of --plot. Less blurs the sources of a 1000-pixel image; more only makes the file
# larger.
_DOTS_PER_INCH = 130


def search(job: Job, options: Namespace, say: Say, *, progress: bool) -> None:
    """Find or measure the job's sources, and write every output."""
    if options.together or options.reference:
        search_exposures(job, options, say, progress=progress)
        return
    if is_on_sphere(job):
        _search_sphere(job, options, say, progress=progress)
        return
    images = [_opened(name, options.bad_bits) for name in job.images]
    finder = build_finder(options, images, say, progress=progress)
    arguments = _call_arguments(job, options, images)
    result = None
    if options.positions is not None:
        has_sky = sky_geometry(images[0]) is not None
        positions = read_positions(options.positions, prefer_sky=has_sky, ndim=finder.ndim)
        catalog = finder.measure(positions=positions, **arguments, **_limit(options))
    else:
        maps = dict.fromkeys(("error", "background", "exposure", "wcs")) | arguments
        data, mask = maps.pop("data"), maps.pop("mask", None)
        done = warn_if_empty(run_search(prepare_job(finder, data, mask, maps)))
        result = FinderResult(done)
        # An empty catalogue still has every column, so that a script can read all outputs alike.
        catalog = empty_table(done.job, done.plan) if done.catalog is None else done.catalog
        for psf in done.job.psfs:
            say(_describe(psf))
    catalog.meta["IMAGE"] = _file_names(job)

    overwrite = bool(options.overwrite)
    outputs = job.outputs
    if result and result.psf is None and options.save_psf is not None:
        outputs = [(kind, path) for kind, path in outputs if kind != "psf"]
        warnings.warn("no PSF was learnt, so none is saved", AstropyUserWarning, stacklevel=1)
    for kind, path in outputs:
        if kind == "catalog":
            write_catalog(catalog, path, overwrite=overwrite)
        elif kind == "regions":
            write_outlines(catalog, sky_geometry(images[0]), path, overwrite=overwrite)
        else:
            _write_analysis(kind, result, path, overwrite)
    say(_summary(len(catalog), result.artifacts if result else None, outputs))


def _search_sphere(job: Job, options: Namespace, say: Say, *, progress: bool) -> None:
    catalog, artifacts = search_maps(job, options, say, progress=progress)
    catalog.meta["IMAGE"], overwrite = _file_names(job), bool(options.overwrite)
    for kind, path in job.outputs:
        if kind == "regions":
            write_regions(catalog, path, radius=circle_radii(catalog), overwrite=overwrite)
        else:
            write_catalog(catalog if kind == "catalog" else artifacts, path, overwrite=overwrite)
    say(_summary(len(catalog), artifacts, job.outputs))


def _limit(options: Namespace) -> dict[str, float]:
    sigma = options.upper_limit_sigma
    return {} if sigma is None else {"upper_limit_sigma": sigma}


def _file_names(job: Job) -> str:
    return ", ".join(name.path.name for name in job.images if name.path)


def _summary(count: int, artifacts: Any, outputs: list[tuple[Kind, Path]]) -> str:
    """Return the summary line. ``artifacts`` is `None` if given positions were measured."""
    noun = ("position" if artifacts is None else "source") + ("" if count == 1 else "s")
    aside = "" if artifacts is None else _count_artifacts(artifacts["kind"])
    return f"{count or 'no'} {noun}{aside}, written to {', '.join(str(p) for _, p in outputs)}"


def _count_artifacts(kinds: Any) -> str:
    """Return text such as " and 3 artifacts (2 pixel, 1 line)", or "" if there are none."""
    counts = ", ".join(f"{count} {kind}" for kind, count in Counter(kinds).most_common())
    return f" and {len(kinds)} artifact{'s' * (len(kinds) > 1)} ({counts})" if counts else ""


def _describe(psf: MeasuredPSF) -> str:
    samples = samples_of(psf)
    where = "" if samples.warps is None else " at the centre, varying over the field"
    return f"PSF from {samples.stars_in_words}: FWHM {psf.fwhm:.2f} pixels{where}"


def _opened(item: Any, bad_bits: int | None = None) -> Any:
    if not isinstance(item, ImageName):
        return item
    assert item.path is not None
    return open_image(item.path, item.hdu, bad_bits=bad_bits)


def _call_arguments(job: Job, options: Namespace, images: list[NDData]) -> dict[str, Any]:
    per_image = {name: [_opened(item) for item in items] for name, items in job.maps.items()}
    if "weight" in per_image:
        weights = per_image.pop("weight")
        per_image["error"] = [InverseVariance(weight.data, copy=False) for weight in weights]
    if options.background_box is not None:
        masks = per_image.get("mask", [None] * len(images))
        per_image["background"] = [
            _background(image, mask, options.background_box)
            for image, mask in zip(images, masks, strict=True)
        ]
    per_image["data"] = images
    is_list = has_bands(options) and (len(images) > 1 or images[0].data.ndim == (options.ndim or 2))
    return {name: items if is_list else items[0] for name, items in per_image.items()}


def _background(image: NDData, mask: NDData | None, box: int) -> Background2D:
    if box < 1 or image.data.ndim != 2:
        raise ValueError(f"--background-box {box} must be positive, and needs a 2D image")
    # Background2D would round its map to an integer image's type, and ignores NDData's mask.
    pixels = np.asarray(image.data, dtype=np.result_type(image.data.dtype, np.float32))
    bad = ~np.isfinite(pixels)
    for flags in (image.mask, None if mask is None else mask.data):
        if flags is not None:
            if flags.shape != bad.shape:
                raise ValueError(f"--mask has the shape {flags.shape}, the image {bad.shape}")
            bad |= np.asarray(flags) != 0
    box = min(box, max(pixels.shape))
    return Background2D(pixels, box, mask=bad, exclude_percentile=_EXCLUDE_PERCENTILE)


def _write_analysis(kind: str, result: Any, path: Path, overwrite: bool) -> None:
    if kind in ("spectrum", "psf"):
        getattr(result, kind).write(path, overwrite=overwrite)
    elif kind == "artifacts":
        write_catalog(result.artifacts, path, overwrite=overwrite)
    elif kind == "maps":
        write_maps(
            ((name, getattr(result, name)) for name in _MAP_NAMES), path, overwrite=overwrite
        )
    else:
        # A figure made without pyplot needs no display.
        from matplotlib.figure import Figure

        figure = result.plot(Figure(**FIGURE_OPTIONS))
        with atomic_path(path, overwrite=overwrite) as temporary:
            figure.savefig(temporary, dpi=_DOTS_PER_INCH)
