"""The flux that reaches the cut at each pixel, and the chance that a source of any flux is found.

A source of expected S/N μ is measured as √((μ + z + n)² + χ²). Here z is the S/N of the residual at
its place, n is its own photon noise, and χ² is what its free position and scale gain. For counts, μ
is the expected root of the test statistic, and z + n is drawn from that root's own scatter.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, last_axes, resized, trailing
from saf_photutils.engine.background import row_widths
from saf_photutils.engine.core.meshes import Mesh
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Tile, bounds, shifted
from saf_photutils.engine.data.windows import filtered_map
from saf_photutils.engine.isophotes import row_sources
from saf_photutils.engine.maps import MapTask, blended_levels, typical_level, without_sources
from saf_photutils.engine.measure import Columns
from saf_photutils.engine.model.variation import relative_areas, relative_peaks
from saf_photutils.engine.noise.poisson import PoissonNoise
from saf_photutils.filters.templates import SourceShape, render

# The completeness is averaged over about this many pixels. Fewer miss the sky that bright sources
# take; more only take longer.
_N_SAMPLES = 20_000

# The χ² of the free parameters is averaged over this many of its quantiles.
_N_QUANTILES = 12

# A varying template's area is sampled every this many pixels.
_AREA_STEP = 8

# The ratios of a source's peak to the background at which Poisson's S/N is tabulated.
_CONTRASTS = np.geomspace(1e-3, 1e8, 111)

# Beside a brighter source, a new one keeps the share P(order, d² / 2σ²) of its χ², where P is the
# incomplete gamma function: a Gaussian neighbour's flux and position absorb the first two terms of
# its series, and its size a part of the third. Each sample is judged by this many neighbours.
_BLEND_ORDER, _N_NEIGHBOURS = 2.5, 3

# A source of this many times its neighbour's height is found, since it takes over that one's row.
_TAKEOVER = 1.4

# The noise is checked on the rows below this S/N, since brighter ones spoil their own fits, and
# this many rows are taken to agree beforehand. Fewer let a blend or two set the limit.
_FAINT_SNR, _N_PRIOR_ROWS = 15.0, 10


@dataclass(frozen=True)
class DepthTask:
    """A source of one scale in a finished search, and the cuts that it must pass."""

    search: MapTask
    #: The source at that scale in the middle of the image, and its flux per unit amplitude.
    shape: SourceShape
    flux_per_amplitude: float
    snr: float
    min_scales: int


class _Depth:
    """The noise over a tile's core for one source. Heights are in the engine's units."""

    def __init__(self, patch: Patch, task: DepthTask) -> None:
        tile, search = patch.tile, task.search.of_zone(patch.tile)
        plan, bank, core = search.plan, search.plan.bank, tile.local(tile.core)
        shape, self._columns = bank.shape.at_scale(task.shape.leading.scale), search.outcome.columns
        self._core, self._template = core, render(shape, shape.n_phases)
        gaps = patch.has_holes and patch.missing[trailing(core)].all(axis=0)  # type: ignore[index]
        self._scene = without_sources(patch, search)[0]
        # The cut applies to the best of the searched scales, or to the ``min_scales`` best.
        self.stamp = bank.weighted(self._template.centred)
        responses = [np.sum(k.values * resized(self.stamp, k.radius, k.ndim)) for k in bank.kernels]
        levels = [typical_level(plan, search.outcome, i) for i in range(len(bank.scales))]
        ranks = np.argsort(-np.divide(responses, [k.noise for k in bank.kernels]) / levels)
        index = int(ranks[task.min_scales - 1])
        self._kernel = bank.kernels[index]
        coverage = 1 if patch.missing is None else np.maximum(1 - self._mean(patch.missing), 1e-6)
        planes = patch.filtered_variance()
        variance = coverage if planes is None else np.maximum(self._mean(planes), 1e-12)
        noise = self._kernel.noise * blended_levels(tile, search, index) * np.sqrt(variance)
        #: The noise of the kernel's output, and that of the source's height.
        self._filtered = np.where(gaps, np.nan, noise)
        self._filtered *= self._misjudgement(self._filtered / coverage)
        self.noise = self._filtered / (max(float(responses[index]), 1e-6) * coverage)
        #: The flux of a source whose S/N is that of a typical template of unit height.
        spreading = _spreading(tile, shape, task.shape)
        self.flux = spreading * task.flux_per_amplitude * bank.unit / self._template.height
        #: The S/N that passes the cuts.
        self.cut = np.full(self.noise.shape, task.snr, np.float32)
        if patch.threshold is not None:
            own, exposure = shifted(core, tuple(bounds(patch.inside)[0])), patch.bands[0].exposure
            least = patch.threshold[own] / (1 if exposure is None else exposure[own] + 1e-30)
            self.cut = np.maximum(self.cut, least / (bank.unit * self.noise))
        #: For counts, the peak over the background of a source whose height equals its noise.
        self.contrast = None
        if isinstance(self._scene.noise, PoissonNoise):
            self.contrast = self.noise / np.maximum(self._scene.noise.rate[core], 1e-30)

    def _mean(self, planes: Array) -> Array:
        """Return (band, ...) planes averaged with the kernel's squared weights, over the core."""
        return filtered_map(planes, self._kernel.share_transfer, self._kernel.radius, self._core)

    def _misjudgement(self, noise: Array) -> float:
        """Return the noise that the fits of faint, lone rows show, over the map's ``noise``.

        On a cloud or with a poor template, the fit weighs the pixels otherwise than the kernel.
        """
        columns, plan, tile = self._columns, self._scene.plan, self._scene.patch.tile
        if not columns or len(plan.bank.scales) > 1 or plan.calibration.is_counts:
            return 1.0
        is_plain = (columns["flags"] == 0) & (np.abs(columns["snr"]) < _FAINT_SNR)
        rows = np.flatnonzero(is_plain & tile.holds(columns["position"], -0.01))
        pixels = np.rint(columns["position"][rows]).astype(int) - bounds(tile.core)[0]
        ratios = columns["height"][rows] / (columns["snr"][rows] * plan.bank.unit)
        ratios = ratios / noise[tuple(pixels.T)]
        return float(np.nanmedian(np.append(ratios, np.ones(_N_PRIOR_ROWS))))

    def samples(self, is_taken: Array) -> Columns:
        """Return what `found_shares` needs, at some pixels of the core."""
        scene, kernel, patch = self._scene, self._kernel, self._scene.patch
        positions = np.argwhere(is_taken) + bounds(patch.tile.core)[0]
        noise, filtered = self.noise[is_taken].astype(float), self._filtered[is_taken]
        samples: Columns = {"position": positions, "cut": self.cut[is_taken]}
        samples["noise"] = noise * np.broadcast_to(self.flux, is_taken.shape)[is_taken]
        if self.contrast is None:
            with patch.calmed():
                values = filtered_map(patch.residual, kernel.transfer, kernel.radius, self._core)
            samples["pull"] = values[is_taken] / filtered
            photons = np.square(kernel.values) * resized(self.stamp, kernel.radius, patch.ndim)
            photons = scene.plan.errors.gains @ photons.sum(axis=last_axes(patch.ndim))
            samples["photons"] = abs(photons) * noise / np.square(filtered)
        else:
            samples["contrast"] = self.contrast[is_taken]
        columns, ones = self._columns, np.ones(len(noise))
        rows = np.flatnonzero(
            patch.tile.holds(columns.get("position", positions[:0]), patch.margin)
        )
        if len(rows) == 0:
            return samples | {"clear": ones, "kept": ones, "rival": ones}
        kept, rivals = self._unblended(rows, positions)
        samples |= {"clear": self._unspoilt(rows)[is_taken], "kept": kept, "rival": rivals / noise}
        return samples

    def _unspoilt(self, rows: Array) -> Array:
        """Return the share of a source's χ² that the photons and misfits of ``rows`` leave."""
        scene, patch = self._scene, self._scene.patch
        before = scene.excess.copy()
        sources = row_sources(self._columns, rows, np.array(patch.tile.start), scene.plan)[0]
        scene.canvas.draw(sources, self.contrast is None)
        white = np.nan_to_num(np.square(self._filtered), nan=1) / np.sum(self._kernel.values**2)
        padding = [
            (side.start, n - side.stop) for side, n in zip(self._core, patch.shape, strict=True)
        ]
        excess = np.maximum(scene.noise.with_photons(scene.excess) - before, 0)
        return self._mean(1 / (1 + excess / np.pad(white, padding, "edge"))).clip(1e-6, 1)

    def _unblended(self, rows: Array, positions: Array) -> tuple[Array, Array]:
        """Return the share of a source's χ² that fits of ``rows`` leave, and the worst's height."""
        scene, columns = self._scene, self._columns
        tree = KDTree(scene.rounded(columns["position"][rows]))
        ranks = range(1, min(_N_NEIGHBOURS, len(rows)) + 1)
        distances, nearest = map(np.asarray, tree.query(scene.rounded(positions), ranks))
        own, others = self._template.fwhm**2, np.square(row_widths(columns)[rows])[nearest]
        lost = (4 * own * others / np.square(own + others)) ** (tree.m / 2)
        lost *= special.gammaincc(_BLEND_ORDER, 8 * math.log(2) * distances**2 / (own + others))
        worst = rows[nearest[np.arange(len(lost)), lost.argmax(axis=1)]]
        return np.prod(1 - lost, axis=1), np.abs(columns["height"][worst]) / scene.plan.bank.unit


