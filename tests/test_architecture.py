import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import dist_escape
from dist_escape.numerics.compile_cache import kernel_sources

PACKAGE = Path(dist_escape.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))
# In each folder, a part may import only from the layers before its own.
LAYERS = {
    "": [
        {"errors"},
        {"checks", "warning", "numerics"},
        {"core"},
        {"function", "runtime"},
        {"storage"},
        {"tables"},
        {"ratings"},
        {"factorization", "regression"},
        {"completion", "loading", "reporting"},
        {"cli"},
        {"__main__"},
    ],
    "factorization": [{"kernels"}, {"models"}, {"engine"}, {"recipes", "searches", "serving"}, {"api"}],
    "regression": [{"kernels"}, {"losses"}, {"data"}, {"engine"}, {"api"}],
}


def name_of(module):
    return ".".join(module.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


NAMES = {name_of(module) for module in MODULES}


def imports(module):
    """Also those inside functions, and those for type checking."""
    for node in ast.walk(ast.parse(module.read_text())):
        if isinstance(node, ast.ImportFrom):
            named = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from {name if name in NAMES else node.module for name in named}
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {name_of(module): set(imports(module)) for module in MODULES}


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_point_one_way(folder):
    prefix = f"dist_escape.{folder}".rstrip(".") + "."
    depth = {part: depth for depth, parts in enumerate(LAYERS[folder]) for part in parts}
    part = {name: name.removeprefix(prefix).split(".")[0] for name in NAMES if name.startswith(prefix)}
    links = [
        (name, used) for name in part for used in IMPORTS[name] & part.keys() if part[used] != part[name]
    ]
    assert links
    assert [(name, used) for name, used in links if depth[part[used]] >= depth[part[name]]] == []


def test_there_is_no_import_cycle():
    assert len(
        list(TopologicalSorter({name: used & NAMES for name, used in IMPORTS.items()}).static_order())
    ) == len(NAMES)


@pytest.mark.parametrize(
    "name", sorted(name for name in NAMES if re.search(r"\.(kernels|models|losses|numerics)\b", name))
)
def test_mathematics_knows_neither_dask_nor_zarr(name):
    reached, waiting = set(), [name]
    while waiting:
        waiting += IMPORTS.get(waiting.pop(), set()) - reached
        reached.update(waiting)
    assert [used for used in reached if used.startswith(("dask", "distributed", "zarr"))] == []


def test_the_compile_cache_watches_every_file_that_kernels_draw_on():
    compiled = {
        module for module in MODULES if re.search(r"^ *@(kernel|intrinsic)", module.read_text(), re.MULTILINE)
    }
    assert compiled
    assert compiled <= set(kernel_sources())
    for package in {module.relative_to(PACKAGE).parts[0] for module in compiled}:
        watched = set(kernel_sources(package))
        names = {name for module in watched for name in imports(module) if name.startswith("dist_escape.")}
        used = {PACKAGE.parent / f"{name.replace('.', '/')}.py" for name in names}
        # Only the Python wrappers of kernels take a Shard.
        assert used - watched <= {PACKAGE / "ratings" / "shard.py"}


def test_every_public_name_loads():
    assert [getattr(dist_escape, name).__name__ for name in dist_escape.__all__] == dist_escape.__all__


def test_only_the_exchange_broadcasts():
    sources = {path.name: path.read_text() for path in (PACKAGE / "factorization").rglob("*.py")}
    senders = {name for name, text in sources.items() if re.search(r"\.whole\(\)|Broadcast\(", text)}
    assert senders == {"exchange.py", "routes.py"}
