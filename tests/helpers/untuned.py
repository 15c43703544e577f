"""A search with no settings on each image of a folder, judged without any catalogue.

The folder's ``index.csv`` has each image's name, kind, rough FWHM, and plausible numbers of rows.
Those labels are model-labelled, and the finder does not get them.
"""

import csv
import warnings

import numpy as np
from astropy.nddata import NDData
from scenes import nearest, xy

from saf_photutils import MatchedFinder, open_image

TRIM = 6


def labels(folder):
    """Return the index's rows, from the smallest file to the largest."""
    with (folder / "observed" / "index.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        row["path"] = folder / "observed" / f"{row['name']}.fits.gz"
    return sorted(rows, key=lambda row: row["path"].stat().st_size)


def turned(image, trim=TRIM):
    """Return an image without its first rows and columns, and turned by 180°."""
    part = NDData(image.data, image.uncertainty, image.mask, meta=image.meta, unit=image.unit)
    view = (slice(None, trim - 1 if trim else None, -1),) * 2
    mask = None if part.mask is None else np.asarray(part.mask)[view]
    errors = None if part.uncertainty is None else part.uncertainty[view]
    return NDData(np.asarray(part.data)[view], errors, mask, image.wcs, part.meta, part.unit)


def moved_share(table, other, shape):
    """Return the share of the rows above S/N 10 that ``other`` lacks, or has at another flux."""
    strong = table[(table["snr"] > 10) & (xy(table).min(axis=1) > 4 * TRIM)]
    if other is None or len(strong) == 0:
        return float(len(strong) > 0)
    distances, twins = nearest(other, np.subtract(shape[::-1], 1) - xy(strong))
    before, after, error = (
        np.asarray(rows[name])
        for rows, name in (
            (strong, "total_flux"),
            (twins, "total_flux"),
            (strong, "total_flux_err"),
        )
    )
    is_changed = np.abs(after - before) > np.maximum(2 * error, 0.05 * np.abs(before))
    return float(np.mean(is_changed | (distances > np.maximum(strong["major_fwhm"] / 2, 1))))


def judged(label):
    """Return the figures of one image. Its values must be finite, and its errors positive."""
    image, finder = open_image(label["path"]), MatchedFinder(workers=1)
    with warnings.catch_warnings(action="ignore"):
        table = finder(image)
        moved = 0.0
        if table is not None:
            assert np.isfinite([table[n].value for n in ("x_centroid", "flux", "flux_err")]).all()
            assert table["flux_err"].min() > 0
            moved = moved_share(table, finder(turned(image)), image.data.shape)
    count = 0 if table is None else len(table)
    is_plausible = int(label["least_rows"]) <= count <= float(label["most_rows"] or "inf")
    return {"is_plausible": is_plausible, "moved": moved}
