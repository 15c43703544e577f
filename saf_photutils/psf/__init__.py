"""The measured PSF as an immutable value, its file, and the forms in which users give a PSF."""

from saf_photutils.psf.conversion import as_psf
from saf_photutils.psf.measured import MeasuredPSF, read_psf

__all__ = ["MeasuredPSF", "as_psf", "read_psf"]
