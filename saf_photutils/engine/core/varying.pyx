"""A template that varies over the image: splines and linear maps W, given on a grid of nodes."""

cimport cython
from libc.math cimport fabs, hypot, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from saf_photutils.engine.core.algebra cimport clipped, square, volume

from saf_photutils.engine.core.checks import checked


cdef extern from "splines.h" nogil:
    void saf_add_spline_row(float *out, ptrdiff_t pitch, const float *knots, int side,
                            const float *warp, float y, float x, float weight, float cubic, int n)


cdef struct Local:
    double values[NODE_SIZE]
    int count
    const float *splines[4]
    double weights[4]


@cython.final
cdef class VaryingPSF:
    """Each band's `BandVariation`, for a patch whose first pixel is at `start` in the image."""

    def __cinit__(self, bands, int n_bands, start):
        cdef const double[::1] doubles
        cdef const float[::1] floats
        cdef Nodes *nodes
        if len(bands) != n_bands:
            raise TypeError("a varying template needs splines in each band")
        self.bands, self.n_bands, self.kept = <Nodes *>calloc(n_bands, sizeof(Nodes)), n_bands, []
        if self.bands == NULL:
            raise MemoryError
        for band, given in enumerate(bands):
            nodes = self.bands + <int>band
            for axis, places in enumerate((given.ys, given.xs)):
                doubles = checked(places - start[axis + 1], "places", float, (-1,))
                nodes.places[axis], nodes.counts[axis] = &doubles[0], len(places)
                self.kept.append(doubles)
            shape = (nodes.counts[0], nodes.counts[1], NODE_SIZE)
            doubles = checked(given.nodes, "nodes", float, shape).ravel()
            nodes.n_splines, nodes.n_powers, nodes.side = given.splines.shape[:3]
            floats = checked(given.splines, "splines", "f4", (-1, -1, -1, nodes.side)).ravel()
            if not 4 <= nodes.side < 2**15:
                raise TypeError(f"a spline's side must be from 4 to 32767, not {nodes.side}")
            nodes.values, nodes.splines = &doubles[0], &floats[0]
            nodes.oversampling, nodes.cubic_radius = given.oversampling, given.cubic_radius
            self.kept += [doubles, floats]

    def __dealloc__(self):
        free(self.bands)

    cdef double peak(self, const double *position) noexcept nogil:
        """Return the first band's peak for a given flux, over the typical PSF's."""
        return localised(self.bands, position).values[PEAK]

    cdef double width(self, const double *position) noexcept nogil:
        """Return the first band's FWHM over the typical PSF's."""
        return clipped(localised(self.bands, position).values[WIDTH], 0.05, 20)

    cdef double length(self, const double *position) noexcept nogil:
        """Return the template's length along its major axis, over the typical width."""
        cdef Local local = localised(self.bands, position)
        cdef const double *w = &local.values[0]
        cdef double turn = hypot(w[0] + w[3], w[1] - w[2]), shear = hypot(w[0] - w[3], w[1] + w[2])
        return clipped(w[WIDTH] * sqrt((turn + shear) / (fabs(turn - shear) + 1e-12)), 0.05, 20)

    cdef void stretch(self, const double *position, int band, double *covariance) noexcept nogil:
        """Turn the covariance (yy, xy, xx) of the typical PSF into that of the local one."""
        cdef Local local = localised(self.bands + band, position)
        cdef const double *w = &local.values[0]
        # The rows of W⁻¹, scaled to the local FWHM.
        cdef double a = w[3], b = -w[1], c = -w[2], d = w[0]
        cdef double scale = square(w[WIDTH]) / max(fabs(a * d - b * c), 1e-12)
        cdef double yy = covariance[0], xy = covariance[1], xx = covariance[2]
        covariance[0] = scale * (a * a * yy + 2 * a * b * xy + b * b * xx)
        covariance[1] = scale * (a * c * yy + (a * d + b * c) * xy + b * d * xx)
        covariance[2] = scale * (c * c * yy + 2 * c * d * xy + d * d * xx)

    cdef void paint(
        self, const double *position, double steps, const Box *box, bint has_slopes, float *out
    ) noexcept nogil:
        """Add a source of unit height to (plane, band, y, x), with its slopes by y, x and scale."""
        cdef ptrdiff_t pitch = self.n_bands * volume(box)
        cdef double factor
        cdef int band, power
        cdef const Nodes *nodes
        for band in range(self.n_bands):
            nodes, factor = self.bands + band, 1 / self.peak(position)
            for power in range(nodes.n_powers):
                paint_term(nodes, position, power, factor, box, out, pitch * has_slopes)
                if has_slopes and power + 1 < nodes.n_powers:
                    paint_term(
                        nodes, position, power + 1, (power + 1) * factor, box, out + 3 * pitch, 0
                    )
                factor *= steps
            out += volume(box)


cdef Local localised(const Nodes *nodes, const double *position) noexcept nogil:
    """Interpolate the nodes' values and the splines' weights bilinearly to a position."""
    cdef Local out
    cdef int firsts[2]
    cdef double shares[2]
    cdef int axis, corner, node, k
    cdef ptrdiff_t spline
    cdef double weight
    cdef const double *places
    for axis in range(2):
        places, k = nodes.places[axis], 0
        while k + 2 < nodes.counts[axis] and places[k + 1] < position[axis + 1]:
            k += 1
        firsts[axis], shares[axis] = k, 0
        if nodes.counts[axis] > 1:
            weight = (position[axis + 1] - places[k]) / (places[k + 1] - places[k])
            shares[axis] = clipped(weight, 0, 1)
    memset(&out, 0, sizeof(Local))
    for corner in range(4):
        weight = (shares[0] if corner & 2 else 1 - shares[0]) * (
            shares[1] if corner & 1 else 1 - shares[1]
        )
        if weight == 0:
            continue
        node = (firsts[0] + (corner >> 1)) * nodes.counts[1] + firsts[1] + (corner & 1)
        for k in range(NODE_SIZE):
            out.values[k] += weight * nodes.values[node * NODE_SIZE + k]
        spline = <int>clipped(nodes.values[node * NODE_SIZE + SPLINE], 0, nodes.n_splines - 1)
        k = out.count if nodes.n_splines > 1 else 0
        out.splines[k] = nodes.splines + spline * nodes.n_powers * nodes.side * nodes.side
        out.weights[k] += weight
        out.count = k + 1
    return out


cdef void paint_term(
    const Nodes *nodes, const double *position, int power, double factor, const Box *box,
    float *out, ptrdiff_t pitch,
) noexcept nogil:
    """Add one power's spline and, unless `pitch` is 0, its derivatives at offsets of `pitch`."""
    cdef Local local = localised(nodes, position)
    cdef float warp[4]
    cdef int i, row
    factor *= local.values[0] * local.values[3] - local.values[1] * local.values[2]
    for i in range(4):
        warp[i] = local.values[i] * nodes.oversampling
    for i in range(local.count):
        for row in range(box.width[1]):
            saf_add_spline_row(
                out + <ptrdiff_t>row * box.width[2], pitch,
                local.splines[i] + <ptrdiff_t>power * nodes.side * nodes.side, nodes.side, warp,
                box.corner[1] + row - position[1], box.corner[2] - position[2],
                factor * local.weights[i], nodes.cubic_radius, box.width[2],
            )
