"""The template and the fitting kernels at one *rung* of the *ladder*, a grid in ln(scale)."""

import math
from functools import cached_property

import numpy as np

from saf_photutils._arrays import Array, resized, serial_product
from saf_photutils.filters import polynomials
from saf_photutils.filters.kernels import Kernel, radial_envelope
from saf_photutils.filters.solver import Solver, mix_bands
from saf_photutils.filters.templates import SourceShape, render

# The step in ln(scale) between rungs. Wider steps interpolate templates to worse than 0.1%;
# narrower ones design more kernels.
RUNG_STEP = 0.2


class RungStamps:
    """A template as a polynomial in sub-pixel offset and scale, which no spectrum changes.

    ``scales`` holds the rung's own or, on a ladder, that between its neighbours'. The scale is then
    fitted in steps of `RUNG_STEP`. ``weights`` has each band's factor on a template.
    """

    def __init__(self, shape: SourceShape, scales: list[float], weights: Array) -> None:
        ndim = shape.ndim
        self.ndim, self.scale = ndim, scales[len(scales) // 2]
        on_ladder, n_phases = len(scales) > 1, shape.at_scale(self.scale).n_phases
        templates = [render(shape.at_scale(scale), n_phases) for scale in scales]
        self.stamp_radius = max(template.radius for template in templates)
        samples = np.stack([resized(t.phases, self.stamp_radius, ndim) for t in templates])
        samples *= weights.astype(np.float32)
        self.stamp_shape, self.n_phases = samples.shape[2:], n_phases
        if on_ladder:
            matrix = polynomials.to_coefficients((3,), (1.0,)).astype(np.float32)
            samples = serial_product(matrix, samples.reshape(3, -1)).reshape(samples.shape)
        #: The stamps, as (power of the scale, sub-pixel offset, band, ...).
        self._powers = samples
        #: The centred template and, on a ladder, its derivative by scale.
        self.templates = samples[:2, samples.shape[1] // 2].copy()
        middle = templates[len(templates) // 2]
        #: The first band's greatest template value at or beyond each integer radius.
        self.light = radial_envelope(middle.centred[0], middle)
        logs = np.log([template.height for template in templates])
        #: The coefficients of ln(height / amplitude), as a quadratic in steps from this rung.
        self.log_height = polynomials.to_coefficients((3,), (1.0,)) @ np.resize(logs, 3)

    def coefficients(self) -> Array:
        """Return the (term, band, ...) coefficients of the `polynomials.monomials`."""
        n_powers, n_offsets = self._powers.shape[:2]
        matrix = polynomials.to_coefficients((self.n_phases,) * self.ndim, (0.5,) * self.ndim)
        samples = self._powers.swapaxes(0, 1).reshape(n_offsets, -1)
        terms = serial_product(matrix.astype(np.float32), samples)
        return terms.reshape(n_offsets * n_powers, *self.stamp_shape)

    def finely_sampled(self) -> Array:
        """Return a 2-D template on the fine sub-pixel grid, as (power of scale, band, y, x)."""
        steps, side = self.n_phases - 1, self.stamp_shape[-1] * (self.n_phases - 1)
        phases = self._powers.reshape(-1, steps + 1, steps + 1, *self.stamp_shape)
        fine = np.empty((len(phases), self.stamp_shape[0], side, side), np.float32)
        # A source offset by +d samples the template at -d.
        for y, x in np.ndindex(steps, steps):
            fine[..., y::steps, x::steps] = phases[:, steps - y, steps - x]
        return fine[..., 1:, 1:]

    def response(self, kernel: Kernel) -> Array:
        """Return a kernel's response to the centred template, as a quadratic in steps of scale.

        The three coefficients start with the constant.
        """
        radius = min(kernel.radius, self.stamp_radius)
        count, middle = len(self._powers), self._powers.shape[1] // 2
        stamps = resized(self._powers[:, middle], radius, self.ndim)
        products = stamps * resized(kernel.values, radius, self.ndim)
        return np.pad(products.reshape(count, -1).sum(axis=1, dtype=float), (0, 3 - count))


class Rung(RungStamps):
    """A rung's stamps and its matched kernel.

    ``radius`` and ``kept_snr`` set the size of the kernels for `trade`, as in
    `Solver.least_variance`.
    """

    def __init__(
        self, stamps: RungStamps, matched: Kernel, solver: Solver, radius: int, kept_snr: float
    ) -> None:
        vars(self).update(vars(stamps))
        self.matched, self.fwhm = matched, matched.fwhm
        self._solver, self._radius, self._kept_snr = solver, radius, kept_snr

    @cached_property
    def trade(self) -> tuple[float, float]:
        """The degeneracy between scale and amplitude, per step of scale on a ladder.

        The first value is the angle in radians through which the whitened template turns. The
        second is the change in ln(amplitude) that best compensates for the step.
        """
        solver = self._solver
        # The second kernel has the response 0 to the template, and 1 to its derivative by scale.
        kernels = solver.least_variance(self.templates, [[1], [0, 1]], self._radius, self._kept_snr)
        transforms = solver.transform(kernels)
        (own, shared), (_, stretch) = solver.products(
            transforms, mix_bands(solver.power, transforms)
        )
        slope = shared / stretch - self.response(self.matched)[1] - self.log_height[1]
        return math.sqrt(own / stretch), float(slope)
