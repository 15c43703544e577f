"""The ``saf-find`` command."""

from saf_photutils.cli.command import main

__all__ = ["main"]