def _spreading(tile: Tile, own: SourceShape, central: SourceShape) -> Array | float:
    """Return the factor on the limit over a tile's core, which goes as √(the source's area)."""
    if not (own.varies or central.varies):
        return 1.0
    axes = [np.arange(side.start, side.stop + _AREA_STEP, _AREA_STEP) for side in tile.core]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2).astype(float)
    if own.source is None:
        factors = relative_peaks(own, nodes) ** -0.5
    else:
        factors = relative_areas(central, nodes) * relative_areas(own, nodes) ** -0.5
    mesh = Mesh(factors.reshape(len(axes[0]), -1), nodes[0], _AREA_STEP)
    return mesh.on_grid([np.arange(side.start, side.stop) for side in tile.core])


def _poisson_terms(template: Array) -> tuple[Array, Array]:
    """Return a source's expected √TS over the Gaussian S/N, and its scatter, at `_CONTRASTS`.

    With the source's counts s over the background's b, TS = 2 Σ [(b + s) ln(1 + s / b) - s], and
    the variance of TS / 2 is Σ (b + s) ln²(1 + s / b).
    """
    counts, edges = np.histogram(np.cbrt(template[template > 0]), 200)
    values = ((edges[1:] + edges[:-1]) / 2) ** 3
    ratios = np.outer(_CONTRASTS, values)
    logs = np.log1p(ratios)
    ts = 2 * ((1 + ratios) * logs - ratios) @ counts
    return np.sqrt(ts / (ratios**2 @ counts)), np.sqrt((1 + ratios) * logs**2 @ counts / ts)


