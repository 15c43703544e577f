import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from regions import Regions

from saf_photutils.io.regions import region_lines, write_regions


def test_pixel_circles_and_hostile_labels(tmp_path):
    table = QTable(
        {"id": ["a};box(1,1,1,1)\n", "b"], "xcentroid": [3.5, np.nan], "ycentroid": [7, 1]}
    )
    write_regions(region_lines(table, [2.5, 3]), tmp_path / "a.reg")
    (circle,) = Regions.read(tmp_path / "a.reg", format="ds9")
    assert (circle.center.xy, circle.radius) == ((3.5, 7), 2.5)
    assert circle.meta["text"] == "a__box_1_1_1_1__"


def test_sky_circles(tmp_path):
    sky = SkyCoord([18.3] * u.deg, [0.2] * u.deg, frame="galactic")
    lines = region_lines(QTable({"id": [1], "sky_centroid": sky}), 2 * u.arcmin)
    write_regions(lines, tmp_path / "a.reg")
    (circle,) = Regions.read(tmp_path / "a.reg", format="ds9")
    assert circle.center.separation(sky[0]).arcsec < 1e-3
    assert circle.radius.to_value("arcmin") == pytest.approx(2)
