"""The constants that decide what the search finds. F is the FWHM.

Those that only trade time against memory, such as the size of a tile, stand beside their code.
"""

# Admission

# A peak becomes a source if that gains this squared in χ², whatever the user's cut, so that rows
# do not depend on the cut. Lower subtracts noise; higher leaves blends unsplit.
MODELLED_SNR = 4.0

# The same for the sign that is not sought. Lower lets a dip and a bump mimic a misfit together;
# higher leaves the sidelobes of real decrements in the maps.
UNSOUGHT_SNR = 6.5

# In an image with no noise, a row needs this S/N against the templates' errors, whatever the cut.
NOISELESS_SNR = 5.0

# A source whose centre lies beyond the image needs this S/N for a row. Lower lets in the slope of
# the background there; higher loses real sources that lie just outside.
OFF_EDGE_SNR = 10.0

# Bright sources ring in a map, and can pass for a level of noise that hides them. Where the level
# is above the first of these, a search that finds nothing more also tries the peaks of the second
# times the spectrum's own noise.
SUSPECT_LEVEL, PLAIN_SNR = 2.0, 10.0

# A source is resolved if the light around it is this share of its height above a star's. A field
# in which this share of the bright ones are resolved is one of galaxies. Lower values take a crowd
# for that; higher ones let points tile the galaxies.
RESOLVED_SKIRT, RESOLVED_SHARE = 0.06, 0.2

# The Δχ² by which an extended source must beat two points, and the share of its own misfit that is
# added to that, in a field of stars and in one of galaxies. They stand for the odds of a blend.
# Higher splits elongated galaxies; lower merges close pairs.
PAIR_MARGINS = ((4.0, 0.7), (-8.0, 0.2))

# The Δχ² that an extent needs is doubled at this many sources in each F², and rises as the fourth
# power, in those two fields. Lower misses galaxies; higher merges the blends of a crowd.
BLENDED_DENSITIES = (0.03, 0.08)

# An extended source is wider than the PSF by at least this share. Less takes the PSF's own errors
# for an extent in bright stars; more loses the total flux of compact sources.
LEAST_WIDENING = 0.03

# A peak has other colours than the SED if what that cannot explain has this significance, and this
# share of the χ² that it can. Lower values fit the knots of clouds, or the sources sought.
ODD_SNR, ODD_SHARE = 5.5, 0.01

# It is foreign if a point of free colours gains this many times the sought profile's χ².
# Less takes compact clusters under a wrong beam; more takes dusty points for clusters.
FOREIGN_GAIN = 1.1

# Points of a deprojected colour are subtracted from this S/N. Lower fits the knots of cirrus for
# nothing; higher leaves some that bend the spectrum.
CONTAMINANT_SNR = 15.0

# Foreign points and the sources under them take at most this many turns. Fewer bias those sources.
FOREIGN_TURNS = 6

# Fewer rounds of finding leave the faint members of a crowd; more chase what no template fits.
MAX_ROUNDS = 10

# The passes over unsettled sources after each round, and at the end. Fewer leave blends
# unconverged; more are spent on the few that never settle.
ROUND_PASSES, LAST_PASSES = 3, 10

# Sources are fitted together as far as the filtered image of one is this share of its peak, within
# this range of their mean F. The others are weakly coupled, and converge by taking turns.
BLEND_RESPONSE, BLEND_DISTANCES = 0.04, (1.5, 2.0)

# Given positions closer than this many F are alternatives, and are measured one at a time.
# Less gives them useless errors; more keeps real neighbours from being fitted together.
SAME_POSITION = 0.25

# A given position takes the place of a detection within this many F. One that is to be recentred
# reaches this many F, and at least this many pixels. Farther detections are other sources.
REPLACING_WIDTHS, RECENTRING_WIDTHS, RECENTRING_PIXELS = 0.75, 1.0, 2.5

# The kernels that only propose peaks or clear a sample keep this share of the S/N, and are then
# about half as wide. Less misses sources near the cut; more takes longer.
ROUGH_SNR = 0.975

# Noise

