"""Subtract sources from the residual, and add the variance that they bring with them.

That excess variance is V = g·light + area·(height·error(r))². The first term is photon noise. The
error is the template's envelope, and the misfit of this source alone. It is coherent over the
template's core, and the core's area gives independent pixels the same total effect.
"""

cimport cython
from libc.math cimport M_PI, fabs, log, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport free
from libc.string cimport memset

from saf_photutils.engine.core.algebra cimport (box_around, clipped, determinant, eigenvalue,
                                                nearest, overlap, reserve, row_start, square,
                                                volume)
from saf_photutils.engine.core.templates cimport (KNOT_DENSITY, N_KNOTS, N_PSF_TERMS, N_WIDTHS,
                                                  Gaussian, Rung)

import numpy as np

from saf_photutils.engine.core.checks import checked


cdef extern from "rows.h" nogil:
    float saf_exp(float x)
    void saf_add_radial_row(double *out, double factor, const double *knots, int last,
                            const float *parabola, int first, float offset, int n)
    void saf_add_gaussian_row(float *out, float height, float constant, float square,
                              float first, int n)


# Light and errors are cut off at these shares of the matched filter's noise. More leaves steps and
# unweighted wings around bright sources; less draws larger stamps for nothing.
cdef double FAINTEST_LIGHT = 0.01, FAINTEST_ERROR = 0.17

# The envelope is coherent over this share of the template's area. Less lets in rows on the rings of
# a wrong template; more loses the neighbours of bright stars.
cdef double COHERENT_SHARE = 0.5

# The misfit of a source over this many times as wide as the PSF is mostly smooth, and counts less.
# Lower lets points pave a galaxy's arms; higher hides the stars on it.
cdef double WIDEST_MISFIT = 3.0


