# Model selection by Δχ²: whether a source is a point, two points or extended, and whether its
# colours are the SED's.
#
# The models are fitted in a `Trial` (trials.pxi). An "extent" is an extended source's profile, and
# its "cusp" runs from 0 for a Gaussian through rising Sérsic indices. A "partner" is a fainter
# neighbour that the extended model would replace too, or -1. `needed` is the Δχ² that the extended
# model must gain over a point.

cdef double needed_gain(Field field, const Guess *guess) except? -1 nogil:
    """Return the Δχ² needed to call a source extended, which is higher in crowded regions."""
    cdef double radius = field.tuning.density_radius
    cdef double density = (field.near(guess.position, radius * guess.fwhm, SUBTRACTED) - 1) / (
        M_PI * square(radius)
    )
    return field.tuning.extent_chi2 * (1 + square(square(density / field.library.blended_density)))


cdef double extent_score(Field field, const Source *source) except? -1 nogil:
    """Estimate, without a fit, the Δχ² of an extent, from the filter for extended wings."""
    cdef const Guess *guess = &source.guess
    cdef Rung *rung = field.library.with_probes(guess.rung)
    field.draw_radial(&source.halo, -1, NULL)
    cdef double wings = filter_at(field.canvas, &rung.extent, guess.anchor, &field.cutout)
    field.draw_radial(&source.halo, 1, NULL)
    cdef double variance = square(min(field.level(guess.position, guess.fwhm), 3))
    wings /= rung.extent.noise if guess.height > 0 else -rung.extent.noise
    if field.canvas.has_depth:
        variance *= field.canvas.depth[0, 0, guess.anchor[1], guess.anchor[2]]
    if field.canvas.has_excess:
        variance += 0.3 * rung.extent.sensitivity * max(
            field.canvas.excess[0, 0, guess.anchor[1], guess.anchor[2]], 0
        )
    # Discount the signal of a widening below `least_widening`, which scales with the point's S/N.
    wings -= 0.3 * field.library.least_widening * fabs(guess.height) / rung.matched.noise
    return square(max(wings, 0)) / variance


cdef inline int level_for(Field field, const Guess *guess) noexcept nogil:
    """Return the index of the smallest grid of cells that holds a source and some sky."""
    cdef int level = 0
    cdef double radius = 1.5 * guess.fwhm
    if is_extended(guess):
        radius += 3 * sqrt(max(eigenvalue(guess.extent.spread, 1), 0))
    while level + 1 < field.library.n_levels and field.library.radii[level] < radius:
        level += 1
    return level if is_extended(guess) else 0


cdef int fit_extent(Field field, const Trial *trial, Model *model, double goal) except -1 nogil:
    """Fit an extended model: a Gaussian, or a Sérsic profile if that gains `cusp_chi2` more."""
    cdef Model other
    cdef Guess *guess = model.parts
    cdef double wanted = field.tuning.cusp_chi2
    cdef bint has_cusp = guess.extent.cusp > 0
    model.n_planes = ALL_PLANES if has_cusp else GAUSSIAN_PLANES
    complete_extent(field.library, guess)
    descend(field, trial, model, goal)
    if not model.chi2 < goal or (has_cusp and square(guess.extent.cusp * guess.height) > (
        2 * wanted * model.covariance[ALL_PLANES * ALL_PLANES - 1]
    )):
        return 0
    start_model(guess, GAUSSIAN_PLANES if has_cusp else ALL_PLANES, &other)
    # Any cusp above 0 keeps the covariance non-negative, as the Sérsic profile's Gaussians need.
    other.parts[0].extent.cusp = 0 if has_cusp else 1e-3
    complete_extent(field.library, other.parts)
    descend(field, trial, &other, INFINITY if has_cusp else model.chi2 - wanted)
    if other.chi2 < model.chi2 + (wanted if has_cusp else -wanted):
        model[0] = other
    return 0


cdef struct Verdict:
    Model extended
    Model point
    double gain  # χ² of the point - χ² of the extended model
    double misfit  # the `pattern_misfit` of the extended model


