# Which peaks become sources, and which sources stay. Each decision is a likelihood ratio.

cdef enum:
    MAX_STEPS = 6  # Gauss-Newton steps in one fit, with fixed weights
    MAX_FITS = 4  # successive fits of one source, each with new weights or a new anchor


cdef int gather_group(
    Field field, const Guess *guess, int index, bint is_alone, Fit *fit
) except -1 nogil:
    """Set up the joint fit of a source and, unless `is_alone`, its nearest neighbours.

    Only neighbours of a similar width are included. `index` is the source's in the field, or -1 if
    it is not subtracted.
    """
    cdef double distances[MAX_MEMBERS]
    cdef double distance, ratio = field.tuning.blend_width_ratio
    cdef double farthest = field.library.rung(guess.rung).blend_distance
    cdef int i, k, other
    cdef Source *source
    cdef Member *member = fit.members
    member.guess, member.index, member.is_pinned, member.keeps_sign = guess[0], index, False, True
    if index >= 0:
        member.is_pinned = field.sources[index].is_pinned
        member.keeps_sign = not field.sources[index].is_forced
    fit.count, fit.steps_allowed = 1, MAX_STEPS
    fit.moves_neighbours, fit.is_unfinished = True, False
    fit.least_gain, fit.gain, fit.moved, fit.sky = -INFINITY, 0, 0, 0
    # A Sérsic profile's wings couple it to sources that a Gaussian of its FWHM would not reach.
    cdef double wings = min(guess.extent.cusp, 1) if is_extended(guess) else 0
    cdef double own = apparent_fwhm(guess) * (1 + wings)
    distance = farthest * (own + min(field.widest, ratio * guess.fwhm)) / 2
    distance *= field.elongation(&guess.extent) if is_extended(guess) else 1
    for i in range(0 if is_alone else field.near(guess.position, distance, SUBTRACTED)):
        other = field.neighbour(i)
        source = field.sources + other
        distance = (
            2
            * field.isophote(&guess.extent, source.guess.position, guess.position)
            / (own + source.guess.fwhm)
        )
        if (other == index or source.plateau > 0 or distance > farthest
                or not 1 / ratio < apparent_fwhm(&source.guess) / guess.fwhm < ratio):
            continue
        k = fit.count
        fit.count = min(k + 1, MAX_MEMBERS)
        while k > 1 and distances[k - 1] > distance:
            if k < MAX_MEMBERS:
                distances[k], fit.members[k] = distances[k - 1], fit.members[k - 1]
            k -= 1
        if k < MAX_MEMBERS:
            distances[k], member = distance, fit.members + k
            member.guess, member.index = source.guess, other
            member.is_pinned, member.keeps_sign = source.is_pinned, not source.is_forced
    return 0


cdef int survey_fit(Field field, Fit *fit) except -1 nogil:
    """Set `fit.seen` and `fit.level`: the gaps, the variances and the noise at the first member."""
    cdef const Guess *guess = &fit.members[0].guess
    cdef Surroundings *seen = &fit.seen
    survey(field.canvas, &field.library.rung(guess.rung).matched, guess.anchor, &field.cutout, seen)
    fit.level = field.level(guess.position, guess.fwhm) * field.library.rim_factor(seen.coverage)
    return 0


cdef int run_fit(Field field, Fit *fit) except -1 nogil:
    """Fit a group by the cheapest solver that is exact enough for it."""
    cdef const Guess *guess = &fit.members[0].guess
    cdef const Surroundings *seen = &fit.seen
    survey_fit(field, fit)
    fit.curvature = -1
    fit.is_weighed = (
        fit.count > 1 or field.library.always_weighs or guess.tints or is_extended(guess)
        or seen.coverage < 1 - field.tuning.notable_loss
        or (field.library.varying != NULL
            and warp_mismatch(field.library.varying, guess.anchor) > field.tuning.notable_warp)
        or seen.excess + seen.misfit > field.tuning.notable_excess * square(fit.level) * seen.depth
    )
    return fit_weighted(field, fit) if fit.is_weighed else fit_filtered(field, fit)


