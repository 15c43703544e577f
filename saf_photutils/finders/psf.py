"""The PSF of an image, without a search."""

from typing import Any

import numpy as np

from saf_photutils.engine import Scheduler, measure_psfs
from saf_photutils.finders.arguments import describe
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.finders.inputs.observation import read_inputs, with_defects
from saf_photutils.finders.settings.validators import length
from saf_photutils.psf import MeasuredPSF


def estimate_psf(
    data: Any, mask: Any = None, *, fwhm: Any = None, error: Any = None, background: Any = None
) -> MeasuredPSF:
    """Learn an image's point-spread function from its stars.

    It is the PSF that a finder with no settings would learn: see :doc:`/psf`. With few or faint
    stars it is a Moffat profile.

    Parameters
    ----------
    data, mask
        As for a finder's call, with two axes.
    fwhm : float or `~astropy.units.Quantity`, optional
        A rough width, in pixels or as an angle. Only peaks within a factor of two of it can then
        be stars, which helps where defects or galaxies outnumber them.
    error, background : optional
        As for a finder's call.

    Returns
    -------
    MeasuredPSF
        The PSF.

    Raises
    ------
    ValueError
        If the image has no star.

    Examples
    --------
    >>> from saf_photutils import BetaProfile, PowerLawSpectrum, datasets, estimate_psf
    >>> stars = BetaProfile(3.0, beta=2.0)
    >>> image, _ = datasets.make_field(
    ...     (256, 256), stars, PowerLawSpectrum(0, amplitude=1), 20, amplitudes=500, seed=1
    ... )
    >>> round(estimate_psf(image).fwhm, 1), round(stars.scale * stars.relative_fwhm, 1)
    (3.4, 3.4)
    """
    observation = read_inputs(data, mask, error=error, background=background)
    frame, width = with_defects(observation.frame, rejects=True, is_from_detector=True), None
    if fwhm is not None:
        width = Geometry(observation.wcs, frame.shape).to_pixels(length(fwhm, "fwhm"), "fwhm")
    psfs = measure_psfs(frame, (1,), np.ones(1), Scheduler(), width)
    if not psfs:
        near = "" if fwhm is None else f" within a factor of two of fwhm={describe(fwhm)}"
        raise ValueError(f"data has no star: there is no significant peak{near}")
    return psfs[0]
