"""Completeness: the fraction of injected sources that a finder recovers.

Sources are injected in *rounds*. Each round adds a few well-separated sources to the original image
and repeats the search.
"""

from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import binom_conf_interval
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.assessment.injection import Source, draw_positions, inject, template_at
from saf_photutils.assessment.tables import CompletenessTable, single_injections
from saf_photutils.assessment.trials import (
    as_confidence,
    check_finder,
    describe_trials,
    with_data,
)
from saf_photutils.engine import Columns
from saf_photutils.filters.templates import Template
from saf_photutils.finders.arguments import as_numbers, describe
from saf_photutils.finders.base import Finder, prepare_job
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.job.prepare import asked_scales
from saf_photutils.finders.job.request import flux_per_amplitude, pixels_per_source
from saf_photutils.finders.job.selection import found_rows
from saf_photutils.finders.search import run_search
from saf_photutils.finders.settings.validators import count
from saf_photutils.finders.table.columns import amplitude_unit, in_unit
from saf_photutils.finders.table.given_fluxes import (
    are_integrated,
    are_magnitudes,
    from_magnitudes,
    in_engine_unit,
)

# The usable area per injected source in one round, in resolution elements (FWHM**ndim). With less,
# the faint sources raise the measured noise by over 1%; more takes more searches.
ROOM_IN_ELEMENTS = 400

# The minimum separation of two sources in one round, in their mean FWHM. Closer ones sit on each
# other's sidelobes; a wider separation only takes more searches.
SEPARATION_IN_WIDTHS = 6.0

# The matching radius in FWHM, and its minimum in pixels. A smaller one loses faint sources to their
# position errors; a larger one matches them to noise peaks.
MATCH_IN_WIDTHS, LEAST_MATCH_RADIUS = 1.0, 1.5

# A detection that existed before the injection counts as a recovery only if its amplitude grows by
# this factor. Lower counts existing neighbours as recoveries; higher misses bright injected sources
# that land on faint ones.
TAKEOVER = 2.0

# The maximum total size of one round's source stamps, in array elements. More could exhaust memory
# on a large mosaic.
_STAMP_VALUES = 2**24