@cython.final
cdef class Canvas:
    """A (band, z, y, x) residual, with its excess variance and its mask, which may be `None`.

    Masked pixels are left as they are, since they hold an estimate of the residual.
    """

    def __cinit__(self, Templates templates not None, residual, excess, missing):
        shape = (templates.n_bands, *[1] * (3 - templates.ndim), *[-1] * templates.ndim)
        cdef float[::1] values = checked(residual, "residual", np.float32, shape).ravel()
        cdef double[::1] variances
        cdef const unsigned char[::1] gaps
        self.templates, self.residual = templates, &values[0]
        self.kept = [residual, excess, missing]
        self.box.width = residual.shape[1:]
        if excess is not None:
            variances = checked(excess, "excess", float, residual.shape).ravel()
            self.excess, self.has_photons = &variances[0], templates.tables.gains.any()
        if missing is not None:
            gaps = checked(missing, "missing", bool, residual.shape).ravel().view(np.uint8)
            self.missing = &gaps[0]

    def __dealloc__(self):
        free(self.stamp.memory)

    def draw(self, sources, double sign=1):
        """Subtract `sign` times each source, whose derived fields are set in place."""
        if len(sources) == 0:
            return
        cdef unsigned char[::1] flat = as_bytes(sources, self.templates)
        cdef ptrdiff_t i, count = len(sources), size = sources.itemsize
        with nogil:
            for i in range(count):
                self.templates.complete(<Source *>&flat[i * size])
                self.subtract(<Source *>&flat[i * size], sign)

    def psf_cores(self, sources):
        """Return the covariance (yy, xy, xx) of the first band's PSF core at each source."""
        cdef unsigned char[::1] flat = as_bytes(sources, self.templates)
        result = np.empty((len(sources), 3))
        cdef double[:, ::1] out = result
        cdef ptrdiff_t i, size = sources.itemsize
        for i in range(out.shape[0]):
            self.templates.psf_core(<Source *>&flat[i * size], 0, &out[i, 0])
        return result

    def stamps(self, sources, int radius):
        """Return each source's light within `radius` of its nearest pixel, as (n, band, ...)."""
        cdef int band, n_bands = self.templates.n_bands, ndim = self.templates.ndim
        result = np.zeros((len(sources), n_bands, *[2 * radius + 1] * ndim), np.float32)
        if result.size == 0:
            return result
        cdef unsigned char[::1] flat = as_bytes(sources, self.templates)
        cdef float[:, ::1] out = result.reshape(len(sources), -1)
        cdef ptrdiff_t i, size = sources.itemsize
        cdef Source *source
        cdef const float *stamp
        cdef Box box, target
        with nogil:
            for i in range(out.shape[0]):
                source = <Source *>&flat[i * size]
                self.templates.complete(source)
                target = box_around(source.position, radius, ndim)
                stamp = self.paint(source, &target, &box)
                for band in range(n_bands):
                    add(&out[i, 0], &target, stamp, &box, band,
                        source.height * colour(source, band), NULL)
        return result

    cdef const float *paint(
        self, const Source *source, const Box *within, Box *box
    ) except NULL nogil:
        """Return a source of unit height at `box`, which covers its light `within` another box."""
        cdef Rung *rung = self.templates.rung(source)
        if not source.is_extended:
            return self.templates.paint(source, 1, fabs(source.height) > rung.faint_height, box)
        cdef Gaussian gaussians[N_WIDTHS * N_PSF_TERMS]
        cdef double reach = 0, detail = self.templates.detail(source)
        cdef double faintest = min(
            FAINTEST_LIGHT * rung.noise / (fabs(source.height) + 1e-300), 1e-3 * source.dilution
        )
        cdef int band, k
        cdef Box core, part
        for band in range(self.templates.n_bands):
            for k in range(self.templates.gaussians(source, band, False, gaussians)):
                reach = max(reach, eigenvalue(gaussians[k].covariance, 1) * cutoff(
                    gaussians + k, faintest * self.templates.peaks[band]
                ))
        k = <int>clipped(sqrt(reach) + 1, 1, self.templates.largest_radius)
        box[0] = box_around(source.position, k, 2)
        box[0] = overlap(box, within)
        cdef size_t size = (self.templates.n_bands * volume(box) + 8) * sizeof(float)
        cdef float *out = <float *>reserve(&self.stamp, size)
        memset(out, 0, size)
        cdef const float *point = self.templates.paint(source, 1, False, &core) if detail else NULL
        for band in range(self.templates.n_bands):
            reach = faintest * self.templates.peaks[band]
            for k in range(self.templates.gaussians(source, band, False, gaussians)):
                add_gaussian(out, box, box, band, source.position, gaussians + k, 1, reach)
            if detail:
                add(out, box, point, &core, band, detail, NULL)
                part = overlap(box, &core)
                for k in range(self.templates.gaussians(source, band, True, gaussians)):
                    add_gaussian(
                        out, box, &part, band, source.position, gaussians + k, -detail, reach
                    )
        return out

    cdef int add_variance(
        self, const Source *source, int terms, double sign, double *out, const Box *box
    ) except -1 nogil:
        """Add `sign` times some terms of a source's excess variance to the array at `box`."""
        cdef Box at
        cdef const float *stamp
        cdef int band
        cdef double variances[N_KNOTS]
        if terms & PHOTONS and self.has_photons:
            stamp = self.paint(source, box, &at)
            for band in range(self.templates.n_bands):
                add(out, box, stamp, &at, band, sign * photons(self.templates, source, band), NULL)
        cdef int last = error_profile(self.templates, source, terms, variances)
        if last:
            add_radial(self.templates, source, variances, last, sign, out, box)
        return 0

    cdef int subtract(self, const Source *source, double sign) except -1 nogil:
        """Subtract `sign` times a source from the residual, and add that much of its variance."""
        cdef Box box
        cdef int band
        if source.height * sign == 0:
            return 0
        cdef const float *stamp = self.paint(source, &self.box, &box)
        for band in range(self.templates.n_bands):
            add(self.residual, &self.box, stamp, &box, band,
                -sign * source.height * colour(source, band), self.missing)
            if self.has_photons:
                add(self.excess, &self.box, stamp, &box, band,
                    sign * photons(self.templates, source, band), NULL)
        if self.excess != NULL:
            self.add_variance(source, ENVELOPE | COHERENCE | MISFIT, sign, self.excess, &self.box)
        return 0


