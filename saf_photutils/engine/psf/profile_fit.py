"""Fit the Moffat profile and the wings that the stars share, keeping only significant terms."""

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.psf import limits
from saf_photutils.engine.psf.model import Model
from saf_photutils.engine.psf.stars import (
    LONGEST_STEP,
    N_OWN,
    N_PARAMETERS,
    SHAPE,
    Stars,
    normal_equations,
    solve,
)

# Indices into the parameters that all stars share: ln FWHM, e₁, e₂, 1 / β and the wings'
# amplitudes.
_ELLIPTICITY, _SOFTNESS = slice(1, 3), 3

# With a greater 1 / β, a Moffat profile would fall more slowly than r⁻³.
_MOST_SOFTNESS = 2 / 3

# The fit ends after this many steps, or when one changes no term by more than this.
_MOST_STEPS, _SETTLED = 6, 0.005


def fit_profile(stars: Stars, model: Model, *, may_be_round: bool) -> Array:
    """Fit ``model.terms`` and a change of shape common to all stars, updating both in place.

    Return that change in (ln FWHM, e₁, e₂). With ``may_be_round``, an ellipticity that is not
    significant is set to 0.
    """
    change = np.zeros(3)
    for _ in range(_MOST_STEPS):
        fit = stars.linearise(model, N_PARAMETERS, spare=len(model.terms))
        for row, values in enumerate(model.derivatives(np.square(fit.u).sum(axis=0))):
            fit.jacobian[:, N_PARAMETERS + row] = values * stars.parameters[:, :1]
        normal, gradient = normal_equations(fit, stars.weights(fit, stars.variances(fit)))
        # Marginalise each star's height, centre and sky (a Schur complement).
        own, mixed = normal[:, :N_OWN, :N_OWN], normal[:, :N_OWN, N_OWN:]
        coupling, own_steps = np.linalg.solve(own, mixed), solve(own, gradient[:, :N_OWN])
        shared = normal[:, N_OWN:, N_OWN:] - mixed.swapaxes(1, 2) @ coupling
        pulls = gradient[:, N_OWN:] - np.einsum("nps,np->ns", mixed, own_steps)
        terms = np.append(stars.parameters[0, SHAPE], model.terms)
        step = _shared_step(shared, pulls, terms, may_be_round=may_be_round)
        step *= min(1, LONGEST_STEP / (np.abs(step).max() + 1e-12))
        stars.move(
            np.column_stack([own_steps - coupling @ step, np.tile(step[:3], (len(stars), 1))])
        )
        model.terms = np.maximum(terms + step, 0)[_SOFTNESS:]
        change += step[:3]
        if np.abs(step * (1, 1, 1, 0.3, 0.3, 1)).max() < _SETTLED:
            break
    return change


def _shared_step(normals: Array, pulls: Array, terms: Array, *, may_be_round: bool) -> Array:
    """Return the Gauss-Newton step of the shared parameters, whose current values are ``terms``.

    ``normals`` and ``pulls`` hold each star's JᵀWJ and JᵀWr. A parameter that is not significant is
    fixed at 0, one that is out of bounds is fixed at its bound, and the rest are solved again.
    """
    normal, pull = normals.sum(axis=0), pulls.sum(axis=0)
    is_free, step = np.ones(len(terms), bool), np.zeros(len(terms))
    while True:
        inverse = np.zeros_like(normal)
        inverse[np.ix_(is_free, is_free)] = np.linalg.pinv(normal[np.ix_(is_free, is_free)], 1e-12)
        step[is_free] = 0
        step += inverse @ (pull - normal @ step)
        # With correlated noise, the star-to-star scatter is a better error than the formal one.
        scatter = np.square((pulls - normals @ step) @ inverse).sum(axis=0)
        ratios = (terms + step) / np.sqrt(np.maximum(np.diag(inverse), scatter) + 1e-30)
        ratios[-1] *= limits.PSF_TERM_SNR / limits.AUREOLE_SNR
        weakest = _SOFTNESS + int(np.where(is_free, ratios, np.inf)[_SOFTNESS:].argmin())
        if is_free[weakest] and ratios[weakest] < limits.PSF_TERM_SNR:
            fixed, value = slice(weakest, weakest + 1), 0.0
        elif is_free[_SOFTNESS] and (terms + step)[_SOFTNESS] > _MOST_SOFTNESS:
            fixed, value = slice(_SOFTNESS, _SOFTNESS + 1), _MOST_SOFTNESS
        elif is_free[1] and may_be_round and np.hypot(*ratios[_ELLIPTICITY]) < limits.PSF_TERM_SNR:
            fixed, value = _ELLIPTICITY, 0.0
        else:
            return step
        is_free[fixed], step[fixed] = False, value - terms[fixed]
