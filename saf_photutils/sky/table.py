"""Merging of the tiles' catalogues: pixel units become angles, and duplicates are removed."""

import math
import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.table import QTable
from scipy.spatial import KDTree

from saf_photutils._arrays import Array
from saf_photutils.engine import Artifact
from saf_photutils.io.catalog_table import Catalog
from saf_photutils.sky.tiles import SkyTile

#: Columns by name, including each row's unit ``vector``. Sources also have ``width`` (the FWHM) and
#: ``depth`` (the distance inside the tile's core), in radians, and the number of their ``tile``.
Rows = dict[str, Any]

# Names of the columns that need no conversion, that are sums over pixels, and that are lengths in
# pixels.
_AS_THEY_ARE = re.compile(
    r"snr|scale(_err)?|n_scales|flags|integrated_flux.*|extent_snr|reduced_chi2|orientation.*|ts"
    r"|local_bkg|intrinsic_.*|position_angle.*"
)
_SUMS = re.compile(r"(total_)?flux(_err)?|band_flux_.*")
_LENGTHS = re.compile(r"m..or_fwhm(_err)?")

# Detections from different tiles within this many FWHM are the same source. The closest pairs are
# matched first, and a source has at most one detection from each tile.
_SAME_SOURCE = 1.0


def sky_rows(table: QTable, widths: Array, tile: SkyTile, ratio: float, bands: Array) -> Rows:
    """Convert a tile's catalogue to unit vectors, angles and fluxes summed over HEALPix pixels.

    ``widths`` are the sources' FWHMs in tile pixels, ``ratio`` is the side of a HEALPix pixel in
    tile pixels, and ``bands`` are the indices of the bands that the tile's search used.
    """
    positions = np.column_stack([table["y_centroid"], table["x_centroid"]])
    vectors, pixel = tile.to_vectors(positions), u.Quantity(tile.pixel, u.rad).to(u.arcmin)
    errors = np.hypot(table["x_centroid_err"], table["y_centroid_err"]) / math.sqrt(2)
    rows: Rows = {"sky_centroid_err": np.asarray(errors) * pixel}
    is_point = "PSF" in table.meta and "PROFILE" not in table.meta
    unit = getattr(table["flux"], "unit", None)
    is_per_pixel = unit is not None and unit.is_equivalent((u.Jy, u.Jy / u.pix))
    for name, column in table.columns.items():
        values = column if isinstance(column, u.Quantity) else np.asarray(column)
        if name.startswith("amplitude"):
            rows[name] = values / ratio**2 if is_point else values
        elif name.startswith("flux_density"):
            rows[name] = values / ratio**2 if is_per_pixel else values
        elif _SUMS.fullmatch(name):
            rows[re.sub(r"\d+", lambda n: str(bands[int(n[0]) - 1] + 1), name)] = values / ratio**2
        elif name.startswith("aperture_flux"):
            rows[name] = values / ratio**2
        elif _LENGTHS.fullmatch(name):
            rows[name] = values * pixel
        elif _AS_THEY_ARE.fullmatch(name):
            rows[name] = values
    if "orientation" in rows:
        rows["orientation"] = _from_west(tile, positions, rows["orientation"].to_value(u.rad))
        rows["orientation"][rows["major_fwhm"] == rows["minor_fwhm"]] = 0
        turns = _from_west(tile, positions, rows["position_angle"].to_value(u.rad) + np.pi / 2)
        is_extended = rows["intrinsic_major_fwhm"] > 0
        rows["position_angle"] = (turns.value - 90) % 180 * is_extended * u.deg
    numbers = np.full(len(vectors), tile.number)
    place = {"vector": vectors, "width": widths * tile.pixel, "depth": tile.depth(vectors)}
    return rows | place | {"tile": numbers}


def _from_west(tile: SkyTile, positions: Array, angles: Array) -> u.Quantity:
    """Convert ``angles`` (radians from the tile's +x) to degrees from local west towards north."""
    here = tile.to_vectors(positions)
    along = tile.to_vectors(positions + np.column_stack([np.sin(angles), np.cos(angles)])) - here
    west = np.cross(here, [0, 0, 1])
    turned = np.arctan2(np.sum(along * np.cross(west, here), 1), np.sum(along * west, 1))
    return u.Quantity(np.degrees(turned) % 180, u.deg)


