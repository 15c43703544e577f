"""Filter the residual with a sum of separable kernels, and find the peaks."""

from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport free
from libc.string cimport memchr

from saf_photutils.engine.core.algebra cimport Buffer, clipped, reserve, saf_combine

import numpy as np

from saf_photutils.engine.core.checks import checked


cdef extern from "rows.h" nogil:
    void saf_add_between(float *out, const float *first, const float *second, float share,
                         ptrdiff_t n)
    void saf_mark_extrema(int *marks, const float *row, const float *above, const float *below,
                          const float *lows, const float *highs, int n)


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
    cdef int z, y, x, end, width = image.shape[2]
    cdef int[::1] marks = np.zeros(width + 1, np.intc)
    cdef float[:, ::1] floors = np.empty((2, width + 1), np.float32)
    cdef const float *row
    cdef const char *first = <const char *>&marks[0]
    try:
        with nogil:
            for z in range(image.shape[0]):
                for y in range(image.shape[1]):
                    for x in range(width if y % side == 0 else 0):
                        floors[0, x] = least[0, z // side, y // side, x // side]
                        floors[1, x] = least[1, z // side, y // side, x // side]
                    row = &image[z, y, 0]
                    saf_mark_extrema(
                        &marks[1], row + 1, row + 1 - width * (y > 0),
                        row + 1 + width * (y + 1 < image.shape[1]), &floors[0, 1], &floors[1, 1],
                        width - 2,
                    )
                    for end in range(2):
                        x = end * (width - 1)
                        marks[x] = row[x] <= -floors[0, x] or row[x] >= floors[1, x]
                    # A last mark ends the row.
                    x, marks[width] = -1, 1
                    while True:
                        x = (<const char *>memchr(&marks[x + 1], 1, 4 * (width - x)) - first) // 4
                        if x == width:
                            break
                        at[0], at[1], at[2] = z, y, x
                        count += is_extremum(
                            row + x, at, image.shape,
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
