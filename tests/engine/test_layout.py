"""The engine has one front door, and knows nothing of units, coordinates or tables."""

import ast
from pathlib import Path

import saf_photutils

PACKAGE = Path(saf_photutils.__file__).parent
INSIDE = set((PACKAGE / "engine").rglob("*.py"))


def imported(paths):
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)}


def test_other_packages_import_only_the_front_door():
    modules = imported(set(PACKAGE.rglob("*.py")) - INSIDE)
    assert {name for name in modules if ".engine" in name} == {"saf_photutils.engine"}


def test_the_engine_imports_only_what_lies_below_it():
    parts = {tuple(name.split(".")[:2]) for name in imported(INSIDE)}
    own = {part[1] for part in parts if part[0] == "saf_photutils"}
    assert own <= {"_arrays", "engine", "filters", "psf", "spectra"}
    assert not parts & {("astropy", name) for name in ("units", "wcs", "nddata", "table")}
