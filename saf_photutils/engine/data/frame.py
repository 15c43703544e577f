"""The engine's view of its input: arrays that are read a region at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from saf_photutils._arrays import Array


class Plane(Protocol):
    """Anything sliced like an array: an ndarray, a dask array or a lazy file."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    @property
    def dtype(self) -> Any:
        """The type of the values."""

    def __getitem__(self, key: Any, /) -> Any: ...


@dataclass(frozen=True)
class Layer:
    """A plane whose values mean ``factor * plane ** power``.

    The arithmetic waits until a tile is read, so that changing a unit, or
    turning a variance into a deviation, never copies the image.
    """

    plane: Plane
    factor: float = 1.0
    power: float = 1.0

    def read(self) -> Array:
        """Return the values of a layer that has been cut to a tile. They must not be changed."""
        values = np.asarray(self.plane)
        if self.factor == self.power == 1:
            return values
        # A constant, such as a threshold, stays one broadcast number.
        own = values if any(values.strides) else values.flat[:1]
        with np.errstate(all="ignore"):
            own = own if self.power == 1 else np.power(own, self.power, dtype=float)
            scaled = np.multiply(own, self.factor, dtype=float)
        return np.asarray(scaled) if any(values.strides) else np.broadcast_to(scaled, values.shape)


@dataclass(frozen=True)
class Defects:
    """The settings for finding one band's detector defects. Levels are in the data's unit."""

    #: The saturation level that the user gave, or `None` to estimate it from the data.
    saturation: float | None = None
    #: The saturation level in the header, which is checked against the data.
    claimed_saturation: float | None = None
    #: Whether artifacts are rejected at all.
    rejects: bool = False
    #: Whether this is a point search on a detector's image, where every kind of defect can occur.
    is_from_detector: bool = False

    @property
    def has_any(self) -> bool:
        """Whether cosmic rays, lines and steps are looked for, and not only hot pixels."""
        return self.rejects and self.is_from_detector


@dataclass(frozen=True)
class Band:
    """One image with its masks and auxiliary maps. Every plane has the image's shape."""

    data: Layer
    masks: tuple[Plane, ...] = ()
    error: Layer | None = None
    background: Layer | None = None
    exposure: Layer | None = None
    defects: Defects = Defects()


@dataclass(frozen=True)
class Frame:
    """The bands of one field on one pixel grid, and an optional map of the detection threshold."""

    bands: tuple[Band, ...]
    threshold: Layer | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each plane."""
        return tuple(self.bands[0].data.plane.shape)

    def map_planes(self, function: Callable[[Any], Any]) -> "Frame":
        """Return the frame with a function applied to every plane, in a fixed order."""

        def apply(layer: Any) -> Any:
            return layer and replace(layer, plane=function(layer.plane))

        bands = tuple(
            replace(
                band,
                data=apply(band.data),
                masks=tuple(map(function, band.masks)),
                **{
                    name: apply(getattr(band, name)) for name in ("error", "background", "exposure")
                },
            )
            for band in self.bands
        )
        return Frame(bands, apply(self.threshold))

    def planes(self) -> list[Plane]:
        """Return every plane, in the order of `map_planes`."""
        found: list[Plane] = []
        self.map_planes(found.append)
        return found
