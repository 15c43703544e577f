"""A template that changes over the image, as the splines from which the core draws each source."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saf_photutils._arrays import Array, resized
from saf_photutils.engine.core.meshes import smoothed
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.rungs import RUNG_STEP
from saf_photutils.filters.templates import SourceShape, finely_sampled, render

# Beyond this many FWHM, a PSF is smooth and faint enough to be interpolated linearly.
_CUBIC_RADIUS = 2.0

# Nodes at which a convolved profile's width agrees to this fraction share one template. Less takes
# more convolutions; more stretches wings that the PSF does not change.
_GROUP_WIDTH = 0.1


@dataclass(frozen=True)
class BandVariation:
    """One band's PSF on a grid of nodes. ``varying.pxd`` gives the shapes."""

    ys: Array
    xs: Array
    #: At each node: the warp matrix's four elements, peak and FWHM over the typical PSF's, and
    #: the index of its spline.
    nodes: Array
    splines: Array
    oversampling: int
    cubic_radius: float


def band_variations(bank: FilterBank, index: int) -> list[BandVariation]:
    """Return each band's template near one rung of the ladder."""
    if bank.shape.warp is not None:
        return _warped_variations(bank, index)
    if bank.shape.source is None:
        return _psf_variations(bank)
    return [_convolved_variation(bank, index, band) for band in range(len(bank.shape.beams))]


def _warped_variations(bank: FilterBank, index: int) -> list[BandVariation]:
    warp, rung = bank.shape.warp, bank.rung(index)
    assert warp is not None
    areas = np.linalg.det(warp.matrices)
    nodes = np.dstack([warp.matrices.reshape(*areas.shape, 4), areas, areas**-0.5, 0 * areas])
    steps, cubic = rung.n_phases - 1, _CUBIC_RADIUS * rung.fwhm * bank.elongation
    splines = _splines(rung.finely_sampled().swapaxes(0, 1))
    return [
        BandVariation(warp.ys, warp.xs, nodes, band[np.newaxis], steps, math.ceil(cubic * steps))
        for band in splines
    ]


def _psf_variations(bank: FilterBank) -> list[BandVariation]:
    shape = bank.shape
    steps, template = shape.n_phases - 1, render(shape, shape.n_phases)
    bands = []
    for band, varying in enumerate(shape.variations):
        beam = shape.beams[band]
        assert beam is not None
        ys = xs = np.zeros(1)
        beams, nodes = [beam], np.array([[[1.0, 0, 0, 1, 1, 1, 0]]])
        if varying is not None:
            ys, xs, typical = varying.ys, varying.xs, varying.typical
            beams = [
                replace(beam, profile=each, scale=float(each.scale)) for each in varying.shapes
            ]
            ratios = varying.peaks / typical.peak, varying.widths / typical.scale
            numbers = np.resize(np.arange(len(beams)), (len(ys), len(xs)))
            nodes = np.dstack([varying.warps.reshape(len(ys), len(xs), 4), *ratios, numbers])
        samples = [finely_sampled(replace(shape, beams=(b,)), steps, shape)[0] for b in beams]
        factor = bank.weights.ravel()[band] / template.height
        splines = _splines(factor * np.array(samples)[:, np.newaxis])
        cubic = math.ceil(_CUBIC_RADIUS * beam.fwhm * steps)
        bands.append(BandVariation(ys, xs, nodes, splines, steps, cubic))
    return bands


