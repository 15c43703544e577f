"""Remove steps along rows and columns: amplifier offsets, overscan strips and blank borders.

An *edge* x is the boundary between columns x and x + 1. The helpers handle only such edges, and are
given the transposed image for those between rows.
"""

import math
from itertools import compress, pairwise

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, in_parts, nan_median, scatter
from saf_photutils.engine import tuning
from saf_photutils.engine.core import edge_scores
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.ledger import STEP, Ledger, in_quadrature

# Differences between adjacent pixels are clipped at this many times the noise, so that sources
# count for little. They are summed along an edge in *runs* of about this many pixels.
_CLIP, _RUN = 2.0, 96

# The most edges that are tested along each axis. More are a pattern, which the spectrum describes.
_MOST_EDGES = 24

# A step keeps its height over this many pixels on both sides. Anything narrower is a line.
_SIDE = 7

# The width in pixels of the image's border within which a fading or glowing sky is flattened.
_FADE = 32

# A strip on the image's border is overscan if it is at most this many pixels wide, its noise is
# below this fraction of the noise beside it, and no 2-by-2 block exceeds this S/N in every pixel.
_WIDEST_STRIP, _QUIET_SHARE, _STRIP_SOURCE_SNR = 128, 0.7, 4.0

# A region of zeros holds no data if this many counts were expected in it, which is -ln of the
# probability of getting none.
_BLANK_COUNTS = 20.0


def suspect_edges(patch: Patch, band: int, noise: float) -> list[list[int]]:
    """Return the columns, and then the rows, after which a band's level may jump.

    The result is an empty list if the patch is too small to test.
    """
    values = patch.residual[band][patch.inside]
    if min(values.shape) < 4 * _SIDE:
        return []
    n_down, n_across = map(_count_runs, values.shape)
    return list(map(_hints, edge_scores(values, n_down, n_across, _CLIP * noise)))


def _count_runs(size: int) -> int:
    return max(round(size / _RUN), 1)


def remove_steps(
    patch: Patch, band: int, noise: float, ledger: Ledger, hints: list[list[int]]
) -> None:
    """Subtract a band's steps, mask its overscan strips, and flatten the sky at the borders.

    ``hints`` holds the candidate edges from `suspect_edges`. ``noise`` is a pixel's standard
    deviation.
    """
    if not any(hints):
        return
    values = patch.residual[band][patch.inside]
    image = patch.with_nan(band)[patch.inside]
    # In the transposed view, the edges between rows become edges between columns.
    views, corner = (image, image.T), np.array([side.start for side in patch.inside])
    edges = [
        [x for x in sorted(own) if any(_jump(run, x)[0] for run in _steep_runs(view, x))]
        for view, own in zip(views, hints, strict=True)
    ]
    for turn, view in enumerate(views):
        edges[turn] = sorted({*edges[turn], *_between(view, edges[1 - turn], noise)})
    is_strip = np.zeros(image.shape, bool)
    for turn, view in enumerate(views):
        cuts = [0, *(x + 1 for x in edges[1 - turn]), len(view)]
        strips = _strips(view, edges[turn], patch, 1 - turn)
        for x in edges[turn]:
            rows, snr = _subtract(view, x, cuts)
            own = np.zeros(view.shape, bool)
            own[rows, x : x + 2] = True
            if x in strips:
                (is_strip.T if turn else is_strip)[:, strips[x]] = own[:, strips[x]] = True
            if own.any():
                ledger.add(STEP, np.argwhere(own.T if turn else own) + corner, snr)
    image[is_strip] = np.nan
    for turn, view in enumerate(views):
        for side in _borders(patch, 1 - turn):
            places = np.arange(view.shape[1] - 1)[::side][:_SIDE]
            if np.isin(places, hints[turn]).any() and (fade := _flatten(view[:, ::side], noise)):
                own = np.zeros(view.shape, bool)
                own[:, ::side][:, : fade[0]] = True
                ledger.add(STEP, np.argwhere(own.T if turn else own) + corner, fade[1])
                edges[turn].append(0)
    if not any(edges):
        return
    image -= np.nan_to_num(nan_median(image[::7, ::7].ravel()))
    values[...] = np.nan_to_num(image)
    if is_strip.any():
        patch.hide((band, *(np.argwhere(is_strip) + corner).T))


def _hints(scores: Array) -> list[int]:
    """Return the edges whose scores are high enough to test, strongest first."""
    places = np.flatnonzero(scores > tuning.STEP_SNR - 1)
    return list(places[np.argsort(-scores[places])[:_MOST_EDGES]].tolist())


