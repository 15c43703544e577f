# The joint fit of a source and its neighbours by generalised least squares, for any variance.
#
# Pixels are averaged in "cells" that grow with the distance from the source, so the cost does not
# depend on its size. The weights are 1 / (white noise variance + excess variance V). The cells'
# covariance C is the resulting diagonal plus the correlated part of the noise. That part is a few
# sky "modes" if the spectrum is white, and otherwise a dense matrix. For counts, the weights
# 1 / expected make the steps those of the Poisson likelihood.

cdef struct Grid:
    const Cells *cells
    Box box
    float *weights  # of each pixel, as a flat stamp, or NULL if they are equal
    double *totals  # each cell's total weight; after `open_grid`, 1 / (total weight · σ)
    double *roots  # 1 / σ for each cell's uncorrelated noise
    double *residual
    double *factor  # the Cholesky factor from `factorize`
    double *modes  # (mode, cell), multiplied by `mode_scale` and `roots`
    double *columns  # the whitened Jacobian; each has `pitch` values: the cells, then the modes
    double *scratch
    ptrdiff_t pitch
    double mode_scale


cdef inline ptrdiff_t first_cell(
    Field field, const Grid *grid, int band, int z, int y
) noexcept nogil:
    cdef ptrdiff_t cell = band
    if field.canvas.ndim > 2:
        cell = cell * grid.cells.side + grid.cells.intervals[z - grid.box.corner[0]]
    if field.canvas.ndim > 1:
        cell = cell * grid.cells.side + grid.cells.intervals[y - grid.box.corner[1]]
    return cell * grid.cells.side


cdef void overlap(Box *box, const Box *other) noexcept nogil:
    cdef int axis
    for axis in range(3):
        box.lower[axis] = max(box.lower[axis], other.lower[axis])
        box.upper[axis] = min(box.upper[axis], other.upper[axis])
    box.length = box.upper[2] - box.lower[2]
    if box.length <= 0:
        box.upper[0] = box.lower[0]


cdef int weigh_pixels(Field field, const Fit *fit, Grid *grid) except -1 nogil:
    """Give each pixel the weight 1 / (white · level² · depth + V), or 0 in a gap."""
    cdef int band, z, y, x, n = grid.box.length
    cdef ptrdiff_t at
    cdef float white
    cdef float *row
    cdef const float *values
    cdef const double *misfit
    cdef const Flag *gaps
    cdef Box box
    cdef Box shared = grid.box
    cdef bint has_misfit = field.canvas.may_have_misfit(&shared)
    cdef const Member *own = &fit.members[0]
    memset(grid.weights, 0, field.canvas.n_bands * grid.box.size * sizeof(float))
    if field.canvas.is_counts and own.index < 0 and own.guess.height > 0:
        field.render(&own.guess, False, &box)
        overlap(&box, &grid.box)
        overlap(&shared, &box)
        for z in range(box.lower[0], box.upper[0]):
            for y in range(box.lower[1], box.upper[1]):
                row = grid.weights + in_stamp(&shared, 0, z, y)
                values = <float *>field.stamp.memory + in_stamp(&box, 0, z, y)
                for x in range(box.length):
                    row[x] = (
                        own.guess.height
                        * max(values[x], 0)
                        / field.canvas.exposure[0, z, y, box.lower[2] + x]
                    )
    for band in range(field.canvas.n_bands):
        white = grid.cells.white[band] * square(fit.level)
        for z in range(grid.box.lower[0], grid.box.upper[0]):
            for y in range(grid.box.lower[1], grid.box.upper[1]):
                at = field.canvas.row(&grid.box, band, z, y)
                row = grid.weights + in_stamp(&grid.box, band, z, y)
                if field.canvas.has_excess:
                    values = &field.canvas.excess[0, 0, 0, 0] + at
                    for x in range(n):
                        row[x] += values[x] if values[x] > 0 else 0
                if has_misfit:
                    misfit = &field.canvas.misfit[0, 0, 0, 0] + at
                    for x in range(n):
                        row[x] += <float>misfit[x] if misfit[x] > 0 else 0
                if field.canvas.has_depth:
                    values = &field.canvas.depth[0, 0, 0, 0] + at
                    for x in range(n):
                        row[x] = 1 / (row[x] + white * values[x] + <float>1e-30)
                else:
                    for x in range(n):
                        row[x] = 1 / (row[x] + white)
                if field.canvas.has_gaps:
                    gaps = &field.canvas.missing[0, 0, 0, 0] + at
                    for x in range(n):
                        row[x] = 0 if gaps[x] else row[x]
    return 0


