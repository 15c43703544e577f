"""The settings that every finder holds: one constructor, validated again at each assignment."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, TypeVar

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike, NDArray

from saf_photutils.filters.wavelets import WAVELETS
from saf_photutils.finders.arguments import describe
from saf_photutils.finders.settings import validators as check
from saf_photutils.finders.settings.combinations import (
    check_combination,
    resolve_beams,
    resolve_profile,
)
from saf_photutils.finders.settings.docstring import document_settings
from saf_photutils.finders.settings.validators import Validator, one_of, optional
from saf_photutils.profiles import Profile
from saf_photutils.spectra.base import Spectrum

Range = tuple[float, float]
_Settings = TypeVar("_Settings", bound="FinderSettings")

# The S/N cut if neither n_sigma nor threshold is given. Lower lets in more than one false source a
# megapixel; higher loses real ones for nothing.
DEFAULT_N_SIGMA = 5.0

_VALIDATORS: dict[str, Validator] = {
    "threshold": optional(check.level_or_map),
    "fwhm": optional(check.widths),
    "ratio": check.axis_ratio,
    "theta": check.angle,
    "sigma_radius": check.footprint_radius,
    "n_sigma": optional(check.positive),
    "profile": check.shapes,
    "psf": check.shapes,
    "refine_psf": check.flag,
    "saturation": optional(check.level),
    "reject_artifacts": check.flag,
    "scales": optional(check.scale_grid),
    "min_scales": check.count,
    "flux_radius": optional(check.radius),
    "apertures": optional(check.scale_grid),
    "spectrum": optional(check.power_spectrum),
    "background": optional(check.backgrounds),
    "sign": one_of(1, -1, "both"),
    "discretize": one_of("center", "integrate"),
    "ndim": one_of(1, 2, 3),
    "statistic": optional(one_of("gaussian", "poisson")),
    "sed": optional(check.band_amplitudes),
    "deproject": optional(check.other_seds),
    "workers": optional(check.count),
    "progress_bar": check.flag,
    "exclude_border": check.flag,
    "n_brightest": optional(check.count),
    "peak_max": optional(check.level),
    "xycoords": optional(check.pixel_positions),
    "min_separation": optional(check.separation),
    "scale_threshold": check.flag,
    "sharpness_range": optional(check.bounds),
    "roundness_range": optional(check.bounds),
}

# photutils 2's names: the setting that each stands for and, for a range, which end (0 or 1).
_RENAMED = {"brightest": "n_brightest", "peakmax": "peak_max"}
_RANGE_ENDS = {
    "sharplo": ("sharpness_range", 0),
    "sharphi": ("sharpness_range", 1),
    "roundlo": ("roundness_range", 0),
    "roundhi": ("roundness_range", 1),
}
_DAOFIND_RANGES = {"sharpness_range": (0.2, 1.0), "roundness_range": (-1.0, 1.0)}

# The settings that the profile and the beams are built from. Wrapping a model takes
# milliseconds, so it happens when one of these is assigned rather than at every call.
_SHAPE_SETTINGS = frozenset({"fwhm", "profile", "psf", "sed", "ndim"})

# A PSF is learnt only if these settings have these values. Any other needs fwhm, profile or psf.
_NEED_A_SHAPE = {"ndim": 2, "scales": None, "ratio": 1, "theta": 0}


def _renamed(old: str) -> Any:
    """Return the property that shows a setting under its old name."""
    new = _RENAMED[old]

    def assign(self: "FinderSettings", value: Any) -> None:
        setattr(self, new, _VALIDATORS[new](value, old))

    return property(lambda self: getattr(self, new), assign, doc=f"Another name for ``{new}``.")


def _range_end(old: str) -> Any:
    """Return the property that shows one end of a range under its old name."""
    new, end = _RANGE_ENDS[old]

    def read(self: "FinderSettings") -> float | None:
        bounds = getattr(self, new)
        return None if bounds is None else float(bounds[end])

    def assign(self: "FinderSettings", value: float | None) -> None:
        setattr(self, new, _with_ends(new, getattr(self, new), {old: value}))

    return property(read, assign, doc=f"The {('lower', 'upper')[end]} end of ``{new}``.")


@document_settings
class FinderSettings:
    """A finder's settings, each a readable attribute that is validated when assigned.

    Parameters
    ----------
    {parameters}
    """

    _validators: ClassVar[Mapping[str, Validator]] = _VALIDATORS
    _source_profile: Profile | None
    _beams: tuple[Profile | None, ...]

    threshold: Any
    fwhm: Any
    ratio: float
    theta: float | u.Quantity
    sigma_radius: float
    n_sigma: float | None
    profile: Any
    psf: Any
    refine_psf: bool
    saturation: float | u.Quantity | None
    reject_artifacts: bool
    scales: Any
    min_scales: int
    flux_radius: float | u.Quantity | None
    apertures: Any
    spectrum: Spectrum | None
    background: Any
    sign: Literal[1, -1, "both"]
    discretize: str
    ndim: int
    statistic: str | None
    sed: Any
    deproject: Any
    workers: int | None
    progress_bar: bool
    exclude_border: bool
    n_brightest: int | None
    peak_max: float | u.Quantity | None
    xycoords: NDArray[np.float64] | None
    min_separation: float | u.Quantity | None
    scale_threshold: bool
    sharpness_range: Range | None
    roundness_range: Range | None

    brightest = _renamed("brightest")
    peakmax = _renamed("peakmax")
    sharplo = _range_end("sharplo")
    sharphi = _range_end("sharphi")
    roundlo = _range_end("roundlo")
    roundhi = _range_end("roundhi")

    def __init__(
        self,
        threshold: ArrayLike | u.Quantity | None = None,
        fwhm: ArrayLike | u.Quantity | None = None,
        ratio: float = 1.0,
        theta: float | u.Quantity = 0.0,
        sigma_radius: float = 1.5,
        *,
        n_sigma: float | None = None,
        profile: Any = None,
        psf: Any = None,
        refine_psf: bool = True,
        saturation: float | u.Quantity | None = None,
        reject_artifacts: bool = True,
        scales: ArrayLike | u.Quantity | None = None,
        min_scales: int = 1,
        flux_radius: float | u.Quantity | None = None,
        apertures: ArrayLike | u.Quantity | None = None,
        spectrum: Spectrum | None = None,
        background: Any = None,
        sign: Literal[1, -1, "both"] = 1,
        discretize: str = "center",
        ndim: int = 2,
        statistic: str | None = None,
        sed: ArrayLike | u.Quantity | None = None,
        deproject: Sequence[ArrayLike | u.Quantity] | None = None,
        workers: int | None = None,
        progress_bar: bool = False,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        peak_max: float | u.Quantity | None = None,
        xycoords: ArrayLike | None = None,
        min_separation: float | u.Quantity | None = None,
        scale_threshold: bool = True,
        sharpness_range: Range | None = None,
        roundness_range: Range | None = None,
        brightest: int | None = None,
        peakmax: float | u.Quantity | None = None,
        sharplo: float | None = None,
        sharphi: float | None = None,
        roundlo: float | None = None,
        roundhi: float | None = None,
    ) -> None:
        self._update(_in_new_spellings(dict(locals())))
        check_complete(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._validators:
            self._update({name: value})
        else:
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        shown = {name: describe(value) for name, value in as_dict(self).items()}
        changed = [f"{k}={text}" for k, text in shown.items() if text != describe(_DEFAULTS[k])]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _update(self, changes: Mapping[str, Any]) -> None:
        """Change settings together, or raise and change nothing."""
        state = {name: self._validators[name](value, name) for name, value in changes.items()}
        settings = as_dict(self) | state
        check_combination(settings)
        if not _SHAPE_SETTINGS.isdisjoint(changes):
            state["_source_profile"] = resolve_profile(settings)
            state["_beams"] = resolve_beams(settings)
        vars(self).update(state)


@document_settings
class WaveletSettings(FinderSettings):
    """A finder's settings, with the choice of wavelet.

    Parameters
    ----------
    {parameters}
    """

    _validators: ClassVar[Mapping[str, Validator]] = _VALIDATORS | {"wavelet": one_of(*WAVELETS)}

    wavelet: str

    def __init__(self, *args: Any, wavelet: str = "mexican_hat", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.wavelet = wavelet

    # Callers filter their options by the signature, so it must name every keyword.
    __init__.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            *inspect.signature(FinderSettings.__init__).parameters.values(),
            inspect.signature(__init__).parameters["wavelet"],
        ],
        return_annotation=None,
    )


_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(WaveletSettings).parameters.items()
}


# The helpers below are not methods, since each would be one more public name on every finder.


def as_dict(settings: FinderSettings) -> dict[str, Any]:
    """Return every setting by name, in the constructor's order and without the old spellings."""
    return {name: vars(settings).get(name, _DEFAULTS[name]) for name in settings._validators}


