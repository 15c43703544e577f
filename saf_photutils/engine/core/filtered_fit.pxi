# The fit of an isolated source where the excess variance is negligible.
#
# The matched-filter map is then a sufficient statistic. The data are its 3^ndim values around the
# source and, with a ladder of scales, those of a kernel that responds only to a change of scale.
# They are read once, and each step needs only the rung's tabulated responses and covariance.

cdef enum:
    MAX_DATA = 2 * MAX_SHIFTS


cdef void respond(
    Library library, const Rung *rung, const Guess *guess, float *responses
) noexcept nogil:
    """Give the data for a source of unit height and for its derivatives, as (parameter, datum)."""
    cdef double terms[MAX_TERMS]
    library.monomials(rung, guess, 0, terms)
    evaluate(rung.jacobians, terms, rung.n_terms, library.n_parameters * library.n_data, responses)


cdef void form_equations(
    Library library, const Rung *rung, const Guess *guess, const double *data, double variance,
    Equations *equations,
) noexcept nogil:
    """Give the normal equations for a filtered residual of zero value and gradient at the source.

    The vector e holds that value and gradient and, with a ladder, the value in the scale kernel's
    map. With its Jacobian A and covariance B, the normal matrix is AᵀB⁻¹A and the right-hand side
    is AᵀB⁻¹e. `variance` is the factor on the rung's covariance of the data.
    """
    cdef float responses[MAX_PARAMETERS * MAX_DATA]
    cdef double weights[MAX_PARAMETERS][MAX_SHIFTS]
    cdef double columns[MAX_PARAMETERS + 1][MAX_PARAMETERS]
    cdef double covariance[MAX_PARAMETERS * MAX_PARAMETERS]
    cdef double spread[MAX_DATA]
    cdef double offset[3]
    cdef int starts[MAX_PARAMETERS]
    cdef int p, q, k, j, size = library.n_parameters
    cdef int n_shifts = library.n_shifts, n_data = library.n_data
    cdef double total
    respond(library, rung, guess, responses)
    for k in range(3):
        offset[k] = guess.position[k] - guess.anchor[k]
    for p in range(size):
        starts[p] = n_shifts if p > library.ndim else 0
        stencil(
            offset, library.ndim, p + 2 - library.ndim if 0 < p <= library.ndim else -1, weights[p]
        )
    for p in range(size):
        total = 0
        for k in range(n_shifts):
            total += weights[p][k] * data[starts[p] + k]
        for q in range(size):
            columns[q][p] = 0
            for k in range(n_shifts):
                columns[q][p] += weights[p][k] * responses[q * n_data + starts[p] + k]
        columns[size][p] = total - guess.height * columns[0][p]
        memset(spread, 0, n_data * sizeof(double))
        for k in range(n_shifts):
            for j in range(n_data):
                spread[j] += weights[p][k] * rung.covariance[(starts[p] + k) * n_data + j]
        for q in range(p, size):
            total = 0
            for k in range(n_shifts):
                total += weights[q][k] * spread[starts[q] + k]
            covariance[p * size + q] = variance * total
    cholesky(covariance, size, spread)
    for q in range(size + 1):
        solve_lower(covariance, size, columns[q])
    for p in range(size):
        for q in range(p, size + 1):
            total = 0
            for k in range(size):
                total += columns[p][k] * columns[q][k]
            if q == size:
                equations.gradient[p] = total
            else:
                equations.normal[p * size + q] = total


cdef double curvature_chi2(Library library, const Rung *rung, const double *values) noexcept nogil:
    """Return the χ² of the second derivatives of 3^ndim matched-map values, at noise level 1."""
    cdef int i, k, n = library.n_shifts
    cdef double curvature, total = 0
    for i in range(library.ndim * (library.ndim + 1) // 2):
        curvature = 0
        for k in range(n):
            curvature += rung.curvatures[i * n + k] * values[k]
        total += curvature * curvature
    return total


cdef int fit_filtered(Field field, Fit *fit) except -1 nogil:
    """Fit the first member until it converges, or moves to another anchor pixel or rung."""
    cdef Member *member = fit.members
    cdef Guess start = member.guess
    cdef Rung *rung = field.library.rung(start.rung)
    cdef double data[MAX_DATA]
    cdef float responses[MAX_PARAMETERS * MAX_DATA]
    cdef Equations equations
    cdef int k
    cdef double gain
    cdef double variance = square(fit.level) * fit.seen.depth + fit.seen.excess + fit.seen.misfit
    filter_around(field.canvas, &rung.matched, start.anchor, &field.cutout, data)
    if field.library.has_ladder:
        filter_around(
            field.canvas, &rung.stretch, start.anchor, &field.cutout, data + field.library.n_shifts
        )
    if field.library.varying != NULL:
        # The tables are for the typical template, so divide the data by the kernel's response to
        # the local one. That is right to first order, and exact once the source has been
        # subtracted.
        gain = max(response(field, rung, field.library.n_scales, &rung.matched, &start), 0.1)
        variance /= square(gain)
        for k in range(field.library.n_data):
            data[k] /= gain
    if member.index >= 0:
        respond(field.library, rung, &start, responses)
        for k in range(field.library.n_data):
            data[k] += start.height * responses[k]
    begin(&equations, field.library.n_parameters)
    for k in range(max(3 * fit.steps_allowed, 1)):
        form_equations(
            field.library, rung, &member.guess, data, variance / fit.seen.coverage, &equations
        )
        gain = solve_step(field, fit, &equations)
        if fit.steps_allowed == 0:
            break
        take_step(field, member, equations.step)
        fit.moved += gain
        if member.guess.rung != start.rung or memcmp(
            member.guess.anchor, start.anchor, sizeof(start.anchor)
        ):
            fit.is_unfinished = True
            break
        # The error that remains after a step is of second order in that step.
        if gain < field.tuning.settled_chi2 and k + (start.height != 0):
            break
    fit.gain = square(member.guess.height) / fit.variance
    if field.library.varying != NULL:
        fit.is_unfinished |= member.index >= 0 and fit.moved > 1
    elif not fit.is_unfinished:
        respond(field.library, rung, &member.guess, responses)
        for k in range(field.library.n_shifts):
            data[k] -= member.guess.height * responses[k]
        fit.curvature = curvature_chi2(field.library, rung, data)
    return 0
