"""Run a pure function on every tile, on threads or with dask, with identical results."""

import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from saf_photutils._arrays import Array, groups, trailing
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.tiles import Region, Tile

_Result = TypeVar("_Result")

# Called as function(tile, the frame's pixels in that tile, a value shared by all tiles).
TileFunction = Callable[[Tile, Frame, Any], _Result]

# The maximum default number of threads. More mostly wait for the GIL, and each holds a tile in
# memory.
MOST_THREADS = 8

# The progress bar's width in characters, such that it fits one terminal line with its label.
_BAR_WIDTH = 30
_worker = threading.local()


def is_dask(value: Any) -> bool:
    """Return whether a value is a dask array, without importing dask."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def checkpoint() -> None:
    """Raise `KeyboardInterrupt` in a worker thread if its run has failed or been interrupted."""
    stop = getattr(_worker, "stop", None)
    if stop is not None and stop.is_set():
        raise KeyboardInterrupt


@dataclass(frozen=True)
class Scheduler:
    """Runs tasks on ``workers`` threads (`None` for the default), with an optional progress bar."""

    workers: int | None = None
    shows_progress: bool = False

    @property
    def n_threads(self) -> int:
        """The number of threads."""
        return self.workers or min(_usable_cores(), MOST_THREADS)

    def map(
        self,
        function: TileFunction[_Result],
        tiles: Sequence[Tile],
        frame: Frame,
        shared: Any,
        label: str | None = None,
    ) -> list[_Result]:
        """Return the function's result for each tile. A progress bar needs a ``label``."""
        if any(map(is_dask, frame.planes())):
            return self._compute(_delay(function, tiles, frame, shared), label)
        return self.each(lambda tile: function(tile, _load(tile, frame), shared), tiles, label)

    def with_arrays(
        self,
        function: Callable[..., _Result],
        items: Sequence[tuple[Any, list[Any]]],
        shared: Any,
        label: str | None = None,
    ) -> list[_Result]:
        """Return ``function(item, shared, *arrays)`` for each ``(item, arrays)`` in ``items``.

        ``arrays`` is a list of dask arrays, possibly empty, which the function receives computed.
        """
        if not any(arrays for _, arrays in items):
            return self.each(lambda item: function(item[0], shared), items, label)
        import dask

        common = dask.delayed(_Opaque((function, shared)), traverse=False)
        tasks = [dask.delayed(_call)(common, _Opaque(item), *arrays) for item, arrays in items]
        return self._compute(tasks, label)

    def each(
        self, function: Callable[[Any], _Result], items: Sequence[Any], label: str | None = None
    ) -> list[_Result]:
        """Return a function's result for each item, on threads."""
        threads = min(self.n_threads, len(items))
        with self.progress(label, len(items)) as advance:
            if threads <= 1:
                results = []
                for item in items:
                    results.append(function(item))
                    advance()
                return results
            stop = threading.Event()
            pool = ThreadPoolExecutor(threads, "saf_photutils", setattr, (_worker, "stop", stop))
            try:
                futures = [pool.submit(function, item) for item in items]
                for future in as_completed(futures):
                    future.result()
                    advance()
                return [future.result() for future in futures]
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)

    def assemble(
        self,
        function: TileFunction[Array],
        tiles: Sequence[Tile],
        frame: Frame,
        shared: Any,
        leading: tuple[int, ...],
        dtype: Any,
    ) -> Any:
        """Return an image of shape ``leading + frame.shape``, which is lazy for dask input.

        ``function`` returns the part of the image in one tile's core.
        """
        if not any(map(is_dask, frame.planes())):
            image = np.empty(leading + frame.shape, dtype)

            def fill(tile: Tile) -> None:
                image[trailing(tile.core)] = function(tile, _load(tile, frame), shared)

            self.each(fill, tiles, "Mapping")
            return image
        dask_array = sys.modules["dask.array"]
        blocks = []
        for tile, task in zip(tiles, _delay(function, tiles, frame, shared), strict=True):
            shape = tuple(side.stop - side.start for side in tile.core)
            blocks.append((tile.core, dask_array.from_delayed(task, leading + shape, dtype)))
        return _concatenated(blocks)

    def _compute(self, tasks: list[Any], label: str | None) -> list[Any]:
        import dask
        from dask.callbacks import Callback

        keys = {task.key for task in tasks}
        with self.progress(label, len(tasks)) as advance, _client() as client:
            if client is not None:
                from distributed import as_completed as as_finished

                futures = client.compute(tasks, optimize_graph=False)
                try:
                    for future in as_finished(futures):
                        future.result()
                        advance()
                    return list(client.gather(futures))
                finally:
                    client.cancel(futures)
            # dask's form of a callback: (start, start_state, pretask, posttask, finish). Passed to
            # one call and not registered, it counts no tasks of other threads.
            counter = (None, None, None, lambda key, *_: key in keys and advance(), None)
            return list(
                dask.compute(
                    *tasks,
                    num_workers=self.workers,
                    optimize_graph=False,
                    callbacks=[*Callback.active, counter],
                )
            )

    @contextmanager
    def progress(
        self, label: str | None, total: int, unit: str = "tiles"
    ) -> Iterator[Callable[[], None]]:
        """Yield the function that counts one finished task."""
        if not (self.shows_progress and label):
            yield lambda: None
            return
        counts = iter(range(total + 1))

        def advance() -> None:
            done = next(counts, total)
            bar = "#" * (_BAR_WIDTH * done // max(total, 1))
            sys.stderr.write(f"\r{label} [{bar:<{_BAR_WIDTH}}] {done}/{total} {unit}")
            sys.stderr.flush()

        advance()
        try:
            yield advance
        finally:
            sys.stderr.write("\n")


@contextmanager
def _client() -> Iterator[Any]:
    """Yield the client of the cluster that dask is set to use, or `None` if it runs locally."""
    import dask

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "gather"):
        yield None
        return
    from distributed import get_worker, worker_client

    try:
        get_worker()
    except ValueError:  # not running inside a worker's task
        context: Any = nullcontext(client)
    else:
        # A task that waits for other tasks must release its worker thread, or they may deadlock.
        context = worker_client()
    with context as own:
        yield own


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _concatenated(blocks: list[tuple[Region, Any]]) -> Any:
    """Join (region, dask array) blocks into one array, splitting them recursively along axes.

    The regions must be separable by successive straight cuts, as in a k-d tree.
    """
    for axis in range(-len(blocks[0][0]), 0):
        sides = np.array([(core[axis].start, core[axis].stop) for core, _ in blocks]).T
        cuts = [at for at in np.unique(sides[0]) if not np.any((sides[0] < at) & (at < sides[1]))]
        if len(cuts) > 1:
            slabs = groups(np.searchsorted(cuts, sides[0], "right"))
            parts = [_concatenated([blocks[row] for row in rows]) for _, rows in slabs]
            return sys.modules["dask.array"].concatenate(parts, axis)
    return blocks[0][1]


