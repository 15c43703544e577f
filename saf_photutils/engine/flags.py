"""The bits of a catalogue's ``flags`` column."""

from enum import IntFlag


class SourceFlag(IntFlag):
    """Reasons to look twice at a source. None of them removes it from the catalogue.

    Examples
    --------
    >>> from saf_photutils import SourceFlag
    >>> SourceFlag(5)
    <SourceFlag.NEAR_EDGE|BLENDED: 5>
    """

    #: The image ends within 1.5 FWHM.
    NEAR_EDGE = 1
    #: A pixel within about one FWHM is missing, or belongs to an artifact such as a trail.
    MASKED_CORE = 2
    #: Another source is within two FWHM, or the residual around it raises the errors by half.
    BLENDED = 4
    #: The scale is within 2% of an end of ``scales``, so the true one may lie beyond.
    SCALE_LIMIT = 8
    #: The profile does not fit the core: the source is saturated, or has another shape.
    POOR_FIT = 16
    #: A position that was asked for is off the image or has no data. Its values are NaN.
    NO_DATA = 32
    #: The source is significantly wider than the PSF, and was fitted as such.
    EXTENDED = 64
    #: The core is saturated, and the source was fitted on its wings.
    SATURATED = 128
