"""Cubic B-splines: their values, and the normal equations that fit them."""

import numpy as np

from libc.stddef cimport ptrdiff_t


cdef checked(array, name, dtype, shape):
    """Return `array`, or raise unless it has this type and shape, in which -1 is any length."""
    fits = array.ndim == len(shape) and all([n in (-1, m) for n, m in zip(shape, array.shape)])
    if not (fits and array.dtype == dtype and array.flags.c_contiguous):
        raise ValueError(f"{name} must be a contiguous {np.dtype(dtype)} array of shape {shape}")
    return array


cdef inline bint spline_basis(
    int side, double y, double x, int *first, double *basis
) noexcept nogil:
    """Find a point's first knot and its 4 x 4 basis values. Return whether all are in the grid."""
    cdef double down[4]
    cdef double along[4]
    cdef double ty, tx
    cdef int row, column, k
    if not (spline_place(y, side, &row, &ty) and spline_place(x, side, &column, &tx)):
        return False
    spline_weights(ty, down)
    spline_weights(tx, along)
    first[0] = row * side + column
    for k in range(16):
        basis[k] = down[k >> 2] * along[k & 3]
    return True


def sample_spline(knots, points):
    """Return a spline and its derivatives along y and x, as (3, n), at (2, n) points."""
    cdef const float[:, ::1] table = checked(knots, "knots", np.float32, (len(knots),) * 2)
    cdef const double[:, ::1] at = checked(points, "points", np.float64, (2, -1))
    result = np.empty((3, at.shape[1]))
    cdef double[:, ::1] out = result
    cdef double values[3]
    cdef ptrdiff_t i
    with nogil:
        for i in range(at.shape[1]):
            spline_at(&table[0, 0], table.shape[0], at[0, i], at[1, i], values)
            out[0, i], out[1, i], out[2, i] = values[0], values[1], values[2]
    return result


def spline_sums(int side, points, columns):
    """Return Bᵀ · columns as (star, knot, column), for the basis B at (2, star, cell) points.

    The columns have the shape (star, column, cell).
    """
    cdef const double[:, :, ::1] at = checked(points, "points", np.float64, (2, -1, -1))
    cdef const double[:, :, ::1] values = checked(
        columns, "columns", np.float64, (at.shape[1], -1, at.shape[2])
    )
    if not 4 <= side <= 1024:
        raise ValueError(f"side must be from 4 to 1024, not {side}")
    result = np.zeros((at.shape[1], side * side, values.shape[1]))
    cdef double[:, :, ::1] out = result
    cdef double basis[16]
    cdef double value
    cdef ptrdiff_t star, cell, column
    cdef int first, k
    with nogil:
        for star in range(at.shape[1]):
            for cell in range(at.shape[2]):
                if not spline_basis(side, at[0, star, cell], at[1, star, cell], &first, basis):
                    continue
                for column in range(values.shape[1]):
                    value = values[star, column, cell]
                    for k in range(16):
                        out[star, first + (k >> 2) * side + (k & 3), column] += basis[k] * value
    return result


def spline_normal(is_free, points, weights):
    """Return the upper triangle of Bᵀ · diag(weights) · B, for the free knots in C order."""
    side = len(checked(is_free, "is_free", bool, (len(is_free),) * 2))
    cdef const double[:, ::1] at = checked(points, "points", np.float64, (2, -1))
    cdef const double[::1] w = checked(weights, "weights", np.float64, (at.shape[1],))
    cdef int n = side, count = np.count_nonzero(is_free), first, i, k
    # The fixed knots share a last row and column, which are left out of the result.
    numbers = np.where(is_free.ravel(), np.cumsum(is_free) - 1, count).astype(np.intc)
    cdef const int[::1] number = numbers
    result = np.zeros((count + 1, count + 1))
    cdef double[:, ::1] out = result
    cdef double basis[16]
    cdef int own[16]
    cdef double value
    cdef ptrdiff_t cell
    with nogil:
        for cell in range(at.shape[1]):
            if w[cell] == 0 or not spline_basis(n, at[0, cell], at[1, cell], &first, basis):
                continue
            for i in range(16):
                own[i] = number[first + (i >> 2) * n + (i & 3)]
            for i in range(16):
                if own[i] < count:
                    value = w[cell] * basis[i]
                    for k in range(i, 16):
                        out[own[i], own[k]] += value * basis[k]
    return result[:count, :count].copy()
