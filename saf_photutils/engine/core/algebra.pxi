# Scratch memory, dense linear algebra and polynomials.

cimport cython
from libc.math cimport (INFINITY, M_PI, NAN, ceil, copysign, cos, exp, fabs, fabsf, floor, hypot,
                        log, log1p, sin, sqrt, sqrtf)
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint32_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memchr, memcmp, memcpy, memset

import math

import numpy as np


cdef extern from "vectors.h" nogil:
    void saf_combine(float *out, const float *base, const ptrdiff_t *offsets,
                     const float *weights, ptrdiff_t count, ptrdiff_t n)
    void saf_add_between(float *out, const float *first, const float *second, float share,
                         ptrdiff_t n)
    void saf_copy_rows(float *out, ptrdiff_t out_pitch, const float *values, ptrdiff_t pitch,
                       int count, int n)
    void saf_sum_cells(double *sums, const int *cells, float *line, const float *values,
                       ptrdiff_t pitch, const float *weights, ptrdiff_t weights_pitch,
                       int count, int n)
    void saf_multiply(double *values, const double *factors, ptrdiff_t n)
    void saf_sum_present(float *sums, float *counts, float *moments, const float *values,
                         const unsigned char *gaps, float y, ptrdiff_t n)
    float saf_dot(const float *a, const float *b, ptrdiff_t n)
    double saf_double_dot(const double *a, const double *b, ptrdiff_t n)
    void saf_eliminate(double *out, const double *rows, ptrdiff_t pitch,
                       const double *weights, ptrdiff_t count, ptrdiff_t n)
    void saf_extremes(float *out, const float *values, ptrdiff_t n)
    uint32_t saf_outside(const float *values, int n, float low, float high)
    int saf_count_below(const float *samples, float limit)

    ctypedef struct SafGaussian:
        float yy, xy, xx, weight, growth, trend
    void saf_add_gaussian(float *out, ptrdiff_t pitch, int n_planes, const SafGaussian *gaussian,
                          float dy, float dx, int n)


cdef enum:
    MAX_PARAMETERS = 5  # height, three coordinates and scale
    MAX_TERMS = 375  # terms of a template's polynomial: 5 in each axis's offset, 3 in scale
    MAX_SHIFTS = 27  # a pixel and its neighbours
    MAX_MEMBERS = 8  # sources in one fit
    MAX_LEVELS = 8  # grids of cells, of doubling radius, for fitting extended sources
    PLAIN_LEVEL = -1  # stands for the grid of level 0 with no SED deprojected
    N_KNOTS = 32  # knots of a piecewise linear radial profile


cdef struct Buffer:
    void *memory
    size_t size


cdef void *reserve(Buffer *buffer, size_t size) except NULL nogil:
    """Grow a buffer to at least `size` bytes, keeping its contents, and return its memory."""
    cdef void *grown
    if size >= buffer.size:
        grown = realloc(buffer.memory, size + size // 2 + 64)
        if grown == NULL:
            with gil:
                raise MemoryError(f"cannot allocate {size} bytes")
        buffer.memory, buffer.size = grown, size + size // 2 + 64
    return buffer.memory


cdef inline double clipped(double value, double low, double high) noexcept nogil:
    """Clip a value. NaN gives `low`, so that it never becomes an index."""
    return (value if value < high else high) if value > low else low


cdef inline int nearest(double value) noexcept nogil:
    return <int>floor(clipped(value, -1e9, 1e9) + 0.5)


cdef inline double square(double value) noexcept nogil:
    return value * value


cdef void cholesky(double *matrix, int n, double *column) noexcept nogil:
    """Overwrite the upper triangle with U, where UᵀU is the matrix. `column` is scratch.

    A pivot that rounding has destroyed is floored, so a singular direction gets a huge variance.
    """
    cdef int i, k
    cdef double least, inverse
    cdef double *row
    for i in range(n):
        row = matrix + <ptrdiff_t>i * n
        least = 1e-13 * row[i] + 1e-300
        for k in range(i):
            column[k] = matrix[<ptrdiff_t>k * n + i]
        saf_eliminate(row + i, matrix + i, n, column, i, n - i)
        if row[i] > least:
            inverse = 1 / sqrt(row[i])
            for k in range(i, n):
                row[k] *= inverse
        else:
            memset(row + i, 0, (n - i) * sizeof(double))
            row[i] = sqrt(least)


cdef void solve_lower(const double *upper, int n, double *vector) noexcept nogil:
    """Replace b with the x of Uᵀx = b."""
    cdef int i, k, first = 0, end
    cdef const double *row
    # Eight rows are eliminated at once, so that the rest of the vector is read an eighth as often.
    while first < n:
        end = first + 8 if n - first > 16 else n
        for i in range(first, end):
            row = upper + <ptrdiff_t>i * n
            vector[i] /= row[i]
            for k in range(i + 1, end):
                vector[k] -= row[k] * vector[i]
        if end < n:
            saf_eliminate(
                vector + end, upper + <ptrdiff_t>first * n + end, n, vector + first, 8, n - end
            )
        first = end


cdef void solve_upper(const double *upper, int n, double *vector) noexcept nogil:
    """Replace b with the x of Ux = b."""
    cdef int i, k
    cdef const double *row
    for i in range(n - 1, -1, -1):
        row = upper + <ptrdiff_t>i * n
        for k in range(i + 1, n):
            vector[i] -= row[k] * vector[k]
        vector[i] /= row[i]


cdef int outer_product(double *terms, int count, const double *factors, int n) noexcept nogil:
    """Replace `count` terms by their outer product with `n` factors, and return count · n.

    The result is in C order, with the factors along the last axis.
    """
    cdef int i, k
    cdef double term
    for i in range(count - 1, -1, -1):
        term = terms[i]
        for k in range(n):
            terms[i * n + k] = term * factors[k]
    return count * n


cdef void stencil(const double *offset, int ndim, int derived, double *weights) noexcept nogil:
    """Give the weights on 3^ndim pixels for quadratic interpolation at `offset` from the centre.

    The weighted sum is the interpolant's derivative along the axis `derived`, or its value if
    `derived` is negative.
    """
    cdef int axis, count = 1
    cdef double x
    cdef double factors[3]
    weights[0] = 1
    for axis in range(3 - ndim, 3):
        x = offset[axis]
        if axis == derived:
            factors[0], factors[1], factors[2] = x - 0.5, -2 * x, x + 0.5
        else:
            factors[0], factors[1], factors[2] = x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2
        count = outer_product(weights, count, factors, 3)


cdef object checked(array, str name, dtype, tuple shape):
    """Return an array if it is contiguous and has this type and shape, where -1 is any length."""
    fits = (
        isinstance(array, np.ndarray) and array.dtype == dtype and array.flags.c_contiguous
        and array.ndim == len(shape) and array.size > 0
    )
    if fits:
        for wanted, length in zip(shape, array.shape):
            fits = fits and wanted in (-1, length)
    if not fits:
        raise ValueError(
            f"{name} must be a contiguous {np.dtype(dtype)} array of shape {shape}, not "
            f"{getattr(array, 'dtype', type(array))} of shape {np.shape(array)}"
        )
    return array
