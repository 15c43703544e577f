"""Search the stack, for the user's rows and for the model that each exposure is measured with."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.table import QTable, vstack
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine import KNOWN, SourceFlag, known_sources
from saf_photutils.exposures.alignment import Stars
from saf_photutils.exposures.frames import NO_MAPS, flux_factor
from saf_photutils.finders import MatchedFinder
from saf_photutils.finders.base import Finder, prepare_job
from saf_photutils.finders.search import Search, run_search
from saf_photutils.finders.settings.constructor import changed
from saf_photutils.finders.table.columns import empty_table

# The settings that choose rows. Sources that they leave out are still neighbours and comparisons.
_CUTS = (
    *("threshold", "n_sigma", "sign", "exclude_border", "n_brightest", "peak_max"),
    *("min_separation", "sharpness_range", "roundness_range"),
)

# A row or a target within this many FWHM of a source is that source. Less measures one star twice,
# with half its light; more takes a faint target for its neighbour.
_SAME_SOURCE = 0.5

# The reference tells a star from a galaxy above this S/N. It is asked where the stack's error is
# this much above the usual, which one missing exposure in 25 causes.
_SURE_SNR, _SHALLOWER = 20.0, 1.02


@dataclass(frozen=True)
class Found:
    """The stack's table, all its `KNOWN` sources, and the index among those of each row."""

    table: QTable
    known: Array
    #: The flux that each source has in further parts, such as a halo, which are taken to be steady.
    halos: Array
    rows: Array


def search_stack(finder: Finder, stack: NDData, stars: Stars, targets: Array | None) -> Found:
    """Search the stack, and add the (y, x) ``targets`` that it does not show.

    ``stars`` are those of the reference.
    """
    level = stack.meta.get("SATURATE", np.inf)
    own: Any = {"psf": None, "background": None, "saturation": level, "statistic": "gaussian"}
    finder = changed(finder, **own, **({} if finder.psf is None else {"ratio": 1, "theta": 0}))
    plain = MatchedFinder(**own, workers=finder.workers, reject_artifacts=finder.reject_artifacts)
    search = everything = searched(finder, stack)
    if type(finder) is not MatchedFinder or any(
        not np.array_equal(getattr(finder, name), getattr(plain, name)) for name in _CUTS
    ):
        everything = searched(plain, stack)
    if everything.catalog is None:
        raise ValueError("the exposures have no source in common")
    reach = _SAME_SOURCE * everything.job.request.shape.fwhm
    points = stars.known["position"][stars.is_compact & (stars.snr > _SURE_SNR)]
    known, halos = _model(
        everything, _nearest(points, positions_of(everything.catalog), reach) >= 0, stack
    )
    table = table_of(search)
    if targets is not None:
        table = _with_targets(finder, stack, table, targets, reach)
    rows = _nearest(known["position"][: len(everything.catalog)], positions_of(table), reach)
    extra = np.zeros(np.count_nonzero(rows < 0), KNOWN)
    extra["position"] = positions_of(table)[rows < 0]
    extra["flux"] = np.nan_to_num(np.asarray(table["flux"]))[rows < 0]
    rows[rows < 0] = len(known) + np.arange(len(extra))
    known = np.concatenate([known, extra])
    table["flags"][~known["spread"][rows].any(axis=1)] &= ~int(SourceFlag.EXTENDED)
    halos = np.pad(halos, (0, len(known) - len(halos)))
    return Found(table, known, halos, rows)


def _model(search: Search, is_star: Array, stack: NDData) -> tuple[Array, Array]:
    """Return the `KNOWN` sources, and the flux that each row has in its further parts.

    Where only some exposures overlap, the stack has another PSF, and a star may seem extended.
    Those that the reference shows to be stars are made points again.
    """
    table: Any = search.catalog
    columns, error = dict(search.outcome.columns), stack.uncertainty.array
    pixels = np.rint(positions_of(table)).astype(int).clip(0, np.subtract(error.shape, 1))
    is_star = is_star & (
        error[tuple(pixels.T)] > _SHALLOWER * np.nanquantile(error[::4, ::4], 0.25)
    )
    is_star &= np.asarray(table["flags"]) & SourceFlag.EXTENDED > 0
    columns["parts"] = np.where(is_star, np.full(len(table), None), columns["parts"])
    known = known_sources(search.usable_plan, columns, flux_factor(search.job))
    own, totals = known[: len(table)], np.asarray(table["total_flux"])
    own["flux"][is_star], own["spread"][is_star], own["sersic"][is_star] = totals[is_star], 0, 0
    has_parts = np.array([each is not None for each in columns["parts"]])
    return known, np.where(has_parts, totals - own["flux"], 0)


def positions_of(table: Any) -> Array:
    """Return a catalogue's positions as (y, x)."""
    return np.column_stack([table["y_centroid"], table["x_centroid"]])


def searched(finder: Finder, image: NDData) -> Search:
    """Search an image, with no warning if it shows nothing."""
    return run_search(prepare_job(finder, image, None, NO_MAPS))


def table_of(search: Search) -> Any:
    """Return a search's table, which may have no rows."""
    return empty_table(search.job, search.plan) if search.catalog is None else search.catalog


def _nearest(positions: Array, places: Array, reach: float) -> Array:
    """Return the index of the position within reach of each place, or -1."""
    rows, is_known = np.full(len(places), -1), np.isfinite(places).all(axis=1)
    distances, nearest = KDTree(positions).query(places[is_known])
    rows[is_known] = np.where(distances < reach, nearest, -1)
    return rows


def _with_targets(finder: Finder, stack: NDData, table: Any, targets: Array, reach: float) -> Any:
    """Return the table with a row for each target, whose index is in the column ``target``."""
    rows = _nearest(positions_of(table), targets, reach)
    # Several targets on one detection each get a row in its place.
    is_shared = np.bincount(rows + 1)[rows + 1] > 1
    table["target"] = np.full(len(table), -1)
    table["target"][rows[(rows >= 0) & ~is_shared]] = np.flatnonzero((rows >= 0) & ~is_shared)
    others = np.flatnonzero((rows < 0) | is_shared)
    if len(others) == 0:
        return table
    forced = finder.measure(stack, targets[others, ::-1])
    forced["target"], forced.meta = others, {}
    table = table[~np.isin(np.arange(len(table)), rows[others])]
    return vstack([table, forced[table.colnames]])