# The widths in cells over which the noise mesh is averaged, from coarse to fine, by dimension.
MESH_WIDTHS = {1: (63, 15, 3, 1), 2: (13, 5, 3, 1), 3: (5, 3, 1)}

# Finer detail is believed where its scatter exceeds chance by this factor. Lower roughens the
# noise of stationary maps, which costs depth; higher misses real changes.
MESH_EVIDENCE = 2.5

# A cell pulls on a wide average by at most this in ln(level), or one bright source's rings would
# raise the noise far around it.
MESH_LEAP = 0.5

# The mesh takes samples where this share of the kernel's weight is on data. Elsewhere the
# correction for the gap is too rough to trust.
SAMPLED_COVERAGE = 0.5

# Sources too faint to be found make confusion, which is no noise to stop the search: it falls as
# they are subtracted. With n sources a pixel above the limit S, and N(>S) falling as S^-α, its
# variance is n·area·S²·α/(2 - α). A steeper α takes a nebula for a crowd; a flatter one stalls.
COUNTS_SLOPE = 1.0

# Confusion is allowed for from this share of the variance, and up to this one. Below, a few sources
# by chance would lower the noise; above, the search would chase the background's structure.
CONFUSION_RANGE = (0.25, 0.85)

# The noise follows the sky's brightness if that law describes its variance to this share.
BRIGHTNESS_MISFIT = 0.3

# And if the filtered noise in its brightest parts is below this share of their brightness.
CLOUD_CONTRAST = 0.3

# And if it is much noisier than its darkest parts over this share of the sample. With less, the
# halos of saturated stars pass for a cloud, and the stars vanish in its noise.
CLOUD_SHARE = 0.15

# An error map scales the spectrum up to this multiple of its local floor, and is excess variance
# beyond. Lower treats the map's own scatter as excess; higher leaves noisy pixels unweighted.
DEPTH_RANGE = 1.5

# A pixel with this many times the variance of those around it is kept out of the filtered maps.
SPIKE_VARIANCE = 4.0

# The spectrum counts as white if a fit that assumes so has at most this times the least variance.
# Lower factorises a dense covariance for little gain; higher loses depth in blends.
WHITE_PENALTY = 1.1

# Below this, the filters are those for white noise too, which need no design of their own.
NEGLIGIBLE_PENALTY = 1.01

# Template error

# The least error of a template, as a share of its own value: how well it is interpolated. With
# no noise to hide it, the second applies.
LEAST_TEMPLATE_ERROR, NOISELESS_TEMPLATE_ERROR = 2e-4, 3e-3

# The error envelope and the photon noise are measured on this many of the brightest sources,
# from this S/N. Fewer are swayed by blends and galaxies; fainter ones only add noise.
TELLING_COUNT, TELLING_SNR = 30, 8.0

# Their misfit is not the template's if this share of them are extended, and then fit. With less,
# the clumps of a cloud would leave no envelope, and points would tile them.
GALAXY_SHARE = 0.9

# With fewer than this many, a few blends would pass for the template's error, so none is measured.
LEAST_TELLING = 8

# Nor is it then known whether a single source is elongated. That fits as well as a pair that is
# closer than this many F, and has fewer parameters. More merges pairs that the data resolves.
RESOLUTION = 0.75

# Sources with free colours are never closer than this. Less lets two share one star's bands.
COLOURED_RESOLUTION = 0.4

# A template's error is taken to be coherent over its core, and at least this many pixels along
# each axis. Less lets ghosts take up the misfit of a narrow template; more hides companions.
LEAST_COHERENCE = 2.5

# The envelope falls no faster than this power of the radius, since real wings go on where the
# measurement sinks into the noise. The second is for a learnt PSF, which has its wings already.
ENVELOPE_SLOPES = (3.5, 7.0)

# Beyond this many F, a learnt PSF is taken to be wrong by this share of its wings. Less finds the
# spikes of the brightest stars; more hides their neighbours.
UNCERTAIN_WINGS, WINGS_ERROR = 4.0, 0.5

# The brightest sources are saturated if their misfit, over their height, is this many times that of
# fainter ones. They then have an envelope of their own. Lower takes blends for them.
NONLINEAR_MISFIT = 2.0

