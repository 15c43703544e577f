"""Source finding on HEALPix maps, which are resampled onto flat tiles and searched one by one."""

from saf_photutils.sky.survey import find_on_sphere

__all__ = ["find_on_sphere"]
