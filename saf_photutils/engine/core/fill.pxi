# Fill gaps with the local sky plane, which is their most probable value on white noise.

cdef struct Block:
    # The number of pixels with data, their mean and their centroid.
    double count, mean
    double centre[3]


cdef int sum_blocks(
    Canvas canvas, int band, int side, const Box *strip, float *columns, Block *blocks
) except -1 nogil:
    """Give the `Block` of each `side` pixels of a strip along x. `columns` is scratch."""
    cdef int z, y, x, i, n = strip.length, count = (strip.length + side - 1) // side
    cdef ptrdiff_t at
    cdef Block *block
    memset(blocks, 0, count * sizeof(Block))
    for z in range(strip.lower[0], strip.upper[0]):
        memset(columns, 0, 3 * n * sizeof(float))
        for y in range(strip.lower[1], strip.upper[1]):
            at = canvas.row(strip, band, z, y)
            saf_sum_present(
                columns, columns + n, columns + 2 * n, &canvas.residual[0, 0, 0, 0] + at,
                &canvas.missing[0, 0, 0, 0] + at, y - strip.lower[1], n,
            )
        for i in range(count):
            block = blocks + i
            for x in range(i * side, min((i + 1) * side, n)):
                block.mean += columns[x]
                block.count += columns[n + x]
                block.centre[0] += z * columns[n + x]
                block.centre[1] += strip.lower[1] * columns[n + x] + columns[2 * n + x]
                block.centre[2] += <double>(strip.lower[2] + x) * columns[n + x]
    for i in range(count):
        block = blocks + i
        block.mean /= max(block.count, 1)
        for x in range(3):
            block.centre[x] /= max(block.count, 1)
    return 0


cdef bint is_near_gaps(Canvas canvas, int side, int z, int y, int x) noexcept nogil:
    """Return whether a gap may lie within two blocks of the block (z, y, x)."""
    cdef Box box
    cdef int axis
    box.corner[0], box.corner[1], box.corner[2] = z * side, y * side, x * side
    for axis in range(3):
        box.width[axis] = min(box.corner[axis] + 3 * side, canvas.shape[axis])
        box.corner[axis] = max(box.corner[axis] - 2 * side, 0)
        box.width[axis] -= box.corner[axis]
    return canvas.may_have_gaps(&box)


cdef Box block_box(Canvas canvas, int side, int z, int y, int x) noexcept nogil:
    cdef Box box
    cdef int axis
    box.lower[0], box.lower[1], box.lower[2] = z * side, y * side, x * side
    for axis in range(3):
        box.upper[axis] = min(box.lower[axis] + side, canvas.shape[axis])
    box.length = box.upper[2] - box.lower[2]
    return box


