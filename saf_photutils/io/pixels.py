"""The pixels of a FITS image, read from the file one slice at a time."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import DTypeLike, NDArray

from saf_photutils.io.headers import card_value, quietly

# The number of decompressed strips that are cached. With one, two threads on adjacent rows of tiles
# evict each other's strip; more only hold memory.
_STRIPS_KEPT = 2

# Pan-STARRS's asinh of a flux is below this, even at 10¹⁰ times the noise. Larger values show that
# the pixels have been made linear, and that the cards were left behind.
_LARGEST_ASINH = 25.0

Box = tuple[slice, ...]


def asinh_scale(header: Any, shape: tuple[int, ...], read: Callable[[Box], Any]) -> Any:
    """Return ``BSOFTEN`` and ``BOFFSET`` if the pixels are stored as asinh, or else `None`."""
    scale = card_value(header, "BSOFTEN"), card_value(header, "BOFFSET") or 0
    if not (scale[0] and all(isinstance(number, int | float) for number in scale)):
        return None
    middle = read(tuple(slice(max(size // 2 - 256, 0), size // 2 + 256) for size in shape))
    return None if np.any(np.abs(np.asarray(middle)) > _LARGEST_ASINH) else scale


def from_asinh(scale: tuple[float, float], stored: NDArray[Any]) -> NDArray[Any]:
    """Return Pan-STARRS's flux: BOFFSET + BSOFTEN · 2 sinh(stored · ln(10) / 2.5)."""
    return np.asarray(scale[1] + scale[0] * 2 * np.sinh(stored * (math.log(10) / 2.5)))


@dataclass(frozen=True)
class Encoding:
    """The FITS scaling of an HDU: value = ``scale`` * stored + ``zero``, and NaN at ``blank``.

    With ``bad_bits``, the result is a boolean mask instead: True where any of those bits is set.
    """

    stored: np.dtype[Any]
    scale: float = 1
    zero: float = 0
    blank: int | None = None
    bad_bits: int | None = None
    asinh: tuple[float, float] | None = None

    def decode(self, stored: NDArray[Any]) -> NDArray[Any]:
        """Return the scaled values, or the mask, as a new array in native byte order."""
        values = self._values(stored)
        if self.bad_bits is None:
            return values if self.asinh is None else from_asinh(self.asinh, values)
        if values.dtype.kind == "f":
            if self.blank is None and self.bad_bits == -1:
                return values != 0
            values = np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1).clip(-(2**62), 2**62)
        return (values.astype(np.int64) & self.bad_bits) != 0

    def _values(self, stored: NDArray[Any]) -> NDArray[Any]:
        kind, size = self.stored.kind, self.stored.itemsize
        if self.scale == 1 and self.blank is None:
            if self.zero == 0:
                return np.array(stored, dtype=self.stored.newbyteorder("="))
            # FITS stores int8 and the wider unsigned integers with a BZERO of half their range.
            if kind != "f" and self.zero == -np.iinfo(self.stored).min - 128 * (kind == "u"):
                shifted = stored.astype(f"u{size}")
                shifted ^= shifted.dtype.type(1 << (8 * size - 1))
                return shifted.view(f"{'i' if kind == 'u' else 'u'}{size}")
        values = np.array(stored, dtype=np.result_type(self.stored, np.float32))
        values *= self.scale
        values += self.zero
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values


