# Gauss-Newton steps for a source and its neighbours, from the normal equations of `fit_filtered` or
# `fit_weighted`.
#
# A source's unknowns are Δh, h·Δx for each coordinate, and h·Δsteps for the scale, where h is its
# height. In these the Jacobian does not depend on h, so it stays regular where h is 0.

cdef enum:
    MAX_UNKNOWNS = MAX_MEMBERS * MAX_PARAMETERS


cdef struct Member:
    Guess guess
    int index  # among the field's sources, or -1 if it is not subtracted
    bint is_pinned, keeps_sign  # position and scale are fixed; the height cannot change sign


cdef struct Fit:
    # A joint fit. The first member is the source of interest; the others are marginalised over.
    Member members[MAX_MEMBERS]
    int count
    # `is_weighed`: `fit_weighted` was used. `is_unfinished`: the fit must be repeated from here.
    bint moves_neighbours, is_weighed, is_unfinished
    int steps_allowed
    double least_gain  # the fit is abandoned if its first step predicts a Δχ² below this
    Surroundings seen
    double level  # the local noise over the spectrum's: the mesh's level times `rim_factor`
    # The results:
    double covariance[MAX_PARAMETERS * MAX_PARAMETERS]  # of the first member's unknowns
    double variance  # of its height, with its scale held fixed
    double lone_variance  # the same, with every other unknown held fixed
    double gain  # Δχ² since the start, beyond what the neighbours alone could gain
    double moved  # the sum of the steps' Δχ²
    double sky  # for counts, the fitted offset of the background rate
    double curvature  # `curvature_chi2` of the residual after the fit, or -1 if not computed


cdef struct Equations:
    int n
    double normal[MAX_UNKNOWNS * MAX_UNKNOWNS]
    double gradient[MAX_UNKNOWNS]
    double step[MAX_UNKNOWNS]
    double last_step[MAX_UNKNOWNS]
    double damping


cdef inline double firm(double diagonal) noexcept nogil:
    """Return a prior precision large enough to fix an unknown with this diagonal element."""
    return 1e12 * diagonal + 1e-18


cdef void add_priors(Field field, const Fit *fit, Equations *equations) noexcept nogil:
    """Add priors on the step, of σ = one FWHM in position and half the searched range in scale.

    They fix the position and the scale of a pinned member.
    """
    cdef int member, p, n_parameters = field.library.n_parameters
    cdef double width
    cdef double *diagonal
    cdef const Guess *guess
    for member in range(fit.count):
        guess = &fit.members[member].guess
        for p in range(n_parameters):
            diagonal = equations.normal + (member * n_parameters + p) * (equations.n + 1)
            width = guess.fwhm if p <= field.canvas.ndim else max(field.library.highest / 2, 1)
            if p > field.canvas.ndim and field.library.lowest == field.library.highest:
                width = 0
            if p == 0:
                diagonal[0] += 1e-9 * diagonal[0] + 1e-30
            elif fit.members[member].is_pinned:
                diagonal[0] += firm(diagonal[0])
            else:
                diagonal[0] += min(1 / (square(guess.height * width) + 1e-300), firm(diagonal[0]))


cdef void step_limits(
    Field field, const Member *member, int p, double *low, double *high
) noexcept nogil:
    """Give the range of unknown p in which the model is nearly linear and stays in bounds."""
    cdef const Guess *guess = &member.guess
    cdef int axis = p + 2 - field.canvas.ndim
    cdef double least, most, longest
    if p == 0:
        least, most = -0.9 if member.keeps_sign and guess.height != 0 else -INFINITY, INFINITY
        if least == -INFINITY:
            low[0], high[0] = least, most
            return
    elif axis < 3:
        longest = field.tuning.longest_shift * guess.fwhm
        least = clipped(field.canvas.least[axis] - guess.position[axis], -longest, 0)
        most = clipped(field.canvas.most[axis] - guess.position[axis], 0, longest)
    else:
        longest = field.tuning.longest_stretch / field.library.rung_step
        least = clipped(field.library.lowest - guess.steps, -longest, 0)
        most = clipped(field.library.highest - guess.steps, 0, longest)
    low[0] = min(least * guess.height, most * guess.height)
    high[0] = max(least * guess.height, most * guess.height)


