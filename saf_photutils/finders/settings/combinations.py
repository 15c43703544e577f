"""Checks of settings against each other."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from saf_photutils.finders.arguments import describe
from saf_photutils.finders.settings import validators
from saf_photutils.profiles import GaussianProfile, Profile, as_profile
from saf_photutils.psf import as_psf

_EXCLUSIVE = (
    ("fwhm", "profile", "both give the source's shape"),
    ("fwhm", "psf", "fwhm already includes the beam. Give the shape before the beam as profile"),
    ("threshold", "sed", "several bands have no one height. Use n_sigma"),
)

_NOT_FOR_COUNTS = {
    "threshold": "counts are cut by their significance. Use n_sigma",
    "spectrum": "the noise of counts follows from the expected counts",
    "sed": "counts are searched in one band",
}

# SEDs within this angle of each other, in radians, are one colour.
_SAME_COLOUR = 1e-6

# Settings that apply only with ndim=2, and the values at which they have no effect.
_ONLY_2D: dict[str, Any] = {"ratio": 1, "theta": 0} | dict.fromkeys(
    ("sharpness_range", "roundness_range", "apertures")
)


def check_combination(settings: Mapping[str, Any]) -> None:
    """Raise if settings that are each valid contradict one another."""

    def show(name: str) -> str:
        return f"{name}={describe(settings[name])}"

    def refuse(first: str, second: str, reason: str) -> ValueError:
        return ValueError(f"{show(first)} cannot be used with {show(second)}: {reason}")

    for first, second, reason in _EXCLUSIVE:
        if settings[first] is not None and settings[second] is not None:
            raise refuse(first, second, reason)
    is_point = settings["psf"] is not None and settings["profile"] is None
    if is_point and settings["flux_radius"] is not None:
        raise refuse("flux_radius", "psf", "a point source has all of its flux at its centre")
    if settings["statistic"] == "poisson":
        for name, reason in _NOT_FOR_COUNTS.items():
            if settings[name] is not None:
                raise refuse(name, "statistic", reason)
        if settings["sign"] != 1:
            raise refuse("sign", "statistic", "only an excess of counts can be found")
    if "wavelet" in settings and settings["sed"] is not None:
        raise refuse("sed", "wavelet", "a fixed shape cannot weigh bands. Use MatchedFinder")
    if settings["ndim"] != 2:
        for name, idle in _ONLY_2D.items():
            if not np.array_equal(getattr(settings[name], "value", settings[name]), idle):
                raise refuse(name, "ndim", "it is defined only in two dimensions")
    if cause := _cannot_deproject(settings["deproject"], settings["sed"]):
        raise refuse("deproject", "sed", cause)
    if isinstance(settings["fwhm"], tuple) and settings["ndim"] != 3:
        raise refuse("fwhm", "ndim", "three widths are for a cube. In an image, use ratio")
    if settings["xycoords"] is not None and settings["xycoords"].shape[1] != settings["ndim"]:
        raise refuse("xycoords", "ndim", f"it must have the shape (N, {settings['ndim']})")
    if settings["min_scales"] > (1 if settings["scales"] is None else len(settings["scales"])):
        raise refuse("min_scales", "scales", "no source can pass at more scales than are searched")


def _cannot_deproject(others: list[Any] | None, sed: Any) -> str | None:
    """Return why the SEDs ``others`` cannot be deprojected from ``sed``, or `None` if they can."""
    if not others:
        return None
    if sed is None:
        return "colours need several bands"
    if any(len(other) != len(sed) for other in others):
        return f"each SED needs {len(sed)} values, one a band"
    colours = np.array([np.asarray(each, float) for each in (*others, sed)])
    colours /= np.maximum(np.abs(colours).max(axis=0), np.finfo(float).tiny)
    colours /= np.linalg.norm(colours, axis=1, keepdims=True)
    if np.linalg.matrix_rank(colours[:-1], _SAME_COLOUR) < len(others):
        return "one of the SEDs to deproject is a combination of the others"
    if np.linalg.matrix_rank(colours, _SAME_COLOUR) <= len(others):
        return "it is a combination of those SEDs, so nothing of the source would be left"
    return None


def resolve_profile(settings: Mapping[str, Any]) -> Profile | None:
    """Return the source's shape before the beam, or `None` for a point source."""
    if (fwhm := settings["fwhm"]) is not None:
        return GaussianProfile(fwhm[0] if isinstance(fwhm, tuple) else fwhm)
    if settings["profile"] is None:
        return None
    return _as_shape(settings["profile"], "profile", settings["ndim"])


def resolve_beams(settings: Mapping[str, Any]) -> tuple[Profile | None, ...]:
    """Return the beam of each band, with `None` where there is none."""
    psf, sed, ndim = settings["psf"], settings["sed"], settings["ndim"]
    as_beam = partial(_as_beam, ndim=ndim)
    if sed is None:
        return (as_beam(psf, "psf"),)
    is_sequence = type(psf) in (list, tuple) or (
        isinstance(psf, np.ndarray) and psf.ndim in (1, ndim + 1)
    )
    if not is_sequence:
        return (as_beam(psf, "psf"),) * len(sed)
    if len(psf) != len(sed):
        raise ValueError(
            f"psf={describe(psf)} must be one beam, or one for each of the {len(sed)} "
            f"bands of sed={describe(sed)}"
        )
    return tuple(as_beam(beam, f"psf[{band}]") for band, beam in enumerate(psf))


def _as_beam(beam: Any, name: str, *, ndim: int) -> Profile | None:
    if beam is None:
        return None
    if isinstance(beam, int | float | np.generic | np.ndarray) and np.ndim(beam) == 0:
        return GaussianProfile(validators.length(beam, name))
    if type(beam) in (list, tuple):
        is_flat = not all(isinstance(row, list | tuple) for row in beam)
    else:
        is_flat = isinstance(beam, np.ndarray) and beam.ndim == 1
    if is_flat and ndim != 1:
        raise ValueError(
            f"{name}={describe(beam)} is not one beam with ndim={ndim}: a sequence of one beam a "
            "band needs sed"
        )
    return _as_shape(beam, name, ndim, as_psf)


def _as_shape(
    shape: Any, name: str, ndim: int, convert: Callable[[Any, str], Profile] = as_profile
) -> Profile:
    profile = convert(shape, name)
    if profile.ndim not in (None, ndim):
        raise ValueError(f"{name}={describe(shape)} has {profile.ndim} axes, but ndim={ndim}")
    return profile
