"""Imports are light, and point one way."""

import ast
import sys
from graphlib import TopologicalSorter
from importlib import import_module

from tests.support.processes import ROOT, run

LAYERS = ["schatten", "schatten_service", "schatten_workers", "schatten_readers", "schatten_sketches"]
PACKAGES = [ROOT / "schatten", *(ROOT / layer.removeprefix("schatten_") / layer for layer in LAYERS[1:])]
MODULES = {
    ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in package.rglob("*.py")
}


def test_imports_are_light_and_leave_common_names_to_the_user(tmp_path):
    for name in ("service", "workers", "readers", "sketches"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('imported a module of the user')")
    script = """
import sys, schatten, schatten._cli
assert not {"numba", "numpy", "dask", "fastapi"} & set(sys.modules)
schatten.Sketch((1, 1)).rank(), schatten.Client
assert not {"dask", "distributed", "fastapi"} & set(sys.modules)
assert all(hasattr(schatten, name) for name in schatten.__all__)
import schatten_service.server
"""
    assert run(sys.executable, "-c", script, cwd=tmp_path).stderr == ""
    script = """
import sys, schatten_workers.on_worker.plugin
assert not {"pyarrow", "fastapi", "schatten_service", "schatten", "schatten_sketches.estimators"} & set(sys.modules)
"""
    assert run(sys.executable, "-c", script).stderr == ""


def imported_by(path):
    """Yield the modules that a file imports, including inside functions and for type checking."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def test_imports_have_no_cycle_and_follow_the_layers():
    graph = {module: set(imported_by(path)) & MODULES.keys() for module, path in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
    for module, others in graph.items():
        layer = LAYERS.index(module.split(".")[0])
        assert all(other.split(".")[0] in LAYERS[layer:] for other in others), module


def test_decoding_does_not_import_sniffing_or_formats():
    for module, path in MODULES.items():
        if module.startswith(("schatten_readers.decode", "schatten_readers.text", "schatten_readers.reading")):
            assert not [name for name in imported_by(path) if ".sniff" in name or ".formats" in name], module


def test_a_package_does_not_import_one_that_imports_it():
    def package(module):
        return ".".join(module.split(".")[:2])

    graph = {package(module): set() for module in MODULES}
    for module, path in MODULES.items():
        graph[package(module)] |= {package(other) for other in imported_by(path) if other in MODULES}
    lower_layers = ("schatten_sketches.", "schatten_workers.")
    inner = {name: others - {name} for name, others in graph.items() if name.startswith(lower_layers)}
    assert list(TopologicalSorter(inner).static_order())


def test_the_benchmarks_import_what_exists():
    for path in (ROOT / "benchmarks").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] in (*LAYERS, "tests"):
                names = [alias.name for alias in node.names if f"{node.module}.{alias.name}" not in MODULES]
                assert all(hasattr(import_module(node.module), name) for name in names), (path.name, names)
