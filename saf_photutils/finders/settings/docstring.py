"""The Parameters section that the three finders' docstrings share."""

import inspect
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

PARAMETERS = """\
threshold : float, `~astropy.units.Quantity` or array, optional
    The cut of `~photutils.detection.DAOStarFinder`, in the data's unit, as one value or a map:
    a source's fitted height must be at least ``threshold * kernel.rel_err``.
fwhm : float, `~astropy.units.Quantity` or three of them, optional
    The major-axis FWHM of a Gaussian source, as it appears in the image. This and every other
    length is in pixels or, for data with a celestial WCS, an angle. With none of ``fwhm``,
    ``profile`` and ``psf``, the sources are points with the PSF in ``data.psf``, the beam in the
    header, or else the PSF of the image's own stars: see :doc:`/psf`. In a cube it may be
    ``(x, y, z)``, where z may also be a spectral width.
ratio : float, optional
    The source's minor axis over its major axis, for any profile.
theta : float or `~astropy.units.Quantity`, optional
    The major axis's angle counterclockwise from +x, in degrees unless it has a unit.
sigma_radius : float, optional
    The radius of DAOFIND's footprint, in standard deviations of a Gaussian with the template's
    FWHM. It serves ``threshold``, ``exclude_border``, ``peak``, ``n_pixels`` and the shape
    columns, and never truncates the filter. The shape columns use at most 64 pixels or 6 sigma
    of it, whichever is more.
n_sigma : float, optional
    The least local signal-to-noise ratio. With ``threshold``, both cuts apply; with neither,
    this is 5.
profile : Profile, `~astropy.modeling.Model`, `~astropy.convolution.Kernel` or array, optional
    The source's shape before the beam, in place of ``fwhm``.
psf : length, MeasuredPSF, Profile, model, kernel, array, `~astropy.nddata.NDData` or HDU, optional
    The beam that smooths ``profile``; a length is a Gaussian's FWHM. Alone, it means a point
    source, whose ``amplitude`` equals its ``flux``, and it may then vary over the image. With
    ``sed``, one beam for all the bands, or a sequence of one a band.
refine_psf : bool, optional
    Whether ``fwhm`` is only a first guess. The PSF is then learnt if the image's stars reject
    that Gaussian. If they are over twice or under half as wide, there is a warning, or the Gaussian
    is kept if several strong sources have about its width. ``scale``, ``kernel``,
    ``threshold`` and DAOFIND's columns still follow ``fwhm``. It has no effect with ``scales``,
    on counts, or on a map with a beam.
saturation : float or `~astropy.units.Quantity`, optional
    The level from which pixels are not trusted, before any background is removed. By default it
    is the header's ``SATURATE``, or is found in the data. ``numpy.inf`` turns that off. A saturated
    source is fitted on its wings: see :doc:`/raw_frames`.
reject_artifacts : bool, optional
    Whether hot pixels, cosmic rays, lines and steps are set aside, and listed in
    `FinderResult.artifacts`. If `False`, every peak gets a row.
scales : sequence of float or `~astropy.units.Quantity`, optional
    Up to 64 values of the profile's scale to search. A source gets one row, with its scale
    refined between them.
min_scales : int, optional
    The number of scales at which a source must pass the cut.
flux_radius : float or `~astropy.units.Quantity`, optional
    The radius within which ``flux`` is summed: a number of scales, or a length with a unit. The
    default is five scales for multiquadric, beta and GNFW profiles, and no bound for the rest.
    With ``psf`` alone it is an error.
apertures : length or sequence of lengths, optional
    Up to 64 radii, which give ``aperture_flux_1`` and so on: the light in each circle, less the sky
    and the neighbours' models. See :doc:`/apertures`.
spectrum : Spectrum, optional
    The background's power spectrum. By default it is estimated from each image. A model with no
    amplitude is normalised on the image.
background : `~photutils.background.Background2D`, array or float, optional
    The background to subtract, unless the call gives its own. Without one, the filter itself
    removes the sky level. For counts, it is the expected counts.
sign : {1, -1, "both"}, optional
    Whether to find peaks, decrements or either. ``amplitude``, ``flux`` and ``snr`` keep their
    sign.
discretize : {"center", "integrate"}, optional
    Whether the template is sampled at the centre of each pixel or averaged over it. A learnt
    PSF holds the pixel's response already.
ndim : {1, 2, 3}, optional
    The number of axes: 1 for spectra and time streams, 2 for images and 3 for cubes.
statistic : {"gaussian", "poisson"}, optional
    The noise's distribution. ``"poisson"`` is for counts, and excludes ``threshold``,
    ``spectrum``, ``sed``, ``error`` and decrements. By default it is chosen for sparse whole
    counts whose background has Poisson scatter, unless one of those is given.
    ``meta["STATIST"]`` says which was used.
sed : array or `~astropy.units.Quantity`, optional
    A source's relative amplitude in each of up to 32 bands. The data is then a sequence or a
    stack of bands, and ``amplitude`` and ``flux`` are in its unit over that of ``sed``. It
    excludes ``threshold``.
deproject : list of arrays, optional
    The SEDs of contaminants, such as dust: one amplitude a band, as in ``sed``, with any
    normalisation. A source of such a colour adds nothing to ``amplitude``. That costs S/N, and
    ``meta["DEPRKEPT"]`` is the share that is kept.
workers : int, optional
    The number of threads. The default is every usable core, up to eight.
progress_bar : bool, optional
    Whether to show the progress of long work.
exclude_border : bool, optional
    Whether to drop sources whose footprint crosses the image's edge.
n_brightest : int, optional
    Keep only this many sources, in order of falling absolute flux.
peak_max : float or `~astropy.units.Quantity`, optional
    Drop sources whose ``peak``, before any background is removed, is above this.
xycoords : array, optional
    Approximate pixel positions, of shape ``(N, ndim)`` with x first. They replace detection and
    the cuts on height and S/N, are recentred, and keep their order.
min_separation : float or `~astropy.units.Quantity`, optional
    Of two sources closer than this, keep the brighter. By default, every pair that the fit can
    separate is kept.
scale_threshold : bool, optional
    If `False`, ``threshold`` is not multiplied by ``kernel.rel_err``.
sharpness_range, roundness_range : pair of float, optional
    Inclusive bounds on ``sharpness``, and on both ``roundness1`` and ``roundness2``. They may be
    infinite. By default neither cut applies.
brightest, peakmax : optional
    ``n_brightest`` and ``peak_max``, as photutils 2 spells them.
sharplo, sharphi, roundlo, roundhi : float, optional
    The ends of the two ranges, as photutils 2 spells them. One end alone keeps
    `~photutils.detection.DAOStarFinder`'s default for the other: 0.2 to 1 for sharpness, and
    -1 to 1 for roundness."""

WAVELET_PARAMETER = """\
wavelet : {"mexican_hat", "mexican_hat2", "dog"}, optional
    The Mexican hat, the next member of its family, or the difference of two Gaussians."""


def document_settings(cls: _Class) -> _Class:
    """Put the description of a class's settings in place of ``{parameters}`` in its docstring."""
    if cls.__doc__:
        has_wavelet = "wavelet" in inspect.signature(cls).parameters
        text = f"{PARAMETERS}\n{WAVELET_PARAMETER}" if has_wavelet else PARAMETERS
        cls.__doc__ = inspect.cleandoc(cls.__doc__).replace("{parameters}", text)
    return cls
