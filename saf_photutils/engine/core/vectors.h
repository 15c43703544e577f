/* The inner loops, which use SIMD vectors where the compiler supports them. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Where the loader can dispatch on the CPU, each function is built for several instruction sets. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define SAF_VECTOR static __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define SAF_VECTOR static
#endif

#if defined(__GNUC__)
typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));
typedef double Doubles __attribute__((vector_size(32), aligned(8), may_alias));
#define SAF_UNROLLED _Pragma("GCC unroll 8")
#define SAF_INDEPENDENT _Pragma("GCC ivdep")
#define SAF_PREFETCH(ADDRESS) __builtin_prefetch(ADDRESS)
#else
typedef float Floats;
typedef double Doubles;
#define SAF_UNROLLED
#define SAF_INDEPENDENT
#define SAF_PREFETCH(ADDRESS)
#endif

/* Set `sums` to the weighted sum of `count` rows, for SIZE vectors from `start` in each. */
#define SAF_SUM_ROWS(VECTOR, SIZE, ROW) \
    VECTOR sums[SIZE]; \
    SAF_UNROLLED for (int i = 0; i < SIZE; i++) sums[i] = (VECTOR){0}; \
    for (ptrdiff_t k = 0; k < count; k++) { \
        const VECTOR *row = (const VECTOR *)(ROW + start); \
        SAF_UNROLLED for (int i = 0; i < SIZE; i++) sums[i] += weights[k] * row[i]; \
    }

/* Fill `out` in runs of SIZE vectors. The last run may overlap the one before it, so that no
 * remainder is left to scalar code. */
#define SAF_COMBINE(VECTOR, SIZE) { \
    const ptrdiff_t run = SIZE * sizeof(VECTOR) / sizeof(float); \
    if (n >= run) \
        for (; done < n && (n - done >= run || SIZE == 1 || 2 * (n - done) > run); done += run) { \
            ptrdiff_t start = done + run > n ? n - run : done; \
            SAF_SUM_ROWS(VECTOR, SIZE, base + offsets[k]) \
            SAF_UNROLLED for (int i = 0; i < SIZE; i++) ((VECTOR *)(out + start))[i] = sums[i]; \
        } \
}

/* out[i] = sum over k of weights[k] * base[offsets[k] + i] */
SAF_VECTOR void saf_combine(float *out, const float *base, const ptrdiff_t *offsets,
                            const float *weights, ptrdiff_t count, ptrdiff_t n)
{
    ptrdiff_t done = 0;
    SAF_COMBINE(Floats, 8)
    SAF_COMBINE(Floats, 4)
    SAF_COMBINE(Floats, 1)
    SAF_COMBINE(float, 1)
}

/* out[i] += first[i] + share * (second[i] - first[i]) */
SAF_VECTOR void saf_add_between(float *out, const float *first, const float *second, float share,
                                ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++) out[i] += first[i] + share * (second[i] - first[i]);
}

/* Copy `count` rows of n values. They are seldom in the cache, so later rows are prefetched. */
SAF_VECTOR void saf_copy_rows(float *out, ptrdiff_t out_pitch, const float *values,
                              ptrdiff_t pitch, int count, int n)
{
    const int lanes = sizeof(Floats) / sizeof(float);
    for (int k = 0; k < count; k++, out += out_pitch, values += pitch) {
        if (n < lanes) {
            memcpy(out, values, n * sizeof(float));
            continue;
        }
        SAF_PREFETCH(values + 8 * pitch);
        SAF_PREFETCH(values + 8 * pitch + n / 2);
        SAF_PREFETCH(values + 8 * pitch + n);
        for (int i = 0; i < n; i += lanes) {
            int start = i + lanes > n ? n - lanes : i;
            *(Floats *)(out + start) = *(const Floats *)(values + start);
        }
    }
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
    double *first = sums + cells[0];
    if (cells[n - 1] - cells[0] == n - 1) {
        for (int i = 0; i < n; i++) first[i] += line[i];
        return;
    }
    for (int i = 0; i < n; i++) sums[cells[i]] += line[i];
}

/* For each pixel of a row that is not in a gap:
 * sums[i] += values[i], counts[i] += 1 and moments[i] += y. */
SAF_VECTOR void saf_sum_present(float *sums, float *counts, float *moments, const float *values,
                                const unsigned char *gaps, float y, ptrdiff_t n)
{
    SAF_INDEPENDENT for (ptrdiff_t i = 0; i < n; i++) {
        float present = 1 - gaps[i];
        sums[i] += present * values[i];
        counts[i] += present;
        moments[i] += present * y;
    }
}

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

#define SAF_DOT(VECTOR, TYPE) \
    const ptrdiff_t lanes = sizeof(VECTOR) / sizeof(TYPE); \
    VECTOR sums[4] = {0}; \
    TYPE total = 0; \
    ptrdiff_t start = 0; \
    for (; start + 4 * lanes <= n; start += 4 * lanes) \
        SAF_UNROLLED for (int i = 0; i < 4; i++) \
            sums[i] += ((const VECTOR *)(a + start))[i] * ((const VECTOR *)(b + start))[i]; \
    for (; start + lanes <= n; start += lanes) \
        sums[0] += *(const VECTOR *)(a + start) * *(const VECTOR *)(b + start); \
    VECTOR sum = (sums[0] + sums[1]) + (sums[2] + sums[3]); \
    for (int i = 0; i < lanes; i++) total += ((const TYPE *)&sum)[i]; \
    for (; start < n; start++) total += a[start] * b[start]; \
    return total;

