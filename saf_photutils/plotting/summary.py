"""The layout of the summary figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from saf_photutils._axes import new_figure
from saf_photutils.plotting.diagnostics import draw_histogram, draw_spectrum
from saf_photutils.plotting.images import draw_images, draw_lines, image_axes, set_titles
from saf_photutils.plotting.preview import make_preview
from saf_photutils.plotting.subject import Subject
from saf_photutils.psf.measured import samples_of
from saf_photutils.psf.plots import draw_image

if TYPE_CHECKING:
    from matplotlib.figure import Figure


FIGURE_OPTIONS: dict[str, Any] = {"figsize": (12, 9), "layout": "constrained"}


def plot_summary(subject: Subject, figure: Figure | None) -> Figure:
    """Draw the image with its detections, the S/N map, the spectrum and the S/N histogram."""
    figure = figure or new_figure(**FIGURE_OPTIONS)
    preview = make_preview(subject)
    is_line = len(subject.frame.shape) == 1
    grid = figure.add_gridspec(2, 1, height_ratios=(3, 2), hspace=0.04)
    upper = grid[0].subgridspec(*((2, 1) if is_line else (1, 2)), wspace=0.06)
    lower = grid[1].subgridspec(1, 2 + (subject.psf is not None), wspace=0.06)
    data_ax, snr_ax = (image_axes(figure, upper[i], subject) for i in range(2))
    spectrum_ax, histogram_ax = (figure.add_subplot(lower[i]) for i in range(2))
    (draw_lines if is_line else draw_images)(data_ax, snr_ax, subject, preview)
    set_titles(data_ax, snr_ax, subject, preview)
    draw_spectrum(spectrum_ax, subject)
    draw_histogram(histogram_ax, preview.samples, subject)
    if subject.psf is not None:
        draw_image(figure.add_subplot(lower[2]), samples_of(subject.psf))
    return figure
