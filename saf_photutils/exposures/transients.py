"""Find what has brightened or faded between two images."""

import warnings
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.table import QTable, vstack
from photutils.utils import NoDetectionsWarning

from saf_photutils.engine import SourceFlag
from saf_photutils.exposures.catalog import positions_of, searched, table_of
from saf_photutils.exposures.subtraction import Difference, Subtraction, subtract
from saf_photutils.exposures.vetting import are_stars, around, offsets_between, stand_out, without
from saf_photutils.finders import MatchedFinder
from saf_photutils.finders.base import Finder
from saf_photutils.finders.settings.constructor import DEFAULT_N_SIGMA, changed, snr_cut

# An extended row's core is sought within this many FWHM. Farther peaks have rows of their own.
_CORE_REACH = 1.5


def subtract_reference(image: Any, reference: Any) -> NDData:
    """Subtract a reference from an image, after matching their pixels, PSFs, flux scales and skies.

    Either may be the sharper or the deeper. See :doc:`/transients`.

    Parameters
    ----------
    image, reference : image or path
        Two images of one field in one band, as any that a finder takes, or as FITS files. They are
        registered on their stars, and may be shifted, turned, mirrored or of other scales.

    Returns
    -------
    `~astropy.nddata.NDData`
        The difference that `find_transients` searches, with the image's pixels, WCS and flux scale.
        Its ``psf`` is that of a new star. Its ``uncertainty`` includes what steady stars leave, and
        it is masked and NaN where either has no data.

    Raises
    ------
    ValueError
        If either has no star, or their stars do not match.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import GaussianProfile, datasets, subtract_reference
    >>> sky, _ = datasets.make_sources((128, 128), GaussianProfile(3), 12, amplitudes=99, seed=1)
    >>> rng = np.random.default_rng(0)
    >>> difference = subtract_reference(rng.normal(sky), rng.normal(2 * sky[::-1]))
    >>> bool(np.nanmax(np.abs(difference.data)) < 6)
    True
    """
    return subtract(MatchedFinder(), image, reference).image


def find_transients(finder: Finder, image: Any, reference: Any) -> QTable | None:
    """Find the point sources that have brightened or faded since a reference image.

    Steady stars leave no row, however bright. See :doc:`/transients`.

    Parameters
    ----------
    finder : MatchedFinder, ScaleAdaptiveFinder or WaveletFinder
        It has no ``profile``, ``scales``, ``sed`` or ``xycoords``. Its cuts apply to the
        difference with both signs, and ``n_sigma`` always does. Its ``fwhm``, ``psf``,
        ``saturation`` and ``background`` apply to each image.
    image, reference : image or path
        As for `subtract_reference`.

    Returns
    -------
    `~astropy.table.QTable` or None
        The usual table, on the image's pixels and flux scale. ``flux`` is the change, which is
        negative for what has faded. With no change, `None` and a
        `~photutils.utils.NoDetectionsWarning`.

    Raises
    ------
    ValueError
        If either image has no star, or their stars do not match.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import GaussianProfile, MatchedFinder, datasets, find_transients
    >>> star = GaussianProfile(3)
    >>> sky, _ = datasets.make_sources((128, 128), star, 12, amplitudes=99, seed=1)
    >>> nova, _ = datasets.make_sources((128, 128), star, positions=[(40, 70)], amplitudes=20)
    >>> rng = np.random.default_rng(0)
    >>> (new,) = find_transients(MatchedFinder(), rng.normal(sky + nova), rng.normal(sky[5:, 3:]))
    >>> round(new["x_centroid"]), round(new["y_centroid"])
    (40, 70)
    """
    table = search_difference(finder, subtract(finder, image, reference))
    if len(table) == 0:
        warnings.warn("Nothing has brightened or faded.", NoDetectionsWarning, stacklevel=2)
        return None
    return table


def search_difference(finder: Finder, subtraction: Subtraction) -> QTable:
    """Return the table of what has changed, which may have no rows."""
    shape = {"fwhm": None, "ratio": 1, "theta": 0, "psf": subtraction.image.psf}
    pixels = {"saturation": np.inf, "background": None, "statistic": "gaussian"}
    own = changed(finder, **shape, **pixels, sign="both", n_brightest=None)
    difference, cut = subtraction.difference, snr_cut(finder) or DEFAULT_N_SIGMA
    table = _amended(
        _with_cores(table_of(searched(own, subtraction.image)), own, subtraction), difference
    )
    if len(table) and finder.reject_artifacts:
        table = table[are_stars(table, subtraction)]
    is_kept = stand_out(table, difference, cut)
    # A faint transient beside a bright one stands out once that is subtracted.
    table = table[is_kept | stand_out(table, without(table[is_kept], difference), cut)]
    if finder.n_brightest is not None:
        table = table[np.argsort(-np.abs(table["flux"]), kind="stable")[: finder.n_brightest]]
    table["id"] = np.arange(1, len(table) + 1)
    return table


def _with_cores(table: Any, finder: Finder, subtraction: Subtraction) -> Any:
    """Replace each extended row with its strongest peak.

    The search gives one row to a supernova and to what its galaxy has left around it.
    """
    difference = subtraction.difference
    is_wide = np.asarray(table["flags"]) & SourceFlag.EXTENDED > 0
    positions, reach = positions_of(table)[is_wide], _CORE_REACH * difference.fwhm
    snr = np.abs(difference.flux) / np.hypot(difference.noise, difference.mismatch)
    snr = around(snr, positions, 0, reach)
    cores = np.rint(positions) + offsets_between(0, reach)[snr.argmax(axis=1)]
    cores = np.unique(cores[snr.max(axis=1) > (snr_cut(finder) or DEFAULT_N_SIGMA)], axis=0)
    if len(cores) == 0:
        return table[~is_wide]
    own = table_of(searched(changed(finder, xycoords=cores[:, ::-1]), subtraction.image))
    own.meta = {}
    table = vstack([table[~is_wide], own])
    return table[np.sort(np.unique(positions_of(table).round(1), axis=0, return_index=True)[1])]


def _amended(table: Any, difference: Difference) -> Any:
    """Flag the rows on saturated pixels, and give none a lower error than steady stars leave."""
    positions, flux = positions_of(table), np.asarray(table["flux"])
    table["flags"][around(difference.saturated, positions)[:, 0]] |= SourceFlag.SATURATED
    mismatch = around(difference.mismatch, positions)[:, 0]
    table["flux_err"] *= np.fmax(mismatch / np.asarray(table["flux_err"]), 1)
    table["snr"] /= np.fmax(np.abs(np.asarray(table["snr"]) * mismatch / flux), 1)
    return table
