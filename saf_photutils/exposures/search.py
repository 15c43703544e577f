"""Find and measure the sources of many exposures, in three passes over them."""

import math
import os
import pickle
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.nddata import NDData
from astropy.utils.exceptions import AstropyUserWarning

from saf_photutils._arrays import Array
from saf_photutils.engine import Scheduler
from saf_photutils.exposures import tables
from saf_photutils.exposures.alignment import Alignment, Stars, own_stars
from saf_photutils.exposures.catalog import search_stack
from saf_photutils.exposures.ensemble import are_defects, light_curves
from saf_photutils.exposures.frames import (
    Cleaned,
    Inspection,
    check_point_search,
    inspect,
    open_job,
    opened,
    psf_settings,
)
from saf_photutils.exposures.photometry import measure_exposure
from saf_photutils.exposures.registration import register
from saf_photutils.exposures.result import ExposureResult
from saf_photutils.exposures.schedule import in_order
from saf_photutils.exposures.stacking import (
    DetectorSum,
    Layer,
    Stack,
    detector_pixels,
    layer_of,
    make_layer,
)
from saf_photutils.exposures.transform import Transform
from saf_photutils.finders.arguments import describe
from saf_photutils.finders.base import Finder
from saf_photutils.finders.inputs.observation import read_inputs
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.settings.constructor import changed
from saf_photutils.finders.table.meta import header_meta
from saf_photutils.io.atomic import expanded

_FITS_SUFFIXES = tuple(f".{a}{b}" for a in ("fits", "fit", "fts") for b in ("", ".gz", ".fz"))

# This many exposures are tried as the reference. Each trial matches all the others.
_N_REFERENCES = 5

# By default, threads work on at most this many pixels at a time, which take about 3 GB.
_MOST_PIXELS = 20_000_000


def find_in_exposures(
    finder: Finder, exposures: Any, *, positions: Any = None, reference: int = 0
) -> ExposureResult:
    """Find the sources in many exposures of a field together, and measure each on every exposure.

    The exposures are registered on their stars, and may be shifted, turned, mirrored or of other
    scales. One that cannot be used is listed with the reason. See :doc:`/exposures`.

    Parameters
    ----------
    finder : MatchedFinder, ScaleAdaptiveFinder or WaveletFinder
        It has no ``profile``, ``scales``, ``sed`` or ``xycoords``. Its cuts apply to the stack, and
        its ``fwhm``, ``psf``, ``saturation`` and ``background`` to each exposure. ``workers``
        exposures are in memory at a time. A default dask client sends them to its cluster.
    exposures : sequence of images or paths, or a folder
        One field in one band, as any images that a finder takes, or as FITS files.
    positions : array, `~astropy.coordinates.SkyCoord` or table, optional
        Targets that get a row even if they are too faint to detect, on the sky or on the
        reference's pixels with x first.
    reference : int, optional
        The index of the exposure whose pixels, WCS and flux scale the result has. If it cannot be
        used, the next that can takes its place.

    Returns
    -------
    ExposureResult
        The sources, their light curves, the exposures and the stack.

    Raises
    ------
    ValueError
        If fewer than two exposures can be used.

    Examples
    --------
    >>> import numpy as np
    >>> from saf_photutils import GaussianProfile, MatchedFinder, datasets, find_in_exposures
    >>> sky, _ = datasets.make_sources((140, 140), GaussianProfile(3), 12, amplitudes=99, seed=1)
    >>> rng = np.random.default_rng(0)
    >>> frames = [rng.normal(image) for image in (sky, sky[4:, 7:], sky[::-1, ::-1])]
    >>> night = find_in_exposures(MatchedFinder(), frames)
    >>> len(night.sources), len(night.light_curve(5))
    (12, 3)
    """
    check_point_search(finder)
    items = _listed(exposures)
    if not isinstance(reference, int | np.integer) or not -len(items) <= reference < len(items):
        raise ValueError(
            f"reference={describe(reference)} must be the index of one of {len(items)} exposures"
        )
    with tempfile.TemporaryFile() as file:
        night = _Night(finder, items, file)
        night.inspect()
        first = night.register(int(reference))
        if positions is not None:
            positions = night.inspections[night.used[0]].geometry.to_positions(
                positions, "positions"
            )
        stack = night.stack(first)
        found = search_stack(finder, stack, first.stars, positions)
        known = found.known.copy()
        known["flux"] /= first.unit
        measured = list(night.each(measure_exposure, "Measuring", night.used, known))
    is_defect = are_defects(measured, found.known) & finder.reject_artifacts
    curves = light_curves(measured, found.known, is_defect)
    curves = replace(curves, flux=curves.flux + found.halos[:, np.newaxis])
    sources, rows = tables.source_table(found, curves, is_defect, night.used)
    night.warn()
    return ExposureResult(
        sources,
        tables.photometry_table(sources, rows, night.used, measured, curves),
        tables.exposure_table(
            night.names, night.inspections, night.reasons, night.used, measured, curves
        ),
        stack,
    )