def _load(tile: Tile, frame: Frame) -> Frame:
    return frame.map_planes(lambda plane: np.asarray(plane[tile.region]))


class _Opaque:
    """A wrapper that stops dask from traversing a value in search of tasks or collections."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _delay(
    function: TileFunction[Any], tiles: Sequence[Tile], frame: Frame, shared: Any
) -> list[Any]:
    import dask

    common = dask.delayed(
        _Opaque((function, frame.map_planes(lambda _: None), shared)), traverse=False
    )
    readers = [_reader(plane) for plane in frame.planes()]
    return [
        dask.delayed(_run)(common, _Opaque(tile), *(read(tile.region) for read in readers))
        for tile in tiles
    ]


def _reader(plane: Any) -> Callable[[Region], Any]:
    """Return a function from a region to that part of ``plane``, as an argument for a dask task.

    The read is deferred to the task if the workers can access the plane.
    """
    import dask

    if isinstance(plane, np.ndarray) or is_dask(plane) or not _reaches_workers(plane):
        return lambda region: plane[region]
    source = dask.delayed(_Opaque(plane), traverse=False)
    return lambda region: dask.delayed(_read)(source, _Opaque(region))


def _reaches_workers(plane: Any) -> bool:
    """Return whether tasks can use a plane: an open HDF5 file cannot go to another process."""
    import dask.threaded

    if dask.base.get_scheduler() in (None, dask.threaded.get, dask.local.get_sync):
        return True
    try:
        pickle.dumps(plane)
    except (TypeError, AttributeError, NotImplementedError, pickle.PicklingError):
        return False
    return True


def _read(plane: _Opaque, region: _Opaque) -> Any:
    return plane.value[region.value]


def _call(common: _Opaque, item: _Opaque, *arrays: Any) -> Any:
    function, shared = common.value
    return function(item.value, shared, *arrays)


def _run(common: _Opaque, tile: _Opaque, *planes: Array) -> Any:
    function, skeleton, shared = common.value
    remaining = iter(planes)
    return function(tile.value, skeleton.map_planes(lambda _: np.asarray(next(remaining))), shared)