SAF_VECTOR float saf_dot(const float *a, const float *b, ptrdiff_t n)
{
    SAF_DOT(Floats, float)
}

SAF_VECTOR double saf_double_dot(const double *a, const double *b, ptrdiff_t n)
{
    SAF_DOT(Doubles, double)
}

/* Floats of one sign are ordered as their bits are, and a maximum of integers vectorises. */
#define SAF_EXTREMES(COUNT) { \
    int32_t high = 0; \
    uint32_t low = 0x80000000u; \
    for (int i = 0; i < COUNT; i++) { \
        uint32_t bits; \
        memcpy(&bits, values + start + i, sizeof bits); \
        high = (int32_t)bits > high ? (int32_t)bits : high; \
        low = bits > low ? bits : low; \
    } \
    memcpy(out + start / 16, &low, sizeof low); \
    memcpy(out + start / 16 + 1, &high, sizeof high); \
}

/* For each run of 32 values, write min(lowest, 0) and then max(highest, 0). */
SAF_VECTOR void saf_extremes(float *out, const float *values, ptrdiff_t n)
{
    ptrdiff_t start = 0;
    for (; start + 32 <= n; start += 32) SAF_EXTREMES(32)
    if (start < n) SAF_EXTREMES(n - start)
}

#define SAF_OUTSIDE(I) (uint32_t)((values[I] <= low) | (values[I] >= high)) << I

/* Return a mask whose bit i is set if values[i] <= low or values[i] >= high, for n <= 32. */
SAF_VECTOR uint32_t saf_outside(const float *values, int n, float low, float high)
{
    uint32_t found = 0;
    if (n == 32)
        for (int i = 0; i < 32; i++) found |= SAF_OUTSIDE(i);
    else
        for (int i = 0; i < n; i++) found |= SAF_OUTSIDE(i);
    return found;
}

/* How many of a mesh cell's 64 samples are below a limit */
SAF_VECTOR int saf_count_below(const float *samples, float limit)
{
    int count = 0;
    for (int i = 0; i < 64; i++) count += samples[i] < limit;
    return count;
}

/* An elliptical Gaussian of unit height, whose inverse covariance is (yy, xy, xx). */
typedef struct {
    float yy, xy, xx;
    float weight; /* its height in the template */
    float growth; /* weight * d(its covariance) / d(the profile's covariance) */
    float trend;  /* d(weight) / d(cusp); `Extent` in mixtures.pxi defines the cusp */
} SafGaussian;

/* exp(x) for x < 0, to 1e-5, as the 64th power of a short series. x is clipped at -40. */
static inline float saf_exp(float x)
{
    float above = x + 40, t = (0.5f * (above + fabsf(above)) - 40) * (1.0f / 64);
    float p = 1 + t * (1 + t * (0.5f + t * (1.0f / 6 + t * (1.0f / 24))));
    p *= p, p *= p, p *= p, p *= p, p *= p;
    return p * p;
}

#define SAF_GAUSSIAN_ROW(PLANES) \
    for (int start = 0; start < n; start += 8) { \
        float *at = out + start; \
        SAF_INDEPENDENT for (int i = 0; i < 8; i++) { \
            float x = dx + (float)(start + i), u = g.yy * dy + g.xy * x, v = g.xy * dy + g.xx * x; \
            float value = saf_exp(-0.5f * (u * dy + v * x)); \
            at[i] += g.weight * value; \
            if (PLANES > 1) { \
                at[pitch + i] += g.weight * value * u; \
                at[2 * pitch + i] += g.weight * value * v; \
            } \
            if (PLANES > 3) { \
                at[3 * pitch + i] += 0.5f * g.growth * value * (u * u - g.yy); \
                at[4 * pitch + i] += g.growth * value * (u * v - g.xy); \
                at[5 * pitch + i] += 0.5f * g.growth * value * (v * v - g.xx); \
            } \
            if (PLANES > 6) at[6 * pitch + i] += g.trend * value; \
        } \
    }

/* Add a Gaussian to a row of n pixels (a multiple of 8) that starts at (dy, dx) from its centre.
 * `out` has 1, 3, 6 or 7 planes, `pitch` apart: the value, and its derivatives with respect to the
 * centre (y, x), the profile's covariance (yy, xy, xx) and the cusp. */
SAF_VECTOR void saf_add_gaussian(float *out, ptrdiff_t pitch, int n_planes,
                                 const SafGaussian *gaussian, float dy, float dx, int n)
{
    const SafGaussian g = *gaussian;
    if (n_planes == 1) SAF_GAUSSIAN_ROW(1)
    else if (n_planes == 3) SAF_GAUSSIAN_ROW(3)
    else if (n_planes == 6) SAF_GAUSSIAN_ROW(6)
    else SAF_GAUSSIAN_ROW(7)
}
