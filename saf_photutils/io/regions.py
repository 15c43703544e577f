"""Catalogues as DS9 region files."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from saf_photutils.io.atomic import PathLike, atomic_path
from saf_photutils.io.catalog_table import Catalog
from saf_photutils.io.description import CATALOG_FORMAT_VERSION, VERSION_KEY


def write_regions(
    table: Table,
    path: PathLike,
    *,
    radius: ArrayLike | u.Quantity,
    ellipses: ArrayLike | None = None,
    overwrite: bool = False,
) -> None:
    """Write a circle or an ellipse for each row that has a position, labelled with its ``id``.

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
    lines = [
        "# Region file format: DS9 version 4.1",
        f"# saf_photutils {VERSION_KEY} {CATALOG_FORMAT_VERSION}",
        system,
    ]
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
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="ascii")
