# The state of each source, and the list of bad pixels, while a tile is searched.

cdef enum:
    REJECTED = 0  # a failed or dropped peak, kept so that it is not tried again
    SUBTRACTED = 1
    FAINT = 2  # fitted, but left in the residual


cdef struct Radial:
    # A radial profile, linear between knots whose radii are `Field.knot_radius` times `fwhm`.
    double centre[3]
    double fwhm, height
    Extent extent  # of the source, whose isophotes it follows
    int tints  # the source's colours, as in `Guess`
    float values[N_KNOTS]
    int n_knots  # 0 for no profile; the value at the last knot is 0


cdef struct Source:
    int state, next, cell  # `next` links the sources in one cell of the spatial index
    Guess guess
    int visits  # refits since this source, or a neighbour, was last added or removed
    # Stale: needs a refit. Pinned: its position and scale are fixed. Forced: at a position that the
    # user gave. Weighed: its last fit was a weighted one. Unresolved: another source is within
    # `unresolved_distance`.
    bint is_stale, is_pinned, is_forced, is_weighed, is_unresolved, was_dropped
    bint needs_shape  # whether its shape and colours must be tested again
    int reshapes  # how often those tests have changed it
    int blames  # how often a nearby negative peak has triggered a measurement of `ripples`
    long shaped_at  # `Field.clock` at the last test of its shape
    double shaped_level  # the noise level at that test
    double judged_level  # the noise level when its extended model last beat the others, or 0
    bint has_changed  # since its surroundings were last searched for companions
    double plateau  # the radius of its saturated core, or 0
    bint is_fixed  # whether that core is too wide for the template, so that it is never refitted
    double inflation  # its height's error over the matched filter's, at least 1
    double safe_level  # it needs a refit if the noise level falls below this
    double scanned_level  # the noise level at the last search for companions
    Radial halo  # the radial profile of its residual, which is subtracted with it
    Radial error  # the standard deviation per pixel that template error adds
    float scatter[N_KNOTS]  # a floor on that error, measured on this source's residual
    float ripples[N_KNOTS]  # another floor, from calibration errors (ripples.pxi); refits keep it
    double snr, least_snr  # it is dropped if `snr` falls below `least_snr`
    double birth[3]  # the position of the peak that it came from
    double first_fit[3]
    double birth_snr
    long changed_at  # `Field.clock` at its last significant change


cdef struct Marked:
    # A bad pixel.
    double pixel[3]
    double band, snr


MARKED = np.dtype([("pixel", float, 3), ("band", float), ("snr", float)])


cdef object marked_pixels(const Buffer *marked, int count):
    found = (<char *>marked.memory)[: count * sizeof(Marked)] if count else b""
    return np.frombuffer(found, MARKED)


cdef int mark_pixel(Buffer *marked, int count, int band, const int *at, double snr) except -1 nogil:
    """Append a bad pixel to a list of length `count`, and return the new length."""
    cdef Marked *out = <Marked *>reserve(marked, (count + 1) * sizeof(Marked)) + count
    out.pixel[0], out.pixel[1], out.pixel[2], out.band, out.snr = at[0], at[1], at[2], band, snr
    return count + 1
