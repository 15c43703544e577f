from saf_photutils.engine.core.meshes cimport Mesh

cdef enum:
    MAX_DIRECTIONS = 26


cdef struct Noise:
    # The factors on the spectrum's covariance and on a cloud's, and the filtered variance. The
    # first and the last are relative to the spectrum's, times the error map's.
    double level, cloud, variance


cdef class LocalNoise:
    cdef list kept
    cdef void **maps
    cdef const double[::1] log_widths, responses
    cdef Mesh rate, scatter, sharp, expected, coverage
    cdef double sharp_response, fwhm
    cdef const double[:, ::1] directions

    cdef Noise noise_at(self, const double *position, double fwhm) noexcept nogil
    cdef Noise noise_around(self, const double *position, double fwhm, double sigma) noexcept nogil