def _splines(samples: Array) -> Array:
    """Return the cubic B-splines through (..., y, x) samples, with a border of three zeros."""
    # The inverse of the spline's (1, 4, 1) / 6 is √3·(√3 - 2)^|k|, here to a part in a million.
    taps = 3**0.5 * (3**0.5 - 2) ** np.abs(np.arange(-10, 11))
    return resized(smoothed(samples, taps, 2, repeats_edges=True), samples.shape[-1] // 2 + 3, 2)


def _convolved_variation(bank: FilterBank, index: int, band: int) -> BandVariation:
    """Return a profile under one band's PSF, convolved once for each group of like nodes."""
    rung = bank.rung(index)
    shape = bank.shape.at_scale(rung.scale)
    ys = xs = np.zeros(1)
    beams, nodes = [beam := shape.beams[band]], np.array([[[1.0, 0, 0, 1, 1, 1, 0]]])
    if beam is not None and (psf := shape.varying_beams[band]) is not None:
        ys, xs, (places, nodes) = psf.ys, psf.xs, _grouped(psf, shape.leading.fwhm)
        beams = [beam.at(place) for place in places]
    offsets = (-1, 0, 1) if bank.has_ladder else (0,)
    ladder = [shape.at_scale(rung.scale * math.exp(offset * RUNG_STEP)) for offset in offsets]
    factors = [bank.weights.ravel()[band] / render(each, rung.n_phases).height for each in ladder]
    powers = np.linalg.inv(np.vander(offsets, increasing=True)) * factors
    # A cubic spline needs only about six samples across the FWHM.
    steps, splines = min(math.ceil(6 / (rung.fwhm * nodes[..., 5].min())), 4), []
    for own in beams:
        local = [replace(each, beams=(own,)) for each in ladder]
        like = ladder[-1] if ladder[-1].has_slow_wings else local[-1]
        terms = np.tensordot(powers, [finely_sampled(each, steps, like)[0] for each in local], 1)
        splines.append(_splines(terms))
    radius = max(each.shape[-1] for each in splines) // 2
    padded = np.array([resized(each, radius, 2) for each in splines])
    return BandVariation(ys, xs, nodes, padded, steps, math.ceil(_CUBIC_RADIUS * rung.fwhm * steps))


def _grouped(psf: Any, fwhm: float) -> tuple[Array, Array]:
    """Return a place for each group of nodes at which a source of this FWHM looks alike.

    The second value is `BandVariation.nodes`. Each stretches its group's template to its own
    half-maximum ellipse, which keeps the flux.
    """
    warps = psf.warps.reshape(-1, 2, 2)
    owners = np.arange(len(warps)) % len(psf.shapes)
    axes = np.array([each.scale for each in psf.shapes])[owners, None, None] * np.linalg.inv(warps)
    roots = np.linalg.cholesky(axes @ axes.swapaxes(1, 2) + fwhm**2 * np.eye(2))
    shapes = [np.log(roots[:, 0, 0]), np.log(roots[:, 1, 1]), roots[:, 1, 0] / roots[:, 1, 1]]
    # Under a much wider source, PSFs of one width need not be told apart.
    keys = np.array([*np.divide(shapes, _GROUP_WIDTH), owners * (fwhm < 3 * psf.scale)]).T
    centres, groups = np.unique(np.rint(keys), axis=0, return_inverse=True)
    chosen = [np.abs(keys - centre).max(axis=1).argmin() for centre in centres]
    stretches = roots[chosen][groups.ravel()] @ np.linalg.inv(roots)
    widths = np.sqrt(np.linalg.det(roots) / (fwhm**2 + psf.scale**2))
    nodes = np.column_stack([stretches.reshape(-1, 4), np.ones(len(warps)), widths, groups.ravel()])
    rows, columns = np.divmod(chosen, len(psf.xs))
    return np.column_stack([psf.ys[rows], psf.xs[columns]]), nodes.reshape(len(psf.ys), -1, 7)


def relative_areas(shape: SourceShape, positions: Array) -> Array:
    """Return a source's area in pixels under the projection at each position, over the typical."""
    if shape.warp is None:
        return np.ones(len(positions))
    return np.asarray(1 / np.linalg.det(shape.warp.at(positions)))


def relative_peaks(shape: SourceShape, positions: Array) -> Array:
    """Return the first band's peak at positions in the image, over the typical one.

    The sources compared have equal amplitudes, which for point sources are fluxes.
    """
    if shape.source is None and shape.warp is not None:
        return 1 / relative_areas(shape, positions)
    varying = shape.variations[0] if shape.variations else None
    if varying is None:
        return np.ones(len(positions))
    return np.asarray(varying.between(varying.peaks, positions) / varying.typical.peak)


def psf_widths(shape: SourceShape, positions: Array) -> Array:
    """Return a point's FWHM in the first band at some positions, as a circle of the same area."""
    psf = shape.leading
    width = psf.scale * psf.profile.relative_fwhm / np.sqrt(abs(np.linalg.det(psf.stretch)))
    if varying := shape.variations and shape.variations[0]:
        return np.asarray(varying.between(varying.widths, positions) * width / psf.scale)
    return np.asarray(width * np.sqrt(relative_areas(shape, positions)))
