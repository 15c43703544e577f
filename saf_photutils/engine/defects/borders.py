"""Clean the borders of the data: overscan strips, fading or glowing rims, and blank counts.

The functions that take a ``view`` handle the border before its first column, and are given flipped
and transposed views for the others.
"""

import math

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, in_parts, nan_median, scatter
from saf_photutils.engine.data.pixels import CONSTANT_SIDE, Pixels
from saf_photutils.engine.defects.edges import MIN_RUN, SIDE
from saf_photutils.engine.defects.ledger import STEP, Artifact, rectangle
from saf_photutils.engine.defects.robust import (
    CONFIRMATION_SNR,
    DETECTION_SNR,
    pixels_of,
    sampled,
    values_at,
)

# An overscan strip is at most this many pixels wide. More masks an amplifier that happens to show
# no source; less leaves wide strips, whose low noise misleads the noise model.
WIDEST_OVERSCAN = 128

# Its noise is below this fraction of the noise beside it. Higher masks empty sky; lower leaves the
# overscan of short exposures, which is then treated as a step.
_QUIET_SHARE = 0.8


def clean_border(view: Array, edges: dict[int, float], noise: float) -> Artifact | None:
    """Mask an overscan strip, and subtract a sky that fades or glows beside the border.

    ``edges`` holds the S/N of the jump at each edge that may end an overscan strip.
    """
    strip, snr = 0, 0.0
    for x in sorted(edges, key=lambda x: -abs(edges[x])):
        if _is_overscan(view[:, : x + 1], view[:, x + 1 : x + 1 + 2 * SIDE]):
            view[:, : x + 1], strip, snr = np.nan, x + 1, edges[x]
            break
    rim, rim_snr = _flatten_rim(view[:, strip:], noise)
    pixels = rectangle(range(len(view)), range(strip + rim))
    return Artifact(STEP, pixels, snr or rim_snr) if len(pixels) else None


def _is_overscan(strip: Array, beside: Array) -> bool:
    """Return whether a strip is quieter than the columns ``beside`` it, and holds no source."""
    own, usual = (scatter(np.diff(part, axis=0).ravel()) / 2**0.5 for part in (strip, beside))
    if not own < _QUIET_SHARE * usual:
        return False
    flat = np.nan_to_num(strip - nan_median(strip.T))
    flat -= ndimage.median_filter(np.median(flat, axis=1), MIN_RUN | 1)[:, np.newaxis]
    # The minimum filter removes cosmic rays, which are thinner than sources.
    return bool(ndimage.minimum_filter(flat, 2)[SIDE:-SIDE].max() < DETECTION_SNR * usual)