cdef object as_bytes(sources, Templates templates):
    return checked(sources, "sources", templates.dtype, (-1,)).view("B")


cdef inline double photons(Templates templates, const Source *source, int band) noexcept nogil:
    """Return the photon noise's variance per unit of the template. A decrement has none."""
    cdef double height = source.height * colour(source, band)
    return templates.gains[band] * height if height * templates.signs[band] > 0 else 0


cdef void add(
    cython.floating *out, const Box *target, const float *stamp, const Box *box, int band,
    double factor, const unsigned char *missing,
) noexcept nogil:
    """Add `factor` times a band of the stamp at `box` to the array at `target`."""
    cdef Box part = overlap(target, box)
    cdef cython.floating scale = factor
    cdef cython.floating *row
    cdef const float *values
    cdef const unsigned char *gaps
    cdef ptrdiff_t at
    cdef int z, y, x
    for z in range(part.width[0] if factor else 0):
        for y in range(part.width[1]):
            at = row_start(target, &part, band, z, y)
            row, values = out + at, stamp + row_start(box, &part, band, z, y)
            if missing == NULL:
                for x in range(part.width[2]):
                    row[x] += scale * values[x]
            else:
                gaps = missing + at
                for x in range(part.width[2]):
                    row[x] += scale * values[x] * (1 - gaps[x])


cdef inline double peak_of(const Gaussian *gaussian) noexcept nogil:
    return gaussian.flux / (2 * M_PI * sqrt(max(determinant(gaussian.covariance), 1e-12)))


cdef inline double cutoff(const Gaussian *gaussian, double faintest) noexcept nogil:
    """Return the square of the radius, in σ, at which a Gaussian falls to `faintest`."""
    return 2 * log(max(fabs(peak_of(gaussian)) / faintest, 1))


cdef void add_gaussian(
    float *out, const Box *box, const Box *part, int band, const double *centre,
    const Gaussian *gaussian, double factor, double faintest,
) noexcept nogil:
    """Add `factor` times a Gaussian to a `part` of the array at `box`."""
    cdef double yy = gaussian.covariance[0], xy = gaussian.covariance[1]
    cdef double area = max(determinant(gaussian.covariance), 1e-12)
    cdef double limit = cutoff(gaussian, faintest), height = factor * peak_of(gaussian)
    cdef double dy, half, middle
    cdef int y, first, last
    for y in range(part.width[1]):
        dy = part.corner[1] + y - centre[1]
        if dy * dy >= limit * yy:
            continue
        half = sqrt((limit - dy * dy / yy) * area / yy)
        middle = centre[2] + dy * xy / yy - part.corner[2]
        first = <int>clipped(middle - half + 1, 0, part.width[2])
        last = <int>clipped(middle + half + 1, 0, part.width[2])
        saf_add_gaussian_row(
            out + row_start(box, part, band, 0, y) + first, height, -dy * dy / (2 * yy),
            -yy / (2 * area), first - middle, last - first,
        )


cdef inline double knot_radius(double knot) noexcept nogil:
    return square(knot / KNOT_DENSITY)


cdef inline double wings(double radius, bint is_saturated) noexcept nogil:
    """Return the shape of a misfit at a radius in FWHM, which falls as r⁻³ like real wings.

    The rim of a saturated core is on the profile's flank, from which the light falls as r⁻⁴.
    """
    cdef double base = 1 + radius * radius
    return 1 / (base * (base if is_saturated else sqrt(base)))


