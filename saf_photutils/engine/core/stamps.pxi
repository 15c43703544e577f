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


cdef int subtract_stamp(
    Canvas canvas, const Rung *rung, const int *anchor, double *terms, double height,
    const double *gains, Buffer *scratch,
) except -1 nogil:
    cdef Box box = canvas.box(anchor, rung.stamp_radius)
    cdef ptrdiff_t size = canvas.n_bands * box.size
    cdef float *stamp = <float *>reserve(scratch, size * sizeof(float))
    cdef int k
    for k in range(rung.n_terms):
        terms[k] *= height
    evaluate(rung.stamps, terms, rung.n_terms, size, stamp)
    return canvas.subtract(&box, stamp, gains)


def subtract_sources(Canvas canvas not None, design, given):
    """Subtract sources with the fields of `SOURCE`, which may lie beyond the canvas."""
    cdef Library library = Library(design, canvas.ndim, canvas.n_bands)
    cdef const double[:, ::1] rows = source_rows(given)
    cdef Buffer scratch = Buffer(NULL, 0)
    cdef double terms[MAX_TERMS]
    cdef Guess guess
    cdef ptrdiff_t i
    memset(&guess, 0, sizeof(Guess))
    try:
        with nogil:
            for i in range(rows.shape[0]):
                memcpy(guess.position, &rows[i, 0], 3 * sizeof(double))
                guess.height, guess.steps = rows[i, 3], rows[i, 4]
                library.place(&guess, True)
                library.monomials(library.rung(guess.rung), &guess, 0, terms)
                subtract_stamp(
                    canvas, library.rung(guess.rung), guess.anchor, terms, guess.height, NULL,
                    &scratch,
                )
    finally:
        free(scratch.memory)
