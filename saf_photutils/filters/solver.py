"""The one solver: the kernel of least variance with stated responses to some templates.

Everything has a leading band axis, and works in any dimension. A kernel is applied by
correlation, so its response to a template is the sum of their product.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from scipy import fft, optimize

from saf_photutils._arrays import (
    Array,
    central_stamp,
    last_axes,
    magnitude,
    resized,
    serial_product,
    stamp_transform,
    trailing,
    transformed,
    wavevectors,
)
from saf_photutils.filters.deprojection import Contaminants, along_colours, as_noise
from saf_photutils.filters.templates import Template, fade
from saf_photutils.filters.wavelets import WAVELETS
from saf_photutils.spectra import MeasuredSpectrum, Spectrum

# The floor under the spectrum P, as a fraction of the power at the template's wavenumber, 1 / σ.
# With none, 1/P amplifies the junk in smoothed maps; a higher one throws away real information.
POWER_FLOOR = 1e-3

# A second floor has the shape of the template's power, and this height. An interferometer's noise
# is 0 on the waves that it did not sample, and there a source's light is only a guess. Lower trusts
# those waves; above 1, white noise would no longer get its optimal filter.
UNSAMPLED_FLOOR = 0.7

# The fraction by which the diagonal of the cross spectra is raised. With none, bands that are near
# copies get huge opposite weights; more spoils the cancellation of bright foregrounds.
RIDGE = 1e-4

# A kernel's radius is the first of these fractions of the greatest radius that keeps `KEPT_SNR` of
# the ideal S/N. Small kernels are fast and suffer less from gaps and neighbours; too small ones
# lose depth.
RADIUS_STEPS = (0.5, 0.72, 1.0)
KEPT_SNR = 0.993

# A kernel is tapered to 0 over this outer fraction of its radius. A sharp cut leaks red noise in.
TAPER = 0.35

# The design grid reaches this many kernel radii from its centre. With less, a kernel's far sides
# wrap around to meet, and get the wrong covariance; more only takes time and memory.
_GRID_REACH = 1.55

# A wavelet is cut at this many of its widths, where all of `WAVELETS` have fallen below 1e-5.
WAVELET_RADIUS = 7.0


class Background:
    """A spectrum as filters use it: in the engine's units, with a floor and a stable inverse.

    ``units`` holds each band's data value that is 1 in the engine, and ``fwhm`` is that of the
    narrowest template.
    """

    def __init__(self, spectrum: Spectrum, units: Array, fwhm: float, ndim: int) -> None:
        self._spectrum, self._units, self.ndim = spectrum, units, ndim
        self.n_bands = len(units)
        self._wavenumber = min(2.355 / fwhm, math.pi)
        self._floor = POWER_FLOOR * self.band_power(self._wavenumber)

    def band_power(self, q: float) -> Array:
        """Return each band's power at a wavenumber, averaged over directions."""
        power = np.atleast_2d(self._spectrum(q))
        return np.asarray(np.diag(power) / self._units**2)

    def mixed_power(self, q: Array, weights: Array) -> Array:
        """Return the power of a weighted sum of the bands, averaged over directions."""
        power, weights = np.asarray(self._spectrum(q)), weights / self._units
        if power.ndim == 1:
            return np.asarray(power * (weights @ weights))
        return np.asarray(np.einsum("a,abq,b->q", weights, power, weights))

    def power(self, shape: tuple[int, ...]) -> Array:
        """Return the cross spectra on the grid of a real transform, as (band, band, ...)."""
        return self.power_at(wavevectors(shape))

    def power_at(self, vectors: tuple[Array, ...]) -> Array:
        """Return the cross spectra on an open grid of wavevectors, whose axes each start at 0."""
        with np.errstate(invalid="ignore"):
            power = self._spectrum.on_grid(vectors)
        if len(power) != self.n_bands:
            power = self._on_diagonal(np.ones(self.n_bands)) * np.nan_to_num(power)
        # A power law is infinite or zero at the origin, where every kernel is zero anyway.
        origin = trailing([0] * self.ndim)
        power = np.array(power)
        power[origin] = power[trailing([0] * (self.ndim - 1) + [1])]
        ridge = 1 + RIDGE * np.eye(self.n_bands) * (self.n_bands > 1)
        power = power * self._spread(ridge / np.outer(self._units, self._units))
        if isinstance(self._spectrum, MeasuredSpectrum):
            template = np.exp(-np.square(magnitude(vectors) / self._wavenumber))
            least = self._spread(self._floor * (UNSAMPLED_FLOOR / POWER_FLOOR)) * template
            bands = np.arange(self.n_bands)
            power[bands, bands] = np.maximum(power[bands, bands], least)
        return np.asarray(power)

    def floored(self, power: Array, extra: Array | float = 0.0) -> Array:
        """Return ``power`` with each diagonal term P replaced by hypot(P, floor) + ``extra``."""
        bands, matrices = np.arange(self.n_bands), power.copy()
        matrices[bands, bands] = np.hypot(power[bands, bands], self._spread(self._floor)) + extra
        return matrices

    def inverse(self, power: Array, extra: Array | float = 0.0) -> Array:
        """Return the inverse of the `floored` power."""
        matrices = self.floored(power, extra)
        # Gauss-Jordan elimination on all modes at once. Positive definite matrices need no pivots.
        for band in range(self.n_bands):
            pivot = 1 / matrices[band, band]
            matrices[band, band] = 1
            matrices[band] *= pivot
            for other in np.delete(np.arange(self.n_bands), band):
                factor = matrices[other, band].copy()
                matrices[other, band] = 0
                matrices[other] -= factor * matrices[band]
        return matrices

    def _spread(self, values: Array) -> Array:
        return values[(..., *[np.newaxis] * self.ndim)]

    def _on_diagonal(self, values: Array) -> Array:
        return self._spread(np.diag(values))


