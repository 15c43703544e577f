"""The search of one tile of the sphere, as a pure function."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import astropy.units as u
import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import Apertures, has_poisson_background, has_scattered_counts, take
from saf_photutils.filters.templates import SourceShape
from saf_photutils.finders.base import Finder, prepare_job
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.finders.inputs.observation import with_defects
from saf_photutils.finders.inputs.units import in_data_unit
from saf_photutils.finders.job.job import LOOKS_LIKE_COUNTS, Job
from saf_photutils.finders.job.request import searched_scales, source_shape
from saf_photutils.finders.job.selection import found_rows
from saf_photutils.finders.job.statistic import allows_poisson
from saf_photutils.finders.settings.constructor import beam_profiles, changed
from saf_photutils.finders.table.columns import build_table, empty_table
from saf_photutils.sky.healpix import Chunks, Pixels, SkyMap
from saf_photutils.sky.inputs import Sky
from saf_photutils.sky.resampling import Resampling
from saf_photutils.sky.table import Rows, artifact_rows, sky_rows
from saf_photutils.sky.tiles import SkyTile, flat_wcs, sky_tiles
from saf_photutils.spectra.models import in_unit_of_data

# A band is left out of a tile if it has less than this fraction of the valid pixels of the
# best-covered band. With fewer, the cross spectra cannot be measured.
_LEAST_BAND_SHARE = 0.05

# A tile keeps sources up to this many FWHM outside its core, so that none is lost on a border.
SLACK_IN_WIDTHS = 1.0

# A tile's image extends beyond that margin by this many radii of the widest filter kernel. The
# engine needs 1.25 around a fitted source, and the rest holds neighbours. With less, a bright
# neighbour's sidelobes reach the core; more is slow.
_HALO_IN_RADII = 1.8

# The greatest FWHM in degrees. A tangent plane cannot hold the filter of a wider source.
_WIDEST_SOURCE = 20.0

_LACKS_BANDS = "Some tiles were not searched, since their bands alone cannot show the source."


@dataclass(frozen=True)
class Survey:
    """The finder, maps and resampling that the searches of all tiles share."""

    #: The user's finder, with its settings adapted to a single resampled tile.
    finder: Finder
    sky: Sky
    resampling: Resampling
    #: The margin around a tile's core in which sources are still sought, in pixels.
    slack: int
    #: Whether the statistic was left to the data, and may yet be Poisson's.
    may_be_counts: bool

    @classmethod
    def plan(cls, finder: Finder, sky: Sky) -> tuple["Survey", list[SkyTile]]:
        """Return the survey of a sky, and its tiles."""
        is_counts = finder.statistic == "poisson"
        narrowest = _sizes(finder, sky.grid.resolution)[0] * sky.grid.resolution
        resampling = Resampling(sky.grid, narrowest, is_counts, finder.discretize == "integrate")
        may_be_counts = allows_poisson(finder) and sky.bands[0].error is None
        may_be_counts &= finder.saturation in (None, np.inf)
        finder = copy.copy(finder)
        finder.statistic = finder.statistic or "gaussian"
        finder.workers, finder.progress_bar, finder.discretize = 1, False, "center"
        finder.n_brightest, finder.refine_psf = None, False
        if finder.spectrum is not None:
            finder.spectrum = resampling.on_tile(
                in_unit_of_data(finder.spectrum, sky.bands[0].data.unit)
            )
        _, widest = _sizes(finder, resampling.pixel)
        widest = replace(widest, blur=resampling.whole_blur)
        if (degrees := math.degrees(widest.fwhm * resampling.pixel)) > _WIDEST_SOURCE:
            raise ValueError(
                f"the widest source has a FWHM of {degrees:.3g} degrees, and the limit on the "
                f"sphere is {_WIDEST_SOURCE:g}"
            )
        slack = math.ceil(SLACK_IN_WIDTHS * widest.fwhm)
        halo = slack + math.ceil(_HALO_IN_RADII * widest.kernel_radius)
        if finder.apertures is not None:
            radius = u.Quantity(finder.apertures).max().to_value(u.rad) / resampling.pixel
            halo = max(halo, slack + Apertures((radius,), np.eye(2)).reach)
        return cls(finder, sky, resampling, slack, may_be_counts), sky_tiles(resampling.pixel, halo)

    def job(self, finder: Finder, tile: SkyTile, images: list[dict[str, Any]]) -> Job:
        """Return the `Job` that searches a tile, given the images from `Resampling.images`."""
        maps: dict[str, Any] = {"wcs": flat_wcs(tile.pixel, tile.side)}
        for name in ("data", "error", "background", "exposure"):
            planes = [each.get(name) for each in images]
            is_list = finder.sed is not None and any(plane is not None for plane in planes)
            maps[name] = planes if is_list else planes[0]
        job = prepare_job(finder, maps.pop("data"), None, maps)
        # No warp is needed: the projection is equal-area, so its slight stretch does not bias
        # fluxes.
        shape = replace(job.request.shape, blur=self.resampling.whole_blur, warp=None)
        frame = with_defects(job.frame, is_from_detector=False)
        ends = np.rint(tile.bounds() + np.array([[-self.slack], [self.slack + 1]]))
        region = tuple(map(slice, *ends.clip(0, tile.side).astype(int).tolist()))
        return replace(job, request=replace(job.request, shape=shape, region=region), frame=frame)

    def probe(self, sky: Sky, tile: SkyTile) -> Array:
        """Return some of the first band's own pixels in a tile, to tell whether they are counts."""
        cells = self.resampling.cells(tile)
        pixels = Pixels(sky.grid, sky.grid.within(cells[:: len(cells) // 4 + 1]))
        values = sky.bands[0].data.read(pixels)
        return np.asarray(values[~np.isnan(values)])

    def empty(self, tile: SkyTile) -> "Found":
        """Return a result with no rows, but with every column and the ``meta``.

        It prepares a search of constant images, so invalid settings raise before any tile is read.
        """
        images = [
            {
                name: np.broadcast_to(1.0 * (each.unit or 1), (tile.side,) * 2, subok=True)
                for name, each in vars(band).items()
                if each and name != "mask"
            }
            for band in self.sky.bands
        ]
        job = self.job(self.finder, tile, images)
        table, bands = empty_table(job, None), np.arange(len(images))
        rows = sky_rows(table, np.empty(0), tile, self.resampling.ratio, bands)
        return Found(
            rows, artifact_rows([], np.empty((0, 3)), tile, self.resampling.ratio), dict(table.meta)
        )


@dataclass(frozen=True)
class Found:
    """A tile's sources, artifacts and ``meta``, and in ``advice`` the warnings for the user."""

    rows: Rows
    artifacts: Rows
    meta: dict[str, Any]
    advice: list[str] = field(default_factory=list)
    #: Whether the tile was not searched, because it holds counts and no statistic was chosen.
    is_counts: bool = False


def search_tile(item: tuple[SkyTile, list[Array]], survey: Survey, *chunks: Array) -> Found | None:
    """Search one tile, or return `None` if it has no data.

    ``chunks`` are the computed chunks of all dask maps, one map after another. ``item`` holds the
    tile and, for each map, the first index of each of its chunks.
    """
    (tile, starts), finder = item, survey.finder
    sky = _with_chunks(survey.sky, starts, chunks)
    probe = np.empty(0) if survey.resampling.is_counts else survey.probe(sky, tile)
    if survey.may_be_counts and has_poisson_background(probe):
        return Found({}, {}, {}, is_counts=True)
    level, first_unit = finder.saturation, sky.bands[0].data.unit
    ceiling = math.inf if level is None else in_data_unit(level, "saturation", first_unit)
    ceilings = [
        ceiling * (first_unit.to(band.data.unit) if first_unit else 1) for band in sky.bands
    ]
    rejects = finder.reject_artifacts
    images, marked = survey.resampling.images(tile, sky.bands, ceilings, rejects=rejects)
    counts = np.array([np.count_nonzero(~np.isnan(each["data"])) for each in images])
    if not counts.any():
        return None
    bands = np.flatnonzero(counts >= _LEAST_BAND_SHARE * counts.max())
    try:
        finder = _for_bands(finder, bands) if len(bands) < len(images) else finder
    except ValueError:
        return Found({}, {}, {}, [_LACKS_BANDS])
    job, plan = survey.job(finder, tile, [images[band] for band in bands]).planned()
    outcome, rows, _ = found_rows(job, plan)
    table, widths = empty_table(job, plan), np.empty(0)
    if rows:
        depths = tile.depth(tile.to_vectors(rows["position"])) / tile.pixel
        rows = take(rows, depths > -SLACK_IN_WIDTHS * rows["fwhm"])
        table, widths = build_table(job, plan, rows), rows["fwhm"]
    ratio = survey.resampling.ratio
    return Found(
        sky_rows(table, widths, tile, ratio, bands),
        artifact_rows(outcome.artifacts, marked, tile, ratio),
        dict(table.meta),
        job.advice(plan, outcome) + [LOOKS_LIKE_COUNTS] * has_scattered_counts(probe),
    )


def _sizes(finder: Finder, pixel: float) -> tuple[float, SourceShape]:
    """Return the narrowest FWHM and the widest source's shape, in pixels of ``pixel`` radians.

    The narrowest FWHM is the least beam's. A band with no beam gives that of the smallest source.
    """
    size = round(math.pi / pixel)
    geometry = Geometry(flat_wcs(pixel, size), (size, size))
    shape = source_shape(finder, geometry)
    scales = searched_scales(finder, shape, geometry)
    least, widest = shape.at_scale(scales[0]), shape.at_scale(scales[-1])
    parts = [beam or least.source for beam in shape.beams]
    return min(part.fwhm for part in parts if part), widest


def _with_chunks(sky: Sky, starts: list[Array], chunks: tuple[Array, ...]) -> Sky:
    remaining, firsts = iter(chunks), iter(starts)

    def filled(each: SkyMap) -> SkyMap:
        own = next(firsts)
        values = Chunks(own, [next(remaining) for _ in own])
        return replace(each, values=values) if each.values is None else each

    return sky.changed(filled)


def _for_bands(finder: Finder, bands: Array) -> Finder:
    """Return a copy of the finder that is restricted to the bands with these indices."""
    changes = {
        "sed": np.asanyarray(finder.sed)[bands],
        "psf": finder.psf
        if finder.psf is None
        else [beam_profiles(finder)[band] for band in bands],
        "deproject": [np.asarray(each)[bands] for each in finder.deproject or ()] or None,
    }
    if finder.spectrum is not None and finder.spectrum.n_bands > 1:
        spectrum: Any = finder.spectrum
        changes["spectrum"] = type(spectrum)(spectrum.q, spectrum.power[:, bands][:, :, bands])
    return changed(finder, **changes)
