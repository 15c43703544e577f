# Cheap tests for steps in the sky and for saturation, which spare most images the full searches.

cdef int check_rows(const float[:, :] values, int least) except -1:
    if min(values.shape[0], values.shape[1]) < least or values.strides[1] != sizeof(float):
        raise ValueError(f"values needs contiguous rows, and a side of at least {least}")
    return 0


def edge_scores(const float[:, :] values, int n_down, int n_across, float limit):
    """Return the significance of a step between each two adjacent columns, and each two rows.

    The differences between adjacent columns are clipped at ±`limit`, and summed over all the rows
    and over each of `n_down` runs of rows. The score is the greatest deviation of such a sum from
    the mean over the columns, in units of their scatter. Rows are scored alike, with `n_across`
    runs of columns.
    """
    check_rows(values, 2)
    cdef ptrdiff_t height = values.shape[0] - 1, width = values.shape[1] - 1, y, i, first, last
    if not (1 <= n_down <= height and 1 <= n_across <= width):
        raise ValueError("each run needs at least one difference")
    cdef float[:, ::1] along = np.zeros((n_down + 2, width), np.float32)
    cdef float[:, ::1] across = np.zeros((n_across + 2, height), np.float32)
    cdef float[:, ::1] line = np.ones((2, width), np.float32)
    with nogil:
        for y in range(height):
            saf_clipped_differences(
                &along[y * n_down // height, 0], &line[0, 0], &values[y, 0],
                values.strides[0] // <ptrdiff_t>sizeof(float), limit, width,
            )
            for i in range(n_across):
                first = (i * width + n_across - 1) // n_across
                last = ((i + 1) * width + n_across - 1) // n_across
                across[i, y] = saf_dot(&line[0, first], &line[1, 0], last - first)
        score_edges(along)
        score_edges(across)
    return np.asarray(along[n_down + 1]), np.asarray(across[n_across + 1])


cdef int score_edges(float[:, ::1] sums) except -1 nogil:
    """Score the edges in `sums`, of shape (n_runs + 2, edge), whose last two rows start as 0.

    The first of those rows gets the total of the runs, and the second each edge's best score.
    """
    cdef ptrdiff_t run, x, n = sums.shape[1], total = sums.shape[0] - 2
    cdef double mean, scatter, value
    cdef int _
    for run in range(total + 1):
        mean = scatter = 0
        for x in range(n):
            mean += sums[run, x] / n
            sums[total, x] += sums[run, x] * (run < total)
        # σ from the mean absolute deviation, clipped at 2σ so that real steps count for little.
        for _ in range(3):
            value, scatter = 2 * scatter if scatter else INFINITY, 0
            for x in range(n):
                scatter += 1.28 / n * min(fabs(sums[run, x] - mean), value)
        for x in range(n):
            value = sums[run, x] - mean
            # A step must be abrupt, unlike the flank of a bright source. Within 8 pixels of the
            # border it may be gradual.
            if fabs(value) > scatter * sums[total + 1, x] and (
                min(x, n - 1 - x) < 8
                or max((sums[run, x - 1] - mean) * value, (sums[run, x + 1] - mean) * value)
                < 0.5 * square(value)
            ):
                sums[total + 1, x] = fabs(value) / (scatter + 1e-30)
    return 0


def survey_tops(const float[:, :] values, int lag, float least, float flat_share, float pit_share):
    """Return the highest pixel (y, x) of a sky-subtracted image, and whether it may be saturated.

    The image is suspect if its maximum exceeds `least`, and any of these holds:

    - Several pixels tie for the maximum.
    - A bright pixel has a flat top: all four pixels `lag` away exceed `flat_share` of its value.
    - A bright pixel borders a pit: two pixels in a line have less than `pit_share` of its value.
      One low pixel alone would be a dead pixel or a dead column.
    """
    check_rows(values, 1)
    cdef ptrdiff_t height = values.shape[0], width = values.shape[1], y, x, run, row = 0, column = 0
    cdef float[:, :, ::1] extremes = np.empty((height, (width + 31) // 32, 2), np.float32)
    cdef float highest = 0, value
    cdef int ties = 0
    cdef bint is_suspect = False
    with nogil:
        for y in range(height):
            saf_extremes(&extremes[y, 0, 0], &values[y, 0], width)
            for run in range(extremes.shape[1]):
                highest = max(highest, extremes[y, run, 1])
        for y in range(height if highest > least else 0):
            for run in range(extremes.shape[1]):
                if not extremes[y, run, 1] > 0.4 * highest:
                    continue
                for x in range(32 * run, min(32 * run + 32, width)):
                    value = values[y, x]
                    if value == highest:
                        ties, row, column = ties + 1, y, x
                    is_suspect |= value > 0.4 * highest and (
                        has_pit(values, y, x, pit_share * value)
                        or (
                            value > 0.6 * highest
                            and lowest_around(values, y, x, lag) > flat_share * value
                        )
                    )
    return (row, column), is_suspect or ties > 1


cdef bint has_pit(const float[:, :] values, ptrdiff_t y, ptrdiff_t x, float low) except -1 nogil:
    """Return whether, along an axis, the values rise to (y, x) and the next two are below `low`."""
    cdef int i, dy, dx
    for i in range(4):
        dy, dx = (2 * (i & 1) - 1) * (i >> 1), (2 * (i & 1) - 1) * (1 - (i >> 1))
        if (
            0 <= min(y - dy, y + 2 * dy) and max(y - dy, y + 2 * dy) < values.shape[0]
            and 0 <= min(x - dx, x + 2 * dx) and max(x - dx, x + 2 * dx) < values.shape[1]
            and values[y - dy, x - dx] < values[y, x]
            and max(values[y + dy, x + dx], values[y + 2 * dy, x + 2 * dx]) < low
        ):
            return True
    return False


cdef inline float lowest_around(
    const float[:, :] values, ptrdiff_t y, ptrdiff_t x, int lag
) except? -1 nogil:
    lag = max(lag, 1)
    return min(
        values[max(y - lag, 0), x], values[min(y + lag, values.shape[0] - 1), x],
        values[y, max(x - lag, 0)], values[y, min(x + lag, values.shape[1] - 1)],
    )
