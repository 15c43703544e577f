# The test of whether a peak is one bad pixel, for noise with a coloured spectrum.
#
# On a smooth background the filter gives much weight to the highest frequencies, so a pixel that is
# far too weak to stand out from its neighbours can still make a peak.

cdef int repair_hot_pixel(
    Field field, const Kernel *kernel, const Guess *guess, double value, double level
) except -1 nogil:
    """Replace a pixel by its neighbours' mean if it explains a peak better than the template does.

    `value` is the peak's filtered value, and `level` the local noise over the spectrum's. Return
    whether a pixel was replaced.
    """
    cdef Box box = field.canvas.box(guess.anchor, 1)
    cdef Box weights = field.canvas.box(guess.anchor, kernel.radius)
    cdef int band, z, y, x, radius, hot_band = 0
    cdef int hot[3]
    cdef double pull, mean, centre, most = -INFINITY
    cdef double sums[3]
    cdef double counts[3]
    memcpy(hot, guess.anchor, sizeof(hot))
    for band in range(field.canvas.n_bands):
        mean = box_sum(field.canvas, &box, band, counts) / counts[0]
        centre = value * kernel.values[band * weights.size + weights.size // 2]
        for z in range(box.lower[0], box.upper[0]):
            for y in range(box.lower[1], box.upper[1]):
                for x in range(box.lower[2], box.upper[2]):
                    pull = (field.canvas.residual[band, z, y, x] - mean) * centre
                    if pull > most:
                        most, hot_band, hot[0], hot[1], hot[2] = pull, band, z, y, x
    for radius in range(3):
        box = field.canvas.box(hot, radius)
        sums[radius] = box_sum(field.canvas, &box, hot_band, counts + radius)
    cdef double expected = (sums[1] - sums[0]) / max(counts[1] - 1, 1), excess = sums[0] - expected
    cdef double rise = expected - (sums[2] - sums[1]) / max(counts[2] - counts[1], 1)
    cdef double snr = fabs(value) / (kernel.noise * level)
    cdef double weight = kernel.values[
        in_stamp(&weights, hot_band, hot[0], hot[1]) + hot[2] - weights.lower[2]
    ]
    cdef double gain = square(excess / level) * field.library.pixel_precision[hot_band]
    cdef Fit fit
    if (
        gain > snr * snr + field.tuning.hot_preference
        and fabs(1 - excess * weight / value) * snr
        < field.tuning.hot_remainder + field.tuning.hot_share * snr
        and rise / excess < field.tuning.hot_rise
    ):
        # Between pixels or beside a gap, the fit's Δχ² can be far above the filter's (S/N)².
        fit_new(field, guess, False, -INFINITY, &fit)
        if gain > fit.gain + field.tuning.hot_preference:
            field.replace_pixel(hot_band, hot, expected, copysign(sqrt(gain), excess))
            return 1
    return 0


cdef double box_sum(Canvas canvas, const Box *box, int band, double *count) except? -1 nogil:
    cdef int z, y, x
    cdef double total = 0
    count[0] = 0
    for z in range(box.lower[0], box.upper[0]):
        for y in range(box.lower[1], box.upper[1]):
            for x in range(box.lower[2], box.upper[2]):
                total += canvas.residual[band, z, y, x]
                count[0] += 1
    return total
