"""CCD frames with realistic PSFs and known stars, drawn without the package."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import fft, ndimage, special

SKY = 300.0


@dataclass(frozen=True)
class Field:
    image: np.ndarray
    xy: np.ndarray
    flux: np.ndarray
    #: The S/N that each star would have if isolated, with the PSF of the image's centre.
    snr: np.ndarray


# A PSF is a function psf(dx, dy, u, v): the fraction of the flux per pixel at the offset (dx, dy)
# from a star at (u, v), where u and v run from -1 to 1 over the image.


def moffat(dx, dy, u=0, v=0, *, fwhm=3.0, beta=3.0, ratio=1.0, angle=0.0):  # noqa: ARG001
    turned = (dx + 1j * dy) * np.exp(-1j * angle)
    scale = 4 * (2 ** (1 / beta) - 1) / fwhm**2
    squares = turned.real**2 * ratio + turned.imag**2 / ratio
    return (beta - 1) * scale / np.pi * (1 + scale * squares) ** -beta


def aberrated(dx, dy, u=0, v=0):
    """Wider away from the axis, and stretched around it."""
    off_axis = complex(u - 0.1, v + 0.2)
    blur = abs(off_axis) ** 2
    angle = np.angle(off_axis) + np.pi / 2
    return moffat(dx, dy, fwhm=2.6 + 0.9 * blur, ratio=1 - 0.12 * blur, angle=angle)


def trailed(dx, dy, u=0, v=0):  # noqa: ARG001
    steps = np.linspace(-3.5, 3.5, 11)
    return sum(moffat(dx - 0.6 * step, dy + 0.8 * step, fwhm=2.6) for step in steps) / len(steps)


def defocused(dx, dy, u=0, v=0, *, radius=6.5):  # noqa: ARG001
    """A ring with a hole of 40% of its radius, and edges that the seeing has softened."""
    inner, edge, r = 0.4 * radius, 0.6, np.hypot(dx, dy)
    ring = special.expit((radius - r) / edge) - special.expit((inner - r) / edge)
    return ring / (np.pi * (radius**2 - inner**2))


@cache
def _diffraction_spline():
    """An obscured pupil on four vanes, in three colours, at 5 samples a pixel."""
    y, x = np.ix_(*[fft.fftfreq(1000, 1 / 1000)] * 2)
    r, turned = np.hypot(x, y), (x + 1j * y) * np.exp(0.4j)
    is_clear = np.minimum(np.abs(turned.real), np.abs(turned.imag)) > 1.2
    image = sum(np.abs(fft.fft2(is_clear & (r < a) & (r > 0.33 * a))) ** 2 for a in (60, 65, 70))
    return ndimage.spline_filter(25 * fft.fftshift(image) / image.sum())


def diffraction(dx, dy, u=0, v=0):  # noqa: ARG001
    """Rings, spikes and a core that is 1.7 pixels wide."""
    points = np.broadcast_arrays(500 + 5 * dy, 500 + 5 * dx)
    return ndimage.map_coordinates(_diffraction_spline(), points, prefilter=False)


PSFS = {
    "seeing": partial(moffat, ratio=0.85, angle=1.0),
    "diffraction": diffraction,
    "aberrated": aberrated,
    "trailed": trailed,
    "defocused": defocused,
}


def star(psf, x, y, reach, shape):
    """Return the slices around a star and its unit-flux image, pixel-averaged within 8 pixels."""
    box = tuple(
        slice(max(round(at) - reach, 0), min(round(at) + reach + 1, size))
        for at, size in zip((y, x), shape, strict=True)
    )
    dy, dx = np.mgrid[box] - np.reshape([y, x], (2, 1, 1))
    place = (2 * x / shape[1] - 1, 2 * y / shape[0] - 1)
    light, is_near = psf(dx, dy, *place), np.hypot(dx, dy) < 8
    sub_y, sub_x = (np.mgrid[:3, :3].reshape(2, 9, 1) - 1) / 3
    light[is_near] = psf(dx[is_near] + sub_x, dy[is_near] + sub_y, *place).mean(axis=0)
    return box, light


def observe(psf, xy, snr, shape, rng, sky=SKY):
    """Return stars of these S/N under photon noise, with a gain of 1."""
    central = star(psf, shape[1] / 2, shape[0] / 2, 20, shape)[1]
    flux = np.broadcast_to(snr, len(xy)) * np.sqrt(SKY / np.sum(central**2))
    light = np.zeros(shape)
    for (x, y), own in zip(xy, flux, strict=True):
        box, values = star(psf, x, y, int(min(14 + own**0.3, 80)), shape)
        light[box] += own * values
    image = rng.poisson(np.maximum(light, 0) + sky).astype(float)
    return Field(image, np.asarray(xy), flux, np.broadcast_to(snr, len(xy)))


def power_law(count, rng, faintest=3.0, brightest=1e4):
    """Return random S/N values whose cumulative counts are N(> S/N) ∝ (S/N)**-0.6."""
    return faintest * rng.uniform((faintest / brightest) ** 0.6, 1, count) ** (-1 / 0.6)


def scattered(psf, count, side, seed, **limits):
    """Return a square field of stars at random places."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(4, side - 5, (count, 2))
    return observe(psf, xy, power_law(count, rng, **limits), (side, side), rng)


def cluster(psf, count, side, seed):
    """Return a cluster whose core is confused, with a surface density of 1 / (1 + r² / a²)."""
    rng = np.random.default_rng(seed)
    radii = side / 10 * np.sqrt(np.expm1(rng.uniform(0, 3.2, count)))
    offsets = radii * np.exp(2j * np.pi * rng.random(count))
    xy = (side - 1) / 2 + np.column_stack([offsets.real, offsets.imag])
    return observe(psf, xy, power_law(count, rng, brightest=3e3), (side, side), rng)
