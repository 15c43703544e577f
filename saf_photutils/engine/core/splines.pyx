"""The loops that learn a PSF: B-spline smoothing, the PSF's model, and their normal equations.

The model is a function of u, the offset from a star in units of its FWHM:

    (1 + c·u²)^-β + Σ wing·(u/a)⁴ / (1 + (u/a)²)^n + spline(v)

Here c gives a FWHM of 1, and v = (u / spacing) / (1 + (u / spacing)² / 64)^¼ is the position among
the knots, which are therefore close in the core and far apart in the wings.
"""

from libc.math cimport M_LN2, expf, expm1, fabs, log, sqrtf
from libc.stddef cimport ptrdiff_t

from saf_photutils.engine.core.algebra cimport saf_add_dots

import numpy as np


cdef extern from "splines.h" nogil:
    void saf_spline_weights(double t, double *weights, double *slopes)
    int saf_spline_place(double at, int side, double *t)
    void saf_spline_at(const float *knots, int side, double ty, double tx, double *out)


cdef enum:
    RUN = 64  # cells whose rows of the Jacobian are held at once


cdef struct Model:
    double beta, scale, ring, aureole, spacing
    const float *knots
    int side
    bint has_wings, has_places


cdef checked(array, name, dtype, shape):
    """Return `array`, or raise unless it has this type and shape, in which -1 is any length."""
    fits = array.ndim == len(shape) and all([n in (-1, m) for n, m in zip(shape, array.shape)])
    if not (fits and array.dtype == dtype and array.flags.c_contiguous):
        raise ValueError(f"{name} must be a contiguous {np.dtype(dtype)} array of shape {shape}")
    return array


cdef const ptrdiff_t[::1] checked_owners(owners, ptrdiff_t n_stars):
    checked(owners, "owners", np.intp, (-1,))
    if len(owners) and not 0 <= owners.min() <= owners.max() < n_stars:
        raise ValueError(f"owners must be from 0 to {n_stars - 1}")
    return owners


cdef Model read_model(terms, knots, double spacing) except *:
    cdef const double[::1] own = checked(terms, "terms", np.float64, (3,))
    cdef const float[:, ::1] grid = checked(knots, "knots", np.float32, (len(knots),) * 2)
    cdef const float *first = &grid[0, 0] if knots.size else NULL
    # A β of 0 stands for a Gaussian.
    cdef double beta = 1 / own[0] if own[0] > 1e-5 else 0
    cdef double scale = 4 * expm1(own[0] * M_LN2)
    cdef int side = grid.shape[0] * knots.any()
    if 0 < side < 4:
        raise ValueError("knots must have a side of at least 4")
    return Model(beta, scale, own[1], own[2], spacing, first, side, own[1] or own[2], side > 0)


cdef inline void model_at(const Model *model, double y, double x, double *out) noexcept nogil:
    """Write the value, its derivatives in y, x and the three terms, and the position v."""
    cdef double square = y * y + x * x, value, slope, s, t, wing, shrink, radial
    cdef double spline[3]
    cdef double ty, tx
    cdef int first
    # The floor on the exponent avoids subnormal numbers, whose arithmetic is slow.
    if model.beta:
        t = 1 / (1 + model.scale * square)
        s = log(t) * model.beta
        value = expf(max(s, -60))
        slope = -value * model.beta * model.scale * t
        out[3] = -value * model.beta * (s + square * t * (model.scale + 4) * M_LN2)
    else:
        s = 4 * M_LN2 * square
        value = expf(max(-s, -60))
        slope, out[3] = -4 * M_LN2 * value, value * s * (s - M_LN2) / 2
    # Each wing has the flux of a Gaussian of unit height. The first peaks at 1.8 FWHM, and stands
    # for diffraction rings. The second, the aureole, falls as u⁻³ like scattered light.
    out[4] = out[5] = out[6] = out[7] = 0
    if model.has_wings:
        t = 1 / (2.2**2 + square)
        wing = 0.894 * 2.2**6 * square * (t * t) * (t * t) * t
        out[4], slope = wing * square, slope + model.ring * wing * (2 - 5 * square * t)
        t = 1 / (2.5**2 + square)
        wing = 0.0541 * 2.5**3 * square * (t * t) * t * sqrtf(t)
        out[5], slope = wing * square, slope + model.aureole * wing * (2 - 3.5 * square * t)
    out[0] = value + model.ring * out[4] + model.aureole * out[5]
    out[1], out[2] = 2 * slope * y, 2 * slope * x
    if not model.has_places:
        return
    t = 1 / (64 * model.spacing * model.spacing + square)
    shrink = sqrtf(8 / model.spacing * sqrtf(t))
    out[6], out[7] = shrink * y, shrink * x
    if model.side:
        first = model.side * saf_spline_place(out[6], model.side, &ty)
        first += saf_spline_place(out[7], model.side, &tx)
        saf_spline_at(model.knots + first, model.side, ty, tx, spline)
        radial = 0.5 * t * (spline[1] * y + spline[2] * x)
        out[0] += spline[0]
        out[1] += shrink * (spline[1] - radial * y)
        out[2] += shrink * (spline[2] - radial * x)


