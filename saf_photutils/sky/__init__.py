"""Searches of the whole sphere, in tiles that a finder searches one by one."""

from saf_photutils.sky.survey import find_on_sphere

__all__ = ["find_on_sphere"]
