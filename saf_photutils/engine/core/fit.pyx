"""The one fit: Gauss-Newton steps for up to two sources, with sky and neighbours marginalised.

A source's unknowns are its heights h, and h·Δθ for each other parameter θ. In these the Jacobian
does not depend on h. The sky is a plane in each band. It and the linearised neighbours make the
nuisance columns N, with NᵀC⁻¹N + priors = UᵀU. Each whitened column a stores s(a) = U⁻ᵀNᵀC⁻¹a after
its cells, so that the marginalised product of two columns is aᵀC⁻¹b - s(a)·s(b).

For counts, C is the expected counts, and the steps are repeated with new weights. They then
minimise the Poisson deviance, which stands for χ².
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, log, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from saf_photutils.engine.core.algebra cimport (clipped, combine, determinant, eigenvalue,
                                                minor_projection, reserve, saf_add_dots,
                                                saf_cholesky, saf_double_dot, saf_eliminate,
                                                saf_solve_lower, solve_upper, square)
from saf_photutils.engine.core.cells cimport n_heights, n_parameters

# The longest step, as a share of the FWHM. Beyond it, the model is far from linear.
cdef double LONGEST_STEP = 0.35

# A fit has converged when a step would gain less χ² than this. More leaves its start in the result.
cdef double CONVERGED = 0.02

# The most times that a fit of counts gets new weights. It seldom needs more than three.
cdef int MAX_REWEIGHTINGS = 8

# The relative error of the expected background counts around a source. Less turns unmodelled
# structure into sources; more lets a few photons set the sky.
cdef double COUNTS_SKY_ERROR = 0.15

# The prior σ of the sky's slope, in the pixels' σ per pixel. Less lets a steep sky pull the
# sources; more leaves a position undefined on a tiny image.
cdef double SKY_SLOPE = 3.0


@cython.final
cdef class Fit:
    """Fits on one `Cutout`. Positions stay between the (z, y, x) `least` and `most`."""

    def __cinit__(self, Cutout cutout not None, least, most):
        self.cutout, self.templates, self.least, self.most = cutout, cutout.templates, least, most

    def __dealloc__(self):
        free(self.storage.memory)

    cdef int open(self, const Model *old, const Model *start) except -1 nogil:
        """Set up the cells of the open cutout, with the light of `old` added back.

        `level`, `cloud` and `neighbours` must be set. For counts, `level` is the background's rate.
        """
        cdef int i, k, n, count = self.cutout.grid.count
        self.n_nuisance = self.n_sky = self.templates.n_bands * (1 + self.templates.ndim)
        for i in range(self.n_neighbours):
            self.n_nuisance += n_parameters(self.templates, self.neighbours[i])
        n, k = self.n_nuisance, 2 * (self.templates.n_bands + 6) + MAX_SHAPELETS
        self.pitch = (count + n + 7) & ~7
        self.columns = <double *>reserve(
            &self.storage, ((n + 1 + k) * self.pitch + n * (n + 3) + 2 * k * k) * sizeof(double)
        )
        self.data = self.columns + n * self.pitch
        self.own = self.data + self.pitch
        self.upper = self.own + k * self.pitch
        self.priors = self.upper + n * n
        self.weights, self.nuisance = self.priors + n, self.priors + 2 * n
        self.normal = self.priors + 3 * n
        self.work = self.normal + k * k
        add_sky(self)
        n = self.n_sky
        for i in range(self.n_neighbours):
            self.cutout.jacobian(self.neighbours[i], self.columns + n * self.pitch, self.pitch)
            for k in range(n_parameters(self.templates, self.neighbours[i])):
                # A neighbour's linear model holds only for a short step.
                self.priors[n + k] = 4 * prior(self.templates, self.neighbours[i], k)
                if k < n_heights(self.templates, self.neighbours[i]):
                    self.priors[n + k] = (not self.neighbours[i].is_forced) / (
                        square(self.neighbours[i].height) + square(start.parts[0].height) + 1e-300
                    )
            n += n_parameters(self.templates, self.neighbours[i])
        self.cutout.average(self.cutout.canvas.residual, &self.cutout.canvas.box, self.data)
        add_light(self, old, 1, self.data)
        self.has_jacobian = old.n_parts > 0
        return 0 if self.cutout.exposure != NULL else weigh(self)

    cdef int optimise(self, Model *model, int n_steps, double goal) except -1 nogil:
        """Fit a model, and give up early if its χ² is unlikely to fall below `goal`."""
        cdef int _attempt, count = self.cutout.grid.count
        cdef double former = INFINITY
        if self.cutout.exposure == NULL:
            return descend(self, model, n_steps, goal)
        cdef double *residual = self.cutout.scales
        unweigh(self)
        memcpy(residual, self.data, count * sizeof(double))
        add_light(self, model, -1, residual)
        self.has_jacobian = model.n_parts > 0
        for _attempt in range(MAX_REWEIGHTINGS):
            unweigh(self)
            expect_counts(self, residual)
            weigh(self)
            descend(self, model, min(n_steps, 3), INFINITY)
            self.solve_nuisance(model)
            model.chi2 = deviance(self, model, residual)
            if fabs(former - model.chi2) < 5 * CONVERGED:
                break
            former = model.chi2
        return 0

    cdef void covariance(
        self, const Model *model, bint frees_shape, int i, double *out
    ) noexcept nogil:
        """Write a row of the unknowns' covariance, where the scale and the profile may be fixed."""
        cdef bint is_fixed[MAX_UNKNOWNS]
        cdef int k, n = n_unknowns(self, model)
        cdef int first = n_heights(self.templates, model.parts) + self.templates.ndim
        for k in range(n):
            out[k] = k == i
            is_fixed[k] = not frees_shape and first <= k < n_parameters(self.templates, model.parts)
        solve(self, n, is_fixed, out)

    cdef double lone_information(self, const Model *model) noexcept nogil:
        """Return the first source's (S/N)² at unit height, if only the sky were free."""
        cdef double *light = self.own + n_unknowns(self, model) * self.pitch
        cdef double *shared = light + self.cutout.grid.count
        cdef int band
        memset(light, 0, self.pitch * sizeof(double))
        for band in range(n_heights(self.templates, model.parts)):
            add_column(
                self, light, height_ratio(self.templates, model.parts, band),
                self.own + band * self.pitch
            )
        return max(
            saf_double_dot(light, light, self.cutout.grid.count)
            - saf_double_dot(shared, shared, self.n_sky), 1e-60,
        )

    cdef double misfit(self, const Model *model, int *freedom) except -1 nogil:
        """Return the Δχ² of adding shapelets around the first source, and set their number.

        Unlike the total χ², this is sensitive only to the source's own area. It overwrites the
        normal matrix.
        """
        cdef int i, first = n_unknowns(self, model)
        freedom[0] = self.cutout.shapelets(model.parts, self.own + first * self.pitch, self.pitch)
        cdef int n = first + freedom[0]
        self.cutout.whiten(self.own + first * self.pitch, freedom[0], self.pitch)
        marginalise(self, self.own + first * self.pitch, freedom[0])
        fill_normal(self, model, n)
        for i in range(first, n):
            self.normal[i * (n + 1)] *= 1 + 1e-6
        saf_cholesky(self.normal, n)
        saf_solve_lower(self.normal, n, self.gradient, 1, 0)
        return saf_double_dot(self.gradient + first, self.gradient + first, freedom[0])

    cdef void solve_nuisance(self, const Model *model) noexcept nogil:
        """Set `nuisance` to the best sky, and the neighbours' best steps, for the fitted model."""
        cdef int count = self.cutout.grid.count
        memcpy(self.nuisance, self.data + count, self.n_nuisance * sizeof(double))
        saf_eliminate(
            self.nuisance, self.own + count, self.pitch, self.heights, n_unknowns(self, model),
            self.n_nuisance,
        )
        solve_upper(self.upper, self.n_nuisance, self.nuisance)

    cdef double move_neighbour(self, int number, Source *source) except -1 nogil:
        """Apply a neighbour's step to a copy of it, and return the (S/N)² of that change."""
        cdef int i, first = self.n_sky, count = n_parameters(self.templates, source)
        cdef double change = 0
        cdef double heights[MAX_BANDS]
        for i in range(number):
            first += n_parameters(self.templates, self.neighbours[i])
        for i in range(first, first + count):
            change += square(self.nuisance[i]) * self.weights[i]
        cdef double *step = self.nuisance + first
        take_step(self, source, step, shortening(self.templates, source, step), False)
        for i in range(n_heights(self.templates, source)):
            heights[i] = source.height * height_ratio(self.templates, source, i) + step[i]
        if not (source.has_colours or source.is_forced or heights[0] / source.height > 0.1):
            heights[0] = 0.1 * source.height
        set_heights(self.templates, source, heights)
        return change


