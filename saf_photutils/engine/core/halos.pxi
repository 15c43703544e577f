# The template error of one source, measured on its own residual.
#
# A saturated or resolved source leaves a circularly symmetric residual, and a companion does not.
# Such a residual is fitted with a radial profile, the "halo", which is subtracted with the source.
# The scatter about the halo becomes that source's excess variance.

cdef struct Rings:
    # The residual around a source, and a radial profile that is linear between knots. A "ring" is
    # the pixels around one knot's radius. The outermost ring measures the sky.
    int count, n_knots
    float *places  # each pixel's radius, as a fractional knot index
    float *values
    float *variances  # from error maps and photons
    double weights[N_KNOTS]  # the number of pixels in each ring, shared linearly between knots
    double profile[N_KNOTS]
    double scatter[N_KNOTS]  # the clipped mean absolute deviation from the profile


cdef double curvature_misfit(Field field, const Fit *fit, double variance) except? -1 nogil:
    """Return √χ² of the second derivatives of the matched-filtered residual at a fitted source.

    `variance` is the local variance over the spectrum's.
    """
    cdef const Guess *guess = &fit.members[0].guess
    cdef Rung *rung = field.library.rung(guess.rung)
    cdef double values[MAX_SHIFTS]
    if fit.curvature >= 0:
        return sqrt(fit.curvature / variance)
    filter_around(field.canvas, &rung.matched, guess.anchor, &field.cutout, values)
    return sqrt(curvature_chi2(field.library, rung, values) / variance)


cdef int collect_rings(
    Field field, const Guess *guess, double widths, Rings *rings
) except -1 nogil:
    """Collect the residual around a source, out to the first knot beyond `widths` FWHM.

    That last ring measures the sky. The pixels are from the band in which the source peaks highest.
    """
    cdef int z, y, x, knot, band = 0
    cdef double pixel[3]
    cdef double place
    rings.n_knots = <int>clipped(field.knot_place(widths) + 2, 3, N_KNOTS)
    cdef double fwhm = apparent_fwhm(guess), reach = fwhm * field.knot_radius(rings.n_knots)
    cdef Box box = field.canvas.box(guess.anchor, nearest(reach * field.elongation(&guess.extent)))
    cdef double peak = 0
    for x in range(field.canvas.n_bands):
        place = field.library.peaks[x] * field.library.tint(guess.tints, x)
        if fabs(place) > peak:
            peak, band = fabs(place), x
    # Only the pixels on the canvas need room: the rings of a very bright source reach far beyond.
    cdef ptrdiff_t size = 1
    for x in range(3):
        size *= max(box.upper[x] - box.lower[x], 1)
    rings.places = <float *>reserve(&field.weights, 3 * size * sizeof(float))
    rings.values, rings.variances = rings.places + size, rings.places + 2 * size
    rings.count = 0
    memset(rings.weights, 0, sizeof(rings.weights))
    for z in range(box.lower[0], box.upper[0]):
        for y in range(box.lower[1], box.upper[1]):
            for x in range(box.lower[2], box.upper[2]):
                pixel[0], pixel[1], pixel[2] = z, y, x
                place = field.isophote(&guess.extent, pixel, guess.position)
                if not place < reach or (
                    field.canvas.has_gaps and field.canvas.missing[band, z, y, x]
                ):
                    continue
                place = clipped(field.knot_place(place / fwhm), 0, rings.n_knots - 1.001)
                rings.places[rings.count] = place
                rings.values[rings.count] = field.canvas.residual[band, z, y, x]
                rings.variances[rings.count] = (
                    field.canvas.excess[band, z, y, x] if field.canvas.has_excess else 0
                )
                knot = <int>place
                rings.weights[knot] += knot + 1 - place
                rings.weights[knot + 1] += place - knot
                rings.count += 1
    return 0


cdef inline double between(const double *knots, float place) noexcept nogil:
    cdef int knot = <int>place
    return knots[knot] + (place - knot) * (knots[knot + 1] - knots[knot])


cdef inline void share_out(double *knots, float place, double value) noexcept nogil:
    cdef int knot = <int>place
    knots[knot] += (knot + 1 - place) * value
    knots[knot + 1] += (place - knot) * value


