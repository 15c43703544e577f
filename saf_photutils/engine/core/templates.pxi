# The stamp (model image) of any source: point or extended, with the SED's colours or its own.
#
# A stamp's "planes" are the template and then its derivatives by each parameter.

cdef enum:
    LEAST_EXTENDED_RADIUS = 8  # a row of the stamp must hold two SIMD vectors


cdef inline bint is_extended(const Guess *guess) noexcept nogil:
    return guess.extent.dilution > 0


cdef inline double apparent_fwhm(const Guess *guess) noexcept nogil:
    return guess.fwhm * guess.extent.width if is_extended(guess) else guess.fwhm


cdef int local_core(Library library, const Guess *guess, int band, double *out) except -1 nogil:
    """Write to `out` the covariance (yy, xy, xx) of a band's PSF core at a source's position."""
    cdef const double *core = library.with_mixtures().cores + 3 * band
    cdef Local local
    combine(1, core, 0, core, out)
    if library.varying == NULL:
        return 0
    localise(library.varying + band, guess.anchor, &local)
    # The rows of the warp's inverse, scaled to the local FWHM.
    cdef double a = local.values[3], b = -local.values[1], c = -local.values[2], d = local.values[0]
    cdef double scale = square(local.values[WIDTH_RATIO]) / max(fabs(a * d - b * c), 1e-12)
    out[0] = scale * (a * a * core[0] + 2 * a * b * core[1] + b * b * core[2])
    out[1] = scale * (a * c * core[0] + (a * d + b * c) * core[1] + b * d * core[2])
    out[2] = scale * (c * c * core[0] + 2 * c * d * core[1] + d * d * core[2])
    return 0


cdef double least_spread(Library library, const Guess *guess) except? 1 nogil:
    """Return the lower bound on a profile's variance along any axis, in pixels².

    The bound for a Gaussian is slightly negative, so that an unresolved axis has symmetric errors.
    """
    cdef double core[3]
    cdef double least = INFINITY
    cdef int band
    for band in range(library.n_bands):
        local_core(library, guess, band, core)
        least = min(least, eigenvalue(core, -1))
    return -0.6 * library.mixtures.psf_widths[0] * least if guess.extent.cusp == 0 else 0


cdef int complete_extent(Library library, Guess *guess) except -1 nogil:
    """Clip a profile's covariance and cusp to their bounds, and derive the rest of `extent`."""
    cdef double core[3]
    cdef double axis[3]
    cdef double *spread = guess.extent.spread
    guess.extent.cusp = clipped(guess.extent.cusp, 0, N_CUSPS - 1)
    cdef double least = least_spread(library, guess)
    if not eigenvalue(spread, 1) > least:
        spread[0], spread[1], spread[2] = least, 0, least
    minor_projection(spread, axis)
    combine(1, spread, max(least - eigenvalue(spread, -1), 0), axis, spread)
    local_core(library, guess, 0, core)
    derive_extent(&library.mixtures, core, &guess.extent)
    return 0


cdef int paint_extended(
    Library library, const Guess *guess, int n_planes, double factor, int radius, double faintest,
    Buffer *out,
) except -1 nogil:
    """Write an extended source's planes, times `factor`, to `out`. Return the stamp's radius.

    The stamp ends at `radius`, or sooner where the source falls to `faintest` times its height.
    """
    cdef const Mixtures *mixtures = library.with_mixtures()
    cdef double core[3]
    cdef Sheet sheet
    cdef Local local
    cdef int band, y, x, inner = 0
    cdef double reach = 0, scale = factor / guess.extent.dilution
    cdef double flux = scale
    cdef float *detail = NULL
    cdef float *row
    if library.varying != NULL:
        localise(library.varying, guess.anchor, &local)
        flux /= local.values[PEAK_RATIO]
    sheet.y, sheet.x = guess.position[1] - guess.anchor[1], guess.position[2] - guess.anchor[2]
    sheet.values, sheet.n_planes, sheet.radius = NULL, n_planes, 0
    for band in range(library.n_bands):
        local_core(library, guess, band, core)
        sheet.faintest = faintest * fabs(factor) * library.peaks[band]
        reach = max(reach, add_mixture(mixtures, band, core, &guess.extent, flux, &sheet))
    radius = max(<int>clipped(reach + 1, 0, radius), LEAST_EXTENDED_RADIUS)
    cdef ptrdiff_t side = 2 * radius + 1, size = side * side
    cdef float *stamp = <float *>reserve(out, n_planes * library.n_bands * size * sizeof(float))
    memset(stamp, 0, n_planes * library.n_bands * size * sizeof(float))
    for band in range(library.n_bands):
        local_core(library, guess, band, core)
        sheet.faintest = faintest * fabs(factor) * library.peaks[band]
        sheet.values, sheet.pitch = stamp + band * size, library.n_bands * size
        sheet.radius, sheet.n_planes = radius, n_planes
        add_mixture(mixtures, band, core, &guess.extent, flux, &sheet)
        # Add the true PSF minus its Gaussian mixture, so that a source of zero size is exactly a
        # point.
        reach = surviving_detail(mixtures, core, &guess.extent)
        if reach == 0:
            continue
        if detail == NULL:
            inner = library.paint(guess, False, False, scale, &library.detail)
            detail = <float *>library.detail.memory
        if 2 * inner + 1 < 8:
            continue
        sheet.values = detail + band * (2 * inner + 1) * (2 * inner + 1)
        sheet.radius, sheet.n_planes = inner, 1
        add_mixture(mixtures, band, core, NULL, -flux, &sheet)
        for y in range(1 - min(inner, radius), min(inner, radius)):
            row = sheet.values + (inner + y) * (2 * inner + 1) + inner
            for x in range(1 - min(inner, radius), min(inner, radius)):
                stamp[band * size + (radius + y) * side + radius + x] += reach * row[x]
    return radius


cdef void apply_tints(
    Library library, const Guess *guess, int n_planes, int radius, Buffer *stamp
) noexcept nogil:
    """Multiply each band of a stamp by the source's amplitude relative to the SED."""
    cdef ptrdiff_t i, size = 1
    cdef int plane
    cdef float tint
    cdef float *values = <float *>stamp.memory
    for plane in range(library.ndim):
        size *= 2 * radius + 1
    for plane in range(n_planes * library.n_bands if guess.tints else 0):
        tint = library.tint(guess.tints, plane % library.n_bands)
        for i in range(plane * size, (plane + 1) * size):
            values[i] *= tint


cdef int paint_source(
    Library library, const Guess *guess, bint has_slopes, bint is_whole, double factor, Buffer *out
) except -1 nogil:
    """Write a source's template, times `factor`, to `out`. Return the stamp's radius.

    `has_slopes` appends the derivatives. Unless `is_whole`, the stamp is cropped to its core.
    """
    cdef int radius, n_planes = library.n_parameters if has_slopes else 1
    cdef Rung *rung = library.rung(guess.rung)
    if is_extended(guess):
        radius = paint_extended(
            library, guess, n_planes, factor,
            3 * library.widest_radius if is_whole else rung.matched.radius + <int>(2 * guess.fwhm),
            clipped(0.01 * rung.matched.noise / fabs(guess.height), 1e-6, 1e-4), out,
        )
    else:
        radius = library.paint(guess, has_slopes, is_whole, factor, out)
    apply_tints(library, guess, n_planes, radius, out)
    return radius
