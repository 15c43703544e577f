"""A robust estimate of the power spectrum, by Welch's method.

The data are cut into overlapping *windows*, which are tapered, detrended and Fourier transformed.
Each window's modes are grouped into *annuli* of wavenumber. A window is *polluted* in an annulus if
its power there is far above the median window's, as when it holds a source, and is then left out of
that annulus. Modes that differ significantly from their annulus, as those of stripes do, are
recorded as the spectrum's anisotropy.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from saf_photutils._arrays import Array, Index, last_axes, magnitude, serial_product, wavevectors
from saf_photutils.spectra.measured import MeasuredSpectrum

# The side of the smallest windows in pixels, by ndim. Smaller ones blur stripes and steep spectra;
# larger ones all hold a source, which leaves no clean window to compare with.
WINDOW = {1: 256, 2: 64, 3: 16}

# Larger windows are added, each at most WINDOW_GROWTH times the last, until one spans
# WINDOW_IN_WIDTHS source widths. Narrower ones miss the wavenumbers that hold a wide source's
# information.
WINDOW_GROWTH, WINDOW_IN_WIDTHS = 4, 10

# The minimum number of usable pixels, by ndim. With fewer, the error of a measured spectrum costs
# more S/N than assuming white noise does.
LEAST_PIXELS = {1: 128, 2: 500, 3: 2000}

# A window is used if its fraction of valid pixels is at least this times the 80th percentile of all
# windows'. Emptier ones mostly measure how their gaps were filled.
USABLE_SHARE = 0.85

# Annuli are merged until each bin holds this many independent modes, times sqrt(n_bands). Fewer
# make the filter noisy; more flatten the spectrum of a small image.
LEAST_MODES = 60

# The false-alarm probabilities with which pure noise marks a window as polluted, and a mode as
# anisotropic. Larger ones bias the power and make the filter noisy.
POLLUTED_CHANCE, STRIPE_CHANCE = 0.03, 1e-5

# A polluted window must also have this many times the median power, since the noise level varies a
# little over an image.
LEAST_POLLUTION = 1.3

# An anisotropic mode must also differ from its annulus by this factor, since smaller corrections
# gain nothing.
LEAST_CONTRAST = 1.25

# The next larger window supplies the spectrum below this multiple of the smaller window's
# fundamental wavenumber, 2π / side, where the taper blurs a steep spectrum.
_TRUSTED_MODE = 3.5

# The steepest power-law index used to extrapolate below the lowest annulus. Less underestimates
# cirrus there; more amplifies the noise of the three annuli that give the slope.
_STEEPEST = 3.0

# Windows do not overlap if this many fit side by side. Fewer make the spectrum noisy.
_PLENTY = 100


@dataclass(frozen=True)
class Sample:
    """A region of the data, as (band, ...) ``values`` with the gaps filled.

    ``missing`` is true in the gaps. ``variance`` is each pixel's relative variance, and 0 in the
    gaps. Either may be `None`.
    """

    values: Array
    missing: Array | None = None
    variance: Array | None = None


def window_sides(ndim: int, source_size: float) -> list[int]:
    """Return the window sides, in increasing order, for a source ``source_size`` pixels wide."""
    sides = [WINDOW[ndim]]
    while sides[-1] < WINDOW_IN_WIDTHS * source_size:
        wanted = 2 ** math.ceil(math.log2(WINDOW_IN_WIDTHS * source_size))
        sides.append(min(WINDOW_GROWTH * sides[-1], wanted))
    return sides


def measure_spectrum(
    samples: list[Sample], units: Array, sides: list[int], *, overlap: bool = True
) -> MeasuredSpectrum | None:
    """Return the power spectrum of the samples, or `None` if they have too few usable pixels.

    ``units`` holds the factor that converts each band's values to the data's unit. ``sides`` is
    from `window_sides`. Without ``overlap``, the smallest windows are spaced by a whole side and
    not by half of one.
    """
    shape = np.min([sample.values.shape[1:] for sample in samples], axis=0)
    usable = sum(
        s.values[0].size - (0 if s.missing is None else int(s.missing.all(axis=0).sum()))
        for s in samples
    )
    if usable < LEAST_PIXELS[len(shape)] or shape.min() < 4:
        return None
    # Even a small image needs several windows, for some to be free of its brightest source.
    first = np.minimum(sides[0], np.maximum(shape // 2, np.minimum(shape, sides[0] // 3)))
    windows = [tuple(map(int, first))]
    for side in sides[1:]:
        window = tuple(
            int(min(side, max(n, 2 * size // 3))) for n, size in zip(first, shape, strict=True)
        )
        if max(window) >= 1.5 * max(windows[-1]):
            windows.append(window)

    level = _measure(samples, windows[0], overlap and usable < _PLENTY * math.prod(first))
    if level is None:
        return None
    q, power, anisotropy = level
    for smaller, window in pairwise(windows):
        if (level := _measure(samples, window, overlap=True)) is not None:
            join = _TRUSTED_MODE * 2 * np.pi / max(smaller)
            power = np.concatenate([level[1][level[0] < join], power[q >= join]])
            q = np.concatenate([level[0][level[0] < join], q[q >= join]])
    if len(q) < 2:
        return None
    # Extrapolate to a quarter of the lowest wavenumber, with the slope of the first three bins.
    logs = np.log(np.einsum("qbb->qb", power[:3]))
    slopes = np.clip((logs[0] - logs[-1]) / np.log(q[len(logs) - 1] / q[0]), 0, _STEEPEST)
    lowest = power[0] * 4.0 ** np.add.outer(slopes / 2, slopes / 2)
    power = np.concatenate([[lowest], power]) * np.outer(units, units)
    return MeasuredSpectrum(np.concatenate([[q[0] / 4], q]), power, anisotropy)


@dataclass(frozen=True)
class _Window:
    """The Hann taper for windows of one shape, and the annuli of their real FFT's modes."""

    taper: Array
    #: An orthonormal basis of taper * (1, y, x, ...), as (ndim + 1, pixel), for detrending.
    planes: Array
    #: For each mode of the flattened transform: its wavenumber, the index of its annulus, and the
    #: expected power of unit white noise after detrending.
    q: Array
    annuli: Array
    gain: Array
    #: A (mode, annulus) matrix that is 1 where the mode lies in the annulus, and otherwise 0.
    members: Array


