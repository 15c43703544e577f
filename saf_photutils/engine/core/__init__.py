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
    sample_spline,
    shrunk_levels,
    solve_reduced,
    spline_normal,
    spline_sums,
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
    "sample_spline",
    "shrunk_levels",
    "solve_reduced",
    "spline_normal",
    "spline_sums",
    "subtract_sources",
    "survey_tops",
]
