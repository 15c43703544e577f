# Calibration errors ("ripples") around a very bright source, such as an interferometer's sidelobes.
# They are measured on the negative residuals ("dips"), and added to the excess variance V.

cdef void measure_dips(const Rings *rings, double sign, double *deviations) noexcept nogil:
    """Estimate each ring's σ from its negative residuals only, which neighbours do not raise.

    For Gaussian residuals r, σ = √(2π) · mean(max(-r, 0)). `sign` is that of the source.
    """
    cdef int i
    cdef double sky = sign * rings.profile[rings.n_knots - 1], level
    memset(deviations, 0, N_KNOTS * sizeof(double))
    for i in range(rings.count):
        level = min(sky, sign * between(rings.profile, rings.places[i]))
        share_out(deviations, rings.places[i], max(level - sign * rings.values[i], 0))
    for i in range(N_KNOTS):
        deviations[i] *= sqrt(2 * M_PI) / max(rings.weights[i], 1e-9)


cdef int blame_bright_source(Field field, const Guess *peak) except -1 nogil:
    """Treat a dip near a far brighter source as calibration error, and raise V around that source.

    Companions make no dips outside the source's core. Calibration errors make as many negative
    peaks as positive ones, and the larger V lowers the S/N of both.
    """
    cdef Rings rings
    cdef double photons[N_KNOTS]
    cdef double dips[N_KNOTS]
    cdef double variance, chance, distance, deviation = 0, most = field.tuning.ripple_contrast
    cdef double contrast
    cdef const Guess *other
    cdef int i, index = -1, crowd = 0
    # Saturated stars have their own error envelope, and dips near them are errors of the model.
    if not field.library.has_halos or field.library.linear_height < INFINITY:
        return 0
    for i in range(field.near(peak.position, field.tuning.ripple_reach * peak.fwhm, SUBTRACTED)):
        other = &field.sources[field.neighbour(i)].guess
        contrast = -other.height / peak.height
        distance = field.canvas.distance(peak.position, other.position) / apparent_fwhm(other)
        # A dip in the core of a brighter source is that source's misfit, as from an unsplit pair.
        if contrast > 3 and distance < field.tuning.round_radius and (
            field.sources[field.neighbour(i)].ripples[0] == 0
        ):
            return 0
        crowd += contrast > 10
        if contrast > most:
            index, most = field.neighbour(i), contrast
    if index < 0 or crowd > field.tuning.crowd_count or field.sources[index].blames > 2:
        return 0
    cdef Source *source = field.sources + index
    distance = field.canvas.distance(peak.position, source.guess.position)
    distance /= apparent_fwhm(&source.guess)
    source.blames += 1
    collect_rings(field, &source.guess, field.tuning.ripple_reach + distance, &rings)
    fit_rings(&rings)
    mean_variances(&rings, photons)
    measure_dips(&rings, copysign(1, source.guess.height), dips)
    for i in range(rings.n_knots - 2, -1, -1):
        variance = square(1.43 * rings.scatter[rings.n_knots - 1]) + photons[i]
        # Chance moves the variance of a ring of n pixels by up to 4·FWHM / √n, either way.
        chance = 1 + 4 * source.guess.fwhm / sqrt(max(rings.weights[i], 1))
        if square(dips[i]) > chance * variance:
            deviation = max(deviation, sqrt(chance * square(dips[i]) - variance))
        if deviation == 0 and field.knot_radius(i) < field.tuning.round_radius:
            return 0
        # Dips are tried deepest first, so this one bounds the ripples, which are assumed to fall as
        # 1 / r. Any further scatter comes from neighbouring sources.
        source.ripples[i] = max(source.ripples[i], min(
            deviation, fabs(peak.height) * distance / max(field.knot_radius(i), 1) / 2
        ))
    field.update_error(index, True)
    for i in range(field.near(source.guess.position, source.error.fwhm * field.knot_radius(
        source.error.n_knots
    ), SUBTRACTED)):
        field.sources[field.neighbour(i)].is_stale = True
    return 0


cdef int pass_ripples(Field field, int first, int second) except -1 nogil:
    """Move `ripples` to the brighter of two sources, since a joint fit can swap them."""
    cdef Source *higher = field.sources + first
    cdef Source *lower = field.sources + second
    cdef int i
    if fabs(higher.guess.height) < fabs(lower.guess.height):
        higher, lower = lower, higher
    if higher.ripples[0] > 0 or lower.ripples[0] == 0:
        return 0
    for i in range(N_KNOTS):
        higher.ripples[i], lower.ripples[i] = lower.ripples[i], 0
    field.update_error(first, True)
    return field.update_error(second, True)