cdef int compare_shapes(
    Field field, int index, int partner, const Guess *start, double needed, Trial *trial,
    Verdict *out,
) except -1 nogil:
    """Fit a point and an extended model to an open trial, and write both to `out`.

    If the extended model outgrows the cells, the trial is opened again on a wider grid.
    """
    cdef int level = level_for(field, &field.sources[index].guess)
    cdef const Guess *guess = &out.extended.parts[0]
    cdef double goal = INFINITY
    start_model(start, GAUSSIAN_PLANES, &out.extended)
    start_model(start, 3, &out.point)
    out.gain, out.misfit = 0, 0
    if not is_extended(start):
        out.point.n_planes = 1
        descend(field, trial, &out.point, -INFINITY)
        goal = out.point.chi2 - needed
        out.point.n_planes = 3
    while True:
        fit_extent(field, trial, &out.extended, goal)
        if not out.extended.chi2 < goal:
            return 0
        if level_for(field, guess) <= level:
            break
        level, goal = level_for(field, guess), INFINITY
        open_trial(field, index, partner, level, False, trial)
    descend(field, trial, &out.point, out.extended.chi2 + 2 * needed + 0.5 * (
        own_product(trial, trial.grid.residual, trial.grid.residual) - out.extended.chi2
    ))
    out.point.chi2 = min(
        out.point.chi2, own_product(trial, trial.grid.residual, trial.grid.residual)
    )
    out.gain = out.point.chi2 - out.extended.chi2
    if out.gain > needed:
        out.misfit = pattern_misfit(field, trial, &out.extended)
    return 0


cdef inline bint is_sky(const Trial *trial, const Guess *guess) noexcept nogil:
    """Return whether a profile is too wide to tell from the sky, as on a step or a ridge."""
    return share_of_cells(trial, guess) > 0.95


cdef int prefers_extent(
    Field field, const Trial *trial, const Verdict *verdict, double needed
) except -1 nogil:
    """Return whether the extended model fits significantly better than one point and than two."""
    cdef const Guess *guess = &verdict.extended.parts[0]
    cdef const Guess *former = &trial.fit.members[0].guess
    cdef double left = max(verdict.misfit - 2 * N_PATTERNS, 0)
    cdef double margin = field.library.pair_margin + field.library.misfit_margin * left
    cdef Model pair
    if not (
        verdict.gain > needed + field.library.misfit_margin * left
        and guess.extent.width > 1 + field.library.least_widening
        and not is_sky(trial, guess)
    ):
        return False
    if guess.extent.width > 3 * guess.extent.elongation or trial.fit.members[0].is_pinned:
        return True
    margin -= 2 * is_extended(former)
    fit_pair(field, trial, guess, verdict.extended.chi2 + margin, &pair)
    if field.library.pair_margin > 0 and verdict.extended.chi2 + margin < pair.chi2 < INFINITY:
        # In a star field, the residual of a pair is often a third star, so credit the pair with it.
        pair.chi2 -= max(third_gain(field, trial, &pair) - field.tuning.third_chi2, 0)
    return pair.chi2 > verdict.extended.chi2 + margin


cdef int leaves_point(Field field, const Trial *trial, const Model *model) except -1 nogil:
    """Return whether the extended fit has drifted to other light, and left the point unfitted."""
    cdef Model both = model[0]
    cdef double normal[4]
    cdef double gradient[2]
    both.parts[1], both.n_parts, both.n_planes = trial.fit.members[0].guess, 2, 1
    if field.canvas.distance(both.parts[0].position, both.parts[1].position) < (
        field.tuning.extent_drift * both.parts[1].fwhm
    ):
        return False
    evaluate_model(field, trial, &both, normal, gradient)
    return model.chi2 - both.chi2 > field.tuning.extent_chi2