def _between(view: Array, cuts: list[int], noise: float) -> list[int]:
    """Return the edges that have a step within one of the bands of rows that ``cuts`` separates.

    With many amplifiers, the steps of different bands can cancel in a sum over all the rows.
    """
    found: list[int] = []
    for band in np.split(view, np.add(cuts, 1)) if cuts else ():
        if len(band) >= 2 * _SIDE:
            scores = edge_scores(np.ascontiguousarray(np.nan_to_num(band)), 1, 1, _CLIP * noise)[0]
            found += [x for x in _hints(scores) if x not in found and _jump(band, x)[0]]
    return found


def _steep_runs(view: Array, x: int) -> list[Array]:
    """Return the whole view, and each run of its rows in which edge ``x`` may have a step."""
    count = _count_runs(len(view))
    if count == 1:
        return [view]
    runs = np.array_split(view, count)
    size = len(runs[-1])
    differences = np.array([run[:size, x + 1] - run[:size, x] for run in runs])
    heights, errors = nan_median(differences), _median_error(differences, size)
    return [view, *compress(runs, np.abs(heights) > (tuning.STEP_SNR - 1.5) * errors)]


def _median_error(values: Array, count: int) -> Array:
    """Return the standard error of the last axis's median: 1.253 · 1.483 · MAD / √count."""
    deviations = nan_median(np.abs(values - nan_median(values)[..., np.newaxis]))
    return np.asarray(1.86 * deviations.astype(float) / math.sqrt(count))


def _jump(rows: Array, x: int) -> tuple[bool, float, float]:
    """Return whether ``rows`` has a step at edge ``x``, and the step's height and standard error.

    The height is the median difference across the edge, less the local slope. A step must be
    significant and abrupt, persist on both sides, and appear in both halves of the edge.
    """
    first = max(x + 1 - _SIDE, 0)
    window, at = rows[:, first : x + 1 + _SIDE], x - first
    differences = np.diff(window).T
    steps = nan_median(differences)
    count = np.count_nonzero(np.isfinite(differences[at]))
    if count < 8:
        return False, 0.0, math.inf
    steps = np.nan_to_num(steps - nan_median(steps))
    height = float(steps[at])
    error = float(_median_error(differences[at], int(count))) + 1e-6
    if abs(height) < tuning.STEP_SNR * error:
        return False, height, error
    levels = np.concatenate([[0.0], np.cumsum(steps)])
    lasting = (np.median(levels[at + 1 :]) - np.median(levels[: at + 1])) / height
    beside = steps[max(at - 1, 0) : at + 2].sum() / height - 1
    is_abrupt = beside < 0.25 + 3 * error / abs(height)
    return bool(lasting > 0.6 and is_abrupt and _is_even(differences[at], height)), height, error


def _is_even(differences: Array, height: float) -> bool:
    """Return whether the median difference in each half of an edge reaches 0.4 · ``height``."""
    return not np.any(in_parts(differences, 2) / height < 0.4)


def _subtract(view: Array, x: int, cuts: list[int]) -> tuple[Array, float]:
    """Subtract the step at edge ``x``, separately in each band of rows between two ``cuts``.

    Return a mask of the rows that had a step, and the combined S/N.
    """
    has_step, scores = np.zeros(len(view), bool), [0.0]
    for first, last in pairwise(cuts):
        _, height, error = _jump(view[first:last], x)
        # The edge has already been detected, so 2σ is enough here.
        if abs(height) > 2 * error and _is_even(np.diff(view[first:last, x : x + 2])[:, 0], height):
            # Three columns on each side give a more precise height, which is used if it agrees.
            pairs = (
                view[first:last, x + 1 : x + 4][:, ::-1],
                view[first:last, max(x - 2, 0) : x + 1],
            )
            wide = float(nan_median(nan_median(pairs[0]) - nan_median(pairs[1])))
            view[first:last, x + 1 :] -= wide if abs(wide - height) < 2 * error else height
            has_step[first:last] = True
            scores.append(height / error)
    return has_step, in_quadrature(scores)


def _borders(patch: Patch, axis: int) -> list[int]:
    """Return which ends of a patch's axis lie on the image's border: 1 for low, -1 for high."""
    region = patch.tile.region[axis]
    return [1] * (region.start == 0) + [-1] * (region.stop == patch.tile.image_shape[axis])


