"""Cutouts of the PSF stars, and the fit of each star's parameters under a model of the PSF."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine.psf.model import Model, rounding_matrices

#: Indices into a star's parameters: its height, its centre, the sky's terms, and (ln FWHM, e₁, e₂).
#: SIZE is that of ln FWHM. The first N_OWN parameters are those that no other star shares.
HEIGHT, CENTRE, SKY, SHAPE = 0, slice(1, 3), slice(3, 7), slice(7, 10)
SIZE, N_OWN, N_PARAMETERS = 7, 7, 10

# The longest step of a centre in FWHM, and of a shape parameter. Over longer steps, the model is
# not linear.
LONGEST_STEP = 0.25

# The degrees of freedom of the Student's t distribution assumed for the residuals. With more,
# neighbours bias the wings; with fewer, good pixels lose weight.
_STUDENT = 4.0

# The mean of ln(x²) for a unit Gaussian. Variances are estimated from the mean of ln(residual²),
# which is robust to outliers.
_MEAN_LOG_SQUARE = -1.27


@dataclass(frozen=True)
class Layout:
    """The binning of the pixels around a star.

    A *cell* is a square bin of pixels, which is fitted as one value. A *zone* is an annulus whose
    cells have one size, and outer zones have larger cells.
    """

    #: Every pixel's (y, x) offset, sorted by cell, and the index of each cell's first pixel.
    pixels: Array
    firsts: Array
    #: Each cell's mean offset, number of pixels and zone.
    offsets: Array
    areas: Array
    zones: Array
    #: Whether the sky has a term in r² (a *dome*), as well as a plane.
    has_dome: bool = False

    @classmethod
    def of(cls, radii: list[float], sides: list[int]) -> "Layout":
        """Return the layout for zones with these outer ``radii`` and cell ``sides``, in pixels."""
        reach = int(radii[-1])
        pixels = lattice(range(-reach, reach + 1), 2)
        zones = np.asarray(np.searchsorted(radii, np.hypot(*pixels.T)))
        pixels, zones = pixels[zones < len(radii)], zones[zones < len(radii)]
        side = np.array(sides)[zones, np.newaxis]
        rows, columns = ((pixels + side // 2) // side + reach).T
        labels = (zones * (2 * reach + 2) + rows) * (2 * reach + 2) + columns
        order = np.argsort(labels, kind="stable")
        _, firsts, areas = np.unique(labels[order], return_index=True, return_counts=True)
        offsets = np.add.reduceat(pixels[order], firsts) / areas[:, np.newaxis]
        return cls(pixels[order], firsts, offsets, areas, zones[order][firsts])

    @cached_property
    def sky(self) -> Array:
        """The sky's (term, cell) basis: 1, y, x and r², of which r² is 0 unless ``has_dome``."""
        dome = np.square(self.offsets).sum(axis=1) * self.has_dome
        return np.vstack([np.ones(len(dome)), self.offsets.T, dome])

    def medians(self, cutouts: Array) -> Array:
        """Return each cell's median, or NaN where a third of it is missing.

        Faint stars would raise a mean above the sky that robust weights find in single pixels.
        """
        medians = cutouts[:, self.firsts].astype(float)
        for zone in np.unique(self.zones[self.areas > 1]).tolist():
            cells = np.flatnonzero(self.zones == zone)
            areas, members = self.areas[cells], np.arange(self.areas[cells].max())
            values = cutouts.take(self.firsts[cells, np.newaxis] + members, 1, mode="clip")
            values[:, members >= areas[:, np.newaxis]] = np.nan
            values.sort()
            counts = len(members) - np.isnan(values).sum(axis=2, keepdims=True)
            middle = np.take_along_axis(values, (counts - np.arange(2)) // 2, 2).mean(axis=2)
            medians[:, cells] = np.where(3 * counts[..., 0] > 2 * areas, middle, np.nan)
        return medians


@dataclass
class Linearised:
    """The PSF model and its Jacobian in each star's cells, with the axes (star, cell) last.

    ``u`` holds the (y, x) offsets in FWHM. ``values`` is the model for unit height, and ``smooth``
    is the same without the splines. ``residual`` is data - height·values - sky.
    """

    u: Array
    values: Array
    smooth: Array
    residual: Array
    #: (star, parameter, cell)
    jacobian: Array


@dataclass
class Stars:
    """The (star, cell) values around some stars, in units of the noise, and their parameters."""

    layout: Layout
    #: Each star's index among the candidates, and its central pixel in the image.
    numbers: Array
    pixels: Array
    values: Array
    has_data: Array
    parameters: Array

    def __len__(self) -> int:
        return len(self.numbers)

    @classmethod
    def of(
        cls, layout: Layout, numbers: Array, pixels: Array, cutouts: Array, parameters: Array
    ) -> "Stars":
        """Return stars from (star, pixel) cutouts that have NaN in their gaps."""
        cells = layout.medians(cutouts)
        has_data = ~np.isnan(cells)
        return cls(layout, numbers, pixels, np.where(has_data, cells, 0), has_data, parameters)

    def take(self, rows: Array) -> "Stars":
        """Return some of the stars."""
        names = ("numbers", "pixels", "values", "has_data", "parameters")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def start_from(self, others: "Stars") -> None:
        """Copy the heights and centres from an earlier fit, whose first rows are these stars."""
        self.parameters[:, : SKY.start] = others.parameters[: len(self), : SKY.start]

    @property
    def positions(self) -> Array:
        """The stars' centres in the image."""
        return np.asarray(self.pixels + self.parameters[:, CENTRE])

    def outer_medians(self) -> Array:
        """Return the median of each star's outer cells, or 0 if they hold no data."""
        radii = np.hypot(*self.layout.offsets.T)
        is_outer = (radii >= 0.6 * radii.max()) & self.has_data
        ordered = np.sort(np.where(is_outer, self.values, np.nan))
        return np.nan_to_num(ordered[np.arange(len(self)), is_outer.sum(axis=1) // 2])

    def linearise(self, model: Model, count: int = N_OWN, spare: int = 0) -> Linearised:
        """Return the residuals, and the Jacobian for each star's first ``count`` parameters.

        The Jacobian has ``spare`` more rows, which the caller must fill.
        """
        parameters, offsets = self.parameters, self.layout.offsets.T
        heights, matrices = parameters[:, :1], rounding_matrices(parameters[:, SHAPE])
        u = matrices @ offsets - matrices @ parameters[:, CENTRE, np.newaxis]
        u = np.ascontiguousarray(u.swapaxes(0, 1))
        values, gradient, smooth = model.evaluate(u)
        gradient *= -heights
        jacobian = np.empty((len(self), count + spare, offsets.shape[1]))
        jacobian[:, HEIGHT] = values
        np.matmul(matrices, gradient.swapaxes(0, 1), out=jacobian[:, CENTRE])
        jacobian[:, SKY] = self.layout.sky
        if count > N_OWN:
            down, along = gradient * u
            jacobian[:, SIZE], jacobian[:, SIZE + 1] = down + along, down - along
            jacobian[:, SIZE + 2] = gradient[0] * u[1] + gradient[1] * u[0]
        sky = np.einsum("np,pc->nc", parameters[:, SKY], self.layout.sky)
        residual = (self.values - heights * values - sky) * self.has_data
        return Linearised(u, values, smooth, residual, jacobian)

    def step(self, model: Model, count: int) -> tuple[Linearised, Array, Array]:
        """Take a Gauss-Newton step in each star's first ``count`` parameters.

        Return the linearised fit with its residual updated, the cells' variances, and JᵀWJ.
        """
        fit = self.linearise(model, count)
        variances = self.variances(fit)
        normal, gradient = normal_equations(fit, self.weights(fit, variances))
        steps = solve(normal, gradient)
        fit.residual -= np.einsum("np,npc->nc", steps, fit.jacobian) * self.has_data
        self.move(steps)
        return fit, variances, normal

    def move(self, steps: Array) -> None:
        """Add ``steps`` to the leading parameters, clipped to keep the model nearly linear."""
        parameters, full = self.parameters, np.zeros_like(self.parameters)
        full[:, : steps.shape[1]] = steps
        longest = LONGEST_STEP * np.exp(parameters[:, [SIZE]])
        full[:, HEIGHT] = np.maximum(full[:, HEIGHT], -0.7 * parameters[:, HEIGHT])
        full[:, CENTRE] = np.clip(full[:, CENTRE], -longest, longest)
        full[:, SHAPE] = np.clip(full[:, SHAPE], -LONGEST_STEP, LONGEST_STEP)
        parameters += full

    def variances(self, fit: Linearised) -> Array:
        """Return the (star, cell) variances, estimated from the residuals.

        Each is the star's own variance in the outer part of that zone, times a factor that rises
        with the model's S/N in the cell. That function is common to all stars, and accounts for
        photon noise and the model's error.
        """
        layout = self.layout
        logs = np.log(np.square(fit.residual) * layout.areas + 0.01) - _MEAN_LOG_SQUARE
        levels = np.empty_like(logs)
        radii = np.hypot(*layout.offsets.T)
        for zone in np.unique(layout.zones).tolist():
            cells = layout.zones == zone
            outer = cells & (radii >= 0.6 * radii[cells].max())
            used = self.has_data[:, outer]
            level = (logs[:, outer] * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
            levels[:, cells] = np.maximum(level, -1)[:, np.newaxis]
        light = self.parameters[:, :1] * np.maximum(fit.smooth, np.abs(fit.values))
        places = np.log1p(light * np.sqrt(layout.areas) * np.exp(-levels / 2))
        bins = np.rint(places[self.has_data]).astype(int)
        counts = np.bincount(bins, minlength=1)
        # Shrink each S/N bin's ln(factor) towards that of the bin below, and never let it fall.
        factors = np.bincount(bins, (logs - levels)[self.has_data], minlength=1)
        factors[0] = 0
        for i in range(1, len(factors)):
            factors[i] = max((factors[i] + 4 * factors[i - 1]) / (counts[i] + 4), factors[i - 1])
        return np.asarray(np.exp(levels + np.interp(places, range(len(factors)), factors))) / (
            layout.areas
        )

    def weights(self, fit: Linearised, variances: Array) -> Array:
        """Return Student's t weights, (ν + 1) / (ν·variance + residual²), which reject outliers."""
        total = _STUDENT * variances + np.square(fit.residual)
        return np.asarray((_STUDENT + 1) * self.has_data / total)


def normal_equations(fit: Linearised, weights: Array) -> tuple[Array, Array]:
    """Return each star's JᵀWJ, kept from being singular, and its JᵀWr."""
    weighted = fit.jacobian * weights[:, np.newaxis]
    normal = weighted @ fit.jacobian.swapaxes(1, 2)
    diagonals = np.einsum("npp->np", normal)
    diagonals += 1e-9 * diagonals + 1e-30
    return normal, np.einsum("npc,nc->np", weighted, fit.residual)


def solve(normal: Array, gradient: Array) -> Array:
    """Return each star's Gauss-Newton step."""
    return np.asarray(np.linalg.solve(normal, gradient[..., np.newaxis])[..., 0])
