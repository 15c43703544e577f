# The fit of a free height in each band, and the test of whether a source rejects the search's SED.

cdef struct Colours:
    double *heights  # one for each band, as a factor on that band's template, SED included
    double *variances
    double gain  # Δχ² over one common height, that is, over the SED's colours
    double chi2  # Δχ² over no source


cdef int fit_colours(
    Field field, const Trial *trial, const Guess *guess, double sign, Colours *out
) except -1 nogil:
    """Fit a height in each band. If `sign` is ±1, each band's flux must have that sign or be 0."""
    cdef int _attempt, band, k, worst, n = field.canvas.n_bands
    cdef int per_band = trial.grid.cells.count // n
    cdef double *normal = <double *>reserve(&field.colours, (2 * n + 4) * n * sizeof(double))
    cdef double *upper = normal + n * n
    cdef double *gradient = upper + n * n
    cdef double *scratch = gradient + n
    cdef double *columns = column_of(trial, 1)
    cdef double projection = 0, information = 0, least, pull
    cdef Guess plain = guess[0]
    out.heights, out.variances, plain.tints = scratch + n, scratch + 2 * n, 0
    sum_planes(field, trial, &plain, 1, trial.columns)
    memset(columns, 0, n * trial.grid.pitch * sizeof(double))
    for band in range(n):
        memcpy(
            columns + band * (trial.grid.pitch + per_band), trial.columns + band * per_band,
            per_band * sizeof(double),
        )
    finish_columns(trial, columns, n)
    fill_normal(trial, columns, n, normal, gradient)
    for band in range(n):
        projection += gradient[band]
        for k in range(band, n):
            information += normal[band * n + k] * (1 if k == band else 2)
    for _attempt in range(n + 1):
        memcpy(upper, normal, n * n * sizeof(double))
        cholesky(upper, n, scratch)
        memcpy(out.heights, gradient, n * sizeof(double))
        solve_lower(upper, n, out.heights)
        out.chi2 = saf_double_dot(out.heights, out.heights, n)
        solve_upper(upper, n, out.heights)
        least, worst = -1e-3, -1
        for band in range(n):
            memset(scratch, 0, n * sizeof(double))
            scratch[band] = 1
            solve_lower(upper, n, scratch)
            out.variances[band] = saf_double_dot(scratch, scratch, n)
            pull = sign * field.library.signs[band] * out.heights[band] / sqrt(out.variances[band])
            if pull < least:
                least, worst = pull, band
        if worst < 0:
            break
        normal[worst * (n + 1)] *= 1e14
    out.gain = out.chi2 - square(projection) / information
    for band in range(n):
        # A band with no data at the source gets the common height, and a variance of NaN.
        if normal[band * (n + 1)] < 2e-30:
            out.heights[band], out.variances[band] = projection / information, NAN
    return 0


cdef double strongest_light(Field field, const Colours *colours) noexcept nogil:
    """Return the sign of the flux in the band with the highest |S/N|."""
    cdef int band
    cdef double pull, most = 0
    for band in range(field.canvas.n_bands):
        pull = field.library.signs[band] * colours.heights[band] / sqrt(colours.variances[band])
        if fabs(pull) > fabs(most):
            most = pull
    return 1 if most >= 0 else -1


cdef int take_colours(Field field, const Colours *colours, Guess *guess) except -1 nogil:
    """Store fitted band heights in a source, as one height and a factor (tint) for each band.

    The height is scaled so that the source peaks as high as the template of that height does, each
    in its brightest band.
    """
    cdef int band
    cdef double height = 0, highest = 0
    for band in range(field.canvas.n_bands):
        height = max(height, fabs(colours.heights[band]) * field.library.peaks[band])
        highest = max(highest, field.library.peaks[band])
    guess.height = strongest_light(field, colours) * max(height / highest, 1e-30)
    guess.tints = field.library.keep_tints(colours.heights, 1 / guess.height)
    return 0


cdef inline double chance_chi2(Field field, double sigmas) noexcept nogil:
    """Return roughly the Δχ² of free colours that noise exceeds as rarely as `sigmas` σ.

    That Δχ² has n_bands - 1 degrees of freedom.
    """
    return square(sigmas + sqrt(field.canvas.n_bands - 1.0) - 1)


cdef int choose_colours(Field field, const Trial *trial, Guess *guess) except -1 nogil:
    """Give a source free colours if it rejects the SED or is foreign, and otherwise the SED's."""
    cdef Colours colours
    cdef int band
    fit_colours(field, trial, guess, 0, &colours)
    if field.library.is_foreign:
        # Require one sign in all bands, so that a sought source under this one, such as a cluster's
        # decrement, is not absorbed into it.
        fit_colours(field, trial, guess, strongest_light(field, &colours), &colours)
    if field.library.is_foreign or colours.gain > chance_chi2(
        field, field.tuning.colour_snr * (field.tuning.kept_share if guess.tints else 1)
    ):
        return take_colours(field, &colours, guess)
    if guess.tints:
        guess.tints, guess.height = 0, 0
        for band in range(field.canvas.n_bands):
            guess.height += colours.heights[band] / field.canvas.n_bands
    return 0