@lru_cache(maxsize=16)
def _window(shape: tuple[int, ...]) -> _Window:
    ndim = len(shape)
    axes = np.ix_(*[(np.arange(n) + 0.5) / n - 0.5 for n in shape])
    taper = np.asarray(math.prod(np.cos(np.pi * x) ** 2 for x in axes))
    taper /= math.sqrt(np.sum(taper**2))
    planes = np.array([taper, *(taper * x for x in axes)])
    planes /= np.linalg.norm(planes.reshape(ndim + 1, -1), axis=1).reshape(-1, *[1] * ndim)

    def modes(stamps: Array) -> Array:
        return fft.rfftn(stamps, axes=last_axes(ndim)).reshape(len(stamps), -1)

    direct, twice = modes(planes), modes(planes * taper**2)
    overlaps = (planes * taper).reshape(ndim + 1, -1)
    mixed = np.einsum("ab,bq->aq", np.einsum("ap,bp->ab", overlaps, overlaps), direct)
    kept = (direct.conj() * (mixed - 2 * twice)).real.sum(axis=0)
    q = magnitude(wavevectors(shape)).ravel()
    harmonic = q * max(shape) / (2 * np.pi)
    # One annulus for each harmonic up to the eighth, and then steps of 1/8 in ln q.
    annuli = np.rint(np.where(harmonic < 8, harmonic, 8 + 8 * np.log(np.maximum(harmonic, 8) / 8)))
    annuli = np.unique(annuli, return_inverse=True)[1]
    members = annuli[:, np.newaxis] == np.arange(annuli.max() + 1)
    return _Window(
        taper.astype(np.float32),
        planes.reshape(ndim + 1, -1).astype(np.float32),
        q,
        annuli,
        np.maximum(1 + kept, 1e-3),
        members.astype(np.float32),
    )


