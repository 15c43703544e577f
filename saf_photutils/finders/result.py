"""What `analyze` returns: the catalogue, and maps that are computed when they are asked for."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.nddata import NDData
from astropy.table import QTable

from saf_photutils.engine import (
    FILTERED_MAPS,
    artifact_tile,
    map_tile,
    segment_tile,
    take,
    tiles_for,
    typical_level,
)
from saf_photutils.finders.search import Search
from saf_photutils.finders.selection_function import SelectionFunction
from saf_photutils.finders.settings.constructor import snr_cut
from saf_photutils.finders.table.columns import amplitude_unit, artifact_table, in_unit
from saf_photutils.plotting import Subject, plot_summary
from saf_photutils.psf import MeasuredPSF
from saf_photutils.spectra import Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from photutils.segmentation import SegmentationImage


class FinderResult:
    """A search of one image, as a finder's ``analyze`` returns it.

    Each map is an `~astropy.nddata.NDData` with the data's WCS, and is masked and NaN where
    there is no data. It is computed from the input at first access, so leave the input as it is
    until then. For dask input it holds a lazy dask array.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import MatchedFinder
    >>> image = np.random.default_rng(0).normal(size=(200, 200))
    >>> image[98:103, 58:63] += 3
    >>> result = MatchedFinder(fwhm=5).analyze(image)
    >>> len(result.catalog), result.snr.data.shape
    (1, (200, 200))
    """

    def __init__(self, search: Search) -> None:
        self._search, self._selection = search, SelectionFunction(search)

    def __repr__(self) -> str:
        count = 0 if self.catalog is None else len(self.catalog)
        return f"<FinderResult: {count} sources in data of shape {self._search.job.frame.shape}>"

    @property
    def catalog(self) -> QTable | None:
        """The table that calling the finder gives, or `None` if there are no sources."""
        return self._search.catalog

    @cached_property
    def artifacts(self) -> QTable:
        """The rejected defects, with the columns in :ref:`artifacts`. The table may be empty."""
        return artifact_table(self._search.outcome.artifacts, len(self._search.job.frame.shape))

    @cached_property
    def artifact_mask(self) -> NDData:
        """True on the pixels of `artifacts`."""
        job, plan = self._search.job, self._search.usable_plan
        none = np.empty((0, len(job.frame.shape)), np.int32)
        pixels = np.concatenate([none, *(each.pixels for each in self._search.outcome.artifacts)])
        tiles = tiles_for(plan, job.frame.shape)
        planes = job.scheduler.assemble(artifact_tile, tiles, job.frame, (plan, pixels), (2,), bool)
        return NDData(planes[0], mask=planes[1], wcs=job.observation.wcs)

    @property
    def psf(self) -> MeasuredPSF | tuple[MeasuredPSF, ...] | None:
        """The learnt PSF, or with ``sed`` one for each band. It is `None` if none was learnt."""
        psfs = self._search.job.psfs
        return (psfs[0] if self._search.job.settings.sed is None else psfs) if psfs else None

    @property
    def spectrum(self) -> Spectrum:
        """The spectrum that the filters were designed for."""
        return self._search.usable_plan.spectrum

    @property
    def gain(self) -> float:
        """The image's standard deviation over the filtered noise of a source's height.

        With ``scales``, it is for the searched scale nearest to the profile's scale.
        """
        plan, request = self._search.usable_plan, self._search.job.request
        bank = plan.bank
        scale = int(bank.nearest_scale(bank.to_steps(request.shape.leading.scale)))
        level = typical_level(plan, self._search.outcome, scale)
        if plan.calibration.is_counts:
            # Poisson noise is white, so the noise level is the image's standard deviation.
            level = plan.deviation / plan.calibration.units[0]
        return float(
            plan.deviation / (bank.kernels[scale].noise * level * bank.unit * abs(request.sed[0]))
        )

    @cached_property
    def amplitude(self) -> NDData:
        """The filtered image: the amplitude of a source at each pixel, at its best scale."""
        return self._map("amplitude")

    @cached_property
    def noise(self) -> NDData:
        """The standard deviation of `amplitude`."""
        return self._map("noise")

    @cached_property
    def snr(self) -> NDData:
        """The S/N at each pixel's best scale, of the image with sources but without defects."""
        return self._map("snr")

    @cached_property
    def model(self) -> NDData:
        """The catalogue's sources as they appear in the image."""
        return self._map("model")

    @cached_property
    def residual(self) -> NDData:
        """The data less the background, if one was given, and less `model`. Artifacts stay."""
        return self._map("residual")

    @cached_property
    def segmentation(self) -> "SegmentationImage":
        """The pixels of each source, labelled with its ``id``: see :doc:`/segments`.

        It is held in memory, for dask input too.
        """
        from photutils.segmentation import SegmentationImage

        job, plan = self._search.job, self._search.usable_plan
        if len(job.frame.shape) != 2:
            raise ValueError(f"segmentation needs an image, not data of shape {job.frame.shape}")
        labels = np.zeros(job.frame.shape, np.int32)
        if self._search.n_rows:
            rows = take(self._search.outcome.columns, np.arange(self._search.n_rows))
            for tile in tiles_for(plan, labels.shape):
                labels[tile.core] = segment_tile(tile, plan, rows)
        return SegmentationImage(labels)

    def flux_limit(self, scale: Any = None) -> Any:
        """Return the flux whose expected S/N is the cut, at each pixel: see :doc:`/selection`.

        Parameters
        ----------
        scale : length, optional
            The source's scale, in a search with ``profile`` or ``scales``. The default is the
            profile's own.

        Returns
        -------
        array or `~astropy.units.Quantity`
            The limit on the absolute value of ``flux``, in its unit, and NaN where there is no
            data. It is for a source with no neighbour, and is held in memory, for dask input too.

        Examples
        --------
        >>> import numpy as np
        >>> from saf_photutils import MatchedFinder
        >>> image = np.random.default_rng(0).normal(size=(200, 200))
        >>> image[98:103, 58:63] += 3
        >>> result = MatchedFinder(psf=3).analyze(image)
        >>> round(float(np.median(result.flux_limit())))
        23
        """
        return self._selection.flux_limit(scale)

    def completeness(self, flux: Any, scale: Any = None) -> Any:
        """Compute the share of the usable image on which a source is found: see :doc:`/selection`.

        Parameters
        ----------
        flux : float, array or `~astropy.units.Quantity`
            True fluxes, as in the ``flux`` column or, with a unit, as in ``integrated_flux``. They
            may be magnitudes if the image's unit or header gives a zero point.
        scale : length, optional
            As for `flux_limit`.

        Returns
        -------
        float or array
            The completeness, with the shape of ``flux``. It allows for the noise, for the S/N that
            a free position and scale add, and for the sky that the catalogue's sources take.

        Examples
        --------
        >>> import numpy as np
        >>> from saf_photutils import MatchedFinder
        >>> image = np.random.default_rng(0).normal(size=(200, 200))
        >>> image[98:103, 58:63] += 3
        >>> MatchedFinder(psf=3).analyze(image).completeness([10, 23, 50]).round(1).tolist()
        [0.0, 0.6, 1.0]
        """
        return self._selection.completeness(flux, scale)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the image with its detections, the S/N map, the spectrum and the S/N histogram.

        Parameters
        ----------
        figure : `~matplotlib.figure.Figure`, optional
            An empty figure to draw on. The default is a new one.

        Returns
        -------
        `~matplotlib.figure.Figure`
            The figure, with four panels, and a fifth for the PSF if it was learnt.
        """
        job = self._search.job
        subject = Subject(
            self._search.map_task("snr"),
            job.frame,
            job.request,
            job.scheduler,
            n_sources=0 if self.catalog is None else len(self.catalog),
            snr_cut=snr_cut(job.settings),
            scales=job.geometry.from_pixels(np.array(job.request.scales), job.settings.scales)
            if job.settings.scales is not None
            else job.request.scales,
            unit=job.observation.unit,
            sky_wcs=job.observation.wcs if job.geometry.has_sky else None,
            psf=job.psfs[0] if job.psfs else None,
        )
        return plot_summary(subject, figure)

    def _map(self, name: str) -> NDData:
        job, task = self._search.job, self._search.map_task(name)
        frame, plan, dtype = job.frame, task.plan, task.dtype
        is_filtered = name in FILTERED_MAPS
        leading = () if is_filtered else (len(frame.bands),)
        values = job.scheduler.assemble(
            map_tile, tiles_for(plan, frame.shape), frame, task, leading, dtype
        )
        unit = job.observation.unit
        if name == "snr":
            unit = None
        elif is_filtered:
            one = in_unit(1.0, amplitude_unit(job))
            unit, factor = getattr(one, "unit", None), getattr(one, "value", 1)
            if job.reports_height and job.request.shape.source is None:
                factor *= plan.bank.kernels[0].height
            if factor != 1:
                values = values * dtype(factor)
        elif job.settings.sed is None:
            values = values[0]
        return NDData(values, mask=np.isnan(values), wcs=job.observation.wcs, unit=unit)