def mix_bands(matrices: Array, transforms: Array) -> Array:
    """Return (band, band, ...) matrices times (n, band, ...) transforms."""
    if len(matrices) == 1:
        return np.asarray(matrices[0] * transforms)
    if np.iscomplexobj(matrices) or not np.iscomplexobj(transforms):
        return np.asarray(np.einsum("ab...,nb...->na...", matrices, transforms))
    # Two real products are several times faster than a complex one.
    mixed = np.empty_like(transforms)
    mixed.real, mixed.imag = (
        mix_bands(matrices, x.copy()) for x in (transforms.real, transforms.imag)
    )
    return mixed


class Solver:
    """Designs kernels of up to one radius, on a periodic grid that leaves room around them.

    The kernels do not respond to the SEDs of any ``contaminants``. The ideal kernel nulls those
    SEDs at every wavevector, and so for a source of any position and shape. Truncation spoils that,
    so the null is imposed again for a point source and for the template's shape.
    """

    def __init__(
        self, background: Background, radius: int, contaminants: Contaminants | None = None
    ) -> None:
        self.ndim, self._contaminants = background.ndim, contaminants
        self.shape = (
            2 * fft.next_fast_len(math.ceil(_GRID_REACH * radius), real=True),
        ) * self.ndim
        self._background = background
        self.power = background.power(self.shape)
        # Parseval weights: each mode of a real FFT counts twice, except 0 and Nyquist.
        self._weights = np.full(self.power.shape[-1], 2 / math.prod(self.shape))
        self._weights[[0, -1]] /= 2
        self._domes: dict[tuple[int, int, bool], tuple[Array, ...]] = {}

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the cross spectra."""
        return self._background.inverse(self.power)

    @cached_property
    def _nulling_inverse(self) -> Array:
        """P⁻¹ - P⁻¹ F (Fᴴ P⁻¹ F)⁻¹ Fᴴ P⁻¹, where F holds the contaminants through the beams."""
        if self._contaminants is None:
            return self.inverse
        points = self.transform(self._contaminants.points)
        return self.inverse - along_colours(self.inverse, points, mix_bands(self.inverse, points))

    @cached_property
    def _total_power(self) -> Array:
        """The cross spectra, plus those that model the contaminants as noise."""
        if self._contaminants is None:
            return self.power
        return self.power + as_noise(self.inverse, self.transform(self._contaminants.points))

    def transform(self, stamps: Array) -> Array:
        """Return the transform of (n, band, ...) stamps on the design grid."""
        radius = min(stamps.shape[-1] // 2, self.shape[0] // 2 - 1)
        return stamp_transform(resized(stamps, radius, self.ndim).astype(float), self.shape)

    def products(self, left: Array, right: Array) -> Array:
        """Return the matrix of dot products between two sets of stamps, from their transforms."""
        weighted = (left * self._weights).reshape(len(left), -1).view(float)
        return np.asarray(
            np.einsum("ai,bi->ab", weighted, right.reshape(len(right), -1).view(float))
        )

    def least_variance(
        self,
        templates: Array,
        responses: list[list[float]],
        greatest: int,
        kept_snr: float = KEPT_SNR,
        *,
        are_points: bool = False,
    ) -> Array:
        """Return the (kernel, band, ...) kernels of least variance with the given responses.

        ``templates`` is (template, band, ...). Each list in ``responses`` gives one kernel's
        responses to the first few templates. No kernel responds to a sky level or a slope. All
        share the radius, up to ``greatest``, at which the first keeps ``kept_snr`` of its ideal
        S/N.

        Contaminants are nulled as point sources if ``are_points``. Otherwise the first template
        must have the sought SED, and they are nulled with its shape too.
        """
        transforms = self.transform(templates)
        whitened = mix_bands(self._nulling_inverse, transforms)
        first = np.array(responses[0], float)
        gram = self.products(whitened, transforms)[: len(first), : len(first)]
        weights = np.linalg.lstsq(gram, first, rcond=1e-12)[0]
        best = np.einsum("t,t...->...", weights, whitened[: len(first)])[np.newaxis]
        allowed = self.products(best, mix_bands(self.power, best))[0, 0] / kept_snr**2
        if self._contaminants is not None:
            nulls = self._contaminants.like(templates[0], are_points=are_points)
            whitened = np.concatenate([mix_bands(self.inverse, self.transform(nulls)), whitened])
            templates = np.concatenate([nulls, templates])
            responses = [[0.0] * len(nulls) + wanted for wanted in responses]
        ideal = central_stamp(whitened, self.shape, greatest)
        for step in RADIUS_STEPS:
            radius = math.ceil(step * greatest)
            kernels, variances = self._truncated(ideal, templates, responses, radius, n_sky=3)
            if variances[0] <= allowed:
                break
        return kernels

    def wavelet(self, name: str, templates: Array, template: Template, greatest: int) -> Array:
        """Return the wavelet kernel whose response peaks at the scale of ``templates[0]``.

        ``templates[1]`` is the derivative by scale of ``templates[0]``, and the radius is at most
        ``greatest``. Without a derivative, it is a little narrower than the template.
        """
        rounding = template.rounding
        q = magnitude(transformed(np.linalg.inv(rounding).T, wavevectors(self.shape)))
        width = template.fwhm / math.e
        if len(templates) > 1:
            width = self._wavelet_width(name, q, self.transform(templates), template.fwhm)
        longest = width / np.linalg.svd(rounding, compute_uv=False).min()
        radius = min(greatest, math.ceil(WAVELET_RADIUS * longest) + 1)
        ideal = central_stamp(WAVELETS[name](q * width, self.ndim), self.shape, radius)
        return self._truncated(ideal[None, None], templates, [[1.0]], radius, n_sky=1)[0]

    def _wavelet_width(self, name: str, q: Array, transforms: Array, fwhm: float) -> float:
        # The wavelet depends only on |q|, so the search for its width uses 400 bins of |q|.
        bins = np.rint(400 * np.sqrt(q / q.max())).astype(int).ravel()
        counts = np.bincount(bins)
        mean_q = np.bincount(bins, q.ravel()) / np.maximum(counts, 1)
        sums = [np.bincount(bins, (t[0].real * self._weights).ravel()) for t in transforms]

        def response(width: float, template: int) -> float:
            return float(WAVELETS[name](mean_q * width, self.ndim) @ sums[template])

        return _peaking_width(response, fwhm, self.ndim)

    def _truncated(
        self, ideal: Array, templates: Array, responses: list[list[float]], radius: int, n_sky: int
    ) -> tuple[Array, list[float]]:
        """Return kernels cut to ``radius`` that still have the ``responses``, and their variances.

        Each is the combination of least variance of the tapered ``ideal`` kernels and ``n_sky``
        broad domes in each band, with no response to a sky level. For asymmetric templates, odd
        shapes are added to null a slope too.
        """
        ndim, n_bands = self.ndim, len(self.power)
        templates = resized(templates, radius, ndim)
        is_odd = np.abs(templates - np.flip(templates, last_axes(ndim))).max() > 1e-6
        if (key := (radius, n_sky, bool(is_odd))) not in self._domes:
            self._domes[key] = self._broad_basis(*key)
        taper, broad, skies, factors, among = self._domes[key]
        tapered = resized(ideal, radius, ndim) * taper
        gram = self._covariances(among, factors, n_sky, self.transform(tapered))

        # The basis is each broad shape in each band alone, and then the tapered kernels.
        flat = broad.reshape(len(broad), -1)
        blind = np.reshape(skies, (len(skies), -1))
        templates, own = (
            stamps.reshape(len(stamps), n_bands, -1) for stamps in (templates, tapered)
        )
        # Use einsum: on a wide kernel, BLAS would start threads that compete with the tiles'.
        seen = np.block(
            [
                [
                    np.kron(np.einsum("sp,bp->sb", blind, flat), np.eye(n_bands)),
                    np.einsum("sp,kbp->sbk", blind, own).reshape(-1, len(own)),
                ],
                [
                    np.einsum("tbp,sp->tsb", templates, flat).reshape(len(templates), -1),
                    np.einsum("tbp,kbp->tk", templates, own),
                ],
            ]
        )
        n_broad = len(broad) * n_bands
        kernels, variances = [], []
        for wanted in responses:
            n = n_broad + len(wanted)
            targets = np.concatenate([np.zeros(len(blind) * n_bands), wanted])
            weights = _constrained_minimum(gram[:n, :n], seen[: len(targets), :n], targets)
            kernel = np.einsum("sb,s...->b...", weights[:n_broad].reshape(-1, n_bands), broad)
            kernels.append(kernel + np.einsum("k,k...", weights[n_broad:], tapered[: len(wanted)]))
            variances.append(float(weights @ gram[:n, :n] @ weights))
        return np.array(kernels), variances

    def _broad_basis(self, radius: int, n_sky: int, is_odd: bool) -> tuple[Array, ...]:
        """Return the taper, broad shapes and skies of `_truncated`.

        Each broad shape is a product of one factor for each axis. The last two arrays are those
        factors' transforms, as (axis, shape, mode), and the shapes' covariance in each band alone.
        """
        x, ndim = np.arange(-radius, radius + 1) / (radius + 1), self.ndim
        taper, dome = fade((np.abs(x) - 1 + TAPER) / TAPER), 1 - x**2
        slopes = np.where(np.eye(ndim, dtype=bool)[:, : ndim * is_odd, None], x, 1)
        even = np.array([[dome**2, dome, dome**0][:n_sky]] * ndim)
        factors = np.hstack([even, slopes * dome**2])
        skies = np.hstack([np.ones((ndim, 1, len(x))), slopes])
        # An even factor's transform is real, and an odd one's imaginary.
        wrapped = np.roll(resized(factors, self.shape[0] // 2, 1)[..., :-1], self.shape[0] // 2, -1)
        transforms = fft.fft(wrapped)
        modes = transforms.real + transforms.imag
        n_shapes, n_bands = factors.shape[1], len(self.power)
        pairs = (modes[:, :, None] * modes[:, None]).reshape(ndim, n_shapes**2, -1)
        among: Array = self._separable_sums(pairs, self._total_power).reshape(
            n_shapes, n_shapes, -1
        )
        is_even = np.arange(n_shapes) < n_sky
        among[is_even[:, None] != is_even] = 0
        among = among.reshape(n_shapes, n_shapes, n_bands, -1).transpose(0, 2, 1, 3)
        outer = [_outer(each) for each in (np.array([[taper]] * ndim), factors, skies)]
        return *outer, modes, among.reshape(n_shapes * n_bands, -1)

    def _separable_sums(self, factors: Array, planes: Array) -> Array:
        """Return the Parseval sums of real ``planes`` times products of (axis, n, mode) factors."""
        last = factors[-1, :, : len(self._weights)] * self._weights
        sums = serial_product(planes.reshape(-1, len(self._weights)), np.ascontiguousarray(last.T))
        for along in factors[-2::-1]:
            sums = np.einsum("pqn,nq->pn", sums.reshape(-1, *along.shape[::-1]), along)
        return sums.T

    def _covariances(self, among: Array, factors: Array, n_even: int, own: Array) -> Array:
        """Return the noise covariance of the basis kernels of `_truncated`, from their transforms.

        The basis is each broad shape in each band alone, whose covariance is ``among``, and then
        the multiband kernels ``own``.
        """
        n_shapes, n_bands = factors.shape[1], len(self.power)
        coloured = mix_bands(self._total_power, own)
        across = self._separable_sums(factors[:, :n_even], coloured.real)
        if n_shapes > n_even:
            across = np.vstack([across, self._separable_sums(factors[:, n_even:], coloured.imag)])
        across = across.reshape(n_shapes, len(own), n_bands).swapaxes(1, 2).reshape(-1, len(own))
        return np.block([[among, across], [across.T, self.products(own, coloured)]])


def _outer(factors: Array) -> Array:
    """Return the (n, ...) stamps that are products of (axis, n, offset) factors."""
    return np.array([reduce(np.multiply.outer, each) for each in factors.swapaxes(0, 1)])


def _constrained_minimum(gram: Array, constraints: Array, targets: Array) -> Array:
    """Return the c that minimises ``c @ gram @ c`` subject to ``constraints @ c == targets``."""
    # A basis vector may be zero: a template that lights one pixel has no derivative by scale.
    scales = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    # The ridge keeps nearly parallel basis vectors from getting huge opposite weights.
    correlations = gram * np.outer(scales, scales) + 1e-10 * np.eye(len(gram))
    root = np.linalg.inv(np.linalg.cholesky(correlations)).T * scales[:, np.newaxis]
    rows = constraints @ root
    norms = np.linalg.norm(rows, axis=1) + np.finfo(float).tiny
    return np.asarray(root @ np.linalg.lstsq(rows / norms[:, None], targets / norms, 1e-10)[0])


def _peaking_width(response: Callable[[float, int], float], fwhm: float, ndim: int) -> float:
    """Return the wavelet width with no response to a change of scale."""
    widths = fwhm * np.geomspace(0.08, 3, 17)
    slopes = np.array([response(width, 1) for width in widths])
    crossings = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    if crossings.size == 0:
        # A source narrower than a pixel has no such width, so use a Gaussian's σ.
        return max(fwhm / 2.355, 0.5)
    roots = [
        float(optimize.brentq(response, widths[i], widths[i + 1], args=(1,))) for i in crossings
    ]
    return max(roots, key=lambda width: response(width, 0) * width ** (ndim / 2))
