/* The inner loops, which use SIMD vectors where the compiler supports them. */
#include <math.h>
#include <stddef.h>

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
#else
typedef float Floats;
typedef double Doubles;
#define SAF_UNROLLED
#define SAF_INDEPENDENT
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

/* exp(x) for x < 0, to 1e-5, as the 64th power of a short series. x is clipped at -40. */
static inline float saf_exp(float x)
{
    float above = x + 40, t = (0.5f * (above + fabsf(above)) - 40) * (1.0f / 64);
    float p = 1 + t * (1 + t * (0.5f + t * (1.0f / 6 + t * (1.0f / 24))));
    p *= p, p *= p, p *= p, p *= p, p *= p;
    return p * p;
}

/* out[i] += height * exp(constant + square * (first + i)^2) */
SAF_VECTOR void saf_add_gaussian_row(float *out, float height, float constant, float square,
                                     float first, int n)
{
    for (int i = 0; i < n; i++) {
        float x = first + (float)i;
        out[i] += height * saf_exp(constant + square * x * x);
    }
}

/* Add a Gaussian to 7 planes of n cells: its value, and its derivatives by the centre (y, x), the
 * profile's covariance (yy, xy, xx) and the Sersic index. `centres` and `variances` describe the
 * cells as (axis, cell). `g` holds the centre, the covariance, flux / 2 pi, d(covariance) /
 * d(profile's covariance) and d(flux) / d(index) / 2 pi. */
SAF_VECTOR void saf_add_gaussian_cells(float *out, const float *centres, const float *variances,
                                       const float *g, int n)
{
    const float y0 = g[0], x0 = g[1], cyy = g[2], cxy = g[3], cxx = g[4];
    const float flux = g[5], growth = g[6], trend = g[7];
    SAF_INDEPENDENT for (int i = 0; i < n; i++) {
        float a = cyy + variances[i], b = cxx + variances[n + i];
        float inverse = 1 / (fabsf(a * b - cxy * cxy) + 1e-12f);
        float yy = b * inverse, xy = -cxy * inverse, xx = a * inverse;
        float y = centres[i] - y0, x = centres[n + i] - x0;
        float u = yy * y + xy * x, v = xy * y + xx * x;
        float shape = sqrtf(inverse) * saf_exp(-0.5f * fabsf(u * y + v * x)), value = flux * shape;
        out[i] += value;
        out[n + i] += value * u;
        out[2 * n + i] += value * v;
        out[3 * n + i] += 0.5f * growth * value * (u * u - yy);
        out[4 * n + i] += growth * value * (u * v - xy);
        out[5 * n + i] += 0.5f * growth * value * (v * v - xx);
        out[6 * n + i] += trend * shape;
    }
}

/* out[i] = 1 / (white * depth[i] + max(excess[i], 0)), or 0 if missing[i]. Both may be NULL. */
SAF_VECTOR void saf_weigh_row(float *out, const double *excess, const float *depth,
                              const unsigned char *missing, float white, int n)
{
    SAF_INDEPENDENT for (int i = 0; i < n; i++) {
        float added = (float)excess[i];
        added = 0.5f * (added + fabsf(added)) + 1e-30f;
        out[i] = (missing ? 1 - missing[i] : 1) / (added + (depth ? white * depth[i] : white));
    }
}

/* Whether any of n values is at most `low` or at least `high` */
SAF_VECTOR int saf_any_outside(const float *values, int n, float low, float high)
{
    int found = 0;
    for (int i = 0; i < n; i++) found |= (values[i] <= low) | (values[i] >= high);
    return found;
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
