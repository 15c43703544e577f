# The alternative to one extended source: two sources, which are points or round extended ones.

cdef int start_pair(Field field, const Guess *guess, double half, Model *pair) except -1 nogil:
    """Initialise `pair` as two points at ±`half` pixels along an extended source's major axis."""
    cdef double axis[3]
    cdef double major[3]
    cdef int part, i
    minor_projection(guess.extent.spread, axis)
    major[1], major[2] = sqrt(max(axis[2], 0)), copysign(sqrt(max(axis[0], 0)), -axis[1])
    start_model(guess, 3, pair)
    pair.parts[1], pair.n_parts = pair.parts[0], 2
    for part in range(2):
        for i in range(1, 3):
            pair.parts[part].position[i] = clipped(
                guess.position[i] + (2 * part - 1) * half * major[i], field.canvas.least[i],
                field.canvas.most[i],
            )
        field.library.place(pair.parts + part, True)
    return 0


cdef int fit_pair(
    Field field, const Trial *trial, const Guess *guess, double goal, Model *pair
) except -1 nogil:
    """Fit two points, and give up if χ² is unlikely to fall below `goal`.

    They start at the trial's two sources if it has two, and otherwise at ±1σ along the major axis
    of the extended source `guess`.
    """
    cdef double half = sqrt(max(eigenvalue(guess.extent.spread, 1), 0))
    cdef int part
    start_pair(field, guess, clipped(half, 0.2 * guess.fwhm, guess.fwhm), pair)
    for part in range(2 if trial.n_own == 2 else 0):
        pair.parts[part] = trial.fit.members[part].guess
        memset(&pair.parts[part].extent, 0, sizeof(Extent))
    return descend(field, trial, pair, goal)


cdef double third_gain(Field field, const Trial *trial, const Model *pair) except? -1 nogil:
    """Return the greatest Δχ² of a third point, on a 7 x 7 grid within ±2 FWHM of the source."""
    cdef double normal[7 * 7]
    cdef double gradient[7]
    cdef double scratch[7]
    cdef double best = 0
    cdef int node, axis
    cdef Guess third = pair.parts[0]
    for node in range(2):
        sum_planes(field, trial, pair.parts + node, 3, column_of(trial, 3 * node))
    finish_columns(trial, trial.columns, 6)
    for node in range(7 * 7):
        for axis in range(1, 3):
            third.position[axis] = clipped(
                trial.fit.members[0].guess.position[axis]
                + 0.65 * third.fwhm * ((node // 7 if axis == 1 else node % 7) - 3),
                field.canvas.least[axis], field.canvas.most[axis],
            )
        field.library.place(&third, True)
        sum_planes(field, trial, &third, 1, column_of(trial, 6))
        finish_columns(trial, column_of(trial, 6), 1)
        fill_normal(trial, trial.columns, 7, normal, gradient)
        cholesky(normal, 7, scratch)
        solve_lower(normal, 7, gradient)
        best = max(best, gradient[6] if third.height > 0 else -gradient[6])
    return square(best)


cdef int is_two_blobs(
    Field field, const Trial *trial, const Model *extended, Model *pair
) except -1 nogil:
    """Return whether two resolved round sources fit better than one elongated source.

    Each is as wide as the minor axis of `extended`. Their fit is written to `pair`.
    """
    cdef const Guess *guess = &extended.parts[0]
    cdef double minor = max(eigenvalue(guess.extent.spread, -1), 0)
    cdef double half = sqrt(max(eigenvalue(guess.extent.spread, 1) - minor, 0))
    cdef double goal = extended.chi2 - field.tuning.split_chi2
    cdef Guess blob = guess[0]
    cdef int part
    blob.extent.spread[0], blob.extent.spread[1], blob.extent.spread[2] = minor, 0, minor
    complete_extent(field.library, &blob)
    cdef double least = field.tuning.split_distance * apparent_fwhm(&blob)
    if 2 * half < 0.7 * least or trial.fit.members[0].is_pinned:
        return False
    start_pair(field, guess, half, pair)
    for part in range(2 if blob.extent.width > 1 + field.library.least_widening else 0):
        pair.parts[part].extent = blob.extent
    descend(field, trial, pair, goal)
    return pair.chi2 < goal and (
        field.canvas.distance(pair.parts[0].position, pair.parts[1].position) > least
    )


cdef int nearest_partner(Field field, int index) except -2 nogil:
    """Return the index of the nearest fainter source that could be a part of this one, or -1."""
    cdef const Guess *guess = &field.sources[index].guess
    cdef const Source *other
    cdef int i, partner = -1
    cdef double distance, least = field.library.rung(guess.rung).blend_distance * guess.fwhm
    if is_extended(guess):
        least = field.tuning.merge_distance * apparent_fwhm(guess)
    for i in range(field.near(guess.position, least * field.elongation(&guess.extent), SUBTRACTED)):
        other = field.sources + field.neighbour(i)
        distance = field.isophote(&guess.extent, other.guess.position, guess.position)
        if (
            0 < other.guess.height / guess.height < 1 and distance < least and other.plateau == 0
            and not other.is_forced and is_extended(&other.guess) <= is_extended(guess)
        ):
            least, partner = distance, field.neighbour(i)
    return partner
