"""Interpolate values on a coarse lattice, and measure and smooth the noise on one."""

from libc.math cimport exp, fabsf, log
from libc.stddef cimport ptrdiff_t
from libc.string cimport memset

from saf_photutils.engine.core.algebra cimport clipped, square

import numpy as np

from saf_photutils.engine.core.checks import checked


cdef struct Span:
    # The offsets in memory of the two nodes around a place, and the share of the second.
    ptrdiff_t lower, upper
    float share


cdef inline Span span_at(double index, ptrdiff_t size, ptrdiff_t pitch) noexcept nogil:
    index = clipped(index, 0, size - 1)
    cdef ptrdiff_t lower = <ptrdiff_t>index
    return Span(lower * pitch, min(lower + 1, size - 1) * pitch, <float>(index - lower))


cdef inline float between(const float *values, Span span) noexcept nogil:
    return values[span.lower] + span.share * (values[span.upper] - values[span.lower])


def interpolate(values, const double[::1] origin, double side, const double[:, :] positions):
    """Return `values` at (n, axis) positions, linearly, and constant beyond the outer nodes.

    The nodes are `side` apart, from `origin`.
    """
    cdef int ndim = origin.shape[0], axis
    if not 1 <= ndim == positions.shape[1] <= 3:
        raise TypeError("the origin and the positions must have the same one to three axes")
    cdef const float[::1] flat = checked(values, "values", np.float32, (-1,) * ndim).ravel()
    cdef ptrdiff_t[3] shape = (1,) * (3 - ndim) + values.shape
    cdef ptrdiff_t[3] pitches = [shape[1] * shape[2], shape[2], 1]
    result = np.empty(positions.shape[0])
    cdef double[::1] out = result
    cdef Span spans[3]
    cdef const float *plane
    cdef float found[2]
    cdef ptrdiff_t i
    memset(spans, 0, sizeof(spans))
    with nogil:
        for i in range(out.shape[0]):
            for axis in range(3 - ndim, 3):
                spans[axis] = span_at(
                    (positions[i, axis + ndim - 3] - origin[axis + ndim - 3]) / side,
                    shape[axis], pitches[axis],
                )
            for axis in range(2):
                plane = &flat[spans[0].upper if axis else spans[0].lower]
                found[axis] = between(plane + spans[1].lower, spans[2])
                found[axis] += spans[1].share * (
                    between(plane + spans[1].upper, spans[2]) - found[axis]
                )
            out[i] = found[0] + spans[0].share * (found[1] - found[0])
    return result


def resample(values, const double[::1] indices):
    """Return (before, axis, after) `values`, interpolated at fractional indices along the axis."""
    cdef const float[:, :, ::1] given = checked(values, "values", np.float32, (-1, -1, -1))
    cdef ptrdiff_t i, k, x, after = given.shape[2], count = indices.shape[0]
    result = np.empty((given.shape[0], count, after), np.float32)
    cdef float[:, :, ::1] out = result
    cdef unsigned char[::1] memory = np.empty((count + 1) * sizeof(Span), np.uint8)
    cdef Span *spans = <Span *>&memory[0]
    cdef Span span
    cdef const float *plane
    cdef float *row
    with nogil:
        for k in range(count):
            spans[k] = span_at(indices[k], given.shape[1], after)
        for i in range(given.shape[0] if count else 0):
            plane, row = &given[i, 0, 0], &out[i, 0, 0]
            for k in range(count if after == 1 else 0):
                row[k] = between(plane, spans[k])
            for k in range(count if after > 1 else 0):
                span = spans[k]
                for x in range(after):
                    row[k * after + x] = between(plane + x, span)
    return result


