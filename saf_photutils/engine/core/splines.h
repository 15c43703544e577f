/* Cubic B-splines on a square grid of knots. Coordinates are in knot spacings from the central knot.
 * A continuous spline needs a border of three zero coefficients, and is 0 beyond that. */
#pragma once
#include "vectors.h"

/* Write the weights of four knots, and their slopes, at an offset t from the second. */
static inline void saf_spline_weights(double t, double *weights, double *slopes)
{
    static const double c[4][4] = {{1.0 / 6, 2.0 / 3, 1.0 / 6, 0}, {-0.5, 0, 0.5, 0},
                                  {0.5, -1, 0.5, 0}, {-1.0 / 6, 0.5, -0.5, 1.0 / 6}};
    SAF_VECTORISED for (int i = 0; i < 4; i++) {
        weights[i] = c[0][i] + t * (c[1][i] + t * (c[2][i] + t * c[3][i]));
        slopes[i] = c[1][i] + t * (2 * c[2][i] + t * 3 * c[3][i]);
    }
}

/* Return the first of the four knots around a coordinate, and set its offset t from the second. */
static inline int saf_spline_place(double at, int side, double *t)
{
    const double last = (double)side - 2.000001;
    at += (double)(side / 2);
    at = at > 1 ? at : 1, at = at < last ? at : last;
    *t = at - (double)(int)at;
    return (int)at - 1;
}

/* Write the value and its slopes along y and x, from the first of 4 x 4 knots and the offsets. */
static inline void saf_spline_at(const float *knots, int side, double ty, double tx, double *out)
{
    double wy[4], sy[4], wx[4], sx[4], terms[3][4];
    saf_spline_weights(ty, wy, sy);
    saf_spline_weights(tx, wx, sx);
    SAF_VECTORISED for (int k = 0; k < 4; k++) {
        double a = knots[k], b = knots[side + k], c = knots[2 * side + k], d = knots[3 * side + k];
        double value = wy[0] * a + wy[1] * b + wy[2] * c + wy[3] * d;
        terms[0][k] = wx[k] * value, terms[2][k] = sx[k] * value;
        terms[1][k] = wx[k] * (sy[0] * a + sy[1] * b + sy[2] * c + sy[3] * d);
    }
    for (int i = 0; i < 3; i++) out[i] = (terms[i][0] + terms[i][2]) + (terms[i][1] + terms[i][3]);
}

/* out[i] += weight * spline(warp * (y, x + i)) and, unless `pitch` is 0, its derivatives by the
 * centre at offsets of `pitch`. Beyond `cubic` from the centre, it is interpolated bilinearly. */
SAF_VECTOR void saf_add_spline_row(float *out, ptrdiff_t pitch, const float *knots, int side,
                                   const float *warp, float y, float x, float weight, float cubic,
                                   int n)
{
    const float yy = warp[0], yx = warp[1], xy = warp[2], xx = warp[3];
    for (int start = 0; start < n; start += 64, out += 64) {
        int firsts[64], is_near[64], count = n - start < 64 ? n - start : 64;
        double ty[64], tx[64];
        for (int i = 0; i < ((count + 7) & ~7); i++) {
            float u = yy * y + yx * (x + (float)(start + i)), v = xy * y + xx * (x + (float)(start + i));
            firsts[i] = side * saf_spline_place(u, side, ty + i) + saf_spline_place(v, side, tx + i);
            is_near[i] = u * u + v * v < cubic * cubic;
        }
        for (int i = 0; i < count; i++) {
            const float *k = knots + firsts[i] + side + 1;
            double found[3], lower = k[1] - k[0], twist = k[side + 1] - k[side] - lower;
            found[1] = k[side] - k[0] + tx[i] * twist, found[2] = lower + ty[i] * twist;
            found[0] = k[0] + tx[i] * lower + ty[i] * found[1];
            if (is_near[i]) saf_spline_at(knots + firsts[i], side, ty[i], tx[i], found);
            out[i] += weight * found[0];
            if (!pitch) continue;
            out[pitch + i] -= weight * (yy * found[1] + xy * found[2]);
            out[2 * pitch + i] -= weight * (yx * found[1] + xx * found[2]);
        }
    }
}
