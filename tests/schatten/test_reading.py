"""How the commands read their input, and what they report about it."""

import json
import shlex

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from schatten import InvalidInput, sketch_partitions
from tests.support.processes import run
from tests.support.reading import WEIGHTS, lines


def estimate(*arguments, **options):
    result = run("schatten", "estimate", *arguments, "--p", 1, "--json", **options)
    assert result.returncode == 0, result.stderr
    answers = json.loads(result.stdout)
    return answers["schatten"]["1"], answers["rank"]["estimate"], result.stderr.splitlines()


def test_a_command_says_how_it_read_and_its_suggestion_can_be_pasted():
    data = "when's it,a host,b host,c,d,e,the bytes\n" + lines("{t},{a},{b},x,y,z,{w}")
    refusal = run("schatten", "estimate", "-", input=data).stderr.splitlines()
    assert refusal[0].startswith("schatten: <stdin>: the names")
    norm, _, said = estimate("-", *shlex.split(refusal[2].removeprefix("try: "), comments=True), input=data)
    assert norm["estimate"] == pytest.approx(np.linalg.svdvals(WEIGHTS).sum())
    assert said == [
        "<stdin>: read as updates, with row = 'a host', col = 'b host', delta = 'the bytes'; keys are text; "
        "ignored 'when's it', 'c', 'd', 'e'"
    ]


def test_a_command_says_that_records_count_1_and_edges_are_mirrored():
    norm, _, (said,) = estimate("-", input="Source,Target,Type\n0,1,Undirected\n")
    assert norm["estimate"] == pytest.approx(2)
    assert "and each record counts 1; undirected edges are mirrored" in said


def test_the_arrays_of_a_folder_are_stacked_vertically(tmp_path):
    for name in "ab":
        np.save(tmp_path / name, np.eye(4))
    assert [estimate(*names)[0]["estimate"] for names in ([tmp_path], tmp_path.iterdir())] == pytest.approx(
        [32**0.5, 8]
    )


def test_the_parts_of_a_dense_table_are_exact_in_their_own_precision(tmp_path, rng):
    a = (rng.normal(size=(900, 6)) @ rng.normal(size=(6, 40))).astype(np.float32)
    for number, part in enumerate(np.split(a, 3)):
        pq.write_table(pa.table({"embedding": list(part)}), tmp_path / f"part-{number}.parquet")
    norm, rank, _ = estimate(tmp_path, "--size", 40)
    assert (norm["estimate"], norm["method"]) == (pytest.approx(np.linalg.svdvals(a.astype(float)).sum()), "exact")
    assert (rank, estimate(tmp_path, "--tol", 0)[1]) == (np.linalg.matrix_rank(a), 40)
    with pytest.raises(InvalidInput, match="kind=rows"):
        sketch_partitions(tmp_path)
    assert float(sketch_partitions(tmp_path, kind="rows", shape=(None, 40)).schatten(2)) == pytest.approx(
        np.linalg.norm(a)
    )
