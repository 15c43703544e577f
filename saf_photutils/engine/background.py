"""The sky under each source, from a ring of the residual around it."""

from functools import cache

import numpy as np

from saf_photutils._arrays import Array, lattice, nan_median
from saf_photutils.engine.data.cutouts import batches
from saf_photutils.engine.measure import Columns
from saf_photutils.engine.noise.mesh import interpolated
from saf_photutils.engine.scene import Scene

#: The radii of the sky's annulus, in FWHM. Nearer takes in the model's misfit; farther misses the
#: structure of a nebula.
ANNULUS = (2.5, 4.25)

# The steps of the lattice of samples along the outer radius, by dimension. About 90 samples give a
# tenth of a pixel's noise; more slow every search.
_N_STEPS = {1: 60, 2: 7, 3: 3}


@cache
def _ring(ndim: int) -> Array:
    """Return offsets in FWHM that fill the annulus. Reversed, they are their own opposites."""
    side = _N_STEPS[ndim]
    offsets = lattice(range(-side, side + 1), ndim) * (ANNULUS[1] / side)
    radii = np.linalg.norm(offsets, axis=1)
    return np.asarray(offsets[(radii >= ANNULUS[0]) & (radii < 1.001 * ANNULUS[1])])


def row_widths(columns: Columns) -> Array:
    """Return each row's FWHM in the image, with any saturated core."""
    if "axes" not in columns:
        return columns["fwhm"]
    return np.fmax(np.sqrt(columns["axes"][:, 0] * columns["axes"][:, 1]), columns["fwhm"])


def local_backgrounds(scene: Scene, columns: Columns) -> Array:
    """Return the first band's sky at each row, in the data's unit and with any given background."""
    positions, widths = columns["position"] - scene.patch.tile.start, row_widths(columns)
    ring = _ring(scene.patch.ndim) @ np.linalg.inv(scene.plan.bank.rounding).T
    parts = batches(len(positions), 4 * ring.size)
    return np.concatenate([_sky(scene, positions[part], widths[part], ring) for part in parts])


def _sky(scene: Scene, positions: Array, widths: Array, ring: Array) -> Array:
    patch, pixels = scene.patch, scene.patch.bands[0]
    places = np.multiply.outer(widths, ring)
    places += positions[:, np.newaxis]

    def typical(plane: Array) -> Array:
        """Return the median on each ring of a map that covers the patch's part of the image."""
        axes = zip(np.rint(places).astype(int).T, patch.inside, plane.shape, strict=True)
        index = tuple((at.T - side.start).clip(0, size - 1) for at, side, size in axes)
        gaps = False if pixels.missing is None else pixels.missing[index]
        return np.nan_to_num(nan_median(np.where(gaps, np.nan, plane[index])))

    if scene.plan.calibration.is_counts:
        # Sparse counts have no useful median, and their mean is known from a wider box.
        sky = scene.noise.local.at(positions, widths)[0]
    else:
        # Gaps hold the sky's most probable values, and opposite samples cancel its slope.
        values = interpolated(patch.residual[0], places.reshape(-1, patch.ndim))
        values, half = values.reshape(places.shape[:2]), len(ring) // 2
        sums = np.sort(values[:, :half] + values[:, : half - 1 : -1])
        sky = sums[:, half // 5 : half - half // 5].mean(axis=1) / 2 + patch.offsets[0]
    sky = sky * patch.calibration.units[0]
    if patch.levelled_sky is not None:
        sky += typical(patch.levelled_sky)
    if pixels.exposure is not None:
        sky *= typical(pixels.exposure)
    if pixels.background is not None and not scene.plan.calibration.is_counts:
        sky += typical(pixels.background)
    return np.asarray(sky)
