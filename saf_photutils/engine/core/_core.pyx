# cython: language_level=3, wraparound=False, cdivision=True, auto_pickle=False
"""The compiled core: arrays in and out, checked on entry, and no global state.

Every array has three spatial axes, of which the unused ones come first and have a length of 1.
The parts are compiled as one module, so that they inline each other.
"""

include "algebra.pxi"
include "splines.pxi"
include "canvas.pxi"
include "kernels.pxi"
include "variation.pxi"
include "mixtures.pxi"
include "library.pxi"
include "templates.pxi"
include "mesh.pxi"
include "fill.pxi"
include "products.pxi"
include "sweep.pxi"
include "stamps.pxi"
include "sources.pxi"
include "newton.pxi"
include "filtered_fit.pxi"
include "weighted_fit.pxi"
include "halos.pxi"
include "hot_pixels.pxi"
include "decisions.pxi"
include "trials.pxi"
include "colours.pxi"
include "shapes.pxi"
include "peaks.pxi"
include "photometry.pxi"
include "best_model.pxi"
include "scene.pxi"
