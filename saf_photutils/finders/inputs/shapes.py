"""Bands and maps brought to one shape, without copying them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saf_photutils.engine import Plane
from saf_photutils.finders.arguments import describe
from saf_photutils.finders.inputs.containers import Contents, Index, mask_planes, select, unpack


@dataclass(frozen=True)
class MapShape:
    """The image's shape and number of bands, which every mask and map must match."""

    shape: tuple[int, ...]
    n_bands: int | None

    def read(self, value: Any, name: str) -> list[Contents | None]:
        """Return a map for each band, in the image's shape, or `None` where none is given."""
        if self._is_one_a_band(value, name):
            single = replace(self, n_bands=None)
            return [single.read(item, f"{name}[{band}]")[0] for band, item in enumerate(value)]
        bands = range(self.n_bands or 1)
        if value is None:
            return [None for _ in bands]
        contents = unpack(value, name)
        if contents.plane.shape in ((), (self.n_bands,)) and contents.plane.shape != self.shape:
            _check_constants(contents.plane, value, name)
        return [self.fit(contents, name, band) for band in bands]

    def read_masks(self, mask: Any, name: str = "mask") -> list[tuple[Plane, ...]]:
        """Return the planes of an optional mask for each band."""
        if self._is_one_a_band(mask, name):
            single = replace(self, n_bands=None)
            return [single.read_masks(item, f"{name}[{i}]")[0] for i, item in enumerate(mask)]
        planes = mask_planes(mask, name)
        bands = range(self.n_bands or 1)
        return [tuple(self._fit_plane(plane, name, band) for plane in planes) for band in bands]

    def fit(self, contents: Contents, name: str, band: int) -> Contents:
        """Return one band of a map and of its masks, in the image's shape."""
        plane = self._fit_plane(contents.plane, name, band)
        masks = tuple(self._fit_plane(mask, f"{name}'s mask", band) for mask in contents.masks)
        return replace(contents, plane=plane, masks=masks)

    def _fit_plane(self, plane: Plane, name: str, band: int) -> Plane:
        found = tuple(plane.shape)
        if found == ():
            return np.broadcast_to(np.asarray(plane), self.shape)
        index = _squeeze(found, len(self.shape))
        if _kept(found, index) == self.shape:
            return select(plane, index)
        if self.n_bands is not None:
            index = _squeeze(found, len(self.shape) + 1)
            if _kept(found, index) == (self.n_bands, *self.shape):
                return select(plane, _at_band(index, band))
            if found == (self.n_bands,):
                return np.broadcast_to(np.asarray(plane[band]), self.shape)
        bands = "" if self.n_bands is None else f" in each of {self.n_bands} bands"
        raise ValueError(f"{name} has the shape {found}, but the data has {self.shape}{bands}")

    def _is_one_a_band(self, value: Any, name: str) -> bool:
        if self.n_bands is None or not isinstance(value, list | tuple):
            return False
        if len(value) != self.n_bands:
            raise ValueError(f"{name} has {len(value)} entries, but sed has {self.n_bands} bands")
        return True


def read_bands(data: Any, ndim: int, n_bands: int | None) -> tuple[list[Contents], list[Index]]:
    """Return each band with ``ndim`` axes, and the index that cut it from its container."""
    if n_bands is None:
        image, index = _read_image(data, "data", ndim)
        return [image], [index]
    if not isinstance(data, list | tuple):
        return _read_stack(unpack(data, "data"), ndim, n_bands)
    if len(data) != n_bands:
        raise ValueError(f"data has {len(data)} bands, but sed has {n_bands}")
    pairs = [_read_image(item, f"data[{band}]", ndim) for band, item in enumerate(data)]
    images = [image for image, _ in pairs]
    for band, image in enumerate(images):
        if image.plane.shape != images[0].plane.shape:
            raise ValueError(
                f"data[{band}] has the shape {image.plane.shape}, but data[0] has "
                f"{images[0].plane.shape}: reproject the bands onto one grid"
            )
    return images, [index for _, index in pairs]


def _read_image(data: Any, name: str, ndim: int) -> tuple[Contents, Index]:
    contents = unpack(data, name)
    found = _nonempty_shape(contents, name)
    index = _squeeze(found, ndim)
    shape = _kept(found, index)
    if (len(shape), ndim) == (3, 2) and (shape[0] == 3 or shape[-1] in (3, 4)):
        stack = "" if shape[0] == 3 else "move the colours to the first axis and "
        raise ValueError(
            f"{name} has the shape {found}, like an RGB colour image. A cube needs ndim=3. Search "
            f"one plane or their sum, or {stack}pass sed=[1,1,1] to search the three as bands"
        )
    if len(shape) != ndim:
        raise ValueError(
            f"{name} has the shape {found}, but the search is in {ndim}D. Pass ndim=1 for a "
            "spectrum, ndim=2 for an image or ndim=3 for a cube, or sed= for a stack of bands"
        )
    return MapShape(shape, None).fit(contents, name, 0), index


def _read_stack(stack: Contents, ndim: int, n_bands: int) -> tuple[list[Contents], list[Index]]:
    found = _nonempty_shape(stack, "data")
    index = _squeeze(found, ndim + 1)
    shape = _kept(found, index)
    if len(shape) != ndim + 1 or shape[0] != n_bands:
        raise ValueError(
            f"data has the shape {found}, but sed has {n_bands} bands: pass a sequence of "
            f"{n_bands} arrays with ndim={ndim}, or a stack of them along the first axis"
        )
    grid = MapShape(shape[1:], n_bands)
    bands = [replace(grid.fit(stack, "data", band), plane_number=band) for band in range(n_bands)]
    return bands, [_at_band(index, 0)] * n_bands


def _nonempty_shape(contents: Contents, name: str) -> tuple[int, ...]:
    shape = tuple(contents.plane.shape)
    if 0 in shape:
        raise ValueError(f"{name} is empty: it has the shape {shape}")
    return shape


def _squeeze(shape: tuple[int, ...], ndim: int) -> Index:
    """Return the index that drops axes of length 1, leading ones first, until ``ndim`` remain."""
    dropped = [axis for axis, size in enumerate(shape) if size == 1][: max(0, len(shape) - ndim)]
    return tuple(0 if axis in dropped else None for axis in range(len(shape)))


def _kept(shape: tuple[int, ...], index: Index) -> tuple[int, ...]:
    return tuple(size for size, at in zip(shape, index, strict=True) if at is None)


def _at_band(index: Index, band: int) -> Index:
    axis = index.index(None)
    return (*index[:axis], band, *index[axis + 1 :])


def _check_constants(plane: Plane, value: Any, name: str) -> None:
    """Raise for a scalar error, exposure or background that would mask every pixel of a band."""
    numbers = np.asarray(plane)
    may_be_negative = name.startswith("background")
    if not np.all(np.isfinite(numbers) & (may_be_negative | (numbers > 0))):
        needed = "finite" if may_be_negative else "positive and finite"
        raise ValueError(f"{name} must be {needed}, not {describe(value)}")