cdef int error_profile(
    Templates templates, const Source *source, int terms, double *variances
) except -1 nogil:
    """Write the variance of a source's model at each knot, and return the first knot without."""
    cdef Rung *rung = templates.rung(source)
    cdef Gaussian gaussians[N_WIDTHS * N_PSF_TERMS]
    cdef double light, total = 0, error, height = fabs(source.height) * source.dilution
    cdef double share = 1, envelope, misfit = rung.area * (terms & MISFIT > 0)
    envelope = COHERENT_SHARE * ((terms & ENVELOPE > 0) + (rung.area - 1) * (terms & COHERENCE > 0))
    cdef int i, knot, last = 0, count = 0
    if height * (source.misfit + rung.envelope[0]) < FAINTEST_ERROR * rung.noise or (
        envelope + misfit * source.misfit == 0
    ):
        return 0
    if source.is_extended:
        # Convolution with the profile smooths the PSF's error away.
        share *= square(square(templates.psf_fwhm(source) / source.fwhm))
        misfit *= min(square(WIDEST_MISFIT) * source.dilution, 1)
        count = templates.gaussians(source, 0, False, gaussians)
        for i in range(count):
            total += peak_of(gaussians + i)
    # A saturated source's misfit was measured on its wings, and is a share of their light.
    cdef double rim = source.core_radius / source.fwhm
    i = <int>clipped(KNOT_DENSITY * sqrt(rim), 0, N_KNOTS - 1)
    cdef double scale = rung.light[i] / wings(rim, rim > 0)
    cdef double length = square(source.fwhm) * eigenvalue(source.metric, 1) / 2
    cdef float lights[N_KNOTS]
    cdef float peak, fall
    memset(lights, 0, sizeof(lights))
    for i in range(count):
        peak = peak_of(gaussians + i) / total
        fall = -length / eigenvalue(gaussians[i].covariance, 1)
        for knot in range(N_KNOTS):
            lights[knot] += peak * saf_exp(<float>square(knot_radius(knot)) * fall)
    for knot in range(N_KNOTS):
        error = wings(knot_radius(knot), rim > 0) / (1 + 4 * source.is_extended)
        light = max(lights[knot], scale * error)
        light, error = height * source.misfit * light, height * share * rung.envelope[knot]
        variances[knot] = min(envelope * square(error) + misfit * square(light), 1e30)
        if light + error > FAINTEST_ERROR * rung.noise:
            last = min(knot + 1, N_KNOTS - 1)
    variances[last] = 0
    return last


cdef void add_radial(
    Templates templates, const Source *source, const double *values, int last, double sign,
    double *out, const Box *box,
) noexcept nogil:
    """Add a radial profile that is linear between knots, times each band's squared peak."""
    cdef double form[3][3]
    cdef double knots[2 * N_KNOTS]
    cdef float parabola[3]
    cdef double factor, dz, dy, elongation = templates.elongation
    cdef double scale = square(square(KNOT_DENSITY) / source.fwhm)
    cdef int band, i, k, z, y, x
    for i in range(last + 1):
        knots[2 * i], knots[2 * i + 1] = values[i], values[min(i + 1, last)] - values[i]
    for i in range(3):
        for k in range(3):
            form[i][k] = 0
            for x in range(3):
                form[i][k] += scale * templates.rounding[x][i] * templates.rounding[x][k]
            if source.is_extended and i > 0 and k > 0:
                form[i][k] = scale * source.metric[i + k - 2]
    if source.is_extended:
        elongation = sqrt(eigenvalue(source.metric, 1))
    cdef Box part = box_around(
        source.position, <int>min(knot_radius(last) * source.fwhm * elongation + 1, 1e6),
        templates.ndim,
    )
    part = overlap(&part, box)
    # Offsets count from the nearest pixel, so that every box gets exactly the same values.
    x, parabola[2] = nearest(source.position[2]), form[2][2]
    for band in range(templates.n_bands):
        factor = sign * square(templates.peaks[band] * colour(source, band))
        for z in range(part.width[0]):
            for y in range(part.width[1]):
                dz = part.corner[0] + z - source.position[0]
                dy = part.corner[1] + y - source.position[1]
                parabola[0] = form[1][1] * dy * dy + dz * (form[0][0] * dz + 2 * form[0][1] * dy)
                parabola[1] = 2 * (form[0][2] * dz + form[1][2] * dy)
                saf_add_radial_row(
                    out + row_start(box, &part, band, z, y), factor, knots, last, parabola,
                    part.corner[2] - x, source.position[2] - x, part.width[2],
                )
