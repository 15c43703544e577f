"""Gaussian noise: the power spectrum, scaled locally by the error map, the sky and a mesh."""

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.core import Scene, fill_with_sky
from saf_photutils.engine.data.calibration import NOISE_FLOOR
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Region
from saf_photutils.engine.model.design import core_variances
from saf_photutils.engine.model.excess import Brightness
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.noise import gaps, mesh
from saf_photutils.engine.noise.base import bare_canvas, in_core_axes
from saf_photutils.filters.kernels import Kernel

# On a coloured background, gaps are filled this many times. Later sources change them little.
_FILLINGS = 4


class GaussianNoise:
    """The Gaussian noise of a patch. See `Noise` for the methods.

    The *depth* is the smooth factor on the spectrum's variance, from the error map and the sky's
    brightness. The *excess* is the further variance of single pixels. A *sweep* is the filtered map
    of one scale, on which the remaining variation of the noise is measured.
    """

    def __init__(self, patch: Patch, plan: Plan) -> None:
        self._patch, self._plan, ndim = patch, plan, patch.ndim
        self.is_settled = True
        self._updates, self._times_hidden = 0, patch.times_hidden
        #: For each sweep, from the last `measure`: the mesh's samples, counts and levels, and a
        #: mesh of the ratio of the noise with confusion to that without.
        self._cells: list[tuple[Array, Array, Array]] = []
        self._confusion: list[mesh.Mesh] = []
        self.canvas = bare_canvas(patch.residual, patch, plan.bank)
        self._depth = patch.depth
        if plan.excess.brightness is not None:
            self._depth = np.ones_like(patch.residual)
        if self._depth is not None:
            self.canvas.set_depth(in_core_axes(self._depth, ndim))
        if patch.surplus is not None:
            variances = core_variances(plan.bank, plan.bank.scales[0]).astype(np.float32)
            excess = patch.surplus * variances.reshape(-1, *[1] * ndim)
            self.canvas.set_excess(in_core_axes(excess, ndim))
        elif plan.excess.gains.any():
            self.canvas.set_excess(in_core_axes(np.zeros_like(patch.residual), ndim))
        if patch.aside is not None:
            self.canvas.set_aside(in_core_axes(patch.aside, ndim))
        self._floor = 1.0
        if not patch.calibration.is_noisy and patch.bands[0].error is None:
            # Without noise, a fraction of the highest pixel stands in for it. Raise that floor if
            # this tile has a brighter source than the calibration's sample had.
            heights = np.abs(patch.residual).reshape(len(patch.bands), -1).max(axis=1)
            floors = NOISE_FLOOR * heights * patch.calibration.units / patch.calibration.noise
            self._floor = max(1.0, float(floors.max()))

    def update(self) -> bool:
        """Fill the gaps, and update the variance that depends on the sky's brightness."""
        patch, plan, count = self._patch, self._plan, self._updates
        if count:
            patch.calm_spikes()
        if patch.times_hidden != self._times_hidden:
            # Pixels were masked since the last update, so fill the gaps from scratch.
            self._times_hidden, count = patch.times_hidden, min(count, 1)
        self._updates = count + 1
        if patch.missing is not None:
            self.canvas.set_gaps(in_core_axes(patch.missing, patch.ndim), patch.has_holes)
            if plan.design.is_white:
                fill_with_sky(self.canvas, max(patch.margin // 2, 3))
            elif count < _FILLINGS:
                # The sources bias the first filling, so the second also starts from scratch.
                tolerance = gaps.RIM_TOLERANCE if count else gaps.ROUGH_TOLERANCE
                gaps.fill_gaps(patch, plan.bank, tolerance, afresh=count < 2)
        if plan.excess.brightness is not None and self._depth is not None:
            self._depth[...] = sky_map(patch, plan.bank.widths[0], plan.excess.brightness)
            if patch.depth is not None:
                self._depth *= patch.depth
            return True
        has_changed = patch.missing is not None or patch.aside is not None
        return has_changed and count < (2 if plan.design.is_white else _FILLINGS)

    def measure(self, scene: Scene) -> None:
        """Measure each filtered map's noise, and give the scene the levels without confusion."""
        patch, self._cells, self._confusion = self._patch, [], []
        for number, sweep in enumerate(self._plan.design.sweeps):
            samples, cells = scene.noise_cells(number, tuning.SAMPLED_COVERAGE)
            levels = clear = mesh.robust_levels(cells[:2], sweep.redundancy, patch.ndim)
            side = sweep.spacing * mesh.CELL_SAMPLES[patch.ndim]
            if cells[2].any():
                covered = cells[2] * (sweep.confusion_area / side**patch.ndim)
                clear = mesh.without_confusion(levels, covered)
            scene.sweeps[number].set_levels(clear if self._plan.measures_noise else self._floor)
            first = np.add(scene.sweeps[number].first_pixels[1][-patch.ndim :], patch.tile.start)
            origin = first // side * side + (side - sweep.spacing) / 2
            ratios = (levels / clear).reshape(levels.shape[-patch.ndim :])
            self._cells.append((samples, cells[1], levels))
            self._confusion.append(mesh.Mesh(ratios, origin, side))

    def confusion(self, positions: Array) -> Array:
        """Return the factors by which confusion raises the noise, as of the last `measure`."""
        meshes = mesh.at_every_scale(self._plan.bank, self._confusion)
        return np.column_stack([each.at(positions) for each in meshes])

    def cell_sums(self) -> list[tuple[Array, Array]]:
        """Return the last `measure`'s sums, for the cells whose centres lie in the tile's core."""
        tile, results = self._patch.tile, []
        for placed, cells in zip(self._confusion, self._cells, strict=True):
            sums = mesh.clipped_sums(*cells).reshape(2, *placed.levels.shape)
            for axis, (origin, core) in enumerate(zip(placed.origin, tile.core, strict=True)):
                centres = origin + placed.side * np.arange(sums.shape[axis + 1])
                centres = np.minimum(centres, tile.image_shape[axis] - 1)
                sums.swapaxes(0, axis + 1)[(centres < core.start) | (centres >= core.stop)] = 0
            results.append(((placed.origin // placed.side).astype(int), sums))
        return results

    def variance(self) -> Array | None:
        """Return the error map's relative variance, times the factor for the sky's brightness."""
        patch, stated = self._patch, self._patch.filtered_variance()
        if self._depth is None or self._depth is patch.depth:
            return stated
        if stated is not None:
            return np.asarray(stated * self._depth / patch.depth)
        return self._depth if patch.missing is None else self._depth * ~patch.missing

    def significance(self, kernel: Kernel, ratio: Array, level: Array, region: Region) -> Array:  # noqa: ARG002
        """Return ``ratio``, which for Gaussian noise is the significance already."""
        return ratio


def local_sky(patch: Patch, fwhm: float) -> mesh.Mesh:
    """Return the first band's smoothed background, on a mesh of cells about one FWHM wide.

    The constant that was subtracted when the patch was loaded is added back.
    """
    side, blocks = max(2, round(fwhm)), patch.residual[0]
    for axis, size in enumerate(patch.shape):
        starts = np.arange(0, size, side)
        counts = np.diff(starts, append=size).reshape(-1, *[1] * (patch.ndim - 1 - axis))
        blocks = np.add.reduceat(blocks, starts, axis) / counts.astype(np.float32)
    # The median filter rejects the sources that are not yet subtracted.
    sky = ndimage.uniform_filter(ndimage.median_filter(blocks, 3, mode="nearest"), 3)
    return mesh.Mesh(sky + patch.offsets[0], np.full(patch.ndim, (side - 1) / 2), side)


def sky_map(patch: Patch, fwhm: float, law: Brightness) -> Array:
    """Return each pixel's relative variance, as ``law`` predicts it from the local sky level."""
    sky = local_sky(patch, fwhm)
    variance = mesh.Mesh(law(sky.levels).astype(np.float32), sky.origin, sky.side)
    return variance.on_grid([np.arange(size) for size in patch.shape])
