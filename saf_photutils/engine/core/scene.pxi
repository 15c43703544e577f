# The core's interface to Python: the steps of one tile's search, which run without the GIL.

cdef list as_floors(floors):
    if len(floors) != 2:
        raise ValueError(f"floors must hold one value for each sign, not {floors}")
    return list(floors)


@cython.final
cdef class Scene:
    """One tile's search: its sources (a `Field`) and its filtered maps (`sweeps`).

    `start` is the position of the canvas's first pixel in the image. With `tries_pixels`, each new
    peak is also tested as a single hot pixel. An argument `number` is an index into `sweeps`. The
    noise "level" is the local noise over the noise that the power spectrum predicts.
    """

    cdef Field field
    cdef Kernel kernels[64]
    cdef double steps[64]
    cdef object design
    cdef bint has_new_levels
    cdef readonly list sweeps

    def __init__(self, Canvas canvas not None, design, start, bint tries_pixels=False):
        library = Library(design, canvas.ndim, canvas.n_bands, start)
        self.design = design
        self.sweeps = [Sweep(canvas, library, each, start) for each in design.sweeps]
        self.field = Field(canvas, library, self.sweeps)
        self.field.tries_pixels = tries_pixels
        for i, each in enumerate(design.sweeps):
            self.steps[i] = each.steps

    cdef Sweep sweep_at(self, int number):
        if not 0 <= number < len(self.sweeps):
            raise ValueError(f"there is no filtered map {number}")
        return self.sweeps[number]

    cdef int locate(
        self, Guess *guess, const double *position, double height, double steps
    ) except -1 nogil:
        cdef int axis
        memset(guess, 0, sizeof(Guess))
        for axis in range(3):
            guess.position[axis] = clipped(
                position[axis], self.field.canvas.least[axis], self.field.canvas.most[axis]
            ) if axis >= 3 - self.field.canvas.ndim else 0
        guess.height = height
        guess.steps = clipped(
            steps, self.field.library.first_rung - 0.5, self.field.library.last_rung + 0.5
        )
        return self.field.library.place(guess, True)

    def invalidate(self, bint depth):
        """Mark the maps, and the fits that depend on them, as stale after the background changes.

        `depth` says that the background's variance or its gaps have changed too.
        """
        cdef Sweep sweep
        cdef Source *source
        cdef Rung *rung
        cdef Box box
        cdef int i
        for sweep in self.sweeps:
            sweep.dirty[...] = STALE
            sweep.knows_expected &= not depth
        for i in range(self.field.count):
            source = self.field.sources + i
            rung = self.field.library.rung(source.guess.rung)
            box = self.field.canvas.box(source.guess.anchor, rung.matched.radius)
            # An unweighted fit uses the values that fill the gaps, which matter if they are over 2%
            # of the kernel's box.
            if self.field.canvas.is_counts or (
                not source.is_weighed and self.field.canvas.share_in_gaps(&box, NULL) > 0.02
            ):
                source.is_stale = True

    def refresh(self):
        """Bring the filtered maps up to date."""
        cdef Sweep sweep
        for sweep in self.sweeps:
            with nogil:
                sweep.refresh()

    def noise_cells(self, int number, double least_coverage):
        """Return a map's noise samples as (z, y, x, sample), and statistics as (3, z, y, x).

        (z, y, x) is a cell of the noise mesh. A sample is |filtered value| / expected σ, or
        infinity if it is unusable. The statistics are the samples' median, their count, and the
        number of positive minus negative sources within a factor of 2 of the kernel's FWHM.
        """
        cdef Sweep sweep = self.sweep_at(number)
        shape = np.shape(sweep.levels)
        result, every = np.zeros((3, *shape)), np.empty((*shape, CELL_SIZE), np.float32)
        cdef double[:, ::1] out = result.reshape(3, -1)
        cdef float[::1] samples = every.reshape(-1)
        cdef ptrdiff_t cell
        cdef int i, axis
        cdef const Guess *guess
        if not sweep.knows_expected:
            sweep.expected = np.empty([max(n, 1) for n in sweep.n_samples], np.float32)
        with nogil:
            if not sweep.knows_expected:
                sweep.find_expected(least_coverage)
                sweep.knows_expected = True
            sweep.sample(&samples[0])
            for i in range(self.field.count):
                guess = &self.field.sources[i].guess
                if (
                    self.field.sources[i].state == SUBTRACTED
                    and 0.5 < guess.fwhm / sweep.kernel.fwhm < 2
                ):
                    sweep.drop_samples(&samples[0], guess.position)
                    cell = 0
                    for axis in range(3):
                        cell = cell * sweep.levels.shape[axis] + nearest(
                            sweep.cell_place(axis, guess.position[axis])
                        )
                    out[2, cell] += 1 if guess.height > 0 else -1
            for cell in range(out.shape[1]):
                out[1, cell] = saf_count_below(&samples[CELL_SIZE * cell], INFINITY)
                if out[1, cell] > 0:
                    out[0, cell] = median_of_cell(&samples[CELL_SIZE * cell], <int>out[1, cell])
        return every, result

    def coverage(self, int number, pixels):
        """Return the coverage, the depth and the noise level, as (3, n), at (n, 3) pixels.

        See `Sweep.cover` for the first two.
        """
        cdef Sweep sweep = self.sweep_at(number)
        cdef const int[:, ::1] at = checked(pixels, "pixels", np.intc, (-1, 3))
        if pixels.min() < 0 or np.any(pixels >= sweep.canvas.shape):
            raise ValueError("pixels must lie on the canvas")
        result = np.empty((3, len(at)))
        cdef double[:, ::1] out = result
        cdef double position[3]
        cdef ptrdiff_t i
        with nogil:
            for i in range(at.shape[0]):
                position[0], position[1], position[2] = at[i, 0], at[i, 1], at[i, 2]
                sweep.cover(&at[i, 0], &out[0, i], &out[1, i])
                out[2, i] = sweep.level_at(position)
        return result

    def peaks(self, floors, double least_height=0, bint has_lobes=True, bint is_whole=True):
        """Return the `PEAK` rows that may reach the S/N `floors`, in order of falling S/N.

        `floors` is (for negative peaks, for positive peaks). `has_lobes` adds the weaker peaks
        beside subtracted sources. Unless `is_whole`, only what has changed since the last call is
        searched.
        """
        cdef Scan scan
        cdef int i, number
        cdef int extent = WHOLE if is_whole else QUIETER if self.has_new_levels else FILTERED
        cdef Source *source
        self.has_new_levels = False
        memset(&scan, 0, sizeof(Scan))
        scan.floors, scan.least_height = as_floors(floors), least_height
        try:
            with nogil:
                for number in range(self.field.n_sweeps):
                    scan_map(self.field, <Sweep>self.field.sweeps[number], number, extent, &scan)
                for i in range(self.field.count if has_lobes else 0):
                    source = self.field.sources + i
                    if source.state == SUBTRACTED and (is_whole or source.has_changed):
                        source.has_changed = False
                        source.scanned_level = self.field.level(
                            source.guess.position, source.guess.fwhm
                        )
                        for number in range(self.field.n_sweeps):
                            scan_lobes(
                                self.field, <Sweep>self.field.sweeps[number], number, i, &scan
                            )
            found = (<char *>scan.found.memory)[: scan.count * sizeof(Peak)] if scan.count else b""
        finally:
            free(scan.found.memory)
        peaks = np.frombuffer(found, PEAK)
        return peaks.take(np.argsort(-peaks["snr"], kind="stable"))

    def try_peaks(self, peaks, floors, bint are_faint=False, bint are_wide=False):
        """Test each peak as a new source, and return how many changed the residual.

        With `are_faint`, they are fitted but not subtracted. With `are_wide`, they are tested as
        extended sources.
        """
        if len(peaks) == 0:
            return 0
        cdef const double[::1] flat = checked(peaks, "peaks", PEAK, (-1,)).view(float)
        cdef const Peak *peak = <const Peak *>&flat[0]
        cdef ptrdiff_t i, count = len(peaks), changes = 0
        cdef int number
        cdef double least[2]
        cdef double floor
        cdef Guess guess
        least = as_floors(floors)
        with nogil:
            for i in range(count):
                number = <int>clipped(peak[i].sweep, 0, self.field.n_sweeps - 1)
                self.locate(&guess, peak[i].position, peak[i].value, self.steps[number])
                floor = least[peak[i].value > 0]
                if are_wide:
                    changes += try_wide(self.field, <Sweep>self.field.sweeps[number], &guess, floor)
                    continue
                changes += try_peak(
                    self.field, <Sweep>self.field.sweeps[number], &guess, peak[i].snr, floor,
                    are_faint,
                )
        return changes

    def settle(self, bint is_last=False):
        """Refit each stale source, drop any that is not needed, and return how many were stale."""
        cdef int i, reviewed = 0
        with nogil:
            for i in range(self.field.count):
                if self.field.sources[i].state == SUBTRACTED and self.field.sources[i].is_stale:
                    review(self.field, i, is_last)
                    reviewed += 1
        return reviewed

    def reshape(self, bint may_extend=True):
        """Test the shapes and colours of new or disturbed sources. Return how many changed."""
        cdef int count = 0
        if self.field.library.has_shapes or self.field.library.has_colours:
            with nogil:
                count = reshape_all(self.field, may_extend)
        return count

    def follow_levels(self):
        """After new noise levels, flag sources for new searches and fits where the noise fell."""
        cdef Source *source
        cdef int i
        cdef double level
        self.has_new_levels = True
        with nogil:
            for i in range(self.field.count):
                source = self.field.sources + i
                if source.state != SUBTRACTED:
                    continue
                level = self.field.level(source.guess.position, source.guess.fwhm)
                if level < 0.97 * source.scanned_level:
                    source.has_changed = True
                if max(level, 1) < 0.8 * source.shaped_level:
                    source.needs_shape = True
                if max(level, 1) * 1.1 < source.safe_level:
                    source.is_stale = True

    def doubt_pairs(self):
        """Mark the members of every unresolved pair as stale, so that `settle` tests them again."""
        cdef int i
        for i in range(self.field.count):
            self.field.sources[i].is_stale |= self.field.sources[i].is_unresolved

    def add(self, given, bint are_forced=False, bint are_pinned=False):
        """Subtract sources of dtype `SOURCE`, to be fitted later, and return their indices."""
        cdef int first = self.field.count, i, index
        if len(given) == 0:
            return np.arange(0)
        cdef const double[::1] flat = source_rows(given)
        cdef const Listed *rows = <const Listed *>&flat[0]
        cdef int count = len(given)
        cdef Guess guess
        cdef Source *source
        cdef Fit fit
        with nogil:
            for i in range(count):
                self.locate(&guess, rows[i].position, rows[i].height, rows[i].steps)
                take_extent(self.field.library, rows + i, &guess)
                index = self.field.enter(&guess, rows[i].is_fixed != 0)
                source = self.field.sources + index
                source.is_stale, source.is_forced, source.is_pinned = True, are_forced, are_pinned
                source.plateau = clipped(rows[i].plateau, 0, 1e4)
                self.field.file(index)
            for index in range(first, first + count):
                if self.field.sources[index].plateau > 0:
                    refit(self.field, index, &fit)
        return np.arange(first, self.field.count)

    def try_colours(self, pixels, double least_snr, signs):
        """Fit a point with a free height in each band at each pixel. Return how many were kept."""
        cdef const double[:, ::1] at = checked(pixels, "pixels", float, (-1, 3))
        cdef bint allows[2]
        cdef Guess guess
        cdef int i, count = 0
        allows = [-1 in signs, 1 in signs]
        with nogil:
            for i in range(at.shape[0]):
                self.locate(&guess, &at[i, 0], 0, 0)
                count += try_colours(self.field, &guess, least_snr, allows)
        return count

    def disturb(self, places, double reach):
        """Mark the maps and sources within `reach` pixels of the (n, 3) `places` as stale."""
        cdef const double[:, ::1] at = checked(places, "places", float, (-1, 3))
        cdef Sweep sweep
        cdef Source *source
        cdef Guess guess
        cdef int i, k
        for i in range(at.shape[0]):
            self.locate(&guess, &at[i, 0], 0, 0)
            for sweep in self.sweeps:
                sweep.touch(guess.anchor, reach + sweep.radius)
            for k in range(self.field.near(guess.position, reach + self.field.widest, SUBTRACTED)):
                source = self.field.sources + self.field.neighbour(k)
                source.is_stale = source.has_changed = source.needs_shape = True

    cdef const ptrdiff_t[::1] indices(self, given):
        indices = np.array(given, np.intp).ravel()
        for index in indices.tolist():
            if not (0 <= index < self.field.count and self.field.sources[index].state != REJECTED):
                raise ValueError(f"there is no source {index}")
        return indices

    def remove(self, given):
        """Drop the sources with these indices, and add their light back to the residual."""
        for index in self.indices(given):
            if self.field.sources[index].state == SUBTRACTED:
                self.field.remove(index)

    def pin(self):
        """Keep every source at its present position and scale."""
        cdef int i
        for i in range(self.field.count):
            self.field.sources[i].is_pinned = True

    def draw_halos(self, double sign):
        """Subtract every source's halo from the residual, or with `sign` = -1 add it back."""
        cdef int i
        with nogil:
            for i in range(self.field.count):
                self.field.draw_radial(&self.field.sources[i].halo, sign, NULL)

    def replaced_pixels(self):
        """Return the `MARKED` pixels that were replaced, since a hot pixel fitted best there."""
        return marked_pixels(&self.field.replaced, self.field.n_replaced)

    def sources(self):
        """Return the subtracted and the faint sources, with the fields of `SOURCE`."""
        table = np.zeros(self.field.count + 1, SOURCE)
        cdef double[::1] flat = table.view(float)
        cdef Listed *out
        cdef const Source *source
        cdef int i, count = 0
        for i in range(self.field.count):
            source, out = self.field.sources + i, <Listed *>&flat[0] + count
            if source.state == REJECTED:
                continue
            out.position, out.height = source.guess.position, source.guess.height
            out.steps, out.fwhm = source.guess.steps, source.guess.fwhm
            out.snr, out.plateau, out.has_halo = source.snr, source.plateau, source.halo.n_knots > 0
            out.is_faint, out.index, out.is_fixed = source.state == FAINT, i, source.is_fixed
            out.spread, out.cusp = source.guess.extent.spread, source.guess.extent.cusp
            out.is_extended, out.has_colours = is_extended(&source.guess), source.guess.tints > 0
            count += 1
        return table[:count]

    def measure(self, given, double limit_sigma=0):
        """Return the sources' `ROW`, and their S/N and noise level, each as (source, scale).

        `given` holds the sources' indices. Counts get upper limits at `limit_sigma`, unless that is
        0.
        """
        self.field.limit_sigma = limit_sigma
        cdef const ptrdiff_t[::1] indices = self.indices(given)
        cdef int n_scales = self.field.library.n_scales, index
        cdef ptrdiff_t i
        if not 1 <= n_scales == len(self.design.kernels) <= 64:
            raise ValueError("a search needs 1 to 64 scales, each with a kernel")
        for i in range(n_scales):
            self.field.library.unpack(self.design.kernels[i], &self.kernels[i])
        rows, scaled = np.zeros(len(indices) + 1, ROW), np.zeros((2, len(indices) + 1, n_scales))
        cdef double[::1] flat = rows.view(float)
        cdef double[:, :, ::1] out = scaled
        cdef Measurement *row
        cdef double *snr
        cdef double *levels
        cdef Source *source
        with nogil:
            for i in range(indices.shape[0]):
                index = indices[i]
                source = self.field.sources + index
                if source.state == FAINT:
                    self.field.draw(&source.guess, NULL)
                row, snr, levels = <Measurement *>&flat[0] + i, &out[0, i, 0], &out[1, i, 0]
                if is_extended(&source.guess) or source.guess.tints:
                    measure_as_sought(self.field, index, self.kernels, row, snr, levels)
                else:
                    measure_source(self.field, index, self.kernels, row, snr, levels)
                if source.state == FAINT:
                    self.field.draw(NULL, &source.guess)
        return rows[: len(indices)], scaled[0, : len(indices)], scaled[1, : len(indices)]

    def measure_sizes(self, given):
        """Return the `SIZE` of extended sources."""
        cdef const ptrdiff_t[::1] indices = self.indices(given)
        cdef ptrdiff_t i
        for i in range(indices.shape[0]):
            if not is_extended(&self.field.sources[indices[i]].guess):
                raise ValueError(f"source {indices[i]} is not extended")
        sizes = np.zeros(len(indices) + 1, SIZE)
        cdef double[::1] flat = sizes.view(float)
        with nogil:
            for i in range(indices.shape[0]):
                measure_size(self.field, indices[i], <Size *>&flat[0] + i)
        return sizes[: len(indices)]

    def measure_bands(self, given):
        """Return the sources' heights and their variances, as (source, band), and two Δχ².

        A height is that of a point with the same flux, divided by the SED in that band. The Δχ² are
        the gains of these free heights over the SED, and over no source.
        """
        cdef const ptrdiff_t[::1] indices = self.indices(given)
        cdef int n = self.field.canvas.n_bands
        cdef ptrdiff_t i
        cdef Source *source
        values = np.zeros((len(indices), 2 * n + 2))
        cdef double[:, ::1] out = values
        with nogil:
            for i in range(indices.shape[0]):
                source = self.field.sources + indices[i]
                if source.state == FAINT:
                    self.field.draw(&source.guess, NULL)
                measure_bands(self.field, indices[i], &out[i, 0])
                if source.state == FAINT:
                    self.field.draw(NULL, &source.guess)
        return values[:, :n], values[:, n : 2 * n], values[:, 2 * n], values[:, 2 * n + 1]