# With a learnt PSF, a source tells its error if it fits at most this many times worse than the best
# few. Lower leaves only the very brightest stars; higher lets in galaxies.
STELLAR_MISFIT = 6.0

# Learning the PSF

# No star is narrower than this FWHM in pixels, which is little more than the pixel's own. Lower
# takes cosmic rays for stars; higher refuses undersampled cameras.
NARROWEST_STAR = 1.15

# A peak needs the first S/N to give a width, and the second to give a good one. With less, noise
# alone would have a PSF.
PSF_LEAST_SNR, PSF_FAIR_SNR = 5.2, 20.0

# The strongest peaks that are measured, the stars that show how the PSF varies, and those that
# give its shape. Fewer make it noisy; more are faint, and only cost time.
PSF_CANDIDATES, PSF_FIELD_STARS, PSF_STARS = 160, 160, 36

# The stars are the smallest mode of the shapes that has this share of the highest one's density.
# Lower takes a chance cluster of defects; higher takes the galaxies.
STELLAR_MODE_SHARE = 0.4

# The polynomial over the field has at most this order, and this many stars for each term. A higher
# order must lower the error of predicted shapes by this share. With less, constant PSFs vary.
PSF_HIGHEST_ORDER, STARS_PER_TERM, ORDER_GAIN = 4, 3, 0.1

# Wings and ellipticity need this significance. Less fits the noise of faint stars; more keeps a
# Gaussian that they reject. The aureole needs more, since most of its flux is extrapolated.
PSF_TERM_SNR, AUREOLE_SNR = 3.0, 5.0

# A spline's knots are used where the mean χ² of the stars' common residual is above the first of
# these, in regions where it reaches the second. Less learns a crowd or a cloud; more misses spikes.
KNOT_EVIDENCE = (2.0, 7.0)

# A shape is the stars' own if at least the first of these have it, and either the second or this
# share of the strong peaks, within this scatter in ln FWHM. Otherwise chance would give clumps one.
LEAST_STARS, ENOUGH_STARS, LEAST_STELLAR_SHARE, MOST_SHAPE_SCATTER = 3, 10, 0.25, 0.05

# Bright and faint stars differ by at most this in ln FWHM, beyond chance, on a linear detector.
MOST_GROWTH = 0.035

# A PSF dips below zero by at most this share of its peak. Resampled images ring by half as much,
# and the residuals of a subtraction by twice.
DEEPEST_DIP = 0.06

# A stated FWHM is refined if the stars' is within this factor of it, and if they differ from its
# Gaussian with this significance and by this share of their light.
REFINING_FACTOR, REJECTING_SIGMA, NEGLIGIBLE_MISMATCH = 2.0, 5.0, 0.005

# The relative errors of a total flux, for each step from the Gaussian through the tabulated Sérsic
# indices, and of the axes of any but the Gaussian. Both were measured on noise-free profiles.
SERSIC_ERRORS = (0.004, 0.004)

# The degrees of freedom of an extended source's misfit: `N_PATTERNS` in the core.
MISFIT_FREEDOM = 9

# Defects

# No ceiling is sought below this many times the noise, and no blanked core below the second.
LEAST_CEILING_SNR, LEAST_BLANKED_SNR = 10.0, 50.0

# A header's level is wrong if sources are this many times as high. Less refuses one that the flat
# field has scattered; more keeps a default value.
CLAIM_SLACK = 1.15

# Pixels pile up at a ceiling if a bin of ln(value) has this many times those below it. The ridge of
# a close pair gives up to 1.6; more misses the ceiling of a photograph.
PILE_UP = 2.2

# The relative error of a flux that the template's wings do not give, and that of such a source's
# position over its top's radius.
UNFITTED_ERRORS = (0.5, 0.05)

# A source may be this share as wide as the PSF, and its flanks this share as high again, before it
# is a cosmic ray. Higher shares take sharp stars; lower ones miss faint defects.
SHARP_WIDTH_SHARE, SHARP_RATIO_SHARE = 0.86, 0.95

# Nor is it one, however significantly, above this share of that width. Higher takes the stars of a
# field whose galaxies gave the PSF.
NARROWEST_SHARE = 0.7

