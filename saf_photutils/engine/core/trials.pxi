# Alternative models of one source, fitted to the same weighted cells so that χ² is comparable.
#
# A `Trial` holds the data, binned as in weighted_fit.pxi, with the source's light added back. The
# neighbours are linearised and marginalised over. With their Jacobian N and NᵀC⁻¹N = LLᵀ, each
# column a stores s(a) = L⁻¹NᵀC⁻¹a after its cells and modes. The marginalised product of two
# columns is then aᵀC⁻¹b - s(a)·s(b).

cdef enum:
    MAX_DESCENT = 30  # the most iterations in one model's fit
    N_PATTERNS = 9  # the polynomials of the third and fourth degree that measure a misfit
    CUSP = 6  # the cusp's index in an extended source's unknowns: height, y, x, yy, xy, xx, cusp


cdef struct Trial:
    Fit fit  # the source, any partner, and then the neighbours
    Grid grid
    int n_own, n_others  # the numbers of sources under test (1 or 2), and of neighbours' unknowns
    double others[MAX_UNKNOWNS * MAX_UNKNOWNS]  # the Cholesky factor of NᵀC⁻¹N plus priors
    double *columns  # room for the Jacobian of a model


cdef struct Model:
    # One source or two, each with `n_planes` unknowns.
    Guess parts[2]
    int n_parts, n_planes
    double chi2, promised  # `promised` is the Δχ² predicted for the next step
    double covariance[ALL_PLANES * ALL_PLANES]  # of the height, and height · each other parameter


cdef void start_model(const Guess *guess, int n_planes, Model *model) noexcept nogil:
    model.parts[0], model.n_parts, model.n_planes = guess[0], 1, n_planes
    if n_planes < GAUSSIAN_PLANES:
        memset(&model.parts[0].extent, 0, sizeof(Extent))


cdef inline double *column_of(const Trial *trial, int number) noexcept nogil:
    return trial.columns + number * trial.grid.pitch


cdef inline double *shared_part(const Trial *trial, const double *column) noexcept nogil:
    return <double *>column + trial.grid.cells.count + trial.grid.cells.n_modes


cdef inline double own_product(const Trial *trial, const double *a, const double *b) noexcept nogil:
    """Return aᵀC⁻¹b, marginalised over the neighbours' parameters."""
    return product(&trial.grid, a, b) - saf_double_dot(
        shared_part(trial, a), shared_part(trial, b), trial.n_others
    )


cdef void marginalise(const Trial *trial, double *column) noexcept nogil:
    """Append to a whitened column a its projection on the neighbours, s(a) = L⁻¹NᵀC⁻¹a."""
    cdef double *part = shared_part(trial, column)
    cdef int i
    for i in range(trial.n_others):
        part[i] = product(&trial.grid, trial.grid.columns + i * trial.grid.pitch, column)
    solve_lower(trial.others, trial.n_others, part)


cdef int sum_planes(
    Field field, const Trial *trial, const Guess *guess, int n_planes, double *columns
) except -1 nogil:
    """Fill `columns` with the weighted sums in each cell of a template and its derivatives."""
    cdef Box box
    cdef int plane, radius = trial.grid.cells.radius
    if is_extended(guess):
        for plane in range(1, 3):
            radius = max(
                radius,
                trial.grid.cells.radius
                + abs(guess.anchor[plane] - trial.fit.members[0].guess.anchor[plane]),
            )
        # At least one pixel more, since rows are painted in whole SIMD vectors.
        radius = paint_extended(
            field.library, guess, n_planes, 1, (radius + 4) & ~3, 1e-5, &field.stamp
        )
        apply_tints(field.library, guess, n_planes, radius, &field.stamp)
    else:
        radius = paint_source(field.library, guess, n_planes > 1, True, 1, &field.stamp)
    box = field.canvas.box(guess.anchor, radius)
    memset(columns, 0, n_planes * trial.grid.pitch * sizeof(double))
    for plane in range(n_planes):
        add_to_cells(
            field, &trial.grid, box,
            <float *>field.stamp.memory + plane * field.canvas.n_bands * box.size, True,
            columns + plane * trial.grid.pitch,
        )
    return 0


cdef void finish_columns(const Trial *trial, double *columns, int count) noexcept nogil:
    cdef int i
    for i in range(count):
        whiten(&trial.grid, columns + i * trial.grid.pitch, trial.grid.totals)
        marginalise(trial, columns + i * trial.grid.pitch)


