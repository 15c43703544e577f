"""Fields of known stars and galaxies, and the pulls of the apertures and the columns on the sky."""

import astropy.units as u
import numpy as np
from photutils.aperture import CircularAperture
from scenes import background, draw, gaussian, grid, nearest, noise, sky_wcs, stars, xy
from scipy import ndimage
from scipy.spatial import KDTree

from saf_photutils import MatchedFinder

KINDS = ("sparse", "crowd", "cirrus", "drizzled", "radio", "counts")
RADII = (2.0, 5.0, 10.0)

#: Turned, and with pixels that are not square, so that no error lies along a pixel axis.
WCS = sky_wcs(-0.4, 0.5, 35)


def moffat(r):
    return (1 + (r / 2.65) ** 2) ** -2.5


def observed(kind, light, seed):
    """Return ``light`` with one of `KINDS` of noise, in which a peak of 10 has about S/N 10."""
    rng = np.random.default_rng(seed + 3000)
    if kind in ("sparse", "crowd"):
        return rng.poisson(10 * light + 400) / 10
    if kind == "counts":
        return rng.poisson(light + 0.5)
    if kind == "radio":
        smooth = ndimage.gaussian_filter(noise(light.shape, seed), 3 / 2.355, mode="wrap")
        return light + 4.5 * smooth + 0.03 * noise(light.shape, seed + 500)
    return light + background(kind, light.shape, seed)


def faint_stars(shape, rng, area):
    """Return the positions and peaks of a star per ``area`` pixels, with N(>S) ∝ S^-0.7."""
    count = shape[0] * shape[1] // area
    peaks = np.minimum(2 * rng.random(count) ** (-1 / 0.7), 3000)
    return rng.uniform(0, shape[::-1], (count, 2)), peaks


def star_image(kind, seed, side):
    """Return an image, its PSF, and its stars' positions and peaks."""
    shape, rng = (side, side), np.random.default_rng(seed)
    curve = moffat if kind in ("sparse", "crowd") else gaussian(3)
    positions = grid(32, shape, seed) + rng.uniform(-3, 3, ((side // 32) ** 2, 2))
    peaks = 15 * 100 ** rng.random(len(positions))
    if kind == "crowd":
        positions, peaks = faint_stars(shape, rng, 80)
    return (
        observed(kind, draw(curve, positions, peaks, shape, reach=25), seed),
        curve,
        positions,
        peaks,
    )


def finder_for(kind, **settings):
    shape = {} if kind in ("sparse", "crowd") else {"psf": 3.0}
    return MatchedFinder(**shape, statistic="poisson" if kind == "counts" else None, **settings)


def enclosed(curve, centre, radius, position):
    """Return the light of a star of unit peak in a circle, summed by photutils."""
    corner = np.floor(centre) - radius - 2
    image = draw(curve, position - corner, 1, (int(2 * radius) + 6,) * 2)
    return CircularAperture(centre - corner, radius).do_photometry(image)[0][0]


def star_pulls(kind, seed, side=512, *, blends=False):
    """Return (measured - true) / error by column, for the stars above S/N 10.

    Rows within 1.5 FWHM of a star that has no row count only with ``blends``.
    """
    image, curve, positions, peaks = star_image(kind, seed, side)
    table = finder_for(kind, apertures=RADII)(image, wcs=WCS)
    distances, own = KDTree(positions).query(xy(table))
    is_measured = (table["snr"] > 10) & (distances < 1)
    if not blends:
        unlisted = KDTree(positions[np.setdiff1d(np.arange(len(peaks)), own[distances < 1])])
        is_measured &= unlisted.query(xy(table))[0] > 4.5
    table, own = table[is_measured], own[is_measured]
    pulls = {}
    for number, radius in enumerate(RADII, 1):
        name = f"aperture_flux_{number}"
        true = [
            enclosed(curve, at, radius, positions[k]) for at, k in zip(xy(table), own, strict=True)
        ]
        pulls[name] = np.asarray((table[name] - peaks[own] * true) / table[f"{name}_err"])
    east, north = WCS.pixel_to_world(*positions[own].T).spherical_offsets_to(table["sky_centroid"])
    offsets = {"lon": east / table["lon_err"], "lat": north / table["lat_err"]}
    return pulls | {name: values.to_value(u.one) for name, values in offsets.items()}


def size_pulls(kind, seed, side=512):
    """Return the pulls of the intrinsic ellipses of Gaussian galaxies, on a Gaussian PSF."""
    shape, rng = (side, side), np.random.default_rng(seed)
    positions = grid(42, shape, seed)
    majors, angles = rng.uniform(2, 3.5, len(positions)), rng.uniform(0, np.pi, len(positions))
    minors, light = majors * rng.uniform(0.45, 0.7, len(positions)), np.zeros(shape)
    to_pixels = np.linalg.inv(3600 * WCS.wcs.cd)
    for position, major, minor, angle in zip(positions, majors, minors, angles, strict=True):
        sin, cos = np.sin(angle), np.cos(angle)
        axes = to_pixels @ [[major * sin, minor * cos], [major * cos, -minor * sin]]
        (narrow, wide), (x, y) = np.linalg.eigh(axes @ axes.T + 9 * np.eye(2))
        ellipse = {"ratio": np.sqrt(narrow / wide), "theta": np.degrees(np.arctan2(y[1], x[1]))}
        light += stars(position, 20 * 4 ** rng.random(), np.sqrt(wide), shape, **ellipse)
    if kind == "crowd":
        light += stars(*faint_stars(shape, rng, 250), shape=shape)
    finder = MatchedFinder(psf=3.0, statistic="poisson" if kind == "counts" else None)
    rows = nearest(finder(observed(kind, light, seed), wcs=WCS), positions)[1]
    misses = {
        "intrinsic_major_fwhm": rows["intrinsic_major_fwhm"] - majors * u.arcsec,
        "intrinsic_minor_fwhm": rows["intrinsic_minor_fwhm"] - minors * u.arcsec,
        "position_angle": ((rows["position_angle"].value - np.degrees(angles) + 90) % 180 - 90)
        * u.deg,
    }
    is_fitted = rows["intrinsic_major_fwhm"] > 0
    return {
        name: (miss[is_fitted] / rows[f"{name}_err"][is_fitted]).to_value(u.one)
        for name, miss in misses.items()
    }
