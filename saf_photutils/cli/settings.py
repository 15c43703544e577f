"""Build a finder from the command-line options and the images' headers."""

import inspect
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import NDData

import saf_photutils
from saf_photutils import (
    PowerLawSpectrum,
    TabulatedProfile,
    TabulatedSpectrum,
    open_image,
    read_psf,
    read_spectrum,
    thermal_sz,
)
from saf_photutils.cli.options import FINDERS, PROFILES, SIGNS
from saf_photutils.finders.geometry.beams import beam_as_source, beams_as_psfs, describe_beam
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.io.atomic import expanded
from saf_photutils.io.beams import header_beam
from saf_photutils.io.catalog_files import format_of_content
from saf_photutils.io.image import image_hdus
from saf_photutils.io.units import is_rayleigh_jeans, temperature_scale
from saf_photutils.io.user_tables import read_columns
from saf_photutils.psf.files import SAMPLING_KEY

# Options that are finder keywords of the same name and meaning.
_PASSED_ON = (
    *("fwhm", "ratio", "theta", "discretize", "flux_radius", "wavelet", "statistic", "ndim"),
    *("n_sigma", "threshold", "min_scales", "n_brightest", "peak_max", "min_separation"),
    *("sharpness_range", "roundness_range", "exclude_border", "sed", "scales", "workers"),
    *("saturation", "deproject", "apertures"),
)
_PROFILE_COLUMNS = {
    "radius": ("r", "theta", "angle", "distance"),
    "value": ("profile", "intensity", "brightness", "amplitude", "flux", "response"),
}
_CL_COLUMNS = {"ell": ("l", "ℓ", "multipole"), "cl": ("c_ell", "c_ℓ", "power")}

Say = Callable[[str], None]


def build_finder(options: Namespace, images: list[NDData], say: Say, *, progress: bool) -> Any:
    """The finder for one image, or for the bands of one field."""
    settings = {name: getattr(options, name) for name in _PASSED_ON}
    settings |= {
        "sign": SIGNS.get(options.sign),
        "refine_psf": not options.no_refine_psf,
        "reject_artifacts": not options.keep_artifacts,
        "profile": _profile(options),
        "spectrum": _spectrum(options, images[0]),
    }
    if options.profile in PROFILES and len(options.scales) == 1:
        del settings["scales"]
    if options.sz is not None:
        settings["sed"] = _sz_signal(options.sz, images, say)
    n_bands = None if settings["sed"] is None else len(settings["sed"])
    if options.psf:
        psfs = [_shape_from_file(p, is_psf=True) if isinstance(p, Path) else p for p in options.psf]
        settings["psf"] = _one_a_band(psfs, n_bands)
    elif options.fwhm is None:
        settings |= _from_headers(options, images, n_bands, say)
    given = {name: value for name, value in settings.items() if value is not None}
    return getattr(saf_photutils, FINDERS[options.finder or "matched"])(
        **given, progress_bar=progress
    )


def sky_geometry(image: NDData) -> Geometry | None:
    """The `Geometry` of an image's last two axes, or `None` unless they are celestial."""
    if image.wcs is None or {image.wcs.wcs.lng, image.wcs.wcs.lat} != {0, 1}:
        return None
    geometry = Geometry(
        image.wcs if image.wcs.naxis == 2 else image.wcs.sub(2), image.data.shape[-2:]
    )
    return geometry if geometry.has_sky else None


def _sz_signal(frequencies: Any, images: list[NDData], say: Say) -> u.Quantity:
    """Return the thermal SZ signal of Compton y = 1 in each band, in the first image's unit.

    For images in kelvins, each band follows its own BUNIT: CMB or Rayleigh-Jeans temperature.
    """
    unit = images[0].unit
    if unit is None:
        raise ValueError("--sz needs the image's unit, and BUNIT gives none: use --sed")
    if unit.is_equivalent(u.Jy / u.beam):
        if (beam := header_beam(images[0].meta, 0)) is None:
            raise ValueError(f"--sz on a map in {unit} needs the beam in its header: use --sed")
        # The finder converts every band to Jy per beam of the first band, so one area serves.
        return (thermal_sz(frequencies, "Jy/sr") * beam.area / u.beam).to(unit)
    signal = thermal_sz(frequencies, unit)
    if unit.is_equivalent(u.K):
        scales = [temperature_scale(str(image.meta.get("BUNIT"))) for image in images]
        if None in scales:
            say("BUNIT names no scale: taking kelvins to be CMB temperature, and not K_RJ")
        is_rj = [is_rayleigh_jeans(image.unit) for image in images]
        if any(is_rj) and len(images) == len(signal):
            cmb, rj = (thermal_sz(frequencies, name) for name in ("K", "K_RJ"))
            return u.Quantity(np.where(is_rj, rj.value, cmb.value), rj.unit)
    return signal


