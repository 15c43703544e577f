from saf_photutils.engine.core.algebra cimport Box, Buffer
from saf_photutils.engine.core.varying cimport VaryingPSF

cdef enum:
    MAX_BANDS = 64
    N_KNOTS = 32  # of a radial profile; knot k lies at (k / KNOT_DENSITY)² FWHM
    KNOT_DENSITY = 4
    N_INDICES = 5  # tabulated profiles: a Gaussian, and Sérsic indices of 1, 2, 4 and 6
    N_WIDTHS = 9  # Gaussians in each profile
    N_PSF_TERMS = 4  # the most Gaussians in a PSF


cdef struct Source:
    # The first fields of `records.source_dtype`. In an array, `colours` has only its bands.
    double position[3]
    double height, steps
    double spread[3]
    double sersic, fwhm, dilution
    double metric[3]
    double misfit, most_misfit, core_radius, snr, inflation
    unsigned char is_active, is_stale, is_pinned, is_forced, is_extended, has_sersic
    unsigned char has_colours, holds_colours, is_foreign
    float colours[MAX_BANDS]


cdef struct Rung:
    # The template around one scale, as a polynomial in sub-pixel offset and scale.
    int n_phases, n_powers, n_terms, radius, core_radius
    double fwhm, area, noise, faint_height
    const float *stamps  # (term, band, ...)
    const float *cores  # `stamps`, cropped to the part that matters to a fit
    const float *bounds  # (2, term): the greatest |value| of `cores`, and of `stamps` beyond them
    const double *light  # (knot): the template over its height
    const double *envelope  # (knot): its error over its height
    void *varying  # a `VaryingPSF`, or NULL if the template is the same everywhere


cdef struct Gaussian:
    double covariance[3]
    double flux
    double growth  # d(covariance) / d(spread)
    double trend  # d(flux) / d(sersic)


cdef class Templates:
    cdef object tables, start
    cdef list kept
    cdef readonly int ndim, n_bands
    cdef readonly object dtype
    cdef int first_rung, last_rung, n_psf_terms, largest_radius, record_size
    cdef double lowest, highest, elongation
    cdef double rounding[3][3]
    cdef bint has_ladder, has_detail
    cdef Rung *rungs
    cdef const double *gains
    cdef const double *peaks
    cdef const double *signs
    cdef const double *widths
    cdef const double *profiles
    cdef const double *cores
    cdef const double *psf_widths
    cdef const double *psf_fluxes
    cdef VaryingPSF varying
    cdef Buffer stamp

    cdef const void *pointer(self, array, str name, dtype, tuple shape) except NULL
    cdef int load(self, int index, Rung *rung) except -1
    cdef int load_mixtures(self) except -1
    cdef Rung *rung(self, const Source *source) except NULL nogil
    cdef double distance(self, const double *first, const double *second) noexcept nogil
    cdef double psf_fwhm(self, const Source *source) except -1 nogil
    cdef int psf_core(self, const Source *source, int band, double *out) except -1 nogil
    cdef double least_spread(self, const Source *source) except? 1 nogil
    cdef int complete(self, Source *source) except -1 nogil
    cdef int gaussians(
        self, const Source *source, int band, bint is_point, Gaussian *out
    ) except -1 nogil
    cdef double detail(self, const Source *source) except -1 nogil
    cdef float *paint(
        self, const Source *source, int n_planes, bint is_whole, Box *box
    ) except NULL nogil