def artifact_rows(artifacts: list[Artifact], marked: Array, tile: SkyTile, ratio: float) -> Rows:
    """Return the rows of the artifacts and the bad HEALPix pixels that lie in a tile's core.

    ``marked`` holds the bad pixels as rows of (y, x, S/N), in tile pixels.
    """
    marked = marked[np.unique(marked[:, :2], axis=0, return_index=True)[1]]
    vectors = tile.to_vectors(np.vstack([*(each.centre for each in artifacts), marked[:, :2]]))
    sizes = [math.ceil(len(each.pixels) / ratio**2) for each in artifacts]
    rows = {
        "vector": vectors,
        "n_pixels": np.array(sizes + [1] * len(marked), int),
        "snr": np.append([each.snr for each in artifacts], marked[:, 2]),
        "kind": np.array([each.kind for each in artifacts] + ["pixel"] * len(marked), str),
    }
    return _taken(rows, tile.depth(vectors) >= 0)


def catalog(
    parts: list[Rows], frame: BaseCoordinateFrame, n_brightest: int | None, meta: dict[str, Any]
) -> Catalog:
    """Return the merged catalogue, from south to north, or its ``n_brightest`` rows by flux.

    ``parts[0]`` must have every column.
    """
    rows = _stacked(parts)
    rows = _taken(rows, _distinct(rows))
    x, y, z = rows["vector"].T
    order = np.lexsort((np.arctan2(y, x), z))
    if n_brightest is not None:
        order = order[np.argsort(-np.abs(rows["flux"][order]), kind="stable")[:n_brightest]]
    rows = _taken(rows, order)
    first = {"id": np.arange(1, len(order) + 1), "sky_centroid": _on_sky(rows["vector"], frame)}
    rest = {name: rows[name] for name in rows if name not in ("vector", "width", "depth", "tile")}
    return Catalog(first | rest, meta=meta, copy=False)


def artifact_table(parts: list[Rows], frame: BaseCoordinateFrame) -> QTable:
    """Return the artifacts of all tiles, in order of decreasing |S/N|."""
    rows = _stacked(parts)
    rows = _taken(rows, np.argsort(-np.abs(rows["snr"]), kind="stable"))
    return QTable({"sky_centroid": _on_sky(rows.pop("vector"), frame)} | rows)


def _on_sky(vectors: Array, frame: BaseCoordinateFrame) -> SkyCoord:
    x, y, z = vectors.T
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return SkyCoord(lon << u.deg, lat << u.deg, frame=frame)


def _taken(rows: Rows, chosen: Array) -> Rows:
    return {name: values[chosen] for name, values in rows.items()}


def _stacked(parts: list[Rows]) -> Rows:
    """Concatenate the tiles' rows. The flux in a band that a tile did not use is NaN."""
    parts = [part for part in parts if part]

    def column(part: Rows, name: str) -> Any:
        blank = np.full(len(part["vector"]), np.nan)
        return part[name] if name in part else blank * getattr(parts[0][name], "unit", 1)

    return {name: np.concatenate([column(part, name) for part in parts]) for name in parts[0]}


def _distinct(rows: Rows) -> Array:
    """Return a mask of the rows to keep: of duplicates, the one farthest inside its tile's core."""
    vectors, reaches = rows["vector"], _SAME_SOURCE * rows["width"]
    pairs = KDTree(vectors).query_pairs(reaches.max(initial=0), output_type="ndarray")
    distances = np.linalg.norm(vectors[pairs[:, 0]] - vectors[pairs[:, 1]], axis=1)
    is_near = (distances < reaches[pairs].max(axis=1)) & (np.ptp(rows["tile"][pairs], axis=1) > 0)
    groups: dict[int, list[int]] = {}
    for pair in pairs[is_near][np.argsort(distances[is_near], kind="stable")].tolist():
        members = [row for each in pair for row in groups.get(each, [each])]
        if len(set(rows["tile"][members])) == len(members):
            groups |= dict.fromkeys(members, members)
    is_kept = np.ones(len(vectors), bool)
    for row, members in groups.items():
        is_kept[row] = row == members[np.argmax(rows["depth"][members])]
    return is_kept
