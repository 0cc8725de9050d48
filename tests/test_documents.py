"""What the README, the docs and the examples say can be run, is run."""

import json
import re
import sys

import numpy as np
import pytest

import schatten
from schatten import Sketch
from schatten_service.settings import Settings
from schatten_sketches import hashing
from tests.support.processes import ROOT, run

pytestmark = pytest.mark.slow


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / name).read_text(), re.S)


def test_the_readme_with_curl(service):
    (commands,) = (block for block in blocks("README.md", "sh") if "curl" in block)
    output = run("bash", "-ec", commands.replace("localhost:8000", service.url)).stdout
    assert json.loads(output[output.rindex("{") :]) == json.loads(blocks("README.md", "json")[0])


def test_the_readme_with_a_file(tmp_path):
    (commands,) = (block for block in blocks("README.md", "sh") if "schatten scan" in block)
    result = run("bash", "-ec", commands.replace("examples/", f"{ROOT}/examples/"), cwd=tmp_path, check=True)
    summary, _, window, finding, _ = blocks("README.md", "text")[1].splitlines()
    assert summary in result.stderr
    assert all(part in result.stdout for part in (window.split()[0], window.split()[2], finding.strip()))
    assert (tmp_path / "timeline.png").exists()


def test_the_readme_with_three_sites():
    (program,) = blocks("README.md", "python")
    printed, shown = run(sys.executable, "-c", program, check=True).stdout, blocks("README.md", "text")[0]
    figures = [[float(figure) for figure in re.findall(r"\d[\d.]*(?:e\+\d+)?", text)] for text in (printed, shown)]
    np.testing.assert_allclose(*figures, rtol=0.02)


def test_the_python_in_the_docs(service, tmp_path):
    (tmp_path / "edges.csv").write_text("0,1\n1,2\n")
    for name in ("docs/python.md", "docs/embeddings.md", "docs/spectra.md"):
        result = run(
            sys.executable, "-c", "\n".join(blocks(name, "python")), env={"SCHATTEN_URL": service.url}, cwd=tmp_path
        )
        assert result.returncode == 0, result.stderr


def test_the_docs_name_the_whole_surface():
    assert all(f"`{name}" in (ROOT / "docs/python.md").read_text() for name in schatten.__all__)
    assert all(
        f"`SCHATTEN_{name.upper()}`" in (ROOT / "docs/operations.md").read_text() for name in Settings.model_fields
    )


def test_the_vectors_of_the_format():
    vectors = json.loads(blocks("docs/format.md", "json")[-1])
    for seed, stream, index, word in vectors["words"]:
        assert hashing.draws(hashing.stream_keys(seed, stream, 1)[0], np.array([index], np.uint64))[0] == int(word, 16)
    for text, index in vectors["texts"].items():
        assert (
            hashing.text_indices(np.frombuffer(text.encode(), np.uint8), np.array([0, len(text.encode())]))[0] == index
        )
    sketch = Sketch(size=8)
    sketch.update(*vectors["update"])
    assert {str(i): value for i, value in enumerate(sketch._state.values) if value} == vectors["values"]


def test_the_examples(service):
    def lines(name):
        return run(
            sys.executable, ROOT / "examples" / name, env={"SCHATTEN_URL": service.url}, check=True
        ).stdout.splitlines()

    assert ["BURST" in line for line in lines("burst.py")] == [False, False, True, False, False, False]
    assert lines("three_sites.py")[-1].endswith("True")
    assert lines("collapse.py")[-1] == blocks("docs/embeddings.md", "text")[0].strip()
