import threading

import numpy as np
import pytest

from ilacsim.scenarios.arrays import kept_by_contents, map_in_order


def test_a_result_is_kept_only_for_the_very_same_contents():
    calls = []

    @kept_by_contents(calls=2)
    def total(values, pair):
        calls.append(values)
        return values.sum() + pair[0]["a"].sum() + pair[1]

    values, table = np.arange(6.0), np.zeros(2, np.dtype([("b", bool), ("a", float)], align=True))
    assert total(values, (table, 1)) == total(values.copy(), (table.copy(), 1)) == 16 and len(calls) == 1
    table["a"][1] = 4
    assert (total(values, (table, 1)), total(values, (table, 2))) == (20, 21)
    total(values.reshape(2, 3), (table, 2))
    assert len(calls) == 4


def test_parts_come_in_order_and_a_failure_reaches_the_caller():
    results = map_in_order(lambda part: 12 // part, [4, 3, 2, 1, 0, 6])
    assert [next(results) for _ in range(4)] == [3, 4, 6, 12]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_a_users_own_code_stays_on_the_callers_thread():
    assert set(map_in_order(lambda _: threading.get_ident(), range(9), in_turn=True)) == {threading.get_ident()}
