"""The planner, by its route and its command."""

from tests.support.processes import problem, run


def test_a_plan_knows_the_lower_bounds(service):
    def planned(**goal):
        return service.http.get("/v1/plan", params={"rows": 10**9, "cols": 10**9, "error": 0.01} | goal)

    for goal, suggestion in [
        ({"p": 1}, '"psd"'),
        ({"p": 6}, "--multi-pass"),
        ({"k": 5}, "decays"),
        ({"rank": 10**5}, "r²"),
    ]:
        assert (planned(**goal).json()["achievable"], suggestion in planned(**goal).json()["reason"]) == (False, True)
    assert service.http.put("/v1/matrices/planned", json=planned(p=1, kind="psd").json()["spec"]).status_code == 201
    assert "exactly one" in problem(planned(p=1, k=1), 422)
    assert "exact" in run("schatten", "plan", "--rows", 100, "--cols", 50, "--p", 1).stdout