cdef int adopt(Field field, int index, Trial *trial, const Guess *guess) except -1 nogil:
    """Give a source the shape and colours of `guess`, adjust its neighbours, drop any partner."""
    cdef Source *source = field.sources + index
    cdef bint is_news = is_extended(guess) != is_extended(&source.guess)
    cdef int i
    source.judged_level = 0
    move_neighbours(field, trial, guess)
    for i in range(1, trial.n_own):
        field.remove(trial.fit.members[i].index)
    if is_news or is_extended(guess):
        field.draw_radial(&source.halo, -1, NULL)
        source.halo.n_knots = 0
        memset(source.scatter, 0, sizeof(source.scatter))
    field.move(index, guess)
    if is_extended(guess) or field.library.is_foreign:
        measure_scatter(field, index)
    field.update_error(index, True)
    if field.library.is_foreign:
        source.first_fit = source.guess.position
    if is_news:
        source.first_fit, source.visits = source.guess.position, 0
        field.announce(index, fabs(guess.height), True)
    source.is_stale = not is_extended(guess) and not field.library.is_foreign
    return 0


cdef int split(Field field, int index, Trial *trial, const Model *pair) except -1 nogil:
    """Replace a source with the two of `pair`. This invalidates pointers to sources."""
    cdef int fainter = fabs(pair.parts[1].height) < fabs(pair.parts[0].height)
    sum_planes(field, trial, pair.parts + fainter, 1, trial.columns)
    finish_columns(trial, trial.columns, 1)
    add_light(&trial.grid, trial.columns, -pair.parts[fainter].height)
    adopt(field, index, trial, pair.parts + 1 - fainter)
    cdef int other = field.enter(pair.parts + fainter)
    field.sources[index].reshapes += 1
    field.sources[index].needs_shape = field.sources[other].is_stale = True
    field.sources[other].reshapes = field.sources[index].reshapes
    field.sources[other].least_snr = field.sources[index].least_snr
    field.sources[other].snr = field.strength(other)
    return 0


cdef int try_merging(Field field, int index) except -1 nogil:
    """Merge a neighbour into an extended source if that costs little χ². Return whether it did."""
    cdef int partner = nearest_partner(field, index)
    cdef double normal[4]
    cdef double gradient[2]
    cdef Trial trial
    cdef Model both, alone
    if partner < 0:
        return False
    open_trial(field, index, partner, level_for(field, &field.sources[index].guess), False, &trial)
    if trial.n_own < 2:
        return False
    both.parts[0], both.parts[1] = trial.fit.members[0].guess, trial.fit.members[1].guess
    both.n_parts, both.n_planes = 2, 1
    evaluate_model(field, &trial, &both, normal, gradient)
    cdef double goal = both.chi2 + field.tuning.merge_chi2
    if is_extended(both.parts + 1):
        goal += field.tuning.extent_chi2
    start_model(both.parts, GAUSSIAN_PLANES, &alone)
    fit_extent(field, &trial, &alone, goal)
    if not alone.chi2 < goal or is_sky(&trial, alone.parts):
        return False
    if is_two_blobs(field, &trial, &alone, &both):
        return False
    adopt(field, index, &trial, alone.parts)
    field.sources[index].needs_shape = True
    return True


cdef int try_extent(
    Field field, int index, int partner, const Guess *start, double needed, Trial *trial
) except -1 nogil:
    """Make a point extended, with any partner, if the data prefers that. Return whether it did."""
    cdef Verdict verdict
    cdef Model pair
    compare_shapes(field, index, partner, start, needed, trial, &verdict)
    if not prefers_extent(field, trial, &verdict, needed):
        return False
    if trial.n_own == 1 and leaves_point(field, trial, &verdict.extended):
        return False
    if is_two_blobs(field, trial, &verdict.extended, &pair):
        if trial.n_own == 1:
            split(field, index, trial, &pair)
        return trial.n_own == 1
    adopt(field, index, trial, verdict.extended.parts)
    return True


cdef int is_undisturbed(Field field, const Source *source, const Trial *trial) except -1 nogil:
    """Return whether an extended source's fit and noise are as they were at its last comparison."""
    cdef Model model
    cdef double level = field.level(source.guess.position, source.guess.fwhm)
    if not fabs(level - source.judged_level) < 0.2 * level or field.library.has_colours:
        return False
    start_model(&source.guess, ALL_PLANES if source.guess.extent.cusp > 0 else GAUSSIAN_PLANES,
                &model)
    descend(field, trial, &model, -INFINITY)
    return model.promised < 1 and (
        square(model.parts[0].height - source.guess.height) < model.covariance[0]
    )


