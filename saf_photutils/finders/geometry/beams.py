"""The beams in FITS headers, as a finder's settings."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np

from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.io.beams import Beam
from saf_photutils.profiles import GaussianProfile, Profile
from saf_photutils.psf.gridless import FinePSF, FWHMMap

# An elliptical beam is sampled out to this many FWHMs, where it is 1e-11 of its peak. Less cuts
# into its flux; more only makes the array larger.
_BEAM_REACH = 3


def beam_as_source(beam: Beam, geometry: Geometry) -> dict[str, Any]:
    """Return the ``fwhm``, ``ratio`` and ``theta`` of a point source under a beam."""
    ratio = float(beam.minor / beam.major)
    theta = _direction(beam, geometry) if ratio < 1 else 0.0
    return {"fwhm": beam.major.to("arcsec"), "ratio": ratio, "theta": theta}


def beams_as_psfs(beams: Sequence[Beam], geometry: Geometry) -> list[Any]:
    """Return what ``psf`` takes for each beam."""
    return [_as_psf(beam, geometry) for beam in beams]


def psfs_on_grid(psfs: Sequence[Profile | None], geometry: Geometry) -> list[Any]:
    """Return the PSFs with each `FWHMMap` and `FinePSF` put on the grid, if there are any such."""
    if not any(isinstance(psf, FinePSF | FWHMMap) for psf in psfs):
        return []
    pixel = geometry.from_pixels(1.0, 1 * u.arcsec) if geometry.has_sky else None
    return [
        psf.on_grid(geometry.shape, pixel) if isinstance(psf, FinePSF | FWHMMap) else psf
        for psf in psfs
    ]


def describe_beam(beam: Beam) -> str:
    """Return a beam in words."""
    major, minor = (f"{width.to_value('arcsec'):.4g}" for width in (beam.major, beam.minor))
    if beam.major == beam.minor:
        return f"FWHM {major} arcsec"
    return f"FWHM {major} x {minor} arcsec at {beam.position_angle.value:.4g} deg east of north"


def _direction(beam: Beam, geometry: Geometry) -> float:
    """The finders' ``theta`` for the beam's major axis, at the centre of the image."""
    centre = (np.array([geometry.shape]) - 1) / 2
    end = geometry.to_sky(centre).directional_offset_by(beam.position_angle, beam.minor)
    dy, dx = geometry.metric @ (geometry.to_positions(end, "BPA") - centre)[0]
    return float(np.degrees(np.arctan2(dy, dx)) % 180)


def _as_psf(beam: Beam, geometry: Geometry) -> Any:
    """A round beam's FWHM, or an image of an elliptical one: ``ratio`` does not affect ``psf``."""
    if beam.major == beam.minor:
        return beam.major.to("arcsec")
    major, minor = (geometry.to_pixels(width, "BMAJ") for width in (beam.major, beam.minor))
    reach = int(np.ceil(_BEAM_REACH * major * np.linalg.norm(np.linalg.inv(geometry.metric), 2)))
    if reach > _BEAM_REACH * max(geometry.shape):
        raise ValueError(f"the header's beam, {describe_beam(beam)}, is wider than the image")
    dy, dx = np.tensordot(geometry.metric, np.mgrid[-reach : reach + 1, -reach : reach + 1], 1)
    along = (dx + 1j * dy) * np.exp(-1j * np.radians(_direction(beam, geometry)))
    return GaussianProfile(1.0)(np.hypot(along.real / major, along.imag / minor))
