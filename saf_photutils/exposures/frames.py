"""One exposure: what a first look at it shows, and its pixels without their defects."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saf_photutils._arrays import Array, nan_median
from saf_photutils.engine import KNOWN, KnownScene, bright_peaks, is_dask
from saf_photutils.exposures.resampling import SKY_BOX, filled, pixel_noise, smooth_sky
from saf_photutils.exposures.times import Timing, first_number, read_timing
from saf_photutils.finders.base import Finder, check_is_finder, prepare_job
from saf_photutils.finders.geometry.grid import Geometry
from saf_photutils.finders.job.job import Job
from saf_photutils.finders.job.request import flux_per_amplitude
from saf_photutils.finders.settings.constructor import changed
from saf_photutils.io import open_image

#: The maps of a call that gives none.
NO_MAPS = dict.fromkeys(("error", "background", "exposure", "wcs"))

# This many peaks register an exposure. Fewer miss a distortion; more only take time.
_N_PEAKS = 400

# A peak narrower than this share of the PSF is a defect. More takes the sharpest corner's stars.
_NARROWEST = 0.7


class UnusableError(ValueError):
    """An exposure cannot be used, for the reason in the message."""


@dataclass(frozen=True)
class ImageFile:
    """A path, with the arguments of `open_image`."""

    path: Any
    hdu: Any
    bad_bits: Any

    def __fspath__(self) -> str:
        return str(self.path)


@dataclass(frozen=True)
class Inspection:
    """What is kept of an exposure between the passes over it."""

    peaks: Array
    fwhm: float
    geometry: Geometry
    unit: Any
    timing: Timing
    airmass: float

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the image."""
        return self.geometry.shape


def check_point_search(finder: Any) -> None:
    """Raise unless a finder seeks points in one image of Gaussian noise."""
    check_is_finder(finder)
    given = [n for n in ("profile", "scales", "sed", "xycoords") if getattr(finder, n) is not None]
    given += ["ndim"] * (finder.ndim != 2) + ["statistic"] * (finder.statistic == "poisson")
    if given:
        raise ValueError(
            f"exposures are searched for stars and galaxies in one band of two-dimensional images "
            f"with Gaussian noise: leave out the finder's {' and '.join(given)}"
        )


def opened(exposure: Any) -> Any:
    """Return the image in a file, or else the image that was given."""
    if isinstance(exposure, ImageFile):
        return open_image(exposure.path, exposure.hdu, bad_bits=exposure.bad_bits)
    return open_image(exposure) if isinstance(exposure, str | os.PathLike) else exposure


def open_job(finder: Finder, exposure: Any, hot: Array | None = None) -> Job:
    """Return the job of an image or a path, with its final PSF and its pixels in memory."""
    finder = changed(finder, statistic="gaussian", threshold=None, peak_max=None, sign=1, workers=1)
    job = prepare_job(finder, opened(exposure), hot, NO_MAPS)
    if job.psf_origin == "assumed":
        raise UnusableError("it shows no star")
    frame = job.frame.map_planes(
        lambda plane: plane.compute(scheduler="sync") if is_dask(plane) else np.asarray(plane[:, :])
    )
    return replace(job, frame=frame).with_final_psf()


def psf_settings(job: Job) -> dict[str, Any]:
    """Return the changes to a finder that open the same exposure without learning its PSF again."""
    if not job.psfs:
        return {"refine_psf": False}
    return {"psf": job.psfs[0], "fwhm": None, "ratio": 1, "theta": 0, "flux_radius": None}


def inspect(job: Job) -> Inspection:
    """Return an exposure's strongest peaks, and the facts in its header."""
    fwhm, peaks = job.psfs[0].fwhm if job.psfs else job.request.shape.fwhm, bright_peaks(job.frame)
    peaks = peaks[peaks["fwhm"] > _NARROWEST * fwhm][:_N_PEAKS]
    if len(peaks) == 0:
        raise UnusableError("it shows no star")
    header, unit = job.observation.header, job.observation.unit
    airmass = first_number(header, ("AIRMASS", "SECZ"))
    return Inspection(peaks, fwhm, job.geometry, unit, read_timing(header), airmass)


def flux_factor(job: Job) -> float:
    """Return the flux of a source of unit amplitude."""
    scales = np.array(job.request.scales)
    whole = changed(job.settings, flux_radius=None)
    return float(flux_per_amplitude(whole, job.request.shape, job.geometry, scales)[0])


class Cleaned:
    """An exposure with its defects set aside, on whose pixels known sources are fitted."""

    def __init__(self, job: Job) -> None:
        self.scene = KnownScene(job.frame, job.request, flux_factor(job))
        self.shape, self.fwhm, residual = self.scene.shape, self.scene.fwhm, self.scene.residual
        self.noise = pixel_noise(residual)
        if not self.noise > 0:
            raise UnusableError("it has too few usable pixels, or no noise")
        #: The sky's level in the data's unit. All else is in the scene's.
        self.sky = self.scene.unit * (self.scene.offset + float(nan_median(residual[::3].ravel())))
        #: The error of a faint star's flux.
        self.flux_error = self.noise / float(np.linalg.norm(self.psf(round(3 * self.fwhm))))

    def psf(self, radius: int, position: Array | None = None) -> Array:
        """Return a centred star of unit flux, by default as it is in the middle of the image."""
        star = np.zeros(1, KNOWN)
        star["position"] = np.rint(np.divide(self.shape, 2) if position is None else position)
        return np.asarray(self.scene.stamps(star, radius)[0])

    def pixels(self) -> tuple[Array, Array, Array]:
        """Return the image with its gaps filled, the gaps, and the fitted stars' model."""
        residual, model = self.scene.residual, self.scene.model
        image = filled(residual, smooth_sky(residual, SKY_BOX * self.fwhm)) + model
        return image, np.isnan(residual), model
