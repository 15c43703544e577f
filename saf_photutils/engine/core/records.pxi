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
    double plateau  # the radius of its saturated top
    bint is_fixed  # whether that top is too wide for the template, so that no fit changes it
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


cdef struct Marked:
    # A bad pixel.
    double pixel[3]
    double band, snr


MARKED = np.dtype([("pixel", float, 3), ("band", float), ("snr", float)])


cdef object marked_pixels(const Buffer *marked, int count):
    found = (<char *>marked.memory)[: count * sizeof(Marked)] if count else b""
    return np.frombuffer(found, MARKED)


cdef int mark_pixel(Buffer *marked, int count, int band, const int *at, double snr) except -1 nogil:
    """Add a pixel to a list of some length, and return the new length."""
    cdef Marked *out = <Marked *>reserve(marked, (count + 1) * sizeof(Marked)) + count
    out.pixel[0], out.pixel[1], out.pixel[2], out.band, out.snr = at[0], at[1], at[2], band, snr
    return count + 1
