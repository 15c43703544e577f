"""Tables of completeness and purity, each with a ``plot`` method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable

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

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import MatchedFinder, estimate_completeness
    >>> image = np.random.default_rng(0).normal(size=(200, 200))
    >>> table = estimate_completeness(MatchedFinder(fwhm=3), image, [10, 40], n_sources=5, seed=1)
    >>> table.colnames[:4]
    ['flux', 'scale', 'n_injected', 'n_recovered']
    """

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
        ax = get_axes(ax)
        scales = np.asarray(self["scale"])
        distinct = np.unique(scales)
        for scale in distinct:
            label = f"Scale {scale:.3g} {self['scale'].unit or 'pix'}"
            _draw(ax, self[scales == scale], "flux", "completeness", {"label": label} | kwargs)
        fluxes, unit = np.asarray(self["flux"]), str(self["flux"].unit or "")
        if len(fluxes) and fluxes.max() > _LOG_SPAN * fluxes.min() > 0:
            ax.set_xscale("log")
        ax.set_xlabel("Injected flux" + (f" ({unit})" if unit else ""))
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
