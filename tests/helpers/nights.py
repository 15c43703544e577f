"""Exposures of one sky from several places, through a ground telescope or a space one."""

from dataclasses import dataclass

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty
from scipy import fft, ndimage, signal
from scipy.spatial import KDTree

REACH = 40


@dataclass(frozen=True)
class View:
    """Where a camera points. It is mirrored in x, then turned and zoomed about its centre."""

    shift: tuple = (0, 0)
    degrees: float = 0
    zoom: float = 1
    is_mirrored: bool = False
    distortion: float = 0

    def __call__(self, xy, side):
        z = (np.asarray(xy, float) - (side - 1) / 2) @ [-1 if self.is_mirrored else 1, 1j]
        z = z * self.zoom * np.exp(1j * np.radians(self.degrees))
        z = z * (1 + self.distortion * np.abs(2 * z / side) ** 2)
        return np.column_stack([z.real, z.imag]) + (side - 1) / 2 + self.shift


def moffat(fwhm, ratio=1.0, beta=3.0):
    core = fwhm / (2 * np.sqrt(2 ** (1 / beta) - 1))
    peak = (beta - 1) / (np.pi * core**2)
    return lambda x, y: peak * (1 + (x**2 * ratio + y**2 / ratio) / core**2) ** -beta


def diffraction(fwhm, degrees, defocus=0.0):
    """Return the PSF of a hexagonal mirror with three struts, summed over pixels."""
    size, fine = 512, 4
    y, x = np.mgrid[:size, :size] - size // 2
    image = 0
    for wavelength in (0.9, 1.0, 1.1):
        radius = size / (2 * fine * fwhm * wavelength)
        pupil = 1.0
        for angle in np.radians(degrees + np.array([0, 60, 120])):
            along, across = (
                x * np.cos(angle) + y * np.sin(angle),
                y * np.cos(angle) - x * np.sin(angle),
            )
            pupil = pupil * (radius - np.abs(along) + 0.5).clip(0, 1)
            pupil *= 1 - 0.7 * (1.5 - np.abs(across)).clip(0, 1) * (along > 0)
        waves = pupil * np.exp(1j * defocus * (x**2 + y**2) / radius**2)
        power = np.abs(fft.fftshift(fft.fft2(waves))) ** 2
        image = image + power / power.sum() / 3
    box = np.r_[0.5, np.ones(fine - 1), 0.5]
    spline = ndimage.spline_filter(signal.fftconvolve(image, np.outer(box, box), "same"))

    def psf(dx, dy):
        places = np.array(np.broadcast_arrays(dy, dx)) * fine + size // 2
        return ndimage.map_coordinates(spline, places, prefilter=False).clip(0)

    return psf


def shine(xy, fluxes, psf, side, reach=REACH):
    image = np.zeros((side, side))
    for (x, y), flux in zip(xy, np.broadcast_to(fluxes, len(xy)), strict=True):
        own = reach if flux > 1e4 else reach // 2
        box = tuple(
            slice(*np.clip([round(at) - own, round(at) + own + 1], 0, side)) for at in (y, x)
        )
        rows, columns = np.ogrid[box]
        image[box] += flux * psf(columns - x, rows - y)
    return image


def galaxies(xy, fluxes, psf, side, scale=3.0):
    def disc(x, y):
        return np.exp(-np.hypot(np.hypot(x, y), 1) / scale) / (2 * np.pi * scale**2)

    y, x = np.mgrid[-15:16, -15:16]
    return signal.fftconvolve(shine(xy, fluxes, disc, side), psf(x, y), "same").clip(0)


def spaced_stars(rng, side, count, gap=12, margin=10):
    """Return up to ``count`` positions that are at least ``gap`` pixels apart."""
    xy = rng.uniform(margin, side - 1 - margin, (4 * count, 2))
    kept = np.ones(len(xy), bool)
    for first, second in sorted(KDTree(xy).query_pairs(gap)):
        kept[second] &= not kept[first]
    return xy[kept][:count]


def cosmic_rays(rng, side, count, level=600):
    image = np.zeros((side, side))
    for (x, y), angle in zip(
        rng.uniform(0, side, (count, 2)), rng.uniform(0, 7, count), strict=True
    ):
        steps = np.arange(0, rng.uniform(1, 6), 0.5)
        pixels = np.rint([y + steps * np.sin(angle), x + steps * np.cos(angle)]).astype(int)
        np.add.at(image, tuple(pixels.clip(0, side - 1)), level * rng.lognormal(0, 0.5, len(steps)))
    return image


def ideal_error(psf, sky):
    """Return the error of a faint star's flux, for a fit that knows everything else."""
    return float(np.sqrt(sky / np.square(psf(*np.mgrid[-15:16, -15:16] + 0.25)).sum()))


def drizzled(rng, light, sky=40.0, saturation=2e5):
    """Return a space telescope's product: correlated noise, an error map, and blank cores."""
    kernel = np.outer(*[[0.12, 0.76, 0.12]] * 2)
    data = ndimage.convolve(rng.poisson(light + sky) - sky, kernel)
    data[light > saturation] = np.nan
    return NDData(data, StdDevUncertainty(np.sqrt(np.abs(data) + sky)))


def distances(xy, table):
    """Return the distance of each position from the nearest row, and that row's index."""
    return KDTree(np.column_stack([table["x_centroid"], table["y_centroid"]])).query(xy)


def strays(xy, table, reach=2.5):
    """Return the number of rows that are on none of the positions."""
    rows = np.column_stack([table["x_centroid"], table["y_centroid"]])
    return int(np.sum(KDTree(xy).query(rows)[0] > reach))


def space_pair(rng, side=400, fwhm=1.7):
    """Return two epochs with different roll angles, and the new stars' positions and fluxes."""
    count = side**2 // 400
    stars, hosts = rng.uniform(-10, side + 10, (count, 2)), rng.uniform(0, side, (count // 8, 2))
    fluxes, host_fluxes = (
        100 * rng.uniform(5e-4, 1, count) ** -1.45,
        rng.lognormal(8.5, 1, len(hosts)),
    )
    new = spaced_stars(rng, side, count // 12, 20, 25)
    new = new[KDTree(stars[fluxes > 5e3]).query(new)[0] > 12]
    new_fluxes = rng.uniform(12, 40, len(new)) * ideal_error(diffraction(fwhm, 0), 80)
    images = []
    for view, roll in ((View(), 0), (View((3.4, -2.5), 0.3), 25)):
        psf = diffraction(fwhm, roll, roll / 60)
        light = shine(view(stars, side), fluxes, psf, side, 60)
        light += galaxies(view(hosts, side), host_fluxes, psf, side)
        images.append(drizzled(rng, light + (roll == 0) * shine(new, new_fluxes, psf, side)))
    return *images, new, new_fluxes
