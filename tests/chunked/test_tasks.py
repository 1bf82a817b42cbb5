import threading

import dask
import numpy as np
import pytest
from dask.delayed import Delayed, delayed

from xspectral._base.points import Points
from xspectral._chunked.tasks import apply, each, evaluate, reduce


@pytest.mark.parametrize("wrap", [str, delayed])
@pytest.mark.parametrize("text", ["a", "abcd", "abcdefghijklmnopqrstu"])
def test_a_reduction_keeps_the_order_of_its_jobs(text, wrap):
    result = reduce(str.upper, lambda *parts: "".join(parts), [(wrap(letter),) for letter in text])
    assert isinstance(result, Delayed) == (wrap is delayed)
    assert evaluate(result) == (text.upper(),)


def test_values_that_are_evaluated_together_share_their_reads():
    reads = []
    shared = delayed(lambda: reads.append(None) or -3)()
    assert evaluate(apply(abs, shared), "plain", apply(str, shared)) == (3, "plain", "-3")
    assert len(reads) == 1


def test_plain_arguments_reach_a_lazy_call_as_they_are():
    points = Points(np.zeros(2), np.ones(2))
    assert evaluate(apply(lambda _, given: given is points, delayed(0), points)) == (True,)


def test_work_in_memory_is_serial_under_a_serial_scheduler():
    with dask.config.set(scheduler="sync"):
        assert each(threading.get_ident, [(), ()]) == [threading.get_ident()] * 2
