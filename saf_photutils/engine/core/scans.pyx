# cython: language_level=3, wraparound=False, cdivision=True, auto_pickle=False
"""The loops that look for detector defects: runs along straight lines, and sharp pixels."""

from libc.math cimport INFINITY, NAN, fabs, floor, pow, sqrt
from libc.stddef cimport ptrdiff_t

import numpy as np


def strongest_runs(const float[:, ::1] scores, const double[::1] slopes, double threshold):
    """Return the run of rows with the greatest sum of `scores` on each straight line.

    The lines are x = intercept + round(slope · y), for each of `slopes` and every whole intercept.
    The result has a row (slope, intercept, first y, last y, sum) for each line whose sum exceeds
    `threshold`. The scores must be finite.
    """
    if not (np.all(np.abs(slopes) <= 1) and threshold >= 0):
        raise ValueError("slopes must lie between -1 and 1, and threshold must not be negative")
    cdef ptrdiff_t height = scores.shape[0], width = scores.shape[1], number, y, line
    cdef ptrdiff_t count = 0, n_lines = width + 2 * height
    cdef float[:, ::1] sums = np.empty((2, n_lines), np.float32)
    cdef ptrdiff_t[::1] shifts = np.empty(height, np.intp)
    runs = np.empty((slopes.shape[0] * n_lines, 5))
    cdef double[:, ::1] out = runs
    with nogil:
        for number in range(slopes.shape[0] if width else 0):
            sums[:, :] = 0
            for y in range(height):
                shifts[y] = <ptrdiff_t>floor(slopes[number] * y + 0.5)
                line = height - shifts[y]
                accumulate(&sums[0, line], &sums[1, line], &scores[y, 0], width)
            for line in range(n_lines):
                if sums[1, line] > threshold:
                    out[count, 0], out[count, 1] = slopes[number], line - height
                    locate_run(scores, shifts, line - height, &out[count, 2])
                    count += 1
    return runs[:count].copy()


cdef inline void accumulate(
    float *running, float *best, const float *scores, ptrdiff_t width
) noexcept nogil:
    """Advance each line by one row: running = max(running + score, 0), and best is its maximum."""
    cdef ptrdiff_t x
    cdef float total
    for x in range(width):
        total = running[x] + scores[x]
        total = total if total > 0 else 0
        running[x], best[x] = total, total if total > best[x] else best[x]


cdef void locate_run(
    const float[:, ::1] scores, const ptrdiff_t[::1] shifts, ptrdiff_t intercept, double *out
) noexcept nogil:
    """Write the first row, the last row and the sum of one line's strongest run to `out`."""
    cdef ptrdiff_t y, x, start = 0
    cdef float total = 0
    out[0] = out[1] = out[2] = 0
    for y in range(scores.shape[0]):
        x = intercept + shifts[y]
        if 0 <= x < scores.shape[1]:
            total += scores[y, x]
        if not total > 0:
            total, start = 0, y + 1
        elif total > out[2]:
            out[0], out[1], out[2] = start, y, total


cdef struct Image:
    # A flattened image, whose values are multiplied by `sign` when they are read.
    const float *values
    ptrdiff_t size
    double sign


cdef struct Stencil:
    # A pixel is compared with the two that lie `before` and `after` steps of `stride` from it.
    ptrdiff_t stride
    int before, after


cdef struct Surroundings:
    double sky, variance


cdef inline double read(const Image *image, ptrdiff_t at) noexcept nogil:
    return image.sign * image.values[at] if 0 <= at < image.size else NAN


cdef inline double interpolated(
    const Image *image, ptrdiff_t at, Stencil stencil, int further
) noexcept nogil:
    """Interpolate linearly to a pixel from a stencil's two, each moved `further` steps outwards."""
    cdef int a = stencil.before + further, b = stencil.after + further
    return (
        b * read(image, at - a * stencil.stride) + a * read(image, at + b * stencil.stride)
    ) / (a + b)


cdef double ranked(double *values, int count, int rank) noexcept nogil:
    """Return the value of a rank, by quickselect, which reorders `values`."""
    cdef int low = 0, high = count - 1, i, j
    cdef double pivot
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j], i, j = values[j], values[i], i + 1, j - 1
        low, high = i if j < rank else low, j if rank < i else high
    return values[rank]


