"""The kinds that take a promise, the estimators that need passes or order, the planner, and the papers' hard cases."""

import io
import json
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from schatten import InvalidInput, Sketch, Unanswerable, multi_pass, row_order
from sketches.planner import Goal, plan
from sketches.questions import KyFan, Query, Rank, Schatten
from sketches.spec import DEFAULT_MAX_BYTES
from tests.matrices import copies, diagonal, family, holds, known, product, ring, rotated, sketch_only, torus_laplacian
from tests.processes import problem, run

approx = pytest.approx
PAIR = known(np.array([[2.0, 1], [1, 2]]))


def assert_unbiased_and_covered(answers, truth, p, within):
    """Of 40 seeds at 95%, more than six miss once in 300 runs."""
    ratios = [(float(answer) / truth) ** p for answer in answers]
    assert abs(np.mean(ratios) - 1) < 3.5 * np.std(ratios) / len(ratios) ** 0.5 + 1e-3 < within
    assert sum(holds(answer, truth) for answer in answers) >= 0.85 * len(answers)


def test_psd_has_an_exact_nuclear_norm_and_unbiased_odd_moments():
    case = torus_laplacian(25)
    sketches = [case.sketch(kind="psd", size=128, seed=seed) for seed in range(40)]
    assert str(sketches[0].schatten(1)) == "2500 (exact)"
    assert_unbiased_and_covered([s.schatten(3, method="cycles") for s in sketches], case.norm(3), 3, 0.1)


@pytest.mark.parametrize("name", ["torus Laplacian", "power law", "spike over a bulk", "permutation, k/16 rows"])
@pytest.mark.parametrize("kind", ["psd", "rows"])
def test_the_other_questions_hold(kind, name):
    case, covered = family(name, 128), []
    for seed in range(5):
        sketch = sketch_only(kind=kind, size=128, seed=seed)
        (sketch.update if kind == "psd" else sketch.append_rows)(case.matrix)
        queries = [
            *map(Query, (Schatten(0.5), Schatten(1), Schatten(3), KyFan(1), KyFan(20), Rank())),
            Query(Schatten(3), method="embedding"),
        ]
        covered.append([holds(sketch._answers(query)[0], case.truth(query.question)) for query in queries])
    assert np.sum(covered, axis=0).min() >= 4


@pytest.mark.parametrize("shape", [None, (3, 3)])
@pytest.mark.parametrize("matrix", [np.diag([5, -1, 1]), np.triu(np.ones((3, 3)))])
def test_psd_reports_a_broken_promise(matrix, shape):
    with pytest.raises(Unanswerable, match=r'semidefinite.*"general"'):
        known(matrix).sketch(kind="psd", shape=shape, size=64).schatten(1)


@pytest.mark.parametrize("size", [64, 400])
def test_a_psd_difference_answers_only_even_p(size):
    one, other = (
        diagonal(d).sketch(kind="psd", size=size, shape=(400, 400))
        for d in (np.ones(400), np.r_[np.full(200, 3), np.ones(200) / 2])
    )
    change = Sketch.from_bytes((one - other).to_bytes())
    assert all(holds(change.schatten(p), (200 * 2**p + 200 / 2**p) ** (1 / p)) for p in (2, 4, 6))
    with pytest.raises(Unanswerable, match="even p"):
        change.schatten(1)


SPARSE = {
    "uneven pairs": product(diagonal(1 + np.arange(5000) % 3), PAIR),
    "fractional pairs": product(diagonal(np.linspace(0.1, 0.2, 5000)), PAIR),
    "triangles": copies(ring(3), 2000),
}


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_is_unbiased_and_covered(name):
    sketches = [SPARSE[name].sketch(kind="sparse", size=384, seed=seed) for seed in range(40)]
    for p in (2, 4, 6):
        assert_unbiased_and_covered([s.schatten(p) for s in sketches], SPARSE[name].norm(p), p, 0.25)


def test_sparse_keeps_heavy_rows_and_forgets_deleted_ones(rng):
    case = product(diagonal(np.r_[90, 70, np.ones(20_000)]), PAIR)
    for seed in range(5):
        sketch = case.sketch(kind="sparse", size=256, seed=seed)
        rows, cols = rng.integers(0, 2**63, (2, 50_000))
        for delta in (1000.5, -1000.5):
            sketch.update(rows, cols, delta)
        assert holds(answer := sketch.schatten(6), case.norm(6))
        assert float(answer) == approx(case.norm(6), rel=0.06)


@pytest.mark.parametrize("bulk", [0, 20_000])
def test_sparse_allows_for_a_hub_that_it_missed(bulk):
    case = known(sp.block_diag([np.ones((1, 30_000)), sp.eye_array(bulk)]), np.r_[30_000**0.5, np.ones(bulk)])
    answers = [case.sketch(kind="sparse", size=256, seed=seed).schatten(4) for seed in range(5)]
    assert all(holds(answer, case.norm(4)) and '"general"' in answer.note for answer in answers)