# A template is taken for the true PSF if bright sources miss it by less than this share of their
# height. More takes narrower stars for cosmic rays; less leaves those that are two pixels wide.
TRUE_PSF_ERROR = 0.1

# In a subtracted source, a pixel may be wrong by this share of the height, with an untested and
# with a true PSF. Less takes the PSF's own errors for defects; more lets dead pixels bias fluxes.
SHARP_SOURCE_ERRORS = (0.1, 0.025)

# Only sources of this S/N are searched for the defects that they hid. Fainter ones hide none.
HIDING_SNR = 8.0

# A step and a line need this S/N. Lower values cost time on chance ones; higher ones leave faint
# trails, which raise the rate of false sources along them.
STEP_SNR, LINE_SNR = 6.0, 7.5

# A line is fitted if a sum of clipped pixels along it has this S/N.
HINT_SNR = 6.5

# A dark one needs more, since the lanes between crowded stars are dark too. Lower values spend a
# tenth of a crowd's time on those; higher ones leave dark trails that dim the stars on them.
DARK_HINT_SNR = 8.0

# A streak loses this share of its light across its ends, and a galaxy loses up to half.
ABRUPT_END = 0.6

SHARP = {
    # A pixel is tested if it stands this many sigma out from its neighbours. Lower costs time.
    "trigger_snr": 4.5,
    # It is a defect if it has the first S/N, which noise has once in 10⁹ pixels, and is sharper
    # than the PSF by the second, which a star is less than once in 4000.
    "alone_snr": 6.0,
    "bound_snr": 3.5,
    # Beside a defect it needs only these. Lower values take noise; higher ones leave a fringe.
    "fringe_snr": 3.2,
    "fringe_bound_snr": 2.0,
}

# Flags

# The distances in F within which an edge and a neighbour are flagged.
EDGE_DISTANCE, NEIGHBOUR_DISTANCE = 1.5, 2.0

# A source is also blended where its neighbours' template errors raise its error by this factor.
CLUTTERED = 1.5

# A fit is poor if its misfit has this significance and is this share of the S/N. Without the
# share, every bright star of a real image would be flagged.
POOR_MISFIT, POOR_SHARE = 5.0, 0.05

# With a learnt PSF, it must also be this many times the scatter of the stars' own pixels about it.
POOR_SCATTER = 3.0

