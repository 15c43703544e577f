# Scratch memory, boxes of pixels and small dense linear algebra, shared by the compiled modules.

from libc.math cimport sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport realloc


cdef extern from "vectors.h" nogil:
    void saf_combine(float *out, const float *base, const ptrdiff_t *offsets,
                     const float *weights, ptrdiff_t count, ptrdiff_t n)


cdef extern from "matrices.h" nogil:
    double saf_double_dot(const double *a, const double *b, ptrdiff_t n)
    void saf_eliminate(double *out, const double *rows, ptrdiff_t pitch,
                       const double *weights, ptrdiff_t count, ptrdiff_t n)
    void saf_add_dots(double *out, double sign, const double *a, const double *rows,
                      ptrdiff_t pitch, ptrdiff_t m, ptrdiff_t n)
    void saf_cholesky(double *matrix, ptrdiff_t n)
    void saf_solve_lower(const double *upper, ptrdiff_t n, double *vectors, ptrdiff_t count,
                         ptrdiff_t pitch)


cdef struct Buffer:
    void *memory
    size_t size


cdef inline void *reserve(Buffer *buffer, size_t size) except NULL nogil:
    """Grow a buffer to at least `size` bytes, keeping its contents, and return its memory."""
    cdef void *grown
    if size >= buffer.size:
        grown = realloc(buffer.memory, size + size // 2 + 64)
        if grown == NULL:
            with gil:
                raise MemoryError(f"cannot allocate {size} bytes")
        buffer.memory, buffer.size = grown, size + size // 2 + 64
    return buffer.memory


cdef inline const void *address(array, list kept) except NULL:
    """Return where a `checked` array's values are, and add it to a list that keeps them there."""
    cdef const unsigned char[::1] flat = array.ravel().view("B")
    kept.append(array)
    return &flat[0]


cdef inline double clipped(double value, double low, double high) noexcept nogil:
    """Clip a value. NaN gives `low`, so that it never becomes an index."""
    return (value if value < high else high) if value > low else low


cdef inline int nearest(double value) noexcept nogil:
    value = clipped(value, -1e9, 1e9) + 0.5
    return <int>value - (value < <int>value)


cdef inline double square(double value) noexcept nogil:
    return value * value


cdef struct Box:
    # Where an array of shape (band, z, y, x) lies. Unused axes come first, and have a width of 1.
    int corner[3]
    int width[3]


cdef inline Box box_around(const double *position, int radius, int ndim) noexcept nogil:
    cdef Box box
    cdef int axis, reach
    for axis in range(3):
        reach = radius if axis >= 3 - ndim else 0
        box.corner[axis], box.width[axis] = nearest(position[axis]) - reach, 2 * reach + 1
    return box


cdef inline Box overlap(const Box *first, const Box *second) noexcept nogil:
    """Return the intersection. If it is empty, so is its first axis."""
    cdef Box box
    cdef int axis
    for axis in range(3):
        box.corner[axis] = max(first.corner[axis], second.corner[axis])
        box.width[axis] = min(
            first.corner[axis] + first.width[axis], second.corner[axis] + second.width[axis]
        ) - box.corner[axis]
    if min(box.width[0], box.width[1], box.width[2]) <= 0:
        box.width[0] = box.width[1] = box.width[2] = 0
    return box


cdef inline ptrdiff_t volume(const Box *box) noexcept nogil:
    return <ptrdiff_t>box.width[0] * box.width[1] * box.width[2]


cdef inline ptrdiff_t row_start(
    const Box *box, const Box *part, int band, int z, int y
) noexcept nogil:
    """Return the flat index, in the array at `box`, of the row (z, y) of a `part` of it."""
    return (
        (<ptrdiff_t>band * box.width[0] + part.corner[0] + z - box.corner[0]) * box.width[1]
        + part.corner[1] + y - box.corner[1]
    ) * box.width[2] + part.corner[2] - box.corner[2]


cdef inline void solve_upper(const double *upper, ptrdiff_t n, double *vector) noexcept nogil:
    """Replace b with the x of Ux = b, for the factor U of `saf_cholesky`."""
    cdef ptrdiff_t i, k
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            vector[i] -= upper[i * n + k] * vector[k]
        vector[i] *= upper[i * (n + 1)]


# A symmetric 2 x 2 matrix is held as (yy, xy, xx).

cdef inline double determinant(const double *matrix) noexcept nogil:
    return matrix[0] * matrix[2] - matrix[1] * matrix[1]


cdef inline double eigenvalue(const double *matrix, double sign) noexcept nogil:
    """Return the greater eigenvalue or, with a sign of -1, the lesser."""
    return (matrix[0] + matrix[2]) / 2 + sign * sqrt(
        square(matrix[0] - matrix[2]) / 4 + square(matrix[1])
    )


cdef inline void combine(
    double a, const double *first, double b, const double *second, double *out
) noexcept nogil:
    cdef int i
    for i in range(3):
        out[i] = a * first[i] + b * second[i]


cdef inline void minor_projection(const double *matrix, double *out) noexcept nogil:
    """Write e·eᵀ to `out`, for the unit vector e along a matrix's minor axis."""
    cdef double greater = eigenvalue(matrix, 1), gap = greater - eigenvalue(matrix, -1)
    out[0], out[1], out[2] = 1, 0, 0
    if gap > 1e-12:
        out[0], out[1] = (greater - matrix[0]) / gap, -matrix[1] / gap
        out[2] = 1 - out[0]