def test_sparse_recovers_a_small_matrix_and_says_what_it_cannot_answer():
    case = torus_laplacian(6)
    sketch = case.sketch(kind="sparse", size=256)
    assert [float(sketch.schatten(p)) for p in (2, 4, 8)] == approx([case.norm(p) for p in (2, 4, 8)])
    assert (sketch - sketch).schatten(4).upper == 0
    for ask in (sketch.rank, lambda: sketch.schatten(3), lambda: sketch.ky_fan(2)):
        with pytest.raises(Unanswerable, match='"general"'):
            ask()


@pytest.mark.parametrize("shape", [(None, 40), None])
def test_rows_in_every_form_give_one_sketch(service, shape, rng, tmp_path):
    a = rng.integers(-3, 4, (300, 40)) * (rng.random((300, 40)) < 0.2) + np.eye(300, 40, k=-1, dtype=int) * 9
    a[:, 0] = 1
    np.save(tmp_path / "a.npy", a)
    np.savetxt(tmp_path / "a.txt", np.c_[*a.nonzero(), a[a != 0]], fmt="%d")
    listed = [{"indices": [*row.nonzero()[0], 3, 3], "values": [*row[row != 0], 1, -1]} for row in a]
    expected = Sketch(shape, 64, kind="rows")
    expected.append_rows(a)
    for source in (a, a.tolist(), listed, sp.coo_array(a), tmp_path / "a.npy", tmp_path / "a.txt"):
        matrix = service.create(**expected.spec)
        assert matrix.append_rows(source) == 300
        assert np.array_equal(matrix.export()._state.values, expected._state.values)
    assert holds(matrix.schatten(1), np.linalg.svdvals(a).sum())


def test_rows_are_exact_and_can_be_taken_back(service, rng):
    a, matrix = rng.normal(size=(2000, 30)) * 0.65 ** np.arange(30), service.create(kind="rows", shape=(None, 30))
    matrix.append_rows(a[:500])
    early = matrix.copy(matrix.name + "-early")
    matrix.append_rows(a[500:])
    sigma = np.linalg.svdvals(a[500:])
    assert list(map(float, matrix.minus(early).singular_values(30))) == approx(sigma, rel=1e-3)
    with pytest.raises(Unanswerable, match="rows of its own"):
        early.minus(matrix).rank()
    matrix.append_rows(a[:500], sign=-1)
    assert (float(matrix.rank()), matrix.rank().method, float(matrix.schatten(1))) == (30, "exact", approx(sigma.sum()))

    assert "rows[1] has 2 values" in problem(service.post(matrix, "rows", json={"rows": [[0] * 30, [1, 2]]}), 422)
    assert "rows[0], position 1" in problem(
        service.post(matrix, "rows", json={"rows": [{"indices": [1, 30], "values": [1, 1]}]}), 422
    )
    assert "/rows" in problem(service.post(matrix, content="0,0"), 422)
    assert '"rows"' in problem(service.post(service.create(size=8), "rows", json={"rows": []}), 422)


def test_rounding_adds_no_rank_to_rows(rng):
    for a in (np.ones((50, 500)) / 3, rng.normal(size=(5000, 7)) @ rng.normal(size=(7, 200))):
        sketch = Sketch((None, a.shape[1]), kind="rows")
        sketch.append_rows(a)
        assert float(sketch.rank()) == np.linalg.matrix_rank(a)


@pytest.mark.parametrize("p", [4, 6, 8, 10])
def test_row_order_is_unbiased_and_covered(p):
    case = SPARSE["uneven pairs"]
    answers = [row_order(case.matrix.tocsr(), p, size=384, seed=seed) for seed in range(20)]
    assert_unbiased_and_covered(answers, case.norm(p), p, 0.35)


@pytest.mark.parametrize(
    ("case", "p", "spec"),
    [
        (torus_laplacian(30), 6, {}),
        (torus_laplacian(30), 3, {"kind": "psd"}),
        (rotated(40, 30, np.array([5.0, 1])), 4, {}),
        (diagonal(np.r_[30, np.ones(3000)]), 4, {}),
    ],
)
def test_several_passes_are_unbiased_and_covered(case, p, spec):
    assert_unbiased_and_covered(
        [multi_pass(case.matrix, p, size=256, seed=seed, **spec) for seed in range(40)], case.norm(p), p, 0.2
    )


def test_several_passes_hold_less_than_a_word_for_each_row():
    class Identity:
        passes = 0

        def __iter__(self):
            self.passes += 1
            return ((index, index, 1) for start in range(0, 10**6, 5000) for index in [np.arange(start, start + 5000)])

    multi_pass(np.eye(4), 4)  # loads the compiled code
    tracemalloc.start()
    answer = multi_pass(source := Identity(), 4, size=512)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (source.passes, peak < 8 * 10**6 / 3, holds(answer, 10**1.5)) == (2, True, True)
    with pytest.raises(InvalidInput, match="only once"):
        multi_pass(iter(source), 4)