cdef int add_to_cells(
    Field field, const Grid *grid, Box box, const float *values, bint is_stamp, double *sums
) except -1 nogil:
    """Add to each cell the weighted sum of a stamp, or of one of the canvas's planes."""
    cdef int band, z, y, count
    cdef Box shared = grid.box
    cdef ptrdiff_t cell
    cdef const float *weights = NULL
    overlap(&box, &grid.box)
    overlap(&shared, &box)
    cdef const int *intervals = grid.cells.intervals + box.lower[2] - grid.box.corner[2]
    for band in range(field.canvas.n_bands):
        for z in range(box.lower[0], box.upper[0]):
            y = box.lower[1]
            while y < box.upper[1]:
                cell, count = first_cell(field, grid, band, z, y), 1
                while y + count < box.upper[1] and cell == first_cell(
                    field, grid, band, z, y + count
                ):
                    count += 1
                if grid.weights != NULL:
                    weights = grid.weights + in_stamp(&shared, band, z, y)
                saf_sum_cells(
                    sums + cell,
                    intervals,
                    <float *>grid.scratch,
                    values
                    + (
                        in_stamp(&box, band, z, y)
                        if is_stamp
                        else field.canvas.row(&box, band, z, y)
                    ),
                    box.width[2] if is_stamp else field.canvas.shape[2],
                    weights,
                    grid.box.width[2],
                    count,
                    box.length,
                )
                y += count
    return 0


cdef int average_cells(Field field, const Fit *fit, Grid *grid) except -1 nogil:
    """Compute each cell's weighted mean residual and its 1 / σ, and invert `totals`."""
    cdef const Cells *cells = grid.cells
    cdef int i, band, count = cells.count, per_band = count // field.canvas.n_bands
    cdef double variance, lost, total, mean, scale, level = square(fit.level) * fit.seen.depth
    memset(grid.totals, 0, 3 * count * sizeof(double))
    cdef Grid plain = grid[0]
    if grid.weights == NULL:
        memcpy(grid.totals, cells.areas, count * sizeof(double))
    else:
        plain.weights = NULL
        add_to_cells(field, &plain, grid.box, grid.weights, True, grid.totals)
    add_to_cells(field, grid, grid.box, &field.canvas.residual[0, 0, 0, 0], False, grid.residual)
    if field.canvas.has_aside:
        add_to_cells(field, grid, grid.box, &field.canvas.aside[0, 0, 0, 0], False, grid.residual)
    for band in range(field.canvas.n_bands):
        total = mean = 0
        for i in range(band * per_band, (band + 1) * per_band):
            total, mean = total + grid.totals[i], mean + grid.residual[i]
        # The sky level is marginalised over, so subtracting the mean only reduces rounding errors.
        mean = 0 if field.canvas.is_counts or total == 0 else mean / total
        scale = 1 / sqrt(cells.white[band] * level)
        for i in range(band * per_band, (band + 1) * per_band):
            if grid.weights == NULL:
                grid.totals[i], grid.roots[i] = cells.inverse_areas[i], scale * cells.root_areas[i]
                grid.residual[i] = grid.residual[i] * grid.totals[i] - mean
            elif grid.totals[i] > 0:
                # With gaps or uneven weights, correlated structure within a cell adds variance.
                lost = 1 - grid.totals[i] * cells.white[band] * level / cells.areas[i]
                variance = 1 / grid.totals[i] + level * cells.roughness[i] * square(max(lost, 0))
                grid.totals[i], grid.roots[i] = 1 / grid.totals[i], 1 / sqrt(variance)
                grid.residual[i] = grid.residual[i] * grid.totals[i] - mean
    return 0


cdef void factorize(Grid *grid) noexcept nogil:
    """Take the Cholesky factor of I + R·S·R, or for modes M of I + M·Mᵀ (Woodbury's identity).

    R is diag(roots), and S is the dense covariance of the correlated noise.
    """
    cdef const Cells *cells = grid.cells
    cdef ptrdiff_t i, k, count = cells.count, n = cells.n_modes
    cdef double scale
    if cells.dense != NULL:
        for i in range(count):
            scale = square(grid.mode_scale) * grid.roots[i]
            for k in range(i, count):
                grid.factor[i * count + k] = scale * cells.dense[i * count + k] * grid.roots[k]
            grid.factor[i * count + i] += 1
        cholesky(grid.factor, count, grid.scratch)
        return
    for i in range(n):
        for k in range(count):
            grid.modes[i * count + k] = grid.mode_scale * cells.modes[i * count + k] * grid.roots[k]
        for k in range(i + 1):
            grid.factor[k * n + i] = (i == k) + saf_double_dot(
                grid.modes + i * count, grid.modes + k * count, count
            )
    cholesky(grid.factor, n, grid.scratch)


