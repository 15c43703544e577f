"""Blocks from all over an image, and the spectrum and the scatter of their pixels."""

import math

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.calibration import Calibration, calibrate
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.pixels import read_pixels
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.data.tiles import Region, Tile, tile_grid
from saf_photutils.engine.noise.gaps import fill_gaps, fitted_planes
from saf_photutils.spectra import MeasuredSpectrum
from saf_photutils.spectra.measured import white_spectrum
from saf_photutils.spectra.periodogram import WINDOW_GROWTH, Sample, measure_spectrum, window_sides

# The pixels that the spectrum is measured on. Fewer miss weak stripes; more gain nothing, since
# the noise itself is measured on the whole image.
SAMPLED_PIXELS = 400_000

# An image of up to this many pixels is sampled whole, and its search starts from those sources.
_WHOLE_PIXELS = 1_400_000

# By dimension, a block's least side in units of the smallest and of the largest periodogram window.
_BLOCK_IN_WINDOWS = {1: (256, 4), 2: (5, 2), 3: (3, 2)}

# A zone with fewer usable pixels takes the whole image's spectrum, since its own would be rough.
_LEAST_OWN_PIXELS = 64**2

# The blocks' margin in pixels when only a spectrum is wanted, and there is no template.
_PLAIN_MARGIN = 8

Block = tuple[Tile, Frame]


def sample_blocks(
    frame: Frame, margin: int, sides: list[int], scheduler: Scheduler, region: Region | None = None
) -> list[Block]:
    """Return blocks from all over the image that hold enough usable pixels, if it has any.

    Given a ``region``, they come from that alone, unless it has only a few such pixels.
    """
    shape = frame.shape if region is None else tuple(s.stop - s.start for s in region)
    in_smallest, in_largest = _BLOCK_IN_WINDOWS[len(shape)]
    side = max(in_smallest * sides[0], in_largest * sides[-1])
    if math.prod(shape) <= max(_WHOLE_PIXELS, 2 * side ** len(shape)):
        side = max(shape)
    tiles = tile_grid(frame.shape, margin, margin, side, region=region)
    # A golden-ratio walk spreads any number of blocks evenly.
    tiles = [tiles[i] for i in np.argsort((np.arange(1, len(tiles) + 1) * 0.6180339887) % 1)]
    size = math.prod(s.stop - s.start for s in tiles[0].core)
    batch = max(1, round(SAMPLED_PIXELS / size))
    kept: list[tuple[int, Block]] = []
    start, count = 0, batch
    while start < len(tiles) and sum(n for n, _ in kept) < 0.7 * batch * size:
        chosen = tiles[start : start + count]
        for tile, (usable, cut) in zip(
            chosen, scheduler.map(_inspect, chosen, frame, None), strict=True
        ):
            if cut is not None:
                kept.append((usable, (tile, cut)))
        kept = sorted(kept, key=lambda item: -item[0])[: 2 * batch]
        start, count = start + count, min(2 * count, 8 * batch)
    if region is not None and kept and sum(n for n, _ in kept) < _LEAST_OWN_PIXELS:
        return sample_blocks(frame, margin, sides, scheduler)
    return [block for usable, block in kept if usable >= kept[0][0] / 20]


def _inspect(_: Tile, frame: Frame, __: None) -> tuple[int, Frame | None]:
    """Return how many of a block's pixels are informative, and the block if any holds data."""
    bands = [read_pixels(band, masks_constants=False) for band in frame.bands]
    usable = [pixels.usable(pixels.raw) for pixels in bands]
    if not any(values.size for values in usable):
        return 0, None
    # Blank regions are passed over, but sparse counts are not.
    varied = min(np.count_nonzero(values[1:] != values[:-1]) for values in usable)
    return min(100 * int(varied), *(values.size for values in usable)), frame


