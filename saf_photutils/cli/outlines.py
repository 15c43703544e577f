"""The circles and ellipses that mark sources in a DS9 region file."""

import astropy.units as u
import numpy as np
from astropy.table import QTable

from saf_photutils._arrays import Array
from saf_photutils.engine import SourceFlag
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.io.regions import region_lines

# The least radius of a circle, in pixels. Smaller ones hide their source; larger ones overlap.
_LEAST_RADIUS = 3.0


def outlines(catalog: QTable, geometry: Geometry | None) -> list[str]:
    """Return DS9's circles of each source's scale, or ellipses whose semi-axes are its FWHMs.

    They are in sky coordinates if there is a celestial ``geometry``, and otherwise in pixels.
    """
    scales = catalog["scale"]
    radii = np.asarray(scales) if geometry is None else geometry.to_pixels(scales, "scale")
    radii = np.fmax(radii, _LEAST_RADIUS)
    if geometry is not None:
        radii = geometry.from_pixels(radii, u.Quantity(1, "arcsec"))
    ellipses = np.full((len(catalog), 3), np.nan)
    rows = np.flatnonzero(catalog["flags"] & SourceFlag.EXTENDED)
    if len(rows):
        ellipses[rows] = _ellipses(catalog[rows], geometry)
    return region_lines(catalog, radii, ellipses)


def _ellipses(rows: QTable, geometry: Geometry | None) -> Array:
    """Return rows of the two semi-axes, in pixels or arcseconds, and DS9's angle in degrees."""
    major, minor, angle = rows["major_fwhm"], rows["minor_fwhm"], rows["orientation"]
    if geometry is None:
        return np.column_stack([major, minor, angle.to_value("deg")])
    positions = np.column_stack([rows["y_centroid"], rows["x_centroid"]])
    centres = geometry.to_sky(positions).icrs
    # Pixels may be oblique or mirrored, so each axis is carried to the sky as a vector.
    vectors = np.empty((len(rows), 2, 2))
    for axis, (length, turned) in enumerate([(major, angle), (minor, angle + 90 * u.deg)]):
        step = np.column_stack([np.sin(turned).value, np.cos(turned).value])
        east, north = centres.spherical_offsets_to(geometry.to_sky(positions + step).icrs)
        vectors[:, :, axis] = (np.array([-east.arcsec, north.arcsec]) * np.asarray(length)).T
    # Outside the projection's domain a vector is NaN, and the source is drawn as a circle.
    directions, lengths, _ = np.linalg.svd(np.nan_to_num(vectors))
    lengths[~np.isfinite(vectors).all(axis=(1, 2))] = np.nan
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0])) % 180
    return np.column_stack([lengths, angles])
