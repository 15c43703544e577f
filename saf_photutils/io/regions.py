"""Catalogues for other programs: DS9's region files and astrometry.net's lists."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from saf_photutils.io.atomic import PathLike, atomic_path
from saf_photutils.io.catalog_table import Catalog
from saf_photutils.io.description import CATALOG_FORMAT_VERSION, VERSION_KEY


def write_regions(lines: list[str], path: PathLike, *, overwrite: bool = False) -> None:
    """Write the lines of `region_lines` as a file."""
    version = f"# saf_photutils {VERSION_KEY} {CATALOG_FORMAT_VERSION}"
    lines = ["# Region file format: DS9 version 4.1", version, *lines, ""]
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_text("\n".join(lines), encoding="ascii")


def region_lines(table: Table, radius: Any, ellipses: ArrayLike | None = None) -> list[str]:
    """Return a circle or an ellipse for each row that has a position, labelled with its ``id``.

    ``radius`` is one value or one a row. An angle puts the shapes at ``sky_centroid``, in ICRS,
    and a number of pixels puts them at the centroids, in DS9's one-based image coordinates.

    ``ellipses`` has each row's semi-axes, in the unit of ``radius``, and its angle in degrees: from
    +x towards +y, or from west towards north. A row with NaN there gets its circle.
    """
    table = Catalog(table, copy=False)
    size = u.Quantity(radius)
    shapes = np.full((len(table), 3), np.nan) if ellipses is None else np.array(ellipses, float)
    if size.unit.is_equivalent("deg"):
        sky = table["sky_centroid"].icrs
        system, centre, length = "icrs", "{:.8f},{:.8f}", '{:.4f}"'
        x, y, radii = sky.ra.deg, sky.dec.deg, size.to_value("arcsec")
        shapes[:, :2] *= size.unit.to("arcsec")
    else:
        system, centre, length = "image", "{:.4f},{:.4f}", "{:.4f}"
        x, y, radii = table["x_centroid"] + 1, table["y_centroid"] + 1, size.value
    lines = [system]
    circles = np.column_stack(np.broadcast_arrays(x, y, radii))
    for label, circle, ellipse in zip(table["id"], circles, shapes, strict=True):
        if not np.isfinite(circle).all():
            continue
        shape = f"circle({centre},{length})".format(*circle)
        if np.isfinite(ellipse).all():
            shape = f"ellipse({centre},{length},{length},{{:.3f}})".format(*circle[:2], *ellipse)
        # DS9 has no escapes: a brace, semicolon or line break would end the label.
        text = re.sub(r"[^\w .+-]", "_", str(label), flags=re.ASCII)
        lines.append(f"{shape} # text={{{text}}}")
    return lines


def write_xyls(table: Table, shape: tuple[int, ...], path: PathLike, *, overwrite: bool) -> None:
    """Write what astrometry.net's solver reads: pixels that count from 1, the brightest first."""
    flux = np.asarray(table["total_flux" if "total_flux" in table.colnames else "flux"])
    columns = {"X": table["x_centroid"] + 1, "Y": table["y_centroid"] + 1, "FLUX": flux}
    size = {"IMAGEW": shape[-1], "IMAGEH": shape[-2], VERSION_KEY: CATALOG_FORMAT_VERSION}
    rows = Table({name: np.asarray(values) for name, values in columns.items()}, meta=size)
    with atomic_path(path, overwrite=overwrite) as temporary:
        rows[np.argsort(-flux)[: np.isfinite(flux).sum()]].write(temporary, format="fits")