def changed(settings: _Settings, **changes: Any) -> _Settings:
    """Return a copy in which several settings have changed at once."""
    settings = copy.copy(settings)
    settings._update(changes)
    return settings


def source_profile(settings: FinderSettings) -> Profile | None:
    """Return the source's shape before the beam, or `None` for a point source."""
    return settings._source_profile


def beam_profiles(settings: FinderSettings) -> tuple[Profile | None, ...]:
    """Return the beam of each band, with `None` where there is none."""
    return settings._beams


def has_shape(settings: FinderSettings) -> bool:
    """Return whether any of ``fwhm``, ``profile`` and ``psf`` is set."""
    return settings._source_profile is not None or settings.psf is not None


def snr_cut(settings: FinderSettings) -> float | None:
    """Return the cut on S/N that applies, or `None` where ``threshold`` alone does."""
    if settings.n_sigma is None:
        return DEFAULT_N_SIGMA if settings.threshold is None else None
    return float(settings.n_sigma)


def theta_degrees(settings: FinderSettings) -> float:
    """Return ``theta`` as a number of degrees."""
    theta = settings.theta
    return float(theta.to_value(u.deg) if isinstance(theta, u.Quantity) else theta)


def check_complete(settings: FinderSettings) -> None:
    """Raise for a state that is allowed between two assignments, but cannot be searched with."""
    if settings._source_profile is not None:
        return
    if settings.psf is None:
        _check_learnable(settings)
        return
    if any(beam is None for beam in settings._beams):
        raise ValueError(
            f"psf={describe(settings.psf)} needs a beam in every band when there is no profile"
        )
    if settings.scales is not None:
        raise ValueError(
            f"scales={describe(settings.scales)} needs a profile: psf alone means a point source, "
            "which has no size to search"
        )


