"""Apply kernels to the residual at the sources' positions."""

from functools import partial

import numpy as np

from saf_photutils._arrays import Array, resized, serial_product
from saf_photutils.engine.data.cutouts import batches, gather, project
from saf_photutils.engine.scene import Scene
from saf_photutils.filters import polynomials
from saf_photutils.filters.kernels import Kernel, shifted_kernels

# A kernel wider than this many pixels gives much the same value anywhere within a pixel.
_SMOOTH_FWHM = 12.0


def anchors(scene: Scene, sources: Array) -> Array:
    """Return the pixel nearest to each source at which any kernel fits in the patch."""
    patch = scene.patch
    return np.rint(scene.positions(sources)).astype(int).clip(patch.lower, patch.upper - 1)


def filtered(scene: Scene, kernel: Kernel, sources: Array, actual: Array | None = None) -> Array:
    """Return the filtered residual at each source, interpolated within its pixel.

    Where the subtracted sources are ``actual``, it is the residual that ``sources`` would leave.
    """
    ndim, pixels = kernel.ndim, anchors(scene, sources)
    matrix, weights, radius = (
        kernel.values.reshape(-1, 1),
        np.ones((len(sources), 1)),
        kernel.radius,
    )
    if kernel.fwhm < _SMOOTH_FWHM:
        matrix = scene.plan.bank.cached(
            ("shifts", kernel), lambda: shifted_kernels(kernel.values[None])
        )
        orders, offsets = (3,) * ndim, (scene.positions(sources) - pixels).clip(-1, 1)
        weights = polynomials.monomials(offsets, orders) @ polynomials.to_coefficients(
            orders, (1.0,) * ndim
        )
        radius += 1
    values = project(scene.patch.residual, pixels, radius, matrix)
    if actual is not None:
        others = np.flatnonzero(actual["is_extended"] | actual["has_colours"])
        for part in batches(len(others), len(matrix)):
            rows = others[part]
            change = scene.canvas.stamps(actual[rows], radius) - scene.canvas.stamps(
                sources[rows], radius
            )
            if scene.patch.missing is not None:
                change *= ~gather(scene.patch.missing, pixels[rows], radius)
            values[rows] += serial_product(change.reshape(len(rows), -1), matrix)
    return np.asarray(np.sum(values * weights, axis=1))


def widenings(scene: Scene, points: Array) -> Array:
    """Return roughly by what share the residual shows each point to be wider than the PSF."""
    kernel = scene.plan.bank.widening_kernel
    wings = filtered(scene, kernel, points) / kernel.noise
    return np.asarray(wings * scene.noise.maps[0].noise / points["height"])


def responses(scene: Scene, kernels: list[Kernel], sources: Array) -> Array:
    """Return each kernel's response to each source, centred and of unit height, as (n, kernel)."""
    bank, units = scene.plan.bank, sources.copy()
    units["position"], units["height"] = np.rint(units["position"]), 1
    result = np.empty((len(sources), len(kernels)))
    if not bank.shape.varies:
        rungs = np.rint(sources["steps"].clip(*scene.plan.tables.rung_range)).astype(int)
        for index in np.unique(rungs).tolist():
            rung, rows = bank.rung(index), rungs == index
            terms = [
                bank.cached(("response", index, k), partial(rung.response, k)) for k in kernels
            ]
            result[rows] = np.vander(sources["steps"][rows] - index, 3, True) @ np.transpose(terms)
        return result
    radius = max(kernel.radius for kernel in kernels)
    matrix = np.array([resized(k.values, radius, k.ndim).ravel() for k in kernels]).T.copy()
    for part in batches(len(sources), len(matrix)):
        stamps = scene.canvas.stamps(units[part], radius)
        result[part] = serial_product(stamps.reshape(len(stamps), -1), matrix)
    return result


def surroundings(
    scene: Scene, kernel: Kernel, sources: Array, variances: Array
) -> tuple[Array, Array, Array]:
    """Return what scales a kernel's variance at each source.

    The three are the share of its squared weights that is on data, the mean factor on the spectrum
    there, and the variance that the pixels' excess ``variances`` add over the spectrum's.
    """
    patch, pixels = scene.patch, anchors(scene, sources)
    coverage, depth, excess = np.ones((3, len(sources)))
    shares = kernel.shares.reshape(-1, 1)
    for part in batches(len(sources), len(shares)):
        present = np.ones((1, len(shares)), np.float32)
        if patch.missing is not None:
            present = ~gather(patch.missing, pixels[part], kernel.radius).reshape(-1, len(shares))

        def mean(plane: Array, part: slice = part, present: Array = present) -> Array:
            values = gather(plane, pixels[part], kernel.radius).reshape(-1, len(shares))
            return np.asarray(
                serial_product(np.multiply(values, present, dtype=np.float32), shares)[:, 0]
            )

        coverage[part] = np.maximum(serial_product(present.astype(np.float32), shares)[:, 0], 1e-6)
        excess[part] = mean(variances)
        if patch.depth is not None:
            depth[part] = np.maximum(mean(patch.depth) / coverage[part], 1e-20)
    sensitivity = np.sum(np.square(kernel.values, dtype=float)) / kernel.noise**2
    return coverage, depth, sensitivity * np.maximum(excess, 0) / coverage
