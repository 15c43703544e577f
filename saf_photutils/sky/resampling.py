"""Resampling of HEALPix maps onto flat tiles, with a known and uniform smoothing.

Interpolation would smooth each source by an amount that depends on its sub-pixel position. Instead,
each HEALPix pixel is spread over the tile with a Gaussian kernel that is wide enough to hide the
grid. For Poisson data, each count goes at random to one of the four nearest tile pixels, with
bilinear probabilities, so the tile's pixels stay independent and Poisson.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine import spread_samples
from saf_photutils.sky.healpix import Grid, Pixels, SkyMap
from saf_photutils.sky.hot_pixels import bad_pixels
from saf_photutils.sky.inputs import SkyBand
from saf_photutils.sky.tiles import SkyTile
from saf_photutils.spectra import MeasuredSpectrum, Spectrum, TabulatedSpectrum
from saf_photutils.spectra.base import TABULATED_Q

# The minimum σ of the Gaussian kernel, in HEALPix pixels and in tile pixels. With less, the grid
# shows in a bright source, or noise is aliased. More only suppresses the finest scales.
_BLUR_IN_HEALPIX, _BLUR_IN_TILE = 0.68, 0.55

# Tile pixels across the narrowest FWHM, keyed by whether the data are counts; a tile pixel is never
# smaller than a HEALPix pixel. With fewer, the smoothing costs S/N; more only take longer.
_PIXELS_IN_FWHM = {False: 4.0, True: 6.0}

# A tile pixel is missing if less than this fraction of its kernel weight falls on valid data. With
# less, pixels at the edge of a gap are one-sided means; with more, one masked pixel makes a wide
# hole.
_LEAST_SHARE = 0.8

# No HEALPix pixel is centred on a pole, so a sum over the rings lacks a third of a pixel's weight
# there (by the Euler-Maclaurin formula). To restore it, each of the four pixels around the pole is
# added again at the pole with this weight.
_POLE_WEIGHT = 1 / 12

# This many HEALPix pixels are read at once. More take memory; fewer spend the time in Python.
_BATCH = 2**17

# Padding around a tile, in pixels: 3 for the reach of the Gaussian kernel, and 2 because
# `spread_samples` skips points that close to the edge.
_RIM = 3 + 2


@dataclass(frozen=True)
class Resampling:
    """The resampling of a HEALPix grid onto tiles, for sources at least ``fwhm`` radians wide."""

    grid: Grid
    fwhm: float
    is_counts: bool
    #: Whether the map holds means over its pixels, and not values at their centres.
    is_integrated: bool = False

    @property
    def pixel(self) -> float:
        """The side of a tile's pixel, in radians."""
        return max(self.grid.resolution, self.fwhm / _PIXELS_IN_FWHM[self.is_counts])

    @property
    def ratio(self) -> float:
        """The side of a HEALPix pixel divided by that of a tile pixel. It is at most 1."""
        return self.grid.resolution / self.pixel

    @property
    def blur(self) -> float:
        """The σ of the resampling kernel, in tile pixels. Bilinear weights have variance 1/6."""
        if self.is_counts:
            return 1 / math.sqrt(6)
        return max(_BLUR_IN_HEALPIX * self.ratio, _BLUR_IN_TILE)

    @property
    def whole_blur(self) -> float:
        """The total smoothing σ in tile pixels: `blur`, and the pixel window if `is_integrated`."""
        return math.hypot(self.blur, self.is_integrated * self.ratio / math.sqrt(12))

    def on_tile(self, spectrum: Spectrum) -> Spectrum:
        """Convert a power spectrum P from radians per HEALPix pixel to that of a resampled tile.

        The result is P(q * ratio) * ratio**2 * exp(-(q * blur)**2), with q in radians per tile
        pixel.
        """
        q = TABULATED_Q[1.5 * math.pi > TABULATED_Q]
        power = spectrum(q * self.ratio) * self.ratio**2 * np.exp(-np.square(q * self.blur))
        if spectrum.is_normalized and not isinstance(spectrum, MeasuredSpectrum):
            return TabulatedSpectrum(q, power)
        return MeasuredSpectrum(q, np.moveaxis(power.reshape(*[spectrum.n_bands] * 2, -1), -1, 0))

    def cells(self, tile: SkyTile) -> Array:
        """Return the indices of the HEALPix cells (`Grid.cells`) that overlap a padded tile."""
        cells = self.grid.cells
        return np.flatnonzero(tile.sees(cells.centres, cells.reach + _RIM * self.pixel))

    def images(
        self, tile: SkyTile, bands: tuple[SkyBand, ...], ceilings: list[float], *, rejects: bool
    ) -> tuple[list[dict[str, Any]], Array]:
        """Resample the bands onto a tile, and return their images and the bad HEALPix pixels.

        Each band's images are a dictionary with ``data`` and any of ``error``, ``background`` and
        ``exposure``. ``ceilings`` holds each band's saturation level, to which tile pixels that
        draw on saturated data are set. If ``rejects``, bad pixels are removed first, and are
        returned as rows of (y, x, S/N) in tile pixels.
        """
        sums = [
            _Counts(tile, band) if self.is_counts else _Means(tile, band, self, ceiling)
            for band, ceiling in zip(bands, ceilings, strict=True)
        ]
        marked = [np.empty((0, 3))]
        for pixels in self._batches(tile):
            samples = [_samples(band, pixels) for band in bands]
            if all(np.isnan(each["data"]).all() for each in samples):
                continue
            points = tile.to_pixels(self.grid.vectors(pixels.nested))
            for band, total, each in zip(bands, sums, samples, strict=True):
                if rejects:
                    rows, snr = self._mend(band, pixels, each["data"])
                    marked.append(np.column_stack([points[rows], snr]))
                total.add(points + _RIM, each)
                if isinstance(total, _Means) and not self.is_integrated:
                    for rows, pole in self.grid.around_poles(pixels.nested):
                        at = tile.to_pixels(pole).repeat(len(rows), axis=0) + _RIM
                        total.add(at, {name: each[name][rows] for name in each}, _POLE_WEIGHT)
        return [total.images() for total in sums], np.concatenate(marked)

    def _mend(self, band: SkyBand, pixels: Pixels, values: Array) -> tuple[Array, Array]:
        """Replace bad pixels in ``values`` in place, and return their indices and S/N.

        They become the median of their neighbours, or NaN for counts.
        """

        def read(others: Pixels) -> Array:
            return _samples(band, others)["data"]

        fwhm = self.fwhm / self.grid.resolution
        found = bad_pixels(self.grid, pixels, values, read, fwhm, is_counts=self.is_counts)
        values[found[0]] = np.nan if self.is_counts else found[2]
        return found[:2]

    def _batches(self, tile: SkyTile) -> Iterator[Pixels]:
        cells, count = self.cells(tile), max(_BATCH * self.grid.cells.size // self.grid.size, 1)
        for start in range(0, len(cells), count):
            yield Pixels(self.grid, self.grid.within(cells[start : start + count]))


def _samples(band: SkyBand, pixels: Pixels) -> dict[str, Array]:
    """Return a band's maps at ``pixels``, by name and without the mask.

    ``data`` is NaN where a pixel is masked, any map is NaN, or the error or exposure is not
    positive.
    """
    samples = {name: each.read(pixels) for name, each in vars(band).items() if each}
    is_missing = samples.pop("mask", 0) != 0
    for name, values in samples.items():
        is_missing = is_missing | (
            ~(values > 0) if name in ("error", "exposure") else np.isnan(values)
        )
    samples["data"][is_missing] = np.nan
    return samples


def _in_unit(values: Array, like: SkyMap | None) -> Any:
    return (
        values if like is None or like.unit is None else u.Quantity(values, like.unit, copy=False)
    )


class _Means:
    """Accumulates the Gaussian-weighted means of one band's maps on a tile."""

    def __init__(
        self, tile: SkyTile, band: SkyBand, resampling: Resampling, ceiling: float
    ) -> None:
        self._band, self._resampling, self._ceiling = band, resampling, ceiling
        self._names = [name for name, each in vars(band).items() if each and name != "mask"]
        side, count = tile.side + 2 * _RIM, 1 + len(self._names) + math.isfinite(ceiling)
        self._sums = np.zeros((side, side, count))

    def add(self, points: Array, samples: dict[str, Array], weight: float = 1.0) -> None:
        """Add the valid samples, which lie at (n, 2) ``points`` (y, x) of the padded tile."""
        planes = [samples[name] ** 2 if name == "error" else samples[name] for name in self._names]
        if math.isfinite(self._ceiling):
            planes.append(samples["data"] >= self._ceiling)
        values = np.column_stack([np.ones(len(points)), *planes])
        values[np.isnan(samples["data"])] = 0
        if weight != 1:
            values *= weight
        spread_samples(self._sums, points, values, self._resampling.blur)

    def images(self) -> dict[str, Any]:
        """Return the means, which are NaN in gaps."""
        weights, *sums = np.moveaxis(self._sums[_RIM:-_RIM, _RIM:-_RIM], -1, 0)
        weights = np.where(weights * self._resampling.ratio**2 > _LEAST_SHARE, weights, np.nan)
        means = {name: total / weights for name, total in zip(self._names, sums, strict=False)}
        if "error" in means:
            means["error"] = np.sqrt(means["error"])
        if math.isfinite(self._ceiling):
            means["data"][sums[-1] > (1 - _LEAST_SHARE) * weights] = self._ceiling
        return {name: _in_unit(mean, getattr(self._band, name)) for name, mean in means.items()}


class _Counts:
    """Accumulates one band's counts, exposure and background on a tile."""

    def __init__(self, tile: SkyTile, band: SkyBand) -> None:
        self._band, self._side = band, tile.side + 2 * _RIM
        self._random = np.random.default_rng(tile.number)
        names = ["data", "exposure", *["background"] * (band.background is not None)]
        self._sums = {name: np.zeros(self._side**2) for name in names}

    def add(self, points: Array, samples: dict[str, Array]) -> None:
        """Share each valid sample among the four nearest tile pixels, with bilinear weights.

        Counts are shared by a multinomial draw, and the exposure and background in proportion.
        """
        is_used = ~np.isnan(samples["data"]) & ((points > 0) & (points < self._side - 1)).all(
            axis=1
        )
        corners, counts = points[is_used].astype(int), samples["data"][is_used]
        if counts.min(initial=0) < 0 or np.any(np.abs(counts - np.rint(counts)) > 1e-3):
            raise ValueError(
                "statistic='poisson' needs counts, but maps holds values that are negative or not "
                "whole. Pass the counts themselves, with background= and exposure= apart"
            )
        down, along = (np.column_stack([1 - t, t]) for t in (points[is_used] - corners).T)
        weights = (down[:, :, np.newaxis] * along[:, np.newaxis]).reshape(-1, 4)
        targets = (corners[:, np.newaxis] + lattice((0, 1), 2)) @ [self._side, 1]
        rows = np.flatnonzero(counts > 0.5)
        dealt = self._random.multinomial(np.rint(counts[rows]).astype(int), weights[rows])
        np.add.at(self._sums["data"], targets[rows].ravel(), dealt.ravel().astype(float))
        for name in self._sums.keys() - {"data"}:
            values = samples[name][is_used, np.newaxis] if name in samples else 1.0
            np.add.at(self._sums[name], targets.ravel(), (weights * values).ravel())

    def images(self) -> dict[str, Any]:
        """Return the summed images, in which counts / exposure is a rate per HEALPix pixel."""
        inner = slice(_RIM, -_RIM)
        planes = {
            name: sums.reshape(self._side, -1)[inner, inner] for name, sums in self._sums.items()
        }
        planes["data"][planes["exposure"] == 0] = np.nan
        return {name: _in_unit(plane, getattr(self._band, name)) for name, plane in planes.items()}
