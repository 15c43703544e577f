"""Find and fit point sources whose colours differ from the SED that is sought."""

import math

import numpy as np
from scipy import fft, ndimage

from saf_photutils._arrays import Array, last_axes, stamp_transform
from saf_photutils.engine import tuning
from saf_photutils.engine.core import Canvas, Scene
from saf_photutils.engine.data.cutouts import gather, project
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.ledger import FOREIGN, Ledger
from saf_photutils.engine.model.plan import Plan
from saf_photutils.filters.bank import MATCHED, FilterBank


def chance_chi2(sigmas: float, freedom: int) -> float:
    """Return the approximate χ², for ``freedom`` degrees, that is significant at ``sigmas``."""
    return (sigmas + math.sqrt(freedom) - 1) ** 2


def as_sigmas(chi2: Array, freedom: int) -> Array:
    """Return the significance of a χ² in sigma: the inverse of `chance_chi2`."""
    return np.asarray(np.maximum(np.sqrt(np.maximum(chi2, 0)) - math.sqrt(freedom) + 1, 0))


def odd_points(patch: Patch, bank: FilterBank) -> tuple[Array, Array]:
    """Return the peaks of the residual whose colours reject the SED, the strongest first.

    The results are their pixels, as (point, axis), and the value there of each of the bank's
    `colour_kernels`, as (kernel, point).
    """
    axes, kernels, fwhm = last_axes(patch.ndim), bank.colour_kernels, bank.points.shape.fwhm
    transform = fft.rfftn(patch.residual, axes=axes)
    products = ((transform * stamp_transform(k, patch.shape).conj()).sum(0) for k in kernels)
    scores = np.array([fft.irfftn(product, patch.shape, axes) for product in products])
    # Real skies are far from Gaussian in their brightest bands, so each map's scatter is measured.
    inner = scores[(slice(None), *patch.trusted)].reshape(len(scores), -1)[:, ::7]
    spread = np.maximum(np.quantile(np.abs(inner), 0.68, axis=1), 1).astype(np.float32)
    squares = np.square(scores / spread.reshape(-1, *[1] * patch.ndim))
    total, odd = squares.sum(axis=0), squares[1:].sum(axis=0)
    is_found = total == ndimage.maximum_filter(total, 2 * math.ceil(2 * fwhm) + 1)
    is_found &= odd > chance_chi2(tuning.ODD_SNR, len(scores) - 1)
    points = np.argwhere(is_found & (odd > tuning.ODD_SHARE * squares[0]))
    points = points[((points >= patch.lower) & (points < patch.upper)).all(axis=1)]
    if patch.has_holes and patch.missing is not None:
        # A band that has no data there says nothing about a colour.
        lost = gather(patch.missing, points, min(math.ceil(fwhm / 2), patch.margin))
        points = points[lost.mean(axis=axes).max(axis=1) < 0.5]
    points = points[np.argsort(-total[tuple(points.T)])]
    return points, scores[(slice(None), *points.T)]


def try_colours(scene: Scene, points: Array, signs: tuple[int, ...]) -> int:
    """Try a source with free colours at each pixel from `odd_points`, and count those kept."""
    pixels = np.pad(points.astype(float), ((0, 0), (3 - points.shape[1], 0)))
    return scene.try_colours(pixels, tuning.MODELLED_SNR, signs) if len(points) else 0


def subtract_contaminants(patch: Patch, plan: Plan, canvas: Canvas, ledger: Ledger) -> Array:
    """Subtract and list the bright points of the deprojected colours, and return their positions.

    That changes no amplitude. It keeps them out of the spectrum and of the weighted fits, and
    leaves little to leak through a kernel that has been cut short.
    """
    positions, floors = [np.empty((0, 3))], [tuning.CONTAMINANT_SNR] * 2
    for design in plan.contaminant_designs:
        scene = Scene(canvas, design, patch.start)
        scene.refresh()
        peaks = scene.peaks(floors, has_lobes=False)
        scene.try_peaks(peaks[np.argsort(-peaks["snr"], kind="stable")], floors)
        scene.settle()
        sources = scene.sources()
        _list_points(ledger, design.bank, sources, sources["snr"])
        positions.append(sources["position"])
    return np.concatenate(positions)


