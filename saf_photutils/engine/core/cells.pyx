"""The pixels around a source, averaged in cells and whitened.

Cells grow with the distance from the source, so the cost of a fit does not depend on its size. A
pixel's weight is 1 / (white noise + excess variance). The cells' covariance C is the resulting
diagonal, plus the correlated part of the spectrum and a cloud's if the grid is dense.
"""

cimport cython
from libc.math cimport M_PI, fabs, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from saf_photutils.engine.core.algebra cimport (address, box_around, eigenvalue, nearest, overlap,
                                                reserve, row_start, saf_cholesky, saf_solve_lower,
                                                square, volume)
from saf_photutils.engine.core.render cimport colour
from saf_photutils.engine.core.templates cimport N_PSF_TERMS, N_WIDTHS, Gaussian

import numpy as np

from saf_photutils.engine.core.checks import checked


cdef extern from "rows.h" nogil:
    float saf_exp(float x)
    void saf_sum_cells(double *sums, const int *cells, float *line, const float *values,
                       ptrdiff_t pitch, const float *weights, ptrdiff_t weights_pitch,
                       int count, int n)
    void saf_weigh_row(float *out, const double *excess, const float *depth,
                       const unsigned char *missing, float white, int n)
    void saf_add_gaussian_cells(float *out, float *work, const float *centres,
                                const float *variances, const float *gaussian, int pitch, int n)


cdef extern from "matrices.h" nogil:
    void saf_multiply(double *values, const double *factors, ptrdiff_t n)
    void saf_mix_rows(double *out, double a, const double *first, const double *left, double b,
                      const double *second, const double *right, ptrdiff_t n)


# A Gaussian is left out of the cells beyond this many σ. Less leaves steps in a bright galaxy's χ².
cdef double GAUSSIAN_REACH = 4.5

# The σ of the shapelets that measure a misfit, in FWHM. Narrower ones miss wrong wings; wider ones
# take in the neighbours.
cdef double SHAPELET_WIDTH = 0.53


@cython.final
cdef class Grid:
    """The arrays of `engine.model.grids.Cells`, for `ndim` axes and `n_bands` bands."""

    def __cinit__(self, cells, int ndim, int n_bands):
        cdef Cells *out = &self.cells
        intervals, n = checked(cells.intervals, "intervals", np.intc, (-1,)), len(cells.areas)
        side, count, kept = intervals.max() + 1, n_bands * n, []
        labels = checked(cells.labels, "labels", np.intc, (side,) * ndim)
        if len(intervals) % 2 == 0 or intervals[0] or min(intervals.min(), labels.min()) < 0 or (
            labels.max() >= n
        ):
            raise TypeError("an odd number of offsets must each have a cell")
        out.radius, out.side, out.per_band, out.count = len(intervals) // 2, side, n, count
        out.intervals = <const int *>address(intervals, kept)
        out.labels = <const int *>address(labels.take(intervals, -1), kept)
        out.centres = <const float *>address(checked(cells.centres, "centres", "f4", (3, n)), kept)
        out.variances = <const float *>address(checked(cells.variances, "σ²", "f4", (3, n)), kept)
        out.distances = <const float *>address(checked(cells.distances, "rings", "f4", (n,)), kept)
        out.areas = <const double *>address(checked(cells.areas, "areas", float, (n,)), kept)
        out.white = <const double *>address(checked(cells.white, "white", float, (n_bands,)), kept)
        out.roughness = <const double *>address(
            checked(cells.roughness, "roughness", float, (count,)), kept
        )
        self.kept, self.ndim, shape = kept, ndim, (count, count)
        if cells.correlated is not None:
            out.correlated = <const double *>address(
                checked(cells.correlated, "correlated", float, shape), kept
            )
            out.cloud = <const double *>address(checked(cells.cloud, "cloud", float, shape), kept)


