"""A job that has been run: its catalogue, and what its maps are computed from."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from astropy.table import QTable
from photutils.utils import NoDetectionsWarning

from saf_photutils.engine import MapTask, Outcome, Plan, joined
from saf_photutils.finders.job.job import NO_STAR, Job
from saf_photutils.finders.job.selection import found_rows
from saf_photutils.finders.table.columns import build_table


@dataclass(frozen=True)
class Search:
    """A finished search. ``plan`` is `None` with no usable pixel, ``catalog`` with no source."""

    job: Job
    plan: Plan | None
    #: The engine's output. Its columns hold the catalogue's sources, followed by the weaker parts
    #: of any that an all-sky projection's seam cuts in two, which the model map needs.
    outcome: Outcome
    catalog: QTable | None
    n_rows: int = 0

    @property
    def usable_plan(self) -> Plan:
        """The plan, or an error that says why there is none."""
        if self.plan is None:
            raise ValueError("the data has no usable pixel, so it has no spectrum and no maps")
        return self.plan

    def map_task(self, name: str) -> MapTask:
        """Return the engine's task for one of the maps, in the data's precision."""
        dtype = np.result_type(self.job.frame.bands[0].data.plane.dtype, np.float32).type
        return MapTask(name, self.usable_plan, self.outcome, dtype)


def run_search(job: Job) -> Search:
    """Plan a job, run it and build its catalogue. Warn if the settings do not suit the data."""
    job, plan = job.planned()
    outcome, rows, halves = found_rows(job, plan)
    job.give_advice(plan, outcome)
    if not (rows and len(rows["position"])):
        return Search(job, plan, replace(outcome, columns={}), None)
    drawn = joined([rows, halves]) if halves else rows
    table = build_table(job, plan, rows)
    return Search(job, plan, replace(outcome, columns=drawn), table, len(table))


def warn_if_empty(search: Search) -> Search:
    """Return ``search``, with a `~photutils.utils.NoDetectionsWarning` if it found nothing."""
    if search.catalog is None:
        reason = f": there is {NO_STAR}" if search.job.psf_origin == "assumed" else ""
        if search.plan is None:
            reason = ": every pixel is masked, not finite or of zero weight"
        warnings.warn(f"No sources were found{reason}.", NoDetectionsWarning, stacklevel=4)
    return search
