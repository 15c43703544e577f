"""The light in circular apertures, less the sky and the neighbours' models.

With the weights w of the pixels in the aperture, it is Σ w·(own model) + Σ w·(residual - sky). The
second sum leaves out the gaps, and the sky is a plane through an annulus of the residual.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from saf_photutils._arrays import (
    Array,
    groups,
    lattice,
    padded_axes,
    resized,
    serial_product,
    stamp_transform,
)
from saf_photutils.engine.background import ANNULUS, row_widths
from saf_photutils.engine.core.render import Canvas
from saf_photutils.engine.data.cutouts import batches, gather
from saf_photutils.engine.measure import Columns
from saf_photutils.engine.model.tables import core_variances
from saf_photutils.engine.parts import hosts_of
from saf_photutils.engine.scene import Scene
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.warp import Warp

# Exact overlaps are tabulated at up to this many offsets per pixel, and interpolated. With fewer, a
# star's flux in a small aperture is off by over 1e-4. Large apertures need fewer.
_N_PHASES, _FINE_RADIUS = 16, 256

# The annulus begins at this many radii, or farther. It then has four times the aperture's area.
_LEAST_ANNULUS = 1.5

# The annuli of wider sources grow in steps of this factor, up to this many pixels or the PSF's own.
# Smaller steps or wider annuli only take time.
_ANNULUS_STEP, _WIDEST_ANNULUS = 1.5, 50.0

# A projection's stretch of the apertures is rounded to this. Less makes more tables.
_STRETCH_STEP = 0.01

# The noise is checked on about this many empty apertures, which lack at most this share of their
# pixels. More apertures take as long as the rows' own; with more gaps, they show too little noise.
_N_EMPTY, _MOST_MISSING = 300, 0.1

# A neighbour's misfit counts if its peak is in a higher step of this factor. Less takes longer.
_RANK_STEP = 3.0


@dataclass(frozen=True)
class Apertures:
    """Radii of |``stretch`` · ``warp`` · offset|, for offsets in pixels."""

    radii: tuple[float, ...]
    stretch: Array
    warp: Warp | None = None

    @property
    def reach(self) -> int:
        """The radius in pixels that holds the largest aperture and its annulus."""
        matrices = self.stretch if self.warp is None else self.stretch @ self.warp.matrices
        least = np.linalg.svd(matrices, compute_uv=False).min()
        return math.ceil(max(self.radii) * _LEAST_ANNULUS * ANNULUS[1] / ANNULUS[0] / least) + 2


@lru_cache(maxsize=32)
def _overlaps(radius: float, stretch: tuple[float, ...]) -> Array:
    """Return each pixel's share of area in an aperture, as (y offset, x offset, y, x).

    The aperture's offsets from the central pixel run from -1/2 to 1/2.
    """
    # Most searches have no aperture, and need not wait for this import.
    from photutils.aperture import EllipticalAperture

    _, scales, axes = np.linalg.svd(np.reshape(stretch, (2, 2)))
    major, minor = radius / scales[::-1]
    steps, half = 2 * int(np.clip(_FINE_RADIUS / major, 2, _N_PHASES) / 2), int(major) + 1
    side = (2 * half + 2) * steps
    ellipse = EllipticalAperture(
        [(side - 1) / 2] * 2, steps * major, steps * minor, theta=math.atan2(*axes[1])
    )
    sums = (
        np.pad(ellipse.to_mask(method="exact").to_image((side, side)), (1, 0)).cumsum(0).cumsum(1)
    )
    edges = steps * np.arange(2 * half + 2) + np.arange(steps, -1, -1)[:, np.newaxis]
    corners = sums[edges[:, np.newaxis, :, np.newaxis], edges[:, np.newaxis]]
    return np.asarray(np.diff(np.diff(corners, axis=2), axis=3) / steps**2, np.float32)


def _weights(table: Array, offsets: Array) -> Array:
    """Return `_overlaps` interpolated to (n, 2) offsets."""
    places = (offsets + 0.5) * (len(table) - 1)
    lower = places.astype(int).clip(0, len(table) - 2)
    (y, x), (up, right) = lower.T, (places - lower).T.astype(np.float32)[..., None, None]
    below, above = (table[at, x] * (1 - right) + table[at, x + 1] * right for at in (y, y + 1))
    return np.asarray(below + up * (above - below))


def _centred(table: Array) -> Array:
    return np.asarray(table[len(table) // 2, len(table) // 2])


def _cutouts(plane: Array | None, pixels: Array, radius: int) -> Array:
    """Return a plane around pixels, as (n, pixel). Its outermost values go on beyond it."""
    if plane is None:
        return np.zeros((len(pixels), (2 * radius + 1) ** 2), np.float32)
    if pixels.min() >= radius and (pixels.max(axis=0) + radius < plane.shape).all():
        return gather(plane[np.newaxis], pixels, radius).reshape(len(pixels), -1)
    y, x = (pixels[..., np.newaxis] + np.arange(-radius, radius + 1)).swapaxes(0, 1)
    cutouts = plane[y.clip(0, len(plane) - 1)[..., None], x.clip(0, plane.shape[1] - 1)[:, None]]
    return np.asarray(cutouts.reshape(len(pixels), -1))


def _filtered(plane: Array | None, pixels: Array, kernel: Array) -> Array:
    """Return the sum of a plane times a centred kernel, at pixels."""
    sums, column = np.zeros(len(pixels)), kernel.reshape(-1, 1).astype(np.float32)
    for part in batches(len(pixels) * (plane is not None), kernel.size):
        cutouts = _cutouts(plane, pixels[part], len(kernel) // 2).astype(np.float32, copy=False)
        sums[part] = serial_product(cutouts, column)[:, 0]
    return sums


def _spectral_variance(bank: FilterBank, kernel: Array) -> float:
    """Return the variance that the first band's spectrum gives a kernel's output."""
    shape = (2 * fft.next_fast_len(len(kernel), real=True),) * 2
    powers = np.square(np.abs(stamp_transform(kernel, shape))) * bank.background.power(shape)[0, 0]
    return float(2 * powers.sum() - powers[:, [0, -1]].sum()) / math.prod(shape)


def aperture_columns(scene: Scene, columns: Columns, apertures: Apertures) -> Columns:
    """Return the first band's flux in each aperture and its error, as (row, aperture)."""
    photometry, count = _Photometry(scene, columns, apertures), len(columns["position"])
    fwhm = scene.plan.tables.fwhm
    widths = np.minimum(row_widths(columns), max(_WIDEST_ANNULUS / ANNULUS[0], fwhm))
    keys = np.zeros((count, 5))
    keys[:, 0] = np.rint(np.log(np.maximum(widths / fwhm, 1)) / math.log(_ANNULUS_STEP))
    if apertures.warp is not None:
        warps = apertures.warp.at(columns["position"]) - np.eye(2)
        keys[:, 1:] = _STRETCH_STEP * np.rint(warps.reshape(-1, 4) / _STRETCH_STEP)
    order = np.lexsort(keys.T)
    results = np.empty((2, count, len(apertures.radii)))
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1):
        steps, *warp = keys[rows[0]]
        stretch = apertures.stretch @ (np.eye(2) + np.reshape(warp, (2, 2)))
        least = ANNULUS[0] * fwhm * _ANNULUS_STEP**steps
        inners = np.maximum(_LEAST_ANNULUS * np.array(apertures.radii), least)
        for inner in np.unique(inners):
            sky = photometry.sky(rows, inner, stretch)
            for number in np.flatnonzero(inners == inner):
                radius = apertures.radii[number]
                results[:, rows, number] = photometry.sums(rows, radius, stretch, sky)
    fluxes, variances = results[0], results[1] + photometry.misfits
    unit = scene.patch.calibration.units[0]
    return {"aperture_flux": unit * fluxes, "aperture_flux_err": unit * np.sqrt(variances)}