@cython.final
cdef class Cutout:
    """The cells of one fit at a time, on a canvas.

    `depth` is each pixel's factor on the spectrum's variance. For counts, `exposure` is each
    pixel's weight, and `rates` its counts over its exposure. Any of them may be `None`.
    """

    def __cinit__(self, Canvas canvas not None, depth, exposure, rates):
        self.canvas, self.templates, self.kept = canvas, canvas.templates, [depth, exposure, rates]
        if canvas.excess == NULL or (exposure is None) != (rates is None):
            raise TypeError("a fit needs the excess variance, and counts their exposure and rates")
        shape = canvas.kept[0].shape
        self.depth, self.exposure = plane(depth, shape), plane(exposure, shape)
        self.rates = plane(rates, shape)

    def __dealloc__(self):
        free(self.pixels.memory)
        free(self.cells.memory)
        free(self.planes.memory)
        free(self.matrix.memory)

    cdef int open(
        self, const double *position, double level, const Source *old, int n_old, int terms
    ) except -1 nogil:
        """Centre `grid` on a position, and weigh its pixels without some `terms` of `old`."""
        cdef int band, z, y, x, i, n_bands = self.templates.n_bands, count = self.grid.count
        cdef ptrdiff_t at, to
        cdef double lost, scale
        self.box = box_around(position, self.grid.radius, self.templates.ndim)
        self.part = overlap(&self.box, &self.canvas.box)
        cdef const Box *part = &self.part
        cdef ptrdiff_t size = n_bands * volume(part)
        cdef double *excess = <double *>reserve(&self.pixels, size * 12)
        self.weights = <float *>(excess + size)
        self.inverse_totals = <double *>reserve(
            &self.cells, (6 * count + self.box.width[2]) * sizeof(double)
        )
        memset(self.inverse_totals, 0, 6 * count * sizeof(double))
        self.scales, self.variances = self.inverse_totals + count, self.inverse_totals + 2 * count
        self.observed, self.model_variances = self.variances + count, self.variances + 2 * count
        self.roots, self.scratch = self.variances + 3 * count, self.variances + 4 * count
        for i in range(3):
            self.centre[i] = nearest(position[i])
        for band in range(n_bands):
            for z in range(part.width[0]):
                for y in range(part.width[1]):
                    memcpy(
                        excess + row_start(part, part, band, z, y),
                        self.canvas.excess + row_start(&self.canvas.box, part, band, z, y),
                        part.width[2] * sizeof(double),
                    )
        for i in range(n_old):
            self.canvas.add_variance(old + i, terms, -1, excess, part)
        for band in range(n_bands):
            for z in range(part.width[0]):
                for y in range(part.width[1]):
                    at = row_start(&self.canvas.box, part, band, z, y)
                    to = row_start(part, part, band, z, y)
                    if self.exposure == NULL:
                        saf_weigh_row(
                            self.weights + to, excess + to,
                            self.depth + at if self.depth != NULL else NULL,
                            self.canvas.missing + at if self.canvas.missing != NULL else NULL,
                            self.grid.white[band] * level, part.width[2],
                        )
                        continue
                    for x in range(part.width[2]):
                        self.weights[to + x] = self.exposure[at + x]
        self.add_sums(self.weights, part, NULL, self.inverse_totals)
        for i in range(count):
            if self.inverse_totals[i] > 0:
                self.inverse_totals[i] = 1 / self.inverse_totals[i]
        if self.exposure != NULL:
            self.average(self.rates, &self.canvas.box, self.observed)
            for at in range(size):
                # The first half of `excess` is reused for its values in single precision.
                (<float *>excess)[at] = <float>max(excess[at], 0)
            self.average(<float *>excess, part, self.model_variances)
            for i in range(count):
                self.model_variances[i] /= self.grid.areas[i]
            return 0
        if self.depth != NULL and self.grid.correlated != NULL:
            self.average(self.depth, &self.canvas.box, self.scales)
        memcpy(self.variances, self.inverse_totals, count * sizeof(double))
        for band in range(n_bands if self.grid.correlated != NULL else 0):
            # One factor scales a band's correlated part: uneven ones would break up its long waves.
            scale, x = 0, 0
            for i in range(band * self.grid.per_band, (band + 1) * self.grid.per_band):
                scale, x = scale + self.scales[i], x + (self.scales[i] > 0)
            scale = level * (scale / x if x else 1)
            for x in range(self.grid.per_band):
                i = band * self.grid.per_band + x
                self.scales[i] = sqrt(scale)
                if self.variances[i] > 0:
                    # With gaps or uneven weights, correlated structure within a cell adds variance.
                    lost = self.grid.white[band] * scale / self.grid.areas[x] / self.variances[i]
                    self.variances[i] += scale * self.grid.roughness[i] * square(max(1 - lost, 0))
        return 0

    cdef void add_sums(
        self, const float *values, const Box *box, const float *weights, double *sums
    ) noexcept nogil:
        """Add to each cell the sum of the array at `box`, times any `weights`."""
        cdef Box part = overlap(box, &self.part)
        cdef const int *intervals[2]
        cdef int band, z, y, count
        cdef const int *labels = self.grid.labels + part.corner[2] - self.box.corner[2]
        cdef ptrdiff_t row
        for z in range(2):
            intervals[z] = self.grid.intervals + part.corner[z] - self.box.corner[z]
        for band in range(self.templates.n_bands):
            for z in range(part.width[0]):
                y = 0
                while y < part.width[1]:
                    row = intervals[0][z] * self.grid.side + intervals[1][y]
                    count = 1
                    while y + count < part.width[1] and intervals[1][y + count] == intervals[1][y]:
                        count += 1
                    saf_sum_cells(
                        sums + band * self.grid.per_band, labels + row * self.box.width[2],
                        <float *>self.scratch, values + row_start(box, &part, band, z, y),
                        box.width[2],
                        weights + row_start(&self.part, &part, band, z, y) if weights else NULL,
                        self.part.width[2], count, part.width[2],
                    )
                    y += count

    cdef void average(self, const float *values, const Box *box, double *means) noexcept nogil:
        """Write each cell's weighted mean of the array at `box`, which is 0 beyond that."""
        memset(means, 0, self.grid.count * sizeof(double))
        self.add_sums(values, box, self.weights, means)
        saf_multiply(means, self.inverse_totals, self.grid.count)

    cdef int jacobian(self, const Source *source, double *columns, ptrdiff_t pitch) except -1 nogil:
        """Write a column for each of `n_parameters`: the model's derivative at unit height."""
        cdef int i, band, p, per_band = self.grid.per_band
        cdef int first = n_heights(self.templates, source) - 1
        cdef int n_planes = n_parameters(self.templates, source) - first
        cdef double *column = columns + first * pitch
        cdef double *values
        cdef const float *stamp
        cdef Box box
        if source.is_extended:
            extended_columns(self, source, n_planes, column, pitch)
        else:
            stamp = self.templates.paint(source, n_planes, False, &box)
            for p in range(n_planes):
                self.average(
                    stamp + p * self.templates.n_bands * volume(&box), &box, column + p * pitch
                )
        for band in range(self.templates.n_bands if source.has_colours else 0):
            for p in range(first > 0, n_planes):
                values = column + p * pitch + band * per_band
                for i in range(per_band):
                    values[i] *= colour(source, band)
            if band < first:
                values = columns + band * pitch
                memset(values, 0, self.grid.count * sizeof(double))
                memcpy(values + band * per_band, column + band * per_band, per_band * 8)
                memset(column + band * per_band, 0, per_band * sizeof(double))
        return 0

    cdef int shapelets(
        self, const Source *source, double *columns, ptrdiff_t pitch
    ) except -1 nogil:
        """Write a Gaussian times each monomial of degree 0 or 2 to 4, and return their number."""
        cdef double transform[3][3]
        cdef double window, width = SHAPELET_WIDTH * source.fwhm + source.core_radius
        cdef int axis, band, i, a, b, c, count = 0, ndim = self.templates.ndim
        cdef int n = self.grid.per_band
        # The powers from 0 to 4 of each coordinate. Those of the first include the Gaussian.
        cdef float *powers = <float *>reserve(&self.planes, 15 * n * sizeof(float))
        cdef const float *centres = self.grid.centres
        cdef float *row
        cdef float z, y, x, shift
        memcpy(transform, self.templates.rounding, sizeof(transform))
        if source.is_extended:
            window = sqrt(source.metric[0])
            transform[1][1], transform[1][2] = window, source.metric[1] / window
            transform[2][1], transform[2][2] = 0, 1 / window
        for axis in range(3):
            z, y, x = transform[axis][0], transform[axis][1], transform[axis][2]
            row, shift = powers + 5 * axis * n, 0
            for a in range(3):
                shift += transform[axis][a] * (self.centre[a] - source.position[a])
            for i in range(n):
                row[i] = 1
                row[n + i] = (
                    shift + z * centres[i] + y * centres[n + i] + x * centres[2 * n + i]
                ) * <float>(1 / width)
            for a in range(2, 5 if axis >= 3 - ndim else 0):
                for i in range(n):
                    row[a * n + i] = row[(a - 1) * n + i] * row[n + i]
        for i in range(n):
            z, y, x = powers[n + i], powers[6 * n + i], powers[11 * n + i]
            powers[i] = saf_exp(<float>-0.5 * (z * z + y * y + x * x))
        for i in range(n, 5 * n if ndim > 2 else 0):
            powers[i] *= powers[i % n]
        for a in range(5 if ndim > 2 else 1):
            for b in range(5 - a if ndim > 1 else 1):
                for c in range(5 - a - b):
                    for i in range(n if a + b + c != 1 else 0):
                        columns[count * pitch + i] = (
                            powers[a * n + i] * powers[(5 + b) * n + i] * powers[(10 + c) * n + i]
                        )
                    count += a + b + c != 1
        for band in range(self.templates.n_bands - 1, -1, -1):
            window = self.templates.peaks[band] * self.templates.signs[band] * colour(source, band)
            for a in range(count if self.templates.n_bands > 1 else 0):
                for i in range(self.grid.per_band):
                    columns[a * pitch + band * self.grid.per_band + i] = (
                        window * columns[a * pitch + i]
                    )
        return count

    cdef int factorize(self, double cloud) except -1 nogil:
        """Factorize C, given `variances`, in which 0 means no data."""
        cdef ptrdiff_t i, k, at, count = self.grid.count
        cdef double *scaled = self.model_variances
        for i in range(count):
            self.roots[i] = 1 / sqrt(self.variances[i]) if self.variances[i] > 0 else 0
        if self.grid.correlated == NULL:
            return 0
        # The factor is that of R·C·R, for R = diag(roots).
        self.factor = <double *>reserve(&self.matrix, count * count * sizeof(double))
        for i in range(count):
            scaled[i] = self.scales[i] * self.roots[i]
        for i in range(count):
            k = i & ~3
            at = i * count + k
            saf_mix_rows(
                self.factor + at, scaled[i], self.grid.correlated + at, scaled + k,
                cloud * self.roots[i], self.grid.cloud + at, self.roots + k, count - k,
            )
            self.factor[i * (count + 1)] += 1
        saf_cholesky(self.factor, count)
        return 0

    cdef void whiten(self, double *columns, int n, ptrdiff_t pitch) noexcept nogil:
        """Transform n columns so that the dot product of two gives aᵀC⁻¹b."""
        cdef int k
        for k in range(n):
            saf_multiply(columns + k * pitch, self.roots, self.grid.count)
        if self.grid.correlated != NULL:
            saf_solve_lower(self.factor, self.grid.count, columns, n, pitch)


