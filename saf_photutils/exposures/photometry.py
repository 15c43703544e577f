"""Measure known sources on one exposure's own pixels."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from saf_photutils._arrays import Array, scatter
from saf_photutils.engine import KNOWN, SourceFlag
from saf_photutils.exposures.alignment import Alignment
from saf_photutils.exposures.frames import Cleaned
from saf_photutils.exposures.resampling import photon_gain
from saf_photutils.exposures.transform import Transform, are_inside
from saf_photutils.exposures.weighing import POINT, weigh
from saf_photutils.finders.job.job import Job

# A source that has changed by this many σ is fitted again, so that it leaves its neighbours alone.
# Lower frees steady blends, which raises their errors.
_CHANGED = 4.0

# This many empty places measure the noise of each weighting, to 5%.
_N_PROBES = 500


@dataclass(frozen=True)
class Measured:
    """Every source's `POINT` on one exposure."""

    alignment: Alignment
    points: Array
    #: The unit of the points and the gain, and the sky, in the data's unit.
    unit: float
    sky: float
    fwhm: float
    #: The variance that a unit of light adds to a pixel.
    gain: float


def measure_exposure(job: Job, alignment: Alignment, sources: Array) -> Measured:
    """Measure `KNOWN` sources, which are given on the reference."""
    cleaned = Cleaned(job)
    scene = cleaned.scene
    known = _transformed(sources, alignment.transform)
    known["flux"] *= alignment.flux_scale
    drawn = np.flatnonzero(are_inside(known["position"], scene.shape, -2 * scene.fwhm))
    scene.subtract(known[drawn])
    rows = np.flatnonzero(are_inside(known["position"][drawn], scene.shape))
    changed = rows[_have_changed(cleaned, known[drawn[rows]])]
    scene.refit(changed[np.argsort(-known["flux"][drawn[changed]])], recentres=False)

    probes = np.zeros(_N_PROBES, KNOWN)
    probes["position"] = np.random.default_rng(0).uniform(0, 1, (_N_PROBES, 2)) * scene.shape - 0.5
    own, blank = np.split(
        weigh(cleaned, np.concatenate([scene.sources[rows], probes])), [len(rows)]
    )
    pulls = blank["flux"] / np.sqrt(blank["sky"])
    own["sky"] *= np.nan_to_num([scatter(each) ** 2 for each in pulls.T], nan=1)
    own["sky"] *= np.square(scene.inflation[rows, np.newaxis])
    points = np.zeros(len(sources), POINT)
    points["flux"], points["flags"] = np.nan, SourceFlag.NO_DATA
    points[drawn[rows]] = own
    points["position"] = known["position"]
    gain = photon_gain(scene.residual, scene.variance, scene.model) * cleaned.noise**2
    return Measured(alignment, points, scene.unit, cleaned.sky, cleaned.fwhm, gain)


def _transformed(sources: Array, transform: Transform) -> Array:
    known, jacobians = sources.copy(), transform.jacobians(sources["position"])
    spreads = jacobians @ sources["spread"][:, [[0, 1], [1, 2]]] @ jacobians.swapaxes(1, 2)
    known["position"], known["spread"] = (
        transform(sources["position"]),
        spreads[:, [0, 0, 1], [0, 1, 1]],
    )
    return known


def _have_changed(cleaned: Cleaned, known: Array) -> Array:
    """Return which points have a significant residual."""
    residual, sigma = np.nan_to_num(cleaned.scene.residual), cleaned.fwhm / 2.355
    peaks = ndimage.gaussian_filter(residual, sigma) - ndimage.uniform_filter(
        residual, round(12 * sigma) | 1
    )
    values = peaks[tuple(np.rint(known["position"]).astype(int).T)]
    return np.asarray(
        (np.abs(values) > _CHANGED * scatter(peaks[::3, ::3].ravel()))
        & ~known["spread"].any(axis=1)
    )
