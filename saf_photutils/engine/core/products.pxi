# Fast filtering, with a kernel written as a sum of separable terms. See engine/model/separable.py.

@cython.final
cdef class Products:
    """One part of a kernel, Σₖ across[k] ⊗ along[k], applied to one row of a map at a time.

    `along` runs over x, and `across` over the bands and the other axes. The map's values are
    `stride` pixels apart.
    """

    cdef Canvas canvas
    cdef int radius, rank, skip, stride
    cdef const float[:, ::1] across
    cdef const float[:, ::1] along
    cdef ptrdiff_t[::1] row_offsets
    cdef Buffer sums, taps
    cdef int tapped_count  # the `count` for which the offsets in `taps` were computed

    def __cinit__(self, Canvas canvas not None, design, int stride):
        self.canvas, self.skip, self.stride = canvas, design.skip, stride
        self.rank, width = checked(design.along, "along", np.float32, (-1, -1)).shape
        if width % 2 == 0 or self.skip < 1:
            raise ValueError(f"a width of {width} must be odd, and skip={self.skip} positive")
        shape = (self.rank, canvas.n_bands * width ** (canvas.ndim - 1))
        self.across = checked(design.across, "across", np.float32, shape)
        self.along, self.radius = design.along, width // 2
        offsets = np.arange(canvas.n_bands)
        for axis in range(3):
            reach = self.radius if axis >= 3 - canvas.ndim else 0
            if (canvas.trusted[0][axis] < reach
                    or canvas.trusted[1][axis] + reach > canvas.shape[axis]):
                raise ValueError(f"a kernel of radius {reach} passes the canvas's margin")
            steps = np.arange(-reach, reach + 1) if axis < 2 else 0
            offsets = np.add.outer(offsets * canvas.shape[axis], steps)
        self.row_offsets = offsets.ravel().astype(np.intp)

    def __dealloc__(self):
        free(self.sums.memory)
        free(self.taps.memory)

    cdef int apply(self, int z, int y, int x, int count, float *out) except -1 nogil:
        """Write to `out` `count` filtered values along x, starting at the pixel (z, y, x)."""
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
        cdef const float *start = &self.canvas.residual[0, z, y, x - self.radius]
        <void>&self.canvas.residual[0, z, y, x - self.radius + length - 1]
        for k in range(self.rank):
            saf_combine(
                sums + k * length, start, &self.row_offsets[0], &self.across[k, 0],
                self.across.shape[1], length,
            )
        if stride > 1:
            # Group the sums by x modulo stride, so that each term of `along` reads a contiguous
            # run.
            for k in range(self.rank * stride):
                start = sums + k // stride * length + k % stride
                for i in range((length - k % stride + stride - 1) // stride):
                    phases[k * pitch + i] = start[i * stride]
        for k in range(self.rank * width if count != self.tapped_count else 0):
            i = k % width
            taps[k] = (k // width * stride + i % stride) * pitch + i // stride
        self.tapped_count = count
        saf_combine(
            out, phases if stride > 1 else sums, taps, &self.along[0, 0], self.rank * width, count
        )
        return 0
