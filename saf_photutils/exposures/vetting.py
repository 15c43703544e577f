"""Tell the rows of a difference that are transients from those that its defects make."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine import KNOWN, SourceFlag
from saf_photutils.exposures.catalog import positions_of
from saf_photutils.exposures.matching import convolved, peak_filter
from saf_photutils.exposures.subtraction import Difference, Subtraction
from saf_photutils.exposures.weighing import are_too_sharp, weigh

# A row is judged against a ring between these radii in FWHM, in this many sectors. A spike, a trail
# or a galaxy's residual shows in two that are 90° or more apart, and a single neighbour does not.
_RING, _N_SECTORS = (1.5, 4.0), 16

# What a sector shows beyond the first many σ counts as a fluctuation of the second many. With more,
# the knots of spikes get rows; with less, supernovae in imperfectly subtracted galaxies do not.
_CHANCE, _FLUCTUATION = 2.5, 2.5

# A source is there in one exposure from this S/N, and so is the other half of a dipole.
_PRESENT_SNR = 3.0

# A pixel this many σ above its neighbours, in the other exposure, is hot. It explains a row up to
# the second S/N, beyond which it would have been masked.
_HOT_SNR, _BRIGHT_SNR = 4.0, 20.0

# What is wider than the PSF by this factor is a halo, a ghost or a galaxy of another colour.
_WIDEST = 1.5


def offsets_between(inner: float, outer: float) -> Array:
    """Return the (n, 2) offsets of the pixels between two radii."""
    offsets = lattice(range(-round(outer), round(outer) + 1), 2)
    return offsets[(np.hypot(*offsets.T) >= inner) & (np.hypot(*offsets.T) <= outer)]


def around(image: Array, positions: Array, inner: float = 0, outer: float = 0) -> Array:
    """Return an image's values between two radii from the pixel of each position."""
    pixels = np.rint(positions).astype(int)[:, np.newaxis] + offsets_between(inner, outer)
    return np.asarray(image[tuple(pixels.clip(0, np.subtract(image.shape, 1)).T)].T)


def without(table: Any, difference: Difference) -> Difference:
    """Return the difference with some rows' points taken out of its map of flux."""
    points, positions = np.zeros_like(difference.flux), positions_of(table)
    for corner in lattice((0, 1), 2):
        pixels = np.floor(positions).astype(int) + corner
        shares = np.prod(1 - np.abs(pixels - positions), axis=1) * np.asarray(table["flux"])
        np.add.at(points, tuple(pixels.clip(0, np.subtract(points.shape, 1)).T), shares)
    response = convolved(difference.psf, peak_filter(difference.psf, difference.fwhm))
    return replace(difference, flux=difference.flux - convolved(points, response))


def stand_out(table: Any, difference: Difference, cut: float) -> Array:
    """Return which rows pass the cut with their surroundings as noise, and are no dipole's lobe."""
    positions, flux, fwhm = positions_of(table), np.asarray(table["flux"]), difference.fwhm
    ring = _RING[0] * fwhm, _RING[1] * fwhm
    chance = _CHANCE * np.hypot(difference.noise, difference.mismatch)
    excess = around(difference.flux**2 - chance**2, positions, *ring)
    sectors = np.rint(np.arctan2(*offsets_between(*ring).T) / (2 * np.pi) * _N_SECTORS) % _N_SECTORS
    highest = np.array([excess[:, sectors == n].max(axis=1, initial=0) for n in range(_N_SECTORS)])
    turns = range(_N_SECTORS // 4, _N_SECTORS // 2 + 1)
    both = np.max([np.minimum(highest, np.roll(highest, n, axis=0)) for n in turns], axis=(0, 1))
    snr = np.asarray(table["snr"])
    is_strong = np.abs(flux) >= cut * np.hypot(flux / snr, np.sqrt(both) / _FLUCTUATION)
    lobes = -np.sign(flux)[:, np.newaxis] * around(difference.flux, positions, 0, ring[0])
    is_lobe = (lobes > -lobes.min(axis=1, keepdims=True) / 2) & (
        lobes > _PRESENT_SNR * around(difference.noise, positions, 0, ring[0])
    )
    return np.asarray(is_strong & ~is_lobe.any(axis=1))


def are_stars(table: Any, subtraction: Subtraction) -> Array:
    """Return which rows look like a star, in the difference and in the image that they are in."""
    difference, flags, positions = (
        subtraction.difference,
        np.asarray(table["flags"]),
        positions_of(table),
    )
    is_star = (flags & SourceFlag.EXTENDED == 0) | (table["major_fwhm"] < _WIDEST * difference.fwhm)
    data, exposures = np.nan_to_num(difference.data).astype(float), subtraction.exposures

    def matched(template: Array, reach: float) -> Array:
        filtered = convolved(data, template[::-1, ::-1] / np.linalg.norm(template))
        return np.asarray(
            (
                np.sign(np.asarray(table["flux"]))[:, None] * around(filtered, positions, 0, reach)
            ).max(axis=1)
        )

    as_star = matched(difference.psf, 1)
    for index, sign in enumerate((1, -1)):
        (cleaned, transform), (other, onto_other) = exposures[index], exposures[1 - index]
        known = np.zeros(len(table), KNOWN)
        known["position"] = places = transform(positions).clip(0, np.subtract(cleaned.shape, 1))
        cleaned.scene.subtract(known[:0])
        points = weigh(cleaned, known, is_modelled=False)
        is_defect = (points["snr"] < _PRESENT_SNR) | are_too_sharp(points)
        # On a steady star, a hot pixel is sharp only in the difference.
        is_defect |= matched(difference.kernels[index], 1.5) > as_star
        if cleaned.shape == other.shape:
            # One that is too faint for those tests is on the same pixel of the other exposure.
            residual = np.nan_to_num(other.scene.residual)
            is_hot = residual - ndimage.uniform_filter(residual, 3) > _HOT_SNR * other.noise
            is_hot = around(is_hot | other.scene.sharp, places, 0, 1).any(axis=1)
            has_moved = np.linalg.norm(onto_other(positions) - places, axis=1) > 2 * other.fwhm
            is_defect |= is_hot & has_moved & (np.abs(table["snr"]) < _BRIGHT_SNR)
        is_star &= ~is_defect | (sign * np.asarray(table["flux"]) < 0)
    return np.asarray(is_star | (flags & SourceFlag.SATURATED > 0))
