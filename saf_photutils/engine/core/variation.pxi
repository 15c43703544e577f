# A template that varies over the image. It is given at a grid of "nodes", each with a spline and a
# 2 x 2 linear map W (the "warp"), and is interpolated to each source.

cdef enum:
    PEAK_RATIO = 4  # a node holds the four elements of W, its relative peak and its relative FWHM
    WIDTH_RATIO = 5
    NODE_SIZE = 6


cdef struct Varying:
    # One band's PSF is det(W) · spline(W · offset), and both are interpolated between nodes.
    int counts[2]
    const double *places[2]  # of the nodes along y and x, on the canvas
    const double *nodes  # (y, x, NODE_SIZE)
    # (spline, term, side, side): one spline for all the nodes, or one for each. In a search over
    # scales, the terms are the coefficients of a parabola in the scale.
    const float *splines
    int n_splines, n_terms, side, oversampling
    double cubic_radius  # in knots; beyond it, the spline is interpolated bilinearly


cdef struct Local:
    double values[NODE_SIZE]
    int count
    const float *splines[4]
    double weights[4]


cdef void localise(const Varying *psf, const int *anchor, Local *out) noexcept nogil:
    """Interpolate the nodes' values and spline weights bilinearly to the pixel `anchor`."""
    cdef int firsts[2]
    cdef double shares[2]
    cdef int axis, corner, node, k
    cdef double weight
    cdef const double *places
    for axis in range(2):
        places, k = psf.places[axis], 0
        while k + 2 < psf.counts[axis] and places[k + 1] < anchor[axis + 1]:
            k += 1
        firsts[axis], shares[axis] = k, 0
        if psf.counts[axis] > 1:
            weight = (anchor[axis + 1] - places[k]) / (places[k + 1] - places[k])
            shares[axis] = clipped(weight, 0, 1)
    memset(out, 0, sizeof(Local))
    for corner in range(4):
        weight = (shares[0] if corner & 2 else 1 - shares[0]) * (
            shares[1] if corner & 1 else 1 - shares[1]
        )
        if weight == 0:
            continue
        node = (firsts[0] + (corner >> 1)) * psf.counts[1] + firsts[1] + (corner & 1)
        for k in range(NODE_SIZE):
            out.values[k] += weight * psf.nodes[node * NODE_SIZE + k]
        k = out.count if psf.n_splines > 1 else 0
        out.splines[k] = psf.splines + (
            <ptrdiff_t>(node % psf.n_splines) * psf.n_terms * psf.side * psf.side
        )
        out.weights[k] += weight
        out.count = k + 1


cdef double longest_ratio(const Local *local) noexcept nogil:
    """Return the warped template's length along its major axis, over the typical width."""
    cdef const double *w = &local.values[0]
    cdef double turning = hypot(w[0] + w[3], w[1] - w[2]), shear = hypot(w[0] - w[3], w[1] + w[2])
    cdef double elongation = (turning + shear) / (fabs(turning - shear) + 1e-12)
    return clipped(w[WIDTH_RATIO] * sqrt(elongation), 0.05, 20)


cdef double warp_mismatch(const Varying *psf, const int *anchor) noexcept nogil:
    """Return the Frobenius norm of W - I at a pixel."""
    cdef Local local
    localise(psf, anchor, &local)
    cdef const double *w = &local.values[0]
    return sqrt(square(w[0] - 1) + square(w[1]) + square(w[2]) + square(w[3] - 1))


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
    const Varying *psf, const float *spline, const double *warp, double y, double x, double weight,
    int length, float *out, ptrdiff_t pitch,
) noexcept nogil:
    """Add a row of the PSF to `out`, and its derivatives at offsets of `pitch` unless that is 0."""
    cdef double values[3]
    cdef int column
    for column in range(length):
        if y * y + x * x < square(psf.cubic_radius):
            spline_at(spline, psf.side, y, x, values)
        else:
            bilinear_at(spline, psf.side, y, x, values)
        out[column] += weight * values[0]
        if pitch:
            out[pitch + column] -= weight * (warp[0] * values[1] + warp[2] * values[2])
            out[2 * pitch + column] -= weight * (warp[1] * values[1] + warp[3] * values[2])
        y, x = y + warp[1], x + warp[3]


cdef void paint_varying(
    const Varying *psf, const double *position, const int *anchor, int term, double factor,
    int radius, float *out, ptrdiff_t pitch,
) noexcept nogil:
    """Add a stamp of one term and, unless `pitch` is 0, of its derivatives by y and x."""
    cdef Local local
    cdef double warp[4]
    cdef int i, row, side = 2 * radius + 1
    cdef double y, x, weight, dy, dx = anchor[2] - radius - position[2]
    cdef float *target
    cdef const float *spline
    localise(psf, anchor, &local)
    factor *= local.values[0] * local.values[3] - local.values[1] * local.values[2]
    for i in range(4):
        warp[i] = local.values[i] * psf.oversampling
    for i in range(local.count):
        weight = factor * local.weights[i]
        spline = local.splines[i] + <ptrdiff_t>term * psf.side * psf.side
        for row in range(side):
            dy, target = anchor[1] - radius + row - position[1], out + <ptrdiff_t>row * side
            y, x = warp[0] * dy + warp[1] * dx, warp[2] * dy + warp[3] * dx
            # Two calls let the compiler drop the derivatives from one.
            if pitch:
                paint_row(psf, spline, warp, y, x, weight, side, target, pitch)
            else:
                paint_row(psf, spline, warp, y, x, weight, side, target, 0)


cdef void paint_parabola(
    const Varying *psf, const double *position, const int *anchor, double steps, double factor,
    int radius, float *out, ptrdiff_t pitch,
) noexcept nogil:
    """Add a stamp of Σₖ stepsᵏ · term k, where `steps` is the offset from the tabulated scale.

    Unless `pitch` is 0, the derivatives by y, x and any scale follow at offsets of `pitch`.
    """
    cdef double power = factor
    cdef int term
    for term in range(psf.n_terms):
        paint_varying(psf, position, anchor, term, power, radius, out, pitch)
        if pitch and term + 1 < psf.n_terms:
            paint_varying(
                psf, position, anchor, term + 1, (term + 1) * power, radius, out + 3 * pitch, 0
            )
        power *= steps