def _flatten(view: Array, noise: float) -> tuple[int, float] | None:
    """Subtract a fading or glowing sky from the first columns of ``view``.

    Return the number of columns affected and the S/N, or `None` if there is no such feature.
    """
    count = max(_count_runs(len(view)), 4)
    levels = in_parts(view[:, : min(_FADE, view.shape[1] // 2)].T, count)
    levels = np.nan_to_num(levels - nan_median(levels[-len(levels) // 3 :].T))
    scores = np.median(levels, axis=1) * math.sqrt(len(view)) / (1.5 * noise)
    # The sky must have a similar curvature all along the border, which a gradient or a cloud lacks.
    bends = np.diff(levels[: _SIDE + 2], 2, axis=0)
    least = np.where(np.ptp(np.sign(bends), axis=1) == 0, np.abs(bends).min(axis=1), 0)
    is_even = least > 0.4 * np.median(np.abs(bends), axis=1)
    if not np.any(is_even & (np.abs(np.diff(scores[: _SIDE + 2], 2)) > 2.5 * tuning.STEP_SNR)):
        return None
    middles, rows = (np.arange(count) + 0.5) * len(view) / count, np.arange(len(view))
    view[:, : len(levels)] -= np.transpose([np.interp(rows, middles, each) for each in levels])
    strongest = float(scores[np.abs(scores).argmax()])
    return int(np.flatnonzero(np.abs(scores) > 0.1 * abs(strongest))[-1]) + 1, strongest


def _strips(view: Array, edges: list[int], patch: Patch, axis: int) -> dict[int, slice]:
    """Return the overscan strips on the image's border, as {inner edge: slice of columns}."""
    width, found = view.shape[1], {}
    widest = min(_WIDEST_STRIP, patch.tile.image_shape[axis] // 4)
    for side in _borders(patch, axis):
        for x in edges[::-side]:
            count = x + 1 if side > 0 else width - x - 1
            if count <= widest and _is_empty(
                *np.split(view[:, ::side], [count, count + 16], 1)[:2]
            ):
                found[x] = slice(0, x + 1) if side > 0 else slice(x + 1, width)
                break
    return found


def _is_empty(strip: Array, beside: Array) -> bool:
    """Return whether a strip is quieter than the columns ``beside`` it, and has no source."""
    own, noise = (scatter(np.diff(each, axis=0).ravel()) / math.sqrt(2) for each in (strip, beside))
    if not own < _QUIET_SHARE * noise:
        return False
    flat = np.nan_to_num(strip - nan_median(strip.T))
    flat -= ndimage.median_filter(np.median(flat, axis=1), 31)[:, np.newaxis]
    # The minimum filter removes cosmic rays, which are thinner than sources.
    return bool(ndimage.minimum_filter(flat, 2).max() < _STRIP_SOURCE_SNR * noise)


def hide_blank_counts(patch: Patch, ledger: Ledger) -> None:
    """Mask regions of zero counts that touch the patch's border and are too large for chance."""
    pixels = patch.bands[0]
    if pixels.exposure is not None or pixels.background is not None:
        return
    is_lit = (pixels.raw > 0) if pixels.missing is None else (pixels.raw > 0) & ~pixels.missing
    is_zero = ~is_lit if pixels.missing is None else ~is_lit & ~pixels.missing
    if not (is_lit.any() and is_zero.any()):
        return
    # The counts per pixel are -ln(1 - f), where f is the local fraction of non-zero pixels. Its
    # median is taken over the non-zero pixels, so that blank regions do not lower it.
    blocks = ndimage.uniform_filter(is_lit.astype(np.float32), 33)[is_lit]
    rate = -math.log1p(-min(float(np.median(blocks)), 0.95))
    blank = np.zeros(is_lit.shape, bool)
    side = math.ceil((_BLANK_COUNTS / rate) ** (1 / patch.ndim)) | 1
    for sizes in [side, *(np.eye(patch.ndim, dtype=int) * 2 * int(_BLANK_COUNTS / rate) + 1)]:
        if np.all(np.less_equal(sizes, is_lit.shape)):
            blank |= ~ndimage.minimum_filter(ndimage.maximum_filter(is_lit, sizes), sizes)
    labels, count = ndimage.label(blank & is_zero)
    corner = np.array([side.start for side in patch.inside])
    on_border = np.unique(
        np.concatenate([labels.take([0, -1], axis).ravel() for axis in range(patch.ndim)])
    )
    for number in on_border[on_border > 0] if count else ():
        region = labels == number
        # Require nearly the usual count rate just outside the region, which a fading sky lacks.
        outer = ndimage.maximum_filter(region, 2 * side + 1)
        rim = outer & ~ndimage.maximum_filter(region, 3) & ~blank
        if rim.any() and is_lit[rim].mean() > 0.6 * -math.expm1(-rate):
            where = np.argwhere(region) + corner
            ledger.add(STEP, where, -math.sqrt(2 * rate * len(where)))
            patch.hide((0, *where.T))
