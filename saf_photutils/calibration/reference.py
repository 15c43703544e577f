"""Match a catalogue to a table of reference stars, and fit the zero point."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine import SourceFlag
from saf_photutils.finders.arguments import as_numbers
from saf_photutils.finders.table.given_fluxes import are_magnitudes
from saf_photutils.finders.table.zero_points import AB_MAG, ZeroPoint, system_of
from saf_photutils.io.user_tables import sky_positions

# The two lists may be offset by this many FWHM, and a pair then agrees within this many. A larger
# offset lets chance pairs outvote a few true ones; a smaller radius loses a distorted corner.
_GREATEST_OFFSET, _MATCH_RADIUS = 15.0, 0.75

# The offset is found by this many of the brightest stars, each paired with this many of its nearest
# in the other list. More only take longer.
_N_VOTERS, _N_CANDIDATES = 400, 60

# Two pairs agree on the zero point within this many magnitudes. Less is defeated by colour terms.
_AGREEMENT = 0.5

# The offset needs this many pairs, and over this many times the votes of any other. With less, a
# reference for another field would give a zero point.
_LEAST_STARS, _LEAST_LEAD = 3, 2.0

# Stars this many σ from the zero point are left out. Fewer bias its error; more let variables in.
_CLIP = 3.0

# No star's magnitude is trusted beyond this, or the brightest alone would set the zero point.
_LEAST_SCATTER = 0.003

_ERROR_HEADING = re.compile(r"^[ed]_|err|sig|unc|_e$", re.IGNORECASE)


def fitted_zero_point(
    table: Table, own: Array, errors: Array, reference: Table, column: str | None
) -> ZeroPoint:
    """Return the zero point that takes the rows' ``own`` magnitudes to those of a reference."""
    sky = table.columns.get("sky_centroid")
    if not (isinstance(sky, SkyCoord) and {"scale", "integrated_flux_err"} <= set(table.colnames)):
        raise ValueError(
            "matching stars needs the columns sky_centroid, scale and integrated_flux_err: search "
            "with a WCS, or pass a zero point"
        )
    theirs, system = _reference_magnitudes(reference, column)
    places, stars = _directions(sky), _directions(_reference_positions(reference, sky))
    is_sound = table["flags"] & SourceFlag.SATURATED == 0
    rows = np.flatnonzero(np.isfinite(own + errors + places.sum(axis=1)) & is_sound)
    known = np.flatnonzero(np.isfinite(theirs + stars.sum(axis=1)))
    pairs = np.empty((2, 0), int)
    if len(rows) and len(known):
        width = _width(table[rows])
        pairs = _matched(places[rows] / width, own[rows], stars[known] / width, theirs[known])
    if pairs.shape[1] < _LEAST_STARS:
        raise ValueError(
            f"fewer than {_LEAST_STARS} of the reference's {len(known)} stars match the "
            f"catalogue's {len(rows)} unsaturated sources, at any offset up to "
            f"{_GREATEST_OFFSET:g} FWHM: check the WCS and the reference's field, or pass a zero "
            "point"
        )
    rows, known = rows[pairs[0]], known[pairs[1]]
    return ZeroPoint(*_robust_mean(theirs[known] - own[rows], errors[rows]), system)


def _reference_magnitudes(reference: Table, column: str | None) -> tuple[Array, str]:
    """Return the reference's magnitudes, with NaN where they are missing, and their system."""
    names = reference.colnames
    if column is None:
        found = [
            name
            for name in names
            if "mag" in name.lower() or are_magnitudes(getattr(reference[name], "unit", None))
            if not _ERROR_HEADING.search(name)
        ]
        preferred = [n for best in ("calibrated_mag", "mag") for n in found if n.lower() == best]
        if not preferred and len(found) != 1:
            raise ValueError(
                "name the reference's column of magnitudes, which is one of "
                + ", ".join(found or names)
            )
        column = (preferred or found)[0]
    alike = [column] if column in names else [n for n in names if n.lower() == column.lower()]
    if len(alike) != 1:
        raise ValueError(f"the reference has no column {column!r}, but has {', '.join(names)}")
    values, unit = as_numbers(reference[alike[0]], f"the reference's column {column!r}")
    if unit is not None and unit.is_equivalent(u.Jy) and not are_magnitudes(unit):
        values, unit = (np.where(values > 0, values, np.nan) << unit).to_value(AB_MAG), AB_MAG
    elif unit is not None and not are_magnitudes(unit):
        raise ValueError(f"the reference's column {column!r} is in {unit}, not magnitudes or Jy")
    if column == "calibrated_mag" and "MAGSYS" in reference.meta:
        return values, str(reference.meta["MAGSYS"])
    # Catalogues write 99 or -999 for a star that was not measured.
    return np.where(np.abs(values) < 50, values, np.nan), system_of(unit)


