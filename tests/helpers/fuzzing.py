"""Run the fuzzers under a cap on time and memory: ``python fuzzing.py tables:0:2000``.

A case may succeed, or be refused by a ``raise`` of the package's own. Anything else is printed with
its seed, which ``NAME:SEED:1`` repeats. The status is 1 if any case failed.
"""

import argparse
import faulthandler
import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import fuzz_core
import fuzz_readers
import numpy as np

FUZZERS = {
    "tables": fuzz_readers.typed_table,
    "units": fuzz_readers.unit,
    "headers": fuzz_readers.header,
    "command": fuzz_readers.command,
    "search": fuzz_core.search,
    "observed": fuzz_core.observed,
    "border": fuzz_core.border,
}
# A case fails if it takes this much processor time, and ends the run if it hangs for this long.
MOST_SECONDS, HANG_SECONDS = 20, 90
MOST_BYTES = 600 * 2**20


def cap_memory():
    """Allow MOST_BYTES beyond what the imports have mapped, where the system can say."""
    if sys.platform == "linux":
        import resource

        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + MOST_BYTES,) * 2)


def is_refusal(error):
    last = traceback.extract_tb(error.__traceback__)[-1]
    if not last.filename.endswith(".py") or Path(last.filename).parent.name == "core":
        # Compiled code checks only what the package's own code passes to it.
        return False
    if isinstance(error, OSError) and error.filename:
        return True
    is_own = "saf_photutils" in Path(last.filename).parts and last.line.startswith("raise")
    return is_own and isinstance(error, ValueError | TypeError | OSError)


def failure(name, seed, folder, trail):
    """Run one case, and return what went wrong, if anything did."""
    notes, start = [], time.process_time()

    def note(value):
        notes.append(value)
        return value

    trail.write_text(f"{name} {seed}")
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=sys.__stderr__)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            FUZZERS[name](random.Random(f"{name} {seed}"), folder, note)
    except Exception as error:  # noqa: BLE001 (every kind is judged)
        if not is_refusal(error):
            frames = traceback.extract_tb(error.__traceback__)
            own = [frame for frame in frames if "saf_photutils" in frame.filename] or frames
            return f"{Path(own[-1].filename).name}:{own[-1].lineno} {error!r:.200} {notes!r:.400}"
    finally:
        faulthandler.cancel_dump_traceback_later()
    seconds = time.process_time() - start
    return f"took {seconds:.0f} s {notes!r:.400}" if seconds > MOST_SECONDS else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", metavar="NAME:FIRST:COUNT", help=", ".join(FUZZERS))
    options = parser.parse_args()
    faulthandler.enable()
    cap_memory()
    status = 0
    with tempfile.TemporaryDirectory() as folder:
        # After a crash this folder is left behind, and the file names the case.
        trail = Path(folder, "last_case.txt")
        print(f"a crash leaves its case in {trail}", flush=True)
        for name, first, count in (run.split(":") for run in options.runs):
            for seed in range(int(first), int(first) + int(count)):
                if problem := failure(name, seed, Path(folder), trail):
                    print(f"{name} {seed}: {problem}", flush=True)
                    status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
