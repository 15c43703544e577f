"""Learn one band's PSF: select the stars, fit their common profile, and fit its variation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from saf_photutils._arrays import Array, resized
from saf_photutils.engine.psf import limits
from saf_photutils.engine.psf.export import as_measured
from saf_photutils.engine.psf.field import Field, Mixture, fit_field, stellar_mode
from saf_photutils.engine.psf.model import KNOT_RADIUS, Model, Spline
from saf_photutils.engine.psf.profile_fit import fit_profile
from saf_photutils.engine.psf.sample import Sample
from saf_photutils.engine.psf.spline_fit import fit_splines
from saf_photutils.engine.psf.stars import (
    HEIGHT,
    N_OWN,
    N_PARAMETERS,
    SHAPE,
    SIZE,
    SKY,
    Layout,
    Stars,
)
from saf_photutils.psf import MeasuredPSF
from saf_photutils.psf.measured import samples_of

# The finest spline has this many knots per FWHM, with a spacing within this range of pixels. Closer
# knots follow the noise; wider ones miss the edge of a defocused ring.
_KNOTS_PER_FWHM, _SPACING_RANGE = 3.5, (0.5, 1.2)

# There are up to this many splines, each this many times as coarse and as wide as the last. All but
# the finest have no knots within this many spacings of the centre, which a finer one covers.
_N_SPLINES, _SPLINE_GROWTH, _HOLE = 3, 2.4, 4.0

# Stars are fitted out to _REACH·(S/N)^(1/3) FWHM, where r⁻³ wings sink into the noise, and at least
# to _LEAST_REACH FWHM.
_REACH, _LEAST_REACH = 1.2, 3.5

# If the outer cells have this many times the variance of white noise, each star's sky gets a
# quadratic term, since a curved sky would be mistaken for the PSF's r⁻³ wing (the aureole). On a
# smooth sky, that term would absorb a real aureole.
_ROUGH_SKY = 5.0

# A star whose core has this many times the median χ² is blended, saturated or has a defect.
_POOR_STAR = 3.0

# Peaks above this probability of being a star have their shapes refitted with the full model.
_DOUBTFUL_STAR = 1e-3


@dataclass(frozen=True)
class Learnt:
    """A measured PSF, and the strength of the evidence for it."""

    psf: MeasuredPSF
    #: Whether several stars share it. Otherwise it is only the best guess.
    is_shared: bool
    #: The stars' total (S/N)², Σ weight·model², and the Δχ² that the model's free parameters could
    #: gain from noise alone.
    information: float = 0.0
    chance: float = 0.0

    def rejects(self, template: Array) -> bool:
        """Return whether the PSF varies over the image, or differs significantly from a template.

        With c the normalised overlap of the PSF and the centred ``template``, the template's misfit
        to the stars is Δχ² = (1 - c²) · ``information``, which is compared with ``chance``.
        """
        own = self.psf.at(*samples_of(self.psf).centre[::-1])
        radius = max(len(own), len(template)) // 2
        own, other = (resized(each.astype(float), radius, 2) for each in (own, template))
        mismatch = 1 - np.sum(own * other) ** 2 / (np.sum(own**2) * np.sum(other**2))
        return samples_of(self.psf).warps is not None or bool(
            mismatch > limits.NEGLIGIBLE_MISMATCH**2 and mismatch * self.information > self.chance
        )


def learn(sample: Sample, image_shape: tuple[int, ...]) -> Learnt:
    """Return the PSF of a sample's stars or, if they share none, a round Gaussian of their size."""
    peaks = sample.candidates
    mode = stellar_mode(peaks["shape"], peaks["error"])
    start = Field.constant(image_shape, mode)
    mixture = fit_field(sample.positions, peaks["shape"], peaks["error"], start)
    needed = min(limits.ENOUGH_STARS, limits.LEAST_STELLAR_SHARE * len(peaks))
    if mixture.members.sum() >= needed and (learnt := _fit(sample, mixture, needed)):
        return learnt
    gaussian = Field.constant(image_shape, mode * (1, 0, 0))
    return Learnt(as_measured(Model(), gaussian, max(mixture.members.sum(), 1)), is_shared=False)


