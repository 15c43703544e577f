"""Scale-adaptive, matched and wavelet source finders for photutils."""

from importlib import import_module

from saf_photutils._version import __version__

# Type checkers take this for true. Importing it from typing would delay the command's start.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from saf_photutils import datasets, filters
    from saf_photutils.assessment import (
        CompletenessTable,
        PurityTable,
        estimate_completeness,
        estimate_purity,
    )
    from saf_photutils.calibration import calibrate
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
    "calibrate",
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

# Each name is imported from its subpackage on first use, so that the command starts at once.
_HOMES = {
    "assessment": "CompletenessTable PurityTable estimate_completeness estimate_purity",
    "calibration": "calibrate",
    "engine": "SourceFlag",
    "exposures": "ExposureResult find_in_exposures find_transients subtract_reference",
    "finders": "FinderResult MatchedFinder ScaleAdaptiveFinder WaveletFinder estimate_psf "
    "estimate_spectrum",
    "io": "open_image read_catalog write_catalog",
    "profiles": "BetaProfile ExponentialProfile GaussianProfile GNFWProfile MultiquadricProfile "
    "Profile TabulatedProfile",
    "psf": "MeasuredPSF read_psf",
    "sed": "thermal_sz",
    "sky": "find_on_sphere",
    "spectra": "MeasuredSpectrum PowerLawSpectrum Spectrum TabulatedSpectrum read_spectrum",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                return globals().setdefault(
                    name, getattr(import_module(f".{home}", __name__), name)
                )
        if name in (*_HOMES, "datasets", "filters"):
            return import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
