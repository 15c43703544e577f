"""Collect candidate stars, reading only as much of an image as it takes to find enough."""

import math
from dataclasses import dataclass, replace

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.psf import limits
from saf_photutils.engine.psf.blocks import Blocks, cut_out, read_blocks
from saf_photutils.engine.psf.candidates import find_candidates
from saf_photutils.engine.psf.field import Field
from saf_photutils.engine.psf.model import Model
from saf_photutils.engine.psf.neighbours import remove_neighbours
from saf_photutils.engine.psf.stars import CENTRE, HEIGHT, N_PARAMETERS, SHAPE, SKY, Layout, Stars

# The search for more stars stops after this many pixels.
_MOST_PIXELS = 6_000_000

# The independent trials per pixel, over all widths and shapes, divided by the accepted probability
# that pure noise is given a PSF. In N pixels, the best peak needs S/N > √(2 ln(this · N)).
_TRIALS_PER_PIXEL = 3 / 0.003


@dataclass(frozen=True)
class Sample:
    """Blocks of an image, and their `CANDIDATE` peaks of one sign, in descending order of S/N."""

    blocks: Blocks
    candidates: Array
    sign: int
    #: A (y, x, strength) row in the image's coordinates for every peak, whether a candidate or not.
    peaks: Array

    @property
    def positions(self) -> Array:
        """The candidates' positions in the image."""
        starts = self.blocks.starts[self.candidates["block"]]
        return np.asarray(starts + self.candidates["position"])

    def stars(self, numbers: Array, layout: Layout, field: Field, model: Model) -> Stars:
        """Return cutouts of the candidates with the indices ``numbers``, with neighbours removed.

        Each star's size and ellipticity are set from ``field``.
        """
        chosen = self.candidates[numbers]
        local = np.rint(chosen["position"]).astype(int)
        cutouts = self.sign * cut_out(self.blocks.values, chosen["block"], local, layout.pixels)
        parameters = np.zeros((len(numbers), N_PARAMETERS))
        parameters[:, HEIGHT] = chosen["height"]
        parameters[:, CENTRE] = chosen["position"] - local
        parameters[:, SHAPE] = field.at(self.positions[numbers])
        pixels = local + self.blocks.starts[chosen["block"]]
        stars = Stars.of(layout, numbers, pixels, cutouts, parameters)
        parameters[:, SKY.start] = stars.outer_medians()
        remove_neighbours(stars, model, self.peaks)
        return stars


def take_sample(
    frame: Frame,
    signs: tuple[int, ...],
    scheduler: Scheduler,
    widths: tuple[float, float],
    *,
    insists: bool,
) -> Sample | None:
    """Return one band's candidates, or `None` if none is stronger than noise could make it.

    Only those whose FWHM in pixels is in the range ``widths`` are kept. With ``insists``, the whole
    image is read before `None` is returned.
    """
    batches: list[Blocks] = []
    found: list[Array] = []
    n_pixels, all_peaks = 0, []
    for blocks in read_blocks(frame, scheduler):
        peaks, every, sign = find_candidates(blocks.values, signs)
        sizes = np.exp(peaks["shape"][:, 0])
        peaks = peaks[(sizes >= widths[0]) & (sizes <= widths[1])]
        n_pixels += blocks.values.size
        if peaks["snr"].max(initial=0) > math.sqrt(2 * math.log(_TRIALS_PER_PIXEL * n_pixels)):
            used, peaks["block"] = np.unique(peaks["block"], return_inverse=True)
            peaks["block"] += sum(len(each.tiles) for each in batches)
            tiles = [blocks.tiles[i] for i in used]
            batches.append(replace(blocks, tiles=tiles, values=blocks.values[used]))
            found.append(peaks)
            every[:, 1:3] += blocks.starts[every[:, 0].astype(int)]
            all_peaks.append(every[:, 1:])
            signs = (sign,)
        n_fair = sum(np.count_nonzero(each["snr"] > limits.PSF_FAIR_SNR) for each in found)
        if n_fair >= limits.PSF_STARS or (n_pixels > _MOST_PIXELS and (found or not insists)):
            break
    if not found:
        return None
    tiles = [tile for each in batches for tile in each.tiles]
    blocks = replace(batches[0], tiles=tiles, values=np.concatenate([b.values for b in batches]))
    peaks = np.concatenate(found)
    strongest = np.argsort(-peaks["snr"], kind="stable")[: 2 * limits.PSF_CANDIDATES]
    return Sample(blocks, peaks[strongest], signs[0], np.concatenate(all_peaks))
