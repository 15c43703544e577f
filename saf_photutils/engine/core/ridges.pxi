# A fast search for candidate lines, such as satellite trails, which the caller then fits.
#
# Long lines are found by summing a binned image along straight paths ("runs"). Short, bright
# streaks are found by stepping outwards from each bright peak.

cdef enum:
    BAND = 64  # the length of the longest run, in binned rows
    LEAST_RUN = 16  # the length of the shortest run that is reported
    UNIT = 64  # 1σ, in the 16-bit integers that are summed
    N_HEADINGS = 40  # the directions in which a streak is sought from a peak
    N_PACES = 8  # the steps, of half a FWHM each, over which a streak must keep its brightness


cdef struct Ridge:
    double start[2]
    double stop[2]
    double snr


RIDGE = np.dtype([("start", float, 2), ("stop", float, 2), ("snr", float)])


cdef int source_radius(
    float[:, ::1] bins, ptrdiff_t y, ptrdiff_t x, double sky, double noise
) except -1 nogil:
    """Return the radius in bins of the peak at (y, x), or 0 if a ridge runs through it."""
    cdef int i, radius = 1
    cdef double half = sky + 0.3 * (bins[y, x] - sky), inner = INFINITY, outer
    for i in range(-2, 2):
        if (min(bins[y - 2, x + i], bins[y + 2, x - i]) > half
                or min(bins[y - i, x - 2], bins[y + i, x + 2]) > half):
            return 0
    while radius < min(y, x, bins.shape[0] - 1 - y, bins.shape[1] - 1 - x, 12):
        i = radius + 1
        outer = (bins[y - i, x] + bins[y + i, x] + bins[y, x - i] + bins[y, x + i]) / 4
        if not inner - outer > noise:
            break
        inner, radius = outer, i
    return max(radius - 1, 1)


