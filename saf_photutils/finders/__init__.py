"""The finders' public interface, which handles units, WCS, NDData and DAOStarFinder's names."""

from saf_photutils.finders.classes import MatchedFinder, ScaleAdaptiveFinder, WaveletFinder
from saf_photutils.finders.psf import estimate_psf
from saf_photutils.finders.result import FinderResult
from saf_photutils.finders.spectrum import estimate_spectrum

__all__ = [
    "FinderResult",
    "MatchedFinder",
    "ScaleAdaptiveFinder",
    "WaveletFinder",
    "estimate_psf",
    "estimate_spectrum",
]
