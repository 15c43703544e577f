"""Run one job: read its files, search or measure, and write its outputs."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import InverseVariance, NDData
from astropy.table import QTable

from saf_photutils.cli.chips import best_measured, joined, with_own_maps
from saf_photutils.cli.magnitudes import with_magnitudes
from saf_photutils.cli.outlines import outlines
from saf_photutils.cli.plan import JOINT_KINDS, Job, has_bands
from saf_photutils.cli.settings import Say, build_finder, sky_geometry
from saf_photutils.cli.values import ImageName
from saf_photutils.finders.base import prepare_job
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.finders.result import FinderResult
from saf_photutils.finders.search import run_search, warn_if_empty
from saf_photutils.finders.table.columns import empty_table, keep_labels
from saf_photutils.io import open_image, write_catalog
from saf_photutils.io.atomic import atomic_path
from saf_photutils.io.headers import warn
from saf_photutils.io.healpix import holds_healpix
from saf_photutils.io.maps import write_maps
from saf_photutils.io.regions import region_lines, write_regions, write_xyls
from saf_photutils.io.user_tables import read_positions, read_table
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


class NoPixelsError(ValueError):
    """An image has nothing to search."""

    def __init__(self) -> None:
        super().__init__("no pixel is usable: all are masked, not finite or of zero weight")


class _Found(NamedTuple):
    """What one image gave. ``artifacts`` is `None` if given positions were measured."""

    catalog: QTable
    artifacts: Any
    geometry: Geometry | None
    written: list[Path]


def search(job: Job, options: Namespace, say: Say, *, progress: bool) -> None:
    """Find or measure the job's sources, and write every output."""
    if options.together or options.reference:
        from saf_photutils.cli.exposures import search_exposures

        search_exposures(job, options, say, progress=progress)
        return
    artifacts: Any
    if job.chips:
        parts = _search_chips(job, options, say, progress=progress)
        written = [path for part in parts.values() for path in part.written]
        catalogs = {hdu: part.catalog for hdu, part in parts.items()}
        lists = {hdu: part.artifacts for hdu, part in parts.items() if part.artifacts is not None}
        catalog = joined(catalogs) if lists else best_measured(catalogs)
        artifacts = joined(lists) if lists else None
        regions = partial(_chip_outlines, catalog, job, parts)
    elif holds_healpix(*job.images[0]):
        from saf_photutils.cli.sphere import search_maps

        catalog, artifacts = search_maps(job, options, say, progress=progress)
        _require_pixels(catalog)
        catalog = with_magnitudes(catalog, options, say)
        radii = catalog["major_fwhm" if "major_fwhm" in catalog.colnames else "scale"]
        regions, written = partial(region_lines, catalog, radii), []
    else:
        catalog, artifacts, geometry, written = _search_image(job, options, say, progress=progress)
        regions = partial(outlines, catalog, geometry)
    catalog.meta["IMAGE"] = ", ".join(name.path.name for name in job.images)
    joint = [(kind, path) for kind, path in job.outputs if kind in JOINT_KINDS]
    for kind, path in joint:
        if kind == "regions":
            write_regions(regions(), path, overwrite=bool(options.overwrite))
        else:
            table = catalog if kind == "catalog" else artifacts
            write_catalog(table, path, overwrite=bool(options.overwrite))
    noun = ("position" if artifacts is None else "source") + "s" * (len(catalog) != 1)
    aside = "" if artifacts is None else _count_artifacts(artifacts["kind"])
    paths = ", ".join(map(str, [*(path for _, path in joint), *written]))
    say(f"{len(catalog) or 'no'} {noun}{aside}, written to {paths}")


def _search_image(
    job: Job, options: Namespace, say: Say, *, progress: bool, last_id: int = 0
) -> _Found:
    """Search one image or its bands, number the rows after ``last_id``, and write its own files."""
    images = [_opened(name, options.bad_bits) for name in job.images]
    finder = build_finder(options, images, say, progress=progress)
    arguments, geometry = _call_arguments(job, options, images), sky_geometry(images[0])
    result = None
    if options.positions is not None:
        positions = read_positions(options.positions, prefer_sky=bool(geometry), ndim=finder.ndim)
        if (sigma := options.upper_limit_sigma) is not None:
            arguments["upper_limit_sigma"] = sigma
        catalog = finder.measure(positions=positions, **arguments)
        keep_labels(catalog, read_table(options.positions, finder.ndim))
        _require_pixels(catalog)
    else:
        maps = dict.fromkeys(("error", "background", "exposure", "wcs")) | arguments
        data, mask = maps.pop("data"), maps.pop("mask", None)
        done = run_search(prepare_job(finder, data, mask, maps))
        # An empty catalogue still has every column, so that a script can read all outputs alike.
        catalog = empty_table(done.job, done.plan) if done.catalog is None else done.catalog
        _require_pixels(catalog)
        result = FinderResult(warn_if_empty(done))
        for name in {"id", "group_id"} & set(catalog.colnames):
            catalog[name] += last_id
        for psf in done.job.psfs:
            say(_describe(psf))
    catalog = with_magnitudes(catalog, options, say)

    outputs = [(kind, path) for kind, path in job.outputs if kind not in JOINT_KINDS]
    if result and result.psf is None and options.save_psf is not None:
        outputs = [(kind, path) for kind, path in outputs if kind != "psf"]
        warn("no PSF was learnt, so none is saved")
    for kind, path in outputs:
        if kind == "xyls":
            write_xyls(catalog, images[0].data.shape, path, overwrite=bool(options.overwrite))
        else:
            _write_analysis(kind, result, path, bool(options.overwrite), last_id)
    return _Found(catalog, result and result.artifacts, geometry, [path for _, path in outputs])


