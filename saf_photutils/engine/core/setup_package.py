"""How extension-helpers builds the compiled core."""

import os
import sys
from pathlib import Path

from setuptools import Extension

_FOLDER = Path("saf_photutils", "engine", "core")

# The last two let loops with square roots and comparisons be vectorised, and change no value.
_GCC_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]


def get_extensions() -> list[Extension]:
    """Return an extension for each ``.pyx`` file. ``SAF_BOUNDS_CHECKS=1`` checks every index."""
    return [_extension(path) for path in sorted(_FOLDER.glob("*.pyx"))]


def _extension(path: Path) -> Extension:
    extension = Extension(
        ".".join(path.with_suffix("").parts),
        [path.as_posix()],
        include_dirs=[_FOLDER.as_posix()],
        depends=sorted(p.as_posix() for p in _FOLDER.glob("*.h")),
        extra_compile_args=[] if sys.platform == "win32" else _GCC_FLAGS,
    )
    is_checked = os.environ.get("SAF_BOUNDS_CHECKS") == "1"
    vars(extension)["cython_directives"] = {
        "boundscheck": is_checked,
        "initializedcheck": is_checked,
        "wraparound": False,
        "cdivision": True,
        "language_level": 3,
    }
    return extension
