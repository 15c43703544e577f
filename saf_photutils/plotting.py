"""The summary figure of a search."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.visualization import AsinhStretch, ImageNormalize
from astropy.wcs import WCS
from scipy import fft, ndimage, stats

from saf_photutils._arrays import Array, magnitude, stamp_transform, wavevectors
from saf_photutils._axes import new_figure
from saf_photutils.engine import Frame, MapTask, Tile, map_tile, read_pixels, shifted, tiles_for
from saf_photutils.finders.job import Job
from saf_photutils.psf.plots import draw_image

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from saf_photutils.finders.result import FinderResult

__all__ = ["plot_result"]

FIGURE_OPTIONS: dict[str, Any] = {"figsize": (12, 9), "layout": "constrained"}

_MARK, _SNR_MARK, _ASIDE, _GAP = "tab:red", "#00a000", "tab:purple", "#d9cfb8"

# The most detections that are marked, strongest first. More hide the image under their marks.
_MOST_MARKS = 1000

# The kinds of artifact that have no one place, and the most of their pixels that are drawn.
_LONG, _MOST_DOTS = ("line", "bleed", "step"), 50_000

# The most filters that are drawn. More cannot be told apart.
_MOST_FILTERS = 3

# The percentiles between which the image is stretched. Wider leaves the noise flat; narrower
# turns sources into blots.
_STRETCH = (1.0, 99.7)

# The histogram's range in S/N, and its number of bins. A wider range squeezes the Gaussian.
_SNR_RANGE, _N_BINS = 8.0, 64

# About this many ticks span each sky coordinate. Fewer leave a polar field without labels.
_SKY_TICKS = 8

# An image longer than this many times its width is stretched to fill its panel.
_LONGEST_ASPECT = 5

# The most bins along an axis, by dimension. More than a panel has dots only costs memory.
MOST_BINS = {1: 8192, 2: 1200, 3: 1200}

# About the most pixels in the histogram. Fewer leave its tails ragged; more cost memory.
MOST_SAMPLES = 2_000_000


@dataclass(frozen=True)
class Preview:
    """The first band and the S/N in bins of ``steps`` pixels, and an even sample of the S/N.

    A bin holds the data's mean and the S/N's extreme, so that no source falls between samples.
    A cube loses its first axis, along which the data's extreme is taken too.
    """

    data: Array
    snr: Array
    samples: Array
    steps: tuple[int, ...]


def plot_result(result: FinderResult, figure: Figure | None = None) -> Figure:
    """Draw the image with its detections, the S/N map, the spectrum and the S/N histogram.

    A large image is binned tile by tile, a cube is seen along its first axis, and of several
    bands the first is shown. Extended sources get ellipses, and artifacts crosses or dots.

    Parameters
    ----------
    result : FinderResult
        What a finder's ``analyze`` returned.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw on. The default is a new one.

    Returns
    -------
    `~matplotlib.figure.Figure`
        The figure, with four panels, and a fifth for the PSF if it was learnt.

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from saf_photutils import MatchedFinder
    >>> from saf_photutils.plotting import plot_result
    >>> image = np.random.default_rng(0).normal(size=(100, 100))
    >>> image[48:53, 58:63] += 3
    >>> plot_result(MatchedFinder(fwhm=5).analyze(image), Figure()).axes[0].get_title()
    'Data, with 1 detection'
    """
    job, task = result._job, result._map_task("snr")
    figure = figure or new_figure(**FIGURE_OPTIONS)
    preview = make_preview(job, task)
    is_line = len(job.frame.shape) == 1
    grid = figure.add_gridspec(2, 1, height_ratios=(3, 2), hspace=0.04)
    upper = grid[0].subgridspec(*((2, 1) if is_line else (1, 2)), wspace=0.06)
    lower = grid[1].subgridspec(1, 2 + bool(job.psfs), wspace=0.06)
    data_ax, snr_ax = (_image_axes(figure, upper[i], job) for i in range(2))
    spectrum_ax, histogram_ax = (figure.add_subplot(lower[i]) for i in range(2))
    (_draw_lines if is_line else _draw_images)(data_ax, snr_ax, result, preview)
    _set_titles(data_ax, snr_ax, result, preview)
    _draw_spectrum(spectrum_ax, result)
    _draw_histogram(histogram_ax, preview.samples, job)
    if job.psfs:
        draw_image(figure.add_subplot(lower[2]), job.psfs[0])
    return figure


def make_preview(job: Job, task: MapTask) -> Preview:
    """Return the preview of a search, without ever holding a whole map."""
    shape = job.frame.shape
    ndim = len(shape)
    steps = (math.ceil(max(shape[-2:]) / MOST_BINS[ndim]),) * min(ndim, 2)
    steps = shape[:-2] + steps
    stride = math.ceil(math.prod(shape) / MOST_SAMPLES)
    tiles = tiles_for(task.plan, shape)
    parts = job.scheduler.map(_bin_tile, tiles, job.frame, (task, steps, stride), "Drawing")
    bins = [math.ceil(size / step) for size, step in zip(shape, steps, strict=True)]
    sums, peaks = np.zeros((2, *bins)), np.full((4, *bins), np.nan)
    for tile, (own_sums, own_peaks, _) in zip(tiles, parts, strict=True):
        first = [side.start // step for side, step in zip(tile.core, steps, strict=True)]
        at = (slice(None), *map(slice, first, np.add(first, own_sums.shape[1:])))
        sums[at] += own_sums
        peaks[at] = np.fmax(peaks[at], own_peaks)
    data = np.divide(sums[0], sums[1], out=np.full(bins, np.nan), where=sums[1] > 0)
    snr = _extreme(peaks[2], -peaks[3], 0, task.plan.signs)
    if ndim == 3:
        data, snr = _extreme(peaks[0], -peaks[1], data, task.plan.signs)[0], snr[0]
    return Preview(data, snr, np.concatenate([part[2] for part in parts]), steps)


def _extreme(highest: Array, lowest: Array, centre: Array | float, signs: tuple[int, ...]) -> Array:
    if len(signs) == 1:
        return highest if signs[0] > 0 else lowest
    return np.where(highest - centre >= centre - lowest, highest, lowest)


def _bin_tile(
    tile: Tile, frame: Frame, shared: tuple[MapTask, tuple[int, ...], int]
) -> tuple[Array, Array, Array]:
    """Return each bin's sum and count, the extremes of data and S/N, and samples of the S/N."""
    task, steps, stride = shared
    snr = map_tile(tile, frame, task)
    pixels = read_pixels(frame.bands[0], masks_constants=task.plan.calibration.masks_constants)
    core = shifted(tile.core, tuple(side.start for side in tile.region))
    data = pixels.raw[core].astype(float)
    if pixels.missing is not None:
        data[pixels.missing[core]] = np.nan
    sums, peaks = (
        np.array([np.nan_to_num(data), ~np.isnan(data)]),
        np.array([data, -data, snr, -snr]),
    )
    for axis, (side, step) in enumerate(zip(tile.core, steps, strict=True), 1):
        starts = np.arange(-(side.start % step), side.stop - side.start, step).clip(0)
        sums, peaks = np.add.reduceat(sums, starts, axis), np.fmax.reduceat(peaks, starts, axis)
    samples = snr.ravel()[::stride]
    return sums, peaks, samples[np.isfinite(samples)]