def _search_chips(job: Job, options: Namespace, say: Say, *, progress: bool) -> dict[Any, _Found]:
    """Return what each HDU gave. One with no usable pixel is left out."""
    parts: dict[Any, _Found] = {}
    chips = with_own_maps(job)
    for chip in chips if options.positions is None else _holding_positions(chips, options):
        hdu, count = chip.images[0].hdu, sum(len(part.catalog) for part in parts.values())
        try:
            with warnings.catch_warnings(record=True) as notes:
                tell = partial(lambda hdu, text: say(f"HDU {hdu}: {text}"), hdu)
                parts[hdu] = _search_image(chip, options, tell, progress=progress, last_id=count)
        except NoPixelsError as error:
            warn(f"HDU {hdu} is left out, since {error}")
        for note in notes:
            warn(f"HDU {hdu}: {note.message}")
    if not parts:
        raise NoPixelsError
    return parts


def _holding_positions(chips: list[Job], options: Namespace) -> list[Job]:
    """Return the chips on which any of ``--positions`` lies. Pixel positions are the first's."""
    geometries = [sky_geometry(_opened(chip.images[0])) for chip in chips]
    has_sky, ndim = any(geometries), options.ndim or 2
    positions = read_positions(options.positions, prefer_sky=has_sky, ndim=ndim)
    if not isinstance(positions, SkyCoord):
        warn(f"pixel positions are measured in the first of {len(chips)} images: --hdu chooses")
        return chips[:1]

    def holds(geometry: Geometry) -> bool:
        pixels = geometry.to_positions(positions, "positions")
        return bool(np.all((pixels > -1) & (pixels < geometry.shape), axis=1).any())

    held = [chip for chip, own in zip(chips, geometries, strict=True) if own and holds(own)]
    return held or chips[:1]


def _chip_outlines(catalog: QTable, job: Job, parts: dict[Any, _Found]) -> list[str]:
    lines = []
    for tile, chip in enumerate(job.chips, start=1):
        if (part := parts.get(hdu := chip.images[0].hdu)) and hdu in catalog["hdu"]:
            lines += [f"# tile {tile}"] * (part.geometry is None)
            lines += outlines(catalog[catalog["hdu"] == hdu], part.geometry)
    return lines


def _require_pixels(catalog: QTable) -> None:
    # Only a search that had pixels has a spectrum.
    if "SPECFROM" not in catalog.meta:
        raise NoPixelsError


def _count_artifacts(kinds: Any) -> str:
    """Return text such as " and 3 artifacts (2 pixel, 1 line)", or "" if there are none."""
    counts = ", ".join(f"{count} {kind}" for kind, count in Counter(kinds).most_common())
    return f" and {len(kinds)} artifact{'s' * (len(kinds) > 1)} ({counts})" if counts else ""


def _describe(psf: MeasuredPSF) -> str:
    samples = samples_of(psf)
    where = "" if samples.warps is None else " at the centre, varying over the field"
    return f"PSF from {samples.stars_in_words}: FWHM {psf.fwhm:.2f} pixels{where}"


def _opened(item: Any, bad_bits: int | None = None) -> Any:
    return open_image(*item, bad_bits=bad_bits) if isinstance(item, ImageName) else item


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


def _background(image: NDData, mask: NDData | None, box: int) -> Any:
    from photutils.background import Background2D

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


def _maps(result: FinderResult, last_id: int) -> Iterator[tuple[str, NDData]]:
    yield from ((name, getattr(result, name)) for name in _MAP_NAMES)
    if result.snr.data.ndim == 2:
        labels = result.segmentation.data
        yield "segments", NDData(np.where(labels, labels + last_id, 0), wcs=result.snr.wcs)


def _write_analysis(kind: str, result: Any, path: Path, overwrite: bool, last_id: int) -> None:
    if kind in ("spectrum", "psf"):
        getattr(result, kind).write(path, overwrite=overwrite)
    elif kind == "maps":
        write_maps(_maps(result, last_id), path, overwrite=overwrite)
    else:
        # A figure made without pyplot needs no display.
        from matplotlib.figure import Figure

        figure = result.plot(Figure(**FIGURE_OPTIONS))
        with atomic_path(path, overwrite=overwrite) as temporary:
            figure.savefig(temporary, dpi=_DOTS_PER_INCH)
