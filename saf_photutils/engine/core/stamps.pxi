# Sources as Python lists them, and their stamps on a canvas.

SOURCE = np.dtype([
    ("position", float, 3), ("height", float), ("steps", float), ("fwhm", float), ("snr", float),
    ("plateau", float), ("has_halo", float), ("is_faint", float), ("index", float),
])


cdef const double[:, ::1] source_rows(given):
    """Return an array of `SOURCE` as rows of numbers."""
    rows = checked(given, "sources", SOURCE, (-1,)).view(float).reshape(len(given), -1)
    if not np.isfinite(rows).all():
        raise ValueError("sources must be finite")
    return rows


def subtract_sources(Canvas canvas not None, design, start, given):
    """Subtract sources with the fields of `SOURCE`, which may lie beyond the canvas."""
    cdef Library library = Library(design, canvas.ndim, canvas.n_bands, start)
    cdef const double[:, ::1] rows = source_rows(given)
    cdef Buffer scratch = Buffer(NULL, 0)
    cdef Guess guess
    cdef Box box
    cdef ptrdiff_t i
    memset(&guess, 0, sizeof(Guess))
    try:
        with nogil:
            for i in range(rows.shape[0]):
                memcpy(guess.position, &rows[i, 0], 3 * sizeof(double))
                guess.height, guess.steps = rows[i, 3], rows[i, 4]
                library.place(&guess, True)
                box = canvas.box(
                    guess.anchor, library.paint(&guess, False, True, guess.height, &scratch)
                )
                canvas.subtract(&box, <float *>scratch.memory, NULL)
    finally:
        free(scratch.memory)