def _image_axes(figure: Figure, place: Any, job: Job) -> Any:
    """Return axes in pixels, labelled on the sky where the last two axes are celestial."""
    wcs = job.observation.wcs if job.geometry.has_sky else None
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


def _marked(result: FinderResult) -> tuple[Array, Array]:
    """Return the strongest detections' positions, and their two widths and angle in degrees."""
    columns = result._outcome.columns
    if not columns:
        return np.empty((0, len(result._job.frame.shape))), np.empty((0, 3))
    rows = np.argsort(-np.abs(columns["snr"]))[:_MOST_MARKS]
    shapes = np.outer(columns["fwhm"][rows], [1, 1, 0])
    if "axes" in columns:
        is_extended = columns["is_extended"][rows] > 0
        shapes[is_extended] = columns["axes"][rows[is_extended]] * [1, 1, 180 / np.pi]
    return columns["position"][rows], shapes


def _data_label(job: Job) -> str:
    unit = str(job.observation.unit or "")
    name = "Counts a pixel" if job.request.is_counts else "Value"
    return f"{name} ({unit})" if unit and not job.request.is_counts else name


def _draw_lines(data_ax: Axes, snr_ax: Axes, result: FinderResult, preview: Preview) -> None:
    job, (step,) = result._job, preview.steps
    x = step * np.arange(len(preview.data)) + (step - 1) / 2
    snr_ax.sharex(data_ax)
    data_ax.plot(x, preview.data, color="0.3", linewidth=0.6)
    snr_ax.plot(x, preview.snr, linewidth=0.6)
    found = _marked(result)[0][:, 0]
    top = data_ax.get_xaxis_transform()
    data_ax.plot(found, np.full(len(found), 0.95), "v", color=_MARK, markersize=5, transform=top)
    for cut in _cuts(job):
        snr_ax.axhline(cut, color=_MARK, linestyle="--", linewidth=1)
    data_ax.margins(y=0.15)
    data_ax.set(xlim=(-0.5, job.frame.shape[0] - 0.5), xlabel="", ylabel=_data_label(job))
    snr_ax.set_ylabel("S/N")


