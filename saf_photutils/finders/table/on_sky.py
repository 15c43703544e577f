"""The errors of positions and the sizes of sources, as angles on the sky.

Ellipses are symmetric matrices in (east, north), whose eigenvalues are squared FWHMs.
"""

import math
from typing import Any

import astropy.units as u
import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import Columns, psf_ellipses
from saf_photutils.finders.job.job import Job

_ARCSEC = math.degrees(3600)
_SQUARE_ARCMIN = u.arcmin**2
_SQUARED_FWHM = 8 * math.log(2)

# Indexing (yy, xy, xx) with this gives the matrix.
_MATRIX = np.array([[0, 1], [1, 2]])


def pixel_areas(jacobians: Array) -> u.Quantity:
    """Return the solid angle of each pixel, given `Geometry.jacobians`."""
    (ee, en), (_, nn) = np.einsum("nap,nbp->abn", jacobians, jacobians)
    return u.Quantity(np.sqrt(np.maximum(ee * nn - en**2, 0)) * (_ARCSEC / 60) ** 2, _SQUARE_ARCMIN)


def sky_columns(job: Job, columns: Columns, jacobians: Array) -> dict[str, Any]:
    """Return ``lon_err`` and ``lat_err`` and, for a point search, the intrinsic ellipse."""
    n, ndim = columns["position"].shape
    jacobians = _ARCSEC * jacobians
    steps = jacobians * columns["position_err"][:, np.newaxis]
    correlations = np.nan_to_num(columns.get("position_correlation", np.zeros(n)))
    variances = np.square(steps).sum(axis=2).T + 2 * correlations * steps[..., -2:].prod(axis=2).T
    lon_err, lat_err = np.sqrt(np.maximum(variances, 0))
    table = {"lon_err": lon_err << u.arcsec, "lat_err": lat_err << u.arcsec}
    if not (job.request.seeks_points and ndim == 2):
        return table
    spreads = columns.get("intrinsic", np.full((n, 3), np.nan))
    values = np.tile(0 * spreads[:, 0], (3, 2, 1))
    if len(rows := np.flatnonzero(np.abs(spreads).sum(axis=1) > 0)):
        own = jacobians[rows]
        ellipses = _SQUARED_FWHM * own @ spreads[rows][:, _MATRIX] @ own.transpose(0, 2, 1)
        # The change of each ellipse with yy, xy and xx.
        slopes = np.einsum("nap,kpq,nbq->nkab", own, np.eye(3)[:, _MATRIX], _SQUARED_FWHM * own)
        covariances = columns["intrinsic_covariance"][rows]
        values[..., rows] = _axes(ellipses + _beyond_beam(job), slopes, covariances)
    names = ("intrinsic_major_fwhm", "intrinsic_minor_fwhm", "position_angle")
    for name, unit, (value, error) in zip(names, (u.arcsec, u.arcsec, u.deg), values, strict=True):
        table |= {name: value << unit, f"{name}_err": error << unit}
    return table


def _beyond_beam(job: Job) -> Array | float:
    """Return the ellipse of the PSF that was fitted, less that of the header's beam, if any."""
    if (beam := job.observation.beams[0]) is None:
        return 0.0
    centre = (np.array([job.geometry.shape]) - 1) / 2
    jacobian = _ARCSEC * job.geometry.jacobians(centre)[0]
    angle = beam.position_angle.to_value(u.rad)
    axes = np.array([[math.sin(angle), math.cos(angle)], [math.cos(angle), -math.sin(angle)]])
    axes *= [beam.major.to_value(u.arcsec), beam.minor.to_value(u.arcsec)]
    fitted = jacobian @ psf_ellipses(job.request.shape, centre)[0, _MATRIX] @ jacobian.T
    return np.nan_to_num(fitted - axes @ axes.T)


def _axes(ellipses: Array, slopes: Array, covariances: Array) -> Array:
    """Return the two FWHMs and the angle east of north in degrees, as (3, value or error, n).

    ``slopes`` are the ellipses' derivatives by three parameters, whose ``covariances`` are given.
    """
    (ee, en), (_, nn) = np.moveaxis(ellipses, 0, -1)
    mean, half, angles = (ee + nn) / 2, np.hypot((nn - ee) / 2, en), np.arctan2(2 * en, nn - ee) / 2
    major = np.column_stack([np.sin(angles), np.cos(angles)])
    minor = major[:, ::-1] * [1, -1]

    def error(left: Array, right: Array) -> Array:
        changes = np.einsum("na,nkab,nb->nk", left, slopes, right)
        return np.sqrt(np.abs(np.einsum("nk,nkl,nl->n", changes, covariances, changes)))

    results = []
    for squares, axis in ((np.maximum(mean + half, 0), major), (np.maximum(mean - half, 0), minor)):
        # The square has a Gaussian error, so an unresolved axis gets the root of that.
        spread = error(axis, axis)
        results.append(
            [np.sqrt(squares), spread / np.sqrt(np.maximum(4 * squares, spread + 1e-30))]
        )
    # A round source's angle is uniform over π, which bounds the error.
    turn = np.minimum(error(major, minor) / (2 * half + 1e-30), np.pi / math.sqrt(12))
    return np.array([*results, np.degrees([angles % np.pi, turn])])