cdef const float *plane(array, tuple shape) except? NULL:
    if array is None:
        return NULL
    cdef const float[::1] flat = checked(array, "a map", np.float32, shape).ravel()
    return &flat[0]


cdef void add_gaussians(
    Cutout self, const Source *source, const Gaussian *gaussians, int count, double factor,
    float *planes,
) noexcept nogil:
    cdef float given[8]
    cdef int k, n, pitch = self.grid.per_band
    cdef double reach
    given[0], given[1] = source.position[1] - self.centre[1], source.position[2] - self.centre[2]
    for k in range(count):
        given[2], given[3] = gaussians[k].covariance[0], gaussians[k].covariance[1]
        given[4], given[5] = gaussians[k].covariance[2], factor * gaussians[k].flux / (2 * M_PI)
        given[6], given[7] = gaussians[k].growth, gaussians[k].trend / (2 * M_PI)
        n, reach = 8, GAUSSIAN_REACH * sqrt(eigenvalue(gaussians[k].covariance, 1))
        while n < pitch and self.grid.distances[n] < reach + max(fabs(given[0]), fabs(given[1])):
            n += 8
        saf_add_gaussian_cells(
            planes, planes + 7 * pitch, self.grid.centres + pitch, self.grid.variances + pitch,
            given, pitch, min(n, pitch),
        )


