import ast
from pathlib import Path

import pytest

import dist_escape

PACKAGE = Path(dist_escape.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))
# A part may import only from layers before its own.
LAYERS = [
    {"errors"},
    {"checks"},
    {"core", "runtime"},
    {"tables"},
    {"ratings"},
    {"factorization", "regression"},
    {"loading", "reporting"},
    {"cli"},
    {"__main__", "__init__"},
]
LAYER_OF = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def imports(module):
    for node in ast.walk(ast.parse(module.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    backwards = []
    for module in MODULES:
        own = module.relative_to(PACKAGE).parts[0].removesuffix(".py")
        used = {name.split(".")[1] for name in imports(module) if name.startswith("dist_escape.")}
        backwards += [(module.name, part) for part in used - {own} if LAYER_OF[part] >= LAYER_OF[own]]
    assert backwards == []


@pytest.mark.parametrize("module", [m for m in MODULES if "@kernel" in m.read_text()], ids=lambda m: m.name)
def test_kernels_know_neither_dask_nor_zarr(module):
    outside = ("dask", "distributed", "zarr", "dist_escape.runtime.")
    assert [name for name in imports(module) if name.startswith(outside) and not name.endswith(".jit")] == []


def test_every_public_name_loads():
    assert [getattr(dist_escape, name).__name__ for name in dist_escape.__all__] == dist_escape.__all__
