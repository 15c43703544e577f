"""The upper panels: the data and the S/N, with the detections and the artifacts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.wcs import WCS
from scipy import ndimage

from saf_photutils._arrays import Array
from saf_photutils.plotting.preview import Preview
from saf_photutils.plotting.subject import MARK_COLOUR, Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_SNR_MARK, _ASIDE, _GAP = "#00a000", "tab:purple", "#d9cfb8"

# The most detections that are marked, strongest first. More hide the image under their marks.
_MOST_MARKS = 1000

# The kinds of artifact that are drawn pixel by pixel, and the maximum number of such pixels.
_LONG, _MOST_DOTS = ("line", "bleed", "step"), 50_000

# The percentiles that limit the grey scale. A wider range hides the noise; a narrower one saturates
# the sources.
_STRETCH = (1.0, 99.7)

# About this many ticks span each sky coordinate. Fewer leave a polar field without labels.
_SKY_TICKS = 8

# An image longer than this many times its width is stretched to fill its panel.
_LONGEST_ASPECT = 5


def image_axes(figure: Figure, place: Any, subject: Subject) -> Any:
    """Return axes in pixels, labelled on the sky where the last two axes are celestial."""
    wcs = subject.sky_wcs
    if isinstance(wcs, WCS) and wcs.naxis > 2 and {wcs.wcs.lng, wcs.wcs.lat} == {0, 1}:
        wcs = wcs.celestial
    wcs = getattr(wcs, "low_level_wcs", wcs)
    if wcs is None or wcs.pixel_n_dim != 2:
        ax = figure.add_subplot(place)
        ax.set(xlabel="x (pix)", ylabel="y (pix)")
        return ax
    from astropy.visualization.wcsaxes import WCSAxes

    sky: Any = figure.add_subplot(place, axes_class=WCSAxes, wcs=wcs)
    names = {
        "pos.eq.ra": "Right ascension",
        "pos.eq.dec": "Declination",
        "pos.galactic.lon": "Galactic longitude",
        "pos.galactic.lat": "Galactic latitude",
    }
    # Near a pole, the ticks alone do not show which way the coordinates run.
    sky.coords.grid(color="black", alpha=0.2, linewidth=0.5)
    for coordinate, kind in zip(sky.coords, wcs.world_axis_physical_types, strict=False):
        coordinate.set_ticks(number=_SKY_TICKS)
        coordinate.set_ticklabel(exclude_overlapping=True)
        if kind in names:
            coordinate.set_axislabel(names[kind])
    return sky


def _marked(subject: Subject) -> tuple[Array, Array]:
    """Return the strongest detections' positions, and rows of (major FWHM, minor FWHM, degrees)."""
    columns = subject.task.outcome.columns
    if not columns:
        return np.empty((0, len(subject.frame.shape))), np.empty((0, 3))
    rows = np.argsort(-np.abs(columns["snr"]))[:_MOST_MARKS]
    shapes = np.outer(columns["fwhm"][rows], [1, 1, 0])
    if "axes" in columns:
        is_extended = columns["is_extended"][rows] > 0
        shapes[is_extended] = columns["axes"][rows[is_extended]] * [1, 1, 180 / np.pi]
    return columns["position"][rows], shapes


def _data_label(subject: Subject) -> str:
    unit = str(subject.unit or "")
    name = "Counts a pixel" if subject.request.is_counts else "Value"
    return f"{name} ({unit})" if unit and not subject.request.is_counts else name


def draw_lines(data_ax: Axes, snr_ax: Axes, subject: Subject, preview: Preview) -> None:
    """Draw one-dimensional data and its S/N, with a mark over each detection."""
    (step,) = preview.steps
    x = step * np.arange(len(preview.data)) + (step - 1) / 2
    snr_ax.sharex(data_ax)
    data_ax.plot(x, preview.data, color="0.3", linewidth=0.6)
    snr_ax.plot(x, preview.snr, linewidth=0.6)
    found = _marked(subject)[0][:, 0]
    top = data_ax.get_xaxis_transform()
    data_ax.plot(
        found, np.full(len(found), 0.95), "v", color=MARK_COLOUR, markersize=5, transform=top
    )
    for cut in subject.signed_cuts:
        snr_ax.axhline(cut, color=MARK_COLOUR, linestyle="--", linewidth=1)
    data_ax.margins(y=0.15)
    data_ax.set(xlim=(-0.5, subject.frame.shape[0] - 0.5), xlabel="", ylabel=_data_label(subject))
    snr_ax.set_ylabel("S/N")


