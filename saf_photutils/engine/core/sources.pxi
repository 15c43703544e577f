# A tile's sources: a spatial index, and their contributions to the residual and the variance.

@cython.final
cdef class Field:
    """The sources on one canvas. In a search, only this class draws them or takes them away.

    To "draw" a source is to subtract it from the residual, or to add its variance to the excess
    variance V. For neighbour searches, the sources are kept in a linked list for each cell of a
    coarse grid.
    """

    cdef Canvas canvas
    cdef Library library
    cdef Tuning tuning
    cdef list sweep_list
    cdef void *sweeps[64]
    cdef int n_sweeps
    cdef Source *sources
    cdef int count, cell_side
    cdef int[:, :, ::1] heads  # the index of each cell's first source, or -1
    cdef double widest  # the greatest FWHM + saturated radius of any source so far
    cdef double limit_sigma  # at which the upper limits of counts are measured, or 0
    cdef long clock  # counts the significant changes of sources, to order them
    cdef Buffer storage, found, stamp, cutout, weights, columns, colours, counts, replaced
    cdef int n_replaced
    cdef bint tries_pixels

    def __cinit__(self, Canvas canvas not None, Library library not None, list sweeps not None):
        cdef Sweep sweep
        if not 1 <= len(sweeps) <= 64:
            raise ValueError(f"a search needs 1 to 64 sweeps, not {len(sweeps)}")
        self.canvas, self.library, self.tuning = canvas, library, library.tuning
        self.sweep_list, self.n_sweeps = list(sweeps), len(sweeps)
        for i, sweep in enumerate(sweeps):
            self.sweeps[i] = <void *>sweep
        sweep = sweeps[0]
        self.cell_side = <int>clipped(4 * sweep.kernel.fwhm, 12, 1e6)
        self.heads = np.full([n // self.cell_side + 1 for n in canvas.shape], -1, np.intc)

    def __dealloc__(self):
        free(self.storage.memory)
        free(self.found.memory)
        free(self.stamp.memory)
        free(self.cutout.memory)
        free(self.weights.memory)
        free(self.columns.memory)
        free(self.colours.memory)
        free(self.counts.memory)
        free(self.replaced.memory)

    cdef double level(self, const double *position, double fwhm) noexcept nogil:
        """Return local noise / the spectrum's noise, interpolated in log FWHM between the maps."""
        cdef int i = 0
        while i + 1 < self.n_sweeps and (<Sweep>self.sweeps[i + 1]).kernel.fwhm <= fwhm:
            i += 1
        cdef double level = (<Sweep>self.sweeps[i]).level_at(position)
        cdef double lower = (<Sweep>self.sweeps[i]).kernel.fwhm
        if i + 1 == self.n_sweeps or fwhm <= lower:
            return level
        cdef double share = log(fwhm / lower) / log((<Sweep>self.sweeps[i + 1]).kernel.fwhm / lower)
        return level * exp(share * log((<Sweep>self.sweeps[i + 1]).level_at(position) / level))

    cdef int cell_along(self, int axis, double position) noexcept nogil:
        return <int>clipped(position / self.cell_side, 0, self.heads.shape[axis] - 1)

    cdef void file(self, int index) noexcept nogil:
        """Put a source in the list of the cell in which it lies."""
        cdef Source *source = self.sources + index
        cdef int *heads = &self.heads[0, 0, 0]
        cdef int *link
        cdef int axis, cell = 0
        for axis in range(3):
            cell = cell * self.heads.shape[axis] + self.cell_along(
                axis, source.guess.position[axis]
            )
        self.widest = max(self.widest, source.guess.fwhm + source.plateau)
        if cell == source.cell:
            return
        if source.cell >= 0:
            link = heads + source.cell
            while link[0] != index:
                link = &self.sources[link[0]].next
            link[0] = source.next
        source.next, source.cell, heads[cell] = heads[cell], cell, index

    cdef int append(self, const Guess *guess, int state) except -1 nogil:
        """Add a source without subtracting it, and return its index. `sources` may be moved."""
        self.sources = <Source *>reserve(&self.storage, (self.count + 1) * sizeof(Source))
        cdef Source *source = self.sources + self.count
        memset(source, 0, sizeof(Source))
        source.guess, source.state, source.cell, source.inflation = guess[0], state, -1, 1
        source.birth, source.changed_at = source.guess.position, self.clock
        source.first_fit, source.needs_shape = source.guess.position, True
        self.file(self.count)
        self.count += 1
        return self.count - 1

    cdef int near(self, const double *position, double reach, int state) except -1 nogil:
        """List in `found` the sources of one state within `reach`, and return their number."""
        cdef int z, y, x, index, count = 0
        cdef double half = reach * self.canvas.elongation
        cdef int *found = <int *>reserve(&self.found, (self.count + 1) * sizeof(int))
        cdef const Source *source
        cdef int first[3]
        cdef int last[3]
        for x in range(3):
            first[x] = self.cell_along(x, position[x] - half)
            last[x] = self.cell_along(x, position[x] + half)
        for z in range(first[0], last[0] + 1):
            for y in range(first[1], last[1] + 1):
                for x in range(first[2], last[2] + 1):
                    index = self.heads[z, y, x]
                    while index >= 0:
                        source, found[count] = self.sources + index, index
                        count += (source.state == state) & (
                            self.canvas.squared_distance(position, source.guess.position)
                            <= reach * reach
                        )
                        index = source.next
        return count

    cdef inline int neighbour(self, int rank) noexcept nogil:
        return (<int *>self.found.memory)[rank]

    cdef double clearance(self, const double *position, double fwhm, int state) except? -1 nogil:
        """Return the distance to the nearest source in units of the larger FWHM, at most 2.

        The distance to a saturated source is that to the edge of its saturated core.
        """
        cdef int i
        cdef double least = 2
        cdef Source *other
        for i in range(self.near(position, 2 * max(fwhm, self.widest), state)):
            other = self.sources + self.neighbour(i)
            least = min(
                least,
                (self.canvas.distance(position, other.guess.position) - other.plateau)
                / max(fwhm, other.guess.fwhm),
            )
        return least

    cdef double strength(self, int index) except? -1 nogil:
        """Return |height| / the matched filter's noise, or infinity for a saturated source."""
        cdef const Source *source = self.sources + index
        if source.plateau > 0:
            return INFINITY
        return fabs(source.guess.height) / self.library.rung(source.guess.rung).matched.noise

    cdef int render(self, const Guess *guess, bint has_slopes, Box *box) except -1 nogil:
        """Put in `stamp` a template's core and, if asked, its derivative by each parameter."""
        box[0] = self.canvas.box(
            guess.anchor, paint_source(self.library, guess, has_slopes, False, 1, &self.stamp)
        )
        return 0

    cdef int draw(self, const Guess *guess, const Guess *former) except -1 nogil:
        """Add the model `former` back to the residual and subtract `guess`. Either may be NULL."""
        cdef const Guess *either = former if guess == NULL else guess
        cdef Rung *rung = self.library.rung(either.rung)
        cdef bint is_whole = fabs(either.height) > rung.faint_height or is_extended(either)
        cdef double terms[MAX_TERMS]
        cdef double old_terms[MAX_TERMS]
        cdef int k
        cdef Box box
        if guess == NULL or former == NULL:
            if either.height == 0:
                return 0
            k = paint_source(
                self.library, either, False, is_whole,
                -former.height if guess == NULL else guess.height, &self.stamp,
            )
            box = self.canvas.box(either.anchor, k)
        elif (
            guess.rung != former.rung or guess.height * former.height <= 0
            or memcmp(guess.anchor, former.anchor, sizeof(guess.anchor))
            or is_whole != (fabs(former.height) > rung.faint_height)
            or self.library.varying != NULL or guess.tints or former.tints
            or is_extended(guess) or is_extended(former)
        ):
            self.draw(NULL, former)
            return self.draw(guess, NULL)
        else:
            self.library.monomials(rung, guess, 0, terms)
            self.library.monomials(rung, former, 0, old_terms)
            for k in range(rung.n_terms):
                terms[k] = guess.height * terms[k] - former.height * old_terms[k]
            box = self.canvas.box(guess.anchor, rung.stamp_radius if is_whole else rung.core_radius)
            evaluate(
                rung.stamps if is_whole else rung.cores, terms, rung.n_terms,
                self.canvas.n_bands * box.size,
                <float *>reserve(&self.stamp, self.canvas.n_bands * box.size * sizeof(float)),
            )
        return self.canvas.subtract(
            &box, <float *>self.stamp.memory, self.library.gains if either.height > 0 else NULL
        )

    cdef double knot_place(self, double widths) noexcept nogil:
        """Convert a radius in FWHM to a fractional knot index: the inverse of `knot_radius`."""
        cdef double growth = self.tuning.knot_growth
        return log(1 + widths * growth / self.tuning.knot_spacing) / growth

    cdef double knot_radius(self, int knot) noexcept nogil:
        cdef double growth = self.tuning.knot_growth
        return (exp(knot * growth) - 1) * self.tuning.knot_spacing / growth

    cdef inline double isophote(
        self, const Extent *extent, const double *pixel, const double *centre
    ) noexcept nogil:
        """Return the elliptical radius of `pixel`: that of a circle of its isophote's area."""
        if extent.dilution == 0:
            return self.canvas.distance(pixel, centre)
        cdef double y = pixel[1] - centre[1], x = pixel[2] - centre[2]
        cdef const double *metric = &extent.metric[0]
        return sqrt(y * (metric[0] * y + 2 * metric[1] * x) + metric[2] * x * x)

    cdef inline double elongation(self, const Extent *extent) noexcept nogil:
        return extent.elongation if extent.dilution > 0 else self.canvas.elongation

    cdef int draw_radial(
        self, const Radial *radial, double sign, const double *peaks
    ) except -1 nogil:
        """Subtract sign · profile from the residual or, given `peaks`, add to the variance.

        `peaks` is the template's peak in each band, and V grows by sign · (profile · peak · tint)².
        """
        if radial.n_knots == 0:
            return 0
        cdef int anchor[3]
        cdef double pixel[3]
        cdef int band, z, y, x, knot
        cdef double place, value, reach = radial.fwhm * self.knot_radius(radial.n_knots - 1)
        for x in range(3):
            anchor[x] = nearest(radial.centre[x])
        cdef Box box = self.canvas.box(
            anchor, nearest(reach * self.elongation(&radial.extent) + 0.5)
        )
        if peaks != NULL:
            self.canvas.open_misfit(&box)
        for z in range(box.lower[0], box.upper[0]):
            for y in range(box.lower[1], box.upper[1]):
                for x in range(box.lower[2], box.upper[2]):
                    pixel[0], pixel[1], pixel[2] = z, y, x
                    place = self.isophote(&radial.extent, pixel, radial.centre)
                    if not place < reach:
                        continue
                    place = self.knot_place(place / radial.fwhm)
                    knot = <int>clipped(place, 0, radial.n_knots - 2)
                    value = radial.values[knot] + (place - knot) * (
                        radial.values[knot + 1] - radial.values[knot]
                    )
                    if peaks != NULL:
                        for band in range(self.canvas.n_bands):
                            self.canvas.misfit[band, z, y, x] += sign * square(
                                value * peaks[band] * self.library.tint(radial.tints, band)
                            )
                    elif not (self.canvas.has_gaps and self.canvas.missing[0, z, y, x]):
                        self.canvas.residual[0, z, y, x] -= sign * value
        return 0

    cdef int draw_error(self, const Source *source, double sign) except -1 nogil:
        return self.draw_radial(&source.error, sign, self.library.peaks)

    cdef int update_error(self, int index, bint always) except -1 nogil:
        """Update a source's variance from template error: V = area · (height · e(r))².

        e(r) is the error envelope. The core's area makes independent pixels as uncertain as a
        misfit that is coherent over the core. Unless `always`, small changes are skipped.
        """
        cdef Source *source = self.sources + index
        cdef Guess *guess = &source.guess
        cdef Radial *error = &source.error
        if not always and (
            fabs(guess.height - error.height) < 0.1 * fabs(error.height)
            and apparent_fwhm(guess) == error.fwhm and guess.tints == error.tints
            and self.canvas.distance(guess.position, error.centre) < 0.1 * guess.fwhm
        ):
            return 0
        cdef Rung *rung = self.library.rung(guess.rung)
        cdef double faintest = sqrt(self.tuning.faintest_variance * rung.area) * rung.matched.noise
        cdef int knot
        cdef double share, saturation = clipped(
            (fabs(guess.height) / self.library.linear_height - 1)
            / (self.tuning.nonlinear_range - 1), 0, 1,
        )
        if self.canvas.has_depth:
            faintest *= sqrt(
                self.canvas.depth[0, guess.anchor[0], guess.anchor[1], guess.anchor[2]]
            )
        self.draw_error(source, -1)
        error.centre, error.fwhm = guess.position, apparent_fwhm(guess)
        error.extent, error.tints = guess.extent, guess.tints
        error.height, error.n_knots = guess.height, 0
        for knot in range(N_KNOTS):
            share = (1 - saturation) * rung.error[knot] + saturation * rung.error[N_KNOTS + knot]
            if is_extended(guess):
                # Convolution smooths the PSF's error. The profile's error is in `source.scatter`.
                share = rung.error[knot] / square(square(guess.extent.width))
            elif source.is_fixed:
                # The halo models all of this source's wings, and `source.scatter` their error.
                share = 0
            error.values[knot] = sqrt(rung.area) * max(
                fabs(guess.height) * share, source.scatter[knot], source.ripples[knot]
            )
            if error.values[knot] > faintest:
                error.n_knots = min(knot + 2, N_KNOTS)
        if error.n_knots:
            error.values[error.n_knots - 1] = 0
        return self.draw_error(source, 1)

    cdef int announce(self, int index, double change, bint is_news=False) except -1 nogil:
        """Mark as stale the parts of the maps and the neighbours that a source's change affects.

        `change` is the peak amplitude of the change. `is_news` means that the source was added,
        removed or changed in kind, which resets the affected neighbours' `visits`.
        """
        cdef Source *source = self.sources + index
        cdef Rung *rung = self.library.rung(source.guess.rung)
        cdef Source *other
        cdef int i, reach = 0
        cdef double distance, notable = self.tuning.notable_change
        cdef double level = self.level(source.guess.position, rung.fwhm), effect
        # A noise level above 1 may be due to sources not yet subtracted, so it is not used here.
        change /= rung.matched.noise * min(level, 1)
        level = max(level, 1)
        if self.canvas.has_depth:
            change /= sqrt(
                self.canvas.depth[
                    0, source.guess.anchor[0], source.guess.anchor[1], source.guess.anchor[2]
                ]
            )
        if not change > notable:
            return 0
        while reach + 1 < rung.n_sidelobes and change * rung.sidelobes[reach] > notable:
            reach += 1
        distance = max(reach, rung.fwhm * self.knot_radius(source.halo.n_knots))
        cdef double width = apparent_fwhm(&source.guess) / source.guess.fwhm
        if is_extended(&source.guess):
            distance += source.guess.extent.elongation * source.error.fwhm * max(
                self.knot_radius(source.error.n_knots), 2
            )
        for i in range(self.n_sweeps):
            (<Sweep>self.sweeps[i]).touch(
                source.guess.anchor,
                self.canvas.elongation
                * distance
                * max(1, (<Sweep>self.sweeps[i]).kernel.fwhm / rung.fwhm),
            )
        source.has_changed = True
        if change > 2 * level * source.inflation:
            self.clock += 1
            source.changed_at = self.clock
        for i in range(
            self.near(source.guess.position, max(distance, 2 * self.widest), SUBTRACTED)
        ):
            other = self.sources + self.neighbour(i)
            distance = self.canvas.distance(source.guess.position, other.guess.position)
            reach = <int>clipped(
                distance * min(1, rung.fwhm / other.guess.fwhm) / width, 0, rung.n_sidelobes - 1
            )
            effect = change * rung.sidelobes[reach] / (other.inflation * width)
            # The threshold rises with each refit, so that neighbours cannot trigger each other
            # forever.
            effect /= notable * (1 if is_news else 1 + square(other.visits / 3.0))
            if other == source:
                continue
            other.safe_level = max(other.safe_level, min(effect, level) if level > 1 else 0)
            if effect > level:
                other.is_stale = other.has_changed = other.needs_shape = True
                other.visits *= not is_news
        return 0

    cdef double separation(self, const Guess *first, const Guess *second) noexcept nogil:
        """Return the approximate peak amplitude of the difference between two models."""
        cdef double width = apparent_fwhm(first), change = square(first.height - second.height)
        cdef int i
        cdef double reshaped = square(1.4 * self.library.rung_step * (first.steps - second.steps))
        for i in range(self.canvas.n_bands if first.tints != second.tints else 0):
            change = max(change, square(self.library.peaks[i] * (
                first.height * self.library.tint(first.tints, i)
                - second.height * self.library.tint(second.tints, i)
            )))
        for i in range(3 if is_extended(first) or is_extended(second) else 0):
            reshaped += square(2 * (first.extent.spread[i] - second.extent.spread[i]) / width**2)
        return sqrt(change + fabs(first.height * second.height) * (
            square(1.7 * self.canvas.distance(first.position, second.position) / width) + reshaped
        ))

    cdef int move(self, int index, const Guess *guess) except -1 nogil:
        """Give a subtracted source new parameters."""
        cdef Source *source = self.sources + index
        cdef double change = self.separation(guess, &source.guess)
        self.draw(guess, &source.guess)
        source.guess = guess[0]
        self.file(index)
        self.update_error(index, False)
        return self.announce(index, change)

    cdef int enter(self, const Guess *guess, bint is_fixed=False) except -1 nogil:
        """Subtract a new source, and return its index."""
        cdef int index = self.append(guess, SUBTRACTED)
        self.sources[index].is_fixed = is_fixed
        self.draw(guess, NULL)
        self.update_error(index, True)
        self.announce(index, fabs(guess.height), True)
        return index

    cdef int remove(self, int index) except -1 nogil:
        """Drop a source: add its light back to the residual, and take its variance out of V."""
        cdef Source *source = self.sources + index
        self.draw(NULL, &source.guess)
        self.draw_radial(&source.halo, -1, NULL)
        self.draw_error(source, -1)
        self.announce(index, fabs(source.guess.height), True)
        source.halo.n_knots = source.error.n_knots = 0
        memset(&source.guess.extent, 0, sizeof(Extent))
        source.state, source.was_dropped, source.guess.position = REJECTED, True, source.birth
        source.changed_at = self.clock
        self.file(index)
        return 0

    cdef int replace_pixel(
        self, int band, const int *pixel, double value, double snr
    ) except -1 nogil:
        cdef int i
        self.n_replaced = mark_pixel(&self.replaced, self.n_replaced, band, pixel, snr)
        self.canvas.residual[band, pixel[0], pixel[1], pixel[2]] = value
        for i in range(self.n_sweeps):
            (<Sweep>self.sweeps[i]).touch(pixel, (<Sweep>self.sweeps[i]).radius)
        return 0

    cdef int draw_own_variance(self, int index, double sign) except -1 nogil:
        """Add `sign` times a subtracted source's photon noise and template error to V."""
        cdef Source *source = self.sources + index
        cdef Box box
        cdef int band, z, y, x
        cdef float gain
        cdef const float *values
        self.draw_error(source, sign)
        if source.guess.height <= 0 or not self.canvas.has_excess:
            return 0
        self.render(&source.guess, False, &box)
        cdef const float *stamp = <float *>self.stamp.memory
        for band in range(self.canvas.n_bands):
            gain = sign * source.guess.height * self.library.gains[band]
            for z in range(box.lower[0], box.upper[0]):
                for y in range(box.lower[1], box.upper[1]):
                    values = stamp + in_stamp(&box, band, z, y) - box.lower[2]
                    for x in range(box.lower[2], box.upper[2]):
                        self.canvas.excess[band, z, y, x] += gain * values[x] / (
                            self.canvas.exposure[band, z, y, x] if self.canvas.is_counts else 1
                        )
        return 0
