"""Values on a coarse lattice: interpolation, sums over blocks, and smoothing."""

cimport cython
from libc.stddef cimport ptrdiff_t
from libc.string cimport memcpy, memset

from saf_photutils.engine.core.algebra cimport address, clipped, saf_combine

import numpy as np

from saf_photutils.engine.core.checks import checked


cdef extern from "rows.h" nogil:
    void saf_add_between(float *out, const float *first, const float *second, float share,
                         ptrdiff_t n)
    void saf_add_clipped(float *totals, float *counts, const float *values, const float *limits,
                         ptrdiff_t n)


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


@cython.final
cdef class Mesh:
    """Values on a lattice of points `side` pixels apart, of which the first is at `origin`.

    They are interpolated linearly, and are constant beyond the outer points.
    """

    def __cinit__(self, values, origin, int side):
        self.values, self.origin = np.ascontiguousarray(values, np.float32), np.array(origin, float)
        self.side, self.ndim = side, self.values.ndim
        if not (1 <= self.ndim == len(self.origin) <= 3 and self.values.size and side > 0):
            raise TypeError("a mesh needs values on one to three axes, an origin and a side")
        self.nodes = <const float *>address(self.values, [])
        self.shape = (1,) * (3 - self.ndim) + self.values.shape
        self.first = [0] * (3 - self.ndim) + self.origin.tolist()

    def __reduce__(self):
        return Mesh, (self.values, self.origin, self.side)

    def holding(self, values):
        """Return a mesh of other values on the same points."""
        return Mesh(values, self.origin, self.side)

    @property
    def axes(self):
        """The points' coordinates along each axis."""
        return [at + self.side * np.arange(n) for at, n in zip(self.origin, self.values.shape)]

    @property
    def region(self):
        """The slices that take the points from an image, if they lie on its pixels."""
        return tuple([
            slice(int(at), int(at) + self.side * (n - 1) + 1, self.side)
            for at, n in zip(self.origin, self.values.shape)
        ])

    cdef double value_at(self, const double *position) noexcept nogil:
        """Return the value at (z, y, x)."""
        cdef double scale = 1.0 / self.side
        cdef ptrdiff_t width = self.shape[2]
        cdef Span x = span_at((position[2] - self.first[2]) * scale, width, 1)
        cdef Span y = span_at((position[1] - self.first[1]) * scale, self.shape[1], width)
        cdef Span z = span_at(
            (position[0] - self.first[0]) * scale, self.shape[0], width * self.shape[1]
        )
        cdef const float *plane
        cdef float found[2]
        cdef int k
        for k in range(1 + (z.share > 0)):
            plane = self.nodes + (z.upper if k else z.lower)
            found[k] = between(plane + y.lower, x)
            found[k] += y.share * (between(plane + y.upper, x) - found[k])
        return found[0] + z.share * (found[1] - found[0]) if z.share > 0 else found[0]

    def at(self, positions):
        """Return the values at (n, axis) positions."""
        cdef const double[:, :] given = np.asarray(positions, float)
        if given.shape[1] != self.ndim:
            raise TypeError("the positions must have the mesh's axes")
        result = np.empty(given.shape[0])
        cdef double[::1] out = result
        cdef double[3] position = [0, 0, 0]
        cdef ptrdiff_t i, axis
        for i in range(out.shape[0]):
            for axis in range(self.ndim):
                position[3 - self.ndim + axis] = given[i, axis]
            out[i] = self.value_at(position)
        return result

    def on_grid(self, axes):
        """Return the values on the grid whose coordinates are `axes`."""
        values = self.values
        if values.size == 1:
            return np.full([len(axis) for axis in axes], values.item(), np.float32)
        # The last axis is the slowest to interpolate, and comes first, while the mesh is small.
        for axis in reversed(range(self.ndim)):
            values = resampled(values, axis, (axes[axis] - self.origin[axis]) / self.side)
        return values


cdef object resampled(values, int axis, const double[::1] indices):
    """Return values that are interpolated at fractional indices along one axis."""
    cdef ptrdiff_t i, k, _plane, before = 1, size = values.shape[axis], count = indices.shape[0]
    result = np.zeros((*values.shape[:axis], count, *values.shape[axis + 1 :]), np.float32)
    if result.size == 0:
        return result
    for i in values.shape[:axis]:
        before *= i
    cdef ptrdiff_t after = values.size // (before * size)
    cdef const float *given = <const float *>address(values, [])
    cdef float *out = <float *>address(result, [])
    memory = np.empty(count * sizeof(Span), np.uint8)
    cdef Span *spans = <Span *>address(memory, [])
    for k in range(count):
        spans[k] = span_at(indices[k], size, after)
    for _plane in range(before):
        for k in range(count if after == 1 else 0):
            out[k] = between(given, spans[k])
        for k in range(count if after > 1 else 0):
            saf_add_between(
                out + k * after, given + spans[k].lower, given + spans[k].upper, spans[k].share,
                after,
            )
        given, out = given + size * after, out + count * after
    return result


