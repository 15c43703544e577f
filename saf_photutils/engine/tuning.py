"""The constants that decide what the search finds.

F is the FWHM, and a source's height is the factor on its template. A misfit is the residual that a
fitted source leaves. The envelope e(r) is the template's error over the height, and a halo is a
radial profile fitted to one source's residual. The mesh is the map of the local noise level.
Constants that only trade time against memory, such as a tile's size, stand beside their code.
"""

# Admission

# A peak becomes a source if its Δχ² is at least the square of this, whatever the user's cut, so
# that rows do not depend on the cut. Lower subtracts noise; higher leaves blends unsplit.
MODELLED_SNR = 4.0

# The same for peaks of the sign that is not sought. Lower lets a negative and a positive source
# together mimic a misfit; higher leaves the sidelobes of real decrements in the maps.
UNSOUGHT_SNR = 6.5

# In an image with no noise, a row needs this S/N against the templates' errors, whatever the cut.
NOISELESS_SNR = 5.0

# A source whose centre lies beyond the image needs this S/N for a row. Lower lets in the slope of
# the background there; higher loses real sources that lie just outside.
OFF_EDGE_SNR = 10.0

# The sidelobes of bright sources can inflate the measured noise enough to hide them. If the mesh
# exceeds SUSPECT_LEVEL times the noise that the spectrum predicts, a search that finds nothing more
# also tries the peaks above PLAIN_SNR times that predicted noise.
SUSPECT_LEVEL, PLAIN_SNR = 2.0, 10.0

# A source is resolved if its light at 1.1 F, over its height, exceeds a compact source's by
# RESOLVED_SKIRT. A field is one of galaxies if over RESOLVED_SHARE of its bright sources are
# resolved. Lower values take a crowd for galaxies; higher ones fit galaxies with many points.
RESOLVED_SKIRT, RESOLVED_SHARE = 0.06, 0.2

# An extended source must beat two points by Δχ² = a + b·(its own misfit χ² beyond chance). These
# are (a, b) among stars and among galaxies, and stand for the prior odds of a blend. Higher splits
# elongated galaxies; lower merges close pairs.
PAIR_MARGINS = ((4.0, 0.7), (-8.0, 0.2))

# The Δχ² that an extended source needs over a point is multiplied by 1 + (n / n₀)⁴, for n sources
# per F². These are n₀ among stars and among galaxies. Lower misses galaxies; higher merges blends.
BLENDED_DENSITIES = (0.03, 0.08)

# An extended source is wider than the PSF by at least this share. Less takes the PSF's own errors
# for an extent in bright stars; more loses the total flux of compact sources.
LEAST_WIDENING = 0.03

# A peak's colours differ from the SED if the χ² that the SED cannot explain is significant at
# ODD_SNR sigma, and exceeds ODD_SHARE of the χ² that it explains. Lower values fit the knots of
# clouds, or the sources sought.
ODD_SNR, ODD_SHARE = 5.5, 0.01

# Such a peak is foreign (subtracted, but not a row) if a point with a free flux in each band has
# this many times the Δχ² of the sought profile. Less takes compact clusters under a wrong beam for
# foreign points; more takes dusty points for clusters.
FOREIGN_GAIN = 1.1

# Points of a deprojected colour are subtracted from this S/N. Lower fits the knots of cirrus for
# nothing; higher leaves some that bend the spectrum.
CONTAMINANT_SNR = 15.0

# Foreign points and the sources under them are refitted alternately at most this many times. Fewer
# bias those sources.
FOREIGN_TURNS = 6

# The most rounds of peak finding. Fewer miss a crowd's faint members; more chase misfits.
MAX_ROUNDS = 10

# The most refitting passes over unconverged sources, after each round and at the end. Fewer leave
# blends unconverged; more are spent on the few that never converge.
ROUND_PASSES, LAST_PASSES = 3, 10

# Sources are fitted jointly out to where the filtered template falls to BLEND_RESPONSE of its peak,
# clipped to BLEND_DISTANCES in their mean F. Farther ones converge when fitted alternately.
BLEND_RESPONSE, BLEND_DISTANCES = 0.04, (1.5, 2.0)

# Given positions closer than this many F are alternatives, and are measured one at a time.
# Less gives them useless errors; more keeps real neighbours from being fitted together.
SAME_POSITION = 0.25

# A given position replaces a detection within REPLACING_WIDTHS·F or, if it is to be recentred,
# within max(RECENTRING_WIDTHS·F, RECENTRING_PIXELS). Farther detections are other sources.
REPLACING_WIDTHS, RECENTRING_WIDTHS, RECENTRING_PIXELS = 0.75, 1.0, 2.5

