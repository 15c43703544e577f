"""A job whose files are HEALPix maps."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.table import QTable

from saf_photutils.cli.options import flag
from saf_photutils.cli.plan import Job, has_bands
from saf_photutils.cli.settings import Say, build_finder
from saf_photutils.cli.values import ImageName
from saf_photutils.io.healpix import StoredMap, open_healpix
from saf_photutils.sky.survey import search_sphere
from saf_photutils.sky.tiles import flat_wcs

_ONLY_FOR_IMAGES = "positions maps plot save_spectrum save_psf background_box bad_bits"


def search_maps(job: Job, options: Namespace, say: Say, *, progress: bool) -> tuple[QTable, QTable]:
    """Return the catalogue and the artifacts of the job's maps."""
    for name in _ONLY_FOR_IMAGES.split():
        if getattr(options, name) is not None:
            raise ValueError(f"{flag(name)} is for images, and this is a HEALPix map")
    if any(kind == "xyls" for kind, _ in job.outputs):
        raise ValueError("an .xyls file is for images, and this is a HEALPix map")
    maps = [_opened(name) for name in job.images]
    finder = build_finder(options, [_as_image(each) for each in maps], say, progress=progress)
    others = {name: [_opened(item) for item in items] for name, items in job.maps.items()}
    if "weight" in others:
        with np.errstate(all="ignore"):
            weights = others.pop("weight")
            others["error"] = [replace(w, values=w.values**-0.5, unit=None) for w in weights]
    if has_bands(options):
        return search_sphere(finder, maps, others)
    return search_sphere(finder, maps[0], {name: items[0] for name, items in others.items()})


def _opened(item: Any) -> Any:
    return open_healpix(item.path, item.hdu) if isinstance(item, ImageName) else item


def _as_image(stored: StoredMap) -> NDData:
    """Return a one-pixel image with a map's unit, header and pixel size, for `build_finder`."""
    size = 12 * stored.nside**2 if stored.nside else stored.values.size
    wcs = flat_wcs(math.sqrt(4 * math.pi / size), 1)
    return NDData(np.zeros((1, 1)), unit=stored.unit, meta=stored.header, wcs=wcs)