def _fit(sample: Sample, mixture: Mixture, needed: float) -> Learnt | None:
    """Fit the PSF to a mixture's stars, or return `None` if the result is not a plausible PSF.

    It is not if fewer than ``needed`` stars remain, if their shapes scatter too much, or if the
    model has a deep negative dip.
    """
    members, field = np.flatnonzero(mixture.members), mixture.field
    width = math.exp(np.median(field.at(sample.positions[members])[:, 0]))
    layout, spacings = _zones(width, sample.candidates["snr"][members[:3]].min())
    model = Model()
    stars = sample.stars(members[: limits.PSF_STARS], layout, field, model)
    if len(spacings) > 1 and _roughness(stars) > _ROUGH_SKY:
        stars.layout = layout = replace(layout, has_dome=True)
    stars.step(model, N_OWN)
    change = fit_profile(stars, model, may_be_round=field.order == 0)
    field, width = field.shifted(change), width * math.exp(change[0])
    if model.has_wings:
        # Cut the stars out again, so that their neighbours' wings are subtracted with this profile.
        stars = _again(sample, stars, layout, field, model)
        field = field.shifted(fit_profile(stars, model, may_be_round=field.order == 0))
    model.splines = [Spline(s / width, _HOLE * bool(level)) for level, s in enumerate(spacings)]
    information = fit_splines(stars, model)
    # The candidates' shapes get twice the tolerance, since a Gaussian's fit to another profile
    # depends on the sub-pixel offset.
    peaks, most_scatter = sample.candidates[members], 2 * limits.MOST_SHAPE_SCATTER
    growth = peaks["shape"][:, 0] - field.at(sample.positions[members])[:, 0], peaks["height"]
    if (model.has_wings or model.n_knots) and len(members) >= limits.ENOUGH_STARS:
        # If the PSF varies, retry all candidates, since the first polynomial may have missed some.
        numbers = np.flatnonzero(mixture.chances > _DOUBTFUL_STAR * (field.order == 0))
        cores = sample.stars(numbers[: limits.PSF_FIELD_STARS], _core(width), field, model)
        cores, errors = _with_shapes(cores, model)
        mixture = fit_field(cores.positions, cores.parameters[:, SHAPE], errors, field)
        cores, field = cores.take(mixture.members), mixture.field
        members, most_scatter = cores.numbers, limits.MOST_SHAPE_SCATTER
        sizes = cores.parameters[:, SIZE] - field.at(cores.positions)[:, 0]
        growth = sizes, cores.parameters[:, HEIGHT]
        if len(members) < needed:
            return None
        information = fit_splines(_again(sample, cores, layout, field, model), model)
    elif model.n_knots:
        information = fit_splines(stars, model)
    values = model.evaluate(np.mgrid[-30:31, -30:31] / 10)[0]
    is_positive = values.min() > -limits.DEEPEST_DIP * values.max() and values.sum() > 0
    if mixture.scatter > most_scatter or not is_positive:
        return None
    snr = sample.candidates["snr"][members]
    return _judged(as_measured(model, field, len(members)), model, snr, information, growth)


def _judged(
    psf: MeasuredPSF, model: Model, snr: Array, information: float, growth: tuple[Array, Array]
) -> Learnt:
    """Return a PSF with the evidence for it.

    ``snr`` holds the stars' S/N. ``growth`` holds their ln FWHM relative to the field, and their
    heights, for the test of linearity.
    """
    # Faint peaks do not count as evidence, since selection favours those that noise has sharpened.
    snr = snr[snr > limits.PSF_FAIR_SNR][: limits.PSF_STARS]
    is_shared = _is_linear(*growth) and len(snr) >= limits.LEAST_STARS
    # The fit's weights assume white noise, so ``information`` is capped at the candidates'
    # Σ (S/N)², which uses the measured noise.
    ideal = float(snr @ snr)
    chance = _chance(model, psf.n_stars, are_scattered=information < ideal / 2)
    return Learnt(psf, is_shared, min(information, ideal), chance)