def _draw_images(data_ax: Axes, snr_ax: Axes, result: FinderResult, preview: Preview) -> None:
    from matplotlib import colormaps
    from matplotlib.collections import EllipseCollection

    job, image = result._job, preview.data
    if job.request.is_counts:
        image = _smoothed(image, result._usable_plan.bank.widths[0] / 2 / preview.steps[-1])
    (height, width), (dy, dx) = job.frame.shape[-2:], preview.steps[-2:]
    options = {
        "origin": "lower",
        "extent": (-0.5, dx * image.shape[1] - 0.5, -0.5, dy * image.shape[0] - 0.5),
        "aspect": "auto" if max(height / width, width / height) > _LONGEST_ASPECT else "equal",
    }
    limit = 1.4 * (job.settings._n_sigma_cut or 5)
    panels: list[tuple[Any, Array, str, dict[str, Any], str]] = [
        (data_ax, image, "gray_r", {"norm": _stretch(image, job.request.signs)}, _data_label(job)),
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
    positions, shapes = _marked(result)
    # A ring must stay visible on a large image, and must not hide its source.
    least = max(height, width) / (50 if len(shapes) < 200 else 90)
    sizes = shapes[:, :2] * np.maximum(3, least / shapes[:, :1])
    for ax, colour in ((data_ax, _MARK), (snr_ax, _SNR_MARK)):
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
        _draw_artifacts(ax, result)


def _draw_artifacts(ax: Axes, result: FinderResult) -> None:
    """Cross the compact artifacts, and dot the pixels of the long ones."""
    if len(aside := result.artifacts[~np.isin(result.artifacts["kind"], _LONG)][:_MOST_MARKS]):
        size = 4 if len(aside) < 200 else 2
        ax.plot(
            aside["x"], aside["y"], "x", color=_ASIDE, markersize=size, markeredgewidth=size / 5
        )
    if long := [each.pixels for each in result._outcome.artifacts if each.kind in _LONG]:
        pixels = np.concatenate(long)
        pixels = pixels[:: len(pixels) // _MOST_DOTS + 1]
        ax.plot(pixels[:, -1], pixels[:, -2], ",", color=_ASIDE, alpha=0.6)


def _smoothed(image: Array, sigma: float) -> Array:
    """Smooth sparse counts, of which single pixels show nothing."""
    usable = np.isfinite(image)
    total, weight = (
        ndimage.gaussian_filter(plane, sigma) for plane in (np.nan_to_num(image), 1.0 * usable)
    )
    return np.divide(total, weight, out=np.full(image.shape, np.nan), where=usable)


def _stretch(image: Array, signs: tuple[int, ...]) -> ImageNormalize:
    """Return a stretch that shows the noise and the sources together."""
    values = image[np.isfinite(image)]
    percentiles = _STRETCH if signs == (1,) else (100 - _STRETCH[1], _STRETCH[1])
    low, middle, high = np.percentile(values, [percentiles[0], 50, percentiles[1]])
    if low == high:
        low, high = values.min(), values.max()
    if low == high:
        low, high = low - 1, high + 1
    # The stretch is linear over the noise, whose width the lower half of the pixels shows.
    knee = float(np.clip(2 * (middle - low) / (high - low), 0.02, 1))
    return ImageNormalize(vmin=low, vmax=high, stretch=AsinhStretch(knee))


def _set_titles(data_ax: Axes, snr_ax: Axes, result: FinderResult, preview: Preview) -> None:
    job, count = result._job, 0 if result.catalog is None else len(result.catalog)
    ndim, n_bands = len(job.frame.shape), len(job.frame.bands)
    data = "Data" if n_bands == 1 else f"First of {n_bands} bands"
    if job.request.is_counts:
        data = "Counts" if ndim == 1 else "Smoothed counts"
    snr = "S/N" if len(job.request.scales) == 1 else "S/N at the best scale"
    if ndim == 3:
        data, snr = f"{data} (extreme along z)", f"{snr} (extreme along z)"
    elif (step := max(preview.steps)) > 1:
        data, snr = f"{data} (binned by {step})", f"{snr} (extreme of each bin)"
    found = f"{count or 'no'} detection{'' if count == 1 else 's'}"
    if count > _MOST_MARKS:
        found = f"the {_MOST_MARKS} strongest of {found}"
    data_ax.set_title(f"{data}, with {found}")
    snr_ax.set_title(snr)


def _draw_spectrum(ax: Axes, result: FinderResult) -> None:
    """Draw the power, and over it what each filter passes of a source's colour."""
    job, plan = result._job, result._usable_plan
    bank, n_bands = plan.bank, plan.spectrum.n_bands
    ax.set_autoscaley_on(False)
    plan.spectrum.plot(ax, color="black")
    for band, line in enumerate(ax.lines):
        line.set_color(str(0.7 * band / n_bands))
    ax.lines[0].set_label("Background" if n_bands == 1 else "Bands, dark to light")
    # White noise would otherwise have an axis of its rounding errors, or of no height.
    low, high = ax.dataLim.intervaly * (0.7, 1)
    if high < 10 * low:
        low, high = np.sqrt(low * high / 10), np.sqrt(low * high * 10)
    ax.set_ylim(low, high * (high / low) ** 0.25)  # room for the legend
    twin: Any = ax.twinx()
    chosen = np.unique(np.linspace(0, len(bank.scales) - 1, _MOST_FILTERS).round().astype(int))
    like = job.settings.scales
    for index in chosen:
        q, response = _radial_response(bank.weighted(bank.kernels[index].values).sum(axis=0))
        label = "Filter"
        if len(chosen) > 1:
            scale = job.geometry.from_pixels(bank.scales[index], like)
            label += f" at {scale:.3g}" + ("" if hasattr(scale, "unit") else " pix")
        twin.plot(q, response / np.abs(response).max(), label=label)
    ax.set_xlim(min(q[0], 2 * np.pi / 512) if bank.ndim == 1 else q[0], np.pi)
    twin.set(ylabel="Filter, relative to its peak", ylim=(min(twin.get_ylim()[0], -0.03), 1.35))
    twin.set_yticks([tick for tick in twin.get_yticks() if twin.get_ylim()[0] <= tick < 1.01])
    twin.legend(handles=[ax.lines[0], *twin.lines], ncols=2, loc="upper right", fontsize="small")
    origins = {
        "estimated": "Estimated spectrum",
        "white": "White noise (assumed)",
        "given": "Given spectrum",
        "normalized": "Given spectrum at the image's level",
        "poisson": "White noise of counts",
    }
    if plan.origin == "poisson":
        # The noise of counts is local, so the level here means nothing.
        ax.tick_params("y", which="both", left=False, labelleft=False)
        ax.set_ylabel("Power, in arbitrary units")
    ax.set_title(f"{origins.get(plan.origin, 'Spectrum')}, and the filter")


def _radial_response(kernel: Array) -> tuple[Array, Array]:
    """Return wavenumbers, and a kernel's mean transform at each."""
    ndim, width = kernel.ndim, len(kernel)
    # Padding resolves the fall to zero at low wavenumbers, as far as memory allows.
    side = fft.next_fast_len(max(width, min(8 * width, {1: 2**20, 2: 2048, 3: 128}[ndim])))
    shape = (side,) * ndim
    transform = stamp_transform(kernel[np.newaxis], shape)[0].real.ravel()
    q = np.broadcast_to(magnitude(wavevectors(shape)), (*shape[:-1], side // 2 + 1)).ravel()
    rings = np.rint(q * side / (2 * np.pi)).astype(int)
    kept = slice(1, side // 2 + 1)
    counts = np.bincount(rings)[kept]
    return np.bincount(rings, q)[kept] / counts, np.bincount(rings, transform)[kept] / counts


def _cuts(job: Job) -> list[float]:
    cut = job.settings._n_sigma_cut
    return [] if cut is None else [sign * cut for sign in job.request.signs]


def _draw_histogram(ax: Axes, samples: Array, job: Job) -> None:
    limit = max([_SNR_RANGE, *(1.2 * abs(cut) for cut in _cuts(job))])
    counts, edges = np.histogram(samples, _N_BINS, (-limit, limit))
    one = 1 / (max(samples.size, 1) * (edges[1] - edges[0]))
    ax.stairs(counts * one, edges, fill=True, color="tab:blue", alpha=0.5, label="Pixels")
    x = np.linspace(-limit, limit, 400)
    ax.plot(x, stats.norm.pdf(x), color="black", linewidth=1, label="Unit Gaussian")
    for i, cut in enumerate(_cuts(job)):
        ax.axvline(
            cut, ymax=0.75, color=_MARK, linestyle="--", linewidth=1, label=None if i else "Cut"
        )
    ax.set(xlim=(-limit, limit), ylim=(min(one / 2, 1e-3), max(1, 1.5 * one * counts.max())))
    ax.set(yscale="log", xlabel="S/N", ylabel="Probability density")
    is_best = len(job.request.scales) > 1
    ax.set_title("S/N of the pixels" + (" (the best of several scales)" if is_best else ""))
    ax.legend(loc="upper left", fontsize="small")