# Kernels that only propose peaks, or subtract the sample's sources, are truncated to keep this
# share of the S/N, at about half the width. Less misses sources near the cut; more takes longer.
ROUGH_SNR = 0.975

# Noise

# The widths in cells over which the noise mesh is averaged, from coarse to fine, by dimension.
MESH_WIDTHS = {1: (63, 15, 3, 1), 2: (13, 5, 3, 1), 3: (5, 3, 1)}

# Finer detail enters the mesh where its variance exceeds chance by this factor. Lower roughens the
# noise of stationary maps, which costs depth; higher misses real changes.
MESH_EVIDENCE = 2.5

# In an average over several cells, each cell's deviation in ln(level) is clipped to this, or one
# bright source's sidelobes would raise the noise far around it.
MESH_LEAP = 0.5

# The mesh takes samples where this share of the kernel's weight is on data. Elsewhere the
# correction for the gap is too rough to trust.
SAMPLED_COVERAGE = 0.5

# Confusion from sources not yet found falls as they are subtracted, so it is left out of the noise
# that stops the search. With n sources per pixel above the limit S, and N(>S) ∝ S^-α, its variance
# is n·area·S²·α/(2 - α). This is α. Higher takes a nebula for a crowd; lower stalls the search.
COUNTS_SLOPE = 1.0

# Confusion is allowed for from this share of the variance, and up to this one. Below, a few sources
# by chance would lower the noise; above, the search would chase the background's structure.
CONFUSION_RANGE = (0.25, 0.85)

# The variance is modelled as a + bL + cL² in the local sky L, as on a cloud, under three
# conditions. First, the rms relative residual of that fit is below this.
BRIGHTNESS_MISFIT = 0.3

# Second, the filtered noise at the highest L is below this share of the range of L.
CLOUD_CONTRAST = 0.3

# Third, more than this share of the sample is much noisier than its darkest parts. With less, the
# halos of saturated stars pass for a cloud, and the stars vanish in its noise.
CLOUD_SHARE = 0.15

# The variance of an error map scales the spectrum up to this multiple of its local minimum, and is
# excess variance beyond. Lower treats the map's own scatter as excess; higher leaves noisy pixels
# unweighted.
DEPTH_RANGE = 1.5

# A pixel with this many times the variance of those around it is kept out of the filtered maps.
SPIKE_VARIANCE = 4.0

# The spectrum counts as white if a white-noise fit has at most this times the optimal variance.
# Lower factorises a dense covariance for little gain; higher loses depth in blends.
WHITE_PENALTY = 1.1

# Below this variance ratio, the white-noise kernels are used too, which saves designing others.
NEGLIGIBLE_PENALTY = 1.01

# Template error

# The least relative error of a template, which is that of its interpolation. The second value
# applies to an image with no noise.
LEAST_TEMPLATE_ERROR, NOISELESS_TEMPLATE_ERROR = 2e-4, 3e-3

# The error envelope and the photon noise are measured on this many of the brightest sources,
# from this S/N. Fewer are swayed by blends and galaxies; fainter ones only add noise.
TELLING_COUNT, TELLING_SNR = 30, 8.0

# If this share of those sources fit well once they are extended, their misfit is not counted as
# template error. With less, a cloud's clumps would give no envelope, and split into many points.
GALAXY_SHARE = 0.9

# With fewer such sources, no template error is measured, since a few blends would pass for it.
LEAST_TELLING = 8

# While the template's error is unmeasured, or the scale is fitted, a pair closer than this many F
# is one source: an elongated one would fit as well. More merges pairs that the data resolves.
RESOLUTION = 0.75

# Sources with free colours are never closer than this. Less lets two share one star's bands.
COLOURED_RESOLUTION = 0.4

# A template's error is taken to be coherent over its core, and at least this many pixels along
# each axis. Less lets ghosts take up the misfit of a narrow template; more hides companions.
LEAST_COHERENCE = 2.5

# The envelope falls no faster than r^-slope, since real wings go on where they sink into the noise.
# The second slope is for a learnt PSF, whose template already has wings.
ENVELOPE_SLOPES = (3.5, 7.0)

# Beyond this many F, a learnt PSF is taken to be wrong by this share of its wings. Less finds the
# spikes of the brightest stars; more hides their neighbours.
UNCERTAIN_WINGS, WINGS_ERROR = 4.0, 0.5

# The brightest sources are saturated if their residual / height is this many times that of fainter
# ones. They then get a separate envelope. Lower takes blends for saturated sources.
NONLINEAR_MISFIT = 2.0

