import os
import threading

import pytest

from o18jax.engine.threads import ahead, behind, even_blocks, in_threads, usable_cores


@pytest.mark.parametrize(("items", "share"), [(1, 8), (2, 4), (20, 1)])
def test_nested_work_gets_its_share_of_the_cores(items, share, monkeypatch):
    def outer(_):
        inner = in_threads(lambda _: threading.get_ident(), range(4))
        return usable_cores(), set(inner) == {threading.get_ident()}

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert set(in_threads(outer, range(items))) == {(share, share == 1)}
    assert usable_cores() == 8


@pytest.mark.parametrize(("count", "sizes"), [(0, [0]), (10, [10]), (11, [5, 6]), (30, [10, 10, 10])])
def test_blocks_are_even_and_cover_all(count, sizes):
    blocks = [range(count)[block] for block in even_blocks(count, 10)]
    assert list(map(len, blocks)) == sizes and [row for block in blocks for row in block] == list(
        range(count)
    )


def test_work_ahead_comes_in_order_and_stays_one_item_ahead():
    begun = []
    with ahead(lambda item: begun.append(item) or 2 * item, range(6)) as results:
        for item, result in enumerate(results):
            assert result == 2 * item and len(begun) <= item + 2
    assert begun == list(range(6))


@pytest.mark.parametrize("divisors", [(1, 0), (1, 0, 1)])
def test_a_failure_behind_reaches_the_caller_and_stops_the_rest(divisors):
    done = []
    with pytest.raises(ZeroDivisionError), behind() as later:
        for divisor in divisors:
            later(lambda divisor: done.append(1 / divisor), divisor)
    assert done == [1]
