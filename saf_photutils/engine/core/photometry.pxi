# The final measurement of one source, with its neighbours subtracted: errors, S/N and fit quality.

cdef struct Measurement:
    double position[3]
    double position_err[3]
    double height, steps, fwhm
    double covariance[MAX_PARAMETERS * MAX_PARAMETERS]
    # The corrections to the fitted height and to its variance that give those of the finder's own
    # kernel or, for counts, of the Poisson likelihood.
    double own_height, own_variance
    double own_snr, extent_snr  # in the finder's own kernel, and in the kernel for extended wings
    double ts, upper_limit  # for counts only
    # The fractions of the variance, in the S/N and in the errors, that scale with the noise mesh.
    double snr_share, error_share
    double clutter  # the factor by which the neighbours' template errors raise the error
    double kept  # the fraction of the Fisher information that remains despite gaps and edges
    double plain_snr  # the height over its noise without template errors, to compare with `misfit`
    # `misfit` is the significance of the residual's curvature, `plateau` the saturated radius,
    # `clearance` the distance to the nearest significant source in their mean FWHM, `holes` the
    # number of missing pixels near the centre, and `ripples` the central calibration error.
    double misfit, reduced_chi2, plateau, clearance, holes, ripples, is_fixed


# The same layout, for Python.
ROW = np.dtype(
    [("position", float, 3), ("position_err", float, 3)]
    + [("height", float), ("steps", float), ("fwhm", float)]
    + [("covariance", float, MAX_PARAMETERS * MAX_PARAMETERS)]
    + [(name, float) for name in (
        "own_height", "own_variance", "own_snr", "extent_snr", "ts", "upper_limit", "snr_share",
        "error_share", "clutter", "kept", "plain_snr", "misfit", "reduced_chi2", "plateau",
        "clearance", "holes", "ripples", "is_fixed",
    )]
)


cdef double filter_between(Field field, const Kernel *kernel, const Guess *guess) except? -1 nogil:
    """Return the filtered residual, interpolated to a source's sub-pixel position."""
    cdef double values[MAX_SHIFTS]
    cdef double weights[MAX_SHIFTS]
    cdef double offset[3]
    cdef int axis
    for axis in range(3):
        offset[axis] = guess.position[axis] - guess.anchor[axis]
    stencil(offset, field.canvas.ndim, -1, weights)
    filter_around(field.canvas, kernel, guess.anchor, &field.cutout, values)
    return saf_double_dot(values, weights, field.library.n_shifts)


cdef double response(
    Field field, const Rung *rung, int probe, const Kernel *kernel, const Guess *guess
) except? -1 nogil:
    """Return a kernel's response to a centred source of unit height.

    `probe` is the kernel's row in `rung.responses`: the searched scales come first, and then the
    matched, the finder's own and the extent kernel.
    """
    cdef const double *terms = rung.responses + 3 * probe
    cdef double total = 0, steps = guess.steps - guess.rung
    if field.library.varying == NULL:
        return terms[0] + steps * (terms[1] + steps * terms[2])
    cdef Guess centred = guess[0]
    cdef Box box
    cdef Box weights = field.canvas.box(guess.anchor, kernel.radius)
    cdef int band, y
    centred.position[1], centred.position[2] = guess.anchor[1], guess.anchor[2]
    field.render(&centred, False, &box)
    overlap(&box, &weights)
    overlap(&weights, &box)
    for band in range(field.canvas.n_bands):
        for y in range(box.lower[1], box.upper[1]):
            total += saf_dot(
                <float *>field.stamp.memory + in_stamp(&box, band, 0, y),
                kernel.values + in_stamp(&weights, band, 0, y),
                box.length,
            )
    return total