def sample_model(terms, knots, double spacing, points):
    """Return the model at (n, 2) points u. `terms` holds 1 / β and the two wings' fluxes."""
    cdef Model model = read_model(terms, knots, spacing)
    cdef const double[:, ::1] u = checked(points, "points", np.float64, (-1, 2))
    result = np.empty(u.shape[0])
    cdef double[::1] values = result
    cdef double out[8]
    cdef ptrdiff_t i
    with nogil:
        for i in range(u.shape[0]):
            model_at(&model, u[i, 0], u[i, 1], out)
            values[i] = out[0]
    return result


def star_equations(
    terms, knots, double spacing, parameters, matrices, owners, cells, variances,
    double tail, int count,
):
    """Return each star's JᵀWJ and JᵀWr, and each cell's model, residual, weight and position v.

    A row of `cells` is (y, x, value), in the star of that row of `owners`. A star's `parameters`
    are its height, centre and sky plane, and its matrix maps offsets to u. J holds the first
    `count` derivatives in those six, ln FWHM, e₁, e₂ and `terms`. W is Student's, for ν = 1 / tail.
    The positions are only given if `count` is 0.
    """
    cdef Model model = read_model(terms, knots, spacing)
    cdef const double[:, ::1] stars = checked(parameters, "parameters", np.float64, (-1, 6))
    cdef ptrdiff_t n = stars.shape[0], cell, star
    cdef const double[:, :, ::1] maps = checked(matrices, "matrices", np.float64, (n, 2, 2))
    cdef const ptrdiff_t[::1] owner = checked_owners(owners, n)
    cdef const double[:, ::1] data = checked(cells, "cells", np.float64, (len(owners), 3))
    cdef const double[::1] variance = checked(variances, "variances", np.float64, (len(owners),))
    if not 0 <= count <= 12:
        raise ValueError(f"count must be from 0 to 12, not {count}")
    model.has_wings |= count > 9
    model.has_places |= count == 0
    arrays = np.zeros((n, count + 1, count + 1)), np.empty((5, len(owners)))
    cdef double[:, :, ::1] sums = arrays[0]
    cdef double[:, ::1] fit = arrays[1]
    cdef double out[8]
    cdef double rows[13][RUN]
    cdef double weighted[RUN]
    cdef double y, x, uy, ux, gy, gx, height, residual
    cdef const double *own
    cdef const double *a
    cdef int i, j, k = 0
    with nogil:
        for cell in range(owner.shape[0]):
            star = owner[cell]
            own, a = &stars[star, 0], &maps[star, 0, 0]
            height, y, x = own[0], data[cell, 0] - own[1], data[cell, 1] - own[2]
            uy, ux = a[0] * y + a[1] * x, a[2] * y + a[3] * x
            model_at(&model, uy, ux, out)
            gy, gx, y, x = -height * out[1], -height * out[2], data[cell, 0], data[cell, 1]
            rows[0][k], rows[3][k], rows[4][k], rows[5][k] = out[0], 1, y, x
            rows[1][k], rows[2][k] = a[0] * gy + a[2] * gx, a[1] * gy + a[3] * gx
            rows[6][k], rows[7][k] = gy * uy + gx * ux, gy * uy - gx * ux
            rows[8][k] = gy * ux + gx * uy
            rows[9][k], rows[10][k], rows[11][k] = height * out[3], height * out[4], height * out[5]
            residual = data[cell, 2] - height * out[0] - own[3] - own[4] * y - own[5] * x
            fit[0, cell], fit[1, cell], rows[count][k] = out[0], residual, residual
            fit[2, cell] = (1 + tail) / (variance[cell] + tail * residual * residual)
            fit[3, cell], fit[4, cell] = out[6], out[7]
            k += 1
            if k < RUN and cell + 1 < owner.shape[0] and owner[cell + 1] == star:
                continue
            for i in range(count):
                for j in range(k):
                    weighted[j] = fit[2, cell + 1 - k + j] * rows[i][j]
                saf_add_dots(&sums[star, i, i], 1, weighted, rows[i], RUN, count + 1 - i, k)
            k = 0
        for star in range(n):
            for i in range(count):
                for j in range(i):
                    sums[star, i, j] = sums[star, j, i]
    return arrays[0][:, :count, :count], arrays[0][:, :count, count], arrays[1]


