# Cubic B-splines on a square grid of knots.
#
# Coordinates are in knot spacings from the central knot. A point whose 4 x 4 knots are not all in
# the grid has the value 0, so a continuous spline needs a border of three zero coefficients.

from libc.stddef cimport ptrdiff_t


cdef inline bint spline_place(double at, int side, int *first, double *t) noexcept nogil:
    """Find the first of the four knots around `at`, and the offset `t` from the second.

    Return whether all four are in the grid.
    """
    at += side // 2
    if not 1 <= at < side - 2:
        return False
    first[0] = <int>at - 1
    t[0] = at - <int>at
    return True


cdef inline void spline_weights(double t, double *weights) noexcept nogil:
    cdef double s = 1 - t
    weights[0], weights[3] = s * s * s * (1.0 / 6), t * t * t * (1.0 / 6)
    weights[1] = 2.0 / 3 - t * t + 3 * weights[3]
    weights[2] = 2.0 / 3 - s * s + 3 * weights[0]


cdef inline void spline_slopes(double t, double *slopes) noexcept nogil:
    cdef double s = 1 - t
    slopes[0], slopes[3] = -0.5 * s * s, 0.5 * t * t
    slopes[1], slopes[2] = 3 * slopes[3] - 2 * t, 3 * slopes[0] + 2 * s


cdef inline void spline_at(
    const float *knots, int side, double y, double x, double *out
) noexcept nogil:
    """Write to `out` the spline's value at (y, x), and its derivatives along y and x."""
    cdef double down[4]
    cdef double down_slopes[4]
    cdef double along[4]
    cdef double along_slopes[4]
    cdef double ty, tx, value, slope
    cdef int row, column, i, k
    out[0] = out[1] = out[2] = 0
    if not (spline_place(y, side, &row, &ty) and spline_place(x, side, &column, &tx)):
        return
    spline_weights(ty, down)
    spline_slopes(ty, down_slopes)
    spline_weights(tx, along)
    spline_slopes(tx, along_slopes)
    knots += <ptrdiff_t>row * side + column
    for k in range(4):
        value = slope = 0
        for i in range(4):
            value += down[i] * knots[i * side + k]
            slope += down_slopes[i] * knots[i * side + k]
        out[0] += along[k] * value
        out[1] += along[k] * slope
        out[2] += along_slopes[k] * value
