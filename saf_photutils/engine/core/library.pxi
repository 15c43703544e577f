# The templates and kernels of one search, checked and unpacked when they are first needed.
#
# A search over scales has a "ladder": scales evenly spaced in ln(scale), `rung_step` apart. Each is
# a "rung", and a source's `steps` is its scale as a fractional rung index. A source's "anchor" is
# the pixel on which its stamp is centred.
#
# A source with free colours has "tints", a factor on the SED in each band. A "foreign" source is a
# point source with free colours, in a search for a profile with another SED.

cdef struct Tuning:
    # See engine/tuning.py.
    double kept_share, companion_factor, crowd_radius, crowd_count, hopeless_share
    double resolved_snr, unresolved_distance, degenerate_inflation, blend_width_ratio
    double notable_loss, notable_excess, notable_fall, notable_warp, least_coverage, faint_clearance
    double peak_share, lobe_share, scan_share, gap_scan_share, lobe_distance, hidden_misfit
    double longest_shift, longest_stretch, settled_chi2, notable_change, anchor_slack
    double knot_spacing, knot_growth, halo_misfit, round_share, round_radius, halo_error
    double saturated_error, substructure, ripple_contrast, ripple_reach
    double halo_drift, faintest_variance, counts_sky_error, core_radius, hole_distance
    double hot_preference, hot_remainder, hot_share, hot_rise, nonlinear_range, halo_rise
    double extent_chi2, cusp_chi2, density_radius, score_share, descent_hope
    double extent_drift, extent_reach, most_reshapes, profile_error, colour_snr, third_chi2
    double split_chi2, split_distance, merge_chi2, merge_distance


cdef struct Cells:
    # A weighted fit averages the pixels in cells, which grow with the distance from the source. The
    # cells' covariance under the spectrum is diag(white / areas) plus a correlated part.
    int radius, side, count, n_modes
    const int *intervals  # along an axis, the cell index of each offset from -radius to radius
    const double *centres  # (side): the mean offset of each cell along an axis
    const double *areas  # (count)
    const double *inverse_areas
    const double *root_areas
    const double *white  # (band): the variance of one pixel's white noise
    const double *roughness  # (count): the correlated part's variance within a cell
    const double *modes  # (n_modes, count): the correlated part is modesᵀ · modes
    const double *dense  # (count, count): the correlated part itself, if `modes` is NULL


cdef struct Rung:
    # The template around one scale, as a polynomial in sub-pixel offset and scale.
    bint is_loaded, has_probes
    int n_phases, n_terms, stamp_radius, core_radius, n_sidelobes
    double fwhm, area, blend_distance
    double faint_height  # below this height the wings are negligible, so only the core is drawn
    double clean_variance  # of the fitted amplitude, with no gaps, neighbours or excess
    const float *stamps  # (term, band, ...)
    const float *cores  # `stamps`, cropped to the part that matters to a Jacobian
    const float *jacobians  # (term, parameter, datum), for the data of `fit_filtered`
    const double *covariance  # (datum, datum)
    const double *curvatures  # (curvature, 3^ndim): stencils for whitened second derivatives
    const double *sidelobes  # the filtered template's envelope over its peak, at whole distances
    const double *error  # (2, knot): template error / height, unsaturated and saturated
    const double *core_variance  # (band)
    # Each "probe" kernel's response to the centred template. The probes are the kernels of the
    # searched scales, and then `matched`, `own` and `extent`.
    const double *responses  # (probe, 3): parabolas in `steps`
    # The matched filter, the kernel that responds only to a change of scale, the finder's own
    # kernel, and the kernel that tests whether a source is extended.
    Kernel matched, stretch, own, extent
    Cells cells, plain_cells
    Varying *varying  # (band), or NULL if the template is the same everywhere


cdef struct Guess:
    # One source's parameters.
    double position[3]
    double height, steps, fwhm
    int anchor[3]
    int rung
    bint has_descended  # whether its last change of rung was downwards
    int tints  # its entry in `Library.tints`, counted from 1, or 0 for the SED's colours
    Extent extent


