/* The inner loops of small dense linear algebra. */
#pragma once
#include "vectors.h"

#define SAF_ELIMINATE(VECTOR, SIZE) \
    for (ptrdiff_t run = SIZE * sizeof(VECTOR) / sizeof(double); start + run <= n; start += run) { \
        SAF_SUM_ROWS(VECTOR, SIZE, rows + k * pitch) \
        SAF_UNROLLED for (int i = 0; i < SIZE; i++) ((VECTOR *)(out + start))[i] -= sums[i]; \
    }

/* out[i] -= sum over k of weights[k] * rows[k * pitch + i] */
SAF_VECTOR void saf_eliminate(double *out, const double *rows, ptrdiff_t pitch,
                              const double *weights, ptrdiff_t count, ptrdiff_t n)
{
    ptrdiff_t start = 0;
    SAF_ELIMINATE(Doubles, 8)
    SAF_ELIMINATE(Doubles, 4)
    /* A short run takes as long as a full one, so the last overlaps the one before it. */
    const ptrdiff_t last_run = 4 * sizeof(Doubles) / sizeof(double), done = start;
    if (done < n && n >= last_run) {
        start = n - last_run;
        SAF_SUM_ROWS(Doubles, 4, rows + k * pitch)
        for (ptrdiff_t i = done; i < n; i++) out[i] -= ((const double *)sums)[i - start];
        return;
    }
    SAF_ELIMINATE(Doubles, 2)
    SAF_ELIMINATE(Doubles, 1)
    SAF_ELIMINATE(double, 1)
}

SAF_VECTOR void saf_multiply(double *values, const double *factors, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++) values[i] *= factors[i];
}

SAF_VECTOR double saf_double_dot(const double *a, const double *b, ptrdiff_t n)
{
    const ptrdiff_t lanes = sizeof(Doubles) / sizeof(double);
    Doubles sums[4] = {0};
    double total = 0;
    ptrdiff_t start = 0;
    for (; start + 4 * lanes <= n; start += 4 * lanes)
        SAF_UNROLLED for (int i = 0; i < 4; i++)
            sums[i] += ((const Doubles *)(a + start))[i] * ((const Doubles *)(b + start))[i];
    for (; start + lanes <= n; start += lanes)
        sums[0] += *(const Doubles *)(a + start) * *(const Doubles *)(b + start);
    Doubles sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    for (int i = 0; i < lanes; i++) total += ((const double *)&sum)[i];
    for (; start < n; start++) total += a[start] * b[start];
    return total;
}

#define SAF_DOT_ROWS(ROWS) \
    for (; m >= ROWS; m -= ROWS, out += ROWS, rows += ROWS * pitch) { \
        Doubles sums[ROWS] = {0}; \
        ptrdiff_t start = 0; \
        for (; start + lanes <= n; start += lanes) \
            SAF_UNROLLED for (int j = 0; j < ROWS; j++) \
                sums[j] += *(const Doubles *)(a + start) * *(const Doubles *)(rows + j * pitch + start); \
        SAF_UNROLLED for (int j = 0; j < ROWS; j++) { \
            double total = 0; \
            for (int i = 0; i < lanes; i++) total += ((const double *)&sums[j])[i]; \
            for (ptrdiff_t i = start; i < n; i++) total += a[i] * rows[j * pitch + i]; \
            out[j] += sign * total; \
        } \
    }

/* out[j] += sign * (the dot product of `a` with row j), for m rows of n values, `pitch` apart */
SAF_VECTOR void saf_add_dots(double *out, double sign, const double *a, const double *rows,
                             ptrdiff_t pitch, ptrdiff_t m, ptrdiff_t n)
{
    const ptrdiff_t lanes = sizeof(Doubles) / sizeof(double);
    SAF_DOT_ROWS(4)
    SAF_DOT_ROWS(3)
    SAF_DOT_ROWS(2)
    SAF_DOT_ROWS(1)
}

#define SAF_SUBTRACT_BLOCK(VECTOR, ROWS, SIZE) \
    for (ptrdiff_t run = SIZE * sizeof(VECTOR) / sizeof(double); start + run <= n; start += run) { \
        VECTOR sums[ROWS][SIZE] = {0}; \
        for (ptrdiff_t k = 0; k < count; k++) { \
            const VECTOR *row = (const VECTOR *)(b + k * b_pitch + start); \
            SAF_UNROLLED for (int j = 0; j < ROWS; j++) \
                SAF_UNROLLED for (int i = 0; i < SIZE; i++) \
                    sums[j][i] += a[j * a_pitch + k * a_step] * row[i]; \
        } \
        SAF_UNROLLED for (int j = 0; j < ROWS; j++) \
            SAF_UNROLLED for (int i = 0; i < SIZE; i++) \
                ((VECTOR *)(out + j * pitch + start))[i] -= sums[j][i]; \
    }