def estimate_completeness(
    finder: Finder,
    data: Any,
    fluxes: Any,
    *,
    scales: Any = None,
    zero_point: Any = None,
    n_sources: int = 100,
    confidence_level: float = 0.6827,
    seed: int | np.random.Generator | None = None,
    mask: Any = None,
    error: Any = None,
    background: Any = None,
    exposure: Any = None,
    wcs: Any = None,
) -> CompletenessTable:
    """Measure the fraction of sources that a finder recovers, by adding them to an image.

    Sources of the finder's own shape are put at random on the usable pixels, a few at a time so
    that they neither blend nor raise the noise, and the search is repeated each time. One
    is recovered if a new detection of its sign lies within its FWHM. A detection that was there
    before counts only if the source has doubled its height, so the result includes the sky that
    is lost to brighter neighbours, gaps and edges. The PSF and the spectrum are measured once, on
    the image as it is.

    Parameters
    ----------
    finder : MatchedFinder, ScaleAdaptiveFinder or WaveletFinder
        The finder, with the cuts of the real search. It cannot have ``xycoords`` or
        ``n_brightest``.
    data : array, `~astropy.units.Quantity`, `~astropy.nddata.NDData`, HDU or dask array
        The image, as for the finder's call. It is never modified.
    fluxes : array or `~astropy.units.Quantity`
        The fluxes to inject, as in the catalogue's ``flux`` column or, with that column's unit,
        as in ``integrated_flux``. With ``sign=-1`` they are decrements whatever their sign.
        For counts, a Poisson draw of the flux times the exposure is added. Otherwise the sources
        are added without noise. They may be magnitudes, such as ``[24, 25] * u.ABmag``.
    scales : length or sequence of lengths, optional
        The scales to inject. The default is the profile's own. With these, ``fwhm`` is not refined.
    zero_point : float, optional
        For magnitudes, that of a ``flux`` of 1. By default the image's unit or header gives it.
    n_sources : int, optional
        The number of sources for each flux and scale. Each search holds at most one source per
        400 resolution elements, so the time grows with this number and with the sources' size.
    confidence_level : float, optional
        The probability that a binomial (Wilson) interval holds the true completeness.
    seed : int or `~numpy.random.Generator`, optional
        The source of random numbers.
    mask, error, background, exposure, wcs : optional
        As for the finder's call.

    Returns
    -------
    CompletenessTable
        A row for each scale and flux. Its ``injections`` has a row for each source.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import MatchedFinder, estimate_completeness
    >>> image = np.random.default_rng(0).normal(size=(300, 300))
    >>> table = estimate_completeness(MatchedFinder(fwhm=3), image, [5, 60], n_sources=20, seed=1)
    >>> table["n_recovered"].tolist()
    [0, 20]
    """
    check_finder(finder)
    n_sources, confidence = count(n_sources, "n_sources"), as_confidence(confidence_level)
    rng = np.random.default_rng(seed)
    maps = {"error": error, "background": background, "exposure": exposure, "wcs": wcs}
    job = prepare_job(finder, data, mask, maps)
    given, given_unit = as_numbers(fluxes, "fluxes")
    if are_magnitudes(given_unit):
        fluxes = from_magnitudes(job, given, given_unit, zero_point)
    elif zero_point is not None:
        raise ValueError("zero_point needs fluxes in magnitudes, such as [24, 25] * u.mag")
    values, unit = _signed_fluxes(fluxes, finder.sign)
    is_integrated = are_integrated(job, unit)
    if scales is not None:
        # Called only to raise for scales too large for the image. The search itself must not be
        # told the injected scales.
        prepare_job(finder, data, mask, maps, scales)
    job = replace(job, may_refine=job.may_refine and scales is None).with_final_psf()
    sizes, scale_like = _scales(job, scales)

    before = run_search(job)
    masks_constants = before.usable_plan.calibration.masks_constants
    row_scales, row_fluxes = (grid.ravel() for grid in np.meshgrid(sizes, values, indexing="ij"))
    rows = rng.permutation(np.repeat(np.arange(len(row_scales)), n_sources))
    positions, area = draw_positions(job, len(rows), masks_constants, rng)
    true_fluxes = in_engine_unit(job, row_fluxes[rows], unit, positions if is_integrated else None)
    factors = flux_per_amplitude(job.settings, job.request.shape, job.geometry, row_scales)
    factors = factors[rows] * pixels_per_source(job.request.shape, positions)
    sources = list(map(Source, positions, true_fluxes / factors, row_scales[rows]))
    templates = [template_at(job, source.scale, source.position) for source in sources]

    found, plan = np.full(len(rows), np.nan), before.usable_plan.for_other_pixels()
    for members in _rounds(positions, templates, area):
        batch = [sources[i] for i in members]
        after = found_rows(with_data(job, inject(job, batch, masks_constants, rng)), plan)[1]
        for i in members:
            found[i] = _recovered_flux(sources[i], templates[i], before.outcome.columns, after)

    is_found = np.isfinite(found)
    n_found = np.bincount(rows[is_found], minlength=len(row_scales))
    low, high = binom_conf_interval(n_found, n_sources, confidence, "wilson")
    ratios = found / np.where(true_fluxes == 0, np.nan, true_fluxes)
    if unit is None:
        unit = getattr(in_unit(1.0, amplitude_unit(job)), "unit", None)
    columns = {
        "flux": row_fluxes if unit is None else row_fluxes << unit,
        "scale": job.geometry.from_pixels(job.reported_scales(row_scales), scale_like),
        "n_injected": np.full(len(n_found), n_sources),
        "n_recovered": n_found,
        "completeness": n_found / n_sources,
        "completeness_low": low,
        "completeness_high": high,
        "flux_ratio": [
            np.median(ratios[is_found & (rows == row)]) if n else np.nan
            for row, n in enumerate(n_found)
        ],
    }
    if are_magnitudes(given_unit):
        columns["mag"] = np.tile(given, len(sizes)) << u.Unit("mag")
    table = CompletenessTable(columns, meta=describe_trials(finder, confidence))
    table.injections = single_injections(table, rows, positions, is_found, ratios)
    return table


