"""Files: FITS images, catalogues, region files and tables typed by hand."""

from saf_photutils.io.catalog_files import read_catalog, write_catalog
from saf_photutils.io.description import CATALOG_FORMAT_VERSION
from saf_photutils.io.image import open_image

__all__ = ["CATALOG_FORMAT_VERSION", "open_image", "read_catalog", "write_catalog"]
