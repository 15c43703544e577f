"""The pixels around some stars, and the fit of each star's own parameters under a model.

A *cell* is a pixel or, far from a star, the median of several. The cells of all stars form one
list, so that each star is fitted only as far out as it shows.
"""

from dataclasses import dataclass

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.core.splines import star_equations
from saf_photutils.engine.psf.model import Model, rounding_matrices

#: Indices into a star's parameters: its height, centre, sky plane and shape. The first N_OWN are
#: its own, and the model's terms follow the last.
HEIGHT, CENTER, SKY, SHAPE = 0, slice(1, 3), 3, slice(6, 9)
N_OWN = SHAPE.start

#: The degrees of freedom of Student's t, for cells and for whole stars. With more, neighbours and
#: galaxies bias the wings; with fewer, good data lose weight.
STUDENT = 4.0

#: The longest step of a centre in FWHM, and of a shape or a term. Longer steps overshoot, and
#: shorter ones converge slowly.
LONGEST_STEP = 0.25


@dataclass(frozen=True)
class Fit:
    """Each star's JᵀWJ and JᵀWr, and each cell's model for unit height, residual and weight."""

    normal: Array
    gradient: Array
    values: Array
    residuals: Array
    weights: Array
    #: The cells' (2, cell) positions among the spline's knots.
    points: Array

    def shape_errors(self) -> Array:
        """Return the r.m.s. of the formal errors of each star's ln FWHM, e₁ and e₂."""
        variances = np.einsum("npp->np", np.linalg.inv(self.normal))[:, SHAPE]
        return np.asarray(np.sqrt(np.abs(variances).mean(axis=1)))


@dataclass
class Stars:
    """Stars' parameters, and their cells as rows of (y, x, value) from their central pixels."""

    parameters: Array
    cells: Array
    #: For each cell: its star, its variance, and the number of its zone of cells of one size.
    owners: Array
    variances: Array
    zones: Array
    #: Whether the cells are counts, whose variance is their expected value.
    is_counts: bool = False

    @classmethod
    def of(cls, parameters: Array, offsets: Array, values: Array, zones: Array) -> "Stars":
        """Return stars from (star, cell) ``values`` with NaN in their gaps, and unit variances."""
        owners, columns = map(np.ascontiguousarray, np.nonzero(~np.isnan(values)))
        cells = np.column_stack([offsets.take(columns, 0), values[owners, columns]]).astype(float)
        return cls(parameters, cells, owners, np.ones(len(owners)), zones[columns])

    def sums(self, values: Array) -> Array:
        """Return each star's sum of a value for each cell."""
        return np.bincount(self.owners, values, len(self.parameters))

    def linearize(self, model: Model, count: int, *, is_robust: bool = True) -> Fit:
        """Return the fit for the first ``count`` parameters."""
        tail = (is_robust and not self.is_counts) / STUDENT
        own = np.ascontiguousarray(self.parameters[:, :N_OWN])
        stars = own, rounding_matrices(self.parameters[:, SHAPE]), self.owners, self.cells
        normal, gradient, cells = star_equations(
            model.terms, model.knots, model.spacing, *stars, self.variances, tail, count
        )
        diagonals = np.einsum("npp->np", normal)
        diagonals += 1e-9 * diagonals + 1e-30
        return Fit(normal, gradient, cells[0], cells[1], cells[2], cells[3:])

    def step(self, model: Model, count: int) -> Fit:
        """Take a Gauss-Newton step in ``count`` parameters, and return the fit from before it."""
        fit = self.linearize(model, count)
        self.move(solve(fit.normal, fit.gradient))
        return fit

    def move(self, steps: Array) -> None:
        """Add ``steps`` to the leading parameters, clipped to keep the model nearly linear."""
        parameters, full = self.parameters, np.zeros_like(self.parameters)
        full[:, : steps.shape[1]] = steps
        longest = LONGEST_STEP * np.exp(parameters[:, [N_OWN]])
        full[:, HEIGHT] = np.maximum(full[:, HEIGHT], -0.7 * parameters[:, HEIGHT])
        full[:, CENTER] = np.clip(full[:, CENTER], -longest, longest)
        full[:, SHAPE] = np.clip(full[:, SHAPE], -LONGEST_STEP, LONGEST_STEP)
        parameters += full

    def weights(self, fit: Fit) -> Array:
        """Return the cells' weights for these residuals, under the present variances."""
        tail = (not self.is_counts) / STUDENT
        return np.asarray((1 + tail) / (self.variances + tail * np.square(fit.residuals)))

    def reweigh(self, fit: Fit) -> None:
        """Estimate the cells' variances from the mean of ln(residual²), which ignores outliers.

        Each is its star's own variance in that zone where the model is faint, times a factor that
        rises with the model's S/N. All stars share that function, which stands for photon noise and
        the model's error.
        """
        # For a unit Gaussian the mean of ln(x²) is -1.27. A cell's variance is at least that of 9.
        floors = np.where(self.zones, 1 / 9, 1)
        if self.is_counts:
            expected = np.maximum(self.cells[:, 2] - fit.residuals, 0) + 0.05
            self.variances = expected * floors + np.square(expected / 10)
            return
        logs = np.log(np.square(fit.residuals) + 0.01 * floors) + 1.27
        light = self.parameters[self.owners, HEIGHT] * np.abs(fit.values)
        groups, faintness = self.owners * 3 + self.zones, 1 / (1 + light)
        levels = (
            np.bincount(groups, faintness * logs)[groups] / np.bincount(groups, faintness)[groups]
        )
        levels = np.maximum(levels, np.log(floors) - 1)
        # Each S/N bin's ln(factor) is shrunk towards that of the bin below, and never falls.
        places = np.log1p(light * np.exp(-levels / 2))
        bins = (places + 0.5).astype(int)
        counts, factors = np.bincount(bins, minlength=1), np.bincount(bins, logs - levels, 1)
        factors[0] = 0
        for i in range(1, len(factors)):
            factors[i] = max((factors[i] + 4 * factors[i - 1]) / (counts[i] + 4), factors[i - 1])
        self.variances = np.exp(levels + np.interp(places, range(len(factors)), factors))


def solve(normal: Array, gradient: Array) -> Array:
    """Return each star's Gauss-Newton step."""
    return np.asarray(np.linalg.solve(normal, gradient[..., np.newaxis])[..., 0])


def ramp(values: Array | float, start: float, end: float) -> Array:
    """Return 0 up to ``start``, 1 from ``end``, and a line between: a threshold with no cliff."""
    return np.asarray(np.clip((values - start) / (end - start), 0, 1))
