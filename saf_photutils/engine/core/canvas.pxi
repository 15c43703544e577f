# One tile's residual and variance maps, and the reading and subtracting of stamps.

ctypedef unsigned char Flag

ctypedef fused Pixel:
    Flag
    float
    double


cdef struct Box:
    # A stamp's place on the canvas. The whole stamp starts at `corner`, and has the shape `width`
    # and `size` pixels in each band. The part on the canvas runs from `lower` up to but excluding
    # `upper`, and has `length` pixels in each row.
    int lower[3]
    int upper[3]
    int corner[3]
    int width[3]
    int length
    ptrdiff_t size


cdef inline ptrdiff_t in_stamp(const Box *box, int band, int z, int y) noexcept nogil:
    """Return the index in a flat stamp of a row's first pixel on the canvas."""
    return (
        band * box.size
        + (<ptrdiff_t>(z - box.corner[0]) * box.width[1] + y - box.corner[1]) * box.width[2]
        + box.lower[2] - box.corner[2]
    )


@cython.final
cdef class Canvas:
    """One tile's residual, of shape (band, z, y, x), and what is known of each pixel's variance.

    `trusted` and `inside` are (2, 3) lower and upper bounds, of the pixels that are searched and of
    those that lie in the image. A side on which they differ is a "seam" with another tile.
    `rounding` is the 3 x 3 matrix that maps pixel offsets to coordinates in which the template is
    circular; all distances are measured in those.

    A "gap" is any missing pixel, and a "hole" is a gap within the image. A pixel's variance is the
    power spectrum's, scaled by `depth` and the local noise level, plus the excess variance V =
    `excess` + `misfit`.
    """

    cdef float[:, :, :, ::1] residual
    cdef Flag[:, :, :, ::1] missing
    cdef float[:, :, :, ::1] depth  # the factor on the spectrum's variance
    cdef float[:, :, :, ::1] excess  # variance from error maps and photon noise
    cdef double[:, :, :, ::1] misfit  # variance from template error, which spans many decades
    cdef Flag[:, :, ::1] misfit_blocks  # which blocks, 32 pixels a side, may have any `misfit`
    cdef float[:, :, :, ::1] aside  # values removed from very noisy pixels before filtering
    cdef float[:, :, :, ::1] exposure
    cdef bint has_gaps, has_holes, has_depth, has_excess, has_misfit, has_aside, is_counts
    cdef int ndim, n_bands
    cdef int shape[3]
    cdef int trusted[2][3]
    cdef int inside[2][3]
    cdef double least[3]  # the range of a source's position
    cdef double most[3]
    cdef double rounding[3][3]
    cdef double elongation  # the most pixels along an axis that a distance of 1 can span

    def __init__(self, residual, int ndim, trusted, inside, rounding):
        self.residual = checked(residual, "residual", np.float32, (-1, -1, -1, -1))
        if not 1 <= ndim <= 3 or residual.shape[1 : 4 - ndim] != (1,) * (3 - ndim):
            raise ValueError(f"residual of shape {residual.shape} cannot have ndim={ndim}")
        self.ndim, self.n_bands, self.shape = ndim, len(residual), residual.shape[1:]
        if np.shape(rounding) != (3, 3) or not 1e-3 < abs(np.linalg.det(rounding)) < 1e3:
            raise ValueError(f"rounding must be 3 x 3, with a determinant near 1, not {rounding}")
        self.trusted, self.inside, self.rounding = trusted, inside, rounding
        for axis in range(3):
            if not (0 <= self.inside[0][axis] <= self.trusted[0][axis] < self.trusted[1][axis]
                    <= self.inside[1][axis] <= self.shape[axis]):
                raise ValueError(f"{trusted} must lie in {inside}, and that in {residual.shape}")
            # A fit must be able to follow a source a little beyond a seam, or its residual makes
            # spurious sources.
            self.least[axis] = max(self.inside[0][axis], 3 * self.trusted[0][axis] // 4) - 0.499
            self.most[axis] = min(
                self.inside[1][axis], (3 * self.trusted[1][axis] + self.shape[axis]) // 4
            ) - 0.501
        self.elongation = 0
        for row in np.linalg.inv(rounding).tolist()[3 - ndim :]:
            self.elongation = max(self.elongation, sqrt(sum([x * x for x in row])))

    cdef object like_residual(self, array, str name, dtype):
        return checked(array, name, dtype, np.shape(self.residual))

    def set_gaps(self, missing, bint has_holes):
        """Set the mask of missing pixels. `has_holes` says whether any lie within the image."""
        self.missing = self.like_residual(missing, "missing", bool).view(np.uint8)
        self.has_gaps, self.has_holes = True, has_holes

    def set_depth(self, depth):
        """Set each pixel's factor on the variance that the power spectrum implies."""
        self.depth, self.has_depth = self.like_residual(depth, "depth", np.float32), True

    def set_excess(self, excess):
        """Set each pixel's excess variance, to which sources then add their photon noise."""
        self.excess, self.has_excess = self.like_residual(excess, "excess", np.float32), True

    def set_aside(self, aside):
        """Set the values removed from very noisy pixels, which a weighted fit adds back."""
        self.aside, self.has_aside = self.like_residual(aside, "aside", np.float32), True

    def set_exposure(self, exposure):
        """Set the exposure map, and treat the residual times the exposure as Poisson counts."""
        if not (self.has_depth and self.has_excess):
            raise ValueError("counts need a depth and an excess variance")
        self.exposure, self.is_counts = self.like_residual(exposure, "exposure", np.float32), True

    def excess_variance(self):
        """Return each pixel's total excess variance V, or `None` if there is none."""
        total = np.array(self.excess) if self.has_excess else None
        if self.has_misfit:
            total = np.add(self.misfit, 0 if total is None else total, dtype=np.float32)
        return total

    cdef int open_misfit(self, const Box *box) except -1 nogil:
        """Allocate `misfit` if need be, and mark the blocks that a box touches as in use."""
        cdef int z, y, x
        if not self.has_misfit:
            with gil:
                self.misfit = np.zeros(np.shape(self.residual))
                self.misfit_blocks = np.zeros([(n >> 5) + 1 for n in self.shape], np.uint8)
            self.has_misfit = True
        for z in range(box.lower[0] >> 5, (box.upper[0] + 31) >> 5):
            for y in range(box.lower[1] >> 5, (box.upper[1] + 31) >> 5):
                for x in range(box.lower[2] >> 5, (box.upper[2] + 31) >> 5):
                    self.misfit_blocks[z, y, x] = 1
        return 0

    cdef bint may_have_misfit(self, const Box *box) noexcept nogil:
        cdef int z, y, x
        for z in range(box.lower[0] >> 5, (box.upper[0] + 31) >> 5 if self.has_misfit else 0):
            for y in range(box.lower[1] >> 5, (box.upper[1] + 31) >> 5):
                for x in range(box.lower[2] >> 5, (box.upper[2] + 31) >> 5):
                    if self.misfit_blocks[z, y, x]:
                        return True
        return False

    cdef Box box(self, const int *anchor, int radius) noexcept nogil:
        cdef Box box
        cdef int axis, reach
        box.size = 1
        for axis in range(3):
            reach = radius if axis >= 3 - self.ndim else 0
            box.corner[axis], box.width[axis] = anchor[axis] - reach, 2 * reach + 1
            box.lower[axis] = max(box.corner[axis], 0)
            box.upper[axis] = min(anchor[axis] + reach + 1, self.shape[axis])
            box.size *= box.width[axis]
        box.length = box.upper[2] - box.lower[2]
        if box.length <= 0 or box.upper[1] <= box.lower[1]:
            box.upper[0] = box.lower[0]
        return box

    cdef ptrdiff_t row(self, const Box *box, int band, int z, int y) except -1 nogil:
        """Return the flat index of a box's row. With bounds checks on, both ends are checked."""
        <void>&self.residual[band, z, y, box.lower[2] + box.length - 1]
        return &self.residual[band, z, y, box.lower[2]] - &self.residual[0, 0, 0, 0]

    cdef bint may_have_gaps(self, const Box *box) noexcept nogil:
        cdef int axis
        for axis in range(3):
            if (box.corner[axis] < self.inside[0][axis]
                    or box.corner[axis] + box.width[axis] > self.inside[1][axis]):
                return self.has_gaps
        return self.has_holes

    cdef bint is_near_seam(self, const int *pixel, int reach) noexcept nogil:
        cdef int axis, lower, upper
        for axis in range(3 - self.ndim, 3):
            lower, upper = self.trusted[0][axis], self.trusted[1][axis]
            reach = min(reach, (upper - lower) // 6)
            if ((pixel[axis] < lower + reach and lower > self.inside[0][axis])
                    or (pixel[axis] >= upper - reach and upper < self.inside[1][axis])):
                return True
        return False

    cdef int has_gaps_in(self, const Box *box) except -1 nogil:
        cdef int band, z, y
        for band in range(self.n_bands if self.may_have_gaps(box) else 0):
            for z in range(box.lower[0], box.upper[0]):
                for y in range(box.lower[1], box.upper[1]):
                    if memchr(&self.missing[0, 0, 0, 0] + self.row(box, band, z, y), 1, box.length):
                        return True
        return False

    cdef double share_in_gaps(self, const Box *box, const float *shares) except? -1 nogil:
        """Return the sum of the stamp `shares` over the missing pixels of a box, in all bands.

        If `shares` is NULL, each missing pixel counts 1 / `box.size`.
        """
        cdef int band, z, y, x
        cdef const Flag *gaps
        cdef const Flag *first
        cdef const float *row
        cdef float total = 0
        for band in range(self.n_bands if self.may_have_gaps(box) else 0):
            for z in range(box.lower[0], box.upper[0]):
                for y in range(box.lower[1], box.upper[1]):
                    gaps = &self.missing[0, 0, 0, 0] + self.row(box, band, z, y)
                    first = <const Flag *>memchr(gaps, 1, box.length)
                    if first != NULL:
                        row = shares + in_stamp(box, band, z, y)
                        for x in range(first - gaps, box.length):
                            if gaps[x]:
                                total += 1.0 / box.size if shares == NULL else row[x]
        return total

    cdef int is_even_in(self, const Box *box) except -1 nogil:
        """Return whether a box has no missing pixels, no depth map and no excess variance."""
        cdef int axis
        for axis in range(3):
            if box.upper[axis] - box.lower[axis] < box.width[axis]:
                return False
        return not (
            self.has_depth or self.has_excess or self.may_have_misfit(box) or self.has_gaps_in(box)
        )

    cdef inline double distance(self, const double *first, const double *second) noexcept nogil:
        return sqrt(self.squared_distance(first, second))

    cdef inline double squared_distance(
        self, const double *first, const double *second
    ) noexcept nogil:
        cdef int i
        cdef double total = 0
        for i in range(3 - self.ndim, 3):
            total += square(
                self.rounding[i][0] * (first[0] - second[0])
                + self.rounding[i][1] * (first[1] - second[1])
                + self.rounding[i][2] * (first[2] - second[2])
            )
        return total

    cdef double variance_at(self, int band, int z, int y, int x) except? -1 nogil:
        """Return one pixel's total excess variance V."""
        cdef double variance = self.excess[band, z, y, x] if self.has_excess else 0
        if self.has_misfit and self.misfit_blocks[z >> 5, y >> 5, x >> 5]:
            variance += self.misfit[band, z, y, x]
        return max(variance, 0)

    cdef int subtract(
        self, const Box *box, const float *stamp, const double *gains
    ) except -1 nogil:
        """Subtract a stamp wherever there is data, and add its photon noise to `excess`.

        That noise is gains[band] · stamp, or stamp / exposure for counts. A NULL `gains` adds none.
        """
        cdef int band, z, y, x
        cdef bint has_gaps = self.may_have_gaps(box)
        cdef ptrdiff_t at
        cdef const float *values
        cdef const float *exposure
        cdef const Flag *gaps
        cdef float *target
        cdef float gain
        for band in range(self.n_bands):
            gain = gains[band] if gains != NULL and self.has_excess else 0
            for z in range(box.lower[0], box.upper[0]):
                for y in range(box.lower[1], box.upper[1]):
                    at, values = self.row(box, band, z, y), stamp + in_stamp(box, band, z, y)
                    target = &self.residual[0, 0, 0, 0] + at
                    if has_gaps:
                        gaps = &self.missing[0, 0, 0, 0] + at
                        for x in range(box.length):
                            target[x] -= values[x] * (gaps[x] == 0)
                    else:
                        for x in range(box.length):
                            target[x] -= values[x]
                    if gain == 0:
                        continue
                    target = &self.excess[0, 0, 0, 0] + at
                    if self.is_counts:
                        exposure = &self.exposure[0, 0, 0, 0] + at
                        for x in range(box.length):
                            target[x] += values[x] / exposure[x]
                    else:
                        for x in range(box.length):
                            target[x] += gain * values[x]
        return 0


cdef int cut_out(Canvas canvas, const Pixel *plane, const Box *box, float *out) except -1 nogil:
    """Copy a box of every band into a flat stamp, with zeros beyond the canvas."""
    cdef int axis, band, z, x, _, length = box.length, count = box.upper[1] - box.lower[1]
    cdef const Pixel *values
    cdef float *target
    for axis in range(3):
        if box.upper[axis] - box.lower[axis] < box.width[axis]:
            memset(out, 0, canvas.n_bands * box.size * sizeof(float))
            break
    for band in range(canvas.n_bands):
        for z in range(box.lower[0], box.upper[0]):
            values = plane + canvas.row(box, band, z, box.lower[1])
            target = out + in_stamp(box, band, z, box.lower[1])
            canvas.row(box, band, z, box.upper[1] - 1)
            if Pixel is float:
                saf_copy_rows(target, box.width[2], values, canvas.shape[2], count, length)
            else:
                for _ in range(count):
                    for x in range(length):
                        target[x] = <float>values[x]
                    values, target = values + canvas.shape[2], target + box.width[2]
    return 0
