"""Grid scattered samples, such as a HEALPix map's pixels, with a Gaussian kernel."""

from libc.math cimport M_PI, exp
from libc.stddef cimport ptrdiff_t

from saf_photutils.engine.core.algebra cimport nearest, square

from saf_photutils.engine.core.checks import checked

cdef enum:
    GRIDDING_SIDE = 5  # of the block of pixels that one sample reaches


cdef inline void gaussian_row(
    double offset, double rate, const double *falls, double *out
) noexcept nogil:
    """Give exp(-rate (k - offset)²) for k from -2 to 2, given exp(-rate k²) as `falls`."""
    cdef double middle = exp(-rate * offset * offset), growth = exp(2 * rate * offset)
    out[0], out[1] = middle * falls[2] / square(growth), middle * falls[1] / growth
    out[2], out[3], out[4] = middle, middle * falls[1] * growth, middle * falls[2] * square(growth)


def spread_samples(grid, points, values, double sigma):
    """Add (n, plane) values at (n, 2) points (y, x) to a (y, x, plane) grid, in place.

    Each is spread over 5 x 5 pixels by a Gaussian of unit integral, whose `sigma` is in pixels.
    Points within two pixels of the grid's edge, or beyond it, are left out.
    """
    cdef double[:, :, ::1] out = checked(grid, "grid", float, (-1, -1, -1))
    cdef const double[:, ::1] at = checked(points, "points", float, (-1, 2))
    cdef const double[:, ::1] given = checked(values, "values", float, (at.shape[0], out.shape[2]))
    if not 0.3 <= sigma <= 0.7:
        raise ValueError(f"sigma must be from 0.3 to 0.7 pixels, not {sigma}")
    cdef double rate = 0.5 / square(sigma), value
    cdef double falls[3]
    cdef double down[GRIDDING_SIDE]
    cdef double along[GRIDDING_SIDE]
    cdef double *row
    cdef ptrdiff_t i, plane, n_planes = out.shape[2]
    cdef int y, x, j, k
    falls[0], falls[1], falls[2] = 1, exp(-rate), exp(-4 * rate)
    with nogil:
        for i in range(at.shape[0]):
            if not (2 <= at[i, 0] <= out.shape[0] - 3 and 2 <= at[i, 1] <= out.shape[1] - 3):
                continue
            y, x = nearest(at[i, 0]), nearest(at[i, 1])
            gaussian_row(at[i, 0] - y, rate, falls, down)
            gaussian_row(at[i, 1] - x, rate, falls, along)
            for j in range(GRIDDING_SIDE):
                row = &out[y + j - 2, x - 2, 0]
                for plane in range(n_planes):
                    value = given[i, plane] * down[j] * rate / M_PI
                    for k in range(GRIDDING_SIDE):
                        row[k * n_planes + plane] += value * along[k]