def _flatten_rim(view: Array, noise: float) -> tuple[int, float]:
    """Subtract a rim that is alike all along the border. Return its width and S/N, or zeros.

    Columns that are far off become NaN, since the offset of those varies too much.
    """
    if view.shape[1] < 4 * SIDE or len(view) < 4 * MIN_RUN:
        return 0, 0.0
    count = max(4, len(view) // (4 * MIN_RUN))
    levels = in_parts(view[:, : 4 * SIDE].T, count)
    # A gradient or a cloud is not sharply curved in the same way all along the border.
    bends = np.diff(levels, 2, axis=0)
    usual = nan_median(bends[:SIDE])[:, np.newaxis]
    error = np.fmax(noise * math.sqrt(3 * math.pi / len(view)), scatter(bends.ravel()) / count**0.5)
    is_even = np.mean(bends[:SIDE] * usual > usual**2 / 3, axis=1) > 3 / 4
    if not np.any(is_even & (np.abs(usual[:, 0]) > DETECTION_SNR * error)):
        return 0, 0.0
    # Extrapolate the sky from the inner half of these columns.
    inner, outer = (nan_median(levels[i * SIDE : (i + 1) * SIDE].T) for i in (2, 3))
    distances = (np.arange(2 * SIDE)[:, np.newaxis] + 1 / 2) / SIDE - 5 / 2
    levels = np.nan_to_num(levels[: 2 * SIDE] - inner - distances * nan_median(outer - inner))
    typical = np.median(levels, axis=1)
    peak = int(np.abs(typical[: SIDE + 2]).argmax())
    width = peak + int(np.append(np.abs(typical[peak:]) > error, False).argmin())
    middles, rows = (np.arange(count) + 1 / 2) * len(view) / count, np.arange(len(view))
    for column in range(width):
        is_far = abs(typical[column]) > DETECTION_SNR * noise
        view[:, column] -= np.nan if is_far else np.interp(rows, middles, levels[column])
    return width, float(typical[peak] / error)


def leftover_fill(pixels: Pixels, noise: float) -> Array:
    """Return the pixels that continue a masked region of constant value into narrow wedges.

    There are none if that value is near the sky's, given the ``noise`` in the data's unit.
    """
    raw, missing, none = pixels.raw, pixels.missing, np.empty((0, 2), np.intp)
    if missing is None:
        return none
    fill = nan_median(sampled(np.where(missing, raw, np.nan)))
    is_fill = raw == fill
    if not (abs(fill - pixels.typical(raw)) > DETECTION_SNR * noise and (is_fill & ~missing).any()):
        return none
    labels, count = ndimage.label(is_fill, np.ones((3, 3)))
    is_masked = np.bincount(labels[is_fill & missing], minlength=count + 1) > CONSTANT_SIDE[2]
    left = pixels_of(is_fill & ~missing)
    return np.asarray(left[is_masked[labels[tuple(left.T)]]])


def hide_dark_rims(image: Array, noise: float) -> Artifact | None:
    """Set to NaN the pixels along wide gaps that are far darker than the sky further in.

    Registration leaves them where it interpolates between the sky and a fill value.
    """
    is_gap, found, scores = np.isnan(image), list[Array](), []
    for step in np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)]):
        # In a corner, only a diagonal leaves the rim.
        if step.all() and not any(map(len, found)):
            break
        starts = pixels_of(np.roll(is_gap, step, (0, 1)) & ~is_gap)
        behind = starts[:, np.newaxis] - step * np.arange(1, SIDE // 2 + 1)[:, np.newaxis]
        is_wide = (values_at(is_gap, behind) == 1).all(axis=1)
        pixels = starts[is_wide, np.newaxis] + step * np.arange(3 * SIDE)[:, np.newaxis]
        rim, sky = np.split(values_at(image, pixels), [3 * SIDE // 2], axis=1)
        # Stars only add light, so the sky further in is measured by its lowest pixel.
        spread = np.fmax(scatter((sky - nan_median(sky)[:, np.newaxis]).ravel()), noise)
        snr = (rim - np.fmin.reduce(sky, axis=1, keepdims=True)) / spread - 3 / 2
        # A wide source further in makes any sky look dark, but never darker than the tile's median.
        is_dark = (snr < -DETECTION_SNR) & (rim < -CONFIRMATION_SNR * noise)
        # Mask from the gap to the last dark pixel, and the interpolation's overshoot after that.
        is_bad = np.logical_or.accumulate(is_dark[:, ::-1], axis=1)[:, ::-1]
        is_bad[:, 1:] |= is_bad[:, :-1] & (np.abs(snr[:, 1:]) > CONFIRMATION_SNR)
        is_bad &= np.isfinite(rim) & is_dark[:, :3].any(axis=1, keepdims=True)
        found.append(pixels[:, : rim.shape[1]][is_bad])
        scores.append(snr[is_bad])
    pixels = np.unique(np.concatenate(found), axis=0)
    image[tuple(pixels.T)] = np.nan
    snr = -float(np.linalg.norm(np.concatenate(scores)))
    return Artifact(STEP, pixels, snr) if len(pixels) else None


def blank_counts(counts: Array, missing: Array | None) -> list[Artifact]:
    """Return the regions of zero counts that touch the border and are too large for chance."""
    is_usable = np.ones(counts.shape, bool) if missing is None else ~missing
    is_lit, is_zero = is_usable & (counts > 0), is_usable & (counts <= 0)
    if not (is_lit.any() and is_zero.any()):
        return []
    # The counts per pixel are -ln(1 - f), where f is the local fraction of non-zero pixels. Its
    # median is taken over the non-zero pixels, so that blank regions do not lower it.
    shares = ndimage.uniform_filter(is_lit.astype(np.float32), 4 * SIDE + 1)[is_lit]
    rate = -math.log(max(1 - float(np.median(shares)), math.exp(-CONFIRMATION_SNR)))
    # No count in this many pixels is as improbable as a detection.
    area = DETECTION_SNR**2 / 2 / rate
    side, blank = math.ceil(area ** (1 / counts.ndim)) | 1, np.zeros(counts.shape, bool)
    for sizes in [side, *(np.eye(counts.ndim, dtype=int) * 2 * math.ceil(area) + 1)]:
        if np.all(np.less_equal(sizes, counts.shape)):
            blank |= ~ndimage.minimum_filter(ndimage.maximum_filter(is_lit, sizes), sizes)
    labels, count = ndimage.label(blank & is_zero)
    # Require over half of the usual count rate just outside a region, which a fading sky lacks.
    is_rim = ~ndimage.maximum_filter(blank, 3)
    rims = ndimage.maximum_filter(labels, 2 * side + 1)[is_rim]
    lit, total = (np.bincount(rims, weights, count + 1) for weights in (is_lit[is_rim], None))
    on_border = np.concatenate([labels.take([0, -1], i).ravel() for i in range(counts.ndim)])
    found = []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        if lit[number] > -math.expm1(-rate) * total[number] * 0.6 and number in on_border:
            pixels = np.argwhere(labels[box] == number) + [part.start for part in box]
            found.append(Artifact(STEP, pixels, -math.sqrt(2 * rate * len(pixels))))
    return found
