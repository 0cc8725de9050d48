"""Imports are light, and point one way."""

import sys

from tests.support.processes import run


def test_imports_are_light_and_point_one_way(tmp_path):
    for name in ("service", "workers"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('imported a module of the user')")
    script = """
import sys, schatten, schatten._cli
assert not {"numba", "numpy", "dask", "fastapi"} & set(sys.modules)
schatten.Sketch((1, 1)).rank(), schatten.Client
assert not {"dask", "distributed", "fastapi"} & set(sys.modules)
assert all(hasattr(schatten, name) for name in schatten.__all__)
"""
    assert run(sys.executable, "-c", script, cwd=tmp_path).stderr == ""
    script = """
import sys, workers.shard
assert not {"pyarrow", "fastapi", "service", "schatten", "sketches.estimators"} & set(sys.modules)
"""
    assert run(sys.executable, "-c", script).stderr == ""
