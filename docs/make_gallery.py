"""Draw the gallery's pictures: ``python docs/make_gallery.py``.

``SAF_TEST_DATA`` names the folder of observed images. The VLA's image comes with astroquery.
"""

import os
from importlib.metadata import distribution
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.stats import sigma_clipped_stats
from astropy.visualization import AsinhStretch, ImageNormalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from photutils.detection import DAOStarFinder

from saf_photutils import GNFWProfile, MatchedFinder, SourceFlag, open_image
from saf_photutils.io.catalog_table import Catalog

COLOURS = "#d55e00", "#0072b2"


def fields():
    """Yield each field's name, file, finder, and the part that is drawn."""
    data, whole = Path(os.environ["SAF_TEST_DATA"]), np.s_[0:, 0:]
    clusters = MatchedFinder(
        profile=GNFWProfile(8 * u.arcmin), scales=[2, 4, 8, 16, 32] * u.arcmin, psf=10 * u.arcmin
    )
    w51 = distribution("astroquery").locate_file("astroquery/nvas/tests/data/image.imfits")
    yield "cluster", data / "m2/image.fits", MatchedFinder(), whole
    yield "galaxies", data / "observed/nircam_f200w_a2744.fits.gz", MatchedFinder(), whole
    yield "nebula", data / "observed/2mass_k_m17.fits.gz", MatchedFinder(), np.s_[770:990, 160:380]
    yield "radio", w51, MatchedFinder(), whole
    yield "ymap", data / "planck/ymap.fits", clusters, whole


def draw(path, finder, part):
    """Return the image twice, under our rows and under DAOStarFinder's."""
    image = open_image(path)
    pixels = np.asarray(image.data, float)
    ours = finder(image)
    fwhm = ours.meta.get("PSFFWHM") or 10 / (60 * abs(image.wcs.pixel_scale_matrix[1, 1]))
    _, sky, noise = sigma_clipped_stats(pixels, np.isnan(pixels))
    theirs = DAOStarFinder(5 * noise, fwhm)(np.nan_to_num(pixels - sky))

    low, high = np.nanpercentile(pixels[part], [0.5, 99.7])
    norm = ImageNormalize(vmin=low, vmax=high, stretch=AsinhStretch(2 * noise / (high - low)))
    (bottom, top), (left, right) = (
        s.indices(n)[:2] for s, n in zip(part, pixels.shape, strict=True)
    )
    figure = Figure((10, 5.3), layout="constrained")
    tables = {"MatchedFinder": ours, "DAOStarFinder": theirs}
    for ax, (name, table), colour in zip(
        figure.subplots(1, 2), tables.items(), COLOURS, strict=True
    ):
        ax.imshow(pixels, origin="lower", cmap="gray_r", norm=norm)
        rows = [
            row
            for row in Catalog(table)
            if bottom <= row["y_centroid"] + 0.5 < top and left <= row["x_centroid"] + 0.5 < right
        ]
        for row in rows:
            width = height = max(1.2 * fwhm, (right - left) / 45)
            angle = 0
            if row.get("flags", 0) & SourceFlag.EXTENDED and "major_fwhm" in row.colnames:
                width, height = (max(2 * row[f"{a}_fwhm"], width) for a in ("major", "minor"))
                angle = row["orientation"].to_value(u.deg)
            centre = row["x_centroid"], row["y_centroid"]
            ax.add_patch(
                Ellipse(centre, width, height, angle=angle, fill=False, color=colour, lw=0.9)
            )
        ax.set(xlim=(left - 0.5, right - 0.5), ylim=(bottom - 0.5, top - 0.5), xticks=[], yticks=[])
        ax.set_title(f"{name}: {len(rows)} row{'s' * (len(rows) != 1)}")
    return figure


def main():
    """Search each field, and save its picture."""
    for name, *field in fields():
        path = Path(__file__).with_name("gallery") / f"{name}.jpg"
        draw(*field).savefig(path, dpi=100, pil_kwargs={"quality": 80, "subsampling": 0})


if __name__ == "__main__":
    main()
