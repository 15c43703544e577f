"""A file of several science images, which are searched one by one into one table."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, vstack

from saf_photutils.cli.options import flag
from saf_photutils.cli.plan import Job
from saf_photutils.cli.values import ImageName
from saf_photutils.io.image import image_hdus


def with_own_maps(job: Job) -> list[Job]:
    """Return a job for each chip, in which every map is the one of that chip."""
    chips = [replace(chip, maps={name: [] for name in job.maps}) for chip in job.chips]
    for name, items in job.maps.items():
        for item in items:
            for chip, own in zip(chips, _one_a_chip(name, item, len(chips)), strict=True):
                chip.maps[name].append(own)
    return chips


def _one_a_chip(name: str, item: Any, count: int) -> list[Any]:
    if not isinstance(item, ImageName):
        return [item] * count
    if len(hdus := image_hdus(*item)) != count:
        raise ValueError(
            f"{flag(name)} {item.path} gives {len(hdus)} of the {count} maps that the file's "
            "images need: give one for each, or choose an image with --hdu"
        )
    return [ImageName(item.path, hdu) for hdu in hdus]


def joined(tables: dict[Any, QTable]) -> QTable:
    """Return the rows of all the HDUs' tables, with the HDU's index in a last column.

    A value of ``meta`` that differs between them becomes a list, in the order of ``HDUS``.
    """
    parts = {hdu: table.copy(copy_data=False) for hdu, table in tables.items() if len(table)}
    parts = parts or {hdu: table.copy() for hdu, table in list(tables.items())[:1]}
    frames = [
        part["sky_centroid"].frame for part in parts.values() if "sky_centroid" in part.columns
    ]
    for hdu, part in parts.items():
        part["hdu"], part.meta = np.full(len(part), hdu), {}
        if frames:
            frame, unknown = frames[0].replicate_without_data(), np.full(len(part), np.nan)
            sky = part.columns.get(
                "sky_centroid", SkyCoord(unknown, unknown, unit="deg", frame=frame)
            )
            part["sky_centroid"] = SkyCoord(sky.frame.transform_to(frame))
    table = vstack(list(parts.values()))
    table["hdu"] = table.columns.pop("hdu")
    for key in {key: None for each in tables.values() for key in each.meta}:
        values = [each.meta.get(key) for each in tables.values()]
        table.meta[key] = values[0] if values.count(values[0]) == len(values) else values
    table.meta["HDUS"] = list(tables)
    return table


def best_measured(tables: dict[Any, QTable]) -> QTable:
    """Return one row for each position, from the HDU on which its error is least."""
    errors = np.array([np.asarray(table["flux_err"]) for table in tables.values()])
    count = errors.shape[1]
    return joined(tables)[
        np.nan_to_num(errors, nan=np.inf).argmin(axis=0) * count + np.arange(count)
    ]
