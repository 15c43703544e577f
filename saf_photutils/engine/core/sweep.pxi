# The filtered residual at one scale, and its noise. Only the blocks that change are refiltered.

cdef enum:
    DIRTY_SIDE = 32  # the side, in map values, of the blocks that are refiltered together
    STALE = 1  # a block that must be filtered again
    UNSCANNED = 2  # a block that has been filtered, but not yet searched for peaks
    CELL_SIZE = 64  # noise samples in a cell of the mesh


@cython.final
cdef class Sweep:
    """The residual filtered with one kernel, at every `stride` pixels from the pixel `origin`.

    The noise is sampled every `spacing` pixels from `sample_origin`. The samples are grouped into
    the cells of a mesh, and `first_sample` is the first one's index within its cell. A cell's
    "level" is its noise over the noise that the power spectrum predicts. The "depth" is a pixel's
    known factor on the spectrum's variance.
    """

    cdef Canvas canvas
    cdef Library library
    cdef Kernel kernel, core
    cdef int stride, spacing, radius, cell_side
    cdef int origin[3]
    cdef int first_sample[3]
    cdef int sample_origin[3]
    cdef int n_samples[3]
    cdef Products narrow, broad
    cdef float[:, :, ::1] values
    cdef float[:, :, :, ::1] extremes  # the lowest and the highest value in each row of a block
    cdef float[:, :, ::1] expected  # see `find_expected`
    cdef Flag[:, :, ::1] dirty
    cdef float[:, :, ::1] scanned_level  # each block's lowest level at its last search for peaks
    cdef double[:, :, ::1] levels
    cdef bint knows_expected
    cdef double skewness
    cdef Buffer scratch
    cdef readonly object filtered

    def __init__(self, Canvas canvas not None, Library library not None, design, start):
        self.canvas, self.library = canvas, library
        library.unpack(design.kernel, &self.kernel)
        library.unpack(design.core, &self.core)
        self.stride, self.spacing, self.skewness = design.stride, design.spacing, design.skewness
        if self.stride < 1 or self.spacing < 1 or self.spacing % self.stride:
            raise ValueError(f"spacing={self.spacing} is no multiple of stride={self.stride}")
        self.narrow, *others = [Products(canvas, each, self.stride) for each in design.parts]
        self.broad = others[0] if others else None
        self.radius = self.broad.radius if others else self.narrow.radius
        self.cell_side = (64, 8, 4)[canvas.ndim - 1]
        counts, cells = [], []
        for axis in range(3):
            lower, upper = canvas.trusted[0][axis], canvas.trusted[1][axis]
            # Lattices are fixed on the image, so that tiles agree where they overlap.
            first = min(lower + -(lower + start[axis]) % int(self.stride), upper - 1)
            self.origin[axis] = first
            counts.append((upper - 1 - first) // self.stride + 1)
            first = lower + -(lower + start[axis]) % int(self.spacing)
            self.sample_origin[axis] = first
            self.n_samples[axis] = max(0, (upper - first + self.spacing - 1) // self.spacing)
            self.first_sample[axis] = (first + start[axis]) // self.spacing % self.cell_side
            cells.append(
                (self.first_sample[axis] + max(self.n_samples[axis], 1) - 1) // self.cell_side + 1
            )
        self.values = self.filtered = np.empty(counts, np.float32)
        self.dirty = np.ones([(n - 1) // DIRTY_SIDE + 1 for n in counts], np.uint8)
        self.extremes = np.zeros((*counts[:2], self.dirty.shape[2], 2), np.float32)
        self.scanned_level = np.zeros(np.shape(self.dirty), np.float32)
        self.levels = np.ones(cells)

    def __dealloc__(self):
        free(self.scratch.memory)

    @property
    def first_pixels(self):
        """The pixels of the map's first value and of the first noise sample."""
        return self.origin, self.sample_origin

    @property
    def noise_levels(self):
        """A copy of each cell's level: its noise over the spectrum's."""
        return np.array(self.levels)

    def set_levels(self, levels):
        """Set each cell's level, from an array or one value for all."""
        np.asarray(self.levels)[...] = levels

    cdef void touch(self, const int *anchor, double reach) noexcept nogil:
        """Mark the map as out of date within `reach` of a pixel."""
        cdef int lower[3]
        cdef int upper[3]
        cdef int axis, z, y, x
        cdef double at, side = DIRTY_SIDE * self.stride
        for axis in range(3):
            at = anchor[axis] - self.origin[axis]
            lower[axis] = <int>clipped((at - reach) / side, 0, self.dirty.shape[axis] - 1)
            upper[axis] = <int>clipped((at + reach) / side, 0, self.dirty.shape[axis] - 1)
        for z in range(lower[0], upper[0] + 1):
            for y in range(lower[1], upper[1] + 1):
                for x in range(lower[2], upper[2] + 1):
                    self.dirty[z, y, x] = STALE

    cdef int filter_rows(self, int z, int top, int bottom, int first, int last) except -1 nogil:
        """Filter a rectangle of the map."""
        cdef int y, above = top, below = top, count = last - first
        cdef int plane = self.origin[0] + z * self.stride, x = self.origin[2] + first * self.stride
        cdef float *before = <float *>reserve(&self.scratch, 2 * count * sizeof(float))
        cdef float *after = before + count
        cdef float *out
        if self.broad is not None:
            self.broad.apply(plane, self.origin[1] + top * self.stride, x, count, after)
        for y in range(top, bottom):
            out = &self.values[z, y, last - 1] + 1 - count
            self.narrow.apply(plane, self.origin[1] + y * self.stride, x, count, out)
            if self.broad is not None:
                if y == below:
                    before, after = after, before
                    above, below = y, min(y + self.broad.skip, self.values.shape[1] - 1)
                    self.broad.apply(plane, self.origin[1] + below * self.stride, x, count, after)
                saf_add_between(
                    out, before, after, <float>(y - above) / max(below - above, 1), count
                )
            saf_extremes(&self.extremes[z, y, first // DIRTY_SIDE, 0], out, count)
        return 0

    cdef int refresh(self) except -1 nogil:
        """Filter the blocks that are out of date, in runs short enough to stay in the cache."""
        cdef int k, j, first, last, z, y
        for k in range(self.dirty.shape[0]):
            for j in range(self.dirty.shape[1]):
                last = 0
                while last < self.dirty.shape[2]:
                    first = last
                    while (
                        last < min(self.dirty.shape[2], first + 17)
                        and self.dirty[k, j, last] == STALE
                    ):
                        self.dirty[k, j, last] = UNSCANNED
                        last += 1
                    if last == first:
                        last += 1
                        continue
                    for z in range(k * DIRTY_SIDE, min((k + 1) * DIRTY_SIDE, self.values.shape[0])):
                        self.filter_rows(
                            z, j * DIRTY_SIDE, min((j + 1) * DIRTY_SIDE, self.values.shape[1]),
                            first * DIRTY_SIDE, min(last * DIRTY_SIDE, self.values.shape[2]),
                        )
        return 0

    cdef double cell_place(self, int axis, double position) noexcept nogil:
        cdef double sample = (position - self.sample_origin[axis]) / self.spacing
        sample += self.first_sample[axis] - (self.cell_side - 1) / 2.0
        return clipped(sample / self.cell_side, 0, self.levels.shape[axis] - 1)

    cdef double level_at(self, const double *position) noexcept nogil:
        """Return the mesh's level, interpolated between the cells."""
        cdef int below[3]
        cdef double shares[3]
        cdef int axis, z, y, x
        cdef double total = 0
        for axis in range(3):
            shares[axis] = self.cell_place(axis, position[axis])
            below[axis] = <int>shares[axis]
            shares[axis] -= below[axis]
        for z in range(1 + (shares[0] > 0)):
            for y in range(1 + (shares[1] > 0)):
                for x in range(1 + (shares[2] > 0)):
                    total += self.levels[below[0] + z, below[1] + y, below[2] + x] * fabs(
                        (1 - z - shares[0]) * (1 - y - shares[1]) * (1 - x - shares[2])
                    )
        return total

    cdef double least_level(self, const int *lower, const int *upper) noexcept nogil:
        """Return the lowest level of the cells that are nearest to a part of the map."""
        cdef int first[3]
        cdef int last[3]
        cdef int axis, z, y, x
        cdef double least = INFINITY
        for axis in range(3):
            first[axis] = nearest(
                self.cell_place(axis, self.origin[axis] + lower[axis] * self.stride)
            )
            last[axis] = nearest(
                self.cell_place(axis, self.origin[axis] + upper[axis] * self.stride)
            )
        for z in range(first[0], last[0] + 1):
            for y in range(first[1], last[1] + 1):
                for x in range(first[2], last[2] + 1):
                    least = min(least, self.levels[z, y, x])
        return least

    cdef inline float depth_at(self, int z, int y, int x) except? -1 nogil:
        return self.canvas.depth[
            0, self.origin[0] + z * self.stride, self.origin[1] + y * self.stride,
            self.origin[2] + x * self.stride,
        ]

    cdef double least_root_depth(self, const int *lower, const int *upper) except? -1 nogil:
        """Return √(minimum depth) between the map indices `lower` and `upper`."""
        cdef int z, y, x
        cdef float least = INFINITY if self.canvas.has_depth else 1
        for z in range(lower[0], upper[0] if self.canvas.has_depth else 0):
            for y in range(lower[1], upper[1]):
                for x in range(lower[2], upper[2]):
                    least = min(least, self.depth_at(z, y, x))
        return sqrt(least)

    cdef int cover(self, const int *anchor, double *coverage, double *depth) except -1 nogil:
        """Compute the coverage and the mean depth under the kernel's core, centred on `anchor`.

        The coverage is the fraction of the kernel's squared weights that lies on valid pixels.
        """
        cdef Box box = self.canvas.box(anchor, self.core.radius)
        cdef double lost = self.canvas.share_in_gaps(&box, self.core.shares)
        cdef int band, z, y, x
        cdef ptrdiff_t at
        cdef float total = 0
        cdef const float *shares
        cdef const float *depths
        coverage[0], depth[0] = max(1 - lost, 1e-6), 1
        if not self.canvas.has_depth:
            return 0
        for band in range(self.canvas.n_bands):
            for z in range(box.lower[0], box.upper[0]):
                for y in range(box.lower[1], box.upper[1]):
                    at = self.canvas.row(&box, band, z, y)
                    shares = self.core.shares + in_stamp(&box, band, z, y)
                    depths = &self.canvas.depth[0, 0, 0, 0] + at
                    for x in range(box.length):
                        if lost == 0 or not (&self.canvas.missing[0, 0, 0, 0])[at + x]:
                            total += shares[x] * depths[x]
        depth[0] = max(total / coverage[0], 1e-20)
        return 0

    cdef double excess_at(self, const int *pixel) except? -1 nogil:
        """Return the map's excess variance over the spectrum's, if all pixels had this one's V."""
        cdef int band
        cdef double total = 0
        for band in range(self.canvas.n_bands):
            total += self.canvas.variance_at(band, pixel[0], pixel[1], pixel[2])
        return self.kernel.sensitivity * total / self.canvas.n_bands

    cdef int find_expected(self, double least_coverage) except -1 nogil:
        """Tabulate each noise sample's expected variance over the spectrum's, or 0 if unusable."""
        cdef int pixel[3]
        cdef int z, y, x
        cdef double coverage, depth
        cdef Box run
        cdef bint is_plain = False
        for z in range(self.n_samples[0]):
            pixel[0] = self.sample_origin[0] + z * self.spacing
            for y in range(self.n_samples[1]):
                pixel[1] = self.sample_origin[1] + y * self.spacing
                for x in range(self.n_samples[2]):
                    if x % 16 == 0:
                        # Most runs of samples are clear of gaps and seams.
                        pixel[2] = self.sample_origin[2] + x * self.spacing
                        run = self.canvas.box(pixel, self.core.radius)
                        is_plain = not self.canvas.is_near_seam(pixel, self.radius)
                        pixel[2] += 15 * self.spacing
                        run.width[2] += 15 * self.spacing
                        run.length = min(
                            run.length + 15 * self.spacing, self.canvas.shape[2] - run.lower[2]
                        )
                        is_plain = is_plain and not (
                            self.canvas.has_depth or self.canvas.is_near_seam(pixel, self.radius)
                            or self.canvas.has_gaps_in(&run)
                        )
                    self.expected[z, y, x] = is_plain
                    if is_plain:
                        continue
                    pixel[2] = self.sample_origin[2] + x * self.spacing
                    if self.canvas.is_near_seam(pixel, self.radius):
                        continue
                    self.cover(pixel, &coverage, &depth)
                    if coverage < 1:
                        depth *= coverage * square(self.library.rim_factor(coverage))
                    self.expected[z, y, x] = depth if coverage >= least_coverage else 0
        return 0

    cdef ptrdiff_t slot(self, int z, int y, int x) noexcept nogil:
        """Return the index of a sample in an array of (cell, sample)."""
        cdef int shift = 6 // self.canvas.ndim, low = self.cell_side - 1
        z, y, x = z + self.first_sample[0], y + self.first_sample[1], x + self.first_sample[2]
        return CELL_SIZE * (
            (<ptrdiff_t>(z >> shift) * self.levels.shape[1] + (y >> shift)) * self.levels.shape[2]
            + (x >> shift)
        ) + ((((z & low) << shift) + (y & low)) << shift) + (x & low)

    cdef int sample(self, float *samples) except -1 nogil:
        """Fill `samples`, as (cell, sample), with |value| / expected σ, or infinity if unusable."""
        cdef int shift[3]
        cdef int pixel[3]
        cdef int axis, z, y, x, step = self.spacing // self.stride, low = self.cell_side - 1
        cdef ptrdiff_t i
        cdef float variance, scale = 1 / self.kernel.noise
        cdef const float *values
        cdef const float *expected
        cdef double added
        cdef const double *levels = &self.levels[0, 0, 0]
        cdef Box row
        cdef bint has_excess
        for i in range(
            CELL_SIZE * self.levels.shape[0] * self.levels.shape[1] * self.levels.shape[2]
        ):
            samples[i] = INFINITY
        for axis in range(3):
            shift[axis] = (self.sample_origin[axis] - self.origin[axis]) // self.stride
        row.lower[2], row.upper[2] = 0, self.canvas.shape[2]
        for z in range(self.n_samples[0] if self.n_samples[2] else 0):
            for y in range(self.n_samples[1]):
                row.lower[0] = pixel[0] = self.sample_origin[0] + z * self.spacing
                row.lower[1] = pixel[1] = self.sample_origin[1] + y * self.spacing
                row.upper[0], row.upper[1] = pixel[0] + 1, pixel[1] + 1
                has_excess = self.canvas.has_excess or self.canvas.may_have_misfit(&row)
                values = &self.values[shift[0] + z * step, shift[1] + y * step, shift[2]]
                expected, i = &self.expected[z, y, 0], self.slot(z, y, 0)
                for x in range(self.n_samples[2]):
                    variance = expected[x]
                    if variance == 1 and not has_excess:
                        samples[i] = fabsf(values[x * step]) * scale
                        i += 1 if ~i & low else CELL_SIZE - low
                        continue
                    if has_excess and variance > 0:
                        pixel[2] = self.sample_origin[2] + x * self.spacing
                        added = self.excess_at(pixel)
                        if added > 0:
                            added /= square(levels[i // CELL_SIZE])
                            variance = variance + added if added < variance else 0
                    if variance > 0:
                        samples[i] = fabsf(values[x * step]) * scale / sqrtf(variance)
                    i += 1 if ~i & low else CELL_SIZE - low
        return 0

    cdef void drop_samples(self, float *samples, const double *position) noexcept nogil:
        """Discard the noise samples next to a source, whose fit has absorbed the noise there."""
        cdef int below[3]
        cdef int axis, z, y, x
        for axis in range(3):
            below[axis] = <int>floor((position[axis] - self.sample_origin[axis]) / self.spacing)
        for z in range(max(below[0], 0), min(below[0] + 2, self.n_samples[0])):
            for y in range(max(below[1], 0), min(below[1] + 2, self.n_samples[1])):
                for x in range(max(below[2], 0), min(below[2] + 2, self.n_samples[2])):
                    samples[self.slot(z, y, x)] = INFINITY

    cdef bint is_extreme(
        self, const int *at, float sign, double *position, double *top
    ) noexcept nogil:
        """Return whether sign · value is a local maximum at the map index `at`.

        If so, a parabola along each axis gives the peak's `position` in pixels, and its value
        `top`.
        """
        cdef int z, y, x, axis
        cdef const float *centre = &self.values[at[0], at[1], at[2]]
        cdef const float *other
        cdef ptrdiff_t pitch = 1
        cdef double before, after, offset
        for z in range(max(at[0] - 1, 0), min(at[0] + 2, self.values.shape[0])):
            for y in range(max(at[1] - 1, 0), min(at[1] + 2, self.values.shape[1])):
                for x in range(max(at[2] - 1, 0), min(at[2] + 2, self.values.shape[2])):
                    other = &self.values[z, y, x]
                    # Of equal values, the first in memory is the peak.
                    if sign * other[0] > sign * centre[0] or (
                        other[0] == centre[0] and other < centre
                    ):
                        return False
        top[0] = centre[0]
        for axis in range(2, -1, -1):
            offset = 0
            if 0 < at[axis] < self.values.shape[axis] - 1:
                before, after = (centre - pitch)[0], centre[pitch]
                offset = clipped(
                    (after - before) / (2 * (2 * centre[0] - before - after)), -0.499, 0.499
                )
                top[0] += offset * (after - before) / 4
            position[axis] = self.origin[axis] + (at[axis] + offset) * self.stride
            pitch *= self.values.shape[axis]
        return True
