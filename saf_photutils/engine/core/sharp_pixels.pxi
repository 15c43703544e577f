# Hot pixels, dead pixels and cosmic rays: pixels that are sharper than the PSF allows.
#
# However many sources overlap, a pixel c and its two neighbours l and r in any direction obey
# (l + r) / 2 - sky ≥ ρ·(c - sky), where ρ is the least such ratio in the template. A pixel is a
# defect if it stands out of the noise, and also breaks that bound significantly.
#
# l and r are the "flanks", and their distance from c in steps is the "lag". A "track" is a line of
# defects. `is_touching` means that a pixel is beside a known defect, and so has lower thresholds.

cdef enum:
    N_DIRECTIONS = 4  # in an image: x, y and the diagonals. Otherwise there is one for each axis
    N_LAGS = 3  # flanks are compared at 1 to this many steps
    RING = 4  # the radius in pixels at which the sky is sampled


# A lag above 1 is not tested if its ρ is below this, since the bound is then too weak.
cdef double LEAST_RATIO = 0.1


cdef struct SharpTuning:
    # See engine/tuning.py.
    double trigger_snr, alone_snr, bound_snr, fringe_snr, fringe_bound_snr, source_error
    bint has_tracks, is_trusted  # whether tracks are sought; whether the template is the true PSF


cdef struct Spot:
    # A pixel under test. Its values are multiplied by `sign`.
    int at[3]
    double sign, value, sky, variance
    double roughness  # a variance from the range of its eight neighbours, without the highest two
    int suspects  # a bit for each lag and direction in which it may be too sharp
    # From the latest comparison: the flanks' mean, the lowest flank, the higher side (or the higher
    # axis's mean), the mean at twice the lag, and ρ for the template and for the narrowest source.
    double flank, lowest, upper, beyond, ratio, narrowest


cdef int[4][3] IMAGE_STEPS = [[0, 0, 1], [0, 1, 0], [0, 1, 1], [0, 1, -1]]
cdef int[4][3] AXIS_STEPS = [[0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 0, 0]]


