"""Try proposed changes to the sources one after another, and make those that win."""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stddef cimport ptrdiff_t
from libc.string cimport memcpy

from saf_photutils.engine.core.algebra cimport clipped, eigenvalue, nearest, square
from saf_photutils.engine.core.cells cimport Cells, Grid, n_parameters
from saf_photutils.engine.core.fit cimport MAX_NEIGHBOURS, MAX_UNKNOWNS, Fit, Model
from saf_photutils.engine.core.levels cimport LocalNoise, Noise
from saf_photutils.engine.core.render cimport MISFIT, Canvas
from saf_photutils.engine.core.templates cimport Source, Templates

import numpy as np

from saf_photutils.engine.core.checks import checked
from saf_photutils.engine.core.records import MOVE

# Sources within this many of their mean FWHM are fitted together. Farther ones converge when they
# are fitted in turn; nearer ones would not.
cdef double BLEND_DISTANCE = 2.0

# A smooth misfit has about this many degrees of freedom. With more, a ghost that explains a part of
# it is taken for a companion; with fewer, a triple star is not split.
cdef double MISFIT_FREEDOM = 8.0

# An extended source is wider than the PSF by at least this share, and uncertain by as much of its
# light. Less takes the PSF's errors for sizes, and a galaxy's arms for rows; more loses flux.
cdef double LEAST_WIDENING = 0.03

# A new source is fitted again if it adds this share to its peak pixel's variance. More leaves its
# height less precise than it could be.
cdef double NOTABLE_VARIANCE = 0.2


cdef struct Move:
    # `records.MOVE` describes the fields.
    int old[2]
    int new[2]
    int n_steps
    double level, cloud, cost
    int omitted
    unsigned char is_taken
    double gain, height, misfit_chi2, variance, lone_variance


def try_moves(Fit fit not None, sources, moves, LocalNoise noise not None, grids, covariances=None):
    """Fit each of the `moves` in turn, and apply it to the canvas and `sources` if it wins.

    `grids(rung, size, is_foreign, is_cloudy)` returns the `Grid` of the tables' `radii[size]`.
    Inactive new sources get their fitted values even if their move loses. `covariances`, if given,
    receives each first new source's, as (move, unknown, unknown).
    """
    cdef Catalogue catalogue = Catalogue(fit, sources)
    cdef unsigned char[::1] flat = checked(moves, "moves", MOVE, (-1,)).view("B")
    cdef double[:, :, ::1] out = None
    cdef Move *move = <Move *>&flat[0]
    cdef ptrdiff_t i, count = len(moves)
    cdef int size = fit.templates.n_bands + 6
    cdef size_t[::1] cells = np.empty(count, np.uintp)
    cdef Grid grid
    if covariances is not None:
        out = checked(covariances, "covariances", float, (count, size, size))
    chosen = {}
    for i in range(count):
        key = catalogue.prepare(move + i, noise)
        grid = chosen.get(key) or chosen.setdefault(key, grids(*key))
        if grid is None or grid.cells.count != grid.cells.per_band * fit.templates.n_bands or (
            grid.ndim != fit.templates.ndim
        ):
            raise TypeError("a grid has other axes or bands than the canvas")
        cells[i] = <size_t>&grid.cells
    with nogil:
        for i in range(count):
            fit.cutout.grid = <const Cells *>cells[i]
            catalogue.attempt(move + i, &out[i, 0, 0] if out is not None else NULL, size)