cdef inline double height_ratio(Templates templates, const Source *source, int k) noexcept nogil:
    """Return a source's fitted height k over its `height`."""
    return source.colours[k] if n_heights(templates, source) > 1 else 1


cdef inline int n_unknowns(Fit self, const Model *model) noexcept nogil:
    cdef int i, n = 0
    for i in range(model.n_parts):
        n += n_parameters(self.templates, model.parts + i)
    return n


cdef double prior(Templates templates, const Source *source, int k) noexcept nogil:
    """Return the precision of a weak prior on the step in a source's unknown k."""
    k -= n_heights(templates, source)
    cdef double width = LONGEST_STEP * source.fwhm
    if k < 0:
        return 0
    if k >= templates.ndim:
        width = square(source.fwhm) if source.is_extended and k < 5 else 2
        if not source.is_extended:
            width = max(templates.highest / 2, 1) * (templates.lowest < templates.highest)
    if source.is_pinned and (k < templates.ndim or not source.is_extended):
        width = 0
    return 1 / (square(source.height * width) + 1e-100)


cdef void add_sky(Fit self) noexcept nogil:
    cdef int band, term, i, number, n = self.cutout.grid.per_band, ndim = self.templates.ndim
    cdef double *column
    cdef double deviation
    memset(self.columns, 0, self.n_sky * self.pitch * sizeof(double))
    for band in range(self.templates.n_bands):
        for term in range(1 + ndim):
            number = band * (1 + ndim) + term
            column = self.columns + number * self.pitch + band * n
            for i in range(n):
                column[i] = self.cutout.grid.centres[(3 - term) * n + i] if term else 1
            deviation = SKY_SLOPE * sqrt(self.level + self.cloud) if term else INFINITY
            if self.cutout.exposure != NULL:
                deviation = COUNTS_SKY_ERROR * self.level / (self.cutout.grid.radius if term else 1)
            self.priors[number] = 1 / (square(deviation) + 1e-100)