def _opened(tile: Tile, frame: Frame, task: DepthTask) -> _Depth | None:
    plan = task.search.plan.zones[tile.zone]
    patch = Patch(tile, frame, plan.calibration, plan.bank.margin)
    return None if patch.is_empty else _Depth(patch, task)


def limit_tile(tile: Tile, frame: Frame, task: DepthTask) -> Array:
    """Return the flux whose expected S/N is the cut, over a tile's core."""
    if (depth := _opened(tile, frame, task)) is None:
        return np.full([side.stop - side.start for side in tile.core], np.nan, task.search.dtype)
    heights = depth.cut * depth.noise
    if depth.contrast is not None:
        losses = _poisson_terms(depth.stamp)[0]
        wanted = np.log(np.maximum(depth.cut * depth.contrast, 1e-30))
        heights /= np.interp(wanted, np.log(_CONTRASTS * losses), losses)
    return np.asarray(heights * np.float64(depth.flux), task.search.dtype)


def depth_samples(tile: Tile, frame: Frame, task: DepthTask) -> Columns:
    """Return what `found_shares` needs, at random pixels of a tile's core."""
    if (depth := _opened(tile, frame, task)) is None:
        return {}
    rng = np.random.default_rng(bounds(tile.core)[0])
    is_taken = rng.random(depth.noise.shape, np.float32) < _N_SAMPLES / math.prod(tile.image_shape)
    return depth.samples(is_taken & np.isfinite(depth.noise))


def found_shares(samples: Columns, fluxes: Array, task: DepthTask) -> Array:
    """Return the chance that a source is found at each sample, given its flux there."""
    bank, clear = task.search.plan.bank, samples["clear"]
    strengths = np.abs(fluxes) / samples["noise"]
    kept = clear * np.where(strengths > _TAKEOVER * samples["rival"], 1, samples["kept"])
    if "contrast" in samples:
        contrasts = np.log(np.maximum(strengths * samples["contrast"] * clear, 1e-30))
        terms = _poisson_terms(render(task.shape, task.shape.n_phases).centred)
        losses, scatter = (np.interp(contrasts, np.log(_CONTRASTS), each) for each in terms)
        snr = strengths * losses * np.sqrt(kept)
    else:
        signs = np.sign(fluxes) if len(task.search.plan.signs) > 1 else task.search.plan.signs[0]
        snr = strengths * np.sqrt(kept) + signs * samples["pull"] * clear
        scatter = np.sqrt(samples["photons"] * strengths * clear + 1 - clear + 1e-3)
    freedom = bank.ndim + (len(bank.scales) > task.min_scales)
    gains = special.chdtri(freedom, (np.arange(_N_QUANTILES)[:, np.newaxis] + 0.5) / _N_QUANTILES)
    needed = np.sqrt(np.maximum(np.square(samples["cut"]) - gains, 0))
    return np.asarray(special.ndtr((snr - needed) / scatter).mean(axis=0))
