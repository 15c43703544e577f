"""The scenes of the quality benchmark, and the score of a ranked list on one of them."""

from dataclasses import dataclass, field, replace

import numpy as np
from astropy.io import fits
from astropy.modeling.models import Moffat2D
from astropy.stats import gaussian_fwhm_to_sigma, mad_std
from scipy import fft, ndimage
from scipy.spatial import KDTree

from saf_photutils import GaussianProfile, Spectrum, TabulatedSpectrum, datasets

FWHM = 3.0
PIXELS_PER_SOURCE = 1000
# The false detections allowed in a score. With fewer, it depends on single noise peaks; more let a
# finder hide its artefacts.
FALSE_PER_MEGAPIXEL = 10
# Noise is periodic on a grid this much larger than the image, so that the image's edges differ.
MARGIN = 128

_Q = np.geomspace(0.005, 4.5, 300)


class StripedSpectrum(Spectrum):
    """Pink noise, plus an offset in each row that drifts slowly along it."""

    def __call__(self, q):
        return 1 + 0.25 / np.maximum(q, _Q[0]) ** 2

    def on_grid(self, wavevectors):
        return super().on_grid(wavevectors) + 50 * np.exp(-np.abs(wavevectors[1]) / 0.025)


SPECTRA = {
    "white": TabulatedSpectrum(_Q, np.ones_like(_Q)),
    "pink": TabulatedSpectrum(_Q, 1 + 0.5 / _Q**2),
    "cirrus": TabulatedSpectrum(_Q, 1 + 2 / _Q**3),
    "CMB-like": TabulatedSpectrum(_Q, 1 + 250 / _Q**2 / (1 + (_Q / 0.25) ** 8)),
    "drizzled": TabulatedSpectrum(_Q, 0.03 + np.exp(-0.75 * _Q**2)),
    "striped": StripedSpectrum(),
}
OBSERVED = {
    "Bolocam": ("gc_bolocam_gps.fits", 4.6),
    "Spitzer": ("spitzer_example_image.fits", 2.2),
    "M67": ("M6707HH.fits", 3.0),
}


@dataclass(frozen=True)
class Scene:
    """An image, NaN where it has no data. Positions are rows of x and y."""

    image: np.ndarray
    truth: np.ndarray
    allowance: int  # the number of false detections allowed
    fwhm: float = FWHM
    neutral: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))  # neither true nor false
    ideal: tuple | None = None  # the ideal filter's positions and strengths

    def score(self, positions, strengths):
        """Count the true sources that rank above false detection number ``allowance + 1``.

        Also return whether the list has that many false detections.
        """
        ranked = positions[np.argsort(-np.asarray(strengths))]
        distance, nearest = KDTree(np.vstack([self.truth, self.neutral])).query(ranked)
        close = np.flatnonzero(distance <= 0.7 * self.fwhm)
        # A second detection of one source is false.
        is_real = np.zeros(len(ranked), bool)
        is_real[close[np.unique(nearest[close], return_index=True)[1]]] = True
        counted = np.cumsum(~is_real) <= self.allowance
        return int(np.sum(is_real & counted & (nearest < len(self.truth)))), not counted.all()


def xy(table):
    return np.column_stack([table["x"], table["y"]])


def pixel_index(positions):
    return tuple(np.rint(positions).astype(int).T[::-1])


def peaks(image, floor):
    """Return the positions and values of the local maxima above a floor."""
    is_peak = (image >= ndimage.grey_dilation(image, size=3)) & (image > floor)
    return np.argwhere(is_peak)[:, ::-1], image[is_peak]


def spaced_sources(shape, fwhm, amplitude_range, rng):
    """Return isolated Gaussians, with amplitudes uniform in the logarithm, and their table."""
    count = shape[0] * shape[1] // PIXELS_PER_SOURCE
    amplitudes = np.exp(rng.uniform(*np.log(amplitude_range), count))
    spacing = {"border": 6, "min_separation": 16}
    return datasets.make_sources(
        shape, GaussianProfile(fwhm), count, amplitudes=amplitudes, seed=rng, **spacing
    )


def stationary_field(name, size, snr_range, rng):
    """Return an image, its truth table, and the S/N map of the ideal filter."""
    side = size + MARGIN
    q = 2 * np.pi * fft.fftfreq(side)
    power = SPECTRA[name].on_grid([q[:, np.newaxis], q])[0, 0]
    template, _ = datasets.make_sources(
        (side, side), GaussianProfile(FWHM), positions=[(0, 0)], periodic=True
    )
    template = fft.fft2(template).real
    deviation = np.mean(template**2 / power) ** -0.5
    sources, truth = spaced_sources((size, size), FWHM, deviation * np.array(snr_range), rng)
    whole = datasets.make_noise((side, side), SPECTRA[name], seed=rng, periodic=True)
    whole[:size, :size] += sources
    snr = deviation * fft.ifft2(fft.fft2(whole) * template / power).real
    return whole[:size, :size].copy(), truth, snr[:size, :size]