cdef inline void add_column(
    Fit self, double *out, double factor, const double *column
) noexcept nogil:
    factor = -factor
    saf_eliminate(out, column, 0, &factor, 1, self.cutout.grid.count + self.n_nuisance)


cdef int add_light(Fit self, const Model *model, double sign, double *cells) except -1 nogil:
    """Add `sign` times a model to some cells, and leave its Jacobian in `own`."""
    cdef double heights[MAX_BANDS]
    cdef double *columns = self.own
    cdef const Source *source
    cdef int band, n, part
    for part in range(model.n_parts):
        source = model.parts + part
        n = n_heights(self.templates, source)
        self.cutout.jacobian(source, columns, self.pitch)
        for band in range(n):
            heights[band] = -sign * source.height * height_ratio(self.templates, source, band)
        saf_eliminate(cells, columns, self.pitch, heights, n, self.cutout.grid.count)
        columns += n_parameters(self.templates, source) * self.pitch
    return 0


cdef void nuisance_products(Fit self, const double *column, int n, double *out) noexcept nogil:
    """Write a whitened column's dot products with the sky's and at least n nuisance columns."""
    cdef int band, first = 0, terms = 1 + self.templates.ndim, size = self.cutout.grid.per_band
    memset(out, 0, self.n_nuisance * sizeof(double))
    # Where bands are not mixed, a band's sky is 0 in all others.
    for band in range(self.templates.n_bands if self.cutout.grid.correlated == NULL else 0):
        saf_add_dots(
            out + first, 1, column + band * size, self.columns + first * self.pitch + band * size,
            self.pitch, terms, size,
        )
        first += terms
    saf_add_dots(
        out + first, 1, column, self.columns + first * self.pitch, self.pitch, n - first,
        self.cutout.grid.count,
    )


