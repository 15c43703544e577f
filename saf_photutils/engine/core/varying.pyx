"""A template that varies over the image: splines and linear maps W, given on a grid of nodes."""

cimport cython
from libc.math cimport fabs, hypot, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from saf_photutils.engine.core.algebra cimport clipped, square, volume
from saf_photutils.engine.core.splines cimport spline_at, spline_place

from saf_photutils.engine.core.checks import checked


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


cdef inline void bilinear_at(
    const float *knots, int side, double y, double x, double *out
) noexcept nogil:
    """Approximate `spline_at` by bilinear interpolation, which is faster."""
    cdef double ty, tx, lower, upper
    cdef int row, column
    out[0] = out[1] = out[2] = 0
    if spline_place(y, side, &row, &ty) and spline_place(x, side, &column, &tx):
        knots += <ptrdiff_t>(row + 1) * side + column + 1
        lower, upper = knots[1] - knots[0], knots[side + 1] - knots[side]
        out[1] = knots[side] - knots[0] + tx * (upper - lower)
        out[2] = lower + ty * (upper - lower)
        out[0] = knots[0] + tx * lower + ty * out[1]


cdef inline void paint_row(
    const Nodes *nodes, const float *spline, const double *warp, double y, double x, double weight,
    int length, float *out, ptrdiff_t pitch,
) noexcept nogil:
    cdef double values[3]
    cdef int column
    for column in range(length):
        if y * y + x * x < square(nodes.cubic_radius):
            spline_at(spline, nodes.side, y, x, values)
        else:
            bilinear_at(spline, nodes.side, y, x, values)
        out[column] += weight * values[0]
        if pitch:
            out[pitch + column] -= weight * (warp[0] * values[1] + warp[2] * values[2])
            out[2 * pitch + column] -= weight * (warp[1] * values[1] + warp[3] * values[2])
        y, x = y + warp[1], x + warp[3]


cdef void paint_term(
    const Nodes *nodes, const double *position, int power, double factor, const Box *box,
    float *out, ptrdiff_t pitch,
) noexcept nogil:
    """Add one power's spline and, unless `pitch` is 0, its derivatives at offsets of `pitch`."""
    cdef Local local = localised(nodes, position)
    cdef double warp[4]
    cdef int i, row, side = box.width[2]
    cdef double y, x, weight, dy, dx = box.corner[2] - position[2]
    cdef float *target
    cdef const float *spline
    factor *= local.values[0] * local.values[3] - local.values[1] * local.values[2]
    for i in range(4):
        warp[i] = local.values[i] * nodes.oversampling
    for i in range(local.count):
        weight = factor * local.weights[i]
        spline = local.splines[i] + <ptrdiff_t>power * nodes.side * nodes.side
        for row in range(box.width[1]):
            dy, target = box.corner[1] + row - position[1], out + <ptrdiff_t>row * side
            y, x = warp[0] * dy + warp[1] * dx, warp[2] * dy + warp[3] * dx
            # Two calls let the compiler drop the derivatives from one.
            if pitch:
                paint_row(nodes, spline, warp, y, x, weight, side, target, pitch)
            else:
                paint_row(nodes, spline, warp, y, x, weight, side, target, 0)
