/* The inner loops over a row of pixels. */
#pragma once
#include "vectors.h"

/* out[i] += first[i] + share * (second[i] - first[i]) */
SAF_VECTOR void saf_add_between(float *out, const float *first, const float *second, float share,
                                ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++) out[i] += first[i] + share * (second[i] - first[i]);
}

/* sums[cells[i]] += the sum of column i over `count` rows of values, each times its weight unless
 * `weights` is NULL. `line` is scratch for n values. */
SAF_VECTOR void saf_sum_cells(double *sums, const int *cells, float *line, const float *values,
                              ptrdiff_t pitch, const float *weights, ptrdiff_t weights_pitch,
                              int count, int n)
{
    const int lanes = sizeof(Floats) / sizeof(float);
#define SAF_SUM_COLUMNS(VECTOR, START) { \
        VECTOR sum = {0}; \
        for (int k = 0; k < count; k++) { \
            VECTOR value = *(const VECTOR *)(values + k * pitch + (START)); \
            if (weights) value *= *(const VECTOR *)(weights + k * weights_pitch + (START)); \
            sum += value; \
        } \
        *(VECTOR *)(line + (START)) = sum; \
    }
    if (n < lanes)
        for (int i = 0; i < n; i++) SAF_SUM_COLUMNS(float, i)
    else
        for (int i = 0; i < n; i += lanes) SAF_SUM_COLUMNS(Floats, i + lanes > n ? n - lanes : i)
    /* The two halves go to different cells, so neither waits for the other's last sum. */
    for (int i = 0, k = (n + 1) / 2; k < n; i++, k++) sums[cells[i]] += line[i], sums[cells[k]] += line[k];
    if (n % 2) sums[cells[n / 2]] += line[n / 2];
}

/* out[i] = 1 / (white * depth[i] + max(excess[i], 0)), or 0 if missing[i]. Both may be NULL. */
SAF_VECTOR void saf_weigh_row(float *out, const double *excess, const float *depth,
                              const unsigned char *missing, float white, int n)
{
    SAF_INDEPENDENT for (int i = 0; i < n; i++) {
        float added = (float)excess[i];
        out[i] = 1 / ((added > 1e-30f ? added : 1e-30f) + (depth ? white * depth[i] : white));
    }
    unsigned char any = 0;
    for (int i = 0; i < (missing ? n : 0); i++) any |= missing[i];
    for (int i = 0; i < (any ? n : 0); i++) out[i] *= 1 - missing[i];
}

/* For the values that are not NaN: totals[i] += min(|values[i]|, limits[i]), and counts[i] += 1 */
SAF_VECTOR void saf_add_clipped(float *totals, float *counts, const float *values,
                                const float *limits, ptrdiff_t n)
{
    SAF_INDEPENDENT for (ptrdiff_t i = 0; i < n; i++) {
        float value = fabsf(values[i]), clipped = value < limits[i] ? value : limits[i];
        totals[i] += value == value ? clipped : 0;
        counts[i] += value == value ? 1.0f : 0;
    }
}

/* Mark the values that pass -lows[i] or highs[i], and that no neighbour along two axes exceeds. */
SAF_VECTOR void saf_mark_extrema(int *marks, const float *row, const float *above,
                                 const float *below, const float *lows, const float *highs, int n)
{
    SAF_INDEPENDENT for (int i = 0; i < n; i++) {
        float v = row[i], a = row[i - 1], b = row[i + 1], c = above[i], d = below[i];
        marks[i] = ((v >= highs[i]) & (v >= a) & (v >= b) & (v >= c) & (v >= d))
                   | ((v <= -lows[i]) & (v <= a) & (v <= b) & (v <= c) & (v <= d));
    }
}

/* exp(x) for x < 0, to 1e-5, as the 64th power of a short series. x is clipped at -40. */
static inline float saf_exp(float x)
{
    float t = (x > -40 ? x : -40) * (1.0f / 64);
    float p = 1 + t * (1 + t * (0.5f + t * (1.0f / 6 + t * (1.0f / 24))));
    p *= p, p *= p, p *= p, p *= p, p *= p;
    return p * p;
}

