"""The compiled core: filtering, peaks, stamps and fits, on plain arrays and without the GIL."""

from saf_photutils.engine.core._core import (
    PEAK,
    SOURCE,
    Canvas,
    Scene,
    fill_with_sky,
    sample_spline,
    shrunk_levels,
    solve_reduced,
    spline_normal,
    spline_sums,
    subtract_sources,
)

__all__ = [
    "PEAK",
    "SOURCE",
    "Canvas",
    "Scene",
    "fill_with_sky",
    "sample_spline",
    "shrunk_levels",
    "solve_reduced",
    "spline_normal",
    "spline_sums",
    "subtract_sources",
]
