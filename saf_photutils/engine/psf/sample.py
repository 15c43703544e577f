"""Collect candidate stars, reading only as much of an image as it takes, and cut them out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, lattice, nan_median
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.psf.blocks import Blocks, cut_out, read_blocks
from saf_photutils.engine.psf.candidates import linearity, measure_candidates, significance
from saf_photutils.engine.psf.field import defect_factors
from saf_photutils.engine.psf.model import Model, rounding_matrices
from saf_photutils.engine.psf.peaks import (
    FAIR_SNR,
    N_PEAKS,
    Transform,
    find_peaks,
    mask_sharp_pixels,
    spaced,
)
from saf_photutils.engine.psf.stars import CENTER, HEIGHT, SHAPE, SKY, Stars

#: The pixels that are read at a time. Fewer miss how the PSF varies, and make more images depend on
#: a grid of blocks; more cost time where stars are plentiful.
BATCH_PIXELS = 1_500_000

#: The stars that give the PSF's profile. Fewer make it noisy; more are faint, and only cost time.
N_STARS = 36

# The probability that pure noise is given a PSF. Lower leaves more faint images without one.
_FALSE_ALARM = 0.01

# A peak beyond one of these distances in FWHM is a neighbour if it has the matching share of the
# star's strength. Nearer or fainter ones may be the star's own rings and spikes.
_NEIGHBOR_SHARES = {1.7: 0.06, 3.5: 0.02}


@dataclass(frozen=True)
class Sample:
    """Blocks of an image with their sources made positive, and what was found in them."""

    blocks: Blocks
    peaks: Array
    candidates: Array
    #: Each candidate's weight as evidence of the PSF, from 0 to 1.
    weights: Array
    sign: int

    @cached_property
    def positions(self) -> Array:
        """The candidates' (y, x) in the image."""
        places, centers = self.candidates["place"], self.candidates["center"]
        return np.asarray(self.blocks.starts[places[:, 0]] + places[:, 1:] + centers)

    def take(self, rows: Array) -> "Sample":
        """Return the sample with only some of its candidates."""
        return replace(self, candidates=self.candidates[rows], weights=self.weights[rows])

    def stars(self, shapes: Array, reaches: Array, model: Model) -> Stars:
        """Return the candidates with these shapes, cut out to ``reaches`` pixels.

        The wings of their neighbours are subtracted with ``model``, and the cores are masked.
        """
        width = math.exp(np.median(shapes[:, 0]))
        offsets, zones, cutouts = self._cells(max(12, 1.5 * width), reaches.max())
        radii = np.hypot(*offsets.T) / reaches[:, np.newaxis]
        cutouts[radii > 1] = np.nan
        self._remove_neighbors(shapes, offsets, cutouts, model)
        parameters = np.zeros((len(shapes), SHAPE.stop))
        parameters[:, HEIGHT], parameters[:, SHAPE] = self.candidates["height"], shapes
        parameters[:, CENTER] = self.candidates["center"]
        parameters[:, SKY] = np.nan_to_num(nan_median(np.where(radii > 0.6, cutouts, np.nan)))
        stars = Stars.of(parameters, offsets, cutouts, zones)
        return replace(stars, is_counts=self.blocks.is_counts)

    def _cells(self, inner: float, reach: float) -> tuple[Array, Array, Array]:
        """Return the cells' offsets and zones, and their (candidate, cell) values.

        Zone 0 has single pixels out to ``inner``. Zones 1 and 2 have cells 3 and 9 pixels wide,
        each the median of nine, since faint stars would raise a mean above the pixels' sky.
        """
        places, offsets, values = self.candidates["place"], [], []
        for side, first, last in ((1, -1, inner), (3, inner, 3 * inner), (9, 3 * inner, reach)):
            count = int(min(last, reach) / side)
            own = lattice(range(-count, count + 1), 2) * side
            offsets.append(own[(np.hypot(*own.T) > first) & (np.hypot(*own.T) <= last)])
            members = lattice(range(-1, 2) if side > 1 else range(1), 2) * (side // 3)
            pixels = (offsets[-1][:, np.newaxis] + members).reshape(-1, 2)
            cut = cut_out(self.blocks.values, places, pixels).reshape(len(places), -1, len(members))
            values.append(cut.mean(2) if side == 1 or self.blocks.is_counts else nan_median(cut))
        return np.vstack(offsets), np.repeat(range(3), list(map(len, offsets))), np.hstack(values)

    def _remove_neighbors(self, shapes: Array, cells: Array, cutouts: Array, model: Model) -> None:
        """Do what robust weights cannot: remove bright wings, and neighbours on a regular grid."""
        stars, reach = self.candidates, np.abs(cells).max() + 3 * math.exp(shapes[:, 0].max())
        tree, ranks = KDTree(spaced(self.peaks)), np.arange(1, N_STARS + 1)
        nearest = tree.query(spaced(stars), ranks, distance_upper_bound=reach)[1]
        near = np.append(self.peaks, np.zeros(1, self.peaks.dtype))[nearest]
        matrices = rounding_matrices(shapes)
        apart = (near["place"] - stars["place"][:, np.newaxis])[..., 1:] @ matrices
        distances = np.linalg.norm(apart, axis=2)
        shares = near["strength"] / np.maximum(near["strength"][:, :1], 1e-30)
        least = np.array([np.inf, *_NEIGHBOR_SHARES.values()])
        shares *= shares > least[np.searchsorted(list(_NEIGHBOR_SHARES), distances)]
        # Of the nearest peaks, only the strongest third are worth the time.
        rows, columns = np.nonzero(shares > np.sort(shares)[:, [-N_STARS // 3]])
        if len(rows) == 0:
            return
        u = (matrices @ cells.T).astype("f4").take(rows, 0)
        u -= apart[rows, columns, :, np.newaxis].astype("f4")
        radii = np.sqrt(u[:, 0] ** 2 + u[:, 1] ** 2)
        heights = shares[rows, columns] * stars["height"][rows]
        # A neighbour's height and place are rough, so it is masked out to where a Gaussian falls to
        # the noise, but only about half-way to the star.
        cores = np.minimum(np.sqrt(np.log2(2 + heights) / 4) + 0.3, 0.55 * distances[rows, columns])
        table = model.profile(np.arange(2000) / 50).astype("f4")
        wings = table.take((50 * radii + 0.5).astype("i4"), mode="clip")
        wings *= heights[:, np.newaxis].astype("f4")
        wings[radii < cores[:, np.newaxis].astype("f4")] = np.nan
        owners, firsts = np.unique(rows, return_index=True)
        cutouts[owners] -= np.add.reduceat(wings, firsts)


def take_sample(
    frame: Frame,
    signs: tuple[int, ...],
    scheduler: Scheduler,
    *,
    is_counts: bool,
    batch: int = BATCH_PIXELS,
    n_batches: float = math.inf,
) -> Sample | None:
    """Return one band's candidates, or `None` if none is stronger than noise could make it.

    Of several ``signs``, that with the greater Σ (S/N)² is taken. Up to ``n_batches`` of ``batch``
    pixels are read, and the more have been read, the fewer stars are enough.
    """
    sample, n_pixels = None, 0
    for number, blocks in enumerate(read_blocks(frame, scheduler, batch, is_counts=is_counts), 1):
        options = [_sample_of(blocks, sign) for sign in ((sample.sign,) if sample else signs)]
        own = max(options, key=lambda each: (np.square(each.peaks["snr"]).sum(), each.sign))
        n_pixels += blocks.values.size
        # About N · z · exp(-z² / 2) / 25 peaks of noise pass z in N pixels.
        chance = math.sqrt(2 * math.log(max(n_pixels / 4, 1) / _FALSE_ALARM))
        is_sound = own.candidates["weight"] > significance(chance) / 2
        if np.any(own.candidates["snr"][is_sound] > chance):
            sample = _joined(sample, own) if sample else own
        n_fair = np.count_nonzero(sample.candidates["snr"] > FAIR_SNR) if sample else 0
        if n_fair * number**2 >= N_STARS or number >= n_batches:
            break
    return sample


def _sample_of(blocks: Blocks, sign: int) -> Sample:
    values = sign * blocks.values
    blocks = replace(blocks, values=values, is_counts=blocks.is_counts and sign > 0)
    sharp_heights = None if blocks.is_counts else mask_sharp_pixels(values)
    transform = Transform.of(values)
    peaks = find_peaks(transform, is_counts=blocks.is_counts)
    candidates = measure_candidates(transform, peaks[:N_PEAKS])
    preference = np.ones(len(candidates))
    if sharp_heights is not None:
        reality, preference = defect_factors(candidates, sharp_heights)
        candidates["weight"] *= reality
        preference *= linearity(values, candidates)
    weights = candidates["weight"] * preference
    return Sample(blocks, peaks, candidates, weights, sign).take(weights > 0)


def _joined(first: Sample, second: Sample) -> Sample:
    for records in (second.peaks, second.candidates):
        records["place"][:, 0] += len(first.blocks.values)
    values = np.concatenate([first.blocks.values, second.blocks.values])
    starts = np.concatenate([first.blocks.starts, second.blocks.starts])
    return Sample(
        replace(first.blocks, values=values, starts=starts),
        np.append(first.peaks, second.peaks),
        np.append(first.candidates, second.candidates),
        np.append(first.weights, second.weights),
        first.sign,
    )
