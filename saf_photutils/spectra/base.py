"""The base class of background power spectra."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from saf_photutils._axes import get_axes
from saf_photutils._values import FloatArray, Value
from saf_photutils.spectra.writing import write_spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Wavenumbers at which an analytic spectrum is tabulated, in radians per pixel: from the lowest mode
# of 65,536 pixels to the highest of a 3D grid.
TABULATED_Q = np.geomspace(2 * np.pi / 2**16, np.sqrt(3) * np.pi, 257)

#: The contents of a spectrum's file: the name of its kind, its columns and its parameters.
Stored = tuple[str, dict[str, Any], dict[str, Any]]


class Spectrum(Value, ABC):
    """The power spectrum of a stationary background.

    Wavenumbers are in radians a pixel, and the power is in the square of the
    data's unit: white noise of variance ``s**2`` has the power ``s**2``.
    Spectra are immutable, hashable and equal by value.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import PowerLawSpectrum
    >>> q = 2 * np.pi * np.fft.fftfreq(8)
    >>> PowerLawSpectrum(3).on_grid([q[:, np.newaxis], q]).shape
    (1, 1, 8, 8)
    """

    @abstractmethod
    def __call__(self, q: ArrayLike) -> FloatArray:
        """Return the power at the wavenumbers ``q``, in radians a pixel."""

    @property
    def n_bands(self) -> int:
        """The number of bands that the spectrum describes."""
        return 1

    @property
    def is_normalized(self) -> bool:
        """Whether the power has a known level, and not just a shape."""
        return True

    def on_grid(self, wavevectors: Sequence[ArrayLike]) -> FloatArray:
        """Return the matrix of cross spectra on a grid of wavevectors.

        Parameters
        ----------
        wavevectors : sequence of array-like
            One array for each axis, in array order and in radians a pixel.
            They are broadcast together.

        Returns
        -------
        `~numpy.ndarray`
            The power, with the shape ``(n_bands, n_bands, *grid)``.
        """
        q = np.sqrt(sum(np.square(component, dtype=float) for component in wavevectors))
        return np.asarray(self(q))[np.newaxis, np.newaxis]

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw each band's power against the wavenumber, on logarithmic axes.

        Parameters
        ----------
        ax : `~matplotlib.axes.Axes`, optional
            Where to draw. The default is the current axes.
        **kwargs
            Passed to `~matplotlib.axes.Axes.plot`.

        Returns
        -------
        `~matplotlib.axes.Axes`
            The axes.
        """
        ax = get_axes(ax)
        q = np.geomspace(*self._plot_range(), 400)
        power = np.reshape(self(q), (-1, q.size))
        if len(power) == self.n_bands**2:
            power = power[:: self.n_bands + 1]
        ax.set(xscale="log", yscale="log")
        # A flat spectrum would leave the axis no range.
        ax.update_datalim([(q[0], power.min() / 1.5), (q[-1], power.max() * 1.5)])
        ax.plot(q, power.T, **kwargs)
        ax.set_xlabel("Wavenumber (rad / pix)")
        ax.set_ylabel("Power" if self.is_normalized else "Power (arbitrary level)")
        return ax

    def _plot_range(self) -> tuple[float, float]:
        """Return the wavenumbers between which to draw: those of a 512-pixel image."""
        return 2 * np.pi / 512, np.pi

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the spectrum as ECSV, for `~saf_photutils.read_spectrum`.

        Parameters
        ----------
        path : path-like
            The file to write.
        overwrite : bool, optional
            Whether to replace an existing file.
        """
        write_spectrum(*self._stored(), path, overwrite=overwrite)

    def _stored(self) -> Stored:
        """Return the contents of the file. A user-defined subclass is stored as a table."""
        return "tabulated", {"q": TABULATED_Q, "power": self(TABULATED_Q)}, {}


def as_wavenumbers(q: Any) -> FloatArray:
    """Return the magnitudes of ``q`` as plain numbers, in radians a pixel."""
    if isinstance(q, u.Quantity):
        if not q.unit.is_equivalent((u.rad / u.pix, u.one)):
            raise u.UnitConversionError(f"q must be in radians a pixel, not in {q.unit}.")
        q = q.to_value(u.one if q.unit.is_equivalent(u.one) else u.rad / u.pix)
    return np.asarray(np.abs(np.asarray(q, dtype=float)))