@dataclass(frozen=True)
class _Sky:
    """The planes through some sources' annuli, and the stamp that averages a whole annulus."""

    #: Each plane's value at its source's pixel and its slopes, and their covariance.
    planes: Array
    covariances: Array
    stamp: Array


class _Photometry:
    """The sums in apertures around a tile's rows, in the engine's units."""

    def __init__(self, scene: Scene, columns: Columns, apertures: Apertures) -> None:
        scene.compact()
        patch, bank = scene.patch, scene.plan.bank
        self._scene, self._positions = scene, columns["position"] - patch.tile.start
        self._anchors = np.rint(self._positions).astype(int)
        self._own = np.asarray(KDTree(scene.positions()).query(self._positions)[1])
        self._hosts = np.where(scene.sources["is_forced"], -1, hosts_of(scene))
        self._errors = np.abs(columns["amplitude_err"] * columns["height"] / columns["amplitude"])
        self._errors = np.nan_to_num(self._errors / bank.unit / scene.sources["height"][self._own])
        self._white = core_variances(bank, bank.scales[0])[0] * self._levels(self._anchors, 0)
        self._missing = np.zeros(patch.shape, bool) if patch.missing is None else patch.missing[0]
        #: The excess variance from photons and the error map, without the models' errors.
        self._photons = None if patch.surplus is None else scene.noise.initial_excess()[0]
        #: The variance in each row's apertures from the errors of its neighbours' models.
        self.misfits = np.zeros((len(self._own), len(apertures.radii)))
        gain = scene.plan.errors.gains[0]
        if scene.noise.exposure is not None:
            gain = 1 / np.maximum(scene.noise.exposure[0], 1e-3)
        if np.any(gain) or scene.plan.errors.envelope.any() or scene.sources["misfit"].any():
            light = np.maximum(self._draw_sources(apertures) * np.float32(gain), 0)
            self._photons = light if self._photons is None else light + self._photons

    def _draw_sources(self, apertures: Apertures) -> Array:
        """Return the first band's model, and set `misfits`.

        A source's own misfit does no harm in an aperture. So sources are drawn from bright to
        faint, and each row takes the excess variance of those that were drawn before it.
        """
        scene = self._scene
        model, excess = np.zeros_like(scene.patch.residual), np.zeros(scene.excess.shape)
        canvas = Canvas(scene.templates, padded_axes(model, 2), padded_axes(excess, 2), None)
        peaks = np.abs(scene.sources["height"]) * scene.sources["dilution"]
        ranks = (np.log(peaks.max() / np.maximum(peaks, 1) + 1) / math.log(_RANK_STEP)).astype(int)
        ranks = np.where(self._hosts < 0, ranks, np.maximum(ranks, ranks[self._hosts]))
        for rank, members in groups(ranks):
            rows = np.flatnonzero(ranks[self._own] == rank)
            for number, radius in enumerate(apertures.radii * bool(rank and len(rows))):
                disc = np.square(_centred(_overlaps(radius, (*apertures.stretch.flat,))))
                total, light = (_filtered(e[0], self._anchors[rows], disc) for e in (excess, model))
                # The templates' errors are upper bounds, so half is expected to show.
                photons = -scene.plan.errors.gains[0] * light
                self.misfits[rows, number] = np.maximum(total - photons, 0) / 2
            canvas.draw(scene.sources[members])
        return np.asarray(-model[0])

    def _levels(self, pixels: Array, width: float) -> Array:
        """Return the variance over the spectrum's at pixels, in a filter of about this FWHM."""
        scene, positions = self._scene, pixels.astype(float)
        levels = scene.noise.local.at(
            positions, np.full(len(pixels), max(width, scene.plan.tables.fwhm))
        )
        depths = 1 if scene.patch.depth is None else scene.patch.depth[0][tuple(pixels.T)]
        return np.asarray(levels[2] * depths * scene.noise.confusion_factors(positions))

    def sky(self, rows: Array, inner: float, stretch: Array) -> _Sky:
        """Fit a plane to each row's annulus, with weights of 1 / variance."""
        outer = inner * ANNULUS[1] / ANNULUS[0]
        radius = int(outer * np.linalg.norm(np.linalg.inv(stretch), 2))
        offsets = lattice(range(-radius, radius + 1), 2)
        distances = np.linalg.norm(offsets @ stretch.T, axis=1)
        ring = ((distances >= inner) & (distances <= outer)).astype(np.float32)
        terms = (np.column_stack([ring, offsets]) * ring[:, np.newaxis]).astype(np.float32)
        squares = (terms[:, :, np.newaxis] * terms[:, np.newaxis]).reshape(-1, 9)
        normals, sums = np.empty((len(rows), 9)), np.empty((len(rows), 3))
        for part in batches(len(rows), 4 * len(ring)):
            residual, missing, excess = (
                _cutouts(plane, self._anchors[rows[part]], radius)
                for plane in (self._scene.patch.residual[0], self._missing, self._scene.excess[0])
            )
            white = self._white[rows[part], np.newaxis].astype(np.float32)
            weights = ~missing * white / (white + np.abs(excess, dtype=np.float32))
            normals[part] = serial_product(weights, squares)
            sums[part] = serial_product(weights * residual, terms)
        # A weak prior of no slope keeps the plane finite where most of the annulus is missing.
        covariances = np.linalg.inv(
            normals.reshape(-1, 3, 3) + np.diag([1, outer**2, outer**2]) / 100
        )
        planes = np.einsum("nab,nb->na", covariances, sums)
        covariances *= self._white[rows, np.newaxis, np.newaxis]
        return _Sky(planes, covariances, ring.reshape(2 * radius + 1, -1) / ring.sum())

    def sums(self, rows: Array, radius: float, stretch: Array, sky: _Sky) -> tuple[Array, Array]:
        """Return the flux in one aperture at each row, and its variance."""
        scene, table = self._scene, _overlaps(radius, (*stretch.flat,))
        half, own = table.shape[-1] // 2, self._own[rows]
        lights, hidden, residuals, excesses = np.empty((4, len(rows)))
        terms = np.insert(lattice(range(-half, half + 1), 2), 0, 1, axis=1).astype(np.float32)
        moments = np.empty((len(rows), 3))
        for part in batches(len(rows), 4 * table[0, 0].size):
            at, sources = rows[part], scene.sources[own[part]]
            weights = _weights(table, self._positions[at] - self._anchors[at]).reshape(len(at), -1)
            residual, missing, excess = (
                _cutouts(plane, self._anchors[at], half)
                for plane in (scene.patch.residual[0], self._missing, self._photons)
            )
            kept, stamps = weights * ~missing, self._stamps(sources, at, half)
            factors = (
                (weights, stamps),
                (weights - kept, stamps),
                (kept, residual),
                (kept**2, excess),
            )
            lights[part], hidden[part], residuals[part], excesses[part] = (
                np.einsum("np,np->n", *each) for each in factors
            )
            moments[part] = serial_product(kept, terms)
        centred = _centred(table)
        kernel = resized(centred, max(half, len(sky.stamp) // 2), 2)
        kernel = kernel - centred.sum() * resized(sky.stamp, len(kernel) // 2, 2)
        variances = self._variance(kernel, radius) * self._levels(self._anchors[rows], 2 * radius)
        variances = variances * moments[:, 0] / centred.sum() + excesses
        # Gaps and bright neighbours make the sky less certain than a whole annulus would.
        whole = self._white[rows] * np.square(moments[:, 0]) * sky.stamp.max()
        variances += (np.einsum("na,nab,nb->n", moments, sky.covariances, moments) - whole).clip(0)
        # The model's share is as uncertain as the fit, as far as gaps or neighbours enter that.
        blending = 1 - 1 / np.square(np.maximum(scene.sources["inflation"][own], 1))
        variances += np.square(self._errors[rows]) * (hidden**2 + blending * lights**2)
        return lights + residuals - np.sum(moments * sky.planes, axis=1), variances

    def _stamps(self, sources: Array, rows: Array, half: int) -> Array:
        """Return the light of each row's source and of its parts, around the row's pixel."""
        scene = self._scene
        shifts = np.rint(scene.positions(sources)).astype(int) - self._anchors[rows]
        stamps = scene.canvas.stamps(sources, half)[:, 0]
        hosts = self._own[rows]
        for row in np.flatnonzero(shifts.any(axis=1) | np.isin(hosts, self._hosts)):
            stamps[row] = 0
            for index in (hosts[row], *np.flatnonzero(self._hosts == hosts[row])):
                source = scene.sources[[index]]
                shift = np.rint(scene.positions(source)[0]).astype(int) - self._anchors[rows[row]]
                reach = half + np.abs(shift).max()
                stamps[row] += gather(
                    scene.canvas.stamps(source, reach)[0], reach - shift[np.newaxis], half
                )[0, 0]
        return np.asarray(stamps.reshape(len(sources), -1))

    def _variance(self, kernel: Array, radius: float) -> float:
        """Return the variance of an aperture's ``kernel``, per unit of `_levels`.

        It is the spectrum's, unless empty apertures differ significantly: the spectrum is measured
        on small windows, and the fits of a crowd absorb some of the noise.
        """
        plan, patch, half = self._scene.plan, self._scene.patch, len(kernel) // 2
        key = "aperture", hash(kernel.tobytes())
        variance = plan.bank.cached(key, partial(_spectral_variance, plan.bank, kernel))
        step = int(max(2 * radius, half / 2, math.sqrt(math.prod(patch.shape) / _N_EMPTY)))
        axes = [np.arange(side.start + half, side.stop - half, step) for side in patch.inside]
        pixels = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        if len(pixels) == 0 or not plan.measures_noise:
            return variance
        squares = np.square(resized(kernel, min(int(radius) + 1, half), 2))
        expected = variance * self._levels(pixels, 2 * radius)
        excess = None if self._photons is None else self._scene.excess[0]
        is_empty = _filtered(excess, pixels, squares) < expected
        if patch.has_holes:
            is_empty &= _filtered(self._missing, pixels, squares) < _MOST_MISSING * squares.sum()
        pixels, expected = pixels[is_empty], expected[is_empty]
        pulls = np.abs(_filtered(patch.residual[0], pixels, kernel))
        pulls /= np.sqrt(expected + _filtered(self._photons, pixels, squares))
        if len(pulls) < 2 or not pulls.any():
            return variance
        # Clipped at 2.5σ, the mean of |x| is 0.794σ, and its logarithm has the variance 0.6 / n.
        offset = math.log(np.minimum(pulls, 3.7 * np.median(pulls)).mean() / 0.794 + 1e-9)
        return variance * math.exp(2 * offset * max(1 - 2 * 0.6 / (len(pulls) * offset**2), 0))
