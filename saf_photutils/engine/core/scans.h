/* The loops that look at every pixel for defects. They need `SAF_VECTOR` from vectors.h. */

#define SAF_MIN(A, B) ((A) < (B) ? (A) : (B))
#define SAF_MAX(A, B) ((A) > (B) ? (A) : (B))

/* For each pixel of a row, how far it stands above both of its neighbours in some direction, or
 * else minus how far it lies below the higher of the two axes' lower neighbours.
 * A `pitch` of 0 stands for a single row. Returns how many of these exceed a limit. */
SAF_VECTOR int saf_sharpness(float *out, const float *row, ptrdiff_t pitch, float limit,
                             ptrdiff_t n)
{
    int count = 0;
    const float *below = row - pitch, *above = row + pitch;
    const ptrdiff_t side = pitch == 0;
    SAF_INDEPENDENT for (ptrdiff_t x = 0; x < n; x++) {
        float left = row[x - 1], right = row[x + 1], down = below[x - side], up = above[x + side];
        float along = SAF_MAX(left, right), across = SAF_MAX(down, up);
        float rising = SAF_MAX(below[x - 1], above[x + 1]);
        float falling = SAF_MAX(below[x + 1], above[x - 1]);
        float axes = SAF_MIN(along, across), diagonals = SAF_MIN(rising, falling);
        float lower = SAF_MIN(left, right), other = SAF_MIN(down, up);
        float rise = row[x] - SAF_MIN(axes, diagonals), dip = row[x] - SAF_MAX(lower, other);
        out[x] = rise > -dip ? rise : dip;
        count += fabsf(out[x]) > limit;
    }
    return count;
}

/* Add to `along` each pixel's difference from the next, and put in `across` that from the next
 * row's. Both are clipped at ±limit. */
SAF_VECTOR void saf_clipped_differences(float *along, float *across, const float *row,
                                        ptrdiff_t pitch, float limit, ptrdiff_t n)
{
    SAF_INDEPENDENT for (ptrdiff_t x = 0; x < n; x++) {
        float right = row[x + 1] - row[x], up = row[x + pitch] - row[x];
        right = SAF_MIN(right, limit), up = SAF_MIN(up, limit);
        along[x] += SAF_MAX(right, -limit);
        across[x] = SAF_MAX(up, -limit);
    }
}

/* out = first + second, and the greatest magnitude of that */
SAF_VECTOR int saf_add_shorts(short *out, const short *first, const short *second, ptrdiff_t n)
{
    short low = 0, high = 0;
    SAF_INDEPENDENT for (ptrdiff_t x = 0; x < n; x++) {
        short sum = first[x] + second[x];
        out[x] = sum, low = SAF_MIN(low, sum), high = SAF_MAX(high, sum);
    }
    return SAF_MAX(high, -low);
}

/* Each value less the mean of those two away, times a factor, and clipped at ±limit. NaN gives 0. */
SAF_VECTOR void saf_clipped_ridge(short *out, const float *row, float factor, float limit,
                                  ptrdiff_t n)
{
    for (ptrdiff_t x = 0; x < n; x++) {
        float ridge = factor * (row[x] - 0.5f * (row[x - 2] + row[x + 2]));
        ridge = ridge == ridge ? ridge : 0;
        ridge = SAF_MIN(ridge, limit);
        out[x] = (short)(int)SAF_MAX(ridge, -limit);
    }
}