cdef void marginalise(Fit self, double *columns, int n) noexcept nogil:
    """Append s(a) to each of n whitened columns a."""
    cdef double *shared = columns + self.cutout.grid.count
    cdef int k
    for k in range(n):
        nuisance_products(self, columns + k * self.pitch, self.n_nuisance, shared + k * self.pitch)
    saf_solve_lower(self.upper, self.n_nuisance, shared, n, self.pitch)


cdef inline void products(Fit self, const double *column, int n, double *out) noexcept nogil:
    """Write a column's marginalised products with `data` and the n - 1 columns of `own`."""
    cdef int count = self.cutout.grid.count
    memset(out, 0, n * sizeof(double))
    saf_add_dots(out, 1, column, self.data, self.pitch, n, count)
    saf_add_dots(out, -1, column + count, self.data + count, self.pitch, n, self.n_nuisance)


cdef int weigh(Fit self) except -1 nogil:
    """Whiten the nuisance columns and the data, and factorize the former's normal matrix."""
    cdef int i, k, n = self.n_nuisance
    self.cutout.factorize(self.cloud)
    self.cutout.whiten(self.columns, n + 1, self.pitch)
    for i in range(n):
        nuisance_products(self, self.columns + i * self.pitch, i + 1, self.upper + i * n)
        for k in range(i):
            self.upper[k * n + i] = self.upper[i * n + k]
        self.weights[i] = self.upper[i * (n + 1)]
        self.upper[i * (n + 1)] += self.priors[i] + 1e-12 * self.weights[i] + 1e-60
    saf_cholesky(self.upper, n)
    marginalise(self, self.data, 1)
    products(self, self.data, 1, &self.squares)
    return 0


cdef void unweigh(Fit self) noexcept nogil:
    """Undo `weigh` for counts, whose covariance is diagonal."""
    cdef int i, k
    for i in range(self.cutout.grid.count):
        for k in range(self.n_nuisance + 1 if self.cutout.roots[i] > 0 else 0):
            self.columns[k * self.pitch + i] /= self.cutout.roots[i]
        self.cutout.roots[i] = 0


cdef inline double effective_exposure(Fit self, int i) noexcept nogil:
    """Return a cell's exposure, lowered by the share of its variance that is templates' error."""
    cdef double rate = max(self.cutout.observed[i], self.level)
    return 1 / (self.cutout.inverse_totals[i] + self.cutout.model_variances[i] / rate)


cdef inline double expected_rate(Fit self, int i, double residual) noexcept nogil:
    # A negative source, or a neighbour's linear step, could take the rate below 0.
    return max(self.cutout.observed[i] - residual, 0.1 * self.level)


cdef void expect_counts(Fit self, const double *residual) noexcept nogil:
    cdef int i
    for i in range(self.cutout.grid.count):
        if self.cutout.inverse_totals[i] > 0:
            self.cutout.variances[i] = (
                expected_rate(self, i, residual[i]) / effective_exposure(self, i)
            )


