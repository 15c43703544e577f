"""Find the flat tops of saturated sources, which have no template."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, lattice, resized
from saf_photutils.engine.core import SOURCE
from saf_photutils.engine.data.cutouts import batches, gather
from saf_photutils.engine.data.patch import Patch
from saf_photutils.filters.bank import FilterBank

# A top is flat if the area above 80% of its height is this share of that above 50% (a Gaussian
# has 0.32, and a close pair up to 0.45), and if it is this many times the template's.
FLAT_SHARE, FLAT_AREA = 0.5, 2.0

# Or, since a halo widens the half, if this share of the top is above 93% (a Gaussian has 0.33),
# and its radius is this many FWHM.
SUMMIT_SHARE, SUMMIT_RADIUS = 0.55, 0.75

# Below this S/N, noise makes any top look flat.
FLAT_SNR = 12.0


def find_flat_tops(patch: Patch, bank: FilterBank, peaks: Array) -> Array:
    """Return a source for each flat top on which any of the peaks stands."""
    ndim, widest = patch.ndim, float(bank.widths[-1])
    noises = np.array([bank.kernels[scale].noise for scale in bank.swept])
    # The rings of saturated sources can pass for a high level of noise.
    strengths = np.maximum(
        peaks["snr"], np.abs(peaks["value"]) / noises[peaks["sweep"].astype(int)]
    )
    peaks = peaks[strengths > FLAT_SNR]
    anchors = np.rint(peaks["position"][:, -ndim:]).astype(int)
    # Half a width from its centre, a source of the template's shape has fallen by half.
    step = min(math.ceil(0.6 * widest * bank.elongation), patch.margin)
    points = anchors[:, None] + step * lattice((-1, 0, 1), ndim)
    values = patch.residual[0][tuple(np.moveaxis(points, -1, 0))] / peaks["value"][:, None]
    level = np.abs(values - values[:, [3**ndim // 2]]) < 0.25
    rows = np.flatnonzero(np.count_nonzero(level, axis=1) > min(ndim, 2))
    # A sidelobe is level too, but is no higher than the sky around it.
    around = anchors[rows, None] + patch.margin * lattice((-1, 0, 1), ndim)
    skies = patch.residual[0][tuple(np.moveaxis(around, -1, 0))] / peaks["value"][rows, None]
    rows = rows[values[rows, 3**ndim // 2] - np.sort(skies, axis=1)[:, 3**ndim // 3] > 0.5]
    tops = np.zeros(len(rows), SOURCE)
    if len(rows) == 0:
        return tops
    tops["position"][:, -ndim:], tops["height"] = anchors[rows], peaks["value"][rows]
    tops["steps"] = bank.to_steps(bank.scales)[bank.swept][peaks["sweep"][rows].astype(int)]
    for part in batches(len(rows), (2 * patch.margin + 1) ** ndim):
        _centre_tops(patch, tops[part], widest)
    tops = tops[np.argsort(-tops["plateau"], kind="stable")[: np.count_nonzero(tops["plateau"])]]
    is_kept = np.ones(len(tops), bool)
    reaches = tops["plateau"] + widest / 2
    for row, near in enumerate(
        KDTree(tops["position"]).query_ball_point(tops["position"], reaches)
    ):
        if is_kept[row]:
            is_kept[[other for other in near if other > row]] = False
    return np.asarray(tops[is_kept])


def _centre_tops(patch: Patch, sources: Array, widest: float) -> None:
    """Give the sources that stand on a flat top its centre, its height and its radius."""
    ndim, n, radius = patch.ndim, len(sources), patch.margin
    signs, anchors = np.sign(sources["height"]), sources["position"][:, -ndim:].astype(int)
    cutouts = gather(patch.residual[:1], anchors, radius)[:, 0]
    # Noise would break a faint top into pieces.
    cutouts = ndimage.uniform_filter(cutouts, (1, *[3] * ndim), mode="nearest")
    flat = cutouts.reshape(n, -1) * signs[:, None]
    ordered = np.sort(flat[:, ::3], axis=1)
    low, sky = (ordered[:, ordered.shape[1] // part] for part in (20, 4))
    flat -= sky[:, np.newaxis]
    nearby = resized(flat.reshape(cutouts.shape), max(1, round(widest / 3)), ndim).reshape(n, -1)
    heights = nearby.max(axis=1)
    offsets = lattice(range(-radius, radius + 1), ndim)
    near = np.abs(offsets).max(axis=1) <= max(1, round(widest / 3))
    seeds = np.flatnonzero(near)[nearby.argmax(axis=1)]
    structure = np.zeros((3,) * (ndim + 1), bool)
    structure[1] = ndimage.generate_binary_structure(ndim, 1)

    def region(share: float) -> Array:
        above = (flat >= share * heights[:, None]).reshape(cutouts.shape)
        labels = np.reshape(ndimage.label(above, structure)[0], (n, -1))
        return np.asarray((labels == labels[np.arange(n), seeds, None]) & (labels > 0))

    summit, top, half = region(0.93), region(0.8), region(0.5)
    areas = top.sum(axis=1)
    ball = math.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1)
    radii = (areas / ball) ** (1 / ndim)
    centres = top @ offsets / np.maximum(areas, 1)[:, None]
    spread = top @ np.square(offsets).sum(axis=1) / np.maximum(areas, 1) - np.square(centres).sum(
        axis=1
    )
    wide, level = np.power([FLAT_SHARE, SUMMIT_SHARE], ndim / 2)
    # A close pair has a level ridge, but is too small to be taken for a top on that alone.
    is_level = (summit.sum(axis=1) > level * areas) & (radii > SUMMIT_RADIUS * widest)
    is_flat = (
        ((areas > wide * half.sum(axis=1)) | is_level)
        & (heights > FLAT_SNR * (sky - low))
        & (radii > (math.sqrt(FLAT_AREA) * 0.284 if ndim > 1 else SUMMIT_RADIUS) * widest)
        & (areas >= 2**ndim + 1)
        & ((flat * top).max(axis=1) < 1.15 * heights)
        # A close pair is long, and the top of a step runs off the cutout.
        & (spread < 1.1 * radii**2 * ndim / (ndim + 2))
        & ~(top & (np.abs(offsets).max(axis=1) == radius)).any(axis=1)
    )
    sources["position"][:, -ndim:] = anchors + centres
    sources["height"], sources["plateau"] = signs * heights, radii * is_flat
