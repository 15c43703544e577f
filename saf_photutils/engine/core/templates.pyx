"""A source's shape: the tabulated template, or a Sérsic profile convolved with the PSF.

Scales are tabulated on a ladder whose rungs are evenly spaced in ln(scale). The profile and the PSF
of an extended source are both sums of Gaussians, so their convolution has a closed form.
"""

cimport cython
from libc.math cimport INFINITY, ceil, fabs, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from saf_photutils.engine.core.algebra cimport (address, box_around, clipped, combine, determinant,
                                                eigenvalue, minor_projection, nearest, reserve,
                                                row_start, saf_combine, square, volume)

import numpy as np

from saf_photutils.engine.core.checks import checked
from saf_photutils.engine.core.records import source_dtype

cdef enum:
    MAX_TERMS = 375  # of a template's polynomial: 5 in each axis's offset, and 3 in scale

# A template leaves out the terms below these shares of its height: in its core, in its slopes, and
# in the wings of a source at `faint_height`. More passes `LEAST_TEMPLATE_ERROR`; less takes time.
cdef double LEAST_TERM = 5e-6, LEAST_SLOPE_TERM = 1e-4, LEAST_WING_TERM = 1e-4

# A PSF's Gaussians merge below this share of a profile's variance, which changes the light by about
# a tenth of its square. More leaves steps in a bright galaxy's χ²; less only takes time.
cdef double MERGED_VARIANCE = 0.2