cdef double deviance(Fit self, const Model *model, double *residual) noexcept nogil:
    """Return 2 Σ [n ln(n / μ) - n + μ] plus the priors' χ², and write the cells' residual."""
    cdef int i, count = self.cutout.grid.count
    cdef double total = 0, observed, expected
    memcpy(residual, self.data, count * sizeof(double))
    saf_eliminate(residual, self.own, self.pitch, self.heights, n_unknowns(self, model), count)
    saf_eliminate(residual, self.columns, self.pitch, self.nuisance, self.n_nuisance, count)
    for i in range(self.n_nuisance):
        total += self.priors[i] * square(self.nuisance[i])
    for i in range(count):
        if self.cutout.roots[i] > 0:
            residual[i] /= self.cutout.roots[i]
            observed, expected = self.cutout.observed[i], expected_rate(self, i, residual[i])
            total += 2 * effective_exposure(self, i) * (
                expected - observed + (observed * log(observed / expected) if observed > 0 else 0)
            )
    return total


cdef void fill_normal(Fit self, const Model *model, int n) noexcept nogil:
    """Set JᵀC⁻¹J with the priors, and JᵀC⁻¹·data, for the first n columns of `own`."""
    cdef int i, k, part, first = 0
    for i in range(n):
        products(self, self.own + i * self.pitch, i + 2, self.work)
        self.gradient[i] = self.work[0]
        for k in range(i + 1):
            self.normal[i * n + k] = self.normal[k * n + i] = self.work[k + 1]
        self.normal[i * (n + 1)] = fabs(self.normal[i * (n + 1)]) * (1 + 1e-12) + 1e-60
    for part in range(model.n_parts):
        for k in range(n_parameters(self.templates, model.parts + part)):
            self.normal[(first + k) * (n + 1)] += prior(self.templates, model.parts + part, k) / 8
        first += n_parameters(self.templates, model.parts + part)


cdef void solve(Fit self, int n, const bint *is_fixed, double *vector) noexcept nogil:
    """Replace b with the x of normal·x = b, where some elements of x are fixed at 0."""
    cdef int i, k
    for i in range(n):
        vector[i] *= not is_fixed[i]
        for k in range(n):
            self.work[i * n + k] = i == k if is_fixed[i] or is_fixed[k] else self.normal[i * n + k]
    saf_cholesky(self.work, n)
    saf_solve_lower(self.work, n, vector, 1, 0)
    solve_upper(self.work, n, vector)


cdef void set_heights(Templates templates, Source *source, const double *heights) noexcept nogil:
    """Set a source's height and, if it has its own colours, make its brightest band's ±1."""
    cdef double height = heights[0], highest = 0
    cdef int band
    if n_heights(templates, source) > 1:
        height = 0
        for band in range(templates.n_bands):
            height = max(height, fabs(heights[band]) * templates.peaks[band])
            highest = max(highest, templates.peaks[band])
        height = copysign(max(height / highest, 1e-20), source.height)
        for band in range(templates.n_bands):
            source.colours[band] = heights[band] / height
    source.height = height if height != 0 else 1e-20 * copysign(1, source.height)


