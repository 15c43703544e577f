"""The compiled core: filtering, peaks, stamps and fits, on plain arrays and without the GIL."""

from saf_photutils.engine.core._core import (
    PEAK,
    SOURCE,
    Canvas,
    Scene,
    fill_with_sky,
    shrunk_levels,
    spread_samples,
    subtract_sources,
)

__all__ = [
    "PEAK",
    "SOURCE",
    "Canvas",
    "Scene",
    "fill_with_sky",
    "shrunk_levels",
    "spread_samples",
    "subtract_sources",
]
