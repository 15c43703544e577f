"""Fluxes in janskys, where the data's unit allows."""

import math

import astropy.units as u
import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import relative_areas, relative_peaks
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.table.zero_points import AB_OF_JANSKY


def jansky_per_flux(
    job: Job, unit: u.UnitBase | None, positions: Array, reaches: Array
) -> Array | None:
    """Return the factor from ``flux`` in ``unit`` to Jy at each position, or `None`.

    ``reaches`` is how many pixels beyond the projection's limb each position may lie.
    """
    if unit is None or positions.shape[1] != 2:
        return None
    for plain, janskys in ((u.Jy, 1), (u.mgy, 10 ** (0.4 * AB_OF_JANSKY))):
        for same in (plain, plain / u.pix):
            if unit.is_equivalent(same):
                return np.full(len(positions), janskys * unit.to(same))
    if unit.is_equivalent(u.Jy / u.sr) and job.geometry.has_sky:
        return np.asarray((unit * job.geometry.pixel_area(positions, reaches)).to_value(u.Jy))
    areas = _beam_in_pixels(job, positions) if unit.is_equivalent(u.Jy / u.beam) else None
    return None if areas is None else np.asarray(unit.to(u.Jy / u.beam) / areas)


def _beam_in_pixels(job: Job, positions: Array) -> Array | None:
    """Return the area in pixels, at each position, of the header's beam or else of the PSF."""
    beam, shape = job.observation.beams[0], job.request.shape
    areas = relative_areas(shape, positions)
    if beam is not None and job.geometry.has_sky:
        major, minor = (job.geometry.to_pixels(width, "BMAJ") for width in (beam.major, beam.minor))
        return np.asarray(math.pi / (4 * math.log(2)) * major * minor * areas)
    psf = shape.leading if job.request.seeks_points else shape.beams[0]
    if psf is None:
        return None
    if shape.warp is None:
        areas = 1 / relative_peaks(shape, positions)
    return np.asarray(psf.beam_flux * areas)
