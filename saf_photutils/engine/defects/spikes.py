"""Subtract saturated stars' diffraction spikes, which reach far beyond the measured PSF.

Spikes are measured in rings around each star. A *top* is the `SOURCE` record of a saturated star,
whose ``plateau`` is the radius of its saturated pixels. A spike's *flanks* are the pixels at the
same radius to either side of it, which give the level of the star's halo.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from saf_photutils._arrays import Array, in_parts, nan_median
from saf_photutils.engine.data.patch import Patch

# A ring is at least this many FWHM and this many pixels wide, so that a median along a spike
# rejects a star on it. Its width is also at least this fraction of its inner radius.
_RING_FWHM, _RING_PIXELS, _RING_SHARE = 4.0, 10.0, 0.4

# Every star has spikes at the same angles, so only this many of the most saturated stars, the
# *guides*, are searched at all angles. The search ends when the second number of stars in a row
# have no spikes.
_N_GUIDES, _MOST_MISSES = 2, 4

# The inner rings may show only the halo, so at least this many are read.
_LEAST_RINGS = 3

# The flanks are this many FWHM or this many radians from the spike, whichever is farther.
_FLANK_FWHM, _FLANK_ANGLE = 2.0, 0.25

# A spike needs the first S/N on both sides of the star, and continues into the next ring with the
# second. Lower values take neighbours' wings for spikes; higher ones leave false sources at a
# spike's end.
_FIRST_SNR, _FURTHER_SNR = 3.0, 1.5

# A spike must also exceed its flanks by this fraction of their level. An elliptical halo does not.
_LEAST_CONTRAST = 0.2


@dataclass(frozen=True)
class _Ring:
    """The spikes in one ring: its radii in pixels, and their position angles in [0, π)."""

    radii: Array
    angles: Array
    #: The arc in pixels between two sampled angles, at the ring's outer edge.
    spacing: float
    #: The brightness of the spike's crest near each angle, on the fainter side of the star.
    peaks: Array
    #: The spike's brightness above the halo, as (side of the star, angle).
    light: Array

    def is_near(self, angles: Array, radius: float = math.inf) -> Array:
        """Return which ``angles`` are within 1.5 spacings of one of the ring's spikes.

        The arc is measured at ``radius``, or at the ring's outer edge if that is smaller.
        """
        turns = np.abs(np.sin(angles[:, np.newaxis] - self.angles))
        return np.asarray((turns * min(radius, self.radii[-1]) < 1.5 * self.spacing).any(axis=1))

    def at(self, offsets: Array, fwhm: float) -> tuple[Array, Array]:
        """Return the spikes' model, and the brightness of the highest crest within about a FWHM.

        ``offsets`` are from the star's centre, and have the shape (axis, pixel).
        """
        turned = (offsets[1] + 1j * offsets[0])[:, np.newaxis] * np.exp(-1j * self.angles)
        nearest, rows = np.abs(turned.imag).argmin(axis=1), np.arange(len(turned))
        own = turned[rows, nearest]
        light = self.light[(own.real < 0).astype(int), nearest]
        light *= np.abs(own.imag) < self.spacing
        peaks = np.max((np.abs(turned.imag) < fwhm + 0.5) * self.peaks, axis=1)
        # A spike falls as 1 / r².
        fall = (self.radii.mean() / np.abs(own)).clip(max=1.4) ** 2
        return light * fall, peaks * fall


def remove_spikes(patch: Patch, tops: Array, fwhm: float, noise: float) -> None:
    """Subtract saturated stars' spikes from the first band, and add to its excess variance."""
    image = patch.with_nan(0)
    across = np.arange(-fwhm, fwhm + 0.1, 0.5)[:, np.newaxis, np.newaxis]
    sides = np.array([0, np.pi]).reshape(2, 1, 1, 1)
    for centre, rings in _spiked_stars(image, tops, fwhm, noise):
        for ring in rings:
            radii = np.arange(ring.radii[0], ring.radii[-1] + 1, 0.5)
            angles = sides + ring.angles[:, np.newaxis] + across / radii
            pixels, is_inside = _pixels(image, centre, radii, angles)
            pixels = np.unique(pixels[is_inside])
            where = np.unravel_index(pixels[np.isfinite(image.take(pixels))], image.shape)
            light, peaks = ring.at(np.array(where) - centre[:, np.newaxis], fwhm)
            # Adjacent rings overlap, so subtract from the original image and not cumulatively.
            patch.residual[0][where] = image[where] - light
            # Excess variance (FWHM · crest)²: the model is rough, and the knots along a spike are
            # coherent over the area of a source.
            surplus = patch.surplus_of(0)
            surplus[where] = np.maximum(surplus[where], np.square(fwhm * peaks / noise))