cdef void fit_rings(Rings *rings) noexcept nogil:
    """Fit the radial profile and each ring's mean absolute deviation, clipping at twice that."""
    cdef double shifts[N_KNOTS]
    cdef double sizes[N_KNOTS]
    cdef int sweep, i
    cdef double left, limit
    memset(rings.profile, 0, sizeof(rings.profile))
    for sweep in range(5):
        memset(shifts, 0, sizeof(shifts))
        memset(sizes, 0, sizeof(sizes))
        for i in range(rings.count):
            left = rings.values[i] - between(rings.profile, rings.places[i])
            if sweep > 1:
                limit = 2 * between(rings.scatter, rings.places[i])
                left = clipped(left, -limit, limit)
            share_out(shifts, rings.places[i], left)
            share_out(sizes, rings.places[i], fabs(left))
        for i in range(rings.n_knots):
            rings.profile[i] += shifts[i] / max(rings.weights[i], 1e-9)
            rings.scatter[i] = sizes[i] / max(rings.weights[i], 1e-9)
    # If the outer rings lie beyond the image, the last ring with data measures the sky.
    while rings.n_knots > 2 and rings.weights[rings.n_knots - 1] < 2:
        rings.n_knots -= 1


cdef void mean_variances(const Rings *rings, double *photons) noexcept nogil:
    """Give each ring's mean variance from error maps and photons."""
    cdef int i
    memset(photons, 0, N_KNOTS * sizeof(double))
    for i in range(rings.count):
        share_out(photons, rings.places[i], rings.variances[i])
    for i in range(N_KNOTS):
        photons[i] /= max(rings.weights[i], 1e-9)


cdef int measure_scatter(Field field, int index) except -1 nogil:
    """Set `scatter` of an extended or a foreign source to the rms residual on each isophote.

    That excludes the noise. It is at least `profile_error` times the model's brightness, and at
    most that brightness, since a larger residual belongs to other sources.
    """
    cdef Source *source = field.sources + index
    cdef const Guess *guess = &source.guess
    cdef Rings rings
    cdef double light[N_KNOTS]
    cdef double photons[N_KNOTS]
    cdef double core[3]
    cdef double noise = field.library.rung(guess.rung).matched.noise, variance, misfit
    cdef double roughness, lumps = 0, total = 1e-300
    cdef int i, last = 0
    if is_extended(guess):
        local_core(field.library, guess, 0, core)
    for i in range(N_KNOTS):
        if is_extended(guess):
            light[i] = fabs(guess.height) * light_at(
                &field.library.mixtures, core, &guess.extent,
                apparent_fwhm(guess) * field.knot_radius(i),
            )
        else:
            light[i] = fabs(guess.height) * exp(-2.77 * square(field.knot_radius(i)))
        source.scatter[i] = field.tuning.profile_error * light[i]
        # Real wings reach beyond the model's, so the upper limit falls no faster than r⁻⁴.
        light[i] = max(light[i], 0.2 * fabs(guess.height) / (1 + square(field.knot_radius(i))) ** 2)
        last = i if light[i] > noise else last
    if last < 3:
        return 0
    collect_rings(field, guess, field.knot_radius(last), &rings)
    fit_rings(&rings)
    mean_variances(&rings, photons)
    last = rings.n_knots - 1
    for i in range(last):
        variance = square(1.43 * rings.scatter[last]) + photons[i]
        roughness = max(square(1.43 * rings.scatter[i]) - 2 * variance, 0)
        misfit = roughness + max(
            square(rings.profile[i] - rings.profile[last])
            - 9 * variance / clipped(rings.weights[i], 1e-9, 9), 0,
        )
        source.scatter[i] = max(source.scatter[i], min(sqrt(misfit), light[i]))
        if field.knot_radius(i) < 0.5:
            lumps += rings.weights[i] * roughness
            total += rings.weights[i] * square(light[i])
    # Clumps in the core imply the same fractional scatter farther out, where they could be fitted
    # as sources. The factor of 2 allows for the half that the fit of the core has absorbed.
    lumps = 2 * min(sqrt(lumps / total), 0.3) if is_extended(guess) else 0
    for i in range(last):
        source.scatter[i] = max(source.scatter[i], lumps * light[i])
    return 0


