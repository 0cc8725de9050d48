"""What a worker holds between drains."""

import numpy as np
import pytest

from schatten_sketches.batch import Updates
from schatten_sketches.encoding import codec
from schatten_sketches.spec import Spec
from schatten_sketches.state import entry_limit
from schatten_sketches.timeline.windows import NO_WINDOW, Slot
from schatten_workers.on_worker.shard import Delivery, Shard

SPEC = Spec(size=64)


def is_sketch(shard, matrix, count, slot):
    updates = Updates(np.arange(count), np.arange(count), np.ones(count))
    shard.apply([Delivery(matrix, SPEC, codec.encode_parts([(slot, updates)]))])
    return codec.decode_state(*shard.take([matrix]), SPEC).entries is None


@pytest.mark.parametrize("slot", [NO_WINDOW, Slot(7)])
def test_a_shard_holds_few_entries_for_a_sum_that_has_become_a_sketch(slot):
    shard, limit = Shard(), entry_limit(SPEC)
    counts = limit, limit + 1, 10, limit
    assert [is_sketch(shard, 1, count, slot) for count in counts] == [False, True, False, True]
    assert not is_sketch(shard, 2, limit, slot)
    assert not is_sketch(shard, 1, limit, Slot(8))