cdef void describe(Field field, Fit *fit, const double *upper, int n) noexcept nogil:
    """Set the first member's covariance and variances, from the normal matrix's Cholesky factor."""
    cdef double solved[MAX_PARAMETERS][MAX_UNKNOWNS]
    cdef int p, q, k, size = field.library.n_parameters
    cdef double *covariance = fit.covariance
    for p in range(size):
        memset(solved[p], 0, n * sizeof(double))
        solved[p][p] = 1
        solve_lower(upper, n, solved[p])
        for q in range(p + 1):
            covariance[p * size + q] = 0
            for k in range(p, n):
                covariance[p * size + q] += solved[p][k] * solved[q][k]
            covariance[q * size + p] = covariance[p * size + q]
    fit.variance, fit.lone_variance = covariance[0], 1 / square(upper[0])
    if field.library.has_ladder:
        fit.variance -= square(covariance[size - 1]) / covariance[size * size - 1]
    fit.variance = max(fit.variance, fit.lone_variance)


cdef double solve_step(Field field, Fit *fit, Equations *equations) noexcept nogil:
    """Solve for the step within its limits, set the covariance, and return the predicted Δχ²."""
    cdef double upper[MAX_UNKNOWNS * MAX_UNKNOWNS]
    cdef double held[MAX_UNKNOWNS]
    cdef double scratch[MAX_UNKNOWNS]
    cdef bint is_held[MAX_UNKNOWNS]
    cdef int attempt, i, n = equations.n, size = field.library.n_parameters
    cdef bint is_within = True
    cdef double low, high, gain = 0, turn = 0, length = 0
    cdef double *step = equations.step
    add_priors(field, fit, equations)
    memset(is_held, 0, sizeof(is_held))
    # An unknown that passes its limit is held there while the rest are solved again.
    for attempt in range(3):
        memcpy(upper, equations.normal, n * n * sizeof(double))
        for i in range(n):
            step[i] = equations.gradient[i]
            if is_held[i]:
                upper[i * (n + 1)] *= 1e8
                step[i] += upper[i * (n + 1)] * held[i]
        cholesky(upper, n, scratch)
        if attempt == 0:
            describe(field, fit, upper, n)
        solve_lower(upper, n, step)
        solve_upper(upper, n, step)
        is_within = True
        for i in range(n):
            step_limits(field, &fit.members[i // size], i % size, &low, &high)
            if step[i] != step[i]:
                step[i] = 0
            if not low <= step[i] <= high:
                step[i] = clipped(step[i], low, high)
                if not is_held[i]:
                    held[i], is_held[i], is_within = step[i], True, False
        if is_within:
            break
    # The fit can oscillate if the template is wrong, so halve the steps when one reverses.
    for i in range(n):
        turn += step[i] * equations.last_step[i] * equations.normal[i * (n + 1)]
        length += square(equations.last_step[i]) * equations.normal[i * (n + 1)]
    equations.damping = (
        equations.damping / 2 if turn < -0.4 * length else min(1.2 * equations.damping, 1)
    )
    for i in range(n):
        step[i] *= equations.damping
        equations.last_step[i] = step[i]
        gain += step[i] * equations.gradient[i]
    return fabs(gain)


cdef void begin(Equations *equations, int n) noexcept nogil:
    equations.n, equations.damping = n, 1
    memset(equations.last_step, 0, n * sizeof(double))


cdef int take_step(Field field, Member *member, const double *step) except -1 nogil:
    cdef Guess *guess = &member.guess
    cdef int axis, ndim = field.canvas.ndim
    if guess.height != 0 and not member.is_pinned:
        for axis in range(3 - ndim, 3):
            guess.position[axis] = clipped(
                guess.position[axis] + step[axis + ndim - 2] / guess.height,
                field.canvas.least[axis], field.canvas.most[axis],
            )
        if field.library.lowest < field.library.highest:
            guess.steps = clipped(
                guess.steps + step[ndim + 1] / guess.height, field.library.lowest,
                field.library.highest,
            )
    guess.height += step[0]
    return field.library.place(guess, False)
