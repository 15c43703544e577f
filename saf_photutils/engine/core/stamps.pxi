# Sources as Python lists them, and their stamps on a canvas.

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
    """Return an array of `SOURCE` as its numbers."""
    rows = checked(given, "sources", SOURCE, (-1,)).view(float)
    if not np.isfinite(rows).all():
        raise ValueError("sources must be finite")
    return rows


cdef int take_extent(Library library, const Listed *listed, Guess *guess) except -1 nogil:
    """Give a placed source the extent that it is listed with."""
    cdef int i
    if listed.is_extended == 0:
        return 0
    for i in range(3):
        guess.extent.spread[i] = clipped(listed.spread[i], -1e6, 1e6)
    guess.extent.cusp = listed.cusp
    return complete_extent(library, guess)


def subtract_sources(Canvas canvas not None, design, start, given, tints):
    """Subtract sources with the fields of `SOURCE`, which may lie beyond the canvas.

    `tints` has each one's light in every band, over what its height and the SED give.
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
