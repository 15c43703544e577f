"""Tables of completeness and purity, each with a ``plot`` method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable

from saf_photutils._arrays import Array
from saf_photutils._axes import get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Fluxes that span more than this factor get a logarithmic axis. On a narrower span it has too
# few labelled ticks; on a wider one a linear axis crowds the faint end.
_LOG_SPAN = 20


class CompletenessTable(QTable):
    """The result of `estimate_completeness`: a `~astropy.table.QTable` with these columns.

    ``flux``, ``scale``
        The sources that were injected.
    ``n_injected``, ``n_recovered``
        How many were added, and how many of those were found.
    ``completeness``, ``completeness_low``, ``completeness_high``
        The fraction that was found, and its binomial interval.
    ``flux_ratio``
        The median of measured over true flux, among those found. It rises above 1 near the
        limit, where only sources on a peak of the noise are found.
    ``mag``
        The magnitudes that were injected, if they were given as such.

    Attributes
    ----------
    injections : `~astropy.table.QTable` or None
        A row for each source: ``x``, ``y``, ``flux``, ``scale``, any ``mag``, whether it was
        ``recovered``, and its ``flux_ratio`` or NaN. A copy or a file of the table lacks it.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import MatchedFinder, estimate_completeness
    >>> image = np.random.default_rng(0).normal(size=(200, 200))
    >>> table = estimate_completeness(MatchedFinder(fwhm=3), image, [10, 40], n_sources=5, seed=1)
    >>> table.colnames[:4]
    ['flux', 'scale', 'n_injected', 'n_recovered']
    """

    injections: QTable | None = None

    if TYPE_CHECKING:

        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw the completeness against the flux, with a curve for each scale.

        Parameters
        ----------
        ax : `~matplotlib.axes.Axes`, optional
            Where to draw. The default is the current axes.
        **kwargs
            Passed to `~matplotlib.axes.Axes.errorbar`.

        Returns
        -------
        `~matplotlib.axes.Axes`
            The axes.
        """
        ax, along = get_axes(ax), "mag" if "mag" in self.colnames else "flux"
        scales = np.asarray(self["scale"])
        distinct = np.unique(scales)
        for scale in distinct:
            label = f"Scale {scale:.3g} {self['scale'].unit or 'pix'}"
            _draw(ax, self[scales == scale], along, "completeness", {"label": label} | kwargs)
        fluxes, unit = np.asarray(self[along]), str(self[along].unit or "")
        if along == "flux" and len(fluxes) and fluxes.max() > _LOG_SPAN * fluxes.min() > 0:
            ax.set_xscale("log")
        ax.set_xlabel(
            "Injected " + ("magnitude" if along == "mag" else "flux" + f" ({unit})" * bool(unit))
        )
        if len(distinct) > 1:
            ax.legend()
        return ax


class PurityTable(QTable):
    """The result of `estimate_purity`: a `~astropy.table.QTable` with these columns.

    ``snr``
        The cut.
    ``n_detected``, ``n_false``
        The detections at or above it, and how many of those are expected to be false.
    ``purity``, ``purity_low``, ``purity_high``
        The fraction that is real, and its interval. They are NaN where there is no detection.
    ``n_opposite``
        The detections in the inverted image that are taken for real sources of the other sign. If
        they are not, such as the lobes of a poor subtraction, add them to ``n_false``.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import MatchedFinder, estimate_purity
    >>> image = np.random.default_rng(0).normal(size=(200, 200))
    >>> estimate_purity(MatchedFinder(fwhm=3), image, snr=[6])["n_detected"].tolist()
    [0]
    """

    if TYPE_CHECKING:

        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Draw the purity against the cut on S/N.

        Parameters
        ----------
        ax : `~matplotlib.axes.Axes`, optional
            Where to draw. The default is the current axes.
        **kwargs
            Passed to `~matplotlib.axes.Axes.errorbar`.

        Returns
        -------
        `~matplotlib.axes.Axes`
            The axes.
        """
        ax = get_axes(ax)
        _draw(ax, self, "snr", "purity", kwargs)
        ax.set_xlabel("Cut on S/N")
        return ax


def single_injections(
    table: QTable, rows: Array, positions: Array, is_found: Array, ratios: Array
) -> QTable:
    """Return `CompletenessTable.injections`, given each source's row of ``table``."""
    columns = dict(zip("xyz", positions.T[::-1], strict=False))
    columns |= {
        name: table[name][rows] for name in ("flux", "scale", "mag") if name in table.columns
    }
    return QTable(columns | {"recovered": is_found, "flux_ratio": ratios}, meta=table.meta)


def _draw(ax: Axes, table: QTable, along: str, share: str, style: dict[str, Any]) -> None:
    order = np.argsort(np.asarray(table[along]))
    x, y, low, high = (
        np.asarray(table[name], float)[order]
        for name in (along, share, f"{share}_low", f"{share}_high")
    )
    # Rounding can make an error bar slightly negative when the fraction is 0 or 1.
    errors = np.maximum([y - low, high - y], 0)
    defaults: dict[str, Any] = {"marker": "o", "markersize": 4, "capsize": 2}
    ax.errorbar(x, y, errors, **defaults | style)
    ax.set(ylim=(-0.03, 1.03), ylabel=share.capitalize())