def _signed_fluxes(fluxes: Any, sign: int | str) -> tuple[Array, u.UnitBase | None]:
    values, unit = as_numbers(fluxes, "fluxes")
    if values.ndim > 1 or values.size == 0 or not np.isfinite(values).all():
        raise ValueError(f"fluxes must be one or more finite numbers, not {describe(fluxes)}")
    if sign == 1 and values.min() < 0:
        raise ValueError(f"fluxes holds {values.min():g}, but the finder has sign=1")
    return np.atleast_1d(-np.abs(values) if sign == -1 else values), unit


def _scales(job: Job, scales: Any) -> tuple[Array, Any]:
    """Return the scales to inject in pixels, and a length whose unit the table is to use."""
    if scales is None:
        return np.array([job.request.shape.leading.scale]), job.scale
    if as_numbers(scales, "scales")[0].size == 0:
        raise ValueError("scales is empty: leave it out to inject the profile's own scale")
    return asked_scales(job.settings, job.geometry, scales), scales


def _rounds(positions: Array, templates: list[Template], area: int) -> list[list[int]]:
    """Return the indices of the sources in each round, given ``area`` usable pixels.

    Each source goes in the first round that has room for it. Positions are never redrawn, so they
    stay uniform over the usable pixels.
    """
    ndim = positions.shape[1]
    # The separation of elliptical sources is set by their major axes.
    widths = np.array([np.linalg.eigvalsh(t.contour)[0] ** -0.5 for t in templates])
    rounds: list[list[int]] = []
    loads: list[float] = []
    for i, template in enumerate(templates):
        load = max(
            ROOM_IN_ELEMENTS * max(template.fwhm, 1) ** ndim / area,
            template.centred.size / _STAMP_VALUES,
        )
        for index in np.flatnonzero(np.add(loads, load) <= 1):
            members = rounds[index]
            distances = np.linalg.norm(positions[members] - positions[i], axis=1)
            if np.all(distances >= SEPARATION_IN_WIDTHS * (widths[members] + widths[i]) / 2):
                members.append(i)
                loads[index] += load
                break
        else:
            rounds.append([i])
            loads.append(load)
    return rounds


def _recovered_flux(source: Source, template: Template, before: Columns, after: Columns) -> float:
    """Return the flux of the new detection at a source, or NaN if there is none."""
    radius = max(MATCH_IN_WIDTHS * template.fwhm, LEAST_MATCH_RADIUS)

    def nearby(columns: Columns, reach: float) -> tuple[Array, Array]:
        """Return the rows of the source's sign within ``reach`` pixels, and their offsets.

        Offsets are in coordinates in which the template is circular.
        """
        if not columns:
            return np.empty(0, int), np.empty((0, len(source.position)))
        offsets = (columns["position"] - source.position) @ template.rounding.T
        is_near = np.linalg.norm(offsets, axis=1) <= reach
        rows = np.flatnonzero(is_near & (columns["height"] * source.amplitude >= 0))
        return rows, offsets[rows]

    # The injection can pull a neighbour's centroid inside the matching radius, so old and new
    # detections are paired over wider radii.
    (old, old_offsets), (new, offsets) = nearby(before, 2 * radius), nearby(after, 3 * radius)
    if not len(new):
        return np.nan
    distances = np.linalg.norm(offsets, axis=1)
    for row, shift, heir in zip(old, *KDTree(offsets).query(old_offsets), strict=True):
        grew = abs(after["height"][new[heir]]) >= TAKEOVER * abs(before["height"][row])
        if shift <= radius and not grew:
            distances[heir] = np.inf
    return float(after["flux"][new[distances.argmin()]]) if distances.min() <= radius else np.nan
