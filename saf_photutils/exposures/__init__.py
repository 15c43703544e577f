"""Several exposures of one field: a deeper catalogue, light curves, and transients."""

from saf_photutils.exposures.result import ExposureResult
from saf_photutils.exposures.search import find_in_exposures
from saf_photutils.exposures.transients import find_transients, subtract_reference

__all__ = ["ExposureResult", "find_in_exposures", "find_transients", "subtract_reference"]
