"""The heights, errors and S/N of fitted sources, under the search's own template and filter."""

import math

import numpy as np

from saf_photutils._arrays import Array, groups, lattice
from saf_photutils.engine import probes
from saf_photutils.engine.core.records import COHERENCE, ENVELOPE, PHOTONS
from saf_photutils.engine.data.cutouts import batches, gather
from saf_photutils.engine.likelihood import HeightLikelihood
from saf_photutils.engine.model.tables import CORE_RADIUS, core_variances
from saf_photutils.engine.scene import Scene, pairs
from saf_photutils.engine.select import as_points
from saf_photutils.filters.bank import MATCHED

# Cells that raise a height's variance by less than this factor need no correction from the kernel.
_NEGLIGIBLE_LOSS = 1.04

# From this S/N, the kernel's is reported whatever the cells lose.
_STRONG_SNR = 100.0

# A fit is poor if it leaves this multiple of the typical star's error, but at least the first share
# of the light and at most the second. Less flags every bright star.
_POOR_ENVELOPES, _POOR_SHARES = 4.0, (0.007, 0.05)


class Photometry:
    """The measurements of the sources at ``indices``, in the engine's units.

    ``actual`` holds their best models, and ``sought`` the search's template at the same positions.
    """

    def __init__(self, scene: Scene, indices: Array, limit_sigma: float) -> None:
        self._scene, self._indices, n = scene, indices, len(indices)
        bank, size = scene.plan.bank, len(scene.patch.bands) + 6
        self.actual, self.sought = scene.sources[indices], scene.sources[indices]
        #: The covariance of each best model's heights, and of height times its other parameters.
        self.own_covariance = np.zeros((n, size, size))
        self.own_fits = scene.evaluate(indices, self.own_covariance)
        self.covariance, self.fits, self._new = (
            self.own_covariance.copy(),
            self.own_fits.copy(),
            indices.copy(),
        )
        self._fit_as_sought(np.flatnonzero(self.actual["is_extended"] | self.actual["has_colours"]))
        #: The height and its further variance in the finder's own kernel, or in the likelihood.
        self.heights, self.added_variances = self.sought["height"].copy(), np.zeros(n)
        self.snr = np.zeros((n, len(bank.scales)))
        self.fitted_snr, self.extent_snr, self.kept, self.clutter, self.reduced_chi2 = np.zeros(
            (5, n)
        )
        #: The factor by which the scatter of the pixels around a source raises its variance.
        self.roughness = np.ones(n)
        self.holes, self.is_poor = np.zeros((2, n), bool)
        self.ts, self.limits = np.full((2, n), np.nan)
        rungs = np.rint(self.sought["steps"].clip(*scene.plan.tables.rung_range)).astype(int)
        for rung, rows in groups(rungs):
            self._measure_rung(rung, np.arange(n)[rows], limit_sigma)

    def _fit_as_sought(self, rows: Array) -> None:
        scene, rivals = self._scene, as_points(self.actual[rows])
        rivals["has_colours"], rivals["is_pinned"] = False, True
        rivals["is_forced"] = not scene.plan.calibration.is_counts
        self._new[rows] = scene.append(rivals)
        scene.sources["most_misfit"][self._new[rows]] = 0
        covariance = self.covariance[rows] * 0
        self.fits[rows] = self._evaluate(rows, covariance)
        self.covariance[rows], self.sought[rows] = covariance, scene.sources[self._new[rows]]

    def _evaluate(self, rows: Array, covariances: Array | None = None, omitted: int = 0) -> Array:
        old, new = pairs(self._indices[rows]), pairs(self._new[rows])
        return self._scene.attempt(
            old, new, np.inf, covariances, n_steps=0, omitted=omitted | COHERENCE
        )

    def _measure_rung(self, index: int, rows: Array, limit_sigma: float) -> None:
        scene, bank, plan = self._scene, self._scene.plan.bank, self._scene.plan
        sought, actual, fits, rung = (
            self.sought[rows],
            self.actual[rows],
            self.fits[rows],
            bank.rung(index),
        )
        positions, heights, matched = scene.positions(sought), sought["height"], rung.matched
        level, _, variance = scene.noise.local.at(positions, sought["fwhm"])
        coverage, depth, excess = probes.surroundings(scene, matched, sought, scene.excess)
        background = variance * depth
        # The S/N leaves out a source's own photon noise and template error, and the test of its
        # fit leaves out the latter.
        bare, unenveloped, is_notable = fits.copy(), fits.copy(), excess > 0.02 * background
        if plan.errors.gains.any() or plan.errors.envelope.any() or is_notable.any():
            scratch = np.zeros((is_notable.sum(), *self.covariance.shape[1:]))
            bare[is_notable] = unenveloped[is_notable] = self._evaluate(
                rows[is_notable], scratch, PHOTONS | ENVELOPE
            )
            is_suspect = is_notable & (bare["misfit_chi2"] > 0) & plan.errors.gains.any()
            unenveloped[is_suspect] = self._evaluate(
                rows[is_suspect], scratch[: is_suspect.sum()], ENVELOPE
            )
        own = bank.kernel(max(rung.scale, bank.span[0]), bank.kind)
        kernels = [*bank.kernels, own, matched]
        gains = probes.responses(scene, kernels, sought)
        clean = np.square(matched.noise / gains[:, -1]) * background
        roughness = self._describe_cores(rows, rung.scale, variance)
        if plan.measures_noise:
            # That counts as far as the fit's variance lacks it.
            self.roughness[rows] = np.maximum(
                roughness * np.minimum(clean / bare["variance"], 1), 1
            )
        self.kept[rows] = np.minimum(
            coverage, clean * (1 + excess / background) / fits["lone_variance"]
        )
        self.clutter[rows] = np.sqrt(
            bare["lone_variance"] * self.roughness[rows] * coverage / clean
        )
        # A kernel sees more than the cells do, but does not weigh the pixels or ignore a cloud. It
        # corrects the fit's height as far as the fit is that of a lone source on a clean sky.
        trust = (
            np.clip(2 * self.kept[rows] - 1, 0, 1)
            / (1 + excess / background)
            * fits["lone_variance"]
            / fits["variance"]
        )
        trust *= (sought["core_radius"] == 0) * (
            1 if plan.calibration.is_counts else np.square(level / variance)
        )
        is_matched = bank.kind == MATCHED and bank.contaminants is None
        cells = plan.tables.cells(index, 0, is_cloudy=False, is_plain=False)
        loss = bank.cached(
            ("loss", index),
            lambda: round(cells.clean_variance(matched.stamp) / matched.noise**2, 5),
        )
        full_loss = 1.0 if plan.calibration.is_counts else max(loss, 1)
        if plan.calibration.is_counts or (
            cells.correlated is None and is_matched and loss < _NEGLIGIBLE_LOSS
        ):
            loss = 1.0
        trust *= np.square(np.minimum(1.1 * fits["lone_variance"] / (loss * clean), 1))
        distinct = dict.fromkeys(
            kernels if len(bank.scales) > 1 or loss != 1 or not is_matched else ()
        )
        probed = {kernel: probes.filtered(scene, kernel, sought, actual) for kernel in distinct}
        changes = np.transpose([probed.get(kernel, 0 * heights) for kernel in kernels])
        saving = 1 - trust * (1 - 1 / loss)
        inflation = np.sqrt(bare["variance"] * saving / clean)
        # A strong source's S/N hardly depends on the noise in its height, and needs no correction.
        strength = np.minimum(np.square(heights) / clean / _STRONG_SNR**2, 1)
        inflation /= np.sqrt(1 + strength * np.maximum(full_loss * saving - 1, 0))
        if not is_matched:
            inflation = np.maximum(inflation, 1)
        if loss == 1:
            changes -= gains * changes[:, -1:] / gains[:, -1:]
        noises = np.transpose(
            [
                k.noise
                * np.sqrt(scene.noise.local.at(positions, np.full(len(rows), k.fwhm))[2] * depth)
                for k in kernels
            ]
        )
        noises *= (inflation * np.sqrt(self.roughness[rows]))[:, np.newaxis]
        signals, changes = heights[:, np.newaxis] * gains, changes * trust[:, np.newaxis]
        # The S/N is that of the fit without the source's own variance, whose height differs.
        shifts = (bare["height"] - heights) * is_notable * (1 - trust * (loss != 1))
        signals = signals + shifts[:, np.newaxis] * gains
        if bank.limits[1] > 0:
            # A larger correction is due to another source, such as a cluster's wings.
            limits = 0.1 * np.abs(signals) + 3 * noises
            changes = np.where(changes * signals > 0, changes.clip(-limits, limits), changes)
        snr = (signals + changes) / noises
        self.snr[rows], self.fitted_snr[rows] = snr[:, :-2], snr[:, -2]
        signal = np.square(heights) / unenveloped["lone_variance"]
        is_tested = actual["most_misfit"] < _POOR_SHARES[1]
        share = np.where(
            is_tested,
            np.clip(_POOR_ENVELOPES * plan.errors.envelope[0], *_POOR_SHARES),
            _POOR_SHARES[1],
        )
        self.is_poor[rows] = unenveloped["misfit_chi2"] > np.maximum(12, share**2 * signal)
        if plan.calibration.is_counts:
            self._from_likelihood(
                rows,
                bare,
                min(matched.radius, math.ceil(3.5 * rung.fwhm * bank.elongation)),
                limit_sigma,
            )
        elif is_matched:
            if bank.limits[0] == bank.limits[1]:
                self.heights[rows] += changes[:, -1] / gains[:, -1]
            self.covariance[rows] *= saving[:, np.newaxis, np.newaxis]
        else:
            is_seen = sought["core_radius"] == 0
            self.heights[rows] += is_seen * probed[own] / gains[:, -2]
            shares, depths, excesses = probes.surroundings(scene, own, sought, scene.excess)
            lone = np.square(own.noise / gains[:, -2]) * (variance * depths + excesses) / shares
            self.added_variances[rows] = lone + fits["variance"] - fits["lone_variance"]
        factors = 1 + (scene.noise.confusion_factors(positions) - 1) / (1 + excess / background)
        factors *= 1 + (self.roughness[rows] - 1) * np.minimum(
            bare["variance"] / fits["variance"], 1
        )
        self.covariance[rows] *= factors[:, np.newaxis, np.newaxis]
        self.added_variances[rows] *= factors
        if plan.fits_sizes or (bank.limits[1] > 0 and all(bank.shape.beams)):
            kernel = (
                bank.widening_kernel
                if plan.fits_sizes
                else bank.extent_kernel(rung if rung.scale >= bank.scales[0] else bank.rung(0))
            )
            # A profile's misfit is no reason to doubt that it is wider than a point.
            is_rough = (actual["misfit"] > 0) & bank.has_ladder
            rough, smooth = self._indices[rows[is_rough]], actual[is_rough]
            smooth["misfit"] = 0
            scene.replace(rough, smooth)
            variances = scene.noise.with_photons(scene.excess)
            shares, depths, excesses = probes.surroundings(scene, kernel, sought, variances)
            scene.replace(rough, actual[is_rough])
            # The kernel's response is 0 only for a centred point, so the residual is filtered.
            light = probes.filtered(scene, kernel, sought, actual)
            if bank.has_ladder:
                light += heights * shares * probes.responses(scene, [kernel], sought)[:, 0]
            self.extent_snr[rows] = light / (
                kernel.noise * np.sqrt(shares * (variance * depths + excesses))
            )

    def _from_likelihood(self, rows: Array, bare: Array, radius: int, limit_sigma: float) -> None:
        for part in batches(len(rows), (2 * radius + 1) ** self._scene.patch.ndim):
            own = rows[part]
            counts = HeightLikelihood(self._scene, self.sought[own], self.actual[own], radius)
            self.heights[own] = counts.best(self.heights[own])
            # What the sky, the neighbours and the templates' errors add is taken to be Gaussian.
            others = np.maximum(self.fits["variance"][own] - 1 / counts.information, 0)
            self.added_variances[own] = counts.squared_errors(self.heights[own]) + np.maximum(
                self.covariance[own, 0, 0] - 1 / counts.information, 0
            )
            # A source cannot be negative, so TS and the limit refer to the best height that is not.
            best = np.maximum(self.heights[own], 0)
            self.ts[own] = np.maximum(2 * counts.log(best), 0)
            if limit_sigma:
                self.limits[own] = best + np.hypot(
                    counts.excluded(best, limit_sigma) - best, limit_sigma * np.sqrt(others)
                )
            snr = np.sqrt(
                self.ts[own] * np.minimum(1 / (counts.information * bare["variance"][part]), 1)
            )
            is_scaled = (best > 0) & (self.snr[own].max(axis=1) > 0)
            factors = snr / np.where(is_scaled, self.snr[own].max(axis=1), 1)
            self.snr[own] *= np.where(is_scaled, factors, 1)[:, np.newaxis]
            self.fitted_snr[own] = np.where(best > 0, snr, self.fitted_snr[own])

    def _describe_cores(self, rows: Array, scale: float, levels: Array) -> Array:
        """Set `reduced_chi2`, about each band's weighted mean and without templates' errors.

        Return the reduced χ² of each core's outer pixels, as on the noisy rim of a mosaic. It is 0
        where chance, a misfit or a slope could explain it.
        """
        excesses, n_free = np.zeros((2, len(rows)))
        scene, patch, bank = self._scene, self._scene.patch, self._scene.plan.bank
        fwhm = float(np.median(self.sought["fwhm"][rows]))
        reach = max(CORE_RADIUS * fwhm, 1.5)
        radius = min(round(reach * bank.elongation), patch.margin)
        offsets = lattice(range(-radius, radius + 1), patch.ndim)
        distances = np.linalg.norm(offsets @ bank.rounding.T, axis=1)
        for part in batches(len(rows), len(offsets) * len(patch.bands)):
            own = rows[part]
            sought, pixels = self.sought[own], probes.anchors(scene, self.sought[own])

            def cut(plane: Array | None, default: float, pixels: Array = pixels) -> Array:
                shape = len(pixels), len(patch.bands), -1
                return (
                    np.array(default)
                    if plane is None
                    else gather(plane, pixels, radius).reshape(shape)
                )

            residual, missing = cut(patch.residual, 0), cut(patch.missing, False)
            light = scene.canvas.stamps(self.actual[own], radius).reshape(residual.shape)
            change = light - scene.canvas.stamps(sought, radius).reshape(residual.shape)
            residual = residual + change
            variances = core_variances(bank, scale)[:, np.newaxis] * (
                levels[part, None, None] * cut(patch.depth, 1) + cut(patch.surplus, 0)
            )
            gains = (
                1 / np.maximum(cut(scene.noise.exposure, 1), 1e-3)
                if scene.plan.calibration.is_counts
                else scene.plan.errors.gains[:, np.newaxis]
            )
            weights = (~missing & (distances <= reach)) / (variances + np.maximum(gains * light, 0))
            totals = weights.sum(axis=2)
            means = np.sum(weights * residual, axis=2) / np.maximum(totals, 1e-300)
            chi2 = np.sum(weights * np.square(residual - means[..., np.newaxis]), axis=(1, 2))
            freedom = np.count_nonzero(weights, axis=(1, 2)) - np.count_nonzero(totals, axis=1) - 1
            freedom -= (patch.ndim + bank.has_ladder) * ~self.actual["is_pinned"][own]
            self.reduced_chi2[own] = chi2 / np.where(freedom > 0, freedom, np.nan)
            # The core's rim shows a noisy sky, and is too far out for a sharp source's misfit.
            weights = weights * (distances > 2 / 3 * reach)
            for term in (offsets[:, 0] ** 0, *offsets.T):
                slopes = (weights * residual) @ term / (weights @ np.square(term) + 1e-300)
                residual = residual - slopes[..., np.newaxis] * term
            squares = np.square(residual) - np.square(light) - 2 * np.square(change)
            excesses[part] = np.sum(weights * squares, axis=(1, 2))
            n_free[part] = np.maximum(np.count_nonzero(weights, axis=(1, 2)), 1)
            if patch.has_holes:
                points = pixels[:, np.newaxis] + offsets[distances <= round(fwhm) + 1e-6]
                is_inside = ((points >= patch.lower) & (points < patch.upper)).all(axis=2)
                self.holes[own] = (
                    missing[..., distances <= round(fwhm) + 1e-6].any(axis=1) & is_inside
                ).any(axis=1)
        # Pixels are correlated over an area of about P(1 / σ) over their variance.
        area = np.max(bank.background.band_power(2.355 / fwhm) / core_variances(bank, scale))
        ratios = excesses / n_free / (1 + 3 * np.sqrt(2 * max(area, 1) / n_free))
        return np.asarray(np.clip(3 * (ratios - 1), 0, 1) * excesses / n_free)
