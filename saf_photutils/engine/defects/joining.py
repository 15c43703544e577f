"""Join the parts of the artifacts that cross the seams between tiles."""

import numpy as np

from saf_photutils.engine.data.tiles import Tile, bounds
from saf_photutils.engine.defects.clusters import linked, touching_pairs
from saf_photutils.engine.defects.ledger import (
    COSMIC_RAY,
    PIXEL,
    Artifact,
    cluster_of,
    in_quadrature,
)


def join_artifacts(parts: list[list[Artifact]], tiles: list[Tile]) -> list[Artifact]:
    """Return all the tiles' artifacts, merging those of one kind that touch across a seam.

    ``parts`` holds the list of artifacts of each of ``tiles``.
    """
    every = [part for own in parts for part in own]
    if len(tiles) == 1 or not every:
        return every
    owners = np.repeat(np.arange(len(tiles)), [len(own) for own in parts])
    numbers = np.repeat(np.arange(len(every)), [len(part.pixels) for part in every])
    pixels = np.concatenate([part.pixels for part in every])
    lower, upper = np.array([bounds(tile.core) for tile in tiles])[owners[numbers]].swapaxes(0, 1)
    on_seam = ((pixels == lower) | (pixels == upper - 1)).any(axis=1)
    first, second = numbers[on_seam][touching_pairs(pixels[on_seam])].T
    kinds = np.array([PIXEL if part.kind == COSMIC_RAY else part.kind for part in every])
    is_cut = np.array([part.position is None for part in every])
    is_one = (owners[first] != owners[second]) & (kinds[first] == kinds[second]) & is_cut[first]
    wholes = linked(np.column_stack([first, second])[is_one], len(every))
    return [_merged([every[number] for number in whole]) for whole in wholes]


def _merged(parts: list[Artifact]) -> Artifact:
    if len(parts) == 1:
        return parts[0]
    pixels, snr = np.concatenate([part.pixels for part in parts]), [part.snr for part in parts]
    if parts[0].kind in (PIXEL, COSMIC_RAY):
        return cluster_of(pixels, snr)
    return Artifact(parts[0].kind, pixels, in_quadrature(snr))
