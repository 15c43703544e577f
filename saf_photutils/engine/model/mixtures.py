"""The PSF and Sérsic profiles as sums of Gaussians, whose convolution has a closed form."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special

from saf_photutils._arrays import Array, lattice, resized
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.templates import render

#: The Sérsic indices that are tabulated after the Gaussian. Profiles between them are blends.
#: They go beyond an elliptical galaxy's 4, since a bound there would bias its flux.
SERSIC_INDICES = (1, 2, 4, 6)

#: The variances of a profile's Gaussians, over that of one with the same half-light radius. At a
#: wider step than 1.7 in width, an exponential profile has ripples of over 1%.
WIDTHS = 1.7 ** (2.0 * np.arange(-4, 5))

# A Gaussian with less than this share of a profile's flux is not worth its time.
_LEAST_SHARE = 0.005

# The variances of a PSF's Gaussians, over that of its core. More of them only cost time, since the
# compiled code adds back the detail that they miss.
_PSF_WIDTHS = np.square([0.62, 1.0, 1.8, 3.8])

# One Gaussian serves for a PSF that it matches to this share of the peak.
_EXACT = 1e-3


@dataclass(frozen=True)
class Mixtures:
    """The Gaussians of the profiles and of each band's PSF. Covariances are (yy, xy, xx)."""

    widths: Array
    #: Each profile's shares of the flux, at `widths`.
    profiles: Array
    #: The covariance of each band's PSF core.
    cores: Array
    #: The factors on a core that make a PSF's Gaussians, and their fluxes in each band.
    psf_widths: Array
    psf_fluxes: Array
    #: Whether those Gaussians match the PSF to within `_EXACT` of its peak.
    is_exact: bool


@cache
def profile_shares() -> Array:
    """Return the share of the flux at each of `WIDTHS`, for a Gaussian and each Sérsic index."""
    radii = np.geomspace(0.05, 8, 80)  # in half-light radii
    squares = 2 * math.log(2) * radii[:, np.newaxis] ** 2 / WIDTHS
    shares = [1.0 * (WIDTHS == 1)]
    for index in SERSIC_INDICES:
        depths = special.gammaincinv(2 * index, 0.5) * radii ** (1 / index)
        # ``flux`` and ``gaussians`` are both d(flux) / d ln(radius).
        flux = depths ** (2 * index) * np.exp(-depths) / (index * special.gamma(2 * index))
        weights = np.maximum(flux, 0.1) ** -0.5
        gaussians = squares * np.exp(-squares / 2)
        fitted = optimize.nnls(gaussians * weights[:, np.newaxis], flux * weights)[0]
        fitted[fitted < _LEAST_SHARE] = 0
        shares.append(fitted / fitted.sum())
    return np.array(shares)


def make_mixtures(bank: FilterBank) -> Mixtures:
    """Return the Gaussians for the template of a point search, in the engine's units."""
    shape = bank.shape.at_scale(bank.scales[0])
    template = render(shape, shape.n_phases)
    radius = min(template.radius, math.ceil(6 * shape.fwhm))
    # The source on a pixel's centre and on its corner samples a narrow PSF well enough.
    stamps = resized(template.phases[[len(template.phases) // 2, -1]], radius, 2)
    pixels = lattice(range(-radius, radius + 1), 2)
    y, x = np.concatenate([pixels, pixels - 0.5]).T
    moments = np.array([y * y, y * x, x * x])
    bands = np.moveaxis(stamps, 1, 0).reshape(stamps.shape[1], -1).astype(float)
    cores = np.array([_core(band, moments, shape.fwhm) for band in bands])
    totals = template.centred.sum(axis=(1, 2), dtype=float)
    for widths in (np.ones(1), _PSF_WIDTHS):
        each = zip(bands, cores, totals, strict=True)
        fluxes, misses = zip(*(_fluxes(*one, moments, widths) for one in each), strict=True)
        if is_exact := max(misses) < _EXACT:
            break
    weighted = np.array(fluxes) * bank.weights.reshape(-1, 1)
    return Mixtures(WIDTHS, profile_shares(), cores, widths, weighted, is_exact)


def _unit_gaussian(moments: Array, covariance: Array) -> Array:
    """Return a Gaussian of unit flux at the offsets whose (yy, xy, xx) are ``moments``."""
    yy, xy, xx = covariance.tolist()
    area = yy * xx - xy**2
    squares = np.einsum("m,mp->p", np.array([xx, -2 * xy, yy]) / (-2 * area), moments)
    return np.asarray(np.exp(np.maximum(squares, -60)) / (2 * math.pi * math.sqrt(area)))


def _core(values: Array, moments: Array, fwhm: float) -> Array:
    """Return the covariance of the Gaussian that fits a PSF best, by adaptive moments."""
    near = np.maximum(moments[0], moments[2]) < (2 * fwhm + 1) ** 2
    values, moments = np.maximum(values[near], 0), moments.compress(near, 1)
    covariance = np.array([1, 0, 1]) * (fwhm / 2.355) ** 2
    for _ in range(40):
        weights = values * _unit_gaussian(moments, covariance)
        yy, xy, xx = 2 * np.einsum("mp,p->m", moments, weights) / weights.sum()
        # The floor keeps a PSF of one pixel from shrinking to nothing.
        variances, axes = np.linalg.eigh([[yy, xy], [xy, xx]])
        covariance, former = (
            (axes * np.maximum(variances, 0.1) @ axes.T).take([0, 1, 3]),
            covariance,
        )
        if np.abs(covariance - former).max() < 1e-4 * variances[-1]:
            break
    return covariance


def _fluxes(
    values: Array, core: Array, total: float, moments: Array, widths: Array
) -> tuple[Array, float]:
    """Return the fluxes of a PSF's Gaussians, which sum to ``total``, and max|residual| / peak."""
    basis = np.array([_unit_gaussian(moments, width * core) for width in widths])
    normal = np.einsum("ap,bp->ab", basis, basis)
    firm = 1e4 * normal.max()
    fluxes = np.linalg.solve(normal + firm, np.einsum("ap,p->a", basis, values) + firm * total)
    return fluxes, float(np.abs(np.einsum("a,ap->p", fluxes, basis) - values).max() / values.max())
