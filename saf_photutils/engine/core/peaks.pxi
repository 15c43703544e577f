# Scans of the filtered maps for the local extrema that are worth a fit.
#
# A "bump" is a positive peak, and a "dip" a negative one. `number` is a map's index in
# `Field.sweeps`, and a "floor" is the S/N that a new source needs.

cdef struct Peak:
    double position[3]
    double value, snr, sweep  # the filtered value, its S/N, and the index of its map


PEAK = np.dtype([("position", float, 3), ("value", float), ("snr", float), ("sweep", float)])


cdef double tail_snr(double ratio, double expected, double skewness) noexcept nogil:
    """Return the approximate Gaussian significance of a filtered value at low counts.

    `ratio` is the value over its standard deviation, `expected` the mean counts in a pixel, and
    `skewness` that of the filtered map at one count per pixel. The value is treated as a Poisson
    variable of the same skewness, whose mean is μ = expected / skewness². With n = μ + ratio·√μ,
    the result is √(2·[n·ln(n / μ) - (n - μ)]).
    """
    cdef double mean = max(expected, 1e-30) / square(skewness), excess = ratio / sqrt(mean)
    return sqrt(2 * mean * max((1 + excess) * log1p(excess) - excess, 0))


cdef enum:
    # Which blocks of a map are scanned: those filtered since the last scan; those and the blocks
    # whose noise level has fallen; or all.
    FILTERED, QUIETER, WHOLE


cdef struct Scan:
    double floors[2]  # the S/N needed of a dip and of a bump
    double least_height  # peaks below this times their coverage are ignored
    Buffer found
    ptrdiff_t count


cdef int judge_peak(Field field, int number, const int *at, int parent, Scan *scan) except -1 nogil:
    """Add the map's value at `at` to `scan` if it is an extremum whose S/N may reach the floor.

    With a source's index as `parent` (otherwise -1), only peaks beside that source and somewhat
    below the usual cut are added. The parent's fit absorbs part of a companion's flux, which a
    joint fit recovers.
    """
    cdef Peak peak
    cdef bint is_bump = (<Sweep>field.sweeps[number]).values[at[0], at[1], at[2]] > 0
    cdef double least = scan.floors[is_bump] * field.tuning.peak_share, snr
    if not (<Sweep>field.sweeps[number]).is_extreme(
        at, 1 if is_bump else -1, peak.position, &peak.value
    ):
        return 0
    snr = peak_snr(field, <Sweep>field.sweeps[number], &peak, scan.least_height)
    if parent < 0 and snr < least:
        return 0
    if is_bump == (scan.floors[1] > scan.floors[0]) and is_seam_lobe(
        field, <Sweep>field.sweeps[number], &peak
    ):
        return 0
    if parent >= 0 and not (
        least * field.tuning.lobe_share <= snr < least
        and field.canvas.distance(peak.position, field.sources[parent].guess.position)
        < field.tuning.lobe_distance * field.sources[parent].guess.fwhm
    ):
        return 0
    peak.sweep = number
    (<Peak *>reserve(&scan.found, (scan.count + 1) * sizeof(Peak)))[scan.count] = peak
    scan.count += 1
    return 0


cdef int is_seam_lobe(Field field, Sweep sweep, const Peak *peak) except -1 nogil:
    """Return whether a peak is only the filter's sidelobe of a source beyond the searched area.

    Such a peak is near a seam between tiles, and the unfiltered residual there exceeds that one
    FWHM away by less than 0.3 of the filtered value.
    """
    cdef int pixel[3]
    cdef int axis, side, at
    cdef double around = -INFINITY
    for axis in range(3):
        pixel[axis] = nearest(peak.position[axis])
    if not field.canvas.is_near_seam(pixel, sweep.radius) or field.canvas.n_bands > 1:
        return False
    for axis in range(3 - field.canvas.ndim, 3):
        at = pixel[axis]
        for side in range(-1, 2, 2):
            pixel[axis] = nearest(
                clipped(at + side * sweep.kernel.fwhm, 0, field.canvas.shape[axis] - 1)
            )
            around = max(
                around, field.canvas.residual[0, pixel[0], pixel[1], pixel[2]] / peak.value
            )
        pixel[axis] = at
    return field.canvas.residual[0, pixel[0], pixel[1], pixel[2]] / peak.value - around < 0.3


cdef double peak_snr(Field field, Sweep sweep, Peak *peak, double least_height) except? -1 nogil:
    """Set `peak.snr`, and return that S/N with the excess variance added to the noise.

    Return 0 if too little of the kernel is on data, or if the peak is below `least_height`.
    """
    cdef int pixel[3]
    cdef int axis, z, y, x
    cdef double coverage, depth, variance
    for axis in range(3):
        pixel[axis] = nearest(peak.position[axis])
    sweep.cover(pixel, &coverage, &depth)
    if coverage < field.tuning.least_coverage or fabs(peak.value) < least_height * coverage:
        return 0
    variance = square(sweep.level_at(peak.position) * field.library.rim_factor(coverage)) * depth
    peak.snr = fabs(peak.value) / (sweep.kernel.noise * sqrt(variance * coverage))
    if field.canvas.is_counts and peak.value > 0:
        depth *= square(field.canvas.exposure[0, pixel[0], pixel[1], pixel[2]])
        peak.snr = min(peak.snr, 1.25 * tail_snr(peak.snr, depth, sweep.skewness))
    # A weighted fit down-weights noisy pixels, so use the least excess variance within ±1 pixel.
    cdef double excess = sweep.excess_at(pixel)
    cdef Box box = field.canvas.box(pixel, 1)
    for z in range(box.lower[0], box.upper[0] if excess > 0 else 0):
        for y in range(box.lower[1], box.upper[1]):
            for x in range(box.lower[2], box.upper[2]):
                pixel[0], pixel[1], pixel[2] = z, y, x
                excess = min(excess, sweep.excess_at(pixel))
    return peak.snr / sqrt(1 + excess / variance)


