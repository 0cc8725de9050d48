"""The table of recent pairs, beside a dict."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from schatten_sketches.findings.recent import PAIR, RecentPairs, forget, see

MEMORY = 3


@given(st.lists(st.sets(st.integers(-40, 40), min_size=1), min_size=1, max_size=20), st.sampled_from([8, 30, 200]))
def test_it_forgets_only_the_oldest_pairs_and_only_past_its_room(windows, room):
    recent, seen = RecentPairs.of(np.zeros(0, PAIR), room), {}
    recent = recent.ready_for(np.array([len(pairs) for pairs in windows]))
    for number, pairs in enumerate(map(list, windows), 1):
        assert see(recent, np.array(pairs), number).tolist() == [seen.get(pair, 0) for pair in pairs]
        before = seen | dict.fromkeys(pairs, number)
        forget(recent, number - MEMORY)
        seen = dict(recent.listed().tolist())
        assert (seen.items() <= before.items(), recent.size[0]) == (True, len(seen))
        if len(before) <= room:
            assert seen == before
        else:
            assert len(seen) == min(sum(last > number - MEMORY for last in before.values()), int(0.75 * room))
            assert max(before[pair] for pair in before.keys() - seen.keys()) <= min(seen.values())