@dataclass(eq=False, repr=False)
class LazyPixels(ABC):
    """A read-only array on disk. It pickles, and any number of threads may slice it at once."""

    path: Path
    shape: tuple[int, ...]
    encoding: Encoding

    def __post_init__(self) -> None:
        self.path = self.path.resolve()
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.dtype = self.encoding.decode(np.zeros(1, self.encoding.stored)).dtype
        self._fingerprint = self._current_fingerprint()

    @abstractmethod
    def _stored(self, box: Box) -> NDArray[Any]:
        """The stored numbers in a non-empty box of unit-step slices. It may be a view."""

    def __repr__(self) -> str:
        return f"<{self.dtype} pixels of shape {self.shape} in {self.path}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError(f"the pixels in {self.path} cannot be used without copying them")
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, index: Any) -> Any:
        wanted = self._per_axis(index)
        spans = [range(item, item + 1) if isinstance(item, int) else item for item in wanted]
        if all(spans):
            if self._current_fingerprint() != self._fingerprint:
                raise OSError(f"{self.path} has changed since it was opened")
            box = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans)
            steps = tuple(slice(None, None, span.step) for span in spans)
            values = self.encoding.decode(self._stored(box)[steps])
        else:
            values = np.empty([len(span) for span in spans], self.dtype)
        return values[tuple(0 if isinstance(item, int) else slice(None) for item in wanted)]

    def _per_axis(self, index: Any) -> list[int | range]:
        try:
            items = zip(full_index(index, self.ndim), self.shape, strict=True)
            return [range(length)[item] for item, length in items]
        except (TypeError, ValueError):
            raise IndexError(
                f"pixels on disk take {self.ndim} integers or slices, not {index!r}: use "
                "numpy.asarray first"
            ) from None

    def _current_fingerprint(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns


def full_index(index: Any, ndim: int) -> list[Any]:
    """Return an array's index with an item for each axis, and no ellipsis."""
    items = list(index) if isinstance(index, tuple) else [index]
    gap = next((axis for axis, item in enumerate(items) if item is Ellipsis), len(items))
    before, after = items[:gap], items[gap + 1 :]
    return before + [slice(None)] * (ndim - len(before) - len(after)) + after


@dataclass(eq=False, repr=False)
class PlainPixels(LazyPixels):
    """An uncompressed image that starts ``offset`` bytes into the file."""

    offset: int

    def _stored(self, box: Box) -> NDArray[Any]:
        # Mapped again for each read: a lasting memory map would keep every page read in memory.
        rows, stored = box[0], self.encoding.stored
        mapped = np.memmap(
            self.path,
            dtype=stored,
            mode="r",
            offset=self.offset + rows.start * math.prod(self.shape[1:]) * stored.itemsize,
            shape=(rows.stop - rows.start, *self.shape[1:]),
        )
        return np.asarray(mapped)[(slice(None), *box[1:])]


@dataclass(eq=False, repr=False)
class CompressedPixels(LazyPixels):
    """A tile-compressed image in HDU ``index``. ``axes`` are the array axes that are kept.

    A strip is a requested box, widened to whole compression tiles. Those tiles are usually whole
    rows, so boxes side by side need the same strip, which is cached and decompressed only once.
    """

    index: int
    axes: list[int]
    tile_shape: tuple[int, ...]
    _lock: Any = field(default_factory=threading.Lock)
    _strips: list[tuple[Box, NDArray[Any]]] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lock": None, "_strips": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def _stored(self, box: Box) -> NDArray[Any]:
        tiles = [self.tile_shape[axis] for axis in self.axes]
        whole_tiles = tuple(
            slice(part.start // tile * tile, min(math.ceil(part.stop / tile) * tile, length))
            for part, tile, length in zip(box, tiles, self.shape, strict=True)
        )
        if whole_tiles == box:
            return self._decompress(box)
        with self._lock:
            strip = next((kept for where, kept in self._strips if where == whole_tiles), None)
            if strip is None:
                del self._strips[_STRIPS_KEPT - 1 :]
                strip = self._decompress(whole_tiles)
                self._strips.insert(0, (whole_tiles, strip))
        return strip[
            tuple(
                slice(part.start - outer.start, part.stop - outer.start)
                for part, outer in zip(box, whole_tiles, strict=True)
            )
        ]

    def _decompress(self, box: Box) -> NDArray[Any]:
        parts = dict(zip(self.axes, box, strict=True))
        index = tuple(parts.get(axis, 0) for axis in range(len(self.tile_shape)))
        # Opened again for each read: threads that share a file handle move each other's position.
        try:
            with quietly(), fits.open(self.path, do_not_scale_image_data=True) as hdulist:
                return hdulist[self.index].section[index]
        except MemoryError:
            raise
        except Exception as error:  # each codec has an exception class of its own
            raise OSError(f"{self.path} has damaged compressed pixels: {error}") from error