def _cut(values: Array, shape: tuple[int, ...], overlap: bool) -> Array:
    """Return evenly spread windows, as (window, band, ...)."""
    starts = [
        np.linspace(0, size - n, round((size - n) / n * (1 + overlap)) + 1).astype(int)
        for size, n in zip(values.shape[1:], shape, strict=True)
    ]
    views = np.moveaxis(sliding_window_view(values, shape, last_axes(len(shape))), 0, len(shape))
    return views[np.ix_(*starts)].reshape(-1, len(values), *shape)


def _transforms(
    samples: list[Sample], shape: tuple[int, ...], overlap: bool
) -> tuple[Array, float]:
    """Return the usable windows' Fourier modes, and their mean fraction of valid pixels.

    The modes are (window, band, mode), divided by the root of each window's mean relative variance.
    """
    window = _window(shape)
    weights = np.square(window.taper).ravel()

    def mean(plane: Array | None, like: Array, default: float) -> Array:
        if plane is None:
            return np.full(like.shape[:2], default, np.float32)
        rows = _cut(plane, shape, overlap).reshape(-1, weights.size)
        return serial_product(rows, weights).reshape(like.shape[:2])

    cuts = [_cut(sample.values, shape, overlap) for sample in samples]
    shares, variances = [], []
    for sample, cut in zip(samples, cuts, strict=True):
        shares.append(1 - mean(sample.missing, cut, 0))
        variances.append(shares[-1] if sample.variance is None else mean(sample.variance, cut, 1))
    share, variance = np.concatenate(shares).min(axis=1), np.concatenate(variances)
    usable = (share >= USABLE_SHARE * np.quantile(share, 0.8)) & (share > 0.02)
    values = np.concatenate(cuts)
    if not usable.all():
        values, variance = values[usable], variance[usable]
    values *= window.taper
    flat = values.reshape(-1, weights.size)
    flat -= serial_product(serial_product(flat, window.planes.T), window.planes)
    modes = fft.rfftn(values, axes=last_axes(len(shape))).reshape(*values.shape[:2], len(window.q))
    if np.any(variance != 1):
        modes *= (variance**-0.5)[..., np.newaxis]
    return modes, float(share[usable].sum() / max(len(modes), 1))


def _measure(
    samples: list[Sample], shape: tuple[int, ...], overlap: bool
) -> tuple[Array, Array, Array | None] | None:
    """Return wavenumbers, cross spectra and the anisotropy, from windows of one shape."""
    window = _window(shape)
    modes, share = _transforms(samples, shape, overlap)
    n_windows, n_bands = modes.shape[:2]
    if n_windows == 0:
        return None
    power = np.square(np.abs(modes))
    in_annulus = serial_product(power.reshape(-1, power.shape[-1]), window.members)
    clean, kept_power = _clean_windows(
        in_annulus.reshape(n_windows, n_bands, -1), window, len(shape)
    )
    kept = clean.astype(np.float32)[:, window.annuli]
    counts = clean.sum(axis=0)[window.annuli]
    if n_bands == 1:
        cross = np.einsum("wm,wm->m", power[:, 0], kept)[:, None, None]
    else:
        by_mode = np.ascontiguousarray((modes * kept[:, None]).transpose(2, 1, 0)).view(np.float32)
        cross = by_mode @ by_mode.transpose(0, 2, 1)
    cross = cross / (counts * window.gain * kept_power[window.annuli])[:, None, None]
    own = np.einsum("mbb->bm", cross)
    if not (own[:, 1:].min(axis=1) > 0).all():
        return None

    bins = _merged_annuli(window, n_windows * 2.0 ** -len(shape), n_bands)
    ordinary = window.annuli > 0
    q, radial = _bin_means(bins, ordinary, window.q, cross)
    if len(shape) == 1 or len(q) < 2:
        return q, radial, None
    # Recompute the azimuthal average without the modes that stand out above it, up to three times.
    independent = np.maximum(0.8 * counts, 1)
    distinct, places = np.unique(independent, return_inverse=True)
    lowest, highest = (
        special.gammaincinv(distinct, chance)[places] / independent
        for chance in (STRIPE_CHANCE, 1 - STRIPE_CHANCE)
    )
    log_q = np.log(np.maximum(window.q, q[0]))
    for _ in range(3):
        logs = np.log(np.einsum("qbb->bq", radial))
        ratio = own / np.exp([np.interp(log_q, np.log(q), band) for band in logs])
        stands_out = (ratio > np.maximum(highest, LEAST_CONTRAST)) & (window.annuli > 1)
        if not stands_out.any():
            break
        ordinary = (window.annuli > 0) & ~stands_out.any(axis=0)
        q, radial = _bin_means(bins, ordinary, window.q, cross)
    # Modes with too little power count only if few pixels are missing: filling regular gaps, as in
    # interlaced data, also leaves modes with no power.
    if share > USABLE_SHARE:
        stands_out |= (ratio < np.minimum(lowest, 1 / LEAST_CONTRAST)) & (window.annuli > 1)
    if not stands_out.any():
        return q, radial, None
    return q, radial, _whole_grid(np.where(stands_out, ratio, 1), shape)


