"""Turn the arguments of a finder's call into the engine's frame, with units and WCS set aside."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np

from saf_photutils.engine import Band, Defects, Frame, Layer
from saf_photutils.finders.inputs.containers import Contents, unpack
from saf_photutils.finders.inputs.shapes import MapShape, read_bands
from saf_photutils.finders.inputs.units import linear_unit, unit_factor, unit_text
from saf_photutils.finders.inputs.wcs import common_wcs, warn_of_another_grid
from saf_photutils.io.beams import Beam, header_beam
from saf_photutils.io.headers import card_value, warn
from saf_photutils.io.units import is_rayleigh_jeans

# A mask of zeros and ones that hides more than this share of the data is probably inverted. It is
# judged on about this many pixels, so the share allows for their scatter about the half that an
# interlaced mask hides. A boolean mask is never doubted.
_MOST_MASKED, MASK_SAMPLES = 0.55, 4099

# DECam has a level for each of a chip's two amplifiers, and its SATURATE is the higher one.
_SATURATION_KEYS = ("SATURATE", "SATURATA", "SATURATB", "SATLEVEL", "SATLEV")


@dataclass(frozen=True)
class Observation:
    """A frame for the engine, and what is needed to restore units and coordinates afterwards.

    ``unit`` and ``exposure_unit`` are `None` for plain numbers. A ``wcs`` with fewer axes than
    the frame describes its last array axes.
    """

    frame: Frame
    unit: u.UnitBase | None = None
    exposure_unit: u.UnitBase | None = None
    wcs: Any = None
    background_box: tuple[int, ...] | None = None
    #: Each band's PSF from ``NDData.psf``, and its beam from the header, or `None`.
    psfs: tuple[Any, ...] = ()
    beams: tuple[Beam | None, ...] = ()
    #: The unit that each band came in.
    band_units: tuple[u.UnitBase | None, ...] = ()
    #: The first band's header, or its container's ``meta``.
    header: Mapping[str, Any] = field(default_factory=dict)
    #: Whether a band's unit says that it is a Rayleigh-Jeans temperature.
    is_rayleigh_jeans: bool = False

    @property
    def is_beam_map(self) -> bool:
        """Whether the image was restored with a known beam, so that it has no PSF to learn."""
        return any(self.beams) or u.beam in getattr(self.unit, "bases", ())


def read_inputs(
    data: Any,
    mask: Any = None,
    *,
    error: Any = None,
    background: Any = None,
    exposure: Any = None,
    wcs: Any = None,
    ndim: int = 2,
    n_bands: int | None = None,
) -> Observation:
    """Check a call's arguments against each other, and describe them without copying an image.

    With ``n_bands``, ``data`` is a sequence or a stack of bands, and each other map is either
    shared or given for each band. A map with no unit is in the unit of its band.
    """
    images, indices = read_bands(data, ndim, n_bands)
    is_rj = any(is_rayleigh_jeans(image.unit) for image in images)
    images = [replace(image, unit=linear_unit(image.unit, "data")) for image in images]
    grid = MapShape(images[0].plane.shape, n_bands)
    masks = grid.read_masks(mask)
    planes: Any = (*masks[0][:1], images[0].plane)
    if (
        masks[0]
        and all(isinstance(each, np.ndarray) for each in planes)
        and planes[0].dtype != bool
    ):
        sample = np.linspace(0, planes[0].size - 1, MASK_SAMPLES).astype(int)
        warn_if_inverted(*(each.flat[sample] for each in planes))
    errors = grid.read(error, "error")
    backgrounds = grid.read(background, "background")
    exposures = grid.read(exposure, "exposure")
    unit = images[0].unit
    exposure_unit = exposures[0].unit if exposures[0] else None

    bands = []
    for band, image in enumerate(images):
        if (image.unit is None) != (unit is None):
            raise u.UnitConversionError(
                f"data[{band}] has {unit_text(image.unit)}, but data[0] has {unit_text(unit)}"
            )
        factor = unit_factor(image.unit, unit, f"data[{band}]", "data[0]")
        deviation = errors[band]
        if deviation is None and image.uncertainty is not None:
            deviation = grid.fit(
                unpack(image.uncertainty, "data.uncertainty"), "data.uncertainty", band
            )
        maps = (image, deviation, backgrounds[band], exposures[band])
        hidden = [plane for item in maps if item for plane in item.masks]
        bands.append(
            Band(
                Layer(image.plane, factor),
                masks=(*masks[band], *hidden),
                error=_layer(deviation, "error", image.unit, factor),
                background=_layer(backgrounds[band], "background", image.unit, factor),
                exposure=_layer(exposures[band], "exposure", exposure_unit),
                defects=Defects(claimed_saturation=_claimed_saturation(image, factor)),
            )
        )
    boxes = [item.box for item in backgrounds if item and item.box]
    wcs = common_wcs(images, indices, wcs)
    for name, items in (("error", errors), ("background", backgrounds), ("exposure", exposures)):
        if wcs is not None and items[0] and items[0].wcs is not None:
            warn_of_another_grid(name, items[0].wcs, wcs, grid.shape)
    return Observation(
        Frame(tuple(bands)),
        unit,
        exposure_unit,
        wcs,
        min(boxes, default=None),
        tuple(image.psf for image in images),
        tuple(header_beam(image.header or {}, image.plane_number) for image in images),
        tuple(image.unit for image in images),
        images[0].header or {},
        is_rj,
    )


def warn_if_inverted(mask: Any, data: Any) -> None:
    """Warn if samples of a numeric mask and of the data suggest that 1 marks the good pixels."""
    flags = mask[np.isfinite(data) & (data != 0) & np.isfinite(mask)]
    share = np.count_nonzero(flags) / max(flags.size, 1)
    is_apodised = np.any((flags > 0) & (flags < 1))
    if (share > _MOST_MASKED or is_apodised) and flags.max() <= 1:
        warn(
            f"mask hides {share:.0%} of the pixels that hold data, since any value but 0 hides its "
            "pixel. If 1 marks the good pixels, as in Planck's masks, invert it."
        )


def _claimed_saturation(image: Contents, factor: float) -> float | None:
    """Return the lowest saturation level in the header, in the first band's unit, if it has one."""
    cards = [card_value(image.header or {}, key) for key in _SATURATION_KEYS]
    numbers = [float(card) for card in cards if card is not True and isinstance(card, Real)]
    levels = [number for number in numbers if 0 < number < np.inf]
    return factor * min(levels) if levels else None


def with_defects(frame: Frame, **settings: Any) -> Frame:
    """Return a frame with some of each band's `Defects` changed."""
    bands = (replace(band, defects=replace(band.defects, **settings)) for band in frame.bands)
    return replace(frame, bands=tuple(bands))


def as_layer(value: Any, name: str, observation: Observation) -> Layer:
    """Return a threshold, as a scalar or a map, in the data's unit. It is infinite where masked."""
    contents = MapShape(observation.frame.shape, None).fit(unpack(value, name), name, 0)
    plane = contents.plane
    for mask in contents.masks:
        plane = np.where(mask[...], np.inf, plane[...])
    return Layer(plane, unit_factor(contents.unit, observation.unit, name))


def _layer(
    contents: Contents | None, name: str, unit: u.UnitBase | None, factor: float = 1.0
) -> Layer | None:
    """Return a map as a `Layer` that converts it to ``unit`` and multiplies it by ``factor``."""
    if contents is None:
        return None
    own_unit = contents.unit
    if own_unit is not None and contents.power != 1:
        own_unit = own_unit**contents.power
    return Layer(contents.plane, factor * unit_factor(own_unit, unit, name), contents.power)