cdef bint fit_sky(
    int ndim, int side, const Block *blocks, const int *grid, const int *at, double *plane
) noexcept nogil:
    """Fit a plane to the means of the blocks around block `at`. Return whether any had data.

    `plane` gets the value at the block's first pixel, and the slopes along z, y and x.
    """
    cdef int z, y, x, i, k, count = 0, reach = 1
    cdef const Block *near[125]
    cdef double normal[16]
    cdef double terms[4]
    cdef double ordered[125]
    cdef double low, high, spread
    # Use the adjacent blocks, and the next ring too if any is empty or beyond the canvas.
    while reach <= 2:
        count = 0
        for z in range(max(at[0] - reach, 0), min(at[0] + reach + 1, grid[0])):
            for y in range(max(at[1] - reach, 0), min(at[1] + reach + 1, grid[1])):
                for x in range(max(at[2] - reach, 0), min(at[2] + reach + 1, grid[2])):
                    near[count] = blocks + (<ptrdiff_t>z * grid[1] + y) * grid[2] + x
                    count += near[count].count > 0
        reach += 2 if count == (3 if ndim == 1 else 9 if ndim == 2 else 27) else 1
    if count == 0:
        return False
    for i in range(count):
        k = i
        while k > 0 and ordered[k - 1] > near[i].mean:
            ordered[k] = ordered[k - 1]
            k -= 1
        ordered[k] = near[i].mean
    # Clip the means at 1.5 interquartile ranges from the median, so that a bright source does not
    # lift the plane.
    spread = 1.5 * (ordered[3 * (count - 1) // 4] - ordered[(count - 1) // 4])
    low, high = ordered[(count - 1) // 2] - spread, ordered[count // 2] + spread
    memset(normal, 0, sizeof(normal))
    memset(plane, 0, 4 * sizeof(double))
    for z in range(count):
        terms[0] = 1
        for i in range(3):
            terms[i + 1] = near[z].centre[i] - at[i] * side
        for i in range(4):
            plane[i] += near[z].count * terms[i] * clipped(near[z].mean, low, high)
            for k in range(i, 4):
                normal[4 * i + k] += near[z].count * terms[i] * terms[k]
    for i in range(1, 4):
        normal[5 * i] += 1e3  # a prior on the slopes, so that a few pixels cannot tilt the plane
    cholesky(normal, 4, terms)
    solve_lower(normal, 4, plane)
    solve_upper(normal, 4, plane)
    return True


cdef int fill_block(Canvas canvas, int band, const Box *box, const double *plane) except -1 nogil:
    cdef int z, y, x
    cdef double level
    for z in range(box.lower[0], box.upper[0]):
        for y in range(box.lower[1], box.upper[1]):
            level = plane[0] + plane[1] * (z - box.lower[0]) + plane[2] * (y - box.lower[1])
            for x in range(box.lower[2], box.upper[2]):
                if canvas.missing[band, z, y, x]:
                    canvas.residual[band, z, y, x] = level + plane[3] * (x - box.lower[2])
    return 0


cdef int fill_band(Canvas canvas, int band, int side, Buffer *scratch) except -1 nogil:
    cdef int grid[3]
    cdef int at[3]
    cdef int axis, z, y, x, first
    cdef ptrdiff_t size = 1
    cdef double plane[4]
    cdef double area
    cdef Box box
    for axis in range(3):
        grid[axis] = (canvas.shape[axis] + side - 1) // side
        size *= grid[axis]
    cdef Block *blocks = <Block *>reserve(
        scratch, size * sizeof(Block) + 3 * canvas.shape[2] * sizeof(float)
    )
    cdef Block *block = blocks
    for z in range(grid[0]):
        for y in range(grid[1]):
            first = 0
            for x in range(grid[2] + 1):
                if x < grid[2] and is_near_gaps(canvas, side, z, y, x):
                    continue
                if x > first:
                    box = block_box(canvas, side, z, y, first)
                    box.length = min(x * side, canvas.shape[2]) - first * side
                    sum_blocks(canvas, band, side, &box, <float *>(blocks + size), block + first)
                if x < grid[2]:
                    block[x].count, first = INFINITY, x + 1
            block += grid[2]
    block = blocks
    for z in range(grid[0]):
        for y in range(grid[1]):
            for x in range(grid[2]):
                at[0], at[1], at[2], box = z, y, x, block_box(canvas, side, z, y, x)
                area = (
                    <double>box.length
                    * (box.upper[1] - box.lower[1])
                    * (box.upper[0] - box.lower[0])
                )
                if block.count < area and fit_sky(canvas.ndim, side, blocks, grid, at, plane):
                    fill_block(canvas, band, &box, plane)
                block += 1
    return 0


def fill_with_sky(Canvas canvas not None, int side):
    """Fill the missing pixels with a plane fitted to the nearby blocks, each `side` pixels wide."""
    cdef Buffer scratch = Buffer(NULL, 0)
    cdef int band
    if side < 1:
        raise ValueError(f"side must be positive, not {side}")
    try:
        with nogil:
            for band in range(canvas.n_bands if canvas.has_gaps else 0):
                fill_band(canvas, band, side, &scratch)
    finally:
        free(scratch.memory)
