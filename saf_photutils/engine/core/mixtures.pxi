# An extended source: an elliptical profile convolved with the PSF, both as sums of Gaussians.
#
# A symmetric 2 x 2 matrix is held as (yy, xy, xx).

cdef enum:
    N_CUSPS = 5  # tabulated profiles: a Gaussian, and Sérsic indices of 1, 2, 4 and 6
    N_WIDTHS = 9  # Gaussians in each profile
    GAUSSIAN_PLANES = 6  # a stamp, and its derivatives with respect to position and covariance
    ALL_PLANES = 7  # the same, and the derivative with respect to the cusp


cdef struct Extent:
    double spread[3]  # the covariance of a Gaussian with the profile's half-light ellipse
    double cusp  # a fractional index into the tabulated profiles, from 0 (Gaussian) to 4 (n = 6)
    # Derived from `spread`, `cusp` and the PSF:
    double dilution  # the height over that of a point of the same flux, or 0 if this is a point
    double width  # the FWHM over the PSF's
    double metric[3]  # the quadratic form that makes the isophotes round, and keeps areas
    double elongation  # the length in pixels of a distance of 1 in that metric, on the major axis


cdef struct Mixtures:
    # `engine.model.mixtures.Mixtures` describes these.
    const double *widths  # (N_WIDTHS)
    const double *profiles  # (N_CUSPS, N_WIDTHS)
    const double *cores  # (band, 3)
    const double *psf_widths  # (n_terms)
    const double *psf_fluxes  # (band, n_terms)
    int n_terms
    bint is_exact


cdef inline double determinant(const double *matrix) noexcept nogil:
    return matrix[0] * matrix[2] - matrix[1] * matrix[1]


cdef inline double eigenvalue(const double *matrix, double sign) noexcept nogil:
    """Return the greater eigenvalue, or with a sign of -1 the lesser."""
    return (matrix[0] + matrix[2]) / 2 + sign * sqrt(
        square(matrix[0] - matrix[2]) / 4 + square(matrix[1])
    )


cdef inline void combine(
    double a, const double *first, double b, const double *second, double *out
) noexcept nogil:
    cdef int i
    for i in range(3):
        out[i] = a * first[i] + b * second[i]


cdef void minor_projection(const double *matrix, double *out) noexcept nogil:
    """Give e·eᵀ for the unit vector e along a matrix's minor axis."""
    cdef double greater = eigenvalue(matrix, 1), gap = greater - eigenvalue(matrix, -1)
    out[0], out[1], out[2] = 1, 0, 0
    if gap > 1e-12:
        out[0], out[1] = (greater - matrix[0]) / gap, -matrix[1] / gap
        out[2] = 1 - out[0]


cdef inline double profile_weight(
    const Mixtures *mixtures, double cusp, int k, double *trend
) noexcept nogil:
    """Return Gaussian k's share of a profile's flux, and give d(share)/d(cusp) as `trend`."""
    cdef int row = <int>clipped(cusp, 0, N_CUSPS - 2)
    cdef const double *weights = mixtures.profiles + row * N_WIDTHS + k
    trend[0] = weights[N_WIDTHS] - weights[0]
    return weights[0] + (cusp - row) * trend[0]


cdef void derive_extent(const Mixtures *mixtures, const double *core, Extent *out) noexcept nogil:
    """Set an extent's derived fields, for a PSF whose core has the covariance `core`."""
    cdef double total[3]
    cdef double mean[3]
    cdef double weight, trend, dilution, squares = 0
    cdef int k
    out.dilution, mean[0], mean[1], mean[2] = 0, 0, 0, 0
    for k in range(N_WIDTHS):
        weight = profile_weight(mixtures, out.cusp, k, &trend)
        if weight > 0:
            combine(1, core, mixtures.widths[k], out.spread, total)
            dilution = sqrt(determinant(core) / max(determinant(total), 1e-12))
            out.dilution += weight * dilution
            squares += weight * square(dilution)
            combine(1, mean, weight * dilution, total, mean)
    # The Gaussians are weighted by height, not flux, so that faint wings do not widen the core.
    out.width = sqrt(out.dilution / squares)
    weight = sqrt(max(determinant(mean), 1e-300))
    out.metric[0], out.metric[1] = mean[2] / weight, -mean[1] / weight
    out.metric[2], out.elongation = mean[0] / weight, sqrt(eigenvalue(mean, 1) / weight)


