"""The spectrum of an image, without a search."""

from typing import Any

from saf_photutils.engine import Scheduler, estimate
from saf_photutils.finders.inputs.observation import read_inputs
from saf_photutils.finders.settings.validators import one_of
from saf_photutils.spectra import MeasuredSpectrum


def estimate_spectrum(
    data: Any, mask: Any = None, *, ndim: int = 2, background: Any = None, error: Any = None
) -> MeasuredSpectrum:
    """Estimate the power spectrum of an image's background.

    Overlapping tapered windows are averaged, leaving out those that sources or gaps spoil. No
    source is subtracted, so a crowded field reads high; ``finder.analyze(data).spectrum`` is
    free of them. With too few usable pixels, the result is white.

    Parameters
    ----------
    data, mask, background, error
        As for a finder's call. With ``error``, the spectrum is that at the median error.
    ndim : {1, 2, 3}, optional
        The number of axes.

    Returns
    -------
    MeasuredSpectrum
        The power in the square of the data's unit: white noise of variance 1 has a power of 1.

    Examples
    --------
    >>> from saf_photutils import PowerLawSpectrum, datasets, estimate_spectrum
    >>> image = datasets.make_noise((512, 512), PowerLawSpectrum(2, amplitude=5), seed=0)
    >>> fit = estimate_spectrum(image).fit_power_law()
    >>> round(fit.gamma), round(fit.amplitude)
    (2, 5)
    """
    ndim = one_of(1, 2, 3)(ndim, "ndim")
    observation = read_inputs(data, mask, error=error, background=background, ndim=ndim)
    spectrum = estimate(observation.frame, Scheduler())
    if spectrum is None:
        raise ValueError("data has no usable pixel: all are masked, not finite or of zero weight")
    return spectrum