def _sample(patch: Patch) -> Sample:
    region = (slice(None), *patch.trusted)
    missing = patch.missing[region] if patch.has_holes and patch.missing is not None else None
    variance = patch.filtered_variance()
    return Sample(patch.residual[region], missing, None if variance is None else variance[region])


def _white(patches: list[Patch]) -> MeasuredSpectrum:
    """Return white noise at the level of the errors, or else of the pixels' scatter."""
    calibration = patches[0].calibration
    levels = calibration.noise.copy()
    for band, pixels in enumerate(patches[0].bands):
        if pixels.error is not None:
            levels[band] = calibration.errors[band]
        elif calibration.is_noisy and not calibration.looks_like_counts:
            scatter = np.concatenate([_scatter(_sample(patch), band) for patch in patches])
            if scatter.size > 1 and scatter.any():
                typical = np.median(scatter) / 0.6745 or scatter.mean()
                # The median of a few pixels is too rough, so it only sets where to clip.
                clipped = np.minimum(scatter, 3 * typical)
                levels[band] = calibration.units[band] * math.sqrt(
                    clipped @ clipped / max(scatter.size - 4, 1)
                )
    return white_spectrum(levels**2)


def _scatter(sample: Sample, band: int) -> Array:
    values = sample.values[[band]]
    missing = np.zeros(values.shape, bool) if sample.missing is None else sample.missing[[band]]
    flat = (values - fitted_planes(values[None], missing[None])[0])[~missing].astype(float)
    return np.abs(flat - np.median(flat)) if flat.size else flat


def measured_spectrum(
    patches: list[Patch], sides: list[int], *, overlap: bool = True
) -> tuple[MeasuredSpectrum, str]:
    """Return the residuals' spectrum and its origin, which is "white" if none can be measured."""
    calibration = patches[0].calibration
    if calibration.is_noisy:
        spectrum = measure_spectrum(
            [_sample(p) for p in patches], calibration.units, sides, overlap=overlap
        )
        if spectrum is not None:
            return spectrum, "estimated"
    return _white(patches), "white"


def open_blocks(
    blocks: list[Block],
    calibration: Calibration,
    margin: int,
    scheduler: Scheduler,
    *,
    fills: bool = True,
) -> list[Patch]:
    """Return the blocks as patches, with their gaps filled smoothly if asked."""

    def open_block(block: Block) -> Patch:
        patch = Patch(*block, calibration, margin)
        if fills and patch.has_holes:
            fill_gaps(patch)
        return patch

    return scheduler.each(open_block, blocks)


def estimate(frame: Frame, scheduler: Scheduler) -> MeasuredSpectrum | None:
    """Return an image's spectrum, sources included, or `None` if it has no usable pixel."""
    # With no template to set them, two window sizes cover the wavenumbers that most sources need.
    sides = window_sides(len(frame.shape), 0)
    sides.append(WINDOW_GROWTH * sides[0])
    blocks = sample_blocks(frame, _PLAIN_MARGIN, sides, scheduler)
    if not blocks:
        return None
    calibration = calibrate([cut for _, cut in blocks], is_counts=False)
    return measured_spectrum(open_blocks(blocks, calibration, _PLAIN_MARGIN, scheduler), sides)[0]


def sampled_deviation(patches: list[Patch]) -> float:
    """Return the first band's standard deviation over all the samples."""
    counts, means, variances = np.zeros((3, len(patches)))
    for i, patch in enumerate(patches):
        sample = _sample(patch)
        values = (
            sample.values[0] if sample.missing is None else sample.values[0][~sample.missing[0]]
        )
        if values.size:
            counts[i], means[i], variances[i] = (
                values.size,
                values.mean() + patch.offsets[0],
                values.var(dtype=float),
            )
    if not counts.any():
        return math.nan
    spread = variances + np.square(means - np.average(means, weights=counts))
    return float(math.sqrt(np.average(spread, weights=counts)) * patches[0].calibration.units[0])
