"""The base class of the three finders, with their methods for searching and measuring."""

import copy
from abc import abstractmethod
from typing import Any

import numpy as np
from astropy.table import QTable, Row, Table
from photutils.detection import StarFinderBase

from saf_photutils.engine import DaofindKernel, Targets
from saf_photutils.finders.arguments import describe
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.finders.job.fluxes import gaussian_upper_limits, with_derived
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.job.prepare import asked_scales, prepare
from saf_photutils.finders.job.request import daofind_kernel, source_shape
from saf_photutils.finders.job.selection import in_order_asked
from saf_photutils.finders.result import FinderResult
from saf_photutils.finders.search import run_search, warn_if_empty
from saf_photutils.finders.settings.constructor import (
    FinderSettings,
    check_complete,
    has_shape,
    source_profile,
)
from saf_photutils.finders.settings.validators import positive
from saf_photutils.finders.table.columns import build_table, keep_labels

# The image size assumed for ``kernel``, which has no image: large enough never to limit it.
_ANY_SIZE = 2**30


class Finder(FinderSettings, StarFinderBase):
    """A finder of compact sources. Subclasses say only which filter they design."""

    @property
    @abstractmethod
    def _kind(self) -> str:
        """The filter bank's name for the filter."""

    @property
    def kernel(self) -> DaofindKernel:
        """DAOFIND's footprint, with ``shape``, ``data``, ``mask`` and ``rel_err``.

        It is not the filter, which depends on the image. It needs lengths in pixels.
        """
        check_complete(self)
        if not has_shape(self):
            raise AttributeError(
                "kernel needs fwhm, profile or psf: otherwise each image has its own"
            )
        geometry = Geometry(None, (_ANY_SIZE,) * self.ndim)
        return daofind_kernel(self, source_shape(self, geometry), geometry)

    @property
    def threshold_eff(self) -> Any:
        """The least fitted height, as in DAOStarFinder, or `None` without a ``threshold``.

        It is ``threshold``, times ``kernel.rel_err`` if ``scale_threshold`` is set.
        """
        if self.threshold is None or not self.scale_threshold:
            return self.threshold
        return self.threshold * self.kernel.rel_err

    def __call__(
        self,
        data: Any,
        mask: Any = None,
        *,
        error: Any = None,
        background: Any = None,
        exposure: Any = None,
        wcs: Any = None,
    ) -> QTable | None:
        """Find the sources, by calling `find_stars`."""
        # A subclass written for photutils overrides find_stars with only data and mask.
        maps = {"error": error, "background": background, "exposure": exposure, "wcs": wcs}
        return self.find_stars(data, mask=mask, **{k: v for k, v in maps.items() if v is not None})

    def find_stars(
        self,
        data: Any,
        mask: Any = None,
        *,
        error: Any = None,
        background: Any = None,
        exposure: Any = None,
        wcs: Any = None,
    ) -> QTable | None:
        """Find the sources in an image.

        Parameters
        ----------
        data : array, `~astropy.units.Quantity`, `~astropy.nddata.NDData`, HDU or dask array
            The image, or with ``sed`` a sequence or stack of bands. A container's own mask, unit,
            WCS and uncertainty are used: see :doc:`/inputs`. It is never modified.
        mask : array, optional
            True, or not zero, where a pixel is missing. Pixels that are not finite are missing
            too.
        error : array, float or `~astropy.nddata.NDUncertainty`, optional
            Each pixel's standard deviation. Fits are weighted by its pattern, and the image sets
            the level.
        background : `~photutils.background.Background2D`, array or float, optional
            What to subtract first, in place of the finder's own. For counts, the expected counts.
        exposure : array or float, optional
            What each pixel is divided by, to give a rate. Pixels of no exposure are missing.
        wcs : WCS or `~astropy.io.fits.Header`, optional
            The world coordinates, in place of the data's own.

        Returns
        -------
        `~astropy.table.QTable` or None
            One row a source, with the columns in :ref:`columns`. With no sources, `None` and a
            `~photutils.utils.NoDetectionsWarning`.
        """
        maps = {"error": error, "background": background, "exposure": exposure, "wcs": wcs}
        return warn_if_empty(run_search(prepare_job(self, data, mask, maps))).catalog

    def analyze(
        self,
        data: Any,
        mask: Any = None,
        *,
        error: Any = None,
        background: Any = None,
        exposure: Any = None,
        wcs: Any = None,
    ) -> FinderResult:
        """Find the sources, and keep the PSF, the spectrum and the filtered maps too.

        Parameters
        ----------
        data, mask, error, background, exposure, wcs
            As for `find_stars`.

        Returns
        -------
        FinderResult
            The catalogue, the PSF, the spectrum, the gain and the maps.
        """
        maps = {"error": error, "background": background, "exposure": exposure, "wcs": wcs}
        return FinderResult(warn_if_empty(run_search(prepare_job(self, data, mask, maps))))

    def measure(
        self,
        data: Any,
        positions: Any,
        *,
        scale: Any = None,
        upper_limit_sigma: float = 3,
        mask: Any = None,
        error: Any = None,
        background: Any = None,
        exposure: Any = None,
        wcs: Any = None,
    ) -> QTable:
        """Measure sources at given positions and sizes, jointly with their neighbours.

        The neighbours are the other positions and the sources that a search finds. Positions
        within a quarter of a FWHM of each other are not fitted jointly, but one at a time.

        Parameters
        ----------
        data, mask, error, background, exposure, wcs
            As for `find_stars`.
        positions : array, `~astropy.coordinates.SkyCoord` or table
            Pixel positions of shape ``(N, ndim)`` with x first, sky positions, or a table
            with pixel columns, ``sky_centroid``, or ``ra`` and ``dec``.
        scale : length or sequence of lengths, optional
            The scale of every source, or of each. The default is the profile's own.
        upper_limit_sigma : float, optional
            The significance of ``flux_upper_limit``, in Gaussian sigmas. The limit is the flux at
            which -2 ln L has risen by the square of this.

        Returns
        -------
        `~astropy.table.QTable`
            One row a position, in order, neither recentred nor cut. A position with no data has
            NaN values and the flag ``NO_DATA``. A table's ``id`` and ``name`` are kept.
        """
        maps = {"error": error, "background": background, "exposure": exposure, "wcs": wcs}
        limit_sigma = float(positive(upper_limit_sigma, "upper_limit_sigma"))
        if scale is None and self.scales is not None and (profile := source_profile(self)):
            scale = profile.scale
        job = prepare_job(self, data, mask, maps, scale)
        points = job.geometry.to_positions(positions, "positions")
        job.require_psf()
        job, plan = job.planned()
        scales = (
            np.array(job.request.scales)
            if scale is None
            else asked_scales(self, job.geometry, scale)
        )
        if len(scales) not in (1, len(points)):
            raise ValueError(
                f"scale has {len(scales)} values, but there are {len(points)} positions"
            )
        scales = np.broadcast_to(scales, len(points))
        outcome = job.execute(plan, Targets(points, scales, False, limit_sigma))
        job.give_advice(plan, outcome)
        columns = outcome.columns and with_derived(job, outcome.columns)
        columns = in_order_asked(columns, points, scales)
        columns["position"], columns["scale"] = points, np.array(scales)
        columns["snr"] = columns.get("fitted_snr", columns["snr"])
        if "flux_upper_limit" not in columns:
            columns["flux_upper_limit"] = gaussian_upper_limits(columns, limit_sigma, self.sign)
        table = build_table(job, plan, columns, scale, has_limits=True)
        if isinstance(positions, Table | Row):
            keep_labels(table, Table(positions, copy=False))
        return table


def prepare_job(
    finder: Finder, data: Any, mask: Any, maps: dict[str, Any], scale: Any = None
) -> Job:
    """Return the job of one call. ``maps`` has its error, background, exposure and wcs."""
    # A copy, since the result outlives the call and must not follow later assignments.
    return prepare(copy.copy(finder), finder._kind, data, mask, maps, scale)


def check_is_finder(finder: Any) -> None:
    """Raise `TypeError` unless ``finder`` is one of the three finders."""
    if not isinstance(finder, Finder):
        raise TypeError(
            "finder must be a MatchedFinder, ScaleAdaptiveFinder or WaveletFinder, not "
            f"{describe(finder)}"
        )
