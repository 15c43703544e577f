"""Sources drawn on the sphere, for HEALPix maps and wide images. Tests and benchmarks share it."""

from functools import cache

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS
from astropy_healpix import HEALPix
from scipy import ndimage, special
from scipy.spatial import KDTree

import saf_photutils as saf

UNSEEN = -1.6375e30
CLUSTER = saf.GNFWProfile(4 * u.arcmin)
Y_BEAM = 10 * u.arcmin


def galactic(lon, lat):
    return SkyCoord(lon, lat, unit="deg", frame="galactic")


def spiral(count):
    """Return positions spread evenly over the sphere."""
    steps = np.arange(count) + 0.5
    return galactic(137.508 * steps % 360, np.degrees(np.arcsin(1 - 2 * steps / count)))


def vectors(coords):
    return np.moveaxis(coords.represent_as("unitspherical").to_cartesian().xyz.value, 0, -1)


@cache
def pixel_vectors(nside):
    """Return the unit vectors of a grid's pixels, in nested order."""
    return np.transpose(HEALPix(nside, "nested").healpix_to_xyz(np.arange(12 * nside**2)))


def pixels_near(nside, position, radius):
    """Return the nested pixels within an angle of a position, and some more."""
    coarse = min(nside, 64)
    cosines = pixel_vectors(coarse) @ vectors(position)
    cells = np.flatnonzero(cosines > np.cos(radius.to_value(u.rad) + 1.2 / coarse))
    count = (nside // coarse) ** 2
    return (count * cells[:, np.newaxis] + np.arange(count)).ravel()


def in_ring_order(values):
    grid = HEALPix(round((values.shape[-1] / 12) ** 0.5), "nested")
    return values[..., grid.ring_to_nested(np.arange(grid.npix))]


def gaussian(fwhm):
    """Return a beam of unit height as a function of the angle in radians, and its solid angle."""
    sigma = fwhm.to_value(u.rad) / np.sqrt(8 * np.log(2))
    return (lambda angle: np.exp(-0.5 * (angle / sigma) ** 2)), 2 * np.pi * sigma**2


def through_beam(profile, scale, fwhm):
    """Return a profile seen through a Gaussian beam, and its solid angle, by a radial integral."""
    scale, sigma = scale.to_value(u.rad), fwhm.to_value(u.rad) / np.sqrt(8 * np.log(2))
    edges = 5 * scale * np.linspace(0, 1, 801) ** 2
    inner = (edges[1:] + edges[:-1]) / 2
    rings = np.pi * np.diff(edges**2) * profile.evaluate(inner / scale)
    outer = np.linspace(0, 5 * (scale + sigma), 600)[:, np.newaxis]
    kernel = np.exp(-0.5 * ((outer - inner) / sigma) ** 2) * special.i0e(outer * inner / sigma**2)
    values = kernel @ rings / (2 * np.pi * sigma**2)
    return (lambda angle: np.interp(angle, outer[:, 0], values, right=0)), rings.sum()


def draw(directions, positions, shape, reach, heights=1.0):
    """Return the sources' summed light at ``directions``, (..., 3) unit vectors that may be NaN."""
    flat, centres = directions.reshape(-1, 3), vectors(positions).reshape(-1, 3)
    light = 0 * flat[:, 0]
    for centre, height in zip(centres, np.broadcast_to(heights, len(centres)), strict=True):
        cosines = np.einsum("pi,i->p", flat, centre)
        near = cosines > np.cos(reach.to_value(u.rad))
        light[near] += height * shape(np.arccos(np.minimum(cosines[near], 1)))
    return light.reshape(directions.shape[:-1])


def projection(code, shape, pixel, middle_latitude=0.0):
    """Return a Galactic WCS with pixels of some degrees, and each pixel's unit vector."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = [f"GLON-{code}", f"GLAT-{code}"], [-pixel, pixel]
    wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2 - middle_latitude / pixel]
    y, x = np.indices(shape)
    lon, lat = np.radians(wcs.pixel_to_world_values(x, y))
    return wcs, np.dstack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def matched(table, positions, within):
    """Return the row of each position, after checking that there are those rows and no other."""
    rows, offsets, _ = positions.match_to_catalog_sky(table["sky_centroid"])
    assert offsets.max() < within
    assert len(set(rows)) == len(rows) == len(table)
    return table[rows]


def ymap_on_healpix(folder, nside=2048):
    """Return the observed y map, interpolated onto a nested HEALPix grid."""
    image, grid = saf.open_image(folder / "planck" / "ymap.fits"), HEALPix(nside, "nested")
    centre = image.wcs.pixel_to_world(*(np.array(image.data.shape) - 1) / 2)
    pixels = pixels_near(nside, centre, 15 * u.deg)
    x, y = image.wcs.world_to_pixel_values(*(a.deg for a in grid.healpix_to_lonlat(pixels)))
    values = np.full(grid.npix, UNSEEN, np.float32)
    values[pixels] = ndimage.map_coordinates(image.data, [y, x], order=3, cval=UNSEEN)
    return values


def psz2_on_sphere(folder, finder):
    """Count the PSZ2 clusters, within 3 of the y map's pixels, and the other rows."""
    found = saf.find_on_sphere(finder, ymap_on_healpix(folder), nested=True)
    psz2 = Table.read(folder / "planck" / "psz2.csv")
    known = SkyCoord(psz2["ra"], psz2["dec"], unit="deg")
    rows, offsets, _ = known.match_to_catalog_sky(found["sky_centroid"])
    count = len(set(rows[offsets < 3 * 1.718 * u.arcmin]))
    return {"PSZ2 clusters": count, "Other detections": len(found) - count}


def injected_clusters(image, finder, known, seed):
    """Add clusters to a y map, away from ``known`` pixels, and search it blind.

    Return for each that is found its R500 in arcminutes, its S/N and the pull of its Y500.
    """
    rng, size = np.random.default_rng(seed), len(image.data)
    steps = np.arange(90, size - 60, 105.0)
    places = np.reshape(np.meshgrid(steps, steps), (2, -1)).T + rng.uniform(-35, 35, 2)
    places += rng.uniform(-12, 12, places.shape)
    places = places[KDTree(known).query(places)[0] > 30]
    positions = image.wcs.pixel_to_world(*places.T)
    scales = np.exp(rng.uniform(np.log(2), np.log(25), len(places)))
    y500 = 3.3e-4 * np.hypot(1, scales / 5) * 6 ** rng.random(len(places)) * u.arcmin**2
    directions = vectors(image.wcs.pixel_to_world(*np.indices(image.data.shape)[::-1]))
    data = np.array(image.data, float)
    for position, scale, total in zip(positions, scales * u.arcmin, y500, strict=True):
        shape, area = through_beam(CLUSTER, scale, Y_BEAM)
        height = total.to_value(u.sr) / CLUSTER.y500_factor() / area
        data += draw(directions, position, shape, 5 * scale + 2 * Y_BEAM, height)
    table = finder(data, wcs=image.wcs)
    rows, offsets, _ = positions.match_to_catalog_sky(table["sky_centroid"])
    rows = table[rows]
    pulls = (rows["integrated_flux"] - y500 / CLUSTER.y500_factor()) / rows["integrated_flux_err"]
    return np.column_stack([scales, rows["snr"], pulls.to_value(u.one)])[offsets < Y_BEAM / 2]