def _chance(model: Model, n_stars: int, *, are_scattered: bool) -> float:
    """Return the Δχ² by which a model must beat a Gaussian to be significant.

    Fitting n parameters to noise gains n ± √(2n), and a knot counts as half because of its prior.
    If the stars scatter about the model by more than their noise (``are_scattered``), the residuals
    are neither Gaussian nor independent, and the Bayesian information criterion sets a further
    limit.
    """
    n = len(model.terms) + 3 + model.n_knots / 2
    least = n + limits.REJECTING_SIGMA * math.sqrt(2 * n)
    return max(least, are_scattered * model.n_knots * math.log(n_stars))


def _roughness(stars: Stars) -> float:
    """Return the robust variance of the stars' outermost cells, over that of white noise."""
    is_outer = stars.layout.zones == stars.layout.zones[-1]
    deviations = np.abs(stars.values - stars.parameters[:, [SKY.start]])[:, is_outer]
    deviations = deviations[stars.has_data[:, is_outer]]
    scatter = np.median(deviations) / 0.6745 if deviations.size else 0
    return float(scatter**2 * np.median(stars.layout.areas[is_outer]))


def _is_linear(sizes: Array, heights: Array) -> bool:
    """Return whether bright stars are no wider than faint ones, as on a linear detector."""
    if len(sizes) < 4 * limits.LEAST_STARS:
        return True
    faint, *_, bright = np.array_split(sizes[np.argsort(heights)], 4)
    error = 1.25 * math.sqrt((faint.var() + bright.var()) / len(bright))
    return bool(np.median(bright) - np.median(faint) < limits.MOST_GROWTH + 2 * error)


def _again(sample: Sample, fitted: Stars, layout: Layout, field: Field, model: Model) -> Stars:
    """Cut out the brightest of the ``fitted`` stars again, and refit with a new field and model."""
    stars = sample.stars(fitted.numbers[: limits.PSF_STARS], layout, field, model)
    stars.start_from(fitted)
    stars.step(model, N_OWN)
    return stars


def _zones(fwhm: float, snr: float) -> tuple[Layout, list[float]]:
    """Return the layout of cells around a star, and the knot spacing in pixels for each zone."""
    # The finest spline must span a defocused ring.
    finest = max(float(np.clip(fwhm / _KNOTS_PER_FWHM, *_SPACING_RANGE)), fwhm / KNOT_RADIUS)
    reach = fwhm * max(_REACH * snr ** (1 / 3), _LEAST_REACH)
    spacings = [finest]
    while len(spacings) < _N_SPLINES and KNOT_RADIUS * spacings[-1] < 0.8 * reach:
        spacings.append(_SPLINE_GROWTH * spacings[-1])
    radii = [min(KNOT_RADIUS * spacing, reach) for spacing in spacings]
    return Layout.of(radii, [1] + [round(0.9 * spacing) for spacing in spacings[1:]]), spacings


def _core(fwhm: float) -> Layout:
    """Return the layout for fitting a star's shape: single pixels out to about 2 FWHM.

    For a wide PSF, the radius is only a few pixels more than 0.9 FWHM.
    """
    return Layout.of([max(4.5, min(2.2 * fwhm, 0.9 * fwhm + 6))], [1])


def _with_shapes(stars: Stars, model: Model) -> tuple[Stars, Array]:
    """Fit each star's size and ellipticity. Return the well-fitted stars and their errors."""
    for count in (N_OWN, N_PARAMETERS, N_PARAMETERS, N_PARAMETERS):
        fit, variances, normal = stars.step(model, count)
    core = (fit.smooth > 0.05) & stars.has_data
    chi2 = np.sum(core * fit.residual**2 / variances, axis=1) / np.maximum(core.sum(axis=1), 1)
    errors = np.einsum("npp->np", np.linalg.inv(normal))[:, SHAPE].mean(axis=1)
    is_good = chi2 <= _POOR_STAR * max(float(np.median(chi2)), 0.5)
    return stars.take(is_good), np.sqrt(errors * np.maximum(chi2, 1))[is_good]
