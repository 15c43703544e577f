"""Detector defects, drawn without the package."""

import numpy as np
from scenes import SHAPE, draw, grid, noise
from scipy import ndimage, special
from scipy.spatial import KDTree


def winged(fwhm=3.0):
    """Return a Moffat profile of index 3, as a function of radius."""
    return lambda r: (1 + 4 * (2 ** (1 / 3) - 1) * (r / fwhm) ** 2) ** -3


def winged_flux(peak, fwhm=3.0):
    return peak * np.pi * fwhm**2 / (8 * (2 ** (1 / 3) - 1))


def ordinary_stars(avoided=None, within=0.0, *, fwhm=3.0, shape=SHAPE, seed=0, step=32):
    """Return an image of stars of 10 to 300 sigma on unit noise, and their positions.

    No star lies within ``within`` pixels of the mask ``avoided``.
    """
    truth = grid(step, shape, seed)
    if avoided is not None:
        truth = truth[KDTree(np.argwhere(avoided)[:, ::-1]).query(truth)[0] > within]
    peaks = np.random.default_rng(seed).permutation(np.geomspace(10, 300, len(truth)))
    return draw(winged(fwhm), truth, peaks, shape, reach=12 * fwhm) + noise(shape, seed), truth


def trail(centre, degrees, peak, length=np.inf, fwhm=3.0, shape=SHAPE, bend=0.0):
    """Return a trail through ``centre``, with a Gaussian cross-section and equally blurred ends."""
    y, x = np.indices(shape)
    turned = (x - centre[0] + 1j * (y - centre[1])) * np.exp(-1j * np.radians(degrees))
    sigma = fwhm / 2.355
    across = turned.imag - bend * turned.real**2
    ends = special.ndtr((length / 2 - np.abs(turned.real)) / sigma)
    return peak * ends * np.exp(-0.5 * (across / sigma) ** 2)


def cosmic_rays(count, longest, rng, shape=SHAPE):
    """Return straight tracks of one pixel's width, with 15 to 200 sigma in each pixel."""
    image = np.zeros(shape)
    for start in rng.uniform(0, np.subtract(shape, 1), (count, 2)):
        angle, steps = rng.uniform(0, np.pi), np.arange(0, rng.uniform(0.1, longest), 0.7)
        pixels = np.rint(start + np.outer(steps, [np.sin(angle), np.cos(angle)])).astype(int)
        level = np.exp(rng.uniform(np.log(30), np.log(130)))
        pixels = pixels[((pixels >= 0) & (pixels < shape)).all(axis=1)]
        image[tuple(pixels.T)] = level * rng.uniform(0.5, 1.5, len(pixels))
    return image


def bled(image, full_well, upwards=0.5):
    """Return an image whose charge beyond a level has spread along the columns."""
    image = image.copy()
    for column in image.T:
        for (rows,) in ndimage.find_objects(ndimage.label(column > full_well)[0]):
            spilt = (column[rows] - full_well).sum() / full_well
            first = max(rows.start - int((1 - upwards) * spilt), 0)
            column[first : rows.stop + int(upwards * spilt)] = full_well
    return image.clip(max=full_well)


def kinds(result):
    return set(result.artifacts["kind"])


def raw_frame(image, rng, full_well=65535.0, noise_level=18.0):
    """Return a frame of electrons with every kind of defect."""
    shape, side = image.shape, len(image)
    image = image + noise_level * cosmic_rays(side**2 // 3000, 12, rng, shape)
    image += noise_level * (rng.random(shape) < 1e-3) * 10 ** rng.uniform(0.5, 2.5, shape)
    image[rng.random(shape) < 1e-3] = 0
    image += trail(rng.uniform(0.3, 0.7, 2) * side, rng.uniform(0, 180), 100, shape=shape)
    image += trail(rng.uniform(0.1, 0.9, 2) * side, rng.uniform(0, 180), 300, 40, shape=shape)
    image[rng.integers(side // 2) :, rng.integers(side)] += 200
    image[:, rng.integers(side)] *= 0.4
    image = bled(image, full_well)
    image[: side // 2] = (image[: side // 2] + 80).clip(max=full_well)
    return image