@cython.final
cdef class Templates:
    """The arrays of `engine.templates.tables.Tables`, checked and unpacked when first needed.

    `start` is the position in the image of the pixel (0, 0, 0).
    """

    def __cinit__(self, tables, start):
        self.tables, self.start, self.kept = tables, start, []
        self.ndim, self.n_bands = tables.ndim, len(tables.gains)
        self.lowest, self.highest = tables.limits
        self.first_rung, self.last_rung = tables.rung_range
        if not (1 <= self.ndim <= 3 and self.n_bands <= MAX_BANDS
                and self.first_rung <= 0 <= self.last_rung < self.first_rung + 1000):
            raise TypeError("the tables' dimensions, bands or rungs are out of range")
        self.dtype, self.has_ladder = source_dtype(self.n_bands), tables.has_ladder
        self.record_size = self.dtype.fields["colours"][1] + self.n_bands * sizeof(float)
        bands = (self.n_bands,)
        self.gains = <const double *>self.pointer(tables.gains, "gains", float, bands)
        self.peaks = <const double *>self.pointer(tables.peaks, "peaks", float, bands)
        self.signs = <const double *>self.pointer(tables.signs, "signs", float, bands)
        self.rounding = checked(tables.rounding, "rounding", float, (3, 3))
        self.elongation, self.largest_radius = tables.elongation, tables.largest_radius
        # The last entry is the template of foreign points.
        self.rungs = <Rung *>calloc(self.last_rung - self.first_rung + 2, sizeof(Rung))
        if self.rungs == NULL:
            raise MemoryError
        if tables.varies:
            self.varying = VaryingPSF(tables.variations(0), self.n_bands, start)

    def __dealloc__(self):
        free(self.rungs)
        free(self.stamp.memory)

    cdef const void *pointer(self, array, str name, dtype, tuple shape) except NULL:
        return address(checked(array, name, dtype, shape), self.kept)

    cdef int load(self, int index, Rung *rung) except -1:
        is_foreign = index > self.last_rung
        given = self.tables.foreign if is_foreign else self.tables.rung(index)
        if given.n_phases not in (3, 5):
            raise TypeError(f"n_phases must be 3 or 5, not {given.n_phases}")
        rung.n_phases, rung.n_powers = given.n_phases, 1 + 2 * (self.has_ladder and not is_foreign)
        rung.fwhm, rung.area, rung.noise = given.fwhm, given.area, given.noise
        rung.faint_height = given.faint_height
        rung.radius, rung.core_radius = given.stamps.shape[2] // 2, given.cores.shape[2] // 2
        if rung.core_radius > rung.radius:
            raise TypeError("a template's core must lie within its stamp")
        terms = (given.n_phases**self.ndim * rung.n_powers, self.n_bands)
        if self.varying is None:
            shape = terms + (2 * rung.radius + 1,) * self.ndim
            rung.stamps = <const float *>self.pointer(given.stamps, "stamps", np.float32, shape)
            shape = terms + (2 * rung.core_radius + 1,) * self.ndim
            rung.cores = <const float *>self.pointer(given.cores, "cores", np.float32, shape)
            rung.bounds = <const float *>self.pointer(given.bounds, "bounds", "f4", (2, terms[0]))
        else:
            varying = VaryingPSF(given.variations, self.n_bands, self.start)
            self.kept.append(varying)
            rung.varying = <void *>varying
        rung.light = <const double *>self.pointer(given.light, "light", float, (N_KNOTS,))
        rung.envelope = <const double *>self.pointer(given.envelope, "envelope", float, (N_KNOTS,))
        rung.n_terms = terms[0]
        return 0

    cdef int load_mixtures(self) except -1:
        given = self.tables.mixtures
        count = len(given.psf_widths)
        if self.ndim != 2 or count > N_PSF_TERMS:
            raise TypeError(f"extended sources need two axes, and at most {N_PSF_TERMS} terms")
        self.widths = <const double *>self.pointer(given.widths, "widths", float, (N_WIDTHS,))
        shape = (N_INDICES, N_WIDTHS)
        self.profiles = <const double *>self.pointer(given.profiles, "profiles", float, shape)
        self.cores = <const double *>self.pointer(given.cores, "cores", float, (self.n_bands, 3))
        self.psf_widths = <const double *>self.pointer(given.psf_widths, "widths", float, (count,))
        shape = (self.n_bands, count)
        self.psf_fluxes = <const double *>self.pointer(given.psf_fluxes, "fluxes", float, shape)
        self.n_psf_terms, self.has_detail = count, not given.is_exact
        return 0

    cdef Rung *rung(self, const Source *source) except NULL nogil:
        cdef int index = nearest(clipped(source.steps, self.first_rung, self.last_rung))
        if source.is_foreign:
            index = self.last_rung + 1
        cdef Rung *rung = self.rungs + index - self.first_rung
        if rung.n_terms == 0:
            with gil:
                self.load(index, rung)
        return rung

    cdef double distance(self, const double *first, const double *second) noexcept nogil:
        """Return a distance in the coordinates in which the template is round."""
        cdef int i
        cdef double total = 0
        for i in range(3 - self.ndim, 3):
            total += square(
                self.rounding[i][0] * (first[0] - second[0])
                + self.rounding[i][1] * (first[1] - second[1])
                + self.rounding[i][2] * (first[2] - second[2])
            )
        return sqrt(total)

    cdef double psf_fwhm(self, const Source *source) except -1 nogil:
        """Return the FWHM of the template at a source's position and scale."""
        cdef double fwhm = self.rung(source).fwhm
        return fwhm if self.varying is None else fwhm * self.varying.width(source.position)

    cdef int psf_core(self, const Source *source, int band, double *out) except -1 nogil:
        """Write to `out` the covariance of a band's PSF core at a source's position."""
        if self.n_psf_terms == 0:
            with gil:
                self.load_mixtures()
        combine(1, self.cores + 3 * band, 0, self.cores, out)
        if self.varying is not None:
            self.varying.stretch(source.position, band, out)
        return 0

    cdef double least_spread(self, const Source *source) except? 1 nogil:
        """Return the lower bound on a profile's variance along any axis.

        A Gaussian's is slightly negative, so that an unresolved axis has symmetric errors.
        """
        cdef double core[3]
        cdef double least = INFINITY
        cdef int band
        for band in range(self.n_bands):
            self.psf_core(source, band, core)
            least = min(least, eigenvalue(core, -1))
        return 0 if source.has_sersic else -self.psf_widths[0] * least / 2

    cdef int complete(self, Source *source) except -1 nogil:
        """Clip a source's shape to its bounds, and derive its `fwhm`, `dilution` and `metric`."""
        cdef double core[3]
        cdef double total[3]
        cdef double *metric = source.metric
        cdef double least, weight, dilution, trend, squares = 0
        cdef int k
        source.fwhm, source.dilution = self.psf_fwhm(source), 1
        if not source.is_extended:
            return 0
        source.sersic = clipped(source.sersic, 0, (N_INDICES - 1) * source.has_sersic)
        least = self.least_spread(source)
        if not eigenvalue(source.spread, 1) > least:
            source.spread[0], source.spread[1], source.spread[2] = least, 0, least
        minor_projection(source.spread, total)
        least = max(least - eigenvalue(source.spread, -1), 0)
        combine(1, source.spread, least, total, source.spread)
        self.psf_core(source, 0, core)
        source.dilution = metric[0] = metric[1] = metric[2] = 0
        for k in range(N_WIDTHS):
            weight = flux_share(self, source.sersic, k, &trend)
            if weight > 0:
                combine(1, core, self.widths[k], source.spread, total)
                dilution = sqrt(determinant(core) / max(determinant(total), 1e-12))
                source.dilution += weight * dilution
                squares += weight * square(dilution)
                combine(1, metric, weight * dilution, total, metric)
        # The Gaussians are weighted by height, not flux, so that faint wings do not widen the core.
        source.fwhm *= sqrt(source.dilution / squares)
        weight = sqrt(max(determinant(metric), 1e-300))
        metric[0], metric[1], metric[2] = metric[2], -metric[1], metric[0]
        combine(1 / weight, metric, 0, metric, metric)
        return 0

    cdef int gaussians(
        self, const Source *source, int band, bint is_point, Gaussian *out
    ) except -1 nogil:
        """List the Gaussians of an extended source, or of its PSF, and return their number."""
        cdef double core[3]
        cdef double weight = 1, trend = 0, flux, scale = 1, growth, total, moment
        cdef const double *fluxes
        cdef int term, k, first, count = 0
        self.psf_core(source, band, core)
        cdef double size = eigenvalue(source.spread, -1) / eigenvalue(core, 1)
        fluxes = self.psf_fluxes + band * self.n_psf_terms
        if self.varying is not None:
            scale /= self.varying.peak(source.position)
        for k in range(1 if is_point else N_WIDTHS):
            if not is_point:
                weight = flux_share(self, source.sersic, k, &trend)
                trend *= source.has_sersic
            growth, first, total, moment = 0 if is_point else self.widths[k], 0, 0, 0
            # Under a far wider Gaussian, the PSF's inner terms act as one of their mean variance.
            while first < self.n_psf_terms and (
                self.psf_widths[first] < MERGED_VARIANCE * growth * size
            ):
                total += fluxes[first]
                moment += fluxes[first] * self.psf_widths[first]
                first += 1
            if first < 2 or not 0 < moment / total < self.psf_widths[first - 1]:
                first = 0
            for term in range(max(first - 1, 0), self.n_psf_terms if weight or trend else 0):
                flux = scale * (total if term < first else fluxes[term])
                out[count].flux, out[count].trend = flux * weight, flux * trend
                out[count].growth = growth
                combine(
                    moment / total if term < first else self.psf_widths[term], core, growth,
                    source.spread, out[count].covariance,
                )
                count += 1
        return count

    cdef double detail(self, const Source *source) except -1 nogil:
        """Return the share of (PSF - its Gaussians) that survives convolution with the profile.

        Adding it back makes a source of zero size exactly a point.
        """
        cdef double core[3]
        self.psf_core(source, 0, core)
        cdef double size = max(source.spread[0] + source.spread[2], 0) / (core[0] + core[2])
        cdef double trend, share = 0
        cdef int k
        for k in range(N_WIDTHS * self.has_detail):
            share += flux_share(self, source.sersic, k, &trend) / square(
                1 + 2 * size * self.widths[k]
            )
        return share

    cdef float *paint(
        self, const Source *source, int n_planes, bint is_whole, Box *box
    ) except NULL nogil:
        """Return a point of unit height in the SED's colours, as (plane, band, ...) at `box`.

        Planes after the first are the derivatives by each coordinate, and then by the scale. They
        are only given without `is_whole`, which adds the wings that a fit leaves out.
        """
        cdef Rung *rung = self.rung(source)
        cdef int plane, band, z, y, radius = rung.radius if is_whole else rung.core_radius
        cdef double steps = 0
        if rung.n_powers > 1:
            steps = source.steps - nearest(clipped(source.steps, self.first_rung, self.last_rung))
        if rung.varying != NULL:
            radius = <int>ceil(radius * self.varying.length(source.position))
        box[0] = box_around(source.position, radius, self.ndim)
        cdef ptrdiff_t size = self.n_bands * volume(box)
        cdef float *out = <float *>reserve(&self.stamp, max(n_planes, 4) * size * sizeof(float))
        if rung.varying != NULL:
            memset(out, 0, (4 if n_planes > 1 else 1) * size * sizeof(float))
            (<VaryingPSF>rung.varying).paint(source.position, steps, box, n_planes > 1, out)
            return out
        cdef Box core = box_around(source.position, rung.core_radius, self.ndim)
        cdef float *inner = out + size if is_whole else out
        cdef ptrdiff_t count = self.n_bands * volume(&core)
        for plane in range(n_planes):
            evaluate(
                rung, False, LEAST_SLOPE_TERM if plane else LEAST_TERM, source.position, steps,
                self.ndim, plane, count, inner + plane * count,
            )
        if not is_whole:
            return out
        evaluate(
            rung, True, LEAST_WING_TERM * rung.faint_height / fabs(source.height), source.position,
            steps, self.ndim, 0, size, out,
        )
        for band in range(self.n_bands):
            for z in range(core.width[0]):
                for y in range(core.width[1]):
                    memcpy(
                        out + row_start(box, &core, band, z, y),
                        inner + row_start(&core, &core, band, z, y), core.width[2] * sizeof(float),
                    )
        return out


