"""How extension-helpers builds the compiled core."""

import os
import sys
from pathlib import Path

from setuptools import Extension

_FOLDER = Path("saf_photutils", "engine", "core")


def get_extensions() -> list[Extension]:
    """Return the one extension. With ``SAF_BOUNDS_CHECKS=1`` it checks every index."""
    extension = Extension(
        "saf_photutils.engine.core._core",
        [(_FOLDER / "_core.pyx").as_posix()],
        include_dirs=[_FOLDER.as_posix()],
        depends=sorted(p.as_posix() for p in _FOLDER.iterdir() if p.suffix in (".pxi", ".h")),
        extra_compile_args=[] if sys.platform == "win32" else ["-O3", "-g0", "-fno-math-errno"],
    )
    is_checked = os.environ.get("SAF_BOUNDS_CHECKS") == "1"
    directives = {"boundscheck": is_checked, "initializedcheck": is_checked}
    vars(extension)["cython_directives"] = directives
    return [extension]
