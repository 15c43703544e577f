"""The ellipse at half maximum of a source as it appears in the image.

An ellipse is the symmetric matrix (yy, xy, xx) whose eigenvalues are the squares of its FWHMs.
"""

import math

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.model.mixtures import Mixtures
from saf_photutils.engine.model.variation import psf_widths
from saf_photutils.filters.templates import SourceShape, render

# The directions along which a half maximum is found, and the most steps that find it.
_ANGLES, _MAX_STEPS = np.arange(4) * np.pi / 4, 30

# The finite-difference step: absolute in the cusp (the position in the table of Sérsic profiles),
# and relative to the trace of the observed covariance in the profile's covariance.
_STEP = 1e-4


def psf_ellipses(shape: SourceShape, positions: Array) -> Array:
    """Return the half-maximum ellipse of the first band's PSF at positions in the image."""
    psf = shape.leading
    is_radial = psf.profile.is_radial
    stretch = np.array(psf.stretch) if is_radial else render(shape, shape.n_phases).rounding
    stretches = stretch[np.newaxis]
    if varying := shape.variations and shape.variations[0]:
        stretches = stretch @ varying.between(varying.warps, positions)
    if shape.warp is not None:
        stretches = stretch @ shape.warp.at(positions)
    (a, b), (c, d) = np.moveaxis(stretches, 0, -1)
    shapes = np.array([b * b + d * d, -a * b - c * d, a * a + c * c]) / np.abs(a * d - b * c)
    return np.asarray((shapes * psf_widths(shape, positions) ** 2).T)


def axes(ellipses: Array) -> Array:
    """Return the major and the minor FWHM, and the angle from +x in [0, π), as the last axis."""
    yy, xy, xx = np.moveaxis(ellipses, -1, 0)
    mean, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    angles = np.where(half > 1e-9 * mean, np.round(np.arctan2(2 * xy, xx - yy) / 2, 12) % np.pi, 0)
    return np.stack([np.sqrt(mean + half), np.sqrt(np.maximum(mean - half, 0)), angles], axis=-1)


def extended_axes(
    mixtures: Mixtures, psfs: Array, cores: Array, sources: Array, covariances: Array
) -> tuple[Array, Array]:
    """Return the `axes` of extended sources and their errors.

    ``psfs`` are the PSF's ellipses, and ``cores`` the covariances of its Gaussian core.
    ``covariances`` are those of height times the profile's four parameters.
    """
    profiles = np.column_stack([sources["spread"], sources["sersic"]])
    steps = np.full(profiles.shape, -_STEP)
    steps[:, :3] = _STEP * (cores + sources["spread"])[:, ::2].sum(axis=1, keepdims=True)
    varied = profiles + np.vstack([np.zeros(4), np.eye(4)])[:, np.newaxis] * steps
    # The Gaussians match the PSF only roughly, so they give only the broadening of its ellipse.
    added = _half_maximum(mixtures, cores, varied) - _half_maximum(mixtures, cores, 0 * profiles)
    values = axes(psfs + added)
    changes = values[1:] - values[0]
    changes[..., 2] = (changes[..., 2] + np.pi / 2) % np.pi - np.pi / 2
    slopes = changes / (steps.T * sources["height"])[..., np.newaxis]
    variances = np.einsum("pna,npq,qna->na", slopes, covariances, slopes)
    errors = np.sqrt(np.maximum(variances, 0))
    # A round source's angle is uniform over π, which bounds the error.
    errors[:, 2] = np.minimum(errors[:, 2], np.pi / math.sqrt(12))
    return values[0], errors


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses of symmetric matrices, and their determinants."""
    determinants = np.maximum(matrices[..., 0] * matrices[..., 2] - matrices[..., 1] ** 2, 1e-12)
    return matrices[..., ::-1] * [1, -1, 1] / determinants[..., np.newaxis], determinants


def _half_maximum(mixtures: Mixtures, cores: Array, profiles: Array) -> Array:
    """Return the ellipses of profiles (yy, xy, xx, cusp) convolved with the PSF's Gaussians."""
    cusps = np.arange(len(mixtures.profiles))
    shares = np.stack([np.interp(profiles[..., 3], cusps, s) for s in mixtures.profiles.T], -1)
    widths, fluxes = mixtures.psf_widths, mixtures.psf_fluxes[0] / mixtures.psf_fluxes[0].sum()
    if np.sum(fluxes / widths**2) <= 0:
        # A ring-shaped PSF has no central peak, and is treated as one Gaussian.
        widths = fluxes = np.ones(1)
    inverses, determinants = _inverse(
        cores[:, None, None] * widths[:, None]
        + profiles[..., None, None, :3] * mixtures.widths[:, None, None]
    )
    flat = (*profiles.shape[:-1], -1)
    heights = (shares[..., None] * fluxes / np.sqrt(determinants)).reshape(*flat, 1)
    # Offsets are taken in units of the Gaussian with the same half-light ellipse.
    yy, xy, xx = np.moveaxis(cores + profiles[..., :3], -1, 0)
    down = np.sqrt(yy)[..., None] * np.sin(_ANGLES)
    across = (xy / yy)[..., None] * down + np.sqrt(xx - xy**2 / yy)[..., None] * np.cos(_ANGLES)
    forms = np.stack([down**2, 2 * down * across, across**2], axis=-2)
    rates = inverses.reshape(*flat, 3) @ forms / 2
    # ln(light) is convex in the squared radius, so Newton's steps from the centre never overshoot.
    squares, half, rates = np.zeros(down.shape), heights.sum(axis=-2) / 2, np.maximum(rates, 0)
    for _ in range(_MAX_STEPS):
        terms = heights * np.exp(np.maximum(rates * -squares[..., None, :], -60))
        light = np.maximum(np.einsum("...ga->...a", terms), 1e-3 * half)
        falls = np.maximum(
            np.einsum("...ga,...ga->...a", terms, rates) / light, 0.1 / (1 + squares)
        )
        steps = np.maximum(np.log(light / half) / falls, -squares / 2)
        squares += steps
        if np.all(np.abs(steps) < 1e-5 * squares):
            break
    fitted = np.linalg.solve(
        forms @ np.swapaxes(forms, -1, -2), forms @ (0.25 / squares[..., None])
    )
    return _inverse(fitted[..., 0])[0]
