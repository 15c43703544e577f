"""Filter the residual with a sum of separable kernels, find the peaks, and smooth a noise mesh."""

from libc.math cimport exp, fabsf, log
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport free
from libc.string cimport memset

from saf_photutils.engine.core.algebra cimport Buffer, clipped, reserve, saf_combine, square

import numpy as np

from saf_photutils.engine.core.checks import checked


cdef extern from "vectors.h" nogil:
    void saf_add_between(float *out, const float *first, const float *second, float share,
                         ptrdiff_t n)
    int saf_any_outside(const float *values, int n, float low, float high)


cdef enum:
    RUN = 544


cdef class Separable:
    """Σₖ across[k] ⊗ along[k], where `along` runs over x and `across` over all other axes."""

    cdef int radius, rank, skip, stride
    cdef const float[:, ::1] across, along
    cdef ptrdiff_t[::1] row_offsets
    cdef Buffer sums, taps
    cdef int tapped_count  # the `count` for which `taps` holds offsets

    def __cinit__(self, terms, tuple shape, int ndim, int stride):
        self.rank, width = checked(terms.along, "along", np.float32, (-1, -1)).shape
        self.along, self.radius = terms.along, width // 2
        self.skip, self.stride = terms.skip, stride
        if width % 2 == 0 or self.skip < 1 or stride < 1:
            raise TypeError("a kernel's width must be odd, and its steps positive")
        size = (self.rank, shape[0] * width ** (ndim - 1))
        self.across = checked(terms.across, "across", np.float32, size)
        offsets = np.arange(shape[0])
        for axis in range(3):
            reach = self.radius if 3 - ndim <= axis < 2 else 0
            offsets = np.add.outer(offsets * shape[axis + 1], np.arange(-reach, reach + 1))
        self.row_offsets = offsets.ravel().astype(np.intp)

    def __dealloc__(self):
        free(self.sums.memory)
        free(self.taps.memory)

    cdef int apply(self, const float *pixel, int count, float *out) except -1 nogil:
        """Write `count` filtered values along x, of which the first is centred on `pixel`."""
        cdef int width = 2 * self.radius + 1, stride = self.stride, k, i
        cdef ptrdiff_t length = <ptrdiff_t>(count - 1) * stride + width
        cdef ptrdiff_t pitch = (length + stride - 1) // stride
        cdef float *sums = <float *>reserve(
            &self.sums, 2 * self.rank * pitch * stride * sizeof(float)
        )
        cdef float *phases = sums + self.rank * length
        cdef ptrdiff_t *taps = <ptrdiff_t *>reserve(
            &self.taps, self.rank * width * sizeof(ptrdiff_t)
        )
        for k in range(self.rank):
            saf_combine(
                sums + k * length, pixel - self.radius, &self.row_offsets[0], &self.across[k, 0],
                self.across.shape[1], length,
            )
        # Group the sums by x modulo stride, so that each term of `along` reads a contiguous run.
        for k in range(self.rank * stride if stride > 1 else 0):
            pixel = sums + k // stride * length + k % stride
            for i in range((length - k % stride + stride - 1) // stride):
                phases[k * pitch + i] = pixel[i * stride]
        for k in range(self.rank * width if count != self.tapped_count else 0):
            i = k % width
            taps[k] = (k // width * stride + i % stride) * pitch + i // stride
        self.tapped_count = count
        saf_combine(
            out, phases if stride > 1 else sums, taps, &self.along[0, 0], self.rank * width, count
        )
        return 0


def filter_blocks(residual, int ndim, parts, origin, int stride, int side, values):
    """Filter a (band, z, y, x) residual into `values`, in blocks of `side` rows.

    The values are `stride` pixels apart, from the pixel `origin`. `parts` holds a kernel's narrow
    `Products`, and perhaps broad ones, which are applied to fewer rows and interpolated.
    """
    cdef const float[:, :, :, ::1] image = checked(residual, "residual", np.float32, (-1,) * 4)
    cdef float[:, :, ::1] out = checked(values, "values", np.float32, (-1,) * 3)
    terms = [Separable(part, residual.shape, ndim, stride) for part in parts]
    cdef Separable narrow = terms[0], broad = terms[1] if len(terms) > 1 else None
    cdef int[3] first = origin
    cdef int axis, k, start, z, y, top, above, below, count
    if side < 1:
        raise TypeError("side must be positive")
    for axis in range(3):
        k = max(narrow.radius, broad.radius if broad else 0) * (axis >= 3 - ndim)
        if not k <= first[axis] < image.shape[axis + 1] - k - (out.shape[axis] - 1) * stride:
            raise TypeError("the kernel passes the residual's edge")
    cdef float[:, ::1] lines = np.empty((2, out.shape[2]), np.float32)
    cdef const float *plane
    cdef ptrdiff_t pitch = stride * image.shape[3]
    with nogil:
        for z in range(out.shape[0]):
            for top in range(out.shape[1]):
                # Runs are short enough to stay in the cache.
                for start in range((out.shape[2] - 1) // RUN + 1 if top % side == 0 else 0):
                    count = min(RUN, out.shape[2] - start * RUN)
                    plane = &image[0, first[0] + z * stride, first[1], first[2]]
                    plane += start * RUN * stride
                    above = below = top
                    k = 0
                    if broad is not None:
                        broad.apply(plane + top * pitch, count, &lines[k, 0])
                    for y in range(top, min(top + side, out.shape[1])):
                        narrow.apply(plane + y * pitch, count, &out[z, y, start * RUN])
                        if broad is None:
                            continue
                        if y == below:
                            above, below, k = y, min(y + broad.skip, out.shape[1] - 1), 1 - k
                            broad.apply(plane + below * pitch, count, &lines[k, 0])
                        saf_add_between(
                            &out[z, y, start * RUN], &lines[1 - k, 0], &lines[k, 0],
                            <float>(y - above) / max(below - above, 1), count,
                        )


def find_extrema(values, limits, int side):
    """Return the local extrema of a (z, y, x) map, as rows of fractional (z, y, x) and the value.

    `limits` is (2, z, y, x): the least depth of a minimum and height of a maximum in each block of
    `side`. A parabola along each axis refines the position and the value.
    """
    cdef const float[:, :, ::1] image = checked(values, "values", np.float32, (-1,) * 3)
    counts = [(n - 1) // max(side, 1) + 1 for n in values.shape]
    cdef const float[:, :, :, ::1] least = checked(limits, "limits", np.float32, (2, *counts))
    cdef Buffer found = Buffer(NULL, 0)
    cdef ptrdiff_t count = 0
    cdef int[3] at
    cdef int z, y, x, block, stop
    cdef float low, high
    try:
        with nogil:
            for z in range(image.shape[0]):
                for y in range(image.shape[1]):
                    for block in range(least.shape[3]):
                        low = -least[0, z // side, y // side, block]
                        high = least[1, z // side, y // side, block]
                        x, stop = block * side, min((block + 1) * side, image.shape[2])
                        if not saf_any_outside(&image[z, y, x], stop - x, low, high):
                            continue
                        for x in range(x, stop):
                            if not low < image[z, y, x] < high:
                                at[0], at[1], at[2] = z, y, x
                                count += is_extremum(
                                    &image[z, y, x], at, image.shape,
                                    <double *>reserve(&found, 32 * count + 32) + 4 * count,
                                )
        return np.frombuffer((<char *>found.memory)[: 32 * count] if count else b"").reshape(-1, 4)
    finally:
        free(found.memory)


cdef bint is_extremum(
    const float *centre, const int *at, const Py_ssize_t *shape, double *out
) noexcept nogil:
    cdef int z, y, x, axis
    cdef const float *other
    cdef ptrdiff_t pitch = 1
    cdef double before, after, offset
    for z in range(-(at[0] > 0), 1 + (at[0] + 1 < shape[0])):
        for y in range(-(at[1] > 0), 1 + (at[1] + 1 < shape[1])):
            for x in range(-(at[2] > 0), 1 + (at[2] + 1 < shape[2])):
                other = centre + (z * shape[1] + y) * shape[2] + x
                # Of equal values, the first in memory is the extremum.
                if (other[0] - centre[0]) * centre[0] > 0 or (
                    other[0] == centre[0] and other < centre
                ):
                    return False
    out[3] = centre[0]
    for axis in range(2, -1, -1):
        offset = 0
        if 0 < at[axis] < shape[axis] - 1:
            before, after = (centre - pitch)[0], centre[pitch]
            offset = clipped(
                (after - before) / (2 * (2 * centre[0] - before - after)), -0.499, 0.499
            )
            out[3] += offset * (after - before) / 4
        out[axis] = at[axis] + offset
        pitch *= shape[axis]
    return centre[0] != 0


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
