# cython: language_level=3, wraparound=False, cdivision=True, auto_pickle=False
"""The compiled core: arrays in and out, checked on entry, and no global state.

Every array has three spatial axes, of which the unused ones come first and have a length of 1. The
included files are compiled as one module, so that calls between them can be inlined.

A docstring that says "Give" describes a result written through a pointer argument. A source's
"height" is the factor on its template, and a "stamp" is a small array centred on a source. `Canvas`
defines the terms for pixels, and ``library.pxi`` those for templates.
"""

from saf_photutils.engine.core.splines cimport spline_at, spline_place

include "algebra.pxi"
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
include "records.pxi"
include "sources.pxi"
include "newton.pxi"
include "filtered_fit.pxi"
include "weighted_fit.pxi"
include "counts.pxi"
include "halos.pxi"
include "ripples.pxi"
include "hot_pixels.pxi"
include "decisions.pxi"
include "trials.pxi"
include "colours.pxi"
include "pairs.pxi"
include "shapes.pxi"
include "peaks.pxi"
include "photometry.pxi"
include "best_model.pxi"
include "scene.pxi"
include "gridding.pxi"