#define SAF_SUBTRACT_ROWS(ROWS) \
    for (; m >= ROWS; m -= ROWS, out += ROWS * pitch, a += ROWS * a_pitch) { \
        ptrdiff_t start = 0; \
        SAF_SUBTRACT_BLOCK(Doubles, ROWS, 3) \
        SAF_SUBTRACT_BLOCK(Doubles, ROWS, 1) \
        SAF_SUBTRACT_BLOCK(double, ROWS, 1) \
    }

/* out[j * pitch + i] -= sum over k of a[j * a_pitch + k * a_step] * b[k * b_pitch + i], for m rows
 * of n values. The rows share each load of b. */
SAF_VECTOR void saf_subtract_product(double *out, ptrdiff_t pitch, const double *a,
                                     ptrdiff_t a_pitch, ptrdiff_t a_step, const double *b,
                                     ptrdiff_t b_pitch, ptrdiff_t m, ptrdiff_t count, ptrdiff_t n)
{
    SAF_SUBTRACT_ROWS(4)
    SAF_SUBTRACT_ROWS(3)
    SAF_SUBTRACT_ROWS(1)
}

/* Overwrite the upper triangle with U, where U'U is the matrix, but with 1 / U on the diagonal. A
 * pivot that rounding has destroyed is floored, so that a singular direction gets a huge variance.
 * Up to three elements left of the diagonal are overwritten too. */
SAF_VECTOR void saf_cholesky(double *matrix, ptrdiff_t n)
{
    for (ptrdiff_t first = 0; first < n; first += 4) {
        const ptrdiff_t m = n - first < 4 ? n - first : 4;
        double *u = matrix + first * (n + 1), least[4], scales[4];
        for (int i = 0; i < m; i++) least[i] = 1e-13 * u[i * (n + 1)] + 1e-300;
        if (first)
            saf_subtract_product(u, n, matrix + first, 1, n, matrix + first, n, m, first, n - first);
        for (int i = 0; i < m; i++) {
            double *row = u + i * n;
            for (int j = 0; j < i; j++)
                for (int k = i; k < m; k++) row[k] -= u[j * n + i] * u[j * n + k];
            scales[i] = row[i] > least[i] ? 1 / sqrt(row[i]) : 0;
            for (int k = i + 1; k < m; k++) row[k] *= scales[i];
            row[i] = scales[i] ? scales[i] : 1 / sqrt(least[i]);
        }
        if (m < 4) return;
        const double u01 = u[1], u02 = u[2], u03 = u[3];
        const double u12 = u[n + 2], u13 = u[n + 3], u23 = u[2 * n + 3];
        SAF_INDEPENDENT for (ptrdiff_t k = 4; k < n - first; k++) {
            double a = u[k] * scales[0], b = (u[n + k] - u01 * a) * scales[1];
            double c = (u[2 * n + k] - u02 * a - u12 * b) * scales[2];
            u[3 * n + k] = (u[3 * n + k] - u03 * a - u13 * b - u23 * c) * scales[3];
            u[k] = a, u[n + k] = b, u[2 * n + k] = c;
        }
    }
}

#define SAF_SUBSTITUTE(SIZE) \
    for (ptrdiff_t j = 0; j < count; j++) { \
        double *x = vectors + j * pitch + at, found[4]; \
        SAF_UNROLLED for (int i = 0; i < SIZE; i++) { \
            found[i] = x[i]; \
            SAF_UNROLLED for (int k = 0; k < i; k++) found[i] -= u[k * n + i] * found[k]; \
            x[i] = found[i] *= u[i * (n + 1)]; \
        } \
    }

/* Replace each of `count` vectors b, which are `pitch` apart, with the x of U'x = b. */
SAF_VECTOR void saf_solve_lower(const double *upper, ptrdiff_t n, double *vectors, ptrdiff_t count,
                                ptrdiff_t pitch)
{
    for (ptrdiff_t at = 0; at < n; at += 4) {
        /* Runs of 12 take in all the solved elements, and their parts of 4 only those of the run. */
        const ptrdiff_t from = at % 12 ? at - at % 12 : 0, run = at % 12 ? 4 : 12;
        const double *u = upper + at * (n + 1);
        if (at)
            saf_subtract_product(vectors + at, pitch, vectors + from, pitch, 1, upper + from * n + at,
                                 n, count, at - from, n - at < run ? n - at : run);
        if (n - at >= 4) SAF_SUBSTITUTE(4) else SAF_SUBSTITUTE((n - at) % 4)
    }
}

/* out[k] = a * first[k] * left[k] + b * second[k] * right[k] */
SAF_VECTOR void saf_mix_rows(double *out, double a, const double *first, const double *left,
                             double b, const double *second, const double *right, ptrdiff_t n)
{
    SAF_INDEPENDENT for (ptrdiff_t k = 0; k < n; k++)
        out[k] = a * first[k] * left[k] + b * second[k] * right[k];
}
