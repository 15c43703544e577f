/* What the inner loops share. They use SIMD vectors where the compiler supports them. */
#pragma once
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
/* A short loop is otherwise unrolled before it can be vectorised. */
#define SAF_VECTORISED _Pragma("GCC unroll 1")
#else
typedef float Floats;
typedef double Doubles;
#define SAF_UNROLLED
#define SAF_INDEPENDENT
#define SAF_VECTORISED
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
