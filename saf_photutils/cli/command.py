"""Run the searches, and report each failure as one line of text and an exit status."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from astropy.utils.exceptions import AstropyWarning

from saf_photutils.cli.demo import run_demo
from saf_photutils.cli.options import UsageError, parse
from saf_photutils.cli.plan import Job, check_outputs, plan
from saf_photutils.cli.search import search

FAILED, MISUSED, INTERRUPTED = 1, 2, 130

# Python keywords in the library's messages, as in "Use statistic='poisson'". They are rewritten as
# command-line options.
_ADVISED_KEYWORD = re.compile(r"\b(statistic|ndim|sed)=['\[]?([\w.,]*\w)['\]]?")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``saf-find`` with ``arguments``, by default the process's, and return its exit status.

    Examples
    --------
    >>> from saf_photutils.cli import main
    >>> main(["image.fits", "--fwhm", "-3"])
    2
    """
    try:
        options = parse(arguments)
        if options.demo:
            run_demo()
            return 0
        jobs = plan(options)
    except (UsageError, OSError) as error:
        _complain("error", _explain(error))
        return MISUSED
    except KeyboardInterrupt:
        return INTERRUPTED
    try:
        check = partial(check_outputs, overwrite=bool(options.overwrite))
        ready = [job for job in jobs if _attempt(check, job, options)]
        done = [job for job in ready if _attempt(partial(_run, options=options), job, options)]
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return INTERRUPTED
    if len(done) < len(jobs) > 1:
        _complain("error", f"{len(jobs) - len(done)} of {len(jobs)} images failed")
    return 0 if len(done) == len(jobs) else FAILED


def _run(job: Job, options: Namespace) -> None:
    def say(message: str) -> None:
        if not options.quiet:
            print(_one_line(f"{job.label}: {message}"), flush=True)

    with _plain_warnings(job.label):
        search(job, options, say, progress=sys.stderr.isatty() and not options.quiet)


def _attempt(step: Callable[[Job], None], job: Job, options: Namespace) -> bool:
    try:
        step(job)
    except Exception as error:
        if options.debug:
            raise
        message = _explain(error)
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
def _plain_warnings(label: str) -> Iterator[None]:
    """Print each warning once, as a line without Python's file names and source code."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _complain("note", f"{label}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", AstropyWarning)
        warnings.showwarning = show
        yield


def _complain(kind: str, message: str) -> None:
    message = _ADVISED_KEYWORD.sub(r"--\1 \2", message)
    print(_one_line(f"saf-find: {kind}: {message}"), file=sys.stderr, flush=True)


def _one_line(text: str) -> str:
    """Return text as one printable line, so that file names and headers cannot inject escapes."""
    line = " ".join(part.strip() for part in text.splitlines())
    line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)
