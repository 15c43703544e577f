"""Fit what the stars have in common: first the smooth profile, and then a spline to the rest."""

from dataclasses import replace

import numpy as np
from scipy import linalg, ndimage

from saf_photutils._arrays import Array
from saf_photutils.engine.core.splines import spline_equations
from saf_photutils.engine.psf.model import Model
from saf_photutils.engine.psf.peaks import FAIR_SNR
from saf_photutils.engine.psf.stars import (
    HEIGHT,
    LONGEST_STEP,
    N_OWN,
    SHAPE,
    STUDENT,
    Stars,
    ramp,
    solve,
)

# The parameters that the stars share. `scatter` is the σ by which one star's value differs from the
# PSF's, through its neighbours, colour and sky: with less, the brightest star decides alone.
# `mean` and `sigma` are the prior: a tighter one biases the fluxes, and a looser one lets a few
# galaxies give any wings. Beyond `greatest`, most of the flux would lie where no star shows it.
_SHARED = np.array(
    [
        (0.02, 0.00, np.inf, np.inf),  # ln FWHM
        (0.02, 0.00, 0.50, np.inf),  # e₁
        (0.02, 0.00, 0.50, np.inf),  # e₂
        (0.02, 0.25, 0.12, 0.45),  # 1 / β
        (0.03, 0.00, 0.10, 0.45),  # the rings' flux
        (0.03, 0.00, 0.10, 0.20),  # the aureole's flux
    ],
    [(name, float) for name in ("scatter", "mean", "sigma", "greatest")],
)

# The wings and the ellipticity are shrunk by 1 - this / χ², or to 0. Less fits noise, which adds
# flux since wings are positive; more misses faint wings.
_TERM_CHI2 = 9.0

# A knot is used as far as the χ² of the stars' common residual around it passes this, and a few
# times this nearby. Less learns noise, a crowd or a cloud; more misses spikes.
_KNOT_CHI2 = 2.5

# A knot's prior σ is this many times the mean residual around it. Less blurs rings, whose mean is
# far below their amplitude; more follows the noise.
_KNOT_FREEDOM = 9.0


def fit_profile(stars: Stars, model: Model, weights: Array, snr: Array) -> tuple[Model, Array]:
    """Fit the stars in place, and return the model with new terms, and the change of their shapes.

    The spline is kept only in the core, so that it leaves the wings to the terms.
    """
    model = replace(model, knots=(model.knots * ramp(model.knot_radii(), 2.5, 1.5)).astype("f4"))
    # The cells' weights assume white noise, which overrates faint stars on any other.
    variances = np.outer(1 + np.square(4 * FAIR_SNR / snr), _SHARED["scatter"] ** 2)[:, np.newaxis]
    change = np.zeros(3)
    stars.reweigh(stars.linearize(model, 0))
    stars.step(model, N_OWN)
    for _ in range(3):
        fit = stars.linearize(model, N_OWN + len(_SHARED))
        # Marginalise each star's own parameters (a Schur complement), and then its own scatter.
        own, mixed = fit.normal[:, :N_OWN, :N_OWN], fit.normal[:, :N_OWN, N_OWN:]
        coupling, own_steps = np.linalg.solve(own, mixed), solve(own, fit.gradient[:, :N_OWN])
        normals = fit.normal[:, N_OWN:, N_OWN:] - mixed.swapaxes(1, 2) @ coupling
        pulls = fit.gradient[:, N_OWN:] - np.einsum("nps,np->ns", mixed, own_steps)
        damping = np.linalg.inv(np.eye(len(_SHARED)) + normals * variances)
        normals, pulls = damping @ normals, np.einsum("nij,nj->ni", damping, pulls)
        present = np.append(np.average(stars.parameters[:, SHAPE], 0, weights), model.terms)
        step = _shared_step(normals, pulls, weights, present)
        step *= LONGEST_STEP / max(np.abs(step).max(), LONGEST_STEP)
        stars.reweigh(fit)
        stars.move(np.column_stack([own_steps - coupling @ step, np.tile(step[:3], (len(own), 1))]))
        model, change = replace(model, terms=np.maximum(present + step, 0)[3:]), change + step[:3]
        if np.abs(step).max() < _SHARED["scatter"].min() / 2:
            break
    return model, change