def _list_points(ledger: Ledger, bank: FilterBank, sources: Array, strengths: Array) -> None:
    """Add foreign points to the artifacts, each with the pixels where it exceeds the noise."""
    template = np.abs(bank.kernels[0].stamp).max(axis=0)
    for source, snr in zip(sources, strengths, strict=True):
        position, height = source["position"][-bank.ndim :], source["height"]
        offsets = np.argwhere(template >= min(1 / abs(height), template.max()))
        pixels = offsets - len(template) // 2 + np.rint(position).astype(int)
        ledger.add(FOREIGN, pixels, np.sign(height) * snr, position)


class ForeignPoints:
    """Point sources whose colours are not the SED's, which are subtracted and listed as artifacts.

    They share a residual with the ``sought`` sources, and the two sets are fitted alternately.
    """

    def __init__(self, patch: Patch, plan: Plan, canvas: Canvas, sought: Scene) -> None:
        self._patch, self._plan, self._canvas, self._sought = patch, plan, canvas, sought
        self._scene: Scene | None = None
        # Each sought source's height when the points on it were last fitted.
        self._heights: dict[float, float] = {}

    def find(self) -> int:
        """Subtract the residual's foreign points, and return how many there were."""
        patch, bank = self._patch, self._plan.bank
        points, scores = odd_points(patch, bank)
        # With unequal beams, a wide source also rejects a point's SED, but its own matched filter
        # fits it better.
        sought = [
            project(patch.residual, points, kernel.radius, kernel.values.ravel()) / kernel.noise
            for kernel in (bank.kernel(scale, MATCHED) for scale in bank.scales)
        ]
        least = tuning.FOREIGN_GAIN * np.square(sought).max(axis=0)
        points = points[np.square(scores).sum(axis=0) > least]
        if len(points) == 0:
            return 0
        if self._scene is None:
            self._scene = Scene(self._canvas, self._plan.foreign_design, patch.start)
        before = self._scene.sources()
        displaced = self._displace(points)
        count = try_colours(self._scene, points, (-1, 1))
        self._scene.settle()
        self._scene.reshape()
        self._sought.add(displaced)
        self._pass_on(self._scene.sources()[len(before) :])
        return count

    def _displace(self, points: Array) -> Array:
        """Remove the sought sources that lie on ``points``, and return them with tiny heights.

        Having been fitted first, they hold much of a point's light, and the two residuals hide each
        other. This is done only if the SED has both signs. A foreign point has one sign in all
        bands, so only then can the sought source recover its light.
        """
        sources, weights = self._sought.sources(), self._plan.bank.weights
        offsets = sources["position"][:, np.newaxis, -self._patch.ndim :] - points
        distances = np.linalg.norm(offsets, axis=-1).min(axis=1)
        sources = sources[(distances < sources["fwhm"] / 2) & (weights.min() < 0 < weights.max())]
        self._sought.remove(sources["index"])
        sources["height"] *= 1e-3
        return sources

    def refit(self) -> int:
        """Refit the points near sought sources whose height moved by 1σ, and count the changes."""
        scene, sought = self._scene, self._sought.sources()
        if scene is None or len(sought) == 0:
            return 0
        before = scene.sources()
        for source in sought:
            former = self._heights.get(source["index"], 0.0)
            if abs(1 - former / source["height"]) * source["snr"] > 1:
                self._heights[source["index"]] = source["height"]
                scene.disturb(source["position"][np.newaxis].copy(), source["fwhm"])
        scene.settle()
        count = scene.reshape()
        after = scene.sources()
        heights = np.zeros(int(before["index"].max(initial=0)) + 1)
        heights[after["index"].astype(int)] = after["height"]
        self._pass_on(before[heights[before["index"].astype(int)] != before["height"]])
        return count + len(before) - len(after)

    def _pass_on(self, changed: Array) -> None:
        if len(changed):
            reach = self._plan.bank.points.margin
            self._sought.disturb(np.ascontiguousarray(changed["position"]), reach)

    def list_in(self, ledger: Ledger) -> None:
        """List the points as artifacts."""
        if self._scene is not None:
            sources = self._scene.sources()
            *_, chi2 = self._scene.measure_bands(sources["index"])
            strengths = as_sigmas(chi2, len(self._patch.bands))
            _list_points(ledger, self._plan.bank.points, sources, strengths)
