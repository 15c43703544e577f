"""A tile's pixels in the engine's units, with their variance from the error and exposure maps."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, lattice, trailing
from saf_photutils.engine.data.calibration import Calibration, rate_error, useless_pixels
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.pixels import Pixels, read_pixels
from saf_photutils.engine.data.tiles import Region, Tile, bounds

# Data whose unit is in this range can be held in float32 before it is scaled.
_SAFE_UNITS = (1e-6, 1e6)

# The variance of an error map scales the spectrum up to this multiple of its local minimum, and is
# excess variance beyond. Lower treats the map's own scatter as excess; higher leaves noisy pixels
# unweighted.
DEPTH_RANGE = 1.5

# A pixel with this many times the variance of those around it is kept out of the filtered maps.
SPIKE_VARIANCE = 4.0


class Patch:
    """The working copy of one tile: its residual, of shape (band, ...), its gaps and variance.

    The residual starts as ((data - background) / exposure - median) / ``calibration.units``, and is
    0 in gaps (pixels with no usable data). Positions count from the start of the tile's window.
    ``inside`` is the part of the window that lies on the image, and ``trusted`` is the part of
    ``inside`` where a cutout of radius ``margin`` fits in the window.
    """

    def __init__(self, tile: Tile, frame: Frame, calibration: Calibration, margin: int) -> None:
        self.tile, self.calibration, self.margin = tile, calibration, margin
        self.shape, self.ndim = tile.shape, len(tile.shape)
        #: The window's start in the image, padded to the three axes that the Cython code uses.
        self.start = [0] * (3 - self.ndim) + list(tile.start)
        self.inside = tile.local(tile.region)
        self.trusted: Region = tuple(
            slice(max(side.start, margin), min(side.stop, size - margin))
            for side, size in zip(self.inside, self.shape, strict=True)
        )
        self.lower, self.upper = bounds(self.trusted)
        self.bands = [
            read_pixels(band, masks_constants=calibration.masks_constants) for band in frame.bands
        ]
        self.defects = [band.defects for band in frame.bands]
        self.threshold = None if frame.threshold is None else frame.threshold.read()
        self.residual = np.empty((len(self.bands), *self.shape), np.float32)
        #: The mask of gaps, including pixels beyond the image, or `None` if there are none.
        self.missing: Array | None = None
        #: Whether any pixel of the image itself is missing.
        self.has_holes = False
        #: The mask of the pixels of saturated sources in any band, or `None`.
        self.saturated: Array | None = None
        #: The lowest saturation level among those pixels, in the engine's units.
        self.ceiling = np.inf
        #: The number of calls to `hide`.
        self.times_hidden = 0
        #: The variance from the error and exposure maps, over the typical variance, is
        #: `depth` + `surplus`. `depth` scales the noise spectrum locally, and `surplus` is the
        #: excess variance of single pixels. Either may be `None`.
        self.depth: Array | None = None
        self.surplus: Array | None = None
        #: What was subtracted from each band to keep float32 precise, in the engine's units.
        self.offsets = np.zeros(len(self.bands))
        #: What levelling steps took from the first band over `inside`, in the data's unit.
        self.levelled_sky: Array | None = None
        #: An (axis, slice) pair for each strip of the window that lies beyond the image.
        self.sides = [
            (axis, side)
            for axis, (inside, size) in enumerate(zip(self.inside, self.shape, strict=True))
            for side in (slice(0, inside.start), slice(inside.stop, size))
            if side.start < side.stop
        ]
        for axis, side in self.sides:
            index = (slice(None),) * (axis + 1) + (side,)
            self._gaps()[index] = True
            self.residual[index] = 0
        for band, pixels in enumerate(self.bands):
            self._load(band, pixels)
        self._spikes = self._split_variance()

    def copy(self, calibration: Calibration) -> "Patch":
        """Return a patch that can be changed without this one, in a calibration's units."""
        patch, factors = copy(self), self.calibration.units / calibration.units
        patch.calibration, patch.offsets = calibration, self.offsets * factors
        patch.ceiling = self.ceiling * float(factors[0])
        patch.residual = self.residual * factors.astype(np.float32).reshape(-1, *[1] * self.ndim)
        patch.missing = None if self.missing is None else self.missing.copy()
        return patch

    def _gaps(self) -> Array:
        if self.missing is None:
            self.missing = np.zeros(self.residual.shape, bool)
        return self.missing

    def surplus_of(self, band: int) -> Array:
        """Return a writable view of one band of `surplus`, which is allocated on first use."""
        if self.surplus is None:
            self.surplus = np.zeros_like(self.residual)
        return np.asarray(self.surplus[band])

    def _load(self, index: int, pixels: Pixels) -> None:
        values, missing = pixels.signal, pixels.missing
        target = self.residual[index][self.inside]
        unit, typical_error = self.calibration.units[index], self.calibration.errors[index]
        with np.errstate(all="ignore"):
            if pixels.exposure is not None:
                values = values / pixels.exposure
            offset = np.nan_to_num(pixels.typical(values))
            exact = np.result_type(values.dtype, np.float32)
            if _SAFE_UNITS[0] < unit < _SAFE_UNITS[1]:
                np.subtract(values, exact.type(offset), out=target, dtype=exact, casting="unsafe")
                self.residual[index] *= np.float32(1 / unit)
            else:
                np.divide(
                    np.subtract(values, offset, dtype=float), unit, out=target, casting="unsafe"
                )
            self.offsets[index] = offset / unit
            error = None if self.calibration.is_counts else rate_error(pixels)
            if error is not None and any(error.strides):
                if self.depth is None:
                    self.depth = np.ones(self.residual.shape, np.float32)
                self.depth[index][self.inside] = np.square(error / typical_error).clip(1e-12, 1e12)
                if (useless := useless_pixels(pixels, typical_error)) is not None:
                    missing = useless if missing is None else useless | missing
        if missing is not None:
            self._gaps()[index][self.inside] = missing
            np.copyto(target, 0, where=missing)
            self.has_holes = True

    def _split_variance(self) -> Array:
        """Cap `depth` at `DEPTH_RANGE` times its local floor, and move the rest to `surplus`.

        The floor is the largest of the minimum variances in the 3^n nearest blocks, so it follows a
        step in the depth. Return the flat indices of the spikes: single pixels with over about
        `SPIKE_VARIANCE` times the variance of their neighbours.
        """
        variance, none = self.depth, np.empty(0, np.intp)
        if variance is None:
            return none
        if self.missing is not None:
            variance[self.missing] = np.inf
        side, floor = max(self.margin // 2, 2), variance
        for axis, size in enumerate(self.shape, 1):
            floor = np.minimum.reduceat(floor, np.arange(0, size, side), axis)
        floor[np.isinf(floor)] = 0
        floor = ndimage.maximum_filter(floor, (1, *[3] * self.ndim))
        floor[floor == 0] = 1
        for axis in range(1, self.ndim + 1):
            floor = floor.repeat(side, axis)
        floor = floor[trailing(map(slice, self.shape))]
        if self.missing is not None:
            np.copyto(variance, floor, where=self.missing)
        self.depth = np.minimum(variance, DEPTH_RANGE * floor)
        variance -= self.depth
        if not variance.any():
            return none
        self.surplus = variance
        spikes = np.flatnonzero(variance > (SPIKE_VARIANCE - 1) * floor)
        around = np.median(self._around(variance, spikes) + self._around(self.depth, spikes), 1)
        return np.asarray(spikes[variance.take(spikes) > (SPIKE_VARIANCE - 1) * around])

    def _around(self, plane: Array, pixels: Array) -> Array:
        """Return the 3^n values of ``plane`` around each of the flat indices ``pixels``."""
        steps = np.array(plane.strides[1:]) // plane.itemsize
        return plane.take(pixels[:, None] + lattice((-1, 0, 1), self.ndim) @ steps, mode="clip")

    @contextmanager
    def calmed(self) -> Iterator[None]:
        """Meanwhile, replace each spike (one very noisy pixel) with the mean around it.

        This keeps its noise out of the filtered maps, which cannot weigh it down as a fit does.
        """
        spikes = self._spikes
        values = self.residual.take(spikes)
        if spikes.size and self.depth is not None and self.surplus is not None:
            weights = 1 / (self._around(self.depth, spikes) + self._around(self.surplus, spikes))
            if self.missing is not None:
                weights *= ~self._around(self.missing, spikes) + 1e-9
            self.residual.put(spikes, np.average(self._around(self.residual, spikes), 1, weights))
        times_hidden = self.times_hidden
        yield
        if self.missing is not None and self.times_hidden > times_hidden:
            values *= ~self.missing.take(spikes)
        self.residual.put(spikes, values)

    def filtered_variance(self) -> Array | None:
        """Return the relative variance of the filters' input, or `None` if it is uniform.

        It is `depth` + `surplus`, but 0 in gaps, and only `depth` where `calmed` replaces
        a pixel.
        """
        if self.depth is None:
            return None
        variance = self.depth.copy()
        if self.surplus is not None:
            variance += self.surplus
            variance.put(self._spikes, self.depth.take(self._spikes))
        return variance if self.missing is None else variance * ~self.missing

    @property
    def is_empty(self) -> bool:
        """Whether the tile's core has no usable pixel."""
        core = trailing(self.tile.local(self.tile.core))
        return self.has_holes and bool(self._gaps()[core].all())

    def with_nan(self, band: int) -> Array:
        """Return a copy of a band's residual, with NaN in its gaps."""
        values = self.residual[band]
        return (
            values.copy() if self.missing is None else np.where(self.missing[band], np.nan, values)
        )

    def lacks_data(self, pixels: tuple[Array, ...]) -> Array:
        """Return which ``pixels`` are missing in the first band's input, ignoring `hide`."""
        missing = self.bands[0].missing
        if missing is None:
            return np.zeros(len(pixels[0]), bool)
        sides = zip(pixels, self.inside, missing.shape, strict=True)
        return np.asarray(missing[tuple((at - s.start).clip(0, n - 1) for at, s, n in sides)])

    def hide(self, where: Any) -> None:
        """Treat more pixels as missing. ``where`` indexes the residual."""
        self._gaps()[where] = True
        self.residual[where] = 0
        self.has_holes, self.times_hidden = True, self.times_hidden + 1