def _shared_step(normals: Array, pulls: Array, weights: Array, present: Array) -> Array:
    """Return the step of the shared parameters, from each star's JᵀWJ and JᵀWr for them."""
    size, shares = len(present), weights
    prior, ridge = np.diag(_SHARED["sigma"] ** -2), 1e-6 * np.eye(size)
    covariances = np.linalg.inv(normals + ridge)
    for _ in range(3):
        covariance = np.linalg.inv(np.einsum("n,nij->ij", shares, normals) + prior + ridge)
        step = covariance @ (shares @ pulls + prior @ (_SHARED["mean"] - present))
        misses = pulls - normals @ step
        chi2 = np.abs(np.einsum("ni,nij,nj->n", misses, covariances, misses))
        shares = weights * np.minimum((STUDENT + size) / (STUDENT + chi2), 1)
    # Shrink and bound the parameters from the outermost inwards, and let the others follow.
    for group, needed in (([5], _TERM_CHI2), ([4], _TERM_CHI2), ([3], 0), ([1, 2], _TERM_CHI2)):
        values = (present + step)[group]
        kept = values * max(1 - needed / (values**2 @ (1 / covariance[group, group]) + 1e-30), 0)
        kept = np.clip(kept, 0 if len(group) == 1 else -np.inf, _SHARED["greatest"][group])
        gain = covariance[:, group] @ np.linalg.inv(covariance[np.ix_(group, group)])
        step += gain @ (kept - values)
        covariance = covariance - gain @ covariance[group]
    return np.asarray(step)


def fit_spline(stars: Stars, model: Model, weights: Array, snr: Array, n_steps: int) -> Model:
    """Fit the spline and the stars in turn, and return the model."""
    # A few faint stars agree by chance on correlated noise.
    trust = ramp(np.sqrt(weights @ snr**2), 3 * FAIR_SNR, 9 * FAIR_SNR) ** 2
    for number in range(n_steps if trust else 0):
        if number:
            stars.step(model, N_OWN)
        fit = stars.linearize(model, 0)
        stars.reweigh(fit)
        heights = stars.parameters[stars.owners, HEIGHT]
        precisions = stars.weights(fit) * heights**2 * weights[stars.owners]
        normal, pull, *sums = spline_equations(
            model.knots, len(weights), stars.owners, fit.points, fit.residuals / heights, precisions
        )
        sigmas = trust * _prior_sigmas(len(model.knots), pull, *sums)
        model = replace(model, knots=_solved_knots(normal, pull, sigmas))
        if not model.knots.any():
            break
    return model


def _prior_sigmas(side: int, pull: Array, pulls: Array, totals: Array) -> Array:
    """Return each knot's prior σ, from the sums of `spline_equations`.

    The common residual counts only as far as it exceeds the scatter from star to star. So one
    star's neighbour has no effect, and for a true Moffat profile nearly every knot stays 0.
    """
    total = totals.sum(axis=0) + 1e-100
    shares = totals / total
    freedom = np.maximum(1 - np.square(shares).sum(axis=0), 1e-9)
    noise = np.square(pulls - shares * pulls.sum(axis=0)).sum(axis=0) / freedom + 1e-6 * total
    # The scatter of a few stars is uncertain, so Student's t² is turned into the χ² of equal
    # p-value. About three adjacent knots measure it independently.
    degrees = 3 * freedom / (1 - freedom + 1e-9)
    chi2 = np.maximum(degrees - 0.5, 0) * np.log1p(pull**2 / noise / degrees)
    maps = np.reshape([chi2, np.square(pull / total) * freedom], (2, side, side))
    evidence, power = ndimage.gaussian_filter(maps, (0, 1.3, 1.3), mode="constant")
    share = np.maximum(1 - _KNOT_CHI2 / (evidence + 1e-30), 0)
    share *= ramp(ndimage.maximum_filter(evidence, 7), 2 * _KNOT_CHI2, 4 * _KNOT_CHI2)
    # A continuous spline needs a border of three zeros.
    is_inside = np.hypot(*(np.indices((side, side)) - side // 2)) <= side // 2 - 3
    return np.asarray(_KNOT_FREEDOM * share * np.sqrt(power) * is_inside)


def _solved_knots(normal: Array, pull: Array, sigmas: Array) -> Array:
    """Return the knots that solve the normal equations, as a banded system.

    The prior is Σ c² / σ² + Σ (c - c')² / (σ·σ'), for adjacent coefficients c and c'. Its second
    term fills in the sub-pixel offsets that no undersampled star has.
    """
    side, free = len(sigmas), np.flatnonzero(sigmas > 1e-8)
    knots = np.zeros(side**2, np.float32)
    if len(free):
        numbers, roots = np.full(side**2, -1), np.zeros(side**2)
        numbers[free], roots[free] = np.arange(len(free)), 1 / sigmas.take(free)
        stencil = normal[free]
        stencil[:, 0, 3] += roots[free] * sum(roots[free + s] for s in (0, 1, -1, side, -side))
        stencil[:, 0, 4] -= roots[free] * roots[free + 1]
        stencil[:, 1, 3] -= roots[free] * roots[free + side]
        partners = numbers[free[:, None, None] + side * np.arange(4)[:, None] + np.arange(-3, 4)]
        rows, down, along = np.nonzero(partners >= np.arange(len(free))[:, None, None])
        distances = partners[rows, down, along] - rows
        bands = np.zeros((max(distances.max() + 1, 3), len(free)))
        bands[distances, rows] = stencil[rows, down, along]
        bands[0] *= 1 + 1e-9
        knots[free] = linalg.solveh_banded(bands, pull[free], lower=True, check_finite=False)
    return knots.reshape(side, side)
