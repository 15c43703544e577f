"""What a search is asked for, and the frozen plan that every tile then shares."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.calibration import Calibration
from saf_photutils.engine.data.tiles import Region, Tile
from saf_photutils.engine.defects.ledger import Ledger
from saf_photutils.engine.model.tables import ModelErrors, Tables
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
    errors: ModelErrors
    signs: tuple[int, ...]
    #: As in `Request`.
    seeks_points: bool
    lists_bands: bool
    #: If the sample is the whole image: its tile, its sources, and its patch without defects.
    sample: tuple[Tile, Array, Ledger | None] | None = None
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
    def fits_sizes(self) -> bool:
        """Whether a source may be extended."""
        return self.seeks_points and self.bank.ndim == 2

    @property
    def fits_colours(self) -> bool:
        """Whether a source may have other colours than the SED's."""
        return self.seeks_points and len(self.bank.weights) > 1 and self.bank.contaminants is None

    def for_other_pixels(self) -> "Plan":
        """Return the plan for a copy of its image to which a few sources have been added."""
        return replace(self, sample=self.sample and (*self.sample[:2], None))

    def seeks(self, heights: Array) -> Array:
        """Return which heights have a sign that is wanted."""
        return np.asarray((np.abs(heights) if len(self.signs) > 1 else heights * self.signs[0]) > 0)

    @cached_property
    def tables(self) -> Tables:
        """The templates and their errors, as the compiled code reads them."""
        return Tables(self.bank, self.errors, self.calibration.is_counts)

    def __getstate__(self) -> dict[str, object]:
        # The tables are large, and quicker to make again than to send.
        return {name: value for name, value in vars(self).items() if name != "tables"}