cdef int evaluate(Fit self, Model *model) except -1 nogil:
    """Solve for a model's heights and χ², and leave the normal equations of its next step.

    A height keeps its sign, and a foreign point has its height's sign in every band.
    """
    cdef bint is_fixed[MAX_UNKNOWNS]
    cdef double signs[MAX_UNKNOWNS]
    cdef int i, k, worst, part, n = 0
    cdef Source *source
    for part in range(model.n_parts):
        source = model.parts + part
        if not self.has_jacobian:
            self.cutout.jacobian(source, self.own + n * self.pitch, self.pitch)
        for k in range(n_parameters(self.templates, source)):
            is_fixed[n] = k >= n_heights(self.templates, source)
            signs[n] = 0 if is_fixed[n] or source.is_forced else source.height
            if n_heights(self.templates, source) > 1 and signs[n]:
                signs[n] *= self.templates.signs[k] * source.is_foreign
            n += 1
    self.has_jacobian &= n == 0
    self.cutout.whiten(self.own, n, self.pitch)
    marginalise(self, self.own, n)
    fill_normal(self, model, n)
    worst = 0
    while worst >= 0:
        memcpy(self.heights, self.gradient, n * sizeof(double))
        solve(self, n, is_fixed, self.heights)
        worst = -1
        for i in range(n):
            if self.heights[i] * signs[i] < 0 and (worst < 0 or (
                square(self.heights[i]) * self.normal[i * (n + 1)]
                > square(self.heights[worst]) * self.normal[worst * (n + 1)]
            )):
                worst = i
        if worst >= 0:
            is_fixed[worst] = True
    model.chi2 = self.squares - saf_double_dot(self.heights, self.gradient, n)
    saf_eliminate(self.gradient, self.normal, n, self.heights, n, n)
    k = 0
    for part in range(model.n_parts):
        set_heights(self.templates, model.parts + part, self.heights + k)
        k += n_parameters(self.templates, model.parts + part)
    return 0


cdef int is_blocked(Fit self, const Source *source, int k, double step) except -1 nogil:
    """Return whether a step in a source's unknown k would take it past a bound that it is on."""
    cdef double direction = step * source.height
    cdef int axis = k - n_heights(self.templates, source) + 3 - self.templates.ndim
    if k < n_heights(self.templates, source):
        return source.is_foreign and height_ratio(self.templates, source, k) == 0
    if axis < 3:
        return (source.position[axis] >= self.most[axis] if direction > 0
                else source.position[axis] <= self.least[axis])
    if not source.is_extended:
        return (source.steps >= self.templates.highest if direction > 0
                else source.steps <= self.templates.lowest)
    return axis == 6 and (source.sersic >= 4 if direction > 0 else source.sersic <= 0)


