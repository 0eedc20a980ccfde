import pytest

from o18jax.engine.threads import ahead, behind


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
