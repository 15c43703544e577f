"""The compiled core: filtering, peaks, stamps and fits, on plain arrays and without the GIL."""

from saf_photutils.engine.core._core import (
    PEAK,
    RIDGE,
    SOURCE,
    Canvas,
    Ridges,
    Scene,
    SharpPixels,
    edge_scores,
    fill_with_sky,
    shrunk_levels,
    spread_samples,
    subtract_sources,
    survey_tops,
)

__all__ = [
    "PEAK",
    "RIDGE",
    "SOURCE",
    "Canvas",
    "Ridges",
    "Scene",
    "SharpPixels",
    "edge_scores",
    "fill_with_sky",
    "shrunk_levels",
    "spread_samples",
    "subtract_sources",
    "survey_tops",
]