cdef inline double flux_share(Templates self, double sersic, int k, double *trend) noexcept nogil:
    """Return Gaussian k's share of a profile's flux, and set `trend` to d(share) / d(sersic)."""
    cdef int row = <int>clipped(sersic, 0, N_INDICES - 2)
    cdef const double *shares = self.profiles + row * N_WIDTHS + k
    trend[0] = shares[N_WIDTHS] - shares[0]
    return shares[0] + (sersic - row) * trend[0]


cdef void evaluate(
    const Rung *rung, bint is_wings, double least, const double *position, double steps, int ndim,
    int plane, ptrdiff_t size, float *out,
) noexcept nogil:
    """Write the core's or the wings' polynomial or, for a `plane` above 0, one of its derivatives.

    Terms that are nowhere above `least` are left out.
    """
    cdef float terms[MAX_TERMS]
    cdef ptrdiff_t offsets[MAX_TERMS]
    cdef double powers[5]
    cdef double x
    cdef int axis, i, k, order, count = 1
    terms[0] = 1
    for axis in range(3 - ndim, 4):
        order = rung.n_phases if axis < 3 else rung.n_powers
        x = position[axis] - nearest(position[axis]) if axis < 3 else steps
        powers[0] = 1
        for k in range(1, order):
            powers[k] = powers[k - 1] * x
        if plane == axis + ndim - 2:
            for k in range(order - 1, 0, -1):
                powers[k] = k * powers[k - 1]
            powers[0] = 0
        for i in range(count - 1, -1, -1):
            x = terms[i]
            for k in range(order):
                terms[i * order + k] = <float>(x * powers[k])
        count *= order
    count = 0
    for k in range(rung.n_terms):
        terms[count], offsets[count] = terms[k], k * size
        count += fabs(terms[k]) * rung.bounds[is_wings * rung.n_terms + k] > least
    saf_combine(out, rung.stamps if is_wings else rung.cores, offsets, terms, count, size)
