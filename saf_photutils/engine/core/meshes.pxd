from libc.stddef cimport ptrdiff_t


cdef class Mesh:
    cdef readonly object values, origin
    cdef readonly int side
    cdef int ndim
    cdef const float *nodes
    cdef ptrdiff_t shape[3]
    cdef double first[3]

    cdef double value_at(self, const double *position) noexcept nogil