cdef double significance(Field field, Fit *fit, double wanted) except? -1 nogil:
    """Return the first member's S/N, leaving out the excess variance that it adds itself.

    That takes another fit, which is skipped if the S/N reaches `wanted` anyway. For a positive
    source in counts, the result is `poisson_snr`, without the source's own template error.
    """
    cdef Member *own = fit.members
    cdef double snr = fabs(own.guess.height) / sqrt(fit.variance)
    cdef Fit bare
    if field.canvas.is_counts and own.guess.height > 0:
        if own.index < 0 or field.sources[own.index].error.n_knots == 0:
            return poisson_snr(field, fit)
        bare = fit[0]
        bare.steps_allowed = 0
        field.draw_error(field.sources + own.index, -1)
        run_fit(field, &bare)
        field.draw_error(field.sources + own.index, 1)
        return poisson_snr(field, &bare)
    if snr >= wanted or own.index < 0 or fit.seen.excess + fit.seen.misfit == 0:
        return snr
    bare = fit[0]
    bare.steps_allowed = 0
    field.draw_own_variance(own.index, -1)
    run_fit(field, &bare)
    field.draw_own_variance(own.index, 1)
    return fabs(own.guess.height) / sqrt(min(bare.variance, fit.variance))


cdef int commit(Field field, Fit *fit, int index) except -1 nogil:
    """Apply a joint fit to the field, and return the first member's index.

    If `index` is negative, that member is added as a new source.
    """
    cdef bint needs_review[MAX_MEMBERS]
    cdef int i
    cdef const Member *member
    cdef Source *source
    cdef double change, level = fit.level * sqrt(fit.seen.depth)
    for i in range(1, fit.count):
        needs_review[i] = field.sources[fit.members[i].index].is_stale
    if index < 0:
        index = field.enter(&fit.members[0].guess)
    else:
        field.move(index, &fit.members[0].guess)
    # This fit constrains a neighbour less well than one centred on it, so skip small changes.
    if fit.moved < fit.count + field.sources[index].visits:
        return index
    for i in range(1, fit.count):
        member = fit.members + i
        source = field.sources + member.index
        change = field.separation(&member.guess, &source.guess) / (
            level * source.inflation * field.library.rung(source.guess.rung).matched.noise
        )
        if change > 0.5:
            field.move(member.index, &member.guess)
            needs_review[i] |= change > 2 + source.visits
    for i in range(1, fit.count):
        field.sources[fit.members[i].index].is_stale = needs_review[i]
        pass_ripples(field, index, fit.members[i].index)
    return index


cdef int note_fit(Field field, int index, const Fit *fit) except -1 nogil:
    """Record how a source was fitted, and fit or remove its halo according to its residual."""
    cdef Source *source = field.sources + index
    cdef Radial former = source.halo
    cdef double misfit = 0, variance = square(fit.level) * fit.seen.depth
    source.is_weighed = fit.is_weighed
    source.safe_level = 0
    if fit.seen.excess + fit.seen.misfit > 0.1 * fit.seen.depth:
        # The weights depend on the excess variance over the noise, so refit if the noise falls.
        source.safe_level = fit.level / field.tuning.notable_fall
    cdef double noise = field.library.rung(source.guess.rung).matched.noise
    source.inflation = max(1, sqrt(fit.lone_variance / variance) / noise)
    if not field.library.has_halos or (source.is_forced and source.plateau == 0):
        return 0
    cdef double snr = fabs(source.guess.height) / noise
    # The filter's ringing around a bright source can inflate the noise level, so cap that at 3.
    variance = min(variance, 9 * fit.seen.depth) + fit.seen.excess
    snr /= sqrt(variance)
    if source.plateau > 0:
        # A saturated core is masked, so its misfit cannot be measured: assume a share of the S/N.
        misfit = field.tuning.halo_error * snr
    elif snr > 2 * field.tuning.halo_misfit:
        misfit = curvature_misfit(field, fit, variance)
        if field.library.lowest < field.library.highest:
            # A fitted scale hides the misfit of the core, but not that of the wings.
            misfit = max(misfit, field.tuning.hidden_misfit * snr)
            misfit *= source.guess.steps > 0 or field.library.lowest == 0
    return fit_halo(field, index, misfit, &former)


