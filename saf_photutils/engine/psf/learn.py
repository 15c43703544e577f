"""Learn one band's PSF: select the stars, fit their common profile, and fit its variation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.psf.field import SHAPE_SCATTER, Field, fit_field, stellar_mode
from saf_photutils.engine.psf.fitting import fit_profile, fit_spline
from saf_photutils.engine.psf.model import Model, rounding_matrices, square_grid
from saf_photutils.engine.psf.peaks import FAIR_SNR
from saf_photutils.engine.psf.sample import N_STARS, Sample
from saf_photutils.engine.psf.stars import N_OWN, SHAPE, ramp

#: The fewest stars that make a shape more than a guess. Two galaxies may well be alike.
LEAST_STARS = 3

# Stars are fitted out to this many FWHM times (S/N)^⅓, where r⁻³ wings sink into the noise. Less
# confuses the wings with the sky; more confuses them with clouds.
_REACH = 1.2

# A PSF dips below zero by at most this share of its peak. Resampled images ring by half as much,
# and the residuals of a subtraction by twice.
_DEEPEST_DIP = 0.06


@dataclass(frozen=True)
class Learnt:
    """A PSF, and the strength of the evidence for it."""

    model: Model
    field: Field
    n_stars: int
    #: Whether several stars share it. Otherwise it is only the best guess.
    is_shared: bool
    #: The stars' Σ (S/N)², in which none counts for more than the others can confirm.
    information: float

    def mismatch(self, template: Array) -> float:
        """Return 1 - c², where c is the normalised overlap with a centred image of a star."""
        shape = self.field.at((np.array([self.field.image_shape]) - 1) / 2)[0]
        u = square_grid(len(template) // 2) @ rounding_matrices(shape) + self.model.centroid()
        own, other = self.model.at(u).ravel(), template.ravel().astype(float)
        return float(1 - (own @ other) ** 2 / (own @ own * (other @ other)))


def learn(sample: Sample, image_shape: tuple[int, ...]) -> Iterator[Learnt]:
    """Yield a first PSF, and then the final one.

    The first selects the stars by their Gaussians. Those depend on the wings and on the sub-pixel
    offset, so the second selects them by their shapes under the first.
    """
    shapes, errors = sample.candidates["shape"], sample.candidates["error"]
    mode = stellar_mode(shapes, errors, sample.weights, has_defects=not sample.blocks.is_counts)
    field = fit_field(sample.positions, shapes, errors, sample.weights, mode, image_shape)
    model, change = _fit(sample, field, Model.for_width(math.exp(mode[0])), is_final=False)
    field = field.shifted(change)
    yield _judged(sample, shapes, field, model)

    misses = np.linalg.norm(shapes + change - field.at(sample.positions), axis=1)
    nearness = ramp(misses / (2 * SHAPE_SCATTER + errors), 3, 2) + 1e-3 * field.chances
    sample = sample.take(_best(sample, nearness * sample.weights, 4 * N_STARS))
    expected = field.at(sample.positions)
    shapes, errors = _own_shapes(sample, expected, model)
    field = fit_field(sample.positions, shapes, errors, sample.weights, expected, image_shape)
    model, change = _fit(sample, field, model, is_final=True)
    yield _judged(sample, shapes, field.shifted(change), model)


def _best(sample: Sample, weights: Array, count: int) -> Array:
    """Return the indices of up to ``count`` bright candidates whose weights are not negligible."""
    rows = np.argsort(-weights * np.sqrt(sample.candidates["snr"]), kind="stable")
    return np.asarray(rows[weights[rows] >= weights.max() / 20][:count])


def _fit(sample: Sample, field: Field, model: Model, *, is_final: bool) -> tuple[Model, Array]:
    """Fit the model to the best stars, and return it with the change common to their shapes."""
    members = (field.chances + 1e-6) * sample.weights
    rows = _best(sample, members, N_STARS)
    sample, weights = sample.take(rows), members[rows] / members.max()
    snr, shapes = sample.candidates["snr"], field.at(sample.positions)
    reaches = np.clip(_REACH * np.cbrt(snr), 3, 15 if is_final else 4)
    stars = sample.stars(shapes, np.maximum(reaches * np.exp(shapes[:, 0]), 5), model)
    model, change = fit_profile(stars, model, weights, snr)
    return fit_spline(stars, model, weights, snr, 2 + is_final), change


def _own_shapes(sample: Sample, start: Array, model: Model) -> tuple[Array, Array]:
    """Fit the model to the candidates' cores, and return their shapes and errors."""
    widths = np.exp(start[:, 0])
    stars = sample.stars(start, np.clip(2 * widths, 4.5, widths + 4), model)
    stars.reweigh(stars.step(model, N_OWN))
    stars.reweigh(stars.step(model, SHAPE.stop))
    stars.reweigh(stars.step(model, SHAPE.stop))
    errors = stars.step(model, SHAPE.stop).shape_errors()
    return stars.parameters[:, SHAPE], np.minimum(errors, 1)


def _judged(sample: Sample, shapes: Array, field: Field, model: Model) -> Learnt:
    """Return the PSF with its evidence, and without its spline if that dips far below zero."""
    values = model.at(square_grid(15) / 5)
    positivity = ramp(-values.min() / values.max(), 2 * _DEEPEST_DIP, _DEEPEST_DIP)
    is_star, is_fair = field.chances > 0.5, sample.candidates["snr"] > FAIR_SNR
    stars = sample.candidates[is_star & is_fair]
    sizes = (shapes - field.at(sample.positions))[is_star & is_fair, 0]
    is_shared = (
        len(stars) >= np.clip(is_fair.sum() / 4, LEAST_STARS, 3 * LEAST_STARS)
        and field.scatter < SHAPE_SCATTER
        and positivity > 0.5
        and _is_linear(sizes, stars["height"])
    )
    model = replace(model, knots=(model.knots * positivity).astype("f4"))
    information = float(np.sum(1 / (stars["snr"] ** -2 + (SHAPE_SCATTER / 5) ** 2)))
    return Learnt(model, field, max(int(is_star.sum()), 1), bool(is_shared), information)


def _is_linear(sizes: Array, heights: Array) -> bool:
    """Return whether bright stars are no wider than faint ones, unlike on a photographic plate."""
    if len(sizes) < 4 * LEAST_STARS:
        return True
    faint, *_, bright = np.array_split(sizes[np.argsort(heights)], 4)
    error = 1.25 * math.sqrt((faint.var() + bright.var()) / len(bright))
    return bool(np.median(bright) - np.median(faint) < 0.7 * SHAPE_SCATTER + 2 * error)