cdef bint is_round(Field field, const Rings *rings) noexcept nogil:
    """Return whether the radial profile removes `round_share` of the χ² about a constant sky."""
    cdef int i
    cdef double before = 0, after = 0, sky = rings.profile[rings.n_knots - 1]
    for i in range(rings.count):
        before += square(rings.values[i] - sky)
        after += square(rings.values[i] - between(rings.profile, rings.places[i]))
    return after < (1 - field.tuning.round_share) * before


cdef int fit_halo(Field field, int index, double misfit, const Radial *former) except -1 nogil:
    """Fit and subtract a source's halo, if it is saturated or has a significant, round residual.

    `misfit` is the significance of that residual in σ. `former` is the previous halo, which the
    caller has added back to the residual.
    """
    cdef Source *source = field.sources + index
    cdef Radial *halo = &source.halo
    cdef Rings rings
    cdef double photons[N_KNOTS]
    cdef double top = source.plateau / source.guess.fwhm, change = 0, noise, deviation = 0
    cdef double lumps = 0
    cdef double share = field.tuning.saturated_error if top > 0 else field.tuning.halo_error
    cdef int i, last, calmest
    cdef bint has_halo = top > 0 or misfit > field.tuning.halo_misfit * (
        0.5 if former.n_knots else 1
    )
    if has_halo and top == 0:
        collect_rings(field, &source.guess, field.tuning.round_radius, &rings)
        fit_rings(&rings)
        has_halo = is_round(field, &rings)
    if not has_halo and former.n_knots == 0:
        return 0
    memset(halo, 0, sizeof(Radial))
    memset(source.scatter, 0, sizeof(source.scatter))
    if has_halo:
        # Wings that fall as r⁻³ reach the noise at a radius proportional to misfit^(1/3).
        collect_rings(field, &source.guess, 2 * top + 2 * exp(log(max(misfit, 4)) / 3), &rings)
        fit_rings(&rings)
        mean_variances(&rings, photons)
        # The halo ends at the profile's minimum, since a rise beyond that is from other sources.
        last = rings.n_knots - 1
        for i in range(last - 1, <int>field.knot_place(top + field.tuning.round_radius), -1):
            if (rings.profile[i] - rings.profile[last]) * source.guess.height < 0:
                last = i
        # It also ends where the scatter rises again, as in a crowd or in an image with no noise.
        calmest = <int>field.knot_place(top + field.tuning.round_radius)
        for i in range(calmest + 1, last + 1):
            if rings.scatter[i] < rings.scatter[calmest]:
                calmest = i
            elif rings.scatter[i] > field.tuning.halo_rise * (rings.scatter[calmest] + 0.3):
                last = calmest
                break
        halo.centre, halo.fwhm, halo.n_knots = source.guess.position, source.guess.fwhm, last + 1
        # A source wider than every template is resolved, so allow for substructure in it.
        if field.library.lowest < field.library.highest <= source.guess.steps:
            lumps = field.tuning.substructure * fabs(source.guess.height)
        for i in range(last - 1, -1, -1):
            halo.values[i] = (
                rings.profile[i] - rings.profile[last]
                if rings.weights[i] > 1e-3
                else halo.values[i + 1]
            )
            # 1.43 turns the clipped mean absolute deviation into σ. Only variance above twice the
            # noise's counts, to allow for chance.
            noise = square(1.43 * rings.scatter[last]) + photons[i]
            deviation = max(
                deviation,
                sqrt(
                    max(square(1.43 * rings.scatter[i]) - 2 * noise, 0)
                    + square(share * halo.values[i])
                    + square(lumps / (1 + square(field.knot_radius(i))))
                ),
            )
            source.scatter[i] = deviation
    for i in range(N_KNOTS):
        change = max(change, fabs(halo.values[i] - former.values[i]) * min(0.2 * (i + 1), 1))
    field.draw_radial(halo, 1, NULL)
    field.update_error(index, True)
    return field.announce(index, change)