# A learnt PSF's error is measured on the sources whose residual / height is at most this many times
# that of the best few. Lower leaves only the very brightest stars; higher lets in galaxies.
STELLAR_MISFIT = 6.0

# The fewest stars that show a PSF, and the least FWHM of a star in pixels.
LEAST_STARS, NARROWEST_STAR = 3, 1.15

# Systematic relative errors: of a total flux, for each step from the Gaussian through the tabulated
# Sérsic indices, and of the axes of any non-Gaussian. Both were measured on noise-free profiles.
SERSIC_ERRORS = (0.004, 0.004)

# The degrees of freedom of an extended source's misfit: `N_PATTERNS` in the core.
MISFIT_FREEDOM = 9

# Defects

# For a saturated source that the template cannot fit: the relative error of its flux, and the error
# of its position over (F + the radius of its saturated core).
UNFITTED_ERRORS = (0.5, 0.05)

# A template is taken for the true PSF if bright sources miss it by less than this share of their
# height. More takes narrower stars for cosmic rays; less leaves those that are two pixels wide.
TRUE_PSF_ERROR = 0.1

# Only sources of this S/N are searched for the defects that they hid. Fainter ones hide none.
HIDING_SNR = 8.0

# Flags

# The distances in F within which an edge and a neighbour are flagged.
EDGE_DISTANCE, NEIGHBOUR_DISTANCE = 1.5, 2.0

# A source is also blended where its neighbours' template errors raise its error by this factor.
CLUTTERED = 1.5

# A fit is poor if its misfit has this significance and is this share of the S/N. Without the
# share, every bright star of a real image would be flagged.
POOR_MISFIT, POOR_SHARE = 5.0, 0.05

# With a learnt PSF, that share is at least this many times the template's relative pixel error.
POOR_SCATTER = 3.0

