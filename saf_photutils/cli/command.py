"""Run the searches, and report each failure as one line of text and an exit status."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from saf_photutils.cli.messages import in_options
from saf_photutils.cli.options import UsageError, parse

# What imports numpy is imported only once the options are known to be sound.
if TYPE_CHECKING:
    from saf_photutils.cli.plan import Job

FAILED, MISUSED = 1, 2


def run(arguments: Sequence[str] | None) -> int:
    """Run the command, and return its exit status."""
    try:
        options = parse(arguments)
        if options.demo:
            from saf_photutils.cli.demo import run_demo

            run_demo()
            return 0
        from saf_photutils.cli.plan import check_outputs, plan

        jobs = plan(options)
    except (UsageError, OSError) as error:
        _complain("error", _explain(error))
        return MISUSED
    check = partial(check_outputs, overwrite=bool(options.overwrite))
    ready = [job for job in jobs if _attempt(check, job, options)]
    done = [job for job in ready if _attempt(partial(_run, options=options), job, options)]
    if len(done) < len(jobs) > 1:
        _complain("error", f"{len(jobs) - len(done)} of {len(jobs)} images failed")
    return 0 if len(done) == len(jobs) else FAILED


def _run(job: Job, options: Namespace) -> None:
    from saf_photutils.cli.search import search

    def say(message: str) -> None:
        if not options.quiet:
            print(_one_line(f"{job.label}: {message}"), flush=True)

    with _plain_warnings(job.label, options):
        search(job, options, say, progress=sys.stderr.isatty() and not options.quiet)


def _attempt(step: Callable[[Job], None], job: Job, options: Namespace) -> bool:
    try:
        step(job)
    except Exception as error:
        if options.debug or isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise
        message = in_options(_explain(error), options)
        names = (job.label, *(str(path) for _, path in job.outputs))
        is_named = any(name in message for name in names)
        _complain("error", message if is_named else f"{job.label}: {message}")
        return False
    return True


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if isinstance(error, UsageError | OSError | ValueError | TypeError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error} (--debug shows where)"


@contextmanager
def _plain_warnings(label: str, options: Namespace) -> Iterator[None]:
    """Print each warning once, as a line without Python's file names and source code."""
    from astropy.utils.exceptions import AstropyWarning

    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            text = in_options(str(message), options)
            _complain("note", text if text.startswith(label) else f"{label}: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", AstropyWarning)
        warnings.showwarning = show
        yield


def _complain(kind: str, message: str) -> None:
    print(_one_line(f"saf-find: {kind}: {message}"), file=sys.stderr, flush=True)


def _one_line(text: str) -> str:
    """Return text as one printable line, so that file names and headers cannot inject escapes."""
    line = " ".join(part.strip() for part in text.splitlines())
    line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)