@cython.final
cdef class Catalogue:
    """An array of sources, with a linked list of those in each cell of a coarse grid."""

    cdef Fit fit
    cdef Canvas canvas
    cdef Templates templates
    cdef unsigned char[::1] records
    cdef ptrdiff_t stride
    cdef int side
    cdef int[:, :, ::1] heads
    cdef int[::1] links
    cdef const double[::1] radii
    cdef double fwhm

    def __cinit__(self, Fit fit, sources):
        self.fit, self.canvas, self.templates = fit, fit.cutout.canvas, fit.templates
        self.records = checked(sources, "sources", self.templates.dtype, (-1,)).view("B")
        self.fwhm = self.templates.tables.fwhm
        self.radii = np.array(self.templates.tables.radii, float)
        self.stride, self.side = sources.itemsize, <int>max(3 * self.fwhm, 8)
        self.heads = np.full([n // self.side + 1 for n in self.canvas.box.width], -1, np.intc)
        self.links = np.empty(len(sources), np.intc)
        cdef int i
        cdef int *head
        cdef const double *at
        for i in range(self.links.shape[0]):
            at = self.source(i).position
            head = &self.heads[self.cell(0, at[0]), self.cell(1, at[1]), self.cell(2, at[2])]
            self.links[i], head[0] = head[0], i

    cdef inline Source *source(self, int index) noexcept nogil:
        return <Source *>&self.records[index * self.stride]

    cdef inline int cell(self, int axis, double position) noexcept nogil:
        return <int>clipped(position / self.side, 0, self.heads.shape[axis] - 1)

    cdef tuple prepare(self, Move *move, LocalNoise noise):
        """Set a move's noise, and return the arguments that choose its grid."""
        cdef const Source *source
        cdef double sigma = 0
        cdef int index, size = 0
        for index in (move.old[0], move.old[1], move.new[0], move.new[1]):
            if index >= self.links.shape[0] or move.new[0] < 0:
                raise TypeError("a move names a source that does not exist")
            if index >= 0:
                source = self.source(index)
                sigma = max(
                    sigma, sqrt(max(eigenvalue(source.spread, 1), 0)) * (1 + min(source.sersic, 1))
                )
        source = self.source(move.new[0])
        cdef Noise own = noise.noise_at(source.position, source.fwhm)
        move.level, move.cloud = own.level, own.cloud
        if own.cloud > 0 and sigma > 0:
            own = noise.noise_around(source.position, source.fwhm, sigma)
            move.cloud = min(move.cloud, own.cloud)
        # A grid must hold each extended source of the move, and some sky.
        while sigma > 0 and size + 1 < self.radii.shape[0] and (
            self.radii[size] < 1.5 * self.fwhm + 3 * sigma
        ):
            size += 1
        index = nearest(clipped(source.steps, self.templates.first_rung, self.templates.last_rung))
        return index, size, source.is_foreign > 0, move.cloud > 0

    cdef void gather(self, const Move *move, const Source *own) noexcept nogil:
        """Give the fit the nearest active sources that blend with a move's first."""
        cdef double distances[MAX_NEIGHBOURS + 1]
        cdef const Source *found[MAX_NEIGHBOURS + 1]
        cdef int first[3]
        cdef int last[3]
        cdef int z, y, x, k, index, count = 0
        cdef const Source *other
        # Sources may have moved by about a FWHM since they were filed.
        cdef double distance = (1.5 * BLEND_DISTANCE + 1) * own.fwhm * self.templates.elongation
        for x in range(3):
            first[x] = self.cell(x, own.position[x] - distance)
            last[x] = self.cell(x, own.position[x] + distance)
        for z in range(first[0], last[0] + 1):
            for y in range(first[1], last[1] + 1):
                for x in range(first[2], last[2] + 1):
                    index = self.heads[z, y, x]
                    while index >= 0:
                        other = self.source(index)
                        if other.is_active and index != move.old[0] and index != move.old[1]:
                            distance = self.templates.distance(own.position, other.position) / min(
                                (own.fwhm + other.fwhm) / 2, 1.5 * min(own.fwhm, other.fwhm)
                            )
                            if distance < BLEND_DISTANCE:
                                k, count = count, min(count + 1, MAX_NEIGHBOURS)
                                while k > 0 and distances[k - 1] > distance:
                                    distances[k], found[k] = distances[k - 1], found[k - 1]
                                    k -= 1
                                distances[k], found[k] = distance, other
                        index = self.links[index]
        self.fit.n_neighbours = count
        memcpy(self.fit.neighbours, found, count * sizeof(Source *))

    cdef int read(self, const int *indices, Model *model) except -1 nogil:
        model.n_parts = 0
        while model.n_parts < 2 and indices[model.n_parts] >= 0:
            memcpy(
                model.parts + model.n_parts, self.source(indices[model.n_parts]),
                self.templates.record_size,
            )
            self.templates.complete(model.parts + model.n_parts)
            model.n_parts += 1
        return 0

    cdef int replace(self, Source *source, Source *fitted) except -1 nogil:
        if source.is_active:
            self.canvas.subtract(source, -1)
        fitted.is_active = True
        memcpy(source, fitted, self.templates.record_size)
        return self.canvas.subtract(source, 1)

    cdef int attempt(self, Move *move, double *covariance, int size) except -1 nogil:
        """Fit a move's new sources in place of its old ones, and commit them if they win."""
        cdef Model old, new
        cdef int i
        cdef bint is_refit = move.old[0] == move.new[0] and move.old[1] == move.new[1]
        self.read(move.old, &old)
        self.read(move.new, &new)
        for i in range(2):
            # An earlier move may have replaced an old source, or added a new one.
            if i < old.n_parts and not old.parts[i].is_active or (
                i < new.n_parts and new.parts[i].is_active and move.new[i] != move.old[i]
            ):
                return 0
        self.fit.level, self.fit.cloud = move.level, move.cloud
        self.fit.cutout.open(
            new.parts[0].position, move.level, old.parts, old.n_parts,
            MISFIT | move.omitted,
        )
        self.gather(move, new.parts)
        self.fit.open(&old, &new)
        cdef Model null = old
        null.n_parts *= not is_refit
        self.fit.optimise(&null, min(move.n_steps, 2), INFINITY)
        self.fit.optimise(&new, move.n_steps, null.chi2 - move.cost if move.cost > 0 and (
            move.cost < INFINITY
        ) else INFINITY)
        move.gain, move.height = null.chi2 - new.chi2, new.parts[0].height
        if move.gain > move.cost or move.cost == INFINITY or move.cost < 0:
            self.describe(move, &null, &new, covariance, size)
        move.is_taken = move.gain > move.cost
        for i in range(new.n_parts):
            orient(self.templates, new.parts + i)
            # A pair of which one has vanished is no pair.
            move.is_taken &= is_refit or fabs(new.parts[i].height) > 1e-15
            if new.parts[i].is_extended and move.new[i] != move.old[i]:
                move.is_taken &= new.parts[i].fwhm > (1 + LEAST_WIDENING) * (
                    self.templates.psf_fwhm(new.parts + i)
                )
            if not self.source(move.new[i]).is_active:
                memcpy(self.source(move.new[i]), new.parts + i, self.templates.record_size)
        return self.commit(move, &old, &new, is_refit) if move.is_taken else 0

    cdef int describe(
        self, Move *move, const Model *null, Model *new, double *covariance, int size
    ) except -1 nogil:
        """Set the fitted sources' S/N and misfit, and allow for that misfit in the move's gain.

        Where the better model leaves a large residual too, Δχ² counts in units of that residual's
        variance, as in an F-test.
        """
        cdef double row[MAX_UNKNOWNS]
        cdef Source *own = new.parts
        cdef int i, freedom = 1, n = n_parameters(self.templates, own)
        move.lone_variance = 1 / self.fit.lone_information(new)
        self.fit.covariance(new, False, 0, row)
        move.variance = max(row[0] * (not own.has_colours), move.lone_variance)
        for i in range(n if covariance != NULL else 0):
            self.fit.covariance(new, True, i, row)
            memcpy(covariance + i * size, row, n * sizeof(double))
        own.inflation = sqrt(move.variance / move.lone_variance)
        own.snr = fabs(own.height) / sqrt(move.variance)
        if null.n_parts == 0 and (own.has_colours or self.fit.cutout.exposure != NULL):
            own.snr = sqrt(max(move.gain, 0)) / own.inflation
        self.fit.solve_nuisance(new)
        cdef double signal = square(own.height) / move.lone_variance, excess = 0
        cdef double most = square(own.most_misfit) * signal
        if most > MISFIT_FREEDOM or (covariance != NULL and signal > 2 * MISFIT_FREEDOM):
            move.misfit_chi2 = self.fit.misfit(new, &freedom)
            move.misfit_chi2 = max(move.misfit_chi2 - freedom - 3 * sqrt(2 * freedom), 0)
            excess = min(move.misfit_chi2, most)
        # About one shapelet in four is like a shift or a change of shape, and so makes an error.
        for i in range(size, size * size if covariance != NULL else 0):
            covariance[i] *= 1 + move.misfit_chi2 / (4 * freedom) * (i % size > 0)
        own.misfit = max(sqrt(excess / (signal + 1e-300)), LEAST_WIDENING * own.is_extended)
        if null.n_parts:
            if move.gain < 0:
                excess = min(excess, square(null.parts[0].misfit) * signal)
            move.gain /= 1 + excess / MISFIT_FREEDOM
        return 0

    cdef bint is_reweighted(self, const Move *move, Model *new) except -1 nogil:
        """Return whether another fit could move a new source, with its own noise in the weights."""
        cdef const Source *own = new.parts
        cdef double variance = square(own.height * self.templates.rung(own).envelope[0])
        variance += fabs(own.height * self.templates.gains[0])
        return (
            variance > NOTABLE_VARIANCE * move.level * self.fit.cutout.grid.white[0]
            or self.templates.n_bands > 1 or self.fit.n_neighbours or new.promised > 1
        )

    cdef int commit(self, const Move *move, Model *old, Model *new, bint is_refit) except -1 nogil:
        cdef Source moved
        cdef Source *source = self.source(move.new[0])
        cdef double change = difference(self.templates, source, new.parts) if is_refit else 1
        cdef double significance = change * square(new.parts[0].height) / move.lone_variance
        cdef int i
        if is_refit and significance < 1e-3:
            source.snr, source.inflation = new.parts[0].snr, new.parts[0].inflation
            source.is_stale = False
            return 0
        # The neighbours follow only a change that matters to them. Their own fits, which are
        # centred on them, would undo any other.
        for i in range(self.fit.n_neighbours if significance > 2 and change > 1e-4 else 0):
            source = <Source *>self.fit.neighbours[i]
            memcpy(&moved, source, self.templates.record_size)
            significance = self.fit.move_neighbour(i, &moved)
            if significance > 2 and source.core_radius == 0 and source.fwhm < 2 * new.parts[0].fwhm:
                self.replace(source, &moved)
            source.is_stale |= significance > 2
        for i in range(old.n_parts):
            if move.old[i] != move.new[i]:
                self.canvas.subtract(self.source(move.old[i]), -1)
                self.source(move.old[i]).is_active = False
        for i in range(new.n_parts):
            # Only the first source is described, and the weights were those of the old model.
            new.parts[i].is_stale = i > 0 or (change > 0.02 and (
                new.parts[i].is_extended or change * square(new.parts[i].snr) > (
                    4 if is_refit else 100 if self.is_reweighted(move, new) else INFINITY
                )
            ))
            self.replace(self.source(move.new[i]), new.parts + i)
        return 0


cdef void orient(Templates templates, Source *source) noexcept nogil:
    """Give a source with its own colours the sign of its brightest band."""
    cdef int band, best = 0
    if not source.has_colours or source.is_foreign:
        return
    for band in range(templates.n_bands):
        if fabs(source.colours[band]) * templates.peaks[band] > (
            fabs(source.colours[best]) * templates.peaks[best]
        ):
            best = band
    if source.colours[best] < 0:
        source.height *= -1
        for band in range(templates.n_bands):
            source.colours[band] *= -1


cdef double difference(
    Templates templates, const Source *first, const Source *second
) noexcept nogil:
    """Return roughly the squared difference between two models, over the square of the second."""
    cdef double total = square(first.height / second.height - 1)
    cdef int i
    total += square(first.misfit - second.misfit)
    total += square(1.7 * templates.distance(first.position, second.position) / second.fwhm)
    total += (square(first.steps - second.steps) + square(first.sersic - second.sersic)) / 25
    for i in range(3):
        total += square(2 * (first.spread[i] - second.spread[i]) / square(second.fwhm))
    for i in range(templates.n_bands if second.has_colours else 0):
        total += square((first.colours[i] - second.colours[i]) * templates.peaks[i])
    return total
