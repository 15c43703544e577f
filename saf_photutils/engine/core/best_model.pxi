# Measurements of a source that is extended, or that has a free height in each band.

cdef struct Size:
    double covariance[ALL_PLANES * ALL_PLANES]  # laid out as in `Model`; 0 for a fixed cusp
    double core[3]  # the covariance (yy, xy, xx) of the first band's PSF core at the source
    # `Extent.dilution`, the Δχ² over a point source, and the χ² from `pattern_misfit`.
    double dilution, gain, misfit


# The same layout, for Python.
SIZE = np.dtype([
    ("covariance", float, (ALL_PLANES, ALL_PLANES)), ("core", float, 3), ("dilution", float),
    ("gain", float), ("misfit", float),
])


cdef int measure_size(Field field, int index, Size *out) except -1 nogil:
    """Give the covariance of an extended source's parameters, and its Δχ² over a point source."""
    cdef const Guess *guess = &field.sources[index].guess
    cdef double normal[ALL_PLANES * ALL_PLANES]
    cdef double gradient[ALL_PLANES]
    cdef double step[ALL_PLANES]
    cdef Trial trial
    cdef Model model, point
    cdef int i, n = ALL_PLANES if guess.extent.cusp > 0 else GAUSSIAN_PLANES
    open_trial(field, index, -1, level_for(field, guess), False, &trial)
    start_model(guess, n, &model)
    evaluate_model(field, &trial, &model, normal, gradient)
    model.parts[0] = guess[0]
    solve_model(field, &trial, &model, normal, gradient, step)
    for i in range(n):
        memcpy(out.covariance + i * ALL_PLANES, model.covariance + i * n, n * sizeof(double))
    local_core(field.library, guess, 0, out.core)
    start_model(guess, 1, &point)
    descend(field, &trial, &point, -INFINITY)
    point.chi2 = min(point.chi2, own_product(&trial, trial.grid.residual, trial.grid.residual))
    out.dilution, out.gain = guess.extent.dilution, clipped(point.chi2 - model.chi2, 0, INFINITY)
    out.misfit = pattern_misfit(field, &trial, &model)
    return 0


cdef int measure_bands(Field field, int index, double *out) except -1 nogil:
    """Fit a source's height in each of the n bands, and give 2n + 2 values.

    They are the n heights (of a point source with the same flux), their n variances, and the Δχ² of
    this fit over the SED's colours and over no source.
    """
    cdef const Guess *guess = &field.sources[index].guess
    cdef Trial trial
    cdef Colours colours
    cdef int band, n = field.canvas.n_bands
    cdef double dilution = guess.extent.dilution if is_extended(guess) else 1
    cdef bint keeps_errors = not (is_extended(guess) or field.library.is_foreign)
    open_trial(field, index, -1, level_for(field, guess) or PLAIN_LEVEL, keeps_errors, &trial)
    fit_colours(field, &trial, guess, 0, &colours)
    for band in range(n):
        out[band] = colours.heights[band] / dilution
        out[n + band] = colours.variances[band] / square(dilution)
    out[2 * n], out[2 * n + 1] = colours.gain, colours.chi2
    return 0


cdef int measure_as_sought(
    Field field, int index, const Kernel *kernels, Measurement *out, double *snr, double *levels
) except -1 nogil:
    """Run `measure_source` on an extended or a freely coloured source, with the search's template.

    The source is replaced by the plain template, whose height is fitted at the same position, and
    is restored afterwards. The position errors are those of the original model.
    """
    cdef Source *source = field.sources + index
    cdef Source best = source[0]
    cdef Guess plain = source.guess
    cdef Fit own, fit
    cdef int attempt
    gather_group(field, &source.guess, index, False, &own)
    own.steps_allowed = 0
    run_fit(field, &own)
    plain.tints = 0
    memset(&plain.extent, 0, sizeof(Extent))
    memset(source.scatter, 0, sizeof(source.scatter))
    for attempt in range(MAX_FITS):
        field.draw(&plain, &source.guess)
        source.guess = plain
        field.update_error(index, True)
        if attempt + 1 == MAX_FITS:
            break
        gather_group(field, &plain, index, True, &fit)
        fit.members[0].is_pinned, fit.members[0].keeps_sign = True, field.canvas.is_counts
        run_fit(field, &fit)
        plain = fit.members[0].guess
        if fit.moved < field.tuning.settled_chi2:
            break
    measure_source(field, index, kernels, out, snr, levels)
    place_errors(field, &own, out)
    field.draw_error(source, -1)
    field.draw(&best.guess, &source.guess)
    source[0] = best
    return field.draw_error(source, 1)
