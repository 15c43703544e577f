# What is kept of each source while a tile is searched.

cdef enum:
    REJECTED = 0  # remembered, so that the same peak is not tried in vain again
    SUBTRACTED = 1
    FAINT = 2  # fitted, but left in the residual


cdef struct Radial:
    # A function of the distance from a centre, linear between knots.
    double centre[3]
    double fwhm, height
    Extent extent  # of the source, whose isophotes it follows
    int tints
    float values[N_KNOTS]
    int n_knots  # 0 if there is none; it vanishes at the last


cdef struct Source:
    int state, next, cell
    Guess guess
    int visits  # since it, or a neighbour, last came or went
    bint is_stale, is_pinned, is_forced, is_weighed, is_unresolved, was_dropped
    bint needs_shape  # whether its shape and its colours are to be judged again
    int reshapes  # how often that has changed it
    int blames  # how often dips around it have had its ripples measured
    long shaped_at
    double shaped_level  # the mesh's when it was last judged
    double judged_level  # and when its present extent last beat every rival, or 0
    bint has_changed  # since its surroundings were last searched for companions
    double plateau  # the radius of a flat top, which no fit moves
    double inflation  # its error over the filter's own
    double safe_level  # if the mesh falls below this, it needs another fit
    double scanned_level  # the mesh's when its surroundings were last searched
    Radial halo  # the round part of its misfit, which is subtracted with it
    Radial error  # the deviation that its template's error adds
    float scatter[N_KNOTS]  # the part of that deviation that was measured on this source
    float ripples[N_KNOTS]  # the part that dips around it have shown, which outlasts any refit
    double snr, least_snr
    double birth[3]  # the peak that it came from
    double first_fit[3]
    double birth_snr
    long changed_at
