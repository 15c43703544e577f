"""Sérsic galaxies under a PSF, drawn by brute force without the package, and their pulls."""

from dataclasses import dataclass

import numpy as np
from scenes import gaussian, nearest, noise, red_noise
from scipy import ndimage, signal, special

from saf_photutils import MatchedFinder, SourceFlag

FWHM, SAMPLING = 3.0, 5
INDICES = {"Gaussian": 0.5, "exponential": 1, "de Vaucouleurs": 4}


@dataclass(frozen=True)
class Galaxy:
    x: float
    y: float
    flux: float
    #: The half-light radius along the major axis, before the PSF.
    radius: float
    ratio: float = 1.0
    angle: float = 0.0
    index: float = 0.5

    def profile(self, dx, dy):
        """Return the surface brightness for unit total flux, before the PSF."""
        turned = (dx + 1j * dy) * np.exp(-1j * np.radians(self.angle))
        r, n = np.hypot(turned.real, turned.imag / self.ratio) / self.radius, self.index
        b = special.gammaincinv(2 * n, 0.5)
        total = 2 * np.pi * n * special.gamma(2 * n) * b ** (-2 * n) * self.radius**2 * self.ratio
        return np.exp(-b * r ** (1 / n)) / total

    def fine(self, psf):
        """Return the PSF-convolved image around the nearest pixel, oversampled by `SAMPLING`."""
        reach = SAMPLING * int(3 * FWHM + self.radius * (3 + 2 * self.index))
        dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1] / SAMPLING
        light, core = self.profile(dx, dy), np.s_[reach - 5 : reach + 6, reach - 5 : reach + 6]
        within = (np.mgrid[:20, :20].reshape(2, -1, 1, 1) - 9.5) / 20 / SAMPLING
        light[core] = self.profile(dx[core] + within[1], dy[core] + within[0]).mean(axis=0)
        beam = psf(np.hypot(dx - self.x + round(self.x), dy - self.y + round(self.y)))
        return self.flux * signal.fftconvolve(light, beam / beam.sum(), "same")

    def add_to(self, image, psf=None):
        """Add the galaxy to an image, and return its major and minor FWHM after the PSF."""
        fine = self.fine(psf or gaussian(FWHM))
        stamp = fine[::SAMPLING, ::SAMPLING]
        y, x = np.indices(stamp.shape) - len(stamp) // 2
        y, x = y + round(self.y), x + round(self.x)
        is_in = (y >= 0) & (x >= 0) & (y < image.shape[0]) & (x < image.shape[1])
        image[y[is_in], x[is_in]] += stamp[is_in]
        centre = complex(self.x - round(self.x), self.y - round(self.y))
        radii, widths = np.arange(0, FWHM + 2 * self.radius, 0.02), []
        for angle in np.radians([self.angle, self.angle + 90]):
            ray = SAMPLING * (centre + radii * np.exp(1j * angle))
            cut = ndimage.map_coordinates(fine, np.array([ray.imag, ray.real]) + len(fine) // 2)
            widths.append(2 * radii[np.argmax(cut < cut[0] / 2)] - 0.02)
        return widths


def draw_galaxies(galaxies, shape, psf=None):
    image = np.zeros(shape)
    for galaxy in galaxies:
        galaxy.add_to(image, psf)
    return image


def sky(kind, shape, seed):
    """Return noise that is white, smoothed by the PSF as in a radio image, or cirrus-like."""
    white = noise(shape, seed)
    if kind == "smoothed":
        smoothed = ndimage.gaussian_filter(white, FWHM / 2.355, mode="wrap")
        return 4.5 * smoothed + 0.03 * noise(shape, seed + 500)
    return white + (0.3 * red_noise(shape, 3, seed) if kind == "cirrus" else 0)


def pulls(kind, index, seed, side=512):
    """Search a field of galaxies, and return the pulls and two counts.

    The pulls are (measured - true) / error by column, for rows above S/N 20 that are flagged as
    extended. The counts are the rows above S/N 20 without that flag, and the number of rows minus
    the number of galaxies.
    """
    rng, image = np.random.default_rng(seed), sky(kind, (side, side), seed)
    galaxies, widths = [], []
    for y, x in 32 + 64 * np.mgrid[: side // 64, : side // 64].reshape(2, -1).T:
        radius, ratio = rng.uniform(2, 4.5), rng.uniform(0.35, 0.75)
        flux = (FWHM**2 + 4 * radius**2 * ratio) * 20 * 10 ** rng.random()
        at = np.add((x, y), rng.uniform(-3, 3, 2))
        galaxies.append(Galaxy(*at, flux, radius, ratio, rng.uniform(0, 180), index))
        widths.append(galaxies[-1].add_to(image))
    table = MatchedFinder(psf=FWHM)(image)
    rows = nearest(table, [(galaxy.x, galaxy.y) for galaxy in galaxies])[1]
    turns = rows["orientation"].to_value("deg") - [galaxy.angle for galaxy in galaxies]
    misses = {
        "total_flux": rows["total_flux"] - [galaxy.flux for galaxy in galaxies],
        "major_fwhm": rows["major_fwhm"] - np.array(widths)[:, 0],
        "minor_fwhm": rows["minor_fwhm"] - np.array(widths)[:, 1],
        "orientation": (turns + 90) % 180 - 90,
    }
    is_strong = rows["snr"] > 20
    is_fitted = is_strong & (rows["flags"] & SourceFlag.EXTENDED > 0)
    found = {
        name: np.asarray(miss)[is_fitted] / np.asarray(rows[f"{name}_err"])[is_fitted]
        for name, miss in misses.items()
    }
    return found, int(np.sum(is_strong & ~is_fitted)), len(table) - len(galaxies)