def _profile(options: Namespace) -> Any:
    if options.profile not in PROFILES:
        return options.profile and _shape_from_file(expanded(options.profile), is_psf=False)
    kind = getattr(saf_photutils, PROFILES[options.profile])
    keywords = dict(options.profile_option or ())
    _, *known = inspect.signature(kind).parameters
    for name in keywords:
        if name not in known:
            raise ValueError(
                f"--profile {options.profile} has no option {name}: "
                f"it has {', '.join(known) or 'none'}"
            )
    return kind(options.scales[0], **keywords)


def _shape_from_file(path: Path, *, is_psf: bool) -> Any:
    """Read a FITS image, which for a PSF keeps its header, or a table of radius and value."""
    if format_of_content(path) == "fits" and (hdus := image_hdus(path)):
        image = open_image(path, hdus[0])
        if not is_psf:
            return np.asarray(image.data, dtype=float)
        return read_psf(path) if SAMPLING_KEY in image.meta else image
    return TabulatedProfile(**read_columns(path, _PROFILE_COLUMNS))


def _spectrum(options: Namespace, image: NDData) -> Any:
    if options.gamma is not None:
        return PowerLawSpectrum(options.gamma)
    if options.cl is None:
        return options.spectrum and read_spectrum(options.spectrum)
    geometry = sky_geometry(image)
    if geometry is None:
        raise ValueError("--cl needs the size of a pixel, and the image has no celestial WCS")
    pixel_scale = geometry.from_pixels(1.0, like=u.Quantity(1, "arcmin"))
    return TabulatedSpectrum.from_cl(
        **read_columns(options.cl, _CL_COLUMNS), pixel_scale=pixel_scale
    )


def _one_a_band(psfs: list[Any], n_bands: int | None) -> Any:
    if len(psfs) not in (1, n_bands):
        wanted = "give one, or --sed for bands" if n_bands is None else f"there are {n_bands} bands"
        raise ValueError(f"--psf has {len(psfs)} entries: {wanted}")
    return psfs[0] if n_bands is None else psfs * (n_bands // len(psfs))


def _from_headers(
    options: Namespace, images: list[NDData], n_bands: int | None, say: Say
) -> dict[str, Any]:
    """Return finder settings from the beams in the headers (BMAJ), or none if there are no beams.

    The beam is the source's shape for one band with no ``--profile``, and otherwise the ``psf``.
    """
    found = [header_beam(image.meta) for image in images]
    if n_bands is not None and len(images) == 1 and "BMAJ1" in images[0].meta:
        found = [header_beam(images[0].meta, plane) for plane in range(n_bands)]
    found = [] if options.psf == [] else found
    beams = [beam for beam in found if beam is not None]
    if not beams:
        if options.profile is None and options.psf == []:
            raise ValueError("--psf none needs --fwhm or --profile, to give the source's shape")
        return {}
    if len(beams) < len(found):
        raise ValueError("only some of the bands' headers have a beam (BMAJ): give --psf")
    geometry = sky_geometry(images[0])
    if geometry is None or options.ndim not in (None, 2):
        raise ValueError(
            "the header's beam needs a two-dimensional image with a celestial WCS: "
            "give --fwhm or --psf in pixels"
        )
    say("using the header's beam, " + "; ".join(map(describe_beam, beams)))
    if options.profile is None and n_bands is None:
        return beam_as_source(beams[0], geometry)
    return {"psf": _one_a_band(beams_as_psfs(beams, geometry), n_bands)}
