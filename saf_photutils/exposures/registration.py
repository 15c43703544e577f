"""Match two lists of stars that may be shifted, turned, mirrored and scaled.

Each guess at the transform is grown by matching and fitting in turn. The one whose matches are
least likely to be chance wins, if chance is ruled out.
"""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, lattice
from saf_photutils.exposures.frames import Inspection
from saf_photutils.exposures.transform import Transform, are_inside

# The probability that another field is taken for this one. Lower refuses fields with few stars.
_FALSE_MATCH = 1e-3

# A guess is grown if its own matches are less likely than this, for at most this many rounds.
_PROMISING, _MOST_ROUNDS = 0.1, 8

# Stars match within this many FWHM, or this many pixels. Less loses those that a first guess
# misplaces; more makes chance matches likely.
_TOLERANCE = (0.7, 2.0)

# Triangles join each star to its nearest few among this many of the brightest. Several depths let
# a small or shallow field match a wide or deep one.
_DEPTHS, _N_NEIGHBORS = (8, 20, 50, 120, 300), 4

# Triangles are alike if the ratios of their sides agree to this. Less loses small triangles to the
# stars' errors; more buries the true pairs.
_SHAPE_TOLERANCE = 0.012

# Pixel scales differ by at most this factor. Beyond, one image's stars are the other's blends.
_GREATEST_ZOOM = 8.0

# With at most this many stars, the brightest are the same if they have this S/N and are this share
# of the image apart. Another field passes that in 3% of cases.
_FEW, _CERTAIN_SNR, _GREATEST_DRIFT = 3, 8.0, 0.1

# This many guesses of one kind are counted on the brightest stars, and the best few are grown.
_N_GUESSES, _N_COUNTED, _N_GROWN = 200, 80, 3


def register(reference: Inspection, exposure: Inspection) -> Transform | None:
    """Return the transform from the reference's pixels to the exposure's, or `None`."""
    tolerance = max(_TOLERANCE[0] * exposure.fwhm, _TOLERANCE[1])
    ours, theirs = reference.peaks["position"], exposure.peaks["position"]
    best, least = None, math.log(_FALSE_MATCH)
    for guess, n_used, n_trials in _guesses(reference, exposure, tolerance):
        chance = _log_chance(guess(ours), exposure, tolerance, n_used)
        if chance > math.log(_PROMISING):
            continue
        transform, count = guess, 0
        for _ in range(_MOST_ROUNDS):
            rows, partners = _matches(transform(ours), theirs, tolerance)
            if len(rows) <= 1.02 * count:
                break
            transform, count = (
                guess.fitted(ours[rows], theirs[partners], np.ones(len(rows))),
                len(rows),
            )
        # The fit can draw in a share of many stars. A few count for more if they match closely.
        fitted = _log_chance(transform(ours), exposure, tolerance / 3, 2 + len(rows) // 3)
        if (chance := min(chance, fitted) + math.log(n_trials)) < least:
            best, least = transform, chance
            if chance < 3 * math.log(_FALSE_MATCH) and 2 * len(rows) > min(len(ours), len(theirs)):
                break
    return best or _by_brightest(reference, exposure)


def _by_brightest(reference: Inspection, exposure: Inspection) -> Transform | None:
    """Return the small shift that joins the brightest stars, where there are too few to do more."""
    ours, theirs = reference.peaks, exposure.peaks
    if min(len(ours), len(theirs)) > _FEW or min(ours["snr"][0], theirs["snr"][0]) < _CERTAIN_SNR:
        return None
    for start in _starts(reference, exposure):
        shift = theirs["position"][0] - start(ours["position"][:1])[0]
        if np.linalg.norm(shift) < _GREATEST_DRIFT * min(exposure.shape):
            return start.followed_by(np.eye(2), shift)
    return None


def _starts(reference: Inspection, exposure: Inspection) -> Iterator[Transform]:
    """Yield the transforms that may need only a shift: by the WCS, none, and a meridian flip."""
    if (by_wcs := _from_wcs(reference, exposure)) is not None:
        yield by_wcs
    identity = Transform.identity(reference.shape)
    yield identity
    yield identity.followed_by(-np.eye(2), np.subtract(exposure.shape, 1))


def _guesses(
    reference: Inspection, exposure: Inspection, tolerance: float
) -> Iterator[tuple[Transform, int, int]]:
    """Yield transforms, each with the numbers of stars that define it and of its rivals."""
    ours, theirs = reference.peaks["position"], exposure.peaks["position"]
    for start in _starts(reference, exposure):
        places = start(ours)
        yield start, 0, 1
        shifts = (theirs[:_N_COUNTED] - places[:_N_COUNTED, np.newaxis]).reshape(-1, 2)
        votes = KDTree(shifts).query_ball_point(shifts, tolerance, return_length=True)
        yield start.followed_by(np.eye(2), shifts[np.argmax(votes)]), 1, len(shifts)
    if min(len(ours), len(theirs)) < 3:
        return
    matrices, shifts = _from_triangles(ours, theirs)
    places = ours[:_N_COUNTED] @ matrices[:_N_GUESSES].swapaxes(1, 2) + shifts[:_N_GUESSES, None]
    nearest = KDTree(theirs).query(places, distance_upper_bound=tolerance)[1]
    counts = np.array([len(np.unique(each)) for each in np.asarray(nearest)])
    identity = Transform.identity(reference.shape)
    for index in np.argsort(-counts, kind="stable")[:_N_GROWN]:
        yield identity.followed_by(matrices[index], shifts[index]), 3, len(shifts)


def _from_wcs(reference: Inspection, exposure: Inspection) -> Transform | None:
    if not (reference.geometry.has_sky and exposure.geometry.has_sky):
        return None
    nodes = lattice(range(13), 2) / 12 * np.subtract(reference.shape, 1)
    places = exposure.geometry.to_positions(reference.geometry.to_sky(nodes), "wcs")
    # A distortion's polynomial holds only near its image.
    is_near = are_inside(places, exposure.shape, -max(exposure.shape) / 2)
    if is_near.sum() < 10:
        return None
    nodes, places = nodes[is_near], places[is_near]
    return Transform.identity(reference.shape).fitted(nodes, places, np.ones(len(nodes)))


def _triangles(positions: Array) -> tuple[Array, Array]:
    """Return triangles' corners as y + ix, by falling opposite side, and their sides' ratios."""
    triples = []
    for depth in _DEPTHS:
        count = min(_N_NEIGHBORS + 1, len(positions))
        near = np.asarray(KDTree(positions[:depth]).query(positions[:depth], count)[1])
        triples.append(near[:, list(combinations(range(count), 3))].reshape(-1, 3))
    rows = np.unique(np.sort(np.vstack(triples)), axis=0)
    corners = (positions @ [1, 1j])[rows[np.argsort(rows[:, 2], kind="stable")]]
    sides = np.abs(np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1))
    order = np.argsort(-sides)
    corners, sides = (np.take_along_axis(each, order, 1) for each in (corners, sides))
    is_whole = sides[:, 2] > 1
    return corners[is_whole], sides[is_whole, 1:] / sides[is_whole, :1]