def allowance(image):
    return max(2, round(FALSE_PER_MEGAPIXEL * image.size / 1e6))


def stationary(name, size, rng):
    image, truth, snr = stationary_field(name, size, (2, 12), rng)
    return Scene(image, xy(truth), allowance(image), ideal=peaks(snr, 2))


def uneven(size, rng):
    scene = stationary("pink", size, rng)
    y, x = np.indices(scene.image.shape) * 2 * np.pi / size
    return replace(scene, image=scene.image * 2 ** ((np.cos(x) + np.sin(1.3 * y)) / 2))


def holed(size, rng):
    scene = stationary("cirrus", size, rng)
    y, x = np.indices(scene.image.shape)
    gaps = x - y > 0.7 * size
    for _ in range(size // 32):
        gaps |= np.hypot(x - rng.uniform(0, size), y - rng.uniform(0, size)) < rng.uniform(4, 24)
    is_lost = ndimage.distance_transform_edt(~gaps)[pixel_index(scene.truth)] <= FWHM
    gaps |= (rng.random(size) < 0.005) | (rng.random(gaps.shape) < 0.005)
    image = np.where(gaps, np.nan, scene.image + 500 + 0.04 * y)
    return replace(scene, image=image, truth=scene.truth[~is_lost], neutral=scene.truth[is_lost])


def bright_winged(size, rng):
    scene = stationary("pink", size, rng)
    count = len(scene.truth) // 25
    moffat = Moffat2D(gamma=FWHM / Moffat2D(alpha=3).fwhm, alpha=3)
    y, x = np.indices(scene.image.shape)
    places, peak_values = rng.uniform(0, size - 1, (count, 2)), np.geomspace(70, 7000, count)
    stars = sum(
        peak * moffat(x - x0, y - y0) for (x0, y0), peak in zip(places, peak_values, strict=True)
    )
    return replace(scene, image=scene.image + stars, neutral=places)


def flat_tops(sky, fwhm):
    """Return a mask of the saturated regions larger than 2 FWHM², and their (x, y) centres."""
    labels, _ = ndimage.label(sky > 0.8 * sky.max())
    large = 1 + np.flatnonzero(np.bincount(labels.ravel())[1:] > 2 * fwhm**2)
    centres = np.reshape(ndimage.center_of_mass(labels > 0, labels, large), (-1, 2))
    return ndimage.binary_dilation(np.isin(labels, large)), centres[:, ::-1]


def observed(name, folder, size, rng):
    file, fwhm = OBSERVED[name]
    sky = np.squeeze(fits.getdata(folder / file)).astype(float)
    sky = sky[tuple(slice(max(n - size, 0) // 2, (n + size) // 2) for n in sky.shape)]
    has_data = np.isfinite(sky)
    filled = np.where(has_data, sky, np.nanmedian(sky))
    sigma = fwhm * gaussian_fwhm_to_sigma
    # Scaled so that a Gaussian source's response is its amplitude.
    sharpened = -2 * sigma**2 * ndimage.gaussian_laplace(filled - np.median(filled), sigma)
    deviation = mad_std(sharpened[has_data])
    if name == "Bolocam":
        # Its own sources are not point-like, so they cannot serve as the truth.
        is_inner = ndimage.distance_transform_edt(has_data) > 2 * fwhm
        sources, truth = spaced_sources(sky.shape, fwhm, (1.5 * deviation, 10 * deviation), rng)
        kept = is_inner[pixel_index(xy(truth))]
        own = len(peaks(sharpened * is_inner, 5 * deviation)[1])
        return Scene(sky + sources, xy(truth)[kept], own + allowance(sky), fwhm, xy(truth)[~kept])
    noise = datasets.make_noise(sky.shape, SPECTRA["pink"], seed=rng)
    image = filled + 10 * mad_std(np.diff(filled)) * noise
    truth = peaks(sharpened, 3 * deviation)[0]
    # On a saturated core, the Mexican hat has a ring of peaks and none at the centre.
    is_top, centres = flat_tops(filled, fwhm)
    on_top = is_top[pixel_index(truth)]
    neutral = np.vstack([truth[on_top], centres])
    # The truth misses blended stars, so more detections that look false are allowed.
    return Scene(image, truth[~on_top], 4 * allowance(sky), fwhm, neutral)


HAZARDS = {"uneven": uneven, "holed": holed, "bright-winged": bright_winged}


def make_scene(name, size, seed, folder=None):
    rng = np.random.default_rng(seed)
    if name in SPECTRA:
        return stationary(name, size, rng)
    return HAZARDS[name](size, rng) if name in HAZARDS else observed(name, folder, size, rng)