def test_the_two_flags(tmp_path):
    case, path = torus_laplacian(20), tmp_path / "torus.txt"
    entries = case.matrix.tocsr().tocoo()
    np.savetxt(text := io.StringIO(), np.c_[entries.row, entries.col, entries.data], fmt="%d")
    for flag in ("--multi-pass", "--row-order"):
        answers = json.loads(
            run("schatten", "estimate", "-", flag, "--p", 4, "--p", 6, "--json", input=text.getvalue()).stdout
        )
        assert [answers["schatten"][p]["estimate"] for p in "46"] == approx([case.norm(4), case.norm(6)], rel=0.02)
    path.write_text(text.getvalue() + "3 3 1\n")
    assert "torus.txt: update 2001 is in row 3" in run("schatten", "estimate", path, "--row-order").stderr


def test_one_sided_sketches():
    wide, tall = family("skewed graph", 256), rotated(3000, 40, 0.9 ** np.arange(40))
    answers = [
        wide.sketch(shape=(None, 512), size=(48, 512), seed=seed).schatten(4, method="cycles") for seed in range(40)
    ]
    assert_unbiased_and_covered(answers, wide.norm(4), 4, 0.25)
    sketch = tall.sketch(shape=(None, 40))
    assert [float(sketch.schatten(p)) for p in (0.5, 1, 3)] == approx([tall.norm(p) for p in (0.5, 1, 3)], rel=0.03)
    assert float(sketch.rank()) == 40


def hard_pairs():
    """Pairs that the lower bounds prove a small sketch cannot tell apart."""
    rng, n = np.random.default_rng(3), 600
    gaussian, (u, v) = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(2, n)) / n**0.5

    def cliques(tentacles):
        """A clique of 4, with a tentacle on some of its vertices."""
        ends = np.diag(np.arange(4) < tentacles)
        return np.block([[1 - np.eye(4), ends], [ends, np.zeros((4, 4))]])

    def mixed(counts):
        parts = [copies(cliques(t), 100 * count) for t, count in counts.items()]
        return known(sp.block_diag([part.matrix for part in parts]), np.concatenate([part.sigma for part in parts]))

    yield "a spike or none", known(gaussian), known(gaussian + 2.5 * np.outer(u, v))
    yield "Gaussian or orthogonal", known(gaussian), rotated(n, n, np.ones(n))
    yield "even or odd tentacles", mixed({0: 1, 2: 6, 4: 1}), mixed({1: 4, 3: 4})
    yield "short or long cycles", copies(ring(4), 1000), copies(ring(8), 500)


@pytest.mark.parametrize(
    ("name", "one", "other"), list(hard_pairs()), ids=lambda value: value if isinstance(value, str) else ""
)
def test_where_a_sketch_cannot_tell_its_intervals_hold_both(name, one, other):
    question = KyFan(1) if "spike" in name else Schatten(1)
    for case in (one, other):
        sketches = [case.sketch(size=32, seed=seed) for seed in range(8)]
        for asked in (Schatten(1), Schatten(3), KyFan(1), Rank()):
            assert sum(holds(s._answers(Query(asked))[0], case.truth(asked)) for s in sketches) >= 6
        answers = [s._answers(Query(question))[0] for s in sketches]
        assert sum(holds(a, one.truth(question)) and holds(a, other.truth(question)) for a in answers) >= 6


@pytest.mark.parametrize(
    ("goal", "question"),
    [
        (Goal(3000, 3000, 0.15, p=4), Schatten(4)),
        (Goal(1500, 1500, 0.2, p=6), Schatten(6)),
        (Goal(3000, 3000, 0.2, p=3, kind="psd"), Schatten(3)),
        (Goal(20_000, 20_000, 0.1, p=4, kind="sparse"), Schatten(4)),
        (Goal(10**6, 20, 0.15, k=3), KyFan(3)),
        (Goal(10**6, 10**6, rank=50), Rank()),
    ],
    ids=str,
)
def test_a_plan_keeps_its_promise(goal, question):
    found = plan(goal, DEFAULT_MAX_BYTES)
    assert found["bytes"] < 8 * goal.rows * goal.cols / 4
    full = goal.rank or min(goal.rows, goal.cols)
    for case in (diagonal(np.ones(full)), rotated(20, 20, np.ones(1)) if goal.kind == "general" else diagonal([1])):
        estimates = [
            case.sketch(**found["spec"] | {"seed": seed})._answers(Query(question))[0].estimate for seed in range(8)
        ]
        assert sum(abs(estimate / case.truth(question) - 1) <= goal.error for estimate in estimates) >= 7


def test_a_plan_knows_the_lower_bounds(service):
    def planned(**goal):
        return service.http.get("/v1/plan", params={"rows": 10**9, "cols": 10**9, "error": 0.01} | goal)

    for goal, cure in [({"p": 1}, '"psd"'), ({"p": 6}, "--multi-pass"), ({"k": 5}, "decays"), ({"rank": 10**5}, "r²")]:
        assert (planned(**goal).json()["achievable"], cure in planned(**goal).json()["reason"]) == (False, True)
    assert service.http.put("/v1/matrices/planned", json=planned(p=1, kind="psd").json()["spec"]).status_code == 201
    assert "exactly one" in problem(planned(p=1, k=1), 422)
    assert "exact" in run("schatten", "plan", "--rows", 100, "--cols", 50, "--p", 1).stdout
