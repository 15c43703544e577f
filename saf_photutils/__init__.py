"""Scale-adaptive, matched and wavelet source finders for photutils."""

from saf_photutils import datasets, filters
from saf_photutils._version import __version__
from saf_photutils.assessment import (
    CompletenessTable,
    PurityTable,
    estimate_completeness,
    estimate_purity,
)
from saf_photutils.engine import SourceFlag
from saf_photutils.exposures import (
    ExposureResult,
    find_in_exposures,
    find_transients,
    subtract_reference,
)
from saf_photutils.finders import (
    FinderResult,
    MatchedFinder,
    ScaleAdaptiveFinder,
    WaveletFinder,
    estimate_psf,
    estimate_spectrum,
)
from saf_photutils.io import open_image, read_catalog, write_catalog
from saf_photutils.profiles import (
    BetaProfile,
    ExponentialProfile,
    GaussianProfile,
    GNFWProfile,
    MultiquadricProfile,
    Profile,
    TabulatedProfile,
)
from saf_photutils.psf import MeasuredPSF, read_psf
from saf_photutils.sed import thermal_sz
from saf_photutils.sky import find_on_sphere
from saf_photutils.spectra import (
    MeasuredSpectrum,
    PowerLawSpectrum,
    Spectrum,
    TabulatedSpectrum,
    read_spectrum,
)

__all__ = [
    "BetaProfile",
    "CompletenessTable",
    "ExponentialProfile",
    "ExposureResult",
    "FinderResult",
    "GNFWProfile",
    "GaussianProfile",
    "MatchedFinder",
    "MeasuredPSF",
    "MeasuredSpectrum",
    "MultiquadricProfile",
    "PowerLawSpectrum",
    "Profile",
    "PurityTable",
    "ScaleAdaptiveFinder",
    "SourceFlag",
    "Spectrum",
    "TabulatedProfile",
    "TabulatedSpectrum",
    "WaveletFinder",
    "__version__",
    "datasets",
    "estimate_completeness",
    "estimate_psf",
    "estimate_purity",
    "estimate_spectrum",
    "filters",
    "find_in_exposures",
    "find_on_sphere",
    "find_transients",
    "open_image",
    "read_catalog",
    "read_psf",
    "read_spectrum",
    "subtract_reference",
    "thermal_sz",
    "write_catalog",
]