def _reference_positions(reference: Table, like: SkyCoord) -> SkyCoord:
    found: Any = next((c for c in reference.itercols() if isinstance(c, SkyCoord)), None)
    if found is None and (found := sky_positions(reference)) is None:
        raise ValueError(
            "the reference needs the columns ra and dec, or l and b, or a SkyCoord, but has "
            + ", ".join(reference.colnames)
        )
    return SkyCoord(found.transform_to(like.frame, merge_attributes=False))


def _directions(sky: SkyCoord) -> Array:
    return np.asarray(sky.represent_as("unitspherical").to_cartesian().xyz.value.T)


def _width(table: Table) -> float:
    """Return the typical source's FWHM in radians."""
    widths = table["minor_fwhm" if "minor_fwhm" in table.colnames else "scale"]
    if not u.Unit(widths.unit or u.one).is_equivalent(u.rad):
        sides = np.sqrt(table["integrated_flux_err"] / table["flux_err"])
        widths = np.maximum(np.asarray(widths), 2) * sides
    return float(np.nanmedian(widths.to_value(u.rad)))


def _matched(places: Array, own: Array, stars: Array, theirs: Array) -> Array:
    """Return the indices of the pairs, as (2, pair), for positions in units of the FWHM.

    Candidate pairs vote for an offset in position and magnitude, on which only true ones agree.
    """
    tree = KDTree(places)
    near = np.flatnonzero(np.isfinite(tree.query(stars, 1, 0, 2, _GREATEST_OFFSET)[0]))
    stars, theirs = stars[near], theirs[near]
    if len(near) < len(places):
        known, rows = _candidates(stars, theirs, tree)
    else:
        rows, known = _candidates(places, own, KDTree(stars))
    if len(rows) == 0:
        return np.empty((2, 0), int)
    offsets = stars[known] - places[rows]
    ballots = np.column_stack([offsets / _MATCH_RADIUS, (theirs[known] - own[rows]) / _AGREEMENT])
    votes = np.asarray(KDTree(ballots).query_ball_point(ballots, 1, return_length=True))
    best = votes.argmax()
    is_other = np.linalg.norm(offsets - offsets[best], axis=1) > 4 * _MATCH_RADIUS
    if votes[best] <= _LEAST_LEAD * votes[is_other].max(initial=1):
        return np.empty((2, 0), int)
    is_agreed = np.linalg.norm(ballots - ballots[best], axis=1) <= 1
    stars = stars - np.median(offsets[is_agreed], axis=0)
    # Each row takes the star near it that best fits the zero point, since a deep list has several.
    nearest = np.asarray(KDTree(stars).query(places, 3, distance_upper_bound=_MATCH_RADIUS)[1])
    zero = _AGREEMENT * np.median(ballots[is_agreed, -1])
    misses = np.abs(np.append(theirs, np.inf)[nearest] - own[:, np.newaxis] - zero)
    rows = np.flatnonzero(misses.min(axis=1) < 2 * _AGREEMENT)
    return np.array([rows, near[nearest[rows, misses[rows].argmin(axis=1)]]])


def _candidates(places: Array, magnitudes: Array, others: KDTree) -> tuple[Array, Array]:
    """Return the indices of the pairs between the brightest ``places`` and ``others`` near them."""
    bright = np.argsort(magnitudes, kind="stable")[:_N_VOTERS]
    nearest = np.asarray(others.query(places[bright], _N_CANDIDATES, 0, 2, _GREATEST_OFFSET)[1])
    return bright[np.nonzero(nearest < others.n)[0]], nearest[nearest < others.n]


def _robust_mean(values: Array, errors: Array) -> tuple[float, float]:
    """Return the clipped mean and its error, weighted by ``errors`` and a measured scatter."""
    mean, scatters = np.median(values), np.geomspace(_LEAST_SCATTER, _AGREEMENT, 40)
    deviations = np.hypot(errors, scatters[:, np.newaxis])
    # Faint stars cannot show a scatter that is below their errors.
    precise = np.argsort(errors)[: max(len(errors) // 2, 10)]
    for _ in range(4):
        pulls = np.abs(values - mean) / deviations
        fitting = np.count_nonzero(np.median(pulls[:-1, precise], axis=1) > 0.6745)
        is_kept = pulls[fitting] <= max(_CLIP, np.median(pulls[fitting]))
        weights = is_kept / np.square(deviations[fitting])
        mean = np.average(values, weights=weights)
    chi2 = weights @ np.square(values - mean) / max(is_kept.sum() - 1, 1)
    return float(mean), float(np.sqrt(max(chi2, 1) / weights.sum()))