cdef Surroundings survey(
    const Image *image, ptrdiff_t at, Stencil stencil, const ptrdiff_t[::1] window,
    double least_variance, double psf_error, double *scratch,
) noexcept nogil:
    """Return the sky around a pixel, and the variance of its excess over its interpolated value.

    The sky is about the lowest of the means of opposite pixels, in which a slope cancels. The
    variance is that of the excesses in the window, or `least_variance`, plus the square of
    `psf_error` times the brightest light that is as wide as the stencil. That term spares the
    diffraction rings of a bright star.
    """
    cdef double *excesses = scratch
    cdef double *levels = scratch + window.shape[0]
    cdef int i, n_excesses = 0, n_levels = 0
    cdef double value, excess, highest = -INFINITY
    cdef ptrdiff_t other
    for i in range(window.shape[0]):
        other = at + window[i]
        value = read(image, other)
        excess = fabs(value - interpolated(image, other, stencil, 0))
        if excess < INFINITY:
            excesses[n_excesses], n_excesses = excess, n_excesses + 1
            highest = max(highest, min(
                image.values[other],
                image.values[other - stencil.before * stencil.stride],
                image.values[other + stencil.after * stencil.stride],
            ))
        excess = read(image, at - window[i])
        # Beside a gap there may be no pairs, and single pixels must do.
        value = (value + excess) / 2 if excess == excess else value
        if fabs(value) < INFINITY:
            levels[n_levels], n_levels = value, n_levels + 1
    if n_excesses == 0 or n_levels == 0:
        return Surroundings(NAN, NAN)
    cdef double sky = ranked(levels, n_levels, n_levels // 16)
    cdef double sigma = ranked(excesses, n_excesses, n_excesses // 2) / 0.6745
    cdef double misfit = psf_error * max(highest - image.sign * sky, 0)
    return Surroundings(sky, max(sigma * sigma, least_variance) + misfit * misfit)


cdef double sharp_excess(
    const Image *image, ptrdiff_t at, Stencil stencil, double noise, const double *ratios,
    const ptrdiff_t[::1] window, double snr, double psf_error, bint is_growing, double *scratch,
) noexcept nogil:
    """Return a pixel's excess over its interpolated value if that is too sharp, and else 0."""
    cdef int a = stencil.before, b = stencil.after
    cdef double value = read(image, at), under = interpolated(image, at, stencil, 0)
    cdef double excess = value - under, weights = (a * a + b * b) / <double>((a + b) * (a + b))
    cdef double variance = noise * noise * (1 + weights)
    if not (excess > 0 and excess * excess > snr * snr * variance):
        return 0
    # The bright side of an edge, or the neighbour of a dead pixel, stands above one side only.
    cdef double left = read(image, at - a * stencil.stride)
    if not value - max(left, read(image, at + b * stencil.stride)) > excess / 3:
        return 0
    cdef double narrowest = ratios[1] if a * b == 1 else pow(ratios[1], a * b)
    # Noise may hide the flanks of the narrowest source. A wide stencil then proves nothing.
    cdef double slack = noise if a * b == 1 or is_growing else -INFINITY
    cdef double base = interpolated(image, at, stencil, 1)
    if under - base > max(narrowest * (value - base), noise):
        return 0
    cdef Surroundings around = survey(image, at, stencil, window, variance, psf_error, scratch)
    cdef double sky = min(around.sky, under) + noise
    if not (
        excess * excess > snr * snr * around.variance
        and under - sky <= max(narrowest * (value - sky), slack)
        and narrowest * (value - sky) > (0 if slack > 0 else 2 * noise)
    ):
        return 0
    cdef double ratio = pow(ratios[0], a * b)
    cdef double error = sqrt(around.variance * (ratio * ratio + weights) / (1 + weights))
    return excess if ratio * (value - sky) - (under - sky) > snr / 2 * error else 0


def sharp_excesses(
    const float[::1] values,
    const ptrdiff_t[::1] strides,
    const ptrdiff_t[::1] pixels,
    const double[::1] noise,
    const double[:, ::1] ratios,
    const ptrdiff_t[::1] window,
    double sign,
    int reach,
    double snr,
    double psf_error,
    bint is_growing,
):
    """Return by how much each of `pixels` is too sharp along each axis, as (pixel, axis).

    A pixel c is compared with the value u interpolated from two pixels, a and b steps to either
    side, for all a and b up to `reach`. Light that has passed through the PSF obeys
    u - sky ≥ ρ^(ab) · (c - sky). The result is the greatest sign · (c - u) that reaches `snr`,
    breaks the bound by half of `snr` for ρ = ratios[axis, 0], and breaks it at all for
    ρ = ratios[axis, 1]. It is 0 if there is none, and NaN if no such pair has data.

    `values` is a flattened image with NaN in its gaps, and `strides`, `pixels` and `window` count
    its elements. `noise` is the least σ of each pixel, and `window` holds the offsets at which the
    local σ and the sky are measured. `is_growing` means that the pixels touch known defects.
    """
    if not (
        noise.shape[0] == pixels.shape[0] and ratios.shape[0] == strides.shape[0]
        and ratios.shape[1] == 2 and values.shape[0] > 0 and 0 < reach < 100
    ):
        raise ValueError("an array has the wrong size, or reach is out of range")
    if np.abs(np.concatenate([strides, pixels, window]), dtype=float).max(initial=0) > 2**40:
        raise ValueError("an index is out of range")
    result = np.full((pixels.shape[0], strides.shape[0]), np.nan)
    cdef double[:, ::1] out = result
    cdef double[::1] scratch = np.empty(2 * window.shape[0] + 1)
    cdef Image image = Image(&values[0], values.shape[0], sign)
    cdef Stencil stencil
    cdef ptrdiff_t i, axis
    cdef int pair
    cdef double excess
    with nogil:
        for i in range(pixels.shape[0]):
            for axis in range(strides.shape[0]):
                for pair in range(reach * reach):
                    stencil = Stencil(strides[axis], 1 + pair // reach, 1 + pair % reach)
                    excess = interpolated(&image, pixels[i], stencil, 0)
                    if excess == excess:
                        excess = sharp_excess(
                            &image, pixels[i], stencil, noise[i], &ratios[axis, 0], window, snr,
                            psf_error, is_growing, &scratch[0],
                        )
                        out[i, axis] = out[i, axis] if out[i, axis] > excess else excess
                        # The nearest pair is the best, and is symmetric.
                        if pair == 0 and excess > 0:
                            break
    return result
