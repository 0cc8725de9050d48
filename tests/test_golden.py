"""What format 1 wrote must open whole in every later release. The files under golden/ never change."""

import shutil

import numpy as np
import pytest

from schatten import Sketch
from tests.processes import ROOT, Service

GOLDEN = ROOT / "tests" / "golden" / "format-1"
SPECS = {
    "exact": {"shape": (3, 3), "symmetric": True},
    "general": {"size": 16, "seed": 5},
    "one-sided": {"shape": (None, 3), "size": (12, 3), "blocks": 3},
    "text": {"size": 16, "keys": "text"},
    "psd": {"size": 16, "kind": "psd"},
    "sparse": {"size": 64, "kind": "sparse"},
    "rows": {"size": 16, "kind": "rows"},
}


def feed(target, name, form=0, **options):
    """Adds diag(3, 0, 4), in a form that makes one type of record in the log."""
    if name == "rows":
        rows = [{"indices": [0], "values": [3]}, {"indices": [2], "values": [4]}] if form else [[3, 0, 0], [0, 0, 4]]
        return target.append_rows(rows, **options)
    keys = ["zoë", "a key of several words"] if name == "text" else [0, 2]
    padding = [keys[0]] * 300 * form  # enough updates for the narrow types
    return target.update(keys + padding, keys + padding, [3, 4] + [0] * len(padding), **options)


def made_today(name):
    feed(sketch := Sketch(**SPECS[name]), name)
    return sketch


@pytest.mark.parametrize("name", SPECS)
def test_a_sketch_file(name):
    stored = Sketch.from_bytes((GOLDEN / f"{name}.sketch").read_bytes())
    assert np.array_equal(stored._state.values, made_today(name)._state.values)
    assert (stored.spec, stored.updates, float(stored.schatten(2))) == (
        made_today(name).spec,
        2,
        pytest.approx(5, rel=0.05),
    )


def test_a_data_directory(tmp_path):
    """Each matrix had a keyed batch before the checkpoint; then, in the log, another and a posted sketch."""
    shutil.copytree(GOLDEN / "data", tmp_path / "data")
    with Service(tmp_path, workers=1, idempotency_seconds=1e12) as service:
        assert [(m["name"], m["version"]) for m in service.client.matrices()] == [(name, 3) for name in sorted(SPECS)]
        for name in SPECS:
            matrix = service.client.matrix(name)
            assert np.array_equal(matrix.export()._state.values, 3 * made_today(name)._state.values)
        for key, version in (("checkpointed", 1), ("logged", 2)):
            reply = service.post(
                service.client.matrix("general"),
                content="0,0,3\n2,2,4" + "\n0,0,0" * 300 * (version - 1),
                headers={"Idempotency-Key": key},
            )
            assert reply.json()["version"] == version
