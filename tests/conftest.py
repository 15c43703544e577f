"""Settings and fixtures for the whole suite."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Set before matplotlib is imported, and inherited by subprocesses.
os.environ["MPLBACKEND"] = "Agg"
# The tests run in parallel, and the idle threads of their BLAS would take the others' time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def observed():
    """The folder of observed images, which are not distributed with the package."""
    folder = os.environ.get("SAF_TEST_DATA")
    if not folder:
        pytest.skip("needs observed images: set SAF_TEST_DATA to their folder")
    return Path(folder)
