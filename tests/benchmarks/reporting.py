"""What the benchmarks share: their options, their process pool and their tables."""

import argparse
import csv
import os
import platform
import re
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

RESULTS = Path(__file__).resolve().parents[2] / "docs" / "results"
PACKAGES = ("saf_photutils", "photutils", "sep", "astropy", "numpy", "scipy")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
MISSING = "–"
MIB = 2**20


def parser(description):
    """Return a parser with the options of every benchmark."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small run, to check the script")
    options.add_argument("--write", action="store_true", help="write the tables in docs/results")
    return options


def observed_folder(arguments):
    """Return the folder of observed images, or exit through the parser ``arguments``."""
    if not os.environ.get("SAF_TEST_DATA"):
        arguments.error("set SAF_TEST_DATA to the folder of observed images")
    return Path(os.environ["SAF_TEST_DATA"])


def best_time(call, budget):
    """Return the shortest time of a call, and what it returns."""
    times = []
    while not times or sum(times) < budget:
        start = time.perf_counter()
        found = call()
        times.append(time.perf_counter() - start)
    return min(times), found


def peak_memory(call):
    """Return the most MiB that a call holds at once, beyond what existed before it."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / MIB
    finally:
        tracemalloc.stop()


def in_parallel(function, jobs):
    """Return ``function(*job)`` for each job, in order, with a process for each core."""
    with ProcessPoolExecutor(min(CORES, len(jobs))) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def processor():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def _cell(value):
    """Return a value as text, with a dash for a figure that could not be measured."""
    return re.sub(r"[-+]?\bnan\b%?", MISSING, str(value))


class Report:
    """Prints tables, and with ``--write`` saves them where the manual reads them."""

    def __init__(self, name, options):
        self.name, self.options, self.start = name, options, time.perf_counter()

    def table(self, title, rows):
        """Report dictionaries as rows. Their keys are the headings."""
        headings = list(dict.fromkeys(key for row in rows for key in row))
        lines = [headings, *([_cell(row.get(key, MISSING)) for key in headings] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        print(f"\n{title}")
        for first, *rest in lines:
            print(first.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ", flush=True)
        if self.options.write:
            with self._path(title, "csv").open("w", encoding="utf-8", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(lines)

    def figure(self, title, draw):
        """Save the figure that ``draw()`` returns."""
        if self.options.write:
            draw().savefig(self._path(title, "png"), dpi=80, metadata={"Software": None})

    def finish(self):
        """Report the command, the hardware and the versions."""
        command = " ".join(["python", f"tests/benchmarks/{Path(sys.argv[0]).name}", *sys.argv[1:]])
        versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
        text = (
            f":Command: ``{command}`` ({time.perf_counter() - self.start:.0f} s)\n"
            f":Hardware: {processor()}, {CORES} cores, {platform.system()}\n"
            f":Versions: Python {platform.python_version()}, {versions}\n"
        )
        if self.options.quick:
            text += ":Size: **Reduced by** ``--quick``: smaller than this page describes.\n"
        print(f"\n{text}")
        if self.options.write:
            self._path("run", "txt").write_text(text, encoding="utf-8")

    def _path(self, title, suffix):
        return RESULTS / f"{self.name}_{title}.{suffix}"
