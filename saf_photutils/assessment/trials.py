"""Searches of an image that has been changed, with everything else as the user gave it."""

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
    """Refuse a finder whose catalogue is not every source that passes its cuts."""
    check_is_finder(finder)
    reasons = {
        "xycoords": "it searches for nothing",
        "n_brightest": "whether it keeps a source depends on all the others",
    }
    for name, reason in reasons.items():
        if getattr(finder, name) is not None:
            raise ValueError(f"a finder with {name} cannot be assessed: {reason}")


def as_confidence(value: Any) -> float:
    """Return the probability that an interval is to hold."""
    if positive(value, "confidence_level") >= 1:
        raise ValueError(f"confidence_level must be between 0 and 1, not {describe(value)}")
    return float(value)


def with_data(job: Job, layers: Sequence[Layer]) -> Job:
    """Return a job with other pixels in each band."""
    bands = zip(job.frame.bands, layers, strict=True)
    frame = replace(job.frame, bands=tuple(replace(band, data=layer) for band, layer in bands))
    return replace(job, frame=frame, observation=replace(job.observation, frame=frame))


def with_settings(job: Job, **changes: Any) -> Job:
    """Return a job with other cuts. The filters stay as they were asked for."""
    settings = changed(job.settings, **changes)
    request = replace(job.request, signs=sought_signs(settings))
    return replace(job, settings=settings, request=request)


def describe_trials(finder: Finder, confidence: float) -> dict[str, Any]:
    """Return a table's ``meta``, in keys and values that FITS holds."""
    return {
        "FINDER": " ".join(repr(finder).encode("ascii", "replace").decode().split()),
        "VERSION": __version__,
        "CONFID": confidence,
    }