cdef void whiten(const Grid *grid, double *column, const double *factors) noexcept nogil:
    """Multiply a column by `factors`, and transform it so that `product` gives aᵀC⁻¹b."""
    cdef ptrdiff_t i, count = grid.cells.count
    saf_multiply(column, factors, count)
    if grid.cells.dense != NULL:
        solve_lower(grid.factor, count, column)
        return
    for i in range(grid.cells.n_modes):
        column[count + i] = saf_double_dot(grid.modes + i * count, column, count)
    solve_lower(grid.factor, grid.cells.n_modes, column + count)


cdef inline double product(const Grid *grid, const double *a, const double *b) noexcept nogil:
    cdef int i, count = grid.cells.count
    cdef double total = saf_double_dot(a, b, count)
    for i in range(count, count + grid.cells.n_modes):
        total -= a[i] * b[i]
    return total


cdef int open_grid(
    Field field, const Fit *fit, ptrdiff_t n_columns, int n_spare, Grid *grid
) except -1 nogil:
    """Bin and whiten the residual around the fit's first member, on `grid.cells`.

    This reserves `n_columns` Jacobian columns, each with room for `n_spare` extra values.
    """
    cdef const Guess *guess = &fit.members[0].guess
    grid.box = field.canvas.box(guess.anchor, grid.cells.radius)
    cdef ptrdiff_t count = grid.cells.count, n_modes = grid.cells.n_modes
    cdef ptrdiff_t side = count if grid.cells.dense != NULL else n_modes
    grid.pitch = count + n_modes + n_spare
    grid.weights = <float *>reserve(
        &field.weights, field.canvas.n_bands * grid.box.size * sizeof(float)
    )
    grid.totals = <double *>reserve(&field.columns, sizeof(double) * (
        2 * count + (2 + n_columns) * grid.pitch + side * side + n_modes * count + grid.box.width[2]
    ))
    grid.roots, grid.residual = grid.totals + count, grid.totals + 2 * count
    grid.columns = grid.residual + grid.pitch
    grid.factor = grid.columns + n_columns * grid.pitch
    grid.modes = grid.factor + side * side
    grid.scratch = grid.modes + n_modes * count
    grid.mode_scale = fit.level * sqrt(fit.seen.depth)
    if field.canvas.is_counts:
        grid.mode_scale = field.tuning.counts_sky_error * (
            field.canvas.depth[0, guess.anchor[0], guess.anchor[1], guess.anchor[2]]
            * field.canvas.exposure[0, guess.anchor[0], guess.anchor[1], guess.anchor[2]]
        )
    if field.canvas.is_even_in(&grid.box):
        grid.weights = NULL
    else:
        weigh_pixels(field, fit, grid)
    average_cells(field, fit, grid)
    factorize(grid)
    whiten(grid, grid.residual, grid.roots)
    saf_multiply(grid.totals, grid.roots, count)
    return 0


cdef int set_columns(
    Field field, Grid *grid, const Guess *guess, double *columns, double sign
) except -1 nogil:
    """Fill `columns` with a source's whitened template and derivatives.

    This also subtracts sign · height · template from the grid's residual.
    """
    cdef int p
    cdef Box box
    cdef double *column
    field.render(guess, True, &box)
    for p in range(field.library.n_parameters):
        column = columns + p * grid.pitch
        memset(column, 0, grid.pitch * sizeof(double))
        add_to_cells(
            field, grid, box, <float *>field.stamp.memory + p * field.canvas.n_bands * box.size,
            True, column,
        )
        whiten(grid, column, grid.totals)
    add_light(grid, columns, -sign * guess.height)
    return 0


cdef inline void add_light(Grid *grid, const double *column, double height) noexcept nogil:
    cdef double weight = -height
    if height != 0:
        saf_eliminate(grid.residual, column, 0, &weight, 1, grid.pitch)


