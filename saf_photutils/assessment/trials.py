"""Helpers to repeat a search with other pixels or cuts, and otherwise the user's settings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from saf_photutils._version import __version__
from saf_photutils.engine import Layer
from saf_photutils.finders.arguments import describe
from saf_photutils.finders.base import Finder, check_is_finder
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.job.request import sought_signs
from saf_photutils.finders.settings.constructor import changed
from saf_photutils.finders.settings.validators import positive


def check_finder(finder: Any) -> None:
    """Raise for a finder with ``xycoords`` or ``n_brightest``, which cannot be assessed."""
    check_is_finder(finder)
    reasons = {
        "xycoords": "it searches for nothing",
        "n_brightest": "whether it keeps a source depends on all the others",
    }
    for name, reason in reasons.items():
        if getattr(finder, name) is not None:
            raise ValueError(f"a finder with {name} cannot be assessed: {reason}")


def as_confidence(value: Any) -> float:
    """Return ``confidence_level`` as a float, after checking that it is between 0 and 1."""
    if positive(value, "confidence_level") >= 1:
        raise ValueError(f"confidence_level must be between 0 and 1, not {describe(value)}")
    return float(value)


def with_data(job: Job, layers: Sequence[Layer]) -> Job:
    """Return a copy of the job in which ``layers`` replace the bands' data."""
    bands = zip(job.frame.bands, layers, strict=True)
    frame = replace(job.frame, bands=tuple(replace(band, data=layer) for band, layer in bands))
    return replace(job, frame=frame, observation=replace(job.observation, frame=frame))


def with_settings(job: Job, **changes: Any) -> Job:
    """Return a copy of the job with other cuts or another sign, and the same filter settings."""
    settings = changed(job.settings, **changes)
    request = replace(job.request, signs=sought_signs(settings))
    return replace(job, settings=settings, request=request)


def describe_trials(finder: Finder, confidence: float) -> dict[str, Any]:
    """Return the ``meta`` of a completeness or purity table, in a form that FITS can store."""
    return {
        "FINDER": " ".join(repr(finder).encode("ascii", "replace").decode().split()),
        "VERSION": __version__,
        "CONFID": confidence,
    }
