"""The summary figure of a search."""

from saf_photutils.plotting.subject import Subject
from saf_photutils.plotting.summary import FIGURE_OPTIONS, plot_summary

__all__ = ["FIGURE_OPTIONS", "Subject", "plot_summary"]
