"""Steps along the rows and the columns: amplifiers' offsets, overscan strips and blank borders."""

import math
from itertools import compress, pairwise

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, in_parts, nan_median, scatter
from saf_photutils.engine import tuning
from saf_photutils.engine.core import edge_scores
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.ledger import STEP, Ledger, in_quadrature

# Differences are clipped at this many times the noise, so that sources count for little, and are
# summed over runs of about this many pixels.
_CLIP, _RUN = 2.0, 96

# The most edges that are tested along each axis. More are a pattern, which the spectrum describes.
_MOST_EDGES = 24

# A step keeps its height over this many pixels on both sides. Anything narrower is a line.
_SIDE = 7

# The sky may fade or glow over this many pixels at the image's border.
_FADE = 32

# A strip on the image's border holds no sky if it is at most this wide, has at most this share of
# the noise beside it, and has no source of this S/N in a pixel.
_WIDEST_STRIP, _QUIET_SHARE, _STRIP_SOURCE_SNR = 128, 0.7, 4.0

# A square of zeros is blank if the counts beside it make it this unlikely, as -ln(probability).
_BLANK_COUNTS = 20.0


def suspect_edges(patch: Patch, band: int, noise: float) -> list[list[int]]:
    """Return the columns, and then the rows, after which a band's level may jump."""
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
    """Subtract the steps at suspect edges, and hide the strips on the border that hold no sky."""
    if not any(hints):
        return
    values = patch.residual[band][patch.inside]
    image = patch.with_nan(band)[patch.inside]
    # Each of these has its edges between columns.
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
    places = np.flatnonzero(scores > tuning.STEP_SNR - 1)
    return list(places[np.argsort(-scores[places])[:_MOST_EDGES]].tolist())


def _between(view: Array, cuts: list[int], noise: float) -> list[int]:
    """Return the steps in the bands between some rows. Those of many amplifiers cancel in a sum."""
    found: list[int] = []
    for band in np.split(view, np.add(cuts, 1)) if cuts else ():
        if len(band) >= 2 * _SIDE:
            scores = edge_scores(np.ascontiguousarray(np.nan_to_num(band)), 1, 1, _CLIP * noise)[0]
            found += [x for x in _hints(scores) if x not in found and _jump(band, x)[0]]
    return found


def _steep_runs(view: Array, x: int) -> list[Array]:
    """Return all the rows, and the runs of them that may have a step of their own."""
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
    """Return whether some rows have a step after a column, and its height and its error."""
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
    levels = np.append(0, np.cumsum(steps))
    lasting = (np.median(levels[at + 1 :]) - np.median(levels[: at + 1])) / height
    beside = steps[max(at - 1, 0) : at + 2].sum() / height - 1
    is_abrupt = beside < 0.25 + 3 * error / abs(height)
    return bool(lasting > 0.6 and is_abrupt and _is_even(differences[at], height)), height, error


def _is_even(differences: Array, height: float) -> bool:
    """Return whether both halves of an edge have a step."""
    return not np.any(in_parts(differences, 2) / height < 0.4)


def _subtract(view: Array, x: int, cuts: list[int]) -> tuple[Array, float]:
    """Subtract the step after a column between each two cuts. Return its rows, and its S/N."""
    has_step, scores = np.zeros(len(view), bool), [0.0]
    for first, last in pairwise(cuts):
        _, height, error = _jump(view[first:last], x)
        # The edge is known by now, so less evidence will do.
        if abs(height) > 2 * error and _is_even(np.diff(view[first:last, x : x + 2])[:, 0], height):
            # Over more columns the height is more precise, as long as they agree.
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
    """Return the directions along an axis in which the patch starts at the image's border."""
    region = patch.tile.region[axis]
    return [1] * (region.start == 0) + [-1] * (region.stop == patch.tile.image_shape[axis])


def _flatten(view: Array, noise: float) -> tuple[int, float] | None:
    """Subtract a sky that fades or glows in the first columns. Return their number and its S/N."""
    count = max(_count_runs(len(view)), 4)
    levels = in_parts(view[:, : min(_FADE, view.shape[1] // 2)].T, count)
    levels = np.nan_to_num(levels - nan_median(levels[-len(levels) // 3 :].T))
    scores = np.median(levels, axis=1) * math.sqrt(len(view)) / (1.5 * noise)
    # It bends the sky alike all along the border, which neither a slope nor a cloud does.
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
    """Return the columns between an edge and the image's border that hold no sky, by that edge."""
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
    own, noise = (scatter(np.diff(each, axis=0).ravel()) / math.sqrt(2) for each in (strip, beside))
    if not own < _QUIET_SHARE * noise:
        return False
    flat = np.nan_to_num(strip - nan_median(strip.T))
    flat -= ndimage.median_filter(np.median(flat, axis=1), 31)[:, np.newaxis]
    # Cosmic rays are too thin to survive this.
    return bool(ndimage.minimum_filter(flat, 2).max() < _STRIP_SOURCE_SNR * noise)


def hide_blank_counts(patch: Patch, ledger: Ledger) -> None:
    """Hide the regions of no counts that reach the patch's border, if chance cannot make them."""
    pixels = patch.bands[0]
    if pixels.exposure is not None or pixels.background is not None:
        return
    is_lit = (pixels.raw > 0) if pixels.missing is None else (pixels.raw > 0) & ~pixels.missing
    is_zero = ~is_lit if pixels.missing is None else ~is_lit & ~pixels.missing
    if not (is_lit.any() and is_zero.any()):
        return
    # The share of the pixels that hold a count, in the brighter half of the field.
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
        # A sky that only fades has few counts beside the region too.
        outer = ndimage.maximum_filter(region, 2 * side + 1)
        rim = outer & ~ndimage.maximum_filter(region, 3) & ~blank
        if rim.any() and is_lit[rim].mean() > 0.6 * -math.expm1(-rate):
            where = np.argwhere(region) + corner
            ledger.add(STEP, where, -math.sqrt(2 * rate * len(where)))
            patch.hide((0, *where.T))