cdef int find_step(Fit self, Model *model) except -1 nogil:
    """Set the Gauss-Newton `step` within the bounds, and the Δχ² that it promises."""
    cdef bint is_fixed[MAX_UNKNOWNS]
    cdef double axis[3]
    cdef int attempt, part, i, k, first, n = n_unknowns(self, model)
    cdef bint is_within
    cdef const Source *source
    cdef double room, weight
    cdef double normal[2][9]
    cdef int held[2]
    memset(is_fixed, 0, n * sizeof(bint))
    held[0] = held[1] = 0
    for attempt in range(3):
        memcpy(self.step, self.gradient, n * sizeof(double))
        solve(self, n, is_fixed, self.step)
        is_within, first = True, 0
        for part in range(model.n_parts if attempt < 2 else 0):
            source = model.parts + part
            for k in range(first, first + n_parameters(self.templates, source)):
                if not is_fixed[k] and is_blocked(self, source, k - first, self.step[k]):
                    is_fixed[k], is_within = True, False
            i, first = first + n_heights(self.templates, source) + 2, k + 1
            if not source.is_extended or held[part]:
                continue
            # At its least width, the minor axis is held by a heavily weighted equation.
            minor_projection(source.spread, axis)
            axis[1] *= 2
            room = eigenvalue(source.spread, -1) - self.templates.least_spread(source)
            if room < 1e-6 and saf_double_dot(axis, self.step + i, 3) * source.height < 0:
                held[part], is_within, weight = i, False, 1e4 * self.normal[i * (n + 1)]
                for k in range(9):
                    normal[part][k] = self.normal[(i + k // 3) * n + i + k % 3]
                    self.normal[(i + k // 3) * n + i + k % 3] += weight * axis[k // 3] * axis[k % 3]
        if is_within:
            break
    for part in range(2):
        for k in range(9 if held[part] else 0):
            self.normal[(held[part] + k // 3) * n + held[part] + k % 3] = normal[part][k]
    model.promised = fabs(saf_double_dot(self.step, self.gradient, n))
    return 0


cdef double shortening(
    Templates templates, const Source *source, const double *step
) except -1 nogil:
    """Return the share of a source's step over which its model stays nearly linear."""
    cdef double total[3]
    cdef double length = 0, area, trace, height = fabs(source.height) + 1e-300
    cdef int axis
    step += n_heights(templates, source)
    for axis in range(templates.ndim):
        length += square(step[axis] / height)
    length = sqrt(length) / (LONGEST_STEP * source.fwhm)
    step += templates.ndim
    if source.is_extended:
        # The eigenvalues of the relative change in the apparent covariance stay in (-0.6, 3).
        templates.psf_core(source, 0, total)
        combine(1, total, 1, source.spread, total)
        area = determinant(total) * source.height
        trace = (step[0] * total[2] - 2 * step[1] * total[1] + step[2] * total[0]) / area / 2
        area = sqrt(max(square(trace) - determinant(step) / area / source.height, 0))
        length = max(length, (trace + area) / 3, (area - trace) / 0.6)
    elif templates.has_ladder and not source.is_foreign:
        length = max(length, fabs(step[0]) / height / 2)
    return 1 / clipped(length, 1, 1e300)


cdef int take_step(
    Fit self, Source *source, const double *step, double share, bint is_own
) except -1 nogil:
    """Change all but a source's heights by a share of a step, and keep it within its bounds."""
    cdef int axis, ndim = self.templates.ndim
    cdef double reach = INFINITY, size
    if is_own:
        # The height is unconstrained outside the grid, or in a cell much wider than the source.
        reach = min(0.8 * self.cutout.grid.radius, 3 * source.fwhm)
    step, share = step + n_heights(self.templates, source), share / source.height
    for axis in range(3 if source.is_pinned else 3 - ndim, 3):
        source.position[axis] = clipped(
            source.position[axis] + share * step[axis + ndim - 3],
            max(self.least[axis], self.cutout.centre[axis] - reach),
            min(self.most[axis], self.cutout.centre[axis] + reach),
        )
    step += ndim
    if source.is_extended:
        combine(1, source.spread, share, step, source.spread)
        if source.has_sersic:
            source.sersic += share * step[3]
        # A profile wider than half the grid looks like sky. It can grow again on a wider one.
        size = eigenvalue(source.spread, 1) / square(self.cutout.grid.radius / 2.0)
        if is_own and size > 1:
            combine(1 / size, source.spread, 0, source.spread, source.spread)
    elif self.templates.has_ladder and not (source.is_foreign or source.is_pinned):
        source.steps = clipped(
            source.steps + share * step[0], self.templates.lowest, self.templates.highest
        )
    return self.templates.complete(source)


cdef int descend(Fit self, Model *model, int n_steps, double goal) except -1 nogil:
    """Take damped steps with fixed weights, and leave the equations at the best model."""
    cdef double step[MAX_UNKNOWNS]
    cdef double share = 1, length, gain = INFINITY
    cdef int part, first, iteration = 0
    cdef Model tried
    evaluate(self, model)
    find_step(self, model)
    while iteration < n_steps and min(model.promised, 3 * gain) > CONVERGED:
        if model.chi2 - 3 * model.promised > goal:
            break
        if share == 1:
            memcpy(step, self.step, sizeof(step))
        tried, length, first, iteration = model[0], share, 0, iteration + 1
        for part in range(model.n_parts):
            length = min(
                length, share * shortening(self.templates, tried.parts + part, step + first)
            )
            first += n_parameters(self.templates, tried.parts + part)
        first = 0
        for part in range(model.n_parts):
            take_step(self, tried.parts + part, step + first, length, True)
            first += n_parameters(self.templates, tried.parts + part)
        evaluate(self, &tried)
        if tried.chi2 < model.chi2:
            gain, model[0], share = model.chi2 - tried.chi2, tried, 1
            find_step(self, model)
        else:
            share /= 3
            if share < 0.1:
                break
    if share < 1:
        evaluate(self, model)
    return 0