cdef int scan_row(
    Field field, Sweep sweep, int number, int z, int y, int start, int stop, double scale,
    double least_root, int parent, Scan *scan,
) except -1 nogil:
    """Call `judge_peak` where |value| ≥ floor · scale · √depth in columns `start` to `stop`.

    `least_root` is a lower bound on √depth, for a fast first cut.
    """
    cdef const float *row = &sweep.values[z, y, 0]
    cdef float low = -scan.floors[0] * scale, high = scan.floors[1] * scale, value
    cdef int at[3]
    cdef int x, first = start
    cdef uint32_t passed
    at[0], at[1] = z, y
    while first < stop:
        x, first = first - 1, min(first + 32, stop)
        passed = saf_outside(row + x + 1, first - x - 1, low * least_root, high * least_root)
        while passed:
            if not passed & 15:
                x, passed = x + 4, passed >> 4
                continue
            x, value, passed = x + 1, row[x + 1] * (passed & 1), passed >> 1
            # A cheap test first: most values are not even an extremum along the row.
            if (value == 0 or (x + 1 < stop and (row[x + 1] - value) * value > 0)
                    or (x > start and (row[x - 1] - value) * value > 0)):
                continue
            if field.canvas.has_depth:
                value /= sqrt(sweep.depth_at(z, y, x))
            if not low < value < high:
                at[2] = x
                judge_peak(field, number, at, parent, scan)
    return 0


cdef int scan_map(Field field, Sweep sweep, int number, int extent, Scan *scan) except -1 nogil:
    """Add a map's peaks to `scan`. `extent` is FILTERED, QUIETER or WHOLE."""
    cdef int lower[3]
    cdef int upper[3]
    cdef int k, j, i, z, y, axis
    cdef double least, root
    cdef float low, high
    for k in range(sweep.dirty.shape[0]):
        for j in range(sweep.dirty.shape[1]):
            for i in range(sweep.dirty.shape[2]):
                if extent == FILTERED and sweep.dirty[k, j, i] != UNSCANNED:
                    continue
                lower[0], lower[1], lower[2] = k * DIRTY_SIDE, j * DIRTY_SIDE, i * DIRTY_SIDE
                for axis in range(3):
                    upper[axis] = min(lower[axis] + DIRTY_SIDE, sweep.values.shape[axis])
                least = sweep.least_level(lower, upper)
                if extent == QUIETER and sweep.dirty[k, j, i] != UNSCANNED and (
                    least > 0.97 * sweep.scanned_level[k, j, i]
                ):
                    continue
                sweep.dirty[k, j, i] &= ~UNSCANNED
                sweep.scanned_level[k, j, i] = least
                least *= sweep.kernel.noise * (
                    field.tuning.gap_scan_share
                    if field.canvas.has_holes
                    else field.tuning.scan_share
                )
                root = sweep.least_root_depth(lower, upper)
                low, high = -scan.floors[0] * least * root, scan.floors[1] * least * root
                for z in range(lower[0], upper[0]):
                    for y in range(lower[1], upper[1]):
                        if sweep.extremes[z, y, i, 0] <= low or sweep.extremes[z, y, i, 1] >= high:
                            scan_row(
                                field, sweep, number, z, y, lower[2], upper[2], least, root, -1,
                                scan,
                            )
    return 0


cdef int scan_lobes(Field field, Sweep sweep, int number, int parent, Scan *scan) except -1 nogil:
    """Add to `scan` the weak peaks beside the source `parent`, which may be its companions.

    Except for the first map, those whose kernel is wider than the source are skipped.
    """
    cdef const Guess *guess = &field.sources[parent].guess
    cdef int lower[3]
    cdef int upper[3]
    cdef int axis, z, y
    cdef double at, reach = field.tuning.lobe_distance * guess.fwhm * field.canvas.elongation
    if number > 0 and sweep.kernel.fwhm > guess.fwhm:
        return 0
    for axis in range(3):
        at = guess.position[axis] - sweep.origin[axis]
        lower[axis] = <int>clipped(
            ceil((at - reach) / sweep.stride), 0, sweep.values.shape[axis] - 1
        )
        upper[axis] = <int>clipped((at + reach) / sweep.stride, 0, sweep.values.shape[axis] - 1) + 1
    at = (
        field.tuning.scan_share
        * field.tuning.lobe_share
        * sweep.kernel.noise
        * sweep.level_at(guess.position)
    )
    cdef double root = sweep.least_root_depth(lower, upper)
    for z in range(lower[0], upper[0]):
        for y in range(lower[1], upper[1]):
            scan_row(field, sweep, number, z, y, lower[2], upper[2], at, root, parent, scan)
    return 0
