"""Measure the photon noise and the template's error on the residuals of the brightest sources."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from saf_photutils._arrays import Array, groups, lattice, nan_median
from saf_photutils.engine import probes
from saf_photutils.engine.core.records import concatenated
from saf_photutils.engine.data.cutouts import gather
from saf_photutils.engine.model.tables import KNOTS, ModelErrors, core_variances
from saf_photutils.engine.noise.gaps import fitted_planes
from saf_photutils.engine.priors import Priors
from saf_photutils.engine.scene import UNTESTED_MISFIT, Scene

# They are measured on this many sources, from this S/N. Fewer are swayed by blends; fainter ones
# only add noise.
_N_CALIBRATION_STARS, _CALIBRATION_SNR = 36, 12.0

# The envelope is this quantile of a group of stars' residuals. Higher takes in blends and galaxies;
# lower understates the error of most stars.
_ENVELOPE_QUANTILE = 0.35

# The envelope falls no faster than r^-slope, since real wings go on where they sink into the noise.
# The second slope is for a learnt PSF, whose template already has wings.
_ENVELOPE_SLOPES = (3.5, 7.0)

# A point may be resolved if it is wider than the template by this share, and is below this S/N.
# More takes faint galaxies' sizes for the template's error; less leaves too few stars.
_DOUBTFUL_WIDTH = (0.025, 60.0)

Chosen = list[tuple[Scene, Array]]


def measure_errors(scenes: list[Scene]) -> ModelErrors:
    """Return the errors that the sources of some searched scenes show."""
    plan = scenes[0].plan
    errors, bright = plan.errors, _brightest(scenes, lambda s: np.ones(len(s), bool), 10**6)
    # A deprojected contaminant's residual is harmless, and would pass for the template's error.
    if not bright or plan.bank.contaminants is not None:
        return errors
    sources = concatenated([own for _, own in bright])
    # A faint source is often a point only because its extent is not significant.
    weights = np.minimum(sources["snr"] / (3 * _CALIBRATION_SNR), 1) ** 2
    errors = replace(errors, n_bright=weights.sum(), n_resolved=weights @ sources["is_extended"])
    if plan.calibration.is_noisy and not plan.calibration.is_counts:
        # Photon noise and a template's error grow differently with the height.
        count = 2 * _N_CALIBRATION_STARS // len(bright) + 1
        chosen = [(scene, _spread(own, count)) for scene, own in bright]
        gains = [_photon_gain(chosen, band) for band in range(len(errors.gains))]
        errors = replace(errors, gains=np.array(gains))
    stars = _brightest(scenes, lambda s: ~s["is_extended"])
    if plan.fits_sizes:
        stars = [(s, own[~_may_be_resolved(s, own)]) for s, own in stars]
        stars = [(s, own) for s, own in stars if len(own)]
    if not stars:
        return replace(errors, envelope=0 * KNOTS, n_stars=0)
    n_stars = sum(len(own) for _, own in stars)
    envelope = _envelope(stars, errors.gains) * n_stars**2 / (n_stars**2 + 16)
    # Companions have since absorbed part of the error, so most of an earlier value holds.
    former = np.minimum(errors.envelope, errors.envelope[0] * _wings(KNOTS)) * 2 / 3
    return replace(errors, envelope=np.maximum(envelope, former), n_stars=n_stars)


def _brightest(
    scenes: list[Scene], is_wanted: Callable[[Array], Array], count: int = _N_CALIBRATION_STARS
) -> Chosen:
    """Return the highest unsaturated sources that lie wholly within their scenes."""
    heights = []
    for scene in scenes:
        sources, positions = scene.sources, scene.positions()
        is_inside = (np.rint(positions) == probes.anchors(scene, sources)).all(axis=1)
        is_inside &= scene.patch.tile.holds(positions + scene.patch.tile.start)
        peaks = np.abs(sources["height"]) * sources["dilution"]
        # The noise is that of the pixels, since a bright source's misfit raises the filtered map's.
        levels = (
            1
            if scene.plan.calibration.is_counts
            else scene.noise.local.at(positions, sources["fwhm"])[0]
        )
        first = scene.noise.maps[0]
        snr = peaks / (
            first.noise * np.sqrt(levels * np.maximum(first.expected.at(positions), 1e-9))
        )
        is_bright = (
            (snr > _CALIBRATION_SNR)
            & (sources["snr"] > _CALIBRATION_SNR / 2)
            & (sources["core_radius"] == 0)
        )
        heights.append(
            peaks * (is_inside & is_bright & is_wanted(sources) & ~sources["is_foreign"])
        )
    least = max(np.sort(np.concatenate(heights))[-count:].min(initial=np.inf), 1e-300)
    return [
        (s, s.sources[h >= least])
        for s, h in zip(scenes, heights, strict=True)
        if np.any(h >= least)
    ]


def _may_be_resolved(scene: Scene, points: Array) -> Array:
    """Return which points are wide, and too faint for an extended model to have won.

    The knots of a cloud stay points whatever their width, and so need the envelope.
    """
    is_wide = probes.widenings(scene, points) > _DOUBTFUL_WIDTH[0]
    is_clear = Priors(scene).cloud_shares(points) < 1 / 4
    return np.asarray(is_wide & is_clear & (points["snr"] < _DOUBTFUL_WIDTH[1]))


def _wings(radii: Array) -> Array:
    """Return the widest shape of a template's error, at radii in FWHM."""
    return np.asarray((1 + np.square(radii)) ** -1.5)