cdef int refit_extent(Field field, int index) except -1 nogil:
    """Refit an extended source, which may become a point or two. Return if it changed notably."""
    cdef Source *source = field.sources + index
    cdef Guess start = source.guess
    cdef Trial trial
    cdef Verdict verdict
    cdef Model pair
    cdef double needed = needed_gain(field, &start) * square(field.tuning.kept_share)
    open_trial(field, index, -1, level_for(field, &start), False, &trial)
    if is_undisturbed(field, source, &trial):
        return False
    if field.library.has_colours:
        choose_colours(field, &trial, &start)
        trial.fit.members[0].guess.height = start.height
    compare_shapes(field, index, -1, &start, needed, &trial, &verdict)
    if not prefers_extent(field, &trial, &verdict, needed):
        if not verdict.point.parts[0].height * start.height > 0:
            verdict.point.parts[0].height = 1e-3 * start.height
        adopt(field, index, &trial, verdict.point.parts)
        source.reshapes += 2
        return True
    if is_two_blobs(field, &trial, &verdict.extended, &pair):
        split(field, index, &trial, &pair)
        return True
    cdef double change = field.separation(verdict.extended.parts, &source.guess)
    adopt(field, index, &trial, verdict.extended.parts)
    source.snr = fabs(source.guess.height) / sqrt(verdict.extended.covariance[0])
    source.judged_level = field.level(source.guess.position, source.guess.fwhm)
    # Each change costs a round of the search, so the threshold rises as reshapes².
    change /= max(square(source.reshapes), 1)
    return change > field.library.rung(start.rung).matched.noise * trial.fit.level


cdef int reshape(Field field, int index, bint may_extend) except -1 nogil:
    """Choose a source's colours and its shape. Return whether that changed the residual notably."""
    cdef Source *source = field.sources + index
    cdef Guess start = source.guess
    cdef Trial trial
    cdef int partner = -1
    cdef bint is_wide = False, has_changed = False
    cdef double needed = field.tuning.extent_chi2, score
    if is_extended(&start):
        has_changed = refit_extent(field, index)
        # Points that were fitted to the wings of the previous shape may no longer be needed.
        while is_extended(&field.sources[index].guess) and try_merging(field, index):
            has_changed = True
        return has_changed
    # A high `least_snr` marks a source of the unsought sign. It gets no row, so it stays a point.
    may_extend &= not source.is_forced and source.least_snr < field.tuning.resolved_snr
    if may_extend and field.library.has_shapes:
        score = extent_score(field, source) / field.tuning.score_share
        if field.library.pair_margin < 0 or score > needed:
            partner = nearest_partner(field, index)
        if partner >= 0 or score > needed:
            needed = needed_gain(field, &start)
            is_wide = score > needed
            if not is_wide and square(source.snr) < 2 * needed:
                partner = -1
    if is_wide or field.library.has_colours:
        open_trial(field, index, -1, 0, False, &trial)
    if field.library.has_colours:
        choose_colours(field, &trial, &start)
        if start.tints or source.guess.tints:
            has_changed = field.separation(&start, &source.guess) > (
                field.library.rung(start.rung).matched.noise * trial.fit.level
            )
        if has_changed or field.library.is_foreign:
            adopt(field, index, &trial, &start)
            # Test the shape later, once the position has been refitted with the new colours.
            source.needs_shape = True
            return has_changed
    if not (is_wide and try_extent(field, index, -1, &start, needed, &trial)):
        if partner < 0 or not (is_wide or field.library.pair_margin < 0):
            return False
        open_trial(field, index, partner, 0, False, &trial)
        if not try_extent(field, index, partner, &start, needed, &trial):
            return False
    # The extended model's photon noise has changed the weights.
    if field.canvas.has_excess and is_extended(&field.sources[index].guess):
        refit_extent(field, index)
    return True


