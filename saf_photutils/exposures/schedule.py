"""Run a pure function on each exposure, on threads or on a dask cluster, a few at a time."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

from saf_photutils.engine import Scheduler

_Result = TypeVar("_Result")


def in_order(
    function: Callable[..., _Result],
    arguments: Iterable[tuple[Any, ...]],
    count: int,
    scheduler: Scheduler,
    label: str,
) -> Iterator[_Result]:
    """Yield ``function(*each)`` for ``count`` tuples, with one result in memory for each worker."""
    dask = sys.modules.get("dask")
    client: Any = dask and getattr(dask.base.get_scheduler(), "__self__", None)
    if hasattr(client, "get_executor"):
        pool, width = client.get_executor(pure=False), max(sum(client.nthreads().values()), 1)
    else:
        pool, width = ThreadPoolExecutor(scheduler.n_threads), scheduler.n_threads
    futures = (pool.submit(function, *each) for each in arguments)
    with pool, scheduler.progress(label, count, "exposures") as advance:
        running: deque[Future[_Result]] = deque(islice(futures, width))
        while running:
            result = running.popleft().result()
            running.extend(islice(futures, 1))
            advance()
            yield result
