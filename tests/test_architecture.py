"""Imports point one way, and no module uses another's private names."""

import ast
import graphlib
from importlib import import_module
from importlib.util import resolve_name
from inspect import ismodule
from pathlib import Path

import pytest

import saf_photutils

PACKAGE = Path(saf_photutils.__file__).parent

# From the top down, as in docs/architecture.rst. A layer imports only from those below it.
LAYERS = [
    {"cli"},
    {""},  # the top level
    {"assessment", "calibration", "datasets", "exposures", "sky"},
    {"finders"},
    {"plotting"},
    {"engine"},
    {"filters"},
    {"psf", "spectra", "sed"},
    {"profiles"},
    {"io"},
    {"_arrays", "_axes", "_values", "_version"},
]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


PATHS = {module_name(path): path for path in PACKAGE.rglob("*.py")}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in PATHS.items()}


def imports(module):
    """Yield (module, name) of every import, in functions and under TYPE_CHECKING too."""
    package = module if PATHS[module].stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                inner = f"{source}.{alias.name}"
                is_module = inner in PATHS and ismodule(
                    getattr(import_module(source), alias.name, None) or import_module(inner)
                )
                yield (inner, "") if is_module else (source, alias.name)


GRAPH = {module: {source for source, _ in imports(module) if source in PATHS} for module in PATHS}


def part(module, depth):
    return ".".join(module.split(".")[1 : depth + 1])


def test_layers_import_only_from_below():
    height = {name: -level for level, names in enumerate(LAYERS) for name in names}
    upward = [
        (module, source)
        for module, sources in GRAPH.items()
        for source in sources
        if part(source, 1) != part(module, 1) and height[part(source, 1)] >= height[part(module, 1)]
    ]
    assert upward == []


@pytest.mark.parametrize("depth", [2, 3], ids=["subpackages", "modules"])
def test_there_is_no_cycle(depth):
    graph = {}
    for module, sources in GRAPH.items():
        own = part(module, depth)
        graph.setdefault(own, set()).update({part(source, depth) for source in sources} - {own})
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_no_module_uses_the_private_names_of_another():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__")

    found = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        stores = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {getattr(node, "attr", None) or getattr(node, "id", None) for node in stores}
        own |= {"_replace", "_asdict"}  # public methods of a named tuple
        found += [
            (module, ast.unparse(node))
            for node in nodes
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in own
            if ast.unparse(node.value) not in ("self", "cls", "super()")
        ]
        found += [(module, name) for _, name in imports(module) if is_private(name)]
    assert found == []


def test_other_layers_import_only_the_front_door_of_the_engine():
    outside = [module for module in GRAPH if part(module, 1) != "engine"]
    used = {source for module in outside for source in GRAPH[module] if part(source, 1) == "engine"}
    assert used == {"saf_photutils.engine"}


def test_the_engine_knows_no_units_coordinates_or_tables():
    inside = [module for module in GRAPH if part(module, 1) == "engine"]
    used = {tuple(source.split(".")[:2]) for module in inside for source, _ in imports(module)}
    own = {names[1] for names in used if names[0] == "saf_photutils"}
    assert own <= {"_arrays", "engine", "filters", "psf", "spectra"}
    assert not used & {("astropy", name) for name in ("units", "wcs", "nddata", "table")}


def test_the_names_that_are_imported_lazily_are_those_that_type_checkers_see():
    seen = {name for _, name in imports("saf_photutils")} | {"datasets", "filters"}
    assert set(saf_photutils.__all__) <= seen & set(dir(saf_photutils))
    assert all(hasattr(saf_photutils, name) for name in saf_photutils.__all__)
    assert not hasattr(saf_photutils, "nothing")
