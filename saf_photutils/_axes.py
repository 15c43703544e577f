"""The lazy import of matplotlib, which is optional."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def get_axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or matplotlib's current axes if it is `None`."""
    return _pyplot().gca() if ax is None else ax


def new_figure(**options: Any) -> Figure:
    """Return a figure that pyplot shows."""
    return _pyplot().figure(**options)


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib: install saf_photutils with its 'plot' extra."
        ) from error
    return plt