def block_sums(planes, int side, int ndim, skipped=(0, 0, 0), limits=None):
    """Return the sums over blocks of `side` values along the last `ndim` axes.

    The first block along each lacks `skipped` values. Given each block's `limits`, the result is
    the sums of min(|x|, limit) and the counts of the values that are not NaN, stacked.
    """
    if not (1 <= ndim <= min(planes.ndim, 3) and 0 <= min(skipped) <= max(skipped) < side < 2**24):
        raise TypeError("blocks need one to three axes, and a side above what is skipped")
    if planes.dtype != np.float32 or planes.strides[planes.ndim - 1] != 4:
        planes = planes.astype(np.float32, order="C")
    outer, inner = planes.shape[: planes.ndim - ndim], planes.shape[planes.ndim - ndim :]
    padding = (1,) * (3 - ndim)
    cdef const float[:, :, :, :] values = planes.reshape(-1, *padding, *inner)
    cdef int[3] first = (0,) * (3 - ndim) + tuple(skipped[:ndim])
    shape = tuple([(n + at - 1) // side + 1 for n, at in zip(inner, skipped)])
    cdef bint clips = limits is not None
    result = np.zeros((1 + clips, *outer, *shape), np.float32)
    cdef float[:, :, :, :, ::1] out = result.reshape(1 + clips, -1, *padding, *shape)
    cdef const float *most = NULL
    if clips:
        most = <const float *>address(checked(limits, "limits", np.float32, (*outer, *shape)), [])
    cdef ptrdiff_t p, z, y, x, j, k, i, width = values.shape[3], n = out.shape[4]
    # The totals, counts and limits of one row of blocks, for each of their columns.
    cdef float[:, ::1] lines = np.empty((3, n * side), np.float32)
    cdef const float *row
    cdef float *totals = &lines[0, first[2]]
    with nogil:
        for p in range(values.shape[0]):
            for z in range(values.shape[1]):
                k = (z + first[0]) // side
                for j in range(out.shape[3]):
                    memset(&lines[0, 0], 0, 2 * n * side * sizeof(float))
                    row = most + ((p * out.shape[2] + k) * out.shape[3] + j) * n if clips else NULL
                    for x in range(side if clips else 0):
                        for i in range(n):
                            lines[2, i * side + x] = row[i]
                    y = max(j * side - first[1], 0)
                    for y in range(y, min((j + 1) * side - first[1], values.shape[2])):
                        row = &values[p, z, y, 0]
                        if clips:
                            saf_add_clipped(
                                totals, &lines[1, first[2]], row, &lines[2, first[2]], width
                            )
                        for x in range(0 if clips else width):
                            totals[x] += row[x]
                    for y in range(1 + clips):
                        add_runs(&out[y, p, k, j, 0], &lines[y, 0], side, n)
    return result if clips else result[0]


cdef inline void add_runs(float *out, const float *line, int side, ptrdiff_t n) noexcept nogil:
    cdef ptrdiff_t i, x
    for x in range(side):
        for i in range(n):
            out[i] += line[i * side + x]


def smoothed(planes, taps, int ndim, bint repeats_edges=False):
    """Return planes correlated with an odd number of `taps` along each of their last `ndim` axes.

    Beyond the edges they are 0, or with `repeats_edges` the outermost values.
    """
    cdef const float[::1] weights = np.asarray(taps, np.float32)
    cdef ptrdiff_t i, k, at, size, after = 1, width = weights.shape[0], radius = width // 2
    result = np.array(planes, np.float32, order="C")
    if width % 2 == 0 or not 1 <= ndim <= result.ndim or result.size == 0:
        raise TypeError("smoothing needs an odd number of taps, and values on each axis")
    cdef ptrdiff_t[::1] offsets = np.empty(width, np.intp)
    cdef float *values = <float *>address(result, [])
    cdef float[::1] padded
    cdef ptrdiff_t total = result.size
    for size in reversed(result.shape[result.ndim - ndim :]):
        padded = np.zeros((size + 2 * radius) * after, np.float32)
        with nogil:
            for k in range(width):
                offsets[k] = k * after
            for i in range(total // (size * after)):
                at = i * size * after
                memcpy(&padded[radius * after], values + at, size * after * sizeof(float))
                for k in range(radius if repeats_edges else 0):
                    memcpy(&padded[k * after], values + at, after * sizeof(float))
                    memcpy(
                        &padded[(radius + size + k) * after], values + at + (size - 1) * after,
                        after * sizeof(float),
                    )
                saf_combine(values + at, &padded[0], &offsets[0], &weights[0], width, size * after)
        after *= size
    return result