cdef double light_at(
    const Mixtures *mixtures, const double *core, const Extent *extent, double radius
) noexcept nogil:
    """Return roughly the convolved profile over its peak, on the major axis at `radius`.

    `radius` is a distance in the extent's `metric`.
    """
    cdef double total[3]
    cdef double weight, trend, light = 0
    cdef int k
    for k in range(N_WIDTHS):
        weight = profile_weight(mixtures, extent.cusp, k, &trend)
        if weight > 0:
            combine(1, core, mixtures.widths[k], extent.spread, total)
            light += weight * sqrt(determinant(core) / max(determinant(total), 1e-12)) * exp(
                -square(radius * extent.elongation) / (2 * eigenvalue(total, 1))
            )
    return light / extent.dilution


cdef struct Sheet:
    # One band's stamp, to which Gaussians are added. Its planes (the value and the derivatives) are
    # `pitch` apart.
    float *values
    ptrdiff_t pitch
    int radius, n_planes
    double y, x  # the source's offset from the central pixel
    double faintest  # each Gaussian is truncated where it falls to this value


cdef double add_gaussian(
    const Sheet *sheet, const double *covariance, double flux, double width, double trend
) noexcept nogil:
    """Add a Gaussian to a sheet, and return its truncation radius in pixels.

    `width` is d(covariance)/d(spread), and `trend` is d(flux)/d(cusp). If `sheet.values` is NULL,
    only the radius is computed.
    """
    cdef double area = max(determinant(covariance), 1e-12), height = 1 / (2 * M_PI * sqrt(area))
    cdef double depth = height * max(fabs(flux), fabs(trend)) / sheet.faintest
    if not depth > 1:
        return 0
    depth = 2 * log(depth)
    cdef double reach = sqrt(depth * covariance[0]), dy, middle, half
    cdef int row, first, count, side = 2 * sheet.radius + 1
    cdef SafGaussian gaussian
    gaussian.yy, gaussian.xy = covariance[2] / area, -covariance[1] / area
    gaussian.xx, gaussian.weight = covariance[0] / area, flux * height
    gaussian.growth, gaussian.trend = flux * height * width, trend * height
    for row in range(
        <int>clipped(sheet.radius + sheet.y - reach + 1, 0, side),
        <int>clipped(sheet.radius + sheet.y + reach + 1, 0, side if sheet.values else 0),
    ):
        dy = row - sheet.radius - sheet.y
        middle = sheet.radius + sheet.x + dy * covariance[1] / covariance[0]
        half = sqrt(max(depth - dy * dy / covariance[0], 0) * area / covariance[0])
        first = <int>clipped(middle - half + 1, 0, side)
        count = <int>clipped(middle + half + 1, 0, side) - first
        # Rows are drawn in multiples of 8 pixels. If that exceeds the stamp, the ends are left out.
        count = min((count + 7) & ~7, side & ~7)
        first = <int>clipped(middle - count / 2.0 + 1, 0, side - count)
        saf_add_gaussian(
            sheet.values + <ptrdiff_t>row * side + first, sheet.pitch, sheet.n_planes, &gaussian,
            dy, first - sheet.radius - sheet.x, count,
        )
    return sqrt(depth * max(covariance[0], covariance[2]))


cdef double add_mixture(
    const Mixtures *mixtures, int band, const double *core, const Extent *extent, double factor,
    const Sheet *sheet,
) noexcept nogil:
    """Add `factor` times a profile convolved with a band's PSF, and return its radius in pixels.

    A NULL `extent` gives the PSF alone.
    """
    cdef double covariance[3]
    cdef double weight = 1, trend = 0, flux, reach = 0
    cdef int term, k
    for k in range(1 if extent == NULL else N_WIDTHS):
        if extent != NULL:
            weight = profile_weight(mixtures, extent.cusp, k, &trend)
            trend *= sheet.n_planes == ALL_PLANES
        for term in range(mixtures.n_terms if weight > 0 or trend != 0 else 0):
            combine(mixtures.psf_widths[term], core, 0, core, covariance)
            if extent != NULL:
                combine(1, covariance, mixtures.widths[k], extent.spread, covariance)
            flux = factor * mixtures.psf_fluxes[band * mixtures.n_terms + term]
            reach = max(
                reach,
                add_gaussian(sheet, covariance, flux * weight, mixtures.widths[k], flux * trend),
            )
    return reach


cdef double surviving_detail(
    const Mixtures *mixtures, const double *core, const Extent *extent
) noexcept nogil:
    """Return the fraction of (PSF - its Gaussians) that survives convolution with a profile."""
    cdef double size = max(extent.spread[0] + extent.spread[2], 0) / (core[0] + core[2])
    cdef double trend, share = 0
    cdef int k
    for k in range(0 if mixtures.is_exact else N_WIDTHS):
        share += profile_weight(mixtures, extent.cusp, k, &trend) / square(
            1 + 2 * size * mixtures.widths[k]
        )
    return max(share - 0.05, 0) / 0.95