cdef int try_colours(
    Field field, const Guess *start, double least_snr, const bint *allows
) except -1 nogil:
    """Try a point with a free height in each band as a new source. Return whether it was kept.

    `allows[0]` and `allows[1]` say whether its strongest band may be negative, and positive.
    """
    cdef Trial trial
    cdef Colours colours
    cdef Model model
    cdef Guess guess = start[0]
    if field.clearance(guess.position, guess.fwhm, SUBTRACTED) < field.tuning.unresolved_distance:
        return False
    cdef int index = field.append(&guess, SUBTRACTED)
    open_trial(field, index, -1, 0, False, &trial)
    fit_colours(field, &trial, &guess, 0, &colours)
    cdef double sign = strongest_light(field, &colours)
    fit_colours(field, &trial, &guess, sign, &colours)
    if not (allows[sign > 0] and colours.chi2 > chance_chi2(field, least_snr + 1)):
        field.sources[index].state = REJECTED
        return False
    take_colours(field, &colours, &guess)
    trial.fit.members[0].guess.height = guess.height
    start_model(&guess, 3, &model)
    descend(field, &trial, &model, INFINITY)
    if model.chi2 < INFINITY:
        guess = model.parts[0]
        fit_colours(field, &trial, &guess, sign, &colours)
        take_colours(field, &colours, &guess)
    adopt(field, index, &trial, &guess)
    field.sources[index].first_fit = guess.position
    field.sources[index].least_snr = field.tuning.kept_share * least_snr
    field.sources[index].is_stale = True
    return True


cdef int try_wide(Field field, Sweep sweep, const Guess *peak, double least_snr) except -1 nogil:
    """Try a peak that is too weak as a point as an extended source. Return whether it was kept.

    A large source raises the measured noise level around it, which lowers the S/N of its own peak.
    """
    cdef Trial trial
    cdef Guess guess = peak[0]
    if not filter_at(field.canvas, &sweep.kernel, guess.anchor, &field.cutout) / guess.height > 0.7:
        return False
    if field.clearance(guess.position, guess.fwhm, SUBTRACTED) < field.tuning.unresolved_distance:
        return False
    guess.height *= 1e-9
    cdef int index = field.append(&guess, SUBTRACTED)
    cdef double needed = needed_gain(field, &guess) + square(least_snr)
    open_trial(field, index, -1, 0, False, &trial)
    guess.extent.spread[0] = guess.extent.spread[2] = square(guess.fwhm) / 2
    if not try_extent(field, index, -1, &guess, needed, &trial):
        field.sources[index].state = REJECTED
        return False
    field.sources[index].least_snr = field.tuning.kept_share * least_snr
    return True


cdef int has_new_neighbours(Field field, const Source *source) except -1 nogil:
    """Return whether a neighbour was added or has changed since this source's shape was tested."""
    cdef int i
    cdef const Source *other
    cdef double reach = field.library.radii[level_for(field, &source.guess)]
    for i in range(field.near(source.guess.position, reach, SUBTRACTED)):
        other = field.sources + field.neighbour(i)
        if other != source and other.changed_at > source.shaped_at:
            return True
    return False


cdef int reshape_all(Field field, bint may_extend) except -1 nogil:
    """Reshape the sources that are new or disturbed, and return how many changed notably."""
    cdef int index, count = 0
    cdef bint has_changed
    cdef Source *source
    for index in range(field.count):
        source = field.sources + index
        if source.state != SUBTRACTED or source.plateau > 0:
            continue
        if source.reshapes < field.tuning.most_reshapes and (
            source.needs_shape or (is_extended(&source.guess) and has_new_neighbours(field, source))
        ):
            source.needs_shape = False
            has_changed = reshape(field, index, may_extend)
            source = field.sources + index
            source.reshapes += has_changed
            count += has_changed
            source.shaped_at = field.clock
            source.shaped_level = field.level(source.guess.position, source.guess.fwhm)
    return count
