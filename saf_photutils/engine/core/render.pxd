from saf_photutils.engine.core.algebra cimport Box, Buffer
from saf_photutils.engine.core.templates cimport Source, Templates

cdef enum:
    # The terms of a source's excess variance.
    PHOTONS = 1
    ENVELOPE = 2
    COHERENCE = 4  # the envelope's further variance, by the factor area - 1
    MISFIT = 8


cdef inline double colour(const Source *source, int band) noexcept nogil:
    return source.colours[band] if source.has_colours else 1


cdef class Canvas:
    cdef readonly Templates templates
    cdef Box box
    cdef float *residual
    cdef double *excess
    cdef const unsigned char *missing
    cdef bint has_photons
    cdef list kept
    cdef Buffer stamp

    cdef const float *paint(
        self, const Source *source, const Box *within, Box *box
    ) except NULL nogil
    cdef int add_variance(
        self, const Source *source, int terms, double sign, double *out, const Box *box
    ) except -1 nogil
    cdef int subtract(self, const Source *source, double sign) except -1 nogil
