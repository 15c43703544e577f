"""Limits for learning the PSF."""

# No star is narrower than this FWHM in pixels, which is little more than the pixel's own. Lower
# takes cosmic rays for stars; higher refuses undersampled cameras.
NARROWEST_STAR = 1.15

# A peak needs the first S/N to give a width, and the second to give a good one. With less, noise
# alone would have a PSF.
PSF_LEAST_SNR, PSF_FAIR_SNR = 5.2, 20.0

# The most peaks whose shapes are measured, stars that give the PSF's variation over the field, and
# stars that give its profile. Fewer make it noisy; more are faint, and only cost time.
PSF_CANDIDATES, PSF_FIELD_STARS, PSF_STARS = 160, 160, 36

# The stars are the narrowest mode of the peaks' shapes that has this share of the highest mode's
# density. Lower takes a chance cluster of defects; higher takes the galaxies.
STELLAR_MODE_SHARE = 0.4

# The PSF's polynomial over the field: its highest order, the stars needed for each term, and the
# share by which a higher order must lower the prediction error. With less, constant PSFs vary.
PSF_HIGHEST_ORDER, STARS_PER_TERM, ORDER_GAIN = 4, 3, 0.1

# Wings and ellipticity need this significance. Less fits the noise of faint stars; more keeps a
# Gaussian that they reject. The aureole needs more, since most of its flux is extrapolated.
PSF_TERM_SNR, AUREOLE_SNR = 3.0, 5.0

# Spline knots are used in connected regions where the smoothed χ² of the stars' common residual is
# above the first value and somewhere above the second. Less learns a crowd or a cloud; more misses
# spikes.
KNOT_EVIDENCE = (2.0, 7.0)

# A shape is accepted as the PSF if at least LEAST_STARS peaks share it, and either ENOUGH_STARS or
# LEAST_STELLAR_SHARE of the strong peaks do, with a scatter in ln FWHM within MOST_SHAPE_SCATTER.
# With looser values, clumps would give a PSF by chance.
LEAST_STARS, ENOUGH_STARS, LEAST_STELLAR_SHARE, MOST_SHAPE_SCATTER = 3, 10, 0.25, 0.05

# Bright and faint stars differ by at most this in ln FWHM, beyond chance, on a linear detector.
MOST_GROWTH = 0.035

# A PSF dips below zero by at most this share of its peak. Resampled images ring by half as much,
# and the residuals of a subtraction by twice.
DEEPEST_DIP = 0.06

# A stated Gaussian is replaced by a learnt PSF if their FWHM agree within REFINING_FACTOR, and the
# stars differ from it by REJECTING_SIGMA sigma and by NEGLIGIBLE_MISMATCH of their light.
REFINING_FACTOR, REJECTING_SIGMA, NEGLIGIBLE_MISMATCH = 2.0, 5.0, 0.005
