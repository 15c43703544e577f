"""A designed kernel, with its noise, its response to a source and its transfer function."""

import math
from functools import cached_property

import numpy as np

from saf_photutils._arrays import (
    Array,
    central_stamp,
    last_axes,
    lattice,
    resized,
    stamp_transform,
    trailing,
)
from saf_photutils.filters.solver import Solver, mix_bands
from saf_photutils.filters.templates import Template, round_distances

# The filtered noise is sampled every this many FWHM. Closer samples are correlated and cost time;
# wider ones make the estimate less local.
SAMPLE_SPACING = 0.85

# The fraction of a peak that may be lost between the samples of a subsampled filtered map. More
# misses sources near the cut; less filters wide sources at more pixels.
STRIDE_LOSS = 0.1


class Kernel:
    """Weights of shape (band, ...) whose dot product with a cutout estimates a source's height."""

    def __init__(self, values: Array, stamp: Array, template: Template, solver: Solver) -> None:
        self.values = values.astype(np.float32)
        self.ndim = values.ndim - 1
        self.radius = values.shape[-1] // 2
        self.fwhm = template.fwhm
        self.height = template.height
        #: The centred template, in the engine's units.
        self.stamp = stamp

        transform = solver.transform(values[np.newaxis])
        partners = np.concatenate(
            [mix_bands(solver.power, transform), solver.transform(stamp[np.newaxis])]
        )
        reach = min(self.radius + template.radius, solver.shape[0] // 2 - 1)
        covariance, response = central_stamp(
            (transform.conj() * partners).sum(1), solver.shape, reach
        )
        variance = covariance[(reach,) * self.ndim]
        #: The standard deviation of the filtered background.
        self.noise = math.sqrt(variance)
        #: The pixel steps at which the filtered map is computed, and at which its noise is sampled.
        self.stride = _stride(covariance, response)
        self.spacing = self.stride * max(1, round(max(2, SAMPLE_SPACING * self.fwhm) / self.stride))
        samples = covariance[(slice(reach % self.spacing, None, self.spacing),) * self.ndim]
        #: How many noise samples count as one independent sample: Σρ² over their correlations ρ.
        self.redundancy = float(np.sum((samples / variance) ** 2))

        #: The filtered variance that one source of unit height in each pixel would give.
        self.confusion_area = float(np.sum(np.square(response)))
        self._transfers: dict[tuple[str, tuple[int, ...]], Array] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_transfers": {}}

    def transfer(self, shape: tuple[int, ...]) -> Array:
        """Return the transfer function for the real FFT of an image of this shape."""
        return self._transfer("values", shape)

    def share_transfer(self, shape: tuple[int, ...]) -> Array:
        """Return the transfer function of `shares`, as `transfer` does for the kernel."""
        return self._transfer("shares", shape)

    def _transfer(self, name: str, shape: tuple[int, ...]) -> Array:
        transfer = self._transfers.get((name, shape))
        if transfer is None:
            stamps = getattr(self, name)
            transfer = stamp_transform(stamps, shape).conj()
            mirrored = np.flip(stamps, last_axes(self.ndim))
            if np.abs(stamps - mirrored).max() <= 1e-5 * np.abs(stamps).max():
                transfer = transfer.real.copy()  # half the memory
            if len(self._transfers) > 3:
                self._transfers = {}
            self._transfers[name, shape] = transfer
        return transfer

    @cached_property
    def shares(self) -> Array:
        """Each pixel's fraction of the filtered variance for white noise, k² / Σk²."""
        squares = np.square(self.values, dtype=float)
        return np.asarray(squares / squares.sum(), np.float32)


def _stride(*peaks: Array) -> int:
    """Return the longest step at which centred peaks lose at most `STRIDE_LOSS` between samples."""
    ndim, middle = peaks[0].ndim, len(peaks[0]) // 2
    beside = tuple(middle + np.eye(ndim, dtype=int))
    fall = max(float(np.sum(1 - peak[beside] / peak[(middle,) * ndim])) for peak in peaks)
    return int(np.clip(2 * math.sqrt(STRIDE_LOSS / max(fall, 1e-12)), 1, max(middle // 8, 1)))


def radial_envelope(stamp: Array, template: Template) -> Array:
    """Return a stamp's greatest absolute value at or beyond each integer radius, ending in 0.

    Radii are the `round_distances` of ``template``.
    """
    rings = np.rint(round_distances(template, stamp.shape[-1] // 2)).astype(int).ravel()
    highest = np.zeros(rings.max() + 2)
    np.maximum.at(highest, rings, np.abs(stamp, dtype=float).ravel())
    return np.maximum.accumulate(highest[::-1])[::-1]


def shifted_kernels(kernels: Array) -> Array:
    """Return (n, band, ...) kernels, each shifted by -1, 0 and 1 pixels, as a matrix's columns."""
    ndim, radius = kernels.ndim - 2, kernels.shape[-1] // 2
    padded = resized(kernels.astype(np.float32), radius + 2, ndim)
    width = 2 * radius + 3
    shifts = [
        padded[trailing(slice(start, start + width) for start in starts)]
        for starts in 1 - lattice((-1, 0, 1), ndim)
    ]
    return np.stack(shifts, axis=1).reshape(len(kernels) * 3**ndim, -1).T.copy()