def _spread(sources: Array, count: int) -> Array:
    """Return up to ``count`` sources whose ranks by height are evenly spaced in the logarithm."""
    order = np.argsort(-np.abs(sources["height"] * sources["dilution"]), kind="stable")
    ranks = np.geomspace(count / 4, len(order) - 1 + count / 4, count) - count / 4
    return np.asarray(sources[order[np.unique(np.rint(ranks).astype(int))]])


def _cutouts(scene: Scene, sources: Array, radius: int, band: int) -> tuple[Array, Array, Array]:
    """Return a band's residual (NaN in gaps), the sources' own light, and the known excess."""
    patch, pixels = scene.patch, probes.anchors(scene, sources)
    residual = gather(patch.residual, pixels, radius)[:, band].astype(float)
    if patch.missing is not None:
        residual[gather(patch.missing, pixels, radius)[:, band]] = np.nan
    known = (
        0 * residual if patch.surplus is None else gather(patch.surplus, pixels, radius)[:, band]
    )
    bank = scene.plan.bank
    known = known * core_variances(bank, bank.scales[0])[band]
    return residual, scene.canvas.stamps(sources, radius)[:, band].astype(float), known


def _photon_gain(chosen: Chosen, band: int) -> float:
    """Return g in a fit of the residual's second differences.

    Their variance is a + g·light + (ε·light)² + (η·wings)².
    A fit, a neighbour or a smooth misfit hardly changes those differences.
    """
    bank = chosen[0][0].plan.bank
    radius, parts = min(int(2 * bank.widths[0]) + 2, bank.margin, 16), []
    for scene, sources in chosen:
        residual, *means = _cutouts(scene, sources, radius, band)
        # A template's error lies around its peak, also where the template itself is faint.
        radii = np.linalg.norm(lattice(range(-radius, radius + 1), bank.ndim), axis=1)
        wings = np.square(_wings(radii / sources["fwhm"][:, np.newaxis]))
        errors = np.square(sources["height"] * sources["dilution"])[:, np.newaxis] * wings
        peaks = np.broadcast_to(errors.max(axis=1, keepdims=True), errors.shape)
        smooth = np.array([*means, *np.reshape([errors, peaks], (2, *residual.shape))])
        for axis in range(-bank.ndim, 0):
            residual = np.diff(residual, 2, axis) / np.sqrt(6)
            inner = np.moveaxis(np.moveaxis(smooth, axis, 0)[1:-1], 0, axis)
            smooth = inner + np.diff(smooth, 2, axis) / 6
        parts.append(np.array([residual**2, *smooth])[:, np.isfinite(residual)])
    pixels, background = np.hstack(parts), core_variances(bank, bank.scales[0])[band]
    pixels[1] *= np.sign(bank.weights.ravel()[band])
    bins = np.log2(1 + np.maximum(pixels[1], 0) / np.sqrt(background)).astype(int)
    bins += 64 * (np.log2(1 + pixels[-1] / background) // 4).astype(int)
    table = [
        (np.median(part[0]) / 0.455, *part[1:].mean(axis=1), part.shape[1])
        for _, rows in groups(bins)
        if (part := pixels[:, rows]).shape[1] >= 8
    ]
    if len(table) < 3:
        return 0.0
    variances, light, known, misfits, _, counts = np.transpose(table)
    terms, expected = np.transpose([light**0, np.maximum(light, 0), misfits, light**2]), variances
    # Errors that followed each bin's own variance would favour the bins that are low by chance.
    for _ in range(3):
        # A median of n correlated squares has a relative error of about 3 / √n.
        errors = np.maximum(expected, 1e-6 * background) * np.hypot(3 / np.sqrt(counts), 0.05)
        columns, values = terms / errors[:, np.newaxis], (variances - known) / errors
        norms = np.linalg.norm(columns, axis=0) + 1e-300
        solution, misfit = optimize.nnls(columns / norms, values)
        expected = terms @ (solution / norms) + known
    gain = optimize.nnls(np.delete(columns / norms, 1, 1), values)[1] ** 2 - misfit**2
    # The term shrinks to 0 from 4σ to 2σ, in units of the reduced χ² where that is high.
    share = np.clip(np.sqrt(max(gain, 0) / max(misfit**2 / len(table), 1)) / 2 - 1, 0, 1)
    # No bin can have less variance than its photons bring.
    most = np.min((variances * (1 + 9 / np.sqrt(counts)) - known) / np.maximum(light, 1e-9))
    return float(
        min(solution[1] / norms[1], max(most, 0)) * share * np.sign(bank.weights.ravel()[band])
    )


def _envelope(stars: Chosen, gains: Array) -> Array:
    """Return e(r) at `KNOTS`: typical stars' rms residual over the height, less the noise."""
    plan = stars[0][0].plan
    bank, band = plan.bank, int(plan.tables.peaks.argmax())
    radius = min(bank.margin, int((6 if bank.ndim < 3 else 2.5) * bank.widths[-1]) + 2)
    offsets = lattice(range(-radius, radius + 1), bank.ndim) @ bank.rounding.T
    rows = []
    for scene, sources in stars:
        residual, light, known = _cutouts(scene, sources, radius, band)
        residual -= fitted_planes(np.nan_to_num(residual)[:, None], np.isnan(residual)[:, None])[
            :, 0
        ]
        residual, light, known = (
            each.reshape(len(sources), -1) for each in (residual, light, known)
        )
        residual -= np.nan_to_num(nan_median(residual))[:, np.newaxis]
        noise = (
            np.square(nan_median(np.abs(residual)) / 0.6745)[:, np.newaxis]
            + known
            + gains[band] * light
        )
        if scene.noise.exposure is not None:
            exposure = np.maximum(
                gather(scene.noise.exposure, probes.anchors(scene, sources), radius), 1e-3
            )
            noise = (
                scene.noise.local.at(scene.positions(sources), sources["fwhm"])[0][:, None] + light
            ) / exposure.reshape(light.shape)
        # Rings are two knots wide, so that each has several pixels.
        rings = (
            (2 * np.sqrt(np.linalg.norm(offsets, axis=1) / sources["fwhm"][:, None]) - 0.5)
            .clip(0, 15)
            .astype(int)
        )
        labels = (rings + 16 * np.arange(len(sources))[:, np.newaxis])[np.isfinite(residual)]
        sums = [
            np.bincount(labels, each[np.isfinite(residual)], 16 * len(sources))
            for each in (residual**2, noise, residual**0)
        ]
        squares, variances, counts = np.reshape(sums, (3, len(sources), 16))
        heights = np.abs(sources["height"])[:, np.newaxis] * plan.tables.peaks[band]
        heights *= np.maximum(np.abs(sources["colours"][:, [band]]), 0.1)
        with np.errstate(all="ignore"):
            # Faint neighbours and clouds raise all rings, so the quietest outer one is a floor.
            floors = np.fmin.reduce(
                np.where(counts > 0, (squares - variances) / counts, np.nan)[:, 2:], axis=1
            )
            variances += np.nan_to_num(floors).clip(0)[:, np.newaxis] * counts
            chance = 1.5 + 6 / np.sqrt(counts)
            rows.append(
                np.array(
                    [squares - chance * variances, squares - variances / 2, heights + 0 * counts]
                )
                / [counts * heights**2, counts * heights**2, 1 + 0 * counts]
            )
    excess, bounds, heights = np.concatenate(rows, axis=1)
    order = np.argsort(-heights[:, 0], kind="stable")
    # Brighter stars show smaller errors. But one that any group rules out is not the template's.
    parts = [
        part for part in (order[:8], order[8:20], order[20:]) if len(part) >= min(4, len(order))
    ]
    excess, bounds = (
        np.array(
            [
                np.quantile(np.nan_to_num(each[part]), _ENVELOPE_QUANTILE, axis=0, method="lower")
                for part in parts
            ]
        )
        for each in (excess, bounds)
    )
    measured = np.sqrt(np.minimum(excess.max(axis=0), 4 * bounds.min(axis=0)).clip(0))
    measured = np.maximum.accumulate(measured[::-1])[::-1]
    envelope = np.interp(KNOTS, np.square((np.arange(16) + 1) / 2), measured)
    envelope = np.minimum(envelope, _wings(KNOTS) * UNTESTED_MISFIT)
    steepness = np.maximum(KNOTS, 1) ** _ENVELOPE_SLOPES[bank.shape.is_learnt]
    return np.asarray(np.maximum.accumulate(envelope * steepness) / steepness)
