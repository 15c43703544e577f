"""Mask the bad pixels that only show once the sources have been fitted."""

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine import probes
from saf_photutils.engine.data.cutouts import project
from saf_photutils.engine.defects.sharp import hide_pixels_on_sources
from saf_photutils.engine.model.grids import white_variances
from saf_photutils.engine.priors import MODELLED_SNR
from saf_photutils.engine.scene import Scene, source_model
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.solver import mix_bands

# A source is a hot pixel if one pixel explains it with this multiple of its S/N. Less takes stars
# that are narrower than the template; more leaves rows on hot pixels.
_PIXEL_ADVANTAGE = 1.5

# That pixel must also have this share of the source's height. Where the noise has no short waves, a
# template's slightest error is otherwise a significant pixel.
_LEAST_SHARE = 0.1


def hide_impostors(scene: Scene) -> int:
    """Mask the bad pixels under sources or mistaken for them, and return their number."""
    patch, sources = scene.patch, scene.sources
    if len(sources) == 0 or not patch.defects[0].has_any or scene.plan.calibration.is_counts:
        return 0
    count = _hide_sharp_sources(scene)
    sources = scene.sources
    sources = sources[(sources["snr"] > 2 * MODELLED_SNR) & (sources["core_radius"] == 0)]
    heights, model = (
        sources["height"] * sources["dilution"],
        source_model(scene.templates, patch, sources),
    )
    with patch.calmed():
        pixels = hide_pixels_on_sources(
            patch, scene.plan.bank, scene.ledger, scene.positions(sources), heights, model
        )
    if len(pixels) + count:
        scene.bind()
        reach = 2 * scene.plan.tables.fwhm
        scene.sources["is_stale"] |= KDTree(pixels).query(scene.positions())[0] < reach
    return len(pixels) + count


def _pixel_kernel(bank: FilterBank) -> tuple[Array, float]:
    """Return the matched filter for one pixel, and its noise."""
    radius = bank.shape.at_scale(bank.scales[0]).kernel_radius
    solver = bank.solver(radius)
    kernel = solver.least_variance(np.ones((1,) * (2 + bank.ndim)), [[1]], radius)
    transform = solver.transform(kernel)
    variance = solver.products(transform, mix_bands(solver.power, transform))[0, 0]
    return kernel[0], float(variance) ** 0.5


def _hide_sharp_sources(scene: Scene) -> int:
    """Mask the hot pixels that stand out of a smooth sky only after filtering."""
    patch, bank = scene.patch, scene.plan.bank
    if len(patch.bands) > 1 or bank.shape.blur or white_variances(bank, bank.scales[0]) is not None:
        return 0
    kernel, noise = bank.cached("pixel kernel", lambda: _pixel_kernel(bank))
    rows = np.flatnonzero((scene.sources["core_radius"] == 0) & ~scene.sources["is_extended"])
    sources, radius = scene.sources[rows], kernel.shape[-1] // 2
    pixels = probes.anchors(scene, sources)
    light = scene.canvas.stamps(sources, radius).reshape(len(rows), kernel.size) @ kernel.ravel()
    excesses = project(patch.residual, pixels, radius, kernel.ravel().astype(np.float32)) + light
    snr, shares = excesses / noise, excesses / sources["height"]
    is_sharp = shares > max(_PIXEL_ADVANTAGE * noise / bank.rung(0).matched.noise, _LEAST_SHARE)
    is_sharp &= np.abs(snr) > 2 * MODELLED_SNR * scene.noise.maps[0].levels.at(pixels)
    if is_sharp.any():
        scene.remove(rows[is_sharp])
        scene.compact()
        patch.hide((0, *pixels[is_sharp].T))
        scene.ledger.add_bad_pixels(pixels[is_sharp], snr[is_sharp])
    return int(is_sharp.sum())
