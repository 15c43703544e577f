# Adaptive smoothing of the noise mesh, which keeps only the local variations that are significant.
#
# A cell's "level" is the filtered map's noise there, over the noise that the spectrum predicts.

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
    double *estimate, const double *logs, const double *weights, const int *shape, int width,
    double leap, double evidence, double *work,
) noexcept nogil:
    """Add to `estimate`, which is ln(level), the structure in `logs` at one smoothing width.

    The detail is the smoothed mean of logs - estimate, clipped at ±`leap`, with the inverse
    variances `weights`. It is shrunk by the Wiener factor signal / (signal + noise), where the
    signal's variance comes from the excess of the detail's local mean χ² over `evidence`.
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
        cells *= 1.5 * width if width > 1 and shape[axis] > 1 else 1
    for i in range(size):
        detail[i] = weights[i] * clipped(logs[i] - estimate[i], -leap, leap)
        precision[i] = weights[i]
    smooth_mesh(detail, shape, width, sums)
    smooth_mesh(precision, shape, width, sums)
    for i in range(size):
        detail[i] = detail[i] / precision[i] if precision[i] > 1e-3 else 0
        precision[i] = max(precision[i], 1e-3) * cells
        score = square(detail[i]) * precision[i]
        excess[i], of_dips[i] = score - evidence, 2 * score * (detail[i] < 0) - evidence
        support[i] = precision[i]
    for i in range(3):
        smooth_mesh(excess + i * size, shape, 2 * width + 1, sums)
    for i in range(size):
        # A negative detail also needs evidence from the negative details alone. Otherwise a noisy
        # spot would vouch for nearby cells that are quiet by chance.
        score = min(excess[i], of_dips[i]) if detail[i] < 0 else excess[i]
        signal = max(score, 0) / max(support[i], 1e-3)
        estimate[i] += detail[i] * signal / (signal + 1 / precision[i])


def shrunk_levels(levels, counts, double start, widths, leaps, double evidence):
    """Return smoothed noise levels, from each cell's level and its count of independent samples.

    Both arrays have the shape (z, y, x). Starting from ln(level) = `start`, the significant
    structure at each of `widths` (in cells) is added in turn. A cell's deviation in ln(level) is
    clipped at the matching entry of `leaps`. Structure is significant where its mean χ² exceeds
    `evidence`.
    """
    cdef const double[:, :, ::1] given = checked(levels, "levels", np.float64, (-1, -1, -1))
    cdef const double[:, :, ::1] number = checked(counts, "counts", np.float64, levels.shape)
    cdef const int[::1] spans = np.array(widths, np.intc)
    cdef const double[::1] limits = checked(np.array(leaps, float), "leaps", float, (len(widths),))
    if not 1 <= min(widths) <= max(widths) <= 2**16:
        raise ValueError(f"widths must be from 1 to 65536 cells, not {widths}")
    cdef int shape[3]
    shape = levels.shape
    cdef ptrdiff_t i, size = levels.size
    widest = max([size // n for n in levels.shape if n > 1], default=1)
    result = np.empty(levels.shape)
    cdef double[:, :, ::1] out = result
    cdef double[::1] work = np.empty(8 * size + (4 * max(widths) + 4) * widest)
    cdef double *estimate = &out[0, 0, 0]
    with nogil:
        for i in range(size):
            work[size + i], estimate[i] = 2 * (&number[0, 0, 0])[i], start
            # ln(level) is biased low by its variance, 1 / (2 · count).
            work[i] = log(max((&given[0, 0, 0])[i], 1e-3)) + 1 / max(work[size + i], 4)
        for i in range(spans.shape[0]):
            add_detail(
                estimate, &work[0], &work[size], shape, spans[i], limits[i], evidence,
                &work[2 * size],
            )
        for i in range(size):
            estimate[i] = exp(estimate[i])
    return result


cdef double median_of_cell(const float *samples, int count) noexcept nogil:
    """Return the approximate median of the `count` finite values among a cell's 64 samples."""
    cdef float low = 0.5, high = 1, middle
    cdef int _
    for _ in range(40):
        if 2 * saf_count_below(samples, high) < count:
            low, high = high, 2 * high
        elif 2 * saf_count_below(samples, low) > count:
            low, high = low / 2, low
        else:
            break
    # Bisect the bracket. A value with exactly half of the samples below it is a median.
    for _ in range(5):
        middle = (low + high) / 2
        if 2 * saf_count_below(samples, middle) == count:
            return middle
        if 2 * saf_count_below(samples, middle) < count:
            low = middle
        else:
            high = middle
    return (low + high) / 2
