"""Measure the photon noise and the template's error on the residuals of the brightest sources."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from saf_photutils._arrays import Array, groups, lattice
from saf_photutils.engine import tuning
from saf_photutils.engine.data.cutouts import gather
from saf_photutils.engine.model.design import EXTENDED, core_variances
from saf_photutils.engine.model.excess import KNOTS, Excess
from saf_photutils.engine.plan.clearing import Clearing
from saf_photutils.engine.plan.telling import Chosen, brightest, sorted_out
from saf_photutils.filters.bank import FilterBank

# The residuals are analysed only if the brightest sources' median reduced χ², or the median
# significance of their misfit, is above these. Exact templates without photon noise give 1 and 1.5.
_SUSPECT_CHI2, _SUSPECT_MISFIT = 1.3, 2.5

# Residuals are stacked out to this many FWHM, by dimension, with this many samples per FWHM.
_STACK_RADIUS, _STACK_SAMPLES = {1: 5, 2: 5, 3: 2}, 3

# One source fitted to a resolvable pair leaves a central dip of at least this share of its height.
_PAIR_DIP = 0.05

# A misfit of up to this share of the height is extrapolated outwards as missing wings, whatever its
# sign.
_LEAST_WINGS = 0.1

# A core's misfit is used if its mean squared model is this many times the noise variance.
_TELLING_LIGHT = 25.0

# The photon noise is fitted to bins of model brightness that are this factor apart and hold at
# least this many pixels.
_BIN_STEP, _LEAST_IN_BIN = 2.0, 8


def measure_excess(blocks: list[Clearing], excess: Excess) -> Excess:
    """Return ``excess`` with the photon noise and the template's error that the blocks show."""
    chosen = brightest(blocks)
    bank = blocks[0].search.plan.bank
    # The stars that a PSF was learnt from are known to be single.
    needed = tuning.LEAST_STARS if bank.shape.is_learnt else tuning.LEAST_TELLING
    is_tested = sum(len(sources) for _, sources in chosen) >= needed
    excess = replace(excess, is_tested=is_tested)
    if not _are_suspect(chosen, excess):
        return excess
    may_be_pairs = False
    if not bank.shape.is_learnt:
        stack, radii, terms = _residuals(chosen)
        may_be_pairs = is_tested and _may_be_pairs(stack, radii)
    if may_be_pairs:
        for block, _ in chosen:
            block.begin()
        if not _are_suspect(brightest(blocks), excess):
            return excess
    stars, saturated, linear_height = ([], [], math.inf) if may_be_pairs else sorted_out(blocks)
    if stars or bank.shape.is_learnt:
        chosen = stars or chosen
        stack, radii, terms = _residuals(chosen)
    bright_envelope = _envelope(*_residuals(saturated)[:2], bank) if saturated else 0 * KNOTS
    excess = replace(excess, linear_height=linear_height, bright_envelope=bright_envelope)
    envelope = _envelope(stack, radii, bank) if is_tested else np.zeros(len(KNOTS))
    if not bank.shape.is_learnt and (extended_share := _fit_extents(chosen)):
        # The residuals of galaxies fitted as points would pass for photon noise and template error.
        left, _, terms = _residuals(chosen)
        is_plain = extended_share >= tuning.GALAXY_SHARE and is_tested
        if is_plain and not _envelope(left, radii, bank).any():
            # Galaxies lie at every angle, so an elongation that all share is the template's.
            envelope = _envelope(stack - _round_part(stack, radii), radii, bank)
    # Errors that are independent between pixels need no allowance for the core's area.
    area = chosen[0][0].search.plan.design.rung(0).area
    in_core, in_wings = np.sqrt(is_tested * terms[:, 1:].max(axis=0) / area)
    envelope = np.maximum(envelope, in_wings * _wings(KNOTS) * (_STACK_RADIUS[2] > KNOTS))
    if is_tested and len(stack) < tuning.LEAST_TELLING:
        # With so few stars, the common residual cannot be separated, so all of it counts as error.
        misfit = _core_misfit(chosen, core_variances(bank, bank.scales[0]).mean())
        envelope = np.maximum(envelope, math.sqrt(misfit) * _wings(KNOTS) ** 2)
    heights = np.concatenate([np.abs(sources["height"]) for _, sources in chosen])
    # An error that is below the noise of the brightest source only costs time.
    if envelope.max() * heights.max() < bank.kernels[0].noise:
        envelope = np.zeros(len(KNOTS))
    if not blocks[0].patch.calibration.is_noisy:
        return replace(excess, envelope=envelope)
    least_error = max(tuning.LEAST_TEMPLATE_ERROR, float(in_core))
    return replace(excess, gains=terms[:, 0].copy(), envelope=envelope, least_error=least_error)