def spline_equations(knots, ptrdiff_t n_stars, owners, points, residuals, weights):
    """Return BᵀWB and BᵀW(residuals + the present spline), and each star's BᵀWr and BᵀW1.

    B is the basis at (2, cell) `points`. BᵀWB has the shape (knot, 4, 7), for the partners 0 to 3
    rows down and -3 to 3 columns along, and only the pairs in C order are filled.
    """
    cdef const float[:, ::1] grid = checked(knots, "knots", np.float32, (len(knots),) * 2)
    cdef const ptrdiff_t[::1] owner = checked_owners(owners, n_stars)
    cdef const double[:, ::1] v = checked(points, "points", np.float64, (2, len(owners)))
    cdef const double[::1] r = checked(residuals, "residuals", np.float64, (len(owners),))
    cdef const double[::1] w = checked(weights, "weights", np.float64, (len(owners),))
    cdef int side = grid.shape[0], n = side * side, row, column, i, j, k, m, knot
    arrays = np.zeros((n, 4, 7)), np.zeros(n), *np.zeros((2, n_stars, n))
    cdef double[:, :, ::1] normal = arrays[0]
    cdef double[::1] pull = arrays[1]
    cdef double[:, ::1] pulls = arrays[2], totals = arrays[3]
    cdef double down[4]
    cdef double along[4]
    cdef double slopes[4]
    cdef double ty, tx, target, share
    cdef ptrdiff_t cell
    with nogil:
        for cell in range(owner.shape[0]):
            if side < 4 or not max(fabs(v[0, cell]), fabs(v[1, cell])) < side // 2 - 1:
                continue
            row = saf_spline_place(v[0, cell], side, &ty)
            column = saf_spline_place(v[1, cell], side, &tx)
            saf_spline_weights(ty, down, slopes)
            saf_spline_weights(tx, along, slopes)
            target = r[cell]
            for i in range(4):
                for j in range(4):
                    target += down[i] * along[j] * grid[row + i, column + j]
            for i in range(4):
                for j in range(4):
                    knot, share = (row + i) * side + column + j, w[cell] * down[i] * along[j]
                    pull[knot] += share * target
                    pulls[owner[cell], knot] += share * r[cell]
                    totals[owner[cell], knot] += share
                    for k in range(i, 4):
                        for m in range(4):
                            normal[knot, k - i, m - j + 3] += share * down[k] * along[m]
    arrays[0][:, 0, :3] = 0
    return arrays


def smooth_blocks(blocks, ptrdiff_t step):
    """Return (block, y, x) values convolved along y and x with (1, 2, 1) / 4, `step` apart.

    Values beyond a block's edges count as 0.
    """
    cdef const float[:, :, ::1] values = checked(blocks, "blocks", np.float32, (-1, -1, -1))
    if not 0 < step < 2**16:
        raise ValueError(f"step must be from 1 to 65535, not {step}")
    result = np.empty_like(blocks)
    cdef float[:, :, ::1] out = result
    cdef ptrdiff_t height = values.shape[1], width = values.shape[2], block, y, x
    cdef float[:, ::1] rows = np.zeros((2, width + 2 * step), np.float32)
    cdef float *line = &rows[0, step]
    cdef float *target
    cdef const float *middle
    cdef const float *above
    cdef const float *below
    with nogil:
        for block in range(values.shape[0] if width else 0):
            for y in range(height):
                middle, target = &values[block, y, 0], &out[block, y, 0]
                above = middle - step * width if y >= step else &rows[1, 0]
                below = middle + step * width if y + step < height else &rows[1, 0]
                for x in range(width):
                    line[x] = (above[x] + below[x]) + (middle[x] + middle[x])
                for x in range(width):
                    target[x] = ((line[x - step] + line[x + step]) + (line[x] + line[x])) / 16
    return result