def _spiked_stars(
    image: Array, tops: Array, fwhm: float, noise: float
) -> Iterator[tuple[Array, list[_Ring]]]:
    """Yield each star's centre and rings, most saturated first, until the stars show no spikes."""
    guides: list[_Ring] = []
    misses = 0
    for rank, top in enumerate(tops[np.argsort(-tops["radius"], kind="stable")]):
        rings = _spikes(image, top, fwhm, noise, None if rank < _N_GUIDES else guides)
        guides += rings[1:] * (rank < _N_GUIDES)
        misses = 0 if rings else misses + 1
        yield top["position"], rings
        if misses >= (_MOST_MISSES if guides else _N_GUIDES):
            return


def _spikes(
    image: Array, top: Array, fwhm: float, noise: float, guides: list[_Ring] | None
) -> list[_Ring]:
    """Return the rings in which a star has spikes, each of which must appear in an adjacent ring.

    If ``guides`` holds rings of other stars, only the angles of their spikes are tried.
    """
    rings: list[_Ring] = []
    centre, radius, spacing = top["position"], top["radius"], max(1, fwhm / 3)
    inner, angles, dips = radius + _FLANK_FWHM * fwhm, np.zeros(1), np.full((2, 1), np.inf)
    while len(rings) < _LEAST_RINGS or len(rings[-1].angles):
        outer = inner + max(_RING_FWHM * fwhm, _RING_PIXELS, _RING_SHARE * inner)
        radii, finer = np.arange(inner, outer), np.arange(0, np.pi, spacing / outer)
        if len(rings) >= _LEAST_RINGS:
            finer = finer[rings[-1].is_near(finer)]
        elif guides:
            finer = finer[np.any([guide.is_near(finer, outer) for guide in guides], axis=0)]
        dips, angles = dips[:, np.searchsorted(angles, finer).clip(max=len(angles) - 1)], finer
        own, beside = _samples(image, centre, radii, angles, fwhm)
        halo, light = nan_median(beside), nan_median(own - beside)
        # A spike fades outwards, so it is capped at the lowest level found at smaller radii
        # (``dips``). This keeps a neighbouring star from being taken for a spike.
        levels = in_parts(own, 3) + 1.5 * noise * math.sqrt(3 / len(radii))
        levels = np.fmin(np.fmin.accumulate(_widened(levels), axis=2), dips[..., np.newaxis])
        light, dips = np.minimum(light, levels[..., 1] - halo), levels[..., 2]
        # Diffraction is symmetric about the star.
        peaks = np.fmin(*_widened(light))
        error = 1.53 * noise / math.sqrt(len(radii))
        is_known = rings[-1].is_near(angles) if rings else False
        least = np.where(is_known, _FURTHER_SNR, _FIRST_SNR) * error
        is_lit = peaks > least + _LEAST_CONTRAST * np.fmin(*halo).clip(0)
        light = np.fmin(light, peaks).clip(0)
        rings.append(_Ring(radii, angles[is_lit], spacing, peaks[is_lit], light[:, is_lit]))
        inner = outer
    kept = []
    for number, ring in enumerate(rings):
        others = rings[max(number - 1, 0) : number] + rings[number + 1 : number + 2]
        if (goes_on := np.any([other.is_near(ring.angles) for other in others], axis=0)).any():
            radii = ring.radii if number else np.arange(radius + fwhm, ring.radii[-1] + 1)
            angles, peaks, light = ring.angles[goes_on], ring.peaks[goes_on], ring.light[:, goes_on]
            kept.append(_Ring(radii, angles, spacing, peaks, light))
    return kept


def _widened(values: Array) -> Array:
    """Return the maximum over each three adjacent angles, since the centre may be a pixel off."""
    return np.asarray(np.fmax.reduce([np.roll(values, shift, axis=1) for shift in (-1, 0, 1)]))


def _samples(
    image: Array, centre: Array, radii: Array, angles: Array, fwhm: float
) -> tuple[Array, Array]:
    """Return a ring's pixels and the mean of their flanks, as (side of the star, angle, radius)."""
    places = angles[:, np.newaxis] + np.array([0, np.pi])[:, np.newaxis, np.newaxis]
    offsets = np.maximum(_FLANK_FWHM * fwhm / radii, _FLANK_ANGLE)
    places = places + np.array([0, -1, 1]).reshape(3, 1, 1, 1) * offsets
    pixels, is_inside = _pixels(image, centre, radii, places)
    own, left, right = np.where(is_inside, image.take(pixels), np.nan)
    return own, (np.fmin(left, right) + np.fmax(left, right)) / 2


def _pixels(image: Array, centre: Array, radii: Array, angles: Array) -> tuple[Array, Array]:
    """Return the flat indices of the pixels at polar coordinates, and which are in the image."""
    y = np.rint(centre[0] + radii * np.sin(angles)).astype(int)
    x = np.rint(centre[1] + radii * np.cos(angles)).astype(int)
    is_inside = (y >= 0) & (y < image.shape[0]) & (x >= 0) & (x < image.shape[1])
    return (y * image.shape[1] + x) * is_inside, is_inside