def draw_images(data_ax: Axes, snr_ax: Axes, subject: Subject, preview: Preview) -> None:
    """Draw the image and its S/N map, with a ring around each detection."""
    from matplotlib import colormaps
    from matplotlib.collections import EllipseCollection

    image = preview.data
    if subject.request.is_counts:
        image = _smoothed(image, subject.task.plan.bank.widths[0] / 2 / preview.steps[-1])
    (height, width), (dy, dx) = subject.frame.shape[-2:], preview.steps[-2:]
    options = {
        "origin": "lower",
        "extent": (-0.5, dx * image.shape[1] - 0.5, -0.5, dy * image.shape[0] - 0.5),
        "aspect": "auto" if max(height / width, width / height) > _LONGEST_ASPECT else "equal",
    }
    limit = 1.4 * (subject.snr_cut or 5)
    panels: list[tuple[Any, Array, str, dict[str, Any], str]] = [
        (
            data_ax,
            image,
            "gray_r",
            {"norm": _stretch(image, subject.request.signs)},
            _data_label(subject),
        ),
        (snr_ax, preview.snr, "RdBu_r", {"vmin": -limit, "vmax": limit}, ""),
    ]
    bar_height = np.clip(height / width, 0.6, 0.9)
    for ax, values, colours, scaling, label in panels:
        cmap = colormaps[colours].with_extremes(bad=_GAP)
        shown = ax.imshow(values, cmap=cmap, **scaling, **options)
        ax.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5))
        bar = ax.figure.colorbar(
            shown, ax=ax, pad=0.02, shrink=bar_height, aspect=25, extend="both"
        )
        bar.set_label(label)
        bar.formatter.set_powerlimits((-3, 5))
        bar.ax.yaxis.set_offset_position("left")
    positions, shapes = _marked(subject)
    # A ring must stay visible on a large image, and must not hide its source.
    least = max(height, width) / (50 if len(shapes) < 200 else 90)
    sizes = shapes[:, :2] * np.maximum(3, least / shapes[:, :1])
    for ax, colour in ((data_ax, MARK_COLOUR), (snr_ax, _SNR_MARK)):
        rings = EllipseCollection(
            sizes[:, 0],
            sizes[:, 1],
            shapes[:, 2],
            units="x" if width >= height else "y",
            offsets=positions[:, :-3:-1],
            offset_transform=ax.transData,
            facecolors="none",
            edgecolors=colour,
            linewidths=0.8 if len(sizes) < 200 else 0.4,
        )
        ax.add_collection(rings, autolim=False)
        _draw_artifacts(ax, subject)


def _draw_artifacts(ax: Axes, subject: Subject) -> None:
    """Mark each compact artifact with a cross, and the pixels of long ones with dots."""
    artifacts = sorted(subject.task.outcome.artifacts, key=lambda each: -abs(each.snr))
    if compact := [each.centre for each in artifacts if each.kind not in _LONG][:_MOST_MARKS]:
        x, y = np.array(compact).T[:-3:-1]
        size = 4 if len(compact) < 200 else 2
        ax.plot(x, y, "x", color=_ASIDE, markersize=size, markeredgewidth=size / 5)
    if long := [each.pixels for each in artifacts if each.kind in _LONG]:
        pixels = np.concatenate(long)
        pixels = pixels[:: len(pixels) // _MOST_DOTS + 1]
        ax.plot(pixels[:, -1], pixels[:, -2], ",", color=_ASIDE, alpha=0.6)


def _smoothed(image: Array, sigma: float) -> Array:
    """Smooth with a Gaussian of ``sigma`` pixels, ignoring NaN, to make sparse counts visible."""
    usable = np.isfinite(image)
    total, weight = (
        ndimage.gaussian_filter(plane, sigma) for plane in (np.nan_to_num(image), 1.0 * usable)
    )
    return np.divide(total, weight, out=np.full(image.shape, np.nan), where=usable)


def _stretch(image: Array, signs: tuple[int, ...]) -> Any:
    """Return a stretch that shows the noise and the sources together."""
    values = image[np.isfinite(image)]
    percentiles = _STRETCH if signs == (1,) else (100 - _STRETCH[1], _STRETCH[1])
    low, middle, high = np.percentile(values, [percentiles[0], 50, percentiles[1]])
    if low == high:
        low, high = values.min(), values.max()
    if low == high:
        low, high = low - 1, high + 1
    from astropy.visualization import AsinhStretch, ImageNormalize  # it imports matplotlib

    # The asinh stretch is linear over the range of the noise, estimated as 2 * (median - low).
    knee = float(np.clip(2 * (middle - low) / (high - low), 0.02, 1))
    return ImageNormalize(vmin=low, vmax=high, stretch=AsinhStretch(knee))


def set_titles(data_ax: Axes, snr_ax: Axes, subject: Subject, preview: Preview) -> None:
    """Set the titles of the data and S/N panels, including any binning."""
    count = subject.n_sources
    ndim, n_bands = len(subject.frame.shape), len(subject.frame.bands)
    data = "Data" if n_bands == 1 else f"First of {n_bands} bands"
    if subject.request.is_counts:
        data = "Counts" if ndim == 1 else "Smoothed counts"
    snr = "S/N" if len(subject.request.scales) == 1 else "S/N at the best scale"
    if ndim == 3:
        data, snr = f"{data} (extreme along z)", f"{snr} (extreme along z)"
    elif (step := max(preview.steps)) > 1:
        data, snr = f"{data} (binned by {step})", f"{snr} (extreme of each bin)"
    found = f"{count or 'no'} detection{'' if count == 1 else 's'}"
    if count > _MOST_MARKS:
        found = f"the {_MOST_MARKS} strongest of {found}"
    data_ax.set_title(f"{data}, with {found}")
    snr_ax.set_title(snr)
