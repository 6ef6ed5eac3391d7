import ast
import re
from pathlib import Path

import pytest

import dist_escape
from dist_escape.numerics.compile_cache import kernel_sources

PACKAGE = Path(dist_escape.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))
# A part may import only from layers before its own.
LAYERS = [
    {"errors"},
    {"checks", "warning", "numerics"},
    {"core"},
    {"runtime"},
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
    assert [name for name in imports(module) if name.startswith(outside)] == []


def test_the_compile_cache_watches_every_file_that_kernels_draw_on():
    watched = set(kernel_sources())
    compiled = {
        module for module in MODULES if re.search(r"^ *@(kernel|intrinsic)", module.read_text(), re.MULTILINE)
    }
    names = {name for module in watched for name in imports(module) if name.startswith("dist_escape.")}
    used = {PACKAGE.parent / f"{name.replace('.', '/')}.py" for name in names}
    assert compiled
    # Only the Python wrappers of kernels take a Shard.
    assert (compiled | used) - watched == {PACKAGE / "ratings" / "shard.py"}


def test_every_public_name_loads():
    assert [getattr(dist_escape, name).__name__ for name in dist_escape.__all__] == dist_escape.__all__
