from saf_photutils.engine.core.algebra cimport Box

cdef enum:
    PEAK = 4  # a node holds the four elements of W, and then its relative peak and FWHM
    WIDTH = 5
    SPLINE = 6  # the index of the node's spline
    NODE_SIZE = 7


cdef struct Nodes:
    # One band's PSF is det(W) · spline(W · offset), and both are interpolated between nodes.
    int counts[2]
    const double *places[2]  # along y and x
    const double *values  # (y, x, NODE_SIZE)
    # (spline, power of the scale, side, side): any number of nodes may share a spline.
    const float *splines
    int n_splines, n_powers, side, oversampling
    double cubic_radius  # in knots; beyond it, the spline is interpolated bilinearly


cdef class VaryingPSF:
    cdef Nodes *bands
    cdef int n_bands
    cdef list kept

    cdef double peak(self, const double *position) noexcept nogil
    cdef double width(self, const double *position) noexcept nogil
    cdef double length(self, const double *position) noexcept nogil
    cdef void stretch(self, const double *position, int band, double *covariance) noexcept nogil
    cdef void paint(
        self, const double *position, double steps, const Box *box, bint has_slopes, float *out
    ) noexcept nogil
