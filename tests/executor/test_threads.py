import time
from contextlib import closing

import pytest

from o18jax.executor import Background, ahead, core_budget, even_blocks, in_threads, usable_cores


@pytest.mark.parametrize("cores", [1, 3])
def test_however_work_is_nested_it_fills_the_budget_and_no_more(cores):
    working, counts = set(), []

    def work(_):
        working.add(token := object())
        time.sleep(0.01)
        counts.append(len(working))
        working.remove(token)
        return usable_cores()

    with core_budget(cores), Background() as background:
        background.start(in_threads, work, range(6))
        work(None)
        found = in_threads(lambda _: in_threads(work, range(4)), range(4))
    assert found == [[cores] * 4] * 4 and max(counts) == cores and len(counts) == 23


@pytest.mark.parametrize(("count", "sizes"), [(0, [0]), (10, [10]), (11, [5, 6]), (30, [10, 10, 10])])
def test_blocks_are_even_and_cover_all(count, sizes):
    blocks = [range(count)[block] for block in even_blocks(count, 10)]
    assert list(map(len, blocks)) == sizes and [row for block in blocks for row in block] == list(
        range(count)
    )


def test_work_ahead_comes_in_order_and_stays_one_item_ahead():
    begun = []
    with closing(ahead(lambda item: begun.append(item) or 2 * item, range(6))) as results:
        for item, result in enumerate(results):
            assert result == 2 * item and len(begun) <= item + 2
    assert begun == list(range(6))


@pytest.mark.parametrize("divisors", [(1, 0), (1, 0, 1)])
def test_a_failure_in_the_background_reaches_the_caller_and_stops_the_rest(divisors):
    done = []
    with pytest.raises(ZeroDivisionError), Background() as background:
        for divisor in divisors:
            background.start(lambda divisor: done.append(1 / divisor), divisor)
    assert done == [1]