cdef double neighbours_gain(
    Field field, const Fit *fit, const Equations *equations, const double *gradient
) noexcept nogil:
    """Return the Δχ² that the neighbours could gain without the first member."""
    cdef double upper[MAX_UNKNOWNS * MAX_UNKNOWNS]
    cdef double scratch[MAX_UNKNOWNS]
    cdef int i, size = field.library.n_parameters, n = equations.n - size
    for i in range(n):
        memcpy(
            upper + i * n, equations.normal + (size + i) * equations.n + size, n * sizeof(double)
        )
    cholesky(upper, n, scratch)
    memcpy(scratch, gradient + size, n * sizeof(double))
    solve_lower(upper, n, scratch)
    return saf_double_dot(scratch, scratch, n)


cdef int fit_weighted(Field field, Fit *fit) except -1 nogil:
    """Fit all members jointly by Gauss-Newton steps, with the weights fixed at the start."""
    cdef Grid grid
    cdef Equations equations
    cdef Member *member
    cdef Guess start = fit.members[0].guess
    cdef double null_gradient[MAX_UNKNOWNS]
    cdef bint has_changed[MAX_MEMBERS]
    cdef int iteration, i, k, size = field.library.n_parameters, n = fit.count * size
    cdef double gain, change, null_chi2
    cdef double *columns
    grid.cells = field.library.cells_of(start.rung, 0)
    open_grid(field, fit, n, 0, &grid)
    for i in range(fit.count):
        set_columns(field, &grid, &fit.members[i].guess, grid.columns + i * size * grid.pitch, 0)
        has_changed[i] = True
    null_chi2 = product(&grid, grid.residual, grid.residual)
    if fit.members[0].index < 0:
        for i in range(size, n):
            null_gradient[i] = product(&grid, grid.columns + i * grid.pitch, grid.residual)
        add_light(&grid, grid.columns, -start.height)
    begin(&equations, n)
    cdef double products[MAX_UNKNOWNS * MAX_UNKNOWNS]
    for iteration in range(max(fit.steps_allowed, 1)):
        for i in range(n):
            columns = grid.columns + i * grid.pitch
            equations.gradient[i] = product(&grid, columns, grid.residual)
            for k in range(i, n):
                if has_changed[i // size] or has_changed[k // size]:
                    products[i * n + k] = product(&grid, columns, grid.columns + k * grid.pitch)
                equations.normal[i * n + k] = products[i * n + k]
        gain = solve_step(field, fit, &equations)
        if iteration == 0 and fit.members[0].index < 0:
            null_chi2 -= neighbours_gain(field, fit, &equations, null_gradient)
        fit.gain = null_chi2 - product(&grid, grid.residual, grid.residual)
        if fit.steps_allowed == 0 or (iteration == 0 and fit.gain + gain < fit.least_gain):
            break
        fit.moved += gain if fit.moves_neighbours else square(equations.step[0]) / fit.covariance[0]
        if gain < fit.count * field.tuning.settled_chi2 or not fit.moves_neighbours:
            fit.gain += gain
        for i in range(fit.count if fit.moves_neighbours else 1):
            member, columns = fit.members + i, grid.columns + i * size * grid.pitch
            change = 0
            for k in range(i * size + 1, (i + 1) * size):
                change += square(equations.step[k]) * products[k * (n + 1)]
            add_light(&grid, columns, member.guess.height)
            take_step(field, member, equations.step + i * size)
            # After a short step the linear model holds, so the template is not rendered again.
            has_changed[i] = (
                change > field.tuning.settled_chi2 and iteration + 1 < fit.steps_allowed
            )
            if has_changed[i] and gain >= fit.count * field.tuning.settled_chi2:
                set_columns(field, &grid, &member.guess, columns, 1)
                continue
            add_light(&grid, columns, -member.guess.height)
            for k in range(1, size):
                add_light(&grid, columns + k * grid.pitch, -equations.step[i * size + k])
        if not fit.moves_neighbours:
            gain = 0
            for k in range(size):
                gain += square(equations.step[k]) / fit.covariance[k * (size + 1)]
        if gain < fit.count * field.tuning.settled_chi2:
            break
    if field.canvas.is_counts:
        solve_upper(grid.factor, grid.cells.n_modes, grid.residual + grid.cells.count)
        fit.sky = grid.residual[grid.cells.count] * grid.mode_scale * grid.cells.modes[0]
        change = fabs(fit.members[0].guess.height - start.height)
        fit.is_unfinished = fit.steps_allowed > 0 and change > 0.1 * fabs(start.height)
    return 0
