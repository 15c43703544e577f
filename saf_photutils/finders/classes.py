"""The three finders."""

from saf_photutils.filters.bank import MATCHED, SCALE_ADAPTIVE
from saf_photutils.finders.base import Finder
from saf_photutils.finders.settings.constructor import WaveletSettings
from saf_photutils.finders.settings.docstring import document_settings


@document_settings
class MatchedFinder(Finder):
    """Find sources with the filter of the highest signal-to-noise ratio.

    The filter is designed from the source's shape and each image's own power spectrum. Take this
    finder for the deepest catalogue.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import MatchedFinder
    >>> y, x = np.mgrid[:100, :100]
    >>> image = 50 * np.exp(-((x - 40.3) ** 2 + (y - 61) ** 2) / 3.25)
    >>> image += np.random.default_rng(0).normal(size=image.shape)
    >>> sources = MatchedFinder()(image)
    >>> len(sources), round(float(sources["x_centroid"][0]), 1)
    (1, 40.3)
    """

    _kind = MATCHED


@document_settings
class ScaleAdaptiveFinder(Finder):
    """Find sources with the scale-adaptive filter of Herranz et al. (2002).

    Of all filters whose amplitude is unbiased, to first order, by an error in the source's
    scale, it has the least noise. It pays for that with some of `MatchedFinder`'s depth.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> from saf_photutils import ScaleAdaptiveFinder, datasets
    >>> sky = datasets.paper_simulation(1, seed=0)
    >>> clusters = ScaleAdaptiveFinder(profile=sky.profile)(sky.image)
    >>> len(clusters) > 75
    True
    """

    _kind = SCALE_ADAPTIVE


@document_settings
class WaveletFinder(WaveletSettings, Finder):
    """Find sources with a wavelet, whose shape is the same on every background.

    The wavelet's width is the one whose coefficient peaks at the source's scale, and it is
    normalised to give the source's amplitude.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> from saf_photutils import WaveletFinder, datasets
    >>> sky = datasets.paper_simulation(1, seed=0)
    >>> clusters = WaveletFinder(profile=sky.profile, wavelet="dog")(sky.image)
    >>> len(clusters) > 70
    True
    """

    @property
    def _kind(self) -> str:
        return self.wavelet
