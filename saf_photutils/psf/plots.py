"""Pictures of a PSF."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from saf_photutils._axes import new_figure
from saf_photutils.profiles import GaussianProfile
from saf_photutils.psf.samples import PSFSamples, node_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The PSF's image is shown out to this many FWHM, and down to this fraction of its peak.
_SHOWN_RADIUS, _FAINTEST_SHOWN = 6, 1e-4

# The map of the field has this many half-maximum contours along its longer side.
_N_ELLIPSES = 7


def plot_psf(psf: PSFSamples, figure: Figure | None) -> Figure:
    """Draw a PSF's image, its radial profile and its variation."""
    figure = figure or new_figure(figsize=(13, 4), layout="constrained")
    image_ax, profile_ax, field_ax = (figure.add_subplot(1, 3, i + 1) for i in range(3))
    draw_image(image_ax, psf)
    _draw_profile(profile_ax, psf)
    _draw_field(field_ax, psf)
    return figure


def draw_image(ax: Axes, psf: PSFSamples) -> None:
    """Draw the PSF at the image's centre, on a logarithmic scale."""
    from matplotlib.colors import LogNorm

    values = psf.sampled(psf.centre, psf.oversampling)
    half = len(values) / 2 / psf.oversampling
    shown = ax.imshow(
        np.maximum(values / values.max(), _FAINTEST_SHOWN),
        norm=LogNorm(_FAINTEST_SHOWN, 1),
        cmap="magma",
        origin="lower",
        extent=(-half, half, -half, half),
    )
    ax.figure.colorbar(shown, ax=ax, pad=0.02, shrink=0.85, label="Relative to the peak")
    reach = min(half, _SHOWN_RADIUS * psf.fwhm)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="x (pix)", ylabel="y (pix)")
    ax.set_title(f"PSF: FWHM {psf.fwhm:.2f} pix, {psf.stars_in_words}")


def _draw_profile(ax: Axes, psf: PSFSamples) -> None:
    reach = len(psf.image) / 2 / psf.oversampling
    radii = np.linspace(0, min(reach, 2 * _SHOWN_RADIUS * psf.fwhm), 600)
    ax.plot(radii, psf.profile.evaluate(radii / psf.fwhm), label="Mean over directions")
    ax.plot(radii, GaussianProfile(psf.fwhm)(radii), "--", label="Gaussian of that FWHM")
    ax.set(yscale="log", ylim=(_FAINTEST_SHOWN / 100, 1.5), xlim=(0, radii[-1]))
    ax.set(xlabel="Radius (pix)", ylabel="Relative to the peak", title="Radial profile")
    ax.legend(fontsize="small")


def _draw_field(ax: Axes, psf: PSFSamples) -> None:
    """Map the FWHM, and draw the half-maximum contour, enlarged, at some places."""
    height, width = psf.image_shape
    extent = (-0.5, width - 0.5, -0.5, height - 0.5)
    places = np.stack(np.meshgrid(*node_axes(psf.image_shape, (50, 50)), indexing="ij"), -1)
    widths = psf.widths(places.reshape(-1, 2)).reshape(50, 50)
    shown = ax.imshow(widths, origin="lower", extent=extent, interpolation="bilinear")
    ax.figure.colorbar(shown, ax=ax, pad=0.02, shrink=0.85, label="FWHM (pix)")
    step = max(height, width) / _N_ELLIPSES
    factor, zoom = psf.oversampling, 0.6 * step / widths.max()
    for y in np.arange(min(step, height) / 2, height, step):
        for x in np.arange(min(step, width) / 2, width, step):
            values = psf.sampled(np.array([y, x]), factor)
            axis = zoom * (np.arange(len(values)) - len(values) // 2) / factor
            ax.contour(x + axis, y + axis, values, [values.max() / 2], colors="w", linewidths=1)
    ax.set(xlim=extent[:2], ylim=extent[2:], xlabel="x (pix)", ylabel="y (pix)")
    ax.set_title("The same over the field" if psf.warps is None else "Over the field")
