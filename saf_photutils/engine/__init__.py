"""Plain arrays in and out. This is the only module of the engine that other packages import.

`measure_psfs` learns the PSF of a `Frame`, `make_plan` measures a sample of it, `run` searches it
or measures given `Targets`, and `map_tile` makes the maps of the outcome. A `KnownScene` fits
sources that another image has shown.
"""

from saf_photutils.engine.apertures import Apertures
from saf_photutils.engine.core.gridding import spread_samples
from saf_photutils.engine.daofind import DaofindKernel
from saf_photutils.engine.data.calibration import has_poisson_background, has_scattered_counts
from saf_photutils.engine.data.frame import Band, Defects, Frame, Layer, Plane
from saf_photutils.engine.data.pixels import CONSTANT_SIDE, EXPOSURE_SIDE, read_pixels
from saf_photutils.engine.data.schedule import Scheduler, is_dask
from saf_photutils.engine.data.tiles import Region, Tile, shifted, tile_grid
from saf_photutils.engine.defects.ledger import Artifact
from saf_photutils.engine.depth import DepthTask, depth_samples, found_shares, limit_tile
from saf_photutils.engine.flags import SourceFlag
from saf_photutils.engine.forced import Targets
from saf_photutils.engine.isophotes import group_numbers, segment_tile
from saf_photutils.engine.known import KNOWN, KnownScene, bright_peaks, known_sources
from saf_photutils.engine.maps import (
    FILTERED_MAPS,
    MapTask,
    artifact_tile,
    expected_counts,
    map_tile,
    typical_level,
)
from saf_photutils.engine.measure import Columns, joined, take
from saf_photutils.engine.model.plan import Plan, Request
from saf_photutils.engine.model.variation import psf_widths, relative_areas, relative_peaks
from saf_photutils.engine.plan.build import make_plan
from saf_photutils.engine.plan.sampling import estimate
from saf_photutils.engine.psf.bands import ROUGH_FACTOR, PSFs, measure_psfs, refine_psfs, with_psfs
from saf_photutils.engine.run import Outcome, Task, run, tiles_for
from saf_photutils.engine.sizes import psf_ellipses

__all__ = [
    "CONSTANT_SIDE",
    "EXPOSURE_SIDE",
    "FILTERED_MAPS",
    "KNOWN",
    "ROUGH_FACTOR",
    "Apertures",
    "Artifact",
    "Band",
    "Columns",
    "DaofindKernel",
    "Defects",
    "DepthTask",
    "Frame",
    "KnownScene",
    "Layer",
    "MapTask",
    "Outcome",
    "PSFs",
    "Plan",
    "Plane",
    "Region",
    "Request",
    "Scheduler",
    "SourceFlag",
    "Targets",
    "Task",
    "Tile",
    "artifact_tile",
    "bright_peaks",
    "depth_samples",
    "estimate",
    "expected_counts",
    "found_shares",
    "group_numbers",
    "has_poisson_background",
    "has_scattered_counts",
    "is_dask",
    "joined",
    "known_sources",
    "limit_tile",
    "make_plan",
    "map_tile",
    "measure_psfs",
    "psf_ellipses",
    "psf_widths",
    "read_pixels",
    "refine_psfs",
    "relative_areas",
    "relative_peaks",
    "run",
    "segment_tile",
    "shifted",
    "spread_samples",
    "take",
    "tile_grid",
    "tiles_for",
    "typical_level",
    "with_psfs",
]