def _residuals(chosen: Chosen) -> tuple[Array, Array, Array]:
    """Return `_stack`'s results and each band's `_pixel_noise`, with the halos not subtracted."""
    for block, _ in chosen:
        block.search.scene.draw_halos(-1)
    stack, radii = _stack(chosen)
    terms = np.array([_pixel_noise(chosen, band) for band in range(len(chosen[0][0].original))])
    # Second differences overstate errors of the highest frequency, such as a mosaic's aliasing.
    terms[:, 1] = np.minimum(terms[:, 1], _core_misfit(chosen))
    for block, _ in chosen:
        block.search.scene.draw_halos(1)
    return stack, radii, terms


def _fit_extents(chosen: Chosen) -> float:
    """Let these sources become extended, and return the share that did."""
    if EXTENDED not in chosen[0][0].search.plan.hypotheses:
        return 0.0
    count = 0
    for block, sources in chosen:
        block.search.scene.disturb(np.ascontiguousarray(sources["position"]), 0)
        block.search.reshape()
        now = block.search.sources()
        count += int(now["is_extended"][np.isin(now["index"], sources["index"])].sum())
    return count / sum(len(sources) for _, sources in chosen)


def _are_suspect(chosen: Chosen, excess: Excess) -> bool:
    if not chosen:
        return False
    if excess.gains.any() or excess.envelope.any() or chosen[0][0].search.plan.bank.has_ladder:
        return True
    parts = [block.search.scene.measure(sources["index"]) for block, sources in chosen]
    rows, _, levels = map(np.concatenate, zip(*parts, strict=True))
    # The mesh was measured with the sources still in the maps, so its inflation is undone.
    levels = np.maximum(levels[:, 0], 1)
    first = np.argsort(-np.abs(rows["height"]))[: max(len(rows) // 3, 5)]
    return bool(
        np.median(np.nan_to_num(rows["reduced_chi2"] * levels**2)[first]) > _SUSPECT_CHI2
        or np.median((rows["misfit"] * levels)[first]) > _SUSPECT_MISFIT
    )


def _stack(chosen: Chosen) -> tuple[Array, Array]:
    """Return residual / height around each source, the brightest first, and the radii in FWHM."""
    ndim, bank = chosen[0][0].patch.ndim, chosen[0][0].search.plan.bank
    reach = _STACK_RADIUS[ndim] * _STACK_SAMPLES
    offsets = lattice(range(-reach, reach + 1), ndim) / _STACK_SAMPLES
    radii = np.linalg.norm(offsets, axis=1)
    offsets = offsets @ np.linalg.inv(bank.rounding).T
    peaks = np.asarray(chosen[0][0].search.plan.design.settings["peaks"])
    band, stamps = int(peaks.argmax()), []
    stamp = bank.kernels[0].stamp[band]
    template = ndimage.map_coordinates(
        stamp, (len(stamp) // 2 + bank.widths[0] * offsets).T, order=1
    )
    for block, sources in chosen:
        points = sources["position"][:, None, -ndim:] + sources["fwhm"][:, None, None] * offsets
        values = ndimage.map_coordinates(
            block.patch.residual[band], points.T, order=1, mode="nearest"
        ).T
        values -= np.median(values, axis=1, keepdims=True)
        if bank.shape.is_learnt:
            # Project out the template. Weights that favour the wings bias a height, and counting
            # that bias as template error would favour the wings still more.
            shares = np.sum(values * template, axis=1) / np.sum(template**2)
            values -= np.outer(shares, template)
        stamps.append(values / (peaks[band] * sources["height"][:, np.newaxis]))
    heights = np.concatenate([np.abs(sources["height"]) for _, sources in chosen])
    return np.concatenate(stamps)[np.argsort(-heights)], radii


def _envelope(stack: Array, radii: Array, bank: FilterBank) -> Array:
    """Return the envelope e(r) at `KNOTS`: the residual / height that the sources have in common.

    e² is the ring mean of the squared median stack, less several times that median's variance, so
    that companions and noise, which differ from source to source, count for nothing.
    """
    reach = _STACK_RADIUS[bank.ndim] * _STACK_SAMPLES
    # Where few are bright, the others only add noise to the stack.
    counts = {tuning.LEAST_TELLING, len(stack)}
    measured = np.max([_common_part(stack[:count], radii, reach) for count in counts], axis=0)
    measured = np.maximum.accumulate(measured[::-1])[::-1]
    envelope = np.interp(KNOTS, np.arange(reach + 1) / _STACK_SAMPLES, measured, right=0)
    steepness = np.maximum(KNOTS, 1) ** tuning.ENVELOPE_SLOPES[bank.shape.is_learnt]
    # A negative residual, as around a narrower source, is not extrapolated outwards as wings.
    rings = np.rint(radii * _STACK_SAMPLES).astype(int)
    lacking = (np.bincount(rings, np.median(stack, axis=0)) / np.bincount(rings))[: reach + 1]
    lacking = np.interp(np.maximum(KNOTS, 1), np.arange(reach + 1) / _STACK_SAMPLES, lacking)
    wings = np.minimum(envelope, np.maximum(2 * lacking, _LEAST_WINGS))
    return np.asarray(np.maximum(envelope, np.maximum.accumulate(wings * steepness) / steepness))


def _round_part(stack: Array, radii: Array) -> Array:
    """Return each source's mean residual at each sample's radius."""
    is_same = np.isclose(radii[:, np.newaxis], np.unique(radii.round(9)))
    return np.asarray(stack @ (is_same / is_same.sum(axis=0)) @ is_same.T)


def _may_be_pairs(stack: Array, radii: Array) -> bool:
    """Return whether the residuals could be those of unsplit pairs with random orientations.

    A third of such a residual's power is circular, and so common to all, and the rest is not.
    """
    median, in_core = np.median(stack, axis=0), radii < 1.3
    variances = np.square(stack - median).mean(axis=0)
    own = variances[in_core].mean() - np.median(variances[~in_core])
    return bool(
        median[radii.argmin()] < -_PAIR_DIP and 2 * own > np.mean(np.square(median[in_core]))
    )


def _common_part(stack: Array, radii: Array, reach: int) -> Array:
    """Return the rms of the median stack in each ring, less the part that noise would give."""
    median = np.median(stack, axis=0)
    # The spread of a few values can be small by chance, but not below their own noise.
    spread = np.maximum(np.median(np.abs(stack - median), axis=0), np.median(np.abs(stack)))
    variance = np.pi / 2 * np.square(spread / 0.6745) / (len(stack) - 2)
    rings = np.rint(radii * _STACK_SAMPLES).astype(int)
    counts, squares, variances = (
        np.bincount(rings, weights)[: reach + 1] for weights in (None, median**2, variance)
    )
    chance = np.maximum(3, 1 + 8 / np.sqrt(counts))
    return np.asarray(np.sqrt(np.maximum(squares - chance * variances, 0) / counts))


def _core_misfit(chosen: Chosen, noise: float = 0.0) -> float:
    """Return the median Σ residual² / Σ model² of the sources' cores, corrected for their fits.

    The variance ``noise`` is subtracted, and sources that are too faint against it are left out.
    """
    parts = []
    for block, sources in chosen:
        ndim, radius = block.patch.ndim, min(round(np.median(sources["fwhm"])), block.patch.margin)
        anchors = np.rint(sources["position"][:, -ndim:]).astype(int)
        left, data = (
            gather(plane, anchors, radius).reshape(len(sources), -1).astype(float)
            for plane in (block.patch.residual, block.original)
        )
        parts.append([left.var(axis=1) - noise, np.square(data - left).mean(axis=1) + 1e-30])
    misfits, lights = np.hstack(parts)
    is_telling = lights >= min(_TELLING_LIGHT * noise, lights.max())
    # A fit takes up about half of the variance in a narrow core.
    return 2 * max(float(np.median((misfits / lights)[is_telling])), 0)


def _wings(radii: Array) -> Array:
    """Return the shape w(r), at radii in FWHM, of an error that depends on the sub-pixel offset."""
    return np.asarray(1 / (1 + radii**2))


def _pixel_noise(chosen: Chosen, band: int) -> Array:
    """Fit variance = a + g·light + (ε·light)² + (η·height·w(r))² in a band. Return g, ε² and η².

    The variance is that of the residual's second difference along every axis, which a fit, a
    neighbour or a smooth misfit hardly changes.
    """
    bank = chosen[0][0].search.plan.bank
    background = core_variances(bank, bank.scales[0])[band]
    pixels = np.hstack([_roughness(*each, band) for each in chosen])
    steps = np.log1p(np.maximum(pixels[1:3], 0) / np.sqrt(background)) // np.log(_BIN_STEP)
    table = [
        (np.median(part[0]) / 0.455, *part[1:].mean(axis=1), part.shape[1])
        for _, rows in groups((64 * steps[0] + steps[1]).astype(int))
        if (part := pixels[:, rows]).shape[1] >= _LEAST_IN_BIN
    ]
    if len(table) < 4:
        return np.zeros(3)
    variances, light, wings, stated, counts = np.transpose(table)
    terms = np.transpose([light**0, np.maximum(light, 0), light**2, wings**2])
    stated, expected = stated * background, variances
    # Errors that followed each bin's own variance would favour the bins that are low by chance.
    for _ in range(3):
        # A median of n correlated squares has a relative error of about 3 / √n.
        errors = np.maximum(expected, 1e-6 * background) * np.hypot(3 / np.sqrt(counts), 0.05)
        best = _fewest_terms(terms / errors[:, np.newaxis], (variances - stated) / errors)
        expected = terms @ best + stated
    return np.asarray(best[1:])


def _fewest_terms(terms: Array, values: Array) -> Array:
    """Return non-negative least-squares coefficients. Each but the first gains 9 in χ², or is 0."""
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    best, least = np.zeros(4), np.inf
    for used in lattice((False, True), 3):
        columns, solution = np.append(True, used), np.zeros(4)
        solution[columns], misfit = optimize.nnls((terms / norms)[:, columns], values)
        if misfit**2 + 9 * used.sum() < least:
            best, least = solution / norms, misfit**2 + 9 * used.sum()
    return best


def _roughness(block: Clearing, sources: Array, band: int) -> Array:
    """Return four rows over the unmasked pixels around sources, for `_pixel_noise`.

    They are the residual's squared second difference, the model's light, height·w(r), and the
    excess variance that is already known (``patch.surplus``).
    """
    patch, ndim = block.patch, block.patch.ndim
    radius = min(int(2 * np.median(sources["fwhm"])) + 2, patch.margin, 16)
    anchors = np.rint(sources["position"][:, -ndim:]).astype(int)

    def cut(plane: Array | None) -> Array:
        if plane is None:
            return np.zeros((len(anchors), *[2 * radius + 1] * ndim))
        return gather(plane[band : band + 1], anchors, radius)[:, 0].astype(float)

    residual = cut(patch.residual)
    distances = np.linalg.norm(lattice(range(-radius, radius + 1), ndim), axis=1)
    wings = np.abs(sources["height"])[:, None] * _wings(distances / sources["fwhm"][:, None])
    light = cut(block.original) - residual
    means = np.array([light, wings.reshape(light.shape), cut(patch.surplus), cut(patch.missing)])
    residual += cut(patch.aside)
    for axis in range(-ndim, 0):
        residual = np.diff(residual, 2, axis) / np.sqrt(6)
        inner = np.moveaxis(np.moveaxis(means, axis, 0)[1:-1], 0, axis)
        means = inner + np.diff(means, 2, axis) / 6
    return np.array([residual**2, *means[:3]])[:, means[3] < 1e-9]
