"""What a search is asked for, and the frozen plan that every tile then shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.calibration import Calibration
from saf_photutils.engine.data.tiles import Region
from saf_photutils.engine.model.design import COLOURED, EXTENDED, FOREIGN, Design
from saf_photutils.engine.model.excess import Excess
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.templates import SourceShape
from saf_photutils.spectra import Spectrum


@dataclass(frozen=True)
class Request:
    """What to look for. Lengths are in pixels, and the scales rise."""

    shape: SourceShape
    scales: tuple[float, ...]
    kind: str
    sed: Array
    #: The least and the greatest scale at which a source may be measured.
    span: tuple[float, float]
    spectrum: Spectrum | None
    is_counts: bool
    #: The signs of the sources wanted.
    signs: tuple[int, ...]
    #: Whether they are points, as against a profile that the user has chosen.
    seeks_points: bool = False
    #: Whether each band's own flux is wanted.
    lists_bands: bool = False
    #: Other SEDs, as (colour, band), that must add nothing to an amplitude.
    deproject: Array | None = None
    #: The part of the image whose sources are wanted, if the rest is only their surroundings.
    region: Region | None = None

    @property
    def hypotheses(self) -> frozenset[str]:
        """The models that a source may have besides the template: `EXTENDED` or `COLOURED`."""
        has_colours = len(self.sed) > 1 and self.deproject is None
        allowed = {EXTENDED: self.shape.ndim == 2, COLOURED: has_colours}
        return frozenset(name for name, holds in allowed.items() if holds and self.seeks_points)


@dataclass(frozen=True)
class Plan:
    """The calibration, filters, spectrum and excess variance that every tile shares."""

    calibration: Calibration
    bank: FilterBank
    spectrum: Spectrum
    #: Where the spectrum came from: "estimated", "white", "given", "normalized" or "poisson".
    origin: str
    #: The standard deviation of the first band's sampled pixels, sources included.
    deviation: float
    excess: Excess
    signs: tuple[int, ...]
    hypotheses: frozenset[str]
    lists_bands: bool
    #: The part of a wide image that this plan serves, and the plans of the other parts. A part
    #: with no data has one too.
    region: Region | None = None
    others: tuple["Plan", ...] = ()

    @property
    def zones(self) -> tuple["Plan", ...]:
        """The plan of each zone, by its number."""
        return (self, *self.others)

    @property
    def measures_noise(self) -> bool:
        """Whether the noise level is measured on the filtered maps, and not taken as given."""
        return self.calibration.is_noisy and self.origin not in ("given", "poisson")

    @property
    def has_true_psf(self) -> bool:
        """Whether the template is known to be the PSF, so that no source is much narrower."""
        return self.bank.shape.is_learnt or self.excess.is_confirmed

    def seeks(self, heights: Array) -> Array:
        """Return which heights have a sign that is wanted."""
        return np.asarray((np.abs(heights) if len(self.signs) > 1 else heights * self.signs[0]) > 0)

    @cached_property
    def design(self) -> Design:
        """The filters and the excess variance, as the compiled core reads them."""
        return Design(self.bank, self.excess, self.calibration.is_counts, self.hypotheses)

    @cached_property
    def foreign_design(self) -> Design:
        """The design for foreign points, whose colours are not the SED's."""
        excess = Excess(self.excess.gains, least_error=self.excess.least_error)
        return Design(self.bank.points, excess, False, frozenset({FOREIGN}))

    @cached_property
    def contaminant_designs(self) -> list[Design]:
        """The designs for points of each deprojected colour.

        They have no template error, since their residuals are deprojected too.
        """
        excess = Excess(0 * self.excess.gains, least_error=0.0)
        return [Design(bank, excess, False) for bank in self.bank.contaminant_points]

    def __getstate__(self) -> dict[str, object]:
        # The designs are large, and quicker to make again than to send.
        return {name: value for name, value in vars(self).items() if "design" not in name}
