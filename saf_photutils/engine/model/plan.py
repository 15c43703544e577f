"""What a search is asked for, and the frozen plan that every tile then shares."""

from dataclasses import dataclass
from functools import cached_property

from saf_photutils._arrays import Array
from saf_photutils.engine.data.calibration import Calibration
from saf_photutils.engine.model.design import Design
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


@dataclass(frozen=True)
class Plan:
    """What every tile shares."""

    calibration: Calibration
    bank: FilterBank
    spectrum: Spectrum
    #: Where the spectrum came from: "estimated", "white", "given", "normalized" or "poisson".
    origin: str
    #: The deviation of the first band's sampled pixels, sources and all.
    deviation: float
    excess: Excess
    signs: tuple[int, ...]

    @property
    def measures_noise(self) -> bool:
        """Whether the filtered map has the last word on its own noise."""
        return self.calibration.is_noisy and self.origin not in ("given", "poisson")

    @cached_property
    def design(self) -> Design:
        """The filters and the excess variance, as the compiled core reads them."""
        return Design(self.bank, self.excess, self.calibration.is_counts)

    def __getstate__(self) -> dict[str, object]:
        # The design is large, and quicker to make again than to send.
        return {name: value for name, value in vars(self).items() if name != "design"}
