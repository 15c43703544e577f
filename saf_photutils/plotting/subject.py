"""What the summary figure needs to know of a search."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u

from saf_photutils.engine import Frame, MapTask, Request, Scheduler
from saf_photutils.psf import MeasuredPSF

#: The colour of detections and of the cut on S/N.
MARK_COLOUR = "tab:red"


@dataclass(frozen=True)
class Subject:
    """The finished search that a figure shows: the engine's results, and the units and WCS."""

    #: The task that computes the S/N map. It holds the plan, the sources and the artifacts.
    task: MapTask
    frame: Frame
    request: Request
    scheduler: Scheduler
    n_sources: int
    snr_cut: float | None
    #: The searched scales, in the unit that the user gave them in.
    scales: Any
    unit: u.UnitBase | None
    #: The WCS, if it is celestial.
    sky_wcs: Any
    #: The first band's PSF, if it was learnt.
    psf: MeasuredPSF | None

    @property
    def signed_cuts(self) -> list[float]:
        """The cut on S/N for each sign that was sought."""
        return [] if self.snr_cut is None else [sign * self.snr_cut for sign in self.request.signs]