@cython.final
cdef class SharpPixels:
    """The search of one band for defects, each of which is replaced by a value from its flanks.

    `ratios` is ρ as (direction, lag, 2), for the template and for the narrowest source.
    `least_noise` is a lower bound on a pixel's σ, and `gain` the photon variance per unit of
    signal.
    """

    cdef Canvas canvas
    cdef SharpTuning tuning
    cdef int band, n_directions
    cdef int steps[N_DIRECTIONS][3]
    cdef double ratios[N_DIRECTIONS][N_LAGS][2]
    cdef double gain, least_noise
    cdef double coherence
    cdef const Listed *source  # the subtracted source whose pixels are tested, or NULL
    cdef Buffer marked, line
    cdef int count
    cdef ptrdiff_t size  # the number of pixels in a band

    def __cinit__(
        self, Canvas canvas not None, int band, ratios, double least_noise, double gain, tuning
    ):
        if not 0 <= band < canvas.n_bands:
            raise ValueError(f"there is no band {band}")
        self.canvas, self.band, self.tuning, self.gain = canvas, band, tuning, gain
        self.ratios = checked(ratios, "ratios", float, (N_DIRECTIONS, N_LAGS, 2)).tolist()
        self.least_noise, self.size = least_noise, math.prod(canvas.shape)
        self.n_directions = N_DIRECTIONS if canvas.ndim == 2 else canvas.ndim
        memcpy(
            self.steps, &IMAGE_STEPS[0][0] if canvas.ndim == 2 else &AXIS_STEPS[0][0],
            sizeof(self.steps),
        )
        self.coherence = self.measure_coherence() if self.tuning.has_tracks else 1

    def __dealloc__(self):
        free(self.marked.memory)
        free(self.line.memory)

    def everywhere(self):
        """Return the `MARKED` defects of the whole canvas."""
        cdef Box box
        cdef int axis, z, y, x
        cdef const int *lower = self.canvas.inside[0]
        cdef const int *upper = self.canvas.inside[1]
        cdef int height = 64 if self.canvas.ndim > 1 else 1
        with nogil:
            for z in range(lower[0], upper[0]):
                for y in range((upper[1] - lower[1] + height - 1) // height):
                    for x in range((upper[2] - lower[2] + 255) // 256):
                        box.lower[0], box.upper[0] = z, z + 1
                        box.lower[1], box.lower[2] = lower[1] + y * height, lower[2] + x * 256
                        box.upper[1], box.upper[2] = box.lower[1] + height, box.lower[2] + 256
                        for axis in range(3):
                            box.upper[axis] = min(box.upper[axis], upper[axis])
                        axis = (x + y) % min(self.n_directions, 2)
                        self.scan(&box, self.noise_in(&box, axis, 1), 0)
        return marked_pixels(&self.marked, self.count)

    def on_sources(self, given):
        """Return the `MARKED` defects in the cores of subtracted sources, of dtype `SOURCE`."""
        cdef const double[::1] flat = source_rows(given)
        cdef int anchor[3]
        cdef int i, axis, count = len(given)
        cdef Box box
        with nogil:
            for i in range(count):
                self.source = <const Listed *>&flat[0] + i
                for axis in range(3):
                    anchor[axis] = nearest(
                        clipped(self.source.position[axis], 0, self.canvas.shape[axis] - 1)
                    )
                box = self.canvas.box(anchor, nearest(clipped(1.5 * self.source.fwhm, 2, 100)))
                self.scan(&box, self.least_noise, self.tuning.source_error * self.source.height / 4)
            self.source = NULL
        return marked_pixels(&self.marked, self.count)

    cdef inline ptrdiff_t flat(self, const int *at) noexcept nogil:
        return (<ptrdiff_t>at[0] * self.canvas.shape[1] + at[1]) * self.canvas.shape[2] + at[2]

    cdef inline double read(self, const int *at, const int *step, int times) noexcept nogil:
        """Return the residual at `at + times · step`, or NaN where there is no data."""
        cdef int axis, index
        cdef ptrdiff_t flat = self.band
        for axis in range(3):
            index = at[axis] + times * step[axis]
            if not self.canvas.inside[0][axis] <= index < self.canvas.inside[1][axis]:
                return NAN
            flat = flat * self.canvas.shape[axis] + index
        if self.canvas.has_holes and (&self.canvas.missing[0, 0, 0, 0])[flat]:
            return NAN
        return (&self.canvas.residual[0, 0, 0, 0])[flat]

    cdef double noise_in(self, const Box *box, int direction, int lag) noexcept nogil:
        """Return a pixel's σ, from the median of 64 absolute second differences across a box."""
        cdef float samples[64]
        cdef int at[3]
        cdef int i, count = 0, rows = 8 if box.upper[1] - box.lower[1] > 1 else 1
        cdef const int *step = self.steps[direction]
        cdef double bend
        for i in range(64):
            at[0] = box.lower[0]
            at[1] = box.lower[1] + (i * rows // 64) * (box.upper[1] - box.lower[1]) // rows
            # No two samples share a row, which may be a stripe.
            at[1] += (i & 7) * (box.upper[1] - box.lower[1]) // 64
            at[2] = box.lower[2] + (i % (64 // rows)) * (box.upper[2] - box.lower[2]) * rows // 64
            bend = self.read(at, step, -lag) + self.read(at, step, lag) - 2 * self.read(at, step, 0)
            samples[i] = fabs(bend) / (1.652 * self.least_noise) if bend == bend else INFINITY
            count += bend == bend
        return self.least_noise * (max(median_of_cell(samples, count), 1) if count > 8 else 2)

    cdef double measure_coherence(self) noexcept nogil:
        """Return the factor by which correlated noise raises the variance of a track's mean.

        This also raises `least_noise` to 0.9 times the noise along the noisier axis.
        """
        cdef Box box
        cdef double near[2]
        cdef double far = 0
        cdef int part
        box.lower, box.upper = self.canvas.inside[0], self.canvas.inside[1]
        near[0] = near[1] = 0
        for part in range(8):
            box.lower[1] = self.canvas.inside[0][1]
            box.lower[1] += part * (box.upper[1] - box.lower[1]) // 64
            near[part & 1] += self.noise_in(&box, part & 1, 1)
            far += self.noise_in(&box, part & 1, N_LAGS)
        # Stripes raise the noise along one axis only, and do not average down along their length.
        self.least_noise = max(self.least_noise, 0.9 * max(near[0], near[1]) / 4)
        cdef double stripes = 8 * (1 - square(min(near[0], near[1]) / max(near[0], near[1])))
        return max(square(far / (near[0] + near[1])), stripes, 1)

    cdef int scan(self, const Box *box, double noise, double misfit) except -1 nogil:
        """Test the pixels of a box that stand out from their neighbours."""
        cdef int at[3]
        cdef int z, y, x, left, rim = self.canvas.ndim > 1
        cdef int first = max(box.lower[2], 1)
        cdef int n = min(box.upper[2], self.canvas.shape[2] - 1) - first
        cdef float limit = self.tuning.trigger_snr * hypot(noise, misfit)
        cdef float *line = <float *>reserve(&self.line, max(n, 1) * sizeof(float))
        for z in range(box.lower[0], box.upper[0] if n > 0 else 0):
            for y in range(max(box.lower[1], rim), min(box.upper[1], self.canvas.shape[1] - rim)):
                left = saf_sharpness(
                    line, &self.canvas.residual[self.band, z, y, first],
                    rim * self.canvas.shape[2], limit, n,
                )
                at[0], at[1], x = z, y, 0
                while left > 0 and x < n:
                    if fabsf(line[x]) > limit:
                        at[2], left = first + x, left - 1
                        if self.judge(at, copysign(1, line[x]), noise, False):
                            self.grow(noise)
                    x += 1
        return 0

    cdef int grow(self, double noise) except -1 nogil:
        """Test the neighbours of the latest defect, and in turn those of each new defect."""
        cdef int at[3]
        cdef int i, number = self.count - 1
        cdef Marked seed
        while self.tuning.has_tracks and number < self.count:
            seed = (<Marked *>self.marked.memory)[number]
            for i in range(9):
                at[0], at[1] = 0, <int>seed.pixel[1] + i // 3 - 1
                at[2] = <int>seed.pixel[2] + i % 3 - 1
                if i != 4:
                    self.judge(at, copysign(1, seed.snr), noise, True)
            number += 1
        return 0

    cdef int judge(
        self, const int *at, double sign, double noise, bint is_touching
    ) except -1 nogil:
        """Mark and replace a pixel if it is a defect, and return whether it is."""
        cdef Spot spot
        cdef double flank
        memcpy(spot.at, at, sizeof(spot.at))
        spot.sign, spot.value = sign, sign * self.read(at, self.steps[0], 0)
        if not (spot.value == spot.value and self.find_suspect(&spot, noise)):
            return False
        # A cheap test first: most good pixels are cleared even with a high sky and a low noise.
        spot.variance, spot.roughness = square(0.7 * noise), 0
        if not self.is_sharp(&spot, is_touching):
            return False
        if not (self.survey(&spot, noise, is_touching) and self.is_sharp(&spot, is_touching)):
            return False
        if sign > 0 and not is_touching and self.mend_neighbour(&spot, noise):
            return self.judge(at, sign, noise, False)
        self.count = mark_pixel(
            &self.marked, self.count, self.band, at, sign * (spot.value - spot.flank) / noise
        )
        # Keep the light of any source under the defect, or the next pixel would break the bound.
        flank = max(spot.upper - spot.sky - 1.5 * noise, 0)
        flank = spot.flank + flank * (1 / max(spot.ratio, 0.1) - 1)
        flank = spot.flank if sign < 0 else min(flank, spot.value)
        self.canvas.residual[self.band, at[0], at[1], at[2]] = sign * flank
        return True

    cdef int mend_neighbour(self, const Spot *spot, double noise) except -1 nogil:
        """Replace a dead neighbour, which can make a good pixel look sharp. Return if one was."""
        cdef int at[3]
        cdef int i
        for i in range(9 * self.tuning.has_tracks):
            at[0], at[1], at[2] = 0, spot.at[1] + i // 3 - 1, spot.at[2] + i % 3 - 1
            if i != 4 and self.judge(at, -1, noise, False):
                return True
        return False

    cdef bint find_suspect(self, Spot *spot, double noise) noexcept nogil:
        """Set a rough `spot.sky` and `spot.suspects`. Return whether any direction is suspect."""
        cdef const float *values = &self.canvas.residual[self.band, 0, 0, 0]
        cdef ptrdiff_t step, at = self.flat(spot.at), last = self.size - 1
        cdef int i, lag
        cdef double value, ratio
        spot.sky, spot.suspects = INFINITY, spot.sign < 0
        for i in range(2 * min(self.n_directions, 2)):
            value = spot.sign * self.read(spot.at, self.steps[i // 2], RING if i & 1 else -RING)
            spot.sky = value + noise if value + noise < spot.sky else spot.sky
        for lag in range(N_LAGS if self.tuning.is_trusted else 1):
            for i in range(self.n_directions):
                ratio, step = self.ratios[i][lag][0], (1 + lag) * self.flat(self.steps[i])
                if (lag and ratio < LEAST_RATIO) or not fabs(step) <= min(at, last - at):
                    continue
                value = spot.sign * (values[at - step] + values[at + step]) / 2 - spot.sky
                if ratio * (spot.value - spot.sky) > max(value, 0) + 0.3 * noise:
                    spot.suspects |= 1 << (lag * N_DIRECTIONS + i)
        spot.sky += noise
        return spot.suspects != 0

    cdef int ring(self, const Spot *spot, int radius, double *values, int count) noexcept nogil:
        """Insert the eight pixels at ±`radius` into `count` sorted values. Return the new count."""
        cdef int step[3]
        cdef int i, k
        cdef double value
        for i in range(9):
            step[0], step[1], step[2] = 0, i // 3 - 1, i % 3 - 1
            value = spot.sign * self.read(spot.at, step, radius)
            if value == value and i != 4:
                k, count = count, count + 1
                while k > 0 and values[k - 1] > value:
                    values[k], k = values[k - 1], k - 1
                values[k] = value
        return count

    cdef int survey(self, Spot *spot, double noise, bint is_touching) except -1 nogil:
        """Set a spot's sky, variance and roughness. Return whether it can still be a defect."""
        cdef double around[16]
        cdef double distance
        cdef int i, count = self.ring(spot, RING + 1, around, self.ring(spot, RING, around, 0))
        if count < 2:
            return False
        cdef Box box = self.canvas.box(spot.at, 2 * RING if self.canvas.ndim > 1 else 32)
        box.lower[0] = spot.at[0]
        # Stripes make one axis the noisier.
        for i in range(min(self.n_directions, 2)):
            noise = max(noise, 0.9 * self.noise_in(&box, i, 1))
        # A low quantile estimates the sky even in a crowded field.
        spot.sky = min(around[count // 4] + 0.6 * noise, around[count // 2])
        spot.variance = square(noise) + self.canvas.variance_at(
            self.band, spot.at[0], spot.at[1], spot.at[2]
        )
        count = self.ring(spot, 1, around, 0)
        # A pixel beside one that is over twice as bright cannot be the first of a defect.
        if count and not is_touching and spot.sign > 0 and (
            around[count - 1] - spot.sky > 2 * (spot.value - spot.sky)
        ):
            return False
        if not (self.tuning.is_trusted or is_touching) and self.is_round(spot):
            return False
        # A PSF residual or a diffraction ring scatters all the neighbours, and a track only about
        # two.
        spot.roughness = square(0.7 * (around[count - 3] - around[0])) if count > 3 else 0
        if self.source == NULL:
            return True
        spot.variance = max(spot.variance, spot.roughness)
        distance = hypot(spot.at[1] - self.source.position[1], spot.at[2] - self.source.position[2])
        spot.variance += square(
            self.tuning.source_error * self.source.height
            / square(1 + square(distance / self.source.fwhm))
        )
        # If the PSF is unverified, the source may just be narrower, so spare its central pixels.
        return self.tuning.is_trusted or distance > 1.2 or spot.sign * self.source.height < 0

    cdef bint is_round(self, const Spot *spot) noexcept nogil:
        """Return whether a pixel may be the peak of the narrowest source, along every axis.

        For a Gaussian, √(left · right) / centre does not depend on where it lies in the pixel.
        """
        cdef int axis
        cdef double left, right, least
        for axis in range(self.canvas.ndim):
            left = spot.sign * self.read(spot.at, self.steps[axis], -1) - spot.sky
            right = spot.sign * self.read(spot.at, self.steps[axis], 1) - spot.sky
            least = self.ratios[axis][0][1] * (spot.value - spot.sky)
            if not (min(left, right) > sqrt(spot.variance) and left * right > square(least)):
                return False
        return self.tuning.has_tracks

    cdef bint is_sharp(self, Spot *spot, bint is_touching) noexcept nogil:
        """Return whether a pixel is a defect, alone or as part of a track."""
        cdef int direction, lag, length
        cdef int n_lags = self.tuning.has_tracks * (N_LAGS if self.tuning.is_trusted else 1)
        if self.is_alone(spot, is_touching):
            return True
        if spot.sign < 0:
            # Cold pixels come alone, or in a column or a row.
            spot.variance = max(spot.variance, spot.roughness)
            return n_lags and (
                self.is_on_track(spot, 0, 1, 1, False) or self.is_on_track(spot, 1, 1, 1, False)
            )
        for lag in range(1, 1 + n_lags):
            for direction in range(N_DIRECTIONS):
                if not spot.suspects & 1 << ((lag - 1) * N_DIRECTIONS + direction):
                    continue
                for length in range(1 if is_touching or lag > 1 else 3):
                    if self.is_on_track(spot, direction, lag, length, is_touching):
                        return is_touching or not self.is_in_block(spot, lag)
        return False

    cdef bint breaks_bound(
        self, const Spot *spot, double value, double n_values, double n_flanks, bint is_touching
    ) noexcept nogil:
        """Return whether `value` is significantly above its flanks, and sharper than ρ allows.

        `value` is a mean of `n_values` independent pixels, and the flanks are a mean of `n_flanks`.
        """
        cdef double sky = min(spot.sky, spot.lowest + 1.5 * sqrt(spot.variance / n_values))
        cdef double light = max(value - sky, 0), photons = self.gain * (spot.sign > 0)
        # One flank may be a dead pixel, so also try the higher one, less 1.5σ for selection bias.
        cdef double flank = max(spot.flank, spot.upper - 1.5 * sqrt(spot.variance / n_flanks))
        cdef double under = spot.variance + photons * max(flank - sky, 0)
        cdef double variance = spot.variance + photons * light
        cdef double alone = self.tuning.fringe_snr if is_touching else self.tuning.alone_snr
        cdef double bound = self.tuning.fringe_bound_snr if is_touching else self.tuning.bound_snr
        return (
            value - flank > alone * sqrt(under * (1 / n_values + 1 / n_flanks))
            and spot.ratio * light - (flank - sky)
            > bound * sqrt(variance * (square(spot.ratio) / n_values + 1 / n_flanks))
            # It must also be sharper than the narrowest possible source.
            and flank - spot.beyond < spot.narrowest * (value - spot.beyond)
            + is_touching * sqrt(under)
        )

    cdef bint is_alone(self, Spot *spot, bint is_touching) noexcept nogil:
        """Return whether a pixel is a single defect, judged by its neighbours along all axes."""
        cdef int axis, count = 0
        cdef double left, right, far, highest = -INFINITY
        cdef const int *step
        spot.flank, spot.lowest, spot.beyond, spot.ratio, spot.narrowest = 0, INFINITY, 0, 0, 0
        for axis in range(self.canvas.ndim):
            step = self.steps[axis]
            left = spot.sign * self.read(spot.at, step, -1)
            right = spot.sign * self.read(spot.at, step, 1)
            if left + right != left + right:
                continue
            far = spot.sign * (self.read(spot.at, step, -2) + self.read(spot.at, step, 2)) / 2
            highest, spot.lowest = max(highest, left, right), min(spot.lowest, left, right)
            spot.upper = max(spot.upper if count else -INFINITY, (left + right) / 2)
            count += 1
            spot.flank += ((left + right) / 2 - spot.flank) / count
            spot.beyond += ((far if far == far else min(spot.sky, left)) - spot.beyond) / count
            spot.ratio += (self.ratios[axis][0][0] - spot.ratio) / count
            spot.narrowest += (self.ratios[axis][0][1] - spot.narrowest) / count
        # A dead pixel on a source's slope has one low neighbour.
        far = 0.3 if spot.sign < 0 else 0.5
        far = spot.value - far * (spot.value - spot.flank)
        return count and highest < far and self.breaks_bound(
            spot, spot.value, 1, 2 * count, is_touching
        )

    cdef bint is_on_track(
        self, Spot *spot, int direction, int lag, int length, bint is_touching
    ) noexcept nogil:
        """Return whether a track of 2·length + 1 pixels across `direction` breaks the bound."""
        cdef int at[3]
        cdef double means[5]
        cdef int i, k, n = 2 * length + 1
        memset(means, 0, sizeof(means))
        for i in range(-length, length + 1):
            for k in range(3):
                at[k] = spot.at[k] + i * self.steps[direction ^ 1][k]
            for k in range(5):
                means[k] += spot.sign * self.read(at, self.steps[direction], (k - 2) * lag) / n
        spot.flank, spot.lowest = (means[1] + means[3]) / 2, min(means[1], means[3])
        spot.upper, spot.beyond = max(means[1], means[3]), (means[0] + means[4]) / 2
        if spot.beyond != spot.beyond:
            spot.beyond = min(spot.sky, spot.flank)
        spot.ratio = self.ratios[direction][lag - 1][0]
        spot.narrowest = self.ratios[direction][lag - 1][1]
        # Correlated noise averages down more slowly, and differs more at longer lags.
        cdef double count = max(n / self.coherence, 1)
        count /= self.coherence if lag > 1 or direction > 1 else 1
        return spot.flank == spot.flank and spot.value > spot.upper and self.breaks_bound(
            spot, means[2], count, 2 * count, is_touching
        )

    cdef bint is_in_block(self, const Spot *spot, int lag) noexcept nogil:
        """Return whether a pixel is the corner of a bright square that is wider than the lag."""
        cdef int step[3]
        cdef int corner, i, side = lag + 1
        for corner in range(4):
            for i in range(1, side * side):
                step[0] = 0
                step[1], step[2] = i // side * (1 - (corner & 2)), i % side * (1 - 2 * (corner & 1))
                if not spot.sign * self.read(spot.at, step, 1) > (spot.value + spot.flank) / 2:
                    break
            else:
                return True
        return False
