"""`find_on_sphere`, which searches every tile of a HEALPix map and merges the results."""

import re
import warnings
from typing import Any

import numpy as np
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning
from photutils.utils import NoDetectionsWarning

from saf_photutils.engine import Scheduler
from saf_photutils.finders.base import Finder, check_is_finder
from saf_photutils.finders.settings.constructor import changed
from saf_photutils.finders.table.meta import settings_meta
from saf_photutils.sky.healpix import SkyMap
from saf_photutils.sky.inputs import read_sky, settings_for
from saf_photutils.sky.search import Found, Survey, search_tile
from saf_photutils.sky.table import artifact_table, catalog
from saf_photutils.sky.tiles import SkyTile


def find_on_sphere(
    finder: Finder,
    maps: Any,
    *,
    mask: Any = None,
    nested: bool | None = None,
    frame: Any = None,
    error: Any = None,
    background: Any = None,
    exposure: Any = None,
) -> QTable | None:
    """Find the sources in a HEALPix map.

    The sphere is searched in overlapping tiles, each with its own spectrum and noise, and each
    source gets one row. See :doc:`/surveys`. It needs the package's ``sphere`` extra.

    Parameters
    ----------
    finder : MatchedFinder, ScaleAdaptiveFinder or WaveletFinder
        Its lengths must be angles. Its ``workers`` and ``progress_bar`` apply to the tiles.
    maps : array, `~astropy.units.Quantity`, dask array, path or HDU
        The map, or with ``sed`` a sequence with one map per band. Of a FITS table, the first map is
        read, and the header gives its ordering, frame and unit. Pixels that are masked, not finite,
        ``UNSEEN`` or not listed are missing.
    mask : optional
        A map that is true, or not zero, where a pixel is missing. Like the other maps, it may be
        one for all the bands or a sequence, and with no header it is in the order of ``maps``.
    nested : bool, optional
        Whether a map is in nested order, if no header says. The default is ring order.
    frame : str or `~astropy.coordinates.BaseCoordinateFrame`, optional
        The frame of a map, if no header says. The default is Galactic. A file that relies on
        either default gets a warning.
    error, background, exposure : optional
        A map or a number, with the meaning that it has in a finder's call.

    Returns
    -------
    `~astropy.table.QTable` or None
        One row per source, with :ref:`these columns <sphere-columns>`. Rows run from south to
        north or, with ``n_brightest``, from bright to faint. With no sources, `None` and a
        `~photutils.utils.NoDetectionsWarning`.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astropy_healpix import HEALPix
    >>> from saf_photutils import MatchedFinder, find_on_sphere
    >>> grid = HEALPix(64, "ring")
    >>> latitude = grid.healpix_to_lonlat(np.arange(grid.npix))[1].deg
    >>> sky = 20 * 0.5 ** ((90 - latitude) / 1.5) ** 2
    >>> sky += np.random.default_rng(0).normal(size=grid.npix)
    >>> (source,) = find_on_sphere(MatchedFinder(fwhm=3 * u.deg), sky, mask=latitude < 70)
    >>> round(source["sky_centroid"].b.deg)
    90
    """
    others = {"mask": mask, "error": error, "background": background, "exposure": exposure}
    sources, _ = search_sphere(finder, maps, others, nested, frame)
    return sources if len(sources) else None


def search_sphere(
    finder: Finder, maps: Any, others: dict[str, Any], nested: Any = None, frame: Any = None
) -> tuple[QTable, QTable]:
    """Return the catalogue, which may be empty, and the artifacts."""
    check_is_finder(finder)
    others = {name: others.get(name) for name in ("mask", "error", "background", "exposure")}
    if others["background"] is None:
        others["background"] = finder.background
    sky = read_sky(maps, others, None if finder.sed is None else len(finder.sed), nested, frame)
    settings = settings_for(finder, sky)
    survey, tiles = Survey.plan(settings, sky.changed(SkyMap.without_graph))
    empty = survey.empty(tiles[0])
    every_map: list[SkyMap] = []
    sky.changed(every_map.append)

    def item(tile: SkyTile) -> tuple[Any, list[Any]]:
        cells = survey.resampling.cells(tile)
        starts, chunks = zip(
            *(each.chunks_under(sky.grid, cells) for each in every_map), strict=True
        )
        return (tile, starts), [chunk for own in chunks for chunk in own]

    scheduler = Scheduler(finder.workers, finder.progress_bar)
    results = scheduler.with_arrays(search_tile, list(map(item, tiles)), survey, "Searching")
    found = [empty, *filter(None, results)]
    if votes := sum(each.is_counts for each in found):
        # One statistic serves the whole sky: that of most of the tiles that hold data.
        chosen = changed(finder, statistic="poisson" if 2 * votes >= len(found) - 1 else "gaussian")
        return search_sphere(chosen, maps, others, nested, frame)
    # Warnings from different tiles that differ only in their numbers are issued once.
    for advice in {
        re.sub(r"\d", "", text): text for each in found for text in each.advice
    }.values():
        warnings.warn(advice, AstropyUserWarning, stacklevel=3)
    artifacts = artifact_table([each.artifacts for each in found], sky.frame)
    meta = _meta(found) | sky.meta | settings_meta(settings)
    meta |= {"NSIDE": sky.grid.nside, "NARTIF": len(artifacts)}
    sources = catalog([each.rows for each in found], sky.frame, finder.n_brightest, meta)
    if len(sources) == 0:
        reason = "" if len(found) > 1 else ": every pixel is masked, UNSEEN or not finite"
        warnings.warn(f"No sources were found{reason}.", NoDetectionsWarning, stacklevel=3)
    return sources, artifacts


def _meta(found: list[Found]) -> dict[str, Any]:
    """Return the catalogue's ``meta``: that of ``found[0]``, less PSFFWHM, which is in pixels.

    SPECFROM is the commonest value among the tiles, and DEPRKEPT the median.
    """
    meta = {key: value for key, value in found[0].meta.items() if key != "PSFFWHM"}
    if origins := [each.meta["SPECFROM"] for each in found if "SPECFROM" in each.meta]:
        meta["SPECFROM"] = max(origins, key=origins.count)
    if shares := [each.meta["DEPRKEPT"] for each in found if "DEPRKEPT" in each.meta]:
        meta["DEPRKEPT"] = float(np.median(shares))
    return meta
