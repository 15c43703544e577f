"""Purity: the fraction of detections that are real, from inverted or simulated images."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from saf_photutils._arrays import Array
from saf_photutils.assessment.tables import PurityTable
from saf_photutils.assessment.trials import (
    as_confidence,
    check_finder,
    describe_trials,
    with_data,
    with_settings,
)
from saf_photutils.engine import Frame, Layer, MapTask, Tile, expected_counts, tiles_for
from saf_photutils.finders.arguments import as_numbers, describe
from saf_photutils.finders.base import Finder, prepare_job
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.search import Search, run_search
from saf_photutils.finders.settings.constructor import snr_cut
from saf_photutils.finders.settings.validators import count

# The default S/N cuts. Below this range nearly every peak is noise, and the search is slow; above
# it Gaussian noise gives no detections.
DEFAULT_SNR = (3.5, 4.0, 4.5, 5.0, 5.5, 6.0, 7.0, 8.0, 10.0)

# The default number of simulated backgrounds for counts. With fewer, their sampling error widens
# the intervals noticeably; more only take longer.
DEFAULT_SIMULATIONS = 10

# The inverted image is searched down to this S/N, for its noise. Higher leaves too few peaks.
_NOISE_SNR = 3.5

# The grid of `_real_shares`: the noise's width, the slope of the sources' counts, and their share.
# A wider noise would take in the sources; a steeper slope, the noise.
_MIXTURES = (
    np.linspace(0.9, 1.25, 8),
    np.linspace(0.5, 2, 4),
    np.append(0, special.expit(np.linspace(-7, 4, 34))),
)


def estimate_purity(
    finder: Finder,
    data: Any,
    *,
    snr: Any = None,
    n_simulations: int | None = None,
    confidence_level: float = 0.6827,
    seed: int | np.random.Generator | None = None,
    mask: Any = None,
    error: Any = None,
    background: Any = None,
    exposure: Any = None,
    wcs: Any = None,
) -> PurityTable:
    """Estimate the fraction of detections that are real, for several cuts on S/N.

    The false ones are counted on the inverted image, less any real sources of the other sign,
    whose S/N has a tail that noise lacks. That assumes that the background has as many dips as
    peaks, and no such tail: cosmic rays or bright knots of cirrus make the purity too high.

    Counts cannot be inverted, so they are drawn again from ``background``, or else from the
    finder's own estimate of it. That shows the false sources of Poisson noise, but not those of
    structure that the background lacks.

    Parameters
    ----------
    finder : MatchedFinder, ScaleAdaptiveFinder or WaveletFinder
        The finder. Each row's S/N stands in for its ``n_sigma``, and its other cuts apply. It
        cannot have ``xycoords``, ``n_brightest`` or ``sign="both"``.
    data : array, `~astropy.units.Quantity`, `~astropy.nddata.NDData`, HDU or dask array
        The image, as for the finder's call. It is never modified.
    snr : sequence of float, optional
        The cuts. The default is nine values from 3.5 to 10, and the finder's own cut.
    n_simulations : int, optional
        For counts, the number of simulated backgrounds. The default is 10.
    confidence_level : float, optional
        The probability that an interval holds the true purity. It is a Wilson interval, which
        allows for the Poisson scatter of the false detections in the catalogue and in the inverted
        or simulated images.
    seed : int or `~numpy.random.Generator`, optional
        The source of random numbers, which only counts need.
    mask, error, background, exposure, wcs : optional
        As for the finder's call.

    Returns
    -------
    PurityTable
        A row for each cut, in rising order.

    Examples
    --------
    >>> from saf_photutils import MatchedFinder, datasets, estimate_purity
    >>> sky = datasets.paper_simulation(1, seed=0)
    >>> table = estimate_purity(MatchedFinder(profile=sky.profile), sky.image, snr=[3, 6])
    >>> bool(table["purity"][0] < 0.8), float(table["purity"][1])
    (True, 1.0)
    """
    check_finder(finder)
    if finder.sign == "both":
        raise ValueError(
            "a finder with sign='both' finds the same sources in the inverted image. Assess "
            "sign=1 or sign=-1, whichever has the more real sources"
        )
    asked = DEFAULT_SIMULATIONS if n_simulations is None else count(n_simulations, "n_simulations")
    cuts, confidence = _cuts(snr, finder), as_confidence(confidence_level)
    rng = np.random.default_rng(seed)
    maps = {"error": error, "background": background, "exposure": exposure, "wcs": wcs}
    job = prepare_job(finder, data, mask, maps)
    is_counts = job.request.is_counts
    if n_simulations is not None and not is_counts:
        raise ValueError("n_simulations needs statistic='poisson': other data is inverted")
    job = job.with_final_psf()

    n_detected, n_opposite = _count_above(job, cuts), np.zeros(len(cuts))
    if is_counts:
        result = run_search(job)
        nulls = [_count_above(_redrawn(job, result, rng), cuts) for _ in range(asked)]
    else:
        inverted = with_settings(job, sign=-job.request.signs[0])
        strengths = _strengths(inverted, min(cuts[0], _NOISE_SNR))
        passing = _passing(inverted, cuts, strengths)
        n_opposite = np.array([_real_shares(strengths, each).sum() for each in passing])
        nulls = [np.maximum([len(each) for each in passing] - n_opposite, 0)]
    n_null = np.sum(nulls, axis=0)

    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = _false_counts(n_null, len(nulls), confidence) / n_detected
    purity, high, low = np.where(n_detected > 0, np.clip(1 - ratios, 0, 1), np.nan)
    columns = {
        "snr": cuts,
        "n_detected": n_detected,
        "n_false": n_null / len(nulls),
        "purity": purity,
        "purity_low": low,
        "purity_high": high,
        "n_opposite": n_opposite,
    }
    method = {"METHOD": "simulated" if is_counts else "inverted", "NTRIALS": len(nulls)}
    return PurityTable(columns, meta=describe_trials(finder, confidence) | method)


def _false_counts(n_null: Array, n_trials: int, confidence: float) -> Array:
    """Return the estimate, the lower bound and the upper bound of the false detections, n.

    ``n_null`` is the total of detections in ``n_trials`` source-free searches. Given n + n_null, n
    is binomial with p = 1 / (1 + n_trials). The bounds are those of Wilson's score test: (n *
    n_trials - n_null)**2 = z**2 * n_trials * (n + n_null).
    """
    z = special.ndtri((1 + confidence) / 2)
    middle, reach = n_null + z**2 / 2, z * np.sqrt((1 + n_trials) * n_null + z**2 / 4)
    return np.array([n_null, middle - reach, middle + reach]) / n_trials


def _cuts(snr: Any, finder: Finder) -> Array:
    if snr is None:
        return np.unique([*DEFAULT_SNR, snr_cut(finder) or DEFAULT_SNR[0]])
    values, unit = as_numbers(snr, "snr")
    is_valid = values.ndim <= 1 and values.size and np.all(np.isfinite(values) & (values > 0))
    if unit is not None or not is_valid:
        raise ValueError(f"snr must be one or more positive numbers, not {describe(snr)}")
    return np.unique(values)


def _strengths(job: Job, cut: float) -> Array:
    """Return the |S/N| of the sources that a search finds with this cut."""
    result = run_search(with_settings(job, n_sigma=float(cut)))
    if result.plan is None:
        raise ValueError("data has no usable pixel: all are masked, not finite or of zero weight")
    return np.abs(result.outcome.columns.get("snr", np.empty(0)))


def _passing(job: Job, cuts: Array, strengths: Array | None = None) -> list[Array]:
    """Return the |S/N| of the sources that pass each cut, given any that pass a lower one."""
    # Whether a source meets ``min_scales`` depends on the cut, so each cut needs its own search.
    if job.settings.min_scales > 1:
        return [_strengths(job, cut) for cut in cuts]
    strengths = _strengths(job, cuts[0]) if strengths is None else strengths
    return [strengths[strengths >= cut] for cut in cuts]


def _count_above(job: Job, cuts: Array) -> Array:
    """Return the number of sources that pass each cut."""
    return np.array([len(each) for each in _passing(job, cuts)])


def _real_shares(strengths: Array, asked: Array) -> Array:
    """Return the probability that a detection of each S/N ``asked`` is real, and not noise.

    The ``strengths`` above s₀ are a mixture of Gaussian noise, with N(>s) ∝ s·exp(-s² / 2w²), and
    of sources, with N(>s) ∝ s^-α. The result is a posterior mean over w, α and their share.
    """
    widths, slopes, shares = (each[..., np.newaxis] for each in np.ix_(*_MIXTURES))

    def densities(snr: Array) -> tuple[Array, Array]:
        ratios = np.maximum(snr / _NOISE_SNR, 1)
        falls = np.exp((_NOISE_SNR / widths) ** 2 * (1 - ratios**2) / 2)
        real = shares * slopes * ratios ** (-slopes - 1)
        return real, real + (1 - shares) * (
            (ratios * _NOISE_SNR / widths) ** 2 - 1
        ) * falls + 1e-300

    def binned(snr: Array) -> Any:
        return np.unique(np.exp(np.log(snr).round(2)), return_inverse=True, return_counts=True)

    values, _, counts = binned(strengths[strengths >= _NOISE_SNR])
    logs = np.log(densities(values)[1]) @ counts
    # Half of the prior is on there being no such sources.
    posterior = special.softmax(logs + np.log(np.where(_MIXTURES[2] > 0, 1, len(_MIXTURES[2]))))
    values, places, _ = binned(asked)
    return np.asarray(np.tensordot(posterior, np.divide(*densities(values)), 3)[places])


@dataclass(frozen=True)
class _Draw:
    """The finished search that gives the expected background counts, and a random seed."""

    search: MapTask
    seed: int


def _redrawn(job: Job, result: Search, rng: np.random.Generator) -> Job:
    """Return the job with its data replaced by a Poisson draw of the source-free background."""
    draw = _Draw(result.map_task("model"), int(rng.integers(2**63)))
    tiles = tiles_for(draw.search.plan, job.frame.shape)
    counts = job.scheduler.assemble(_draw_tile, tiles, job.frame, draw, (), np.float32)
    return with_data(job, [Layer(counts)])


def _draw_tile(tile: Tile, frame: Frame, draw: _Draw) -> Array:
    expected = expected_counts(tile, frame, draw.search)
    rng = np.random.default_rng([draw.seed, *(side.start for side in tile.core)])
    counts = rng.poisson(np.nan_to_num(expected))
    return np.where(np.isnan(expected), np.nan, counts).astype(np.float32)
