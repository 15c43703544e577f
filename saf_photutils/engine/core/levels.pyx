"""The noise at a source, from the levels that the filtered maps and the pixels show."""

cimport cython
from libc.math cimport log, pow, sqrt
from libc.stddef cimport ptrdiff_t

from saf_photutils.engine.core.algebra cimport address, square

import numpy as np

#: A map's variance is the level's up to this multiple of it, and a cloud's beyond. Lower takes the
#: mesh's own scatter for a cloud, which costs time and depth; higher lets points pave a faint one.
cdef double MOST_CLOUDLESS = 1.3
CLOUDLESS = MOST_CLOUDLESS

# A cloud has more high peaks than Gaussian noise of its variance, which is raised by this factor.
# Less gives those peaks rows; more loses the stars on a nebula.
cdef double CLOUD_MARGIN = 1.15

# The noise around a source is this quantile of that on a ring, this many FWHM beyond the source.
# Nearer or higher lets a galaxy hide in its own light; lower takes a cloud's knots for galaxies.
cdef double RING_QUANTILE = 0.8, RING_DISTANCE = 6.0


@cython.final
cdef class LocalNoise:
    """The noise that some `FilteredMap` show, in order of width, or else the `rate` of counts.

    `directions` are the steps to a ring, as (step, axis). `scatter` is the level of the pixels'
    differences, without which there is no cloud, and `sharp` is a narrow wavelet's map.
    """

    def __cinit__(self, list maps, directions, Mesh scatter=None, sharp=None, Mesh rate=None):
        self.kept = [<Mesh?>each.levels for each in maps]
        self.log_widths = np.log([each.fwhm for each in maps])
        self.responses = np.array([each.cloud_response for each in maps], float)
        self.expected, self.coverage, self.fwhm = maps[0].expected, maps[0].coverage, maps[0].fwhm
        self.scatter, self.rate = scatter, rate
        if sharp is not None:
            self.sharp, self.sharp_response = sharp.levels, sharp.cloud_response
        steps = np.zeros((len(directions), 3))
        steps[:, 3 - directions.shape[1] :] = directions
        if not 0 < len(steps) <= MAX_DIRECTIONS or self.expected is None or self.coverage is None:
            raise TypeError("the noise needs a ring, and its maps their weights")
        self.directions = steps
        self.maps = <void **>address(np.empty(len(maps), np.intp), self.kept)
        for i in range(len(maps)):
            self.maps[<int>i] = <void *>self.kept[i]

    def at(self, const double[:, :] positions, widths, sigmas=None):
        """Return the level, the cloud and the filtered variance for sources of these FWHM.

        Given the sources' `sigmas`, they are read on a ring that is beyond each one's own residual.
        """
        cdef ptrdiff_t i, axis, ndim = positions.shape[1], n = positions.shape[0]
        cdef const double[:] fwhm = widths, extents = widths if sigmas is None else sigmas
        if not (1 <= ndim <= 3 and n == fwhm.shape[0] == extents.shape[0]):
            raise TypeError("each position needs one to three axes, and a width")
        result = np.empty((3, n))
        cdef double[:, ::1] out = result
        cdef double[3] position = [0, 0, 0]
        cdef bint is_around = sigmas is not None
        cdef Noise noise
        for i in range(n):
            for axis in range(ndim):
                position[3 - ndim + axis] = positions[i, axis]
            if is_around:
                noise = self.noise_around(position, fwhm[i], extents[i])
            else:
                noise = self.noise_at(position, fwhm[i])
            out[0, i], out[1, i], out[2, i] = noise.level, noise.cloud, noise.variance
        return result

    cdef Noise noise_at(self, const double *position, double fwhm) noexcept nogil:
        """Interpolate between the two maps that are nearest in ln(FWHM)."""
        if self.rate is not None:
            return Noise(self.rate.value_at(position), 0, 1)
        cdef double variances[2]
        cdef double clouds[2]
        cdef double share = 0, place = log(fwhm) if fwhm != self.fwhm else self.log_widths[0]
        cdef int i, k = 0, last = self.log_widths.shape[0] - 1
        while k < last and self.log_widths[k + 1] <= place:
            k += 1
        if k < last and place > self.log_widths[k]:
            share = (place - self.log_widths[k]) / (self.log_widths[k + 1] - self.log_widths[k])
        cdef double first = square((<Mesh>self.maps[0]).value_at(position))
        variances[0] = square((<Mesh>self.maps[k]).value_at(position)) if k else first
        cdef double variance = variances[0]
        if share:
            variances[1] = square((<Mesh>self.maps[k + 1]).value_at(position))
            variance *= pow(variances[1] / variances[0], share)
        if self.scatter is None:
            return Noise(variance, 0, variance)
        cdef double level = square(self.scatter.value_at(position))
        # A spectrum that is too high on long waves says nothing about the pixels' own noise.
        variance = max(variance, min(level, first))
        level *= MOST_CLOUDLESS
        if not level < variance:
            return Noise(variance, 0, variance)
        clouds[1] = 0
        for i in range(1 + (share > 0)):
            clouds[i] = max(variances[i] - level, 0) / self.responses[k + i]
        if k == 0 and self.sharp is not None:
            first = min(square(self.sharp.value_at(position)), first)
            clouds[0] = max(clouds[0], (first - level) / self.sharp_response)
        cdef double cloud = square((1 - share) * sqrt(clouds[0]) + share * sqrt(clouds[1]))
        cloud *= self.expected.value_at(position) / max(self.coverage.value_at(position), 1e-6)
        return Noise(level, CLOUD_MARGIN * cloud, variance)

    cdef Noise noise_around(self, const double *position, double fwhm, double sigma) noexcept nogil:
        cdef double found[3][MAX_DIRECTIONS]
        cdef double place[3]
        cdef double radius = RING_DISTANCE * self.fwhm + 3 * sigma
        cdef Noise noise
        cdef int i, axis, n = self.directions.shape[0]
        for i in range(n):
            for axis in range(3):
                place[axis] = position[axis] + radius * self.directions[i, axis]
            noise = self.noise_at(place, fwhm)
            insert(found[0], i, noise.level)
            insert(found[1], i, noise.cloud)
            insert(found[2], i, noise.variance)
        i = <int>(RING_QUANTILE * n)
        return Noise(found[0][i], found[1][i], found[2][i])


cdef inline void insert(double *ordered, int count, double value) noexcept nogil:
    while count > 0 and ordered[count - 1] > value:
        ordered[count], count = ordered[count - 1], count - 1
    ordered[count] = value