cdef int draw_misfits(
    Field field, const Trial *trial, bint is_halo_only, double sign
) except -1 nogil:
    """Apply (`sign` = 1) or undo (-1) the halos and template errors of the sources under test."""
    cdef int i
    cdef const Source *source
    for i in range(trial.n_own):
        source = field.sources + trial.fit.members[i].index
        field.draw_radial(&source.halo, sign, NULL)
        if not is_halo_only:
            field.draw_error(source, sign)
    return 0


cdef int open_trial(
    Field field, int index, int partner, int level, bint keeps_errors, Trial *trial
) except -1 nogil:
    """Set up a trial for a source and any `partner` (or -1), with their light added back.

    `level` selects the grid of cells. Unless `keeps_errors`, the weights omit the template errors
    of these sources, which would hide the residual of an extended one.
    """
    cdef Fit *fit = &trial.fit
    cdef Grid *grid = &trial.grid
    cdef int i, k, size = field.library.n_parameters
    cdef double scratch[MAX_UNKNOWNS]
    cdef const Member *member
    gather_group(field, &field.sources[index].guess, index, False, fit)
    trial.n_own = 1
    for i in range(1, fit.count):
        if fit.members[i].index == partner:
            fit.members[1], fit.members[i], trial.n_own = fit.members[i], fit.members[1], 2
    cdef int n_plain = size * (fit.count - trial.n_own), n = n_plain
    # Free the shapes of extended neighbours too, or two that overlap would converge slowly.
    cdef const Guess *shaped[MAX_MEMBERS]
    for i in range(trial.n_own, fit.count):
        if is_extended(&fit.members[i].guess) and n + 3 <= MAX_UNKNOWNS:
            shaped[(n - n_plain) // 3] = &fit.members[i].guess
            n += 3
    draw_misfits(field, trial, keeps_errors, -1)
    survey_fit(field, fit)
    grid.cells = field.library.cells_of(fit.members[0].guess.rung, level)
    open_grid(field, fit, n + ALL_PLANES + max(N_PATTERNS, field.canvas.n_bands) + 2, n, grid)
    draw_misfits(field, trial, keeps_errors, 1)
    trial.n_others, trial.columns = n, grid.columns + n * grid.pitch
    for i in range(fit.count - trial.n_own):
        member = fit.members + trial.n_own + i
        set_columns(field, grid, &member.guess, grid.columns + i * size * grid.pitch, 0)
    for i in range(n_plain, n, 3):
        sum_planes(field, trial, shaped[(i - n_plain) // 3], GAUSSIAN_PLANES, trial.columns)
        memcpy(grid.columns + i * grid.pitch, column_of(trial, 3), 3 * grid.pitch * sizeof(double))
        for k in range(i, i + 3):
            whiten(grid, grid.columns + k * grid.pitch, grid.totals)
    for i in range(n):
        for k in range(i, n):
            trial.others[i * n + k] = product(
                grid, grid.columns + i * grid.pitch, grid.columns + k * grid.pitch
            )
        # Add priors, since a neighbour's linear model holds only for a short step.
        member = fit.members + trial.n_own + i // size
        scratch[0] = 1e-9 * trial.others[i * (n + 1)] + 1e-30
        if i >= n_plain:
            k = (i - n_plain) // 3
            scratch[0] += 1 / (1e-300 + square(
                shaped[k].height * square(field.tuning.longest_shift * apparent_fwhm(shaped[k]))
            ))
        elif i % size:
            scratch[0] = firm(trial.others[i * (n + 1)])
            if not member.is_pinned:
                scratch[0] = min(scratch[0], 1 / (1e-300 + square(
                    0.5 * member.guess.height * field.tuning.longest_shift * member.guess.fwhm
                )))
        elif level > 0:
            # In a wide cell, a neighbour's height is degenerate with the other light there.
            scratch[0] += 1 / (1e-300 + square(member.guess.height))
        trial.others[i * (n + 1)] += scratch[0]
    cholesky(trial.others, n, scratch)
    for i in range(trial.n_own):
        sum_planes(field, trial, &fit.members[i].guess, 1, trial.columns)
        whiten(grid, trial.columns, grid.totals)
        add_light(grid, trial.columns, fit.members[i].guess.height)
    marginalise(trial, grid.residual)
    return 0


cdef void fill_normal(
    const Trial *trial, const double *columns, int n, double *normal, double *gradient
) noexcept nogil:
    """Compute the upper triangle of JᵀC⁻¹J, and JᵀC⁻¹r, for the n columns J and the data r."""
    cdef int i, k
    cdef ptrdiff_t pitch = trial.grid.pitch
    for i in range(n):
        gradient[i] = own_product(trial, columns + i * pitch, trial.grid.residual)
        for k in range(i, n):
            normal[i * n + k] = own_product(trial, columns + i * pitch, columns + k * pitch)
        normal[i * (n + 1)] += 1e-10 * normal[i * (n + 1)] + 1e-30


cdef int evaluate_model(
    Field field, const Trial *trial, Model *model, double *normal, double *gradient
) except -1 nogil:
    """Solve for a model's heights and χ², and fill the normal equations of its next step.

    χ² is infinite if a height has the opposite sign to the source's.
    """
    cdef int part, i, k, size = model.n_planes, n = model.n_parts * size
    cdef double heights[2]
    cdef double plain[ALL_PLANES]
    cdef double area
    for part in range(model.n_parts):
        sum_planes(field, trial, model.parts + part, size, column_of(trial, part * size))
    finish_columns(trial, trial.columns, n)
    fill_normal(trial, trial.columns, n, normal, plain)
    heights[0], heights[1] = plain[0] / normal[0], 0
    if model.n_parts == 2:
        area = normal[0] * normal[size * (n + 1)] - square(normal[size]) + 1e-300
        heights[1] = (normal[0] * plain[size] - normal[size] * plain[0]) / area
        heights[0] -= heights[1] * normal[size] / normal[0]
    model.chi2 = own_product(trial, trial.grid.residual, trial.grid.residual)
    memcpy(gradient, plain, n * sizeof(double))
    for part in range(model.n_parts):
        if not heights[part] * trial.fit.members[0].guess.height > 0:
            model.chi2 = INFINITY
        model.parts[part].height, k = heights[part], part * size
        model.chi2 -= heights[part] * plain[k]
        for i in range(n):
            gradient[i] -= heights[part] * normal[min(i, k) * n + max(i, k)]
    return 0


cdef void hold(
    double *normal, double *gradient, int n, int first, int count, const double *row, double value
) noexcept nogil:
    """Impose row · step[first : first + count] = value, as a heavily weighted equation."""
    cdef int i, k
    cdef double weight = 0
    for i in range(first, first + count):
        weight += 1e6 * normal[i * (n + 1)]
    for i in range(count):
        gradient[first + i] += weight * row[i] * value
        for k in range(i, count):
            normal[(first + i) * n + first + k] += weight * row[i] * row[k]


cdef int solve_model(
    Field field, const Trial *trial, Model *model, double *normal, double *gradient, double *step
) except -1 nogil:
    """Compute the Gauss-Newton `step` within the profile's bounds, and `model.covariance`."""
    cdef double upper[ALL_PLANES * ALL_PLANES]
    cdef double scratch[ALL_PLANES]
    cdef double axis[3]
    cdef double one = 1, room = 0, cusp
    cdef int attempt, i, size = model.n_planes, n = model.n_parts * size
    cdef const Guess *guess = &model.parts[0]
    cdef bint holds_axis = size < GAUSSIAN_PLANES, holds_cusp = size < ALL_PLANES
    for i in range(n):
        guess = model.parts + i // size
        if 0 < i % size < 3 and trial.fit.members[0].is_pinned:
            normal[i * (n + 1)] += firm(normal[i * (n + 1)])
        elif i % size:
            # A weak prior on the step: σ is the FWHM for a shift, FWHM² for a covariance and 2 for
            # the cusp.
            room = 2 if i == CUSP else apparent_fwhm(guess)
            room *= room if 3 <= i % size < CUSP else 1
            normal[i * (n + 1)] += 1 / (square(guess.height * room) + 1e-300)
    if not holds_axis:
        minor_projection(guess.extent.spread, axis)
        axis[1] *= 2
        room = least_spread(field.library, guess) - eigenvalue(guess.extent.spread, -1)
    for attempt in range(3):
        memcpy(upper, normal, n * n * sizeof(double))
        cholesky(upper, n, scratch)
        for i in range(n if attempt == 0 else 0):
            memset(model.covariance + i * n, 0, n * sizeof(double))
            model.covariance[i * (n + 1)] = 1
            solve_lower(upper, n, model.covariance + i * n)
            solve_upper(upper, n, model.covariance + i * n)
        memcpy(step, gradient, n * sizeof(double))
        solve_lower(upper, n, step)
        solve_upper(upper, n, step)
        cusp = guess.extent.cusp + (0 if holds_cusp else step[CUSP] / guess.height)
        if not holds_cusp and not 0 <= cusp <= N_CUSPS - 1:
            holds_cusp, cusp = True, clipped(cusp, 0, N_CUSPS - 1) - guess.extent.cusp
            hold(normal, gradient, n, CUSP, 1, &one, cusp * guess.height)
        elif not holds_axis and saf_double_dot(axis, step + 3, 3) / guess.height < room:
            holds_axis = True
            hold(normal, gradient, n, 3, 3, axis, room * guess.height)
        else:
            break
    return 0


cdef inline double share_of_cells(const Trial *trial, const Guess *guess) noexcept nogil:
    """Return (σ along the major axis / half the grid's radius)². Above 1, it looks like sky."""
    return eigenvalue(guess.extent.spread, 1) / square(trial.grid.cells.radius / 2.0)


cdef int move_model(
    Field field, const Trial *trial, Model *model, const double *step, double share
) except -1 nogil:
    """Move a model by `share` times `step`, or by less if the linearisation would fail."""
    cdef double total[3]
    cdef double change[3]
    cdef double length, trace, area, reach
    cdef const double *centre = &trial.fit.members[0].guess.position[0]
    cdef int part, axis
    cdef Guess *guess = model.parts
    if model.n_planes >= GAUSSIAN_PLANES:
        # The eigenvalues of the relative change in the apparent covariance stay in (-0.6, 3).
        local_core(field.library, guess, 0, total)
        combine(1, total, 1, guess.extent.spread, total)
        combine(1 / guess.height, step + 3, 0, total, change)
        area = determinant(total)
        trace = (change[0] * total[2] - 2 * change[1] * total[1] + change[2] * total[0]) / area / 2
        length = sqrt(max(square(trace) - determinant(change) / area, 0))
        share /= max(1, (trace + length) / 3, (length - trace) / 0.6)
    for part in range(model.n_parts):
        guess = model.parts + part
        length = hypot(step[3 * part + 1], step[3 * part + 2]) / fabs(guess.height)
        share /= max(1, share * length / (field.tuning.longest_shift * apparent_fwhm(guess)))
    for part in range(model.n_parts):
        guess = model.parts + part
        # The height is unconstrained outside the grid, or in a cell that is wider than the source.
        reach = min(0.8 * trial.grid.cells.radius, field.tuning.extent_reach * apparent_fwhm(guess))
        for axis in range(1, 1 if trial.fit.members[0].is_pinned else 3):
            guess.position[axis] = clipped(
                guess.position[axis] + share * step[3 * part + axis] / guess.height,
                max(field.canvas.least[axis], centre[axis] - reach),
                min(field.canvas.most[axis], centre[axis] + reach),
            )
        field.library.place(guess, False)
    if model.n_planes < GAUSSIAN_PLANES:
        return 0
    combine(1, guess.extent.spread, share, change, guess.extent.spread)
    if model.n_planes == ALL_PLANES:
        guess.extent.cusp += share * step[CUSP] / guess.height
    length = share_of_cells(trial, guess)
    if length > 1:
        combine(1 / length, guess.extent.spread, 0, change, guess.extent.spread)
    return complete_extent(field.library, guess)


cdef int descend(Field field, const Trial *trial, Model *model, double goal) except -1 nogil:
    """Fit a model by damped Gauss-Newton steps. Stop early if χ² is unlikely to reach `goal`."""
    cdef double normal[ALL_PLANES * ALL_PLANES]
    cdef double gradient[ALL_PLANES]
    cdef double plain[ALL_PLANES]
    cdef double step[ALL_PLANES]
    cdef double share = 1, gain
    cdef int iteration, n = model.n_parts * model.n_planes
    cdef Model tried = model[0]
    model.chi2 = model.promised = INFINITY
    for iteration in range(MAX_DESCENT):
        evaluate_model(field, trial, &tried, normal, gradient)
        gain = model.chi2 - tried.chi2
        if gain > 0:
            memcpy(plain, gradient, sizeof(plain))
            solve_model(field, trial, &tried, normal, gradient, step)
            model[0], share = tried, min(2 * share, 1)
            model.promised = saf_double_dot(step, plain, n)
            if not min(model.promised, 3 * gain) > field.tuning.settled_chi2 or (
                model.chi2 - field.tuning.descent_hope * model.promised > goal
            ):
                break
        elif iteration == 0 or share < 0.1:
            break
        else:
            share /= 3
        tried = model[0]
        move_model(field, trial, &tried, step, share)
    return 0


cdef double pattern_misfit(Field field, const Trial *trial, const Model *model) except? -1 nogil:
    """Return the Δχ² of adding the template times polynomials of the third and fourth degree.

    Unlike the total χ², this goodness of fit is sensitive only to the source's own area. It has
    `N_PATTERNS` degrees of freedom.
    """
    cdef const Guess *guess = &model.parts[0]
    cdef const Cells *cells = trial.grid.cells
    cdef const double *metric = &guess.extent.metric[0]
    cdef double normal[(ALL_PLANES + N_PATTERNS) * (ALL_PLANES + N_PATTERNS)]
    cdef double gradient[ALL_PLANES + N_PATTERNS]
    cdef double scratch[ALL_PLANES + N_PATTERNS]
    cdef double powers[2][5]
    cdef int i, k, size = model.n_planes, n = size + N_PATTERNS
    cdef double dy, dx, u, v, width = apparent_fwhm(guess)
    sum_planes(field, trial, guess, size, trial.columns)
    powers[0][0] = powers[1][0] = 1
    for i in range(cells.count):
        dy = cells.centres[i // cells.side % cells.side] + trial.fit.members[0].guess.anchor[1]
        dx = cells.centres[i % cells.side] + trial.fit.members[0].guess.anchor[2]
        dy, dx = (dy - guess.position[1]) / width, (dx - guess.position[2]) / width
        u, v = (metric[0] * dy + metric[1] * dx) / sqrt(metric[0]), dx / sqrt(metric[0])
        # Bound the polynomials at large radii, or on broad wings they would fit the neighbours.
        dy = 1 / sqrt(1 + (u * u + v * v) / 2)
        for k in range(4):
            powers[0][k + 1], powers[1][k + 1] = powers[0][k] * u * dy, powers[1][k] * v * dy
        for k in range(N_PATTERNS):
            column_of(trial, size + k)[i] = trial.columns[i] * (
                powers[0][k] * powers[1][3 - k] if k < 4 else powers[0][k - 4] * powers[1][8 - k]
            )
    finish_columns(trial, trial.columns, n)
    fill_normal(trial, trial.columns, n, normal, gradient)
    cholesky(normal, n, scratch)
    solve_lower(normal, n, gradient)
    return saf_double_dot(gradient + size, gradient + size, N_PATTERNS)


cdef int move_neighbours(Field field, Trial *trial, const Guess *guess) except -1 nogil:
    """Move the neighbouring points to their best heights and positions for the model `guess`."""
    cdef double step[MAX_UNKNOWNS]
    cdef double low, high, most
    cdef int i, size = field.library.n_parameters
    cdef Member *member
    sum_planes(field, trial, guess, 1, trial.columns)
    finish_columns(trial, trial.columns, 1)
    for i in range(trial.n_others):
        step[i] = (
            shared_part(trial, trial.grid.residual)[i]
            - guess.height * shared_part(trial, trial.columns)[i]
        )
    solve_upper(trial.others, trial.n_others, step)
    for i in range(size * (trial.fit.count - trial.n_own)):
        member = trial.fit.members + trial.n_own + i // size
        if is_extended(&member.guess):
            continue
        step_limits(field, member, i % size, &low, &high)
        if i % size == 0:
            # Limit the change in height to the sum of the neighbour's and the source's heights.
            most = fabs(member.guess.height) + fabs(trial.fit.members[0].guess.height)
            low, high = max(low, -most), min(high, most)
        step[i] = clipped(step[i], low, high)
        if i % size == size - 1:
            take_step(field, member, step + i + 1 - size)
            field.move(member.index, &member.guess)
    return 0
