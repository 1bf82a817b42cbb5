import threading

import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed

from xspectral._base.points import Points
from xspectral._chunked.tasks import apply, each, evaluate, in_threads, in_turn, reduce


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


def test_a_job_among_others_starts_no_threads_of_its_own():
    def job():
        return {threading.get_ident(), *in_threads(lambda _: threading.get_ident(), range(8))}

    assert [len(threads) for threads in each(job, [(), ()])] == [1, 1]


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
@pytest.mark.parametrize("run", [each, in_turn])
def test_a_progress_bar_sees_each_job_and_not_its_parts(run, scheduler):
    done = []
    with dask.config.set(scheduler=scheduler), Callback(posttask=lambda key, *_: done.append(key)):
        assert run(lambda k: each(abs, [(k,), (-k,)]), [(1,), (2,), (3,)]) == [
            [1, 1],
            [2, 2],
            [3, 3],
        ]
    assert len(done) == 3