# What the compiled core reads.
CORE = {
    # A source is kept down to this share of the S/N that admitted it. Higher makes it come and go.
    "kept_share": 0.85,
    # A source below resolved_snr is dropped if blending raises its error by degenerate_inflation.
    # Less lets both halves of a significant source miss the usual cut; more merges real pairs.
    "resolved_snr": 5.0,
    "degenerate_inflation": 2.0,
    # A pair within this many F makes one peak, and is detected only by its shape. In the last
    # passes, its misfit is counted as noise when its S/N is tested.
    "unresolved_distance": 1.0,
    # A fit is given up if its first step predicts less than this share of the S/N needed.
    "hopeless_share": 0.75,
    # Peaks are tried from peak_share of the S/N needed, and from lobe_share of that within
    # lobe_distance·F of a source, whose fit has absorbed part of them. The maps are scanned from
    # scan_share, or gap_scan_share if there are gaps. Higher shares lose sources; lower cost time.
    "peak_share": 0.92,
    "lobe_share": 0.7,
    "scan_share": 0.82,
    "gap_scan_share": 0.75,
    "lobe_distance": 1.5,
    # Beside a source, a peak needs companion_factor times the usual S/N, since a slightly extended
    # source gains nearly as much χ² as a pair. More leaves real pairs merged. The factor falls to 1
    # with crowd_count other sources within crowd_radius·F, where companions are the rule.
    "companion_factor": 1.6,
    "crowd_count": 4.0,
    "crowd_radius": 5.0,
    # A peak too faint to be subtracted is a duplicate if another such is within this many F.
    "faint_clearance": 0.75,
    # A peak needs this share of its kernel's weight on data. With less, it comes from filled gaps.
    "least_coverage": 0.2,
    # Sources are fitted together only if their widths are within this ratio.
    "blend_width_ratio": 2.5,
    # A fit is weighted if gaps take this share of the kernel's weight, or if the excess variance
    # adds this share to its variance. Lower costs time for nothing; higher loses precision.
    "notable_loss": 0.01,
    "notable_excess": 0.25,
    # A source is fitted again if the noise has fallen by this factor, as it does in a field of
    # bright ones when they are subtracted. Lower refits every crowd for nothing.
    "notable_fall": 2.0,
    # On a coloured spectrum, a source gets a weighted fit if the projection's warp W there has
    # ‖W - I‖ above this. Less loses S/N to the fit's coarse cells; more, to a mismatched filter.
    "notable_warp": 0.3,
    # The longest step of a fit, in F and in ln(scale). Beyond, the model is far from linear.
    "longest_shift": 0.35,
    "longest_stretch": 0.4,
    # A fit has converged when a step's Δχ² is below settled_chi2. Maps and neighbours are updated
    # where a change exceeds notable_change sigma. Larger values leave ghosts; smaller cost time.
    "settled_chi2": 0.05,
    "notable_change": 0.25,
    # A source keeps its central pixel until it is this many pixels from it. With no slack, one on a
    # pixel boundary hops to and fro; with more, the templates are extrapolated.
    "anchor_slack": 0.6,
    # The knots of a radial profile are about knot_spacing·F + knot_growth·radius apart. Closer
    # knots follow the noise.
    "knot_spacing": 0.15,
    "knot_growth": 0.1,
    # A source gets a halo if its misfit exceeds halo_misfit sigma, and a radial profile explains
    # round_share of that χ² within round_radius·F. For a pair, it would explain a third.
    "halo_misfit": 6.0,
    "round_share": 0.6,
    "round_radius": 2.5,
    # Where the scale is fitted, the misfit is taken to be at least this share of the S/N.
    "hidden_misfit": 0.1,
    # A lone source with a misfit stays within this many F of its first fit. Its excess variance
    # weights its wings, which an off-centre template fits better. Less keeps the first fit's error.
    "halo_drift": 0.15,
    # The saturated envelope applies in full from this many times the greatest unsaturated height.
    "nonlinear_range": 1.25,
    # The relative error of a halo, and of the halo of a saturated source, which has spikes.
    "halo_error": 0.05,
    "saturated_error": 0.15,
    # The lumps in a source that is wider than every scale, as a share of its height. With less,
    # a nearby cluster's subclumps become rows; with more, it hides the clusters around it.
    "substructure": 0.05,
    # A halo ends before a ring with this many times the scatter of its quietest ring. Less ends it
    # at a spike; more lets neighbours into it, and hides them.
    "halo_rise": 3.0,
    # A dip may be a sidelobe of a source ripple_contrast times as high within ripple_reach·F.
    # Looser values hide stars among galaxies; stricter ones make rows of sidelobes.
    "ripple_contrast": 50.0,
    "ripple_reach": 10.0,
    # Template errors below this share of a pixel's variance are left out of the excess variance.
    "faintest_variance": 0.03,
    # The relative error of the expected background counts around a source. Less turns unmodelled
    # background structure into sources; more lets a few photons set the sky.
    "counts_sky_error": 0.1,
    # The radii in F within which reduced_chi2 is summed, and within which a gap is flagged.
    "core_radius": 1.25,
    "hole_distance": 1.0,
    # An extended source must beat a point by extent_chi2 in χ², as 1 star in 500 does by chance. A
    # Sérsic profile must beat the Gaussian by cusp_chi2. Less gives Gaussians noisy fluxes; more
    # loses the wings of discs.
    "extent_chi2": 12.0,
    "cusp_chi2": 5.0,
    # The Δχ² that noise gives to a third point beside a pair. Less splits galaxies among stars.
    "third_chi2": 6.0,
    # An extended source is split if two round ones gain split_chi2, and are split_distance times
    # their FWHM apart. Lower values cut edge-on discs in two; higher ones merge neighbours.
    "split_chi2": 6.0,
    "split_distance": 0.7,
    # It absorbs a fainter source within merge_distance times its FWHM, if χ² rises by less than
    # merge_chi2. Less leaves pieces of galaxies; more swallows the stars on them.
    "merge_distance": 1.5,
    "merge_chi2": 16.0,
    # Sources are counted within this many F for their density. Less is swayed by a galaxy's pieces.
    "density_radius": 12.0,
    # An extended fit is tried if a filter for wings predicts score_share of the Δχ² needed. It goes
    # on while descent_hope times the next step's predicted Δχ² would reach the goal. Stricter
    # values miss thin galaxies.
    "score_share": 0.4,
    "descent_hope": 3.0,
    # If an extended fit moves this many F, a point is tried at the original position as well.
    "extent_drift": 0.5,
    # One fit moves a model by at most this many of its own FWHM. Farther out, the cells are coarse.
    "extent_reach": 3.0,
    # A source's shape is left as it is after this many changes. Those that go on never settle.
    "most_reshapes": 10,
    # The least error of an extended or a foreign source, as a share of its light. Less makes rows
    # of a galaxy's arms; more hides the stars on it.
    "profile_error": 0.03,
    # A source gets colours of its own if it rejects the SED by this many sigma. Less fits noise;
    # more leaves residuals that pass for neighbours.
    "colour_snr": 4.0,
    # A peak is a hot pixel if one pixel fits better than the template by hot_preference in χ², the
    # S/N that remains is below hot_remainder + hot_share·S/N, and the adjacent pixels exceed the
    # next ring by less than hot_rise of the pixel's excess. Looser values drop narrow sources.
    "hot_preference": 20.0,
    "hot_remainder": 3.0,
    "hot_share": 0.03,
    "hot_rise": 0.5,
}
