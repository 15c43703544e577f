"""A quick, seeded run of the fuzzers, in a process of its own so that a crash is a failure."""

import subprocess
import sys
from pathlib import Path

import pytest

QUICK = [
    "tables:0:300",
    "units:0:300",
    "headers:0:30",
    "command:0:30",
    "search:0:25",
    "border:0:300",
]
# Hard cases: a source whose rings reach far beyond the image, and two in which the saturation level
# equals the sky level.
HARD = ["search:278:1", "search:80:1", "search:163:1"]


def fuzz(*runs):
    command = [sys.executable, Path(__file__).parent / "helpers" / "fuzzing.py", *runs]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_random_input_works_or_is_refused():
    fuzz(*QUICK, *HARD)


@pytest.mark.usefixtures("observed")
def test_crops_of_observed_images_are_searched():
    fuzz("observed:0:30")
