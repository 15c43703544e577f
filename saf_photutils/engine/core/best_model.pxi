# What is measured of a source that is extended or has colours of its own.

cdef struct Size:
    double covariance[ALL_PLANES * ALL_PLANES]  # as a `Model` has it; 0 for a cusp that is fixed
    double core[3]  # the covariance of the first band's PSF core there
    double dilution, gain, misfit


# The same layout, for Python.
SIZE = np.dtype([
    ("covariance", float, (ALL_PLANES, ALL_PLANES)), ("core", float, 3), ("dilution", float),
    ("gain", float), ("misfit", float),
])


cdef int measure_size(Field field, int index, Size *out) except -1 nogil:
    """Give the errors of an extended source, and its Δχ² over a point."""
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
    """Give each band's height and its variance, and their Δχ² over the SED and over no source."""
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
    """Do what `measure_source` does, with the template that was sought in the source's place."""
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
