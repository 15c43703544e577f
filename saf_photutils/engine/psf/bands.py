"""Measure the PSF of every band, with no first guess or in place of a stated Gaussian."""

import math
from dataclasses import replace

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.model.plan import Request
from saf_photutils.engine.psf.learn import LEAST_STARS, Learnt, learn
from saf_photutils.engine.psf.model import as_measured
from saf_photutils.engine.psf.peaks import FAIR_SNR
from saf_photutils.engine.psf.sample import BATCH_PIXELS, Sample, take_sample
from saf_photutils.filters.templates import Component, render
from saf_photutils.psf import MeasuredPSF
from saf_photutils.psf.measured import samples_of

PSFs = tuple[MeasuredPSF, ...]

#: A stated FWHM within this factor of the stars' is a rough guess at it, and one beyond is either
#: wrong or meant for other sources. The 3% lets a factor of exactly two pass despite the noise.
ROUGH_FACTOR = 2 * 1.03

# A Gaussian is kept if it misses less than this share of a star's light, in the Euclidean norm.
# Less replaces it for no gain; more leaves residuals around bright stars.
_NEGLIGIBLE_MISMATCH = 0.005

# A source of the stated width counts from this S/N, since stars raise the noise at a wider scale.
# Higher replaces the shape of blobs among stars; lower keeps a wrong width for a few galaxies.
_STATED_SNR = 6.0


def measure_psfs(
    frame: Frame,
    signs: tuple[int, ...],
    sed: Array,
    scheduler: Scheduler,
    fwhm: float | None = None,
    *,
    is_counts: bool = False,
) -> PSFs:
    """Return each band's PSF, or an empty tuple if no band has a star.

    A band with no star takes the PSF of the nearest band that has one. If ``fwhm`` is given, only
    peaks within `ROUGH_FACTOR` of that width can be stars.
    """
    found = {}
    for band, (own, own_signs) in enumerate(_bands(frame, signs, sed)):
        if sample := take_sample(own, own_signs, scheduler, is_counts=is_counts):
            sample = sample if fwhm is None else _near(sample, fwhm, ROUGH_FACTOR)
            if len(sample.candidates):
                *_, learnt = learn(sample, frame.shape)
                found[band] = _measured(learnt)
    nearest = (min(found, key=lambda other: abs(other - band)) for band in range(len(sed)))
    return tuple(found[band] for band in nearest) if found else ()


def refine_psfs(frame: Frame, request: Request, scheduler: Scheduler) -> PSFs:
    """Return each band's measured PSF if it should replace the request's Gaussian, or else ().

    In every band several stars must share a PSF, and in one it must differ significantly from the
    Gaussian. A Gaussian that is far from it stays if several strong sources have its width.
    """
    shape = request.shape
    if shape.warp is not None:
        # No polynomial over the field describes a wide projection.
        stretches = np.linalg.svd(shape.warp.matrices[shape.warp.is_on_sky], compute_uv=False)
        if stretches.size and stretches.max() > math.sqrt(ROUGH_FACTOR) * stretches.min():
            return ()
    template = render(shape, shape.n_phases).centred[0]
    stated = shape.leading.scale / math.sqrt(abs(np.linalg.det(shape.leading.stretch)))
    bands = _bands(frame, request.signs, request.sed)
    if all(_is_confirmed(*band, scheduler, template) for band in bands):
        return ()
    found = []
    for own, signs in bands:
        sample = take_sample(own, signs, scheduler, is_counts=False, n_batches=4)
        if sample is None or _count_strong(sample) < LEAST_STARS:
            return ()
        for learnt in learn(sample, frame.shape):
            if len(bands) == 1 and _confirms(learnt, template):
                return ()
        if not learnt.is_shared:
            return ()
        snr = _near(sample, stated, math.sqrt(ROUGH_FACTOR)).candidates["snr"]
        found.append((learnt, np.count_nonzero(snr > _STATED_SNR)))
    if not any(_rejects(learnt, template) for learnt, _ in found):
        return ()
    psfs = tuple(_measured(learnt) for learnt, _ in found)
    for psf, (_, n_stated) in zip(psfs, found, strict=True):
        if n_stated >= LEAST_STARS and abs(math.log(psf.fwhm / stated)) > math.log(ROUGH_FACTOR):
            return ()
    return psfs


def with_psfs(request: Request, psfs: PSFs) -> Request:
    """Return the request for point sources with these PSFs, which include the pixel response."""
    profiles = [samples_of(psf).profile for psf in psfs]
    beams = tuple(Component(each, float(each.scale), ((1.0, 0.0), (0.0, 1.0))) for each in profiles)
    shape = replace(request.shape, source=None, beams=beams, integrates=False, warp=None)
    return replace(request, shape=shape, scales=(beams[0].scale,), span=(beams[0].scale,) * 2)


def _bands(frame: Frame, signs: tuple[int, ...], sed: Array) -> list[tuple[Frame, tuple[int, ...]]]:
    """Return each band as a frame, with the signs that the sources have in it."""
    return [
        (Frame((band,)), tuple(-sign if amplitude < 0 else sign for sign in signs))
        for band, amplitude in zip(frame.bands, sed, strict=True)
    ]


def _measured(learnt: Learnt) -> MeasuredPSF:
    return as_measured(learnt.model, learnt.field.at, learnt.field.image_shape, learnt.n_stars)


def _near(sample: Sample, fwhm: float, factor: float) -> Sample:
    return sample.take(np.abs(sample.candidates["shape"][:, 0] - math.log(fwhm)) < math.log(factor))


def _count_strong(sample: Sample) -> int:
    return int(np.count_nonzero(sample.candidates["snr"] > FAIR_SNR))


def _rejects(learnt: Learnt, template: Array) -> bool:
    """Return whether the PSF varies over the image, or fits the stars better than ``template``.

    Its n parameters would gain a Δχ² of n ± √(2n) from noise, and must pass that by 5σ. A knot
    counts as half of one, because of its prior.
    """
    mismatch, n = learnt.mismatch(template), 6 + np.count_nonzero(learnt.model.knots) / 2
    is_significant = mismatch * learnt.information > n + 5 * math.sqrt(2 * n)
    varies = np.ptp(learnt.field.bounds, axis=0).max() > 4 * _NEGLIGIBLE_MISMATCH
    return bool(varies or (is_significant and mismatch > _NEGLIGIBLE_MISMATCH**2))


def _confirms(learnt: Learnt, template: Array) -> bool:
    """Return whether the stars match ``template``, and would have shown ten times the tolerance."""
    is_telling = math.sqrt(learnt.information) * 10 * _NEGLIGIBLE_MISMATCH > 5
    return learnt.is_shared and is_telling and not _rejects(learnt, template)


def _is_confirmed(band: Frame, signs: tuple[int, ...], tasks: Scheduler, template: Array) -> bool:
    """Return whether a small part of a large image already shows ``template`` to be right."""
    batch = BATCH_PIXELS // 5
    if math.prod(band.shape) <= 2 * batch:
        return False
    sample = take_sample(band, signs, tasks, is_counts=False, batch=batch, n_batches=1)
    return sample is not None and _confirms(next(learn(sample, band.shape)), template)