@cython.final
cdef class Ridges:
    """The search of an image for lines about `fwhm` pixels wide, with an S/N above `least_snr`."""

    cdef const float[:, :] values
    cdef float[:, ::1] binned
    cdef double fwhm, least_snr
    cdef int side, count
    cdef Buffer found, sums

    def __cinit__(self, const float[:, :] values, double fwhm, double least_snr):
        check_rows(values, 1)
        if not 0 < fwhm < 1e4:
            raise ValueError(f"fwhm={fwhm} is no width")
        self.values, self.fwhm, self.least_snr = values, fwhm, least_snr
        self.side = max(2, nearest(1.3 * fwhm))

    def __dealloc__(self):
        free(self.found.memory)
        free(self.sums.memory)

    def hints(self):
        """Return a `RIDGE` for each segment that is brighter or darker than both of its sides."""
        shape = self.values.shape[0] // self.side, self.values.shape[1] // self.side
        if min(shape) < 8:
            return np.empty(0, RIDGE)
        self.binned = binned = np.empty(shape, np.float32)
        cdef float[::1] line = np.empty(self.values.shape[1], np.float32)
        with nogil:
            self.bin(&line[0])
            self.visit_peaks(self.binned)
            self.sum_runs(self.binned, False)
        cdef float[:, ::1] transposed = np.ascontiguousarray(binned.T)
        with nogil:
            self.sum_runs(transposed, True)
        found = (<char *>self.found.memory)[: self.count * sizeof(Ridge)] if self.count else b""
        return np.frombuffer(found, RIDGE)

    cdef int bin(self, float *line) except -1 nogil:
        cdef ptrdiff_t y, x, i, side = self.side, width = self.binned.shape[1]
        cdef const float *row
        cdef float *out
        cdef float total
        for y in range(self.binned.shape[0]):
            memcpy(line, &self.values[y * side, 0], width * side * sizeof(float))
            for i in range(1, side):
                row = &self.values[y * side + i, 0]
                saf_add_between(line, row, row, 0, width * side)
            out = &self.binned[y, 0]
            for x in range(width):
                total = 0
                for i in range(side):
                    total += line[x * side + i]
                out[x] = total
        return 0

    cdef int note(
        self, double y, double x, double dy, double dx, double snr, bint is_transposed
    ) except -1 nogil:
        cdef Ridge *out = <Ridge *>reserve(&self.found, (self.count + 1) * sizeof(Ridge))
        out += self.count
        out.start[is_transposed], out.start[1 - is_transposed] = y, x
        out.stop[is_transposed], out.stop[1 - is_transposed] = y + dy, x + dx
        out.snr, self.count = snr, self.count + 1
        return 0

    cdef double ridge_noise(self, float[:, ::1] binned, double *share) except? -1 nogil:
        """Return the robust σ of b[y, x] - (b[y, x - 2] + b[y, x + 2]) / 2, for the bins b.

        `share` receives the fraction of the 256 samples that are not NaN.
        """
        cdef float samples[64]
        cdef int i, turn, count
        cdef ptrdiff_t y, x
        cdef double ridge, total = 0
        share[0] = 1e-9
        for turn in range(4):
            count = 0
            for i in range(64):
                y = (4 * i + turn) * binned.shape[0] // 256
                x = 2 + (4 * i + turn) * 97 % 256 * (binned.shape[1] - 4) // 256
                ridge = fabs(binned[y, x] - (binned[y, x - 2] + binned[y, x + 2]) / 2) / self.side
                samples[i], count = ridge if ridge == ridge else INFINITY, count + (ridge == ridge)
            total += count * median_of_cell(samples, count)
            share[0] += count / 256.0
        return max(total / (256 * share[0]) * self.side / 0.6745, 1e-6)

    cdef int sum_runs(self, float[:, ::1] binned, bint is_transposed) except -1 nogil:
        """Record the lines within 45° of vertical, by a fast Radon transform of each `BAND` rows.

        The sum over n rows with a total shift s in x is the sum of two runs of n / 2 rows, each
        with a shift of about s / 2.
        """
        cdef ptrdiff_t width = binned.shape[1], pitch = width + 3 * BAND, size = 2 * BAND * pitch
        cdef short *source = <short *>reserve(&self.sums, 2 * size * sizeof(short))
        cdef short *target = source + size
        cdef const short *first
        cdef short *out
        cdef double share, noise = self.ridge_noise(binned, &share)
        cdef double unit = UNIT * sqrt(max(share, 0.25))
        cdef int top, y, n, run, shift, half, band, n_bands = (binned.shape[0] + BAND - 1) // BAND
        for band in range(n_bands):
            top = band * max(binned.shape[0] - BAND, 0) // max(n_bands - 1, 1)
            memset(min(source, target), 0, 2 * size * sizeof(short))
            for y in range(min(BAND, binned.shape[0] - top)):
                saf_clipped_ridge(
                    source + 2 * y * pitch + BAND + 2, &binned[top + y, 2], UNIT / noise, 3 * UNIT,
                    width - 4,
                )
            n = 2
            while n <= BAND:
                for y in range(BAND // n):
                    run = y * n
                    for shift in range(1 - n, n):
                        half = shift // 2
                        first = source + (2 * run + n // 2 - 1 + half) * pitch + BAND // 2
                        out = target + (2 * run + n - 1 + shift) * pitch + BAND // 2
                        if saf_add_shorts(
                            out, first, first + n * pitch + shift - half, width + BAND
                        ) > self.least_snr * unit * sqrt(n) and n >= LEAST_RUN:
                            self.note_run(out, width, top + run, n, shift, unit, is_transposed)
                source, target, n = target, source, 2 * n
        return 0

    cdef int note_run(
        self, const short *sums, ptrdiff_t width, int top, int n, int shift, double unit,
        bint is_transposed,
    ) except -1 nogil:
        """Record the significant extrema of `sums`, the parallel runs of n rows from row `top`.

        The noise is raised to the scatter of `sums`, so that a striped image gives no candidates.
        """
        cdef ptrdiff_t x
        cdef double scatter = 0, middle = (self.side - 1) / 2.0
        for x in range(BAND // 2, width + BAND // 2):
            scatter += 1.253 * fabs(sums[x]) / width
        # A short run may miss every blanked source, and is then noisier than `unit` implies.
        scatter = max(0.8 * scatter, unit * sqrt(n), 0.85 * UNIT * sqrt(n) * (n < BAND))
        for x in range(2, width + BAND - 2):
            if (
                fabs(sums[x]) > self.least_snr * scatter
                and fabs(sums[x]) > max(fabs(sums[x - 1]), fabs(sums[x - 2]) - 1)
                and fabs(sums[x]) >= max(fabs(sums[x + 1]), fabs(sums[x + 2]))
            ):
                self.note(
                    top * self.side + middle, (x - BAND // 2) * self.side + middle,
                    (n - 1) * self.side, shift * self.side, sums[x] / scatter, is_transposed,
                )
        return 0

    cdef inline double near(self, double y, double x) noexcept nogil:
        """Return the mean of the four pixels around a point, or NaN beyond the image."""
        if not (0 <= y < self.values.shape[0] - 1 and 0 <= x < self.values.shape[1] - 1):
            return NAN
        cdef const float *low = &self.values[<ptrdiff_t>y, <ptrdiff_t>x]
        cdef const float *high = &self.values[<ptrdiff_t>y + 1, <ptrdiff_t>x]
        return (low[0] + low[1] + high[0] + high[1]) / 4

    cdef int visit_peaks(self, float[:, ::1] bins) except -1 nogil:
        """Look for a streak from each bright peak, and set the bins of compact peaks to NaN."""
        cdef double headings[N_HEADINGS][2]
        cdef ptrdiff_t y, x, i, count = 0
        cdef double share, noise = self.ridge_noise(bins, &share)
        cdef float value, sky, limit = 4 * noise
        cdef ptrdiff_t *peaks = NULL
        for x in range(N_HEADINGS):
            headings[x][0] = sin(2 * M_PI * x / N_HEADINGS) * max(self.fwhm, 2) / 2
            headings[x][1] = cos(2 * M_PI * x / N_HEADINGS) * max(self.fwhm, 2) / 2
        for y in range(2, bins.shape[0] - 2):
            for x in range(2, bins.shape[1] - 2):
                value = bins[y, x]
                sky = min(bins[y, x - 2] + bins[y, x + 2], bins[y - 2, x] + bins[y + 2, x]) / 2
                if not (value - sky > limit and value >= max(
                    bins[y, x - 1], bins[y, x + 1], bins[y - 1, x], bins[y + 1, x]
                )):
                    continue
                self.follow(y, x, sky / square(self.side), (value - sky) / limit, headings)
                i = source_radius(bins, y, x, sky, noise)
                if i:
                    peaks = <ptrdiff_t *>reserve(&self.sums, 3 * (count + 1) * sizeof(ptrdiff_t))
                    peaks[3 * count], peaks[3 * count + 1], peaks[3 * count + 2] = y, x, i
                    count += 1
        for i in range(count):
            for y in range(peaks[0] - peaks[2], peaks[0] + peaks[2] + 1):
                for x in range(peaks[1] - peaks[2], peaks[1] + peaks[2] + 1):
                    bins[y, x] = NAN
            peaks += 3
        return 0

    cdef int follow(
        self, ptrdiff_t row, ptrdiff_t column, double sky, double strength, double[2] *headings
    ) except -1 nogil:
        """Record the direction, if any, in which a narrow, even streak leaves a bin's peak.

        `sky` is per pixel, `strength` is the bin's height over the threshold for peaks, and
        `headings` holds one step (dy, dx) for each direction.
        """
        cdef double y = 0, x = 0, peak = -INFINITY, value, dy, dx, least, most, best = 0.5
        cdef int i, pace, stride = max(self.side // 4, 1), chosen = -1
        for i in range(row * self.side, (row + 1) * self.side):
            for pace in range(self.side if i % stride == 0 else 0):
                value = self.near(i, column * self.side + pace)
                if value > peak:
                    peak, y, x = value, i + 0.5, column * self.side + pace + 0.5
        for i in range(N_HEADINGS):
            dy, dx = headings[i][0], headings[i][1]
            if not self.near(y + 4 * dy, x + 4 * dx) - sky > 0.4 * (peak - sky):
                continue
            least, most = peak - sky, peak - sky
            for pace in range(1, N_PACES + 1):
                value = self.near(y + pace * dy, x + pace * dx) - sky
                least, most = min(least, value) if value == value else 0, max(most, value)
            value = max(
                self.near(y + 4 * dy + 3 * dx, x + 4 * dx - 3 * dy),
                self.near(y + 4 * dy - 3 * dx, x + 4 * dx + 3 * dy),
            )
            if least > best * most > 0 and value - sky < 0.5 * most:
                best, chosen = least / most, i
        if chosen >= 0:
            self.note(
                y, x, N_PACES * headings[chosen][0], N_PACES * headings[chosen][1],
                min(strength, 2) * best * self.least_snr, False,
            )
        return 0
