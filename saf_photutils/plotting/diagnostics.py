"""The lower panels: the spectrum with the filters, and the histogram of the S/N."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft

from saf_photutils._arrays import Array, magnitude, stamp_transform, wavevectors
from saf_photutils.plotting.subject import MARK_COLOUR, Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The most filters that are drawn. More cannot be told apart.
_MOST_FILTERS = 3

# The histogram's range in S/N, and its number of bins. A wider range squeezes the Gaussian.
_SNR_RANGE, _N_BINS = 8.0, 64


def draw_spectrum(ax: Axes, subject: Subject) -> None:
    """Draw the background's power spectrum and the filters' transfer functions.

    With several bands, a transfer function is the response to a signal with the source's SED.
    """
    plan = subject.task.plan
    bank, n_bands = plan.bank, plan.spectrum.n_bands
    ax.set_autoscaley_on(False)
    plan.spectrum.plot(ax, color="black")
    for band, line in enumerate(ax.lines):
        line.set_color(str(0.7 * band / n_bands))
    ax.lines[0].set_label("Background" if n_bands == 1 else "Bands, dark to light")
    # Show at least a decade, or a flat spectrum's axis would span only its rounding errors.
    low, high = ax.dataLim.intervaly * (0.7, 1)
    if high < 10 * low:
        low, high = np.sqrt(low * high / 10), np.sqrt(low * high * 10)
    ax.set_ylim(low, high * (high / low) ** 0.25)  # room for the legend
    twin: Any = ax.twinx()
    chosen = np.unique(np.linspace(0, len(bank.scales) - 1, _MOST_FILTERS).round().astype(int))
    for index in chosen:
        q, response = _radial_response(bank.weighted(bank.kernels[index].values).sum(axis=0))
        label = "Filter"
        if len(chosen) > 1:
            scale = subject.scales[index]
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
    """Return wavenumbers in radians per pixel, and the kernel's azimuthally averaged transform."""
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


def draw_histogram(ax: Axes, samples: Array, subject: Subject) -> None:
    """Draw the distribution of the pixels' S/N beside a unit Gaussian."""
    limit = max([_SNR_RANGE, *(1.2 * abs(cut) for cut in subject.signed_cuts)])
    counts, edges = np.histogram(samples, _N_BINS, (-limit, limit))
    one = 1 / (max(samples.size, 1) * (edges[1] - edges[0]))
    ax.stairs(counts * one, edges, fill=True, color="tab:blue", alpha=0.5, label="Pixels")
    x = np.linspace(-limit, limit, 400)
    ax.plot(
        x,
        np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi),
        color="black",
        linewidth=1,
        label="Unit Gaussian",
    )
    for i, cut in enumerate(subject.signed_cuts):
        ax.axvline(
            cut,
            ymax=0.75,
            color=MARK_COLOUR,
            linestyle="--",
            linewidth=1,
            label=None if i else "Cut",
        )
    ax.set(xlim=(-limit, limit), ylim=(min(one / 2, 1e-3), max(1, 1.5 * one * counts.max())))
    ax.set(yscale="log", xlabel="S/N", ylabel="Probability density")
    is_best = len(subject.request.scales) > 1
    ax.set_title("S/N of the pixels" + (" (the best of several scales)" if is_best else ""))
    ax.legend(loc="upper left", fontsize="small")