cdef bint has_strayed(Field field, const Source *source, const Fit *fit) noexcept nogil:
    """Return whether a fit moves a source farther from `first_fit`, and beyond `halo_drift` FWHM.

    A source that the template does not fit can drift towards one side of its residual.
    """
    cdef const Guess *fitted = &fit.members[0].guess
    return field.canvas.distance(fitted.position, source.first_fit) > max(
        field.tuning.halo_drift * fitted.fwhm,
        field.canvas.distance(source.guess.position, source.first_fit),
    )


cdef int refit(Field field, int index, Fit *fit) except -1 nogil:
    """Fit a subtracted source again."""
    cdef Source *source = field.sources + index
    cdef bint has_halo = source.halo.n_knots > 0
    cdef bint is_new = source.least_snr > 0 and source.visits == 0 and source.error.n_knots > 0
    cdef int _attempt
    field.draw_radial(&source.halo, -1, NULL)
    for _attempt in range(MAX_FITS):
        # A source with a halo is fitted alone, or its neighbours would absorb its misfit.
        gather_group(field, &source.guess, index, has_halo, fit)
        if source.is_fixed:
            fit.steps_allowed = 0
        run_fit(field, fit)
        if (has_halo or field.library.is_foreign or (is_new and fit.count == 1)) and has_strayed(
            field, source, fit
        ):
            gather_group(field, &source.guess, index, True, fit)
            fit.members[0].is_pinned = True
            run_fit(field, fit)
        if fit.moved > field.tuning.settled_chi2 / 4:
            commit(field, fit, index)
        if not fit.is_unfinished:
            break
    fit.members[0].guess = source.guess
    note_fit(field, index, fit)
    # Refit later if the weights have changed: after a long step, or a halo's addition or removal.
    source.visits += 1
    source.is_stale = source.visits < 8 and (
        fit.is_unfinished or (fit.is_weighed and fit.moved > 400)
        or has_halo != (source.halo.n_knots > 0)
    )
    return 0


cdef inline bint is_dipole(const Guess *first, const Guess *second) noexcept nogil:
    return -2 < first.height / second.height < -0.5


cdef int is_outranked(Field field, int index, int twin) except -1 nogil:
    """Return whether source `index` is weaker than `twin`.

    Of a dipole, the weaker is the lobe with the higher S/N threshold: that of the sign not sought.
    """
    cdef const Source *source = field.sources + index
    cdef const Source *other = field.sources + twin
    if is_dipole(&source.guess, &other.guess) and source.least_snr != other.least_snr:
        return source.least_snr > other.least_snr
    return field.strength(index) < field.strength(twin)