cdef int describe_core(
    Field field, const Guess *guess, const Fit *fit, Measurement *out
) except -1 nogil:
    """Set `out.reduced_chi2` and `out.holes` from the pixels of a source's core.

    χ² is taken about each band's weighted mean residual, and its variances omit template errors.
    """
    cdef Rung *rung = field.library.with_probes(guess.rung)
    cdef double radius = max(field.tuning.core_radius * guess.fwhm, 1.5)
    cdef Box box = field.canvas.box(guess.anchor, nearest(radius * field.canvas.elongation))
    cdef int band, z, y, x, freedom = -field.library.n_parameters
    cdef double pixel[3]
    cdef double centre[3]
    cdef double distance, value, variance, weights, first, second, total = 0
    cdef double hole_radius = nearest(field.tuning.hole_distance * guess.fwhm)
    for x in range(3):
        centre[x] = guess.anchor[x]
    out.holes = 0
    for band in range(field.canvas.n_bands):
        weights = first = second = 0
        for z in range(box.lower[0], box.upper[0]):
            for y in range(box.lower[1], box.upper[1]):
                for x in range(box.lower[2], box.upper[2]):
                    pixel[0], pixel[1], pixel[2] = z, y, x
                    distance = field.canvas.distance(pixel, centre)
                    if distance > radius:
                        continue
                    if field.canvas.has_gaps and field.canvas.missing[band, z, y, x]:
                        out.holes += distance <= hole_radius + 1e-6 and (
                            field.canvas.inside[0][0] <= z < field.canvas.inside[1][0]
                            and field.canvas.inside[0][1] <= y < field.canvas.inside[1][1]
                            and field.canvas.inside[0][2] <= x < field.canvas.inside[1][2]
                        )
                        continue
                    value = field.canvas.residual[band, z, y, x]
                    variance = rung.core_variance[band] * square(fit.level)
                    if field.canvas.has_aside:
                        value += field.canvas.aside[band, z, y, x]
                    if field.canvas.has_depth:
                        variance *= field.canvas.depth[band, z, y, x]
                    if field.canvas.has_excess:
                        variance += max(field.canvas.excess[band, z, y, x], 0)
                    weights += 1 / variance
                    first += value / variance
                    second += value * value / variance
                    freedom += 1
        if weights > 0:
            total, freedom = total + second - first * first / weights, freedom - 1
    if fit.members[0].is_pinned:
        freedom += field.library.n_parameters - 1
    out.reduced_chi2 = max(total, 0) / freedom if freedom > 0 else NAN
    return 0


cdef inline bint is_significant(Field field, const Source *source) noexcept nogil:
    """Return whether a source is well above the noise, or was given and so has no S/N cut."""
    return source.snr >= field.tuning.resolved_snr or source.least_snr == 0


cdef void place_errors(Field field, const Fit *fit, Measurement *out) noexcept nogil:
    """Set `out.position_err`. The fit's unknowns are height · shift, so divide by the height."""
    cdef int p, size = field.library.n_parameters
    cdef double height = max(fabs(fit.members[0].guess.height), 1e-3 * sqrt(fit.covariance[0]))
    for p in range(1, 1 + field.canvas.ndim):
        out.position_err[p + 2 - field.canvas.ndim] = sqrt(fit.covariance[p * (size + 1)]) / height


