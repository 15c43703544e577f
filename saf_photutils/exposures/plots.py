"""The figures of a night, and of one light curve."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from saf_photutils._arrays import Array, nan_median, scatter
from saf_photutils._axes import new_figure
from saf_photutils.engine import SourceFlag

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A source is drawn as variable above this reduced χ².
_VARIABLE = 4.0

# The stack is shown on at most this many pixels a side. More are not seen, and only take time.
_MOST_PIXELS = 1200

_DOUBTFUL = (
    SourceFlag.SATURATED | SourceFlag.MASKED_CORE | SourceFlag.NEAR_EDGE | SourceFlag.POOR_FIT
)


def plot_night(
    sources: Any, photometry: Any, exposures: Any, stack: Any, figure: Figure | None
) -> Figure:
    """Draw the stack, each source's scatter, and each exposure's flux scale, seeing and sky."""
    figure = figure or new_figure(figsize=(12, 9), layout="constrained")
    names = ["flux_scale", "psf_fwhm", "sky"]
    layout: Any = [["stack"] * 3 + ["scatter"] * 3, np.repeat(names, 2).tolist()]
    axes = figure.subplot_mosaic(layout, height_ratios=(2, 1))
    is_variable = np.asarray(sources["variability"]) > _VARIABLE
    ax = _draw(axes["stack"], stack.data, sources[is_variable], (-1, 4))
    used = exposures[exposures["used"]]
    ax.set(title=f"{len(sources)} sources in {len(used)} of {len(exposures)} exposures")

    flux, error = (np.asarray(photometry[n]).reshape(-1, len(used)) for n in ("flux", "flux_err"))
    level, ax = nan_median(flux), axes["scatter"]
    level[level <= 0] = np.nan
    spread = 1.483 * nan_median(np.abs(flux - level[:, np.newaxis])) / level
    ax.loglog(level, nan_median(error) / level, ".", color="0.7", ms=2, label="median error")
    ax.loglog(level, spread, ".", color="C0", ms=3, label="scatter")
    ax.loglog(
        level[is_variable],
        spread[is_variable],
        "o",
        color="C3",
        mfc="none",
        label=f"variability > {_VARIABLE:g}",
    )
    ax.set(xlabel="flux", ylabel="share of the flux")
    ax.legend()

    when, label = _abscissa(used)
    for name in names:
        axes[name].plot(when, used[name], ".")
        axes[name].set(xlabel=label, ylabel=name)
    return figure


def plot_light_curve(curve: Any, figure: Figure | None) -> Figure:
    """Draw one source's fluxes, with open symbols where a flag casts doubt on them."""
    figure = figure or new_figure(figsize=(8, 4), layout="constrained")
    ax, (when, label) = figure.add_subplot(), _abscissa(curve)
    flux, error = np.asarray(curve["flux"]), np.asarray(curve["flux_err"])
    is_flagged = np.asarray(curve["flags"]) & int(_DOUBTFUL) > 0
    for rows, face in ((~is_flagged, "C0"), (is_flagged, "white")):
        ax.errorbar(when[rows], flux[rows], error[rows], fmt="o", color="C0", mfc=face, ms=4, lw=1)
    unit = getattr(curve["flux"], "unit", None)
    ax.set(
        xlabel=label, ylabel=f"flux ({unit})" if unit else "flux", title=f"Source {curve['id'][0]}"
    )
    return figure


def plot_difference(difference: Any, table: Any, figure: Figure) -> Figure:
    """Draw a difference image, and circle its transients."""
    _draw(figure.add_subplot(), difference.data, table, (-3, 3)).set(title=f"{len(table)} changed")
    return figure


def _draw(ax: Any, image: Array, marked: Any, limits: tuple[float, float]) -> Any:
    step, (height, width) = max(image.shape) // _MOST_PIXELS + 1, image.shape
    shown = image[::step, ::step]
    shown = np.arcsinh((shown - nan_median(shown.ravel())) / (3 * scatter(shown.ravel())))
    ax.imshow(
        shown, "gray_r", clim=limits, origin="lower", extent=(-0.5, width - 0.5, -0.5, height - 0.5)
    )
    ax.plot(marked["x_centroid"], marked["y_centroid"], "o", color="C3", mfc="none", ms=10)
    return ax


def _abscissa(table: Any) -> tuple[Array, str]:
    if "time" not in table.colnames or np.any(table["time"].mask):
        return np.asarray(table["exposure"]), "exposure"
    mjd = np.asarray(table["time"].mjd)
    unit, factor = ("hours", 24) if np.ptp(mjd) < 2 else ("days", 1)
    return (
        mjd - mjd.min()
    ) * factor, f"{unit} from {str(table['time'][mjd.argmin()].isot)[:19]} UTC"
