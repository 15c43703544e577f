"""The list of the artifacts that were subtracted or masked in one tile."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine.data.calibration import Calibration
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import Tile
from saf_photutils.engine.defects.clusters import linked, touching_pairs

PIXEL, COSMIC_RAY, LINE = "pixel", "cosmic_ray", "line"
BLEED, STEP, FOREIGN = "bleed", "step", "foreign"


@dataclass(frozen=True)
class Artifact:
    """One artifact, or the part of it that lies in one tile's core."""

    kind: str
    #: Its pixels in the image, as (pixel, axis).
    pixels: Array
    snr: float
    #: Its position, if that was fitted.
    position: Array | None = None

    @property
    def centre(self) -> Array:
        """The fitted position, or else the mean of the pixels' indices."""
        return np.asarray(self.pixels.mean(axis=0)) if self.position is None else self.position


class Ledger:
    """The artifacts found in a patch, in the patch's coordinates until `listed` converts them."""

    def __init__(self, patch: Patch) -> None:
        self.patch = patch
        self._entries: list[Artifact] = []
        self._bad: list[tuple[Array, Array]] = []

    def __len__(self) -> int:
        return len(self._entries) + len(self._bad)

    def copy(self, calibration: Calibration) -> "Ledger":
        """Return an independent ledger, on a `Patch.copy` of its patch."""
        ledger = Ledger(self.patch.copy(calibration))
        ledger._entries, ledger._bad = [*self._entries], [*self._bad]
        return ledger

    def add(self, kind: str, pixels: Array, snr: float, position: Array | None = None) -> None:
        """Record an artifact, whose ``pixels`` are indices of shape (pixel, axis)."""
        self._entries.append(Artifact(kind, pixels, float(snr), position))

    def add_bad_pixels(self, pixels: Array, snr: Array) -> None:
        """Record hot or cold pixels, each with its S/N. Pixels that touch are listed as one."""
        self._bad.append((pixels, snr))

    def mask(self, kinds: tuple[str, ...] | None = None) -> Array:
        """Return a boolean image of the pixels of some ``kinds`` of artifact, or of all."""
        mask = np.zeros(self.patch.shape, bool)
        kept = [entry.pixels for entry in self._entries if kinds is None or entry.kind in kinds]
        kept += [pixels for pixels, _ in self._bad if kinds is None or PIXEL in kinds]
        if kept:
            mask[tuple(np.concatenate(kept).clip(0, np.subtract(mask.shape, 1)).T)] = True
        return mask

    def touches(
        self,
        positions: Array,
        reach: float,
        kinds: tuple[str, ...] = (PIXEL, COSMIC_RAY, LINE, BLEED),
    ) -> Array:
        """Return which positions in the patch are within ``reach`` pixels of such an artifact."""
        if not self or len(positions) == 0:
            return np.zeros(len(positions), bool)
        offsets = lattice(range(-round(reach), round(reach) + 1), self.patch.ndim)
        offsets = offsets[np.linalg.norm(offsets, axis=1) <= round(reach)]
        pixels = np.rint(positions).astype(int)[:, np.newaxis] + offsets
        pixels = pixels.clip(0, np.subtract(self.patch.shape, 1))
        return np.asarray(self.mask(kinds)[tuple(np.moveaxis(pixels, -1, 0))].any(axis=1))

    def listed(self) -> list[Artifact]:
        """Return the artifacts, cropped to the tile's core, in the image's coordinates."""
        tile = self.patch.tile
        parts = [part for entry in self._entries if (part := _in_core(entry, tile))]
        if not self._bad:
            return parts
        pixels, snr = map(np.concatenate, zip(*self._bad, strict=True))
        # A pixel may be bad in several bands.
        pixels, rows = np.unique((pixels + tile.start).astype(np.int32), axis=0, return_index=True)
        is_owned = tile.holds(pixels)
        pixels, snr = pixels[is_owned], snr[rows[is_owned]]
        clusters = linked(touching_pairs(pixels), len(pixels))
        return parts + [cluster_of(pixels[rows], snr[rows].tolist()) for rows in clusters]


def rectangle(rows: ArrayLike, columns: ArrayLike) -> Array:
    """Return the (pixel, axis) indices of every combination of ``rows`` and ``columns``."""
    return np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)


def cluster_of(pixels: Array, snr: list[float]) -> Artifact:
    """Return touching bad pixels as one artifact: a cosmic ray if they are several and positive."""
    total = in_quadrature(snr)
    return Artifact(COSMIC_RAY if len(pixels) > 1 and total > 0 else PIXEL, pixels, total)


def in_quadrature(snr: list[float]) -> float:
    """Return √Σ snr², with the sign of the term of greatest magnitude."""
    return math.copysign(math.hypot(*snr), max(snr, key=abs))


def _in_core(entry: Artifact, tile: Tile) -> Artifact | None:
    """Return the part of an artifact that a tile owns, in the image's coordinates, or `None`.

    An artifact with a fitted position belongs wholly to the tile whose core holds that position.
    """
    pixels = (entry.pixels + tile.start).astype(np.int32)
    if entry.position is not None:
        position = entry.position + tile.start
        pixels = pixels[((pixels >= 0) & (pixels < tile.image_shape)).all(axis=1)]
        is_owned = tile.holds(position[np.newaxis])[0]
        return Artifact(entry.kind, pixels, entry.snr, position) if is_owned else None
    pixels = pixels[tile.holds(pixels)]
    # Scaled so that the S/N of all the tiles' parts add in quadrature to that of the whole.
    snr = entry.snr * (len(pixels) / len(entry.pixels)) ** 0.5
    return Artifact(entry.kind, pixels, snr) if len(pixels) else None