def _clean_windows(power: Array, window: _Window, ndim: int) -> tuple[Array, Array]:
    """Return a (window, annulus) mask of where no band is polluted, and the bias of that cut.

    ``power`` is (window, band, annulus). The bias, for each annulus, is the mean power of pure
    noise after the cut divided by that before it.
    """
    # The effective number of independent modes: the taper correlates neighbouring ones.
    modes = np.maximum(window.members.sum(axis=0) * 0.62**ndim, 1)
    middle = special.gammaincinv(modes, 0.5)
    highest = special.gammaincinv(modes, 1 - POLLUTED_CHANCE / power.shape[1])
    highest = np.maximum(highest, LEAST_POLLUTION * middle)
    typical = np.sort(power, axis=0)[len(power) // 2]
    clean = (power <= highest / middle * typical).all(axis=1)
    kept = special.gammainc(modes + 1, highest) / special.gammainc(modes, highest)
    return clean | ~clean.any(axis=0), kept if len(power) > 2 else np.ones_like(kept)


def _merged_annuli(window: _Window, repeats: float, n_bands: int) -> Array:
    """Return each mode's bin, after merging annuli until they hold enough independent modes.

    ``repeats`` is the effective number of independent windows.
    """
    labels, label, held = [], 0, 0.0
    for annulus, size in enumerate(window.members.sum(axis=0) * max(repeats, 0.5)):
        labels.append(label)
        held += size if annulus else 0
        # The lowest annuli stay narrow, since a red spectrum changes fastest there.
        if held >= min(LEAST_MODES, 8 * 2**label) * math.sqrt(n_bands):
            label, held = label + 1, 0.0
    return np.minimum(labels, max(label - 1, 0))[window.annuli]


def _bin_means(bins: Array, used: Array, q: Array, cross: Array) -> tuple[Array, Array]:
    members = (bins == np.arange(bins.max() + 1)[:, np.newaxis]) & used
    members = members[members.any(axis=1)]
    weights = members / members.sum(axis=1, keepdims=True)
    return np.exp(weights @ np.log(np.maximum(q, 1e-9))), np.tensordot(weights, cross, 1)


def _whole_grid(half: Array, shape: tuple[int, ...]) -> Array:
    """Expand per-band values from a real FFT's half grid to the full grid, with f(-k) = f(k)."""
    half = half.reshape(-1, *shape[:-1], shape[-1] // 2 + 1)
    opposite: Index = (
        slice(None),
        *np.ix_(*(-np.arange(n) for n in shape[:-1]), np.arange((shape[-1] - 1) // 2, 0, -1)),
    )
    mirrored = half[opposite]
    return np.concatenate([half, mirrored], axis=-1)
