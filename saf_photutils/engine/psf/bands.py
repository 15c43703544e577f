"""Measure the PSF of every band, with no first guess or as a refinement of a given Gaussian."""

import math
from dataclasses import replace

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.model.plan import Request
from saf_photutils.engine.psf import limits
from saf_photutils.engine.psf.learn import Learnt, learn
from saf_photutils.engine.psf.sample import take_sample
from saf_photutils.filters.templates import Component, render
from saf_photutils.psf import MeasuredPSF
from saf_photutils.psf.measured import samples_of

PSFs = tuple[MeasuredPSF, ...]


def measure_psfs(
    frame: Frame,
    signs: tuple[int, ...],
    sed: Array,
    scheduler: Scheduler,
    fwhm: float | None = None,
) -> PSFs:
    """Return each band's PSF, or an empty tuple if no band has a star.

    A band with no star takes the PSF of the nearest band that has one. If ``fwhm`` is given, only
    peaks within ``limits.REFINING_FACTOR`` of that width can be stars.
    """
    factor = limits.REFINING_FACTOR
    widths = (0.0, math.inf) if fwhm is None else (fwhm / factor, fwhm * factor)
    found = {
        band: learnt.psf
        for band, sign in enumerate(np.sign(sed))
        if (learnt := _learn_band(frame, band, signs, sign, scheduler, widths, insists=True))
    }
    nearest = (min(found, key=lambda other: abs(other - band)) for band in range(len(sed)))
    return tuple(found[band] for band in nearest) if found else ()


def refine_psfs(frame: Frame, request: Request, scheduler: Scheduler) -> PSFs:
    """Return each band's measured PSF if it should replace the request's Gaussian, or else ().

    In every band, several stars must share a PSF whose FWHM is within ``limits.REFINING_FACTOR`` of
    the Gaussian's. In at least one band, it must differ significantly from the Gaussian.
    """
    shape, psfs, is_rejected = request.shape, [], False
    if shape.warp is not None:
        # No polynomial over the field describes a wide projection.
        stretches = np.linalg.svd(shape.warp.matrices[shape.warp.is_on_sky], compute_uv=False)
        if stretches.size and stretches.max() > 1.5 * stretches.min():
            return ()
    template = render(shape, shape.n_phases)
    stated = shape.leading.scale / math.sqrt(abs(np.linalg.det(shape.leading.stretch)))
    for band, sign in enumerate(np.sign(request.sed)):
        learnt = _learn_band(frame, band, request.signs, sign, scheduler, (0, math.inf))
        if learnt is None or not learnt.is_shared:
            return ()
        # The 3% margin lets a FWHM that is wrong by exactly that factor pass despite the noise.
        if abs(math.log(learnt.psf.fwhm / stated)) > math.log(limits.REFINING_FACTOR) + 0.03:
            return ()
        psfs.append(learnt.psf)
        is_rejected |= learnt.rejects(template.centred[0])
    return tuple(psfs) if is_rejected else ()


def with_psfs(request: Request, psfs: PSFs) -> Request:
    """Return the request for point sources with these PSFs, which include the pixel response."""
    profiles = [samples_of(psf).profile for psf in psfs]
    beams = tuple(Component(each, float(each.scale), ((1.0, 0.0), (0.0, 1.0))) for each in profiles)
    shape = replace(request.shape, source=None, beams=beams, integrates=False, warp=None)
    return replace(request, shape=shape, scales=(beams[0].scale,), span=(beams[0].scale,) * 2)


def _learn_band(
    frame: Frame,
    band: int,
    signs: tuple[int, ...],
    sed_sign: float,
    scheduler: Scheduler,
    widths: tuple[float, float],
    *,
    insists: bool = False,
) -> Learnt | None:
    signs = tuple(-sign if sed_sign < 0 else sign for sign in signs)
    sample = take_sample(Frame((frame.bands[band],)), signs, scheduler, widths, insists=insists)
    return None if sample is None else learn(sample, frame.shape)
