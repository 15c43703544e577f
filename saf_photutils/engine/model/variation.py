"""A template that changes over the image, as the splines from which the core draws each source."""

import math
from dataclasses import dataclass, replace

import numpy as np

from saf_photutils._arrays import Array, resized
from saf_photutils.engine.core.meshes import smoothed
from saf_photutils.filters.bank import FilterBank
from saf_photutils.filters.templates import SourceShape, finely_sampled, render

# Beyond this many FWHM, a PSF is smooth and faint enough to be interpolated linearly.
_CUBIC_RADIUS = 2.0


@dataclass(frozen=True)
class BandVariation:
    """One band's PSF on a grid of nodes. ``varying.pxd`` gives the shapes."""

    ys: Array
    xs: Array
    #: At each node: the warp matrix's four elements, then peak and FWHM over the typical PSF's.
    nodes: Array
    splines: Array
    oversampling: int
    cubic_radius: float


def band_variations(bank: FilterBank, index: int) -> list[BandVariation]:
    """Return each band's template near one rung of the ladder."""
    return _psf_variations(bank) if bank.shape.warp is None else _warped_variations(bank, index)


def _warped_variations(bank: FilterBank, index: int) -> list[BandVariation]:
    warp, rung = bank.shape.warp, bank.rung(index)
    assert warp is not None
    areas = np.linalg.det(warp.matrices)
    nodes = np.dstack([warp.matrices.reshape(*areas.shape, 4), areas, areas**-0.5])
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
        beams, nodes = [beam], np.array([[[1.0, 0, 0, 1, 1, 1]]])
        if varying is not None:
            ys, xs, typical = varying.ys, varying.xs, varying.typical
            beams = [
                replace(beam, profile=each, scale=float(each.scale)) for each in varying.shapes
            ]
            ratios = varying.peaks / typical.peak, varying.widths / typical.scale
            nodes = np.dstack([varying.warps.reshape(len(ys), len(xs), 4), *ratios])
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
