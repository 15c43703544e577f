"""A search's flux limit and computed completeness, in the user's units."""

from typing import Any

import numpy as np

from saf_photutils.engine import (
    Columns,
    DepthTask,
    depth_samples,
    found_shares,
    joined,
    limit_tile,
    tiles_for,
)
from saf_photutils.finders.arguments import as_numbers, describe
from saf_photutils.finders.job.prepare import asked_scales
from saf_photutils.finders.job.request import flux_per_amplitude
from saf_photutils.finders.search import Search
from saf_photutils.finders.settings.constructor import snr_cut
from saf_photutils.finders.table.columns import amplitude_unit, in_unit
from saf_photutils.finders.table.given_fluxes import (
    are_integrated,
    are_magnitudes,
    from_magnitudes,
    in_engine_unit,
)

# The completeness is computed at up to this many fluxes, and interpolated. More take over a second.
_MOST_FLUXES = 100


class SelectionFunction:
    """What `FinderResult.flux_limit` and `FinderResult.completeness` compute."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._samples: dict[float, Columns] = {}

    def flux_limit(self, scale: Any) -> Any:
        """Return the map of the flux whose expected S/N is the cut."""
        job, task = self._search.job, self._task(scale)
        tiles = tiles_for(task.search.plan, job.frame.shape)
        limits = job.scheduler.assemble(limit_tile, tiles, job.frame, task, (), task.search.dtype)
        return in_unit(np.asarray(limits), amplitude_unit(job))

    def completeness(self, flux: Any, scale: Any) -> Any:
        """Return the share of the usable pixels on which a source of each flux is found."""
        job, task = self._search.job, self._task(scale)
        values, unit = as_numbers(flux, "flux")
        if are_magnitudes(unit):
            values, unit = from_magnitudes(job, values, unit), None
        is_integrated, key = are_integrated(job, unit), task.shape.leading.scale
        if key not in self._samples:
            tiles = tiles_for(task.search.plan, job.frame.shape)
            self._samples[key] = joined(job.scheduler.map(depth_samples, tiles, job.frame, task))
        samples = self._samples[key]
        positions, is_allowed = samples["position"], np.ones(len(samples["noise"]))
        if job.settings.exclude_border:
            radii = np.array(job.footprint.radii)
            is_allowed *= ((positions >= radii) & (positions < job.frame.shape - radii)).all(axis=1)
        factors = in_engine_unit(job, np.ones(1), unit, positions if is_integrated else None)
        nodes = np.unique(np.append(values[np.isfinite(values)], 0))
        if len(nodes) > _MOST_FLUXES:
            nodes = np.quantile(nodes, np.linspace(0, 1, _MOST_FLUXES))
        sought = np.maximum(nodes, 0) if job.settings.sign == 1 else nodes
        shares = [np.nanmean(is_allowed * found_shares(samples, f * factors, task)) for f in sought]
        return np.where(np.isnan(values), np.nan, np.interp(values, nodes, shares))[()]

    def _task(self, scale: Any) -> DepthTask:
        job = self._search.job
        job.require_psf()
        shape = job.request.shape
        if scale is not None:
            scales = asked_scales(job.settings, job.geometry, scale)
            if job.request.seeks_points or len(scales) != 1:
                raise ValueError(
                    f"scale={describe(scale)} must be one length, in a search with profile or "
                    "scales. For other sizes in a point search, use estimate_completeness"
                )
            shape = shape.at_scale(float(scales[0]))
        flux = flux_per_amplitude(
            job.settings, shape, job.geometry, np.array([shape.leading.scale])
        )
        cuts = snr_cut(job.settings) or 0.0, job.settings.min_scales
        return DepthTask(self._search.map_task("noise"), shape, float(flux[0]), *cuts)