@cython.final
cdef class Library:
    """A design's arrays as plain pointers. `engine.model.design.Design` describes them."""

    cdef object design, start
    cdef list kept
    cdef Tuning tuning
    cdef Rung *rungs
    cdef int first_rung, last_rung, ndim, n_bands, n_parameters, n_shifts, n_data, n_scales
    cdef bint has_ladder, has_own, has_extent, always_weighs, has_halos
    cdef double lowest, highest, rung_step, resolution, linear_height
    cdef const double *gains
    cdef const double *peaks
    cdef const double *pixel_precision
    cdef const double *rims
    cdef const double *signs  # of the SED
    cdef int n_rims
    cdef bint has_shapes, has_colours, is_foreign
    cdef double least_widening, pair_margin, misfit_margin, blended_density
    cdef Mixtures mixtures
    cdef Cells wide_cells[MAX_LEVELS]
    cdef int radii[MAX_LEVELS]
    cdef int n_levels, widest_radius, n_tints
    cdef Buffer detail, tints
    cdef Varying *varying  # rung 0's variation over the image; all rungs share its warps

    def __cinit__(self, design, int ndim, int n_bands, start):
        given = design.settings
        self.design, self.kept, self.tuning = design, [], given["tuning"]
        self.ndim, self.n_bands, self.n_scales = ndim, n_bands, given["n_scales"]
        self.has_ladder, self.has_own = given["has_ladder"], given["has_own"]
        self.has_extent, self.always_weighs = given["has_extent"], given["always_weighs"]
        self.has_halos = given["has_halos"] and n_bands == 1
        self.lowest, self.highest = given["limits"]
        self.rung_step, self.resolution = given["rung_step"], given["resolution"]
        self.linear_height = given["linear_height"]
        self.first_rung, self.last_rung = given["rung_range"]
        if not 0 <= self.last_rung - self.first_rung < 1000:
            raise ValueError(f"rung_range={given['rung_range']} is no range of rungs")
        self.n_parameters, self.n_shifts = 1 + ndim + self.has_ladder, (3, 9, 27)[ndim - 1]
        self.n_data = self.n_shifts * (1 + self.has_ladder)
        self.gains = self.doubles(given["gains"], "gains", (n_bands,))
        self.peaks = self.doubles(given["peaks"], "peaks", (n_bands,))
        self.pixel_precision = self.doubles(given["pixel_precision"], "precision", (n_bands,))
        self.signs = self.doubles(given["signs"], "signs", (n_bands,))
        self.has_shapes, self.has_colours = given["has_shapes"], given["has_colours"]
        self.is_foreign, self.least_widening = given["is_foreign"], given["least_widening"]
        self.pair_margin, self.misfit_margin, self.blended_density = given["margins"]
        if self.has_shapes and (ndim != 2 or self.has_ladder):
            raise ValueError("extended sources need two axes and one scale")
        self.n_levels = len(given["radii"])
        if not 1 <= self.n_levels <= MAX_LEVELS:
            raise ValueError(f"radii={given['radii']} must have 1 to {MAX_LEVELS} values")
        for level, radius in enumerate(given["radii"]):
            self.radii[level] = self.widest_radius = radius
        self.rims = self.doubles(given["rims"], "rims", (2, -1))
        self.n_rims = given["rims"].shape[1]
        self.rungs = <Rung *>calloc(self.last_rung - self.first_rung + 1, sizeof(Rung))
        if self.rungs == NULL:
            raise MemoryError
        self.start = start
        if given["varies"]:
            if ndim != 2 or not self.first_rung <= 0 <= self.last_rung:
                raise ValueError("a varying template needs two axes, and a rung 0")
            self.varying = self.load_variations(0)

    def __dealloc__(self):
        free(self.rungs)
        free(self.detail.memory)
        free(self.tints.memory)

    cdef Varying *load_variations(self, int index) except NULL:
        bands = self.design.variations(index)
        if len(bands) != self.n_bands:
            raise ValueError("a varying template needs splines in each band")
        cdef unsigned char[::1] memory = np.zeros(self.n_bands * sizeof(Varying), np.uint8)
        self.kept.append(memory)
        for band, each in enumerate(bands):
            self.load_varying(each, <Varying *>&memory[0] + <int>band)
        return <Varying *>&memory[0]

    cdef int load_varying(self, given, Varying *psf) except -1:
        for axis, places in enumerate((given.ys, given.xs)):
            psf.places[axis] = self.doubles(places - self.start[axis + 1], "places", (-1,))
            psf.counts[axis] = len(places)
        psf.nodes = self.doubles(given.nodes, "nodes", (psf.counts[0], psf.counts[1], NODE_SIZE))
        psf.n_splines, psf.side = len(given.splines), np.shape(given.splines)[2]
        psf.n_terms = 3 if self.has_ladder else 1
        shape = (psf.n_splines, psf.n_terms, psf.side, psf.side)
        psf.splines = self.floats(given.splines, "splines", shape)
        psf.oversampling, psf.cubic_radius = given.oversampling, given.cubic_radius
        return 0

    cdef const float *floats(self, array, str name, tuple shape) except NULL:
        cdef const float[::1] flat = checked(array, name, np.float32, shape).reshape(-1)
        self.kept.append(array)
        return &flat[0]

    cdef const double *doubles(self, array, str name, tuple shape) except NULL:
        cdef const double[::1] flat = checked(array, name, np.float64, shape).reshape(-1)
        self.kept.append(array)
        return &flat[0]

    cdef tuple stamp_shape(self, array):
        width = np.shape(array)[np.ndim(array) - 1] // 2 * 2 + 1
        return (self.n_bands,) + (width,) * self.ndim

    cdef int unpack(self, kernel, Kernel *out) except -1:
        shape = self.stamp_shape(kernel.values)
        if shape[1] < 3:
            raise ValueError("a kernel needs a rim of zeros")
        out.values = self.floats(kernel.values, "kernel", shape)
        out.shares = self.floats(kernel.shares, "shares", shape)
        out.radius, out.noise, out.fwhm = shape[1] // 2, kernel.noise, kernel.fwhm
        out.sensitivity = kernel.sensitivity
        return 0

    cdef int load(self, int index, Rung *rung) except -1:
        given = self.design.rung(index)
        if given.n_phases not in (3, 5):
            raise ValueError(f"n_phases must be 3 or 5, not {given.n_phases}")
        rung.n_phases, rung.fwhm, rung.area = given.n_phases, given.fwhm, given.area
        rung.n_terms = given.n_phases**self.ndim * (3 if self.has_ladder else 1)
        rung.blend_distance, rung.faint_height = given.blend_distance, given.faint_height
        terms, stamp, core = rung.n_terms, given.stamps, given.cores
        rung.stamps = self.floats(stamp, "stamps", (terms, *self.stamp_shape(stamp)))
        rung.cores = self.floats(core, "cores", (terms, *self.stamp_shape(core)))
        rung.stamp_radius, rung.core_radius = stamp.shape[2] // 2, core.shape[2] // 2
        shape = (terms, self.n_parameters * self.n_data)
        rung.jacobians = self.floats(given.jacobians, "jacobians", shape)
        rung.covariance = self.doubles(given.covariance, "covariance", (self.n_data,) * 2)
        shape = (self.ndim * (self.ndim + 1) // 2, self.n_shifts)
        rung.curvatures = self.doubles(given.curvatures, "curvatures", shape)
        rung.sidelobes = self.doubles(given.sidelobes, "sidelobes", (-1,))
        rung.n_sidelobes = len(given.sidelobes)
        rung.error = self.doubles(given.error, "error", (2, N_KNOTS))
        self.unpack(given.matched, &rung.matched)
        if self.has_ladder:
            self.unpack(given.stretch, &rung.stretch)
        if self.varying != NULL:
            rung.varying = self.load_variations(index)
        rung.is_loaded = True
        return 0

    cdef int load_probes(self, int index, Rung *rung) except -1:
        given = self.design.probes(index)
        rung.responses = self.doubles(given.responses, "responses", (self.n_scales + 3, 3))
        rung.core_variance = self.doubles(given.core_variance, "core_variance", (self.n_bands,))
        rung.clean_variance = given.clean_variance
        self.unpack(given.own, &rung.own)
        self.unpack(given.extent, &rung.extent)
        rung.has_probes = True
        return 0

    cdef int load_mixtures(self) except -1:
        if not self.has_shapes:
            raise ValueError("this search has no extended sources")
        given = self.design.mixtures
        cdef Mixtures *out = &self.mixtures
        out.widths = self.doubles(given.widths, "widths", (N_WIDTHS,))
        out.profiles = self.doubles(given.profiles, "profiles", (N_CUSPS, N_WIDTHS))
        out.cores = self.doubles(given.cores, "cores", (self.n_bands, 3))
        out.psf_widths = self.doubles(given.psf_widths, "psf_widths", (-1,))
        shape = (self.n_bands, len(given.psf_widths))
        out.psf_fluxes = self.doubles(given.psf_fluxes, "psf_fluxes", shape)
        out.n_terms, out.is_exact = shape[1], given.is_exact
        return 0

    cdef int load_cells(self, given, Cells *cells) except -1:
        cdef const int[::1] intervals = checked(given.intervals, "intervals", np.intc, (-1,))
        if len(intervals) % 2 == 0 or intervals[0] or set(np.diff(given.intervals)) - {0, 1}:
            raise ValueError("intervals must number an odd count of offsets in order, from 0")
        self.kept.append(given.intervals)
        cells.intervals, cells.radius = &intervals[0], len(intervals) // 2
        cells.side = given.intervals.max() + 1
        cells.centres = self.doubles(given.centres, "centres", (cells.side,))
        cells.count = count = self.n_bands * (int(given.intervals.max()) + 1) ** self.ndim
        cells.areas = self.doubles(given.areas, "areas", (count,))
        cells.inverse_areas = self.doubles(1 / given.areas, "areas", (count,))
        cells.root_areas = self.doubles(np.sqrt(given.areas), "areas", (count,))
        cells.white = self.doubles(given.white, "white", (self.n_bands,))
        cells.roughness = self.doubles(given.roughness, "roughness", (count,))
        cells.n_modes, cells.modes, cells.dense = 0, NULL, NULL
        if given.dense is None:
            cells.modes = self.doubles(given.modes, "modes", (-1, count))
            cells.n_modes = len(given.modes)
        else:
            cells.dense = self.doubles(given.dense, "dense", (count, count))
        return 0

    cdef Rung *rung(self, int index) except NULL nogil:
        cdef Rung *rung = self.rungs + index - self.first_rung
        if not rung.is_loaded:
            with gil:
                self.load(index, rung)
        return rung

    cdef const Cells *cells_of(self, int index, int level) except NULL nogil:
        """Return a rung's cells at level 0 or `PLAIN_LEVEL`, or the wider cells of a level > 0."""
        cdef Cells *cells = &self.rung(index).cells
        if level:
            cells = &self.wide_cells[level] if level > 0 else &self.rung(index).plain_cells
        if cells.count == 0:
            with gil:
                self.load_cells(self.design.cells(index, level), cells)
        return cells

    cdef const Mixtures *with_mixtures(self) except NULL nogil:
        if self.mixtures.n_terms == 0:
            with gil:
                self.load_mixtures()
        return &self.mixtures

    cdef inline double tint(self, int number, int band) noexcept nogil:
        """Return the factor on the SED in one band, for the entry `number` of `tints`."""
        return (<double *>self.tints.memory)[(number - 1) * self.n_bands + band] if number else 1

    cdef int keep_tints(self, const double *heights, double factor) except -1 nogil:
        """Append factor · heights to `tints`, and return the number of the new entry."""
        cdef int band
        self.n_tints += 1
        cdef double *kept = <double *>reserve(
            &self.tints, self.n_tints * self.n_bands * sizeof(double)
        )
        for band in range(self.n_bands):
            kept[(self.n_tints - 1) * self.n_bands + band] = factor * heights[band]
        return self.n_tints

    cdef Rung *with_probes(self, int index) except NULL nogil:
        cdef Rung *rung = self.rung(index)
        if not rung.has_probes:
            with gil:
                self.load_probes(index, rung)
        return rung

    cdef int place(self, Guess *guess, bint is_new) except -1 nogil:
        """Update a source's anchor and rung if it has moved too far from them, and set its FWHM."""
        cdef int axis
        cdef double slack = -1 if is_new else self.tuning.anchor_slack
        for axis in range(3):
            if not fabs(guess.position[axis] - guess.anchor[axis]) <= slack:
                guess.anchor[axis] = nearest(guess.position[axis])
        # The fitted scale depends a little on the rung. So the hysteresis is only upwards, and only
        # after a step down: then the result does not depend on the side that the fit came from.
        if is_new or not -0.5 <= guess.steps - guess.rung <= 0.5 + 0.25 * guess.has_descended:
            guess.has_descended = not is_new and guess.steps < guess.rung
            guess.rung = nearest(clipped(guess.steps, self.first_rung, self.last_rung))
        guess.fwhm = self.rung(guess.rung).fwhm
        cdef Local local
        if self.varying != NULL:
            localise(self.varying, guess.anchor, &local)
            guess.fwhm *= clipped(local.values[WIDTH_RATIO], 0.05, 20)
        return 0

    cdef int paint(
        self, const Guess *guess, bint has_slopes, bint is_whole, double factor, Buffer *out
    ) except -1 nogil:
        """Write `factor` times a source's template to `out`, and return the stamp's radius.

        Unless `is_whole`, only the core is drawn. With `has_slopes`, the derivatives with respect
        to position and scale follow the template.
        """
        cdef double terms[MAX_TERMS]
        cdef Rung *rung = self.rung(guess.rung)
        cdef int p, k, radius = rung.stamp_radius if is_whole else rung.core_radius
        cdef int count = self.n_parameters if has_slopes else 1
        cdef Local local
        if self.varying != NULL:
            localise(self.varying, guess.anchor, &local)
            radius = <int>ceil(radius * longest_ratio(&local))
        cdef ptrdiff_t size = self.n_bands
        for k in range(self.ndim):
            size *= 2 * radius + 1
        cdef float *stamp = <float *>reserve(out, count * size * sizeof(float))
        if self.varying != NULL:
            memset(stamp, 0, count * size * sizeof(float))
            for k in range(self.n_bands):
                paint_parabola(
                    rung.varying + k, guess.position, guess.anchor, guess.steps - guess.rung,
                    factor / local.values[PEAK_RATIO], radius, stamp + k * (size // self.n_bands),
                    size * has_slopes,
                )
            return radius
        for p in range(count):
            self.monomials(rung, guess, p, terms)
            for k in range(rung.n_terms):
                terms[k] *= factor
            evaluate(
                rung.stamps if is_whole else rung.cores, terms, rung.n_terms, size, stamp + p * size
            )
        return radius

    cdef void monomials(
        self, const Rung *rung, const Guess *guess, int parameter, double *terms
    ) noexcept nogil:
        """Give the monomials in a source's sub-pixel offset and scale, which weight `stamps`.

        If `parameter` is not 0 (the height), give their derivatives with respect to it.
        """
        cdef int axis, k, order, count = 1
        cdef double x
        cdef double powers[5]
        terms[0] = 1
        for axis in range(3 - self.ndim, 3 + self.has_ladder):
            order = rung.n_phases if axis < 3 else 3
            x = guess.position[axis] - guess.anchor[axis] if axis < 3 else guess.steps - guess.rung
            powers[0] = 1
            for k in range(1, order):
                powers[k] = powers[k - 1] * x
            if parameter == axis + self.ndim - 2:
                for k in range(order - 1, 0, -1):
                    powers[k] = k * powers[k - 1]
                powers[0] = 0
            count = outer_product(terms, count, powers, order)

    cdef double rim_factor(self, double coverage) noexcept nogil:
        """Return the factor on the filtered noise beside a gap, at a kernel's `coverage`."""
        cdef int i
        cdef const double *factors = self.rims + self.n_rims
        if coverage <= self.rims[0]:
            return factors[0]
        for i in range(1, self.n_rims):
            if coverage < self.rims[i]:
                return factors[i] + (factors[i - 1] - factors[i]) * (
                    (self.rims[i] - coverage) / (self.rims[i] - self.rims[i - 1])
                )
        return factors[self.n_rims - 1]


cdef void evaluate(
    const float *table, const double *terms, int n_terms, ptrdiff_t size, float *out
) noexcept nogil:
    """Give out = Σ terms[k] · table[k], for a table of shape (n_terms, size)."""
    cdef ptrdiff_t offsets[MAX_TERMS]
    cdef float weights[MAX_TERMS]
    cdef int k, count = 0
    for k in range(n_terms):
        if terms[k] != 0:
            offsets[count], weights[count] = k * size, terms[k]
            count += 1
    saf_combine(out, table, offsets, weights, count, size)