cdef int measure_source(
    Field field, int index, const Kernel *kernels, Measurement *out, double *snr, double *levels
) except -1 nogil:
    """Measure a subtracted source into `out`.

    `snr` and `levels` receive its S/N and the noise level for each of `kernels`, one per searched
    scale. In a kernel with the response ρ to the source, the height is the fitted height +
    (kernel · residual) / ρ - (matched kernel · residual). Gaps, neighbours and their excess
    variance raise every kernel's noise by the same factor as they raise the fit's.
    """
    cdef Source *source = field.sources + index
    cdef const Guess *guess = &source.guess
    cdef Rung *rung = field.library.with_probes(guess.rung)
    cdef int scale, n_scales = field.library.n_scales
    cdef const Guess *other
    cdef Fit fit
    cdef Surroundings seen
    cdef double height = guess.height, matched = 0, best = 0, gain, change, limit, others = 0
    gather_group(field, guess, index, False, &fit)
    fit.steps_allowed = 0
    run_fit(field, &fit)
    cdef double background = square(fit.level) * fit.seen.depth
    cdef double matched_gain = response(field, rung, n_scales, &rung.matched, guess)
    cdef double noise = rung.matched.noise / matched_gain
    cdef double own_snr = significance(field, &fit, INFINITY)
    cdef double deviation = fabs(height) / own_snr if own_snr > 0 else sqrt(fit.variance)
    cdef double added = max(square(deviation / noise) - background, 0)
    cdef double unweighted = 0, trust = 1
    out.snr_share = 1
    if fit.seen.excess + fit.seen.misfit > 0.01 * background:
        field.draw_own_variance(index, -1)
        survey(field.canvas, &rung.matched, guess.anchor, &field.cutout, &seen)
        field.draw_own_variance(index, 1)
        others, unweighted = min(seen.misfit, added), seen.misfit
        # The kernels do not down-weight noisy pixels as the fit does. So their corrections to the
        # height are scaled by `trust`, the ratio of the weighted to the unweighted variance.
        trust = min(1, (background + added) / (background + seen.excess + seen.misfit))
        out.snr_share = background / (background + min(seen.excess + seen.misfit, added))
    out.position, out.height = source.guess.position, height
    out.steps, out.fwhm = guess.steps, guess.fwhm
    out.covariance, out.plateau, out.is_fixed = fit.covariance, source.plateau, source.is_fixed
    place_errors(field, &fit, out)
    out.clutter = sqrt(1 + others / background)
    out.error_share = background / clipped(
        fit.variance / square(noise), background, background + fit.seen.excess + fit.seen.misfit
    )
    out.kept = min(
        fit.seen.coverage,
        (background + fit.seen.excess + fit.seen.misfit) * square(noise) / fit.lone_variance,
    )
    # The kernels also treat filled gaps as data, so `trust` falls to 0 at kept = 1/2.
    trust *= clipped(2 * out.kept - 1, 0, 1)
    out.clearance = INFINITY
    for scale in range(field.near(guess.position, guess.fwhm + field.widest, SUBTRACTED)):
        other = &field.sources[field.neighbour(scale)].guess
        if other != guess and is_significant(field, field.sources + field.neighbour(scale)):
            out.clearance = min(
                out.clearance,
                2
                * field.canvas.distance(guess.position, other.position)
                / (guess.fwhm + other.fwhm),
            )

    field.draw_radial(&source.halo, -1, NULL)
    if source.halo.n_knots:
        fit.curvature = -1
    out.misfit = curvature_misfit(field, &fit, background + fit.seen.excess)
    out.plain_snr = fabs(height) / (noise * sqrt(background + fit.seen.excess))
    out.ripples = source.ripples[0]
    describe_core(field, guess, &fit, out)
    cdef bint probes = source.plateau == 0 and (
        n_scales > 1 or field.library.has_own or field.library.has_ladder
    )
    if probes:
        matched = filter_between(field, &rung.matched, guess) / matched_gain
    cdef double inflation = deviation / (noise * field.level(guess.position, guess.fwhm))
    for scale in range(n_scales):
        gain = response(field, rung, scale, kernels + scale, guess)
        levels[scale] = field.level(guess.position, kernels[scale].fwhm)
        limit = kernels[scale].noise * levels[scale] * inflation
        change = 0
        if probes:
            # A much wider kernel's map hardly changes within a pixel, and needs no interpolation.
            if kernels[scale].fwhm > max(1.3 * guess.fwhm, 3.5):
                change = filter_at(field.canvas, kernels + scale, guess.anchor, &field.cutout)
            else:
                change = filter_between(field, kernels + scale, guess)
            change = trust * (change - gain * matched)
        if field.library.highest > 0 and change * height > 0:
            # A larger correction is due to another source, such as a cluster's wings.
            change = clipped(
                change, -0.1 * fabs(height * gain) - 3 * limit,
                0.1 * fabs(height * gain) + 3 * limit,
            )
        snr[scale] = (height * gain + change) / limit
        best = max(best, snr[scale] if height > 0 else -snr[scale])
    for scale in range(n_scales if field.canvas.is_counts and height > 0 and best > 0 else 0):
        snr[scale] *= own_snr / best

    out.own_height, out.own_variance, out.own_snr, out.extent_snr = 0, 0, height / deviation, NAN
    cdef Counted counted
    if field.canvas.is_counts:
        measure_counts(field, &fit, field.limit_sigma, &counted)
        out.own_height, out.own_variance = counted.height - height, counted.variance
        out.ts, out.upper_limit = counted.ts, counted.upper_limit
    elif field.library.has_own:
        gain = response(field, rung, n_scales + 1, &rung.own, guess)
        survey(field.canvas, &rung.own, guess.anchor, &field.cutout, &seen)
        out.own_height = filter_between(field, &rung.own, guess) / gain if probes else 0
        out.own_variance = (
            square(rung.own.noise / gain) * (background + seen.excess + unweighted) / seen.coverage
        )
        # Subtract the isolated fit's variance, which `covariance` already holds along with the
        # neighbours' contribution.
        change = rung.clean_variance / square(noise)
        out.own_variance -= (1 if source.is_pinned or field.library.varying else change) * min(
            fit.lone_variance,
            square(noise) * (background + fit.seen.excess + others) / seen.coverage,
        )
        out.own_snr = (
            (height + trust * (out.own_height - matched))
            * gain
            * noise
            / (rung.own.noise * deviation)
        )
    if field.library.has_extent:
        survey(field.canvas, &rung.extent, guess.anchor, &field.cutout, &seen)
        # The extent kernel has zero response only to a centred PSF. Filtering the residual, and not
        # the data, keeps an off-centre point from contributing.
        gain = response(field, rung, n_scales + 2, &rung.extent, guess) * field.library.has_ladder
        out.extent_snr = (
            filter_between(field, &rung.extent, guess) + height * gain * seen.coverage
        ) / (
            rung.extent.noise
            * sqrt(seen.coverage * (square(fit.level) * seen.depth + seen.excess + unweighted))
        )
    field.draw_radial(&source.halo, 1, NULL)
    return 0