/* out[i] += height * exp(constant + square * (first + i)^2). Whole runs of 8 are computed, since
 * that is faster, so `out` needs room for 7 more values, to which 0 is added. */
SAF_VECTOR void saf_add_gaussian_row(float *out, float height, float constant, float square,
                                     float first, int n)
{
    for (int i = 0; i < ((n + 7) & ~7); i++) {
        float x = first + (float)i;
        out[i] += (i < n ? height : 0) * saf_exp(constant + square * x * x);
    }
}

/* Add a Gaussian to the first n cells of 7 planes, `pitch` apart: its value, and its derivatives by
 * the centre (y, x), the profile's covariance (yy, xy, xx) and the Sersic index. `centres` and
 * `variances` describe the cells as (axis, cell). `g` holds the centre, the covariance, flux / 2 pi,
 * d(covariance) / d(profile's covariance) and d(flux) / d(index) / 2 pi. `work` is scratch for 4
 * planes. Three short loops are faster than a long one, whose steps wait for each other. */
SAF_VECTOR void saf_add_gaussian_cells(float *out, float *work, const float *centres,
                                       const float *variances, const float *g, int pitch, int n)
{
    const float y0 = g[0], x0 = g[1], cyy = g[2], cxy = g[3], cxx = g[4];
    const float flux = g[5], growth = g[6], trend = g[7];
    float *us = work, *vs = us + pitch, *inverses = vs + pitch, *shapes = inverses + pitch;
    SAF_INDEPENDENT for (int i = 0; i < n; i++) {
        float a = cyy + variances[i], b = cxx + variances[pitch + i];
        float inverse = inverses[i] = 1 / (fabsf(a * b - cxy * cxy) + 1e-12f);
        float y = centres[i] - y0, x = centres[pitch + i] - x0;
        float u = us[i] = (b * y - cxy * x) * inverse, v = vs[i] = (a * x - cxy * y) * inverse;
        shapes[i] = -0.5f * fabsf(u * y + v * x);
    }
    SAF_INDEPENDENT for (int i = 0; i < n; i++) shapes[i] = sqrtf(inverses[i]) * saf_exp(shapes[i]);
    SAF_INDEPENDENT for (int i = 0; i < n; i++) {
        float u = us[i], v = vs[i], inverse = inverses[i], value = flux * shapes[i];
        float half = 0.5f * growth * value;
        out[i] += value;
        out[pitch + i] += value * u;
        out[2 * pitch + i] += value * v;
        out[3 * pitch + i] += half * (u * u - (cxx + variances[pitch + i]) * inverse);
        out[4 * pitch + i] += 2 * half * (u * v + cxy * inverse);
        out[5 * pitch + i] += half * (v * v - (cyy + variances[i]) * inverse);
        out[6 * pitch + i] += trend * shapes[i];
    }
}

/* out[i] += factor * (a profile that is linear between `knots`, at the fourth root of a parabola in
 * x = first + i - offset). `knots` holds pairs of a value and its rise, and both are 0 at `last`. */
SAF_VECTOR void saf_add_radial_row(double *out, double factor, const double *knots, int last,
                                   const float *parabola, int first, float offset, int n)
{
    const float constant = parabola[0], linear = parabola[1], curvature = parabola[2];
    for (int start = 0; start < n; start += 64) {
        int lower[64], count = n - start < 64 ? n - start : 64;
        float shares[64];
        for (int i = 0; i < ((count + 7) & ~7); i++) {
            float x = (float)(first + start + i) - offset;
            float place = sqrtf(sqrtf(fabsf(constant + x * (linear + curvature * x))));
            place = place < last ? place : last;
            lower[i] = (int)place, shares[i] = place - (float)lower[i];
        }
        for (int i = 0; i < count; i++)
            out[start + i] += factor * (knots[2 * lower[i]] + shares[i] * knots[2 * lower[i] + 1]);
    }
}