def _from_triangles(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """Return the matrix and shift of each pair of like triangles, the most often found first."""
    (first, shapes), (second, others) = _triangles(ours), _triangles(theirs)
    alike = KDTree(shapes).sparse_distance_matrix(
        KDTree(others), _SHAPE_TOLERANCE, output_type="ndarray"
    )
    alike = alike[np.lexsort((alike["i"], alike["i"] + alike["j"]))]
    first, second = first[alike["i"]], second[alike["j"]]
    turns = [((z[:, 1] - z[:, 0]) / (z[:, 2] - z[:, 0])).imag for z in (first, second)]
    is_mirrored = turns[0] * turns[1] < 0
    first = np.where(is_mirrored[:, np.newaxis], first.conj(), first)
    # The least-squares z' = a·z + b.
    offsets = first - first.mean(axis=1, keepdims=True)
    a = np.sum(offsets.conj() * second, axis=1) / np.sum(np.abs(offsets) ** 2, axis=1)
    b = second.mean(axis=1) - a * first.mean(axis=1)
    parity = np.where(is_mirrored, -1, 1)
    matrices = np.array([[a.real, a.imag], [-parity * a.imag, parity * a.real]]).T
    shifts = np.column_stack([b.real, b.imag])
    # True pairs agree on where three distant points go.
    probes = np.array([ours.min(axis=0), ours.max(axis=0), [ours[:, 0].min(), ours[:, 1].max()]])
    places = (probes @ matrices.swapaxes(1, 2) + shifts[:, np.newaxis]).reshape(-1, 6)
    radii = 0.03 * np.abs(a) * np.ptp(ours, axis=0).max()
    votes = KDTree(places).query_ball_point(places, radii, return_length=True)
    order = np.argsort(-votes, kind="stable")
    order = order[np.abs(np.log(np.abs(a[order]))) < math.log(_GREATEST_ZOOM)]
    return matrices[order], shifts[order]


def _matches(places: Array, theirs: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the indices of the pairs that match, in which no star of ``theirs`` is twice."""
    distances, nearest = map(np.asarray, KDTree(theirs).query(places))
    rows = np.flatnonzero(distances < tolerance)
    partners, firsts = np.unique(nearest[rows], return_index=True)
    return rows[firsts], partners


def _log_chance(places: Array, exposure: Inspection, tolerance: float, n_used: int) -> float:
    """Return ln P that as many places match by chance, beyond ``n_used`` that were made to."""
    theirs = exposure.peaks["position"]
    count = len(_matches(places, theirs, tolerance)[0]) - n_used
    places = places[are_inside(places, exposure.shape)]
    if count < 1 or len(places) == 0:
        return 0.0
    # The density of stars is taken around each place, since a cluster matches anything.
    radii = np.asarray(KDTree(theirs).query(places, [6])[0])[:, 0]
    densities = np.maximum(5 / (np.pi * radii**2), len(theirs) / math.prod(exposure.shape))
    expected = np.minimum(np.pi * tolerance**2 * densities, 1).sum()
    if count <= expected:
        return 0.0
    # The first term of the Poisson tail, which does not underflow.
    return float(count * math.log(expected) - expected - special.gammaln(count + 1))