# What the compiled core reads.
CORE = {
    # A source stays while its S/N is this share of what admitted it. Higher makes it come and go.
    "kept_share": 0.85,
    # Below this S/N, a pair whose errors are this many times a lone source's is merged. Less lets
    # both halves of a significant source miss the usual cut; more merges real pairs.
    "resolved_snr": 5.0,
    "degenerate_inflation": 2.0,
    # A pair within this many F has one peak, and is known only by its shape. At the end, the misfit
    # that it leaves counts as noise against it.
    "unresolved_distance": 1.0,
    # A fit is given up if its first step promises less than this share of the S/N needed.
    "hopeless_share": 0.75,
    # Peaks are tried from this share of the S/N needed, and from this share of that beside a
    # source, whose fit has taken up part of them. The maps are scanned from the third share, or the
    # fourth among gaps. Higher shares lose sources; lower cost time. Beside is within this many F.
    "peak_share": 0.92,
    "lobe_share": 0.7,
    "scan_share": 0.82,
    "gap_scan_share": 0.75,
    "lobe_distance": 1.5,
    # Beside a source, a peak needs this many times the usual S/N, since a source that is slightly
    # extended gains nearly as much χ² as a pair. More leaves real pairs merged. Where this many
    # other sources lie within this many F, companions are the rule and need no more than usual.
    "companion_factor": 1.6,
    "crowd_count": 4.0,
    "crowd_radius": 5.0,
    # A peak too faint to be subtracted needs this many F from another such, or it repeats that.
    "faint_clearance": 0.75,
    # A peak needs this share of its kernel's weight on data. With less, the filling has made it.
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
    # On a coloured spectrum, a source whose warp is this far from the filter's gets a weighted fit.
    # Less loses S/N to coarse cells; more, to a filter of the wrong shape.
    "notable_warp": 0.3,
    # The longest step, in F and in ln(scale). Over longer ones, the model is far from linear.
    "longest_shift": 0.35,
    "longest_stretch": 0.4,
    # A fit has settled when a step gains less than this in χ², and a change is passed on where it
    # makes this many sigma in a filtered map. Larger values leave ghosts; smaller ones cost time.
    "settled_chi2": 0.05,
    "notable_change": 0.25,
    # A source keeps its central pixel until it is this far from that. With no slack,
    # one on a boundary hops to and fro; with more, the templates are extrapolated.
    "anchor_slack": 0.6,
    # The knots of a radial profile are this many F apart at the centre, and further apart by this
    # share of their radius. Closer knots follow the noise.
    "knot_spacing": 0.15,
    "knot_growth": 0.1,
    # A source gets a halo if its misfit has this significance, and a radial profile takes this
    # share of its χ² within this many F. That of a pair takes a third.
    "halo_misfit": 6.0,
    "round_share": 0.6,
    "round_radius": 2.5,
    # Where the scale is fitted, the misfit is taken to be at least this share of the S/N.
    "hidden_misfit": 0.1,
    # A lone source with a misfit stays within this many F of its first fit. Its own variance
    # favours its wings, which a template that is off centre fits better. Less keeps a first error.
    "halo_drift": 0.15,
    # The envelope of saturated sources applies in full from this many times the linear height.
    "nonlinear_range": 1.25,
    # The error of a halo, as a share of it, and that of a saturated source, which has spikes.
    "halo_error": 0.05,
    "saturated_error": 0.15,
    # The lumps in a source that is wider than every scale, as a share of its height. With less,
    # a nearby cluster's subclumps become rows; with more, it hides the clusters around it.
    "substructure": 0.05,
    # A halo ends before rings that scatter this many times as much as its calmest. Less ends it
    # at a spike; more lets neighbours into it, and hides them.
    "halo_rise": 3.0,
    # A dip may be a ripple of a source that is this many times as high, and within this many F.
    # Looser values hide stars among galaxies; stricter ones make rows of sidelobes.
    "ripple_contrast": 50.0,
    "ripple_reach": 10.0,
    # Template errors below this share of a pixel's variance are not drawn.
    "faintest_variance": 0.03,
    # The relative error of the expected counts around a source. Less turns structure that they
    # lack into sources; more lets a few photons set the sky.
    "counts_sky_error": 0.1,
    # The radii in F of the core that gives reduced_chi2, and within which a hole is flagged.
    "core_radius": 1.25,
    "hole_distance": 1.0,
    # An extent must gain this in χ² over a point, which chance does for 1 star in 500. A profile
    # other than the Gaussian must gain the second. Less gives Gaussians noisy fluxes; more loses
    # the wings of discs.
    "extent_chi2": 12.0,
    "cusp_chi2": 5.0,
    # What noise alone gives to a third point beside a pair. Less splits galaxies among stars.
    "third_chi2": 6.0,
    # An extended source is split if two round ones gain this in χ², and are this many of their own
    # FWHM apart. Lower values cut edge-on discs in two; higher ones merge neighbours.
    "split_chi2": 6.0,
    "split_distance": 0.7,
    # It takes in a fainter source within this many of its FWHM, if that costs less than this in χ².
    # Less leaves pieces of galaxies; more swallows the stars on them.
    "merge_distance": 1.5,
    "merge_chi2": 16.0,
    # Sources are counted within this many F for their density. Less is swayed by a galaxy's pieces.
    "density_radius": 12.0,
    # An extent is tried if a filter promises this share of the Δχ² needed, and a fit goes on while
    # this many times what its next step promises would do. Thriftier values miss thin galaxies.
    "score_share": 0.4,
    "descent_hope": 3.0,
    # An extended source that has moved this many F is tested for having left its point behind.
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
    # One pixel explains a peak if it fits better than the template by this χ², leaves less than
    # this S/N plus this share of the peak's, and its neighbours stand above theirs by less than
    # this share of its own excess. Looser values drop narrow real sources.
    "hot_preference": 20.0,
    "hot_remainder": 3.0,
    "hot_share": 0.03,
    "hot_rise": 0.5,
}