def fits_files(folder: Any) -> list[Path]:
    """Return a folder's FITS files, in order of name."""
    paths = sorted(expanded(folder).iterdir())
    return [p for p in paths if p.name.lower().endswith(_FITS_SUFFIXES) and p.name[0] != "."]


def _listed(exposures: Any) -> list[Any]:
    if isinstance(exposures, str | os.PathLike):
        if not expanded(exposures).is_dir():
            raise ValueError(f"exposures must be several images or a folder, not {exposures}")
        exposures = fits_files(exposures)
    if isinstance(exposures, NDData) or getattr(exposures, "ndim", 3) == 2:
        raise TypeError(
            f"exposures must be a sequence of images or paths, not {describe(exposures)}"
        )
    if len(items := list(exposures)) < 2:
        raise ValueError(f"at least two exposures are needed, and there are {len(items)}")
    return items


def _affordable(items: list[Any]) -> int:
    """Return the default number of threads, which is lower for large images."""
    for item in items:
        with suppress(Exception):  # the first pass gives the reason
            size = math.prod(read_inputs(opened(item)).frame.shape)
            return min(max(_MOST_PIXELS // size, 1), Scheduler().n_threads)
    return 1


def _attempt(step: Callable[..., Any], finder: Finder, item: Any, hot: Any, *shared: Any) -> Any:
    """Return ``step`` of an exposure's job, or as text the reason why there is none."""
    try:
        return step(open_job(finder, item, hot), *shared)
    except MemoryError:
        raise
    except Exception as error:  # noqa: BLE001 (a damaged file fails in many ways)
        is_plain = isinstance(error, OSError | ValueError | TypeError)
        return " ".join((str(error) if is_plain else repr(error)).split())


def _first_look(job: Job) -> tuple[Inspection, dict[str, Any], Array]:
    return inspect(job), psf_settings(job), detector_pixels(job)


@dataclass(frozen=True)
class _Reference:
    """The reference's stars, layer, unit and sky, the typical FWHM, and the reference's cards."""

    stars: Stars
    layer: Layer
    unit: float
    offset: float
    fwhm: float
    meta: dict[str, Any]


def _as_reference(job: Job, inspection: Inspection, fwhm: float) -> _Reference:
    cleaned = Cleaned(job)
    stars = own_stars(cleaned, inspection.peaks)
    layer = make_layer(cleaned, Alignment(Transform.identity(cleaned.shape)), fwhm)
    return _Reference(
        stars,
        layer,
        cleaned.scene.unit,
        cleaned.scene.offset,
        fwhm,
        header_meta(job),
    )


class _Night:
    """The exposures, and what is known of each so far, by its index."""

    def __init__(self, finder: Finder, items: list[Any], file: IO[bytes]) -> None:
        self._finder, self._items = finder, items
        self._scheduler = Scheduler(finder.workers or _affordable(items), finder.progress_bar)
        # A PSF may take a megabyte, so each exposure's waits on disk.
        self._file, self._offsets = file, dict[int, int]()
        self._hot: dict[tuple[int, ...], Array | None] = {}
        self._alignments: dict[int, Alignment] = {}
        self.names = [
            os.fspath(each) if isinstance(each, str | os.PathLike) else "" for each in items
        ]
        self.inspections: dict[int, Inspection] = {}
        self.reasons: dict[int, str] = {}

    @property
    def used(self) -> list[int]:
        """The exposures that are still usable, with the reference first."""
        return [index for index in self._alignments if index not in self.reasons]

    def inspect(self) -> None:
        """Learn each exposure's PSF and stars, and the pixels that are hot on each detector."""
        finder, count = self._finder, len(self._items)
        tasks = ((_first_look, finder, item, None) for item in self._items)
        sums: dict[tuple[int, ...], DetectorSum] = defaultdict(DetectorSum)
        for index, result in enumerate(
            in_order(_attempt, tasks, count, self._scheduler, "Reading")
        ):
            if isinstance(result, str):
                self.reasons[index] = result
                continue
            self.inspections[index], own, pixels = result
            self._offsets[index] = self._file.tell()
            pickle.dump(own, self._file)
            sums[pixels.shape].add(pixels)
        for shape, total in sums.items():
            widths = {i: each.fwhm for i, each in self.inspections.items() if each.shape == shape}
            self._hot[shape] = total.hot_pixels(
                self._own_finder(min(widths, key=widths.__getitem__))
            )

    def register(self, wanted: int) -> _Reference:
        """Take the first exposure from ``wanted`` whose stars others show, and match the rest."""
        order = sorted(self.inspections, key=lambda index: (index - wanted) % len(self._items))

        @cache
        def matched(first: int) -> dict[int, Transform]:
            own = self.inspections[first]
            found = {i: register(own, self.inspections[i]) for i in sorted(order) if i != first}
            return {first: Transform.identity(own.shape)} | {i: t for i, t in found.items() if t}

        # A few stray frames of one other field must not take the night's place.
        for least, first in product((max(len(order) / 4, 2), 2), order[:_N_REFERENCES]):
            if first in self.reasons or len(shared := matched(first)) < least:
                continue
            widths = [self.inspections[i].fwhm / t.magnification for i, t in shared.items()]
            facts = self.inspections[first], float(np.median(widths))
            reference = _attempt(_as_reference, *self._opening(first), *facts)
            if isinstance(reference, _Reference):
                self._alignments = {index: Alignment(each) for index, each in shared.items()}
                reason = f"its stars do not match exposure {first}'s"
                self.reasons |= dict.fromkeys(set(order) - set(shared), reason)
                return reference
            self.reasons[first] = reference
        unmatched = dict.fromkeys(order[:_N_REFERENCES], "no other exposure shows its stars")
        self.reasons = unmatched | self.reasons
        raise self._too_few()

    def stack(self, reference: _Reference) -> NDData:
        """Return the mean of the exposures on the reference's pixels."""
        layer, stack = reference.layer, Stack(reference.layer.image.shape)
        stack.add(layer)
        shared = reference.stars, np.where(layer.weight > 0, layer.image, np.nan), reference.fwhm
        for layer in self.each(layer_of, "Stacking", self.used[1:], *shared):
            stack.add(layer)
        own = self.inspections[self.used[0]]
        return stack.image(
            reference.unit, reference.offset, reference.meta, wcs=own.geometry.wcs, unit=own.unit
        )

    def each(
        self, step: Callable[..., Any], label: str, indices: list[int], *shared: Any
    ) -> Iterator[Any]:
        """Yield ``step``'s result for each exposure on which it works, and keep the alignment."""
        tasks = ((step, *self._opening(i), self._alignments[i], *shared) for i in indices)
        results = in_order(_attempt, tasks, len(indices), self._scheduler, label)
        for index, result in zip(indices, results, strict=True):
            if isinstance(result, str):
                self.reasons[index] = result
            else:
                self._alignments[index] = result.alignment
                yield result
        if len(self.used) < 2:
            raise self._too_few()

    def _own_finder(self, index: int) -> Finder:
        self._file.seek(self._offsets[index])
        return changed(self._finder, **pickle.load(self._file))

    def _opening(self, index: int) -> tuple[Finder, Any, Array | None]:
        return self._own_finder(index), self._items[index], self._hot[self.inspections[index].shape]

    def _too_few(self) -> ValueError:
        return ValueError(f"at least two usable exposures are needed, but {self._unusable()}")

    def warn(self) -> None:
        """Warn once of unusable exposures, and once of times that disagree."""
        if self.reasons:
            warnings.warn(f"{self._unusable()}.", AstropyUserWarning, stacklevel=3)
        conflicts = [i for i, each in self.inspections.items() if each.timing.conflict]
        if conflicts:
            first = self.inspections[conflicts[0]].timing.conflict
            warnings.warn(
                f"The times of {len(conflicts)} exposures are in doubt. In exposure "
                f"{conflicts[0]}, {first}.",
                AstropyUserWarning,
                stacklevel=3,
            )

    def _unusable(self) -> str:
        firsts = {reason: index for index, reason in sorted(self.reasons.items(), reverse=True)}
        listed = "; ".join(
            f"exposure {firsts[reason]}{f' and {count - 1} more' * (count > 1)}: {reason}"
            for reason, count in Counter(self.reasons.values()).most_common(4)
        )
        return f"{len(self.reasons)} of {len(self._items)} exposures cannot be used ({listed})"
