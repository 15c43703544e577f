# A kernel applied at one position: to the residual, and to the gaps and the variance maps.

cdef struct Kernel:
    # The weights have a border of zeros, so that a shift of one pixel is a shift of the flat index.
    const float *values
    const float *shares  # each pixel's share of the sum of squared weights
    int radius
    double noise, fwhm  # `noise` is the filtered map's standard deviation under the spectrum
    double sensitivity  # the sum of squared weights over noise²


cdef struct Surroundings:
    # Averages under a kernel's squared weights. `coverage` is the fraction on data, and `depth` the
    # mean of `Canvas.depth`. `excess` and `misfit` are the variances that those maps add to the
    # filtered value, in units of the kernel's noise².
    double coverage, depth, excess, misfit


cdef int filter_around(
    Canvas canvas, const Kernel *kernel, const int *anchor, Buffer *scratch, double *out
) except -1 nogil:
    """Give the filtered residual at a pixel and its neighbours, in C order."""
    cdef Box box = canvas.box(anchor, kernel.radius)
    cdef ptrdiff_t size = canvas.n_bands * box.size, edge = 0, pitch = 1
    cdef ptrdiff_t shifts[MAX_SHIFTS]
    cdef int i, _axis, count = 1
    cdef float *cutout = <float *>reserve(scratch, size * sizeof(float))
    cut_out(canvas, &canvas.residual[0, 0, 0, 0], &box, cutout)
    shifts[0] = 0
    for _axis in range(canvas.ndim):
        for i in range(count):
            shifts[count + i], shifts[2 * count + i] = shifts[i] + pitch, shifts[i] + 2 * pitch
        count, edge, pitch = 3 * count, edge + pitch, pitch * box.width[2]
    for i in range(count):
        out[i] = saf_dot(kernel.values + edge, cutout + shifts[i], size - 2 * edge)
    return 0


cdef double filter_at(
    Canvas canvas, const Kernel *kernel, const int *anchor, Buffer *scratch
) except? -1 nogil:
    """Return the filtered residual at one pixel."""
    cdef Box box = canvas.box(anchor, kernel.radius)
    cdef float *cutout = <float *>reserve(scratch, canvas.n_bands * box.size * sizeof(float))
    cut_out(canvas, &canvas.residual[0, 0, 0, 0], &box, cutout)
    return saf_dot(kernel.values, cutout, canvas.n_bands * box.size)


cdef int survey(
    Canvas canvas, const Kernel *kernel, const int *anchor, Buffer *scratch, Surroundings *seen
) except -1 nogil:
    """Average the gaps and the variances under a kernel's squared weights."""
    cdef Box box = canvas.box(anchor, kernel.radius)
    cdef ptrdiff_t i, size = canvas.n_bands * box.size
    cdef float *cutout = <float *>reserve(scratch, 2 * size * sizeof(float))
    cdef float *present = cutout + size
    cdef const float *shares = kernel.shares
    seen.depth, seen.excess, seen.misfit = 1, 0, 0
    cdef bint has_misfit = canvas.may_have_misfit(&box)
    seen.coverage = max(1 - canvas.share_in_gaps(&box, shares), 1e-6)
    if seen.coverage < 1 and (canvas.has_depth or canvas.has_excess or has_misfit):
        cut_out(canvas, &canvas.missing[0, 0, 0, 0], &box, cutout)
        for i in range(size):
            present[i] = shares[i] * (1 - cutout[i])
        shares = present
    if canvas.has_depth:
        cut_out(canvas, &canvas.depth[0, 0, 0, 0], &box, cutout)
        seen.depth = max(saf_dot(shares, cutout, size) / seen.coverage, 1e-20)
    if canvas.has_excess:
        cut_out(canvas, &canvas.excess[0, 0, 0, 0], &box, cutout)
        seen.excess = kernel.sensitivity * max(saf_dot(shares, cutout, size), 0) / seen.coverage
    if has_misfit:
        cut_out(canvas, &canvas.misfit[0, 0, 0, 0], &box, cutout)
        seen.misfit = kernel.sensitivity * max(saf_dot(shares, cutout, size), 0) / seen.coverage
    return 0
