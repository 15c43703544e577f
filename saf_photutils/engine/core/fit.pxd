from libc.stddef cimport ptrdiff_t

from saf_photutils.engine.core.algebra cimport Buffer
from saf_photutils.engine.core.cells cimport Cutout
from saf_photutils.engine.core.templates cimport MAX_BANDS, Source, Templates

cdef enum:
    MAX_NEIGHBOURS = 7
    MAX_UNKNOWNS = 2 * (MAX_BANDS + 6)  # of the sources under test
    MAX_SHAPELETS = 32


cdef struct Model:
    # No source, one or two, and their χ². `promised` is the Δχ² that one more step would gain.
    Source parts[2]
    int n_parts
    double chi2, promised


cdef class Fit:
    cdef Cutout cutout
    cdef Templates templates
    cdef double least[3]
    cdef double most[3]
    cdef double level, cloud
    cdef double squares  # the χ² of the data, with no source
    cdef const Source *neighbours[MAX_NEIGHBOURS]
    cdef int n_neighbours, n_sky, n_nuisance
    cdef ptrdiff_t pitch
    # Whether `own` holds the old model's Jacobian, which is the first to be evaluated.
    cdef bint has_jacobian
    cdef Buffer storage
    cdef double *columns
    cdef double *data
    cdef double *own
    cdef double *upper
    cdef double *priors
    cdef double *weights
    cdef double *nuisance
    cdef double *normal
    cdef double *work
    cdef double gradient[MAX_UNKNOWNS + MAX_SHAPELETS]
    cdef double heights[MAX_UNKNOWNS]
    cdef double step[MAX_UNKNOWNS]

    cdef int open(self, const Model *old, const Model *start) except -1 nogil
    cdef int optimise(self, Model *model, int n_steps, double goal) except -1 nogil
    cdef void covariance(
        self, const Model *model, bint frees_shape, int i, double *out
    ) noexcept nogil
    cdef double lone_information(self, const Model *model) noexcept nogil
    cdef double misfit(self, const Model *model, int *freedom) except -1 nogil
    cdef void solve_nuisance(self, const Model *model) noexcept nogil
    cdef double move_neighbour(self, int number, Source *source) except -1 nogil
