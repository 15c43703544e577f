"""Fixtures for the tests of files."""

import pytest
from astropy.io import fits


@pytest.fixture
def saved(tmp_path):
    def save(*extensions, **primary):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.fits"
        fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *extensions]).writeto(path)
        return path

    return save