cdef int review(Field field, int index, bint is_last) except -1 nogil:
    """Refit a source, and remove it if it is not needed. Return whether a source was removed.

    It is not needed if its S/N is too low, or if it is too close to its "twin", the nearest source
    within `unresolved_distance` FWHM. Of such a pair, the weaker is removed. With `is_last`, the
    misfit of a pair raises the S/N that it needs.
    """
    cdef Fit fit
    cdef Source *source = field.sources + index
    cdef Source *other
    cdef int i, twin = -1
    cdef double distance, apart = field.tuning.unresolved_distance, least = source.least_snr
    if is_extended(&source.guess):
        source.is_stale, source.needs_shape = False, True
        return 0
    refit(field, index, &fit)
    source.snr = significance(field, &fit, field.tuning.resolved_snr)
    if source.plateau > 0 or least == 0:
        return 0
    for i in range(field.near(source.guess.position, apart * field.widest, SUBTRACTED)):
        other = field.sources + field.neighbour(i)
        distance = (
            field.canvas.distance(other.guess.position, source.guess.position) - other.plateau
        )
        distance /= max(source.guess.fwhm, other.guess.fwhm)
        if apparent_fwhm(&other.guess) > field.tuning.blend_width_ratio * source.guess.fwhm:
            continue
        if other != source and not other.is_forced and distance < apart:
            apart, twin = distance, field.neighbour(i)
    source.is_unresolved = twin >= 0
    # Both halves of a degenerate pair could miss a cut that their sum passes, so ask for more S/N.
    if (
        fit.count > 1
        and fit.variance > square(field.tuning.degenerate_inflation) * fit.lone_variance
    ):
        least = max(least, field.tuning.resolved_snr)
    if source.is_unresolved and is_last:
        distance = curvature_misfit(
            field, &fit, square(fit.level) * fit.seen.depth + fit.seen.excess + fit.seen.misfit
        )
        least = max(least, source.least_snr * sqrt(max(square(distance) - 8, 1)))
    if source.snr >= least and (
        apart >= field.library.resolution or is_dipole(&source.guess, &field.sources[twin].guess)
    ):
        return 0
    if twin >= 0 and is_outranked(field, twin, index):
        source.is_stale, index = True, twin
    field.remove(index)
    return 1


cdef int was_rejected(Field field, const Guess *guess, double snr) except -1 nogil:
    """Return whether a like peak was rejected here before, and is not worth another fit.

    It is worth one if its S/N has risen by 20%. It also is if a source within 2 FWHM has changed
    since, unless it has twice been accepted and then dropped.
    """
    cdef int i, n_dropped = 0
    cdef long latest = -1
    cdef Source *other
    for i in range(field.near(guess.position, 0.4 * guess.fwhm, REJECTED)):
        other = field.sources + field.neighbour(i)
        if fabs(log(other.guess.fwhm / guess.fwhm)) < 0.3 and snr < 1.2 * other.birth_snr:
            latest, n_dropped = max(latest, other.changed_at), n_dropped + other.was_dropped
    if latest < 0 or n_dropped > 1:
        return latest >= 0
    for i in range(field.near(guess.position, 2 * guess.fwhm, SUBTRACTED)):
        if field.sources[field.neighbour(i)].changed_at > latest:
            return False
    return True


cdef int fit_new(
    Field field, const Guess *start, bint moves_neighbours, double least_gain, Fit *fit
) except -1 nogil:
    """Fit a source that is not subtracted. The field is left as it is."""
    cdef Guess guess = start[0]
    cdef int _attempt
    for _attempt in range(MAX_FITS):
        gather_group(field, &guess, -1, False, fit)
        fit.moves_neighbours, fit.least_gain = moves_neighbours, least_gain
        run_fit(field, fit)
        if not fit.is_unfinished or fit.moved == 0:
            break
        guess = fit.members[0].guess
    return 0


cdef double companion_factor(Field field, const Guess *guess) except? -1 nogil:
    """Return the factor on the S/N threshold beside another source. It falls to 1 in a crowd."""
    cdef int others = (
        field.near(guess.position, field.tuning.crowd_radius * guess.fwhm, SUBTRACTED) - 1
    )
    return 1 + (field.tuning.companion_factor - 1) * clipped(
        1 - others / field.tuning.crowd_count, 0, 1
    )


cdef int stands_alone(Field field, const Guess *guess) except -1 nogil:
    """Return whether a faint peak is far enough from other sources to be listed.

    Beside another faint peak it is a duplicate. Beside a subtracted source it needs a joint fit.
    """
    return (
        field.clearance(guess.position, guess.fwhm, SUBTRACTED) >= field.tuning.lobe_distance
        and field.clearance(guess.position, guess.fwhm, FAINT) >= field.tuning.faint_clearance
    )


