"""Remove the artifacts from a tile's pixels before the search for sources."""

import numpy as np

from saf_photutils._arrays import Array, lattice
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.ledger import STEP, Ledger
from saf_photutils.engine.defects.lines import remove_lines
from saf_photutils.engine.defects.mosaic import remove_mosaic
from saf_photutils.engine.defects.sharp import hide_sharp_pixels
from saf_photutils.engine.defects.spikes import remove_spikes
from saf_photutils.engine.defects.steps import hide_blank_counts, remove_steps, suspect_edges
from saf_photutils.engine.defects.tops import hide_tops
from saf_photutils.filters.bank import FilterBank


def set_defects_aside(
    patch: Patch, bank: FilterBank, signs: tuple[int, ...]
) -> tuple[Ledger, Array]:
    """Subtract or mask a patch's artifacts in place.

    Return the `Ledger` of the artifacts, and a `saturated_star_dtype` row for each saturated star,
    highest first, which is not yet fitted or subtracted. ``signs`` are those of the sources sought.

    The order matters, since each kind could be mistaken for a later one: a bleed trail for a line,
    and a line for cosmic rays.
    """
    ledger, calibration, defects = Ledger(patch), patch.calibration, patch.defects[0]
    has_patterns = defects.has_any and calibration.masks_constants
    noises = (calibration.noise / calibration.units).tolist() * has_patterns
    if defects.rejects and calibration.is_counts:
        hide_blank_counts(patch, ledger)
    edges = []
    for band, noise in enumerate(noises):
        _even_out(patch, band, ledger)
        edges.append(suspect_edges(patch, band, noise))
        remove_steps(patch, band, noise, ledger, edges[band])
    tops = hide_tops(patch, bank, ledger)[: None if 1 in signs else 0]
    fwhm = bank.widths[0]
    for band, noise in enumerate(noises):
        remove_lines(patch, band, (fwhm, fwhm * bank.elongation), noise, ledger, edges[band])
    if len(tops) and patch.ndim == 2 and calibration.is_noisy:
        remove_spikes(patch, tops, fwhm, calibration.noise[0] / calibration.units[0])
    # A resampled image has no sharp pixels left to find.
    if defects.rejects and not bank.shape.blur:
        hide_sharp_pixels(patch, bank, ledger)
    return ledger, tops


def _even_out(patch: Patch, band: int, ledger: Ledger) -> None:
    """Remove a periodic pixel pattern, such as a Bayer mosaic, and record it as a step."""
    missing = patch.missing[band][patch.inside] if patch.has_holes else None  # type: ignore[index]
    period, snr = remove_mosaic(patch.residual[band][patch.inside], missing)
    if period and not any(side.start for side in patch.tile.region):
        # The pattern is listed once, as the period-by-period block at the image's origin.
        ledger.add(STEP, lattice(range(period), 2) - np.array(patch.tile.start), snr)
