/* The loops that look at every pixel for defects. They need `SAF_VECTOR` from vectors.h. */

#define SAF_MIN(A, B) ((A) < (B) ? (A) : (B))
#define SAF_MAX(A, B) ((A) > (B) ? (A) : (B))

/* Write each pixel's sharpness to `out`, and return how many have |sharpness| > limit.
 *
 * The rise is the most by which a pixel exceeds both of its neighbours along an axis or a diagonal.
 * The dip is the most by which it lies below both along an axis. The sharpness is the rise or, if
 * the dip is at least as large, minus the dip. `pitch` is the distance between rows, or 0 for
 * one-dimensional data. */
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

/* along[x] += row[x + 1] - row[x], and across[x] = row[x + pitch] - row[x].
 * Each difference is clipped at ±limit. */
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

/* out[x] = first[x] + second[x]. Returns the greatest |out[x]|. */
SAF_VECTOR int saf_add_shorts(short *out, const short *first, const short *second, ptrdiff_t n)
{
    short low = 0, high = 0;
    SAF_INDEPENDENT for (ptrdiff_t x = 0; x < n; x++) {
        short sum = first[x] + second[x];
        out[x] = sum, low = SAF_MIN(low, sum), high = SAF_MAX(high, sum);
    }
    return SAF_MAX(high, -low);
}

/* out[x] = factor * (row[x] - (row[x - 2] + row[x + 2]) / 2), clipped at ±limit. NaN gives 0. */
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
