# The Poisson likelihood of one source's height h, with its neighbours and the sky held fixed:
#
#     ln L(h) - ln L(0) = Σ n ln(1 + h r) - h S,
#
# where a pixel has n counts, r is the template over what is expected without the source, and S is
# the counts of a source of unit height. Only pixels with counts enter the sum.

cdef enum:
    LIKELIHOOD_NODES = 32  # nodes of the integral over the height


cdef struct Likelihood:
    double *pixels  # pairs of n and r
    int count
    double unit_counts  # S
    double lowest  # the height at which a pixel's expected counts reach 0
    double information  # the Fisher information of the height, at its fitted value


cdef struct Counted:
    double height, ts, upper_limit
    double variance  # the mean of (h - height)² under L, less 1 / information


cdef int gather_counts(Field field, const Fit *fit, Likelihood *out) except -1 nogil:
    """Collect the terms of the likelihood from the pixels under a fit's first member."""
    cdef const Member *own = &fit.members[0]
    cdef Box box
    cdef int z, y, x
    cdef double shape, light, exposure, sky, without, counts, highest = 1e-300
    cdef const float *values
    field.render(&own.guess, False, &box)
    out.pixels = <double *>reserve(&field.counts, 2 * box.size * sizeof(double))
    out.count, out.unit_counts, out.information = 0, 1e-300, 1e-300
    for z in range(box.lower[0], box.upper[0]):
        for y in range(box.lower[1], box.upper[1]):
            values = <float *>field.stamp.memory + in_stamp(&box, 0, z, y) - box.lower[2]
            for x in range(box.lower[2], box.upper[2]):
                if field.canvas.has_gaps and field.canvas.missing[0, z, y, x]:
                    continue
                shape, exposure = max(values[x], 0), field.canvas.exposure[0, z, y, x]
                light = own.guess.height * shape
                sky = exposure * field.canvas.depth[0, z, y, x]
                # `without` is the expected rate without this source. The subtracted sources of
                # positive height enter through `excess`, which is their rate / exposure.
                without = sky + exposure * field.canvas.excess[0, z, y, x]
                counts = without + field.canvas.residual[0, z, y, x]
                if own.index >= 0:
                    counts, without = counts + min(light, 0), without - max(light, 0)
                without = max(without + fit.sky, 0.5 * sky) + 1e-30
                out.unit_counts += exposure * shape
                out.information += exposure * shape * shape / (without + max(light, 0))
                highest = max(highest, shape / without)
                # Rounding errors leave an empty pixel with a count slightly above 0.
                if exposure * counts > 1e-3:
                    out.pixels[2 * out.count] = exposure * counts
                    out.pixels[2 * out.count + 1] = shape / without
                    out.count += 1
    out.lowest = -(1 - 1e-9) / highest
    return 0


cdef double log_likelihood(const Likelihood *counts, double height) noexcept nogil:
    cdef double total = -height * counts.unit_counts
    cdef int i
    for i in range(counts.count):
        total += counts.pixels[2 * i] * log1p(height * counts.pixels[2 * i + 1])
    return total


cdef void likelihood_moments(const Likelihood *counts, double height, double *out) noexcept nogil:
    """Give Σ n (r / (1 + h r))^k for k = 1, 2 and 3, which make the derivatives of ln L."""
    cdef double ratio, term
    cdef int i
    out[0] = out[1] = out[2] = 0
    for i in range(counts.count):
        ratio = counts.pixels[2 * i + 1] / (1 + height * counts.pixels[2 * i + 1])
        term = counts.pixels[2 * i] * ratio
        out[0], out[1], out[2] = out[0] + term, out[1] + term * ratio, out[2] + term * ratio * ratio


cdef double likeliest_height(const Likelihood *counts, double height) noexcept nogil:
    """Return the h that maximises ln L, by Newton's method on 1 / Σ [n r / (1 + h r)] = 1 / S."""
    cdef double moments[3]
    cdef double step
    cdef int _attempt
    height = max(height, 0)
    for _attempt in range(40):
        likelihood_moments(counts, height, moments)
        if not moments[1] > 0:
            return counts.lowest
        step = (moments[0] / counts.unit_counts - 1) * moments[0] / moments[1]
        if height == counts.lowest and step <= 0:
            break
        height = max(height + step, counts.lowest)
        if square(moments[0] - counts.unit_counts) < 1e-8 * moments[1]:
            break
    return height


cdef double excluded_height(const Likelihood *counts, double best, double sigmas) noexcept nogil:
    """Return the height above `best` at which 2 ln L has fallen by `sigmas` squared."""
    cdef double moments[3]
    cdef double level = log_likelihood(counts, best) - square(sigmas) / 2, step
    cdef double height = best + sigmas / sqrt(counts.information)
    cdef int _attempt
    for _attempt in range(40):
        likelihood_moments(counts, height, moments)
        step = (log_likelihood(counts, height) - level) / (counts.unit_counts - moments[0])
        height += step
        if not fabs(step) > 1e-5 * (height - best):
            break
    return height


cdef double squared_error(const Likelihood *counts, double best) noexcept nogil:
    """Return the mean of (h - best)² under L. For n counts and no sky, that is n + 2."""
    cdef double moments[3]
    likelihood_moments(counts, best, moments)
    if square(moments[2]) < 2e-3 * moments[1] * square(moments[1]):
        # With this little skewness, L is a Gaussian.
        return 1 / moments[1]
    cdef double lowest = max(counts.lowest, best - 5 / sqrt(moments[1] + 1e-300))
    cdef double step = (excluded_height(counts, best, 5) - lowest) / LIKELIHOOD_NODES
    cdef double top = log_likelihood(counts, best), height, weight, total = 1e-300, squares = 0
    cdef int node
    for node in range(LIKELIHOOD_NODES):
        height = lowest + (node + 0.5) * step
        weight = exp(log_likelihood(counts, height) - top)
        total, squares = total + weight, squares + weight * square(height - best)
    return squares / total


cdef double poisson_snr(Field field, const Fit *fit) except? -1 nogil:
    """Return √TS, where TS = 2 [ln L(h) - ln L(0)] for a fit's first member.

    TS is divided by the factor by which the sky, the neighbours and their template errors raise the
    height's variance above 1 / information.
    """
    cdef Likelihood counts
    gather_counts(field, fit, &counts)
    cdef double ts = 2 * log_likelihood(&counts, fit.members[0].guess.height)
    return sqrt(max(ts, 0) * min(1, 1 / (counts.information * fit.variance + 1e-300)))


cdef int measure_counts(Field field, const Fit *fit, double sigmas, Counted *out) except -1 nogil:
    """Give the most likely height of a fit's first member, with its variance and TS.

    The upper limit is at `sigmas` σ, or NaN if `sigmas` is 0.
    """
    cdef Likelihood counts
    gather_counts(field, fit, &counts)
    out.height = likeliest_height(&counts, fit.members[0].guess.height)
    out.variance = squared_error(&counts, out.height) - 1 / counts.information
    # A source cannot be negative, so TS and the limit refer to the best height that is >= 0.
    cdef double best = max(out.height, 0)
    out.ts, out.upper_limit = max(2 * log_likelihood(&counts, best), 0), NAN
    if sigmas > 0:
        # The error from the sky and the neighbours is Gaussian, and is added in quadrature.
        out.upper_limit = best + hypot(
            excluded_height(&counts, best, sigmas) - best,
            sigmas * sqrt(max(fit.variance - 1 / counts.information, 0)),
        )
    return 0
