"""Calibrated magnitudes, from a unit, a header, a zero point or a reference catalogue."""

from saf_photutils.calibration.magnitudes import calibrate

__all__ = ["calibrate"]
