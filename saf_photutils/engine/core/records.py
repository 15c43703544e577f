"""The structured arrays that pass between the search and the compiled code."""

from functools import cache
from typing import Any

import numpy as np

from saf_photutils._arrays import Array


class Records(np.ndarray[Any, Any]):
    """A structured array whose rows are moved as plain bytes: numpy would copy field by field."""

    def _rows(self) -> Array:
        return self.view((np.void, self.itemsize), np.ndarray)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str | int | np.integer):
            return np.asarray(self)[key]
        return self._rows()[key].view(self.dtype, Records)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(value, Records):
            self._rows()[key] = value._rows()
        else:
            np.asarray(self)[key] = value

    def copy(self, order: Any = "C") -> Any:
        """Return a copy."""
        return self._rows().copy(order).view(self.dtype, Records)


def blank(count: int, dtype: np.dtype[np.void]) -> Array:
    """Return `Records` that are all 0."""
    return np.zeros(count, dtype).view(Records)


def concatenated(parts: list[Array]) -> Array:
    """Return the rows of several arrays of one structured type, as `Records`."""
    rows = np.concatenate([part.view((np.void, part.itemsize), np.ndarray) for part in parts])
    return rows.view(parts[0].dtype, Records)


@cache
def source_dtype(n_bands: int) -> np.dtype[np.void]:
    """Return the record of one source, which is laid out as `Source` in ``templates.pxd``."""
    fields = [
        # (z, y, x) in the patch. Unused axes come first, and are 0.
        ("position", float, 3),
        # The factor on the template. An extended source has the flux of a point of this height.
        ("height", float),
        # The scale, as a position on the ladder of tabulated scales.
        ("steps", float),
        # An extended profile: the covariance (yy, xy, xx) of the Gaussian with its half-light
        # ellipse, and a fractional index from 0, a Gaussian, through the Sérsic indices.
        ("spread", float, 3),
        ("sersic", float),
        # Derived: the FWHM in the image, the peak over that of a point of the same flux, and the
        # quadratic form of unit determinant that makes an extended source's isophotes round.
        ("fwhm", float),
        ("dilution", float),
        ("metric", float, 3),
        # The residual that the model leaves, as a share of its light, and the limit on that.
        ("misfit", float),
        ("most_misfit", float),
        # The radius of a saturated core, or 0.
        ("core_radius", float),
        # From the last fit: |height| over its error, and the factor by which neighbours raise that.
        ("snr", float),
        ("inflation", float),
        # Active: subtracted. Stale: to be refitted. Pinned: its position and scale are fixed.
        # Forced: given by the user, so that it may have either sign. Foreign: a point source in a
        # search for a profile.
        *((f"is_{name}", bool) for name in ("active", "stale", "pinned", "forced", "extended")),
        ("has_sersic", bool),
        ("has_colours", bool),
        ("holds_colours", bool),
        ("is_foreign", bool),
        # With ``has_colours``, each band's height over that which the SED implies. They are fitted
        # unless ``holds_colours``.
        ("colours", np.float32, (n_bands,)),
        # The rest is not read by compiled code. The filtered residual and its slopes, and the
        # noise, when the source was last fitted and when its model was last chosen.
        ("fitted_pulls", np.float32, 4),
        ("fitted_noise", np.float32),
        ("chosen_pulls", np.float32, 4),
        ("chosen_noise", np.float32),
        # How often its model has been replaced, and its index among the given positions or -1.
        ("n_changes", np.intc),
        ("target", np.intc),
        # The height that the ring around a saturated core implies, whatever else is fitted there.
        ("wing_height", float),
        # Whether it is a saturated star whose wings the template cannot fit.
        ("is_unfitted", bool),
    ]
    return np.dtype(fields, align=True)


#: The terms of a source's excess variance, as in ``render.pxd``.
PHOTONS, ENVELOPE, COHERENCE = 1, 2, 4

#: One proposed change to the sources, which is laid out as `Move` in ``moves.pyx``.
MOVE = np.dtype(
    [
        # The indices of up to two active sources, and of up to two that would replace them, with
        # -1 for none. A source may be in both.
        ("old", np.intc, 2),
        ("new", np.intc, 2),
        # The most Gauss-Newton steps.
        ("n_steps", np.intc),
        # Derived: the factors on the spectrum's covariance and on a cloud's.
        ("level", float),
        ("cloud", float),
        # -2 ln(prior odds). The move is taken if its Δχ² exceeds this.
        ("cost", float),
        # The terms of the old sources' excess variance that the weights leave out, besides misfit.
        ("omitted", np.intc),
        # Results: whether the move was taken, its Δχ², the first new source's height, the χ² of the
        # shapelets in its residual beyond chance, and the variance of that height at a fixed scale:
        # with everything else free, and with only the sky free.
        ("is_taken", bool),
        ("gain", float),
        ("height", float),
        ("misfit_chi2", float),
        ("variance", float),
        ("lone_variance", float),
    ],
    align=True,
)
