"""What a worker holds between drains."""

import numpy as np

from sketches import codec
from sketches.batch import Updates
from sketches.spec import Spec
from sketches.state import entry_limit
from workers.shard import Delivery, Shard

SPEC = Spec(size=64)


def drained(shard, matrix, count):
    updates = Updates(np.arange(count), np.arange(count), np.ones(count))
    shard.apply([Delivery(matrix, SPEC, codec.encode(updates))])
    return codec.decode_state(*shard.take([matrix]), SPEC)


def test_it_holds_few_entries_for_a_total_that_is_a_sketch():
    shard, limit = Shard(), entry_limit(SPEC)
    assert [drained(shard, 1, count).is_sketch for count in (limit, limit + 1, limit, 10)] == [False, True, True, False]
    assert not drained(shard, 2, limit).is_sketch
