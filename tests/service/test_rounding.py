"""A huge delta hides nothing in any range of time, and a rank comes with its tolerance."""

import pytest

from tests.support.streams import HOUR, T


@pytest.fixture(scope="module")
def wrapped(service):
    """A counter wraps in the second hour, and that is taken back in the third."""
    matrix = service.create(window="1h")
    matrix.update(list(range(50)), list(range(50)), 8, time=T)
    matrix.update([99], [99], [2.0**64], time=T + HOUR)
    matrix.update([99], [99], [-(2.0**64)], time=T + 2 * HOUR)
    return matrix


def test_a_huge_delta_hides_no_other_window(wrapped):
    for view in (wrapped, wrapped.during(T, T + 3 * HOUR)):
        assert (view.entries()["count"], view.rank(), view.schatten(1)) == (50, 50, pytest.approx(400))


def test_a_huge_delta_hides_no_older_window_of_a_decayed_range(wrapped):
    view = wrapped.during(T, T + 3 * HOUR, half_life="1h")
    assert view.rank() == 51
    assert view.singular_values(2)[1] == pytest.approx(2)


def test_the_client_and_a_series_have_the_tolerance_of_a_rank(wrapped, service):
    assert wrapped.rank(tol=5).tolerance == 5
    reply = service.http.get(
        f"/v1/matrices/{wrapped.name}/rank", params={"step": "1h", "start": T, "end": T + 4 * HOUR}
    ).json()
    assert [answer["tolerance"] > 0 for answer in reply["series"]] == [True, True, True, False]
    assert "tolerance" not in service.http.get(f"/v1/matrices/{wrapped.name}/schatten?p=1").json()