cdef int extended_columns(
    Cutout self, const Source *source, int n_planes, double *columns, ptrdiff_t pitch
) except -1 nogil:
    """Evaluate an extended source at the cells' centres, widened by each cell's own variance.

    That only approximates a cell's mean. But the residual is exact, so repeated fits converge to
    the exact model.
    """
    cdef Gaussian gaussians[N_WIDTHS * N_PSF_TERMS]
    cdef int band, p, i, count, n = self.grid.per_band
    cdef float *planes = <float *>reserve(&self.planes, 11 * n * sizeof(float))
    cdef double detail = self.templates.detail(source)
    cdef Box box
    cdef const float *stamp
    memset(columns, 0, self.grid.count * sizeof(double))
    if detail:
        stamp = self.templates.paint(source, 1, False, &box)
        self.average(stamp, &box, columns)
    for band in range(self.templates.n_bands):
        memset(planes, 0, 7 * n * sizeof(float))
        if detail:
            count = self.templates.gaussians(source, band, True, gaussians)
            add_gaussians(self, source, gaussians, count, -detail, planes)
            memset(planes + n, 0, 6 * n * sizeof(float))
        count = self.templates.gaussians(source, band, False, gaussians)
        add_gaussians(self, source, gaussians, count, 1, planes)
        for i in range(n):
            columns[band * n + i] = detail * columns[band * n + i] + planes[i]
        for p in range(1, n_planes):
            for i in range(n):
                columns[p * pitch + band * n + i] = planes[p * n + i]
    return 0
