"""The ``saf-find`` command. This file imports almost nothing, so that Ctrl-C is caught at once."""

import sys
from collections.abc import Sequence

__all__ = ["main"]

INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``saf-find`` with ``arguments``, by default the process's, and return its exit status.

    Examples
    --------
    >>> from saf_photutils.cli import main
    >>> main(["image.fits", "--fwhm", "-3"])
    2
    """
    try:
        from saf_photutils.cli.command import run

        return run(arguments)
    except (KeyboardInterrupt, Exception) as error:
        # A library that is interrupted while it is imported may raise an error of its own.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        print("saf-find: error: interrupted", file=sys.stderr)
        return INTERRUPTED
