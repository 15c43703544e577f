# The table of sources that is exchanged with Python, and the subtraction of such a table.

cdef struct Listed:
    double position[3]
    double height, steps, fwhm, snr, plateau, has_halo, is_faint, index, has_colours
    double spread[3]
    double cusp, is_extended, is_fixed


# The same layout, for Python.
SOURCE = np.dtype(
    [("position", float, 3)]
    + [(name, float) for name in (
        "height", "steps", "fwhm", "snr", "plateau", "has_halo", "is_faint", "index", "has_colours",
    )]
    + [("spread", float, 3), ("cusp", float), ("is_extended", float), ("is_fixed", float)]
)


cdef const double[::1] source_rows(given):
    """Check an array of dtype `SOURCE`, and return a flat view of it as doubles."""
    rows = checked(given, "sources", SOURCE, (-1,)).view(float)
    if not np.isfinite(rows).all():
        raise ValueError("sources must be finite")
    return rows


cdef int take_extent(Library library, const Listed *listed, Guess *guess) except -1 nogil:
    """Copy an extended source's profile from `listed` to `guess`, whose anchor must be set."""
    cdef int i
    if listed.is_extended == 0:
        return 0
    for i in range(3):
        guess.extent.spread[i] = clipped(listed.spread[i], -1e6, 1e6)
    guess.extent.cusp = listed.cusp
    return complete_extent(library, guess)


def subtract_sources(Canvas canvas not None, design, start, given, tints):
    """Subtract sources of dtype `SOURCE`, which may lie beyond the canvas.

    `tints`, of shape (source, band), is each source's amplitude over height · SED. It is used only
    where `has_colours` is set.
    """
    cdef Library library = Library(design, canvas.ndim, canvas.n_bands, start)
    cdef const double[::1] flat = source_rows(given)
    cdef const Listed *rows = <const Listed *>&flat[0]
    cdef const double[:, ::1] factors = checked(tints, "tints", float, (len(given), canvas.n_bands))
    cdef Buffer scratch = Buffer(NULL, 0)
    cdef Guess guess
    cdef Box box
    cdef ptrdiff_t i
    try:
        with nogil:
            for i in range(factors.shape[0]):
                memset(&guess, 0, sizeof(Guess))
                memcpy(guess.position, rows[i].position, sizeof(guess.position))
                guess.height, guess.steps = rows[i].height, rows[i].steps
                library.place(&guess, True)
                take_extent(library, rows + i, &guess)
                if rows[i].has_colours:
                    guess.tints = library.keep_tints(&factors[i, 0], 1)
                box = canvas.box(
                    guess.anchor, paint_source(library, &guess, False, True, guess.height, &scratch)
                )
                canvas.subtract(&box, <float *>scratch.memory, NULL)
    finally:
        free(scratch.memory)