cdef int try_peak(
    Field field, Sweep sweep, Guess *guess, double snr, double least_snr, bint is_faint
) except -1 nogil:
    """Fit a peak, and subtract it as a source if Δχ² >= least_snr² (more beside another source).

    `guess.height` is the peak's filtered value, and `snr` its S/N in the map. With `is_faint`, the
    peak is fitted and listed but not subtracted. Return whether the residual changed.
    """
    cdef Fit fit
    cdef int index
    cdef double coverage, depth, height = guess.height
    sweep.cover(guess.anchor, &coverage, &depth)
    cdef double level = sweep.level_at(guess.position) * sqrt(depth)
    cdef double clearance = field.clearance(guess.position, guess.fwhm, SUBTRACTED)
    cdef double least, needed = least_snr
    if is_faint:
        if not stands_alone(field, guess):
            return 0
    else:
        # Brighter sources have been subtracted since the map was made.
        guess.height = filter_at(field.canvas, &sweep.kernel, guess.anchor, &field.cutout)
        least = least_snr * field.tuning.hopeless_share
        if clearance < field.tuning.lobe_distance:
            least, needed = least * field.tuning.lobe_share, needed * companion_factor(field, guess)
        if not snr * guess.height / height > least:
            return 0
        snr = fabs(guess.height) / (sweep.kernel.noise * level)
        if was_rejected(field, guess, snr):
            return 0
        if field.tries_pixels and clearance > 1:
            if repair_hot_pixel(field, &sweep.kernel, guess, guess.height, level):
                return 1
        if height < 0 or least_snr > field.tuning.resolved_snr:
            blame_bright_source(field, guess)
    cdef Guess start = guess[0]
    start.height /= coverage
    cdef double least_gain = square(field.tuning.hopeless_share * needed)
    fit_new(
        field, &start, not is_faint,
        -INFINITY if is_faint or field.canvas.is_counts else least_gain, &fit,
    )
    cdef Guess *fitted = &fit.members[0].guess
    cdef double found = significance(field, &fit, 0) if fit.moved > 0 or is_faint else 0
    cdef bint is_source = (
        fitted.height * height > 0 and fit.seen.coverage >= field.tuning.least_coverage
    )
    if is_faint:
        # A faint source cannot be measured from its wings alone, so it must not move into a gap.
        sweep.cover(fitted.anchor, &coverage, &depth)
        if is_source and coverage >= field.tuning.least_coverage and stands_alone(field, fitted):
            index = field.append(fitted, FAINT)
            field.sources[index].snr = found
        return 0
    if field.canvas.is_counts:
        fit.gain = square(found)
    if not (
        is_source and fit.gain >= square(needed) and found >= field.tuning.kept_share * least_snr
    ):
        index = field.append(guess, REJECTED)
        field.sources[index].birth_snr = snr
        return 0
    index = commit(field, &fit, -1)
    cdef Source *source = field.sources + index
    source.birth, source.birth_snr = guess.position, snr
    source.snr, source.least_snr = found, field.tuning.kept_share * least_snr
    if field.canvas.has_excess or source.error.n_knots:
        survey(
            field.canvas, &field.library.rung(fitted.rung).matched, fitted.anchor, &field.cutout,
            &fit.seen,
        )
    # The new source's photon noise and template error may change the weights, and so the fit.
    if (
        fit.seen.excess + fit.seen.misfit
        > field.tuning.notable_excess * square(fit.level) * fit.seen.depth
        or fit.is_unfinished or (field.library.varying != NULL and not fit.is_weighed)
    ):
        refit(field, index, &fit)
    else:
        note_fit(field, index, &fit)
        source.is_stale = fit.is_weighed
    return 1