def clipped_sums(samples, limits, first, int side):
    """Return each cell's Σ min(|x|, limit) and its count of samples that are not NaN, stacked.

    A cell has `side` of the (z, y, x) `samples` along each axis, but the first lacks `first`.
    """
    cdef const float[:, :, ::1] values = checked(samples, "samples", np.float32, (-1,) * 3)
    cdef int[3] skipped = first
    if side < 1 or min(first) < 0:
        raise TypeError("side must be positive, and first not negative")
    shape = tuple([(n + k - 1) // side + 1 for n, k in zip(samples.shape, first)])
    cdef const double[:, :, ::1] most = checked(limits, "limits", float, shape)
    result = np.zeros((2, *shape))
    cdef double[:, :, :, ::1] out = result
    cdef int z, y, x, k, j, i, count
    cdef float total, limit, value
    with nogil:
        for z in range(values.shape[0]):
            for y in range(values.shape[1]):
                k, j = (z + skipped[0]) // side, (y + skipped[1]) // side
                for i in range(out.shape[3]):
                    total, count, limit = 0, 0, most[k, j, i]
                    for x in range(
                        max(i * side - skipped[2], 0),
                        min((i + 1) * side - skipped[2], values.shape[2])
                    ):
                        value = fabsf(values[z, y, x])
                        if value == value:
                            total, count = total + min(value, limit), count + 1
                    out[0, k, j, i] += total
                    out[1, k, j, i] += count
    return result


cdef void smooth_mesh(double *values, const int *shape, int width, double *sums) noexcept nogil:
    """Smooth a mesh in place with a triangular kernel of half-width `width` cells.

    That is the second difference of the twice-cumulated values. Each pass smooths the first axis
    and writes it as the last, so the passes together restore the order. `sums` is scratch.
    """
    cdef ptrdiff_t i, k, n, pitch, size = <ptrdiff_t>shape[0] * shape[1] * shape[2]
    cdef double scale = 1 / square(width)
    cdef double *twice
    cdef int axis
    for axis in range(3 if width > 1 else 0):
        n, pitch = shape[axis], size // shape[axis]
        if n == 1:
            continue
        memset(sums, 0, (width + 2) * pitch * sizeof(double))
        for i in range(n + width - 1):
            twice = sums + (width + 1 + i) * pitch
            for k in range(pitch if i < n else 0):
                sums[k] += values[i * pitch + k]
            for k in range(pitch):
                twice[pitch + k] = twice[k] + sums[k]
        for i in range(n):
            twice = sums + (i + 1) * pitch
            for k in range(pitch):
                values[k * n + i] = scale * (
                    twice[2 * width * pitch + k] - 2 * twice[width * pitch + k] + twice[k]
                )


cdef void add_detail(
    double *estimate, const double *levels, const double *weights, const int *shape, int width,
    double leap, double evidence, double *work,
) noexcept nogil:
    """Multiply `estimate` by the significant structure of `levels` at one smoothing width.

    The detail is ln of the smoothed mean of levels / estimate, each clipped at `leap`, with the
    inverse variances `weights`. It is shrunk by the Wiener factor signal / (signal + noise), where
    the signal's variance comes from the excess of the detail's local mean χ² over `evidence`.
    """
    cdef ptrdiff_t i, size = <ptrdiff_t>shape[0] * shape[1] * shape[2]
    cdef double *detail = work
    cdef double *precision = work + size
    cdef double *excess = work + 2 * size
    cdef double *of_dips = work + 3 * size
    cdef double *support = work + 4 * size
    cdef double *sums = work + 5 * size
    cdef double score, signal, cells = 1
    cdef int axis
    for axis in range(3):
        cells *= min(1.5 * width, shape[axis])
    for i in range(size):
        detail[i], precision[i] = weights[i] * min(levels[i] / estimate[i], leap), weights[i]
    smooth_mesh(detail, shape, width, sums)
    smooth_mesh(precision, shape, width, sums)
    for i in range(size):
        detail[i] = log(max(detail[i] / precision[i], 1e-3)) if precision[i] > 1e-3 else 0
        precision[i] = max(precision[i], 1e-3) * cells
        score = square(detail[i]) * precision[i]
        excess[i], of_dips[i] = score - evidence, score * (detail[i] < 0) - evidence
        support[i] = precision[i]
    for i in range(3):
        smooth_mesh(excess + i * size, shape, 2 * width + 1, sums)
    for i in range(size):
        # A negative detail also needs evidence from the negative details alone. Otherwise a noisy
        # spot would vouch for nearby cells that are quiet by chance.
        score = min(excess[i], of_dips[i]) if detail[i] < 0 else excess[i]
        if score > 0:
            signal = score / max(support[i], 1e-3)
            estimate[i] *= exp(detail[i] * signal / (signal + 1 / precision[i]))


def shrunk_levels(levels, counts, double start, widths, double leap, double evidence):
    """Return smoothed noise levels, from each cell's level and its count of independent samples.

    Both arrays have the shape (z, y, x). From the level `start`, the significant structure at each
    of `widths`, in cells, is added in turn by `add_detail`. The last two are not clipped at `leap`.
    """
    cdef const double[:, :, ::1] given = checked(levels, "levels", float, (-1, -1, -1))
    cdef const double[:, :, ::1] weights = 2 * checked(counts, "counts", float, levels.shape)
    cdef const int[::1] spans = np.array(widths, np.intc)
    if not 1 <= min(widths) <= max(widths) <= 2**16:
        raise TypeError(f"widths must be from 1 to 65536 cells, not {widths}")
    cdef int[3] shape = levels.shape
    cdef ptrdiff_t i, size = levels.size
    widest = max([size // n for n in levels.shape if n > 1], default=1)
    result = np.full(levels.shape, start)
    cdef double[:, :, ::1] out = result
    cdef double[::1] work = np.empty(6 * size + (4 * max(widths) + 4) * widest)
    with nogil:
        for i in range(spans.shape[0]):
            add_detail(
                &out[0, 0, 0], &given[0, 0, 0], &weights[0, 0, 0], shape, spans[i],
                leap if i + 2 < spans.shape[0] else 1e300, evidence, &work[0],
            )
    return result
