from libc.stddef cimport ptrdiff_t

from saf_photutils.engine.core.algebra cimport Box, Buffer
from saf_photutils.engine.core.render cimport Canvas
from saf_photutils.engine.core.templates cimport Source, Templates


cdef inline int n_heights(Templates templates, const Source *source) noexcept nogil:
    return templates.n_bands if source.has_colours and not source.holds_colours else 1


cdef inline int n_parameters(Templates templates, const Source *source) noexcept nogil:
    """Count a source's heights, its coordinates, and its scale or the parameters of its profile."""
    cdef int count = n_heights(templates, source) + templates.ndim
    if source.is_extended:
        return count + 3 + source.has_sersic
    return count + (1 if templates.has_ladder and not source.is_foreign else 0)


cdef struct Cells:
    # `engine.model.grids.Cells` describes the arrays. `labels` gives each pixel's cell, as (the
    # intervals of all axes but the last, offset along the last).
    int radius, side, per_band, count
    const int *intervals
    const int *labels
    const float *centres
    const float *variances
    const float *distances
    const double *white
    const double *areas
    const double *roughness
    const double *correlated  # NULL if the covariance is diagonal
    const double *cloud


cdef class Grid:
    cdef Cells cells
    cdef int ndim
    cdef list kept


cdef class Cutout:
    cdef Canvas canvas
    cdef Templates templates
    cdef const Cells *grid
    cdef Box box, part
    cdef const float *depth
    cdef const float *exposure
    cdef const float *rates
    cdef list kept
    cdef Buffer pixels, cells, planes, matrix
    cdef float *weights
    cdef double *inverse_totals
    cdef double *scales
    cdef double *variances
    cdef double *observed
    cdef double *model_variances
    cdef double *roots
    cdef double *scratch
    cdef double *factor
    cdef double centre[3]

    cdef int open(
        self, const double *position, double level, const Source *old, int n_old, int terms
    ) except -1 nogil
    cdef void add_sums(
        self, const float *values, const Box *box, const float *weights, double *sums
    ) noexcept nogil
    cdef void average(self, const float *values, const Box *box, double *means) noexcept nogil
    cdef int jacobian(self, const Source *source, double *columns, ptrdiff_t pitch) except -1 nogil
    cdef int shapelets(self, const Source *source, double *columns, ptrdiff_t pitch) except -1 nogil
    cdef int factorize(self, double cloud) except -1 nogil
    cdef void whiten(self, double *columns, int n, ptrdiff_t pitch) noexcept nogil