def _check_learnable(settings: FinderSettings) -> None:
    """Raise for the settings that need the source's shape to be stated."""
    for name, idle in _NEED_A_SHAPE.items():
        value = getattr(settings, name)
        if not np.array_equal(getattr(value, "value", value), idle):  # type: ignore[arg-type]
            hint = "" if settings.threshold is None else " (the first argument is threshold)"
            raise ValueError(
                f"with {name}={describe(value)}, one of fwhm, profile and psf must give the "
                f"source's shape{hint}: it is learnt only for stars in an image with "
                "Gaussian noise"
            )


def _in_new_spellings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the constructor's settings with the spellings of photutils 2 folded in."""
    settings = {name: arguments[name] for name in _VALIDATORS}
    for old, new in _RENAMED.items():
        if arguments[old] is not None:
            value = _VALIDATORS[new](arguments[old], old)
            if settings[new] is not None and _VALIDATORS[new](settings[new], new) != value:
                raise _conflict(old, new, arguments)
            settings[new] = value
    for new in _DAOFIND_RANGES:
        ends = {
            old: arguments[old]
            for old, (owner, _) in _RANGE_ENDS.items()
            if owner == new and arguments[old] is not None
        }
        bounds = _VALIDATORS[new](settings[new], new)
        for old, value in ends.items():
            if bounds is not None and bounds[_RANGE_ENDS[old][1]] != check.bound(value, old):
                raise _conflict(old, new, arguments)
        settings[new] = _with_ends(new, bounds, ends)
    return settings


def _with_ends(name: str, bounds: Range | None, ends: Mapping[str, Any]) -> Range | None:
    """Return the range ``name`` with the ``ends``, keyed by names such as ``sharplo``, replaced.

    An end of `None` takes DAOFIND's default. If all the given ends are `None` and the range is then
    the default one, the result is `None`, which turns the cut off.
    """
    if not ends:
        return bounds
    defaults = _DAOFIND_RANGES[name]
    values = list(bounds or defaults)
    for old, value in ends.items():
        end = _RANGE_ENDS[old][1]
        values[end] = defaults[end] if value is None else check.bound(value, old)
    lower, upper = values
    if lower > upper:
        given = " and ".join(f"{old}={describe(value)}" for old, value in ends.items())
        raise ValueError(f"{given} would make {name} the empty range ({lower}, {upper})")
    if (lower, upper) == defaults and all(value is None for value in ends.values()):
        return None
    return lower, upper


def _conflict(old: str, new: str, arguments: Mapping[str, Any]) -> ValueError:
    return ValueError(
        f"{old}={describe(arguments[old])} contradicts {new}={describe(arguments[new])}: they "
        "are two spellings of one setting"
    )
