"""Power spectra of the background: immutable values."""

from saf_photutils.spectra.base import Spectrum
from saf_photutils.spectra.measured import MeasuredSpectrum
from saf_photutils.spectra.models import PowerLawSpectrum, TabulatedSpectrum
from saf_photutils.spectra.reading import read_spectrum

__all__ = ["MeasuredSpectrum", "PowerLawSpectrum", "Spectrum", "TabulatedSpectrum", "read_spectrum"]
